"""Numbers in flags, written as they may be in files: `82%`, `2,5`, `5s`.

A flag's metavar is its unit: SECONDS takes a duration; RELIABILITY, SHARE and PERCENT take a per cent sign.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, get_args, get_type_hints

from typer import BadParameter
from typer.core import TyperCommand

from cmdp_lp.errors import InputError

_WHOLE_IN_PERCENT = {"RELIABILITY": 100, "SHARE": 100, "PERCENT": 1}


class Command(TyperCommand):
    """A command whose numeric flags all read numbers in this way. Their ranges are checked as usual."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        hints = get_type_hints(settings["callback"])
        for flag in self.params:
            if kinds := _members(hints.get(flag.name or "")) & {int, float}:
                # Typer's `parser=` would drop the range, from the check and from the help.
                vars(flag)["process_value"] = functools.partial(
                    _process, flag.process_value, flag, int in kinds
                )


def _members(hint: Any) -> set[Any]:
    return {hint}.union(*map(_members, get_args(hint)))


def _process(strict: Callable[..., Any], flag: Any, whole: bool, ctx: Any, value: Any) -> Any:
    def read(one: Any) -> Any:
        return _read(one, flag.metavar, whole=whole) if isinstance(one, str) else one

    try:
        return strict(ctx, [*map(read, value)] if isinstance(value, list | tuple) else read(value))
    except InputError as error:
        raise BadParameter(str(error).removeprefix(": "), ctx, flag) from None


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
