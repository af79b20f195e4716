"""Shortest routes: by hops, and by expected transmissions (ETX)."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.network import Network, Node
from cmdp_lp.mdp.core.arrays import Floats, Ints


class Routes(NamedTuple):
    """By node: the least expected transmissions to the sink, and the link to take (-1 if none)."""

    etx: Floats
    link: Ints


def as_network(given: Any) -> Network:
    """Accept a networkx graph where a network is expected."""
    if isinstance(given, Network):
        return given
    if hasattr(given, "is_directed"):
        return Network.from_networkx(given)
    raise InputError(
        f"network: expected a Network or a networkx graph, not {type(given).__name__}; "
        "use read_network or Network.from_links"
    )


def ends(network: Network, source: Node, sink: Node) -> tuple[int, int]:
    """Return the positions of the source and the sink, which must be two nodes of the network."""
    start, end = _position(network, source, "source"), _position(network, sink, "sink")
    if start == end:
        raise InputError(f"sink: {sink!r} is also the source, so there is nothing to forward")
    return start, end


def _position(network: Network, node: Node, place: str) -> int:
    """Look for the very name first, as indexing all nodes by their text takes longer than solving."""
    with contextlib.suppress(ValueError):
        if type(network.nodes[found := network.nodes.index(node)]) is type(node) in (int, str):
            return found
    return network.index(node, place)


def hops_to(network: Network, sink: int) -> Floats:
    """Return each node's fewest hops to the sink; infinite where it has no route."""
    from scipy.sparse.csgraph import dijkstra

    every = np.arange(len(network.src))
    return np.asarray(dijkstra(_reversed(network, every), indices=sink, unweighted=True))


def _reversed(network: Network, links: Ints) -> Any:
    """Return the graph of these links turned round, each as long as its expected transmissions."""
    from scipy import sparse

    ends = network.dst[links].astype(np.int32), network.src[links].astype(np.int32)
    return sparse.csr_array((1 / network.pdr[links], ends), shape=(len(network.nodes),) * 2)


def fewest_hops(network: Network, source: Node, sink: Node) -> int:
    """Return the length of the shortest route. It is an error if there is none."""
    start, end = ends(network, source, sink)
    hops = hops_to(network, end)[start]
    if np.isinf(hops):
        backwards = np.isfinite(hops_to(network, start)[end])
        hint = "; there is one the other way, so should the links be two-way?" if backwards else ""
        raise InputError(f"sink: no route leads from {source!r} to {sink!r}{hint}")
    return int(hops)


def least_etx(network: Network, sink: int, usable: NDArray[np.bool_] | None = None) -> Routes:
    """Return the routes of least expected transmissions to the sink, over the `usable` links."""
    from scipy.sparse.csgraph import dijkstra

    count = len(network.nodes)
    links = np.arange(len(network.src)) if usable is None else np.flatnonzero(usable)
    links = links[np.argsort(-network.pdr[links], kind="stable")]
    pairs, best = np.unique(network.src[links] * count + network.dst[links], return_index=True)
    links = links[best]  # of parallel links, the most reliable
    etx, next_hop = dijkstra(_reversed(network, links), indices=sink, return_predecessors=True)
    routed, taken = np.flatnonzero(next_hop >= 0), np.full(count, -1)
    taken[routed] = links[pairs.searchsorted(routed * count + next_hop[routed])]
    return Routes(etx, taken)
