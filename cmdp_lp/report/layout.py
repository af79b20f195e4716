"""Where to draw the nodes of a network that comes with no coordinates."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.forwarding.base.network import Network

_LANDMARKS = 30
_REFINE_UP_TO = 150  # nodes; refining takes the distances between all pairs
_LONGEST_LINK = 3.0  # in transmissions, so that one feeble link does not fling a node out of the picture


def positions(network: Network, source: int, sink: int) -> NDArray[np.float64]:
    """Place the nodes so that distance follows expected transmissions, with the source left of the sink.

    Nodes that no chain of links joins to the source get NaN.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    count = len(network.nodes)
    order = np.argsort(-network.pdr, kind="stable")
    links = order[np.unique((network.src * count + network.dst)[order], return_index=True)[1]]
    ends = network.src[links].astype(np.int32), network.dst[links].astype(np.int32)
    graph = sparse.csr_array((np.minimum(1 / network.pdr[links], _LONGEST_LINK), ends), shape=(count, count))
    joined = np.flatnonzero(np.isfinite(dijkstra(graph, directed=False, indices=source)))
    small = len(joined) <= _REFINE_UP_TO
    landmarks = joined if small else np.random.default_rng(0).choice(joined, _LANDMARKS, replace=False)
    distances = dijkstra(graph, directed=False, indices=landmarks)[:, joined].T

    points = _scaled(distances)
    placed = np.full(count, np.nan, dtype=complex)
    placed[joined] = (_refined(points, distances) if small else points) @ [1, 1j]
    placed = (placed - placed[source]) * np.exp(-1j * np.angle(placed[sink] - placed[source]))
    return np.column_stack([placed.real, placed.imag])


def _scaled(distances: NDArray[np.float64]) -> NDArray[np.float64]:
    """Classical multidimensional scaling, from each node's distances to a few landmarks."""
    squares = distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(values[:2])
    return points * distances.max() / np.ptp(points[:, 0])


def _refined(points: NDArray[np.float64], distances: NDArray[np.float64]) -> NDArray[np.float64]:
    """Part the nodes that scaling leaves on top of one another."""
    import networkx as nx

    start = points + np.random.default_rng(0).normal(0, 0.01, points.shape)
    wanted = {node: dict(enumerate(row)) for node, row in enumerate(distances.tolist())}
    found = nx.kamada_kawai_layout(
        nx.empty_graph(len(points)), dist=wanted, pos=dict(enumerate(start)), scale=distances.max() / 2
    )
    return np.array(list(found.values()))
