"""What the figures have in common. No global Matplotlib setting is changed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from cmdp_lp.report import words

# The hues are Okabe and Ito's, which stay apart under colour blindness.
BLUE, SKY, ORANGE, RED, GREEN = "#0072b2", "#56b4e9", "#e69f00", "#d55e00", "#009e73"
INK, GREY, FAINT = "#1c2530", "#66717e", "#e3e7eb"
SHADES = {"not guaranteed": "#e9ebee", "unstable": "#c3c8cf", "infeasible": "#8f97a1"}
SMALL = 8.5
#: For any text with a node's name in it, so that "$x^2$" is not typeset.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, height: float = 3.6) -> Axes:
    """Return `ax`, or the axes of a new figure, with a quiet frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.5, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=SMALL)
    ax.set_axisbelow(True)
    return ax


def is_narrow(ax: Axes) -> bool:
    """Whether the axes are about half a page wide, or less."""
    return ax.bbox.width < 3.6 * ax.figure.dpi


def legend(ax: Axes, columns: int = 3, extra: Sequence[Artist] = ()) -> None:
    """Put the legend above the axes, where it can hide nothing."""
    handles = [*ax.get_legend_handles_labels()[0], *extra]
    if handles:
        key = ax.legend(
            handles=handles,
            loc="lower left",
            bbox_to_anchor=(0, 1.02),
            borderaxespad=0,
            borderpad=0,
            columnspacing=1.2,
            fontsize=SMALL,
            frameon=False,
            handlelength=1.6,
            ncols=columns,
        )
        for text in key.get_texts():
            text.set(**LITERAL)


def mark_design(ax: Axes, x: float, y: float) -> None:
    """Mark the winner, in the same way in every figure."""
    ax.plot(x, y, "*", ms=13, color=RED, mec="white", mew=0.8, zorder=6, clip_on=False, label="this design")


def log_scale(ax: Axes, low: float, high: float) -> None:
    """Make the y axis logarithmic, with plain numbers on it."""
    ax.set(yscale="log", ylim=(low, high))
    steps = (1, 2, 5) if high / low < 2000 else (1,)
    ax.yaxis.set_major_locator(
        MaxNLocator(7, steps=[1, 2, 5, 10]) if high / low < 8 else LogLocator(subs=steps)
    )
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: words.number(value)))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.grid(axis="y", color=FAINT, lw=0.6)


def reliability_scale(ax: Axes, critical: float = 0.0) -> None:
    """Make the y axis a reliability, with a line at the `critical` one."""
    if critical > 0:
        ax.axhline(critical, color=INK, lw=0.9, ls="--", label="stability limit")
    ax.set(ylim=(0, 1.03), ylabel="Reliability")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.grid(axis="y", color=FAINT, lw=0.6)


def rows(ax: Axes, labels: Sequence[str]) -> None:
    """Name the rows of a chart from the top down."""
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def bars(ax: Axes, labels: Sequence[str], values: Sequence[float], texts: Sequence[str] = ()) -> None:
    """Draw a horizontal bar for each value, with its text or else the value at its end."""
    drawn = ax.barh(range(len(values)), values, height=0.62, color=BLUE)
    texts = texts or [words.number(value, 3) for value in values]
    ax.bar_label(drawn, texts, padding=3, fontsize=SMALL, color=GREY)
    ax.margins(x=0.25 if is_narrow(ax) else 0.1)
    ax.locator_params(axis="x", nbins=4 if is_narrow(ax) else 9, steps=[1, 2, 5, 10])
    rows(ax, labels)
    if not values:
        note(ax, "No node sends")


def rows_height(count: int) -> float:
    """Return the inches that a chart of so many rows needs."""
    return 0.75 + 0.25 * max(count, 2)


def note(ax: Axes, text: str) -> None:
    """Say why a figure is empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY)
