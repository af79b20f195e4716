"""An MDP with its costs, whole or cut down to a corridor, and its best reply to prices."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.finite.kernels import Moves, Trail, Window, backward, follow, inner


class Terms(NamedTuple):
    """The costs as compressed rows. Row r stands for ``(its total - bounds[r]) / units[r]``."""

    pointers: Ints
    key: Ints
    weight: Floats
    bounds: Floats
    units: Floats


class View(NamedTuple):
    """An MDP whose every pair has at most one outcome but staying, and whose costs do not vary by slot.

    `barred` is 0 or infinite, in rows by pair that repeat over the slots. `origin` is each key's number
    in the whole MDP, which has so many `pairs`.
    """

    moves: Moves
    window: Window
    start: Floats
    barred: Floats
    terms: Terms
    origin: Ints
    pairs: int


@inner
def select(whole: View, inside: NDArray[np.bool_], origin: Ints, place: Ints) -> tuple[int, int]:
    """List the keys that stay `inside` in `origin`, and give each its `place` there, or -1.

    Returns the numbers of pairs and states.
    """
    moves, pairs, count = whole.moves, len(whole.moves.state), 0
    for key in range(len(place)):
        place[key] = -1
    for state in range(len(inside)):
        for pair in range(moves.pointers[state], moves.pointers[state + inside[state]]):
            if inside[moves.target[pair]]:
                origin[count], place[pair] = pair, count
                count += 1
    kept = count
    for state in range(len(inside) + 1):
        if state == len(inside) or inside[state]:
            origin[count], place[pairs + state] = pairs + state, count
            count += 1
    return kept, count - kept - 1


@inner
def cut(whole: View, place: Ints, part: View) -> None:
    """Fill in `part`, which has the sizes and the `origin` that `select` found."""
    old, new, pairs, kept = whole.moves, part.moves, len(whole.moves.state), len(part.moves.state)
    new.pointers[0] = part.terms.pointers[0] = count = 0
    for pair in range(kept):
        origin = part.origin[pair]
        new.state[pair] = state = place[pairs + old.state[origin]] - kept
        new.pointers[state + 1], target = pair + 1, place[pairs + old.target[origin]] - kept
        for layer in range(len(new.stay) // kept):
            row, source = layer * kept + pair, layer * pairs + origin
            new.stay[row], new.move[row], new.target[row] = old.stay[source], old.move[source], target
        for row in range(len(whole.barred)):
            part.barred[row, pair] = whole.barred[row, origin]
    for state in range(len(part.start)):
        origin = part.origin[kept + state] - pairs
        part.window.first[state], part.window.last[state] = (
            whole.window.first[origin],
            whole.window.last[origin],
        )
        part.window.idle[state], part.start[state] = place[whole.window.idle[origin]], whole.start[origin]
    terms = whole.terms
    for row in range(len(terms.bounds)):
        for term in range(terms.pointers[row], terms.pointers[row + 1]):
            if place[terms.key[term]] >= 0 and terms.weight[term] != 0:
                part.terms.key[count], part.terms.weight[count] = place[terms.key[term]], terms.weight[term]
                count += 1
        part.terms.pointers[row + 1] = count


@inner
def bound_at(view: View, prices: Floats, priced: Floats, weights: Floats, values: Floats) -> float:
    """Fill in the `weights` and `values` at these prices, and return the least priced cost."""
    terms, pairs, states = view.terms, len(view.moves.state), len(view.start)
    for key in range(len(view.origin)):
        priced[key] = 0
    least = 0.0
    for row in range(len(prices)):
        price = prices[row] / terms.units[row]
        least -= price * terms.bounds[row]
        for term in range(terms.pointers[row], terms.pointers[row + (price > 0)]):
            priced[np.uint64(terms.key[term])] += price * terms.weight[term]
    for row in range(len(weights)):
        for pair in range(pairs):
            weights[row, pair] = priced[pair] + view.barred[row, pair]
    for state in range(states):
        values[-1, state] = priced[pairs + state]
    backward(view.moves, view.window, weights, values)
    for step in range(0, len(values) - 1, (len(values) - 1) // len(view.moves.cycle)):
        for state in range(states):
            least += view.start[state] * values[step, state]
    return float(least + priced[pairs + states])


@inner
def reply(view: View, weights: Floats, values: Floats, out: Trail, totals: Floats) -> int:
    """Follow the best policy under `values`, set its `totals`, and count its entries in `out`.

    The entries are numbered as in the whole MDP.
    """
    terms, keys = view.terms, len(view.origin)
    for key in range(keys):
        out.summary[key] = key == keys - 1
    count = follow(view.moves, view.window, weights, values, view.start, out)
    for row in range(len(totals)):
        total = 0.0
        for term in range(terms.pointers[row], terms.pointers[row + 1]):
            total += terms.weight[term] * out.summary[np.uint64(terms.key[term])]
        totals[row] = (total - terms.bounds[row]) / terms.units[row]
    pairs, all_pairs, step = len(view.moves.state), view.pairs, 0
    for entry in range(count):
        while out.entries[entry] >= (step + 1) * pairs:
            step += 1
        out.entries[entry] = step * all_pairs + view.origin[out.entries[entry] - step * pairs]
    return count
