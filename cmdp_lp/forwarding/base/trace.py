"""What was measured: a trace of rows in time, and the tally that gives each link's delivery."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmdp_lp.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
NO_CHANNEL = -1
_BY_ROW = ("time", "link", "channel", "pdr", "loss", "count")


@dataclass(frozen=True, eq=False, repr=False)
class Tally:
    """One entry for each link, or for each link on each `channel`, as `build_network` takes them.

    Attributes
    ----------
    sent
        The packets that each entry's `pdr` was measured with, if that is known.
    """

    nodes: Sequence[str]
    ends: Indices
    pdr: Floats
    loss: Floats
    energy: ArrayLike = 1.0
    two_way: ArrayLike = False
    skipped: Mapping[str, int] = field(default_factory=dict)
    channel: NDArray[Any] | None = None
    sent: Floats | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Many measurements of each link, in order of time.

    Where rows name a channel, each is a burst that its sender made to all nodes, and a burst with no
    row for a receiver was lost there. Otherwise each row is a report on its link alone.

    Attributes
    ----------
    ends, energy, radio
        By link. Links that share a `radio` hear the same bursts: those of one sender at one power level.
    silent
        By radio and for each of `channels`: whether it is known to have sent there, and was never heard.
    time, link, channel, pdr, loss, count
        By row. A time that is unknown is NaT, and a count of packets NaN. `channel` is `NO_CHANNEL` in
        every row, or in none.
    """

    nodes: Sequence[str]
    skipped: Mapping[str, int]
    ends: Indices
    energy: Floats
    radio: Indices
    channels: tuple[int, ...]
    silent: NDArray[np.bool_]
    time: NDArray[np.datetime64]
    link: Indices
    channel: NDArray[np.int16]
    pdr: Floats
    loss: Floats
    count: Floats

    def __repr__(self) -> str:
        return f"Trace({len(self.link):,} rows, {len(self.energy):,} links, {len(self.channels)} channels)"

    def take(self, rows: slice | NDArray[Any]) -> Trace:
        """Return the trace of these rows. Its links and channels keep their places."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    @property
    def counted(self) -> bool:
        """Whether every row says how many packets it stands for."""
        return not np.isnan(self.count).any()

    def tally(self, hopping: Sequence[int] | None = None) -> Tally:
        """Return the links that have rows: on each channel of `hopping`, or over all channels."""
        links = np.unique(self.link)
        channel = None
        if hopping is None:
            got, lost = self._pooled()[:, links]
        else:
            wanted = sorted(set(hopping))
            self.require_channels(wanted)
            got, lost = self.by_channel(links, wanted).reshape(2, -1)
            links, channel = np.tile(links, len(wanted)), np.repeat(wanted, len(links))
        tried = got + lost
        # A link that was never tried comes out as one that never delivers.
        pdr, loss = (
            np.divide(part, tried, out=np.full(len(tried), none), where=tried > 0)
            for part, none in ((got, 0.0), (lost, 1.0))
        )
        ends, energy, sent = self.ends[:, links], self.energy[links], tried if self.counted else None
        return Tally(self.nodes, ends, pdr, loss, energy, False, self.skipped, channel, sent)

    def require_channels(self, wanted: Sequence[int]) -> None:
        """Raise `InputError` unless there are rows on each of these channels."""
        if not self.channels:
            raise InputError("the trace's rows name no channel, so there is nothing to go by for each")
        present = np.unique(self.channel).tolist()
        for lacking in sorted(set(wanted) - set(present))[:1]:
            raise InputError(
                f"no link was measured on channel {lacking}, only on {', '.join(map(str, present))}"
            )

    def by_channel(self, links: Indices, channels: Sequence[int]) -> Floats:
        """Return the packets delivered and lost, as ``[2, channel, link]``. Both lists must be rising."""
        link, channel, sums, made = self._cells()
        result = np.zeros((2, len(channels), len(links)))
        for row, wanted in enumerate(channels):
            if self.channels:
                result[1, row] = made[self.radio[links], self.channels.index(wanted)]
            here = np.flatnonzero((channel == wanted) & np.isin(link, links))
            result[:, row, links.searchsorted(link[here])] = sums[:, here]
        return result

    def _pooled(self) -> Floats:
        link, channel, sums, made = self._cells()
        got, lost = (np.bincount(link, part, len(self.energy)) for part in sums)
        if self.channels:
            heard = made[self.radio[link], np.searchsorted(self.channels, channel)]
            # A whole number of packets, unless a silent channel's mean is part of it.
            lost += np.round(made.sum(axis=1)[self.radio] - np.bincount(link, heard, len(lost)), 6)
        return np.array([got, lost])

    def _cells(self) -> tuple[Indices, Indices, Floats, Floats]:
        """Return each link and channel that has rows, with its packets delivered and lost.

        Last come the packets that each radio sent on each channel. Without counts, a row is one packet.
        """
        span = int(self.channel.max()) + 2
        keys, cell = np.unique(self.link * span + (self.channel + 1), return_inverse=True)
        link, channel = keys // span, keys % span - 1
        weight = self.count if self.counted else np.ones(len(cell))
        sums: Floats = np.array([np.bincount(cell, part * weight) for part in (self.pdr, self.loss)], float)
        made = np.zeros(self.silent.shape)
        if not self.channels:
            return link, channel, sums, made
        where, rows, own = (
            (self.radio[link], np.searchsorted(self.channels, channel)),
            np.bincount(cell),
            np.bincount(cell, weight),
        )
        bursts = np.zeros(made.shape, rows.dtype)
        np.maximum.at(bursts, where, rows)
        np.maximum.at(made, where, own)
        # The receiver that heard most tells how many bursts the others missed, and how large they were.
        missed = bursts[where] - rows
        sums[1] += np.where(missed > 0, np.maximum(made[where] - own, missed * weight.min()), 0)
        usual = made.sum(axis=1) / np.maximum(np.count_nonzero(made, axis=1), 1)
        return link, channel, sums, np.where(self.silent & made.any(axis=0), usual[:, None], made)

    def windows(self, seconds: float | None = None) -> list[Trace]:
        """Cut the trace into windows of this duration, or into sweeps over its senders and channels."""
        if np.isnat(self.time).any():
            raise InputError("the trace has times that cannot be read; write them like 2018-01-11 16:30:00")
        if seconds is None:
            starts = self._sweeps()
        else:
            elapsed = (self.time - self.time[0]).astype(np.int64) // min(max(round(seconds * 1e6), 1), 2**62)
            starts = np.flatnonzero(np.diff(elapsed, prepend=-1)).tolist()
        return [self.take(slice(*span)) for span in pairwise([*starts, len(self.link)])]

    def _sweeps(self) -> list[int]:
        """Return the rows at which sweeps start. One ends when a link is measured again on a channel."""
        order = np.lexsort((self.channel, self.link))
        same = (np.diff(self.link[order]) == 0) & (np.diff(self.channel[order]) == 0)
        again = np.full(len(order), len(order))
        again[order[:-1][same]] = order[1:][same]
        first_repeat = np.minimum.accumulate(again[::-1])[::-1]
        starts = [0]
        while (end := int(first_repeat[starts[-1]])) < len(order):
            # The new burst may have begun a few rows before, at receivers that missed the last one.
            rows = np.arange(starts[-1] + int(again[starts[-1] : end].argmin()), end + 1)
            sender = self.radio[self.link[rows]] == self.radio[self.link[end]]
            rows = rows[sender & (self.channel[rows] == self.channel[end])]
            starts.append(int(rows[len(rows) - 1 - np.diff(self.time[rows])[::-1].argmax()]))
        return starts


@dataclass(frozen=True, eq=False)
class Origin:
    """The measurements that a network was drawn from, and how. `before` is the part that they follow."""

    measured: Trace | Tally
    hopping: tuple[int, ...] | None = None
    two_way: bool = False
    round_trip: bool = False
    prior: str | None = None
    before: Trace | None = None
