"""Sharing out Monte Carlo runs of the Kalman filter's covariance."""

import os
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from lqg.numerics.matrices import Array

#: Runs that the kernel advances together. Its arrays then fit the first-level cache for small plants.
_LANES = 256
#: Steps for which random numbers are drawn at a time.
_BLOCK = 512
_MAX_TASKS = 64


@dataclass(frozen=True)
class Filtering:
    """A filter whose outputs have independent noises, and the weight on its error at each step."""

    transition: Array
    noise: Array
    C: Array
    variances: Array
    initial: Array
    penalties: Array
    reliability: float


def error_costs(
    filtering: Filtering, runs: int, rng: np.random.Generator, executor: Executor | None, threads: int | None
) -> Array:
    """Return each run's sum of tr(penalty · P).

    Each group of lanes has a random stream of its own, so it does not matter who computes it.
    """
    groups = -(-runs // _LANES)
    size = -(-groups // _MAX_TASKS)
    tasks = [range(start, min(start + size, groups)) for start in range(0, groups, size)]
    work = partial(run_groups, filtering, rng.integers(2**63, size=2).tolist(), runs)
    if executor is not None:
        return np.concatenate(list(executor.map(work, tasks)))
    with ThreadPoolExecutor(threads or _cores()) as pool:
        return np.concatenate(list(pool.map(work, tasks)))


def run_groups(filtering: Filtering, entropy: list[int], runs: int, groups: range) -> Array:
    """Compute some groups of runs. This is the task that an executor gets."""
    from lqg.finite.kernels import advance

    # Copies, as Numba would compile again for each memory layout and for read-only arrays.
    model = [
        part.copy() for part in (filtering.transition, filtering.noise, filtering.C, filtering.variances)
    ]
    threshold = round(filtering.reliability * 2**32)
    costs = []
    for group in groups:
        lanes = min(_LANES, runs - group * _LANES)
        stream = np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=(group,)))
        P, total = np.repeat(filtering.initial[..., None], lanes, axis=-1), np.zeros(lanes)
        for start in range(0, len(filtering.penalties), _BLOCK):
            penalties = filtering.penalties[start : start + _BLOCK].copy()
            draws = stream.random_raw((len(penalties), (lanes + 1) // 2)).view(np.uint32)
            advance(P, total, draws, threshold, penalties, *model)
        costs.append(total)
    return np.concatenate(costs)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
