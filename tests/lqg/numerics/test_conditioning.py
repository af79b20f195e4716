"""Plants whose covariances are singular, thin or in uneven units."""

import numpy as np
import pytest
from scipy import linalg, signal

import lqg
from lqg.model.sampling import hold

CART = (
    np.array([[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]]),
    np.array([[0], [1.82], [0], [4.55]]),
)


def chain(states):
    return np.eye(states, k=1), np.eye(states)[:, -1:], np.eye(states)[:1]


def sample(A, B, C, *, period, sensor=1e-4, change=None):
    """Sample a plant with noise on its inputs and weight on its outputs, in the state change · x."""
    if change is not None:
        back = np.linalg.inv(change)
        A, B, C = change @ A @ back, change @ B, C @ back
    plant = lqg.Plant(A, B, C, process_noise=B @ B.T, measurement_noise=sensor * np.eye(len(C)))
    return lqg.sample(plant, lqg.Cost(C.T @ C, np.eye(B.shape[1])), period=period, lag=0.4 * period)


def assert_same_cost(first, second, reliability):
    one, other = first.cost_bounds(reliability), second.cost_bounds(reliability)
    assert (other.lower, other.upper) == pytest.approx((one.lower, one.upper), rel=1e-7)
    one, other = first.expected_cost(reliability), second.expected_cost(reliability)
    assert one.lower <= other.upper * (1 + 1e-7) and other.lower <= one.upper * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("system", [chain(4), (*CART, np.eye(4)[[0, 2]])])
def test_an_exact_sensor_in_rotated_states(system, seed):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4))).Q
    loops = (sample(*system, period=0.1, sensor=0, change=change) for change in (None, rotation))
    assert_same_cost(*loops, 0.9)


def test_two_plants_side_by_side_in_very_different_units():
    system = linalg.block_diag(*[[[1, 1], [0, 1]]] * 2), np.eye(4)[:, [1, 3]], np.eye(4)[[0, 2]]
    units = np.diag([1e-6, 1e-5, 1e4, 1e6])
    assert_same_cost(sample(*system, period=0.01), sample(*system, period=0.01, change=units), 0.7)


def test_poor_units_do_not_hide_a_mode():
    system, units = (*CART, np.eye(4)[:1]), np.diag([1e-6, 1e-5, 1e4, 1e6])
    assert_same_cost(sample(*system, period=0.05), sample(*system, period=0.05, change=units), 0.95)


def test_a_companion_form_with_poles_over_five_decades():
    poles = np.array([0, -1, -1e2, -1e3, -1e4, -1e5])
    companion = signal.tf2ss([1e14], np.poly(poles))[:3]
    cascade = np.diag(poles) + np.diag([1, 1, 1e2, 1e3, 1e4], 1), 1e5 * np.eye(6)[:, 5:], np.eye(6)[:1]
    assert_same_cost(sample(*cascade, period=0.005), sample(*companion, period=0.005), 0.9)


def test_a_pendulum_seen_through_its_cart_near_the_critical_reliability():
    loop = sample(*CART, np.eye(4)[:1], period=0.05)
    near, nearer = (loop.cost_bounds(loop.critical_reliability + step).upper for step in (1e-4, 1e-5))
    # From Newton's method in 80 digits, on the same sampled matrices.
    assert (near, nearer) == pytest.approx((2.32144397728e13, 2.37086634204e15), rel=1e-6)


def test_a_pendulum_with_exact_sensors_and_no_losses():
    loop = sample(*CART, np.eye(4)[[0, 2]], period=0.01, sensor=0)
    # From Newton's method in 80 digits, on the same sampled matrices.
    assert loop.cost_bounds(1).upper == pytest.approx(14.582680085, rel=1e-6)
    assert np.isfinite(loop.controller().step([0.1, 0.0])).all()


def test_a_growing_mode_without_process_noise():
    rng = np.random.default_rng(0)
    for _ in range(20):
        A = rng.normal(size=(4, 4)) / 2
        A[1:, 0] = 0
        plant = lqg.Plant(
            A,
            np.eye(4),
            rng.normal(size=(2, 4)),
            process_noise=np.diag([1, 0, 0, 0]),
            measurement_noise=np.diag([0.01, 0.1]),
        )
        loop = lqg.sample(plant, lqg.Cost(np.eye(4), np.eye(4)), period=0.2, lag=0.1)
        over = hold(plant, loop.cost, np.array([0.2]))[0]
        expected = linalg.solve_discrete_are(
            over.transition.T, plant.C.T, over.noise, plant.measurement_noise
        )
        found = np.array(loop.controller().to_dict()["initial_covariance"])
        assert found == pytest.approx(expected, abs=1e-7 * expected.max())


def test_a_finite_horizon_that_starts_with_the_output_known():
    loop = sample(*chain(2), period=0.1, sensor=0)
    known, nearly = (
        loop.finite_horizon(0.5, duration=1, initial_covariance=np.diag([variance, 100]))
        for variance in (0, 1e-12)
    )
    assert known.upper == pytest.approx(nearly.upper, rel=1e-9)
    assert known.monte_carlo(2000, rng=0).lower < known.upper
