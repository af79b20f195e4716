"""Designs whose controller acts on arrival."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import cmdp_lp
from cmdp_lp import examples, report
from tests.codesign.test_hopping import hopping_study
from tests.oracles import line_study

# A quick lossy link, and a slow sure way round.
DETOUR = cmdp_lp.Network.from_links([(0, 6, 0.35), (0, 1, 1.0), (1, 2, 1.0), (2, 3, 1.0), (3, 6, 1.0)])


def upper(found, policy):
    """Cost a policy from each phase's own chances of having arrived, which `verify` gives by deadline."""
    rows = []
    for phase in found.problem.phase or [None]:
        known = [0.0]
        for slots in range(1, found.best.deadline + 1):
            problem = replace(found.problem, deadline=slots, phase=phase, objective=None, constraints=[])
            rules = [rule for rule in policy.rules if rule.slot < slots]
            known.append(problem.verify(rules, tolerance=0.5).reliability)
        rows.append(np.diff(known))
    return found.loop.cost_bounds(rows).upper


def test_the_reference_cases(reference):
    for case in reference["on_arrival"]["cases"]:
        best = cmdp_lp.design(line_study(case["pdr"], periods=[case["period"]], actuation="on-arrival")).best
        assert (best.reliability, best.cost_upper) == pytest.approx((case["reliability"], case["cost_upper"]))
        assert best.cost == pytest.approx(case["simulated_cost"], abs=3 * case["standard_error"])
        assert best.lag == best.period


def test_six_hops():
    study = replace(cmdp_lp.read_study(examples.path("six-hop")), actuation="on-arrival")
    found = cmdp_lp.design(study)
    by_period = {one.period: one for one in found.candidates}
    assert by_period[0.46].cost_upper == pytest.approx(205.5, abs=0.05)  # the first where the budget is slack
    assert found.best is by_period[0.45] and found.best.energy_per_second <= 20 + 1e-9
    assert found.best.cost_upper == pytest.approx(200.53, abs=0.01)
    assert found.checks.difference < 1e-8


def test_reliability_is_traded_for_speed_as_brute_force_does():
    found = cmdp_lp.design(line_study(network=DETOUR, periods=[0.06], actuation="on-arrival"))
    costs = []
    for direct in itertools.product([True, False], repeat=6):
        arrivals, here = np.zeros(10), 1.0
        for slot, now in enumerate(direct):
            arrivals[slot if now else slot + 3] += here * (0.35 if now else 1)
            here *= 0.65 if now else 0
        costs.append(found.loop.cost_bounds(arrivals[:6]).upper)
    assert found.best.cost_upper == pytest.approx(min(costs), rel=1e-9)
    assert found.best.cost_upper < 0.999 * upper(found, replace(found.problem, objective=None).solve().policy)
    assert found.problem.verify(found.policy).optimal


@pytest.mark.parametrize(
    ("seed", "limits"),
    [
        (0, {}),
        (1, {"energy_per_second": 30}),
        (2, {"energy_per_second": 45, "constraints": [cmdp_lp.RelayBudget(10)]}),
    ],
)
def test_with_hopping_and_limits_it_is_never_worse_than_the_most_reliable(seed, limits):
    found = cmdp_lp.design(hopping_study(seed, periods=[0.08], actuation="on-arrival", **limits))
    assert found.best.cost_upper == pytest.approx(upper(found, found.policy), rel=1e-8)
    assert found.best.cost_upper <= upper(found, replace(found.problem, objective=None).solve().policy)
    assert found.weights.shape == (3, 8) and found.checks.difference < 1e-6
    assert found.problem.verify(found.policy).optimal


def test_the_saved_design_simulates_and_reports(tmp_path):
    study = hopping_study(1, periods=[0.08], energy_per_second=30, actuation="on-arrival")
    cmdp_lp.write_design(cmdp_lp.design(study), tmp_path / "design.json")
    saved = cmdp_lp.read_design(tmp_path / "design.json")
    run = cmdp_lp.simulate(saved, periods=8000, rng=0)
    assert run.agrees and run.cost.trusted
    assert "actuate on arrival" in report.html(saved)
    (point,) = cmdp_lp.energy_tradeoff(study, [30])
    assert point.best == saved.best


def test_the_page_of_a_fixed_lag_says_what_it_would_save():
    study = replace(cmdp_lp.read_study(examples.path("six-hop")), periods=[0.45], lag=0.15)
    assert "saves at least 30%" in report.html(cmdp_lp.design(study, run_lp=False))


def test_a_lag_of_its_own_is_refused():
    with pytest.raises(cmdp_lp.InputError, match="leave the lag out"):
        line_study(lag=0.1, actuation="on-arrival")
