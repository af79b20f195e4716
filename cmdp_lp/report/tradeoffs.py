"""What energy and time buy, and what the design gains over the routing that networks run today."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cmdp_lp.codesign.candidates import Candidate
from cmdp_lp.codesign.design import Design, winner
from cmdp_lp.codesign.study import count_slots
from cmdp_lp.codesign.tradeoffs import Tradeoff
from cmdp_lp.forwarding.analysis.frontier import Frontier, frontier
from cmdp_lp.report import analysis, style, words


def plot_frontier(subject: Design | Frontier, ax: Axes | None = None) -> Axes:
    """Draw the most reliability that each energy per packet can buy.

    Parameters
    ----------
    subject
        A result of `cmdp_lp.frontier`, or a design, which is marked beside least-ETX routing. Of a
        design's constraints the curve keeps forbidden links and slotframes, so the design may lie below it.
    """
    if isinstance(subject, Frontier):
        curve = subject
    else:
        unlimited = replace(analysis.relaxed(subject), budget=None)
        curve = frontier(unlimited, tolerance=analysis.frontier_tolerance(subject))
    ax = style.axes(ax)
    dot = "." if len(curve.energy) <= 25 else ""
    ax.plot(curve.energy, curve.reliability, color=style.BLUE, lw=1.6, marker=dot, label=_curve(subject))
    if isinstance(subject, Design):
        etx = analysis.routings(subject)[1]
        ax.plot(
            etx.energy,
            etx.reliability,
            "D",
            ms=10,
            mfc="none",
            mec=style.ORANGE,
            mew=1.5,
            zorder=5,
            label=etx.name,
        )
        if subject.problem.budget is not None:
            ax.axvline(subject.problem.budget, color=style.GREY, lw=0.9, ls=":", label="budget")
        style.mark_design(ax, winner(subject).energy, winner(subject).reliability)
    ax.set_xlim(left=0)
    return _finish(ax, subject, "Energy per packet")


def plot_deadline(subject: Design | Frontier, ax: Axes | None = None) -> Axes:
    """Draw the most reliability that each deadline allows within the budget.

    Parameters
    ----------
    subject
        As in `plot_frontier`. For a design the curve goes on to twice its lag, if the period allows.
    """
    if isinstance(subject, Frontier):
        optima = subject.by_deadline
    else:
        best = winner(subject)
        longest = min(2 * best.deadline, count_slots(best.period, subject.study.slot))
        optima = frontier(replace(analysis.relaxed(subject), deadline=longest), tolerance=1.0).by_deadline
    ax = style.axes(ax)
    slots, reliability = range(1, len(optima) + 1), [one.reliability for one in optima]
    ax.plot(
        slots, reliability, color=style.BLUE, lw=1.6, marker="." * (len(slots) <= 40), label=_curve(subject)
    )
    if isinstance(subject, Design):
        style.mark_design(ax, best.deadline, best.reliability)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return _finish(ax, subject, "Deadline (slots)")


def _curve(subject: Design | Frontier) -> str:
    return (
        "unconstrained" if isinstance(subject, Design) and analysis.is_relaxed(subject) else "best possible"
    )


def _finish(ax: Axes, subject: Design | Frontier, xlabel: str) -> Axes:
    style.reliability_scale(ax, winner(subject).critical_reliability if isinstance(subject, Design) else 0.0)
    ax.set_xlabel(xlabel)
    style.legend(ax)
    return ax


def plot_gain(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the control cost of the design beside that of least-ETX routing, at the same period and lag.

    A hatched bar breaks the budget or a constraint. "Thinned" sends only as many samples as the budget
    allows. A bar ends at the lower end of the proven range, and a line goes on to the upper end.
    """
    routings = analysis.routings(design)
    ax = style.axes(ax, style.rows_height(len(routings)))
    for row, one in enumerate(routings):
        lower, upper = one.cost if one.stability == "stable" else (0.0, 0.0)
        colour, hatch = style.ORANGE if row else style.BLUE, "////" if one.violations else None
        ax.barh(row, lower, height=0.62, facecolor=colour, edgecolor="white", lw=0, hatch=hatch)
        ax.hlines(row, lower, upper, color=style.INK, lw=1)
        text = one.cost_in_words() + (", breaks a limit" if one.violations else "")
        ax.annotate(text, (upper, row), (4, 0), textcoords="offset points", va="center", size=style.SMALL)
    style.rows(ax, [one.name for one in routings])
    kind = "True cost" if design.study.rank_by == "expected" else "Upper bound on the cost"
    ax.set_xlabel(f"{kind} {design.study.criterion.replace('-', ' ')}")
    ax.set_xlim(0, 1.6 * max(one.cost[1] for one in routings if one.stability == "stable") or 1)
    return ax


def plot_tradeoff(curve: Sequence[Tradeoff], ax: Axes | None = None) -> Axes:
    """Draw the best cost against the energy rate, with the best period and lag at some of the rates.

    Parameters
    ----------
    curve
        A result of `cmdp_lp.energy_tradeoff`. Rates with no stable design are crosses on the axis.
    """
    ax, ordered = style.axes(ax), sorted(curve, key=lambda point: point.energy_per_second)
    stable = [(rate, best) for rate, best in ordered if best is not None]
    hopeless = [rate for rate, best in ordered if best is None and math.isfinite(rate)]
    if stable:
        rates, costs = [rate for rate, _ in stable], [best.cost for _, best in stable]
        ax.plot(rates, costs, "o-", color=style.BLUE, lw=1.6, ms=4, label="best design (period / lag)")
        if min(costs) > 0:
            style.log_scale(ax, min(costs) / 1.1, max(costs) * (max(costs) / min(costs)) ** 0.15 * 1.1)
        _name_times(ax, stable)
    else:
        ax.set_yticks([])
        style.note(ax, "No design is stable at any rate")
    if hopeless:
        floor, along = [0] * len(hopeless), ax.get_xaxis_transform()
        ax.plot(
            hopeless, floor, "x", color=style.RED, transform=along, clip_on=False, label="no stable design"
        )
    ax.set(xlabel="Energy per second", ylabel="Cost")
    style.legend(ax)
    return ax


def _name_times(ax: Axes, stable: Sequence[tuple[float, Candidate]]) -> None:
    """Write the period and lag beside each point that is far enough from the last one named."""
    ax.margins(x=0.12)
    ax.autoscale_view()
    named = -math.inf, -math.inf
    for rate, best in stable:
        x, y = ax.transData.transform((rate, best.cost)) * 72 / ax.figure.dpi
        if x - named[0] > 7 * style.SMALL or abs(y - named[1]) > 1.5 * style.SMALL:
            scale, unit = words.time_unit(best.period)
            text, named = f"{best.period * scale:g} / {best.lag * scale:g} {unit}", (x, y)
            ax.annotate(text, (rate, best.cost), (3, 6), textcoords="offset points", size=style.SMALL)
