"""The end-to-end check: packets slot by slot, the continuous plant, and the controller as deployed."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

import lqg
from cmdp_lp.codesign.design import Design, winner
from cmdp_lp.codesign.plans import cycle_of
from cmdp_lp.codesign.ranking import RTOL


class Comparison(NamedTuple):
    """A prediction, as a proven range, beside a measurement with its confidence interval.

    `trusted` is False where the interval is known to be too narrow.
    """

    predicted: tuple[float, float]
    measured: float
    interval: tuple[float, float]
    trusted: bool = True

    @property
    def agrees(self) -> bool:
        """Whether the prediction and the interval overlap."""
        rounding = 1e-9 * self.predicted[1]
        return (
            self.interval[0] - rounding <= self.predicted[1]
            and self.predicted[0] <= self.interval[1] + rounding
        )


@dataclass(frozen=True)
class ClosedLoop:
    """What a simulated run measured: the cost per second, the reliability, and the energy per packet."""

    cost: Comparison
    reliability: Comparison
    energy: Comparison
    periods: int
    confidence: float

    @property
    def agrees(self) -> bool:
        """Whether every measurement whose interval can be trusted agrees with its prediction."""
        return all(one.agrees for one in (self.cost, self.reliability, self.energy) if one.trusted)


def simulate(
    design: Design,
    *,
    periods: int = 50_000,
    rng: int | np.random.Generator | None = None,
    filter: Literal["time-varying", "constant"] = "time-varying",
    confidence: float = 0.999,
) -> ClosedLoop:
    """Run a design's network, plant and controller together, and compare with what was predicted.

    Parameters
    ----------
    periods
        How many samples to take and send.
    filter
        The design's own Kalman filter, predicted by the true cost; or the constant gain, predicted by
        the upper bound.
    """
    best, loop, generator = winner(design), design.loop, np.random.default_rng(rng)
    packets = design.problem.simulate(design.policy, packets=periods, rng=generator, confidence=confidence)
    if filter == "time-varying" and design.controller is not None:
        controller = lqg.Controller.from_dict(design.controller.to_dict())  # a copy, as running changes it
        if design.study.tracking:  # The prediction is for the regulator, which estimates no loads.
            controller = loop.controller()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lqg.AccuracyWarning)  # a wide bracket shows as a wide prediction
            bracket = loop.expected_cost(design.delivery, rtol=RTOL)
        predicted = bracket.lower, bracket.upper
    else:
        controller = loop.controller(design.delivery, filter=filter)
        predicted = (upper := loop.cost_bounds(design.delivery).upper), upper
    arrivals = packets.arrival_slots if design.study.on_arrival else packets.arrivals
    cycle = best.by_phase and cycle_of(best.reliability, best.by_phase)
    cost = lqg.simulate(loop, controller, arrivals, rng=generator, confidence=confidence, reliability=cycle)
    return ClosedLoop(
        Comparison(predicted, cost.mean, (cost.lower, cost.upper), cost.trusted),
        Comparison((best.reliability,) * 2, packets.reliability.mean, packets.reliability[1:]),
        # If every packet took the same, a rare retry may have gone unseen, and the interval has no width.
        Comparison(
            (best.energy,) * 2,
            packets.energy.mean,
            packets.energy[1:],
            packets.energy.lower < packets.energy.upper,
        ),
        periods,
        confidence,
    )
