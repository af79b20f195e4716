"""Designs on networks that hop, and on traces with a part held out."""

import csv
import json
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cmdp_lp
import lqg
from cmdp_lp import report
from cmdp_lp.cli.results import write_results
from cmdp_lp.codesign.robustness import replayed_stability
from cmdp_lp.forwarding.base.network import weakened
from tests.oracles import line_study

SAVED = Path(__file__).parents[1] / "report" / "saved" / "design-2.json"
PLANT = """
[plant]
A = [[0, 1], [-1, 2]]
B = [[0], [1]]
C = [[1, 0]]
process_noise = [[0.5, 0], [0, 0.5]]
measurement_noise = 1e-4
[cost]
Q = [[2, 0], [0, 1]]
R = 1
"""


def hopping_study(seed=0, sequence=(11, 15, 20, 15, 26, 11), **changes):
    rng, ends = np.random.default_rng(seed), [(0, 1), (0, 2), (1, 2), (2, 1), (1, 3), (2, 3)]
    links = [
        {"src": src, "dst": dst, "channel": channel, "pdr": rng.uniform(0.1, 0.99)}
        for src, dst in ends
        for channel in sorted(set(sequence))
    ]
    network = cmdp_lp.Network.from_links(links, hopping=sequence)
    return line_study(
        **{"network": network, "sink": 3, "periods": [0.04, 0.05, 0.06], "lag": "free"} | changes
    )


def write_trace(folder, *tables):
    """One link on two channels, in six sweeps. In the last, it is all but gone."""
    sweeps = [(1, 0.4), (1, 0.6), (1, 0.5), (0.9, 0.5), (0.8, 0.4), (0.01, 0.01)]
    rows = [
        f"2024-05-01 1{hour}:{turn}0:00,1,0,{channel},-70,{pdrs[turn]},100"
        for hour, pdrs in enumerate(sweeps)
        for turn, channel in enumerate((11, 15))
    ]
    header = ['{"channels": [11, 15]}', "datetime,src,dst,channel,mean_rssi,pdr,tx_count"]
    (folder / "site.k7").write_text("\n".join(header + rows) + "\n")
    network = '[network]\nlinks = "site.k7"\nsource = 1\nsink = 0\nslot = "10 ms"\n'
    (folder / "s.toml").write_text(network + "".join(tables) + PLANT)
    return folder / "s.toml"


@pytest.mark.parametrize(("seed", "rate"), [(0, None), (1, 45), (2, 30)])
def test_every_candidate_is_what_its_own_phases_give(seed, rate):
    study = hopping_study(seed, energy_per_second=rate, rank_by="upper-bound")
    found = cmdp_lp.design(study)
    assert [one.phase for one in found.candidates if one.deadline == 3] == [0, 1, 0, *range(6)]
    for one in found.candidates[::3]:
        slots = round(one.period / 0.01)
        phases = [(one.phase + turn * slots) % 6 for turn in range(6 // math.gcd(slots, 6))]
        alone = cmdp_lp.ForwardingProblem(
            study.network,
            source=0,
            sink=3,
            deadline=one.deadline,
            budget=rate and rate * one.period,
            phase=phases,
        ).solve()
        assert one.by_phase == pytest.approx(alone.by_phase, abs=1e-9)
        assert (one.energy, one.reliability) == pytest.approx((alone.energy, alone.reliability), abs=1e-9)
        loop = lqg.sample(study.plant, study.cost, period=one.period, lag=one.lag)
        assert one.cost_upper == pytest.approx(loop.cost_bounds(1 - np.array(alone.by_phase)).upper, rel=1e-6)
    assert found.checks.lp == pytest.approx(found.best.reliability, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "lp"])
def test_the_winner_is_costed_as_its_policy_shares_out_a_budget(method):
    links = [{"src": 0, "dst": 3, "channel": channel, "pdr": 0.8} for channel in (11, 15, 20)]
    network = cmdp_lp.Network.from_links(links, hopping=[11, 15, 20])
    study = hopping_study(network=network, periods=[0.04, 0.05], energy_per_second=12, rank_by="upper-bound")
    found = cmdp_lp.design(study, method=method)
    assert 1 - np.array(found.best.by_phase) == pytest.approx(found.delivery, abs=1e-9)
    assert found.best.cost == pytest.approx(found.loop.cost_bounds(found.delivery).upper, rel=1e-8)
    assert found.best.cost == min(one.cost for one in found.candidates)


def test_one_channel_is_no_hopping():
    study = hopping_study(sequence=(11,), energy_per_second=40)
    plain = replace(study, network=replace(study.network, hopping=None))
    assert cmdp_lp.design(study).best.expected_cost == pytest.approx(cmdp_lp.design(plain).best.expected_cost)


def test_a_simulation_confirms_a_cycle_and_the_margin_is_where_it_fails():
    found = cmdp_lp.design(hopping_study(1, periods=[0.05], lag=0.03, energy_per_second=35))
    assert np.ptp(found.best.by_phase) > 0.2
    run = cmdp_lp.simulate(found, periods=20_000, rng=1)
    assert run.agrees and run.cost.trusted
    margin = cmdp_lp.robustness(found).margin
    for share, stable in ((margin - 1e-4, True), (margin + 1e-4, False)):
        worse = replace(found.problem, network=weakened(found.study.network, 1 - share))
        cycle = [replace(worse, phase=one).verify(found.policy).reliability for one in worse.phase]
        assert (found.loop.stability(cycle) == "stable") is stable


def test_periods_must_be_whole_slots_and_no_winner_says_why():
    with pytest.raises(cmdp_lp.InputError, match=r"whole number of slots of 0.01 s, and 0.045 s is not"):
        hopping_study(periods=[0.04, 0.045])
    found = cmdp_lp.design(hopping_study(energy_per_second=0.5))
    assert found.best is None and "over its phases" in found.warnings[0]


def test_a_study_file_goes_from_a_trace_to_tables_and_a_replay(tmp_path):
    path = write_trace(
        tmp_path, 'hopping = [11, 15]\n[search]\nholdout = "50%"\nperiod = "30 ms"\nlag = "10 ms"\n'
    )
    found = cmdp_lp.design(cmdp_lp.read_study(path))
    assert found.best.by_phase == pytest.approx((0, 0.5))
    assert [one.miss_probability for one in found.replay.windows] == pytest.approx([0.3, 0.4, 0.99])
    assert replayed_stability(found) == ["stable", "stable", "unstable"]

    write_results(found, tmp_path / "out")
    saved = cmdp_lp.read_design(tmp_path / "out" / "design.json")
    assert (saved.best, saved.replay) == (found.best, found.replay)
    assert cmdp_lp.read_policy(tmp_path / "out" / "policy.csv").phases == (0, 1)
    (row,) = csv.DictReader((tmp_path / "out" / "candidates.csv").read_text().splitlines())
    assert (row["phase"], float(row["miss_sample_1"])) == ("0", pytest.approx(0.5))
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "lost in 1 of 3 windows" in page and "Phase 1, which delivers 50%" in page
    crosses = report.plot_replay(found).lines[-1]
    assert crosses.get_ydata() == pytest.approx([0.99])


def test_averaged_channels_get_a_caveat(tmp_path):
    study = cmdp_lp.read_study(write_trace(tmp_path, '[search]\nperiod = "30 ms"\nlag = "10 ms"\n'))
    (caveat,) = cmdp_lp.design(study).caveats
    assert "hop over all channels: on channel 15 alone it misses 0.598" in caveat
    assert not cmdp_lp.design(
        cmdp_lp.read_study(tmp_path / "s.toml", hopping="11,15", prior="jeffreys")
    ).caveats


def test_a_link_counted_at_100_percent_gets_a_caveat_that_is_saved(tmp_path):
    path = write_trace(tmp_path, 'hopping = [11, 15]\n[search]\nholdout = 0.5\nperiod = "20 ms"\n')
    found = cmdp_lp.design(cmdp_lp.read_study(path))
    assert (found.best.phase, found.best.deadline) == (0, 1)
    assert f"is {0.5 / 301:.6g}, not 0" in found.caveats[0]
    cmdp_lp.write_design(found, tmp_path / "d.json")
    assert cmdp_lp.read_design(tmp_path / "d.json").warnings == found.caveats


def test_the_commands_take_hopping_prior_and_holdout(tmp_path):
    path = write_trace(tmp_path, '[search]\nperiod = "30 ms"\nlag = "10 ms"\n')
    command = [
        sys.executable,
        "-m",
        "cmdp_lp",
        "design",
        str(path),
        "--json",
        "--no-check",
        "--holdout",
        "50%",
    ]
    printed = json.loads(subprocess.check_output([*command, "--hopping", "11,15", "--prior", "jeffreys"]))
    assert (printed["phase"], printed["phases"]) == (0, [0, 1])
    assert printed["by_phase"] == pytest.approx([0.5 / 301, 0.5])
    assert (len(printed["replay"]["windows"]), printed["replay"]["unstable_windows"]) == (3, 1)


def test_a_saved_design_of_version_2_opens():
    saved = cmdp_lp.read_design(SAVED)
    again = cmdp_lp.design(saved.study, run_lp=False)
    assert again.best.by_phase == pytest.approx(saved.best.by_phase)
    assert saved.loop.cost_bounds(saved.delivery).upper == pytest.approx(saved.best.cost_upper)
    assert saved.study.on_arrival and saved.weights is not None and len(saved.replay.windows) == 3


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data["candidates"][0].pop("phase"), "phases do not fit"),
        (lambda data: data["weights"].pop(), "weights: expected 2 row"),
        (lambda data: data["replay"]["windows"][0].update(start="noon"), r"windows\[0\] start"),
        (lambda data: data["replay"]["windows"][0].update(by_phase=None), "replay: its phases"),
    ],
)
def test_damage_to_version_2_is_named(tmp_path, damage, message):
    damage(data := json.loads(SAVED.read_text()))
    (tmp_path / "d.json").write_text(json.dumps(data))
    with pytest.raises(cmdp_lp.InputError, match=message):
        cmdp_lp.read_design(tmp_path / "d.json")
