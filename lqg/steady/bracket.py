"""Proven bounds on the stationary mean of the Kalman filter's covariance under random losses.

The prior covariance one period after an arrival is a Markov chain: wait a geometric gap, correct, predict.
Whatever arrives later, the cost that follows from it is increasing and concave in the covariance, and
decreasing and convex in its inverse. By Jensen's inequality, then, replacing a group of histories by
the arithmetic mean of their covariances can only raise the cost, and by the harmonic mean only lower it.

So two clouds of weighted covariances are stepped from arrival to arrival, and merged back to a fixed
size in those two ways. Each step gives valid bounds. A merge loses only to second order in the spread
of a group, and the work does not multiply with depth, as it would in a tree of gaps.

Where the reliabilities repeat in a cycle, each phase has its clouds, and they are renewed in turn. Acting on
arrival changes only the weights on prior and posterior. Both are semidefinite, so all this still holds.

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
    Indices,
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
    """The covariance from one arrival to the next, and what it costs.

    The cost is the sum over the phases of tr(on_prior · P) + tr(on_posterior · P⁺). `low` and `high` are
    priors at each phase: the inverse of `low` bounds the stationary mean of the inverse, and `high` the
    stationary mean, both from above.
    """

    def __init__(
        self,
        transition: Array,
        noise: Array,
        C: Array,
        measurement_noise: Array,
        on_prior: Array,
        on_posterior: Array,
        reliability: Array,
        low: Array,
        high: Array,
    ) -> None:
        self._measurement_noise, self._reliability = measurement_noise, reliability
        # The time since the last arrival enters linearly, so it is summed exactly, backwards in time.
        later = _discounted(transition.T, reliability[::-1], on_prior[::-1])[::-1]
        self._offset = float(inner(later, noise).sum())
        weight = on_posterior + reliability[:, None, None] * congruent(transition.T, later)
        # Everything else is in coordinates that make `low` round, where corrections keep their digits.
        # The states that grow most in an outage come first, so that they do not swamp the others.
        least = low[np.einsum("pii->p", low).argmin()]
        sizes = np.where(diagonal(noise) > 0, np.abs(diagonal(least)), diagonal(inflate(least, 1.0)))
        margin = np.diag(_ROUNDING * sizes)
        order = np.eye(len(least))[np.argsort(-diagonal(high).max(axis=0) / sizes)]
        basis, inverse = whitening(congruent(order, least + np.diag(sizes - diagonal(least))))
        basis, inverse = order.T @ basis, inverse @ order
        factor = inverse @ square_root(noise).T
        self._transition, self._C, self._noise = inverse @ transition @ basis, C @ basis, factor @ factor.T
        self._low, self._high, self._margin = (symmetric(congruent(inverse, P)) for P in (low, high, margin))
        self._weight = congruent(basis.T, weight)
        self._total_weight = self._weight.sum(axis=0)
        # Entry i is the transition, and the noise gathered, over i periods.
        self._powers = np.array([np.eye(len(least)), self._transition])
        self._gathered = np.array([np.zeros_like(least), self._noise])

    def refine(self, width: float, budget: int) -> Iterator[tuple[float, float]]:
        """Yield ever better bounds on the mean cost, until `budget` covariance updates are spent.

        `width` is the gap to aim for.
        """
        phases = np.flatnonzero(self._reliability).tolist()
        # Each phase has its cloud, and the coarser ones that the bands of rarer gaps have asked for.
        clouds: dict[int, list[Cloud]] = {}
        costs = np.zeros((len(self._reliability), 2))
        for k in phases:
            cloud, costs[k] = self._arrive(k, np.ones(1), self._low[k, None], self._high[k, None])
            clouds[k] = [cloud]
        lower, upper = self._offset + costs.sum(axis=0)
        yield lower, upper
        room = max(_CLOUD_NUMBERS // self._noise.size, 16)
        size, neglect = 4, min(0.02 * width / max(upper - self._offset, width), 1e-3)
        bands: dict[int, list[tuple[int, Indices]]] = {}
        while phases:
            if not bands:
                gaps = {k: self._gaps_to_expand(k, neglect, room // 4) for k in phases}
                bands = {k: _bands(size, gaps[k][:-1]) for k in phases}
                most = [sum(groups * len(some) for groups, some in bands[k]) for k in phases]
                work = sum(max(updates, min(_STEP_OVERHEAD, room // 8)) for updates in most)
            if work > budget:
                return
            budget -= work
            before, merging_loss, means = upper - lower, 0.0, self._mean_priors(clouds)
            try:
                for k in phases:
                    cloud, costs[k] = self._arrive(k, *self._gather(k, clouds, bands[k], gaps[k], means))
                    clouds[k] = [self._merge(cloud, size)]
                    merging_loss += self._low_cost(cloud) - self._low_cost(clouds[k][0])
            except np.linalg.LinAlgError as error:
                raise NumericalError("the filter's covariances are too ill-conditioned to merge") from error
            lower, upper = self._offset + costs.sum(axis=0)
            yield lower, upper
            # Larger clouds are wasted while these still narrow, or if few steps could be paid for.
            stalled = before - (upper - lower) <= merging_loss / len(phases)
            if stalled and 2 * max(most) <= room and 12 * work <= budget:
                size, neglect, bands = 2 * size, neglect / 2, {}

    def _low_cost(self, cloud: Cloud) -> float:
        return float(cloud.probability @ inner(self._total_weight, cloud.low))

    def _mean_priors(self, clouds: dict[int, list[Cloud]]) -> Array:
        """Bound the mean prior at each phase from above, given the priors that follow the arrivals."""
        source = (1 - self._reliability)[:, None, None] * self._noise
        for k, (cloud, *_) in clouds.items():
            source[k] += self._reliability[k] * np.einsum("k,kij->ij", cloud.probability, cloud.high)
        return _discounted(self._transition, self._reliability, source)

    def _gaps_to_expand(self, phase: int, neglect: float, most: int) -> Array:
        """Return the probability that the last 0, 1, … samples before a phase were lost, and no more.

        The last entry is for all longer gaps, which matter by less than `neglect`.
        """
        weight, period = self._total_weight, len(self._reliability)
        while True:
            powers, gathered = self._powers[1:], self._gathered[1:]
            earlier = (phase - 1 - np.arange(len(powers))) % period
            grown = inner(weight, congruent(powers, self._high[earlier]) + gathered)
            growth = np.maximum(grown / inner(weight, self._high[phase]), 1.0)
            lost = np.cumprod(1 - self._reliability[earlier])
            enough = (lost * growth <= neglect) | ~(growth < _MAX_GROWTH) | (np.arange(len(lost)) + 1 >= most)
            if enough.any():
                arrives = np.append(self._reliability[earlier[: enough.argmax() + 1]], 1.0)
                return arrives * np.append(1.0, lost[: len(arrives) - 1])
            self._powers = np.concatenate([self._powers, powers @ powers[-1]])
            self._gathered = np.concatenate([self._gathered, congruent(powers, gathered[-1]) + gathered])

    def _gather(
        self,
        phase: int,
        clouds: dict[int, list[Cloud]],
        bands: list[tuple[int, Indices]],
        gaps: Array,
        means: Array,
    ) -> Iterator[Array]:
        """Return the probabilities, and the low and the high priors, of the histories before a phase."""
        period, shape, longest = len(means), (-1, *self._noise.shape), len(gaps) - 1
        parts: list[tuple[Array, ...]] = []
        for level, (_, band) in enumerate(bands):
            sources = (phase - 1 - band) % period
            for source in set(sources.tolist()):
                coarser = clouds[source]
                while len(coarser) <= level:
                    coarser.append(self._merge(coarser[-1], bands[len(coarser)][0]))
                cloud, some = coarser[level], band[sources == source]
                powers, gathered = self._powers[some, None], self._gathered[some, None]
                priors = ((congruent(powers, P) + gathered).reshape(shape) for P in (cloud.low, cloud.high))
                parts.append((np.outer(gaps[some], cloud.probability).ravel(), *priors))
        if gaps[-1]:
            # All the longer gaps form one group. Their last losses say nothing of the prior before them.
            start = (phase - longest) % period
            ends = congruent(self._powers[longest], np.array([self._low[start], means[start]]))
            parts.append((gaps[-1:], *(ends + self._gathered[longest])[:, None]))
        return map(np.concatenate, zip(*parts, strict=True))

    def _arrive(self, phase: int, probability: Array, *priors: Array) -> tuple[Cloud, Array]:
        """Correct the low and the high priors. Return the next ones, and both bounds on this phase's cost."""
        posteriors = correct(np.array(priors), self._C, self._measurement_noise)[1]
        low, high = congruent(self._transition, posteriors) + self._noise
        return Cloud(probability, low, high), inner(self._weight[phase], posteriors) @ probability

    def _merge(self, cloud: Cloud, size: int) -> Cloud:
        """Merge similar histories, leaving at most `size` groups."""
        count = len(cloud.probability)
        if count <= size:
            return cloud
        # In coordinates where the mean is the identity, inverses are accurate and distances have no unit.
        # The margin gives an inverse where no noise reaches, and is taken off again.
        root, whiten = whitening(np.tensordot(cloud.probability, cloud.high, 1) + self._margin)
        low, high = (symmetric(congruent(whiten, P + self._margin)) for P in (cloud.low, cloud.high))
        importance = cloud.probability * inner(self._total_weight, cloud.high).clip(min=0)
        group = cluster(high, importance, size)
        probability = np.bincount(group, cloud.probability).astype(float)
        shares = cloud.probability / probability[group].clip(min=1e-300)
        average = sparse.csc_array((shares, group, np.arange(count + 1)))[probability > 1e-300]

        def mean(P: Array) -> Array:
            return (average @ P.reshape(count, -1)).reshape(-1, *root.shape)

        harmonic = congruent(root, np.linalg.inv(mean(np.linalg.inv(low)))) - self._margin
        return Cloud(probability[probability > 1e-300], symmetric(harmonic), mean(cloud.high))


def _discounted(transition: Array, reliability: Array, source: Array) -> Array:
    return discounted_sum(transition[None], reliability[:, None], source[:, None])[:, 0]


def _bands(size: int, probability: Array) -> list[tuple[int, Indices]]:
    """Split the gaps into bands, each with the groups it deserves: long gaps are rare, and need few."""
    gaps = np.flatnonzero(probability)
    if size < 32 or len(gaps) < 6:
        return [(size, gaps)]
    edge, gaps = len(gaps) // 6, gaps[np.argsort(-probability[gaps], kind="stable")]
    return [(size, gaps[:edge]), (size // 4, gaps[edge : 2 * edge]), (size // 32, gaps[2 * edge :])]
