"""The frontier, and the passes that deadlines share."""

from dataclasses import replace

import numpy as np
import pytest

import cmdp_lp
from cmdp_lp.forwarding.analysis.frontier import Optima
from tests.oracles import all_policies, best_mixture, random_network, random_problem


@pytest.mark.parametrize("seed", range(6))
def test_the_corners_are_the_hull_of_all_policies(seed):
    network = random_network(np.random.default_rng(seed), 3, 0.7, perfect=0.2 * (seed % 2))
    points = all_policies(network, 0, 2, 4)
    found = cmdp_lp.frontier(cmdp_lp.ForwardingProblem(network, source=0, sink=2, deadline=4))
    for budget in np.linspace(0, 4, 41):
        assert np.interp(budget, found.energy, found.reliability) == pytest.approx(
            best_mixture(points, budget), abs=1e-12
        )
    for corner in zip(found.energy, found.reliability, strict=True):
        assert abs(points - corner).max(axis=1).min() < 1e-12
    assert found.price[:-1] == pytest.approx(np.diff(found.reliability) / np.diff(found.energy))


def test_a_tolerance_drops_corners_but_stays_that_close():
    problem = random_problem(1, nodes=10, deadline=16)
    exact, rough = cmdp_lp.frontier(problem), cmdp_lp.frontier(problem, tolerance=1e-3)
    assert len(rough.energy) < len(exact.energy)
    assert (exact.reliability - np.interp(exact.energy, rough.energy, rough.reliability)).max() <= 1e-3


@pytest.mark.parametrize("seed", range(10))
def test_shared_passes_give_what_solving_alone_does(seed):
    problem, rng = random_problem(seed, deadline=25), np.random.default_rng(seed)
    deadlines, budgets = rng.integers(1, 26, 40).tolist(), [0.0, *rng.uniform(0, 9, 39)]
    for deadline, budget, miss, energy, gap, _ in zip(
        deadlines, budgets, *Optima(problem).at(deadlines, budgets), strict=True
    ):
        alone = replace(problem, deadline=deadline, budget=budget).solve()
        assert miss == pytest.approx(alone.miss_probability, rel=1e-9, abs=1e-15)
        assert energy == pytest.approx(alone.energy, abs=1e-9)
        assert gap < 1e-11


def test_reliability_by_deadline_under_a_slotframe():
    problem = random_problem(2, nodes=4, deadline=8)
    cells = {link[:2]: [link.src % 3] for link in problem.network.links}
    framed = replace(problem, constraints=[cmdp_lp.Slotframe(3, cells)])
    expected = [replace(framed, deadline=slots).solve("lp").reliability for slots in range(1, 9)]
    assert [one.reliability for one in cmdp_lp.frontier(framed).by_deadline] == pytest.approx(
        expected, abs=1e-8
    )


def test_other_constraints_are_refused():
    with pytest.raises(cmdp_lp.InputError, match="no other constraint"):
        cmdp_lp.frontier(random_problem(0, constraints=[cmdp_lp.RelayBudget(1)]))
