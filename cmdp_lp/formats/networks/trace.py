"""The rows of a K7 trace as compact columns."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmdp_lp import limits
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base import cells
from cmdp_lp.formats.base.text import option, shown
from cmdp_lp.formats.networks.columns import LINKS, report
from cmdp_lp.formats.networks.links import chance_parser, channel_in, number_nodes, scale_of
from cmdp_lp.formats.networks.options import Options
from cmdp_lp.formats.tables.table import CellError, Table, Vocabulary
from cmdp_lp.forwarding.base.trace import NO_CHANNEL

Mask = NDArray[np.bool_]

_TRACE = Vocabulary(
    {role: LINKS.spellings[role] for role in ("src", "dst", "pdr", "energy")}
    | {"datetime": ["datetime"], "channel": ["channel", "channels"], "tx_count": ["txcount"]},
    keys=("datetime", "src", "dst", "channel", "pdr"),
)
_CHANNELS = re.compile(r"([0-9]{1,4})(?:\.0)?(?:-([0-9]{1,4}))?")
_PLAIN_TIMES = re.compile(r"(?:[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?(?:\0|\Z))++", re.ASCII)
_EPOCH, _TICK = datetime(1970, 1, 1), timedelta(microseconds=1)
_NO_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Rows:
    """One entry in each array for each row that measures a link, in the order of the file.

    Attributes
    ----------
    time
        When, or NaT if that is unreadable. Where the row had a time zone, this is UTC.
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
    heard
        Two rows: each sender and channel that some row has, on whichever channels and at whatever time.
    """

    nodes: Sequence[str]
    skipped: Mapping[str, int]
    heard: NDArray[np.int64]
    time: NDArray[np.datetime64]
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


def read_columns(table: Table, options: Options) -> Rows:
    """Return the rows on the chosen channels and in the chosen time. Only these need to be sound."""
    options.refuse(["values", "column"], table.name, "a K7 trace")
    _require_whole(table)
    report(table, {at: role for at, text in enumerate(table.header) if (role := _TRACE.role(text))})
    parsers = _parsers(table, options)
    # Position 0 stands for an empty name.
    names = (table.names(table.column(_TRACE, end), optional=True) for end in ("src", "dst"))
    nodes, ends = number_nodes(next(names), next(names), known=[""])
    limits.NODES.check(len(nodes) - 1, table.name)
    src, dst = (ends - 1).astype(np.int32)
    keep = np.ones(len(table), dtype=bool)
    channel = _array(table, "channel", partial(_channel, table), np.array(0, np.int16), keep)
    skipped = dict(table.skipped)

    def skip(reason: str, marked: Mask) -> None:
        if rows := int(np.count_nonzero(keep & marked)):
            skipped[reason] = rows
            keep[marked] = False

    def read(role: str, unsound: Any, dtype: type = float, *, needed: bool = True) -> NDArray[Any]:
        return _array(table, role, parsers[role], np.array(unsound, dtype), keep & needed)

    skip("rows with no src or dst", (src < 0) | (dst < 0))
    skip("self links", src == dst)
    if by_channel := bool((channel[keep] != NO_CHANNEL).any()):
        skip("rows with no channel", channel == NO_CHANNEL)
    heard = np.array(np.divmod(np.unique((src.astype(np.int64) << 16 | channel)[keep & by_channel]), 2**16))
    if options.channels is not None:
        skip("rows on other channels", ~np.isin(channel, _chosen(options, channel[keep], table.name)))
    has_window = options.since is not None or options.until is not None
    ticks, zoned = read("datetime", (_NO_TIME, False), np.int64, needed=has_window).T
    time = ticks.astype("datetime64[us]")
    if has_window:
        skip("rows outside the time window", _outside(table.name, time, zoned, options, keep))
    if not keep.any():
        raise InputError(f"{table.name}: the trace has no row that measures a link")
    pdr, loss = read("pdr", (math.nan, math.nan))[keep].T
    return Rows(
        nodes[1:],
        skipped,
        heard=heard,
        time=time[keep],
        src=src[keep],
        dst=dst[keep],
        channel=channel[keep],
        pdr=pdr,
        loss=loss,
        tx_count=read("tx_count", math.nan, needed=not by_channel)[keep],
        energy=read("energy", math.nan)[keep],
    )


def _array(
    table: Table, role: str, parse: Callable[[str], Any], unsound: NDArray[Any], needed: Mask
) -> NDArray[Any]:
    """Parse a column. A bad cell is an error where it is `needed`, and else `unsound`."""
    column = table.find(_TRACE, role)
    if column is None:
        return np.full(len(table), parse(""))
    at_once = _plain_times if role == "datetime" else None
    return table.array(column, parse, unsound=unsound, needed=needed, at_once=at_once)


def _plain_times(texts: list[str]) -> NDArray[np.int64] | None:
    """Convert times at once, if all have the usual form, which NumPy reads as `_moment` does."""
    if _PLAIN_TIMES.fullmatch("\0".join(texts)):
        with suppress(ValueError):
            return np.outer(np.array(texts, "datetime64[us]").astype(np.int64), (1, 0))
    return None


def _require_whole(table: Table) -> None:
    if table.ends_early:
        raise InputError(
            f"{table.place(-1)}: the trace is truncated in this row; copy it again, or remove the row"
        )
    if len(table) and table.columns[table.column(_TRACE, "datetime")][-1].replace(" ", "").strip().isalpha():
        raise InputError(f"{table.place(-1)}: the last row has words in place of a time; remove it")


def _parsers(table: Table, options: Options) -> dict[str, Callable[[str], Any]]:
    return {
        "datetime": _moment,
        "pdr": chance_parser(table, "pdr", scale_of(table, table.column(_TRACE, "pdr"), "pdr", options)),
        "tx_count": lambda cell: float(table.whole(cell)) if cell.strip() else math.nan,
        "energy": lambda cell: float(table.amount(cell)) if cell.strip() else 1.0,
    }


def _channel(table: Table, cell: str) -> int:
    text = cell.strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1].strip()
        if re.search(r"\d[;, ]+\d", text):
            raise CellError(
                f"is {shown(cell.strip())}: this is K7's older dialect, in which a row covers several "
                "channels and does not say what each delivered; write a row for each, or empty the column"
            )
    return channel_in(table, text) if text else NO_CHANNEL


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


def _outside(
    name: str, time: NDArray[np.datetime64], zoned: NDArray[np.int64], options: Options, keep: Mask
) -> Mask:
    """Mark the rows before `since`, and those from `until` on."""
    outside = np.zeros(len(keep), dtype=bool)
    for key, excludes in (("since", np.less), ("until", np.greater_equal)):
        if (given := getattr(options, key)) is None:
            continue
        try:
            bound, has_zone = _moment(str(given))
        except CellError as error:
            raise InputError(f"{name}: {option(key)} {error}") from None
        if (zoned[keep] != has_zone).any():
            raise InputError(
                f"{name}: {option(key)} and the trace's times must all have a time zone, or all have none"
            )
        outside |= excludes(time, np.datetime64(bound, "us"))
    if keep.any() and outside[keep].all():
        times, zone = time[keep], " UTC" if has_zone else ""
        raise InputError(
            f"{name}: no row lies between {option('since')} and {option('until')}; "
            f"the trace runs from {times.min().item()} to {times.max().item()}{zone}"
        )
    return outside
