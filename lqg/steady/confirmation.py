"""A second route to each cost: what the closed loop pays under the computed gains.

The state is its estimate plus an error that is uncorrelated with it. The estimate moves with the regulated
dynamics, driven by the filter's corrections. Adding up the sampled cost of both parts uses neither the cost
to go nor the penalty, and gives their answer only if both Riccati equations were solved.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lqg.model.sampling import Hold
from lqg.numerics.matrices import Array, Indices, Mask, congruent, inner, largest, transpose
from lqg.steady.delivery import Delivery, mix

#: The share of a cost by which the two routes may differ.
AGREEMENT = 1e-6


@dataclass(frozen=True)
class ClosedLoop:
    """A stack of loops, as weights on the covariances at a sampling instant, one for each actuation."""

    #: All that a correction of the estimate costs, from that actuation on.
    on_correction: Array
    #: What the error that is left costs until the next actuation.
    on_error: Array
    #: What the noise that enters after the sample costs in one period, less `shared`.
    on_lag: Array
    #: The rest of the cost per period, which both routes take from the sampling.
    shared: Array

    def __getitem__(self, index: Indices) -> Self:
        return type(self)(*(field.take(index, axis=0) for field in vars(self).values()))

    def confirms(self, delivery: Delivery, cost: Array, prior: Array, moved: Array, left: Array) -> Mask:
        """Tell which loops pay this cost per period.

        The covariances are those of the error before a sample, of its correction, and of what that leaves.
        """
        on_prior, on_left = delivery.split(self.on_error)
        paid = inner(mix(delivery.arrival, self.on_correction), moved) + inner(on_prior, prior)
        paid = (paid + inner(on_left, left)).mean(axis=0) + self.on_lag
        return np.abs(paid - cost) <= AGREEMENT * (cost + self.shared)


def cost_of_estimate(over: Hold, feedback: Array) -> Array:
    """Return the weight that gives all that an estimate costs as the regulated loop brings it to rest."""
    identity = np.broadcast_to(np.eye(feedback.shape[-1]), over.noise.shape)
    held = np.concatenate([identity, -feedback], axis=1)
    return _total(transpose(over.response @ held), congruent(transpose(held), over.weight))


def _total(power: Array, weight: Array) -> Array:
    """Sum Mᵏ · weight · Mᵏᵀ over k by doubling, with NaN where the powers of M do not die away."""
    total, active = weight.copy(), np.arange(len(weight))
    for _ in range(64):
        total[active] = weight = weight + congruent(power, weight)
        power = power @ power
        if not (going := largest(power) > 1e-20).all():
            active, power, weight = active[going], power[going], weight[going]
        if not active.size:
            break
    total[active] = np.nan
    return total
