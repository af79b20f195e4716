"""Column generation as one compiled loop, which prices in the corridor and certifies on the whole.

A pass over the whole MDP either proves the best mixture optimal, or finds a policy whose states join the
corridor. Passes over the corridor then run until nothing in it can improve the mixture.
"""

from functools import partial
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.corridor.simplex import Simplex, add_rows, optimise
from cmdp_lp.mdp.corridor.views import Terms, View, bound_at, cut, reply, select
from cmdp_lp.mdp.finite.kernels import Moves, Trail, Window, inner
from lqg.numerics.compiling import kernel

# The more limits bind, the more wildly the mixture's prices swing, and the less far a pass follows them.
_CAUTION = 0.08
# A corridor that takes more policies than this is likely to be too narrow still.
_ROUND = 25
# Priced costs that differ by this share of their terms differ by rounding.
ROUNDING = 1e-13
#: A policy's entries and their masses, and some keys of its summary with their values.
Part = tuple[Ints, Floats, Ints, Floats]


class Prices(NamedTuple):
    """Those of the mixture, those that proved the best bound in the corridor, and those to try next."""

    mixture: Floats
    best: Floats
    trial: Floats


@partial(kernel, no_cfunc_wrapper=True, error_model="numpy")
def generate(
    whole: View, lp: Simplex, prices: Prices, tolerance: float, out: Trail, weights: Floats, values: Floats
) -> tuple[list[Part], float, int]:
    """Improve the mixture in `lp`, starting at `prices.trial`, until it is proven or `lp` is full.

    Returns the policies that it mixes with the first, a bound, and the number of passes over the whole.
    The last of those proved the bound at `prices.trial`, and left its `weights` and `values`.
    """
    pool = [(out.entries[:0], out.mass[:0], whole.origin, out.summary)]
    inside, priced = np.zeros(len(whole.start), np.bool_), np.empty(len(whole.origin))
    part, part_weights, part_values = whole, weights, values
    cost, best, step, passes, on_whole = lp.totals[0, 0], -np.inf, 1.0, 0, True
    several, settled, since = len(prices.best) > 2, True, 0
    while True:
        view, at, ahead = (whole, weights, values) if on_whole else (part, part_weights, part_values)
        bound, policy = bound_at(view, prices.trial, priced, at, ahead), len(pool)
        passes += on_whole
        if on_whole and (bound >= _enough(cost, prices.trial, tolerance) or policy == len(lp.totals)):
            break
        count = reply(view, at, ahead, out, lp.totals[policy])
        helps = _priced(lp.totals[policy], prices.mixture) < _enough(cost, prices.mixture, 0.0)
        if helps:
            summary = out.summary[: len(view.origin)].copy()
            pool.append((out.entries[:count].copy(), out.mass[:count].copy(), view.origin, summary))
            add_rows(lp, policy)
            cost = optimise(lp, policy + 1, prices.mixture)
        if on_whole:
            if not _widen(inside, whole.moves, out.summary) and not helps and settled:
                break
            since = policy
            part = _corridor(whole, inside)
            part_weights, part_values = np.empty(part.barred.shape), np.empty((len(values), len(part.start)))
        exhausted = (step == 1) & (not helps) & (not on_whole)
        if on_whole or exhausted or bound > best:
            best = bound
            _blend(prices.best, prices.best, prices.trial, 1.0)
        # One limit's search ends on the mixture's own price, which is the gain from relaxing it.
        solved = several & (not on_whole) & (best >= _enough(cost, prices.best, tolerance / 2))
        settled = exhausted | solved
        on_whole = settled | (len(pool) == len(lp.totals)) | (len(pool) > since + _ROUND)
        step = 0.0 if on_whole else 1 / (1 + _CAUTION * max(lp.size[0] - 2, 0)) if helps else 1.0
        _blend(prices.trial, prices.best, prices.mixture, step)
    return [pool[policy] for policy in lp.basis if policy > 0], bound, passes


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")
def _corridor(whole: View, inside: NDArray[np.bool_]) -> View:
    origin, place = np.empty(len(whole.origin), np.int64), np.empty(len(whole.origin), np.int64)
    (pairs, states), terms = select(whole, inside, origin, place), len(whole.terms.key)
    old, rows, u32, i64 = whole.moves, len(whole.moves.stay) // whole.pairs * pairs, np.uint32, np.int64
    arrays = (
        np.empty(states + 1, u32),
        np.empty(pairs, u32),
        np.empty(rows),
        np.empty(rows, u32),
        np.empty(rows),
    )
    moves = Moves(*arrays, old.more_pointers, old.more_target, old.more_move, old.cycle)
    window = Window(np.empty(states, i64), np.empty(states, i64), np.empty(states, i64))
    costs = np.empty(len(whole.terms.pointers), i64), np.empty(terms, i64), np.empty(terms)
    barred, kept = np.empty((len(whole.barred), pairs)), Terms(*costs, whole.terms.bounds, whole.terms.units)
    part = View(moves, window, np.empty(states), barred, kept, origin[: pairs + states + 1], whole.pairs)
    cut(whole, place, part)
    return part


@inner
def _widen(inside: NDArray[np.bool_], moves: Moves, summary: Floats) -> bool:
    """Take in the states of the pairs that a policy takes, and say whether any is new."""
    grew = False
    for pair in range(len(moves.state)):
        if summary[pair] > 0 and not (inside[moves.state[pair]] and inside[moves.target[pair]]):
            inside[moves.state[pair]] = inside[moves.target[pair]] = grew = True
    return grew


@inner
def _enough(cost: float, prices: Floats, tolerance: float) -> float:
    size = abs(cost)
    for limit in range(1, len(prices)):
        size += prices[limit]
    return cost - tolerance * abs(cost) - ROUNDING * size


@inner
def _priced(totals: Floats, prices: Floats) -> float:
    total = 0.0
    for row in range(len(prices)):
        total += prices[row] * totals[row]
    return total


@inner
def _blend(out: Floats, start: Floats, end: Floats, step: float) -> None:
    for limit in range(1, len(out)):
        out[limit] = (1 - step) * start[limit] + step * end[limit]
