"""What reliability each budget and each deadline can buy."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.validation import check_number, check_type
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.lagrangian.frontier import Frontiers


class Optimum(NamedTuple):
    """The figures of an optimal policy, without the policy."""

    reliability: float
    miss_probability: float
    energy: float
    gap: float


@dataclass(frozen=True, eq=False)
class Frontier:
    """The trade-offs of one problem.

    Attributes
    ----------
    energy, reliability, miss_probability
        The corners of the frontier at the problem's deadline, by rising energy. Each is a deterministic
        policy, and the straight line between two neighbours is their mixtures.
    price
        The slope from each corner to the next.
    by_deadline
        The optimum within the problem's budget for the deadlines 1, 2, ... up to the problem's.
    """

    energy: Floats
    reliability: Floats
    miss_probability: Floats
    price: Floats
    by_deadline: tuple[Optimum, ...]

    def __repr__(self) -> str:
        return f"Frontier({len(self.energy):,} corners, {len(self.by_deadline):,} deadlines)"


class Optima:
    """Optima of one problem at any shorter deadline and any budget, which share their DP passes."""

    def __init__(self, problem: ForwardingProblem) -> None:
        form = formulation_of(problem)
        self.frontiers = Frontiers(form.cmdp.mdp, form.packet.miss_probability, form.packet.energy)

    @staticmethod
    def can_serve(problem: ForwardingProblem) -> bool:
        """Whether nothing but a budget limits the problem, and its last slots are like its first."""
        mdp, hopping = formulation_of(problem).cmdp.mdp, problem.network.hopping
        every_phase = hopping is None or mdp.phases == len(hopping.sequence)
        return _budget_only(problem) and every_phase and (mdp.allowed is None or len(mdp.allowed) == 1)

    def at(self, deadline: int, budget: float | None) -> Optimum:
        """Return the optimum for this deadline and budget."""
        miss, energy, gap = self.frontiers.optimum(deadline, np.inf if budget is None else budget)
        return Optimum(max(1 - miss, 0.0), miss, energy, gap)


def frontier(problem: ForwardingProblem, *, tolerance: float = 0.0) -> Frontier:
    """Return reliability against energy, exactly, and against the deadline.

    Parameters
    ----------
    problem
        With no constraints but a budget, forbidden links and slotframes.
    tolerance
        Leave out the corners that lie less than this much reliability above the line through the rest.
        A large network has many thousands.
    """
    check_type(problem, ForwardingProblem, "problem", "state one with a source, a sink and a deadline")
    check_number(tolerance, "tolerance")
    if not _budget_only(problem):
        raise InputError(
            "frontier: it takes a budget, forbidden links and slotframes, but no other constraint"
        )
    optima = Optima(problem)
    energy, miss, price = np.array(optima.frontiers.corners(tolerance)).T
    shared = Optima.can_serve(problem)
    by_deadline = tuple(
        (optima if shared else Optima(dataclasses.replace(problem, deadline=slots))).at(slots, problem.budget)
        for slots in range(1, problem.deadline + 1)
    )
    return Frontier(energy, np.maximum(1 - miss, 0.0), miss, price, by_deadline)


def _budget_only(problem: ForwardingProblem) -> bool:
    return problem.objective is None and len(formulation_of(problem).cmdp.limits) == (
        problem.budget is not None
    )
