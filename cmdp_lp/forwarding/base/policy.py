"""Forwarding policies in the user's terms: nodes, slots and next hops."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

from cmdp_lp.errors import InputError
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


@dataclass(frozen=True, repr=False)
class Policy:
    """A look-up table by node and slot. Whatever probability the rules leave over holds the packet.

    Parameters
    ----------
    rules
        `Rule` objects, or tuples in the same order. Slots count from 0.
    deadline
        The number of slots that the policy was made for, if known.
    places
        Where each rule came from, for messages.
    """

    rules: Sequence[Rule]
    deadline: int | None = None
    places: Sequence[str] = field(default=(), compare=False, kw_only=True)
    _table: dict[tuple[str, int | None], list[Rule]] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        rules = tuple(_checked(rule, self.place(number)) for number, rule in enumerate(self.rules))
        table: dict[tuple[str, int | None], list[Rule]] = {}
        for number, rule in enumerate(rules):
            choices = table.setdefault((node_key(rule.node), rule.slot), [])
            choices.append(rule)
            total = math.fsum(choice.probability for choice in choices)
            if total > 1 + ROUNDING:
                when = "every slot" if rule.slot is None else f"slot {rule.slot}"
                raise InputError(
                    f"{self.place(number)}: the probabilities of node {rule.node!r} in {when} "
                    f"add up to {total:.10g}, which is more than 1"
                )
        object.__setattr__(self, "rules", rules)
        object.__setattr__(self, "_table", table)

    def place(self, number: int) -> str:
        """Say where the rule at this position came from."""
        if self.places:
            return self.places[number]
        return f"policy, rule {number}"

    def choices(self, node: Node, slot: int) -> tuple[Rule, ...]:
        """Return the rules that apply at `node` in `slot`. With none, the node holds the packet."""
        key = node_key(node)
        return tuple(self._table.get((key, slot)) or self._table.get((key, None), ()))

    @property
    def deterministic(self) -> bool:
        """Whether no node ever draws lots."""
        return all(rule.probability in (0.0, 1.0) for rule in self.rules)

    def __repr__(self) -> str:
        kind = "deterministic" if self.deterministic else "randomised"
        nodes = len({node for node, _ in self._table})
        return f"Policy({kind}, {len(self.rules):,} rules at {nodes:,} nodes)"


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


def rules_for(node: Node, slot: int | None, choice: Any) -> Iterable[Rule]:
    """Spell out a next hop, a `Link`, None, or a mapping from those to probabilities, as rules."""
    for hop, probability in choice.items() if isinstance(choice, Mapping) else [(choice, 1.0)]:
        if isinstance(hop, Link):
            yield Rule(node, slot, hop.dst, probability, hop.energy)
        else:
            yield Rule(node, slot, hop, probability)


def _probability(value: Any, place: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1 + ROUNDING:
        raise InputError(f"{place}: the probability {value!r} is not a number between 0 and 1")
    return float(value)


def _checked(given: Sequence[Any], place: str) -> Rule:
    if not isinstance(given, tuple | list) or not 3 <= len(given) <= 5:
        raise InputError(f"{place}: expected (node, slot, next_hop[, probability[, energy]]), not {given!r}")
    node, slot, next_hop, probability, energy = Rule(*given)
    if slot is not None and (not isinstance(slot, Integral) or isinstance(slot, bool) or slot < 0):
        raise InputError(f"{place}: the slot {slot!r} is not a whole number from 0 up")
    if energy is not None and not (isinstance(energy, Real) and math.isfinite(energy)):
        raise InputError(f"{place}: the energy {energy!r} is not a number")
    if next_hop is not None and node_key(next_hop) == node_key(node):
        next_hop = None
    return Rule(node, None if slot is None else int(slot), next_hop, _probability(probability, place), energy)
