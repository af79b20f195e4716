"""All loops' packets on the air together, slot by slot. It draws what the checker computes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.scheduling.base.check import Radios

_GONE, _RUNS_AT_ONCE = -1, 2**15


class Traffic(NamedTuple):
    """For each of a loop's packets in turn, the slot in which it arrived (or -1), and the energy it took."""

    slots: Ints
    spent: Floats


class _Packet(NamedTuple):
    """One packet in each of many runs: the node that holds it, and what has become of it."""

    birth: int
    holder: Ints
    slots: Ints
    spent: Floats


def send(
    radios: Radios, ends: Mapping[str, tuple[int, int]], packets: int, rng: np.random.Generator
) -> tuple[dict[str, Traffic], int]:
    """Send so many packets of each loop between its `ends`, and count the attempts that collide.

    Attempts that share a node or a channel in a slot all fail.
    """
    longest = max(timing.period for timing in radios.schedule.timings.values())
    runs, collisions = -(-packets * longest // radios.repeat), 0
    parts: dict[str, list[Traffic]] = {name: [] for name in ends}
    for done in range(0, runs, _RUNS_AT_ONCE):
        born, collided = _repeat(radios, ends, longest, min(runs - done, _RUNS_AT_ONCE), rng)
        collisions += collided
        for name, own in born.items():
            if done * len(own) < packets:
                slots, spent = np.array([one.slots for one in own]), np.array([one.spent for one in own])
                parts[name].append(Traffic(slots.T.ravel(), spent.T.ravel()))
    return {
        name: Traffic(*(np.concatenate(column)[:packets] for column in zip(*own, strict=True)))
        for name, own in parts.items()
    }, collisions


def _repeat(
    radios: Radios, ends: Mapping[str, tuple[int, int]], longest: int, runs: int, rng: np.random.Generator
) -> tuple[dict[str, list[_Packet]], int]:
    """Run one repeat many times side by side, with the windows that wrap into it and out of it."""
    network, timings, collisions = radios.network, radios.schedule.timings, 0
    born: dict[str, list[_Packet]] = {name: [] for name in ends}
    flying: dict[str, _Packet] = {}
    for time in range(-longest, radios.repeat + longest):
        for name, (period, offset, deadline) in timings.items():
            if name in flying and time - flying[name].birth == deadline:
                del flying[name]
            if time % period == offset:
                flying[name] = _Packet(time, np.full(runs, ends[name][0]), np.full(runs, -1), np.zeros(runs))
                born[name] += [flying[name]] * (0 <= time < radios.repeat)
        attempts = list(_attempts(radios, flying, time, rng))
        users: dict[object, Any] = defaultdict(int)
        for *_, needs, sent in attempts:
            for resource in needs:
                users[resource] = users[resource] + sent
        for name, link, success, needs, sent in attempts:
            clear, packet = np.all([users[resource] == 1 for resource in needs], axis=0), flying[name]
            collisions += int((sent & ~clear).sum()) * (0 <= time < radios.repeat)
            heard = sent & clear & (rng.random(runs) < success)
            packet.spent[sent] += network.energy[link]
            packet.holder[heard] = network.dst[link]
            if network.dst[link] == ends[name][1]:
                packet.holder[heard], packet.slots[heard] = _GONE, time - packet.birth
    return born, collisions


def _attempts(
    radios: Radios, flying: Mapping[str, _Packet], time: int, rng: np.random.Generator
) -> Iterator[tuple[str, int, float, list[object], NDArray[np.bool_]]]:
    """Yield each cell's loop, link and chance of success, what it occupies, and the runs that use it."""
    network, hopping = radios.network, radios.network.hopping
    for name, packet in flying.items():
        for node, own in radios.cells.get((name, time % radios.schedule.slotframe), {}).items():
            marks = np.cumsum([cell.probability for cell, _ in own])
            picks = marks.searchsorted(rng.random(len(packet.holder)), "right")
            for pick, (cell, link) in enumerate(own):
                channel = cell.channel_offset
                if hopping:
                    channel = hopping.sequence[(time + channel) % len(hopping.sequence)]
                needs: list[object] = [node, int(network.dst[link]), f"channel {channel}"]
                sent = (packet.holder == node) & (picks == pick)
                yield name, link, radios.chances(cell, link, time)[0], needs, sent
