"""The rows of a benchmark, and their table, CSV and JSON."""

from __future__ import annotations

import statistics
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.output import read_versioned, to_csv, to_json, write_text
from cmdp_lp.formats.base.text import FilePath

FORMAT, VERSION = "cmdp-lp-bench", 2
Status = Literal[
    "ok", "wrong", "failed", "crashed", "time-out", "out of memory", "not installed", "not applicable"
]
_SAMPLED = ("total", "build", "solve", "first_call", "memory")
_SINCE_2 = ("criterion", "value")
_WIDTH = 80


@dataclass(frozen=True, kw_only=True)
class Row:
    """One solver on one problem. The accuracy is that of the worst repeat.

    Attributes
    ----------
    status
        "ok"; "wrong" for an answer outside the tolerance; "failed" if the solver gave up; "crashed",
        "time-out", "out of memory", "not installed" or "not applicable". `note` says more.
    build, solve, first_call
        Seconds, for each repeat. `first_call` is importing, loading and compiling, on a tiny problem.
    memory
        The peak of the whole process in bytes, for each repeat.
    reliability
        The true one of the policy that was returned.
    violation
        The policy's greatest excess over a limit, as a share of it, or its expected attempts on
        barred links.
    gap
        How much worse the policy is than the certified bound. Breaking a limit can make it negative.
    error
        For a solver that returns no policy, the distance of its value from the certified optimum.
    criterion, value
        For an MDP from a file: its criterion and limits, and the true value of the policy that was
        returned. Then `nodes` counts states, `links` state-action pairs, and `slots` any horizon.
    """

    case: str
    group: str
    nodes: int
    links: int
    slots: int
    solver: str
    status: Status
    note: str = ""
    build: tuple[float, ...] = ()
    solve: tuple[float, ...] = ()
    first_call: tuple[float, ...] = ()
    memory: tuple[float, ...] = ()
    reliability: float | None = None
    violation: float | None = None
    gap: float | None = None
    error: float | None = None
    hardware: str = ""
    versions: str = ""
    criterion: str = ""
    value: float | None = None

    @property
    def total(self) -> tuple[float, ...]:
        """The seconds of building and solving together, for each repeat."""
        return tuple(map(sum, zip(self.build, self.solve, strict=False)))

    @property
    def seconds(self) -> float | None:
        """The median of `total`, or None if there was no answer."""
        return statistics.median(self.total) if self.total else None


@dataclass(frozen=True, repr=False)
class Results:
    """The `rows` of a benchmark, and the `settings` under which they were made. Print it for a table."""

    rows: tuple[Row, ...]
    settings: dict[str, float]

    __pydantic_config__: ClassVar[dict[str, bool]] = {"allow_inf_nan": False}

    def table(self) -> str:
        """Return the rows in 80 columns: a block for each problem, then the settings and the machine."""
        blocks: dict[str, list[Row]] = {}
        for row in self.rows:
            title = f"{row.case}: {row.nodes:,} nodes, {row.links:,} links, {row.slots:,} slots"
            if row.criterion:
                title = f"{row.case}: {row.nodes:,} states, {row.links:,} pairs, {row.criterion}"
            blocks.setdefault(title, []).append(row)
        lines = []
        for title, rows in blocks.items():
            worth = "value" if rows[0].criterion else "reliability"
            header = ["solver", "status", "total", worth, "violation", "gap"]
            lines += [*_wrapped(title), *_aligned([header, *map(_verdict, rows)]), ""]
            if timed := [row for row in rows if row.total]:
                lines += [*_aligned([_EFFORT, *map(_effort, timed)]), ""]
            if notes := [f"  {row.solver}: {row.note[:200]}" for row in rows if row.note]:
                lines += [*(line for note in notes for line in _wrapped(note)), ""]
        footer = [
            "Medians ± half the range of the repeats; total is build plus solve.",
            ", ".join(_setting(name, value) for name, value in self.settings.items()),
            *dict.fromkeys(text for row in self.rows for text in (row.hardware, row.versions)),
        ]
        return "\n".join(lines + [line for text in footer for line in _wrapped(text)])

    def to_dict(self) -> dict[str, Any]:
        """Return the document that `write` saves as JSON."""
        names = self._fields()
        rows = tuple({name: getattr(row, name) for name in names} for row in self.rows)
        version = VERSION if "value" in names else 1
        return {"format": FORMAT, "version": version, "rows": rows, "settings": dict(self.settings)}

    def _fields(self) -> list[str]:
        """Return the fields to save, which are those of version 1 unless a row needs more."""
        newer = any(row.criterion or row.value is not None for row in self.rows)
        return [name for name in Row.__dataclass_fields__ if newer or name not in _SINCE_2]

    def write(self, path: FilePath) -> None:
        """Save as .json, which `read_results` loads again, or as .csv with medians and ranges."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".json", ".csv"):
            raise InputError(f"{path}: the name must end in .json or .csv")
        write_text(path, to_json(self.to_dict()) if suffix == ".json" else self._csv())

    def _csv(self) -> str:
        single = [name for name in self._fields() if name not in _SAMPLED]
        summaries: dict[str, Any] = {"median": statistics.median, "min": min, "max": max}
        sampled = [(name, summary) for name in _SAMPLED for summary in summaries]
        rows = [
            [getattr(row, name) for name in single]
            + [summaries[how](getattr(row, name)) if getattr(row, name) else None for name, how in sampled]
            for row in self.rows
        ]
        return to_csv(single + [f"{name}_{how}" for name, how in sampled], rows)

    def __str__(self) -> str:
        return self.table()

    def __repr__(self) -> str:
        return f"Results({len(self.rows):,} rows, {sum(row.status == 'ok' for row in self.rows):,} ok)"


def read_results(path: FilePath) -> Results:
    """Load the JSON that `Results.write` or `run` saved."""
    from pydantic import TypeAdapter, ValidationError

    try:
        return TypeAdapter(Results).validate_python(read_versioned(path, FORMAT, VERSION))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def plain(text: str) -> str:
    """Spell out the characters that a terminal would act on, or that a figure could not draw."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


_EFFORT = ["solver", "build", "solve", "first call", "memory"]


def _verdict(row: Row) -> list[str]:
    gap = row.gap if row.error is None else row.error
    worth = "" if row.value is None else f"{row.value:.9g}"
    worth = worth if row.reliability is None else f"{row.reliability:.9f}"
    return [
        plain(row.solver),
        "WRONG" if row.status == "wrong" else row.status,
        _duration(row.total),
        "no policy" if row.error is not None else worth,
        *("" if amount is None else f"{amount:.1e}" if amount else "0" for amount in (row.violation, gap)),
    ]


def _effort(row: Row) -> list[str]:
    return [
        plain(row.solver),
        *(_duration(times) for times in (row.build, row.solve, row.first_call)),
        f"{statistics.median(row.memory) / 1e6:,.0f} MB" if row.memory else "",
    ]


def _aligned(rows: list[list[str]]) -> list[str]:
    """Lay out a table. A name that would make it too wide takes a line of its own."""
    names, *columns = zip(*rows, strict=True)
    widths = [max(map(len, column)) for column in columns]
    room = _WIDTH - 2 - sum(width + 2 for width in widths)
    first = max((len(name) for name in names if len(name) <= room), default=0)
    lines = []
    for name, *cells in rows:
        fits = len(name) <= first
        if not fits:
            lines.append(f"  {name}")
        lines.append(
            "  " + "  ".join(map(str.ljust, [name if fits else "", *cells], [first, *widths])).rstrip()
        )
    return lines


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        plain(text), _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def _setting(name: str, value: float) -> str:
    amount = {"time_limit": f"{value:g} s", "memory_limit": f"{value / 1e6:,.0f} MB"}.get(name, f"{value:g}")
    return f"{name.replace('_', ' ')} {amount}"


def _duration(times: tuple[float, ...]) -> str:
    if not times:
        return ""
    median = statistics.median(times)
    text = f"{median * 1000:.3g} ms" if median < 0.9995 else f"{median:.3g} s"
    return f"{text} ±{(max(times) - min(times)) / (2 * median):.0%}" if len(times) > 1 and median else text
