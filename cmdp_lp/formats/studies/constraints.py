"""Constraints as tables: each kind's keys, and the way there and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral, Real
from typing import Annotated, Any, ClassVar

from pydantic import Field

from cmdp_lp import limits
from cmdp_lp.codesign.study import count_slots
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base.durations import parse_duration
from cmdp_lp.formats.base.text import require_decoded, shown
from cmdp_lp.formats.studies.schema import Amount, Count, Name, Section, located, node_in, validated
from cmdp_lp.forwarding.base.network import Network, node_key
from cmdp_lp.forwarding.formulation import constraints as named
from cmdp_lp.forwarding.formulation.constraints import Constraint


@dataclass(frozen=True)
class _Scope:
    """What a constraint's table is read against. Outside a study there is no network and no slot."""

    place: str
    network: Network | None
    slot: float | None

    def node(self, name: str) -> str:
        return node_in(self.network, name, self.place)

    def link(self, src: str, dst: str) -> tuple[str, str]:
        ends = self.node(src), self.node(dst)
        if self.network is not None:
            self.network.between(*ends, self.place)
        return ends

    def by_node(self, amounts: Mapping[str, float]) -> dict[Any, float]:
        found = {self.node(node_key(name)): amount for name, amount in amounts.items()}
        if len(found) < len(amounts):
            raise InputError(f"{self.place}: a node is listed twice in {shown(list(amounts))}; keep one")
        return found

    def seconds(self, time: Any, slots: float | None) -> float | None:
        """Return the duration `time`, or None if the table gives `slots` in its place."""
        if self.slot is None and (time is not None or slots is None):
            raise InputError(
                f"{self.place}: outside a study a slot has no length, so give `slots`, not `time`"
            )
        if (time is None) == (slots is None):
            raise InputError(f'{self.place}: give one of `time`, such as "80 ms", and `slots`')
        return None if time is None else parse_duration(time, f"{self.place} time")


class _Table(Section):
    """A constraint's table. Unless a kind says otherwise, its keys are the constraint's fields."""

    makes: ClassVar[type[Constraint]]

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        """Return the fields whose values differ from those in the table."""
        return {}

    @classmethod
    def stored(cls, constraint: Any) -> dict[str, Any]:
        """Return the keys whose values differ from the constraint's fields."""
        return {}


class _PacketBudget(_Table):
    makes = named.Budget
    limit: Amount


class _RelayBudget(_Table):
    makes = named.RelayBudget
    limit: Amount
    receive: Amount = 0.0


class _NodeBudget(_Table):
    makes = named.NodeBudget
    budgets: dict[str, Amount]
    receive: Amount = 0.0

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        return {"budgets": scope.by_node(self.budgets)}


class _Lifetime(_Table):
    makes = named.Lifetime
    capacity: Amount | dict[str, Amount]
    lifetime: Any
    period: Any = None
    receive: Amount = 0.0

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        if scope.slot is None and self.period is None:
            raise InputError(f'{scope.place}: give the time between packets, as in period = "250 ms"')
        if scope.slot is not None and self.period is not None:
            raise InputError(f"{scope.place}: leave out `period`, which in a study is the one being tried")
        return {
            "capacity": scope.by_node(self.capacity) if isinstance(self.capacity, dict) else self.capacity,
            "lifetime": parse_duration(self.lifetime, f"{scope.place} lifetime"),
            "period": None if self.period is None else parse_duration(self.period, f"{scope.place} period"),
        }

    @classmethod
    def stored(cls, constraint: Any) -> dict[str, Any]:
        # A study puts each period that it tries in this one's place.
        return {"period": None}


class _LinkUse(_Table):
    makes = named.LinkUse
    src: Name
    dst: Name
    at_most: Amount | None = None
    at_least: Amount | None = None

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        return dict(zip(("src", "dst"), scope.link(self.src, self.dst), strict=True))

    @classmethod
    def stored(cls, constraint: Any) -> dict[str, Any]:
        return {"src": node_key(constraint.src), "dst": node_key(constraint.dst)}


class _Forbid(_Table):
    makes = named.Forbid
    links: list[Annotated[list[Name], Field(min_length=2, max_length=2)]] = Field(default_factory=list)
    nodes: list[Name] = Field(default_factory=list)

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        return {
            "links": [scope.link(*ends) for ends in self.links],
            "nodes": list(map(scope.node, self.nodes)),
        }

    @classmethod
    def stored(cls, constraint: Any) -> dict[str, Any]:
        links = [list(map(node_key, ends)) for ends in constraint.links]
        return {"links": links, "nodes": list(map(node_key, constraint.nodes))}


class _Cell(Section):
    src: Name
    dst: Name
    offsets: list[Count]


class _Slotframe(_Table):
    makes = named.Slotframe
    length: Count
    cells: list[Any]

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        limits.SLOTS.check(self.length, f"{scope.place} length")
        cells: dict[tuple[str, str], list[int]] = {}
        for number, entry in enumerate(self.cells, 1):
            cell = validated(_Cell, entry, f"{scope.place}, cell {number}")
            cells.setdefault(scope.link(cell.src, cell.dst), []).extend(cell.offsets)
        return {"cells": cells}

    @classmethod
    def stored(cls, constraint: Any) -> dict[str, Any]:
        cells = [
            {"src": node_key(src), "dst": node_key(dst), "offsets": list(map(int, offsets))}
            for (src, dst), offsets in constraint.cells.items()
        ]
        return {"cells": cells}


class _DeliverBy(_Table):
    makes = named.DeliverBy
    time: Any = None
    slots: Count | None = None
    probability: Annotated[float, Field(ge=0, le=1)]

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        seconds = scope.seconds(self.time, self.slots)
        if seconds is None or scope.slot is None:
            return {}
        limits.SLOTS.check(seconds / scope.slot, f"{scope.place} time")
        return {"slots": count_slots(seconds, scope.slot)}


class _MeanLatency(_Table):
    makes = named.MeanLatency
    time: Any = None
    slots: Amount | None = None

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        seconds = scope.seconds(self.time, self.slots)
        if seconds is None or scope.slot is None:
            return {}
        limits.SLOTS.check(seconds / scope.slot, f"{scope.place} time")
        # A mean need not be whole, so this is not rounded down.
        return {"slots": float(Fraction(repr(seconds)) / Fraction(repr(scope.slot)))}


class _Term(Section):
    weight: float
    src: Name | None = None
    dst: Name | None = None
    slots: list[Count] | None = None


class _Linear(_Table):
    makes = named.Linear
    name: Annotated[str, Field(min_length=1)]
    terms: list[Any]
    at_most: float | None = None
    at_least: float | None = None

    def arguments(self, scope: _Scope) -> dict[str, Any]:
        terms = []
        for number, entry in enumerate(self.terms, 1):
            term = validated(_Term, entry, f"{scope.place}, term {number}")
            src, dst = (None if end is None else scope.node(end) for end in (term.src, term.dst))
            if src is not None and dst is not None:
                scope.link(src, dst)
            terms.append(named.Term(term.weight, src=src, dst=dst, slots=term.slots))
        return {"name": require_decoded(self.name, scope.place), "terms": terms}

    @classmethod
    def stored(cls, constraint: Any) -> dict[str, Any]:
        terms = [
            {
                "weight": float(term.weight),
                "src": None if term.src is None else node_key(term.src),
                "dst": None if term.dst is None else node_key(term.dst),
                "slots": None if term.slots is None else list(map(int, term.slots)),
            }
            for term in constraint.terms
        ]
        return {"terms": terms}


KINDS: dict[str, type[_Table]] = {
    "packet-budget": _PacketBudget,
    "relay-budget": _RelayBudget,
    "node-budget": _NodeBudget,
    "lifetime": _Lifetime,
    "link-use": _LinkUse,
    "forbid": _Forbid,
    "slotframe": _Slotframe,
    "deliver-by": _DeliverBy,
    "mean-latency": _MeanLatency,
    "linear": _Linear,
}


def from_tables(
    tables: Any, place: str, network: Network | None = None, slot: float | None = None
) -> list[Constraint]:
    """Return the constraints in the `[[constraints]]` tables of the file at `place`.

    A study passes its `network`, so that names are checked here, and the length of its `slot`.
    """
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{place}: start each constraint with [[constraints]], in double brackets")
    return [
        _from_table(table, _Scope(f"{place}, constraint {number}", network, slot))
        for number, table in enumerate(tables, 1)
    ]


def _from_table(table: dict[str, Any], scope: _Scope) -> Constraint:
    kind = table.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        problem = "the key 'kind' is missing" if kind is None else f"unknown kind {shown(kind)}"
        advice = (kind and suggestion(kind, KINDS)) or f"; the kinds are {', '.join(KINDS)}"
        raise InputError(f"{scope.place}: {problem}{advice}")
    scope = replace(scope, place=f"{scope.place} ({kind})")
    given = validated(KINDS[kind], {key: table[key] for key in table if key != "kind"}, scope.place)
    arguments = {key: value for key, value in given if key != "time"} | given.arguments(scope)
    with located(scope.place):
        return given.makes(**arguments)


def to_table(constraint: Constraint) -> dict[str, Any]:
    """Return a study's constraint as the table that `from_tables` reads, in plain JSON values."""
    for kind, model in KINDS.items():
        # A subclass may behave in any way, so only the class itself will do.
        if type(constraint) is model.makes:
            own = model.stored(constraint)
            rest = [key for key in model.model_fields if key != "time" and key not in own]
            values = {key: _plain(getattr(constraint, key)) for key in rest} | own
            return {"kind": kind} | {key: value for key, value in values.items() if value is not None}
    raise InputError(
        f"the constraint {type(constraint).__name__} is defined in Python, so it cannot be saved; "
        "write it as a Linear constraint, or leave it out"
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {node_key(node): float(amount) for node, amount in value.items()}
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return value
