"""What goes to the terminal. Text from a user's files is shown, and never acted on."""

import contextlib
import math
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

NO, BAD_INPUT, FAILED = 1, 2, 3
_PATIENCE = 0.5  # seconds of work before a progress bar is worth showing


def printable(text: object) -> str:
    """Spell out the characters that would move the cursor, change colours or reverse the line."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp")
        else character
        for character in str(text)
    )


def _console(*, stderr: bool = False) -> Any:
    from rich.console import Console

    # In a pipe, nothing is cut to fit a width.
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 10_000
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def say(text: object = "", style: str | None = None) -> None:
    """Print a line."""
    _console().print(printable(text), style=style, soft_wrap=True)


def complain(kind: str, message: object) -> None:
    """Print a warning or an error on standard error."""
    style = "yellow" if kind == "warning" else "red"
    _console(stderr=True).print(printable(f"{kind}: {message}"), style=style, soft_wrap=True)


def facts(rows: Iterable[tuple[str, object]]) -> None:
    """Print labelled values, one to a line."""
    listed = list(rows)
    width = max(len(label) for label, _ in listed)
    for label, value in listed:
        say(f"  {label:{width}}  {value}")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table under a title."""
    from rich import box
    from rich.table import Table

    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for heading in header:
        drawn.add_column(printable(heading), justify="right", overflow="fold")
    for row in rows:
        drawn.add_row(*(printable(number(cell) if isinstance(cell, float) else cell) for cell in row))
    say()
    say(title, "bold")
    _console().print(drawn)


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """Return up to `most` of the items, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[round(step * (len(items) - 1) / (most - 1))] for step in range(most)]


def print_json(data: object) -> None:
    """Print one strict JSON document."""
    from cmdp_lp.formats.output import to_json

    sys.stdout.write(to_json(data))


def number(value: float, digits: int = 6) -> str:
    """Format a number that may be infinite."""
    return f"{value:.{digits}g}" if math.isfinite(value) else "infinite"


def span(lower: float, upper: float) -> str:
    """Format a range, as one number if its ends read the same."""
    return " to ".join(dict.fromkeys((number(lower), number(upper))))


def chance(reliability: float, miss: float) -> str:
    """Format a reliability with the miss probability, which has the digits that matter near 1."""
    return f"{reliability:.{10 if miss > 1e-9 else 15}g} (miss probability {miss:.6g})"


def duration(seconds: float) -> str:
    """Format a time in milliseconds or seconds."""
    return f"{seconds * 1000:.6g} ms" if seconds < 1 else f"{seconds:.6g} s"


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that takes (label, finished, total), and draws a bar once the work proves long."""
    from rich.progress import Progress

    began, console = time.monotonic(), _console(stderr=True)
    bar = Progress(console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal)
    task = bar.add_task("")

    def report(label: str, finished: int, total: int) -> None:
        from rich.markup import escape

        bar.update(task, description=escape(printable(label)), completed=finished, total=total)
        if time.monotonic() - began > _PATIENCE:
            bar.start()

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
