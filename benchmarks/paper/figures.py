"""The results as figures. Every series differs in its dashes or marker as well as its colour."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from benchmarks.paper.experiments import (
    CRITERIA,
    DAMPINGS,
    DURATION,
    SCARCE_ENERGY,
    TOLERANCE,
    Saving,
    Simulated,
    best,
    local_minima,
    spending,
)
from benchmarks.paper.models import GOOD, MIDDLE, NAMES, POOR
from cmdp_lp import Candidate, Design

# From Okabe and Ito's palette for colour-blind readers.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
STYLES: tuple[dict[str, Any], ...] = (
    {"color": BLUE, "linestyle": "-"},
    {"color": VERMILION, "linestyle": "--"},
    {"color": GREEN, "linestyle": "-."},
    {"color": PURPLE, "linestyle": (0, (1, 1))},
)
PERIOD = "period (ms)"


def networks(designs: Mapping[tuple[float, str], Design]) -> Figure:
    figure, (arrivals, *costs) = _panels(3, "Unstable plant over three lines; dots mark the best period")
    for delivery, style in zip((GOOD, MIDDLE, POOR), STYLES, strict=False):
        candidates = designs[delivery, "per-sample"].candidates
        reliabilities = [one.reliability for one in candidates]
        arrivals.plot(_periods(candidates), reliabilities, label=NAMES[delivery], **style)
        for ax, criterion in zip(costs, CRITERIA, strict=True):
            _curve(ax, designs[delivery, criterion], **style)
    arrivals.set(xlabel=PERIOD, ylabel="reliability")
    arrivals.legend()
    for ax, criterion, limits in zip(costs, CRITERIA, ((7, 1000), (70, 2000)), strict=True):
        _cost_axis(ax, criterion, ylim=limits)
    return figure


def damping(designs: Mapping[tuple[float, str, float], Design]) -> Figure:
    figure, axes = _panels(2, "Stable plants over the good line; dots mark the best period")
    for ax, criterion in zip(axes, CRITERIA, strict=True):
        for ratio, style in zip(DAMPINGS, STYLES, strict=False):
            _curve(ax, designs[GOOD, criterion, ratio], label=f"ζ = {ratio}", **style)
        _cost_axis(ax, criterion)
    axes[1].set(yscale="linear", ylim=(0, None))
    axes[0].legend()
    return figure


def resonance(designs: Mapping[str, Design]) -> Figure:
    figure, axes = _panels(2, "ζ = 0.02 and ω₀ = 5π over the good line; dots mark the local minima")
    for ax, (criterion, design) in zip(axes, designs.items(), strict=True):
        _curve(ax, design, marked=local_minima(design), **STYLES[0])
        _cost_axis(ax, criterion)
        ax.set(yscale="linear", ylim=(0, None))
    return figure


def monte_carlo(simulated: Sequence[Simulated]) -> Figure:
    title = f"Unstable plant over the poor line for {DURATION:g} s; the optimum is enlarged on the right"
    figure, (whole, close) = _panels(2, title, height=4.1)
    bounded = [one for one in simulated if one.candidate.stability == "stable"]
    trusted = [one for one in simulated if one.estimate.trusted]
    doubtful = [one for one in simulated if not one.estimate.trusted]

    def at(chosen: Sequence[Simulated]) -> list[float]:
        return _periods([one.candidate for one in chosen])

    for ax in (whole, close):
        ax.plot(at(bounded), [one.horizon.upper for one in bounded], label="upper bound", **STYLES[1])
        ax.plot(at(simulated), [one.horizon.lower for one in simulated], label="lower bound", **STYLES[2])
        # The bracket is thinner than any line, so its band is drawn with an edge.
        low, high = [one.bracket.lower for one in bounded], [one.bracket.upper for one in bounded]
        ax.fill_between(at(bounded), low, high, color=BLUE, linewidth=1.2, label="proven bracket, long run")
        for chosen, marker, label in (
            (trusted, ".", "Monte Carlo"),
            (doubtful, "x", "Monte Carlo, infinite variance"),
        ):
            ax.plot(at(chosen), [one.estimate.mean for one in chosen], marker, color="black", label=label)
    _cost_axis(whole, "per-sample")
    whole.set(ylabel="cost per sample")
    close.set(xlabel=PERIOD, xlim=(185, 325), ylim=(70, 135))
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def energy(saving: Saving) -> Figure:
    figure, (costs, periods) = _panels(2, "Unstable plant over the good line: what energy buys")
    rates = [point.energy_per_second for point in saving.curve if point.best]
    winners = [point.best for point in saving.curve if point.best]
    costs.plot(rates, [one.cost for one in winners], **STYLES[0])
    periods.plot(rates, _periods(winners), ".", color=BLUE)
    for one, marker, colour, label in (
        (saving.unlimited, "o", "black", "least cost"),
        (saving.thrifty, "s", VERMILION, f"cost within {TOLERANCE:.0%}"),
    ):
        costs.plot(spending(one), one.cost, marker, color=colour, label=label)
    _cost_axis(costs, "per-sample")
    costs.legend()
    periods.set(ylabel="best period (ms)", ylim=(0, None))
    for ax in (costs, periods):
        ax.set(xlabel="limit on transmissions per second")
    return figure


def energy_rates(designs: Mapping[float | None, Design]) -> Figure:
    figure, (ax,) = _panels(1, "Unstable plant over the good line; dots mark the best period")
    _curve(ax, designs[None], label="no limit", color="0.65", linewidth=4)
    limited = {rate: design for rate, design in designs.items() if rate is not None}
    for (rate, design), style in zip(limited.items(), STYLES, strict=True):
        _curve(ax, design, label=f"{rate:g}", **style)
    _cost_axis(ax, "per-sample", ylim=(7, 3000))
    ax.legend(title="transmissions\nper second", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def lags(designs: Mapping[tuple[float | None, str], Design]) -> Figure:
    title = f"Unstable plant over the good line, at {SCARCE_ENERGY} transmissions per second"
    figure, (by_period, by_lag) = _panels(2, title)
    tied, free = designs[SCARCE_ENERGY, "period"], designs[SCARCE_ENERGY, "free"]
    least = [
        min((one for one in free.candidates if one.period == period), key=lambda one: one.cost)
        for period in free.study.periods or ()
    ]
    _curve(by_period, tied, label="lag equal to the period", **STYLES[1])
    by_period.plot(_periods(least), [one.cost for one in least], label="free lag", **STYLES[0])
    by_period.plot(1000 * best(free).period, best(free).cost, "o", color=BLUE)
    by_period.legend(loc="upper right")

    column = [one for one in free.candidates if one.period == best(free).period]
    by_lag.plot([1000 * one.lag for one in column], [one.cost for one in column], **STYLES[0])
    for design, colour in ((tied, VERMILION), (free, BLUE)):
        by_lag.plot(1000 * best(design).lag, best(design).cost, "o", color=colour)
    for ax in (by_period, by_lag):
        _cost_axis(ax, "per-second", ylim=(200, 3000))
    by_period.set(xlim=(340, 510))
    by_lag.set(xlabel=f"lag (ms), at a period of {1000 * best(free).period:.0f} ms")
    return figure


def _panels(count: int, title: str, *, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, height), dpi=100, layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for ax in axes:
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _curve(ax: Axes, design: Design, marked: Sequence[Candidate] = (), **style: Any) -> None:
    """Draw the cost against the period, with dots on `marked`, or else on the best."""
    ax.plot(_periods(design.candidates), [one.cost for one in design.candidates], **style)
    dots = marked or [best(design)]
    ax.plot(_periods(dots), [one.cost for one in dots], "o", color=style["color"], zorder=3)


def _cost_axis(ax: Axes, criterion: str, **limits: Any) -> None:
    ax.set(xlabel=PERIOD, ylabel=f"upper bound {criterion.replace('-', ' ')}", yscale="log", **limits)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())


def _periods(candidates: Sequence[Candidate]) -> list[float]:
    return [1000 * one.period for one in candidates]
