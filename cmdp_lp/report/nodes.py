"""What each node does: its table by slot, and the energy that it spends."""

from __future__ import annotations

from collections import defaultdict
from itertools import groupby
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from cmdp_lp.codesign.design import Design, winner
from cmdp_lp.codesign.several.design import MultiDesign
from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base import routes
from cmdp_lp.forwarding.base.network import Node
from cmdp_lp.forwarding.base.policy import ROUNDING, Policy
from cmdp_lp.forwarding.base.validation import check_whole
from cmdp_lp.report import style, words

MOST_TABLES, MOST_BARS = 20, 12
_FILLS = ("#b3d7ee", "#f5d08a", "#a3dcc9", "#e8bfd6", "#d5d9de")


class Send(NamedTuple):
    """One of a node's choices. `energy` names the power level where there are several."""

    next_hop: Node
    energy: float | None
    probability: float

    def target(self, most: int = 80) -> str:
        """Return the next hop, with the power level if there is one."""
        level = "" if self.energy is None else f" @{words.number(self.energy)}"
        return words.name(self.next_hop, most) + level


class Run(NamedTuple):
    """The slots from `first` to `last`, in which a node makes the same choices."""

    first: int
    last: int
    sends: tuple[Send, ...]


def senders(design: Design) -> list[Node]:
    """Return the nodes that have a table, the busiest first."""
    attempts = {rule.node: 0.0 for rule in _policy(design).rules if rule.next_hop is not None}
    for link, use in design.link_use.items():
        attempts[link.src] = attempts.get(link.src, 0.0) + use
    return sorted(attempts, key=lambda node: -attempts[node])


def by_phase(design: Design) -> dict[int, float]:
    """Return the miss probability at each phase of the design, in turn; nothing without hopping."""
    best = winner(design)
    return dict(zip(design.study.phases(best.period, best.phase) or (), best.by_phase or (), strict=True))


def tables(design: Design, most: int, phase: int | None = None) -> dict[Node, list[Run]]:
    """Return the tables of the busiest nodes: the source's first, then from far to near the sink.

    With hopping they are those for packets born at `phase`, by default the most reliable one.
    """
    best, misses = winner(design), by_phase(design)
    if phase is not None and phase not in misses:
        raise InputError(f"phase: the design takes no sample at phase {phase!r}")
    born = min(misses, key=misses.__getitem__, default=None) if phase is None else phase
    network, policy, slots = design.study.network, _policy(design), range(best.deadline)
    source, sink = routes.ends(network, design.study.source, design.study.sink)
    etx = routes.least_etx(network, sink).etx
    found: dict[Node, list[Run]] = {}
    for node in sorted(
        senders(design)[:most], key=lambda one: (network.index(one) != source, -etx[network.index(one)])
    ):
        choices = [
            tuple(
                Send(rule.next_hop, rule.energy, rule.probability)
                for rule in policy.choices(node, slot, born)
                if rule.next_hop is not None and rule.probability > 0
            )
            for slot in slots
        ]
        spans = [list(span) for sends, span in groupby(slots, key=choices.__getitem__) if sends]
        found[node] = [Run(span[0], span[-1], choices[span[0]]) for span in spans]
    return {node: runs for node, runs in found.items() if runs or born is None}


def _policy(design: Design) -> Policy:
    winner(design)
    return design.policy or Policy([])


def plot_policy(
    design: Design, ax: Axes | None = None, *, most: int = MOST_TABLES, phase: int | None = None
) -> Axes:
    """Draw each node's table: a bar over the slots in which it sends, named after the next hop.

    Where a node draws lots, the heights are the probabilities. Colours tell apart the choices in one row.

    Parameters
    ----------
    most
        How many of the busiest nodes to show.
    phase
        With hopping, the phase whose tables to show. By default the most reliable one.
    """
    check_whole(most, "most", 1)
    shown, deadline, total = tables(design, most, phase), winner(design).deadline, len(senders(design))
    ax = style.axes(ax, policy_height(len(shown)))
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi  # in points
    columns_a_slot = 0.9 * width / deadline / (0.62 * style.SMALL)
    boxes, fills = [], []
    for row, runs in enumerate(shown.values()):
        colours = _colours(runs)
        for first, last, sends in runs:
            top, left, right = row - 0.4, first - 0.5, last + 0.5
            for send in sends:
                bottom = top + 0.8 * send.probability
                boxes.append([(left, top), (right, top), (right, bottom), (left, bottom)])
                fills.append(colours[send[:2]])
                room = int((right - left) * columns_a_slot)
                text = send.target(min(max(room, 8), 24))
                in_full = f"{text} ({words.percent(send.probability, 2)})"
                if send.probability < 1 - ROUNDING and words.columns(in_full) <= room:
                    text = in_full
                size = min(style.SMALL, (bottom - top) * height / len(shown))
                if size >= 6 and words.columns(text) <= room:
                    middle = (left + right) / 2, (top + bottom) / 2
                    ax.text(*middle, text, ha="center", va="center_baseline", size=size, **style.LITERAL)
                top = bottom
    ax.add_collection(PolyCollection(boxes, facecolors=fills, edgecolors="white", lw=0.6))
    style.rows(ax, [words.name(node, 18) for node in shown])
    ax.set(xlim=(-0.5, deadline - 0.5), xlabel=f"Slot{_of(min(most, total), total)}")
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.grid(axis="y", color=style.FAINT, lw=0.6)
    if not shown:
        style.note(ax, "No node sends")
    return ax


def policy_height(rows: int) -> float:
    """Return the inches for so many rows. A few are tall, so that a shared slot has room for names."""
    return 0.75 + max(rows, 2) * (0.4 if rows <= 8 else 0.25)


def _colours(runs: list[Run]) -> dict[tuple[object, ...], str]:
    """Give the first colour to the choice that fills most slots, and so on."""
    slots: dict[tuple[object, ...], float] = defaultdict(float)
    for first, last, sends in runs:
        for send in sends:
            slots[send[:2]] += (last - first + 1) * send.probability
    ranked = sorted(slots, key=lambda choice: -slots[choice])
    return {choice: _FILLS[min(rank, len(_FILLS) - 1)] for rank, choice in enumerate(ranked)}


def plot_energy(design: Design | MultiDesign, ax: Axes | None = None, *, most: int = MOST_BARS) -> Axes:
    """Draw the energy that each node's transmissions take in a second.

    Parameters
    ----------
    most
        How many of the busiest nodes to show.
    """
    check_whole(most, "most", 1)
    seconds = 1.0 if isinstance(design, MultiDesign) else winner(design).period
    rates = {node: energy / seconds for node, energy in design.node_energy.items() if energy > 0}
    shown = sorted(rates, key=lambda node: -rates[node])[:most]
    ax = style.axes(ax, style.rows_height(len(shown)))
    style.bars(ax, [words.name(node, 18) for node in shown], [rates[node] for node in shown])
    ax.set_xlabel(f"Energy per second{'' if style.is_narrow(ax) else _of(len(shown), len(rates))}")
    return ax


def _of(shown: int, total: int) -> str:
    return f" (the {shown} busiest of {total:,} nodes that send)" if shown < total else ""
