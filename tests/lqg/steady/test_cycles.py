"""Reliabilities that repeat in a cycle."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import lqg
from lqg.numerics import lyapunov

CYCLES = [[0.95, 0.6], [1, 0, 0.7], [0, 0.99, 0.9, 0, 0.8], np.random.default_rng(0).uniform(0.6, 1, 16)]


def on_papers_model(model, sensor):
    """Return the cost of a period given posteriors, and both steps of the filter."""
    size, S = len(model.Phi), np.zeros_like(model.Phi)
    response = np.hstack([model.Phi, model.Gamma])
    for _ in range(1000):
        joint = model.weight + response.T @ S @ response
        penalty = joint[:size, size:] @ np.linalg.solve(joint[size:, size:], joint[size:, :size])
        S = joint[:size, :size] - penalty
        S = (S + S.T) / 2

    def cost(P):
        return np.trace(S @ model.noise) + model.between + np.einsum("ij,...ij", penalty, P)

    def correct(P):
        return P - P @ model.C.T @ np.linalg.solve(model.C @ P @ model.C.T + sensor, model.C @ P)

    return cost, correct, lambda P: model.Phi @ (P + P.mT) / 2 @ model.Phi.T + model.noise


@pytest.mark.parametrize(("seed", "cycle"), list(enumerate(CYCLES)))
def test_the_bounds_are_the_limits_of_the_papers_recursions(random_problem, paper_model, seed, cycle):
    plant, weights = random_problem(seed, states=3, shift=0)
    model = paper_model(plant, weights, 0.2, 0.07)
    cost, correct, predict = on_papers_model(model, plant.measurement_noise)
    P, paid = np.array([model.noise] * 2), []
    for share in np.resize(cycle, 960):
        P = (1 - share) * P + share * np.array([0 * P[0], correct(P[1])])
        paid.append(cost(P) / 0.2)
        P = predict(P)
    bounds = lqg.sample(plant, weights, period=0.2, lag=0.07).cost_bounds(cycle)
    np.testing.assert_allclose(astuple(bounds), np.mean(paid[-len(cycle) :], axis=0), rtol=1e-7)


@pytest.mark.parametrize("cycle", [[0.99, 0.6], [1, 0, 0.7], [0, 0.99, 0.9, 0, 1], [1, 0]])
def test_the_bracket_against_every_history(unstable, loop, paper_model, cycle):
    model = paper_model(*unstable, 0.25, 0.1)
    cost, correct, predict = on_papers_model(model, unstable[0].measurement_noise)
    P, chance, paid = model.noise[None], np.ones(1), []
    for share in np.resize(cycle, 30):
        P, chance = np.concatenate([P, correct(P)]), np.outer([1 - share, share], chance).ravel()
        paid.append(chance @ cost(P) / 0.25)
        # Histories that have led to the same covariance go on as one.
        P, chance = predict(P[chance > 1e-14]), chance[chance > 1e-14]
        keys = np.log(np.abs(P[:, :2, :2])).reshape(-1, 4).round(7)
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        P, chance = P[first], np.bincount(group, chance)
    bracket, exact = loop.expected_cost(cycle, rtol=1e-5), np.mean(paid[-len(cycle) :])
    assert bracket.converged
    assert bracket.lower * (1 - 1e-7) <= exact <= bracket.upper * (1 + 1e-7)


def test_a_simulation_pays_the_bracket(loop):
    cycle = np.array([0.98, 0, 0.95, 0.9])
    arrivals = np.random.default_rng(0).random(20_000) < np.resize(cycle, 20_000)
    paid, bracket = lqg.simulate(loop, loop.controller(cycle), arrivals, rng=1), loop.expected_cost(cycle)
    assert paid.trusted and paid.lower < bracket.lower and bracket.upper < paid.upper
    assert paid.upper < loop.expected_cost(cycle.mean()).lower


def test_a_repeated_cycle_changes_nothing(unstable, loop):
    table = lqg.sweep(*unstable, period=0.25, lag=0.1, cycles=[0.8, [0.8] * 3, [0.9, 0.7], [0.7, 0.9] * 4])
    np.testing.assert_allclose(table.upper[::2], table.upper[1::2], rtol=1e-10)
    once, twice = (loop.expected_cost([0.9, 0.7] * times, rtol=1e-6) for times in (1, 2))
    assert once.upper == pytest.approx(twice.upper, rel=1e-6)


def test_the_mean_does_not_decide_stability(loop):
    assert [loop.stability(one) for one in (0.25, [1, 0, 0, 0])] == ["unstable", "stable"]
    assert loop.verdict([0.5, 0.1]).startswith("The loop is unstable")
    assert loop.verdict([0.7, 0.1]).startswith("Stability is not guaranteed")
    # With one output, the guarantee takes a geometric mean of the losses below 1/|det Φ|².
    scale = loop.critical_scale([0.9, 0.7])
    assert (1 - 0.9 * scale) * (1 - 0.7 * scale) == pytest.approx(np.exp(-2), rel=1e-7)
    assert loop.critical_scale(0.8) == loop.critical_reliability / 0.8
    assert loop.critical_scale([0, 0]) == np.inf


@pytest.mark.parametrize("growth", [0, 0.1])
def test_a_cycle_in_step_with_an_oscillation(growth):
    A = [[growth, np.pi / 2], [-np.pi / 2, growth]]
    plant = lqg.Plant(A, [[0], [1]], [[1, 0]], process_noise=np.eye(2), measurement_noise=1)
    loop = lqg.sample(plant, lqg.Cost(np.eye(2), 1), period=1, lag=0)
    assert [loop.stability(one) for one in ([1, 0], [1, 0, 0])] == ["not guaranteed", "stable"]
    assert loop.critical_scale([1, 0]) == loop.cost_bounds([1, 0]).upper == np.inf


def test_simulate_sees_that_the_poor_phase_shows_a_state_alone():
    A = [[0.1, np.pi / 2], [-np.pi / 2, 0.1]]
    plant = lqg.Plant(A, [[0], [1]], [[1, 0]], process_noise=np.eye(2), measurement_noise=1)
    loop = lqg.sample(plant, lqg.Cost(np.eye(2), 1), period=1, lag=0)
    draws = np.random.default_rng(0).random(1000)
    assert lqg.simulate(loop, loop.controller(), draws < 0.7, rng=0).trusted
    for given in (None, [1, 0.4]):
        with pytest.warns(lqg.AccuracyWarning, match="variance"):
            lqg.simulate(loop, loop.controller(), draws < np.resize([1, 0.4], 1000), rng=0, reliability=given)


def test_the_critical_scale_against_the_growth_of_the_noise_free_recursion():
    rng = np.random.default_rng(1)
    A, C = 0.3 * rng.normal(size=(4, 4)) + np.eye(4), block_diag([1, 1], [1, 1])
    plant = lqg.Plant(A, np.eye(4), C, process_noise=np.eye(4), measurement_noise=np.eye(2))
    loop, Phi = lqg.sample(plant, lqg.Cost(np.eye(4), np.eye(4)), period=0.1, lag=0), expm(0.1 * A)
    cycle = np.array([0.9, 0, 0.5]) * loop.critical_scale([0.9, 0, 0.5])

    def growth(shares):
        P, logs = np.eye(4), []
        for share in np.resize(shares, 3000):
            P = Phi @ (P - share * P @ C.T @ np.linalg.solve(C @ P @ C.T, C @ P)) @ Phi.T
            logs.append(np.log(np.trace(P)))
            P = (P + P.T) / (2 * np.trace(P)) + 1e-13 * np.eye(4)
        return np.mean(logs[1500:])

    assert growth(0.999 * cycle) > 0 > growth(1.001 * cycle)
    assert loop.stability(0.999 * cycle) != "stable" == loop.stability(1.001 * cycle)


def test_a_sweep_equals_single_loops_with_either_solver(random_problem, monkeypatch):
    problem, cycles = random_problem(2, states=3, outputs=2, shift=0), [0.8, [0, 0], *CYCLES, [0.7, 1]]
    periods = np.resize([0.1, 0.3], len(cycles))
    plain, sharp = (lqg.sweep(*problem, period=periods, lag=0.1, cycles=cycles, sharpen=s) for s in (0, 1))
    monkeypatch.setattr(lyapunov, "DENSE_ORDER", 0)
    for at, cycle in enumerate(cycles):
        loop = lqg.sample(*problem, period=periods[at], lag=0.1)
        np.testing.assert_allclose(astuple(loop.cost_bounds(cycle)), [plain.lower[at], plain.upper[at]], 1e-8)
        assert plain.lower[at] <= sharp.lower[at] <= loop.expected_cost(cycle, rtol=0.01).upper


def test_bad_cycles(unstable, loop):
    for cycle in ([], [[0.9, 0.8]], [0.9, 1.1], [0.9, np.nan]):
        with pytest.raises(lqg.InputError, match=r"^reliability: must"):
            loop.cost_bounds(cycle)
        with pytest.raises(lqg.InputError, match=r"^cycles\[1\]: must"):
            lqg.sweep(*unstable, period=0.25, lag=0, cycles=[0.9, cycle])
    with pytest.raises(lqg.InputError, match=r"^reliability: is a cycle"):
        loop.controller([0.9, 0.8], filter="constant")
    with pytest.raises(lqg.InputError, match="either it or cycles"):
        lqg.sweep(*unstable, period=0.25, lag=0, reliability=1, cycles=[1])
