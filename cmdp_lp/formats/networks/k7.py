"""K7 connectivity traces: many measurements of each link, reduced to one delivery probability."""

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.formats.base.text import note, warn
from cmdp_lp.formats.networks.links import Chances, assemble
from cmdp_lp.formats.networks.options import Options
from cmdp_lp.formats.networks.trace import NO_CHANNEL, Trace, read_columns
from cmdp_lp.formats.tables.table import Table
from cmdp_lp.forwarding.base.network import Network

Indices = NDArray[np.intp]

_BURST_RULE = (
    "the K7 rule: each row is a burst that its sender made to all nodes, a burst with no row for a receiver "
    "was lost there, and a link's delivery is the mean over all its sender's bursts and channels"
)


def read_trace(table: Table, options: Options) -> Network:
    """Return the network that a trace measured, on the chosen channels and in the chosen time."""
    note("a K7 trace")
    return network_of(read_columns(table, options), options)


def network_of(trace: Trace, options: Options) -> Network:
    """Reduce the rows to links. Rows of one link with different energies measure different power levels."""
    name, size = trace.name, len(trace.nodes)
    energies = np.unique(trace.energy)
    keys, link = np.unique(
        (trace.src.astype(np.int64) * size + trace.dst) * len(energies) + energies.searchsorted(trace.energy),
        return_inverse=True,
    )
    pairs, level = np.divmod(keys, len(energies))
    ends = np.array(np.divmod(pairs, size))
    with_levels = np.isin(ends[0], ends[0, 1:][pairs[1:] == pairs[:-1]])
    if with_levels.any():
        note("rows of one link that differ in energy are power levels, each with its own bursts")
    if trace.channel[0] == NO_CHANNEL:
        chances = _weighted_mean(trace, link)
    else:
        radio = np.unique(ends[0] * len(energies) + level * with_levels, return_inverse=True)[1]
        chances = _over_bursts(trace, link, radio)
    return assemble(name, trace.nodes, ends, chances, energies[level], options, trace.skipped, lambda _: name)


def _sums(trace: Trace, link: Indices, weights: NDArray[np.float64] | float = 1.0) -> Chances:
    return np.column_stack([np.bincount(link, column * weights) for column in (trace.pdr, trace.loss)])


def _over_bursts(trace: Trace, link: Indices, sender: Indices) -> Chances:
    """Average over every burst that the sender made. One that a receiver did not hear has no row."""
    span = int(trace.channel.max()) + 1
    heard, rows = np.unique(link * span + trace.channel, return_counts=True)
    used, group = np.unique(sender[heard // span] * span + heard % span, return_inverse=True)
    most_rows = np.zeros(len(used), dtype=np.intp)
    np.maximum.at(most_rows, group, rows)
    bursts = np.bincount(used // span, most_rows)[sender]
    unheard = bursts - np.bincount(link)
    note(_BURST_RULE)
    # Without K7's first line, or with one channel to each link, this may be a plain log of links.
    one_channel_each = len(heard) == len(sender) and len(used) > sender.max() + 1
    if unheard.any() and (one_channel_each or not trace.titled):
        warn(
            f"{trace.name}: {np.count_nonzero(unheard):,} links are below the mean of their rows, by "
            f"{_BURST_RULE}; if each link was measured on its own, empty the column 'channel'"
        )
    sums = _sums(trace, link)
    sums[:, 1] += unheard
    return sums / bursts[:, None]


def _weighted_mean(trace: Trace, link: Indices) -> Chances:
    counted = not np.isnan(trace.tx_count).any()
    note(f"no row names a channel, so a link's delivery is the mean of its rows{', by tx_count' * counted}")
    weights = trace.tx_count if counted else np.ones(len(link))
    # A link that was never tried comes out as one that never delivers.
    return _sums(trace, link, weights) / np.maximum(np.bincount(link, weights), 1)[:, None]
