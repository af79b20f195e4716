"""The trade-off between two costs, for many horizons, bounds and sets of phases at once.

The last d slots of a backward pass are the whole pass for a run that starts d slots before the end. Each
question is the DP's search for a price. All advance in step, so that their passes run side by side.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.core.costs import Cost
from cmdp_lp.mdp.finite import kernels
from cmdp_lp.mdp.finite.passes import Passes
from cmdp_lp.mdp.finite.process import MDP
from cmdp_lp.mdp.lagrangian.dp import ON_CHORD
from cmdp_lp.mdp.problem import CMDP

_LANES = 64  # prices in one pass: enough to fill vector instructions, and few enough to stay in the cache


class Least(NamedTuple):
    """By question: the least cost within its bound, the usage and the proven gap. Last, the cost by run."""

    cost: Floats
    usage: Floats
    gap: Floats
    by_run: Floats


class Frontiers:
    """Least `cost` against `usage`, which may not vary by slot. A *point* is a usage and a cost.

    Every state can rest for free, no weight is negative, and an action either stays or makes one move.
    """

    def __init__(self, mdp: MDP, cost: Cost, usage: Cost) -> None:
        assert mdp.can_idle and not len(mdp.moves.more_pointers)
        problem = CMDP(mdp, cost, [usage <= 0.0])
        self._mdp, self._window, self._tracked = mdp, problem.window, problem.matrix[::-1].copy()
        self._allowed = np.ones((1, mdp.pairs), bool) if mdp.allowed is None else mdp.allowed
        self._resting = self._tracked[:, mdp.pairs : -1] @ mdp.initial
        # Only at the price 0 do ties matter: the least usage among them says whether a bound binds.
        free = problem.certificate(np.array([1.0, 0.0]))
        _, ahead = cast(Passes, problem.replies).tabulate(free, self._tracked)
        self._free = (ahead[:, :-1] @ mdp.initial).reshape(2, mdp.phases, -1)

    def optima(self, horizon: Ints, bound: Floats, question: Ints, phase: Ints) -> Least:
        """Answer questions, each for the last `horizon` slots with a mean usage up to `bound`.

        A question's means are over its runs. Each run has an entry in `question` and in `phase`.
        """
        runs, points = np.bincount(question), self._free[:, phase, self._mdp.horizon - horizon[question]]
        (usage, cost), by_run = _mean(points, question, runs), points[1]
        gap, price, binds = np.zeros(len(runs)), np.zeros(len(runs)), usage > bound
        if binds.any():
            at, number = binds[question], binds.cumsum() - 1
            found = self._search(horizon[binds], bound[binds], number[question[at]], phase[at], points[:, at])
            usage[binds], (cost[binds], gap[binds], price[binds], by_run[at]) = bound[binds], found
        return Least(cost, usage, gap + 4 * horizon * kernels.TIE * (cost + price * usage), by_run)

    def _search(
        self, horizon: Ints, bound: Floats, question: Ints, phase: Ints, rich: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the cost, the gap, the price and the cost by run, where the `rich` points overspend."""
        runs, slots = np.bincount(question), horizon[question]
        cheap = np.repeat(self._resting[:, None], len(phase), axis=1)
        low, high = _mean(cheap, question, runs), _mean(rich, question, runs)

        def narrow(found: Floats, mean: Floats, where: NDArray[np.bool_] | bool) -> NDArray[np.bool_]:
            over = mean[0] > bound
            for by_run, by_question, side in ((rich, high, where & over), (cheap, low, where & ~over)):
                np.copyto(by_run, found, where=side[question])
                np.copyto(by_question, mean, where=side)
            return np.asarray(over)

        # One pass over a wide grid of prices serves every question, and spares each most of its steps.
        top = max(float(self._resting[1]), 1e-100)
        grid = np.geomspace(max(high[1].min() / 10, 1e-30 * top), top, _LANES - 1) / high[0].max()
        phases, row = np.unique(phase, return_inverse=True)
        table = np.array(
            [self._passes(one, grid, np.full(len(grid), slots.max())) for one in phases.tolist()]
        )
        at, step = np.full(len(runs), _LANES // 2 - 1), _LANES // 2
        while step:
            found, step = table[row, slots, :, at[question]].T, step // 2
            at += np.where(narrow(found, _mean(found, question, runs), True), step, -step)

        price, searching = np.zeros(len(runs)), np.ones(len(runs), bool)
        while searching.any():
            price[searching], going = _slope(low[:, searching], high[:, searching]), searching[question]
            found[:, going] = self._points(price[question[going]], phase[going], slots[going])
            best = _mean(found, question, runs)
            searching &= _under(best, low, high, price)
            narrow(found, best, searching)

        thrift, spend = np.array([high[0] - bound, bound - low[0]]) / (high[0] - low[0])
        cost, proven = thrift * low[1] + spend * high[1], best[1] + price * (best[0] - bound)
        return (
            cost,
            (cost - proven).clip(min=0),
            price,
            thrift[question] * cheap[1] + spend[question] * rich[1],
        )

    def corners(self, tolerance: float) -> tuple[Floats, Floats, Floats]:
        """Return the usage, cost and onward slope of each corner, within `tolerance` of the frontier."""
        phases, free = self._mdp.phases, self._free[:, :, 0].mean(axis=1)
        points = np.column_stack([self._resting, free] if free[0] > 0 else [free])
        unsplit = np.arange(points.shape[1] - 1)
        while unsplit.size:
            cheap, rich = points[:, unsplit], points[:, unsplit + 1]
            price, phase = _slope(cheap, rich), np.tile(np.arange(phases), len(unsplit))
            found = self._points(price.repeat(phases), phase, np.full(len(phase), self._mdp.horizon))
            found = found.reshape(2, -1, phases).mean(axis=2)
            depth = cheap[1] - found[1] + price * (cheap[0] - found[0])
            new = _under(found, cheap, rich, price) & (depth > tolerance) & (found[0] < rich[0])
            points = np.insert(points, unsplit[new] + 1, found[:, new], axis=1)
            left = unsplit[new] + np.arange(np.count_nonzero(new))
            unsplit = np.column_stack([left, left + 1]).ravel()
            unsplit = unsplit[points[0, unsplit] < points[0, unsplit + 1]]
        # A policy that uses nothing may do better than resting.
        points = points[:, np.append(np.diff(points[0]) > 0, True)]
        return points[0], points[1], np.append(_slope(points[:, :-1], points[:, 1:]), 0.0)

    def _points(self, price: Floats, phase: Ints, horizon: Ints) -> Floats:
        """Return the point of a best policy for each run. Runs that are alike share a lane."""
        mdp, order = self._mdp, np.lexsort((price, -horizon, phase))
        differs = np.append(True, np.diff([price[order], horizon[order], phase[order]]).any(axis=0))
        price, phase, horizon = (part[order[differs]] for part in (price, phase, horizon))
        points = np.empty((2, len(price)))
        cuts = {*range(0, len(price), _LANES), *phase.searchsorted(np.arange(mdp.phases + 1)).tolist()}
        for first, last in pairwise(sorted(cuts)):
            table = self._passes(int(phase[first]), price[first:last], horizon[first:last])
            points[:, first:last] = table[horizon[first:last], :, np.arange(last - first)].T
        found = np.empty((2, len(order)))
        found[:, order] = points[:, differs.cumsum() - 1]
        return found

    def _passes(self, phase: int, price: Floats, horizon: Ints) -> Floats:
        """Return the points as ``[slots, 2, price]``, up to each price's horizon. Those must not rise."""
        mdp, points = self._mdp, np.zeros((horizon[0] + 1, 2, len(price)))
        totals = np.empty((2, mdp.states, 2, len(price)))
        totals[:] = self._tracked[:, mdp.pairs : -1].T[..., None]
        lasting = (-horizon).searchsorted(-np.arange(len(points)), side="right")
        model = mdp.moves, self._window, self._allowed, self._tracked, mdp.initial, mdp.horizon
        _side_by_side(*model, phase, price, lasting, totals, points)
        return points


def _mean(points: Floats, question: Ints, runs: Ints) -> Floats:
    return np.array([np.bincount(question, part) for part in points]) / runs


def _slope(cheap: Floats, rich: Floats) -> Floats:
    return np.maximum((cheap[1] - rich[1]) / (rich[0] - cheap[0]), 0.0)


def _under(point: Floats, cheap: Floats, rich: Floats, price: Floats) -> NDArray[np.bool_]:
    """Tell which points lie under the chord of this slope, by more than rounding."""
    chord = np.minimum(cheap[1] + price * cheap[0], rich[1] + price * rich[0])
    return np.asarray((point[1] + price * point[0]) * (1 + ON_CHORD) < chord)


@kernels.loop
def _side_by_side(
    moves: kernels.Moves,
    window: kernels.Window,
    allowed: NDArray[np.bool_],
    tracked: Floats,
    initial: Floats,
    horizon: int,
    phase: int,
    price: Floats,
    lasting: Ints,
    totals: Floats,
    points: Floats,
) -> None:
    """Run a backward pass at each price, of which the first `lasting[d]` go on for d slots or more.

    ``totals[d % 2, state]`` gets the usage and the cost with d slots to go, by price. Their means
    over the first state are added to ``points[d]``.
    """
    for left in range(1, len(lasting)):
        slot, now, later = horizon - left, totals[left % 2], totals[1 - left % 2]
        layer = np.uint64(moves.cycle[phase, slot % moves.cycle.shape[1]] * len(moves.state))
        may = allowed[slot % len(allowed)]
        for state in range(len(now)):
            if slot > window.last[state] or left + window.first[state] >= len(lasting):
                continue
            lanes = lasting[left + window.first[state]]
            usage, cost, usage_here, cost_here = (
                now[state, 0],
                now[state, 1],
                later[state, 0],
                later[state, 1],
            )
            for lane in range(lanes):
                usage[lane], cost[lane] = usage_here[lane], cost_here[lane]
            for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                row = layer + pair
                stay, move, there = moves.stay[row], moves.move[row], moves.target[row]
                if move == 0 or not may[pair]:
                    continue
                uses, costs = tracked[0, pair], tracked[1, pair]
                usage_there, cost_there = later[there, 0], later[there, 1]
                for lane in range(lanes):
                    used = uses + (stay * usage_here[lane] + move * usage_there[lane])
                    paid = costs + (stay * cost_here[lane] + move * cost_there[lane])
                    better = paid + price[lane] * used < cost[lane] + price[lane] * usage[lane]
                    usage[lane], cost[lane] = used if better else usage[lane], paid if better else cost[lane]
        for state in range(len(now)):
            for lane in range(lasting[left] if initial[state] else 0):
                points[left, 0, lane] += initial[state] * now[state, 0, lane]
                points[left, 1, lane] += initial[state] * now[state, 1, lane]
