"""Names and numbers as the page and the figures write them."""

import math
import unicodedata
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from cmdp_lp.forwarding.base.network import Node, node_key


def visible(text: object) -> str:
    """Spell out what would be invisible, reorder the line, or be illegal in XML."""
    return "".join(
        sign if sign.isprintable() or unicodedata.category(sign) == "Zs" else ascii(sign)[1:-1]
        for sign in str(text)
    )


def name(node: Node, most: int = 80) -> str:
    """Return a name in about `most` columns. A long one loses its middle, as addresses differ at the end."""
    text = visible(node_key(node))
    if columns(text) <= most:
        return text
    kept = max((most - 1) * len(text) // columns(text), 3)
    return f"{text[: kept // 3]}…{text[kept // 3 - kept :]}"


def columns(text: str) -> int:
    """Return the width of a text, in which an East Asian character counts twice."""
    return sum(2 if unicodedata.east_asian_width(sign) in "WF" else 1 for sign in text)


def number(value: float, digits: int = 4) -> str:
    """Return a number to so many significant digits, with no exponent at everyday sizes."""
    if math.isinf(value):
        return "∞"
    text = f"{value + 0.0:.{digits}g}"
    return f"{float(text):,.0f}" if 1000 <= abs(float(text)) < 1e9 else text


def bound(value: float, *, up: bool, digits: int = 4) -> str:
    """Return a bound, rounded so that it still holds."""
    rounding = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return number(float(rounding.plus(Decimal(f"{value:.13g}"))), digits)


def bracket(lower: float, upper: float) -> str:
    """Return a proven range, rounded outwards."""
    return " to ".join(dict.fromkeys([bound(lower, up=False), bound(upper, up=True)]))


def percent(share: float, digits: int = 4) -> str:
    """Return a share as a percentage, which is never rounded up to 100%."""
    while share < 1 and digits < 16 and float(f"{share:.{digits}g}") == 1:
        digits += 1
    return f"{number(100 * share, digits)}%"


def duration(seconds: float, digits: int = 6) -> str:
    """Return a time with its unit."""
    scale, unit = time_unit(seconds)
    return f"{number(seconds * scale, digits)} {unit}"


def time_unit(longest: float) -> tuple[int, str]:
    """Return the factor from seconds and the unit that suit times up to `longest`."""
    return (1000, "ms") if longest < 2 else (1, "s")


def count(amount: int, noun: str) -> str:
    """Return "1 link" or "2,000 links"."""
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"
