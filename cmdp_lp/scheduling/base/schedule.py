"""A schedule as the radios run it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cmdp_lp.forwarding.base.network import Network, Node


class Cell(NamedTuple):
    """In `slot` of the slotframe, `src` sends the packet of `loop`, if it has it, with this `probability`.

    With hopping, the channel is ``sequence[(slot + channel_offset) % len(sequence)]``. `energy` picks the
    power level where parallel links lead to `dst`.
    """

    slot: int
    channel_offset: int
    src: Node
    dst: Node
    loop: str
    probability: float = 1.0
    energy: float | None = None


class Timing(NamedTuple):
    """A packet is born at `offset` and then every `period` slots, and may travel for `deadline` slots."""

    period: int
    offset: int
    deadline: int


@dataclass(frozen=True, repr=False)
class Schedule:
    """The `cells` of a slotframe that repeats, and each loop's timing. All times are slots.

    `places` says where each cell came from, for messages.
    """

    slotframe: int
    cells: Sequence[Cell]
    timings: Mapping[str, Timing] = field(default_factory=dict)
    places: Sequence[str] = field(default=(), compare=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", tuple(Cell(*cell) for cell in self.cells))
        object.__setattr__(self, "timings", {name: Timing(*one) for name, one in self.timings.items()})

    def __repr__(self) -> str:
        loops = {cell.loop for cell in self.cells} | set(self.timings)
        return f"Schedule({self.slotframe:,} slots, {len(self.cells):,} cells, {len(loops):,} loops)"


def notch(network: Network, offsets: int) -> int:
    """Return the fewest slots by which any schedule can be turned with every cell keeping its channel."""
    length = len(network.hopping.sequence) if network.hopping else 1
    return length if length > offsets else 1


def turned(schedule: Schedule, network: Network, offsets: int) -> Schedule:
    """Start the slotframe earlier, so that it ends with a cell: then the cells alone tell its length.

    Where there are too few channel `offsets` to make up for that, its last hopping sequence has a cell.
    """
    idle = schedule.slotframe - 1 - max((cell.slot for cell in schedule.cells), default=0)
    idle -= idle % notch(network, offsets)
    cells = [cell._replace(slot=cell.slot + idle) for cell in schedule.cells]
    if hopping := network.hopping:
        length = len(hopping.sequence)
        cells = [cell._replace(channel_offset=(cell.channel_offset - idle) % length) for cell in cells]
    timings = {
        name: one._replace(offset=(one.offset + idle) % one.period) for name, one in schedule.timings.items()
    }
    return Schedule(schedule.slotframe, sorted(cells, key=lambda cell: cell[:2]), timings)
