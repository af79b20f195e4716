"""Proven bounds on the stationary mean of the Kalman filter's covariance under random losses.

The covariance just after an arrival is a Markov chain: predict over a geometric gap, then correct.
Whatever arrives later, the cost that follows from it is increasing and concave in the covariance, and
decreasing and convex in its inverse. By Jensen's inequality, then, replacing a group of histories by
the arithmetic mean of their covariances can only raise the cost, and by the harmonic mean only lower it.

So two clouds of weighted covariances are stepped from arrival to arrival, and merged back to a fixed
size in those two ways. Each step gives valid bounds. A merge loses only to second order in the spread
of a group, and the work does not multiply with depth, as it would in a tree of gaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lqg.clustering import cluster
from lqg.lyapunov import discounted_sum
from lqg.matrices import Array, congruent, inflate, inner, symmetric
from lqg.riccati import correct

#: About the most numbers that one cloud may hold.
_CLOUD_NUMBERS = 2**21
#: Correcting a covariance that has grown by more than this would lose too many digits.
_MAX_GROWTH = 1e9
#: A step costs at least as much as this many updates, however small its clouds are.
_STEP_OVERHEAD = 500


@dataclass(frozen=True)
class Cloud:
    """Groups of histories: the probability of each, and a low and a high stand-in for its covariance."""

    probability: Array
    low: Array
    high: Array


class Chain:
    """The covariance from one arrival to the next, and what it costs through tr(penalty · P)."""

    def __init__(
        self,
        transition: Array,
        noise: Array,
        C: Array,
        measurement_noise: Array,
        penalty: Array,
        reliability: float,
    ) -> None:
        self._transition, self._noise = transition, noise
        self._C, self._measurement_noise = C, measurement_noise
        self._reliability = reliability
        # The time since the last arrival is geometric and enters linearly, so it is summed exactly.
        weight = self._discounted(transition.T, penalty)
        self._weight = reliability * weight
        self._offset = (1 - reliability) * float(inner(weight, noise))
        self._powers, self._gathered = [transition], [noise]

    def refine(self, low: Array, high: Array, width: float, budget: int) -> Iterator[tuple[float, float]]:
        """Yield ever better bounds on the mean cost, until `budget` covariance updates are spent.

        `low` and `high` are prior covariances: the inverse of `low` bounds the stationary mean of the
        inverse, and `high` the stationary mean, both from above. `width` is the gap to aim for.
        """
        cloud = self._arrive(np.ones(1), low[None], high[None])
        lower, upper = self._cost(cloud)
        yield lower, upper
        room = max(_CLOUD_NUMBERS // low.size, 16)
        size, neglect = 4, min(0.02 * width / max(upper - self._offset, width), 1e-3)
        while True:
            gaps = self._gaps_to_expand(high, neglect, room // 4)
            affordable = min(budget, room) // (gaps + 1)
            if affordable < 1:
                return
            cloud = self._merge(cloud, min(size, affordable))
            merging_loss = lower - self._cost(cloud)[0]
            cloud = self._step(cloud, gaps)
            budget -= max(len(cloud.probability), min(_STEP_OVERHEAD, room // 8))
            before = upper - lower
            lower, upper = self._cost(cloud)
            if not np.isfinite(upper - lower):
                return
            yield lower, upper
            # While the clouds are still forgetting where they began, larger ones would be wasted.
            if before - (upper - lower) <= merging_loss and size < affordable:
                size, neglect = 2 * size, neglect / 2

    def _cost(self, cloud: Cloud) -> tuple[float, float]:
        lower, upper = (cloud.probability @ inner(self._weight, P) for P in (cloud.low, cloud.high))
        return self._offset + float(lower), self._offset + float(upper)

    def _discounted(self, transition: Array, source: Array) -> Array:
        return discounted_sum(transition[None], np.array([self._reliability]), source[None])[0]

    def _gaps_to_expand(self, typical: Array, neglect: float, most: int) -> int:
        """Count the gaps to follow one by one, so that the longer ones matter by less than `neglect`."""
        miss = 1 - self._reliability
        while True:
            grown = congruent(np.array(self._powers), typical) + np.array(self._gathered)
            growth = np.maximum(inner(self._weight, grown) / inner(self._weight, typical), 1.0)
            gaps = np.arange(1, len(growth) + 1)
            enough = (miss**gaps * growth <= neglect) | ~(growth < _MAX_GROWTH) | (gaps >= most)
            if enough.any():
                return int(gaps[enough.argmax()])
            powers, gathered = np.array(self._powers), np.array(self._gathered)
            self._powers.extend(powers @ powers[-1])
            self._gathered.extend(congruent(powers, gathered[-1]) + gathered)

    def _step(self, cloud: Cloud, gaps: int) -> Cloud:
        """Move on to the next arrival."""
        arrives, miss = self._reliability, 1 - self._reliability
        powers, gathered = np.array(self._powers[:gaps])[:, None], np.array(self._gathered[:gaps])[:, None]
        low, high = (congruent(powers, P) + gathered for P in (cloud.low, cloud.high))
        # All the longer gaps form one group. Each has at least the noise gathered so far, and their
        # mean solves a Lyapunov equation.
        last = np.tensordot(cloud.probability, high[-1], 1)
        source = arrives * congruent(self._transition, last) + self._noise
        shape = (-1, *source.shape)
        return self._arrive(
            np.append(np.outer(arrives * miss ** np.arange(gaps), cloud.probability), miss**gaps),
            np.concatenate([low.reshape(shape), gathered[-1]]),
            np.concatenate([high.reshape(shape), self._discounted(self._transition, source)[None]]),
        )

    def _arrive(self, probability: Array, *priors: Array) -> Cloud:
        # An allowance the size of the correction's rounding keeps singular covariances invertible.
        low, high = (correct(P, self._C, self._measurement_noise)[1] + inflate(P, 1e-14) for P in priors)
        return Cloud(probability, low, high)

    def _merge(self, cloud: Cloud, size: int) -> Cloud:
        """Merge similar histories, leaving at most `size` groups."""
        count = len(cloud.probability)
        if count <= size:
            return cloud
        # In coordinates where the mean is the identity, inverses are accurate and distances have no unit.
        root = np.linalg.cholesky(np.tensordot(cloud.probability, cloud.high, 1))
        whiten = np.linalg.inv(root)
        low, high = (symmetric(congruent(whiten, P)) for P in (cloud.low, cloud.high))
        importance = cloud.probability * inner(self._weight, cloud.high).clip(min=0)
        group = cluster(high, importance, size)
        probability = np.bincount(group, cloud.probability).astype(float)
        shares = cloud.probability / probability[group].clip(min=1e-300)
        average = sparse.csc_array((shares, group, np.arange(count + 1)))[probability > 1e-300]

        def mean(P: Array) -> Array:
            return (average @ P.reshape(count, -1)).reshape(-1, *root.shape)

        harmonic = congruent(root, np.linalg.inv(mean(np.linalg.inv(low))))
        return Cloud(probability[probability > 1e-300], symmetric(harmonic), mean(cloud.high))
