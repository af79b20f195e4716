"""Why a problem is infeasible, found by solving smaller ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from cmdp_lp.mdp import methods
from cmdp_lp.mdp.costs import Limit
from cmdp_lp.mdp.problem import CMDP
from cmdp_lp.mdp.solution import Solution

Item = TypeVar("Item")


def irreducible(items: Sequence[Item], feasible: Callable[[Sequence[Item]], bool]) -> list[Item]:
    """Shrink an infeasible set until leaving out any one more item makes it feasible."""
    kept = list(items)
    for item in items:
        others = [other for other in kept if other is not item]
        if others and not feasible(others):
            kept = others
    return kept


def least_excess(problem: CMDP, limits: Sequence[Limit]) -> Solution:
    """Minimise the most by which any of `limits` is exceeded, within the limits of `problem`."""
    one = problem.mdp.cost(constant=1.0)
    excesses = [limit.cost - limit.bound * one for limit in limits]
    return methods.solve(CMDP(problem.mdp, excesses, problem.limits), "columns", tolerance=1e-7)
