import numpy as np
import pytest

import lqg
from lqg.rig import lay_grid


def arrivals(reliability, periods):
    return np.random.default_rng(3).random(periods) < reliability


def assert_as_predicted(loop, reliability, kind, periods, width):
    controller = loop.controller(reliability, filter=kind)
    result = lqg.simulate(loop, controller, arrivals(reliability, periods), rng=4)
    predicted = loop.cost_bounds(reliability) if kind == "constant" else loop.expected_cost(reliability)
    assert result.trusted
    assert result.lower <= predicted.upper <= result.upper
    assert result.upper - result.lower < width * result.mean


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_the_unstable_plant(loop, kind):
    assert_as_predicted(loop, 0.92, kind, 60_000, width=0.12)


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
@pytest.mark.parametrize("lag", [0, 0.123, 0.4])
def test_several_inputs_and_outputs_at_any_lag(random_problem, lag, kind):
    loop = lqg.sample(*random_problem(8, states=3, inputs=2, outputs=2, shift=0.6), period=0.4, lag=lag)
    assert_as_predicted(loop, 0.8, kind, 10_000, width=0.2)


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_acting_on_arrival(unstable, kind):
    loop, arrival = lqg.on_arrival(*unstable, period=0.3, slot=0.1), [0.4, 0.1, 0.45]
    slots = np.random.default_rng(0).choice([0, 1, 2, None], 8000, p=[*arrival, 0.05])
    result = lqg.simulate(loop, loop.controller(arrival, filter=kind), slots, rng=1)
    predicted = loop.cost_bounds(arrival) if kind == "constant" else loop.expected_cost(arrival)
    assert result.trusted and result.lower <= predicted.upper <= result.upper < 1.3 * result.lower
    with pytest.raises(lqg.InputError, match=r"^arrivals: .* from 0 to 2"):
        lqg.simulate(loop, loop.controller(), arrivals(1, 500))
    with pytest.raises(lqg.InputError, match=r"^controller: acts after a lag"):
        lqg.simulate(loop, lqg.sample(*unstable, period=0.3, lag=0.3).controller(), slots)


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_estimating_loads_costs_more_under_noise_alone(loop, kind):
    plain = loop.controller(0.95, filter=kind)
    both = plain, plain.tracking(reliability=0.95)
    without, tracking = (lqg.simulate(loop, each, arrivals(0.95, 3000), rng=1) for each in both)
    assert tracking.trusted and without.mean < tracking.mean < 2 * without.mean


def test_a_stiff_plant_whose_fast_mode_carries_the_cost():
    plant = lqg.Plant(
        [[-1, 1], [1, -1000]], [[0], [1000]], [[1, 0]], process_noise=np.diag([1, 1000]), measurement_noise=0
    )
    loop = lqg.sample(plant, lqg.Cost(np.eye(2), 0.01), period=0.5, lag=0.05)
    assert_as_predicted(loop, 0.8, "time-varying", 25_000, width=0.05)


@pytest.mark.parametrize("A", [[[-1, 1], [1, -1e5]], [[0, 40], [-40, -0.1]], [[0, 1], [0, 0]]])
def test_the_quadrature_has_no_bias(paper_model, A):
    plant = lqg.Plant(A, [[0], [100]], [[1, 0]], process_noise=np.eye(2), measurement_noise=1)
    grid = lay_grid(plant, 0.5, 0.2)
    ours = np.einsum("t,tki,tkj->ij", grid.weights, grid.responses, grid.responses)
    exact = paper_model(plant, lqg.Cost(np.eye(2), 1), 0.5, 0.5).weight[:3, :3]
    np.testing.assert_allclose(np.diag(ours), np.diag(exact), rtol=1e-6)


def test_a_seed_repeats_the_run_with_a_used_controller(loop):
    controller = loop.controller()
    first, second = (lqg.simulate(loop, controller, arrivals(0.9, 1000), rng=1) for _ in range(2))
    assert first == second


def test_a_constant_gain_has_heavier_tails(loop):
    assert lqg.simulate(loop, loop.controller(), arrivals(0.72, 2000), rng=1).trusted
    with pytest.warns(lqg.AccuracyWarning, match="variance is infinite"):
        result = lqg.simulate(loop, loop.controller(0.72, filter="constant"), arrivals(0.72, 2000), rng=1)
    assert not result.trusted


def test_a_run_too_short_for_the_loop(unstable):
    loop = lqg.sample(*unstable, period=0.001, lag=0)
    with pytest.warns(lqg.AccuracyWarning, match="too few"):
        assert not lqg.simulate(loop, loop.controller(), arrivals(1, 500), rng=1).trusted


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_a_runaway(loop, kind):
    with pytest.warns(lqg.AccuracyWarning, match="ran away"):
        assert lqg.simulate(loop, loop.controller(1, filter=kind), arrivals(0, 4000), rng=1).mean == np.inf


def test_bad_arguments(loop, unstable):
    for bad in (np.ones(500), arrivals(1, 10), arrivals(1, (20, 20))):
        with pytest.raises(lqg.InputError, match=r"^arrivals: "):
            lqg.simulate(loop, loop.controller(), bad)
    with pytest.raises(lqg.InputError, match=r"^controller: is for period 0.2 s"):
        lqg.simulate(loop, lqg.sample(*unstable, period=0.2, lag=0).controller(), arrivals(1, 500))
