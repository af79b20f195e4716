"""The bracket on the expected cost."""

from itertools import pairwise

import numpy as np
import pytest

import lqg


def long_run_cost(loop, reliability, periods, runs):
    """Return a Monte Carlo interval, moved by as much as the two ends of the horizon move the upper bound.

    The filter starts near its stationary state, so that the ends act on both costs alike.
    """
    units = loop._design.units.state
    start = np.outer(units, units) * loop._prior(reliability, loop._design.plant.measurement_noise)
    horizon = loop.finite_horizon(reliability, duration=periods * loop.period, initial_covariance=start)
    result = horizon.monte_carlo(runs, rng=0, confidence=0.9999)
    shift = loop.cost_bounds(reliability).upper - horizon.upper
    return result.lower + shift, result.upper + shift


@pytest.mark.parametrize("seed", range(12))
def test_random_plants(random_problem, seed):
    loop = lqg.sample(*random_problem(seed), period=0.2, lag=0.05 * (seed % 5))
    least = 1 - (1 - loop.critical_reliability) ** 2
    reliabilities = least + (1 - least) * np.array([0.3, 0.6, 0.95])
    brackets = [loop.expected_cost(reliability) for reliability in reliabilities]
    for reliability, bracket in zip(reliabilities, brackets, strict=True):
        bounds = loop.cost_bounds(reliability)
        assert bracket.converged
        assert bounds.lower <= bracket.lower <= bracket.upper <= bounds.upper
        assert bracket.upper <= bracket.lower * 1.001
    for worse, better in pairwise(brackets):
        assert better.lower < worse.upper
    for worse, better in pairwise(map(loop.cost_bounds, reliabilities)):
        assert better.lower < worse.lower and better.upper < worse.upper
    lower, upper = long_run_cost(loop, reliabilities[0], periods=3000, runs=256)
    assert lower <= brackets[0].upper and brackets[0].lower <= upper


@pytest.mark.parametrize("measurement_noise", [0, 1e-4, 1])
def test_a_slow_plant_that_loses_most_samples(measurement_noise):
    plant = lqg.Plant(
        [[0, 1], [-1, -0.04]],
        [[0], [1]],
        [[1, 0]],
        process_noise=np.diag([0, 1]),
        measurement_noise=measurement_noise,
    )
    loop = lqg.sample(plant, lqg.Cost(np.eye(2), 1), period=0.06, lag=0.06)
    bracket = loop.expected_cost(0.15)
    lower, upper = long_run_cost(loop, 0.15, periods=10_000, runs=512)
    assert bracket.converged
    assert lower <= bracket.upper and bracket.lower <= upper < loop.cost_bounds(0.15).upper


def test_against_every_history_of_sixteen_samples(unstable):
    loop = lqg.sample(*unstable, period=0.25, lag=0.25)
    design, reliability = loop._design, 0.9
    Phi, noise = design.over_period.transition[0], design.over_period.noise[0]
    C, sensor, ends = design.plant.C, design.plant.measurement_noise, []
    for start in (1.0, reliability):
        P, weights = loop._prior(start, sensor)[None], np.ones(1)
        for _ in range(16):
            posterior = np.concatenate([P, P - P @ C.T @ C @ P / (C @ P @ C.T + sensor)])
            P, weights = (
                Phi @ posterior @ Phi.T + noise,
                np.outer([1 - reliability, reliability], weights).ravel(),
            )
        ends.append(
            design.rate(np.einsum("k,kij,ij", weights, posterior, design.penalty[0, 0]), "per-second")[0]
        )
    bracket = loop.expected_cost(reliability, rtol=1e-7)
    assert ends[1] - ends[0] < 1e-7 * ends[0]
    assert bracket.lower <= ends[1] and ends[0] <= bracket.upper


def test_just_above_the_critical_reliability(loop):
    reliability = loop.critical_reliability + 1e-4
    bracket = loop.expected_cost(reliability)
    assert bracket.converged
    assert loop.expected_cost(0.65).upper < bracket.lower < loop.cost_bounds(reliability).upper / 100


def test_an_unstable_plant_sampled_fast_takes_little_work():
    A, B, C = [[0, 1, 0], [980, 0, -2.8], [0, 0, -100]], np.array([[0], [0], [100]]), np.eye(1, 3)
    plant = lqg.Plant(A, B, C, process_noise=B @ B.T, measurement_noise=0.01)
    loop = lqg.sample(plant, lqg.Cost(C.T @ C, 1), period=0.00064, lag=0.00032)
    bracket = loop.expected_cost(0.95, max_updates=50_000)
    assert bracket.converged
    assert bracket.lower < 2006.1 < bracket.upper  # the mean of the Kalman recursion over random losses


def test_fifty_states(random_problem):
    loop = lqg.sample(*random_problem(0, states=50, inputs=5, outputs=5, shift=0.8), period=0.2, lag=0.1)
    bracket, bounds = loop.expected_cost(0.7), loop.cost_bounds(0.7)
    assert bracket.converged
    assert bounds.lower < bracket.lower <= bracket.upper <= bounds.upper


def test_per_sample_leaves_out_the_noise_between_samples(loop):
    between = loop.cost_bounds(0.8).upper * 0.25 - loop.cost_bounds(0.8, criterion="per-sample").upper
    per_second, per_sample = (
        loop.expected_cost(0.8, rtol=1e-6, criterion=c) for c in ("per-second", "per-sample")
    )
    assert per_sample.upper + between == pytest.approx(per_second.upper * 0.25, rel=2e-6)


def test_the_work_limit_gives_a_wider_bracket_and_says_so(loop):
    with pytest.warns(lqg.AccuracyWarning, match="max_updates"):
        wide = loop.expected_cost(0.7, rtol=1e-6, max_updates=1000)
    narrow = loop.expected_cost(0.7, rtol=1e-6)
    assert narrow.converged and not wide.converged
    assert wide.lower < narrow.lower <= narrow.upper < wide.upper


def test_without_a_finite_upper_bound(loop):
    assert loop.expected_cost(0.2) == lqg.Bracket(np.inf, np.inf, converged=True)
    with pytest.warns(lqg.AccuracyWarning, match="no finite upper bound"):
        assert loop.expected_cost(0.5) == lqg.Bracket(loop.cost_bounds(0.5).lower, np.inf, converged=False)
