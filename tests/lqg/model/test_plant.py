"""What is accepted as a plant, a cost or an argument, and what is refused."""

import dataclasses
import re

import numpy as np
import pytest

import lqg

GOOD = {
    "A": [[0, 1], [0, 0]],
    "B": [[0], [1]],
    "C": [[1, 0]],
    "process_noise": np.eye(2),
    "measurement_noise": 1,
}


def refused(message):
    return pytest.raises(lqg.InputError, match=f"^{re.escape(message)}")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[0, np.nan], [0, 0]]}, "A: must be finite"),
        ({"A": [[0, 1j], [0, 0]]}, "A: must be real"),
        ({"A": [[0, 1], [0]]}, "A: must be numbers, in rows of equal length"),
        ({"A": "[0 1; 0 0]"}, "A: must hold only numbers"),
        ({"A": []}, "A: is empty"),
        ({"A": [[0, 1]]}, "A: is 1×2, but must be 1×1 (square)"),
        ({"A": -np.eye(lqg.MAX_ORDER + 1)}, "A: is 201×201, over the limit of 200"),
        ({"B": [[0, 1]]}, "B: is 1×2, but must be 2×2 to match A, which is 2×2"),
        ({"B": [0, 1]}, "B: must be a matrix"),
        ({"C": 1}, "C: is 1×1, but must be 1×2"),
        ({"process_noise": [[1, 0.5], [0, 1]]}, "process_noise: must be symmetric"),
        ({"process_noise": np.diag([1e6, -1e-6])}, "process_noise: must be positive semidefinite"),
        ({"measurement_noise": np.eye(2)}, "measurement_noise: is 2×2, but must be 1×1"),
        ({"B": [[1], [0]]}, "B: the plant cannot be stabilised, as no input moves its mode at s = 0"),
        ({"A": np.diag([-1, 2])}, "C: the plant is not detectable, as no output shows its mode at s = 2"),
        ({"process_noise": np.diag([1, 0])}, "process_noise: does not reach the undamped mode at s = 0"),
        (
            {"C": [[1, 0], [2, 0]], "measurement_noise": np.zeros((2, 2))},
            "measurement_noise: some combination",
        ),
    ],
)
def test_bad_plants(change, message):
    with refused(message):
        lqg.Plant(**GOOD | change)


@pytest.mark.parametrize("seed", range(10))
def test_a_hidden_repeated_mode_is_found_in_any_coordinates(seed):
    mix = np.random.default_rng(seed).normal(size=(3, 3))
    back = np.linalg.inv(mix)
    good = GOOD | {
        "A": mix @ np.eye(3, k=1) @ back,
        "B": mix[:, 2:],
        "C": back[:1],
        "process_noise": np.eye(3),
    }
    lqg.Plant(**good)
    with refused("C: the plant is not detectable"):
        lqg.Plant(**good | {"C": back[1:2]})
    with refused("B: the plant cannot be stabilised"):
        lqg.Plant(**good | {"B": mix[:, 1:2]})


def test_a_slow_stable_mode_may_be_hidden_beside_a_fast_one():
    plant = lqg.Plant(**GOOD | {"A": np.diag([-0.01, -1e6]), "C": [[0, 1]]})
    bounds = lqg.sample(plant, lqg.Cost(np.eye(2), 1), period=0.1, lag=0).cost_bounds(0.5)
    assert bounds.upper == pytest.approx(1 / 0.02 + 1 / 2e6)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ((np.diag([1, -1]), 1), "Q: must be positive semidefinite"),
        ((np.eye(2), -1), "R: must be positive semidefinite"),
        ((np.eye(2), 1, [[1, 0]]), "N: is 1×2, but must be 2×1"),
        ((np.eye(2), 1, [[1], [1]]), "N: is too large"),
        ((1, 1), "Q: is 1×1, but must be 2×2"),
        ((np.eye(2), np.eye(2)), "R: is 2×2, but must be 1×1"),
        ((np.diag([0, 1]), 1), "Q: puts no cost on the mode at s = 0"),
    ],
)
def test_bad_costs(weights, message):
    with refused(message):
        lqg.sample(lqg.Plant(**GOOD), lqg.Cost(*weights), period=0.1, lag=0)


def test_rounding_in_a_weight_is_accepted():
    assert np.array_equal(lqg.Cost([[1, 1e-17], [-1e-17, -1e-17]], 1).Q, np.diag([1, -1e-17]))


def test_a_plant_is_a_frozen_copy():
    A = np.array([[-1.0]])
    plant = lqg.Plant(A, 1, 1, process_noise=1, measurement_noise=1)
    A[0, 0] = 5
    assert plant.A.tolist() == [[-1.0]] and plant.B.dtype == float
    with pytest.raises(dataclasses.FrozenInstanceError):
        plant.A = A
    with pytest.raises(ValueError, match="read-only"):
        plant.A[0, 0] = 5


@pytest.mark.parametrize(
    ("period", "lag", "message"),
    [
        (0, 0, "period: must be positive"),
        (np.inf, 0, "period: must be finite"),
        (100, 0, "period: in 100 s the plant grows"),
        (0.1, -0.01, "lag: must not be negative"),
    ],
)
def test_bad_timing(unstable, period, lag, message):
    with refused(message):
        lqg.sample(*unstable, period=period, lag=lag)


def test_a_lag_over_the_period_by_rounding_is_the_period(unstable):
    assert lqg.sample(*unstable, period=0.3, lag=3 * 0.1).lag == 0.3


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda loop: loop.cost_bounds(82), "reliability"),
        (lambda loop: loop.stability(np.nan), "reliability"),
        (lambda loop: loop.cost_bounds(1, criterion="per second"), "criterion"),
        (lambda loop: loop.expected_cost(1, rtol=0), "rtol"),
        (lambda loop: loop.expected_cost(1, max_updates=-1), "max_updates"),
        (lambda loop: loop.controller(filter="constant"), "reliability"),
        (lambda loop: loop.controller(0.5, filter="constant"), "reliability"),
        (lambda loop: loop.controller(filter="kalman"), "filter"),
        (lambda loop: loop.finite_horizon(1, duration=0), "duration"),
        (lambda loop: loop.finite_horizon(1, duration=1e12), "duration"),
        (lambda loop: loop.finite_horizon(1, duration=1, terminal_weight=1), "terminal_weight"),
        (lambda loop: loop.finite_horizon(1, duration=1).monte_carlo(1), "runs"),
        (lambda loop: loop.finite_horizon(1, duration=1).monte_carlo(9, rng=-1), "rng"),
    ],
)
def test_bad_arguments_are_named(loop, call, name):
    with refused(f"{name}: "):
        call(loop)


def test_an_input_may_be_free_if_it_moves_a_weighted_state():
    plant = lqg.Plant(**GOOD | {"A": [[0, 1], [-1, 2]], "measurement_noise": 0.01})
    loop = lqg.sample(plant, lqg.Cost(np.eye(2), 0), period=0.1, lag=0.05)
    assert loop.cost_bounds(1).upper == pytest.approx(10.533695352913, rel=1e-10)  # from 60 digits
    twins = lqg.Plant(**GOOD | {"B": [[0, 0], [1, 1]]})
    with refused("R: leaves some steady input free"):
        lqg.sample(twins, lqg.Cost(np.eye(2), np.zeros((2, 2))), period=0.1, lag=0)


def test_weights_formed_in_single_precision():
    for row in np.random.default_rng(1).normal(size=(50, 1, 4)).astype(np.float32):
        joint = row.T @ row
        cost = lqg.Cost(joint[:3, :3], joint[3:, 3:], joint[:3, 3:])
        assert pytest.approx(joint[:3, :3], rel=1e-5) == cost.Q
        assert np.linalg.eigvalsh(cost.Q)[0] > -1e-14 * cost.Q.max()
    with refused("Q: must be positive semidefinite"):
        lqg.Cost(np.float32([[1, 1.001], [1.001, 1]]), 1)


def test_a_masked_entry_is_not_read():
    with refused("A: must be finite"):
        lqg.Plant(**GOOD | {"A": np.ma.masked_equal(GOOD["A"], 1)})
