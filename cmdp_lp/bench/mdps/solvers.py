"""The solvers of any MDP, and what judging them needs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cmdp_lp.bench import solvers
from cmdp_lp.bench.judge import Accuracy, Proven, judge_totals, judge_value, occupied
from cmdp_lp.bench.mdps import peers
from cmdp_lp.bench.solvers import Answer, Solve, Solver
from cmdp_lp.errors import InputError
from cmdp_lp.formats.mdps.problem import Bound, MDPProblem
from cmdp_lp.mdp import methods


def _method(method: str, problem: MDPProblem) -> Solve:
    cmdp = problem.cmdp
    if method == "dp":
        solvers.require_dp(problem)

    def solve() -> Answer:
        solution = methods.solve(cmdp, method)
        if cmdp.limits or cmdp.mdp.steps or solution.method != "dp":
            return Answer((solution.flow.index, solution.flow.mass))
        # An action for each state is all that the peers return, and needs no flow.
        chosen = cmdp.table(solution.certificate)[0].astype(np.int64)
        return Answer((chosen, np.ones(len(chosen))))

    return solve


def _textbook(problem: MDPProblem) -> Solve:
    from cmdp_lp.bench.textbook import textbook_program

    return solvers.by_plain_highs(*textbook_program(problem.cmdp))


BUILT_IN: dict[str, Solver] = {
    **{method: partial(_method, method) for method in ("auto", "dp", "columns")},
    **{name: solvers.BUILT_IN[name] for name in ("highs-simplex", "highs-ipm", "clarabel", "scs")},
    "textbook": _textbook,
    "quantecon": peers.quantecon,
    "pymdptoolbox": peers.pymdptoolbox,
    "mdpsolver": peers.mdpsolver,
    "storm": peers.storm,
}


def optimum(problem: MDPProblem) -> Proven:
    """Solve the problem, and keep what is proven of it as a cost."""
    best = problem.model.solve(problem.limits)
    return Proven(problem.sign * best.value - best.gap, problem.sign * best.value)


def judge(problem: MDPProblem, answer: Answer, optimum: Proven, tolerance: float) -> Accuracy:
    """Evaluate the answer's policy or, if it has none, compare its value with the optimum."""
    # The unit of a reward is the user's, so an optimum near 0 is judged beside the rewards, not beside 1.
    unit = 1e-3 * float(problem.cmdp.heaviest[0])
    if answer.value is not None:
        return judge_value(problem.sign * answer.value, optimum, tolerance, unit)
    try:
        if answer.occupation is None:
            totals = _totals(problem, answer.policy)
        else:
            totals = problem.cmdp.totals(occupied(problem.cmdp.mdp, *answer.occupation))
    except InputError as error:
        return Accuracy(fault=str(error))
    accuracy = judge_totals(problem.cmdp, totals, optimum, tolerance, unit=unit)
    return accuracy._replace(value=problem.sign * float(totals[0]) + 0.0)


def _totals(problem: MDPProblem, policy: Any) -> Any:
    """Return what a policy makes of the objective and of each limit, as costs."""
    verdict = problem.model.verify(policy, problem.limits)
    if verdict.circling:
        raise InputError(f"its policy never ends in state {verdict.circling[0]!r}")
    sums = verdict.totals | {problem.objective: verdict.value}
    limited = (sums[one.quantity] * (1 if one.at_most else -1) for one in problem.named_bounds.values())
    return np.array([problem.sign * verdict.value, *limited])


def samples(arguments: dict[str, Any]) -> list[MDPProblem]:
    """Return small problems under the same criterion: one that mixes fast, and one that mixes slowly."""
    problem, rng, count = MDPProblem(**arguments), np.random.default_rng(0), 40
    state, action = np.divmod(np.arange(2 * count), 2)
    going, found = state < count - 1, []  # the last state is an end
    quantities = {"reward": (1 + action + rng.random(2 * count)) * going, "use": 1.0 * action * going}
    bounds = [Bound("use", True, most) for most in (0.2, 0.3)][: len(problem.bounds)]
    near = np.column_stack([state + 1, state + 1, state - action]).clip(0, count - 1)
    for targets in (rng.integers(count, size=near.shape), near):
        targets[~going] = count - 1
        moves = np.eye(count)[targets].mean(axis=1)
        moves[:, -1] += 0.01
        found.append(
            replace(
                problem,
                transitions=sparse.csr_array(moves / 1.01),
                state=state,
                action=action,
                states=range(count),
                actions=range(2),
                quantities=quantities,
                objective="reward",
                maximises=True,
                initial=None,
                horizon=problem.horizon and 3,
                bounds=bounds,
                final=0,
            )
        )
    return found


def sizes(problem: MDPProblem) -> dict[str, Any]:
    """Return the fields of a `Row` that describe the problem."""
    counts = {"nodes": len(problem.states), "links": len(problem.state), "slots": problem.horizon or 0}
    return counts | {"criterion": ", ".join([problem.criterion, *map(str, problem.bounds)])}


def meaning(problem: MDPProblem) -> tuple[object, ...]:
    """Return all that a row depends on, to be digested."""
    moves = problem.transitions
    names = problem.states, problem.actions, list(problem.quantities), problem.objective, problem.maximises
    arrays = moves.data, moves.indices, moves.indptr, problem.state, problem.action, problem.initial
    return names, problem.discount, problem.bounds, *arrays, *problem.quantities.values()
