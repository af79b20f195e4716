"""The rational checker accepts the truth, and rejects each kind of corruption."""

import ast
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import pytest

import cmdp_lp
from cmdp_lp.mdp import rational as proof
from cmdp_lp.mdp.proof import exact
from tests.oracles import line


@pytest.fixture
def case():
    problem = cmdp_lp.ForwardingProblem(line(2, 0.5), source=0, sink=2, deadline=4, budget=2.0)
    solved = problem.solve()._solved
    return SimpleNamespace(
        plain=proof.as_plain(solved.problem),
        prices=solved.certificate.prices.tolist(),
        values=proof.safe_values(solved.problem, solved.certificate),
        policy=proof.as_function(solved.problem.mdp, solved.flow),
    )


def test_the_true_certificate_pins_the_closed_form(case):
    # Trying the first hop in slot 0 alone costs 1 + 7/8 and delivers 7/16. A second try costs 7/8 more
    # for 3/16, and the budget buys a seventh of it.
    miss = 1 - Fraction(7, 16) - Fraction(3, 16) / 7
    value, (excess,) = exact.evaluate(case.plain, case.policy)
    assert 0 <= miss - exact.lower_bound(case.plain, case.prices, case.values) < 1e-13
    assert abs(value - miss) < 1e-15
    assert abs(excess) < 1e-15


@pytest.mark.parametrize(("slot", "state"), [(0, 0), (1, 1), (3, 2), (4, 1)])
@pytest.mark.parametrize("error", [1e-12, float("inf"), float("nan")])
def test_a_raised_value_is_rejected(case, slot, state, error):
    case.values[slot][state] += error
    with pytest.raises(exact.RejectedError, match="value"):
        exact.lower_bound(case.plain, case.prices, case.values)


@pytest.mark.parametrize("factor", [1 - 1e-9, 0, -1, float("nan")])
def test_a_lowered_price_is_rejected(case, factor):
    with pytest.raises(exact.RejectedError):
        exact.lower_bound(case.plain, [1.0, case.prices[1] * factor], case.values)


def test_a_raised_price_proves_less_not_more(case):
    true = exact.lower_bound(case.plain, case.prices, case.values)
    assert exact.lower_bound(case.plain, [1.0, case.prices[1] + 0.01], case.values) < true - 0.019


def test_an_inflated_objective_is_rejected(case):
    with pytest.raises(exact.RejectedError, match="weighting"):
        exact.lower_bound(case.plain, [2.0, case.prices[1]], case.values)


@pytest.mark.parametrize("choice", [{0: 0.9}, {0: 1.5, 1: -0.5}, {2: 1.0}, {}])
def test_a_corrupt_policy_is_rejected(case, choice):
    with pytest.raises(exact.RejectedError, match="the policy in slot 0"):
        exact.evaluate(case.plain, lambda slot, state: case.policy(slot, state) if slot else choice)


def test_an_overspending_policy_shows_its_excess(case):
    _, (excess,) = exact.evaluate(case.plain, lambda _, state: {case.plain.actions[state][0]: 1.0})
    assert excess == Fraction(5, 4)  # 1 + 1 + 3/4 + 1/2 attempts, against a budget of 2


def test_the_checker_imports_only_the_standard_library():
    tree = ast.parse(Path(exact.__file__).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert {node.module for node in imports} == {"collections", "collections.abc", "fractions", "typing"}
