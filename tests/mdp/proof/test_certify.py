"""The gate that every method's proposal passes, and the check that costs belong to their MDP."""

from fractions import Fraction

import numpy as np
import pytest

from cmdp_lp import InputError, SolverError, mdp
from cmdp_lp.mdp.lagrangian import dp
from cmdp_lp.mdp.proof.certify import Stop, certify


def retries(loss, horizon):
    """Return an MDP in which state 0 may try to leave, the chance of still being there, and the tries."""
    model = mdp.MDP.from_arrays(
        [[1, 0], [loss, 1 - loss], [0, 1]], pointers=[0, 2, 3], initial=0, horizon=horizon
    )
    return model, model.cost(terminal=[1, 0]), model.cost([0, 1, 0])


@pytest.mark.parametrize("bound", [1.0, 1.75 * (1 - 1e-6)])
def test_a_policy_that_breaks_a_limit_is_refused(bound):
    model, stuck, tries = retries(0.5, 3)
    problem = mdp.CMDP(model, stuck, [(tries <= bound).named("tries")])
    with pytest.raises(SolverError, match="exceeds tries by"):
        certify(problem, dp.unlimited(problem), "careless", Stop(1e-8))  # which tries 1.75 times


def test_the_gap_covers_what_rounding_adds_to_the_value():
    rounded_up = 0
    for loss in np.arange(1, 64, 2) / 64:
        model, stuck, _ = retries(loss, 40)
        solution, exact = mdp.solve(mdp.CMDP(model, stuck)), Fraction(loss) ** 40
        assert Fraction(solution.value) - Fraction(solution.gap) <= exact
        rounded_up += solution.value > exact
    assert rounded_up > 5


def test_a_feasible_but_poor_policy_is_not_called_optimal():
    model, stuck, _ = retries(0.1, 12)
    problem = mdp.CMDP(model, stuck)
    late = model.evaluate(np.arange(1, 12) * model.pairs + 1, np.ones(11))  # which misses 1e-11, not 1e-12
    solution = certify(problem, dp.unlimited(problem)._replace(flow=late), "columns", Stop(1e-8), 1e-10)
    assert solution.status == "inaccurate"
    assert solution.gap == pytest.approx(9e-12, rel=1e-6, abs=0)


def uniform(states, horizon, actions=2):
    return mdp.MDP.from_arrays(np.full((states, actions, states), 1 / states), initial=0, horizon=horizon)


@pytest.mark.parametrize(
    "foreign",
    [
        uniform(2, 3).cost(terminal=[5, 5]),
        uniform(2, 3, actions=3).cost(np.ones(6)),
        2 * uniform(3, 4).cost(np.ones((4, 6))),
        uniform(3, 3).cost(np.ones(6)) - uniform(3, 2).cost(np.ones((2, 6))),
        mdp.Cost(np.array([10**6]), np.ones(1)),
        mdp.Cost(np.array([-1]), np.ones(1)),
    ],
)
def test_a_cost_of_another_mdp_is_refused(foreign):
    model = uniform(3, 3)
    own = model.cost(np.ones(6))
    for state, place in [
        (lambda: mdp.CMDP(model, foreign), "objective"),
        (lambda: mdp.CMDP(model, own, [foreign <= 1]), r"limits\[0\]"),
        (lambda: mdp.CMDP(model, own, tie_break=foreign), "tie_break"),
        (lambda: mdp.CMDP(model, own + foreign), "MDP"),
    ]:
        with pytest.raises(InputError, match=place):
            state()


def test_a_cost_fits_any_mdp_with_the_same_states_and_actions():
    assert mdp.solve(mdp.CMDP(uniform(3, 7), uniform(3, 2).cost(np.ones(6)))).value == pytest.approx(7)
