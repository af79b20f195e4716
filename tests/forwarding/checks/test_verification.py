"""Verdicts on policies in every form, and the simulator as a third opinion."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import cmdp_lp
from cmdp_lp import ForwardingProblem, InputError, Mixture, Network, Policy
from tests.oracles import line, random_mix, random_problem, textbook

# From s, z is reached directly at 0.3, or through a at 0.9 twice. Nothing leads to x.
TRIANGLE = Network.from_links(
    [("s", "a", 0.9), ("a", "z", 0.9), ("s", "z", 0.3), ("x", "s", 0.5), ("x", "z", 1.0)]
)
PROBLEM = ForwardingProblem(TRIANGLE, source="s", sink="z", deadline=2)
BEST = {("s", 0): "a", ("s", 1): "z", ("a", 1): "z"}
CUBE = np.zeros((2, 4, 4))
CUBE[0, 0, 1] = CUBE[1, 0, 2] = CUBE[1, 1, 2] = 1


@pytest.mark.parametrize(
    "policy",
    [
        BEST,
        {"s": ["a", "z"], "a": "z"},
        {("s", 0): {"a": 1.0}, "s": "z", "a": {"z": 1.0, None: 0.0}},
        [("s", 0, "a"), ("s", 1, "z"), ("a", None, "z")],
        lambda node, slot: BEST[node, slot],
        np.array([[1, -1, -1, -1], [2, 2, 2, 3]]),
        CUBE,
        Mixture([BEST, CUBE], [0.3, 0.7]),
        BEST | {"x": "s"},  # a poor choice, but in a state that is never reached
    ],
)
def test_the_optimum_in_every_form(policy):
    verdict = PROBLEM.verify(policy, exact=True)
    assert verdict.optimal
    assert verdict.mistakes == ()
    assert (verdict.reliability, verdict.energy) == pytest.approx((0.84, 2))
    truth = Fraction(0.9) ** 2 + (1 - Fraction(0.9)) * Fraction(0.3)
    assert verdict.proof.lower <= truth <= verdict.proof.upper < truth + Fraction(1, 10**13)


def test_a_mistake_says_where_what_and_how_much():
    verdict = PROBLEM.verify({"s": "a", "a": "z"})
    (mistake,) = verdict.mistakes
    assert (verdict.feasible, verdict.optimal) == (True, False)
    assert (mistake.node, mistake.slot, mistake.does.dst, mistake.better.dst) == ("s", 1, "a", "z")
    assert (mistake.probability, mistake.loss, verdict.gap, verdict.optimum) == pytest.approx(
        (0.1, 0.03, 0.03, 0.84)
    )


def test_a_different_policy_that_ties_is_optimal():
    network = Network.from_links([("s", "a", 0.7), ("s", "b", 0.7), ("a", "z", 0.7), ("b", "z", 0.7)])
    problem = ForwardingProblem(network, source="s", sink="z", deadline=5)
    for share in (0, 0.3, 1):
        assert problem.verify({"s": {"a": share, "b": 1 - share}, "a": "z", "b": "z"}).optimal


def test_a_miss_of_1e_minus_9_is_not_an_optimum_of_1e_minus_12():
    problem = ForwardingProblem(line(1, 0.999), source=0, sink=1, deadline=4)
    verdict = problem.verify({0: [1, 1, 1]})
    assert not verdict.optimal
    assert verdict.gap == pytest.approx(1e-9 - 1e-12, rel=1e-6, abs=0)
    assert [mistake.slot for mistake in verdict.mistakes] == [3]


@pytest.mark.parametrize("seed", range(40))
def test_losses_and_unspent_amounts_add_up_to_the_gap(seed):
    problem, rng = random_mix(seed), np.random.default_rng(seed)
    optimum = textbook(problem)
    if optimum is None:
        problem = random_problem(seed)
        optimum = textbook(problem)

    def erratic(node, _):
        options = [None, *(link for link in problem.network.links if link.src == node)]
        return dict(zip(options, rng.dirichlet(np.ones(len(options))), strict=True))

    verdict = problem.verify(erratic, exact=True)
    losses = [mistake.loss for mistake in verdict.mistakes]
    assert sum(losses) + sum(verdict.unspent.values()) == pytest.approx(verdict.gap, abs=1e-10)
    assert verdict.gap == pytest.approx(verdict.objective - optimum, abs=1e-7)
    assert losses == sorted(losses, reverse=True)
    assert verdict.proof.floats() == pytest.approx(
        [optimum if problem.objective else 1 - optimum] * 2, abs=1e-6
    )


def test_broken_constraints_are_named():
    rules = [cmdp_lp.NodeBudget({"a": 0.5}), cmdp_lp.Forbid(links=[("s", "z")])]
    verdict = replace(PROBLEM, budget=1.5, constraints=rules).verify(BEST, exact=True)
    assert not verdict.feasible
    assert not verdict.optimal
    assert verdict.violations == pytest.approx({"budget": 0.5, "node_budget[a]": 0.4, "forbid": 0.1})


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"s": "zz"}, "policy at node 's': the network has no node 'zz'"),
        ({("a", 1): "s"}, "policy at node 'a', slot 1: the network has no link from 'a' to 's'"),
        ({"s": "hold"}, "leave the next hop empty"),
        ({("s", 2): "a"}, "slot 2 is past the deadline"),
        ({("s", -1): "a"}, "not a whole number"),
        ({"s": {"a": 0.7, "z": 0.7}}, "add up to 1.4"),
        (lambda *_: {"a": float("nan")}, "the probability nan"),
        (lambda *_: {"a": "half"}, "the probability 'half'"),
        (np.zeros((4, 2), dtype=int), r"the shape \(4, 2\)"),
        (np.array([1, 2, 9, 0]), r"policy\[2\] is 9"),
        ("policy.csv", "read_policy"),
    ],
)
def test_bad_policies_are_named(policy, message):
    with pytest.raises(InputError, match=message):
        PROBLEM.verify(policy)


def test_parallel_links_need_their_energy():
    problem = ForwardingProblem(
        Network.from_links([(0, 1, 0.5, 1), (0, 1, 0.9, 3)]), source=0, sink=1, deadline=1
    )
    with pytest.raises(InputError, match="one of 1, 3"):
        problem.verify({0: 1})
    assert problem.verify(Policy([(0, 0, 1, 1.0, 3.0)])).optimal


def test_etx_routing_takes_the_route_of_fewest_transmissions_that_it_may():
    assert [rule.next_hop for rule in PROBLEM.etx_policy().choices("s", 1)] == ["a"]
    barred = replace(PROBLEM, constraints=[cmdp_lp.Forbid(nodes=["a"])])
    assert barred.verify(barred.etx_policy()).reliability == pytest.approx(1 - 0.7**2)
    framed = replace(PROBLEM, constraints=[cmdp_lp.Slotframe(2, {("s", "a"): [0], ("a", "z"): [1]})])
    assert framed.verify(framed.etx_policy()).optimal


@pytest.mark.parametrize("seed", range(6))
def test_the_simulator_agrees_and_is_seeded(seed):
    problem = random_problem(seed, budget=2.5)
    best = problem.solve()
    for policy in (best.policy, best.mixture):
        run = problem.simulate(policy, packets=40_000, rng=seed, confidence=0.9999)
        assert run.reliability.lower < best.reliability < run.reliability.upper < run.reliability.lower + 0.02
        assert run.energy.lower < best.energy < run.energy.upper < run.energy.lower + 0.2
    assert (problem.simulate(best.mixture, packets=40_000, rng=seed).arrivals == run.arrivals).all()
