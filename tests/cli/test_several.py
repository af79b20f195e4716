"""Several loops from a study file to the radios' tables, and back through `verify` and `simulate`."""

import csv
import json
import math
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cmdp_lp
import lqg
from cmdp_lp import InputError, Schedule, examples
from cmdp_lp.cli import results
from cmdp_lp.cli.app import app

SAVED = Path(__file__).parents[1] / "formats" / "saved"
HEADER = "slot,channel_offset,src,dst,loop,probability\n"
NETWORK = """[network]
links = [{src = "a", dst = "r", pdr = 0.8}, {src = "b", dst = "r", pdr = 0.7},
         {src = "r", dst = "z", pdr = 0.9}, {src = "b", dst = "z", pdr = 0.3}]
sink = "z"
slot = "100 ms"
[search]
period = [0.4, 0.8]
rank_by = "upper-bound"
"""
LOOP = """[[loop]]
name = {name}
source = "{source}"
[loop.plant]
A = {pole}
B = 1
C = 1
process_noise = 1
measurement_noise = 0.01
[loop.cost]
Q = 1
R = 0.1
"""


def study(names=("one", "two"), pole=0.2):
    loops = zip(names, "abr", strict=False)
    return NETWORK + "".join(LOOP.format(name=json.dumps(name), source=at, pole=pole) for name, at in loops)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results.report, "html", repr)  # The page has its own tests.
    Path("study.toml").write_text(study())


def read(text):
    Path("study.toml").write_text(text)
    return cmdp_lp.read_study("study.toml")


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def document(command, status=0):
    return json.loads(run(f"{command} --json", status).stdout, parse_constant=pytest.fail)


def test_a_loop_inherits_what_it_does_not_say():
    text = study().replace('source = "b"', 'source = "b"\nsink = "r"\nweight = 3')
    text = text.replace('sink = "z"', 'sink = "z"\nchannel_offsets = 2\nenergy_per_second = 9')
    found = read(text + '[loop.search]\nperiod = "300 ms"\n[loop.controller]\ntrack = "all"\n')
    one, two = found.loops.values()
    assert (one.sink, one.periods, one.tracking, one.energy_per_second) == ("z", (0.4, 0.8), None, None)
    assert (two.sink, two.periods, two.rank_by, bool(two.tracking)) == ("r", (0.3,), "upper-bound", True)
    assert (found.weights, found.channel_offsets, found.energy_per_second) == ({"one": 1, "two": 3}, 2, 9)
    assert list(read(study(["only"])).loops) == ["only"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"two"', '"one"', "loop 'one': an earlier loop has this name"),
        ('name = "two"\n', "", "loop 2: the key 'name' is missing"),
        ('source = "b"', 'source = "q"', "loop 'two' source: the network has no node 'q'"),
        ('source = "b"', 'source = "b"\nweight = 0', "loop 'two' weight: must be greater than 0"),
        ('source = "b"', 'source = "b"\nperiod = 1', r"loop 'two': .*belongs in \[loop.search\]"),
        ("B = 1", "B = true", r"loop 'one', \[plant\]"),
        ('sink = "z"\n', "", "loop 'one': the key 'sink' is missing"),
        ('sink = "z"', 'sink = "z"\nsource = "a"', r"\[network\] source: each \[\[loop\]\] has its own"),
        ('sink = "z"', 'sink = "z"\nchannel_offsets = 0', r"\[network\] channel_offsets: must be"),
        ("[loop.cost]", "[cost]", r"its own \[loop.cost\]"),
        ("[0.4, 0.8]", '"soon"', r"toml, \[search\] period"),
    ],
)
def test_a_mistake_in_a_study_is_named_with_its_place(old, new, message):
    with pytest.raises(InputError, match=message):
        read(study().replace(old, new, 1))


def test_the_example_is_designed_saved_verified_and_simulated():
    found = document("design --example three-loops --out out")
    assert found["lower_bound"] <= found["cost"] < 1.05 * found["lower_bound"]
    assert (found["warnings"], found["prices"]["node_budget[east]"] > 0) == ([], True)
    keys = ["name", "period", "offset", "lag", "reliability", "energy", "cost", "cost_upper"]
    assert [list(one) for one in found["loops"]] == [keys] * 3
    assert Path("out/schedule.csv").read_text().startswith(HEADER)
    shutil.copy(examples.path("three-loops"), "study.toml")
    shutil.copy("out/schedule.csv", "copy.csv")
    for path, origin in (("out/schedule.csv", "design.json"), ("copy.csv", "inferred")):
        verdict = document(f"verify study.toml {path}")
        assert (verdict["conflicts"], verdict["cost"], verdict["loops"]) == (
            [],
            found["cost"],
            found["loops"],
        )
        assert origin in verdict["slotframe_from"]
    assert "agrees with the prediction" in run("simulate out --periods 2000").stdout


@pytest.mark.parametrize(
    ("hopping", "actuation"), [(None, "on-arrival"), (2, "fixed-lag"), (16, "on-arrival")]
)
def test_the_bare_cells_verify_and_simulate_to_the_design(hopping, actuation):
    whole, rng = cmdp_lp.read_study("study.toml"), np.random.default_rng(3)
    links = [
        link._asdict() | {"pdr": rng.uniform(0.4, 0.95), "channel": channel}
        for link in whole.network.links
        for channel in (11, 12, 13)
    ]
    network = cmdp_lp.Network.from_links(links, hopping=[11, 12, 13]) if hopping else whole.network
    changes = {"network": network, "actuation": actuation, "periods": [0.4, 1.2]}
    loops = {name: replace(one, **changes) for name, one in whole.loops.items()}
    whole = cmdp_lp.MultiStudy(loops, energy_per_second=4, channel_offsets=hopping or 16)
    found = cmdp_lp.design(whole)
    cmdp_lp.write_schedule(found.schedule, "cells.csv")
    verdict = cmdp_lp.verify_schedule(whole, cmdp_lp.read_schedule("cells.csv", whole))
    assert (verdict.sound, verdict.cost, verdict.schedule) == (True, found.cost, found.schedule)
    cmdp_lp.write_design(found, "design.json")
    saved = cmdp_lp.read_design("design.json")
    assert (saved.loops, saved.schedule, saved.prices) == (found.loops, found.schedule, found.prices)
    assert cmdp_lp.simulate(saved, periods=1500, rng=0).agrees


def test_a_schedule_made_by_hand_has_the_cost_of_its_closed_form():
    Path("mine.csv").write_text(HEADER + "3,0,a,r,one,\n0,0,r,z,one,1\n1,0,b,z,two,1\n2,0,b,z,two,50%\n")
    verdict, one = document("verify study.toml mine.csv"), cmdp_lp.read_study("study.toml").loops["one"]
    assert [(loop["offset"], loop["lag"]) for loop in verdict["loops"]] == [(0.3, 0.2), (0.1, 0.2)]
    costs = [one.loop(period=0.4, lag=0.2).cost_bounds(share).upper for share in (0.72, 0.3 + 0.7 * 0.15)]
    assert (verdict["slotframe"], verdict["cost"]) == (4, pytest.approx(sum(costs)))
    assert document("verify study.toml mine.csv --slotframe 8")["loops"][0]["lag"] == 0.6


def test_conflicts_and_exceeded_limits_are_named():
    Path("mine.csv").write_text(HEADER + "0,0,a,r,one,1\n1,0,r,z,one,1\n1,1,b,z,two,1\n")
    assert "slot 1: node z serves one and two" in run("verify study.toml mine.csv", 1).stdout
    Path("mine.csv").write_text(HEADER + "0,0,a,r,one,1\n1,0,r,z,one,1\n2,1,b,z,two,1\n")
    read(study().replace('sink = "z"', 'sink = "z"\nenergy_per_second = 6'))
    assert document("verify study.toml mine.csv", 1)["violations"] == {"budget": pytest.approx(1)}


def test_packets_that_meet_are_lost_in_a_simulation():
    saved = cmdp_lp.read_design(SAVED / "several.json")
    cells = [(0, 0, "a", "r", "one"), (1, 0, "r", "z", "one"), (1, 1, "b", "z", "two")]
    schedule = Schedule(4, cells, dict.fromkeys(("one", "two"), (4, 0, 2)))
    with pytest.warns(lqg.AccuracyWarning, match="ran away"):
        found = cmdp_lp.simulate(replace(saved, schedule=schedule), periods=4000, rng=0)
    # The relay has the first loop's packet four times in five, and then both attempts fail.
    assert (found.agrees, found.loops["one"].reliability.measured) == (False, 0)
    assert found.loops["two"].reliability.measured == pytest.approx(0.2 * 0.3, abs=0.015)
    assert found.collisions == pytest.approx(2 * 0.8 * 4000, rel=0.05)


def test_the_saved_design_opens_and_is_what_its_cells_give():
    saved = cmdp_lp.read_design(SAVED / "several.json")
    assert cmdp_lp.verify_schedule(saved.study, saved.schedule).cost == pytest.approx(saved.cost)
    assert isinstance(saved.controllers["two"], lqg.Controller)
    assert "loop two" in saved._repr_html_()
    damaged = json.loads((SAVED / "several.json").read_text()) | {"slotframe": 7}
    Path("design.json").write_text(json.dumps(damaged))
    with pytest.raises(InputError, match="loop 'one': its period must divide the slotframe"):
        cmdp_lp.read_design("design.json")


def test_unstable_loops_leave_nothing_to_deploy():
    run("design study.toml --out out")
    read(study(["uno", "due"], pole=2.4))
    result = run("design study.toml --out out", 1)
    assert "compete for node" in result.stderr
    assert sorted(file.name for file in Path("out").glob("[!.]*")) == ["design.json", "report.html"]
    assert cmdp_lp.read_design("out/design.json").cost == math.inf
    run("simulate out", 1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("tradeoff study.toml", "study of one loop"),
        ("control study.toml --period 1 --reliability 0.9", "has [[loop]] tables"),
        ("design study.toml --holdout 0.5", "study of one loop"),
        ("design --example six-hop --time-limit 5", "several loops"),
        ("verify study.toml mine.csv --deadline 4", "--deadline is for a policy"),
        ("verify study.toml mine.csv", "mine.csv, line 2: the study has no loop 'onee'"),
        ("verify links.csv etx --source a --sink z", "--deadline"),
    ],
)
def test_what_does_not_apply_is_refused(command, message):
    Path("mine.csv").write_text(HEADER + "0,0,a,r,onee,1\n")
    assert message in run(command, 2).stderr


def test_the_missing_column_is_the_one_named():
    Path("mine.csv").write_text("slot,channel_offset,src,dst\n0,0,a,r\n")
    assert "no column 'loop'" in run("verify study.toml mine.csv", 2).stderr


MAIN = r"""
#include <stdio.h>
int main(void) {
    for (int loop = 0; loop < CMDP_LOOP_COUNT; loop++)
        printf("%s\n", cmdp_loops[loop].name);
    for (int node = 0; node < CMDP_STATION_COUNT; node++)
        for (uint32_t slot = 0; slot < CMDP_SLOTFRAME; slot++)
            for (int loop = 0; loop < CMDP_LOOP_COUNT; loop++)
                for (uint32_t draw = 0; draw < 64; draw++) {
                    uint8_t holds[CMDP_LOOP_COUNT] = {0}, none[CMDP_LOOP_COUNT] = {0};
                    holds[loop] = 1;
                    const cmdp_cell *cell = cmdp_cell_at(node, slot, holds, draw << 26);
                    if (cell && cell->sends && cmdp_cell_at(cell->peer, slot, none, 0)->loop == loop)
                        printf("%u %u %s %s %d\n", (unsigned)slot, (unsigned)cell->channel_offset,
                               cmdp_stations[node].name, cmdp_stations[cell->peer].name, loop);
                }
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_has_the_tables_cells_whatever_the_loops_are_called():
    names = ['../É "x" */ ??/', "=../e x", "1.0"]
    read(study(names, pole=-0.1).replace('sink = "z"', 'sink = "z"\nenergy_per_second = 4.1'))
    cost = document("design study.toml --out out")["cost"]
    assert document("verify study.toml out/schedule.csv")["cost"] == cost
    headers = sorted(Path("out").glob("*.h"))
    assert [one.stem for one in headers] == [
        "controller_0_e_x",
        "controller_1_e_x",
        "controller_2_1_0",
        "schedule",
    ]
    Path("main.c").write_text("".join(f'#include "{one}"\n' for one in headers) + MAIN)
    subprocess.run(
        ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "main.c", "-lm"], check=True
    )
    printed = subprocess.run(["./a.out"], check=True, capture_output=True, text=True).stdout.splitlines()
    assert printed[:3] == names
    rows = list(csv.reader(Path("out/schedule.csv").read_text().splitlines()))[1:]
    shares = {" ".join([*row[:4], str(names.index(row[4].lstrip("'")))]): float(row[5]) for row in rows}
    assert min(shares.values()) < 1
    assert {line: printed.count(line) / 64 for line in {*printed[3:], *shares}} == pytest.approx(
        shares, abs=1 / 64
    )
