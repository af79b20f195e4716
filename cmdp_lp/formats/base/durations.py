"""Durations as people write them."""

import math
import re
import unicodedata
from contextlib import suppress
from fractions import Fraction
from numbers import Real

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import require_decoded, shown

_DAY = 86_400
_SPELLINGS: dict[Fraction | int, str] = {
    Fraction(1, 10**9): "ns nanosecond",
    Fraction(1, 10**6): "us μs usec microsecond",
    Fraction(1, 10**3): "ms msec millisecond",
    1: "s sec second",
    60: "min minute",
    3600: "h hr hour",
    _DAY: "d day",
    7 * _DAY: "w wk week",
    _DAY * 1461 // 4: "y yr year",
}
_SECONDS = {"": 1} | {
    word + plural: seconds
    for seconds, words in _SPELLINGS.items()
    for word in words.split()
    for plural in (("", "s") if len(word) > 1 and not word.endswith("s") else ("",))
}
_DURATION = re.compile(r"(.*?)\s*([^\W\d_]*)", re.DOTALL)


def parse_duration(value: object, place: str) -> float:
    """Return a duration in seconds, rounded once: "290 ms" is exactly the float 0.29.

    Parameters
    ----------
    value
        A number of seconds, or text with a unit: ns, us, ms, s, min, h, d, w or y (365.25 days).
    place
        Where the value came from, to start a message with.

    Raises
    ------
    InputError
        If it is not a finite duration of zero or more.
    """
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise InputError(f'{place}: expected a duration such as "10 ms", not {shown(value)}')
    try:
        seconds = float(_exact(value, place) if isinstance(value, str) else value)
    except OverflowError:
        seconds = math.inf
    if not 0 <= seconds < math.inf:
        raise InputError(f"{place}: a duration must be finite and not negative, but is {shown(value)}")
    return seconds


def bare_seconds(value: object) -> float:
    """Return the seconds in a duration that was written with no unit, and 0 for anything else."""
    with suppress(InputError):
        if not isinstance(value, str) or cells.is_number(value):
            return parse_duration(value, "")
    return 0.0


def _exact(text: str, place: str) -> Fraction:
    plain = unicodedata.normalize("NFKC", cells.tidy(require_decoded(text, place)))
    parts = _DURATION.fullmatch(plain) if len(plain) < 100 else None
    amount = cells.number(parts[1]) if parts else None
    if parts is None or amount is None:
        raise InputError(f'{place}: expected a duration such as "10 ms", not {shown(text)}')
    if "," in parts[1] and cells.has_two_readings(parts[1]):
        raise InputError(
            f"{place}: the comma in {shown(text)} could mark decimals or thousands; "
            "leave it out or use a point"
        )
    unit = parts[2].lower()
    if unit not in _SECONDS:
        raise InputError(
            f"{place}: unknown unit {parts[2]!r} in {shown(text)}; use us, ms, s, min, h, d, w or y"
        )
    return Fraction(amount) * _SECONDS[unit]
