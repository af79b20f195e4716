"""Models as their users have them, against the reference answers and the packages they come from."""

import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from cmdp_lp import InfeasibleError, InputError, mdp

CRITERIA = [{"discount": 0.9}, {"average": True}, {"horizon": 6}, {"horizon": 6, "discount": 0.8}]


def forest(states=10):
    """In pymdptoolbox's layout."""
    P, R = np.zeros((2, states, states)), np.zeros((states, 2))
    P[0, np.arange(states), np.minimum(np.arange(states) + 1, states - 1)] = 0.9
    P[0, :, 0], P[1, :, 0], R[1:, 1], R[-1] = 0.1, 1, 1, (4, 2)
    return P, R


def named(**criterion):
    P, R = forest(3)
    options = {
        "states": ["young", "grown", "old"],
        "actions": ["wait", "cut"],
        "quantities": {"cuts": [[0, 1]] * 3},
    }
    return mdp.Model.from_toolbox(P, R, **options, **criterion)


@pytest.mark.parametrize("method", ["dp", "columns", "lp"])
def test_the_forest_has_the_reference_values(reference, method):
    for case in reference["mdp"]["cases"]:
        criterion = {"average": True} if case["discount"] == "average" else {"discount": case["discount"]}
        model = mdp.Model.from_toolbox(*forest(), **criterion)
        answer = model.solve([] if case["oldest"] is None else model.visits(9) <= case["oldest"], method)
        assert answer.value == pytest.approx(case["value"], rel=1e-9)
        assert answer.gap < 1e-9 * answer.value


def test_every_shape_of_the_toolbox_is_one_model():
    P, R = forest(4)
    by_move = np.repeat(R.T[:, :, None], 4, axis=2)
    cells = np.empty(2, object)
    cells[:] = [sparse.csr_matrix(one) for one in P]
    expected = mdp.Model(P.transpose(1, 0, 2), costs=-R, discount=0.9).solve().value
    for transitions in (P, P.tolist(), list(P), tuple(cells), cells):
        for rewards in (
            R,
            R.tolist(),
            sparse.csr_array(R),
            by_move,
            [sparse.csr_matrix(one) for one in by_move],
        ):
            assert mdp.Model.from_toolbox(transitions, rewards, discount=0.9).solve().value == pytest.approx(
                -expected
            )
    by_state = mdp.Model.from_toolbox(P, [1, 1, 1, 1], discount=0.9)
    assert by_state.solve().value == pytest.approx(10)


def test_the_toolbox_agrees():
    toolbox = pytest.importorskip("mdptoolbox.mdp", reason="needs pymdptoolbox")
    P, R = forest()
    for theirs, criterion in (
        (toolbox.PolicyIteration(P, R, 0.9), {}),
        (toolbox.FiniteHorizon(P, R, 0.9, 5), {"horizon": 5}),
    ):
        theirs.run()
        model = mdp.Model.from_toolbox(P, R, discount=0.9, **criterion)
        assert model.solve().values == pytest.approx(np.transpose(theirs.V))
        assert model.verify(theirs.policy).optimal
        assert model.verify_values(theirs.V).optimal


def test_quantecon_agrees_in_both_forms():
    markov = pytest.importorskip("quantecon.markov", reason="needs quantecon")
    rng = np.random.default_rng(1)
    Q, R = rng.dirichlet(np.ones(4), (4, 3)), rng.normal(size=(4, 3))
    R[[0, 2], [1, 0]], Q[0, 1] = -np.inf, 0
    state, action = rng.permutation(np.argwhere(np.isfinite(R))).T
    theirs = markov.DiscreteDP(R, Q, 0.95).solve("pi")
    by_pair = R[state, action], sparse.csr_matrix(Q[state, action]), 0.95, state, action
    for ddp in (markov.DiscreteDP(R, Q, 0.95), markov.DiscreteDP(*by_pair)):
        answer = mdp.Model.from_quantecon(ddp).solve()
        assert answer.values == pytest.approx(theirs.v)
        assert answer.actions.tolist() == theirs.sigma.tolist()


@pytest.mark.parametrize(("name", "total"), [("FrozenLake-v1", 14 / 17), ("CliffWalking-v1", -13)])
def test_an_episode_of_gymnasium_earns_nothing_once_it_terminates(name, total):
    environment = pytest.importorskip("gymnasium", reason="needs gymnasium").make(name)
    model = mdp.Model.from_gymnasium(environment, total=True)
    answer = model.solve()
    assert answer.value == pytest.approx(total)
    assert answer.total(model.entries(len(model.states) - 1)) == pytest.approx(min(abs(total), 1))
    assert model.verify(answer.actions).optimal


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_price_is_the_slope_and_cvxpy_finds_the_same(criterion):
    model = named(**criterion)
    bound = 0.1 * model.solve().total(model.visits())
    answer, relaxed = (model.solve(f"cuts >= {one}") for one in (bound, bound - 1e-4))
    assert answer.totals["cuts"] == pytest.approx(bound)
    assert answer.prices["cuts"] == pytest.approx((relaxed.value - answer.value) / 1e-4, rel=1e-5)
    assert model.verify(answer.choices, f"cuts >= {bound}").optimal
    linear = model.solve({"cuts": cp.sum(model.occupation[:, 1]) >= bound})
    assert (linear.value, linear.prices) == (pytest.approx(answer.value), pytest.approx(answer.prices))
    curved = model.solve([cp.sqrt(model.expression(model.quantities["cuts"])) >= bound**0.5, "reward >= 0"])
    assert curved.value == pytest.approx(answer.value, rel=1e-6)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_mistakes_and_slack_add_up_to_the_gap_under_a_limit(criterion):
    model = named(**criterion)
    limit = {"old": model.visits("old") <= 0.5 * model.solve().total(model.visits("old"))}
    verdict = model.verify({"young": "wait", "grown": "cut", "old": {"wait": 0.1, "cut": 0.9}}, limit)
    lost = sum(mistake.loss for mistake in verdict.mistakes) + verdict.unspent["old"]
    assert verdict.feasible
    assert lost == pytest.approx(verdict.optimum - verdict.value) == verdict.gap
    assert list(model.verify(["wait"] * 3, limit).violations) == ["old"]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_wrong_value_is_found_though_its_policy_is_right(criterion):
    model = named(**criterion)
    values = model.solve().values
    values[..., 1] += 0.01
    found = model.verify_values(values)
    assert (found.optimal, found.error, found.state) == (False, pytest.approx(0.01), "grown")
    assert found.greedy.optimal


@pytest.mark.parametrize("convex", [False, True])
def test_a_conflict_names_its_limits(convex):
    model = named(average=True)
    waits = model.visits(actions="wait")
    with pytest.raises(InfeasibleError) as caught:
        model.solve(
            {
                "cuts": "cuts >= 0.6",
                "idle": "reward >= -1",
                "waits": (model.expression(waits) if convex else waits) >= 0.5,
            }
        )
    assert {one.name: one.give for one in caught.value.conflicts} == pytest.approx(
        {"cuts": 0.1, "waits": 0.1}
    )


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: named(), "give one of discount"),
        (lambda: named(discount=0.9, average=True), "give one of discount"),
        (lambda: named(discount=1), "ask for the total or the average"),
        (lambda: named(total=True), "no way out of states 'young', 'grown' and 'old'"),
        (lambda: named(average=True, initial="olde"), "did you mean 'old'"),
        (lambda: named(average=True, terminal=[0, 0, 1]), "only a finite horizon"),
        (lambda: named(average=True).solve("cut <= 1"), "did you mean 'cuts'"),
        (lambda: named(average=True).solve("cuts < 1"), "NAME<=NUMBER"),
        (lambda: named(average=True).solve("cuts >= 0.1").actions, "random in state"),
        (lambda: named(average=True).verify([0, 1]), r"shape is \(2,\)"),
        (lambda: named(average=True).verify(["wait", "cut", "burn"]), "no action 'burn'"),
        (lambda: named(average=True).verify([[0.5, 0.4], [1, 0], [1, 0]]), "state 'young'.*sum is 0.9"),
        (lambda: named(average=True).verify({"young": "wait"}), "reaches states 'grown' and 'old'"),
        (lambda: mdp.Model(forest()[0], rewards=forest()[1], discount=0.9), "use Model.from_toolbox"),
        (lambda: mdp.Model.from_toolbox(forest()[0], forest()[1].T, discount=0.9), r"must be \(10, 2\)"),
        (lambda: mdp.Model([[[0.5]]], costs=[1], total=True, states=["a"]), "state 'a', action 0 .* sum 0.5"),
        (lambda: mdp.Model([[[1]]], costs=[np.nan], discount=0.5), "state 0, action 0 has nan"),
        (lambda: mdp.Model([[[1]]], costs=[np.inf], discount=0.5), "no action in state 0"),
        (lambda: mdp.Model([[[1]]], costs=[0], total=True).visits(0), "count the step that enters"),
        (lambda: mdp.Model([[1], [1]], costs=1, pairs=([0, 0], [0, 0]), average=True), "has two rows"),
        (lambda: mdp.Model.from_gymnasium(object(), total=True), "toy-text"),
    ],
)
def test_bad_input_is_named(act, message):
    with warnings.catch_warnings(action="error"), pytest.raises(InputError, match=message):
        act()


def test_a_finite_horizon_loads_nothing_of_the_endless_ones():
    code = "import sys; from cmdp_lp.mdp import MDP, solve; sys.exit('cmdp_lp.mdp.endless' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
