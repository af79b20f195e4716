"""How a fixed policy fares when the links get worse."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmdp_lp.forwarding.base.network import Link
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.arrays import Floats


class Deployed:
    """A policy whose tables stay as they are, whatever happens to the links."""

    def __init__(self, problem: ForwardingProblem, policy: Any) -> None:
        form = formulation_of(problem)
        self._actions, self._flow = form.actions, form.flow(policy)
        # Evaluated where every link can fail, so that the rules for retries on perfect links are kept.
        self._rules = form.flow(policy, self._actions.degraded(0.5))
        self._odds = self._actions.mdp.probabilities(self._rules)

    def reliability(self, factor: float | Floats) -> float:
        """Return the reliability when delivery probabilities are multiplied by `factor`, one or by pair."""
        mdp = self._actions.degraded(factor)
        return float(mdp.evaluate(self._rules.index, self._odds).summary[mdp.pairs + self._actions.sink])

    def links(self) -> list[tuple[Link, float, float]]:
        """Return each link in use, the reliability's slope in its `pdr`, and the reliability without it."""
        mdp, slopes = self._actions.mdp, self._slopes()
        return [
            (link, float(slopes[pair]), self.reliability(1.0 * (np.arange(mdp.pairs) != pair)))
            for pair in self._flow.summary[: mdp.pairs].nonzero()[0].tolist()
            if (link := self._actions.named(pair))
        ]

    def _slopes(self) -> Floats:
        """Sum, over a link's attempts, how much less likely a miss is from its far end."""
        mdp, moves = self._actions.mdp, self._actions.mdp.moves
        (steps, pairs), rows = np.divmod(self._rules.index, mdp.pairs), mdp.rows(self._rules.index)
        miss, after = np.ones((mdp.steps + 1, mdp.states)), mdp.after(np.arange(mdp.steps))
        miss[:, self._actions.sink] = 0
        for step in reversed(range(mdp.steps)):
            entries = slice(*steps.searchsorted((step, step + 1)))
            node, row, later = moves.state[pairs[entries]], rows[entries], miss[after[step]]
            ahead = moves.stay[row] * later[node] + moves.move[row] * later[moves.target[row]]
            miss[step] = np.bincount(node, self._odds[entries] * ahead, mdp.states)
        (steps, pairs), rows = np.divmod(self._flow.index, mdp.pairs), mdp.rows(self._flow.index)
        gain = miss[after[steps], moves.state[pairs]] - miss[after[steps], moves.target[pairs]]
        # With hopping, every channel's ratio moves in proportion to the link's mean.
        share = moves.move[rows] / self._actions.network.pdr[self._actions.link[pairs]]
        return np.bincount(pairs, self._flow.mass * gain * share, mdp.pairs).astype(float)
