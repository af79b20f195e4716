"""How a design fares when its links get worse."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cmdp_lp.codesign.design import Design, winner
from cmdp_lp.codesign.robustness import robustness
from cmdp_lp.forwarding.analysis.sensitivity import Deployed
from cmdp_lp.forwarding.base.network import power_level
from cmdp_lp.forwarding.base.validation import check_whole
from cmdp_lp.report import style, words

MOST_LINKS = 8


def plot_margin(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the reliability as all links lose a share of their delivery, with the tables as they are."""
    margins, deployed = robustness(design), Deployed(design.problem, design.policy)
    ax = style.axes(ax)
    losses = np.union1d(np.linspace(0, min(1.0, max(2 * margins.margin, 0.1)), 41), [margins.margin])
    reliability = [deployed.reliability(1 - loss) for loss in losses]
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
