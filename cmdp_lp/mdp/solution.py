"""The answer to a constrained MDP."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.lagrangian.prices import marginal
from cmdp_lp.mdp.proof.certify import Certified


@dataclass(frozen=True, eq=False)
class Solution(Certified):
    """A policy for a `CMDP`, with figures that come from evaluating it.

    Attributes
    ----------
    value
        The policy's objective.
    gap
        Proven: no policy within the limits does better than ``value - gap``. It includes an allowance
        for floating-point rounding.
    usage
        The policy's cost under each limit.
    status
        "optimal", or why the gap is wider than was asked for: "time limit" or "inaccurate".
    """

    @cached_property
    def prices(self) -> Floats:
        """How much the objective falls for each unit by which each limit is relaxed."""
        return marginal(self)

    @property
    def policy(self) -> Floats:
        """The probability of each pair given its state, by step and pair; 0 in states never reached.

        With no horizon it is by pair alone, and a state never reached takes its best action.
        """
        mdp = self.problem.mdp
        if not mdp.steps:
            return np.asarray(mdp.policy(self.flow, self.problem.table(self.certificate)[0]))
        table = np.zeros(mdp.steps * mdp.pairs)
        table[self.flow.index] = mdp.probabilities(self.flow)
        return table.reshape(mdp.steps, mdp.pairs)
