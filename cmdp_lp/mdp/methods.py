"""Choose a method, run it, and accept nothing from it unchecked."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np

from cmdp_lp.errors import AccuracyWarning, InfeasibleError, InputError, SolverError, suggestion
from cmdp_lp.mdp.lagrangian import dp, ties
from cmdp_lp.mdp.problem import CMDP
from cmdp_lp.mdp.proof.certify import Proposal, Stop, certify
from cmdp_lp.mdp.solution import Solution

METHODS = ("auto", "lp", "dp", "columns")
TOLERANCE = 1e-8
# The absolute accuracy of each method's solver, on an objective whose greatest weight is 1.
FLOORS = {"dp": 0.0, "columns": 1e-10, "lp": 1e-7}


def solve(
    problem: CMDP,
    method: str = "auto",
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    warm_start: bool = False,
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
) -> Solution:
    """Return an optimal policy with a proven gap.

    Parameters
    ----------
    method
        "dp" takes one limit at most. "columns" and "lp" take any. "auto" picks the fastest: the DP
        where it applies, otherwise columns; or the LP if anything below asks for it.
    solver, solver_options
        For the LP: any installed CVXPY solver (HiGHS by default), and options to pass to it.
    warm_start
        For the LP: start HiGHS from the DP's basis.
    tolerance
        The gap that is good enough, as a share of the objective.
    time_limit
        Seconds after which the best feasible policy so far is returned, with its true gap.

    Raises
    ------
    InfeasibleError
        If a certificate shows that no policy meets the limits.
    SolverError
        If the method gives no policy that meets them.

    Warns
    -----
    AccuracyWarning
        If the gap is wider than `tolerance`.
    """
    for name, number in (("tolerance", tolerance), ("time_limit", 0 if time_limit is None else time_limit)):
        if not isinstance(number, int | float | Real) or not number >= 0:
            raise InputError(f"{name}: expected a number that is not negative, not {number!r}")
    method = _choose(problem, method, bool(solver or solver_options), warm_start)
    stop = Stop(tolerance, time_limit)
    if not problem.mdp.steps:
        cast(Any, problem.replies).aim(tolerance, stop.seconds_left)
    proposal = propose(problem, method, stop, solver, solver_options, warm_start)
    solution = certify(problem, proposal, method, stop, FLOORS[method])
    if solution.status != "optimal":
        cause = "stopped at the time limit" if solution.status == "time limit" else "was not accurate"
        message = f"{method} {cause}: its policy is feasible, and within {solution.gap:.3g} of the optimum"
        if method == "lp" and solution.status == "inaccurate":
            message += _too_fine(problem, solution.value)
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    elif not proposal.ties_broken and ties.matter(solution):
        solution = ties.broken(solution, stop, FLOORS[method])
    return Solution(**vars(solution))


def feasible(problem: CMDP) -> bool:
    """Whether any policy meets the limits. A no rests on a certificate."""
    bare = CMDP(problem.mdp, problem.mdp.cost(), problem.limits)
    try:
        propose(bare, "dp" if dp.applies(bare) else "columns", Stop(TOLERANCE))
    except InfeasibleError:
        return False
    return True


def _choose(problem: CMDP, method: str, names_solver: bool, warm_start: bool) -> str:
    if method not in METHODS:
        hint = suggestion(method, METHODS) or f"; there are {', '.join(METHODS)}"
        raise InputError(f"method: there is no method {method!r}{hint}")
    if method == "auto":
        method = "lp" if names_solver or warm_start else "dp" if dp.applies(problem) else "columns"
    if method != "lp" and (names_solver or warm_start):
        raise InputError(f"method: a solver or a warm start goes with the method 'lp', not {method!r}")
    if warm_start and names_solver:
        raise InputError("warm_start: it always uses HiGHS, so it takes no solver or solver options")
    if (method == "dp" or warm_start) and not dp.applies(problem):
        found = f"{len(problem.limits)} limits" if problem.goals == 1 else "a worst-case objective"
        raise InputError(
            f"{'warm_start' if warm_start else 'method'}: the DP prices one limit at most, and this "
            f"problem has {found}; use the method 'columns', or 'lp' from cold"
        )
    return method


def propose(
    problem: CMDP,
    method: str,
    stop: Stop,
    solver: str | None = None,
    options: Mapping[str, Any] | None = None,
    warm_start: bool = False,
) -> Proposal:
    """Run one method; "direct" is the LP without CVXPY. A claim of infeasibility is checked too."""
    if method == "dp":
        return dp.solve(problem, stop)
    from cmdp_lp.mdp.lagrangian import columns
    from cmdp_lp.mdp.lp import direct, repair
    from cmdp_lp.mdp.lp import program as lp

    if method == "columns":
        return repair.within_limits(problem, columns.solve(problem, stop))
    try:
        if warm_start:
            return repair.within_limits(problem, direct.warm(problem, stop))
        if method == "direct" and problem.goals == 1:
            with contextlib.suppress(SolverError):  # CVXPY's route has a second try
                return _by_lp(problem, stop, partial(direct.cold, problem, stop))
        return _by_lp(problem, stop, partial(lp.solve, problem, stop, solver, options or {}))
    except (InfeasibleError, SolverError) as error:
        if not feasible(problem):
            raise InfeasibleError from None
        if isinstance(error, SolverError):
            raise SolverError(f"{error}{_too_fine(problem)}") from error
        reason = f"the LP solver calls the problem infeasible, but a policy meets it{_too_fine(problem)}"
        raise SolverError(reason) from None


def _by_lp(problem: CMDP, stop: Stop, solve: Callable[[float], Proposal]) -> Proposal:
    """Solve the LP, and again in finer units if the objective turns out too small to be resolved."""
    from cmdp_lp.mdp.lp import program as lp
    from cmdp_lp.mdp.lp import repair

    if lp.rare_rows(problem).any() and not feasible(problem):
        raise InfeasibleError  # simplex can wander for minutes before it says so
    proposal, size = repair.within_limits(problem, solve(np.inf)), np.inf
    found = certify(problem, proposal, "lp", stop, FLOORS["lp"])
    rare = lp.RARE * problem.heaviest[: problem.goals].min()
    with contextlib.suppress(InfeasibleError, SolverError):  # the coarser answer stands, with its true gap
        while found.status == "inaccurate" and 0 < found.value < min(rare, size / 30):
            size = found.value
            finer = repair.within_limits(problem, solve(size))
            if (better := certify(problem, finer, "lp", stop, FLOORS["lp"])).gap < found.gap:
                proposal, found = finer, better
    return proposal


def _too_fine(problem: CMDP, value: float = 0.0) -> str:
    """Return the reason for an LP solver's trouble, if it is the range of the problem's numbers."""
    sizes = np.concatenate([np.full(problem.goals, value), problem.bounds]) / problem.heaviest
    finest = sizes[sizes > 0].min(initial=1.0)
    if finest > 0.99e-9:
        return ""
    return (
        f"; an LP solver's tolerances do not reliably resolve {finest:.2g} beside 1, "
        "so use the method 'auto', which does"
    )
