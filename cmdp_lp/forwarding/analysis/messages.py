"""The DP as the nodes themselves would run it: Algorithm 1 of Demirel, Zou, Soldati and Johansson."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmdp_lp.forwarding.base.network import Link, Node, power_level
from cmdp_lp.forwarding.base.policy import Policy, Rule, in_phase
from cmdp_lp.forwarding.base.validation import check_number
from cmdp_lp.forwarding.formulation.form import Formulation
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.finite.kernels import TIE


class Offer(NamedTuple):
    """What a node promises for a packet handed to it. The default is that of a node with no route.

    The paper sends the utility alone. Its two parts keep the digits of a small miss probability, and
    let a node pick the cheaper of two equally good neighbours.
    """

    miss_probability: float = 1.0
    energy: float = 0.0

    def utility(self, price: float) -> float:
        """Return the reliability less the energy at this price."""
        return 1 - self.miss_probability - price * self.energy


@dataclass(frozen=True)
class Exchange:
    """The tables that the nodes arrive at, the source's offer, and the number of messages it took."""

    policy: Policy
    offer: Offer
    messages: int


def node_update(
    own: Offer, links: Iterable[Link], offers: Mapping[Node, Offer], *, price: float = 0.0
) -> tuple[Offer, Link | None]:
    """Work out one node's choice for one slot, from what it knows locally.

    Parameters
    ----------
    own
        The node's offer for the next slot.
    links
        Its outgoing links.
    offers
        Its neighbours' offers for the next slot. The sink offers ``Offer(0, 0)``, and a neighbour that
        has not been heard from counts as having no route.
    price
        The reliability that one unit of energy is worth.

    Returns
    -------
    Its offer for this slot, and the link to send on, or None to hold the packet.
    """
    options: list[tuple[Offer, Link | None]] = []
    for link in links:
        theirs, loss = offers.get(link.dst, Offer()), 1 - link.pdr
        miss = loss * own.miss_probability + link.pdr * theirs.miss_probability
        options.append((Offer(miss, link.energy + loss * own.energy + link.pdr * theirs.energy), link))
    options.append((own, None))
    costs = [offer.miss_probability + price * offer.energy for offer, _ in options]
    best = [option for option, cost in zip(options, costs, strict=True) if cost <= min(costs) * (1 + TIE)]
    least = min(offer.energy for offer, _ in best)
    return next(option for option in best if option[0].energy <= least * (1 + TIE))


def exchange_offers(problem: ForwardingProblem, *, price: float = 0.0) -> Exchange:
    """Pass offers round the network from the last slot to the first, each node running `node_update`.

    A node sends one message to each neighbour that can reach it, whenever its offer has changed. Of
    the problem's constraints, only forbidden links and slotframes apply: `price` stands for the budget.
    With hopping, each phase has an exchange of its own.
    """
    check_number(price, "price")
    form, hopping = formulation_of(problem), problem.network.hopping
    runs = [_exchange(form, run, price) for run in range(len(form.actions.phases))]
    rules = [rule for run in runs for rule in run.policy.rules]
    offer = Offer(*(sum(part) / len(runs) for part in zip(*(run.offer for run in runs), strict=True)))
    policy = Policy(rules, problem.deadline, hopping=hopping.sequence if hopping else None)
    return Exchange(policy, offer, sum(run.messages for run in runs))


def _exchange(form: Formulation, run: int, price: float) -> Exchange:
    """Work out the tables for one phase."""
    packet, actions, mdp, network = form.packet, form.actions, form.cmdp.mdp, form.actions.network
    outgoing: dict[Node, list[tuple[Link, int]]] = defaultdict(list)
    listeners: dict[Node, set[Node]] = defaultdict(set)
    for link, pair in zip(network.links, actions.pair.tolist(), strict=True):
        if pair >= 0:
            outgoing[link.src].append((link, pair))
            listeners[link.dst].add(link.src)

    own: dict[Node, Offer] = defaultdict(Offer)
    heard: dict[Node, dict[Node, Offer]] = defaultdict(dict)
    news, rules, messages = {packet.sink: Offer(0.0, 0.0)}, [], 0
    for slot in reversed(range(mdp.horizon)):
        step = run * mdp.horizon + slot
        pdr = mdp.moves.move[mdp.rows(step * mdp.pairs + np.arange(mdp.pairs))].tolist()
        for speaker, offer in news.items():
            for listener in listeners[speaker]:
                heard[listener][speaker] = offer
                messages += 1
        news = {}
        for node, links in outgoing.items():
            usable = [link._replace(pdr=pdr[pair]) for link, pair in links if mdp.allowed_by_step[step, pair]]
            offer, chosen = node_update(own[node], usable, heard[node], price=price)
            if offer != own[node]:
                own[node] = news[node] = offer
            if chosen is not None:
                rule = Rule(node, slot, chosen.dst, 1.0, power_level(network, chosen))
                rules.append(in_phase(rule, actions.moment(step)[0]))
    return Exchange(Policy(rules[::-1]), own[packet.source], messages)
