"""Improve the claims in one slotframe, by tearing out a few loops and fitting them in again.

A loop that is fitted in buys cells from the others at what they are worth to them, and those who lose much
move in their turn. A change is kept if the total cost falls, or at first if it rises only a little.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.scheduling.base.site import Claims
from cmdp_lp.scheduling.search import kernels
from cmdp_lp.scheduling.search.arena import Player
from cmdp_lp.scheduling.search.kernels import Board, Route

_MOST_EVICTIONS, _TRIES = 3, 4
#: What the prices of the bound are multiplied by, as it underrates how scarce cells are.
_PRESSURES = 1.0, 4.0, 16.0
_NOTHING = np.empty((0, 0))
#: The rise in cost that is often accepted at the start and at the end, as a share of the typical loop's.
_HEAT = 0.03, 0.002
#: A cell that saves less than this share of its loop's cost is left free.
_LEAST_RENT = 1e-6


class Seat(NamedTuple):
    """Where a loop sits, what it costs there, and the places in its route of the nodes that it uses."""

    period: int
    start: int
    slots: int
    cost: float
    miss: float
    used: Ints


class State(NamedTuple):
    """All loops' claims."""

    board: Board
    seats: list[Seat]

    @property
    def cost(self) -> float:
        return math.fsum(seat.cost for seat in self.seats)

    def copy(self) -> State:
        return State(Board(self.board.owner.copy(), self.board.worth.copy(), self.board.nodes), [*self.seats])

    def claims(self) -> list[Claims]:
        """Return each loop's nodes by slot of its window."""
        owner = self.board.owner[:, : self.board.nodes]
        return [
            Claims(period, start, owner[np.arange(start, start + slots) % len(owner)] == loop)
            for loop, (period, start, slots, *_) in enumerate(self.seats)
        ]


def empty(frame: int, nodes: int, offsets: int, periods: list[int]) -> State:
    """Return a slotframe in which no loop has a cell yet."""
    shape = frame, nodes + min(offsets, len(periods))
    board = Board(np.full(shape, -1, np.int16), np.zeros(shape), nodes)
    return State(board, [Seat(period, 0, 1, math.inf, 1.0, np.empty(0, np.int64)) for period in periods])


def anneal(players: list[Player], state: State, moves: int, seed: list[int], end: float) -> State:
    """Return the best state found in so many `moves`, or by the clock time `end`."""
    rng, unseated = (
        np.random.default_rng(seed),
        [loop for loop, one in enumerate(state.seats) if one.cost == math.inf],
    )
    starts = [_Search(players, state.copy(), rng) for _ in range(3 if unseated else 1)]
    for pressure, start in zip(_PRESSURES, starts, strict=False):
        start.refit(rng.permutation(unseated).tolist(), pressure, first=True)
        start.polish()
    search = min(starts, key=lambda one: one.state.cost)
    best = search.state
    for move in range(moves):
        if time.time() > end:
            break
        before, search.state = search.state, search.state.copy()
        search.move()
        heat = _HEAT[0] * (_HEAT[1] / _HEAT[0]) ** (move / moves) * search.typical
        if search.state.cost > before.cost + heat * search.rng.exponential():
            search.state = before
        elif search.state.cost < best.cost:
            best = search.state
    search.state = best.copy()
    search.polish()
    return min(best, search.state, key=lambda one: one.cost)


def _places(worth: Floats, nodes: int) -> Ints:
    """Return the places of the source, the sink and every node with a cell."""
    used = worth[:, :nodes].sum(axis=0) > 0
    used[0] = used[-1] = True
    return used.nonzero()[0]


class _Search:
    def __init__(self, players: list[Player], state: State, rng: np.random.Generator) -> None:
        self.players, self.state, self.rng = players, state, rng
        self._least = [min(one.cost[-1, 0] for one in player.tariffs.values()) for player in players]
        self._usual = [
            min(max(least, min(player.outlook[key] for key in player.tariffs)), 100 * least)
            for least, player in zip(self._least, players, strict=True)
        ]
        self.typical = float(np.mean(self._usual))
        self._robbed = np.zeros(len(players), np.int64)

    def move(self) -> None:
        """Let one loop buy cells where it sits, or fit one to three in anew."""
        rng, seats = self.rng, self.state.seats
        order = rng.permutation(len(seats)).tolist()
        if rng.random() < 0.3:  # a loop that does badly, and above all one that is unstable
            order.insert(
                0, order.pop(max(range(len(order)), key=lambda at: self._excess(order[at]) * rng.random()))
            )
        if rng.random() < 0.2:
            self._settle(order[0], self._scale(order[0], -4, -0.5), wide=True)
            self._mend([])
            return
        count = 1 + int(3 * rng.random() ** 1.3)
        if rng.random() < 0.6:
            order[1:] = sorted(
                order[1:], key=lambda other: self._apart(seats[order[0]], seats[other]) + rng.random()
            )
        self.refit(rng.permutation(order[:count]).tolist(), _PRESSURES[-1] ** (1.4 * rng.random() - 0.4))
        for loop in order[: count + 1]:
            self._settle(loop, wide=rng.random() < 0.3)

    def refit(self, loops: list[int], pressure: float, *, first: bool = False) -> None:
        """Tear the loops out, and fit them in again in this order."""
        for loop in loops:
            self._take(loop, self.state.seats[loop], self.players[loop].route, _NOTHING)
        waiting, evictions = [*loops], 0
        while waiting:
            self._fit(waiting.pop(0), pressure, first, pushy=evictions < _MOST_EVICTIONS and not first)
            for loop in self._mend(waiting):
                if evictions < _MOST_EVICTIONS:
                    waiting.append(loop)
                    evictions += 1

    def polish(self) -> None:
        """Let every loop use the cells that are free."""
        for loop in range(len(self.players)):
            self._settle(loop, wide=True)

    def _fit(self, loop: int, pressure: float, keep_period: bool, *, pushy: bool) -> None:
        rng, player, seat = self.rng, self.players[loop], self.state.seats[loop]
        period = seat.period
        if not keep_period and rng.random() < 0.25:
            periods = sorted(player.tariffs)
            period = periods[
                min(max(periods.index(period) + rng.choice([-2, -1, -1, 1, 1, 2]), 0), len(periods) - 1)
            ]
        price, critical = self._fold(loop, player.route, period), player.critical(period)
        if pushy and rng.random() < 0.5:
            price = np.minimum(price, self._scale(loop, -2.5, -0.3))
        rent = pressure * player.scarcity / period + self._scale(loop, -4, -2.3)
        price += rent * (0.25 + rng.random(price.shape))
        miss = min(seat.miss, 0.7 * critical) * rng.random()
        guide = player.guide(period, seat.slots if seat.cost < math.inf else period, miss)
        longest, spread = len(guide.cost) - 1, guide.cost[-1, 0] - guide.cost[1, 0] + guide.late[-1]
        hurry, slope = max(spread, 1e-3 * guide.cost[-1, 0]) / longest, guide.slope * 2 ** rng.normal()
        worth, found = np.zeros((longest, price.shape[1])), (seat.start % period, 0, 1.0)
        for _ in range(_TRIES):
            tried = np.zeros(worth.shape)
            start, slots, lost = kernels.skeleton(player.route, price, slope, hurry, tried)
            if slots and lost < found[2]:
                worth, found = tried, (start, slots, lost)
            if found[2] < 0.9 * critical:
                break
            slope, hurry = (3 * slope, hurry) if slots else (slope, 5 * hurry)
        used = _places(worth, len(player.route.nodes))
        self.state.seats[loop] = seat = Seat(period, found[0], found[1] or longest, math.inf, found[2], used)
        self._take(loop, seat, player.route, worth[: seat.slots])
        dearest = self._scale(loop, -4, -1.5) if rng.random() < 0.5 else 0.0
        self._settle(loop, dearest, pressure * rng.random() * (found[2] < critical), wide=True)

    def _mend(self, waiting: list[int]) -> list[int]:
        """Let those who were robbed make do with what is left, and return those who lost much."""
        robbed, hurt = [loop for loop in np.flatnonzero(self._robbed).tolist() if loop not in waiting], []
        self._robbed[:] = 0
        for loop in robbed:
            before = self.state.seats[loop]
            self._settle(loop)
            if self.state.seats[loop].cost > 1.05 * before.cost:
                self.state.seats[loop] = self.state.seats[loop]._replace(miss=before.miss)
                hurt.append(loop)
        return hurt

    def _settle(self, loop: int, dearest: float = 0.0, thrift: float = 0.0, *, wide: bool = False) -> None:
        """Fit the window to the cells to be had at the loop's own nodes, or if `wide` at others too."""
        player, seat = self.players[loop], self.state.seats[loop]
        guide, kept = player.guide(seat.period, seat.slots, seat.miss), seat.used
        rent = thrift * player.scarcity / seat.period + _LEAST_RENT * self._least[loop]
        own = -math.inf if thrift else 0.0  # a skeleton has paid its rent
        if wide:
            price, worth = self._fold(loop, player.route, seat.period, own), np.empty((seat.slots, len(rent)))
            kernels.plan(player.route, guide, price, rent, dearest, seat.start, worth)
            worth[0, kept] = 1
            kept = _places(worth, len(player.route.nodes))
        route, worth = kernels.narrowed(player.route, kept), np.empty((len(guide.cost) - 1, len(kept) + 1))
        price, rent = self._fold(loop, route, seat.period, own), np.append(rent[kept], rent[-1])
        start, slots, cost, miss = kernels.settle(
            route, guide, price, rent, dearest, seat.start, seat.slots, worth
        )
        used = kept[_places(worth[:slots], len(kept))] if wide and miss < 0.5 else kept
        self.state.seats[loop] = seat = Seat(seat.period, start, slots, cost, miss, used)
        self._take(loop, seat, route, worth[:slots])

    def _fold(self, loop: int, route: Route, period: int, own: float = 0.0) -> Floats:
        price = np.zeros((period, len(route.nodes) + 1))
        kernels.fold(self.state.board, loop, route.nodes, own, price)
        return price

    def _take(self, loop: int, seat: Seat, route: Route, worth: Floats) -> None:
        kernels.take(self.state.board, loop, route.nodes, seat.period, seat.start, worth, self._robbed)

    def _scale(self, loop: int, least: float, most: float) -> float:
        """Draw an amount between these powers of ten of the loop's usual cost."""
        return float(self._usual[loop] * 10 ** (least + (most - least) * self.rng.random()))

    def _excess(self, loop: int) -> float:
        return self.state.seats[loop].cost - self._least[loop]

    @staticmethod
    def _apart(one: Seat, other: Seat) -> int:
        """Return how near in time two loops' packets come to arriving together."""
        common = math.gcd(one.period, other.period)
        apart = (one.start + one.slots - other.start - other.slots) % common
        return min(apart, common - apart)
