"""Miss probabilities of 1e-6 to 1e-12, as limits and as the objective."""

import math
from dataclasses import replace

import numpy as np
import pytest

import cmdp_lp
from cmdp_lp import ForwardingProblem, InfeasibleError
from tests.oracles import line, random_network

pytestmark = pytest.mark.filterwarnings("error::cmdp_lp.AccuracyWarning")
REACH = [("auto", 6), ("auto", 9), ("auto", 12), ("lp", 6), ("lp", 9)]


def demanding(seed, nines):
    """A random mix of constraints, with a deadline near the least that these nines need."""
    rng, miss = np.random.default_rng(seed), 10.0**-nines
    nodes = int(rng.integers(4, 8))
    network = random_network(rng, nodes, 0.6, levels=seed % 2 == 1, perfect=0.3 * (seed % 3 == 0))

    def problem(deadline, **terms):
        return ForwardingProblem(network, source=0, sink=nodes - 1, deadline=deadline, **terms)

    reached = cmdp_lp.frontier(problem(100), tolerance=1).by_deadline
    needed = 1 + sum(optimum.miss_probability > miss for optimum in reached)
    deadline = int(needed * rng.choice([0.8, 1, 1.1, 1.4])) + 1
    free = problem(deadline).solve()
    busiest = max(0.5, *(energy for node, energy in free.node_energy.items() if node))
    some = [
        cmdp_lp.MeanLatency(deadline * rng.uniform(0.2, 0.6)),
        cmdp_lp.DeliverBy(deadline // 2, 0.9),
        cmdp_lp.LinkUse(0, 1, at_least=rng.uniform(0, 1)),
        cmdp_lp.DeliverBy(deadline - 1, 1 - miss),
    ]
    relays = cmdp_lp.RelayBudget(busiest * rng.uniform(0.8, 1.1))
    return problem(
        deadline,
        budget=free.energy * rng.uniform(0.95, 1.2) if rng.random() < 0.5 else None,
        constraints=[relays, *(one for one in some if rng.random() < 0.25)],
        objective=[None, cmdp_lp.LeastEnergy(1 - miss), cmdp_lp.LongestLife(1 - miss)][rng.integers(3)],
    )


@pytest.mark.parametrize(("method", "nines"), REACH)
def test_random_mixes_are_solved_to_their_leading_digits(method, nines):
    solved = 0
    for seed in range(1000, 1016):
        problem = demanding(seed, nines)
        try:
            best = problem.solve(method)
        except InfeasibleError as error:
            assert all(conflict.give is None or conflict.give > 0 for conflict in error.conflicts)
            continue
        solved += 1
        size = max(best.objective, 10.0**-nines)
        assert best.gap <= 1e-4 * size
        if problem.objective is not None:
            assert best.miss_probability <= 10.0**-nines * (1 + 1e-6)
        if method == "lp":
            assert best.objective == pytest.approx(problem.solve().objective, rel=0, abs=1e-4 * size)
    assert solved >= 6


@pytest.mark.parametrize(("method", "nines"), REACH)
def test_two_relays_in_parallel_share_the_load(method, nines):
    # Each packet that arrives took 1/0.8 attempts at a relay, and the two can split them evenly.
    links = [("s", "a", 0.9), ("s", "b", 0.9), ("a", "z", 0.8), ("b", "z", 0.8)]
    goal = cmdp_lp.LongestLife(1 - 10.0**-nines, capacity={"a": 1, "b": 1})
    problem = ForwardingProblem(
        cmdp_lp.Network.from_links(links), source="s", sink="z", deadline=25, objective=goal
    )
    assert problem.solve(method).objective == pytest.approx(goal.reliability / 1.6, rel=1e-7)


@pytest.mark.parametrize(("method", "nines"), REACH)
def test_a_tiny_optimum_under_slack_limits_is_the_binomial_tail(method, nines):
    slots = nines + 2
    problem = ForwardingProblem(
        line(2, 0.9), source=0, sink=2, deadline=slots, budget=3, constraints=[cmdp_lp.RelayBudget(2)]
    )
    tail = sum(math.comb(slots, wins) * 0.9**wins * 0.1 ** (slots - wins) for wins in range(2))
    assert problem.solve(method).miss_probability == pytest.approx(tail, rel=1e-5, abs=0)


@pytest.mark.parametrize("method", ["auto", "lp"])
def test_the_conflict_says_how_many_nines_are_missing(method):
    terms = {"constraints": [cmdp_lp.RelayBudget(2)], "objective": cmdp_lp.LeastEnergy(1 - 1e-12)}
    with pytest.raises(InfeasibleError) as caught:
        ForwardingProblem(line(2, 0.9), source=0, sink=2, deadline=13, **terms).solve(method)
    (conflict,) = caught.value.conflicts
    assert conflict.give == pytest.approx(0.1**13 + 13 * 0.9 * 0.1**12 - 1e-12, rel=1e-5, abs=0)


def test_where_the_lp_fails_past_nine_nines_it_says_why():
    problem = ForwardingProblem(
        line(2, 0.9), source=0, sink=2, deadline=20, objective=cmdp_lp.LeastEnergy(1 - 1e-12)
    )
    with pytest.raises(cmdp_lp.SolverError, match=r"resolve 1e-12 beside 1.*'auto'"):
        problem.solve(solver_options={"solver": "no such algorithm"})


def test_a_tiny_optimum_where_the_relay_budgets_sit_on_a_corner(shared):
    network = cmdp_lp.read_network(shared / "data" / "grenoble.k7.gz")
    problem = ForwardingProblem(network, source=38, sink=0, deadline=40, constraints=[cmdp_lp.RelayBudget(1)])
    best = problem.solve()
    assert best.miss_probability < 1e-12
    assert best.gap < 0.05 * best.miss_probability
    assert max(best.node_energy[node] for node in network.nodes if node != "38") <= 1 + 1e-14
    thrifty = replace(problem, objective=cmdp_lp.LeastEnergy(1 - 1e-12)).solve()
    assert thrifty.miss_probability <= 1e-12 * (1 + 1e-9)
    assert thrifty.gap < 1e-4 * thrifty.energy < 1e-4 * best.energy
