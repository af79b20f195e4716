"""Constraints and objectives written in CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cmdp_lp
from cmdp_lp import ForwardingProblem, InfeasibleError, InputError, Network
from tests.oracles import line, random_mix, random_problem, textbook

# Two perfect routes: the only freedom is the share of packets on each.
TWO_WAYS = Network.from_links([("s", "a", 1.0), ("s", "b", 1.0), ("a", "z", 1.0), ("b", "z", 1.0)])


@pytest.fixture
def model():
    return ForwardingProblem(TWO_WAYS, source="s", sink="z", deadline=2).model()


@pytest.mark.parametrize("seed", range(20))
def test_with_nothing_added_it_is_the_problem(seed):
    problem = random_mix(seed)
    expected = textbook(problem)
    if expected is None:
        with pytest.raises(InfeasibleError):
            problem.model().solve()
    else:
        best = problem.model().solve()
        assert best.objective == pytest.approx(expected, abs=1e-7)
        assert best.gap < 1e-7
        assert problem.verify(best.policy).optimal


def test_expressions_equal_the_named_constraints_and_take_the_policys_values():
    problem = random_problem(2, budget=4.0)
    model, link = problem.model(), problem.network.links[0]
    best = model.solve(
        [model.node_energy["3"] <= 0.2, cp.sum(model.delivery[:6]) >= 0.1, model.link_use[link[:2]] <= 0.3]
    )
    named = [cmdp_lp.NodeBudget({3: 0.2}), cmdp_lp.DeliverBy(6, 0.1), cmdp_lp.LinkUse(*link[:2], at_most=0.3)]
    assert best.objective == pytest.approx(textbook(replace(problem, constraints=named)), abs=1e-8)
    assert model.delivery.value == pytest.approx(best.delivery)
    assert model.node_energy.vector.value == pytest.approx(list(best.node_energy.values()))
    assert model.occupation.value.sum(axis=0) @ problem.network.energy == pytest.approx(best.energy)


def test_no_energy_is_wasted_on_hopeless_packets():
    problem = ForwardingProblem(line(3, 0.5), source=0, sink=3, deadline=4)
    model = problem.model()
    for solver in ("HIGHS", "CLARABEL"):
        assert model.solve(solver=solver).energy == pytest.approx(problem.solve().energy, abs=1e-5)


def test_a_cone_constraint(model):
    best = model.solve({"ball": cp.norm(cp.hstack([model.node_energy["a"], model.node_energy["b"]])) <= 0.5})
    assert best.reliability == pytest.approx(0.5 * 2**0.5, abs=1e-6)
    assert best.prices["ball"] == pytest.approx(2**0.5, abs=1e-4)
    assert best.gap < 1e-6


def test_a_quadratic_objective(model):
    strain = cp.square(model.node_energy["a"]) + 3 * cp.square(model.node_energy["b"])
    best = model.solve([model.reliability == 1], objective=cp.Minimize(strain))
    assert (best.node_energy["a"], best.objective) == pytest.approx((0.75, 0.75), abs=1e-4)
    assert best.objective - best.gap <= 0.75 + 1e-9


def test_a_concave_objective_to_maximise(model):
    best = model.solve(objective=cp.Maximize(cp.log(model.reliability) - model.energy))
    assert (best.reliability, best.objective) == pytest.approx((0.5, np.log(0.5) - 1), abs=1e-4)
    assert best.gap < 1e-6


def test_a_variable_of_ones_own(model):
    peak = cp.Variable(nonneg=True)
    relays = [model.node_energy[node] <= peak for node in "ab"]
    best = model.solve([*relays, model.reliability >= 0.8], objective=cp.Minimize(peak))
    assert (best.objective, peak.value, best.gap) == pytest.approx((0.4, 0.4, 0), abs=1e-8)


def test_a_conflict_across_both_kinds_of_constraint():
    model = ForwardingProblem(TWO_WAYS, source="s", sink="z", deadline=2, budget=1.0).model()
    with pytest.raises(InfeasibleError, match=r"relax budget by 0\.8, or relax target by 0\.4"):
        model.solve({"harmless": model.node_energy["a"] <= 5, "target": model.reliability >= 0.9})


def test_what_is_not_convex_is_refused_by_name(model):
    with pytest.raises(InputError, match=r"constraints\[1\]: it is not convex"):
        model.solve([model.energy <= 1, cp.square(model.energy) >= 1])
    with pytest.raises(InputError, match="objective: it is not convex"):
        model.solve(objective=cp.Maximize(cp.square(model.energy)))
    with pytest.raises(InputError, match="integer"):
        model.solve([model.energy == cp.Variable(integer=True)])
    with pytest.raises(InputError, match="no node 'c'"):
        model.node_energy["c"]


def test_another_models_expressions_are_refused(model):
    with pytest.raises(InputError, match="written on another model"):
        model.problem.model().solve([model.energy <= 1])
