"""The occupation-measure LP: one variable for the probability of each pair in each slot."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cmdp_lp import limits
from cmdp_lp.errors import InfeasibleError, InputError, SolverError, suggestion
from cmdp_lp.mdp.kernels import Floats, Ints
from cmdp_lp.mdp.model import MDP
from cmdp_lp.mdp.problem import CMDP
from cmdp_lp.mdp.solution import Proposal, Stop

# HiGHS would drop coefficients under 1e-9 and accept errors of 1e-7, and still say "optimal".
HIGHS_OPTIONS = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_SECOND_TRY = {"solver": "ipm", "small_matrix_value": 1e-9}  # if simplex ends without a verdict


@dataclass(frozen=True, eq=False)
class Layout:
    """The constraints ``balance @ x == supply``, ``x >= 0`` that make x an occupation measure.

    Variable i stands for `index[i]`, which is ``slot * pairs + pair``, and row i of `balance` for
    `states[i]`, which is ``slot * states + state``. ``lift @ x`` is the flow's value on every key.
    """

    index: Ints
    states: Ints
    balance: Any
    supply: Floats
    lift: Any

    def rows(self, matrix: Any) -> Any:
        """Rewrite a matrix of costs by key as a sparse matrix of costs by variable."""
        return sparse.csr_array(matrix) @ self.lift[: matrix.shape[1]]


def live_states(problem: CMDP, *, hopeless: bool = False) -> NDArray[np.bool_]:
    """Return, by slot and state, where a choice matters; with `hopeless`, all that can be reached."""
    mdp, window = problem.mdp, problem.window
    slots = np.arange(mdp.horizon)[:, np.newaxis]
    return (window.first <= slots) & (hopeless | (slots <= window.last) | (slots == 0))


def size(problem: CMDP) -> int:
    """Count the LP's variables, barred ones included, without building it."""
    return int(live_states(problem).sum(axis=0) @ np.diff(problem.mdp.moves.pointers))


def layout(mdp: MDP, live: NDArray[np.bool_]) -> Layout:
    """Build the LP over the `live` states. Mass that leaves them is taken to rest where it lands."""
    counts = np.diff(mdp.moves.pointers).astype(np.int64)
    limits.LP_VARIABLES.check(live.sum(axis=0) @ counts, "the LP")
    states = np.flatnonzero(live)
    slot_of_row, state_of_row = np.divmod(states, mdp.states)
    widths = counts[state_of_row]
    row = np.repeat(np.arange(len(states)), widths)
    pair = np.arange(len(row)) + (mdp.moves.pointers[state_of_row] - (widths.cumsum() - widths))[row]
    if mdp.allowed is not None:
        kept = mdp.allowed[slot_of_row[row] % len(mdp.allowed), pair]
        row, pair = row[kept], pair[kept]
    slot, variable = slot_of_row[row], np.arange(len(row))
    index = slot * mdp.pairs + pair

    row_of_state = np.full((mdp.horizon + 1) * mdp.states, -1)
    row_of_state[states] = np.arange(len(states))
    outcomes = mdp.transitions[pair].tocoo()
    onward = row_of_state[(slot[outcomes.row] + 1) * mdp.states + outcomes.col]
    goes_on, ends = onward >= 0, onward < 0

    ones = np.ones(len(row))
    balance = _assemble(
        (len(states), len(row)),
        (row, variable, ones),
        (onward[goes_on], outcomes.row[goes_on], -outcomes.data[goes_on]),
    )
    starts = variable[slot == 0]
    lift = _assemble(
        (mdp.timed_keys + mdp.horizon * mdp.pairs, len(row)),
        (pair, variable, ones),
        (mdp.pairs + outcomes.col[ends], outcomes.row[ends], outcomes.data[ends]),
        (np.full(len(starts), mdp.timed_keys - 1), starts, ones[starts]),
        (mdp.timed_keys + index, variable, ones),
    )
    return Layout(index, states, balance, np.where(slot_of_row == 0, mdp.initial[state_of_row], 0.0), lift)


def _assemble(shape: tuple[int, int], *blocks: tuple[Any, Any, Any]) -> Any:
    rows, columns, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def units(problem: CMDP) -> Floats:
    """Return what to divide each row by, so that a solver's absolute tolerances suit any unit of cost.

    A limit far below its weights is scaled up only within reason, as the other rows cannot follow it.
    """
    heaviest = problem.heaviest
    by_limit = problem.scales.clip(1e-6 * heaviest[problem.goals :], heaviest[problem.goals :])
    return np.concatenate([np.full(problem.goals, heaviest[: problem.goals].max()), by_limit])


class Program:
    """A `CMDP` as a CVXPY problem."""

    def __init__(self, problem: CMDP) -> None:
        import cvxpy as cp

        self.problem, self.layout = problem, layout(problem.mdp, live_states(problem))
        self.units = units(problem)
        rows = sparse.diags_array(1 / self.units) @ self.layout.rows(problem.matrix)
        self.x = x = cp.Variable(len(self.layout.index), nonneg=True)
        self.limits = self.goals = None
        constraints = [self.layout.balance @ x == self.layout.supply]
        if problem.limits:
            self.limits = rows[problem.goals :] @ x <= problem.bounds / self.units[problem.goals :]
            constraints.append(self.limits)
        if problem.goals == 1:
            objective = rows[[0]].toarray()[0] @ x
        else:
            objective = cp.Variable()
            self.goals = rows[: problem.goals] @ x <= objective
            constraints.append(self.goals)
        self.cvxpy = cp.Problem(cp.Minimize(objective), constraints)

    def proposal(self) -> Proposal:
        """Evaluate the solved program's policy as it stands, and certify it at the program's prices."""
        problem = self.problem
        shares = _duals(self.goals, problem.goals)
        shares = shares / shares.sum() if shares.any() else np.full(problem.goals, 1 / problem.goals)
        prices = np.concatenate([shares, _duals(self.limits, len(problem.limits))])
        prices *= self.units[0] / self.units
        flow = problem.mdp.evaluate(self.layout.index, np.array(self.x.value, dtype=float))
        return Proposal(flow, problem.certificate(prices))


def _duals(constraint: Any, count: int) -> Floats:
    """Return usable prices. Any that are not negative give a valid bound, only perhaps a loose one."""
    if constraint is None or constraint.dual_value is None:
        return np.zeros(count)
    return np.nan_to_num(np.ravel(constraint.dual_value), posinf=0.0).clip(0.0)


def solve(problem: CMDP, stop: Stop, solver: str | None, options: Mapping[str, Any]) -> Proposal:
    """Build the LP and solve it from cold."""
    program = Program(problem)
    run(program.cvxpy, solver or "HIGHS", options, stop.seconds_left)
    return program.proposal()


def run(program: Any, solver: str, options: Mapping[str, Any], seconds: float = np.inf) -> None:
    """Solve a CVXPY problem from cold. Afterwards its variables have values, good or bad."""
    import cvxpy as cp

    name, installed = str(solver).upper(), _installed()
    if name not in installed:
        hint = suggestion(name, installed) or f"; there are {', '.join(installed)}"
        raise InputError(f"solver: CVXPY has no installed solver {solver!r}{hint}")
    settings = _settings(name, options, seconds)
    try:
        with warnings.catch_warnings():
            # CVXPY passes on the solver's doubts; the certificate measures them.
            warnings.filterwarnings("ignore", "Solution may be inaccurate|\\s*The problem is either")
            program.solve(solver=name, warm_start=False, **settings)
    except (cp.SolverError, ValueError, TypeError) as error:
        if name == "HIGHS" and not options:
            return run(program, name, _SECOND_TRY, seconds)
        reason = "it ended without a verdict" if "Cannot unpack" in str(error) else error
        raise SolverError(f"{name} failed: {reason}") from error
    if "infeasible" in program.status:
        raise InfeasibleError
    values = [variable.value for variable in program.variables()]
    if any(value is None or not np.isfinite(value).all() for value in values):
        raise SolverError(f"{name} gave no solution; its status is {program.status!r}")
    return None


@functools.cache
def _installed() -> list[str]:
    import cvxpy as cp

    return list(cp.installed_solvers())


def _settings(solver: str, options: Mapping[str, Any], seconds: float) -> dict[str, Any]:
    settings = dict(options)
    if np.isfinite(seconds):
        names = {"HIGHS": "time_limit", "CLARABEL": "time_limit", "SCS": "time_limit_secs"}
        if solver not in names:
            raise InputError(f"time_limit: give {solver} its own option for that in solver_options")
        settings[names[solver]] = max(seconds, 1e-6)
    if solver == "HIGHS":
        # Nested, because one of HiGHS's own options is called "solver".
        nested = settings.pop("highs_options", {})
        return {"highs_options": HIGHS_OPTIONS | settings | nested}
    if solver == "SCS":
        return {"eps": 1e-9} | settings  # its default leaves errors of 1e-4 in the policy
    return settings
