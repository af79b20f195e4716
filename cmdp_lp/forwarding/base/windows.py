"""What chosen links delivered in each window of a trace."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.trace import NO_CHANNEL, Floats, Indices, Origin, Trace


class Measured(NamedTuple):
    """The delivery and loss of some links, as ``chances[2, channel, link, window]``.

    Attributes
    ----------
    known
        By channel and link: whether it was ever measured. If not, it delivers nothing.
    fresh
        By channel, link and window: whether it was measured in that window.
    """

    chances: Floats
    known: NDArray[np.bool_]
    fresh: NDArray[np.bool_]


class Links:
    """Finds a trace's links by their ends, as positions in its nodes, and by energy."""

    def __init__(self, origin: Origin, trace: Trace) -> None:
        self.origin, self.trace = origin, trace
        self._pairs = trace.ends[0] * len(trace.nodes) + trace.ends[1]

    def find(self, src: int, dst: int, energy: float | None, place: str) -> int:
        """Return the link that stands for this one, or -1 if it was never heard."""
        links = self._between(src, dst)
        if not links:
            return -1
        levels = self.trace.energy[links]
        fits = np.ones(len(links), dtype=bool) if energy is None else np.isclose(levels, energy, 1e-9, 0)
        if np.count_nonzero(fits) != 1:
            named = ", ".join(f"{level:g}" for level in levels)
            raise InputError(
                f"{place}: give the energy of the link to {self.trace.nodes[dst]!r} as one of {named}"
            )
        return links[int(fits.argmax())]

    def back(self, src: int, dst: int, link: int) -> int:
        """Return the link that carries the acknowledgements of `link`, or -1."""
        links = self._between(dst, src)
        same_power = [one for one in links if self.trace.energy[one] == self.trace.energy[link]]
        return links[0] if len(links) == 1 else next(iter(same_power), -1)

    def _between(self, src: int, dst: int) -> range:
        size = len(self.trace.nodes)
        found = [
            range(*self._pairs.searchsorted((pair, pair + 1)))
            for pair in (src * size + dst, dst * size + src)
        ]
        return found[0] or (found[1] if self.origin.two_way else range(0))


def _unheard(sweeps: Sequence[Trace], radios: Indices) -> NDArray[np.bool_]:
    """Mark, by channel, radio and sweep, the bursts that were due but that nobody heard.

    One is due if sweeps are regular, its radio is heard on that channel in another sweep, and at least half
    of the radios are in this one. Anything else is a gap in the recording.
    """
    trace = sweeps[0]
    heard = np.zeros((len(trace.channels), len(trace.silent), len(sweeps)), dtype=bool)
    for at, sweep in enumerate(sweeps):
        heard[np.searchsorted(trace.channels, sweep.channel), trace.radio[sweep.link], at] = True
    lengths = np.array([np.ptp(sweep.time.astype(np.int64)) for sweep in sweeps])
    ever = heard.any(axis=2, keepdims=True)
    steps = np.diff([sweep.time[0].astype(np.int64) for sweep in sweeps])
    full = np.full(len(sweeps), len(steps) > 0 and steps.min() >= 0.75 * np.median(steps))
    full[-1] &= lengths[-1] >= np.median(lengths)  # or the recording ended in the middle of it
    due = ever & full & (2 * heard.sum(axis=1, keepdims=True) >= ever.sum(axis=1, keepdims=True))
    return np.asarray(due & ~heard)[:, radios]


def measured_in(
    windows: Sequence[Trace], links: Sequence[int], *, sweeps: bool, before: Trace | None
) -> Measured:
    """Measure links in each window. One that has no measurement there keeps its last, or takes its first."""
    trace = windows[0]
    channels = trace.channels or (NO_CHANNEL,)
    # The link -1 has no rows, and whatever its radio sent is wiped below.
    wanted, position = np.unique(np.array(links, dtype=np.intp), return_inverse=True)
    counts = np.stack([window.by_channel(wanted, channels) for window in windows], axis=-1)
    if sweeps and trace.channels:
        counts[1] += _unheard(windows, trace.radio[wanted])
    counts[1] += trace.silent[trace.radio[wanted]].T[..., None] if trace.channels else 0
    counts[:, :, wanted < 0] = 0
    fresh = counts.sum(axis=0) > 0
    latest = np.maximum.accumulate(
        np.where(fresh, np.arange(len(windows)), fresh.argmax(axis=-1)[..., None]), axis=-1
    )
    counts = np.take_along_axis(counts, latest[None], axis=-1)
    if before is not None and not trace.channels:
        # A mote reports only on the neighbours that it uses, so having no report is not a loss.
        counts = np.where(counts.any(axis=0), counts, before.by_channel(wanted, channels)[..., None])
    known = counts[..., 0].sum(axis=0) > 0
    counts[1, ~known] = 1
    return Measured((counts / counts.sum(axis=0))[:, :, position], known[:, position], fresh[:, position])
