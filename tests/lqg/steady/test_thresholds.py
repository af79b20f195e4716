import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import lqg


def critical(A, C, period=0.25):
    identity = np.eye(len(A))
    plant = lqg.Plant(A, identity, C, process_noise=identity, measurement_noise=np.eye(len(C)))
    return lqg.sample(plant, lqg.Cost(identity, identity), period=period, lag=0).critical_reliability


def test_the_closed_forms_ignore_stable_modes_and_repeated_outputs():
    A = np.diag([1.0, 0.4, -2.0])
    assert critical(A, [[1, 1, 0], [2, 2, 1]]) == pytest.approx(1 - np.exp(-0.5 * 1.4))
    assert critical(A, [[1, 0, 1], [1, 1, 1]]) == pytest.approx(1 - np.exp(-0.5))


def test_separate_subsystems_need_what_the_worst_one_needs():
    A, C = np.diag([1.0, 0.8, 1.2, 0.1]), block_diag([1, 1], [1, 1])
    mix = np.random.default_rng(0).normal(size=(4, 4))
    found = critical(mix @ A @ np.linalg.inv(mix), C @ np.linalg.inv(mix))
    assert found == pytest.approx(1 - np.exp(-0.5 * 1.8), abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_against_the_growth_of_the_noise_free_recursion(seed):
    rng = np.random.default_rng(seed)
    A, C = 0.3 * rng.normal(size=(5, 5)) + np.eye(5), rng.normal(size=(2, 5))
    Phi, found = expm(0.25 * A), critical(A, C)

    def growth(reliability):
        P, logs = np.eye(5), []
        for _ in range(4000):
            P = Phi @ (P - reliability * P @ C.T @ np.linalg.solve(C @ P @ C.T, C @ P)) @ Phi.T
            logs.append(np.log(np.trace(P)))
            P = (P + P.T) / (2 * np.trace(P)) + 1e-13 * np.eye(5)
        return np.mean(logs[2000:])

    assert growth(found - 1e-4) > 0 > growth(found + 1e-4)
