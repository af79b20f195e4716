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
        slots, pairs = np.divmod(self._rules.index, mdp.pairs)
        miss = np.ones((mdp.horizon + 1, mdp.states))
        miss[:, self._actions.sink] = 0
        for slot in reversed(range(mdp.horizon)):
            entries = slice(*slots.searchsorted((slot, slot + 1)))
            pair, later = pairs[entries], miss[slot + 1]
            ahead = moves.stay[pair] * later[moves.state[pair]] + moves.move[pair] * later[moves.target[pair]]
            miss[slot] = np.bincount(moves.state[pair], self._odds[entries] * ahead, mdp.states)
        slots, pairs = np.divmod(self._flow.index, mdp.pairs)
        gain = miss[slots + 1, moves.state[pairs]] - miss[slots + 1, moves.target[pairs]]
        return np.bincount(pairs, self._flow.mass * gain, mdp.pairs).astype(float)
