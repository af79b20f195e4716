"""The solvers of any MDP, their judge, and their saved results."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from cmdp_lp import bench
from cmdp_lp.bench.mdps import solvers
from cmdp_lp.bench.solvers import Answer, NotInstalledError
from cmdp_lp.formats.mdps.model import read_mdp

# From a, `slow` costs 1 and arrives half of the time; `fast` costs 3, burns fuel and arrives.
TABLE = """state,action,next_state,probability,cost,fuel
a,fast,z,1,3,1
a,slow,a,0.5,1,0
a,slow,z,0.5,1,0
z,rest,z,1,0,0
"""
OPTIMA = [({"discount": 0.5}, 4 / 3), ({"total": True}, 2), ({"horizon": 2}, 1.5), ({"average": True}, 0)]


@pytest.fixture
def trip(tmp_path):
    (tmp_path / "trip.csv").write_text(TABLE)
    return read_mdp(tmp_path / "trip.csv").starting("a", "initial")


def verdict(problem, answer):
    return solvers.judge(problem, answer, solvers.optimum(problem), 1e-5)


@pytest.mark.filterwarnings("ignore:infinite horizon solution")
@pytest.mark.parametrize(
    "name", ["auto", "highs-simplex", "textbook", "quantecon", "pymdptoolbox", "mdpsolver", "storm"]
)
def test_each_solver_finds_the_closed_form(trip, name):
    solved = 0
    for criterion, optimum in OPTIMA:
        problem = replace(trip, **criterion)
        try:
            answer = solvers.BUILT_IN[name](problem)()
        except NotImplementedError:
            continue
        except NotInstalledError:
            pytest.skip(f"{name} is not installed")
        found, solved = verdict(problem, answer), solved + 1
        assert not found.fault
        assert (answer.value if found.value is None else found.value) == pytest.approx(optimum, abs=1e-5)
    assert solved >= 2


def test_wrong_answers_are_caught(trip):
    problem = replace(trip, total=True, bounds=[trip.bound("fuel>=0.5", "limit")])
    assert verdict(problem, solvers.BUILT_IN["textbook"](problem)()).value == pytest.approx(2.5)
    assert verdict(problem, Answer(policy={"a": "slow"})).fault == "exceeds fuel"
    assert verdict(problem, Answer(policy={"a": "fast"})).gap == pytest.approx(0.5)
    assert verdict(problem, Answer(value=2.0)).error == pytest.approx(0.5)
    assert "no action" in verdict(problem, Answer(policy={"a": "fly"})).fault


@pytest.mark.parametrize("criterion", [criterion for criterion, _ in OPTIMA])
def test_the_samples_can_be_solved(trip, criterion):
    for sample in solvers.samples(vars(replace(trip, bounds=[trip.bound("fuel<=1", "limit")], **criterion))):
        assert not verdict(sample, solvers.BUILT_IN["auto"](sample)()).fault


@pytest.mark.parametrize(("name", "version", "word"), [("results", 1, "nodes"), ("results-2", 2, "3 states")])
def test_results_are_written_in_the_version_that_they_need(name, version, word):
    path = Path(__file__).parent / "saved" / f"{name}.json"
    results = bench.read_results(path)
    assert json.loads(json.dumps(results.to_dict())) == json.loads(path.read_text()) | {"version": version}
    assert word in results.table()
