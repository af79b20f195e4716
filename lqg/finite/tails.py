"""Confidence intervals, and whether the cost has the finite variance without which they mean nothing."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import linalg

from lqg.numerics.matrices import Array, unit_rows
from lqg.results import Estimate
from lqg.steady.sampled import SampledLoop
from lqg.steady.thresholds import effective

#: The largest plant whose fourth moments, n⁴ numbers, are worked out.
_MAX_ORDER = 16
#: Modes are in step if their ratio, to a power up to `_MAX_CYCLE`, is within `_IN_STEP` of 1.
_MAX_CYCLE = 16
_IN_STEP = 1e-2


def estimate(samples: Array, confidence: float, *, trusted: bool) -> Estimate:
    """Return Student's interval for the mean of independent samples."""
    from scipy.special import stdtrit

    if not (np.abs(samples) < 1e150).all():
        return Estimate(np.inf, np.inf, np.inf, trusted=False)
    mean = float(samples.mean())
    quantile = stdtrit(len(samples) - 1, (1 + confidence) / 2)
    margin = float(quantile * samples.std(ddof=1) / np.sqrt(len(samples)))
    return Estimate(mean, mean - margin, mean + margin, trusted)


def variance_is_finite(
    sampled: SampledLoop, reliability: Array | float, errors: tuple[Array, Array] | None = None
) -> bool:
    """Judge the variance of the long-run cost, with the Kalman filter or with a constant gain.

    An outage of g samples has probability (1 − ρ)^g and multiplies the squared cost by max|λ|^{4g}.
    Where only a share of the samples shows a state, losing those is as bad as an outage.
    A constant gain also recovers slowly, so there the fourth moments themselves are examined.
    In a cycle of reliabilities, the samples that show a state may be the least reliable ones.
    `errors` are what multiplies a constant filter's error over a period, without a sample and with one.
    """
    cycle = np.atleast_1d(reliability)
    miss, worst = 1 - effective(cycle), 1 - cycle.min()
    necessary, critical = sampled.necessary[0], sampled.critical[0]
    if not sampled.is_stable(cycle) or (necessary > 0 and miss >= (1 - necessary) ** 2):
        return False
    lost, C = sampled.over_period.transition[0], sampled.plant.C
    if any(worst**share * growth**4 >= 1 for growth, share in _cycles(lost, C)):
        return False
    if errors is None:
        return True
    if len(errors[0]) > _MAX_ORDER:
        # Too large to examine: apply the rule for outages to the critical reliability instead.
        return bool(worst <= (1 - critical) ** 2)
    return _fourth_moment_growth(*errors, cycle) < 1


def _cycles(transition: Array, C: Array) -> Iterator[tuple[float, float]]:
    """For each set of growing modes in step, yield its growth and the least share of samples to show a state.

    Such modes return to the same mixture every few samples, so the outputs see the same views in turn.
    """
    values, vectors = np.linalg.eig(transition)
    growing = np.abs(values) > 1 + 1e-9
    values, vectors, done = values[growing].astype(complex), vectors[:, growing], set()
    for value, cycle in product(values, range(2, _MAX_CYCLE + 1)):
        members = np.flatnonzero(np.abs((values / value) ** cycle - 1) < _IN_STEP)
        phases = np.round(np.angle(values[members] / value) * cycle / (2 * np.pi)) % cycle
        if not phases.any() or tuple(members) in done:
            continue
        done.add(tuple(members))
        # The computed eigenvectors of a repeated mode may be copies of one.
        spaces = {phase: linalg.orth(vectors[:, members[phases == phase]], 1e-4) for phase in set(phases)}
        turns = np.concatenate([np.full(space.shape[1], phase / cycle) for phase, space in spaces.items()])
        seen = unit_rows(C) @ np.hstack(list(spaces.values()))
        views = unit_rows(seen.T).T * np.exp(2j * np.pi * np.arange(cycle)[:, None, None] * turns)
        yield float(np.abs(values[members]).max()), 1 - _most_blind(views) / cycle


def _most_blind(views: Array) -> int:
    """Return the greatest number of the views that all miss one and the same state."""
    blind: list[tuple[int, ...]] = [()]
    for count in range(len(views)):
        blind = [
            (*chosen, view)
            for chosen in blind
            # The views form a cycle, so any set of them can be turned to start with the first.
            for view in (range(chosen[-1] + 1, len(views)) if chosen else [0])
            if np.linalg.matrix_rank(np.vstack([*views[[*chosen, view]]]), tol=1e-6) < views.shape[-1]
        ]
        if not blind:
            return count
    return len(views)


def _fourth_moment_growth(lost: Array, arrived: Array, cycle: Array) -> float:
    """Return the growth per step of E|e|⁴, where e is multiplied by one of two matrices at random."""
    states, steps = len(lost), 2 * len(cycle) * -(-300 // len(cycle))
    squares = [np.kron(matrix, matrix) for matrix in (lost, arrived)]
    identity = np.eye(states).ravel()
    moment, logs = np.outer(identity, identity), np.zeros(steps)
    for step, reliability in enumerate(np.resize(cycle, steps)):
        after_loss, after_arrival = (square @ moment @ square.T for square in squares)
        moment = (1 - reliability) * after_loss + reliability * after_arrival
        size = identity @ moment @ identity
        if size <= 0:
            return 0.0
        moment, logs[step] = moment / size, np.log(size)
    return float(np.exp(logs[steps // 2 :].mean()))
