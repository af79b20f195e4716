"""How a design fares when its links get worse."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cmdp_lp.codesign.design import Design, winner
from cmdp_lp.codesign.robustness import deployed, replayed_stability, robustness
from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.network import power_level
from cmdp_lp.forwarding.base.validation import check_whole
from cmdp_lp.report import style, words

MOST_LINKS = 8
_UNITS = ((86_400, "Days"), (3600, "Hours"), (60, "Minutes"), (1, "Seconds"))


def plot_margin(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the reliability as all links lose a share of their delivery, with the tables as they are."""
    margins, cycle = robustness(design), deployed(design)
    ax = style.axes(ax)
    losses = np.union1d(np.linspace(0, min(1.0, max(2 * margins.margin, 0.1)), 41), [margins.margin])
    reliability = [np.mean(cycle.at(1 - loss)) for loss in losses]
    ax.plot(losses, reliability, color=style.BLUE, lw=1.6, label="with the same tables")
    if margins.margin < 1:
        shade = style.SHADES["not guaranteed"]
        ax.axvspan(margins.margin, losses[-1], color=shade, lw=0, zorder=0, label="past the margin")
    style.mark_design(ax, 0, winner(design).reliability)
    style.reliability_scale(ax, margins.critical_reliability)
    ax.set(xlim=(0, losses[-1]), xlabel="Share of its delivery that every link loses")
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.locator_params(axis="x", steps=[1, 2, 5, 10], nbins=8)
    style.legend(ax, 2)
    return ax


def plot_sensitivity(design: Design, ax: Axes | None = None, *, most: int = MOST_LINKS) -> Axes:
    """Draw the links that matter most: the percentage points of reliability lost if one delivers 1% less.

    Parameters
    ----------
    most
        How many links to show.
    """
    check_whole(most, "most", 1)
    links, network = robustness(design).links[:most], design.study.network
    ax, labels = style.axes(ax, style.rows_height(len(links))), []
    for link, *_ in links:
        level = "" if power_level(network, link) is None else f" @{words.number(link.energy)}"
        labels.append(f"{words.name(link.src, 12)} → {words.name(link.dst, 12)}{level}")
    style.bars(ax, labels, [one.sensitivity for one in links])
    ax.set_xlabel("Points lost per 1% worse")
    return ax


def plot_replay(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the miss probability in each held-out window of the trace, beside the certified one.

    A cross marks a window in which the loop would have lost its guarantee of stability.
    """
    best, replay = winner(design), design.replay
    if replay is None:
        raise InputError("design: it has no replay; give its study a holdout")
    ax, start = style.axes(ax), replay.windows[0].start
    seconds = np.array([(one.start - start).total_seconds() for one in replay.windows])
    length, unit = next(one for one in _UNITS if seconds[-1] >= 3 * one[0] or one[0] == 1)
    times, misses = seconds / length, np.array([one.miss_probability for one in replay.windows])
    ax.plot(times, misses, color=style.BLUE, lw=1.2, marker="." * (len(times) <= 100), label="replayed")
    ax.axhline(replay.miss_probability, color=style.BLUE, lw=0.9, ls=":", label="its mean")
    ax.axhline(best.miss_probability, color=style.ORANGE, lw=1.6, label="certified")
    lost = np.array(replayed_stability(design)) != "stable"
    if lost.any():
        ax.plot(times[lost], misses[lost], "x", color=style.RED, mew=1.6, label="stability not guaranteed")
    ax.set_ylim(0, 1.1 * max(misses.max(), best.miss_probability) or 1.0)
    ax.set(xlabel=f"{unit} from {start:%Y-%m-%d %H:%M}", ylabel="Miss probability")
    ax.grid(axis="y", color=style.FAINT, lw=0.6)
    style.legend(ax, 4)
    return ax
