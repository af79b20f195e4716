"""The expected quantities in which constraints and objectives are stated."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.network import Node
from cmdp_lp.forwarding.formulation.actions import Actions
from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.core.costs import Cost


class Quantities:
    """Expected totals for one packet. They add, subtract and scale, and `<=` or `>=` makes a limit.

    With hopping, they are means over the phases.

    Attributes
    ----------
    network, source, sink, deadline
        Those of the problem.
    energy
        The energy of all transmissions.
    miss_probability
        The probability that the packet is not at the sink by the deadline.
    """

    def __init__(self, actions: Actions) -> None:
        self._actions, mdp = actions, actions.mdp
        self.network, self.deadline = actions.network, mdp.horizon
        self.source, self.sink = self.network.nodes[actions.source], self.network.nodes[actions.sink]
        keys, missed = np.arange(mdp.pairs + mdp.states), np.ones(mdp.states)
        missed[actions.sink] = 0
        self._space = mdp.space()
        self.energy = Cost(keys[: mdp.pairs], actions.energy, self._space)
        self.miss_probability = Cost(keys[mdp.pairs :], missed, self._space)

    @property
    def reliability(self) -> Cost:
        """The probability that the packet is at the sink by the deadline."""
        return Cost(np.array([self._actions.mdp.pairs + self._actions.sink]), np.ones(1), self._space)

    def node_energy(self, node: Node, *, receive: float = 0.0) -> Cost:
        """The energy of a node's transmissions, plus `receive` for each one addressed to it."""
        pairs = self._actions.leaving(self.network.index(node))
        sent = Cost(self.energy.keys[pairs], self.energy.weights[pairs], self._space)
        return sent + receive * self.transmissions(dst=node) if receive else sent

    def transmissions(
        self, *, src: Node | None = None, dst: Node | None = None, slots: Iterable[int] | None = None
    ) -> Cost:
        """The number of attempts from `src` to `dst` in `slots`. Leaving one out means any."""
        pairs = self._actions.sending(src, dst)
        if slots is None:
            return Cost(pairs, np.ones(len(pairs)), self._space)
        chosen = np.zeros(self.deadline)
        for slot in slots:
            if not isinstance(slot, Integral) or slot < 0:
                raise InputError(f"slots: {slot!r} is not a whole number from 0 up")
            chosen[slot : slot + 1] = 1  # a slice, as a sweep also tries deadlines before this slot
        return self._by_slot(chosen, pairs, arriving=False)

    def deliveries(self, weights: ArrayLike) -> Cost:
        """The sum over slots of `weights[slot]` times the probability of reaching the sink in that slot."""
        by_slot = np.asarray(weights, dtype=float)
        if by_slot.shape != (self.deadline,) or not np.isfinite(by_slot).all():
            raise InputError(f"deliveries: expected a finite weight for each of the {self.deadline} slots")
        return self._by_slot(by_slot, self._actions.sending(dst=self.sink), arriving=True)

    def _by_slot(self, by_slot: Floats, pairs: Ints, *, arriving: bool) -> Cost:
        mdp = self._actions.mdp
        by_step = np.tile(by_slot, mdp.phases)
        index = np.add.outer(np.flatnonzero(by_step) * mdp.pairs, pairs).ravel()
        weights = by_step[index // mdp.pairs] * (mdp.moves.move[mdp.rows(index)] if arriving else 1.0)
        return Cost(mdp.timed_keys + index, weights, mdp.space(timed=True))
