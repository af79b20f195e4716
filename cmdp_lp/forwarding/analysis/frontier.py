"""What reliability each budget and each deadline can buy."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.validation import check_number, check_type
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.lagrangian.frontier import Frontiers, Least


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
    """Optima of one problem at shorter deadlines, other budgets and some of its phases, found together."""

    def __init__(self, problem: ForwardingProblem) -> None:
        form = formulation_of(problem)
        self._deadline, self._phases = problem.deadline, len(form.actions.phases)
        self.frontiers = Frontiers(form.cmdp.mdp, form.packet.miss_probability, form.packet.energy)

    @staticmethod
    def can_serve(problem: ForwardingProblem) -> bool:
        """Whether nothing but a budget limits the problem, and its last slots are like its first."""
        allowed = formulation_of(problem).cmdp.mdp.allowed
        return _budget_only(problem) and problem.phase is None and (allowed is None or len(allowed) == 1)

    def at(
        self, deadlines: ArrayLike, budgets: ArrayLike, phases: Sequence[Sequence[int]] | None = None
    ) -> Least:
        """Return the least miss probability for each deadline and budget, over its `phases` or over all."""
        slots = np.asarray(deadlines)
        if phases is None:
            question, born = np.divmod(np.arange(len(slots) * self._phases), self._phases)
        else:
            question = np.arange(len(slots)).repeat([len(some) for some in phases])
            born = np.fromiter(chain.from_iterable(phases), np.int64)
        # A packet with fewer slots meets the channels that one born so much earlier has left.
        earlier = (born - self._deadline + slots[question]) % self._phases
        return self.frontiers.optima(slots, np.asarray(budgets, dtype=float), question, earlier)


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
    energy, miss, price = optima.frontiers.corners(tolerance)
    slots, budget = range(1, problem.deadline + 1), np.inf if problem.budget is None else problem.budget
    if Optima.can_serve(problem):
        found = [optima.at(slots, [budget] * len(slots))]
    else:
        found = [Optima(dataclasses.replace(problem, deadline=one)).at([one], [budget]) for one in slots]
    figures = np.hstack([least[:3] for least in found]).T.tolist()
    by_deadline = tuple(Optimum(max(1 - missed, 0.0), missed, *rest) for missed, *rest in figures)
    return Frontier(energy, np.maximum(1 - miss, 0.0), miss, price, by_deadline)


def _budget_only(problem: ForwardingProblem) -> bool:
    return problem.objective is None and len(formulation_of(problem).cmdp.limits) == (
        problem.budget is not None
    )
