"""The compiled search gives what the plain one does."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmdp_lp
from cmdp_lp import bench, mdp
from cmdp_lp.forwarding.problem import formulation_of
from cmdp_lp.mdp.corridor import search as corridor
from cmdp_lp.mdp.proof.certify import Stop
from tests.oracles import random_mix, random_problem, textbook, with_channels


def solved(problem, fewest):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(corridor, "FEWEST_STATES", fewest)
        best = problem.solve()
        return best, best.prices, corridor.search(formulation_of(problem).cmdp, Stop(1e-8))


def assert_same(problem):
    (fast, fast_prices, found), (plain, prices, _) = solved(problem, 0), solved(problem, np.inf)
    assert fast.status == "optimal"
    assert abs(fast.objective - plain.objective) <= fast.gap + plain.gap + 1e-13 * plain.objective
    if fast.method == "dp":
        assert fast.energy == pytest.approx(plain.energy, rel=1e-9)
        assert fast_prices == pytest.approx(prices, rel=1e-6)
    return fast, found


@given(
    st.integers(0, 10**6), st.sampled_from([0, 1e-3, 1, 2, 3.3, 5, 100]), st.integers(2, 40), st.booleans()
)
def test_a_budget(seed, budget, deadline, hops):
    problem = random_problem(seed, nodes=12, deadline=deadline, budget=budget)
    if hops:
        problem = replace(
            problem, network=with_channels(problem.network, np.random.default_rng(seed), [3, 1, 2])
        )
    assert_same(problem)


@given(st.integers(0, 10**6))
def test_any_constraints(seed):
    problem = random_mix(seed)
    kept = [
        one for one in problem.constraints if not isinstance(one, cmdp_lp.DeliverBy | cmdp_lp.MeanLatency)
    ]
    problem = replace(problem, constraints=kept, objective=None)
    if (truth := textbook(problem)) is not None:
        assert assert_same(problem)[0].objective == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize("kind", ["budget", "relay"])
@pytest.mark.parametrize("family", ["mesh", "grid", "layered", "line"])
def test_few_passes_prove_a_large_problem(family, kind):
    problem = bench.cases(family, [70], constraints=[kind], seed=3)[0].problem
    fast, found = assert_same(problem)
    assert found.proven
    assert found.passes <= 8
    assert problem.verify(fast.mixture, exact=family == "mesh").optimal


@pytest.mark.parametrize("unit", [1e-13, 1, 1e16])
def test_a_corridor_that_must_grow_to_the_whole_network(unit):
    # Each relay can take only its share, and no pass finds more than one of them.
    pdrs = np.linspace(0.5, 0.9, 70)
    links = [
        link for relay, pdr in enumerate(pdrs) for link in (("a", relay, 1, unit), (relay, "z", pdr, unit))
    ]
    limit = [cmdp_lp.RelayBudget(unit / 70)]
    problem = cmdp_lp.ForwardingProblem(
        cmdp_lp.Network.from_links(links), source="a", sink="z", deadline=2, constraints=limit
    )
    fast, found = assert_same(problem)
    assert found.proven
    assert fast.reliability == pytest.approx(pdrs.mean())
    assert min(fast.node_energy[relay] for relay in range(70)) > 0


def test_the_plain_search_finishes_what_the_compiled_one_cannot(monkeypatch):
    monkeypatch.setattr(corridor, "_ROWS", 2)
    assert not assert_same(bench.cases("grid", [70], constraints=["relay"])[0].problem)[1].proven


def test_costs_of_both_signs_and_many_starts(monkeypatch):
    rng, states = np.random.default_rng(0), 80
    moves = np.tile(np.eye(states)[:, np.newaxis], (1, 3, 1))
    for state, action in np.ndindex(states, 2):
        moves[state, action] *= 0.3
        moves[state, action, rng.integers(states)] += 0.7
    model = mdp.MDP.from_arrays(moves, initial=rng.dirichlet(np.ones(states)), horizon=6)
    cost = model.cost(rng.normal(size=(states, 3)), terminal=rng.normal(size=states), constant=2)
    limits = [model.cost(rng.random((states, 3)) * [1, 1, 0.1]) <= 1 for _ in range(2)]
    for problem in (mdp.CMDP(model, cost, limits[:1]), mdp.CMDP(model, cost, limits)):
        assert corridor.search(problem, Stop(1e-8)).proven
        assert mdp.solve(problem).value == pytest.approx(mdp.solve(problem, "lp").value, abs=1e-8)
