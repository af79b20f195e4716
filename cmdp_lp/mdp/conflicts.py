"""Why a problem is infeasible, found by solving smaller ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from cmdp_lp.errors import Conflict, InfeasibleError
from cmdp_lp.mdp import methods
from cmdp_lp.mdp.core.costs import Limit
from cmdp_lp.mdp.core.process import Flow
from cmdp_lp.mdp.problem import CMDP

Item = TypeVar("Item")


def irreducible(items: Sequence[Item], feasible: Callable[[Sequence[Item]], bool]) -> list[Item]:
    """Shrink an infeasible set until leaving out any one more item makes it feasible."""
    kept = list(items)
    for item in items:
        others = [other for other in kept if other is not item]
        if others and not feasible(others):
            kept = others
    return kept


def least_excess(problem: CMDP, limits: Sequence[Limit]) -> tuple[float, Flow]:
    """Return the least by which the worst of `limits` can be exceeded within `problem`, and the policy."""
    # Shifted up rather than down, so that a small probability is not lost in a difference.
    one, top = problem.mdp.cost(constant=1.0), max(limit.bound for limit in limits)
    shifted = [limit.cost + (top - limit.bound) * one for limit in limits]
    least = methods.solve(CMDP(problem.mdp, shifted, problem.limits), "columns", tolerance=1e-7)
    return least.value - top, least.flow


def explained(problem: CMDP) -> InfeasibleError:
    """Return the error that names an infeasible problem's limits in conflict, and how far each must give."""
    mdp = problem.mdp
    clash = irreducible(problem.limits, lambda some: methods.feasible(CMDP(mdp, mdp.cost(), some)))
    gives = (
        least_excess(CMDP(mdp, mdp.cost(), [other for other in clash if other is not limit]), [limit])[0]
        for limit in clash
    )
    return InfeasibleError(Conflict(limit.name, give) for limit, give in zip(clash, gives, strict=True))
