"""How several loops share a network: the schedule, the load on its nodes, and what sharing costs."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cmdp_lp.codesign.several.design import MultiDesign
from cmdp_lp.forwarding.base.network import Node
from cmdp_lp.forwarding.base.validation import check_type, check_whole
from cmdp_lp.report import nodes, style, words
from cmdp_lp.scheduling.base.schedule import Cell

_HUES = (style.BLUE, style.ORANGE, style.GREEN, "#cc79a7", "#e0d020", style.RED, style.GREY)
_TINTS = (0.45, 0.22, 0.65)
_SLOTS_A_LINE, _KEY_COLUMNS = 50, 5
_COLUMNS_A_LINE = 136  # the characters that fit across the page's grid
Grid = dict[tuple[int, int], list[Cell]]


class Tag(NamedTuple):
    """What tells a loop from the others. Colours repeat and can be confused; the number cannot."""

    number: int
    fill: str


def tags(design: MultiDesign) -> dict[str, Tag]:
    """Return each loop's tag, by name."""
    fills = [to_hex(1 - tint * (1 - np.array(to_rgb(hue)))) for tint, hue in product(_TINTS, _HUES)]
    return {loop.name: Tag(at + 1, fills[at % len(fills)]) for at, loop in enumerate(design.loops)}


def grid(design: MultiDesign) -> Grid:
    """Return the cells by slot and channel offset. Those in one place all serve one loop."""
    found: Grid = defaultdict(list)
    for cell in design.schedule.cells:
        found[cell.slot, cell.channel_offset].append(cell)
    return dict(found)


def link(cell: Cell) -> tuple[str, str, str]:
    """Return a cell's sender, its receiver with any power level, and its probability unless that is 1."""
    share = f"({words.percent(cell.probability, 2)})" if cell.probability < 1 - 1e-9 else ""
    return words.name(cell.src, 18), nodes.Send(cell.dst, cell.energy, cell.probability).target(18), share


def strips(design: MultiDesign) -> list[tuple[range, list[int]]]:
    """Cut the slotframe into strips that have room for the links: their slots, and the offsets in use."""
    places, frame = grid(design), design.slotframe
    widest = max((words.columns("".join(link(cell)[:2])) for cell in design.schedule.cells), default=0)
    across = max(one for one in (2, 4, 5, 8, 10) if one == 2 or one * (widest + 5) <= _COLUMNS_A_LINE)
    offsets: dict[int, set[int]] = defaultdict(set)
    for slot, offset in places:
        offsets[slot // across].add(offset)
    return [
        (range(at * across, min((at + 1) * across, frame)), sorted(offsets[at])) for at in sorted(offsets)
    ]


def _shape(design: MultiDesign) -> tuple[int, int, int]:
    """Return the figure's lines, the slots in a line, and its channel offsets."""
    lines = math.ceil(design.slotframe / _SLOTS_A_LINE)
    across = design.slotframe if lines == 1 else 10 * math.ceil(design.slotframe / lines / 10)
    offsets = 1 + max((cell.channel_offset for cell in design.schedule.cells), default=0)
    return math.ceil(design.slotframe / across), across, offsets


def schedule_height(design: MultiDesign) -> float:
    """Return the inches that `plot_schedule` needs."""
    lines, _, offsets = _shape(design)
    rows = lines * (offsets + 1.5)
    return 0.6 + 0.19 * math.ceil(len(design.loops) / _KEY_COLUMNS) + rows * (0.26 if rows < 12 else 0.15)


def plot_schedule(design: MultiDesign, ax: Axes | None = None) -> Axes:
    """Draw the slotframe, slots by channel offsets, with each cell in the colour and number of its loop.

    A slotframe of more than 50 slots wraps, like lines of text.
    """
    check_type(design, MultiDesign, "design")
    ax, tagged = style.axes(ax, schedule_height(design)), tags(design)
    lines, across, offsets = _shape(design)
    pitch, owners = offsets + 1.5, {place: cells[0].loop for place, cells in grid(design).items()}
    boxes, fills = [], []
    for line, offset in product(range(lines), range(offsets)):
        slots, y = range(line * across, min((line + 1) * across, design.slotframe)), line * pitch + offset
        for name, run in groupby(enumerate(owners.get((slot, offset)) for slot in slots), lambda one: one[1]):
            columns = [column for column, _ in run]
            left, right = columns[0] - 0.5, columns[-1] + 0.5
            boxes.append([(left, y - 0.5), (right, y - 0.5), (right, y + 0.5), (left, y + 0.5)])
            fills.append("#f6f7f9" if name is None else tagged[name].fill)
            if name is not None:
                _write(ax, (left + right) / 2, y, str(tagged[name].number), style.INK)
        if lines > 1 and not offset:
            for slot in slots[::5]:
                _write(ax, slot - slots[0], y - 1, str(slot), style.GREY)
    ax.add_collection(PolyCollection(boxes, facecolors=fills, edgecolors="white", lw=0.8))
    named = list(product(range(lines), range(0, offsets, 1 if offsets <= 8 else 2)))
    ax.set_yticks([line * pitch + offset for line, offset in named], [str(offset) for _, offset in named])
    ax.set(xlim=(-0.5, across - 0.5), ylim=(lines * pitch - 2, -0.5 - (lines > 1)))
    ax.set(xlabel="Slot", ylabel="Channel offset")
    ax.xaxis.set_major_locator(MaxNLocator(24, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.tick_params(length=0, labelbottom=lines == 1)
    ax.spines[:].set_visible(False)
    key = [
        Patch(color=tag.fill, label=f"{tag.number}: {words.name(name, 18)}") for name, tag in tagged.items()
    ]
    style.legend(ax, _KEY_COLUMNS, key)
    return ax


def _write(ax: Axes, x: float, y: float, text: str, colour: str) -> None:
    # There may be thousands, and measuring them for the layout would take longer than drawing them.
    ax.text(x, y, text, ha="center", va="center_baseline", size=7.5, color=colour, in_layout=False)


def served(design: MultiDesign) -> dict[Node, list[str]]:
    """Return the loops in which each node has a cell, for the nodes that have any, the busiest first."""
    network = design.study.network
    ends = {(network.index(end), one.loop) for one in design.schedule.cells for end in (one.src, one.dst)}
    return {
        node: [loop.name for loop in design.loops if (network.index(node), loop.name) in ends]
        for node, load in sorted(design.node_load.items(), key=lambda one: -one[1])
        if load > 0
    }


def plot_load(design: MultiDesign, ax: Axes | None = None, *, most: int = nodes.MOST_BARS) -> Axes:
    """Draw the share of the slots in which each node has a cell, to send or to receive.

    Parameters
    ----------
    most
        How many of the busiest nodes to show.
    """
    check_type(design, MultiDesign, "design")
    check_whole(most, "most", 1)
    shown = list(served(design))[:most]
    ax, loads = style.axes(ax, style.rows_height(len(shown))), [design.node_load[node] for node in shown]
    style.bars(ax, [words.name(node, 18) for node in shown], loads, [words.percent(one, 3) for one in loads])
    ax.set(xlim=(0, 1.15), xticks=np.linspace(0, 1, 5), xlabel="Slots with a cell")
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def excess(cost: float, alone: float) -> str:
    """Return how far a loop's cost is above what it would be alone."""
    if cost == math.inf:
        return "not stable" if alone < math.inf else "not stable even alone"
    if not 0 < alone < math.inf:
        return "–"
    share = cost / alone - 1
    share = share if abs(share) >= 0.01 else round(share, 4)  # rounding twice could move the last digit
    return f"{'−' if share < 0 else '+'}{words.number(100 * abs(share), 3)}%"


def plot_sharing(design: MultiDesign, ax: Axes | None = None) -> Axes:
    """Draw each loop's weighted cost: what it would be with the network to itself, and what sharing adds."""
    check_type(design, MultiDesign, "design")
    ax, rows = style.axes(ax, sharing_height(design)), range(len(design.loops))
    costs = np.array([(design.alone[loop.name], loop.cost) for loop in design.loops])
    weights = np.array([design.study.weights[loop.name] for loop in design.loops])
    alone, shared = np.where(costs < math.inf, costs, 0).T * weights
    ax.barh(rows, alone, height=0.62, color=style.BLUE, label="alone")
    added = (shared - alone).clip(min=0)
    ends = ax.barh(rows, added, height=0.62, left=alone, color=style.ORANGE, label="added by sharing")
    ax.bar_label(ends, [excess(cost, own) for own, cost in costs], padding=3, fontsize=style.SMALL)
    style.rows(ax, [f"{tag.number}: {words.name(name, 24)}" for name, tag in tags(design).items()])
    ax.set_xlim(0, 1.15 * (alone + added).max() or 1.0)
    ax.set_xlabel("Cost per second" if (weights == 1).all() else "Weighted cost per second")
    style.legend(ax)
    return ax


def sharing_height(design: MultiDesign) -> float:
    """Return the inches that `plot_sharing` needs."""
    return 0.25 + style.rows_height(len(design.loops))
