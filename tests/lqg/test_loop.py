"""The stationary gain, the cost bounds and the stability verdict."""

import pickle
import subprocess
import sys
from dataclasses import astuple

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import lqg
from lqg.numerics import lyapunov


def paper_bounds(model, measurement_noise, reliability):
    """Return the gain and both bounds per sample, just as the paper writes them."""
    Phi, Gamma, C, size = model.Phi, model.Gamma, model.C, len(model.Phi)
    weight = (model.weight + model.weight.T) / 2
    Q, N, R = weight[:size, :size], weight[:size, size:], weight[size:, size:]
    S = solve_discrete_are(Phi, Gamma, Q, R, s=N)
    gain = np.linalg.solve(Gamma.T @ S @ Gamma + R, Gamma.T @ S @ Phi + N.T)
    low = (1 - reliability) * solve_discrete_lyapunov(np.sqrt(1 - reliability) * Phi, model.noise)
    P = np.eye(size)
    for _ in range(3000):
        high = P - reliability * P @ C.T @ np.linalg.solve(C @ P @ C.T + measurement_noise, C @ P)
        P = Phi @ (high + high.T) / 2 @ Phi.T + model.noise
    penalty = Phi.T @ S @ Phi + Q - S
    return gain, [np.trace(S @ model.noise + penalty @ error) for error in (low, high)]


@pytest.mark.parametrize("lag", [0, 0.07, 0.2])
@pytest.mark.parametrize("states", [1, 3, 4, 12])
def test_against_the_papers_formulas(random_problem, paper_model, states, lag):
    plant, cost = random_problem(states, states=states, inputs=2)
    loop, model = lqg.sample(plant, cost, period=0.2, lag=lag), paper_model(plant, cost, 0.2, lag)
    gain, bounds = paper_bounds(model, plant.measurement_noise, 0.8)
    np.testing.assert_allclose(loop.gain, gain, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(astuple(loop.cost_bounds(0.8, criterion="per-sample")), bounds, rtol=1e-8)
    np.testing.assert_allclose(astuple(loop.cost_bounds(0.8)), (bounds + model.between) / 0.2, rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_loss_free_against_python_control(random_problem, paper_model, seed):
    control = pytest.importorskip("control")
    plant, cost = random_problem(seed)
    n, period = len(plant.A), 0.1
    model = paper_model(plant, cost, period, period)
    weight = model.weight[: len(model.Phi), : len(model.Phi)]
    weight, noise = (weight + weight.T) / 2, (model.noise + model.noise.T)[:n, :n] / 2
    sampled = control.c2d(control.ss(plant.A, plant.B, plant.C, 0), period)
    K, S, _ = control.dlqr(sampled, weight[:n, :n], weight[n:, n:], weight[:n, n:])
    _, P, _ = control.dlqe(sampled.A, np.eye(n), plant.C, noise, plant.measurement_noise)
    # With a lag of one period, the feedback acts on the Kalman predictor.
    penalty = K.T @ (sampled.B.T @ S @ sampled.B + weight[n:, n:]) @ K
    expected = (np.trace(S @ noise + penalty @ P) + model.between) / period

    loop = lqg.sample(plant, cost, period=period, lag=period)
    np.testing.assert_allclose(loop.gain, K @ np.hstack([sampled.A, sampled.B]), rtol=1e-7)
    assert loop.cost_bounds(1).upper == pytest.approx(expected, rel=1e-8)
    assert loop.expected_cost(1).lower == pytest.approx(expected, rel=1e-8)


def test_the_three_verdicts(loop):
    assert loop.necessary_reliability == pytest.approx(1 - np.exp(-0.5))
    assert loop.critical_reliability == pytest.approx(1 - np.exp(-1))
    for reliability, word, finite in [
        (0, "unstable", 0),
        (loop.necessary_reliability, "unstable", 0),
        (0.5, "not guaranteed", 1),
        (loop.critical_reliability, "not guaranteed", 1),
        (0.64, "stable", 2),
    ]:
        assert loop.stability(reliability) == word
        assert f" {word}:" in loop.verdict(reliability)
        assert np.isfinite(astuple(loop.cost_bounds(reliability))).sum() == finite
    assert "0.632122 is above the critical 0.632121" in loop.verdict(0.632122)


def test_a_stable_plant_needs_no_samples_but_an_integrator_does():
    stable, integrator = (
        lqg.sample(lqg.Plant(A, 1, 1, process_noise=3, measurement_noise=0), lqg.Cost(1, 1), period=1, lag=0)
        for A in (-2, 0)
    )
    assert astuple(stable.cost_bounds(0)) == pytest.approx((3 / 4, 3 / 4))
    assert stable.stability(0) == integrator.stability(1e-6) == "stable"
    assert integrator.stability(0) == "unstable"
    # An exact measurement of the whole state is what the lower bound assumes.
    assert integrator.cost_bounds(1e-3).upper == pytest.approx(integrator.cost_bounds(1e-3).lower, rel=1e-9)


def test_the_upper_bound_has_a_simple_pole_at_the_critical_reliability(loop):
    residues = [gap * loop.cost_bounds(loop.critical_reliability + gap).upper for gap in (1e-5, 1e-6, 1e-8)]
    np.testing.assert_allclose(residues, residues[0], rtol=1e-4)


def test_a_failed_solve_is_never_silent(loop):
    reliability = np.nextafter(loop.critical_reliability, 1)
    with pytest.warns(lqg.AccuracyWarning, match="ill-conditioned"):
        assert loop.cost_bounds(reliability).upper == np.inf
    with pytest.raises(lqg.NumericalError):
        loop.controller(reliability, filter="constant")


def test_an_unstable_mode_without_noise_is_still_stabilised():
    plant = lqg.Plant(1, 1, 1, process_noise=0, measurement_noise=1)
    design = lqg.sample(plant, lqg.Cost(1, 1), period=0.1, lag=0).controller(1, filter="constant").to_dict()
    assert design["filter_gain"][0][0] == pytest.approx(1 - np.exp(-0.2))


@pytest.mark.parametrize("seed", range(5))
def test_the_units_of_the_states_do_not_matter(random_problem, seed):
    plant, cost = random_problem(seed, states=3)
    to = np.array([[1e-3], [1], [1e3]])
    scaled = lqg.Plant(
        to * plant.A / to.T,
        to * plant.B,
        plant.C / to.T,
        process_noise=to * plant.process_noise * to.T,
        measurement_noise=plant.measurement_noise,
    )
    problems = (plant, cost), (scaled, lqg.Cost(cost.Q / to / to.T, cost.R, cost.N / to))
    bounds = [astuple(lqg.sample(*pair, period=0.2, lag=0.1).cost_bounds(0.8)) for pair in problems]
    np.testing.assert_allclose(*bounds, rtol=1e-8)


def test_both_linear_solvers_agree(random_problem, monkeypatch):
    problem = random_problem(3, states=5, outputs=2, shift=-0.5)

    def figures():
        loop = lqg.sample(*problem, period=0.2, lag=0.1)
        return loop.critical_reliability, *astuple(loop.cost_bounds(loop.critical_reliability + 0.01))

    dense = figures()
    monkeypatch.setattr(lyapunov, "DENSE_ORDER", 0)
    np.testing.assert_allclose(figures(), dense, rtol=1e-6)


@pytest.mark.parametrize("margin", [1e-4, 0.3])
def test_fifty_states_solve_the_modified_riccati_equation(random_problem, margin):
    plant, cost = random_problem(0, states=50, inputs=5, outputs=3, shift=0.7)
    loop = lqg.sample(plant, cost, period=0.2, lag=0.1)
    reliability = loop.critical_reliability + margin
    design = loop.controller().to_dict()
    Phi, C, units = np.array(design["transition"]), plant.C, loop._design.units.state
    P = np.outer(units, units) * loop._prior(reliability, loop._design.plant.measurement_noise)
    posterior = P - reliability * P @ C.T @ np.linalg.solve(C @ P @ C.T + plant.measurement_noise, C @ P)
    assert np.abs(Phi @ posterior @ Phi.T + design["process_noise"] - P).max() < 1e-11 * np.abs(P).max()
    assert np.linalg.eigvalsh(P)[0] > 0
    assert 0 < loop.cost_bounds(reliability).lower < loop.cost_bounds(reliability).upper < np.inf


def test_a_loop_survives_pickling(loop):
    assert pickle.loads(pickle.dumps(loop)).cost_bounds(0.8) == loop.cost_bounds(0.8)


def test_heavy_packages_are_not_imported():
    script = "import sys, lqg; print(*{'numba', 'scipy.signal', 'control', 'cmdp_lp'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
