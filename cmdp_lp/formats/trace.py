"""The rows of a K7 trace as compact columns, read a piece at a time."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmdp_lp import limits
from cmdp_lp.errors import InputError
from cmdp_lp.formats import cells
from cmdp_lp.formats.delimited import CELLS, ROWS, parse_table
from cmdp_lp.formats.links import LINKS, chance_parser, number_nodes
from cmdp_lp.formats.options import Options
from cmdp_lp.formats.table import CellError, Table, Vocabulary
from cmdp_lp.formats.text import note, noting, option, shown, warn

Piece = Callable[[], Table]
Mask = NDArray[np.bool_]

NO_CHANNEL = -1
_TRACE = Vocabulary(
    {role: LINKS.spellings[role] for role in ("src", "dst", "pdr", "energy")}
    | {"datetime": ["datetime"], "channel": ["channel"], "tx_count": ["txcount"]},
    keys=("datetime", "src", "dst", "channel", "pdr"),
)
_CHANNELS = re.compile(r"([0-9]{1,4})(?:\.0)?(?:-([0-9]{1,4}))?")
_LINE_END = re.compile(r"\r*\n|\r")
# In characters. As cells of text, a piece takes about twenty times its length.
_PROBE, _PIECE = 2**14, 2**19
_EPOCH, _TICK = datetime(1970, 1, 1), timedelta(microseconds=1)
_NO_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Trace:
    """One entry in each array for each row that measures a link, in the order of the file.

    Attributes
    ----------
    time, zoned
        When, or NaT if that is unreadable. Where the row had a time zone, it is `zoned` and in UTC.
    src, dst
        Positions in `nodes`.
    channel
        `NO_CHANNEL` in every row, or in none.
    pdr, loss
        Both rounded from the exact value.
    tx_count
        NaN where there is none.
    skipped
        How many rows were left out, by reason.
    titled
        Whether a line stands above the header, as K7's line of JSON does.
    """

    name: str
    nodes: Sequence[str]
    skipped: Mapping[str, int]
    titled: bool
    time: NDArray[np.datetime64]
    zoned: Mask
    src: NDArray[np.int32]
    dst: NDArray[np.int32]
    channel: NDArray[np.int16]
    pdr: NDArray[np.float64]
    loss: NDArray[np.float64]
    tx_count: NDArray[np.float64]
    energy: NDArray[np.float64]


def is_trace(table: Table) -> bool:
    """Whether a table has the columns of a K7 trace. Its line of JSON is a title like any other."""
    return set(_TRACE.keys) <= set(map(_TRACE.role, table.header))


def pieces_of(text: str, name: str) -> list[Piece]:
    """Cut a long trace into tables that are parsed on demand. Any other text gives none."""
    if len(text) <= _PIECE:
        return []
    probe = None
    with warnings.catch_warnings(action="ignore"), noting(), suppress(InputError):
        probe = parse_table(text[: _cut(text, 0, _PROBE)], name, LINKS)
    if probe is None or not len(probe) or not is_trace(probe):
        return []
    above = int(str(probe.origins[0])) - 1
    start = 0
    for _, line_end in zip(range(above), re.finditer(r"\r\n?|\n", text), strict=False):
        start = line_end.end()
    rows = text.count("\n" if "\n" in text else "\r", start, len(text) - 1) + 1
    ROWS.check(rows, name)
    CELLS.check(rows * len(probe.header), name)
    head, pieces, shift = text[:start], list[Piece](), 0
    while start < len(text):
        stop = _cut(text, start, _PIECE)
        pieces.append(partial(_parse_piece, head, text, slice(start, stop), shift, name))
        shift += text.count("\n", start, stop)
        if text.find("\r", start, stop) >= 0:
            shift += text.count("\r", start, stop) - text.count("\r\n", start, stop)
        start = stop
    return pieces


def _cut(text: str, start: int, length: int) -> int:
    """Return the end of a line about `length` further on: if one is near, one outside quotes."""
    stop, quotes = start + length, text.count('"', start, start + length)
    for _ in range(1000):
        if not (line_end := _LINE_END.search(text, stop)):
            return len(text)
        quotes += text.count('"', stop, line_end.end())
        stop = line_end.end()
        if quotes % 2 == 0:
            break
    return stop


def _parse_piece(head: str, text: str, span: slice, shift: int, name: str) -> Table:
    """Parse some lines under the file's `head`, with the numbers that they have in the file."""

    def renumbered(message: object) -> str:
        line = rf"(?<=\A{re.escape(name)}, line )[0-9]+"
        return re.sub(line, lambda found: str(int(found[0]) + shift), str(message))

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = parse_table(head + text[span], name, LINKS)
    except InputError as error:
        raise InputError(renumbered(error)) from None
    for warning in caught or []:
        warn(renumbered(warning.message))
    lines: Any = table.origins
    if isinstance(lines, range):
        return replace(table, origins=range(lines.start + shift, lines.stop + shift))
    return replace(table, origins=[line + shift for line in lines])


def read_columns(pieces: Sequence[Piece], options: Options) -> Trace:
    """Return the rows on the chosen channels and in the chosen time. Only these need to be sound."""
    nodes, skipped, parts = [""], dict[str, int](), []
    for piece in pieces:
        table = piece()
        if not parts:
            options.refuse(["values", "column", "names"], table.name, "a K7 trace")
            titled = bool(len(table)) and table.origins[0] != 2
            if unread := [at for at, text in enumerate(table.header) if not _TRACE.role(text)]:
                note(f"columns that are not read: {table.listing(unread)}")
            table.warn_unread(table.resembling(_TRACE, "energy"), "energy", "every link has the energy 1")
        if piece is pieces[-1]:
            _require_whole(table)
        nodes, part = _columns(table, nodes, options)
        parts.append(part)
        for reason, count in table.skipped.items():
            skipped[reason] = skipped.get(reason, 0) + count
    starts = np.cumsum([0, *(len(part["src"]) for part in parts)])
    columns = {key: np.concatenate([part.pop(key) for part in parts]) for key in list(parts[0])}
    unsound_count = columns.pop("unsound_count")
    # Position 0 stood for an empty name.
    rows = Trace(table.name, nodes[1:], skipped, titled, **columns)
    keep = np.ones(starts[-1], dtype=bool)

    def skip(reason: str, marked: Mask) -> None:
        if count := int(np.count_nonzero(keep & marked)):
            skipped[reason] = count
            keep[marked] = False

    def require(role: str, unsound: Mask) -> None:
        """Parse the first unsound cell again, to raise what is wrong with it."""
        for row in np.flatnonzero(keep & unsound)[:1]:
            at = starts.searchsorted(row, side="right") - 1
            table = pieces[at]().take([row - starts[at]])
            table.read(_column(table, role), _parsers(table, options)[role])
            raise InputError(f"{table.place(0)}: {role} could be read in two ways; write it without a comma")

    skip("rows with no src or dst", (rows.src < 0) | (rows.dst < 0))
    skip("self links", rows.src == rows.dst)
    if (rows.channel[keep] != NO_CHANNEL).any():
        skip("rows with no channel", rows.channel == NO_CHANNEL)
    if options.channels is not None:
        skip(
            "rows on other channels", ~np.isin(rows.channel, _chosen(options, rows.channel[keep], rows.name))
        )
    if options.since is not None or options.until is not None:
        require("datetime", np.isnat(rows.time))
        skip("rows outside the time window", _outside(rows, options, keep))
    if not keep.any():
        raise InputError(f"{rows.name}: the trace has no row that measures a link")
    require("pdr", np.isnan(rows.pdr))
    require("energy", np.isnan(rows.energy))
    require("tx_count", unsound_count & (rows.channel == NO_CHANNEL))
    if keep.all():
        return rows
    return replace(rows, **{one.name: columns[one.name][keep] for one in fields(rows) if one.name in columns})


def _column(table: Table, role: str) -> int:
    column = table.find(_TRACE, role)
    assert column is not None, "a trace has its key columns"
    return column


def _require_whole(table: Table) -> None:
    if table.ends_early:
        raise InputError(
            f"{table.place(-1)}: the trace is truncated in this row; copy it again, or remove the row"
        )
    if len(table) and table.columns[_column(table, "datetime")][-1].replace(" ", "").strip().isalpha():
        raise InputError(f"{table.place(-1)}: the last row has words in place of a time; remove it")


def _parsers(table: Table, options: Options) -> dict[str, Callable[[str], Any]]:
    percent = options.percent or cells.says_percent(table.header[_column(table, "pdr")])
    return {
        "datetime": _moment,
        "pdr": chance_parser(table, "pdr", percent),
        "tx_count": lambda cell: float(table.whole(cell)) if cell.strip() else math.nan,
        "energy": lambda cell: float(table.amount(cell)) if cell.strip() else 1.0,
    }


def _columns(table: Table, nodes: list[str], options: Options) -> tuple[list[str], dict[str, Any]]:
    """Return the nodes so far, and the columns of one piece."""
    parsers = _parsers(table, options)

    def read(role: str, unsound: Any, dtype: type = float) -> NDArray[Any]:
        """Parse each distinct cell once. A column that is absent counts as empty."""
        at = table.find(_TRACE, role)
        texts = [""] * len(table) if at is None else table.columns[at]
        codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        values = [unsound] * (len(codes) or 1)
        for text, code in codes.items():
            with suppress(CellError):
                values[code] = parsers[role](text)
        return np.array(values, dtype)[np.fromiter(map(codes.__getitem__, texts), np.intp, len(texts))]

    senders, receivers = (table.names(_column(table, end), optional=True) for end in ("src", "dst"))
    nodes, ends = number_nodes(senders, receivers, known=nodes)
    limits.NODES.check(len(nodes) - 1, table.name)
    times, chances = read("datetime", (_NO_TIME, False), np.int64), read("pdr", (math.nan, math.nan))
    counts = read("tx_count", -1)
    return nodes, {
        "time": times[:, 0].astype("datetime64[us]"),
        "zoned": times[:, 1].astype(bool),
        "src": (ends[0] - 1).astype(np.int32),
        "dst": (ends[1] - 1).astype(np.int32),
        "channel": np.array(table.read(_column(table, "channel"), partial(_channel, table)), np.int16),
        "pdr": chances[:, 0],
        "loss": chances[:, 1],
        "tx_count": np.where(counts < 0, math.nan, counts),
        "unsound_count": counts < 0,
        "energy": read("energy", math.nan),
    }


def _channel(table: Table, cell: str) -> int:
    if not cell.strip():
        return NO_CHANNEL
    channel = table.whole(cell)
    if channel >= 10_000:
        raise CellError(f"is {shown(cell.strip())}, which is not the number of a channel")
    return channel


def _chosen(options: Options, channels: NDArray[np.int16], name: str) -> list[int]:
    """Return the channels asked for, as numbers, as text such as "11,15-20", or as a list of both."""
    present = sorted(set(np.unique(channels).tolist()) - {NO_CHANNEL})
    if not present:
        options.refuse(["channels"], name, "a trace whose rows name no channel")
    given = options.channels
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    chosen: list[int] = []
    for part in " ".join(map(str, items)).replace(",", " ").split() or [""]:
        span = _CHANNELS.fullmatch(part)
        found = [at for at in present if int(span[1]) <= at <= int(span[2] or span[1])] if span else []
        if not found:
            raise InputError(
                f"{name}: {option('channels')} has {shown(part)}, but the trace's channels are "
                f"{', '.join(map(str, present))}; write them like 11,15-20"
            )
        chosen += found
    return chosen


def _moment(text: str) -> tuple[int, bool]:
    """Return a time in microseconds since 1970, and whether it has a time zone."""
    try:
        time = datetime.fromisoformat(cells.tidy(text))
        if zoned := time.tzinfo is not None:
            time = time.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        raise CellError(
            f"is {shown(text.strip())}, which is not a time such as 2018-01-11 16:30:00"
        ) from None
    return (time - _EPOCH) // _TICK, zoned


def _outside(rows: Trace, options: Options, keep: Mask) -> Mask:
    """Mark the rows before `since`, and those from `until` on."""
    outside = np.zeros(len(keep), dtype=bool)
    for name, excludes in (("since", np.less), ("until", np.greater_equal)):
        if (given := getattr(options, name)) is None:
            continue
        try:
            bound, zoned = _moment(str(given))
        except CellError as error:
            raise InputError(f"{rows.name}: {option(name)} {error}") from None
        if (rows.zoned[keep] != zoned).any():
            raise InputError(
                f"{rows.name}: {option(name)} and the trace's times must all have a time zone, "
                "or all have none"
            )
        outside |= excludes(rows.time, np.datetime64(bound, "us"))
    if keep.any() and outside[keep].all():
        times, zone = rows.time[keep], " UTC" if zoned else ""
        raise InputError(
            f"{rows.name}: no row lies between {option('since')} and {option('until')}; "
            f"the trace runs from {times.min().item()} to {times.max().item()}{zone}"
        )
    return outside
