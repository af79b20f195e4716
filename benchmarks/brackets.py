"""Bracket the true cost of many plants, and count those that miss the default tolerance.

Run it as `python -m benchmarks.brackets`. Textbook plants and seeded unstable ones are each sampled slowly
and fast, with a noisy, a good and an exact sensor, at a low and a high reliability.
"""

import statistics
import time
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

import lqg

#: A, B and C. The noise enters with the input, and the cost is on the output and the input.
TEXTBOOK: dict[str, tuple[Any, Any, Any]] = {
    "double integrator": ([[0, 1], [0, 0]], [[0], [1]], [[1, 0]]),
    "oscillator": ([[0, 1], [-1, -0.02]], [[0], [1]], [[1, 0]]),
    "motor": ([[0, 1, 0], [0, -10, 1], [0, -0.02, -2]], [[0], [0], [2]], [[1, 0, 0]]),
    "levitator": ([[0, 1, 0], [980, 0, -2.8], [0, 0, -100]], [[0], [0], [100]], [[1, 0, 0]]),
    "cart and pendulum": (
        [[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]],
        [[0], [1.82], [0], [4.55]],
        [[1, 0, 0, 0], [0, 0, 1, 0]],
    ),
    "ball and beam": (np.diag([1, 7, 1], 1), [[0], [0], [0], [1]], [[1, 0, 0, 0]]),
}


def plants() -> Iterator[tuple[str, list[Any]]]:
    for name, matrices in TEXTBOOK.items():
        yield name, [np.array(matrix, dtype=float) for matrix in matrices]
    for states, width in ((3, 1), (4, 1), (5, 2), (8, 2)):
        rng = np.random.default_rng(states)
        A = rng.normal(size=(states, states)) / np.sqrt(states)
        A += (0.4 - np.linalg.eigvals(A).real.max()) * np.eye(states)
        B, C = rng.normal(size=(states, width)), rng.normal(size=(width, states))
        yield f"random, {states} states", [A, B, C]


def cases() -> Iterator[tuple[str, lqg.Loop, float]]:
    """Yield a name, a loop and a reliability, which is a share of the way up from the critical one."""
    for (name, (A, B, C)), step, sensor in product(plants(), (0.3, 0.02), (1e-2, 1e-6, 0)):
        if not sensor and len(C) > B.shape[1]:
            continue
        plant = lqg.Plant(A, B, C, process_noise=B @ B.T, measurement_noise=sensor * np.eye(len(C)))
        period = step / max(np.linalg.eigvals(A).real.max(), 1)
        loop = lqg.sample(plant, lqg.Cost(C.T @ C, np.eye(B.shape[1])), period=period, lag=period / 2)
        for share in (0.3, 0.9):
            reliability = share + (1 - share) * loop.critical_reliability
            yield f"{name}, {period:.2g} s, sensor {sensor:g}, {reliability:.2f}", loop, reliability


def main() -> None:
    warnings.simplefilter("ignore", lqg.AccuracyWarning)
    times, missed = [], 0
    for name, loop, reliability in cases():
        start = time.process_time()
        bracket = loop.expected_cost(reliability)
        times.append(time.process_time() - start)
        missed += not bracket.converged
        if not bracket.converged or times[-1] > 0.5:
            print(f"{name:56}{times[-1]:6.2f} s   width {bracket.upper / bracket.lower - 1:.1e}", flush=True)
    print(f"{missed} of {len(times)} missed the tolerance")
    print(
        f"CPU time: median {statistics.median(times):.3f} s, worst {max(times):.2f} s, all {sum(times):.1f} s"
    )


if __name__ == "__main__":
    main()
