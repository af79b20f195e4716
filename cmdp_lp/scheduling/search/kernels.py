"""The compiled steps of the search, each for one loop against the claims of the others.

The *board* has an owner (or -1) and a worth for each slot of the slotframe and each node, and then for
each channel offset. A loop sees it *folded*: by slot of its own period, what each of its nodes is worth to
the others, and in a last column what the cheapest channel offset is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Ints
from lqg.numerics.compiling import kernel

_MOST_TRIES = 12  # in a row on one link of a skeleton
_OWNED = 1e-200  # the worth of a cell that is used at all


class Board(NamedTuple):
    """Who has each cell, what it is worth to them, and the number of nodes."""

    owner: NDArray[np.int16]
    worth: Floats
    nodes: int


class Route(NamedTuple):
    """The `nodes` that a loop may use, the source first and the sink last, and their links by sender.

    `toll` is what an attempt costs in priced energy. `hops` has each node's fewest from the source, and then
    to the sink.
    """

    nodes: Ints
    pointers: Ints
    dst: Ints
    pdr: Floats
    toll: Floats
    hops: Ints


class Guide(NamedTuple):
    """A `Tariff` with finite costs, and near the loop's miss probability its `slope` and `late` costs."""

    misses: Floats
    cost: Floats
    slope: float
    late: Floats


@kernel
def narrowed(route: Route, kept: Ints) -> Route:
    """Return the route through just these of its nodes, which include the first and the last."""
    place, count = np.zeros(len(route.nodes), np.int64), 0
    for new in range(len(kept)):
        place[kept[new]] = new + 1
    nodes, pointers, dst = np.zeros((3, len(route.dst) + len(route.nodes) + 1), np.int64)
    (pdr, toll), hops = np.empty((2, len(route.dst))), np.empty((2, len(kept)), np.int64)
    for new in range(len(kept)):
        old = kept[new]
        nodes[new], hops[0, new], hops[1, new] = route.nodes[old], route.hops[0, old], route.hops[1, old]
        for link in range(route.pointers[old], route.pointers[old + 1]):
            if place[route.dst[link]]:
                dst[count], pdr[count], toll[count] = (
                    place[route.dst[link]] - 1,
                    route.pdr[link],
                    route.toll[link],
                )
                count += 1
        pointers[new + 1] = count
    return Route(nodes[: len(kept)], pointers[: len(kept) + 1], dst[:count], pdr[:count], toll[:count], hops)


@kernel
def _cheapest_offset(board: Board, slot: int, loop: int) -> int:
    best = board.nodes
    for column in range(board.nodes, board.owner.shape[1]):
        if board.owner[slot, column] == loop:
            return column
        best = column if board.worth[slot, column] < board.worth[slot, best] else best
    return best


@kernel
def fold(board: Board, loop: int, nodes: Ints, own: float, price: Floats) -> None:
    """Add the folded board to `price`, with `own` for the loop's own cells."""
    for slot in range(len(board.owner)):
        for place in range(len(nodes) + 1):
            column = nodes[place] if place < len(nodes) else _cheapest_offset(board, slot, loop)
            price[slot % len(price), place] += (
                own if board.owner[slot, column] == loop else board.worth[slot, column]
            )


@kernel
def take(board: Board, loop: int, nodes: Ints, period: int, start: int, worth: Floats, robbed: Ints) -> None:
    """Give up the loop's cells, take those with a `worth` in every period, and count whom that robs."""
    frame = len(board.owner)
    for slot in range(frame):
        late = (slot - start) % period
        for place in range(len(nodes) + 1):
            column = nodes[place] if place < len(nodes) else _cheapest_offset(board, slot, loop)
            owner = board.owner[slot, column]
            if late < len(worth) and worth[late, place] > 0:
                if owner >= 0 and owner != loop:
                    robbed[owner] += 1
                board.owner[slot, column], board.worth[slot, column] = (
                    loop,
                    worth[late, place] * period / frame,
                )
            elif owner == loop:
                board.owner[slot, column], board.worth[slot, column] = -1, 0.0


@kernel
def skeleton(
    route: Route, price: Floats, slope: float, hurry: float, worth: Floats
) -> tuple[int, int, float]:
    """Find the cheapest route in space and time on which each hop has a run of slots to itself.

    A cell costs its `price` however rarely it is used, which the DP over packets cannot see, and a slot
    costs `hurry`. Marks the cells in `worth`, and returns the first slot, the length (0 if none fits)
    and the miss probability.
    """
    period, nodes, longest = len(price), len(route.nodes), len(worth)
    cost = np.empty((period + longest + 1, nodes))
    arrives, link, tries = np.zeros((3, period + longest + 1, nodes), np.int64)
    for slot in range(period + longest, -1, -1):
        cost[slot, -1], arrives[slot, -1] = 0.0, slot
        for node in range(nodes - 1):
            cost[slot, node] = np.inf
            if slot == period + longest:
                continue
            cost[slot, node], arrives[slot, node] = cost[slot + 1, node] + hurry, arrives[slot + 1, node]
            for one in range(route.pointers[node], route.pointers[node + 1]):
                hop, lost, paid, run = route.dst[one], 1.0, 0.0, 0
                while (
                    run < _MOST_TRIES and slot + run < period + longest and (run == 0 or slope * lost > hurry)
                ):
                    cells = price[(slot + run) % period]
                    paid += hurry + cells[node] + cells[hop] + cells[-1] + lost * route.toll[one] / period
                    lost, run = lost * (1 - route.pdr[one]), run + 1
                    total = paid + slope * lost * (1 + lost) + cost[slot + run, hop]
                    if total < cost[slot, node]:
                        cost[slot, node], arrives[slot, node] = total, arrives[slot + run, hop]
                        link[slot, node], tries[slot, node] = one, run
    start, least = 0, np.inf
    for slot in range(period):
        if cost[slot, 0] < least and arrives[slot, 0] - slot <= longest:
            start, least = slot, cost[slot, 0]
    slot, node, arrived = start, 0, 1.0
    while least < np.inf and node < nodes - 1:
        hop, run = route.dst[link[slot, node]], tries[slot, node]
        for late in range(slot - start, slot - start + run):
            worth[late, node] = worth[late, hop] = worth[late, -1] = slope
        arrived *= 1 - (1 - route.pdr[link[slot, node]]) ** run if run else 1.0
        slot, node = slot + max(run, 1), hop if run else node
    return start, slot - start, 1 - arrived


@kernel
def _cost_at(guide: Guide, slots: int, miss: float) -> float:
    low, high = 0, len(guide.misses) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if guide.misses[middle] < miss else (low, middle)
    share = (miss - guide.misses[low]) / (guide.misses[high] - guide.misses[low])
    return float((1 - share) * guide.cost[slots, low] + share * guide.cost[slots, high])


@kernel
def _forward(
    route: Route, guide: Guide, period: int, free: NDArray[np.bool_], worth: Floats
) -> tuple[float, float]:
    """Solve the DP on the `free` cells. Set what each is worth, and return the miss and the other costs."""
    slots, nodes = len(free), len(route.nodes)
    values, chosen = np.empty((slots + 1, nodes)), np.empty((slots, nodes), np.int64)
    for node in range(nodes):
        values[slots, node] = guide.slope
    for slot in range(slots - 1, -1, -1):
        later = values[slot + 1]
        later[-1] = guide.late[slot]
        for node in range(nodes - 1):
            best, chosen[slot, node] = later[node], -1
            useful = route.hops[0, node] <= slot <= slots - route.hops[1, node]
            useful &= free[slot, node] & free[slot, -1]
            for link in range(route.pointers[node], route.pointers[node + useful]):
                value = later[node] + route.pdr[link] * (later[route.dst[link]] - later[node])
                value += route.toll[link] / period + 1e-12 * guide.slope
                if value < best and free[slot, route.dst[link]]:
                    best, chosen[slot, node] = value, link
            values[slot, node] = best
    masses, other = np.zeros((slots + 1, nodes)), 0.0
    masses[0, 0] = 1
    for slot in range(slots):
        for place in range(nodes + 1):
            worth[slot, place] = 0
        for node in range(nodes - 1):
            mass, link = masses[slot, node], chosen[slot, node]
            if mass > 0 and link >= 0:
                gain = mass * (values[slot + 1, node] - values[slot, node]) + _OWNED
                for place in (node, route.dst[link], nodes):
                    worth[slot, place] += gain
                other += mass * route.toll[link] / period
                masses[slot + 1, route.dst[link]] += mass * route.pdr[link]
                mass *= 1 - route.pdr[link]
            masses[slot + 1, node] += mass
        other += masses[slot + 1, -1] * guide.late[slot]
    miss = 0.0
    for node in range(nodes - 1):
        miss += masses[slots, node]
    # The cost curves up, so a cell without which the loop would be unstable is worth far more than its slope.
    cost = _cost_at(guide, slots, miss)
    for slot in range(slots):
        for place in range(nodes + 1):
            if worth[slot, place] > 0.01 * guide.slope and miss < guide.misses[-3]:
                without = _cost_at(guide, slots, min(miss + worth[slot, place] / guide.slope, 1.0))
                worth[slot, place] = max(worth[slot, place], without - cost)
    # Whatever stands in for it, a loop needs one cell at its sink.
    chief = 0
    for slot in range(slots):
        chief = slot if worth[slot, nodes - 1] > worth[chief, nodes - 1] else chief
    if worth[chief, nodes - 1] > 0:
        worth[chief, nodes - 1] = max(worth[chief, nodes - 1], _cost_at(guide, slots, 1.0) - cost)
    return miss, other


@kernel
def plan(
    route: Route, guide: Guide, price: Floats, rent: Floats, dearest: float, start: int, worth: Floats
) -> tuple[float, float, float]:
    """Forward as well as possible in one window, on the cells that are worth their price and `rent`.

    No cell is taken that others value above `dearest`. Sets each cell's `worth`, and returns the loop's
    cost, its miss probability, and what it pays for its cells.
    """
    period, (slots, places) = len(price), worth.shape
    free = np.empty((slots, places), np.bool_)
    for slot in range(slots):
        for place in range(places):
            free[slot, place] = price[(start + slot) % period, place] <= dearest
    # Cells stand in for each other, so each looks cheap to lose. They are given up a few at a time.
    strictness, dropped = 0.05, True
    miss = other = paid = 0.0
    while dropped or strictness < 1:
        if dropped:
            miss, other = _forward(route, guide, period, free, worth)
        strictness, dropped, paid = min(3 * strictness, 1.0), False, 0.0
        for slot in range(slots):
            for place in range(places):
                if worth[slot, place] > 0:
                    charge = max(price[(start + slot) % period, place] + rent[place], 0.0)
                    paid += charge
                    if worth[slot, place] < strictness * charge:
                        free[slot, place], dropped = False, True
    # Where energy is dear, it pays to send only some of the packets.
    cost = _cost_at(guide, slots, miss) + other
    for column in range(len(guide.misses) if other > 0 else 0):
        if guide.misses[column] > miss:
            thinned = guide.cost[slots, column] + other * (1 - guide.misses[column]) / (1 - miss)
            if thinned > cost:
                break
            cost = thinned
    return cost, miss, paid


@kernel
def settle(
    route: Route,
    guide: Guide,
    price: Floats,
    rent: Floats,
    dearest: float,
    start: int,
    slots: int,
    worth: Floats,
) -> tuple[int, int, float, float]:
    """Move the ends of the window for as long as that pays. Returns it, the cost and the miss probability."""
    cost, miss, paid = plan(route, guide, price, rent, dearest, start, worth[:slots])
    moves, move, failures = ((1, 0), (0, -1), (-1, 0), (0, 1), (-2, 0), (0, 2), (-1, -1), (1, 1)), 0, 0
    while failures < len(moves):
        first, length = start + moves[move][0], slots + moves[move][1] - moves[move][0]
        if 0 < length <= len(worth):
            tried = plan(route, guide, price, rent, dearest, first % len(price), worth[:length])
            if tried[0] + tried[2] < (cost + paid) * (1 - 1e-9):
                (cost, miss, paid), start, slots, failures = tried, first % len(price), length, 0
                continue
        move, failures = (move + 1) % len(moves), failures + 1
    plan(route, guide, price, rent, dearest, start, worth[:slots])
    return start, slots, cost, miss
