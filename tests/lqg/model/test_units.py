"""Costs do not depend on how the plant is written, and none leaves unconfirmed."""

from dataclasses import astuple

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import lqg
from lqg.finite import horizon
from lqg.numerics import riccati
from lqg.steady import stationary


def rewritten(plant, cost, x, u, y, speed=1.0):
    """Return the problem in the variables x · state, u · input and y · output, `speed` times faster."""
    X, U = np.linalg.inv(x), np.linalg.inv(u)
    return lqg.Plant(
        speed * x @ plant.A @ X,
        speed * x @ plant.B @ U,
        y @ plant.C @ X,
        process_noise=speed * x @ plant.process_noise @ x.T,
        measurement_noise=y @ plant.measurement_noise @ y.T,
    ), lqg.Cost(X.T @ cost.Q @ X, U.T @ cost.R @ U, X.T @ cost.N @ U)


@given(seed=st.integers(0, 10**6), mixed=st.booleans(), data=st.data())
def test_a_change_of_coordinates_or_units_leaves_the_cost_alone(random_problem, seed, mixed, data):
    def units(size):
        return np.diag(10 ** np.array(data.draw(st.lists(st.floats(-6, 6), min_size=size, max_size=size))))

    def figures(loop, reliability):
        finite = loop.finite_horizon(reliability, duration=10 * loop.period)
        return *astuple(loop.cost_bounds(reliability)), finite.lower, finite.upper

    plant, cost = random_problem(seed)
    x, u, y, speed = (units(size) for size in (*plant.B.shape, len(plant.C), 1))
    if mixed:
        x = x @ np.linalg.qr(np.random.default_rng(seed).normal(size=x.shape)).Q
    speed = speed.item()
    loop = lqg.sample(plant, cost, period=0.2, lag=0.1)
    other = lqg.sample(*rewritten(plant, cost, x, u, y, speed), period=0.2 / speed, lag=0.1 / speed)
    reliability = (1 + loop.critical_reliability) / 2
    assert other.critical_reliability == pytest.approx(loop.critical_reliability, abs=1e-6)
    assert figures(other, reliability) == pytest.approx(figures(loop, reliability), rel=1e-6)


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_gains_and_controllers_are_in_the_users_units(random_problem, kind):
    problem = random_problem(6, states=3, inputs=2, outputs=2)
    x, u, y = np.array([1e-6, 1, 1e6]), np.array([1e5, 1e-4]), np.array([1e-5, 1e6])
    loop, other = (
        lqg.sample(*pair, period=0.2, lag=0.1)
        for pair in (problem, rewritten(*problem, *map(np.diag, (x, u, y))))
    )
    np.testing.assert_allclose(other.gain, u[:, None] * loop.gain / np.append(x, u), rtol=1e-8)
    first, second = (each.controller(0.9, filter=kind) for each in (loop, other))
    for measurement in np.random.default_rng(0).normal(size=(5, 2)):
        np.testing.assert_allclose(second.step(y * measurement), u * first.step(measurement), rtol=1e-7)
    plain = loop.finite_horizon(0.9, duration=1, terminal_weight=np.eye(3), initial_covariance=np.eye(3))
    scaled = other.finite_horizon(
        0.9, duration=1, terminal_weight=np.diag(x**-2), initial_covariance=np.diag(x**2)
    )
    np.testing.assert_allclose(scaled.gains, u[:, None] * plain.gains / np.append(x, u), rtol=1e-8)
    assert scaled.monte_carlo(50, rng=0).mean == pytest.approx(plain.monte_carlo(50, rng=0).mean, rel=1e-8)
    measured = lqg.simulate(other, second, np.ones(5000, dtype=bool), rng=0)
    assert measured.lower < loop.cost_bounds(1).upper < measured.upper


def on_output(system, period, lag=0.0):
    plant = lqg.Plant.from_system(system, input_noise=1, measurement_noise=0.01)
    return lqg.sample(plant, lqg.Cost.on_outputs(plant, 1, 1), period=period, lag=lag)


@pytest.mark.parametrize(
    ("lags", "period", "right"), [(4, 0.02, 0.82882480246308), (5, 0.001, 0.7764335118008)]
)
def test_a_servo_behind_fast_lags(lags, period, right):
    loop = on_output(signal.lti([], [0, -1] + [-6000] * lags, 6000.0**lags), period)
    # From a chain of first-order lags, in 60 digits.
    assert loop.cost_bounds(1).upper == pytest.approx(right, rel=1e-10)


def test_very_slow_poles_beside_a_very_fast_one():
    stiff, slow = signal.lti([], [-1e-5, -2e-5, -1e8], 1e8), signal.lti([], [-1e-5, -2e-5], 1)
    loops = [on_output(system, 0.05) for system in (stiff, slow)]
    assert loops[0].stability(0) == "stable"
    assert loops[0].cost_bounds(0.8).upper == pytest.approx(loops[1].cost_bounds(0.8).upper, rel=1e-6)


@pytest.mark.parametrize("factor", [[1, 0], [1, -3], [1, -2, 1], [1, 0, 4], [1, 5e4]])
def test_a_common_factor_is_cancelled(factor):
    top, bottom = [1e4, 2e4], np.poly([0, -1, -1e4])
    padded = on_output(signal.lti(np.polymul(top, factor), np.polymul(bottom, factor)), 0.1)
    assert len(padded.plant.A) == 3
    right = on_output(signal.lti(top, bottom), 0.1).cost_bounds(0.8).upper
    assert padded.cost_bounds(0.8).upper == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize("equation", ["control", "filter"])
def test_a_wrong_riccati_solution_gives_no_cost(unstable, monkeypatch, equation):
    def spoil():
        monkeypatch.setattr(
            stationary, "stabilising_solution", lambda *given: 1.001 * riccati.stabilising_solution(*given)
        )

    if equation == "control":
        spoil()
    loop = lqg.sample(*unstable, period=0.25, lag=0.1)
    monkeypatch.undo()
    if equation == "filter":
        spoil()
    with pytest.raises(lqg.NumericalError, match="cannot be confirmed"):
        loop.cost_bounds(0.9)
    spoil()
    with pytest.warns(lqg.AccuracyWarning):
        table = lqg.sweep(*unstable, period=0.25, lag=0.1, reliability=0.9, sharpen=True)
    assert (table.lower[0], table.upper[0]) == (0, np.inf)


def test_a_wrong_feedback_gives_no_cost_over_a_horizon(loop, monkeypatch):
    def spoiled(*given, right=horizon._step_back):
        feedback, *rest = right(*given)
        return 1.01 * feedback, *rest

    monkeypatch.setattr(horizon, "_step_back", spoiled)
    with pytest.raises(lqg.NumericalError, match="cannot be confirmed"):
        loop.finite_horizon(0.9, duration=5)


@pytest.mark.parametrize("part", [0, 1])
def test_a_wrong_filter_gives_no_cost_over_a_horizon(loop, monkeypatch, part):
    def spoiled(filtering, right=horizon._error_bounds):
        return [1.01 * each if index == part else each for index, each in enumerate(right(filtering))]

    monkeypatch.setattr(horizon, "_error_bounds", spoiled)
    with pytest.raises(lqg.NumericalError, match="cannot be confirmed"):
        loop.finite_horizon(0.9, duration=5)


def test_a_wrong_loss_free_filter_does_not_sharpen_a_bound(unstable, loop, monkeypatch):
    def spoiled(self, index, reliability, noise, right=stationary.Designs.priors):
        return right(self, index, reliability, noise * (100 if reliability[0] == 1 else 1))

    monkeypatch.setattr(stationary.Designs, "priors", spoiled)
    table = lqg.sweep(*unstable, period=0.25, lag=0.1, reliability=0.9, sharpen=True)
    assert table.lower[0] == pytest.approx(loop.cost_bounds(0.9).lower, rel=1e-12)


def filtered_and_delayed(top, bottom, order, corner, terms, delay):
    """Return a plant behind a Butterworth filter and a Padé delay: multiplied out, and in sections."""

    def section(pole, passes_all):
        speed = abs(pole)
        bottom = np.poly([pole / speed, pole.conjugate() / speed])
        top = bottom * [1, -1, 1] if passes_all else [1]
        A, B, C, D = signal.tf2ss(top, bottom)
        return control.ss(speed * A, speed * B, C, D)

    chain = control.ss(*signal.tf2ss(top, bottom))
    for passes_all, poles in enumerate(
        [corner * signal.buttap(order)[1], np.roots(control.pade(1, terms)[1]) / delay]
    ):
        for pole in poles[poles.imag > 0]:
            chain = section(pole, passes_all) * chain
    lags = control.tf(*signal.butter(order, corner, analog=True)) * control.tf(*control.pade(delay, terms))
    return control.tf(top, bottom) * lags, chain


@pytest.mark.parametrize(
    ("parts", "period", "R"),
    [
        (([1], [1, 1, 0], 8, 5e4, 6, 2e-3), 3e-3, 1e-3),  # Q has entries beyond 1e100
        (([1], [1, 1, 0], 6, 25079, 6, 2.6e-4), 1e-3, 0),  # the input looks free beside the fast modes
        (([1, 2], [1, 0.2, 4, 0], 4, 100, 2, 1.35e-3), 1.487e-3, 0),  # the first filter gain looks unstable
    ],
)
def test_filters_and_delays_cost_the_same_multiplied_out(parts, period, R):
    costs = []
    for system in filtered_and_delayed(*parts):
        plant = lqg.Plant.from_system(system, input_noise=1, measurement_noise=0.01)
        loop = lqg.sample(plant, lqg.Cost.on_outputs(plant, 1, R), period=period, lag=period / 3)
        costs.append([loop.cost_bounds(reliability).upper for reliability in (0.9, 1)])
    assert np.isfinite(costs).all()
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@pytest.mark.parametrize(("noise", "weight"), [(0, 1), (1, 0)])
def test_a_stable_plant_without_noise_or_without_weight_costs_nothing(noise, weight):
    plant = lqg.Plant(
        [[-1, 2], [0, -3]], [[0], [1]], [[1, 0]], process_noise=noise * np.eye(2), measurement_noise=1
    )
    loop = lqg.sample(plant, lqg.Cost(weight * np.eye(2), 1), period=0.1, lag=0.04)
    assert loop.expected_cost(0.7) == lqg.Bracket(0, 0, converged=True)
