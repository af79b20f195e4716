"""Each solver's answer, and the judge, without the separate processes."""

import math
import sys

import numpy as np
import pytest

import cmdp_lp
from cmdp_lp.bench import solvers
from cmdp_lp.bench.judge import Proven, judge
from cmdp_lp.bench.solvers import Answer
from cmdp_lp.bench.textbook import textbook_lp


def verdict(problem, answer, tolerance=1e-6):
    return judge(problem, answer, Proven.of(problem), tolerance)


@pytest.mark.parametrize("name", ["auto", "columns", "highs-simplex", "highs-ipm", "clarabel", "textbook"])
def test_the_general_solvers_are_right_on_every_problem(name, problem):
    found = verdict(problem, solvers.named(name)(problem)())
    assert found.fault == ""
    assert abs(found.gap) < 1e-6


@pytest.mark.parametrize("name", ["dp", "warm-lp", "scs", "SCIPY"])
def test_the_others_are_right_under_a_budget(name, make):
    problem = make("slotframe")
    found = verdict(problem, solvers.named(name)(problem)())
    assert found.reliability == pytest.approx(problem.solve().reliability, abs=1e-6)


@pytest.mark.parametrize("name", ["budget", "least energy"])
def test_storm_is_judged_by_its_value(name, make):
    pytest.importorskip("stormpy", reason="needs Storm: install the extra [storm]")
    problem = make(name)
    found = verdict(problem, solvers.named("storm")(problem)())
    assert found.reliability is found.gap is None
    assert found.error < 1e-4


def test_a_solver_says_when_it_cannot_run(make, monkeypatch):
    for name in ("dp", "warm-lp"):
        with pytest.raises(NotImplementedError, match="one limit"):
            solvers.named(name)(make("relay"))
    monkeypatch.setitem(sys.modules, "stormpy", None)
    with pytest.raises(solvers.NotInstalledError, match=r"\[storm\]"):
        solvers.named("storm")(make())


def test_the_textbook_lp_leaves_nothing_out(make):
    problem = make("budget")
    links = sum(link.src != problem.sink for link in problem.network.links)
    assert textbook_lp(problem)[1].size == problem.deadline * (links + len(problem.network.nodes))


def test_an_overdraft_is_not_mended(make):
    problem, richer = make("budget"), make(budget=2.5 * 1.0001).solve()
    found = verdict(problem, Answer((richer._solved.flow.index, richer._solved.flow.mass)))
    assert found.fault == "exceeds budget"
    assert found.violation == pytest.approx(1e-4)
    assert found.gap < 0
    assert found.reliability == pytest.approx(richer.reliability)


def test_a_flow_that_is_not_conserved_gets_the_figures_of_its_policy(make):
    problem = make("budget")
    flow = problem.solve()._solved.flow
    found = verdict(problem, Answer((flow.index, 3 * flow.mass)))
    assert found.reliability == pytest.approx(problem.solve().reliability)


def test_a_poor_policy_has_the_gap_that_verify_finds(make):
    problem, policy = make(), {0: 3}
    found = verdict(problem, Answer(policy=policy))
    assert found.reliability == pytest.approx(1 - 0.9**5)
    assert found.gap == pytest.approx(problem.verify(policy).gap)
    assert "falls short" in found.fault


@pytest.mark.parametrize(
    ("answer", "fault"),
    [
        (Answer(policy={0: 2, 2: 3}), "barred link"),
        (Answer(policy={0: "nowhere"}), "no node 'nowhere'"),
        (Answer(policy=None), "expected a Policy"),
        (Answer(value=0.999), "off by"),
        (Answer(value=math.nan), "nan"),
        (Answer((np.arange(2), np.array([math.nan, 1.0]))), "not finite"),
    ],
)
def test_a_bad_answer_is_a_fault_and_no_error(answer, fault, make):
    assert fault in verdict(make("forbid"), answer).fault


def test_a_policy_function_does_its_work_while_it_is_timed(make):
    answer = solvers.own(lambda problem: lambda node, slot: 3)(make())()
    assert isinstance(answer.policy, cmdp_lp.Policy)
