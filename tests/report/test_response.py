"""The step responses, against what each plant must do whatever its controller."""

import re

import numpy as np
import pytest

import cmdp_lp
import lqg
from cmdp_lp import report
from tests.oracles import with_channels
from tests.report.reading import prose

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
NETWORK = cmdp_lp.Network.from_links([("a", "b", 0.6), ("b", "z", 0.7)])
SPRING = {"A": [[0, 1], [-4, -1]], "B": [[0], [1]], "process_noise": np.eye(2)}


def designed(plant, network=NETWORK, **terms):
    cost = lqg.Cost(np.eye(len(plant.A)), 0.1 * np.eye(plant.B.shape[1]))
    terms = {"periods": [0.2], "rank_by": "upper-bound", "lag": "period"} | terms
    study = cmdp_lp.Study(network=network, source="a", sink="z", slot=0.05, plant=plant, cost=cost, **terms)
    return cmdp_lp.design(study, run_lp=False)


def first_order(pole=-1, gain=1, **terms):
    return lqg.Plant(pole, gain, 1, process_noise=0.1, measurement_noise=0.01, **terms)


def curves(design, ax, **which):
    ax.clear()
    return {line.get_label(): line.get_xydata().T for line in report.plot_response(design, ax, **which).lines}


@pytest.mark.parametrize("actuation", ["fixed-lag", "on-arrival"])
@pytest.mark.parametrize(("discrete", "hops"), [(False, True), (True, False)])
def test_nothing_answers_within_the_dead_time_and_no_offset_stays(actuation, discrete, hops, ax):
    step = np.exp(-0.1)
    plant = first_order(step, 1 - step, dt=0.1, delay=0.6) if discrete else first_order(delay=0.6)
    network = with_channels(NETWORK, np.random.default_rng(1), [11, 12, 13]) if hops else NETWORK
    design = designed(plant, network, actuation=actuation)
    time, output = curves(design, ax)["one run"]
    earliest = 0.6 + 0.2 * (actuation == "fixed-lag")
    assert time[np.flatnonzero(output)[0] - 1] == pytest.approx(earliest)
    assert output[-1] == pytest.approx(1, abs=0.01)

    drawn = curves(design, ax, step="load")
    time, output = drawn["one run"]
    assert output[time <= earliest] == pytest.approx(1 - np.exp(-time[time <= earliest]))
    assert abs(output[-1]) < 0.02 * output.max()
    assert not np.allclose(output, drawn["no losses" if actuation == "fixed-lag" else "all at once"][1])
    samples, miss = time[-1] / 0.2, design.best.miss_probability
    assert abs(len(drawn["lost"][0]) - samples * miss) < 4 * np.sqrt(samples * miss * (1 - miss))


def test_the_page_holds_the_output_that_can_be_held_and_reads_its_curve(ax):
    design = designed(lqg.Plant(C=[[0, 1], [1, 0]], measurement_noise=0.01 * np.eye(2), **SPRING))
    text = prose(report.html(design))
    assert "With track = [1] under [controller]" in text
    time, output = curves(design, ax, output=1)["one run"]
    settled = float(re.search(r"within 2% of it after (\S+) s", text)[1])
    assert time[np.flatnonzero(abs(output - 1) > 0.02)[-1] + 1] == pytest.approx(settled, rel=5e-3)
    for wrong in ({"output": 0}, {"step": "ramp"}):
        with pytest.raises(cmdp_lp.InputError, match=f"{next(iter(wrong))}: expected"):
            report.plot_response(design, ax, **wrong)


def test_the_page_says_why_no_output_can_be_held(ax):
    design = designed(lqg.Plant(C=[[0, 1]], measurement_noise=0.01, **SPRING))
    assert "no step response to show. Output 0 cannot be held at a setpoint" in prose(report.html(design))
    with pytest.raises(cmdp_lp.InputError, match="zero at steady state"):
        report.plot_response(design, ax)


def test_a_design_that_tracks_is_shown_with_its_own_controller(ax):
    design = designed(first_order(), tracking=cmdp_lp.Tracking(loads="none"))
    assert curves(design, ax, step="load")["one run"][1, -1] > 0.1
    assert "With no integral action, an offset can stay" in prose(report.html(design))


def test_a_very_slow_estimate_is_cut_short_and_says_so():
    design = designed(first_order(), tracking=cmdp_lp.Tracking(adaptation=1e5))
    assert "is not down to 2% of its peak in the time shown" in prose(report.html(design))


def test_a_very_long_dead_time_is_left_to_the_user():
    with pytest.raises(cmdp_lp.InputError, match=r"use lqg\.step_response"):
        report.plot_response(designed(first_order(delay=100)))
