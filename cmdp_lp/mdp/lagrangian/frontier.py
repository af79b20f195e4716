"""The trade-off between two costs, for every horizon at once.

Where nothing varies by slot, the last d slots of a backward pass are the whole pass for horizon d.
So each pass adds a point to every horizon's frontier, and a sweep over horizons and bounds shares them.
"""

from __future__ import annotations

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from cmdp_lp.mdp.core.costs import Cost
from cmdp_lp.mdp.finite import kernels
from cmdp_lp.mdp.finite.passes import Passes
from cmdp_lp.mdp.finite.process import MDP
from cmdp_lp.mdp.lagrangian.dp import ON_CHORD
from cmdp_lp.mdp.problem import CMDP


class Point(NamedTuple):
    """A deterministic policy's two costs, and the price at which it is optimal."""

    usage: float
    cost: float
    price: float


class Least(NamedTuple):
    """The least cost within a bound on usage, what it uses, and the proven gap."""

    cost: float
    usage: float
    gap: float


class Frontiers:
    """Least `cost` against `usage`. Neither may vary by slot, and resting must use nothing.

    If the allowed actions vary by slot, only the MDP's own horizon may be asked about. So too if the
    transitions do, unless the phases are all the rotations of one cycle.
    """

    def __init__(self, mdp: MDP, cost: Cost, usage: Cost) -> None:
        self._problem = CMDP(mdp, cost, [usage <= 0.0])
        self._tracked = self._problem.matrix[::-1].copy()
        resting = float(self._problem.totals(mdp.resting())[0])
        # By rising price: each pass's usage and cost for horizons 1, 2, ...
        self._prices = [np.inf]
        self._passes = [[[0.0, resting]] * mdp.horizon]
        self._run(0.0)

    def optimum(self, horizon: int, bound: float) -> Least:
        """Return the least cost over `horizon` slots with usage up to `bound`."""
        within = bisect_left(self._passes, -bound, key=lambda totals: -totals[horizon - 1][0])
        cheap = self._point(within, horizon)
        rounding = 4 * horizon * kernels.TIE
        if within == 0:
            return Least(cheap.cost, cheap.usage, rounding * cheap.cost)
        rich = self._point(within - 1, horizon)
        while True:
            found, on_hull = self._split(cheap, rich, horizon)
            if on_hull:
                break
            cheap, rich = (cheap, found) if found.usage > bound else (found, rich)
        span = rich.usage - cheap.usage
        cost = (cheap.cost * (rich.usage - bound) + rich.cost * (bound - cheap.usage)) / span
        proven = found.cost + found.price * (found.usage - bound)
        return Least(cost, bound, max(cost - proven, 0.0) + rounding * (cost + found.price * bound))

    def corners(self, tolerance: float) -> list[Point]:
        """Return the frontier's corners by rising usage, within `tolerance` of the whole of it."""
        horizon = self._problem.mdp.horizon
        done, waiting = [self._point(-1, horizon)], [self._point(0, horizon)]
        while waiting:
            cheap, rich = done[-1], waiting[-1]
            if rich.usage <= cheap.usage:
                done[-1] = min(cheap, waiting.pop(), key=lambda point: point.cost)
                continue
            found, on_hull = self._split(cheap, rich, horizon, keep=False)
            depth = cheap.cost - found.cost + found.price * (cheap.usage - found.usage)
            if on_hull or depth <= tolerance or found.usage >= rich.usage:
                done.append(waiting.pop())
            else:
                waiting.append(found)
        slopes = [_slope(cheap, rich) for cheap, rich in pairwise(done)]
        return [point._replace(price=slope) for point, slope in zip(done, [*slopes, 0.0], strict=True)]

    def _point(self, number: int, horizon: int) -> Point:
        usage, cost = self._passes[number][horizon - 1]
        return Point(usage, cost, self._prices[number])

    def _split(self, cheap: Point, rich: Point, horizon: int, *, keep: bool = True) -> tuple[Point, bool]:
        """Price at the chord's slope. Return the point found, and whether the chord is on the hull."""
        price = _slope(cheap, rich)
        usage, cost = self._run(price, keep=keep)[horizon - 1]
        chord = min(cheap.cost + price * cheap.usage, rich.cost + price * rich.usage)
        return Point(usage, cost, price), not (cost + price * usage) * (1 + ON_CHORD) < chord

    def _run(self, price: float, *, keep: bool = True) -> list[list[float]]:
        position = bisect_left(self._prices, price)
        if self._prices[position] == price:
            return self._passes[position]
        problem, mdp = self._problem, self._problem.mdp
        _, ahead = cast(Passes, problem.replies).tabulate(
            problem.certificate(np.array([1.0, price])), self._tracked
        )
        totals = (ahead[:, :-1] @ mdp.start).reshape(2, mdp.phases, -1).sum(axis=1)
        by_horizon: list[list[float]] = totals.T[::-1].tolist()
        if keep:
            self._prices.insert(position, price)
            self._passes.insert(position, by_horizon)
        return by_horizon


def _slope(cheap: Point, rich: Point) -> float:
    return max((cheap.cost - rich.cost) / (rich.usage - cheap.usage), 0.0)
