"""Loops that act on each sample as soon as it arrives."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy.stats import nbinom

import lqg
from lqg.numerics import lyapunov, riccati
from lqg.steady import stationary


def six_hops(pdr, slots):
    return nbinom.pmf(np.arange(1, slots + 1) - 6, 6, pdr)


def test_the_reference_values(unstable, reference):
    for case in reference["on_arrival"]["cases"]:
        loop = lqg.on_arrival(*unstable, period=case["period"], slot=0.01)
        arrival = six_hops(case["pdr"], round(case["period"] * 100))
        assert loop.cost_bounds(arrival).upper == pytest.approx(case["cost_upper"], rel=1e-8)
        assert abs(loop.expected_cost(arrival).upper - case["simulated_cost"]) < 3 * case["standard_error"]


@pytest.mark.parametrize("criterion", ["per-second", "per-sample"])
def test_one_slot_a_period_is_a_fixed_lag(random_problem, criterion):
    problem = random_problem(3)
    fixed, prompt = lqg.sample(*problem, period=0.2, lag=0.2), lqg.on_arrival(*problem, period=0.2, slot=0.2)
    np.testing.assert_allclose(
        astuple(prompt.expected_cost([[0.9], [0.6]], criterion=criterion)),
        astuple(fixed.expected_cost([0.9, 0.6], criterion=criterion)),
    )


@pytest.mark.parametrize(
    "arrival", [[[0.3, 0, 0.4, 0.2]], [[0.6, 0.3, 0, 0], [0, 0, 0, 0], [0, 0.1, 0.2, 0.7]]]
)
def test_a_simulation_slot_by_slot_pays_the_bracket(unstable, paper_model, arrival):
    (plant, cost), rng, runs = unstable, np.random.default_rng(0), 6000
    loop, exact = lqg.on_arrival(plant, cost, period=0.24, slot=0.06), paper_model(plant, cost, 0.06, 0)
    model, C, sensor = loop.slot_model(), plant.C[0], plant.measurement_noise.item()
    Phi, drive, noise = exact.Phi[:2, :2], exact.Gamma[:2], exact.noise[:2, :2]
    np.testing.assert_allclose(np.hstack(astuple(model)[:3]), np.hstack([Phi, drive, noise]), rtol=1e-8)
    x, estimate, P, paid = np.zeros((runs, 2)), np.zeros((runs, 2)), np.zeros((runs, 2, 2)), np.zeros(runs)
    for period in range(90):
        when = np.searchsorted(np.cumsum(arrival[period % len(arrival)]), rng.random(runs))
        gain = P @ C / (P @ C @ C + sensor)[:, None]
        news = gain * ((x - estimate) @ C + rng.normal(size=runs) * sensor**0.5)[:, None]
        P = P - (when < 4)[:, None, None] * gain[:, :, None] * (P @ C)[:, None]
        for slot in range(4):
            u = -estimate @ model.gain.T
            held = np.hstack([x, 0 * u, u])
            paid += (period >= 30) * (np.einsum("ki,ki->k", held @ exact.weight, held) + exact.between) / 14.4
            x = x @ Phi.T + u @ drive.T + rng.normal(size=(runs, 2)) @ np.linalg.cholesky(noise).T
            news, P = news @ Phi.T, Phi @ (P + P.mT) / 2 @ Phi.T + noise
            estimate = estimate @ Phi.T + u @ drive.T + (when == slot)[:, None] * news
    bracket, bounds = loop.expected_cost(arrival), loop.cost_bounds(arrival)
    assert bracket.converged and bounds.lower <= bracket.lower <= bracket.upper <= bounds.upper
    assert abs(paid.mean() - bracket.upper) < 4 * paid.std() / runs**0.5 < 0.03 * bracket.upper


@pytest.mark.parametrize(("criterion", "dense"), [("per-second", 10), ("per-sample", 0)])
def test_the_slopes_against_differences(random_problem, monkeypatch, criterion, dense):
    monkeypatch.setattr(lyapunov, "DENSE_ORDER", dense)
    problem, rng = random_problem(2, states=3, outputs=2, shift=0), np.random.default_rng(0)
    loops = lqg.ArrivalSweep(*problem, period=[0.3, 0.2], slot=0.1)
    arrivals = [rng.uniform(0.2, 0.3, (3, 3)), np.array([0.3, 0.5])]
    found = loops.evaluate(arrivals, criterion=criterion)
    for at, arrival in enumerate(arrivals):
        single = lqg.on_arrival(*problem, period=arrival.shape[-1] / 10, slot=0.1)
        assert found.upper[at] == pytest.approx(single.cost_bounds(arrival, criterion=criterion).upper)
        nudges = 1e-5 * np.eye(arrival.size).reshape(-1, *arrival.shape)
        above, below = (
            loops.evaluate(arrival + sign * nudges, which=[at] * arrival.size, criterion=criterion).upper
            for sign in (1, -1)
        )
        np.testing.assert_allclose(found.gradient[at].ravel(), (above - below) / 2e-5, rtol=1e-5)
        # Moving arrivals between slots leaves the covariance alone, so the weights are exact for that.
        moved = loops.evaluate([arrival[..., ::-1]], which=[at], criterion=criterion).upper[0]
        change = np.sum(found.weights[at] * (arrival[..., ::-1] - arrival))
        assert moved - found.upper[at] == pytest.approx(change, rel=1e-6)
        assert (found.gradient[at] < found.weights[at]).all() and (found.weights[at] < 0).all()


def test_an_unstable_loop_has_no_slopes(unstable):
    found = lqg.ArrivalSweep(*unstable, period=[0.2, 0.2], slot=0.1).evaluate([[0.1, 0], [0.5, 0.4]])
    assert np.isinf(found.upper).tolist() == np.isnan(found.weights).all(axis=1).tolist() == [True, False]


def test_a_wrong_feedback_gives_no_cost(unstable, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stationary, "stabilising_solution", lambda *x: 1.001 * riccati.stabilising_solution(*x))
        loop = lqg.on_arrival(*unstable, period=0.2, slot=0.1)
    with pytest.raises(lqg.NumericalError, match="cannot be confirmed"):
        loop.cost_bounds([0.5, 0.4])


def test_bad_arguments(unstable):
    with pytest.raises(lqg.InputError, match=r"^period: must be a whole number of slots"):
        lqg.on_arrival(*unstable, period=0.25, slot=0.1)
    loop = lqg.on_arrival(*unstable, period=0.2, slot=0.1)
    for arrival, message in [(0.9, "2 slots"), ([0.5, 0.9], "not by it"), ([-0.1, 1], "negative")]:
        with pytest.raises(lqg.InputError, match=f"^reliability: .*{message}"):
            loop.cost_bounds(arrival)
