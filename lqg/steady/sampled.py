"""One loop at one period and lag: the value that the public `Loop` hands to the layers under it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from lqg.errors import InputError, NumericalError
from lqg.model.plant import Cost, Plant
from lqg.model.sampling import Hold, hold
from lqg.numerics.matrices import Array
from lqg.numerics.modes import exponents
from lqg.results import Bounds, Criterion
from lqg.steady.bracket import Chain
from lqg.steady.delivery import Delivery
from lqg.steady.stationary import MAX_GROWTH, Designs, design
from lqg.steady.thresholds import least_scale

_MAX_HISTORY = 100_000


@dataclass(frozen=True)
class SampledLoop(Designs):
    """A stack of one design, which is solved. It knows nothing of the network: losses are an argument."""

    @classmethod
    def of(cls, plant: Plant, cost: Cost, period: float, lag: float, slot: float | None = None) -> Self:
        """Design the loop, or say why that cannot be done at this period."""
        designs = design(plant, cost, np.array([period]), np.array([lag]), slot)
        if designs.pathological[0]:
            raise InputError(
                f"period: sampling every {period:g} s keeps in step with an oscillation of the plant, which "
                "then cannot be stabilised or detected; choose another period"
            )
        lead, name = designs.lead[0], "delay" if slot or plant.delay > lag else "lag"
        if lead > _MAX_HISTORY * designs.step[0]:
            raise InputError(f"{name}: over {_MAX_HISTORY:,} inputs would be under way in {lead:g} s")
        if designs.solved[0]:
            return cls(**vars(designs))
        for what, time in (("period", period), (name, lead)):
            if exponents(plant.A, plant.dt).real.max() * time > np.log(MAX_GROWTH):
                raise InputError(
                    f"{what}: in {time:g} s the plant grows more than {MAX_GROWTH:,.0f} times, which is too "
                    f"much to compute with; choose a shorter {what}"
                )
        raise NumericalError(
            f"the Riccati equations are too ill-conditioned to solve at period {period:g} s: "
            "the sampled plant is close to one that cannot be stabilised or detected"
        )

    @property
    def history(self) -> int:
        """How many earlier inputs have yet to finish acting when one is computed; at least 1."""
        return max(math.ceil(self.lead[0] / self.step[0] * (1 - 1e-10)), 1)

    @property
    def switch(self) -> float:
        """The time into each step at which the oldest of those gives way to the next."""
        return float(min(self.lead[0] - (self.history - 1) * self.step[0], self.step[0]))

    @cached_property
    def holds(self) -> tuple[Hold, Hold, Hold]:
        """The plant and the cost over a whole step, until the `switch`, and over the rest."""
        holds = hold(self.plant, self.cost, np.array([self.step[0], self.switch, self.step[0] - self.switch]))
        return holds[0], holds[1], holds[2]

    @cached_property
    def ahead(self) -> Array:
        """The map from [x; u(k−1); …; u(k−history)] to the mean state when u(k) starts to act."""
        if self.history == 1:
            return self.over_lead.response[0]
        (whole, before, _), power, drives = self.holds, np.eye(len(self.plant.A)), []
        for _ in range(self.history - 1):
            drives.append(power @ whole.drive)
            power = power @ whole.transition
        return np.hstack([self.over_lead.transition[0], *drives, power @ before.drive])

    def is_stable(self, reliability: Array | float) -> bool:
        return bool(self.upper_is_finite(np.reshape(reliability, (-1, 1)))[0])

    def critical_scale(self, cycle: Array) -> float:
        """Return the factor on the reliabilities above which the loop is stable."""
        critical, top = float(self.critical[0]), float(cycle.max())
        if self.decays or not top:
            return 0.0 if self.decays else np.inf
        if len(cycle) == 1 or (not critical and cycle.all()):
            return critical / top
        return float(least_scale(self.plant, self.period, self.over_period.transition, cycle[:, None])[0])

    def prior(self, reliability: float, measurement_noise: Array) -> Array:
        """Solve the filter's modified Riccati equation at a constant reliability."""
        return self._solved(np.array([[reliability]]), measurement_noise)[0]

    def _solved(self, reliability: Array, measurement_noise: Array) -> Array:
        P = self.priors(np.arange(1), reliability, measurement_noise)[:, 0]
        if not np.isfinite(P).all():
            raise NumericalError(
                "the filter's Riccati equation is too ill-conditioned to solve at period "
                f"{self.period[0]:g} s and reliability {reliability.mean():.10g}"
            )
        return P

    def refine(
        self, bounds: Bounds, high: Array, delivery: Delivery, rtol: float, criterion: Criterion, budget: int
    ) -> tuple[float, float]:
        """Narrow finite bounds on the cost to `rtol`, or as far as `budget` covariance updates allow.

        `high` holds the priors of the upper bound.
        """
        over, C, noise = self.over_period[0], self.plant.C, self.plant.measurement_noise
        cycle = delivery.reliability
        # On average a sample brings the information of one that always arrives but is noisier.
        low = self._solved(np.sign(cycle), noise / cycle.clip(min=1e-30)[..., None, None])
        on_prior, on_left = (weight[:, 0] / len(cycle) for weight in delivery.split(self.penalty))
        chain = Chain(over.transition, over.noise, C, noise, on_prior, on_left, cycle[:, 0], low, high[:, 0])
        lower, upper = bounds.lower, bounds.upper
        for ends in chain.refine(rtol * lower * self.per_period(criterion), budget):
            least, most = map(float, self.rate(np.array(ends), criterion))
            if not (least <= min(upper, most) * (1 + 1e-6) and lower <= most * (1 + 1e-6)):
                raise NumericalError(f"the bounds on the expected cost crossed at [{least}, {most}]")
            lower = min(max(lower, least), upper)
            upper = max(min(upper, most), lower)
            if upper <= lower * (1 + rtol):
                break
        return lower, upper

    def per_period(self, criterion: Criterion) -> float:
        """Return the number of seconds, or of samples, in one period."""
        return float(self.period[0]) if criterion == "per-second" else 1.0
