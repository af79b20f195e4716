import numpy as np
import pytest

import lqg
from lqg.model.sampling import hold


@pytest.mark.parametrize("time", [1e-4, 0.05, 1.0])
@pytest.mark.parametrize("stiff", [False, True])
def test_against_quadrature(random_problem, paper_model, stiff, time):
    plant, cost = random_problem(1, states=2, inputs=1, outputs=1)
    if stiff:
        plant = lqg.Plant(
            [[-1, 1], [1, -1000]], [[0], [1000]], [[1, 0]], process_noise=np.eye(2), measurement_noise=1e-3
        )
    ours, model = hold(plant, cost, np.array([time]))[0], paper_model(plant, cost, time, time)
    np.testing.assert_allclose(ours.response, model.Phi[:2], rtol=1e-9)
    np.testing.assert_allclose(ours.noise, model.noise[:2, :2], rtol=1e-9)
    np.testing.assert_allclose(ours.weight, model.weight[:3, :3], rtol=1e-9)
    assert ours.noise_cost == pytest.approx(model.between, rel=1e-9)


def test_no_time_changes_nothing(unstable):
    still = hold(*unstable, np.zeros(1))[0]
    assert np.array_equal(still.response, np.eye(2, 3))
    assert not (still.noise.any() or still.weight.any() or still.noise_cost)


def test_a_slow_mode_keeps_its_digits_beside_a_fast_one():
    plant = lqg.Plant(np.diag([-1e9, -1]), [[1], [1]], [[1, 1]], process_noise=np.eye(2), measurement_noise=1)
    over = hold(plant, lqg.Cost(np.eye(2), 1), np.ones(1))[0]
    np.testing.assert_allclose(np.diag(over.noise), [0.5e-9, (1 - np.exp(-2)) / 2], rtol=1e-13)
