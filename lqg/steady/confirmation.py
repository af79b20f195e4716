"""A second route to each cost: what the closed loop pays under the computed gains.

The state is its estimate plus an error that is uncorrelated with it. The estimate moves with the regulated
dynamics, driven by the filter's corrections. Adding up the sampled cost of both parts uses neither the cost
to go nor the penalty, and gives their answer only if both Riccati equations were solved.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lqg.model.sampling import Hold
from lqg.numerics.matrices import Array, Indices, Mask, congruent, inner, transpose

#: The share of a cost by which the two routes may differ.
AGREEMENT = 1e-6


@dataclass(frozen=True)
class ClosedLoop:
    """A stack of loops, as weights on the covariances at a sampling instant."""

    #: All that a correction of the estimate costs, from then on.
    on_correction: Array
    #: What the error that is left costs over one period.
    on_error: Array
    #: What the noise that enters during the lag costs over one period.
    on_lag: Array
    #: The rest of the cost per period, which both routes take from the sampling.
    shared: Array

    @classmethod
    def of(cls, over: Hold, feedback: Array, which: Indices, over_lag: Hold) -> Self:
        """Close the loop at each period, and pair the periods `which` with the lags."""
        states = feedback.shape[-1]
        held = np.concatenate([np.broadcast_to(np.eye(states), over.noise.shape), -feedback], axis=1)
        total = _total(transpose(over.response @ held), congruent(transpose(held), over.weight))
        weight, back = over.weight[which, :states, :states], transpose(over_lag.transition)
        on_correction, on_error = congruent(back, total[which]), congruent(back, weight)
        return cls(on_correction, on_error, inner(weight, over_lag.noise), over.noise_cost[which])

    def confirms(self, index: Indices, cost: Array, correction: Array, error: Array) -> Mask:
        """Tell which loops pay this cost per period, given the mean covariances of correction and error."""
        paid = inner(self.on_correction[index], correction) + inner(self.on_error[index], error)
        return np.abs(paid + self.on_lag[index] - cost) <= AGREEMENT * (cost + self.shared[index])


def _total(power: Array, weight: Array) -> Array:
    """Sum Mᵏ · weight · Mᵏᵀ over k by doubling, with NaN where the powers of M do not die away."""
    total, active = weight.copy(), np.arange(len(weight))
    for _ in range(64):
        total[active] += congruent(power, total[active])
        power = power @ power
        going = np.abs(power).max(axis=(1, 2)) > 1e-20
        active, power = active[going], power[going]
        if not active.size:
            break
    total[active] = np.nan
    return total
