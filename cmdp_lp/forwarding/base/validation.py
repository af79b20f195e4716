"""Checks on the numbers that constraints, objectives and studies are given."""

import math
from fractions import Fraction
from numbers import Integral, Real

from cmdp_lp.errors import InputError


def check_number(value: object, place: str, least: float = 0.0, most: float = math.inf) -> None:
    """Refuse anything but a finite number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, float | int | Real) or not math.isfinite(value):
        raise InputError(f"{place}: expected a finite number, not {value!r}")
    if not least <= float(value) <= most:
        allowed = f"between {least:g} and {most:g}" if most < math.inf else f"{least:g} or more"
        raise InputError(f"{place}: must be {allowed}, not {float(value):g}")


def check_positive(value: object, place: str) -> None:
    """Refuse anything but a finite number above 0."""
    check_number(value, place)
    if value == 0:
        raise InputError(f"{place}: must be more than 0")


def check_whole(value: object, place: str, least: int = 0, most: float = math.inf) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if not isinstance(value, Integral):
        raise InputError(f"{place}: expected a whole number, not {value!r}")
    check_number(value, place, least, most)


def check_type(value: object, kind: type, place: str, advice: str = "") -> None:
    """Refuse an argument of another class."""
    if not isinstance(value, kind):
        fault = f"{place}: expected a {kind.__name__}, not {type(value).__name__}"
        raise InputError(f"{fault}; {advice}" if advice else fault)


def complement(probability: float) -> float:
    """Return 1 - probability as it was written: 0.999999999 leaves 1e-9, not 9.99999972e-10."""
    return float(1 - Fraction(str(float(probability))))
