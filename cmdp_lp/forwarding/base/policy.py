"""Forwarding policies in the user's terms: nodes, slots and next hops."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.hopping import hopping_sequence
from cmdp_lp.forwarding.base.network import Link, Node, node_key

# Probabilities written with ten digits or more add up to 1 within this.
ROUNDING = 1e-9


class Rule(NamedTuple):
    """In `slot`, `node` sends the packet to `next_hop` with `probability`.

    A `slot` of None means every slot for which the node has no rule of its own. A `next_hop` of
    None holds the packet. `energy` picks the power level where parallel links lead to `next_hop`.
    """

    node: Node
    slot: int | None
    next_hop: Node | None
    probability: float = 1.0
    energy: float | None = None

    @property
    def phase(self) -> None:
        """None, as the rule holds in every phase."""


class PhaseRule(NamedTuple):
    """A `Rule` only for packets born at `phase` of the hopping sequence. It goes before rules for all."""

    node: Node
    slot: int | None
    next_hop: Node | None
    probability: float
    energy: float | None
    phase: int


AnyRule = Rule | PhaseRule


def in_phase(rule: AnyRule, phase: int | None) -> AnyRule:
    """Return the same rule for one phase, or for all if that is None."""
    return Rule(*rule[:5]) if phase is None else PhaseRule(*rule[:5], phase)


@dataclass(frozen=True, repr=False)
class Policy:
    """A look-up table by node and slot. Whatever probability the rules leave over holds the packet.

    Parameters
    ----------
    rules
        `Rule` objects, or tuples in the same order. Slots count from 0. With hopping, a sixth entry
        is the `phase` at which the packet was born.
    deadline
        The number of slots that the policy was made for, if known.
    places
        Where each rule came from, for messages.
    hopping
        The hopping sequence that the phases count in, if known.
    """

    rules: Sequence[AnyRule]
    deadline: int | None = None
    places: Sequence[str] = field(default=(), compare=False, kw_only=True)
    hopping: Sequence[int] | None = field(default=None, kw_only=True)
    _table: dict[tuple[str, int | None, int | None], list[AnyRule]] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        rules = tuple(_checked(rule, self.place(number)) for number, rule in enumerate(self.rules))
        table: dict[tuple[str, int | None, int | None], list[AnyRule]] = {}
        for number, rule in enumerate(rules):
            choices = table.setdefault((node_key(rule.node), rule.slot, rule.phase), [])
            choices.append(rule)
            total = math.fsum(choice.probability for choice in choices)
            if total > 1 + ROUNDING:
                when = "every slot" if rule.slot is None else f"slot {rule.slot}"
                when += "" if rule.phase is None else f" of phase {rule.phase}"
                raise InputError(
                    f"{self.place(number)}: the probabilities of node {rule.node!r} in {when} "
                    f"add up to {total:.10g}, which is more than 1"
                )
        object.__setattr__(self, "rules", rules)
        object.__setattr__(self, "_table", table)
        if self.hopping is not None:
            object.__setattr__(self, "hopping", sequence := hopping_sequence(self.hopping))
            for number, rule in enumerate(rules):
                if (rule.phase or 0) >= len(sequence):
                    there = f"they are 0 to {len(sequence) - 1}"
                    raise InputError(f"{self.place(number)}: there is no phase {rule.phase}; {there}")

    def place(self, number: int) -> str:
        """Say where the rule at this position came from."""
        if self.places:
            return self.places[number]
        return f"policy, rule {number}"

    def choices(self, node: Node, slot: int, phase: int | None = None) -> tuple[AnyRule, ...]:
        """Return the rules that apply at `node` in `slot`. With none, the node holds the packet."""
        if phase is None and len(self.phases) > 1:
            raise InputError("phase: this policy differs by phase, so say at which the packet was born")
        key, phases = node_key(node), [*self.phases, None] if phase is None else [phase, None]
        found = (self._table.get((key, when, born)) for born in phases for when in (slot, None))
        return tuple(next(filter(None, found), ()))

    @cached_property
    def phases(self) -> tuple[int, ...]:
        """The phases that have rules of their own, in rising order."""
        return tuple(sorted({phase for _, _, phase in self._table if phase is not None}))

    @property
    def deterministic(self) -> bool:
        """Whether no node ever draws lots."""
        return all(rule.probability in (0.0, 1.0) for rule in self.rules)

    def __repr__(self) -> str:
        kind = "deterministic" if self.deterministic else "randomised"
        nodes = len({node for node, _, _ in self._table})
        phases = f" in {len(self.phases):,} phases" if self.phases else ""
        return f"Policy({kind}, {len(self.rules):,} rules at {nodes:,} nodes{phases})"


@dataclass(frozen=True)
class Mixture:
    """Policies of which the source draws one for each packet, marking the packet with its choice.

    `ForwardingProblem.table` turns a mixture into one randomised `Policy` that needs no mark.
    """

    policies: Sequence[Any]
    probabilities: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "policies", tuple(self.policies))
        object.__setattr__(self, "probabilities", tuple(self.probabilities))
        if len(self.policies) != len(self.probabilities):
            raise InputError(
                f"mixture: {len(self.policies)} policies, but {len(self.probabilities)} probabilities"
            )
        total = math.fsum(_probability(value, "mixture") for value in self.probabilities)
        if abs(total - 1) > ROUNDING:
            raise InputError(f"mixture: the probabilities add up to {total:.10g}, not 1")


def rules_for(node: Node, slot: int | None, choice: Any, phase: int | None = None) -> Iterable[AnyRule]:
    """Spell out a next hop, a `Link`, None, or a mapping from those to probabilities, as rules."""
    for hop, probability in choice.items() if isinstance(choice, Mapping) else [(choice, 1.0)]:
        hop, energy = (hop.dst, hop.energy) if isinstance(hop, Link) else (hop, None)
        yield in_phase(Rule(node, slot, hop, probability, energy), phase)


def _probability(value: Any, place: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1 + ROUNDING:
        raise InputError(f"{place}: the probability {value!r} is not a number between 0 and 1")
    return float(value)


def _checked(given: Sequence[Any], place: str) -> AnyRule:
    if not isinstance(given, tuple | list) or not 3 <= len(given) <= 6:
        raise InputError(
            f"{place}: expected (node, slot, next_hop[, probability[, energy[, phase]]]), not {given!r}"
        )
    node, slot, next_hop, probability, energy = Rule(*given[:5])
    slot, phase = _whole(slot, "slot", place), _whole(given[5] if len(given) > 5 else None, "phase", place)
    if energy is not None and not (isinstance(energy, Real) and math.isfinite(energy)):
        raise InputError(f"{place}: the energy {energy!r} is not a number")
    if next_hop is not None and node_key(next_hop) == node_key(node):
        next_hop = None
    return in_phase(Rule(node, slot, next_hop, _probability(probability, place), energy), phase)


def _whole(value: Any, name: str, place: str) -> int | None:
    if value is not None and (not isinstance(value, int | Integral) or isinstance(value, bool) or value < 0):
        raise InputError(f"{place}: the {name} {value!r} is not a whole number from 0 up")
    return None if value is None else int(value)
