"""The sweep over period and lag, against the reference answers and against its own parts."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import cmdp_lp
import lqg
from cmdp_lp.codesign.study import count_slots
from tests.oracles import PERIODS, line, line_study


def test_the_six_hop_line(reference):
    for case in reference["six_hop_line"]["cases"]:
        settings = {key: case.get(key) for key in ("lag", "criterion", "energy_per_second")}
        best = cmdp_lp.design(line_study(case["link_delivery"], rank_by="upper-bound", **settings)).best
        assert (best.period, best.lag) == (case["period"], case.get("best_lag", case["period"]))
        assert best.cost == pytest.approx(case["cost"], rel=1e-9)
        if "reliability" in case:
            assert best.reliability == pytest.approx(case["reliability"], abs=1e-12)


def test_grenoble(shared, reference):
    network = cmdp_lp.read_network(shared / "data" / "grenoble.k7.gz")
    study = line_study(network=network, source=38, sink=0, energy_per_second=40, rank_by="upper-bound")
    found, expected = cmdp_lp.design(study), reference["grenoble_design"]
    assert found.best.period == expected["period"]
    assert found.best.reliability == pytest.approx(expected["reliability"], abs=1e-12)
    assert found.best.cost == pytest.approx(expected["cost"], rel=1e-9)
    assert found.checks.lp == pytest.approx(expected["reliability"], abs=1e-8)


def test_the_true_cost_picks_a_shorter_period_than_its_bound():
    study = line_study(0.3047)
    found = cmdp_lp.design(study)
    assert found.best.period in (0.25, 0.26)
    assert found.best.cost <= found.best.expected_cost[0] * 1.001
    assert all(one.expected_cost[0] <= found.best.cost for one in found.ties)
    for one in found.candidates[14::3]:
        loop = lqg.sample(study.plant, study.cost, period=one.period, lag=one.lag)
        true = loop.expected_cost(one.reliability, rtol=0.01)
        assert true.upper >= found.best.expected_cost[0]
        assert max(one.expected_cost[0], true.lower) <= min(one.expected_cost[1], true.upper)
    assert found.candidates[-1].cost == found.candidates[-1].cost_upper  # hopeless, so never refined


@pytest.mark.parametrize("method", ["lp", "columns"])
def test_every_method_gives_the_same_sweep(method):
    study = line_study(periods=[0.1, 0.15, 0.2], lag="free", energy_per_second=50, rank_by="upper-bound")
    ours, theirs = cmdp_lp.design(study), cmdp_lp.design(study, method=method)
    assert [one.reliability for one in theirs.candidates] == pytest.approx(
        [one.reliability for one in ours.candidates], abs=1e-8
    )
    assert (theirs.best.period, theirs.best.lag) == (ours.best.period, ours.best.lag)


def test_constraints_are_per_second():
    rules = [cmdp_lp.RelayBudget(8.0), cmdp_lp.Lifetime({0: 7000.0}, lifetime=1000.0)]
    found = cmdp_lp.design(line_study(constraints=rules, rank_by="upper-bound"))
    assert found.node_energy[0] == pytest.approx(7 * found.best.period)
    assert max(found.node_energy.values()) <= 8 * found.best.period


def test_with_a_slotframe_periods_are_whole_frames():
    frame = cmdp_lp.Slotframe(3, {(node, node + 1): [node % 3, (node + 1) % 3] for node in range(6)})
    study = line_study(0.9, constraints=[frame])
    assert {one.deadline % 3 for one in cmdp_lp.design(study).candidates} == {0}
    with pytest.raises(cmdp_lp.InputError, match="whole number of slotframes"):
        replace(study, periods=[0.1, 0.11])


def test_slots_are_counted_exactly():
    assert [count_slots(slots / 100, 0.01) for slots in range(1000)] == list(range(1000))
    assert count_slots(0.2899, 0.01) == 28
    assert len(line_study(lag="free").pairs()) == 1035
    assert line_study(periods=None).pairs()[0] == (0.06, 0.06)


@pytest.mark.parametrize(
    ("periods", "word"), [(PERIODS[:4], "longest"), (PERIODS[10:], "shortest"), (PERIODS, None)]
)
def test_a_best_period_at_the_edge_is_flagged(periods, word):
    found = cmdp_lp.design(line_study(periods=periods, rank_by="upper-bound"))
    assert [word in warning for warning in found.warnings] == ([True] if word else [])


def test_with_no_stable_design_it_says_what_was_needed():
    found = cmdp_lp.design(line_study(periods=[0.1], energy_per_second=5))
    assert found.best is None
    assert f"above {1 - math.exp(-0.4):.6g}" in found.warnings[0]
    assert f"only {found.candidates[0].reliability:.6g}" in found.warnings[0]
    rate = float(re.search(r"more than (\S+) a second", found.warnings[0])[1])
    below, above = cmdp_lp.energy_tradeoff(
        replace(found.study, rank_by="upper-bound"), [rate * 0.999, rate * 1.001]
    )
    assert (below.best, above.best.stability) == (None, "stable")
    with pytest.raises(cmdp_lp.InputError, match="no winner"):
        cmdp_lp.simulate(found)


def test_infeasible_periods_are_marked_and_all_infeasible_is_a_conflict():
    study = line_study(energy_per_second=30, constraints=[cmdp_lp.DeliverBy(12, 0.8)], periods=[0.1, 0.3])
    assert [one.stability for one in cmdp_lp.design(study).candidates] == ["infeasible", "stable"]
    with pytest.raises(cmdp_lp.InfeasibleError, match="budget"):
        cmdp_lp.design(replace(study, periods=[0.15]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lag": "fre"}, "did you mean 'free'"),
        ({"rank_by": "best"}, "rank_by: expected"),
        ({"periods": [0.03]}, "at least 0.06 s"),
        ({"periods": [-1]}, "period: must be"),
        ({"slot": 1e-9}, "the limit is"),
        ({"periods": np.arange(1, 900) / 100, "lag": "free"}, "period and lag pairs"),
        ({"constraints": [cmdp_lp.Forbid(nodes=[9])]}, "no node 9"),
    ],
)
def test_bad_studies_are_named(change, message):
    with pytest.raises(cmdp_lp.InputError, match=message):
        line_study(**change)


def test_cost_falls_with_energy_and_the_least_energy_is_least():
    study = line_study(rank_by="upper-bound")
    curve = cmdp_lp.energy_tradeoff(study)
    costs = [point.best.cost if point.best else math.inf for point in curve]
    assert costs == sorted(costs, reverse=True)
    assert costs[0] == math.inf
    assert costs[-1] == pytest.approx(cmdp_lp.design(study).best.cost)
    rate, best = cmdp_lp.least_energy(study, within=0.1)
    below, at = cmdp_lp.energy_tradeoff(study, [rate * 0.998, rate])
    assert below.best.cost > 1.1 * costs[-1] >= best.cost == pytest.approx(at.best.cost)


def test_the_margin_on_one_link_has_a_closed_form():
    found = cmdp_lp.design(line_study(network=line(1, 0.8), sink=1, periods=[0.05]))
    margins = cmdp_lp.robustness(found)
    needed = 1 - (1 - margins.critical_reliability) ** (1 / 5)
    assert (margins.margin, margins.margin_replanned) == pytest.approx([1 - needed / 0.8] * 2, abs=2e-6)
    assert margins.links[0][1:] == pytest.approx((0.8 * 5 * 0.2**4, 0))


def test_the_weak_link_matters_most_and_a_perfect_one_keeps_its_retries():
    network = cmdp_lp.Network.from_links([(0, 1, 1.0), (1, 2, 0.4), (2, 3, 0.9)])
    found = cmdp_lp.design(line_study(network=network, sink=3, periods=[0.08]))
    margins = cmdp_lp.robustness(found)
    assert margins.links[0].link[:2] == (1, 2)
    for importance in margins.links:
        links = [
            link._replace(pdr=link.pdr * (1 - 1e-6 * (link == importance.link))) for link in network.links
        ]
        worse = replace(found.problem, network=cmdp_lp.Network.from_links(links)).verify(found.policy)
        assert (found.best.reliability - worse.reliability) / 1e-6 == pytest.approx(
            importance.sensitivity, rel=1e-4
        )


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_the_closed_loop_agrees_with_the_prediction(kind):
    found = cmdp_lp.design(line_study(lag="free", periods=[0.2], energy_per_second=44))
    run = cmdp_lp.simulate(found, periods=30_000, rng=1, filter=kind)
    assert run.cost.trusted
    assert run.agrees
    assert run.cost.interval[1] < 1.25 * run.cost.interval[0]


def test_the_closed_loop_catches_a_wrong_policy():
    found = cmdp_lp.design(line_study(periods=[0.15]))
    lazy = cmdp_lp.Policy([rule for rule in found.policy.rules if rule.slot > 2])
    assert not cmdp_lp.simulate(replace(found, policy=lazy), periods=5000, rng=1).agrees


@pytest.mark.parametrize("criterion", ["per-second", "per-sample"])
def test_the_floor_that_rules_candidates_out_is_under_the_true_cost(criterion):
    study, reliabilities = line_study(), [0.5, 0.7, 0.9, 1.0]
    settings = {"period": 0.1, "lag": 0.04}
    floors = lqg.sweep(
        study.plant, study.cost, **settings, reliability=reliabilities, criterion=criterion, sharpen=True
    )
    loop = lqg.sample(study.plant, study.cost, **settings)
    for reliability, floor in zip(reliabilities, floors.lower, strict=True):
        true = loop.expected_cost(reliability, criterion=criterion)
        assert 0.8 * true.lower < floor <= true.lower * (1 + 1e-12)
