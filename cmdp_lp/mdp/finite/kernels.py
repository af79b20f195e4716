"""The compiled loops: passes backward over values and forward over probability mass.

Weights come as rows of one entry per state-action pair, and slot t reads row ``t % len(weights)``.
An infinite weight bars the action. With non-negative weights a pass only adds non-negative terms,
so values as small as 1e-300 keep their digits.
"""

from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from lqg.numerics.compiling import kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint32]  # unsigned, so that indexing compiles without a test for negatives

# Values this close, relatively, differ by rounding alone.
TIE = 2.0**-46


class Moves(NamedTuple):
    """The transition matrix, split for speed: most actions either stay or make one move.

    The pairs of state s are ``pointers[s]:pointers[s + 1]``. Pair k remains in `state[k]` with
    probability `stay[k]` and goes to `target[k]` with probability `move[k]`. Any further outcomes
    are in compressed rows, whose `more_pointers` is empty if no pair has any.
    """

    pointers: Indices
    state: Indices
    stay: Floats
    target: Indices
    move: Floats
    more_pointers: Indices
    more_target: Indices
    more_move: Floats


class Window(NamedTuple):
    """State s matters in slots `first[s]` to `last[s]`; later it rests on the pair `idle[s]`."""

    first: Ints
    last: Ints
    idle: Ints


@numba.njit(inline="always")
def _expect(moves: Moves, pair: int, here: float, values: Floats) -> float:
    total = moves.stay[pair] * here + moves.move[pair] * values[moves.target[pair]]
    if len(moves.more_pointers):
        for more in range(moves.more_pointers[pair], moves.more_pointers[pair + 1]):
            total += moves.more_move[more] * values[moves.more_target[more]]
    return total


@numba.njit(inline="always")
def _spread(moves: Moves, pair: int, mass: float, after: Floats) -> None:
    after[moves.state[pair]] += mass * moves.stay[pair]
    after[moves.target[pair]] += mass * moves.move[pair]
    if len(moves.more_pointers):
        for more in range(moves.more_pointers[pair], moves.more_pointers[pair + 1]):
            after[moves.more_target[more]] += mass * moves.more_move[more]


@kernel
def distances(pointers: Indices, neighbours: Indices, start: NDArray[np.bool_], far: int) -> Ints:
    """Count the steps to each state from the nearest `start`, up to `far`."""
    steps = np.empty(len(start), np.int64)
    queue = np.empty(len(start), np.int64)
    head = tail = 0
    for state in range(len(start)):
        steps[state] = 0 if start[state] else far
        if start[state]:
            queue[tail] = state
            tail += 1
    while head < tail:
        state = queue[head]
        head += 1
        for edge in range(pointers[state], pointers[state + 1]):
            if steps[state] + 1 < steps[neighbours[edge]]:
                steps[neighbours[edge]] = steps[state] + 1
                queue[tail] = neighbours[edge]
                tail += 1
    return steps


@kernel
def adjacency(tails: Indices, heads: Indices, size: int) -> tuple[Indices, Indices]:
    """Group edges by their tails, as row pointers and heads."""
    pointers = np.zeros(size + 2, np.uint32)
    for tail in tails:
        pointers[tail + 2] += 1
    for state in range(size):
        pointers[state + 2] += pointers[state + 1]
    grouped = np.empty(len(heads), np.uint32)
    for edge in range(len(tails)):
        grouped[pointers[tails[edge] + 1]] = heads[edge]
        pointers[tails[edge] + 1] += 1
    return pointers[:-1], grouped


@kernel
def backward(moves: Moves, window: Window, weights: Floats, terminal: Floats, horizon: int) -> Floats:
    """Solve the Bellman equation: V[t, s] = min over pairs k of weight[t, k] + E V[t + 1, next]."""
    values = np.empty((horizon + 1, len(terminal)))
    for state in range(len(terminal)):
        values[horizon, state] = terminal[state]
    for slot in range(horizon - 1, -1, -1):
        weight, later, now = weights[slot % len(weights)], values[slot + 1], values[slot]
        for state in range(len(terminal)):
            best = here = later[state]
            if window.first[state] <= slot <= window.last[state]:
                best = np.inf
                for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                    value = weight[pair] + _expect(moves, pair, here, later)
                    best = value if value < best else best
            now[state] = best
    return values


@kernel
def tabulate(
    moves: Moves, window: Window, weights: Floats, values: Floats, tracked: Floats, initial: Floats
) -> tuple[NDArray[np.int32], Floats]:
    """Choose a best pair in every state; among ties, the first with least expected `tracked[0]`.

    Each row of `tracked` holds weights by pair, then by final state. Returns the pairs by slot and
    state, and each row's expected total when `initial` starts in each slot.
    """
    horizon, states, pairs = len(values) - 1, len(initial), len(moves.stay)
    table = np.empty((horizon, states), np.int32)
    totals = np.zeros((horizon, len(tracked)))
    later, now = np.empty((len(tracked), states)), np.empty((len(tracked), states))
    for row in range(len(tracked)):
        for state in range(states):
            later[row, state] = now[row, state] = tracked[row, pairs + state]
    for slot in range(horizon - 1, -1, -1):
        weight, ahead, second = weights[slot % len(weights)], values[slot + 1], later[0]
        for state in range(states):
            chosen = window.idle[state]
            if window.first[state] <= slot <= window.last[state]:
                tied = values[slot, state] + TIE * abs(values[slot, state])
                bar = np.inf
                for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                    if weight[pair] + _expect(moves, pair, ahead[state], ahead) <= tied:
                        value = tracked[0, pair] + _expect(moves, pair, second[state], second)
                        if value < bar:
                            chosen, bar = np.int64(pair), value - TIE * abs(value)
                for row in range(len(tracked)):
                    now[row, state] = tracked[row, chosen] + _expect(
                        moves, chosen, later[row, state], later[row]
                    )
            table[slot, state] = chosen
            if initial[state] > 0:
                for row in range(len(tracked)):
                    totals[slot, row] += initial[state] * now[row, state]
        later, now = now, later
    return table, totals


@kernel
def follow(
    moves: Moves, window: Window, weights: Floats, values: Floats, table: NDArray[np.int32], initial: Floats
) -> tuple[Ints, Floats, Floats]:
    """Run the policy in `table` forward or, if that is empty, the first best pair under `values`.

    Choosing only where the mass goes is what lets `backward` leave the choices out.
    Returns the fields of a `Flow`.
    """
    horizon, states, pairs = len(values) - 1, len(initial), len(moves.stay)
    index, masses = np.empty(horizon * states, np.int64), np.empty(horizon * states)
    summary = np.zeros(pairs + states + 1)
    now, after = initial.copy(), np.zeros(states)
    count = 0
    for slot in range(horizon):
        weight, ahead = weights[slot % len(weights)], values[slot + 1]
        for state in range(states):
            mass = now[state]
            if mass == 0:
                continue
            now[state] = 0
            chosen = np.int64(table[slot, state]) if len(table) else window.idle[state]
            if not len(table) and slot <= window.last[state]:
                bar = np.inf
                for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                    value = weight[pair] + _expect(moves, pair, ahead[state], ahead)
                    if value < bar:
                        chosen, bar = np.int64(pair), value - TIE * abs(value)
            index[count], masses[count] = slot * pairs + chosen, mass
            count += 1
            summary[chosen] += mass
            _spread(moves, chosen, mass, after)
        now, after = after, now
    for state in range(states):
        summary[pairs + state] = now[state]
    summary[-1] = 1
    return index[:count].copy(), masses[:count].copy(), summary


@kernel
def evaluate(
    moves: Moves, fallback: Ints, chosen: Ints, odds: Floats, initial: Floats, horizon: int
) -> tuple[Ints, Floats, Floats]:
    """Run a randomised policy forward, and return the fields of a `Flow`.

    `chosen` lists ``slot * pairs + pair`` in rising order, repeats allowed, and each state picks among
    its entries in proportion to `odds`. A state with none takes ``fallback[slot % len(fallback)]``.
    """
    states, pairs = len(initial), len(moves.stay)
    size = horizon * states + len(chosen)
    index, masses = np.empty(size, np.int64), np.empty(size)
    summary = np.zeros(pairs + states + 1)
    now, after = initial.copy(), np.zeros(states)
    count = entry = 0
    for slot in range(horizon):
        base = slot * pairs
        for state in range(states):
            mass = now[state]
            if mass == 0:
                continue
            now[state] = 0
            while entry < len(chosen) and chosen[entry] < base + moves.pointers[state]:
                entry += 1
            start, total = count, 0.0
            while entry < len(chosen) and chosen[entry] < base + moves.pointers[state + 1]:
                if odds[entry] > 0:
                    if count == start or index[count - 1] != chosen[entry]:
                        index[count], masses[count] = chosen[entry], 0.0
                        count += 1
                    masses[count - 1] += odds[entry]
                    total += odds[entry]
                entry += 1
            if count == start:
                index[count], masses[count], total = base + fallback[slot % len(fallback), state], 1.0, 1.0
                count += 1
            for taken in range(start, count):
                masses[taken] = mass * (masses[taken] / total)
                summary[index[taken] - base] += masses[taken]
                _spread(moves, index[taken] - base, masses[taken], after)
        now, after = after, now
    for state in range(states):
        summary[pairs + state] = now[state]
    summary[-1] = 1
    return index[:count].copy(), masses[:count].copy(), summary
