"""The results as Markdown tables, exactly as docs/paper.md shows them."""

import math
from collections.abc import Iterable, Mapping, Sequence

from benchmarks.paper.experiments import (
    CRITERIA,
    DAMPINGS,
    TOLERANCE,
    Choice,
    Saving,
    Simulated,
    best,
    local_minima,
    slack_from,
    spending,
)
from benchmarks.paper.models import GOOD, LOSSY, MIDDLE, NAMES, POOR, rule_of_thumb
from cmdp_lp import Candidate, Design

# What the paper prints. These are only shown beside our results, never computed with.
PUBLISHED_OPTIMA = {GOOD: "90 ms at 65%", MIDDLE: "not stated", POOR: "250 ms at 82%"}
PUBLISHED_RATIO = "about 10"
PUBLISHED_RULES = ("40–90 ms", "40–100 ms", "50–120 ms")
PUBLISHED_PERIODS = ("130 ms", "120 ms", "60 ms")

_SHOWN_PERIODS = (0.16, 0.18, 0.19, 0.23, 0.25, 0.3, 0.4, 0.5)


def networks(designs: Mapping[tuple[float, str], Design]) -> str:
    def optimum(delivery: float, criterion: str) -> str:
        one = best(designs[delivery, criterion])
        return f"{_ms(one.period)} at {one.reliability:.0%}, cost {_cost(one.cost)}"

    rows = [
        [f"{NAMES[delivery]} ({delivery:.4f})", published, *(optimum(delivery, one) for one in CRITERIA)]
        for delivery, published in PUBLISHED_OPTIMA.items()
    ]
    ratios = [best(designs[POOR, one]).cost / best(designs[GOOD, one]).cost for one in CRITERIA]
    rows.append(["cost, poor over good", PUBLISHED_RATIO, *(f"{ratio:.1f}" for ratio in ratios)])
    return _table(["line (link delivery)", "paper", "ours, per sample", "ours, per second"], rows)


def damping(designs: Mapping[tuple[float, str, float], Design]) -> str:
    rules = [f"{1000 * short:.0f}–{_ms(long)}" for short, long in map(rule_of_thumb, DAMPINGS)]
    rows = [
        ["rule of thumb, paper", *PUBLISHED_RULES],
        ["rule of thumb, ours", *rules],
        ["best period, paper", *PUBLISHED_PERIODS],
    ]
    for delivery in (GOOD, LOSSY):
        for criterion in CRITERIA:
            periods = [_ms(best(designs[delivery, criterion, ratio]).period) for ratio in DAMPINGS]
            rows.append([f"{NAMES[delivery]} line ({delivery:.4g}), {_words(criterion)}", *periods])
    return _table(["", *(f"ζ = {ratio}" for ratio in DAMPINGS)], rows)


def resonance(designs: Mapping[str, Design]) -> str:
    rows = [
        [_words(criterion), ", ".join(_ms(one.period) for one in local_minima(design))]
        for criterion, design in designs.items()
    ]
    return _table(["cost", "local minima"], rows)


def monte_carlo(simulated: Sequence[Simulated]) -> str:
    def row(one: Simulated) -> list[str]:
        estimate, bounded = one.estimate, one.candidate.stability == "stable"
        sampled = f"{estimate.mean:.2f} ± {estimate.upper - estimate.mean:.2f}"
        return [
            _ms(one.candidate.period),
            f"{one.horizon.lower:.1f}",
            sampled if estimate.trusted else f"{estimate.mean:.0f}, infinite variance",
            _cost(one.horizon.upper) if bounded else "diverges",
            f"{one.overstatement:.2f}" if bounded else "",
            _outward(one.bracket.lower, one.bracket.upper),
        ]

    header = [
        "period",
        "lower bound",
        "Monte Carlo (99%)",
        "upper bound",
        "upper ÷ Monte Carlo",
        "long-run bracket",
    ]
    return _table(header, (row(one) for one in simulated if one.candidate.period in _SHOWN_PERIODS))


def energy(saving: Saving) -> str:
    def row(name: str, one: Candidate, saved: str) -> list[str]:
        return [name, _ms(one.period), _cost(one.cost), f"{spending(one):.1f}", saved]

    rows = [
        row("least cost", saving.unlimited, ""),
        row(f"cost within {TOLERANCE:.0%}", saving.thrifty, f"{saving.share:.0%}"),
    ]
    return _table(["design", "period", "cost", "transmissions per second", "energy saved"], rows)


def energy_rates(designs: Mapping[float | None, Design]) -> str:
    rows = [
        [
            f"{rate:g}",
            _ms(best(design).period),
            _cost(best(design).cost),
            _ms(slack_from(design, designs[None])),
        ]
        for rate, design in designs.items()
        if rate is not None
    ]
    return _table(["transmissions per second", "best period", "cost", "limit is slack from"], rows)


def lags(designs: Mapping[tuple[float | None, str], Design]) -> str:
    def optimum(rate: float | None, lag: str) -> str:
        one = best(designs[rate, lag])
        return f"{_cost(one.cost)} (period {_ms(one.period)}, lag {_ms(one.lag)})"

    rows = [
        ["no limit" if rate is None else f"{rate:g}", optimum(rate, "period"), optimum(rate, "free")]
        for rate in dict.fromkeys(rate for rate, _ in designs)
    ]
    return _table(["transmissions per second", "lag equal to the period", "free lag"], rows)


def rankings(choices: Mapping[tuple[float, str, str], Choice]) -> str:
    def outcome(delivery: float, criterion: str, rank_by: str) -> str:
        one, least = choices[delivery, criterion, rank_by], choices[delivery, "per-second", "expected"]
        excess = "" if one.period == least.period else f" ({one.true_cost / least.true_cost - 1:+.1%})"
        return f"{_ms(one.period)}, {_cost(one.true_cost)}{excess}"

    rows = [
        [f"{name} {_words(criterion)}", outcome(GOOD, criterion, rank_by), outcome(POOR, criterion, rank_by)]
        for criterion in CRITERIA
        for rank_by, name in (("upper-bound", "upper bound"), ("expected", "true cost"))
    ]
    return _table(["period chosen by", "good line", "poor line"], rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.0f} ms"


def _cost(cost: float) -> str:
    return f"{cost:.1f}" if cost < 100 else f"{cost:.0f}"


def _outward(lower: float, upper: float) -> str:
    """Round a bracket outwards, so that what is printed is still proven."""
    start = f"{math.floor(100 * lower) / 100:.2f}"
    return f"{start} to {math.ceil(100 * upper) / 100:.2f}" if upper < math.inf else f"{start} or more"


def _words(criterion: str) -> str:
    return criterion.replace("-", " ")
