"""The computations. Nothing here prints or draws."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

import cmdp_lp
import lqg
from benchmarks.paper.models import (
    COST,
    GOOD,
    LOSSY,
    MIDDLE,
    PERIODS,
    POOR,
    RESONANT,
    UNSTABLE,
    natural_frequency,
    second_order,
    study,
)
from cmdp_lp import Candidate, Design, Tradeoff

CRITERIA: tuple[lqg.Criterion, ...] = ("per-sample", "per-second")
DAMPINGS = (0.1, 0.2, 0.7)
RUNS, DURATION = 10_000, 500.0
#: Below 160 ms the poor line's cost is so large, or infinite, that it would flatten the rest of the figure.
SIMULATED_PERIODS = tuple(period for period in PERIODS if period >= 0.16)
SCARCE_ENERGY = 20
#: The rise in cost that is accepted to save energy.
TOLERANCE = 0.1
#: Tight enough to part the two best periods on the good line.
_RTOL = 1e-4


@dataclass(frozen=True)
class Simulated:
    """One period's cost per sample: bounded and sampled over a finite time, and bracketed in the long run."""

    candidate: Candidate
    horizon: lqg.FiniteHorizon
    estimate: lqg.Estimate
    bracket: lqg.Bracket

    @property
    def overstatement(self) -> float:
        """The upper bound as a multiple of the estimate over the same time."""
        return self.horizon.upper / self.estimate.mean


@dataclass(frozen=True)
class Saving:
    """The best design at each energy rate, with no limit, and with the least that keeps within TOLERANCE."""

    curve: tuple[Tradeoff, ...]
    unlimited: Candidate
    thrifty: Candidate

    @property
    def share(self) -> float:
        """The share of the energy that the thrifty design saves."""
        return 1 - spending(self.thrifty) / spending(self.unlimited)


@dataclass(frozen=True)
class Choice:
    """The period that one way of ranking picks, and what it truly costs per second."""

    period: float
    true_cost: float


def best(design: Design) -> Candidate:
    if design.best is None:
        raise RuntimeError(f"an experiment has no stable design. {' '.join(design.warnings)}")
    return design.best


def spending(candidate: Candidate) -> float:
    """Return the transmissions per second."""
    return candidate.energy / candidate.period


def networks() -> dict[tuple[float, str], Design]:
    """Control the unstable plant over three lines. The keys are the delivery and the criterion."""
    return {
        (delivery, criterion): cmdp_lp.design(study(UNSTABLE, delivery, criterion=criterion))
        for delivery, criterion in product((GOOD, MIDDLE, POOR), CRITERIA)
    }


def damping() -> dict[tuple[float, str, float], Design]:
    """Control stable plants. The keys are the delivery, the criterion and the damping."""
    plants = {ratio: second_order(damping=ratio, frequency=natural_frequency(ratio)) for ratio in DAMPINGS}
    return {
        (delivery, criterion, ratio): cmdp_lp.design(study(plants[ratio], delivery, criterion=criterion))
        for delivery, criterion, ratio in product((GOOD, LOSSY), CRITERIA, DAMPINGS)
    }


def resonance() -> dict[str, Design]:
    """Control the barely damped plant over the good line, by each criterion."""
    return {criterion: cmdp_lp.design(study(RESONANT, GOOD, criterion=criterion)) for criterion in CRITERIA}


def local_minima(design: Design) -> list[Candidate]:
    """Return the candidates that beat both neighbours; the ends of the range have only one, so cannot."""
    row = design.candidates
    return [
        here
        for before, here, after in zip(row, row[1:], row[2:], strict=False)
        if before.cost > here.cost < after.cost
    ]


def monte_carlo(
    *, periods: Sequence[float] = SIMULATED_PERIODS, runs: int = RUNS, duration: float = DURATION
) -> list[Simulated]:
    """Set the bounds beside sampled losses, for the unstable plant over the poor line."""
    rng, simulated = np.random.default_rng(0), []
    for candidate in cmdp_lp.design(study(UNSTABLE, POOR, periods=periods)).candidates:
        loop, reliability = _loop(candidate), candidate.reliability
        horizon = loop.finite_horizon(reliability, duration=duration, criterion="per-sample")
        with warnings.catch_warnings():
            # The results carry the same doubts as flags, which the table and the figure show.
            warnings.simplefilter("ignore", lqg.AccuracyWarning)
            estimate = horizon.monte_carlo(runs, rng=rng)
            bracket = loop.expected_cost(reliability, criterion="per-sample")
        simulated.append(Simulated(candidate, horizon, estimate, bracket))
    return simulated


def energy(rates: Iterable[float] = range(SCARCE_ENERGY, 101, 2)) -> Saving:
    """Find what each energy rate buys, for the unstable plant over the good line."""
    unlimited = study(UNSTABLE, GOOD)
    thrifty = cmdp_lp.least_energy(unlimited, within=TOLERANCE).best
    if thrifty is None:
        raise RuntimeError("no energy rate gives a stable design")
    return Saving(cmdp_lp.energy_tradeoff(unlimited, list(rates)), best(cmdp_lp.design(unlimited)), thrifty)


def energy_rates() -> dict[float | None, Design]:
    """Sweep the period at several energy rates, and at None, which is no limit."""
    return {
        rate: cmdp_lp.design(study(UNSTABLE, GOOD, energy_per_second=rate))
        for rate in (SCARCE_ENERGY, 30, 40, 60, None)
    }


def slack_from(limited: Design, unlimited: Design) -> float:
    """Return the period from which on the energy limit costs nothing, or infinity."""
    first = math.inf
    for one, free in reversed(list(zip(limited.candidates, unlimited.candidates, strict=True))):
        if not math.isclose(one.cost, free.cost, rel_tol=1e-9):
            break
        first = one.period
    return first


def lags() -> dict[tuple[float | None, str], Design]:
    """Tie the lag to the period or free it, per second. The keys are the energy rate and the lag."""
    return {
        (rate, lag): cmdp_lp.design(
            study(UNSTABLE, GOOD, energy_per_second=rate, lag=lag, criterion="per-second")
        )
        for rate, lag in product((None, SCARCE_ENERGY), ("period", "free"))
    }


def rankings() -> dict[tuple[float, str, str], Choice]:
    """Pick the period in four ways. The keys are the delivery, the criterion and what is ranked by."""
    choices: dict[tuple[float, str, str], Choice] = {}
    for delivery, criterion, rank_by in product((GOOD, POOR), CRITERIA, ("upper-bound", "expected")):
        design = cmdp_lp.design(study(UNSTABLE, delivery, criterion=criterion, rank_by=rank_by))
        winner = best(design)
        if rank_by == "expected":
            winner = min((winner, *design.ties), key=lambda one: _true_cost(one, criterion))
        choices[delivery, criterion, rank_by] = Choice(winner.period, _true_cost(winner, "per-second"))
    return choices


def _true_cost(candidate: Candidate, criterion: lqg.Criterion) -> float:
    bracket = _loop(candidate).expected_cost(candidate.reliability, rtol=_RTOL, criterion=criterion)
    return (bracket.lower + bracket.upper) / 2


def _loop(candidate: Candidate) -> lqg.Loop:
    return lqg.sample(UNSTABLE, COST, period=candidate.period, lag=candidate.lag)
