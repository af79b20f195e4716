"""Prices that are what relaxing the limits would gain.

Where a limit sits exactly on a corner, as a limit of 0 does, a whole range of prices proves optimality,
and a solver returns any of them. The least is the gain from relaxing; the greatest, the loss from
tightening. Solving again with slightly relaxed limits picks the least.
"""

from __future__ import annotations

import numpy as np

from cmdp_lp.errors import InfeasibleError, SolverError
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.lagrangian import columns, dp
from cmdp_lp.mdp.problem import CMDP
from cmdp_lp.mdp.proof.certify import Certified, Stop

_RELAX = 1e-4  # of a limit's bound, or of its greatest weight if the bound is 0


def marginal(solution: Certified) -> Floats:
    """Return the least prices that certify the solution, or its own if no lesser ones are found."""
    problem, own = solution.problem, solution.certificate.prices[solution.problem.goals :]
    if solution.method == "dp" or solution.status != "optimal" or not own.any() or _unique(solution):
        return own
    stop = Stop(1e-11)
    try:
        if dp.applies(problem):
            prices = dp.solve(problem, stop).certificate.prices
        else:
            known = [solution.flow, *(flow for _, flow in solution.parts)]
            prices = columns.solve(_relaxed(problem), stop, known).certificate.prices
    except (InfeasibleError, SolverError):
        return own
    lost = solution.certificate.bound - problem.certificate(prices).bound
    return prices[problem.goals :] if lost <= solution.gap + 1e-8 * abs(solution.value) else own


def _relaxed(problem: CMDP) -> CMDP:
    steps = _RELAX * np.where(problem.bounds == 0, problem.heaviest[problem.goals :], abs(problem.bounds))
    limits = [limit.cost <= limit.bound + step for limit, step in zip(problem.limits, steps, strict=True)]
    return CMDP(problem.mdp, problem.objectives, limits)


def _unique(solution: Certified) -> bool:
    """Whether the mixture has a free share for each row that holds with equality."""
    problem = solution.problem
    tight = int(np.count_nonzero(solution.usage >= problem.bounds - problem.allowance))
    return problem.goals == 1 and sum(share > 1e-6 for share, _ in solution.parts) > tight
