"""Other packages' solvers of MDPs, each asked for an accuracy of 1e-6. None of them takes a limit."""

from __future__ import annotations

import importlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cmdp_lp.bench.solvers import Answer, NotInstalledError, Solve
from cmdp_lp.formats.mdps.problem import MDPProblem
from cmdp_lp.mdp.core.arrays import Floats, Ints

ACCURACY, _ENDLESS = 1e-6, 10**8


def _imported(module: str, package: str, problem: MDPProblem, *criteria: str) -> Any:
    if problem.bounds:
        raise NotImplementedError("it is given no limits")
    if problem.kind not in criteria:
        raise NotImplementedError(f"it takes only these criteria: {', '.join(criteria)}")
    try:
        return importlib.import_module(module)
    except ImportError:
        raise NotInstalledError(f"install {package}") from None


def _rewards(problem: MDPProblem) -> Floats:
    return -problem.sign * problem.quantities[problem.objective]


def _pointers(problem: MDPProblem) -> Ints:
    return problem.state.searchsorted(np.arange(len(problem.states) + 1))


def _chosen(problem: MDPProblem, pairs: Ints) -> Answer:
    """Return the policy that takes these pairs, which are by state, and first by slot over a horizon."""
    index = np.atleast_2d(pairs) + len(problem.state) * np.arange(problem.horizon or 1)[:, np.newaxis]
    return Answer((index.ravel(), np.ones(index.size)))


def quantecon(problem: MDPProblem) -> Solve:
    """Modified policy iteration, or backward induction."""
    markov = _imported("quantecon.markov", "quantecon", problem, "discounted", "finite")
    starts = _pointers(problem)[:-1]
    numbers = np.arange(len(problem.state)) - starts[problem.state]
    discount = 1.0 if problem.discount is None else problem.discount
    moves = sparse.csr_matrix(problem.transitions)
    ddp = markov.DiscreteDP(_rewards(problem), moves, discount, problem.state, numbers)

    def solve() -> Answer:
        if problem.horizon:
            return _chosen(problem, starts + markov.backward_induction(ddp, problem.horizon)[1])
        return _chosen(problem, starts + ddp.solve("mpi", epsilon=ACCURACY, max_iter=_ENDLESS).sigma)

    return solve


def _padded(problem: MDPProblem) -> Ints:
    """Return pairs by state and choice. A state with fewer choices than others repeats its last."""
    pointers = _pointers(problem)
    return np.minimum(pointers[:-1, None] + np.arange(np.diff(pointers).max()), pointers[1:, None] - 1)


def pymdptoolbox(problem: MDPProblem) -> Solve:
    """Value iteration, relative value iteration, or backward induction."""
    toolbox = _imported("mdptoolbox.mdp", "pymdptoolbox", problem, "discounted", "average", "finite")
    # Its check of the input, and its bound on the iterations, would each make the matrices dense.
    vars(toolbox)["_util"].check = lambda *_: None
    unbounded = type("ValueIteration", (toolbox.ValueIteration,), {"_boundIter": lambda *_: None})
    pairs, discount = _padded(problem), 1.0 if problem.discount is None else problem.discount
    if not discount:
        raise NotImplementedError("it takes no discount of 0")
    given = [sparse.csr_matrix(problem.transitions[rows]) for rows in pairs.T], _rewards(problem)[pairs]
    if problem.horizon:
        solver = toolbox.FiniteHorizon(*given, discount, problem.horizon)
    elif problem.average:
        solver = toolbox.RelativeValueIteration(*given, epsilon=ACCURACY, max_iter=_ENDLESS)
    else:
        solver = unbounded(*given, discount, epsilon=ACCURACY, max_iter=_ENDLESS)

    def solve() -> Answer:
        solver.run()
        return _chosen(problem, pairs[np.arange(len(pairs)), np.array(solver.policy).T])

    return solve


def mdpsolver(problem: MDPProblem) -> Solve:
    """Modified policy iteration, on one thread."""
    package = _imported("mdpsolver", "mdpsolver", problem, "discounted", "average")
    if problem.discount == 0:
        raise NotImplementedError("it takes no discount of 0")
    pairs, moves, model = _padded(problem), problem.transitions, package.model()
    ends, table = moves.indptr.tolist(), pairs.tolist()
    chances, targets = (
        [[flat[ends[pair] : ends[pair + 1]] for pair in row] for row in table]
        for flat in (moves.data.tolist(), moves.indices.tolist())
    )
    rewards = _rewards(problem)[pairs].tolist()
    # It wants a discount even for the average, which then ignores it.
    model.mdp(problem.discount or 0.5, rewards, tranMatProbs=chances, tranMatColumns=targets)

    def solve() -> Answer:
        model.solve("mpi", ACCURACY, criterion=problem.kind, parallel=False)
        return _chosen(problem, pairs[np.arange(len(pairs)), model.getPolicy()])

    return solve


def storm(problem: MDPProblem) -> Solve:
    """Storm's query for the reward, with its default options. It gives only the value."""
    stormpy = _imported("stormpy", "cmdp-lp with the extra [storm]", problem, *problem.KINDS)
    moves, count, amounts = problem.transitions, len(problem.states), problem.quantities[problem.objective]
    initial = np.full(count, 1 / count) if problem.initial is None else problem.initial
    # It takes no negative rewards. Where the number of steps is fixed, they can all be raised alike.
    sign = -1 if (amounts <= 0).all() else 1
    shift = -min((sign * amounts).min(), 0.0)
    if shift and problem.total:
        raise NotImplementedError("it takes no total of rewards with both signs")
    discount = 1.0 if problem.discount is None else problem.discount
    ending = sparse.csr_array(np.full((len(amounts), 1), 1 - discount))
    if problem.horizon:
        query, steps = f"C<={problem.horizon}", (discount ** np.arange(problem.horizon)).sum()
    else:
        query, steps = ("LRA", 1.0) if problem.average else ('F "end"', 1 / (1 - discount or 1))
    ends = []
    if problem.total:
        process = problem.cmdp.mdp.moves
        ends = np.flatnonzero(process.having(process.ending)).tolist()
    # A discount is a chance of moving to one more state, which is an end.
    moves = sparse.block_array([[discount * moves, ending], [None, [[1.0]]]], format="csr")
    earned, pointers = np.append(sign * amounts + shift, 0.0), np.append(_pointers(problem), len(amounts) + 1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.drn")
        path.write_text("\n".join(_drn(moves, pointers.tolist(), earned.tolist(), {count, *ends})))
        model = stormpy.build_model_from_drn(str(path))
    (formula,) = stormpy.parse_properties(f"R{'max' if sign != problem.sign else 'min'}=? [{query}]")

    def solve() -> Answer:
        values = np.array(list(stormpy.model_checking(model, formula).get_value_vector())[:count], float)
        return Answer(value=sign * float(initial[initial > 0] @ values[initial > 0] - shift * steps))

    return solve


def _drn(moves: Any, pointers: list[int], earned: list[float], ends: set[int]) -> Iterator[str]:
    """Return the lines of an MDP in Storm's explicit format."""
    moves.eliminate_zeros()
    moves.sort_indices()
    starts, targets, chances = moves.indptr.tolist(), moves.indices.tolist(), moves.data.tolist()
    yield "@type: MDP\n@parameters\n\n@reward_models\nreward"
    yield f"@nr_states\n{moves.shape[1]}\n@nr_choices\n{moves.shape[0]}\n@model"
    for state in range(moves.shape[1]):
        yield f"state {state} [0]" + " init" * (state == 0) + " end" * (state in ends)
        for number, pair in enumerate(range(pointers[state], pointers[state + 1])):
            yield f"\taction {number} [{earned[pair]!r}]"
            yield from (
                f"\t\t{targets[at]} : {chances[at]!r}" for at in range(starts[pair], starts[pair + 1])
            )
    yield ""
