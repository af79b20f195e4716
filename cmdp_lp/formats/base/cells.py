"""What one cell of a table says: a heading, a name or a number."""

import re
import unicodedata
from decimal import Context, Decimal

from cmdp_lp.forwarding.base.network import node_key

# Wide enough that one minus a probability keeps every digit that a float can hold.
EXACT = Context(prec=60)

_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
_PADDING = re.compile(rf"\A[\s{_INVISIBLE}]+|(?<![\s{_INVISIBLE}])[\s{_INVISIBLE}]+\Z")
_FORMULA_OR_COMMENT = tuple("=+-@#＝＋－＠")
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")
_PERCENT = re.compile(r"%|(?<![a-z])(?:percent(?:age)?|pct)(?![a-z])")

_PLAIN = re.compile(r"[+-]?(?:[0-9]{1,400}(?:\.[0-9]{0,400})?|\.[0-9]{1,400})(?:[eE][+-]?[0-9]{1,4})?")
_GROUPED = re.compile(r"([+-]?[1-9][0-9]{0,2}([.,' ’])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]*))?")
_TWO_READINGS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def heading(cell: str) -> str:
    """Reduce a column's heading to its letters and digits, without case or unit: `PDR (%)` is `pdr`."""
    text = unicodedata.normalize("NFKC", cell).casefold()
    bare = _PERCENT.sub("", _BRACKETS.sub("", text))
    return "".join(filter(str.isalnum, bare)) or "".join(filter(str.isalnum, text))


def says_percent(cell: str) -> bool:
    """Whether a heading gives its unit as per cent."""
    return bool(_PERCENT.search(unicodedata.normalize("NFKC", cell).casefold()))


def tidy(text: str) -> str:
    """Drop what cannot be seen: padding, no-break spaces, and the two ways to spell an accent."""
    if text.isascii():
        return text.strip()
    text = _PADDING.sub("", text).replace("\xa0", " ").replace("\u202f", " ")
    # An East Asian keyboard types the node 7 with a full-width digit.
    return unicodedata.normalize("NFKC" if text.isdecimal() else "NFC", text)


def guard(text: str) -> str:
    """Mark text with apostrophes where a spreadsheet would run it, or a reader would alter it."""
    if _needs_enclosing(text):
        return f"'{text}'"
    return f"'{text}" if text.startswith(_FORMULA_OR_COMMENT) else text


def _needs_enclosing(text: str) -> bool:
    return text != tidy(text) or text.startswith("'") or text.endswith("'")


def name(cell: str) -> str:
    """Return the node name in a cell. This undoes `guard`."""
    text = cell.strip()
    if text.startswith("'"):
        if text.endswith("'") and _needs_enclosing(text[1:-1]):
            return text[1:-1]
        if text.startswith(_FORMULA_OR_COMMENT, 1):
            return text[1:]
    return node_key(tidy(text))


def digits(cell: str) -> tuple[str, bool]:
    """Return a cell without padding, comment or per cent sign, and whether it had that sign."""
    text = cell.partition(" #")[0]
    if not text.isascii():
        text = unicodedata.normalize("NFKC", tidy(text).replace("\N{MINUS SIGN}", "-"))
    text = text.strip().removeprefix("'")
    return text.removesuffix("%").rstrip(), text.endswith("%")


def has_two_readings(text: str) -> bool:
    """Whether these digits, like `1,234`, may have a decimal mark or a thousands separator."""
    return bool(_TWO_READINGS.fullmatch(text))


def number(text: str, *, grouped: bool = False) -> Decimal | None:
    """Return the exact value of `digits`, or None. `grouped` reads `1,234` and `1.234` as thousands."""
    if not grouped:
        pointed = text.replace(",", ".")
        if _PLAIN.fullmatch(pointed):
            return Decimal(pointed)
    if len(text) < 400 and (parts := _GROUPED.fullmatch(text)):
        return Decimal(f"{parts[1].replace(parts[2], '')}.{parts[3] or ''}")
    return None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, however it is written."""
    return number(digits(cell)[0]) is not None
