"""Discrete time, dead time, long lags and feedthrough, against routes that share nothing with the design."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import pade
from scipy.linalg import block_diag, expm, solve_discrete_are
from scipy.special import factorial

import lqg

DT = 0.1


def changed(plant, **changes):
    return lqg.Plant(**vars(plant) | changes)


@pytest.fixture(scope="module")
def problem(random_problem):
    """Make an unstable plant with two inputs, two outputs and feedthrough."""
    plant, cost = random_problem(8, states=3, inputs=2, outputs=2, shift=0.2)
    plant = changed(plant, D=[[0.7, -0.4], [0.2, 1.1]])
    discrete = changed(plant, A=expm(DT * plant.A), B=DT * plant.B, dt=DT)
    return lambda dt, delay=0: (changed(discrete if dt else plant, delay=delay), cost)


def lifted(plant, cost, period, lag):
    """Step a discrete plant through one period, on z = [x; u(k−1); …; u(k−d); u(k)]."""
    (n, m), steps, late = plant.B.shape, round(period / DT), round((lag + plant.delay) / DT)
    d = max(-(-late // steps), 1)
    z, joint = np.eye(n + (d + 1) * m), np.block([[cost.Q, cost.N], [cost.N.T, cost.R]])
    inputs = [z[-m:], *np.split(z[n:-m], d)]
    x, weight, noise, between = z[:n], 0, np.zeros((n, n)), 0
    for step in range(steps):
        u = inputs[-((step - late) // steps)]
        weight, between = (
            weight + np.vstack([x, u]).T @ joint @ np.vstack([x, u]),
            between + np.sum(cost.Q * noise),
        )
        x, noise = plant.A @ x + plant.B @ u, plant.A @ noise @ plant.A.T + plant.process_noise
    return np.vstack([x, *inputs[:d]]), weight, noise, between


def textbook(plant, cost, period, lag, cycle, horizon=None):
    """Return the upper bound and the first gain, by iterating both Riccati recursions on the lifted model."""
    step, weight, noise, between = lifted(plant, cost, period, lag)
    n, k, C = len(noise), len(step), plant.C
    S, plan, P, paid = np.zeros((k, k)), [], 0 * noise, []
    for _ in range(horizon or 1200):
        whole = weight + step.T @ S @ step
        gain = np.linalg.pinv(whole[k:, k:]) @ whole[k:, :k]
        plan.insert(0, (np.sum(S[:n, :n] * noise) + between, (whole[:k, k:] @ gain)[:n, :n]))
        S = whole[:k, :k] - whole[:k, k:] @ gain
        S = (S + S.T) / 2
    for (floor, penalty), share in zip(plan, np.resize(cycle, len(plan)), strict=True):
        P = P - share * P @ C.T @ np.linalg.solve(C @ P @ C.T + plant.measurement_noise, C @ P)
        paid.append((floor + np.sum(penalty * P)) / period)
        P = step[:n, :n] @ (P + P.T) / 2 @ step[:n, :n].T + noise
    return np.mean(paid if horizon else paid[600:606]), gain


@pytest.mark.parametrize("section", ["discrete", "long_lag"])
def test_the_reference_values(reference, section):
    given = dict(reference[section].get("plant") or reference["plants"]["unstable"])
    cost = lqg.Cost(given.pop("Q"), given.pop("R"))
    for case in reference[section]["cases"]:
        for delay in (0, case["lag"]):
            loop = lqg.sample(
                lqg.Plant(**given, delay=delay), cost, period=case["period"], lag=case["lag"] - delay
            )
            assert loop.cost_bounds(case["reliability"]).upper == pytest.approx(case["cost_upper"], rel=1e-8)


@pytest.mark.parametrize(
    ("period", "lag", "delay"),
    [(0.1, 0, 0), (0.3, 0.1, 0), (0.3, 0.3, 0.3), (0.2, 0.5, 0.2), (0.7, 0.2, 0.6)],
)
def test_against_the_lifted_model(problem, period, lag, delay):
    given, cycle = problem(DT, delay), [0.9, 0.6, 1]
    loop, (upper, gain) = lqg.sample(*given, period=period, lag=lag), textbook(*given, period, lag, cycle)
    assert loop.cost_bounds(cycle).upper == pytest.approx(upper, rel=1e-8)
    assert lqg.sweep(*given, period=[0.4, period], lag=[0, lag], cycles=[1, cycle]).upper[1] == pytest.approx(
        upper
    )
    np.testing.assert_allclose(loop.gain, gain, atol=1e-8)
    horizon, (upper, gain) = (
        loop.finite_horizon(0.8, duration=7 * period),
        textbook(*given, period, lag, 0.8, 7),
    )
    assert horizon.upper == pytest.approx(upper, rel=1e-8) and len(horizon.gains) == 7
    np.testing.assert_allclose(horizon.gains[0], gain, atol=1e-8)


@pytest.mark.parametrize("slot", [None, 0.1])
def test_fine_steps_tend_to_the_continuous_plant(problem, slot):
    (plant, cost), dt = problem(None, 0.237), 1e-6
    fine = changed(plant, A=expm(dt * plant.A), B=dt * plant.B, process_noise=dt * plant.process_noise, dt=dt)
    found = []
    for given in ((plant, cost), (fine, lqg.Cost(dt * cost.Q, dt * cost.R, dt * cost.N))):
        loop = (
            lqg.on_arrival(*given, period=0.2, slot=slot)
            if slot
            else lqg.sample(*given, period=0.2, lag=0.25)
        )
        bounds = loop.cost_bounds([0.5, 0.3] if slot else 0.8)
        found.append(
            [*astuple(bounds), loop.critical_reliability, loop.necessary_reliability, *loop.gain.ravel()]
        )
    np.testing.assert_allclose(*found, rtol=2e-4, atol=1e-5)


def test_pade_tends_to_the_dead_time():
    def upper(num, den, delay):
        A, B, C, D = signal.tf2ss(num, den)
        joined = block_diag(-1.0, A) + np.pad(C, [(0, len(A)), (1, 0)])
        first = np.eye(1, len(joined))
        noise = first.T @ first
        plant = lqg.Plant(
            joined, np.vstack([D, B]), first, process_noise=noise, measurement_noise=0.01, delay=delay
        )
        return lqg.sample(plant, lqg.Cost(noise, 0.1), period=0.2, lag=0.1).cost_bounds(0.8).upper

    series = (-0.5) ** np.arange(17) / factorial(np.arange(17))
    exact = upper([1, 1], [1, 1], 0.5)
    errors = [abs(upper(*(p.coeffs for p in pade(series[: 2 * n + 1], n)), 0) / exact - 1) for n in (1, 3, 6)]
    assert errors[0] > errors[1] > errors[2] < 1e-5


@pytest.mark.parametrize(
    ("dt", "delay", "lag", "slot", "kind"),
    [
        (None, 0.33, 0.1, None, "constant"),
        (None, 0, 0, None, "time-varying"),
        (DT, 0.1, 0.3, None, "time-varying"),
        (None, 0.13, None, 0.1, "time-varying"),
        (None, 0, None, 0.1, "constant"),
        (DT, 0.2, None, 0.05, "constant"),
    ],
)
def test_the_simulation_pays_what_is_predicted(problem, dt, delay, lag, slot, kind):
    rng = np.random.default_rng(0)
    if slot:
        loop = lqg.on_arrival(*problem(dt, delay), period=0.2, slot=slot)
        share = np.full(slots := round(0.2 / slot), 0.9 / slots)
        arrivals = np.where(rng.random(6000) < 0.9, rng.integers(slots, size=6000), -1)
    else:
        loop, share = lqg.sample(*problem(dt, delay), period=0.2, lag=lag), 0.9
        arrivals = rng.random(6000) < share
    controller = lqg.Controller.from_dict(loop.controller(share, filter=kind).to_dict())
    result = lqg.simulate(loop, controller, arrivals, rng=1)
    predicted = loop.cost_bounds(share) if kind == "constant" else loop.expected_cost(share, rtol=0.01)
    assert result.trusted and result.lower < predicted.upper < result.upper < 1.35 * result.lower

    # The controller knows what it has applied, so D must drop out exactly.
    blind = changed(loop.plant, D=None), loop.cost
    blind = lqg.on_arrival(*blind, period=0.2, slot=slot) if slot else lqg.sample(*blind, period=0.2, lag=lag)
    both = (lqg.simulate(one, one.controller(), arrivals[:1500], rng=1).mean for one in (loop, blind))
    assert next(both) == pytest.approx(next(both), rel=1e-9)

    tracking = controller.tracking(reliability=0.9)
    run = lqg.step_response(loop, tracking, arrivals[:1000], setpoint=[2, -1], load=[0.5, 3])
    np.testing.assert_allclose(run.output[-1], [2, -1], rtol=1e-6)
    assert run.time[np.flatnonzero(run.input[:, 0])[0]] == pytest.approx(delay + (lag or 0))


def test_slots_within_a_step_count_as_its_end(problem):
    fine, coarse = (lqg.on_arrival(*problem(DT, 0.1), period=0.2, slot=slot) for slot in (0.05, 0.1))
    np.testing.assert_allclose(
        astuple(fine.expected_cost([0.1, 0.3, 0.4, 0.1])), astuple(coarse.expected_cost([0.4, 0.5]))
    )


def test_a_load_step_with_every_sample_lost_is_the_open_loop():
    plant = lqg.Plant.from_transfer_function([1, 3], [1, 1], input_noise=1, measurement_noise=1, delay=0.25)
    loop = lqg.sample(plant, lqg.Cost.on_outputs(plant, 1, 1), period=0.1, lag=0.02)
    run = lqg.step_response(loop, loop.controller(), np.zeros(30, dtype=bool), load=2)
    np.testing.assert_allclose(run.output[:, 0], 2 * (3 - 2 * np.exp(-run.time)))
    np.testing.assert_allclose(run.lost, np.arange(30) / 10)


@pytest.mark.parametrize("dt", [0.1, 0.002])
def test_a_discrete_plant_costs_the_same_however_it_is_written(dt):
    A, B, C, D, _ = signal.cont2discrete(signal.tf2ss([0.5, 1, 2, 3], [1, 1.5, -1, 0]), dt)
    (num,), den = signal.ss2tf(A, B, C, D)
    noises, units = {"input_noise": 0.3, "measurement_noise": 0.01}, np.array([1e6, 1, 1e-7])
    late = noises | {"delay": 3 * dt}
    plants = [
        lqg.Plant(A, B, C, D, dt=dt, **late),
        lqg.Plant(units[:, None] * A / units, units[:, None] * B, C / units, D, dt=dt, **late),
        lqg.Plant.from_system(signal.dlti(A, B, C, D, dt=dt), **late),
        lqg.Plant.from_system(signal.dlti(num, den), dt=dt, **late),
        lqg.Plant.from_transfer_function(num, den, dt=dt, **late),
    ]
    loops = [lqg.sample(one, lqg.Cost.on_outputs(one, 2, 0.1), period=2 * dt, lag=dt) for one in plants]
    found = [(*astuple(loop.cost_bounds(0.8)), loop.critical_reliability) for loop in loops]
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_poles_that_crowd_at_one_are_not_cancelled(seed):
    rng = np.random.default_rng(seed)
    A, B, C = expm(rng.normal(size=(5, 5)) / 400), rng.normal(size=(5, 1)), rng.normal(size=(2, 5))
    num, den = signal.ss2tf(A, B, C, np.zeros((2, 1)))
    rest = {"input_noise": 1, "measurement_noise": 0.01 * np.eye(2), "dt": 1}
    with pytest.warns(lqg.AccuracyWarning, match="^den: the poles crowd"):
        ratio = lqg.Plant.from_transfer_function(num[:, None], den, **rest)
    found = [
        lqg.sample(one, lqg.Cost.on_outputs(one, np.eye(2), 1), period=2, lag=1).cost_bounds(0.9).upper
        for one in (ratio, lqg.Plant(A, B, C, **rest))
    ]
    assert len(ratio.A) == 5 and found[0] == pytest.approx(found[1], rel=0.02)


def test_poles_at_zero_are_dead_time_and_a_free_input_gives_minimum_variance():
    noises = {"input_noise": 1, "measurement_noise": 0, "dt": 1}
    for den, delay in (([1, -1.5], 4), ([1, -1.5, 0, 0, 0, 0], 0)):
        plant = lqg.Plant.from_transfer_function(1, den, delay=delay, **noises)
        loop = lqg.sample(plant, lqg.Cost.on_outputs(plant, 1, 0), period=1, lag=0)
        assert loop.cost_bounds(1).upper == pytest.approx(sum(1.5 ** (2 * k) for k in range(5)))
        assert loop.critical_reliability == pytest.approx(1 - 1.5**-2)


@pytest.mark.parametrize("steps", [5, 6, 17])
def test_many_poles_at_zero_beside_some_near_one(steps):
    def upper(zeros):
        den, noises = np.poly([1, 0.95, 0.9, *[0] * zeros]), {"input_noise": 1, "measurement_noise": 0.1}
        plant = lqg.Plant.from_transfer_function([1, 0.5], den, dt=1, delay=steps - zeros, **noises)
        return lqg.sample(plant, lqg.Cost.on_outputs(plant, 1, 1), period=1, lag=1).cost_bounds(0.9).upper

    assert upper(steps) == pytest.approx(upper(0), rel=1e-8)


def test_a_mode_that_alternates():
    noises = {"process_noise": 1, "measurement_noise": 1, "dt": 1}
    loop = lqg.sample(lqg.Plant(-2, 1, 1, **noises), lqg.Cost(1, 1), period=1, lag=0)
    S = solve_discrete_are(-2, 1, 1, 1).item()
    assert (loop.necessary_reliability, loop.gain[0, 0]) == pytest.approx((0.75, -2 * S / (1 + S)))
    with pytest.raises(lqg.InputError, match=r"^period: .*keeps in step"):
        lqg.sample(lqg.Plant(-1, 1, 1, **noises), lqg.Cost(1, 1), period=2, lag=0)
    with pytest.raises(lqg.InputError, match=r"^B: .*z = -1.2$"):
        lqg.Plant(-1.2, 0, 1, **noises)
    assert (
        lqg.sample(lqg.Plant(0.9, 0, 1, **noises), lqg.Cost(1, 1), period=2, lag=0).stability(0) == "stable"
    )


def test_what_is_refused(problem):
    noises = {"input_noise": 1, "measurement_noise": 1}
    for call, message in [
        (lambda: problem(DT, 0.15), "delay: .*whole number"),
        (lambda: problem(None, -1), "delay: .*negative"),
        (lambda: changed(problem(DT)[0], dt=0), "dt: "),
        (lambda: changed(problem(DT)[0], D=1), "D: is 1×1"),
        (lambda: lqg.sample(*problem(DT), period=0.25, lag=0), "period: .*whole number"),
        (lambda: lqg.sweep(*problem(DT), period=0.2, lag=[0, 0.05], reliability=1), "lag: .*whole number"),
        (lambda: lqg.sample(*problem(None, 500), period=0.2, lag=0), "delay: .*grows"),
        (lambda: lqg.sample(*problem(None), period=0.2, lag=1).finite_horizon(1, duration=0.8), "duration: "),
        (lambda: lqg.Plant.from_transfer_function([1, 0, 0], [1, 1], **noises), "num: .*degree"),
        (lambda: lqg.Plant.from_transfer_function([2, 2], [1, 1], **noises), "num: .*plain gain"),
        (lambda: lqg.Plant.from_transfer_function([[1], [2]], [1, 1], **noises), "num: .*table"),
        (lambda: lqg.Plant.from_transfer_function(1, [0], **noises), "den: .*zero"),
    ]:
        with pytest.raises(lqg.InputError, match=f"^{message}"):
            call()
