"""The compiled inner loop of the Monte Carlo estimate. Importing this module imports Numba."""

from functools import partial

import numba
import numpy as np
from numpy.typing import NDArray

from lqg.numerics.compiling import kernel
from lqg.numerics.matrices import Array


# No fast-math: the same operations in the same order give the same bits on every worker.
@partial(kernel, error_model="numpy")
def advance(
    P: Array,
    total: Array,
    draws: NDArray[np.uint32],
    threshold: int,
    penalties: Array,
    transition: Array,
    noise: Array,
    C: Array,
    variances: Array,
) -> None:
    """Step the prior covariances P[:, :, run] once for each penalty, adding tr(penalty · posterior) to total.

    A sample arrives if its draw is below the threshold. Only the upper triangle of P is kept. Every
    innermost loop is over the runs, has no branch and writes one array, so that it is vectorised.
    """
    states, _, lanes = P.shape
    seen, half, factor = np.empty((states, lanes)), np.empty((states, lanes)), np.empty(lanes)
    ahead = np.empty_like(P)
    now = P
    for step in range(len(penalties)):
        draw = draws[step]
        for output in range(len(C)):
            variance = variances[output]
            for run in range(lanes):
                factor[run] = variance
            for i in range(states):
                _row_times(seen, i, now, C, output)
                weight = C[output, i]
                if weight != 0:
                    for run in range(lanes):
                        factor[run] += weight * seen[i, run]
            for run in range(lanes):
                inverse = 1 / factor[run]
                factor[run] = inverse if (draw[run] < threshold) & (factor[run] > 1e-300) else 0.0
            for i in range(states):
                for j in range(i, states):
                    for run in range(lanes):
                        now[i, j, run] -= seen[i, run] * factor[run] * seen[j, run]
        for i in range(states):
            for k in range(states):
                _row_times(half, k, now, transition, i)
            for j in range(i, states):
                weight = penalties[step, i, j] * (1 if i == j else 2)
                for run in range(lanes):
                    total[run] += weight * now[i, j, run]
                added, weight = noise[i, j], transition[j, 0]
                for run in range(lanes):
                    ahead[i, j, run] = added + weight * half[0, run]
                for k in range(1, states):
                    weight = transition[j, k]
                    for run in range(lanes):
                        ahead[i, j, run] += weight * half[k, run]
        now, ahead = ahead, now
    if len(penalties) % 2:
        for i in range(states):
            for j in range(i, states):
                for run in range(lanes):
                    P[i, j, run] = now[i, j, run]


@numba.njit(inline="always")
def _row_times(out: Array, i: int, P: Array, matrix: Array, row: int) -> None:
    """Set out[i] to the product of row i of the symmetric P with a row of the matrix."""
    weight = matrix[row, 0]
    for run in range(out.shape[1]):
        out[i, run] = weight * P[0, i, run]
    for k in range(1, len(out)):
        weight, first, second = matrix[row, k], min(i, k), max(i, k)
        if weight != 0:
            for run in range(out.shape[1]):
                out[i, run] += weight * P[first, second, run]
