"""Solving under a budget: against brute force, closed forms, and the laws that optima obey."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.stats import binom

import cmdp_lp
from cmdp_lp import ForwardingProblem, InputError, Network
from cmdp_lp.mdp.lp import program as lp
from tests.oracles import all_policies, best_mixture, line, random_network, random_problem, textbook

METHODS = ["dp", "lp", "columns"]


@pytest.mark.parametrize("seed", range(12))
def test_lp_and_dp_equal_brute_force(seed):
    rng = np.random.default_rng(seed)
    nodes, deadline = [(3, 3), (3, 4), (4, 3)][seed % 3]
    network = random_network(rng, nodes, 0.4, levels=seed % 6 == 0, perfect=0.3 * (seed % 2))
    points = all_policies(network, 0, nodes - 1, deadline)
    for budget in (0.0, *rng.uniform(0, 4, 3), 100.0):
        problem = ForwardingProblem(network, source=0, sink=nodes - 1, deadline=deadline, budget=budget)
        optimum = best_mixture(points, budget)
        thriftiest = points[points[:, 1] > points[:, 1].max() - 1e-12, 0].min()
        for method in METHODS:
            best = problem.solve(method)
            assert best.reliability == pytest.approx(optimum, abs=1e-9)
            assert best.energy == pytest.approx(min(budget, thriftiest), abs=1e-7)
            assert best.gap < 1e-8


@pytest.mark.parametrize("seed", range(10))
def test_reliability_rises_with_deadline_and_budget_and_is_concave_in_budget(seed):
    problem = random_problem(seed)
    by_deadline = [replace(problem, deadline=slots).solve().reliability for slots in range(1, 16)]
    by_budget = [replace(problem, budget=budget).solve().reliability for budget in np.linspace(0, 12, 25)]
    assert np.diff(by_deadline).min() > -1e-12
    assert np.diff(by_budget).min() > -1e-12
    assert np.diff(by_budget, 2).max() < 1e-12
    assert by_budget[-1] > by_budget[0] == 0


@pytest.mark.parametrize(
    ("hops", "pdr", "deadline"), [(1, 0.3, 5), (6, 0.6665, 9), (6, 0.3047, 25), (3, 0.9, 18), (4, 0.99, 90)]
)
def test_a_line_gives_the_binomial_tail(hops, pdr, deadline):
    best = ForwardingProblem(line(hops, pdr), source=0, sink=hops, deadline=deadline).solve()
    assert best.miss_probability == pytest.approx(binom.cdf(hops - 1, deadline, pdr), rel=1e-10, abs=0)


def test_a_tiny_loss_keeps_its_digits():
    network = Network.from_links([{"src": "a", "dst": "b", "loss": 1e-13}])
    best = ForwardingProblem(network, source="a", sink="b", deadline=1).solve()
    assert best.miss_probability == pytest.approx(1e-13, rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(10))
def test_the_price_is_the_slope_and_the_mixture_is_the_table(seed):
    problem = random_problem(seed, budget=2.5)
    best = problem.solve("dp")
    slope = (replace(problem, budget=2.5 + 1e-6).solve().reliability - best.reliability) / 1e-6
    assert best.prices["budget"] == pytest.approx(slope, abs=1e-6)
    assert problem.solve("lp").prices["budget"] == pytest.approx(slope, abs=1e-6)
    assert len(best.mixture.policies) <= 2
    assert all(part.deterministic for part in best.mixture.policies)
    for policy in (best.mixture, best.policy, problem.table(best.mixture)):
        verdict = problem.verify(policy)
        assert (verdict.reliability, verdict.energy) == pytest.approx(
            (best.reliability, best.energy), abs=1e-12
        )
    assert sum(best.node_energy.values()) == pytest.approx(best.energy)
    assert sum(link.energy * use for link, use in best.link_use.items()) == pytest.approx(best.energy)
    assert best.delivery.sum() == pytest.approx(best.reliability)


@pytest.mark.parametrize("method", METHODS)
def test_of_equally_reliable_policies_the_cheapest_wins_and_a_slack_budget_is_free(method):
    network = Network.from_links([("s", "a", 1.0), ("a", "z", 1.0), ("s", "z", 1.0, 5.0), ("a", "s", 1.0)])
    best = ForwardingProblem(network, source="s", sink="z", deadline=8, budget=6.0).solve(method)
    assert (best.reliability, best.energy, best.prices["budget"]) == pytest.approx((1, 2, 0))


def test_the_sender_of_a_perfect_link_still_knows_to_retry():
    policy = ForwardingProblem(line(2, 1.0), source=0, sink=2, deadline=5).solve().policy
    assert [[rule.next_hop for rule in policy.choices(0, slot)] for slot in range(5)] == [[1]] * 4 + [[]]


@pytest.mark.parametrize("solver", ["HIGHS", "clarabel", "SCS", "SCIPY"])
def test_any_installed_solver(solver):
    problem = random_problem(4, budget=3.0)
    best = problem.solve(solver=solver)
    assert best.method == "lp"
    assert best.objective == pytest.approx(textbook(problem), abs=1e-6)
    assert best.energy <= 3 + 1e-9


def test_a_sloppy_solver_gets_a_warning_a_true_gap_and_no_agreement():
    problem = random_problem(4, budget=3.0)
    with pytest.warns(cmdp_lp.AccuracyWarning, match="not accurate"):
        best = problem.solve(solver="SCS", solver_options={"max_iters": 25})
    assert best.status == "inaccurate"
    assert 1e-5 < best.objective - textbook(problem) <= best.gap
    assert best.energy <= 3 + 1e-9
    with pytest.raises(cmdp_lp.SolverError, match="disagree"):
        cmdp_lp.cross_check(best)


def test_a_false_claim_of_infeasibility_is_not_believed(monkeypatch):
    def refuse(*_):
        raise cmdp_lp.InfeasibleError

    monkeypatch.setattr(lp, "run", refuse)
    with pytest.raises(cmdp_lp.SolverError, match="but a policy meets it"):
        random_problem(1).solve("lp")


@pytest.mark.parametrize("method", METHODS)
def test_the_cross_check_shows_both_values(method):
    problem = random_problem(2)
    checks = cmdp_lp.cross_check(problem.solve(method))
    assert (checks.lp, checks.dp) == pytest.approx([1 - textbook(problem)] * 2, abs=1e-8)
    assert checks.difference < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_deadline_shorter_than_the_route_gives_nothing(method):
    best = ForwardingProblem(line(4, 0.9), source=0, sink=4, deadline=3, budget=2.0).solve(method)
    assert (best.reliability, best.energy, len(best.policy.rules)) == (0, 0, 0)


def test_networkx_graphs_and_names_of_any_kind():
    grid = nx.grid_2d_graph(2, 2)
    nx.set_edge_attributes(grid, 0.25, "loss")
    problem = ForwardingProblem(grid, source=(0, 0), sink=(1, 1), deadline=2)
    assert problem.solve().reliability == pytest.approx(0.75**2)
    assert problem.verify({(0, 0): (0, 1), (0, 1): (1, 1)}).optimal
    best = ForwardingProblem(Network.from_links([("38", "0", 0.5)]), source=38, sink=0.0, deadline=1).solve()
    assert best.node_energy[38] == best.node_energy["38"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": "sensro"}, "source: the network has no node 'sensro'; did you mean 'sensor'"),
        ({"sink": "sensor"}, "also the source"),
        ({"source": "gateway", "sink": "sensor"}, "no route leads .* two-way"),
        ({"deadline": 2.5}, "deadline: expected a whole number"),
        ({"deadline": 10**7}, "deadline: .* the limit is"),
        ({"budget": -1}, "budget: must be 0 or more"),
        ({"budget": float("nan")}, "budget: expected a finite number"),
        ({"constraints": [cmdp_lp.NodeBudget({"x": 1})]}, "node_budget: the network has no node 'x'"),
        ({"constraints": [cmdp_lp.LinkUse("gateway", "sensor", 1)]}, "no link from 'gateway' to 'sensor'"),
        ({"constraints": [cmdp_lp.Lifetime(1, 1)]}, "lifetime: give the period"),
        ({"constraints": [cmdp_lp.LeastEnergy(0.5)]}, "pass it as objective="),
        ({"constraints": [3]}, "not a cmdp_lp.Constraint"),
        ({"network": "site.csv"}, "use read_network"),
    ],
)
def test_bad_problems_are_named(change, message):
    network = Network.from_links([("sensor", "gateway", 0.5)])
    with pytest.raises(InputError, match=message):
        ForwardingProblem(
            **{"network": network, "source": "sensor", "sink": "gateway", "deadline": 3} | change
        )


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([("a", "b", 1.2)], r"links\[0\]: pdr is 1.2"),
        ([("a", "b", float("nan"))], r"links\[0\]: pdr is nan"),
        ([("a", "b", 0.5, -1)], "the energy -1"),
        ([("a", "b")], "expected .src, dst, pdr."),
        ([("a", "b", "0.5")], "must be a number"),
        ([("a", "b", 0.5), ("a", "b", 0.6)], r"links\[1\]: .* repeats links\[0\]"),
        ([{"src": "a", "dst": "b", "prd": 0.5}], "did you mean 'pdr'"),
        ([], "no link that delivers"),
    ],
)
def test_bad_links_are_named(links, message):
    with pytest.raises(InputError, match=message):
        Network.from_links(links)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "column"}, "did you mean 'columns'"),
        ({"method": "dp"}, "one limit at most"),
        ({"method": "columns", "solver": "HIGHS"}, "goes with the method 'lp'"),
        ({"solver": "HIGS"}, "did you mean 'HIGHS'"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        random_problem(0, constraints=[cmdp_lp.RelayBudget(1)]).solve(**options)
