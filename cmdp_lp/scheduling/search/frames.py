"""Race slotframes of different lengths against each other, giving more time to those that do well."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.scheduling.base.site import Site
from cmdp_lp.scheduling.search.annealing import State, anneal, empty
from cmdp_lp.scheduling.search.arena import Player

#: Runs ``function(*task)`` for each task, under a label.
Map = Callable[[str, Callable[..., State], Sequence[tuple[Any, ...]]], list[State]]
#: How many slotframes are left in each round. Each round gets the same number of moves in all.
_FIELD = (16, 8, 4, 2)
_LONGEST_FRAME = 10_000


def entrants(site: Site, outlook: Sequence[Mapping[int, float]]) -> list[State]:
    """Return the empty slotframes worth trying, given what each loop may hope to cost at each period."""

    sinks = [demand.sink for demand in site.demands]

    def promise(periods: tuple[int, ...]) -> float:
        # Periods that share no large divisor meet in many slots, which the outlook does not see.
        misfit = math.lcm(*periods) / max(periods)
        if np.bincount(sinks, np.reciprocal(periods, dtype=float)).max() > 1 + 1e-9:
            return math.inf  # a sink takes one packet a slot
        return math.fsum(hope[period] for hope, period in zip(outlook, periods, strict=True)) * misfit**0.1

    def best_in(frame: int) -> tuple[int, ...]:
        """Give each loop its best period that divides the frame, or else the one that lengthens it least."""
        return tuple(min(hope, key=lambda one: (math.lcm(frame, one), hope[one])) for hope in outlook)

    known = sorted({period for hope in outlook for period in hope})
    choices = {best_in(times * period) for period in known for times in (1, 2, 3)}
    choices |= {tuple(min(hope, key=lambda one: abs(one - period)) for hope in outlook) for period in known}
    ranked = sorted(
        (one for one in choices if math.lcm(*one) <= _LONGEST_FRAME), key=lambda one: (promise(one), one)
    )
    ranked = [one for one in ranked if promise(one) < math.inf] or sorted(ranked, key=sum, reverse=True)
    if not ranked:
        raise InputError(
            f"period: no slotframe of up to {_LONGEST_FRAME:,} slots holds a whole number of every loop's; "
            "give the loops periods with common divisors"
        )
    # The outlook is too hopeful where the network is crowded, so ever longer common periods run too.
    hopeful, typical = ranked[: _FIELD[0] // 2], sorted(ranked[0])[len(outlook) // 2]
    common = (min(known, key=lambda one: abs(one - typical * 1.14**step)) for step in range(_FIELD[0] // 2))
    roomy = [
        tuple(min(hope, key=lambda one: (math.lcm(one, period), -one)) for hope in outlook)
        for period in common
    ]
    chosen = [one for one in dict.fromkeys([*hopeful, *roomy, *ranked]) if math.lcm(*one) <= _LONGEST_FRAME]
    nodes = len(site.network.nodes)
    return [empty(_frame(one), nodes, site.at_once, list(one)) for one in chosen[: _FIELD[0]]]


def _frame(periods: tuple[int, ...]) -> int:
    """Leave room for a loop to double its period."""
    return math.lcm(*periods) * (2 if math.lcm(*periods) < 2 * sorted(periods)[len(periods) // 2] else 1)


def race(
    players: list[Player], states: list[State], moves: int, seed: list[int], end: float, run: Map
) -> list[State]:
    """Anneal the states for about so many `moves` in all, and return the last few, best first."""
    rounds = [width for width in _FIELD if width < 2 * len(states) or width == _FIELD[-1]]
    earlier: list[State] = []
    for number, width in enumerate(rounds):
        share, label = moves // len(rounds) // width, f"Scheduling, round {number + 1} of {len(rounds)}"
        tasks = [
            (
                _within(players, state),
                state,
                share,
                [*seed, number, lane],
                end,
            )
            for lane, state in enumerate((states * width)[:width])
        ]
        earlier, states = (
            states[width:] if number else [],
            sorted(run(label, anneal, tasks), key=lambda one: one.cost),
        )
    return states + earlier


def _within(players: list[Player], state: State) -> list[Player]:
    frame = len(state.board.owner)
    return [one.within(frame, seat.period) for one, seat in zip(players, state.seats, strict=True)]
