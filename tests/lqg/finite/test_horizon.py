"""The finite horizon and its Monte Carlo estimate."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import lqg


@pytest.mark.parametrize("lag", [0, 0.08, 0.2])
def test_against_the_papers_recursions_and_every_history(random_problem, paper_model, lag):
    plant, cost = random_problem(5, states=3, inputs=2, outputs=2)
    model, steps, reliability = paper_model(plant, cost, 0.2, lag), 7, 0.6
    Phi, C, terminal, initial = model.Phi, model.C, np.diag([3, 0, 1.0]), np.diag([1, 2, 0.0])
    S, gains, penalties, floor = np.pad(terminal, (0, 2)), [], [], 0.0
    for _ in range(steps):
        floor += np.trace(S @ model.noise)
        both = np.hstack([Phi, model.Gamma])
        joint = model.weight + both.T @ S @ both
        gains.insert(0, np.linalg.pinv(joint[5:, 5:]) @ joint[5:, :5])
        penalties.insert(0, joint[:5, 5:] @ gains[0])
        S = joint[:5, :5] - penalties[0]

    def corrected(P):
        return P - P @ C.T @ np.linalg.solve(C @ P @ C.T + plant.measurement_noise, C @ P)

    # The priors of the lower bound, of the upper bound, and of each history.
    P, weights = np.pad(initial, (0, 2))[None].repeat(3, axis=0), np.ones(1)
    totals = np.full(3, floor + np.trace(S @ P[0]))
    for penalty in penalties:
        upper = (1 - reliability) * P[1:2] + reliability * corrected(P[1:2])
        P = np.concatenate([(1 - reliability) * P[:1], upper, P[2:], corrected(P[2:])])
        weights = np.outer([1 - reliability, reliability], weights).ravel()
        costs = np.einsum("ij,kij->k", penalty, P)
        totals += [*costs[:2], weights @ costs[2:]]
        P = Phi @ P @ Phi.T + model.noise

    loop = lqg.sample(plant, cost, period=0.2, lag=lag)
    options = {"duration": 1.3, "terminal_weight": terminal, "initial_covariance": initial}
    per_sample = loop.finite_horizon(reliability, criterion="per-sample", **options)
    np.testing.assert_allclose(per_sample.gains, gains, atol=1e-9)
    np.testing.assert_allclose([per_sample.lower, per_sample.upper], totals[:2] / steps, rtol=1e-9)
    result = loop.finite_horizon(reliability, **options).monte_carlo(50_000, rng=1)
    assert result.lower <= (totals[2] + steps * model.between) / 1.4 <= result.upper
    assert result.upper - result.lower < 0.01 * result.mean


def test_a_long_horizon_approaches_the_stationary_loop(loop):
    horizon, bounds = loop.finite_horizon(0.82, duration=1000), loop.cost_bounds(0.82)
    np.testing.assert_allclose(horizon.gains[0], loop.gain, rtol=1e-9)
    np.testing.assert_allclose([horizon.lower, horizon.upper], [bounds.lower, bounds.upper], rtol=5e-3)


def test_periods_are_counted_exactly(unstable):
    loop = lqg.sample(*unstable, period=0.01, lag=0)
    assert [len(loop.finite_horizon(1, duration=time).gains) for time in (0.07, 0.29, 0.071)] == [7, 29, 8]


@pytest.mark.parametrize("reliability", [0, 1])
def test_without_chance_monte_carlo_equals_the_upper_bound(random_problem, reliability):
    plant, cost = random_problem(4, states=3, outputs=2, shift=2)
    plant = lqg.Plant(plant.A, plant.B, plant.C, process_noise=np.eye(3), measurement_noise=np.diag([0, 1]))
    horizon = lqg.sample(plant, cost, period=0.1, lag=0.05).finite_horizon(reliability, duration=60.1)
    assert horizon.monte_carlo(3, rng=0).mean == pytest.approx(horizon.upper, rel=1e-12)


def test_a_seed_gives_one_result_however_the_work_is_shared(loop):
    horizon = loop.finite_horizon(0.82, duration=10)
    serial = horizon.monte_carlo(1001, rng=7, threads=1)
    assert horizon.monte_carlo(1001, rng=np.random.default_rng(7), threads=3) == serial
    assert horizon.monte_carlo(1001, rng=8) != serial
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert horizon.monte_carlo(1001, rng=7, executor=pool) == serial


def test_dask_gives_the_same_result(loop):
    distributed = pytest.importorskip("distributed")
    horizon = loop.finite_horizon(0.82, duration=10)
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=2, **loopback) as client:
        assert horizon.monte_carlo(1001, rng=7, executor=client.get_executor()) == horizon.monte_carlo(
            1001, rng=7
        )


def test_an_infinite_variance_is_reported():
    plant = lqg.Plant(1, 1, 1, process_noise=1, measurement_noise=1)
    loop = lqg.sample(plant, lqg.Cost(1, 1), period=0.25, lag=0)
    edge = 1 - np.exp(-1)
    assert loop.finite_horizon(edge + 0.01, duration=10).monte_carlo(100, rng=0).trusted
    with pytest.warns(lqg.AccuracyWarning, match="variance is infinite"):
        assert not loop.finite_horizon(edge - 0.01, duration=10).monte_carlo(100, rng=0).trusted


def test_a_runaway_is_infinite_and_not_nan(loop):
    horizon = loop.finite_horizon(0, duration=500)
    with pytest.warns(lqg.AccuracyWarning):
        assert horizon.lower == horizon.upper == horizon.monte_carlo(4, rng=0).mean == np.inf


def test_the_kernel_runs_where_no_cache_can_be_written():
    script = """
import numba.core.caching, lqg
def refuse(self): raise PermissionError
numba.core.caching._CacheLocator.ensure_cache_path = refuse
loop = lqg.sample(lqg.Plant(-1, 1, 1, process_noise=1, measurement_noise=1), lqg.Cost(1, 1), period=1, lag=0)
horizon = loop.finite_horizon(1, duration=5)
print(horizon.monte_carlo(2).mean / horizon.upper, sum(lqg.finite.kernels.advance.stats.cache_hits.values()))
"""
    ratio, cache_hits = subprocess.check_output([sys.executable, "-c", script]).split()
    assert float(ratio) == pytest.approx(1)
    assert int(cache_hits) == 0


@pytest.mark.parametrize(("turn", "share"), [(np.pi / 2, 1 / 2), (1.5708, 1 / 2), (np.pi / 3, 2 / 3), (1, 1)])
def test_trust_when_only_a_share_of_the_samples_shows_a_state(turn, share):
    rate = np.log(1.2)
    plant = lqg.Plant(
        [[rate, turn], [-turn, rate]], [[0], [1]], [[1, 0]], process_noise=np.eye(2), measurement_noise=0.01
    )
    loop, edge = lqg.sample(plant, lqg.Cost(np.eye(2), 1), period=1, lag=0), 1 - 1.2 ** (-4 / share)
    assert loop.finite_horizon(edge + 0.01, duration=5).monte_carlo(10, rng=0).trusted
    with pytest.warns(lqg.AccuracyWarning):
        assert not loop.finite_horizon(edge - 0.01, duration=5).monte_carlo(10, rng=0).trusted
