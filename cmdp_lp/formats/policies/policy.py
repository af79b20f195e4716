"""Policies in files: a table, our versioned JSON, or a C header."""

import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmdp_lp import limits
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.documents import check_versioned, is_json, parse_json, refuse_study
from cmdp_lp.formats.base.output import to_csv, to_json, write_text
from cmdp_lp.formats.base.text import FilePath, noting, shown
from cmdp_lp.formats.export.c_header import to_c_header
from cmdp_lp.formats.networks.columns import LINKS
from cmdp_lp.formats.networks.options import KINDS, Options
from cmdp_lp.formats.tables.opening import open_table
from cmdp_lp.formats.tables.table import CellError, Table, Vocabulary, probability
from cmdp_lp.forwarding.base.hopping import hopping_sequence
from cmdp_lp.forwarding.base.network import node_key
from cmdp_lp.forwarding.base.policy import ROUNDING, AnyRule, Mixture, Policy, Rule, in_phase

FORMAT = "cmdp-lp policy"
VERSION = 2  # which adds `phase` and `hopping`, and is written only for a policy that has them

_RULES = Vocabulary(
    {
        "node": ["node", "nodeid", "mote", "src", "source", "from", "sender", "tx"],
        "next_hop": [
            "nexthop",
            "next",
            "nextnode",
            "parent",
            "dst",
            "destination",
            "target",
            "to",
            "receiver",
            "rx",
        ],
        "slot": ["slot", "timeslot", "slotnumber", "slotindex", "time", "step", "t"],
        "probability": ["probability", "prob", "p"],
        "energy": ["energy"],
        "deadline": ["deadline"],
        "phase": ["phase"],
        "hopping": ["hopping"],
    },
    keys=("node", "next_hop"),
)
_EVERY_SLOT = ("", "*", "all", "any")
_SEVERAL_SLOTS = re.compile(r"\d+ ?(?:[-–:;, ]|\.{2,3}|to) ?\d")


def read_policy(path: FilePath, *, encoding: str | None = None, sheet: str | None = None) -> Policy | Mixture:
    """Read a policy table or a policy saved as JSON.

    A table has the columns `node` and `next_hop`, and optionally `slot`, `probability`, `energy`,
    `deadline`, `phase` and `hopping`. Slots and phases count from 0, and an empty one means all. An
    empty next hop holds.

    Parameters
    ----------
    path
        The file. It may be gzipped, and a table may be a workbook.
    encoding
        The code page of a file that is not Unicode, such as "cp1252".
    sheet
        The sheet of a workbook.

    Raises
    ------
    InputError
        If the file is unreadable, wrong or ambiguous.
    """
    name = str(path)
    Options.checked({"encoding": encoding, "sheet": sheet}, name)

    def as_json(text: str) -> Policy | Mixture | None:
        if is_json(text, name):
            return policy_from_dict(parse_json(text, name), name)
        refuse_study(text, name, "a policy, such as the policy.csv that `cmdp-lp design --out` saves")
        return None

    with noting():  # a command's `reading` is about its network
        read = open_table(path, _RULES, encoding=encoding, sheet=sheet, other=as_json)
    return _from_table(read) if isinstance(read, Table) else read


def write_policy(policy: Policy | Mixture, path: FilePath) -> None:
    """Save a policy, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    policy
        The policy. Only JSON holds a mixture.
    path
        A name ending in .json, .csv or .h. The first two read back exactly, with names as strings.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected a file's name, not {type(path).__name__}; the policy comes first")
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", ".csv", ".h"):
        raise InputError(f"{path}: end the name in .json, .csv or .h to choose the policy's format")
    if suffix == ".json":
        text = to_json(policy_to_dict(policy))
    else:
        convert = _to_table if suffix == ".csv" else to_c_header
        text = convert(_single(policy, str(path)), str(path))
    write_text(path, text)


def _single(policy: object, place: str) -> Policy:
    if not isinstance(policy, Policy):
        raise InputError(
            f"{place}: expected one Policy, not a {type(policy).__name__}; "
            "`problem.table(policy)` makes one, and a Mixture of them can be saved as .json"
        )
    return policy


def _in_files(rule: AnyRule) -> AnyRule:
    """Return a rule in the plain types that files have."""
    return rule._replace(
        node=node_key(rule.node),
        next_hop=None if rule.next_hop is None else node_key(rule.next_hop),
        energy=None if rule.energy is None else float(rule.energy),
    )


def _from_table(table: Table) -> Policy:
    column = {role: table.find(_RULES, role) for role in _RULES.spellings}
    node, next_hop = column["node"], column["next_hop"]
    if node is None or next_hop is None:
        top = [texts[0].strip() for texts in table.columns]
        raise InputError(
            f"{table.place(0)}: found {shown(top)}, but a policy table starts with a header "
            "such as node,slot,next_hop,probability"
        )
    if column["slot"] is None and column["probability"] is None and _is_link_table(table):
        raise InputError(
            f"{table.name}: this is a link table, not a policy; a policy table has a header such as "
            "node,slot,next_hop,probability"
        )
    _warn_of_unread_columns(table, column)
    deadline = _stated(table, column["deadline"], "deadline", table.whole, _checked_deadline)
    hopping = _stated(
        table, column["hopping"], "hopping", lambda cell: _sequence(table, cell), hopping_sequence
    )
    if deadline is not None or hopping is not None:
        whole = column["deadline"], column["hopping"]
        others = [texts for at, texts in enumerate(table.columns) if at not in whole]
        table = table.take([row for row in range(len(table)) if any(texts[row].strip() for texts in others)])

    def optional(role: str, parse: Any, default: object) -> list[Any]:
        at = column[role]
        if at is None:
            return [default] * len(table)
        return table.read(at, lambda cell: parse(cell) if cell.strip() else default)

    at = column["probability"]
    rules = map(
        Rule,
        table.names(node),
        optional("slot", lambda cell: _slot(table, cell), None),
        [hop or None for hop in table.names(next_hop, optional=True)],
        optional("probability", None if at is None else shares_in(table, at), 1.0),
        optional("energy", lambda cell: float(table.amount(cell)), None),
    )
    phased = map(in_phase, rules, optional("phase", lambda cell: _slot(table, cell, "phase"), None))
    return Policy(list(phased), deadline, places=list(map(table.place, range(len(table)))), hopping=hopping)


def _slot(table: Table, cell: str, what: str = "slot") -> int | None:
    text = cell.strip().lower()
    if not cells.is_number(text) and _SEVERAL_SLOTS.match(text):
        raise CellError(
            f"is {shown(text)}; write one row for each {what}, or leave it empty for every {what}"
        )
    return None if text in _EVERY_SLOT else table.whole(cell)


def _sequence(table: Table, cell: str) -> str | int:
    # A spreadsheet may write a sequence of one channel as 11.0.
    return table.whole(cell) if re.fullmatch(r"\s*\d+\.0+\s*", cell) else cells.tidy(cell)


def shares_in(table: Table, column: int) -> Callable[[str], float]:
    """Return the parser for a column of probabilities of sending."""
    percent = cells.says_percent(table.header[column])
    return lambda cell: _share(cell, percent)


def _share(cell: str, percent: bool) -> float:
    # A computed policy may overshoot 1 by a rounding error, and must read back as it was.
    with suppress(ValueError):
        if not percent and 1 < float(cell) <= 1 + ROUNDING:
            return float(cell)
    return float(probability(cell, percent=percent, advice="head the column 'probability (%)'"))


def _warn_of_unread_columns(table: Table, column: dict[str, int | None]) -> None:
    for role, effect in (
        ("slot", "every rule is for every slot"),
        ("probability", "every rule has the probability 1"),
        ("energy", "no rule names a power level"),
        ("phase", "every rule is for every phase"),
    ):
        if column[role] is None:
            alike = table.resembling(_RULES, role)
            if role == "probability":
                unread = (at for at in range(len(table.header)) if at not in column.values())
                alike += [at for at in unread if _has_fractions(table, at)]
            table.warn_unread(alike, role, effect)


def _has_fractions(table: Table, column: int) -> bool:
    percent = cells.says_percent(table.header[column])
    for cell in set(table.columns[column]):
        with suppress(CellError):
            if 0 < probability(cell, percent=percent) < 1:
                return True
    return False


def _is_link_table(table: Table) -> bool:
    roles = set(map(LINKS.role, table.header))
    return roles.issuperset(LINKS.keys) and not roles.isdisjoint([*KINDS, "received"])


def _stated(
    table: Table, column: int | None, what: str, parse: Callable[[str], Any], check: Callable[[Any, str], Any]
) -> Any:
    """Return what a column says of the whole policy, in any of its rows, or None."""
    if column is None:
        return None
    stated = table.read(column, lambda cell: parse(cell) if cell.strip() else None)
    rows = [stated.index(value) for value in dict.fromkeys(stated) if value is not None]
    values = [check(stated[row], table.place(row)) for row in rows]
    for row, value in zip(rows, values, strict=True):
        if value != values[0]:
            raise InputError(f"{table.place(row)}: the {what} differs from the one above; give only one")
    return values[0] if values else None


def _checked_deadline(deadline: Any, place: str) -> int | None:
    if deadline is not None:
        if type(deadline) is not int or deadline < 0:
            raise InputError(f"{place}: the deadline {shown(deadline)} is not a whole number of slots")
        limits.SLOTS.check(deadline, place)
    return deadline


def _to_table(policy: Policy, place: str) -> str:
    rules = [_in_files(rule) for rule in policy.rules]
    for name in {name for rule in rules for name in (rule.node, rule.next_hop) if name is not None}:
        if name == "" or "\0" in str(name) or "\n\ufeff" in str(name):
            raise InputError(f"{place}: a table cannot hold the node name {name!r}; save the policy as .json")
    width = 5 if any(rule.energy is not None for rule in rules) else 4
    header, rows = [*Rule._fields[:width]], [[*rule[:width]] for rule in rules]
    if policy.phases:
        header.append("phase")
        rows = [[*row, rule.phase] for row, rule in zip(rows, rules, strict=True)]
    hopping = policy.hopping and " ".join(map(str, policy.hopping))
    # A column, unlike a comment, survives a spreadsheet and troubles no other reader.
    for heading, value in (("deadline", policy.deadline), ("hopping", hopping)):
        if value is not None:
            rows = [[*row, value] for row in rows or [[None] * len(header)]]
            header.append(heading)
    return to_csv(header, rows)


def policy_to_dict(policy: Policy | Mixture) -> dict[str, Any]:
    """Return a policy or a mixture as a versioned document of plain JSON values."""
    tables = [
        _single(one, "policy") for one in (policy.policies if isinstance(policy, Mixture) else [policy])
    ]
    hops = any(table.phases or table.hopping for table in tables)
    document: dict[str, Any] = {"format": FORMAT, "version": VERSION if hops else 1}
    if not isinstance(policy, Mixture):
        return document | _body(policy)
    parts = zip(policy.probabilities, policy.policies, strict=True)
    return document | {"mixture": [{"probability": float(share)} | _body(part) for share, part in parts]}


def _body(given: object) -> dict[str, Any]:
    policy = _single(given, "policy")
    rules = [_in_files(rule)._asdict() for rule in policy.rules]
    for rule in rules:
        if rule["energy"] is None:
            del rule["energy"]
    hopping = {"hopping": list(policy.hopping)} if policy.hopping else {}
    return {"deadline": None if policy.deadline is None else int(policy.deadline), **hopping, "rules": rules}


def policy_from_dict(data: Any, place: str = "policy") -> Policy | Mixture:
    """Return the policy or mixture in a document from `policy_to_dict`. `place` starts any message."""
    document = check_versioned(data, FORMAT, VERSION, place)
    if "mixture" not in document:
        return _from_body(document, ("format", "version"), place)
    _members(document, ("format", "version", "mixture"), (), place)
    policies, shares = [], []
    for number, part in enumerate(_list(document, "mixture", place)):
        where = f"{place}, mixture[{number}]"
        policies.append(_from_body(part, ("probability",), where))
        shares.append(_number(part["probability"], "probability", where))
    try:
        return Mixture(policies, shares)
    except InputError as error:
        raise InputError(f"{place}, {error}") from None


def _from_body(body: Any, also: tuple[str, ...], place: str) -> Policy:
    _members(body, ("rules", *also), ("deadline", "hopping"), place)
    places = [f"{place}, rules[{number}]" for number in range(len(_list(body, "rules", place)))]
    rules = list(map(_rule, body["rules"], places))
    hopping = None if body.get("hopping") is None else hopping_sequence(body["hopping"], f"{place}, hopping")
    return Policy(rules, _checked_deadline(body.get("deadline"), place), places=places, hopping=hopping)


def _rule(entry: Any, place: str) -> AnyRule:
    _members(entry, ("node", "next_hop"), ("slot", "probability", "energy", "phase"), place)
    next_hop, energy = entry["next_hop"], entry.get("energy")
    rule = Rule(
        _name(entry["node"], place),
        entry.get("slot"),
        None if next_hop is None else _name(next_hop, place),
        _number(entry.get("probability", 1.0), "probability", place),
        None if energy is None else _number(energy, "energy", place),
    )
    return in_phase(rule, entry.get("phase"))


def _members(entry: Any, required: tuple[str, ...], optional: tuple[str, ...], place: str) -> None:
    if not isinstance(entry, dict):
        raise InputError(f"{place}: expected an object with the keys {list(required)}, not {shown(entry)}")
    for key in entry:
        if key not in required and key not in optional:
            raise InputError(f"{place}: unknown key {shown(key)}{suggestion(key, required + optional)}")
    for key in required:
        if key not in entry:
            raise InputError(f"{place}: the key {key!r} is missing")


def _list(entry: dict[str, Any], key: str, place: str) -> list[Any]:
    if not isinstance(entry[key], list):
        raise InputError(f"{place}: {key!r} must be a list, not {shown(entry[key])}")
    return entry[key]


def _name(value: Any, place: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float) or value != value:
        raise InputError(f"{place}: {shown(value)} cannot name a node")
    return node_key(value)


def _number(value: Any, key: str, place: str) -> float:
    with suppress(OverflowError):
        if type(value) in (int, float) and math.isfinite(value):
            return float(value)
    raise InputError(f"{place}: the {key} {shown(value)} is not a number")
