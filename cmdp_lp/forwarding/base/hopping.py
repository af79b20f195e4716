"""Channel hopping: the order of the channels, and what each link delivers on each."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.validation import check_whole

#: IEEE 802.15.4's default sequence for the 16 channels at 2.4 GHz.
DEFAULT = (16, 17, 23, 18, 26, 15, 25, 22, 19, 11, 12, 13, 24, 14, 20, 21)


@dataclass(frozen=True, eq=False, repr=False)
class Hopping:
    """A packet born at phase f uses the channel ``sequence[(f + t) % len(sequence)]`` in slot t.

    Attributes
    ----------
    pdr, loss
        By link, with a row for each of `channels`.
    """

    sequence: tuple[int, ...]
    pdr: NDArray[np.float64]
    loss: NDArray[np.float64]

    @property
    def channels(self) -> list[int]:
        """The different channels of the sequence, in rising order."""
        return sorted(set(self.sequence))

    @property
    def rows(self) -> NDArray[np.intp]:
        """For each place in the sequence, its channel's row of `pdr`."""
        return np.searchsorted(self.channels, self.sequence)

    def __repr__(self) -> str:
        return f"Hopping({', '.join(map(str, self.sequence))})"


def hopping_sequence(given: object, place: str = "hopping") -> tuple[int, ...]:
    """Return the channels that "default", "11,15,20", one number or a list of them stands for."""
    channels = [given] if isinstance(given, Integral) else given
    if isinstance(given, str):
        if given.strip().lower() == "default":
            return DEFAULT
        words = re.findall(r"[^\s,;\[\]]+", given)
        channels = [int(word) if re.fullmatch("[0-9]{1,9}", word) else word for word in words]
    listed = list(channels) if isinstance(channels, Iterable) else []
    if not listed or not all(isinstance(one, Integral) and not isinstance(one, bool) for one in listed):
        raise InputError(f"{place}: expected 'default', or channels in order such as 11,15,20, not {given!r}")
    for channel in listed:
        check_whole(channel, f"{place}: a channel", 0, 2**16 - 1)
    return tuple(map(int, listed))


def chosen_phases(phase: object, hopping: Hopping | None) -> tuple[int, ...]:
    """Return the phases at which packets are born: those given, or by default all."""
    if hopping is None:
        if phase is not None:
            raise InputError("phase: the network does not hop; read it with a hopping sequence")
        return (0,)
    if phase is None:
        return tuple(range(len(hopping.sequence)))
    phases: list[Any] = list(phase) if isinstance(phase, Iterable) and not isinstance(phase, str) else [phase]
    for one in phases:
        check_whole(one, "phase", 0, len(hopping.sequence) - 1)
    if not phases or len(set(phases)) < len(phases):
        raise InputError(f"phase: expected one or more different phases, not {phase!r}")
    return tuple(map(int, phases))
