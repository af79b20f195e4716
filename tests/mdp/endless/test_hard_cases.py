"""Periods, several classes, cycles, slow mixing and discounts near 1, against closed forms."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cmdp_lp import AccuracyWarning, InfeasibleError, InputError, InputWarning, SolverError, mdp
from cmdp_lp.mdp.endless.chain import Chain
from cmdp_lp.mdp.endless.discounted import Discounted
from cmdp_lp.mdp.endless.moves import Moves


def leading(*targets):
    """Sure moves: for each state, where each action leads."""
    return np.eye(len(targets))[np.array(targets)]


def walk(states, down, up):
    """A birth-death chain with one action for each entry of `down`."""
    targets = (np.arange(states)[:, None, None] + np.array([[-1, 0, 1]] * len(down))).clip(0, states - 1)
    chances = np.broadcast_to([[one, 1 - one - up, up] for one in down], targets.shape)
    rows = np.arange(targets.size) // 3
    return sparse.csr_array((chances.ravel(), (rows, targets.ravel())))


def tangle(kind, states, seed=0):
    """Three actions whose outcomes are anywhere, or are the neighbours on a torus."""
    rng, side = np.random.default_rng(seed), round(states**0.5)
    targets = rng.integers(states, size=(states, 3, 3))
    if kind == "map":
        targets = (
            np.arange(states)[:, None, None] + rng.choice([-side, -1, 1, side], targets.shape)
        ) % states
    chances = rng.dirichlet(np.ones(3), 3 * states).ravel()
    matrix = sparse.csr_array(
        (chances, (np.arange(targets.size) // 3, targets.ravel())), (3 * states, states)
    )
    return matrix, rng.random((states, 3))


def test_a_periodic_chain_has_the_mean_of_its_cycle():
    model = mdp.Model(leading([1], [2], [0]), rewards=[3, 0, 6], average=True, initial=0)
    assert model.solve().value == pytest.approx(3, abs=1e-13)


@pytest.mark.parametrize("method", ["dp", "columns", "lp"])
def test_an_optimum_that_no_stationary_policy_attains_has_an_opening(method):
    model = mdp.Model(
        leading([0, 1], [1, 1]), rewards=[1, 0], average=True, initial="home", states=["home", "away"]
    )
    with pytest.warns(InputWarning, match="not stationary: it passes through state 'home'"):
        answer = model.solve(model.visits("home") <= 0.25, method)
    assert answer.value == pytest.approx(0.25)
    assert answer.opening.settle == pytest.approx([0.25, 1])
    assert answer.opening.policy[0] == pytest.approx([0, 0.75])
    verdict = model.verify(answer, model.visits("home") <= 0.25)
    assert verdict.optimal is True
    assert verdict.value == pytest.approx(0.25)
    assert not model.verify([[0.25, 0.75], [1, 0]], model.visits("home") <= 0.25).optimal


def test_a_choice_between_classes_that_is_made_once_stays_stationary():
    model = mdp.Model(leading([1, 2], [1, 1], [2, 2]), rewards=[0, 1, 0], average=True, initial=0)
    answer = model.solve(model.visits(1) <= 0.3)
    assert answer.opening is None
    assert answer.policy[0] == pytest.approx([0.3, 0.7])


@pytest.mark.parametrize("criterion", [{"discount": 0.9}, {"average": True}, {"total": True}, {"horizon": 3}])
@pytest.mark.parametrize("method", ["dp", "lp"])
def test_a_state_never_reached_gets_its_best_action(criterion, method):
    model = mdp.Model(leading([2, 2], [2, 2], [2, 2]), costs=[[1, 2], [5, 3], [0, 0]], initial=0, **criterion)
    assert model.solve((), method).policy[..., 1, 1].min() == 1


def test_a_total_avoids_traps_and_policies_that_never_end():
    P = leading([0, 1, 3], [2, 2, 2], [1, 1, 1], [3, 3, 3])
    model = mdp.Model(P, costs=[[1, 1, 7], [1] * 3, [1] * 3, [0] * 3], total=True, initial=0)
    assert model.solve().value == pytest.approx(7)
    verdict = model.verify([1, 0, 0, 0])
    assert (verdict.feasible, verdict.value, verdict.circling) == (False, np.inf, (1, 2))
    assert verdict.mistakes[0][:3] == (0, 1, 2)
    with pytest.raises(InputError, match=r"from states 1 and 2 no policy surely ends"):
        mdp.Model(P, costs=[[1, 1, 7], [1] * 3, [1] * 3, [0] * 3], total=True)


def test_a_total_avoids_a_gamble_on_a_trap_that_only_stays():
    P = leading([2, 2], [1, 1], [2, 2])
    P[0, 0] = [0, 0.5, 0.5]
    answer = mdp.Model(P, costs=[[1, 7], [1, 1], [0, 0]], total=True, initial=0).solve()
    assert (answer.value, answer.actions[0]) == (pytest.approx(7), 1)
    with pytest.raises(InputError, match="from state 0 no policy surely ends"):
        mdp.Model(P[:, :1], costs=[1, 1, 0], total=True, initial=0)


def test_a_cycle_that_costs_nothing_is_left_by_its_cheapest_exit_and_named():
    P = leading([1, 2], [0, 2], [2, 2])
    model = mdp.Model(P, costs=[[0, 5], [0, 2], [0, 0]], total=True, initial="a", states="abc")
    with pytest.warns(InputWarning, match="for ever in states 'a' and 'b' may do better"):
        answer = model.solve()
    assert (answer.value, answer.actions[:2].tolist()) == (pytest.approx(2), [0, 1])
    assert answer.gap < 1e-12


def test_a_limit_that_only_never_ending_meets_says_so():
    model = mdp.Model(leading([0, 1], [1, 1]), rewards=[[0, 1], [0, 0]], total=True, initial=0)
    with pytest.warns(InputWarning, match="in state 0 may meet the limits"), pytest.raises(InfeasibleError):
        model.solve(model.entries(1) <= 0.5)


def test_square_tables_over_a_horizon_are_not_misread_in_silence():
    P, rewards = leading([0, 1, 0], [1, 1, 1]), [[1, 0, 0], [3, 3, 3]]
    with pytest.warns(InputWarning, match=r"read by \[slot, state\]"):
        assert mdp.Model(P, rewards=rewards, horizon=2).verify(np.array([[1, 2], [0, 0]])).optimal
    assert mdp.Model(P, rewards=rewards, horizon=1).verify_values([[1, 0], [3, 0]]).error == 0


@pytest.mark.parametrize("back", [-2, -1])
def test_a_cycle_that_gains_or_cancels_is_named_if_it_can_be_reached(back):
    P, costs = leading([1, 2], [0, 2], [2, 2], [2, 2]), [[1, 5], [back, 2], [0, 0], [4, 3]]
    with pytest.raises(InputError, match="circle for ever in states 0 and 1"):
        mdp.Model(P, costs=costs, total=True, initial=0).solve()
    assert mdp.Model(P, costs=costs, total=True, initial=3).solve().value == pytest.approx(3)


def test_a_fair_walk_ends_after_the_square_of_its_length():
    half = 1500
    P = walk(2 * half + 1, [0.5], 0.5).tolil()
    P[[0, -1]] = 0
    P[0, 0] = P[-1, -1] = 1
    answer = mdp.Model(P, costs=np.pad(np.ones(2 * half - 1), 1), total=True, initial=half).solve()
    assert abs(answer.value - half**2) <= answer.gap < 1e-7 * half**2


@pytest.mark.parametrize("rate", [2.0**-10, 2.0**-30, 2.0**-45])
@pytest.mark.parametrize("discount", [None, 1 - 1e-6])
def test_the_gap_holds_exactly_however_slowly_the_chain_mixes(rate, discount):
    P = [[[1 - rate, rate]], [[3 * rate, 1 - 3 * rate]]]
    answer = mdp.Model(P, rewards=[0, 1], initial=0, discount=discount, average=not discount).solve()
    exact = Fraction(1, 4)
    if discount:
        keep = Fraction(discount)
        exact *= 1 / (1 - keep) - 1 / (1 - keep * (1 - 4 * Fraction(rate)))
    assert abs(Fraction(answer.value) - exact) <= answer.gap < 1e-8 * max(exact, 1)


def test_a_long_queue_has_its_geometric_mean_length():
    states = 20_000
    costs = np.arange(states)[:, None] + [0.0, 1e-3]
    answer = mdp.Model(walk(states, [0.25, 0.5], 0.375), costs=costs, average=True).solve()
    assert abs(answer.value - (3 + 0.75e-3)) <= answer.gap < 1e-8


def test_a_dear_trap_does_not_blur_a_start_that_avoids_it():
    model = mdp.Model(leading([1, 2], [1, 1], [2, 2]), costs=[1, 0, 1e3], discount=1 - 1e-6, initial=0)
    answer = model.solve()
    assert abs(answer.value - 1) <= answer.gap < 1e-8


@pytest.mark.parametrize("kind", ["map", "random"])
@pytest.mark.parametrize("discount", [0.9, 1 - 1e-6])
def test_chains_that_fill_in_are_solved_by_other_means(kind, discount):
    matrix, costs = tangle(kind, 900)
    model = mdp.Model(matrix, costs=costs, discount=discount)
    answer = model.solve()
    pairs = 3 * np.arange(900) + answer.actions
    values = spsolve(sparse.eye_array(900, format="csc") - discount * matrix[pairs], costs.ravel()[pairs])
    assert (costs.ravel() + discount * matrix @ values >= values.repeat(3) - 1e-12 * values.max()).all()
    assert answer.value == pytest.approx(values.mean(), rel=1e-8)
    assert answer.total(model.objective) == pytest.approx(values.mean(), rel=1e-8)


@pytest.mark.parametrize("kind", ["map", "random"])
def test_a_large_average_is_the_limit_of_discounted_sums(kind):
    matrix, costs = tangle(kind, 900)
    patient = mdp.Model(matrix, costs=costs, discount=1 - 1e-8).solve(tolerance=1e-4)
    answer = mdp.Model(matrix, costs=costs, average=True).solve()
    assert answer.value == pytest.approx(1e-8 * patient.value, rel=1e-4)
    assert answer.gap < 1e-9


def test_a_search_that_is_cut_short_says_so_with_a_true_gap():
    matrix, costs = tangle("map", 900)
    model = mdp.Model(matrix, costs=costs, discount=0.99)
    with pytest.warns(AccuracyWarning, match="time limit"):
        hasty = model.solve(time_limit=0)
    assert hasty.value == pytest.approx(model.verify(hasty).value)
    assert 0 < hasty.value - model.solve().value <= hasty.gap


def test_a_time_limit_does_not_make_a_limit_look_infeasible():
    matrix, costs = tangle("map", 900)
    least = mdp.Model(matrix, costs=1 - costs, discount=0.99).solve().value
    model = mdp.Model(matrix, costs=costs, discount=0.99, quantities={"other": 1 - costs})
    with pytest.warns(AccuracyWarning, match="time limit"):
        assert model.solve(f"other <= {1.001 * least}", time_limit=0).totals["other"] < 1.002 * least


def test_the_lp_of_a_queue_is_not_misled_by_its_noise_in_rare_states():
    costs = np.arange(225)[:, None] / 100 + [0, 0.01, 0.03]
    model = mdp.Model(walk(225, [0.2, 0.4, 0.6], 0.35), costs=costs, average=True)
    limit = model.visits(actions=2) <= 0.3
    assert model.solve(limit, "lp").value == pytest.approx(model.solve(limit).value, rel=1e-7)


def test_a_total_is_proven_where_tied_policies_wander_for_ages():
    lake = pytest.importorskip("gymnasium.envs.toy_text.frozen_lake", reason="needs gymnasium")
    environment = lake.FrozenLakeEnv(desc=lake.generate_random_map(30, 0.9, seed=1))
    answer = mdp.Model.from_gymnasium(environment, total=True).solve()
    patient = mdp.Model.from_gymnasium(environment, discount=1 - 1e-6).solve()
    assert patient.value < answer.value <= 1
    assert max(answer.gap, patient.gap) < 1e-8


def test_wells_too_far_apart_to_prove_anything_are_reported():
    def wells(states):
        P = sparse.vstack([walk(states, [0.6], 0.3)[: states // 2], walk(states, [0.3], 0.6)[states // 2 :]])
        return mdp.Model(P, rewards=np.arange(states) >= states // 2, average=True)

    with pytest.warns(AccuracyWarning):
        assert wells(200).solve().value == pytest.approx(0.5)
    with pytest.raises(SolverError, match=r"states 831, .* too seldom"):
        wells(2000).solve()


def test_mending_balances_the_states_that_were_furthest_out():
    matrix, costs = tangle("map", 900)
    chain = Chain(Moves(matrix, np.arange(0, 2701, 3, dtype=np.uint32)), np.arange(0, 2700, 3), 0.99)
    values, worst = np.zeros(900), costs[:, 0].argsort()[-225:]
    chain.mend(costs[:, 0], values, 0.25)
    assert values[worst] == pytest.approx((costs[:, 0] + 0.99 * matrix[::3] @ values)[worst])
    assert np.count_nonzero(values) == 225


def test_ties_go_to_the_second_cost():
    moves = Moves(sparse.csr_array(np.ones((3, 1))), np.array([0, 3], np.uint32))
    process = Discounted(moves, np.ones(1), 0.5, names=range(1))
    problem = mdp.CMDP(process, process.cost([1, 1, 2]), tie_break=process.cost([5, 3, 0]))
    for method in ("dp", "lp"):
        assert mdp.solve(problem, method).policy == pytest.approx([0, 1, 0])


def test_an_answer_can_be_pickled():
    model = mdp.Model(leading([1, 0], [0, 1]), rewards=[1, 2], discount=0.5)
    again = pickle.loads(pickle.dumps(model.solve()))
    assert again.total(model.objective) == pytest.approx(again.value) == 3.5


@pytest.mark.parametrize("criterion", [{"discount": 0.9}, {"average": True}, {"horizon": 10}])
def test_columns_prove_an_optimum_of_0_between_gains_and_losses(criterion):
    model = mdp.Model(np.ones((1, 2, 1)), costs=[[-1, 1]], **criterion)
    answer = model.solve(model.visits(actions=0) - model.visits(actions=1) <= 0, "columns")
    assert abs(answer.value) <= answer.gap < 1e-8


def test_columns_price_a_limit_of_0_that_costs_a_millionth_of_the_value():
    P, rewards = leading([1, 0], [1, 1]), [[0, 1], [1, 1]]
    model = mdp.Model(P, rewards=rewards, discount=1 - 1e-6, initial=0)
    answer = model.solve([model.visits(0, 1) <= 0, model.visits() <= 2e6], "columns")
    assert answer.value == pytest.approx(1e6 - 1, abs=1e-3)
    assert answer.gap < 1e-2


@pytest.mark.parametrize("seed", range(5))
def test_a_limit_that_every_policy_just_meets_has_no_price(seed):
    matrix, costs = tangle("random", 6, seed)
    model = mdp.Model(matrix, costs=costs, discount=1 - 1e-6)
    answer = model.solve({"steps": model.visits() <= 1 / (1 - (1 - 1e-6))})
    assert answer.value == pytest.approx(model.solve().value, rel=1e-9)
    assert answer.prices == {"steps": 0}


@pytest.mark.parametrize("share", [0.0, 0.01, 0.5, 0.999, 1.5])
def test_rough_replies_early_in_a_search_leave_the_same_answer(share, monkeypatch):
    matrix, costs = tangle("map", 400)
    use = np.random.default_rng(1).random(costs.shape)
    model = mdp.Model(matrix, costs=costs, discount=0.95, quantities={"use": use})
    least, most = mdp.Model(matrix, costs=use, discount=0.95).solve().value, model.solve().totals["use"]
    limit = model.quantities["use"] <= least + share * (most - least)
    exact = model.solve(limit)
    monkeypatch.setattr("cmdp_lp.mdp.endless.replies._DEAR", 0)
    rough = model.solve(limit)
    assert abs(rough.value - exact.value) <= rough.gap + exact.gap < 1e-7 * exact.value
