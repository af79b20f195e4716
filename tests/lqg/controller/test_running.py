import json
from contextlib import suppress
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqg
from tests.lqg.controller import rigs

MEASUREMENTS = [0.3, None, -0.2, 0.1, None, None, 0.5]


def run(controller, measurements=MEASUREMENTS):
    return np.array([controller.step(measurement) for measurement in measurements])


def test_against_the_textbook_kalman_filter(random_problem, paper_model):
    plant, cost = random_problem(6, states=3, inputs=2, outputs=2)
    loop, model = lqg.sample(plant, cost, period=0.2, lag=0.07), paper_model(plant, cost, 0.2, 0.07)
    controller, rng, C = loop.controller(), np.random.default_rng(0), model.C
    state, P = np.zeros(5), np.pad(controller.to_dict()["initial_covariance"], (0, 2))
    for arrives, measurement in zip(rng.random(50) < 0.6, rng.normal(size=(50, 2)), strict=True):
        if arrives:
            gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + plant.measurement_noise)
            state, P = state + gain @ (measurement - C @ state), P - gain @ C @ P
        command = -loop.gain @ state
        np.testing.assert_allclose(controller.step(measurement if arrives else None), command, rtol=1e-8)
        state, P = model.Phi @ state + model.Gamma @ command, model.Phi @ P @ model.Phi.T + model.noise


def test_a_long_outage_against_exact_arithmetic(loop):
    controller = loop.controller()
    exact = {
        name: np.vectorize(Fraction)(value)
        for name, value in controller.to_dict().items()
        if type(value) is list
    }
    state, previous, P = np.zeros(2, dtype=object), np.zeros(1, dtype=object), exact["initial_covariance"]
    # The covariance grows more than 1e17 times, past what double precision could subtract from.
    for measurement in [None] * 70 + [1, 2, 1, 3]:
        if measurement is not None:
            gain = P[0] / (P[0, 0] + exact["measurement_noise"][0, 0])
            state, P = state + gain * (measurement - state[0]), P - np.outer(gain, P[0])
        command = -exact["gain"] @ np.concatenate([state, previous])
        np.testing.assert_allclose(controller.step(measurement), command.astype(float), rtol=1e-5)
        state = exact["transition"] @ state + exact["previous_drive"] @ previous + exact["drive"] @ command
        previous, P = command, exact["transition"] @ P @ exact["transition"].T + exact["process_noise"]


def test_an_endless_outage_is_an_error_and_reset_mends_it(loop):
    controller = loop.controller()
    with pytest.raises(lqg.NumericalError, match="overflowed"):
        run(controller, [None] * 2000)
    controller.reset()
    assert np.array_equal(run(controller), run(loop.controller()))


@pytest.mark.parametrize("measurement", [np.inf, [np.nan, 2], [1, 2], "1", 1j])
def test_a_bad_measurement_changes_nothing(loop, measurement):
    controller = loop.controller()
    with pytest.raises(lqg.InputError, match=r"^measurement: "):
        controller.step(measurement)
    assert np.array_equal(run(controller), run(loop.controller()))


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_save_and_load(loop, tmp_path, kind):
    controller = loop.controller(0.8, filter=kind)
    commands = run(controller)
    controller.save(tmp_path / "controller.json")
    loaded = lqg.Controller.load(tmp_path / "controller.json")
    assert (loaded.filter, loaded.period, loaded.lag) == (kind, 0.25, 0.1)
    assert np.array_equal(run(loaded), commands)
    assert [path.name for path in tmp_path.iterdir()] == ["controller.json"]


def test_an_interrupted_save_leaves_the_old_file(loop, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "controller.json").write_text("old")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        loop.controller().save(tmp_path / "controller.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_every_damaged_field_is_refused_by_name(loop):
    data = loop.controller().to_dict()
    for name in data:
        with pytest.raises(lqg.InputError, match=f"^{name}: "):
            lqg.Controller.from_dict({key: value for key, value in data.items() if key != name})
        for damage in (None, "x", [[1], [1, 2]], {}, float("nan"), [[None]]):
            with pytest.raises(lqg.InputError, match=f"^{name}: "):
                lqg.Controller.from_dict(data | {name: damage})
    with pytest.raises(lqg.InputError, match=r"^version: is 3, .* upgrade"):
        lqg.Controller.from_dict(data | {"version": 3})
    with pytest.raises(lqg.InputError, match=r"^drive: is 1×1, but must be 2×1"):
        lqg.Controller.from_dict(data | {"drive": 1})


@pytest.mark.parametrize("content", [None, b"", b"\xff\x00\xfe", json.dumps([1]).encode()])
def test_other_files_are_refused(tmp_path, content):
    path = tmp_path / "other.json"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(lqg.InputError, match=r"other\.json: "):
        lqg.Controller.load(path)


@pytest.mark.parametrize(
    ("missing", "meaning"),
    [
        (np.nan, None),
        ([np.nan, np.nan], None),
        (np.ma.masked, None),
        (np.ma.masked_equal([9, 9], 9), None),
        (np.ma.masked_equal([9, 1], 9), [np.nan, 1]),
        ([np.ma.masked, 1.0], [np.nan, 1]),
        ([[np.ma.masked_equal([9], 9)], [[1]]], [np.nan, 1]),
    ],
)
def test_a_masked_or_nan_output_is_a_missing_one(random_problem, missing, meaning):
    loop = lqg.sample(*random_problem(6, states=3, outputs=2), period=0.2, lag=0.1)
    commands = (run(loop.controller(), [[1, 2], lost, [2, 1]]) for lost in (missing, meaning))
    assert np.array_equal(*commands)


@pytest.mark.parametrize("slots", [None, 1, 4])
@pytest.mark.parametrize("delay", [0, 0.4, 3.5])
def test_each_input_is_that_of_a_filter_rerun_on_all_that_has_arrived(slots, delay):
    rig = rigs.rig(slots=slots, delay=delay, direct=bool(slots or delay))
    seen = rigs.run(rig, rig.controller, 45, limit=0.3)
    assert (np.abs(seen.u) == 0.3).any()
    assert any(np.isnan(y).sum() == 1 for _, y in seen.samples.values())
    for now in range(45):
        x, P = 0.9 * seen.x[0], rig.P
        for tick in range(now + 1):
            arrival, y = seen.samples.get(tick, (np.inf, None))
            if arrival <= now:
                have = ~np.isnan(y)
                C = rig.C[have]
                K = P @ C.T @ np.linalg.inv(C @ P @ C.T + rig.W[np.ix_(have, have)])
                x, P = x + K @ (y - rig.C @ x - rig.sees @ seen.inputs[tick])[have], P - K @ C @ P
            if tick < now:
                x = rig.transition @ x + rig.drives @ seen.inputs[tick]
                P = rig.transition @ P @ rig.transition.T + rig.V
        wanted = -rig.gain @ np.concatenate([x, seen.inputs[now, 2:]])
        np.testing.assert_allclose(seen.u[now], wanted.clip(-0.3, 0.3), atol=1e-11)
    np.testing.assert_allclose(rig.controller.estimate, x, atol=1e-11)


def test_a_constant_filter_gives_part_of_a_sample_its_own_kalman_gain_or_drops_it():
    rig = rigs.rig(constant="with covariance")
    c = rig.C[1]
    for controller, wanted in [
        (rig.controller, rig.P @ c / (c @ rig.P @ c + rig.W[1, 1])),
        (rigs.rig(constant="gain").controller, np.zeros(3)),
    ]:
        controller.reset()
        controller.step([np.nan, 1])
        np.testing.assert_allclose(controller.estimate, wanted, rtol=1e-12)


def test_a_sample_out_of_turn_is_refused_and_changes_nothing():
    controller = rigs.rig(slots=2).controller
    twin = lqg.Controller.from_dict(controller.to_dict())
    controller.reset()
    # For each slot: the stamp that is taken, and those that are refused first.
    for good, bad in [
        (None, {0: "early"}),
        (0, {1: "early", None: "missing", 0.5: "whole number"}),
        (None, {0: "repeated", 1: "early"}),
        (None, {0: "repeated"}),
        (None, {}),
        (2, {1: "stale"}),
    ]:
        for stamp, why in bad.items():
            with pytest.raises(lqg.InputError, match=f"^stamp: .*{why}"):
                controller.step([1, 2], stamp=stamp, applied=[5, 5])
        sample = None if good is None else [1, 2]
        assert np.array_equal(controller.step(sample, stamp=good), twin.step(sample, stamp=good))


def test_a_history_longer_than_any_plant_is_large():
    past = np.eye(1, 500, 499)
    controller = lqg.Controller(
        period=1, lag=500, transition=0, previous_drive=past, drive=0, C=1, gain=np.eye(1, 501), filter_gain=1
    )
    commands = run(controller, [3] + [None] * 502)[:, 0]
    assert {tick: u for tick, u in enumerate(commands) if u} == {0: -3, 501: 3}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"feedthru": 1}, "'feedthru': is not a part"),
        ({"feedthrough": np.eye(2)}, "feedthrough: with a fixed lag"),
        ({"previous_feedthrough": np.ones((2, 4))}, "previous_feedthrough: is 2×4, but must be 2×2"),
        ({"previous_drive": None}, "previous_drive: is missing"),
        ({"lag": 0.3}, "lag: must lie between 0 and the period"),
        ({"slots": 3}, "lag: must be the period"),
        ({"held_outputs": [0]}, "setpoint_gain: is 0×0, but must be 2×1"),
        ({"input_loads": [2]}, "input_loads: must be distinct positions from 0 to 1"),
        ({"innovation_covariance": np.eye(2)}, "innovation_covariance: .* only with filter_gain"),
    ],
)
def test_parts_that_do_not_fit_are_refused(change, message):
    with pytest.raises(lqg.InputError, match=f"^{message}"):
        lqg.Controller(**rigs.rig().controller.to_dict() | change)


@given(seed=st.integers(0, 10**6), kind=st.sampled_from(["time-varying", "constant"]))
def test_what_is_saved_reads_back(random_problem, tmp_path, seed, kind):
    plant, cost = random_problem(seed)
    controller = lqg.sample(plant, cost, period=0.2, lag=0.05 * (seed % 5)).controller(1, filter=kind)
    controller.save(tmp_path / "controller.json")
    loaded = lqg.Controller.load(tmp_path / "controller.json")
    measurements = [None, *np.random.default_rng(seed).normal(size=(3, len(plant.C)))]
    assert loaded.to_dict() == controller.to_dict()
    assert np.array_equal(run(loaded, measurements), run(controller, measurements))


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda values: st.lists(values) | st.dictionaries(st.text(), values),
    max_leaves=10,
)
SQUARES = st.lists(st.lists(st.floats(-1e100, 1e100), min_size=2, max_size=2), min_size=2, max_size=2)


@given(data=st.data(), kind=st.sampled_from(["time-varying", "constant"]))
def test_any_bytes_give_a_controller_or_an_input_error(loop, tmp_path, data, kind):
    saved = loop.controller(0.9, filter=kind).to_dict()
    changes = data.draw(st.dictionaries(st.sampled_from(list(saved)), ANY_JSON | SQUARES, max_size=2))
    content = json.dumps(data.draw(st.just(saved | changes) | ANY_JSON)).encode()
    cut = data.draw(st.integers(0, len(content)))
    spliced = st.binary(max_size=4).map(lambda part: content[:cut] + part + content[cut + 1 :])
    (tmp_path / "any.json").write_bytes(data.draw(st.just(content) | spliced | st.binary()))
    with suppress(lqg.InputError):
        json.dumps(lqg.Controller.load(tmp_path / "any.json").to_dict(), allow_nan=False)
