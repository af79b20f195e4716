import numpy as np
import pytest

import lqg
from tests.lqg.controller.rigs import KINDS, PERIOD, rig, run

LOAD = (0.03, -0.02, 0.05)  # No input could have caused it.


def regulator(A, B, C):
    plant = lqg.Plant(A, B, C, process_noise=np.eye(len(A)), measurement_noise=0.01 * np.eye(len(C)))
    return lqg.sample(plant, lqg.Cost(np.eye(len(A)), np.eye(len(B[0]))), period=0.1, lag=0.03).controller()


@pytest.mark.parametrize("outputs", [[1, 0], [1]])
@pytest.mark.parametrize("kind", KINDS)
def test_a_load_leaves_no_offset_under_loss_in_any_units(kind, outputs):
    seen, setpoint = [], np.array([1.5, -0.7])[: len(outputs)]
    for span, periods in [(1.0, 700), (1e9, 30)]:
        made = rig(**KINDS[kind] | {"track": False, "span": span})
        controller = made.controller.tracking(outputs, reliability=0.6)
        ticks = periods * (made.slots or 1)
        seen.append(run(made, controller, ticks, noise=0, load=LOAD, setpoint=setpoint, held=outputs))
    np.testing.assert_allclose(seen[0].y[-1, outputs], setpoint, atol=1e-6)
    np.testing.assert_allclose(seen[1].u, seen[0].u[: len(seen[1].u)], atol=1e-6)


def test_without_integral_action_only_a_load_leaves_an_offset():
    made = rig(delay=1.5, direct=True)
    controller = made.controller.tracking(loads="none")
    free, loaded = (
        run(made, controller, 300, noise=0, load=load, setpoint=[1, 2]).y[-1] for load in (0, LOAD)
    )
    np.testing.assert_allclose(free, [1, 2], atol=1e-9)
    assert np.abs(loaded - [1, 2]).max() > 0.01


@pytest.mark.parametrize("options", [{}, {"constant": "gain"}, {"slots": 3}])
def test_the_load_estimate_adapts_in_the_time_asked_for(options):
    made, load, slots = rig(**options), np.array([0.4, -0.1]), options.get("slots", 1)
    controller = made.controller.tracking(adaptation=100 * PERIOD, reliability=1)
    x, u, y, errors = np.zeros(3), np.zeros(2), None, []
    for tick in range(200 * slots):
        y = made.C @ x if tick % slots == 0 else y
        previous, u = u, controller.step(y if tick % slots == (slots > 1) else None, stamp=tick // slots)
        x = made.transition @ x + made.drives @ np.concatenate([u + load, previous + load])
        errors.append(np.linalg.norm(controller.load_estimate - load))
    assert errors[-1] / errors[100 * slots - 1] == pytest.approx(np.exp(-1), rel=0.05)


def test_saturation_winds_the_estimate_up_only_if_it_is_kept_secret():
    plant = lqg.Plant(-1, 1, 1, process_noise=0.1, measurement_noise=0.01)
    controller = lqg.sample(plant, lqg.Cost(1, 0.1), period=0.1, lag=0).controller().tracking()
    wound = []
    for tell in (True, False):
        controller.reset()
        controller.setpoint, x, u = 5, 0.0, 0.0
        for _ in range(200):
            u = controller.step(x, applied=u if tell else None).clip(-1, 1)[0]
            x = u + (x - u) * np.exp(-0.1)
        wound.append(abs(controller.load_estimate[0]))
    assert wound[0] < 1e-12
    assert wound[1] > 10


def test_a_servo_gets_a_load_on_its_input_and_a_bias_on_its_speed():
    controller = regulator([[0, 1], [0, 0]], [[0], [1]], np.eye(2)).tracking(0)
    assert (controller.input_loads, controller.output_loads) == ((0,), (1,))


SERVO = ([[0, 1], [0, 0]], [[0], [1]], np.eye(2))
WASHOUT = ([[0, 1], [-2, -3]], [[0], [1]], [[0, 1]])
TWINS = (-np.diag([1, 2]), np.eye(2), [[1, 1], [2, 2]])


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (SERVO, {}, "2 setpoints take as many inputs, but the plant has 1"),
        (SERVO, {"outputs": 1}, "output 1 .* zero at steady state, so no constant input moves it"),
        (WASHOUT, {}, "output 0 .* zero at steady state"),
        (TWINS, {}, r"output 1 .* fixed by outputs \[0\]"),
        (TWINS, {"outputs": 0, "loads": "inputs"}, "load on input 1 cannot be told from the state"),
        (SERVO, {"outputs": 0, "loads": "outputs"}, "load on output 0 cannot be told from the state"),
        (SERVO, {"outputs": 2}, "positions from 0 to 1"),
        (SERVO, {"outputs": []}, "is empty"),
        (SERVO, {"outputs": 0, "adaptation": 0.01}, "at least the period"),
    ],
)
@pytest.mark.parametrize("mixing", [np.eye(2), np.array([[0.3e6, 1.1e6], [-0.7e-6, 0.9e-6]])])
def test_what_cannot_be_held_is_refused_with_the_reason(plant, options, message, mixing):
    data, inverse = regulator(*plant).to_dict(), np.linalg.inv(mixing)
    data |= {name: mixing @ data[name] for name in ("drive", "previous_drive")}
    data |= {name: mixing @ data[name] @ mixing.T for name in ("process_noise", "initial_covariance")}
    gain = np.array(data["gain"])
    gain[:, :2] = gain[:, :2] @ inverse
    data |= {"transition": mixing @ data["transition"] @ inverse, "C": data["C"] @ inverse, "gain": gain}
    with pytest.raises(lqg.InputError, match=message):
        lqg.Controller(**data).tracking(**options)


def test_a_constant_filter_must_stay_stable(loop):
    controller = loop.controller(0.8, filter="constant")
    for options, message in [
        ({}, "reliability: is missing"),
        ({"reliability": 0.3}, "reliability: the constant filter is not stable"),
        ({"reliability": 0.8, "adaptation": 0.25}, "adaptation: .* not stable"),
    ]:
        with pytest.raises(lqg.InputError, match=f"^{message}"):
            controller.tracking(**options)


def test_a_setpoint_cannot_be_set_in_vain(loop):
    with pytest.raises(lqg.InputError, match="holds no output"):
        loop.controller().setpoint = 1
    controller = loop.controller().tracking()
    with pytest.raises(ValueError, match="read-only"):
        controller.setpoint[0] = 1
    with pytest.raises(lqg.InputError, match="has 2 values, but must have 1"):
        controller.setpoint = [1, 2]
    with pytest.raises(lqg.InputError, match="already"):
        controller.tracking()
