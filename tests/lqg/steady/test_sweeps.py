from dataclasses import astuple

import numpy as np
import pytest

import lqg
from lqg.steady import sweeps


@pytest.mark.parametrize("criterion", ["per-second", "per-sample"])
@pytest.mark.parametrize("states", [2, 4, 12])
def test_a_sweep_equals_single_loops(random_problem, monkeypatch, states, criterion):
    monkeypatch.setattr(sweeps, "_BATCH_NUMBERS", 1500)
    problem, rng = random_problem(2, states=states, inputs=2, outputs=2, shift=0.2), np.random.default_rng(0)
    period = rng.choice([0.05, 0.2, 0.4], 10)
    lag, reliability = period * rng.choice([0, 0.5, 1], 10), rng.permutation(np.linspace(0, 1, 10))
    result = lqg.sweep(*problem, period=period, lag=lag, reliability=reliability, criterion=criterion)
    for index, row in enumerate(np.transpose(astuple(result))):
        loop = lqg.sample(*problem, period=period[index], lag=lag[index])
        bounds = astuple(loop.cost_bounds(reliability[index], criterion=criterion))
        np.testing.assert_allclose(row[:2], bounds, rtol=1e-9)
        np.testing.assert_allclose(
            row[2:], [loop.critical_reliability, loop.necessary_reliability], rtol=1e-7
        )


def test_a_pathological_period_spoils_only_its_own_entry():
    A = [[0, 1], [-(np.pi**2), 0]]
    problem = (
        lqg.Plant(A, [[0], [1]], [[1, 0]], process_noise=np.eye(2), measurement_noise=1),
        lqg.Cost(np.eye(2), 1),
    )
    result = lqg.sweep(*problem, period=[0.5, 1, 1.001, 2], lag=0, reliability=1)
    assert np.isinf(result.lower).tolist() == np.isinf(result.upper).tolist() == [False, True, False, True]
    assert result.critical_reliability.tolist() == [0, 1, 0, 1]
    with pytest.raises(lqg.InputError, match=r"^period: sampling every 2 s"):
        lqg.sample(*problem, period=2, lag=0)


def test_an_overflowing_period_is_reported(unstable, loop):
    with pytest.warns(lqg.AccuracyWarning, match="period 1000 s"):
        result = lqg.sweep(*unstable, period=[1000, 0.25], lag=0.1, reliability=0.8)
    np.testing.assert_allclose(result.upper, [np.inf, loop.cost_bounds(0.8).upper], rtol=1e-10)


def test_an_empty_sweep(unstable):
    assert lqg.sweep(*unstable, period=[], lag=[], reliability=[]).upper.shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lag": [0.1]}, "lag: has 1 entries, but period has 2"),
        ({"lag": -0.1}, "lag: must not be negative"),
        ({"period": [[0.1, 0.2]]}, "period: must be a flat array"),
        ({"reliability": [0.5, 1.5]}, "reliability: must lie in"),
        ({"criterion": "hourly"}, "criterion: must be 'per-second' or 'per-sample'"),
    ],
)
def test_bad_arguments(unstable, change, message):
    with pytest.raises(lqg.InputError, match=f"^{message}"):
        lqg.sweep(*unstable, **{"period": [0.1, 0.2], "lag": 0, "reliability": 1} | change)
