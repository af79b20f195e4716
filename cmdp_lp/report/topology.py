"""The network, with the links in use weighted by traffic."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from cmdp_lp.codesign.design import Design
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.report import layout, style, words

_ARROWS, _LABELS, _IDLE_LINKS = 120, 50, 8000
_WHOLE_UP_TO = 60  # nodes; of a larger network only the surroundings of the route are shown
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (-1, 1), (1, -1))
Points = NDArray[np.float64]
Traffic = dict[tuple[int, int], float]


def plot_network(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the network from source to sink, with each link in use as wide as its attempts per packet.

    Distances follow expected transmissions, not geography. A large network is cropped to the
    surroundings of the route, and the busiest nodes are named where there is room.
    """
    network = design.study.network
    ends = [network.index(design.study.source), network.index(design.study.sink)]
    traffic: Traffic = defaultdict(float)
    load = np.zeros(len(network.nodes))
    for link, attempts in design.link_use.items():
        pair = network.index(link.src), network.index(link.dst)
        traffic[pair] += attempts
        load[list(pair)] += attempts
    points = layout.positions(network, *ends)
    placed = np.flatnonzero(np.isfinite(points[:, 0]))
    active = [*ends, *(int(at) for at in np.argsort(-load, kind="stable") if load[at] and at not in ends)]
    whole = len(placed) <= _WHOLE_UP_TO

    ax = style.axes(ax, network_height(network))
    ax.set_axis_off()
    framed = points[placed if whole or not traffic else active]
    centre, size = (framed.min(axis=0) + framed.max(axis=0)) / 2, np.ptp(framed, axis=0)
    reach = np.maximum(size, [0, size[0] / 5]) * [0.56, 0.65]
    ax.set(xlim=centre[0] + [-reach[0], reach[0]], ylim=centre[1] + [-reach[1], reach[1]])

    _draw_idle(ax, network, points, (abs(points - centre) <= reach).all(axis=1), traffic)
    _draw_traffic(ax, points, traffic)
    x, y = points[active[2:]].T
    ax.scatter(x, y, s=34 if whole else 12, color="white", ec=style.INK, lw=0.9, zorder=4)
    for at, marker, role in zip(ends, "os", ("source", "sink"), strict=True):
        ax.plot(*points[at], marker, ms=8, color=style.INK, zorder=5, label=role)
    idle = [at for at in placed.tolist() if at not in active] if whole else []
    _name_nodes(ax, network, points, traffic, active, idle)
    style.legend(ax, 5)
    return ax


def network_height(network: Network) -> float:
    """Return the inches that the picture needs."""
    if len(network.src) < len(network.nodes) <= 12:
        return 1.4
    return 4.8 if 12 < len(network.nodes) <= _WHOLE_UP_TO else 3.5


def _draw_idle(
    ax: Axes, network: Network, points: Points, in_view: NDArray[np.bool_], traffic: Traffic
) -> None:
    links = np.flatnonzero(in_view[network.src] | in_view[network.dst])
    links = links[np.argsort(-network.pdr[links], kind="stable")[:_IDLE_LINKS]]
    ends = zip(network.src[links].tolist(), network.dst[links].tolist(), strict=True)
    pairs = sorted({(min(pair), max(pair)) for pair in ends} - {(min(pair), max(pair)) for pair in traffic})
    many = len(pairs) > 300
    lines = LineCollection(
        [points[list(pair)] for pair in pairs], color=style.FAINT, lw=0.4 if many else 0.9, rasterized=many
    )
    ax.add_collection(lines, autolim=False).set_zorder(1)
    x, y = points[in_view].T
    crowded = len(x) > 300
    ax.scatter(x, y, s=3 if crowded else 14, color="#b4bcc5", lw=0, zorder=2, rasterized=crowded)


def _draw_traffic(ax: Axes, points: Points, traffic: Traffic) -> None:
    if not traffic:
        return
    most = max(traffic.values())
    pairs = sorted(traffic, key=traffic.__getitem__, reverse=True)
    widest, gap = (4.5, 4.0) if len(pairs) < 40 else (3.0, 1.5)

    def width(attempts: float) -> float:
        return max(widest * attempts / most, 0.5)

    for src, dst in pairs[:_ARROWS]:
        thickness = width(traffic[src, dst])
        head = f"head_width={thickness * 1.5 + gap},head_length={gap + 4}"
        arrow = FancyArrowPatch(
            tuple(points[src]),
            tuple(points[dst]),
            arrowstyle=f"simple,tail_width={thickness},{head}",
            # A slight bend keeps a link that skips a node apart from the two that do not.
            connectionstyle="arc3,rad=-0.08",
            shrinkA=gap,
            shrinkB=gap,
            color=style.BLUE if thickness > 0.5 else style.SKY,
            lw=0,
            zorder=3 + thickness / 10,
        )
        ax.add_artist(arrow).set_in_layout(False)
    rest = pairs[_ARROWS:]
    lines = LineCollection(
        [points[list(pair)] for pair in rest], color=style.SKY, lw=[width(traffic[pair]) for pair in rest]
    )
    ax.add_collection(lines, autolim=False).set_zorder(2.5)
    ax.plot([], [], color=style.BLUE, lw=widest, label=f"attempts a packet: {words.number(most, 3)}")
    if width(traffic[pairs[-1]]) == 0.5:
        ax.plot(
            [],
            [],
            color=style.SKY,
            lw=0.8,
            label=f"under {words.bound(most / widest / 2, up=True, digits=2)}",
        )


def _name_nodes(
    ax: Axes, network: Network, points: Points, traffic: Traffic, active: Sequence[int], idle: Sequence[int]
) -> None:
    """Name the nodes in order of importance, each where it covers no other and the least traffic."""
    spots = ax.transData.transform(points) * 72 / ax.figure.dpi
    taken = [Bbox([spots[at] - 3, spots[at] + 3]) for at in [*active[:_LABELS], *idle]]
    arrows = np.array([np.linspace(spots[src], spots[dst], 40) for src, dst in traffic]).reshape(-1, 2)
    weights = np.repeat(list(traffic.values()), 40)
    for at in [*active[:_LABELS], *idle]:
        text = words.name(network.nodes[at], 18)
        half = np.array([0.3 * words.columns(text), 0.55]) * style.SMALL + 1
        offsets = [(half + (6 if at in active[:2] else 4)) * side for side in _SIDES]
        free = [one for one in offsets if not _around(spots[at] + one, half).count_overlaps(taken)]
        if free or at in active[:2]:
            sides = free or offsets
            covered = [weights @ (abs(arrows - spots[at] - one) < half + 2).all(axis=1) for one in sides]
            offset = sides[np.argmin(covered)]
            taken.append(_around(spots[at] + offset, half))
            ax.annotate(
                text,
                tuple(points[at]),
                tuple(offset),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=style.SMALL,
                color=style.GREY if at in idle else style.INK,
                bbox={"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "lw": 0},
                zorder=6,
                **style.LITERAL,
            )


def _around(centre: Points, half: Points) -> Bbox:
    return Bbox([centre - half, centre + half])
