"""The compiled loops: sweeps over all of a process's pairs, and over the chain of one policy.

A process comes as compressed rows (`starts`, `targets`, `chances`), one for each pair. An empty row ends the
process. A chain holds only the `rates` of moves to other states and the `leak` out of it, so that its
matrix, ``I - discount * P``, is formed without a subtraction.
"""

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Indices, Ints
from lqg.numerics.compiling import kernel

Rows = tuple[Indices, Indices, Floats]
_ONE = np.uint32(1)


@kernel
def improve(
    rows: Rows,
    pointers: Indices,
    weights: Floats,
    discount: float,
    values: Floats,
    policy: Ints,
    leads: Floats,
    lost: float,
) -> tuple[float, float, float, int]:
    """Make `policy` greedy. Return the least and greatest residual, the largest value, and the changes.

    Each state's pair has a lead over its others, and they are skipped if `lost` leaves some of that.
    """
    starts, targets, chances = rows
    low, high, size, changes = np.inf, -np.inf, 0.0, 0
    for state in range(np.uint32(len(values))):
        best, second, choice, lead = np.inf, np.inf, np.uint32(policy[state]), leads[state] - lost
        first, last = pointers[state], pointers[state + _ONE]
        if lead > 0:
            first, last = choice, np.uint32(choice + _ONE)
        for pair in range(first, last):
            ahead = 0.0
            if discount:
                for entry in range(starts[pair], starts[pair + _ONE]):
                    ahead += chances[entry] * values[targets[entry]]
            total = weights[pair] + discount * ahead
            choice = np.uint32(pair) if total < best else choice
            second, best = min(second, max(best, total)), min(best, total)
        changes += choice != policy[state]
        policy[state], leads[state] = choice, lead if lead > 0 else second - best
        residual = best - values[state]
        low, high, size = min(low, residual), max(high, residual), max(size, abs(values[state]))
    return low, high, size, changes


@kernel
def relax(
    rows: Rows,
    pointers: Indices,
    weights: Floats,
    discount: float,
    shift: float,
    values: Floats,
    policy: Ints,
    backward: bool,
) -> float:
    """Make one greedy Gauss-Seidel sweep on the weights less `shift`. Return the greatest change."""
    starts, targets, chances = rows
    count, moved = len(values), 0.0
    for turn in range(count):
        state = np.uint32(count - 1 - turn if backward else turn)
        best, choice = np.inf, pointers[state]
        for pair in range(pointers[state], pointers[state + _ONE]):
            ahead = stay = 0.0
            for entry in range(starts[pair], starts[pair + _ONE]):
                if targets[entry] == state:
                    stay = chances[entry]
                else:
                    ahead += chances[entry] * values[targets[entry]]
            total = weights[pair] - shift + discount * ahead
            if stay:
                total *= 1 / (1 - discount * stay)
            choice = pair if total < best else choice
            best = min(best, total)
        moved = max(moved, abs(best - values[state]))
        values[state], policy[state] = best, choice
    return moved


@kernel
def drifts(rows: Rows, owner: Ints, values: Floats) -> tuple[Floats, Floats]:
    """Return the expected change of `values` under each pair, and the size of the terms in that sum."""
    starts, targets, chances = rows
    drift, size = np.empty(len(owner)), np.empty(len(owner))
    for pair in range(len(owner)):
        here = values[owner[pair]]
        change, terms = (-here, abs(here)) if starts[pair] == starts[pair + 1] else (0.0, 0.0)
        for entry in range(starts[pair], starts[pair + 1]):
            if targets[entry] != owner[pair]:
                change += chances[entry] * (values[targets[entry]] - here)
                terms += chances[entry] * (abs(values[targets[entry]]) + abs(here))
        drift[pair], size[pair] = change, terms
    return drift, size


@kernel
def gather(rows: Rows, policy: Ints, discount: float, chain: Rows, leak: Floats, diagonal: Floats) -> None:
    """Fill in the chain of `policy`, in which -1 ends it."""
    starts, targets, chances = rows
    begins, heads, rates = chain
    filled = np.uint64(0)
    begins[0] = 0
    for state in range(np.uint32(len(policy))):
        pair, lost, moved = np.uint32(policy[state]), 1.0, 0.0
        if policy[state] >= 0:
            for entry in range(starts[pair], starts[pair + _ONE]):
                head, rate, lost = targets[entry], discount * chances[entry], 1 - discount
                if head != state:
                    heads[filled], rates[filled] = head, rate
                    filled += _ONE
                    moved += rate
        begins[state + _ONE], leak[state], diagonal[state] = filled, lost, lost + moved


@kernel
def jacobi(chain: Rows, diagonal: Floats, given: Floats, old: Floats, new: Floats) -> float:
    """Take one step of the chain from `old` to `new`. Return the span of the change."""
    begins, heads, rates = chain
    low, high = np.inf, -np.inf
    for state in range(np.uint32(len(old))):
        ahead = 0.0
        for entry in range(begins[state], begins[state + _ONE]):
            ahead += rates[entry] * old[heads[entry]]
        change = ahead + (given[state] - diagonal[state] * old[state])
        new[state] = old[state] + change
        low, high = change if change < low else low, change if change > high else high
    return high - low


@kernel
def seidel(chain: Rows, inverse: Floats, given: Floats, values: Floats, backward: bool) -> float:
    """Make one Gauss-Seidel sweep, with the `inverse` of the diagonal. Return the sum of the changes."""
    begins, heads, rates = chain
    count, moved = len(values), 0.0
    for turn in range(count):
        state = np.uint32(count - 1 - turn if backward else turn)
        total = given[state]
        for entry in range(begins[state], begins[state + _ONE]):
            total += rates[entry] * values[heads[entry]]
        total *= inverse[state]
        moved += abs(total - values[state])
        values[state] = total
    return moved


@kernel
def imbalance(chain: Rows, leak: Floats, residual: Floats, lost: Floats, mass: Floats) -> None:
    """Add each state's inflow less its outflow to `residual`, and what rounding took from that to `lost`."""
    begins, heads, rates = chain
    for state in range(np.uint32(len(mass))):
        out = leak[state] * mass[state]
        for entry in range(begins[state], begins[state + _ONE] + _ONE):
            if entry < begins[state + _ONE]:
                head, term = heads[entry], rates[entry] * mass[state]
                out += term
            else:
                head, term = state, -out
            # A state can have a million sources, so the sum is compensated.
            total = residual[head] + term
            kept = total - residual[head]
            lost[head] += (residual[head] - (total - kept)) + (term - kept)
            residual[head] = total


@kernel
def eliminate(
    chain: Rows, leak: Floats, backward: bool, spare: int, lower: Rows, upper: Rows, scratch: Floats
) -> bool:
    """Factor the chain, taking the states in order, unless that fills in. `scratch[0]` gets 1 / pivots.

    Each pivot is the sum of what leaves its state (Grassmann, Taksar and Heyman), so nothing cancels.
    """
    begins, heads, rates = chain
    (low_begins, low_heads, low_rates), (up_begins, up_heads, up_rates) = lower, upper
    inverse, leaks, row = scratch[0], scratch[1], scratch[2]
    count, lows, ups, work = len(leak), 0, 0, np.int64(0)
    low_begins[0] = up_begins[0] = 0
    for turn in range(count):
        state = np.uint32(count - 1 - turn if backward else turn)
        if max(lows, ups) + count > len(low_heads):
            return False
        work = max(work, np.int64(0)) - 12 * (1 + np.int64(begins[state + _ONE]) - np.int64(begins[state]))
        done, factor, lost = lows, 1.0, leak[state]
        first, last, columns, terms = begins[state], begins[state + _ONE], heads, rates
        while True:
            for entry in range(first, last):
                head, term = columns[entry], factor * terms[entry]
                if head != state and term > 0:
                    if row[head] == 0:
                        if (head > state) == backward:
                            low_heads[np.uint64(lows)] = head
                            lows += 1
                        else:
                            up_heads[np.uint64(ups)] = head
                            ups += 1
                    row[head] += term
            if done == lows:
                break
            work += np.int64(last) - np.int64(first) + lows - done
            if work > spare:
                return False
            at = np.uint64(done)
            for other in range(at + _ONE, np.uint64(lows)):
                if (low_heads[other] > low_heads[at]) == backward:
                    low_heads[at], low_heads[other] = low_heads[other], low_heads[at]
            pivot = low_heads[at]
            low_rates[at] = factor = row[pivot] * inverse[pivot]
            row[pivot], lost, done = 0.0, lost + factor * leaks[pivot], done + 1
            place = np.uint32(count - 1 - pivot if backward else pivot)
            first, last, columns, terms = up_begins[place], up_begins[place + _ONE], up_heads, up_rates
        leaks[state] = lost
        for entry in range(np.uint64(up_begins[turn]), np.uint64(ups)):
            up_rates[entry], row[up_heads[entry]] = row[up_heads[entry]], 0.0
            lost += up_rates[entry]
        inverse[state] = 1 / max(lost, 1e-300)
        low_begins[turn + 1], up_begins[turn + 1] = lows, ups
    return True


@kernel
def substitute(
    factor: Rows, values: Floats, backward: bool, down: bool, transposed: bool, scale: Floats
) -> None:
    """Solve with one triangle of `eliminate`, `down` its rows or up. An empty `scale` stands for ones."""
    begins, heads, rates = factor
    count = len(values)
    for turn in range(count):
        place = np.uint32(turn if down else count - 1 - turn)
        state = np.uint32(count - 1 - place if backward else place)
        total, unit = values[state], scale[state] if len(scale) else 1.0
        if transposed:
            for entry in range(begins[place], begins[place + _ONE]):
                values[heads[entry]] += rates[entry] * unit * total
        else:
            for entry in range(begins[place], begins[place + _ONE]):
                total += rates[entry] * values[heads[entry]]
        values[state] = total * unit


@kernel
def prune(sources: Rows, owner: Ints, kept: NDArray[np.bool_], left: Ints, dead: Ints, count: int) -> None:
    """Drop the pairs that can lead to the first `count` of `dead`, and so on from states with none `left`."""
    begins, pairs, _ = sources
    while count:
        count -= 1
        state = dead[count]
        for entry in range(begins[state], begins[state + 1]):
            pair = pairs[entry]
            if kept[pair]:
                kept[pair] = False
                left[owner[pair]] -= 1
                if not left[owner[pair]]:
                    dead[count] = owner[pair]
                    count += 1
