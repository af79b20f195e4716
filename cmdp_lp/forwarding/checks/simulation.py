"""A packet-level simulator. It reads the policy's rules and the network's links, and not the MDP."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.forwarding.base.policy import Mixture, Policy
from cmdp_lp.forwarding.base.validation import check_number, check_whole
from cmdp_lp.forwarding.formulation.actions import Actions
from cmdp_lp.forwarding.formulation.translate import link_of
from cmdp_lp.mdp.core.arrays import Floats, Ints

_MOST_PACKETS = 100_000_000


class Measured(NamedTuple):
    """A measured mean and its confidence interval."""

    mean: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """What a run of packets measured.

    Attributes
    ----------
    reliability
        With an exact (Clopper-Pearson) interval.
    energy
        Per packet, with a Student t interval.
    arrivals
        Whether each packet arrived in time.
    arrival_slots
        The slot in which each did, from 0; -1 if it missed.
    """

    reliability: Measured
    energy: Measured
    packets: int
    confidence: float
    arrivals: NDArray[np.bool_] = field(repr=False)
    arrival_slots: Ints = field(default_factory=lambda: np.empty(0, np.int64), repr=False)


def simulate(
    actions: Actions,
    policy: Policy | Mixture,
    packets: int,
    rng: np.random.Generator,
    confidence: float,
) -> Simulation:
    """Send `packets` independent packets, which are born at the phases in turn."""
    from scipy.special import betaincinv, stdtrit

    check_whole(packets, "packets", 2, _MOST_PACKETS)
    check_number(confidence, "confidence", 0.5, 1 - 1e-12)
    slots, spent, turns = np.empty(packets, np.int64), np.zeros(packets), len(actions.phases)
    for turn, phase in enumerate(actions.phases):
        born = slice(turn, None, turns)
        slots[born], spent[born] = _send(actions, policy, len(spent[born]), phase, rng)
    arrived = slots >= 0
    tail, hits = (1 - confidence) / 2, int(arrived.sum())
    lower = betaincinv(hits, packets - hits + 1, tail) if hits else 0.0
    upper = betaincinv(hits + 1, packets - hits, 1 - tail) if hits < packets else 1.0
    mean, margin = (
        float(spent.mean()),
        float(stdtrit(packets - 1, 1 - tail) * spent.std(ddof=1) / packets**0.5),
    )
    reliability = Measured(hits / packets, float(lower), float(upper))
    return Simulation(
        reliability, Measured(mean, mean - margin, mean + margin), packets, confidence, arrived, slots
    )


def _send(
    actions: Actions, policy: Policy | Mixture, packets: int, phase: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    network, hopping, spent = actions.network, actions.network.hopping, np.zeros(packets)
    arrived = np.full(packets, -1, np.int64)
    if isinstance(policy, Mixture):
        marks = np.cumsum(policy.probabilities)[:-1].searchsorted(rng.random(packets), side="right")
        for mark, part in enumerate(policy.policies):
            marked = np.flatnonzero(marks == mark)
            arrived[marked], spent[marked] = _send(actions, part, len(marked), phase, rng)
        return arrived, spent

    sink, at = actions.sink, np.full(packets, actions.source)
    for slot in range(actions.mdp.horizon):
        pdr = hopping.pdr[hopping.rows[(phase + slot) % len(hopping.sequence)]] if hopping else network.pdr
        moving = np.flatnonzero(at != sink)
        moving = moving[at[moving].argsort(kind="stable")]
        nodes, starts = np.unique(at[moving], return_index=True)
        for node, here in zip(nodes, np.split(moving, starts[1:]), strict=False):
            rules = [
                one for one in policy.choices(network.nodes[node], slot, phase) if one.next_hop is not None
            ]
            picks = np.cumsum([rule.probability for rule in rules]).searchsorted(
                rng.random(len(here)), "right"
            )
            for pick, rule in enumerate(rules):
                link, sent = link_of(rule, network, "policy"), here[picks == pick]
                spent[sent] += network.energy[link]
                at[sent[rng.random(len(sent)) < pdr[link]]] = network.dst[link]
        arrived[moving[at[moving] == sink]] = slot
    return arrived, spent
