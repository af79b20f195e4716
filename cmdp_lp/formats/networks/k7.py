"""K7 connectivity traces: from the rows of a file to the `Trace` that networks are drawn from."""

import re

import numpy as np

from cmdp_lp import limits
from cmdp_lp.formats.base.text import note, warn
from cmdp_lp.formats.networks.links import assemble
from cmdp_lp.formats.networks.options import Options
from cmdp_lp.formats.networks.trace import Rows, read_columns
from cmdp_lp.formats.tables.table import Table
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.forwarding.base.trace import NO_CHANNEL, Trace

_BURST_RULE = (
    "the K7 rule: each row is a burst that its sender made to all nodes, a burst with no row for a receiver "
    "was lost there, and a link's delivery is the mean over all its sender's bursts and channels"
)
# Not parsed as JSON, since a spreadsheet splits that line into cells and doubles its quotes.
_LISTED = re.compile(r"""["']channels["']+\s*:\s*\[([^\]]*)\]""")


def listed_channels(start: str) -> list[int]:
    """Return the `channels` in the line of JSON at the start of a trace."""
    found = _LISTED.search(start)
    return [int(word) for word in re.findall(r"(?<![\d.])[0-9]{1,4}\b", found[1])] if found else []


def read_trace(table: Table, options: Options, listed: list[int]) -> Network:
    """Return the network that a trace measured, on the chosen channels and in the chosen time."""
    note("a K7 trace")
    trace = _trace(read_columns(table, options), listed, table.name)
    if not trace.channels:
        note(
            "no row names a channel, so a link's delivery is the mean of its rows"
            + ", by tx_count" * trace.counted
        )
    else:
        note(_BURST_RULE)
        if trace.counted and np.ptp(trace.count):
            note("bursts are weighed by tx_count")
        if not trace.counted and not np.isnan(trace.count).all():
            note("some rows have no tx_count, so all bursts weigh the same")
        if trace.silent.any():
            note("a sender that nobody ever heard on one of the header's channels delivers nothing there")
        _warn_if_plain_log(trace, table)
    return assemble(table.name, trace, options, lambda _: table.name)


def _trace(rows: Rows, listed: list[int], name: str) -> Trace:
    """Find the links. Rows of one link with different energies measure different power levels."""
    size, energies = len(rows.nodes), np.unique(rows.energy)
    keys, link = np.unique(
        (rows.src.astype(np.int64) * size + rows.dst) * len(energies) + energies.searchsorted(rows.energy),
        return_inverse=True,
    )
    pairs, level = np.divmod(keys, len(energies))
    ends = np.array(np.divmod(pairs, size))
    with_levels = np.isin(ends[0], ends[0, 1:][pairs[1:] == pairs[:-1]])
    if with_levels.any():
        note("rows of one link that differ in energy are power levels, each with its own bursts")
    radios, radio = np.unique(ends[0] * len(energies) + level * with_levels, return_inverse=True)
    channels = np.setdiff1d(rows.channel, [NO_CHANNEL])
    limits.LINKS.check(len(radios) * len(channels), f"{name}, counting each sender on each channel")
    if len(channels) and (unswept := sorted(set(listed) - set(rows.heard[1].tolist()))):
        note(f"the header lists channels that no row has, which are left out: {', '.join(map(str, unswept))}")
    silent = np.zeros((len(radios), len(channels)), dtype=bool)
    for at in np.flatnonzero(np.isin(channels, listed)):
        silent[:, at] = ~np.isin(radios // len(energies), rows.heard[0, rows.heard[1] == channels[at]])
    trace = Trace(
        *(rows.nodes, rows.skipped, ends, energies[level], radio, tuple(channels.tolist()), silent),
        *(rows.time, link, rows.channel, rows.pdr, rows.loss, rows.tx_count),
    )
    return trace if (rows.time[1:] >= rows.time[:-1]).all() else trace.take(rows.time.argsort(kind="stable"))


def _warn_if_plain_log(trace: Trace, table: Table) -> None:
    """Without K7's first line, or with one channel to each link, this may be a plain log of links."""
    channel = np.zeros(len(trace.energy), trace.channel.dtype)
    channel[trace.link] = trace.channel
    one_channel_each = (channel[trace.link] == trace.channel).all() and (
        np.unique([trace.radio, channel], axis=1).shape[1] > len(trace.silent)
    )
    if one_channel_each or table.origins[0] == 2:
        weight = trace.count if trace.counted else np.ones(len(trace.link))
        delivered, own = np.bincount(trace.link, trace.pdr * weight), np.bincount(trace.link, weight)
        if lowered := np.count_nonzero(trace.tally().pdr * own < delivered * (1 - 1e-9)):
            warn(
                f"{table.name}: {lowered:,} links are below the mean of their rows, by "
                f"{_BURST_RULE}; if each link was measured on its own, empty the column 'channel'"
            )
