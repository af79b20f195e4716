"""The constrained MDP on its own, from arrays."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from cmdp_lp import InfeasibleError, InputError, mdp
from cmdp_lp.mdp import rational as proof

STATES, ACTIONS, HORIZON = 5, 3, 6


def arrays(seed):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(STATES, 0.4), (STATES, ACTIONS))
    steps = rng.normal(size=(HORIZON, STATES, ACTIONS))
    return (
        transitions,
        rng.dirichlet(np.ones(STATES)),
        steps,
        rng.normal(size=STATES),
        rng.random((2, STATES, ACTIONS)),
    )


def by_dense_lp(transitions, initial, steps, terminal, usage, bounds):
    leaving = np.kron(np.eye(HORIZON * STATES), np.ones(ACTIONS))
    entering = np.kron(np.eye(HORIZON, k=-1), transitions.reshape(-1, STATES).T)
    cost = steps.copy()
    cost[-1] += transitions @ terminal
    supply = np.concatenate([initial, np.zeros((HORIZON - 1) * STATES)])
    rows = [np.tile(one.ravel(), HORIZON) for one in usage]
    return linprog(cost.ravel(), rows, bounds, leaving - entering, supply)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("count", "options"),
    [(1, {"method": "dp"}), (1, {"warm_start": True}), (2, {"method": "lp"}), (2, {"method": "columns"})],
)
def test_every_method_matches_a_dense_lp(seed, count, options):
    transitions, initial, steps, terminal, usage = arrays(seed)
    expected = by_dense_lp(transitions, initial, steps, terminal, usage[:count], [2.6] * count)
    model = mdp.MDP.from_arrays(transitions, initial=initial, horizon=HORIZON)
    limits = [model.cost(one) <= 2.6 for one in usage[:count]]
    problem = mdp.CMDP(model, model.cost(steps, terminal=terminal), limits)
    if expected.status == 2:
        with pytest.raises(InfeasibleError):
            mdp.solve(problem, **options)
        return
    solution = mdp.solve(problem, **options)
    assert solution.value == pytest.approx(expected.fun, abs=1e-7)
    assert solution.gap < 1e-7
    assert solution.prices == pytest.approx(-expected.ineqlin.marginals, abs=1e-4)
    assert solution.policy.reshape(HORIZON, STATES, ACTIONS).sum(axis=2) == pytest.approx(1)
    lower, upper, _ = proof.prove(solution, solution.flow)
    assert expected.fun - 1e-7 < lower <= upper < expected.fun + 1e-7


def test_sparse_rows_with_pointers_and_a_mask():
    # State 0 may pay 1 to leave for state 1 with probability 1/2, but only in even slots.
    transitions = sparse.csr_array([[1, 0], [0.5, 0.5], [0, 1]])
    model = mdp.MDP.from_arrays(
        transitions, pointers=[0, 2, 3], initial=0, horizon=4, allowed=[[1, 1, 1], [1, 0, 1]]
    )
    stuck, paid = model.cost(terminal=[1, 0]), model.cost([0, 1, 0])
    for method in ("dp", "lp", "columns"):
        assert mdp.solve(mdp.CMDP(model, stuck), method).value == pytest.approx(0.25)
        assert mdp.solve(mdp.CMDP(model, stuck, [paid <= 1.2]), method).value == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": [[[0.5, 0.4]], [[0, 1]]]}, "row 0 is not a distribution"),
        ({"transitions": [[[1.5, -0.5]], [[0, 1]]]}, "row 0 is not a distribution"),
        ({"transitions": [[[np.nan, 1]], [[0, 1]]]}, r"transitions\[0, 0, 0\] is nan"),
        ({"transitions": np.ones(3)}, "the shape is"),
        ({"initial": 2}, "no state 2"),
        ({"initial": [0.5, 0.4]}, "add up to 1"),
        ({"horizon": 0}, "horizon: expected a whole number"),
        ({"horizon": 10**9}, "the limit is"),
        ({"pointers": [0, 0, 2]}, "pointers: must"),
        ({"allowed": [True, False]}, "state 1 has no action"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(InputError, match=message):
        mdp.MDP.from_arrays(**{"transitions": np.eye(2), "initial": 0, "horizon": 3} | change)


def test_a_chained_comparison_is_refused_not_half_read():
    cost = mdp.MDP.from_arrays(np.eye(2), initial=0, horizon=3).cost([1, 1])
    with pytest.raises(InputError, match="two limits"):
        _ = 1 <= cost <= 2


def test_transitions_that_vary_by_slot_match_an_unrolled_mdp():
    rng, horizon, cycle = np.random.default_rng(5), 4, [[0, 1, 1], [1, 0, 0]]
    layers, step, use = rng.dirichlet(np.ones(3), (2, 3, 2)), rng.random((3, 2)), rng.random((3, 2))
    varying = mdp.MDP.from_arrays(layers, initial=0, horizon=horizon, cycle=cycle)
    # The same with the phase and the slot in the state.
    moves = np.zeros((2, horizon, 3, 2, 2, horizon, 3))
    for phase, slot in np.ndindex(2, horizon):
        moves[phase, slot, :, :, phase, (slot + 1) % horizon] = layers[cycle[phase][slot % 3]]
    start = np.zeros((2, horizon, 3))
    start[:, 0, 0] = 0.5
    unrolled = mdp.MDP.from_arrays(moves.reshape(24, 2, 24), initial=start.ravel(), horizon=horizon)

    def solved(model, copies, method):
        cost, usage = (model.cost(np.tile(weights, (copies, 1))) for weights in (step, use))
        return mdp.solve(mdp.CMDP(model, cost, [usage <= 1.6]), method)

    truth = solved(unrolled, 8, "lp")
    assert truth.prices[0] > 0
    for method in ("dp", "lp", "columns"):
        found = solved(varying, 1, method)
        assert found.value == pytest.approx(truth.value, abs=1e-8)
    lower, upper, _ = proof.prove(found, found.flow)
    assert lower <= upper < lower + 1e-7


def test_a_table_has_a_pair_for_a_state_that_is_not_yet_reached_and_cannot_idle():
    process = mdp.MDP.from_arrays(np.eye(2)[[[1], [0]]], initial=0, horizon=2)
    problem = mdp.CMDP(process, process.cost([[1], [2]]))
    assert problem.table(problem.certificate(np.ones(1))).tolist() == [[0, 1], [0, 1]]
