"""The network as an MDP.

The state is the node that has the packet. A node's actions are its links, in the network's order,
and last of all holding the packet. The sink only holds.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from cmdp_lp.forwarding.base.network import Link, Network, Node
from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.finite.kernels import Moves, loop
from cmdp_lp.mdp.finite.process import MDP

_ONE_LAYER = np.zeros((1, 1), np.uint32)


class Actions:
    """The state-action pairs of a network, and the link that each stands for.

    Attributes
    ----------
    source, sink
        Positions in the network's nodes.
    phases
        The phases at which packets are born, in the order of the MDP's. Without hopping, 0 alone.
    mdp
        With every action allowed.
    link, energy
        By pair: the link's position in the network, or -1 for holding, and the energy spent.
    """

    def __init__(
        self, network: Network, source: int, sink: int, deadline: int, phases: tuple[int, ...] = (0,)
    ) -> None:
        self.network, self.source, self.sink, self.phases = network, source, sink, phases
        nodes = len(network.nodes)
        size = len(network.src) + nodes - int(np.count_nonzero(network.src == sink))
        (state, target), (stay, move, self.energy) = np.empty((2, size), np.uint32), np.empty((3, size))
        pointers, self.link = np.empty(nodes + 1, np.uint32), np.empty(size, np.int64)
        moves = Moves(pointers, state, stay, target, move, pointers[:0], pointers[:0], move[:0], _ONE_LAYER)
        links = network.src, network.dst, network.pdr, network.loss, network.energy
        _lay_out(*links, sink, moves, self.link, self.energy)
        if (hopping := network.hopping) is not None:
            rows, holds = hopping.rows, self.link < 0
            moves = moves._replace(
                stay=np.where(holds, 1.0, hopping.loss[:, self.link]).ravel(),
                move=np.where(holds, 0.0, hopping.pdr[:, self.link]).ravel(),
                target=np.tile(moves.target, len(hopping.pdr)),
                cycle=rows[np.add.outer(phases, range(len(rows))) % len(rows)].astype(np.uint32),
            )
        initial = np.zeros(nodes)
        initial[source] = 1
        self.mdp = MDP(moves, initial, deadline, moves.pointers[1:].astype(np.int64) - 1)

    @cached_property
    def pair(self) -> Ints:
        """Each link's pair; -1 for the links that leave the sink."""
        pairs = np.full(len(self.network.src), -1)
        pairs[self.link[self.link >= 0]] = self.sending()
        return pairs

    def sending(self, src: Node | None = None, dst: Node | None = None) -> Ints:
        """Return the pairs that transmit from `src` to `dst`, where None is any node."""
        if src is not None and dst is not None:
            pairs = self.pair[self.network.between(src, dst)]
            return pairs[pairs >= 0]
        if src is not None:
            leaving = self.leaving(self.network.index(src))
            return np.arange(leaving.start, leaving.stop)
        if dst is not None:
            return self._incoming[self.network.index(dst)]
        return np.flatnonzero(self.link >= 0)

    def leaving(self, node: int) -> slice:
        """Return the pairs in which the node at this position transmits."""
        return slice(self.mdp.moves.pointers.item(node), self.mdp.idle.item(node))

    def named(self, pair: int) -> Link | None:
        """Return the link on which `pair` transmits, or None if it holds."""
        return self.network.links[self.link[pair]] if self.link[pair] >= 0 else None

    def moment(self, step: int) -> tuple[int | None, int]:
        """Return the phase, which is None without hopping, and the slot of one of the MDP's steps."""
        run, slot = divmod(step, self.mdp.horizon)
        return None if self.network.hopping is None else self.phases[run], slot

    def degraded(self, factor: float | Floats) -> MDP:
        """Return the MDP with its delivery probabilities multiplied by `factor`, one or by pair or row."""
        moves = self.mdp.moves
        move = moves.move * np.resize(factor, len(moves.move))
        return replace(self.mdp, moves=moves._replace(move=move, stay=moves.stay + (moves.move - move)))

    @cached_property
    def _incoming(self) -> list[Ints]:
        pairs, target = self.sending(), self.mdp.moves.target
        pairs = pairs[target[pairs].argsort(kind="stable")]
        return np.split(pairs, target[pairs].searchsorted(np.arange(1, self.mdp.states)))


@loop
def _lay_out(
    src: Ints,
    dst: Ints,
    pdr: Floats,
    loss: Floats,
    energy: Floats,
    sink: int,
    out: Moves,
    links: Ints,
    cost: Floats,
) -> None:
    """Fill in the moves, and each pair's link (-1 for holding) and energy."""
    link = pair = out.pointers[0] = 0
    for node in range(len(out.pointers) - 1):
        while link < len(src) and src[link] == node:
            if node != sink:
                out.state[pair], out.target[pair], links[pair] = node, dst[link], link
                out.stay[pair], out.move[pair], cost[pair] = loss[link], pdr[link], energy[link]
                pair += 1
            link += 1
        out.state[pair], out.target[pair], links[pair] = node, node, -1
        out.stay[pair], out.move[pair], cost[pair] = 1.0, 0.0, 0.0
        pair += 1
        out.pointers[node + 1] = pair
