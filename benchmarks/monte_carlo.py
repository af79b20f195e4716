"""Time the compiled Monte Carlo estimate against batched NumPy, and the harder Riccati problems.

Run it as `python -m benchmarks.monte_carlo` on an idle machine.
"""

import os
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import lqg
from lqg.finite.montecarlo import Filtering

RELIABILITY = 0.82


def reference_loop() -> lqg.Loop:
    plant = lqg.Plant(
        [[0, 1], [-1, 2]], [[0], [1]], [[1, 0]], process_noise=0.5 * np.eye(2), measurement_noise=1e-4
    )
    return lqg.sample(plant, lqg.Cost(np.diag([2, 1]), 1), period=0.25, lag=0.25)


def large_problem() -> lqg.Bounds:
    """Check, sample and bound a random unstable plant with 50 states, 5 inputs and 5 outputs."""
    rng = np.random.default_rng(1)
    plant = lqg.Plant(
        rng.normal(size=(50, 50)) / np.sqrt(50) - 0.8 * np.eye(50),
        rng.normal(size=(50, 5)),
        rng.normal(size=(5, 50)),
        process_noise=np.eye(50),
        measurement_noise=0.01 * np.eye(5),
    )
    return lqg.sample(plant, lqg.Cost(np.eye(50), np.eye(5)), period=0.2, lag=0.1).cost_bounds(RELIABILITY)


def stacked_numpy(model: Filtering, runs: int, *_: Any) -> np.ndarray:
    """Batch the runs as one usually would: a stack of covariance matrices, and a loop over time."""
    rng, total = np.random.default_rng(0), np.zeros(runs)
    P = np.tile(model.initial, (runs, 1, 1))
    forward, backward = model.transition.copy(), model.transition.T.copy()
    for penalty in model.penalties:
        arrived = rng.random(runs) < model.reliability
        for row, variance in zip(model.C, model.variances, strict=True):
            seen = row @ P
            gain = (P @ row) * (arrived / (seen @ row + variance))[:, None]
            P -= gain[:, :, None] * seen[:, None, :]
        total += P.reshape(runs, -1) @ penalty.ravel()
        P = forward @ P @ backward + model.noise
    return total


def tuned_numpy(model: Filtering, runs: int, *_: Any) -> np.ndarray:
    """Batch them in the kernel's layout, with the runs last, so that a prediction is one matrix product."""
    rng, total, states = np.random.default_rng(0), np.zeros(runs), len(model.initial)
    P = np.tile(model.initial.reshape(-1, 1), runs)
    # The product also symmetrises P, at no cost: an unstable plant would amplify any skew.
    both = np.einsum("ik,jl->ijkl", model.transition, model.transition)
    predict = (both + both.swapaxes(2, 3)).reshape(states**2, -1) / 2
    for penalty in model.penalties:
        arrived = rng.random(runs) < model.reliability
        for row, variance in zip(model.C, model.variances, strict=True):
            seen = (row @ P.reshape(states, -1)).reshape(states, runs)
            gain = seen * (arrived / (row @ seen + variance))
            P -= (gain[:, None] * seen).reshape(-1, runs)
        total += penalty.ravel() @ P
        P = predict @ P
        P += model.noise.reshape(-1, 1)
    return total


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the median time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def main(runs: int = 10_000, duration: float = 500) -> None:
    loop = reference_loop()
    horizon = loop.finite_horizon(RELIABILITY, duration=duration)
    print(f"Monte Carlo, {runs:,} runs of {duration:g} s, on {os.cpu_count()} cores")
    first, _ = timed(partial(horizon.monte_carlo, 2), 1)
    print(f"  {'first call (compile or load)':30}{first:9.3f} s")
    single, _ = timed(partial(horizon.monte_carlo, runs, rng=0, threads=1), 5)
    print(f"  {'compiled, one thread':30}{single:9.3f} s")
    compiled, estimate = timed(partial(horizon.monte_carlo, runs, rng=0), 5)
    print(f"  {'compiled, all cores':30}{compiled:9.3f} s   cost {estimate.mean:.2f}")

    for name, baseline in (("batched NumPy", stacked_numpy), ("NumPy in the kernel's layout", tuned_numpy)):
        with mock.patch("lqg.finite.horizon.error_costs", baseline):  # the same call, with another kernel
            seconds, theirs = timed(partial(horizon.monte_carlo, runs), 3)
        mean, ratio = theirs.mean, seconds / compiled
        if not abs(mean - estimate.mean) < estimate.upper - estimate.lower:
            raise SystemExit(f"{name} gives {mean}, which disagrees with {estimate}")
        print(f"  {name:30}{seconds:9.3f} s   cost {mean:.2f}   ratio {ratio:.1f}")

    for name, work in {
        "expected cost to 0.1%": partial(loop.expected_cost, RELIABILITY, rtol=1e-3),
        "bounds 1e-4 above critical": partial(loop.cost_bounds, loop.critical_reliability + 1e-4),
        "50 states, plant to bounds": large_problem,
    }.items():
        seconds, result = timed(work, 5)
        print(f"{name:32}{seconds:9.3f} s   [{result.lower:.6g}, {result.upper:.6g}]")


if __name__ == "__main__":
    main()
