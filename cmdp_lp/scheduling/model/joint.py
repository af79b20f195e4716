"""Many packets as one MDP, in which each has its own copy of the nodes that it may use.

The limits are then ordinary limits on its occupation measure, and each loop is a block with a convexity
row of its own in column generation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.core.costs import Cost, Limit
from cmdp_lp.mdp.core.process import Flow
from cmdp_lp.mdp.finite.kernels import Moves
from cmdp_lp.mdp.finite.process import MDP
from cmdp_lp.scheduling.base.site import Site


class Packet(NamedTuple):
    """A packet of a `loop`, born in the slot `birth` and again `every` so many slots.

    `nodes` says which it may use in each slot of its window. With hopping, `channels` has each slot's row
    of the probabilities by channel.
    """

    loop: int
    birth: int
    every: int
    nodes: NDArray[np.bool_]
    channels: Ints | None = None


class Joint:
    """The MDP of these packets. Each starts with an equal share of the mass, which the costs make up for.

    Attributes
    ----------
    packet, link
        By pair: whose it is, and the position of its link in the network, or -1 for holding.
    """

    def __init__(self, site: Site, packets: Sequence[Packet]) -> None:
        self.site, self.packets, network = site, packets, site.network
        count, self.loops = len(network.nodes), np.array([packet.loop for packet in packets])
        ends = np.array([(one.source, one.sink) for one in site.demands])[self.loops]
        horizon = max(len(packet.nodes) for packet in packets)
        masks = [self._allowed(packet, horizon) for packet in packets]
        owner = np.repeat(np.arange(len(packets)), [len(links) for links, _ in masks])
        links = np.concatenate([links for links, _ in masks])
        tails, heads = owner * count + network.src[links], owner * count + network.dst[links]
        sources, sinks = (np.arange(len(packets)) * count + end for end in ends.T)
        names = np.unique(np.concatenate([tails, heads, sources, sinks]))

        order = np.concatenate([tails, names]).argsort(kind="stable")  # each state's links, and then holding
        state, target = (names.searchsorted(np.concatenate([end, names])[order]) for end in (tails, heads))
        self.packet, self.link = names[state] // count, np.append(links, np.full(len(names), -1))[order]
        allowed = np.hstack([*(mask for _, mask in masks), np.ones((horizon, len(names)), bool)])[:, order]
        move, stay = self._chances(horizon)
        pointers, none = state.searchsorted(np.arange(len(names) + 1)), np.empty(0, np.uint32)
        layers = np.arange(len(move), dtype=np.uint32)[np.newaxis]
        targets, tail = np.tile(target, len(move)).astype(np.uint32), state.astype(np.uint32)
        moves = Moves(
            pointers.astype(np.uint32),
            tail,
            stay.ravel(),
            targets,
            move.ravel(),
            none,
            none,
            np.empty(0),
            layers,
        )
        self._owner, self._late = names // count, ~np.isin(names, sinks)
        start = np.isin(names, sources) / len(packets)
        self.mdp = MDP(
            moves, start, horizon, pointers[1:] - 1, np.ascontiguousarray(allowed), self.loops[self._owner]
        )
        self._arriving = np.flatnonzero(~self._late[target] & (self.link >= 0))

    def by_link(self, weights: Floats) -> Cost:
        """Return the sum over packets of their attempts, weighted by pair."""
        (pairs,) = (weights * (self.link >= 0)).nonzero()
        return Cost(pairs, weights[pairs] * len(self.packets), self.mdp.space())

    def misses(self, weights: Floats) -> Cost:
        """Return the sum of the packets' miss probabilities, each with its weight."""
        return self.mdp.cost(terminal=weights[self._owner] * self._late * len(self.packets))

    def arrivals(self, weights: Floats) -> Cost:
        """Return the sum of the probabilities of arriving, weighted by packet and slot."""
        mdp = self.mdp
        index = np.add.outer(np.arange(mdp.horizon) * mdp.pairs, self._arriving).ravel()
        amounts = (
            weights[self.packet[index % mdp.pairs], index // mdp.pairs] * mdp.moves.move[mdp.rows(index)]
        )
        (used,) = amounts.nonzero()
        return Cost(mdp.timed_keys + index[used], amounts[used] * len(self.packets), mdp.space(timed=True))

    def limits(self) -> list[Limit]:
        """Return the site's limits, on what all the packets use in a slot."""
        from scipy import sparse

        site, every = self.site, np.array([packet.every for packet in self.packets])
        usage = sparse.hstack([demand.usage for demand in site.demands], format="csc")
        columns = self.loops[self.packet] * len(site.network.src) + self.link.clip(0)
        rows = sparse.csr_array(usage[:, columns] * ((self.link >= 0) * len(every) / every[self.packet]))
        rows.eliminate_zeros()
        spans = zip(rows.indptr[:-1], rows.indptr[1:], site.bounds.tolist(), site.limits, strict=True)
        return [
            Limit(Cost(rows.indices[a:b].astype(np.int64), rows.data[a:b], self.mdp.space()), bound, name)
            for a, b, bound, name in spans
        ]

    def outcome(self, flow: Flow) -> Floats:
        """Return, by packet, the miss probability and then that of arriving in each slot."""
        mdp, count = self.mdp, len(self.packets)
        (slots, pairs), outcome = np.divmod(flow.index, mdp.pairs), np.zeros((count, 1 + mdp.horizon))
        arrived = flow.mass * mdp.moves.move[mdp.rows(flow.index)] * np.isin(pairs, self._arriving)
        np.add.at(outcome, (self.packet[pairs], 1 + slots), arrived)
        outcome[:, 0] = np.bincount(self._owner, flow.summary[mdp.pairs : -1] * self._late)
        return outcome * count

    def _allowed(self, packet: Packet, horizon: int) -> tuple[Ints, NDArray[np.bool_]]:
        """Return the links that a packet may ever use, and in which slots."""
        network, demand, ever = self.site.network, self.site.demands[packet.loop], packet.nodes.max(axis=0)
        links = np.flatnonzero(
            demand.usable & ever[network.src] & ever[network.dst] & (network.src != demand.sink)
        )
        mask = np.zeros((horizon, len(links)), bool)
        mask[: len(packet.nodes)] = packet.nodes[:, network.src[links]] & packet.nodes[:, network.dst[links]]
        return links[mask.any(axis=0)], mask[:, mask.any(axis=0)]

    def _chances(self, horizon: int) -> tuple[Floats, Floats]:
        """Return the probabilities of moving and of staying, by layer and pair."""
        network, sends = self.site.network, self.link >= 0
        pdr, loss = network.pdr[np.newaxis, self.link], network.loss[np.newaxis, self.link]
        if network.hopping is not None and self.packets[0].channels is not None:
            rows = np.array([np.resize(np.asarray(one.channels), horizon) for one in self.packets])[
                self.packet
            ].T
            pdr, loss = network.hopping.pdr[rows, self.link], network.hopping.loss[rows, self.link]
        return np.where(sends, pdr, 0.0), np.where(sends, loss, 1.0)
