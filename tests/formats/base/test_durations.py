"""Durations."""

import pytest

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.durations import parse_duration


@pytest.mark.parametrize(
    ("given", "seconds"),
    [
        *(
            (text, 0.01)
            for text in ("10ms", "0.01 s", "0,01 s", " 10\xa0MS ", "1e4 us", "10000 µs", "1e-2", 0.01)
        ),
        ("2 min", 120),
        ("1.5 hours", 5400),
        ("2 d", 172_800),
        ("1 y", 31_557_600),
        (0, 0),
    ],
)
def test_spellings(given, seconds):
    assert parse_duration(given, "slot") == seconds


def test_milliseconds_are_rounded_once():
    assert all(parse_duration(f"{count} ms", "slot") == float(f"{count}e-3") for count in range(1000))


@pytest.mark.parametrize(
    "given",
    ["", "ms", "10 m", "-1 s", "1,500 ms", "1e999 s", "nan", "1 s 2 ms", float("inf"), 10**400, True, [1]],
)
def test_faults(given):
    with pytest.raises(InputError, match=r"^slot: "):
        parse_duration(given, "slot")
