"""The answer to a forwarding problem."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from cmdp_lp.display import html_table
from cmdp_lp.forwarding.base.network import ByNode, Link
from cmdp_lp.forwarding.base.policy import Mixture, Policy
from cmdp_lp.forwarding.formulation import translate
from cmdp_lp.forwarding.formulation.form import Formulation
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.core.process import Flow
from cmdp_lp.mdp.lagrangian.prices import marginal
from cmdp_lp.mdp.proof.certify import Certified

#: The problem that was posed, which a solution only carries.
Problem = TypeVar("Problem")


@dataclass(frozen=True, eq=False)
class Solution(Generic[Problem]):
    """A policy, and figures that come from evaluating it. All are expectations for one packet.

    Attributes
    ----------
    objective
        The value of what was optimised: the miss probability, unless another objective was given.
    gap
        Proven: no policy within the constraints beats `objective` by more than this.
    status
        "optimal", or why the gap is wider than was asked for: "time limit" or "inaccurate".
    """

    reliability: float
    miss_probability: float
    energy: float
    objective: float = field(repr=False)
    gap: float
    method: str
    status: str
    problem: Problem = field(repr=False)
    _solved: Certified = field(repr=False)
    _form: Formulation = field(repr=False)
    _prices: dict[str, float] | None = field(default=None, repr=False)

    @cached_property
    def prices(self) -> dict[str, float]:
        """By name, what each constraint gains for each unit by which it is relaxed; 0 if it is slack.

        The gain is in reliability, or in the unit of the problem's other objective.
        """
        if self._prices is not None:
            return self._prices
        return self._form.by_limit(marginal(self._solved) * self._form.units(self.reliability))

    @cached_property
    def policy(self) -> Policy:
        """One table by node and slot, randomised where it must be. It needs no mark in the packet."""
        return self._table(self._solved.flow)

    @cached_property
    def mixture(self) -> Mixture | None:
        """The same policy as a draw among deterministic ones, two at most from the DP; None if unknown."""
        if not self._solved.parts:
            return None
        shares, flows = zip(*self._solved.parts, strict=True)
        return Mixture([self._table(flow) for flow in flows], shares)

    @cached_property
    def node_energy(self) -> ByNode[float]:
        """The energy of each node's transmissions."""
        actions = self._form.actions
        spent = self._solved.flow.summary[: actions.mdp.pairs] * actions.energy
        totals = np.bincount(actions.mdp.moves.state, spent)
        return ByNode(zip(actions.network.nodes, totals.tolist(), strict=True))

    @cached_property
    def link_use(self) -> dict[Link, float]:
        """The number of attempts on each link that is used at all."""
        actions = self._form.actions
        use = self._solved.flow.summary[: actions.mdp.pairs]
        return {link: float(use[pair]) for pair in use.nonzero()[0].tolist() if (link := actions.named(pair))}

    @cached_property
    def delivery(self) -> Floats:
        """The probability of reaching the sink in each slot."""
        mdp, flow = self._form.actions.mdp, self._solved.flow
        rows = mdp.rows(flow.index)
        arriving = flow.mass * mdp.moves.move[rows] * (mdp.moves.target[rows] == self._form.actions.sink)
        return np.bincount(flow.index // mdp.pairs % mdp.horizon, arriving, mdp.horizon).astype(float)

    @cached_property
    def by_phase(self) -> tuple[float, ...] | None:
        """The miss probability from each of the problem's phases; None without hopping."""
        return self._form.by_phase(self._solved.flow)

    def _table(self, flow: Flow) -> Policy:
        actions = self._form.actions
        return translate.to_policy(translate.with_retries(flow, self._solved, actions), actions)

    def _repr_html_(self) -> str:
        figures = {
            "reliability": self.reliability,
            "miss probability": self.miss_probability,
            "energy": self.energy,
            "objective": None if self._form.goal is None else self.objective,
            "proven gap": self.gap,
        }
        prices = {f"price of {name}": price for name, price in self.prices.items() if price}
        return html_table(f"Solution: {self.status}, by {self.method}", figures | prices)


def solution_of(
    problem: Problem, form: Formulation, solved: Certified, prices: dict[str, float] | None = None
) -> Solution[Problem]:
    """Put a certified answer in the user's terms."""
    figures = form.figures(solved.flow)
    return Solution(
        *figures, solved.value, solved.gap, solved.method, solved.status, problem, solved, form, prices
    )


def evidence_of(solution: Solution[Problem]) -> Certified:
    """Return a solution's flow and certificate, which the packages share and users need not see."""
    return solution._solved  # noqa: SLF001
