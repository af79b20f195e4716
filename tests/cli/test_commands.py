"""Each command as a user runs it: its output, its JSON and its exit status."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.stats import binom
from typer.testing import CliRunner

import cmdp_lp
from cmdp_lp import examples
from cmdp_lp.cli.app import app
from cmdp_lp.forwarding.analysis import crosscheck

ROUTE = "links.csv --source s --sink z --deadline 5"
CANDIDATE = {"period", "lag", "deadline", "reliability", "energy", "cost", "cost_lower", "cost_upper"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text("src,dst,pdr\ns,a,0.6\na,z,0.6\n")


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def document(command, status=0):
    return json.loads(run(f"{command} --json", status).stdout, parse_constant=pytest.fail)


@pytest.mark.parametrize("method", ["auto", "dp", "lp", "columns"])
def test_forward(method):
    found = document(f"forward {ROUTE} --method {method}")
    assert found.keys() >= {"miss_probability", "energy", "gap", "method", "prices", "node_energy"}
    assert [found["reliability"], found["checks"]["lp"], found["checks"]["dp"]] == pytest.approx(
        [binom.sf(1, 5, 0.6)] * 3
    )


def test_forward_with_constraints_and_objectives():
    Path("rules.toml").write_text('[[constraints]]\nkind = "relay-budget"\nlimit = 0.5\n')
    for option in ("--relay-budget 0.5", "--constraints rules.toml"):
        assert document(f"forward {ROUTE} {option}")["prices"] == pytest.approx({"relay_budget[a]": 0.6})
    assert document(f"forward {ROUTE} --least-energy 0.5")["reliability"] == pytest.approx(0.5)
    assert "they agree" in run(f"forward {ROUTE} --longest-life 0.5").stdout
    assert "stands alone" in run(f"forward {ROUTE} --budget 2 --no-check").stdout


def test_infeasible_is_the_answer_no():
    found = document(f"forward {ROUTE} --least-energy 0.99", 1)
    assert found["conflicts"] == [{"name": "reliability", "give": pytest.approx(0.99 - binom.sf(1, 5, 0.6))}]


def test_a_disagreement_is_status_3(monkeypatch):
    monkeypatch.setattr(crosscheck, "_by_lp", lambda *_: 0.5)
    assert "disagree" in run(f"forward {ROUTE}", 3).stderr


@pytest.mark.parametrize("file", ["policy.json", "policy.csv"])
def test_a_saved_policy_verifies(file):
    run(f"forward {ROUTE} --budget 2 --save-policy {file}")
    found = document(f"verify {ROUTE} {file} --budget 2 --exact --simulate 20000")
    assert (found["optimal"], found["feasible"], found["mistakes"]) == (True, True, [])
    assert found["exact"]["lower"] <= found["optimum"] + 1e-15 <= found["exact"]["upper"] + 2e-15
    assert (
        found["simulation"]["reliability"]["lower"]
        < found["reliability"]
        < found["simulation"]["reliability"]["upper"]
    )
    assert "not feasible" in run(f"verify {ROUTE} {file} --budget 1", 1).stdout


def test_verify_lists_mistakes():
    Path("policy.csv").write_text("node,slot,next_hop\ns,0,a\na,,z\n")
    worst = document(f"verify {ROUTE} policy.csv", 1)["mistakes"][0]
    assert [worst[key] for key in ("node", "slot", "does", "better")] == ["s", 3, None, "a"]
    assert worst["loss"] == pytest.approx(0.4 * 0.6**2)  # the last chance, passed up
    assert "send to a" in run(f"verify {ROUTE} policy.csv --exact --simulate 100", 1).stdout
    assert document(f"verify {ROUTE} etx")["optimal"]


def test_frontier():
    found = document(f"frontier {ROUTE}")
    assert found["frontier"][-1]["reliability"] == pytest.approx(binom.sf(1, 5, 0.6))
    assert [one["reliability"] for one in found["by_deadline"]] == pytest.approx(
        binom.sf(1, range(1, 6), 0.6)
    )
    assert "against deadline" in run(f"frontier {ROUTE}").stdout


def test_control_needs_only_plant_and_cost():
    Path("plant.toml").write_text(
        "[plant]\nA = [[0, 1], [-1, 2]]\nB = [0, 1]\nC = [1, 0]\nprocess_noise = [[0.5, 0], [0, 0.5]]\n"
        "measurement_noise = 1e-4\n[cost]\nQ = [[2, 0], [0, 1]]\nR = 1\n"
    )
    command = "control plant.toml --period 250ms --lag 0.25 --reliability"
    found = document(f"{command} 0.82")
    assert (found["stability"], found["cost_upper"]) == ("stable", pytest.approx(392.0813681))
    assert 324.8 < found["expected_cost"][0] < found["expected_cost"][1] < 325.5
    doubtful = document(f"{command} 0.5", 1)
    assert (doubtful["stability"], doubtful["cost_upper"]) == ("not guaranteed", None)
    assert "Monte Carlo" in run(f"{command} 0.99 --duration 10s --runs 100").stdout
    with Path("plant.toml").open("a") as file:
        file.write('[search]\ncriterion = "per-sample"\n')
    assert document(f"{command} 0.82")["cost_upper"] < 100


@pytest.mark.parametrize("name", examples.names())
def test_every_example(name):
    found = document(f"design --example {name}")
    assert found["best"].keys() >= CANDIDATE
    assert found["best"] in found["candidates"]
    assert found["checks"]["difference"] < 1e-7
    assert found["warnings"] == []


def test_from_init_to_a_simulated_design():
    run("init")
    assert "exists" in run("init", 2).stderr
    assert "they agree" in run("design study.toml --out results").stdout
    assert document("simulate results --periods 5000")["agrees"]
    assert "agrees with" in run("simulate study.toml --periods 5000 --filter constant").stdout


def test_no_stable_design_is_the_answer_no():
    Path("starved.toml").write_text(examples.path("six-hop").read_text().replace("second = 20", "second = 2"))
    assert "needs a reliability above" in run("design starved.toml", 1).stdout
    assert document("design starved.toml", 1)["best"] is None
    assert document("simulate starved.toml", 1)["best"] is None


def test_tradeoff():
    command = "tradeoff --example pendulum --rate 1 --rate 60 --within 20"
    found = document(command)
    assert found["curve"][0]["best"] is None
    assert found["least_energy"]["energy_per_second"] > 1
    assert "none is stable" in run(command).stdout


def test_inspect():
    Path("links.csv").write_text("from;to;loss\ns;a;0,5\na;z;0,2\na;a;0,1\nz;q;0,5\n")
    found = document("inspect links.csv --sink z")
    assert found["skipped"] == {"self links": 1}
    assert [list(route.values()) for route in found["routes"]] == [
        ["a", 1, 1.25, "z"],
        ["s", 2, 3.25, "a"],
        ["q", None, None, None],
    ]
    assert "No route from 1: q" in run("inspect links.csv --sink z").stdout


def test_names_stay_text_in_the_terminal():
    links = [{"source": "[bold]s:smile:", "target": "\x1b[2Jz\u202e", "pdr": 0.5}]
    nodes = [{"id": links[0][end]} for end in ("source", "target")]
    Path("graph.json").write_text(json.dumps({"directed": True, "nodes": nodes, "links": links}))
    shown = run("inspect graph.json").stdout
    assert "[bold]s:smile:" in shown
    assert "\\x1b[2Jz\\u202e" in shown
    assert "\x1b" not in shown


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("forward nothing.csv --source s --sink z --deadline 5", "nothing.csv"),
        ("forward links.csv --source s --sink zz --deadline 5", "did you mean 'z'"),
        (f"forward {ROUTE} --budget nan", "budget"),
        (f"forward {ROUTE} --solver none", "no installed solver"),
        (f"verify {ROUTE} nothing.json", "nothing.json"),
        ("design", "either a study file or --example"),
        ("design --example sixhop", "did you mean 'six-hop'"),
        ("design --example six-hop --method simplex", "no method 'simplex'"),
        ("control --example six-hop --period 0.1 --lag -0.2 --reliability 0.9", "lag"),
        ("control --example six-hop --period 0.1 --reliability 90", "reliability"),
    ],
)
def test_bad_input_is_one_line_and_status_2(command, message):
    result = run(command, 2)
    assert result.stdout == ""
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


def test_help_loads_nothing_heavy():
    heavy = {"numpy", "scipy", "numba", "cvxpy", "matplotlib", "networkx", "pydantic"}
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cmdp_lp", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "design" in done.stdout
    assert not heavy & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # A file in place of each cache folder stops even root from writing there.
    for package in ("cmdp_lp", "lqg"):
        source = Path(cmdp_lp.__file__).parents[1] / package
        shutil.copytree(source, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(tmp_path.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "links.csv"))
    command = [sys.executable, "-m", "cmdp_lp", "design", "--example", "six-hop", "--json"]
    done = subprocess.run(command, env=os.environ | blocked, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["best"]["period"] == 0.45
    assert not list(tmp_path.rglob("*.nbi"))


def test_every_public_name_loads():
    assert all(getattr(cmdp_lp, name).__doc__ for name in cmdp_lp.__all__)


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX pipe")
def test_a_closed_pipe_is_not_the_answer_no():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "cmdp_lp", "inspect", "links.csv"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
