"""Seeded networks of any size, and problems on them whose constraints bind.

In every family the nodes are numbered from 0, the source is the first and the sink is the last.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmdp_lp import limits
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.mdps.problem import MDPProblem
from cmdp_lp.forwarding.base import routes
from cmdp_lp.forwarding.base.network import Network, build_network
from cmdp_lp.forwarding.base.validation import check_whole
from cmdp_lp.forwarding.formulation.constraints import RelayBudget
from cmdp_lp.forwarding.problem import ForwardingProblem

Seed = int | np.random.Generator | None
CONSTRAINTS = ("none", "budget", "relay")
_WORST, _BEST = 0.3, 0.95


@dataclass(frozen=True)
class Case:
    """A named problem. The cases of one `group` differ in size, and share a line in the scaling plot."""

    name: str
    problem: ForwardingProblem | MDPProblem
    group: str = ""


def line(nodes: int, *, rng: Seed = None) -> Network:
    """Return a chain, with links both ways between neighbours."""
    _check_size(nodes)
    first = np.arange(nodes - 1)
    return _random_links(nodes, np.r_[first, first + 1], np.r_[first + 1, first], rng)


def layered(nodes: int, *, width: int = 4, rng: Seed = None) -> Network:
    """Return layers of `width` relays, with a link from each node to all those of the next layer."""
    _check_size(nodes)
    check_whole(width, "width", 1)
    limits.LINKS.check(nodes * width, "layered")
    layer = np.r_[0, 1 + np.arange(nodes - 2) // width, 2 + (nodes - 3) // width]
    start, stop = (layer.searchsorted(layer + 1, side) for side in ("left", "right"))
    src, offset = np.nonzero(np.arange(width) < (stop - start)[:, np.newaxis])
    return _random_links(nodes, src, start[src] + offset, rng)


def grid(nodes: int, *, rng: Seed = None) -> Network:
    """Return a square grid, filled row by row, with links both ways between neighbours."""
    _check_size(nodes)
    side = math.ceil(math.sqrt(nodes))
    across, down = np.flatnonzero(np.arange(1, nodes) % side), np.arange(nodes - side)
    first, second = np.r_[across, down], np.r_[across + 1, down + side]
    return _random_links(nodes, np.r_[first, second], np.r_[second, first], rng)


def mesh(nodes: int, *, degree: int = 10, rng: Seed = None) -> Network:
    """Return random points in a square, of which the nearest pairs have links both ways.

    There are `degree` links for each node, and a longer link delivers less. The source and the sink
    are in opposite corners of the largest connected part.
    """
    from scipy import sparse, spatial
    from scipy.sparse.csgraph import connected_components

    _check_size(nodes)
    check_whole(degree, "degree", 1)
    wanted = nodes * min(degree, nodes - 1) // 2
    limits.LINKS.check(2 * wanted, "mesh")
    generator = np.random.default_rng(rng)
    points = generator.random((nodes, 2))
    tree, radius = spatial.KDTree(points), math.sqrt(degree / (math.pi * nodes))
    while len(pairs := tree.query_pairs(radius, output_type="ndarray")) < wanted:
        radius *= 1.2
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    nearest = lengths.argsort()[:wanted]
    ends, reach = pairs[nearest].T, np.tile(lengths[nearest] / lengths[nearest[-1]], 2)

    _, part = connected_components(sparse.coo_array((np.ones(wanted), ends), (nodes, nodes)), directed=False)
    members = np.flatnonzero(part == np.bincount(part).argmax())
    place = points.sum(axis=1)
    source, sink = members[place[members].argmin()], members[place[members].argmax()]
    place[source], place[sink] = -np.inf, np.inf
    first, second = place.argsort().argsort()[ends]
    pdr = (_BEST - (_BEST - _WORST) * reach**2) * generator.uniform(0.9, 1.0, len(reach))
    return build_network(range(nodes), np.r_[first, second], np.r_[second, first], pdr=pdr)


FAMILIES: dict[str, Any] = {"line": line, "layered": layered, "grid": grid, "mesh": mesh}


def cases(
    family: str, sizes: Sequence[int], *, constraints: Sequence[str] = ("budget",), seed: int = 0
) -> list[Case]:
    """Return a problem for each size and each kind of constraint.

    The deadline is 1.3 times the least expected transmissions, so that it can be missed.

    Parameters
    ----------
    family
        "line", "layered", "grid" or "mesh".
    sizes
        Numbers of nodes.
    constraints
        Any of "none"; "budget", which allows 85% of what the best policy would spend; and "relay",
        which also allows each relay only 70% of what the busiest would then spend.
    """
    kinds = [constraints] if isinstance(constraints, str) else list(dict.fromkeys(constraints))
    _check_name(family, "family", list(FAMILIES))
    for kind in kinds:
        _check_name(kind, "constraints", CONSTRAINTS)
    check_whole(seed, "seed")
    made = []
    for nodes in dict.fromkeys(sizes):
        network = FAMILIES[family](nodes, rng=seed)
        deadline = math.ceil(1.3 * routes.least_etx(network, nodes - 1).etx[0])
        free = ForwardingProblem(network, source=0, sink=nodes - 1, deadline=deadline)
        made += [
            Case(f"{family}-{nodes} {kind}", tightened(free, kind), f"{family} {kind}") for kind in kinds
        ]
    return made


def tightened(free: ForwardingProblem, kind: str) -> ForwardingProblem:
    """Add constraints of this kind, as `cases` describes them, to a problem that has none."""
    if kind == "none":
        return free
    budgeted = replace(free, budget=_rounded(0.85 * free.solve().energy))
    if kind == "budget":
        return budgeted
    spent = budgeted.solve().node_energy
    busiest = max(energy for node, energy in spent.items() if node != free.source)
    return replace(budgeted, constraints=[RelayBudget(_rounded(0.7 * busiest))])


def _rounded(amount: float) -> float:
    """Drop the digits that may differ between machines, so that a seed gives one problem."""
    return float(f"{amount:.4g}")


def _check_name(name: str, place: str, known: Sequence[str]) -> None:
    if name not in known:
        raise InputError(
            f"{place}: expected one of {', '.join(known)}, not {name!r}{suggestion(name, known)}"
        )


def _check_size(nodes: int) -> None:
    check_whole(nodes, "nodes", 3, limits.NODES.most)


def _random_links(nodes: int, src: Any, dst: Any, rng: Seed) -> Network:
    pdr = np.random.default_rng(rng).uniform(_WORST, _BEST, len(src))
    return build_network(range(nodes), src, dst, pdr=pdr)
