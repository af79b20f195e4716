"""The options that settle what a network file leaves open."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from typing import Any

from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base.text import inapplicable, option, shown
from cmdp_lp.forwarding.base.hopping import hopping_sequence
from cmdp_lp.forwarding.base.measured import PRIORS

KINDS = ("pdr", "loss", "etx")
ROLES = ("src", "dst", *KINDS, "sent", "received", "lost", "energy", "direction", "channel")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read_network`, which describes them."""

    values: str | None = None
    column: str | None = None
    columns: Mapping[str, str | int] | str | None = None
    names: str | None = None
    percent: bool = False
    two_way: bool = False
    round_trip: bool = False
    skip_missing: bool = False
    encoding: str | None = None
    sheet: str | None = None
    channels: Sequence[int | str] | str | int | None = None
    since: str | date | None = None
    until: str | date | None = None
    hopping: Sequence[int] | str | int | None = None
    prior: str | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any], place: str) -> Options:
        """Build the options from keywords. None stands for one that is not set."""
        for name, value in given.items():
            if name not in NAMES:
                raise InputError(f"{place}: unknown option {shown(name)}{suggestion(name, NAMES)}")
            if name in _TYPES and value is not None and not isinstance(value, _TYPES[name]):
                wanted = "true or false" if _TYPES[name] is bool else "text"
                raise InputError(f"{place}: {option(name)} must be {wanted}, not {shown(value)}")
        options = cls(**{name: value for name, value in given.items() if value is not None})
        if options.values not in (None, *KINDS):
            raise InputError(
                f"{place}: {option('values')} must be pdr, loss or etx, not {shown(options.values)}"
            )
        if options.prior not in (None, *PRIORS):
            raise InputError(f"{place}: {option('prior')} must be jeffreys, not {shown(options.prior)}")
        if options.hopping is not None:
            hopping_sequence(options.hopping, f"{place}: {option('hopping')}")
        named = options.named
        if options.columns is not None and not (named and all(named.values()) and named.keys() <= set(ROLES)):
            raise InputError(
                f"{place}: {option('columns')} is {shown(options.columns)}, but must give a heading or a "
                f"number for some of {', '.join(ROLES)}, once each, as in src=node,dst=peer,pdr=3"
            )
        return options

    @property
    def sequence(self) -> tuple[int, ...] | None:
        """The channels that `hopping` stands for."""
        return None if self.hopping is None else hopping_sequence(self.hopping)

    @property
    def named(self) -> dict[str, str]:
        """The heading or number that `columns` gives for each role."""
        if self.columns is None or isinstance(self.columns, Mapping):
            return {role: str(name) for role, name in (self.columns or {}).items()}
        pairs = [part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", str(self.columns))]
        named = {role.strip(): name.strip() for role, _, name in pairs}
        return named if len(named) == len(pairs) else {}

    def refuse(self, names: Sequence[str], place: str, what: str) -> None:
        """Raise `InputError` if one of these options is set, since it means nothing for `what`."""
        for name in names:
            value = getattr(self, name)
            if value is not None and value is not False:
                raise inapplicable(name, place, what)


NAMES = tuple(field.name for field in fields(Options))
TRACE_ONLY = ("channels", "since", "until")
_TYPES: dict[str, type] = {
    **dict.fromkeys(("values", "column", "names", "encoding", "sheet", "prior"), str),
    **dict.fromkeys(("percent", "two_way", "round_trip", "skip_missing"), bool),
}
