"""Plants as people have them, from a study file to the controller that is written."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cmdp_lp
import lqg
from cmdp_lp.cli.app import app
from cmdp_lp.formats.studies.study import read_plant, study_from_dict, study_to_dict

NETWORK = """[network]
links = [{ src = "a", dst = "b", pdr = 0.7 }, { src = "b", dst = "c", pdr = 0.8 }]
source = "a"
sink = "c"
slot = "20 ms"
"""
RATIO = 'num = [0.1, 1, 2]\nden = "[1 3 2.5]"\ninput_noise = 0.1\ndelay = "130 ms"'
STEPS = 'A = 0.9\nB = 0.1\nC = 2\nD = 0.5\nprocess_noise = 0.1\ndt = "50 ms"\ndelay = 0.1'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(plant, more="", cost="Q = 10\nR = 1"):
    Path("s.toml").write_text(f"{NETWORK}[plant]\n{plant}\nmeasurement_noise = 0.01\n[cost]\n{cost}\n{more}")
    return "s.toml"


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in command else result.output


def test_a_transfer_function_costs_what_its_states_do():
    command = "control s.toml --period 0.1 --lag 0.25 --reliability 0.8 --json"
    write(RATIO)
    ratio = run(command)["cost_upper"]
    states = 'A = "[-3 -2.5; 1 0]"\nB = [1, 0]\nC = [0.7, 1.75]\nD = 0.1\nprocess_noise = [0.1, 0]'
    write(states, cost='Q = 10\nR = 1\non = "outputs"')
    assert run(command.replace("0.25", "0.38"))["cost_upper"] == pytest.approx(ratio, rel=1e-9)
    plant = read_plant(
        write('num = [[[1], "[2 1]"]]\nden = [1, 3, 1]\ninput_noise = [1, 2]', cost="Q = 1\nR = [1, 1]")
    )[0]
    np.testing.assert_allclose(
        plant.C @ np.linalg.solve(2 * np.eye(2) - plant.A, plant.B), [[1 / 11, 5 / 11]]
    )


@pytest.mark.parametrize("timing", ["--reliability 0.8", "--arrivals 0,0.5,0.3"])
def test_control_writes_a_controller_that_tracks(timing):
    write(RATIO, '[controller]\ntrack = "all"\nadaptation = "2 s"')
    assert run(f"control s.toml --period 0.12 {timing} --out out --json")["reliability"] == pytest.approx(0.8)
    controller = lqg.Controller.load("out/controller.json")
    assert (controller.held_outputs, controller.slots) == ((0,), 3 if "arrivals" in timing else None)
    assert "controller_set_setpoint" in Path("out/controller.h").read_text()
    write("num = 1\nden = [1, -9]\ninput_noise = 1")
    assert "no controller" in run("control s.toml --period 0.3 --reliability 0.1 --track 0 --out out", 1)
    assert not list(Path("out").glob("controller.*"))


@pytest.mark.parametrize("actuation", ["fixed-lag", "on-arrival"])
@pytest.mark.parametrize("plant", [RATIO, STEPS])
def test_a_design_is_saved_whole_and_pays_its_cost(plant, actuation):
    write(plant, f'[controller]\ntrack = 0\n[search]\nperiod = [0.1, 0.2]\nactuation = "{actuation}"')
    design = cmdp_lp.design(cmdp_lp.read_study("s.toml"), run_lp=False)
    cmdp_lp.write_design(design, "design.json")
    saved = cmdp_lp.read_design("design.json")
    assert saved.loop.cost_bounds(saved.delivery).upper == pytest.approx(design.best.cost_upper)
    assert saved.controller.held_outputs == saved.study.tracking.track == (0,)
    measured = cmdp_lp.simulate(saved, periods=2500, rng=0)
    assert measured.agrees and measured.cost.trusted


def test_the_search_keeps_to_the_plants_steps():
    study = cmdp_lp.read_study(write(STEPS))
    assert study.pairs()[:4] == [(0.05, 0.05), (0.1, 0.05), (0.1, 0.1), (0.15, 0.05)]
    assert replace(study, actuation="on-arrival").pairs()[:2] == [(0.1, 0.1), (0.2, 0.2)]
    with pytest.raises(cmdp_lp.InputError, match=r"^period: .*dt = 0.05 s"):
        replace(study, periods=[0.12])


def test_the_stored_study_of_version_3():
    stored = json.loads((Path(__file__).parents[1] / "formats/saved/study-3.json").read_text())
    assert stored["version"] == 3 and study_to_dict(study_from_dict(stored)) == stored
    assert study_to_dict(cmdp_lp.read_study(write(STEPS, "[controller]\ntrack = [0]"))) == stored


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"plant": RATIO + "\nA = 1"}, r"\[plant\] A: .*either num and den"),
        ({"plant": RATIO + "\nprocess_noise = 1"}, r"\[plant\] process_noise: .*input_noise"),
        ({"plant": "num = 1\ninput_noise = 1"}, r"\[plant\]: the key 'den' is missing"),
        ({"plant": "num = [[1], [2]]\nden = [1, 1]\ninput_noise = 1"}, r"\[plant\] num: expected one row"),
        ({"plant": STEPS + "2"}, r"delay: .*whole"),
        ({"plant": RATIO, "cost": 'Q = 1\nR = 1\non = "states"'}, r"\[cost\] on: "),
        ({"plant": RATIO, "cost": "Q = 1\nR = 1\nN = 0"}, r"\[cost\] N: "),
        ({"plant": RATIO, "more": "[controller]\ntrack = [1]"}, r"\[controller\]: track: .*from 0 to 0"),
        ({"plant": RATIO, "more": "[controller]\ntrack = true"}, r"\[controller\]: track: "),
    ],
)
def test_what_is_refused(parts, message):
    with pytest.raises(cmdp_lp.InputError, match=message):
        cmdp_lp.read_study(write(**parts))
