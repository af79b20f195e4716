"""Each endless criterion against every deterministic policy, mixed by a dense LP."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from cmdp_lp import InfeasibleError, mdp

STATES, ACTIONS = 5, 2
CRITERIA = {
    "discounted": {"discount": 0.9},
    "patient": {"discount": 1 - 1e-6},
    "average": {"average": True},
    "total": {"total": True},
}
pytestmark = pytest.mark.filterwarnings("ignore::cmdp_lp.errors.InputWarning")


def drawn(seed, criterion):
    """Few outcomes and round costs, which give periods, several classes, ties and free cycles."""
    rng = np.random.default_rng(seed)
    P = np.zeros((STATES, ACTIONS, STATES))
    for state, action in np.ndindex(STATES, ACTIONS):
        targets = rng.choice(STATES, rng.integers(1, 3), replace=False)
        P[state, action, targets] = rng.dirichlet(np.full(len(targets), 3.0))
        if rng.random() < 0.2:
            P[state, action] = np.eye(STATES)[state]
    amounts = rng.integers(0, 4, (3, STATES, ACTIONS)) * rng.choice([1.0, rng.random()])
    if criterion == "total":
        P[-1], amounts[:, -1] = np.eye(STATES)[-1], 0
        P[:-1, 0] = 0.7 * P[:-1, 0] + 0.3 * np.eye(STATES)[1:]
    else:
        amounts[0] -= 1
    return P, amounts, np.eye(STATES)[0] if seed % 2 else rng.dirichlet(np.ones(STATES))


def occupation(P, policy, initial, criterion):
    """By dense algebra; None for a total that never ends."""
    chain = np.einsum("sa,sat->st", policy, P)
    if criterion in ("discounted", "patient"):
        mass = np.linalg.solve(np.eye(STATES) - CRITERIA[criterion]["discount"] * chain.T, initial)
        return mass[:, None] * policy
    limit = (np.eye(STATES) + chain) / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    if criterion == "average":
        return (initial @ limit)[:, None] * policy
    if (initial @ limit)[-1] < 1 - 1e-9:
        return None
    return (initial @ np.linalg.inv(np.eye(STATES) - chain + limit))[:, None] * policy


def corners(P, amounts, initial, criterion):
    policies = (np.eye(ACTIONS)[list(one)] for one in itertools.product(range(ACTIONS), repeat=STATES))
    masses = (occupation(P, policy, initial, criterion) for policy in policies)
    return np.array([(amounts * mass).sum(axis=(1, 2)) for mass in masses if mass is not None]).T


def with_opening(P, answer, initial):
    opening = answer.opening
    passing = np.linalg.solve(np.eye(STATES) - np.einsum("sa,sat->ts", opening.policy, P), initial)
    return occupation(P, answer.policy, passing * opening.settle, "average")


def check_limits(seed, criterion, count, method):
    P, amounts, initial = drawn(seed, criterion)
    totals = corners(P, amounts, initial, criterion)
    unit = max(abs(totals).max(), 1.0)
    bounds = [0.8 * row.min() + 0.2 * row.mean() + 1e-3 * unit for row in totals[1 : 1 + count]]
    limited = (totals[1 : 1 + count] / unit, np.divide(bounds, unit)) if count else (None, None)
    expected = linprog(totals[0] / unit, *limited, np.ones((1, totals.shape[1])), [1.0])
    model = mdp.Model(P, costs=amounts[0], initial=initial, **CRITERIA[criterion])
    limits = [model.quantity(one) <= bound for one, bound in zip(amounts[1:], bounds, strict=False)]
    if not expected.success:
        with pytest.raises(InfeasibleError, match="relax"):
            model.solve(limits, method)
        return
    answer = model.solve(limits, method)
    assert answer.status == "optimal"
    assert answer.value == pytest.approx(expected.fun * unit, abs=2e-7 * unit)
    assert answer.value - answer.gap <= (expected.fun + 1e-9) * unit
    mass = (
        with_opening(P, answer, initial)
        if answer.opening
        else occupation(P, answer.policy, initial, criterion)
    )
    sums = (amounts * mass).sum(axis=(1, 2))
    assert sums[0] == pytest.approx(answer.value, abs=1e-8 * unit)
    assert (sums[1 : 1 + count] <= np.add(bounds, 1e-6 * unit)).all()


def check_verdict(seed, criterion):
    P, amounts, initial = drawn(seed, criterion)
    rng = np.random.default_rng(seed)
    policy = rng.dirichlet(np.ones(ACTIONS), STATES)
    policy = np.where(rng.random((STATES, 1)) < 0.7, policy.round(), policy)
    model = mdp.Model(P, rewards=-amounts[0], initial=initial, **CRITERIA[criterion])
    verdict, mass = model.verify(policy), occupation(P, policy, initial, criterion)
    totals = corners(P, amounts, initial, criterion)[0]
    near = 1e-8 * max(abs(totals).max(), 1.0)
    assert verdict.optimum == pytest.approx(-totals.min(), abs=near)
    assert verdict.feasible == (mass is not None) == (not verdict.circling)
    if mass is not None:
        assert verdict.value == pytest.approx(-(amounts[0] * mass).sum(), abs=near)
        assert verdict.gap == pytest.approx(verdict.optimum - verdict.value, abs=near)
        lost = [mistake.loss for mistake in verdict.mistakes]
        assert lost == sorted(lost, reverse=True)
        assert verdict.optimal or sum(lost) == pytest.approx(verdict.gap, abs=near)
    right = model.verify_values(model.solve().values)
    assert right.optimal
    assert right.greedy.optimal


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(("count", "method"), [(0, "dp"), (1, "dp"), (1, "lp"), (2, "columns"), (2, "lp")])
def test_every_method_finds_the_best_mixture_of_all_policies(criterion, count, method):
    for seed in range(6):
        check_limits(seed + 10 * count, criterion, count, method)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_policys_mistakes_add_up_to_its_gap(criterion):
    for seed in range(8):
        check_verdict(seed, criterion)
