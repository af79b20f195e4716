"""Figures of the search over period and lag."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Patch
from numpy.typing import NDArray

from cmdp_lp.codesign.candidates import Candidate
from cmdp_lp.codesign.design import Design, winner
from cmdp_lp.forwarding.base.validation import check_positive
from cmdp_lp.report import style, words

_VERDICTS = ("stable", *style.SHADES)
_EXCESS = (0, 1, 3, 10, 30, 100, 300)  # per cent; the bands of the map
_HEADROOM = 12  # the upper bound has a pole at the edge of stability, so the axis must stop somewhere


def by_period(design: Design) -> list[list[Candidate]]:
    """Return, for each period, those of its candidates that have its best verdict on stability."""
    groups = []
    for _, group in groupby(design.candidates, key=lambda one: one.period):
        lags = list(group)
        verdict = min((one.stability for one in lags), key=_VERDICTS.index)
        groups.append([one for one in lags if one.stability == verdict])
    return groups


def plot_cost(design: Design, ax: Axes | None = None, *, within: float | None = None) -> Axes:
    """Draw the least cost at each period: its bounds, and where no lag is stable.

    The lines are the two Riccati bounds, each at its best stable lag. A bar is the proven range of the
    least true cost, which was narrowed only as far as it took to rule that period out.

    Parameters
    ----------
    within
        Draw a close-up of the periods that are proven to cost at most this share more than the winner.
    """
    groups = by_period(design)
    if within is not None:
        check_positive(within, "within")
        ceiling = winner(design).cost * (1 + within)
        near = [at for at, lags in enumerate(groups) if min(one.cost for one in lags) <= ceiling]
        groups = groups[max(near[0] - 1, 0) : near[-1] + 2]
    ax, best = style.axes(ax), design.best
    periods = _period_axis(ax, design, groups)
    upper = np.array([min(one.cost_upper for one in lags) for lags in groups])
    lower = np.array([min(one.cost_lower for one in lags) for lags in groups])
    dot = "." if len(groups) < 12 else ""
    if np.isfinite(upper).any():
        ax.plot(periods, upper, color=style.BLUE, lw=1.6, marker=dot, label="upper bound")
    if np.isfinite(lower).any() and within is None:
        ax.plot(periods, lower, color=style.BLUE, lw=1.2, ls="--", marker=dot, label="lower bound")
    ranges = [
        (period, *np.min(brackets, axis=0))
        for period, lags in zip(periods, groups, strict=True)
        if (brackets := [one.expected_cost for one in lags if one.expected_cost])
    ]
    if ranges:
        at, least, most = np.array(ranges).T
        width = min(2.5, 70 / len(groups))
        ax.vlines(at, least, most, color=style.ORANGE, lw=width, label="true cost, range")
        # A narrow range would have no length to show.
        ax.plot([*at, *at], [*least, *most], "_", color=style.ORANGE, ms=2 * width + 1, mew=1.2)
    if best is not None:
        style.mark_design(ax, best.period * _scale(design), best.cost)
    ax.set_ylabel(f"Cost {design.study.criterion.replace('-', ' ')}")
    if best is not None and within is not None and best.cost > 0:
        ax.set_ylim(best.cost * (1 - min(within / 4, 1)), best.cost * (1 + within))
        ax.grid(axis="y", color=style.FAINT, lw=0.6)
    else:
        _cost_axis(ax, lower, upper)
    style.legend(ax, 3 if style.is_narrow(ax) else 4)
    return ax


def _cost_axis(ax: Axes, lower: NDArray[np.float64], upper: NDArray[np.float64]) -> None:
    finite = np.concatenate([lower[np.isfinite(lower)], upper[np.isfinite(upper)]])
    if not finite.size:
        ax.set_yticks([])
        style.note(ax, "The cost is infinite at every period")
    elif finite.min() > 0:
        least = upper.min() if np.isfinite(upper).any() else finite.min()
        style.log_scale(ax, finite.min() / 1.2, min(finite.max(), least * _HEADROOM) * 1.2)


def plot_stability(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the most reliability that the network gives at each period, beside what the loop needs."""
    ax, groups = style.axes(ax), by_period(design)
    periods = _period_axis(ax, design, groups)
    leaders = [max(lags, key=lambda one: one.reliability) for lags in groups]
    given = [math.nan if one.stability == "infeasible" else one.reliability for one in leaders]
    needed = [one.critical_reliability for one in leaders]
    dot = "." if len(groups) < 12 else ""
    ax.plot(periods, given, color=style.BLUE, lw=1.6, marker=dot, label="most the network gives")
    ax.plot(periods, needed, color=style.INK, lw=0.9, ls="--", marker=dot, label="needed for stability")
    if design.best is not None:
        style.mark_design(ax, design.best.period * _scale(design), design.best.reliability)
    style.reliability_scale(ax)
    style.legend(ax, 2)
    return ax


def plot_map(design: Design, ax: Axes | None = None) -> Axes:
    """Draw every period and lag that was tried, coloured by how far its upper bound is above the least.

    The upper bound is the one cost that is known equally well everywhere, so the winner by true cost
    may lie beside the darkest cell. If the lag is fixed or equals the period, the map is one row.
    """
    study, scale, free = design.study, _scale(design), design.study.lags == "free"
    ax = style.axes(ax, 4.0 if free else 2.0)
    periods, column = np.unique([one.period * scale for one in design.candidates], return_inverse=True)
    slots, row = np.unique([one.deadline * free for one in design.candidates], return_inverse=True)
    grid = _edges(periods), _edges(slots * study.slot * scale) if free else np.array([-1.0, 1.0])

    def cells(values: Sequence[float] | NDArray[np.float64]) -> NDArray[np.float64]:
        filled = np.full((len(slots), len(periods)), np.nan)
        np.fmin.at(filled, (row, column), values)  # the best of the starting phases
        return np.ma.masked_invalid(filled)

    shaded = np.ma.masked_equal(cells([_VERDICTS.index(one.stability) for one in design.candidates]), 0)
    greys = ListedColormap(list(style.SHADES.values()))
    ax.pcolormesh(*grid, shaded, cmap=greys, vmin=0.5, vmax=3.5, rasterized=True)
    if design.best is not None:
        upper = np.array([one.cost_upper for one in design.candidates])
        excess = 100 * (upper - upper.min()) / (upper.min() or 1.0)
        colours = ListedColormap(colormaps["YlGnBu_r"](np.linspace(0.05, 0.9, len(_EXCESS))))
        bands = BoundaryNorm(_EXCESS, colours.N, extend="max")
        mesh = ax.pcolormesh(*grid, cells(excess), cmap=colours, norm=bands, rasterized=True)
        key = ax.figure.colorbar(
            mesh, ax=ax, location="right" if free else "bottom", pad=0.03, aspect=28, format="%d%%"
        )
        key.set_label("Upper bound, above its least")
        key.ax.tick_params(labelsize=style.SMALL, length=0)
        key.ax.set_frame_on(False)
        style.mark_design(ax, design.best.period * scale, design.best.lag * scale * free)
    unit = words.time_unit(design.candidates[-1].period)[1]
    ax.set(xlabel=f"Period ({unit})", ylabel=f"Lag ({unit})" if free else "")
    if not free:
        ax.set_yticks(
            [0], [f"lag = {study.lags if isinstance(study.lags, str) else words.duration(study.lags)}"]
        )
    found = {one.stability for one in design.candidates}
    style.legend(
        ax, 4, [Patch(color=grey, label=kind) for kind, grey in style.SHADES.items() if kind in found]
    )
    return ax


def _scale(design: Design) -> int:
    return words.time_unit(design.candidates[-1].period)[0]


def _period_axis(ax: Axes, design: Design, groups: Sequence[Sequence[Candidate]]) -> NDArray[np.float64]:
    """Label the x axis, shade the periods with no stable lag, and return the periods in its unit."""
    scale, unit = words.time_unit(design.candidates[-1].period)
    periods = np.array([lags[0].period * scale for lags in groups])
    edges, named = _edges(periods), set()
    for verdict, run in groupby(range(len(groups)), key=lambda at: groups[at][0].stability):
        if verdict != "stable":
            span, label = list(run), None if verdict in named else verdict
            shade = style.SHADES[verdict]
            ax.axvspan(edges[span[0]], edges[span[-1] + 1], color=shade, lw=0, zorder=0, label=label)
            named.add(verdict)
    ax.set(xlim=(edges[0], edges[-1]), xlabel=f"Period ({unit})")
    return periods


def _edges(centres: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the borders of cells around rising values, which need not be evenly spaced."""
    if len(centres) == 1:
        return centres[0] * np.array([0.9, 1.1])
    middles = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([[max(2 * centres[0] - middles[0], 0)], middles, [2 * centres[-1] - middles[-1]]])
