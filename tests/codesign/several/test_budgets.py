"""Several loops under limits that bind hard."""

import math

import pytest
from scipy.optimize import minimize_scalar

import cmdp_lp
from cmdp_lp import Network
from cmdp_lp.codesign.several.design import design_together
from cmdp_lp.codesign.several.study import MultiStudy
from tests.codesign.several.test_design import loop, upper

APART = Network.from_links([("a", "y", 0.8), ("b", "z", 0.7)])


def two(**terms):
    return MultiStudy({"a": loop(APART, "a", 0.5, sink="y"), "b": loop(APART, "b", 0.3)}, **terms)


def test_the_bound_is_close_where_only_a_budget_is_shared():
    def total(share):
        return upper(0.5, 4, 1, 0.8 * share) + upper(0.3, 4, 1, 0.7 * (1.6 - share))

    least = minimize_scalar(total, bounds=(0.6, 1), options={"xatol": 1e-9}).fun
    found = design_together(two(energy_per_second=4))
    assert 0.93 * least < found.lower_bound <= found.cost <= least * (1 + 1e-5)


@pytest.mark.parametrize("weight", [1e-6, 1e6])
def test_a_light_loop_is_not_left_unstable_for_a_heavy_one(weight):
    assert design_together(two(energy_per_second=3.5, weights={"a": weight})).cost < math.inf


def test_a_budget_of_nothing_is_named_as_the_cause():
    assert "compete for budget" in design_together(two(energy_per_second=0)).warnings[-1]


def test_a_loop_spreads_over_relays_that_each_carry_only_a_part():
    links = [link for relay in "pqr" for link in (("a", relay, 1), (relay, "z", 1))]
    study = MultiStudy(
        {"a": loop(Network.from_links(links), "a", 1.0, [2])}, constraints=[cmdp_lp.RelayBudget(1.5)]
    )
    assert design_together(study).cost == pytest.approx(upper(1.0, 2, 2, 0.9))


@pytest.mark.filterwarnings("error")
def test_a_stable_loop_that_is_cut_off_runs_open():
    loops = {"a": loop(APART, "a", 0.5, sink="y"), "b": loop(APART, "b", -1.0)}
    found = design_together(MultiStudy(loops, constraints=[cmdp_lp.Forbid(links=[("b", "z")])]))
    assert found.loops[1].cost == pytest.approx(0.5)
