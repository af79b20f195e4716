"""What goes to the terminal. Text from a user's files is shown, and never acted on."""

import contextlib
import functools
import math
import signal
import sys
import textwrap
import threading
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

NO, BAD_INPUT, FAILED, CLOSED_PIPE = 1, 2, 3, 141
_PATIENCE = 0.5  # seconds of work before a progress bar is worth showing


def printable(text: object) -> str:
    """Spell out the characters that would move the cursor, change colours or reverse the line."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp")
        else character
        for character in str(text)
    )


@functools.cache
def _console_class() -> Any:
    from rich.console import Console  # late, as `--help` does without it

    class Terminal(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError  # Rich would exit with 1, which here means "no"

        def show_cursor(self, show: bool = True) -> bool:
            return False  # it stays visible, as Ctrl-C may leave no time to restore it

    return Terminal


def _console(*, stderr: bool = False) -> Any:
    # In a pipe, nothing is cut to fit a width.
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 10_000
    return _console_class()(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def say(text: object = "", style: str | None = None) -> None:
    """Print a line."""
    _console().print(printable(text), style=style, soft_wrap=True)


def complain(kind: str, message: object) -> None:
    """Print a note, a warning or an error on standard error."""
    style = {"note": "dim", "warning": "yellow"}.get(kind, "red")
    _console(stderr=True).print(printable(f"{kind}: {message}"), style=style, soft_wrap=True)


def facts(rows: Iterable[tuple[str, object]]) -> None:
    """Print labelled values, one to a line."""
    listed = list(rows)
    width = max(len(label) for label, _ in listed)
    room = max(_console().width - width - 4, 20)
    for label, value in listed:
        for line, text in enumerate(textwrap.wrap(printable(value), room, break_long_words=False)):
            say(f"  {'' if line else label:{width}}  {text}")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table under a title. A narrow terminal loses the last columns, as a number must not split."""
    from rich import box
    from rich.table import Table

    cells = [[printable(number(cell) if isinstance(cell, float) else cell) for cell in row] for row in rows]
    console = _console()
    unlimited = console.options.update_width(10_000)
    for shown in range(len(header), min(len(header), 3) - 1, -1):
        drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
        for heading in header[:shown]:
            drawn.add_column(printable(heading), justify="right", overflow="fold")
        for row in cells:
            drawn.add_row(*row[:shown])
        if console.measure(drawn, options=unlimited).maximum <= console.width:
            break
    say()
    say(title, "bold")
    console.print(drawn)
    if hidden := header[shown:]:
        say(f"(a wider terminal also shows {', '.join(hidden)})")


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """Return up to `most` of the items, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[round(step * (len(items) - 1) / (most - 1))] for step in range(most)]


def print_json(data: Mapping[str, Any]) -> None:
    """Print one strict JSON document, with `reading` if a network was read."""
    from cmdp_lp.formats.base.output import to_json
    from cmdp_lp.formats.base.text import noted

    sys.stdout.write(to_json({**data, "reading": notes} if (notes := noted()) else data))
    sys.stdout.flush()


def number(value: float, digits: int = 6) -> str:
    """Format a number that may be infinite."""
    return f"{value:.{digits}g}" if math.isfinite(value) else "infinite"


def span(lower: float, upper: float) -> str:
    """Format a range, as one number if its ends read the same."""
    return " to ".join(dict.fromkeys((number(lower), number(upper))))


def chance(reliability: float, miss: float) -> str:
    """Format a reliability with the miss probability, which has the digits that matter near 1."""
    return f"{reliability:.{10 if miss > 1e-9 else 15}g} (miss probability {miss:.6g})"


def slots(count: int) -> str:
    """Format a number of slots."""
    return f"{count} slot{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    """Format a time in milliseconds or seconds."""
    return f"{seconds * 1000:.6g} ms" if seconds < 1 else f"{seconds:.6g} s"


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that takes (label, finished, total), and draw a bar once the work proves long."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = _console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    task, timer = bar.add_task("Working", total=None), threading.Timer(_PATIENCE, bar.start)

    def report(label: str, finished: int, total: int) -> None:
        bar.update(task, description=printable(label), completed=finished, total=total)

    if console.is_terminal:
        timer.start()
    try:
        yield report
    finally:
        timer.cancel()
        if console.is_terminal:
            timer.join()
            if bar.live.is_started:
                bar.stop()


@contextlib.contextmanager
def on_interrupt(handler: signal.Handlers | None) -> Iterator[None]:
    """Handle Ctrl-C this way for a while. `SIG_DFL` ends the process even inside a solver's C++ code."""
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
