"""What to minimise instead of the miss probability. Each is also a constraint: a required reliability."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from cmdp_lp.forwarding.base.network import Node
from cmdp_lp.forwarding.base.validation import check_number, complement
from cmdp_lp.forwarding.formulation.constraints import Constraint, batteries, check_capacity
from cmdp_lp.forwarding.formulation.quantities import Quantities
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.core.costs import Cost, Limit


@dataclass(frozen=True)
class Objective(Constraint):
    """Minimise the greatest of `costs`, among the policies that reach this `reliability`."""

    reliability: float

    def __post_init__(self) -> None:
        check_number(self.reliability, "required reliability", 0, 1)

    @property
    def label(self) -> str:
        return "reliability"

    def limits(self, packet: Quantities) -> Iterator[Limit]:
        yield packet.miss_probability <= complement(self.reliability)

    def costs(self, packet: Quantities) -> list[Cost]:
        """Return the costs of which the greatest is to be least."""
        raise NotImplementedError


@dataclass(frozen=True)
class LeastEnergy(Objective):
    """Spend least while delivering with at least this `reliability`."""

    def costs(self, packet: Quantities) -> list[Cost]:
        return [packet.energy]


@dataclass(frozen=True)
class LongestLife(Objective):
    """Make the first battery to run out last longest, while delivering with at least this `reliability`.

    The objective's value is the share of its `capacity` that the busiest node spends on a packet, so
    its inverse is the life in packets. `capacity` and `receive` are as in `Lifetime`.
    """

    capacity: float | Mapping[Node, float] = 1.0
    receive: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_capacity(self.capacity, "longest life")
        check_number(self.receive, "longest life: receive")

    def costs(self, packet: Quantities) -> list[Cost]:
        capacities = batteries(self.capacity, packet).items()
        return [packet.node_energy(node, receive=self.receive) / capacity for node, capacity in capacities]


@dataclass(frozen=True)
class WeightedMiss(Objective):
    """Minimise the miss probability, where an arrival counts only as its weight, from 0 to 1, of a delivery.

    `weights` has a row for each of the problem's phases, and a column for each slot.
    """

    reliability: float = field(default=0.0, init=False, repr=False)
    weights: Floats = field(kw_only=True, repr=False)

    def limits(self, packet: Quantities) -> Iterator[Limit]:
        return iter(())

    def costs(self, packet: Quantities) -> list[Cost]:
        arrivals = packet.deliveries(np.ones(packet.deadline))  # its terms are in order of phase and slot
        lost = arrivals.weights.reshape(self.weights.size, -1) * (1 - self.weights.reshape(-1, 1))
        return [packet.miss_probability + Cost(arrivals.keys, lost.ravel(), arrivals.space)]
