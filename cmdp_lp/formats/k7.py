"""K7 connectivity traces: many measurements of each link, reduced to one delivery probability."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError
from cmdp_lp.formats import cells
from cmdp_lp.formats.links import LINKS, Chances, assemble, number_nodes, read_chances
from cmdp_lp.formats.options import Options
from cmdp_lp.formats.table import CellError, Table, Vocabulary
from cmdp_lp.formats.text import option, shown, warn
from cmdp_lp.forwarding.network import Network

_TRACE = Vocabulary(
    {role: LINKS.spellings[role] for role in ("src", "dst", "pdr")}
    | {"datetime": ["datetime"], "channel": ["channel"], "tx_count": ["txcount"]},
    keys=("datetime", "src", "dst", "channel", "pdr"),
)
_CHANNELS = re.compile(r"([0-9]{1,4})(?:\.0)?(?:-([0-9]{1,4}))?")
_NO_CHANNEL = -1
# A trace in which no measurement is better than this was probably divided by 100 twice.
_SUSPICIOUS_BEST = 0.02


def is_trace(table: Table) -> bool:
    """Whether a table has the columns of a K7 trace. Its line of JSON is a title like any other."""
    return set(_TRACE.keys) <= set(map(_TRACE.role, table.header))


def read_trace(table: Table, options: Options) -> Network:
    """Return the network that a trace measured, on the chosen channels and in the chosen time."""
    options.refuse(["values", "column"], table.name, "a K7 trace")
    if table.ends_early:
        raise InputError(
            f"{table.place(-1)}: the trace is truncated in this row; copy it again, or remove the row"
        )
    column = {role: at for role in _TRACE.spellings if (at := table.find(_TRACE, role)) is not None}
    if len(table) and table.columns[column["datetime"]][-1].replace(" ", "").strip().isalpha():
        raise InputError(f"{table.place(-1)}: the last row has words in place of a time; remove it")
    senders, receivers = (table.names(column[end], optional=True) for end in ("src", "dst"))
    nodes, ends = number_nodes(senders, receivers, known=[""])
    channel = np.array(table.read(column["channel"], lambda cell: _channel(table, cell)), dtype=np.intp)

    skipped = dict(table.skipped)
    keep = np.ones(len(table), dtype=bool)

    def skip(reason: str, rows: NDArray[np.bool_]) -> None:
        if count := int(np.count_nonzero(keep & rows)):
            skipped[reason] = count
            keep[rows] = False

    skip("rows with no src or dst", (ends == 0).any(axis=0))
    skip("self links", ends[0] == ends[1])
    by_channel = bool((channel[keep] != _NO_CHANNEL).any())
    if by_channel:
        skip("rows with no channel", channel == _NO_CHANNEL)
    if options.channels is not None:
        skip("rows on other channels", ~np.isin(channel, _chosen(options, channel[keep], table.name)))
    if options.since is not None or options.until is not None:
        skip("rows outside the time window", _outside(table, column["datetime"], options, keep))
    if not keep.any():
        raise InputError(f"{table.name}: the trace has no row that measures a link")

    used = table if keep.all() else table.take(np.flatnonzero(keep).tolist())
    measured = read_chances(used, column["pdr"], "pdr", options)
    if 0 < (best := measured[:, 0].max()) <= _SUSPICIOUS_BEST:
        warn(
            f"{table.name}: no delivery ratio is above {best:.3g}; they are read as they are, "
            "but seem to have been divided by 100 twice"
        )
    pairs, link = np.unique(ends[0, keep] * len(nodes) + ends[1, keep], return_inverse=True)
    links = np.array(np.divmod(pairs, len(nodes)))
    if by_channel:
        chances = _over_bursts(measured, link, links[0], channel[keep])
    else:
        chances = _weighted_mean(measured, link, _weights(used, column.get("tx_count")))
    # Position 0 stood for an empty name.
    return assemble(table.name, nodes[1:], links - 1, chances, 1.0, options, skipped, lambda _: table.name)


def _channel(table: Table, cell: str) -> int:
    if not cell.strip():
        return _NO_CHANNEL
    channel = table.whole(cell)
    if channel >= 10_000:
        raise CellError(f"is {shown(cell.strip())}, which is not the number of a channel")
    return channel


def _sums(link: NDArray[np.intp], values: Chances) -> Chances:
    return np.column_stack([np.bincount(link, column) for column in values.T])


def _over_bursts(
    measured: Chances, link: NDArray[np.intp], sender: NDArray[np.intp], channel: NDArray[np.intp]
) -> Chances:
    """Average over every burst that the sender made. One that a receiver did not hear has no row."""
    span = channel.max() + 1
    heard, rows = np.unique(link * span + channel, return_counts=True)
    used, group = np.unique(sender[heard // span] * span + heard % span, return_inverse=True)
    most_rows = np.zeros(len(used), dtype=np.intp)
    np.maximum.at(most_rows, group, rows)
    bursts = np.bincount(used // span, most_rows)[sender]
    sums = _sums(link, measured)
    sums[:, 1] += bursts - np.bincount(link)
    return sums / bursts[:, None]


def _weights(table: Table, column: int | None) -> NDArray[np.float64]:
    if column is None or not all(map(str.strip, table.columns[column])):
        return np.ones(len(table))
    return np.array(table.read(column, table.whole), dtype=float)


def _weighted_mean(measured: Chances, link: NDArray[np.intp], weights: NDArray[np.float64]) -> Chances:
    # A link that was never tried comes out as one that never delivers.
    return _sums(link, measured * weights[:, None]) / np.maximum(np.bincount(link, weights), 1)[:, None]


def _chosen(options: Options, channels: NDArray[np.intp], name: str) -> list[int]:
    """Return the channels asked for, as numbers, as text such as "11,15-20", or as a list of both."""
    present = sorted(set(channels.tolist()) - {_NO_CHANNEL})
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


def _moment(text: str) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(cells.tidy(text))
    raise CellError(f"is {shown(text.strip())}, which is not a time such as 2018-01-11 16:30:00")


def _outside(table: Table, column: int, options: Options, keep: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the rows before `since`, and those from `until` on."""
    times = table.read(column, _moment)
    outside = np.zeros(len(table), dtype=bool)
    for name, excludes in (("since", datetime.__lt__), ("until", datetime.__ge__)):
        if (given := getattr(options, name)) is None:
            continue
        try:
            bound = _moment(str(given))
            outside |= np.array([excludes(time, bound) for time in times], dtype=bool)
        except CellError as error:
            raise InputError(f"{table.name}: {option(name)} {error}") from None
        except TypeError:
            raise InputError(
                f"{table.name}: {option(name)} and the trace's times must all have a time zone, "
                "or all have none"
            ) from None
    if keep.any() and outside[keep].all():
        raise InputError(
            f"{table.name}: no row lies between {option('since')} and {option('until')}; "
            f"the trace runs from {min(times)} to {max(times)}"
        )
    return outside
