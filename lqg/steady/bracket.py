"""Proven bounds on the stationary mean of the Kalman filter's covariance under random losses.

The prior covariance one period after an arrival is a Markov chain: wait a geometric gap, correct, predict.
Whatever arrives later, the cost that follows from it is increasing and concave in the covariance, and
decreasing and convex in its inverse. By Jensen's inequality, then, replacing a group of histories by
the arithmetic mean of their covariances can only raise the cost, and by the harmonic mean only lower it.

So two clouds of weighted covariances are stepped from arrival to arrival, and merged back to a fixed
size in those two ways. Each step gives valid bounds. A merge loses only to second order in the spread
of a group, and the work does not multiply with depth, as it would in a tree of gaps.

Priors are merged, not posteriors: an exact sensor leaves a posterior with no inverse, and raising it
until it has one would raise the lower bound past the truth.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lqg.errors import NumericalError
from lqg.numerics.lyapunov import discounted_sum
from lqg.numerics.matrices import (
    Array,
    congruent,
    diagonal,
    inflate,
    inner,
    square_root,
    symmetric,
    whitening,
)
from lqg.numerics.riccati import correct
from lqg.steady.clustering import cluster

#: About the most numbers that one cloud may hold.
_CLOUD_NUMBERS = 2**21
#: Correcting a covariance that has grown by more than this would lose too many digits.
_MAX_GROWTH = 1e9
#: A step costs at least as much as this many updates, however small its clouds are.
_STEP_OVERHEAD = 500
#: A direction with less than this share of the states' variances is lost in rounding.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Cloud:
    """Groups of histories: the probability of each, and a low and a high stand-in for its prior."""

    probability: Array
    low: Array
    high: Array


class Chain:
    """The covariance from one arrival to the next, and what it costs through tr(penalty · P).

    `low` and `high` are prior covariances: the inverse of `low` bounds the stationary mean of the
    inverse, and `high` the stationary mean, both from above.
    """

    def __init__(
        self,
        transition: Array,
        noise: Array,
        C: Array,
        measurement_noise: Array,
        penalty: Array,
        reliability: float,
        low: Array,
        high: Array,
    ) -> None:
        self._measurement_noise, self._reliability = measurement_noise, reliability
        # The time since the last arrival is geometric and enters linearly, so it is summed exactly.
        weight = self._discounted(transition.T, penalty)
        self._offset = (1 - reliability) * float(inner(weight, noise))
        # Everything else is in coordinates that make `low` round, where corrections keep their digits.
        # The states that grow most in an outage come first, so that they do not swamp the others.
        sizes = np.where(diagonal(noise) > 0, np.abs(diagonal(low)), diagonal(inflate(low, 1.0)))
        margin = np.diag(_ROUNDING * sizes)
        order = np.eye(len(low))[np.argsort(-diagonal(high) / sizes)]
        basis, inverse = whitening(congruent(order, low + np.diag(sizes - diagonal(low))))
        basis, inverse = order.T @ basis, inverse @ order
        factor = inverse @ square_root(noise).T
        self._transition, self._C, self._noise = inverse @ transition @ basis, C @ basis, factor @ factor.T
        self._low, self._high, self._margin = (symmetric(congruent(inverse, P)) for P in (low, high, margin))
        self._weight = reliability * congruent(basis.T, weight)
        # Entry i is the transition, and the noise gathered, over i + 1 periods.
        self._powers, self._gathered = self._transition[None], self._noise[None]

    def refine(self, width: float, budget: int) -> Iterator[tuple[float, float]]:
        """Yield ever better bounds on the mean cost, until `budget` covariance updates are spent.

        `width` is the gap to aim for.
        """
        cloud, lower, upper = self._arrive(np.ones(1), self._low[None], self._high[None])
        yield lower, upper
        room = max(_CLOUD_NUMBERS // self._low.size, 16)
        size, neglect = 4, min(0.02 * width / max(upper - self._offset, width), 1e-3)
        while True:
            bands = _bands(size, self._gaps_to_expand(self._high, neglect, room // 4))
            work = max(sum(groups * len(gaps) for groups, gaps in bands), min(_STEP_OVERHEAD, room // 8))
            if work > budget:
                return
            budget -= work
            try:
                merged = self._merge(cloud, size)
                before, merging_loss = upper - lower, self._low_cost(cloud) - self._low_cost(merged)
                cloud, lower, upper = self._step(merged, bands)
            except np.linalg.LinAlgError as error:
                raise NumericalError("the filter's covariances are too ill-conditioned to merge") from error
            yield lower, upper
            # Larger clouds are wasted while these still narrow, or if few steps could be paid for.
            if before - (upper - lower) <= merging_loss and 2 * work <= min(room, budget / 6):
                size, neglect = 2 * size, neglect / 2

    def _low_cost(self, cloud: Cloud) -> float:
        return float(cloud.probability @ inner(self._weight, cloud.low))

    def _discounted(self, transition: Array, source: Array) -> Array:
        return discounted_sum(transition[None], np.array([self._reliability]), source[None])[0]

    def _gaps_to_expand(self, typical: Array, neglect: float, most: int) -> int:
        """Count the gaps to follow one by one, so that the longer ones matter by less than `neglect`."""
        miss = 1 - self._reliability
        while True:
            grown = congruent(self._powers, typical) + self._gathered
            growth = np.maximum(inner(self._weight, grown) / inner(self._weight, typical), 1.0)
            gaps = np.arange(1, len(growth) + 1)
            enough = (miss**gaps * growth <= neglect) | ~(growth < _MAX_GROWTH) | (gaps >= most)
            if enough.any():
                return int(gaps[enough.argmax()])
            powers, gathered = self._powers, self._gathered
            self._powers = np.concatenate([powers, powers @ powers[-1]])
            self._gathered = np.concatenate([gathered, congruent(powers, gathered[-1]) + gathered])

    def _step(self, cloud: Cloud, bands: list[tuple[int, range]]) -> tuple[Cloud, float, float]:
        """Move on to the next arrival."""
        arrives, miss = self._reliability, 1 - self._reliability
        shape = (-1, *self._noise.shape)
        parts: list[tuple[Array, Array, Array]] = []
        longest = bands[-1][1].stop
        waits = np.concatenate([np.eye(len(self._noise))[None], self._powers[:longest]])
        noises = np.concatenate([np.zeros_like(self._noise)[None], self._gathered[:longest]])
        for groups, gaps in bands:
            cloud = self._merge(cloud, groups)
            powers, gathered = waits[gaps, None], noises[gaps, None]
            low, high = (congruent(powers, P) + gathered for P in (cloud.low, cloud.high))
            probability = np.outer(arrives * miss ** np.array(gaps), cloud.probability)
            parts.append((probability.ravel(), low.reshape(shape), high.reshape(shape)))
        # All the longer gaps form one group. Each has at least the noise gathered so far, and their
        # mean solves a Lyapunov equation.
        last = np.tensordot(cloud.probability, high[-1], 1)
        rest = self._discounted(self._transition, arrives * congruent(self._transition, last) + self._noise)
        parts.append((np.array([miss**longest]), noises[-1:], rest[None]))
        return self._arrive(*map(np.concatenate, zip(*parts, strict=True)))

    def _arrive(self, probability: Array, *priors: Array) -> tuple[Cloud, float, float]:
        """Correct the low and the high priors. Return the next ones, and both bounds on the cost."""
        posteriors = [correct(P, self._C, self._measurement_noise)[1] for P in priors]
        lower, upper = (self._offset + float(probability @ inner(self._weight, P)) for P in posteriors)
        low, high = (congruent(self._transition, P) + self._noise for P in posteriors)
        return Cloud(probability, low, high), lower, upper

    def _merge(self, cloud: Cloud, size: int) -> Cloud:
        """Merge similar histories, leaving at most `size` groups."""
        count = len(cloud.probability)
        if count <= size:
            return cloud
        # In coordinates where the mean is the identity, inverses are accurate and distances have no unit.
        # The margin gives an inverse where no noise reaches, and is taken off again.
        root, whiten = whitening(np.tensordot(cloud.probability, cloud.high, 1) + self._margin)
        low, high = (symmetric(congruent(whiten, P + self._margin)) for P in (cloud.low, cloud.high))
        importance = cloud.probability * inner(self._weight, cloud.high).clip(min=0)
        group = cluster(high, importance, size)
        probability = np.bincount(group, cloud.probability).astype(float)
        shares = cloud.probability / probability[group].clip(min=1e-300)
        average = sparse.csc_array((shares, group, np.arange(count + 1)))[probability > 1e-300]

        def mean(P: Array) -> Array:
            return (average @ P.reshape(count, -1)).reshape(-1, *root.shape)

        harmonic = congruent(root, np.linalg.inv(mean(np.linalg.inv(low)))) - self._margin
        return Cloud(probability[probability > 1e-300], symmetric(harmonic), mean(cloud.high))


def _bands(size: int, gaps: int) -> list[tuple[int, range]]:
    """Split the gaps into ranges, each with the groups it deserves: long gaps are rare, and need few."""
    if size < 32 or gaps < 6:
        return [(size, range(gaps))]
    edge = gaps // 6
    return [(size, range(edge)), (size // 4, range(edge, 2 * edge)), (size // 32, range(2 * edge, gaps))]
