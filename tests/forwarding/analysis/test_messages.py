"""Nodes that pass offers arrive at the central DP's tables."""

import numpy as np
import pytest

import cmdp_lp
from tests.oracles import line, random_problem


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("price", [0.0, 0.01, 0.08])
def test_the_tables_are_the_central_ones(seed, price):
    problem = random_problem(seed, nodes=10, deadline=12)
    exchange = cmdp_lp.exchange_offers(problem, price=price)
    cmdp, actions = problem._form.cmdp, problem._form.actions
    certificate = cmdp.certificate(np.array([1.0, price]))
    for (slot, node), pair in np.ndenumerate(cmdp.table(certificate)):
        if slot >= cmdp.window.first[node]:
            link = actions.named(pair)
            rules = exchange.policy.choices(problem.network.nodes[node], slot)
            assert [rule.next_hop for rule in rules] == ([link.dst] if link else [])
            assert all(rule.energy in (None, link.energy) for rule in rules)
    assert exchange.offer.utility(price) == pytest.approx(
        1 - certificate.values[0, actions.source], abs=1e-12
    )


def test_the_message_count_on_a_line():
    # The sink speaks once. The relay k hops from it has news in all but the first k of the 10 rounds.
    problem = cmdp_lp.ForwardingProblem(line(4, 0.5), source=0, sink=4, deadline=10)
    assert cmdp_lp.exchange_offers(problem).messages == 1 + 9 + 8 + 7


def test_one_node_weighs_reliability_against_energy():
    links, offers = [cmdp_lp.Link("me", "sink", 0.5)], {"sink": cmdp_lp.Offer(0, 0)}
    assert cmdp_lp.node_update(cmdp_lp.Offer(), links, offers, price=0.4) == ((0.5, 1.0), links[0])
    assert cmdp_lp.node_update(cmdp_lp.Offer(), links, offers, price=0.6) == ((1.0, 0.0), None)
