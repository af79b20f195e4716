"""Durations in a study that have no unit, and so are seconds, but look like milliseconds."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.durations import bare_seconds, parse_duration

_ABOUT_TIME = re.compile(r"\b(?:period|lag|slots?)\b")


def doubts(slot: Any, search: Any, constraints: Any, longest_period: float | None = None) -> list[str]:
    """Word a doubt for each such duration. The arguments are as written, and may be wrong in any way."""
    found = [("[network] slot", bare_seconds(slot))] if bare_seconds(slot) > 1 else []
    with suppress(InputError):
        # From here up, the same number of milliseconds would still fill a slot.
        long = 1000 * parse_duration(slot, "slot")
        for key in ("period", "lag"):
            written = search.get(key) if isinstance(search, dict) else None
            seconds = [one for one in map(bare_seconds, _members(written)) if one >= max(long, 1)]
            found += [(f"[search] {key}", one) for one in seconds[:1]]
        for number, table in enumerate(_members(constraints), 1):
            time = bare_seconds(table.get("time")) if isinstance(table, dict) else 0
            if time >= 1 and time > (longest_period or long):
                found.append((f"constraint {number} time", time))
    return [
        f'{place} is {seconds:g} s, as a bare number is seconds: write "{seconds:g} ms" or "{seconds:g} s"'
        for place, seconds in found
    ]


def is_about_time(message: str) -> bool:
    """Whether a duration in the wrong unit could be behind this error."""
    return bool(_ABOUT_TIME.search(message))


def _members(value: Any) -> Iterator[Any]:
    return iter(value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value])
