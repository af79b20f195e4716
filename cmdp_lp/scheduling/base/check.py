"""Read a schedule as the radios would: its conflicts, and what becomes of each packet.

Plain Python over the cells and the links, so that it shares no code and no assumption with the search.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.forwarding.base.policy import ROUNDING
from cmdp_lp.forwarding.base.validation import check_number, check_whole
from cmdp_lp.limits import SLOTS
from cmdp_lp.scheduling.base.schedule import Cell, Schedule, Timing


class Clash(NamedTuple):
    """In `slot`, these `loops` all want one `resource`: a node, a channel offset or a channel."""

    slot: int
    resource: str
    loops: tuple[str, ...]

    def __str__(self) -> str:
        if len(self.loops) == 1:
            return f"slot {self.slot}: {self.loops[0]} uses {self.resource}"
        return f"slot {self.slot}: {self.resource} serves {' and '.join(self.loops)}"


class Fate(NamedTuple):
    """One packet's probability of arriving in each slot, that of not arriving, and its attempts.

    Those are by the slot of its window and the link.
    """

    arrivals: list[float]
    miss_probability: float
    attempts: dict[tuple[int, int], float]


def shortest_cycle(fates: list[Fate]) -> tuple[tuple[float, ...], ...]:
    """Return the packets' arrivals until they repeat."""
    rows = [tuple(fate.arrivals) for fate in fates]
    length = next(one for one in range(1, len(rows) + 1) if rows == rows[:one] * (len(rows) // one))
    return tuple(rows[:length])


class Radios:
    """A schedule's cells, matched to the links of a network."""

    def __init__(self, schedule: Schedule, network: Network, loops: list[str]) -> None:
        check_whole(schedule.slotframe, "slotframe", 1, SLOTS.most)
        self.schedule, self.network = schedule, network
        #: By loop and slot, then by sender: each cell with the position of its link.
        self.cells: dict[tuple[str, int], dict[int, list[tuple[Cell, int]]]] = {}
        for number, cell in enumerate(schedule.cells):
            place = schedule.places[number] if schedule.places else f"schedule, cell {number}"
            check_whole(cell.slot, f"{place}: slot", 0, schedule.slotframe - 1)
            check_whole(cell.channel_offset, f"{place}: channel_offset")
            check_number(cell.probability, f"{place}: probability", 0, 1 + ROUNDING)
            if cell.loop not in loops:
                raise InputError(
                    f"{place}: the study has no loop {cell.loop!r}{suggestion(cell.loop, loops)}"
                )
            link = self._link(cell, place)
            own = self.cells.setdefault((cell.loop, cell.slot), {}).setdefault(int(network.src[link]), [])
            own.append((cell, link))
            if (total := math.fsum(one.probability for one, _ in own)) > 1 + ROUNDING:
                raise InputError(
                    f"{place}: the probabilities of {cell.src!r} in this slot add up to {total:.10g}"
                )

    @property
    def repeat(self) -> int:
        """The slots after which the slotframe and the hopping sequence both start again."""
        hopping = self.network.hopping
        return math.lcm(self.schedule.slotframe, len(hopping.sequence) if hopping else 1)

    def clashes(self, offsets: int) -> Iterator[Clash]:
        """Yield every breach of the radio rules, in the order of the slots."""
        by_slot: dict[int, list[tuple[Cell, int]]] = defaultdict(list)
        for (_, slot), senders in self.cells.items():
            by_slot[slot] += [entry for own in senders.values() for entry in own]
        for slot, entries in sorted(by_slot.items()):
            users: dict[str, dict[str, None]] = defaultdict(dict)
            used: dict[str, set[int]] = defaultdict(set)
            for cell, link in entries:
                for end in (self.network.src[link], self.network.dst[link]):
                    users[f"node {self.network.nodes[end]}"][cell.loop] = None
                users[f"channel offset {cell.channel_offset}"][cell.loop] = None
                used[cell.loop].add(cell.channel_offset)
            yield from (Clash(slot, name, tuple(loops)) for name, loops in users.items() if len(loops) > 1)
            for loop, own in used.items():
                if len(own) > 1:
                    yield Clash(slot, f"several channel offsets, {sorted(own)}", (loop,))
                if max(own) >= offsets:
                    yield Clash(slot, f"channel offset {max(own)}, but there are only {offsets}", (loop,))
            yield from self._shared_channels(slot, {loop: min(own) for loop, own in used.items()})

    def fates(self, loop: str, source: int, sink: int, timing: Timing) -> list[Fate]:
        """Follow each of the loop's packets until everything repeats, from the one born at its offset."""
        births = range(timing.offset, timing.offset + self.repeat, timing.period)
        return [self._fate(loop, source, sink, range(birth, birth + timing.deadline)) for birth in births]

    def chances(self, cell: Cell, link: int, time: int) -> tuple[float, float]:
        """Return the probabilities that an attempt at this absolute time succeeds, and that it fails."""
        if (hopping := self.network.hopping) is None:
            return float(self.network.pdr[link]), float(self.network.loss[link])
        row = hopping.channels.index(hopping.sequence[(time + cell.channel_offset) % len(hopping.sequence)])
        return float(hopping.pdr[row, link]), float(hopping.loss[row, link])

    def _fate(self, loop: str, source: int, sink: int, times: range) -> Fate:
        masses, arrivals = {source: 1.0}, []
        attempts: dict[tuple[int, int], float] = defaultdict(float)
        for time in times:
            after: dict[int, float] = defaultdict(float)
            senders = self.cells.get((loop, time % self.schedule.slotframe), {})
            for node, mass in masses.items():
                own = senders.get(node, [])
                after[node] += mass * max(1 - math.fsum(cell.probability for cell, _ in own), 0.0)
                for cell, link in own:
                    success, failure = self.chances(cell, link, time)
                    attempts[time - times.start, link] += mass * cell.probability
                    after[int(self.network.dst[link])] += mass * cell.probability * success
                    after[node] += mass * cell.probability * failure
            arrivals.append(after.pop(sink, 0.0))
            masses = {node: mass for node, mass in after.items() if mass}
        return Fate(arrivals, min(math.fsum(masses.values()), 1.0), dict(attempts))

    def _shared_channels(self, slot: int, offsets: dict[str, int]) -> Iterator[Clash]:
        """Different offsets meet if the sequence repeats a channel, or is shorter than they are apart."""
        if (hopping := self.network.hopping) is None:
            return
        met: dict[tuple[int, int], list[str]] = defaultdict(list)
        for time in range(slot, self.repeat, self.schedule.slotframe):
            for loop, offset in offsets.items():
                met[time, hopping.sequence[(time + offset) % len(hopping.sequence)]].append(loop)
        found = {
            tuple(loops): channel
            for (_, channel), loops in met.items()
            if len({offsets[one] for one in loops}) > 1
        }
        yield from (Clash(slot, f"channel {channel}", loops) for loops, channel in found.items())

    def _link(self, cell: Cell, place: str) -> int:
        links, energy = self.network.between(cell.src, cell.dst, place), self.network.energy
        fitting = [one for one in links if cell.energy is None or math.isclose(energy[one], cell.energy)]
        if len(fitting) != 1:
            levels = ", ".join(f"{level:g}" for level in energy[links])
            raise InputError(f"{place}: give the energy of the link to {cell.dst!r} as one of {levels}")
        return fitting[0]
