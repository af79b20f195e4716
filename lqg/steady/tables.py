"""The cost over a grid of miss probabilities, for a search that would ask `sweep` millions of times.

The filter depends only on the period and the reliability, so all lags share it. These figures are not
confirmed on the closed loop, as those of the design that is chosen then are.
"""

from typing import NamedTuple

import numpy as np

from lqg.model.plant import Cost, Plant
from lqg.numerics.lyapunov import discounted_sum
from lqg.numerics.matrices import Array, congruent
from lqg.numerics.riccati import correct
from lqg.steady.stationary import design


class Table(NamedTuple):
    """A bound on the cost per second, by design and by miss probability in the last axis.

    It is `known` if every sample that arrives does so by the first actuation. Each actuation adds
    `unknown`, times the probability that the sample is not in by then, lost ones included.
    """

    misses: Array
    known: Array
    unknown: Array


@np.errstate(all="ignore")
def tabulate(
    plant: Plant, cost: Cost, period: Array, lag: Array, slot: float | None, shares: Array
) -> tuple[Table, Table]:
    """Return the upper bound and the sharpened lower one, at these `shares` of the critical miss probability.

    Both are infinite where stability is not guaranteed. What cannot be computed is infinite in the upper
    bound, and left out of the lower.
    """
    designs = design(plant, cost, period, lag, slot)
    _, first, which = np.unique(period, return_index=True, return_inverse=True)
    misses = np.outer(1 - np.where(designs.solved, designs.critical, 0.0)[first], shares)
    stable = designs.decays | (shares < 1)
    usable = np.flatnonzero(np.outer(designs.solved[first], stable))
    index, reliability = first.repeat(len(shares))[usable], 1 - misses.reshape(1, -1)[:, usable]
    C, noise, over = designs.plant.C, designs.plant.measurement_noise, designs.over_period

    prior = designs.priors(index, reliability, noise)[0]
    left = correct(prior, C, noise)[1]
    least_left = left[:: stable.sum()].repeat(stable.sum(), axis=0)  # the first share is 0
    source = over.noise[index] + reliability[..., None, None] * congruent(over.transition[index], least_left)
    least_prior = discounted_sum(over.transition[index], reliability, source)[0]

    def weighed(covariances: Array) -> Array:
        whole = np.full((misses.size, *covariances.shape[1:]), np.nan)
        whole[usable], out = covariances, np.empty((*designs.penalty.shape[:2], len(shares)))
        for number, own in enumerate(whole.reshape(*misses.shape, *covariances.shape[1:])):
            out[which == number] = np.tensordot(designs.penalty[which == number], own, axes=([2, 3], [1, 2]))
        return np.asarray(out / period[:, None, None])

    base = np.where(designs.solved, designs.rate(np.zeros(len(period)), "per-second"), np.inf)[:, None]
    upper = Table(misses[which], base + weighed(left).sum(axis=1), weighed(prior - left))
    lower = Table(misses[which], base + weighed(least_left).sum(axis=1), weighed(least_prior - least_left))
    upper.known[np.isnan(upper.known + upper.unknown.sum(axis=1))] = np.inf
    lower.known[:] = np.where(stable, np.fmax(lower.known[:, :1], base), np.inf)
    for table in (upper, lower):
        np.fmax(table.unknown, 0.0, out=table.unknown)
    return upper, lower
