"""The end-to-end check of several loops: the radios together, and then each plant under its controller."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import lqg
from cmdp_lp.codesign.closed_loop import ClosedLoop, Comparison
from cmdp_lp.codesign.ranking import RTOL
from cmdp_lp.codesign.several.demands import delivery
from cmdp_lp.codesign.several.design import MultiDesign
from cmdp_lp.codesign.several.outcome import LoopOutcome
from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.validation import check_number, check_whole
from cmdp_lp.scheduling.base.check import Radios
from cmdp_lp.scheduling.base.simulation import Traffic, send

_MOST_PERIODS = 100_000_000


@dataclass(frozen=True)
class ClosedLoops:
    """What a run of several `loops` measured, by name, and how many attempts were lost in `collisions`."""

    loops: Mapping[str, ClosedLoop]
    collisions: int

    @property
    def agrees(self) -> bool:
        """Whether nothing collided, and every loop agrees with its prediction."""
        return not self.collisions and all(loop.agrees for loop in self.loops.values())


def simulate_together(
    design: MultiDesign, periods: int, rng: np.random.Generator, filter: Any, confidence: float
) -> ClosedLoops:
    """Do the work of `simulate`."""
    if not design.controllers:
        raise InputError(f"design: not every loop is stable. {' '.join(design.warnings)}")
    check_whole(periods, "periods", 200, _MOST_PERIODS)
    check_number(confidence, "confidence", 0.5, 1 - 1e-12)
    study, network = design.study, design.study.network
    ends = {name: (network.index(one.source), network.index(one.sink)) for name, one in study.loops.items()}
    traffic, collisions = send(Radios(design.schedule, network, list(ends)), ends, periods, rng)
    each = 1 - (1 - confidence) / len(ends)  # or with many loops, one would often disagree by chance
    loops = {
        one.name: ClosedLoop(
            _cost(design, one, traffic[one.name], rng, filter, each),
            *_packets(one, traffic[one.name], each),
            periods,
            each,
        )
        for one in design.loops
    }
    return ClosedLoops(loops, collisions)


def _cost(
    design: MultiDesign,
    outcome: LoopOutcome,
    traffic: Traffic,
    rng: np.random.Generator,
    filter: Any,
    confidence: float,
) -> Comparison:
    study = design.study.loops[outcome.name]
    loop, arrives = study.loop(period=outcome.period, lag=outcome.lag), delivery(study, outcome.arrivals)
    if filter == "time-varying":
        # A copy, as running changes it. With tracking, the prediction is for the regulator alone.
        saved = design.controllers[outcome.name].to_dict()
        controller = loop.controller() if study.tracking else lqg.Controller.from_dict(saved)
        with warnings.catch_warnings(action="ignore", category=lqg.AccuracyWarning):
            bracket = loop.expected_cost(arrives, rtol=RTOL)
        predicted = bracket.lower, bracket.upper
    else:
        controller, predicted = loop.controller(arrives, filter=filter), (outcome.cost_upper,) * 2
    arrivals = traffic.slots if study.on_arrival else traffic.slots >= 0
    cycle = np.minimum(np.sum(outcome.arrivals, axis=1), 1.0)
    cost = lqg.simulate(loop, controller, arrivals, rng=rng, confidence=confidence, reliability=cycle)
    return Comparison(predicted, cost.mean, (cost.lower, cost.upper), cost.trusted)


def _packets(outcome: LoopOutcome, traffic: Traffic, confidence: float) -> tuple[Comparison, Comparison]:
    """Compare the reliability and the energy."""
    from scipy import stats

    count, spent = len(traffic.slots), traffic.spent
    hits = stats.binomtest(int((traffic.slots >= 0).sum()), count)
    mean, margin = float(spent.mean()), float(stats.t.ppf((1 + confidence) / 2, count - 1) * stats.sem(spent))
    lower, upper = map(float, hits.proportion_ci(confidence))
    return (
        Comparison((outcome.reliability,) * 2, hits.statistic, (lower, upper)),
        Comparison((outcome.energy,) * 2, mean, (mean - margin, mean + margin), bool(np.ptp(spent))),
    )
