"""The scaling plot and the performance profile. Neither lets a wrong answer pass for a right one."""

from __future__ import annotations

import io
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmdp_lp.bench.results import Results, Row, plain
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base.output import write_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FILES = ("scaling.png", "profile.png")
_MARKERS = "osD^vP<>hp*"
_ABSENT = ("not installed", "not applicable")
_WRONG: dict[str, Any] = {"marker": "x", "markersize": 10, "markeredgewidth": 2, "linestyle": "none"}
_NO_ANSWER: dict[str, Any] = {"marker": "^", "markersize": 9, "fillstyle": "none", "linestyle": "none"}


def plot_scaling(results: Results, *, group: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the time to build and solve against links × slots, with the range of the repeats.

    Lines join right answers only. A wrong answer is a cross, and a time-out an open triangle at the
    limit. `group` picks one family and kind of constraint, such as "mesh budget"; by default all.
    """
    groups = list(dict.fromkeys(row.group for row in results.rows))
    if group is not None and group not in groups:
        raise InputError(f"group: the results have no group {group!r}{suggestion(group, groups)}")
    ax, entries = _axes(ax), []
    shown = [row for row in results.rows if group in (None, row.group) and row.status not in _ABSENT]
    for solver, style in _styles(results).items():
        rows = sorted((row for row in shown if row.solver == solver), key=_size)
        for one in groups:
            right = [row for row in rows if row.group == one and row.status == "ok"]
            sizes = [_size(row) for row in right]
            ax.plot(sizes, _seconds(right), **style)
            ends = ([pick(row.total) for row in right] for pick in (min, max))
            ax.vlines(sizes, *ends, color=style["color"])  # type: ignore[call-arg,arg-type]
        wrong = [row for row in rows if row.status == "wrong" and row.total]
        ax.plot([_size(row) for row in wrong], _seconds(wrong), color=style["color"], **_WRONG)
        late = [_size(row) for row in rows if row.status == "time-out"]
        ax.plot(late, [results.settings["time_limit"]] * len(late), color=style["color"], **_NO_ANSWER)
        if rows:
            entries.append((_label(solver, rows), style))
    for status, label, style in (("wrong", "wrong answer", _WRONG), ("time-out", "time-out", _NO_ANSWER)):
        if any(row.status == status for row in shown):
            entries.append((label, style | {"color": "black"}))
    if not any(row.total or row.status == "time-out" for row in shown):
        ax.set(xlim=(1, 10), ylim=(1, 10))  # a logarithmic axis cannot scale itself to nothing
    size = "links × slots"
    if any(row.criterion for row in shown):
        size = "state-action pairs" + " × slots" * any(row.slots for row in shown)
    ax.set(xscale="log", yscale="log", xlabel=size, ylabel="seconds to build and solve")
    ax.set_title(plain(group or "Scaling"), parse_math=False)
    return _finish(ax, entries)


def plot_profile(results: Results, *, ax: Axes | None = None) -> Axes:
    """Draw, for each solver, the share of problems that it got right within a factor of the best time.

    This is Dolan and Moré's performance profile. A wrong answer counts as no answer, and never sets
    the best time.
    """
    ax, entries = _axes(ax), []
    right = [row for row in results.rows if row.status == "ok"]
    count, best = len({row.case for row in results.rows}), dict[str, float]()
    for row, seconds in zip(right, _seconds(right), strict=True):
        best[row.case] = min(seconds, best.get(row.case, math.inf))
    ratios = np.array(_seconds(right)) / [best[row.case] for row in right]
    widest = 2 * ratios.max(initial=5.0)
    for solver, style in _styles(results).items():
        own = np.sort(ratios[[row.solver == solver for row in right]])
        shares = np.r_[0 : len(own) + 1, len(own)] / count
        ax.step(np.r_[1, own, widest], shares, where="post", markevery=slice(1, None), label=solver, **style)
        entries.append((_label(solver, [row for row in results.rows if row.solver == solver]), style))
    ax.set(xscale="log", xlim=(0.9, widest * 1.1), ylim=(-0.03, 1.03), title="Performance profile")
    ax.set(xlabel="time, as a multiple of the fastest right answer", ylabel="share of problems solved right")
    return _finish(ax, entries)


def write_plots(results: Results, folder: Path) -> None:
    """Save scaling.png, with a panel for each group, and profile.png."""
    from matplotlib.figure import Figure

    groups = list(dict.fromkeys(row.group for row in results.rows))
    across = min(len(groups), 2)
    down = math.ceil(len(groups) / across)
    scaling = Figure((8 * across, 4.5 * down), layout="constrained")
    for number, group in enumerate(groups, 1):
        plot_scaling(results, group=group, ax=scaling.add_subplot(down, across, number))
    profile = Figure((9, 4.5), layout="constrained")
    plot_profile(results, ax=profile.add_subplot())
    for name, figure in zip(FILES, (scaling, profile), strict=True):
        figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
        write_bytes(folder / name, picture.getvalue())


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(9, 4.5), layout="constrained")[1]


def _styles(results: Results) -> dict[str, dict[str, Any]]:
    solvers = dict.fromkeys(row.solver for row in results.rows)
    return {
        solver: {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)], "markersize": 5}
        for number, solver in enumerate(solvers)
    }


def _label(solver: str, rows: list[Row]) -> str:
    """Name a solver, and count the ways in which it did not give a right answer."""
    troubles = [row.status for row in rows if row.status != "ok"]
    counts = ", ".join(f"{troubles.count(status)} {status}" for status in dict.fromkeys(troubles))
    return plain(solver)[-40:] + (f" ({counts})" if counts else "")


def _finish(ax: Axes, entries: list[tuple[str, dict[str, Any]]]) -> Axes:
    from matplotlib.lines import Line2D

    ax.grid(alpha=0.3)
    if entries:
        handles = [Line2D([], [], **style) for _, style in entries]
        blank = [" "] * len(entries)
        legend = ax.legend(handles, blank, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
        # Set afterwards, or a name with "$" would be read as a formula and one with "_" left out.
        for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
            text.set(text=label, parse_math=False)
    return ax


def _size(row: Row) -> int:
    return row.links * (row.slots or 1)


def _seconds(rows: list[Row]) -> list[float]:
    return [row.seconds or math.nan for row in rows]
