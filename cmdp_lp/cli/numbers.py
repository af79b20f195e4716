"""Numbers in flags, written as they may be in files: `82%`, `2,5`, `5s`.

A flag's metavar is its unit: SECONDS takes a duration; RELIABILITY, SHARE and PERCENT take a per cent sign.
"""

from contextlib import suppress
from typing import Any

from typer import BadParameter
from typer.models import OptionInfo

from cmdp_lp.errors import InputError

_WHOLE_IN_PERCENT = {"RELIABILITY": 100, "SHARE": 100, "PERCENT": 1}


def parse(given: Any, option: OptionInfo, *, whole: bool) -> Any:
    """Read a flag's value or take its default. Typer leaves the range to a parser, so check that too."""
    try:
        value = _read(given, option.metavar, whole=whole) if isinstance(given, str) else given
    except InputError as error:
        raise BadParameter(str(error).removeprefix(": ")) from None
    if option.min is not None and not value >= option.min:
        raise BadParameter(f"must be at least {option.min:,}, not {given!r}")
    if option.max is not None and not value <= option.max:
        raise BadParameter(f"must be at most {option.max:,}, not {given!r}")
    return value


def _read(text: str, unit: str | None, *, whole: bool) -> float:
    with suppress(ValueError):
        return int(text) if whole else float(text)
    from cmdp_lp.formats.base import cells
    from cmdp_lp.formats.base.durations import parse_duration

    if unit == "SECONDS":
        return parse_duration(text, "")
    digits, percent = cells.digits(text)
    amount = cells.number(digits, grouped=whole and "," in digits and cells.has_two_readings(digits))
    if amount is None:
        if unit == "SLOTS" and _is_duration(text):
            raise InputError(
                f"{text!r} is a time, but this needs a number of slots: divide it by the length of a slot "
                "(50 ms is 5 slots of 10 ms)"
            )
        raise InputError(f"{text!r} is not a {'whole ' if whole else ''}number")
    if cells.has_two_readings(digits) and ("." if whole else ",") in digits:
        raise InputError(f"{text!r} could have decimals or thousands; write it so that it has one reading")
    if percent:
        if unit not in _WHOLE_IN_PERCENT:
            raise InputError(f"{text!r} is a share, but this needs an amount")
        amount = cells.EXACT.divide(amount, _WHOLE_IN_PERCENT[unit])
    if whole and (amount != amount.to_integral_value() or amount.adjusted() > 100):
        raise InputError(f"{text!r} is not a whole number of at most 100 digits")
    return int(amount) if whole else float(amount)


def _is_duration(text: str) -> bool:
    from cmdp_lp.formats.base.durations import parse_duration

    try:
        parse_duration(text, "")
    except InputError:
        return False
    return True
