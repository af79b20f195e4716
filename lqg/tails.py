"""Whether the cost has a finite variance, without which a confidence interval means nothing."""

from typing import TYPE_CHECKING

import numpy as np

from lqg.matrices import Array

if TYPE_CHECKING:
    from lqg.loop import Loop

#: The largest plant whose fourth moments, n⁴ numbers, are worked out.
_MAX_ORDER = 16


def variance_is_finite(loop: "Loop", reliability: float, filter_gain: Array | None = None) -> bool:
    """Judge the variance of the long-run cost, with the Kalman filter or with a constant gain.

    An outage of g samples has probability (1 − ρ)^g and multiplies the squared cost by max|λ|^{4g}.
    A constant gain also recovers slowly, so there the fourth moments themselves are examined.
    """
    if loop.stability(reliability) != "stable":
        return False
    if 1 - reliability >= (1 - loop.necessary_reliability) ** 2 and loop.necessary_reliability > 0:
        return False
    if filter_gain is None:
        return True
    if len(filter_gain) > _MAX_ORDER:
        # Too large to examine: apply the rule for outages to the critical reliability instead.
        return 1 - reliability <= (1 - loop.critical_reliability) ** 2
    lost = loop._design.over_period.transition[0]
    return _fourth_moment_growth(lost, lost - lost @ filter_gain @ loop.plant.C, reliability) < 1


def _fourth_moment_growth(lost: Array, arrived: Array, reliability: float) -> float:
    """Return the growth per step of E|e|⁴, where e is multiplied by one of two matrices at random."""
    states, steps = len(lost), 600
    squares = [np.kron(matrix, matrix) for matrix in (lost, arrived)]
    identity = np.eye(states).ravel()
    moment, logs = np.outer(identity, identity), np.zeros(steps)
    for step in range(steps):
        after_loss, after_arrival = (square @ moment @ square.T for square in squares)
        moment = (1 - reliability) * after_loss + reliability * after_arrival
        size = identity @ moment @ identity
        if size <= 0:
            return 0.0
        moment, logs[step] = moment / size, np.log(size)
    return float(np.exp(logs[steps // 2 :].mean()))
