"""Results as tables in a notebook."""

from html import escape

import cmdp_lp
from tests.oracles import line_study

NAME = "<b>$x$ & co</b>"


def test_users_text_stays_text():
    network = cmdp_lp.Network.from_links([("a", NAME, 0.9), (NAME, "c", 0.9), ("a", "c", 0.1)])
    budgets = [cmdp_lp.NodeBudget({NAME: 0.5})]
    problem = cmdp_lp.ForwardingProblem(network, source="a", sink="c", deadline=3, constraints=budgets)
    for result in (problem.solve(), problem.verify({"a": "c"}), problem.verify({"a": NAME, NAME: "c"})):
        table = result._repr_html_()
        assert escape(NAME) in table
        assert NAME not in table
        assert f"{result.reliability:.6g}" in table


def test_a_design_with_and_without_a_winner():
    assert "0.3<" in cmdp_lp.design(line_study(periods=[0.3]), run_lp=False)._repr_html_()
    assert "No design is stable" in cmdp_lp.design(line_study(0.05, periods=[0.3]))._repr_html_()
