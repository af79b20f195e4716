"""The compiled loops: passes backward over values and forward over probability mass.

Weights come as rows of one entry per state-action pair: one row for each step, or fewer that repeat over
the slots. An infinite weight bars the action. With non-negative weights a pass only adds non-negative
terms, so values as small as 1e-300 keep their digits.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Indices, Ints
from lqg.numerics.compiling import kernel

# Values this close, relatively, differ by rounding alone.
TIE = 2.0**-46


class Moves(NamedTuple):
    """The transition matrix, split for speed: most actions either stay or make one move.

    The pairs of state s are ``pointers[s]:pointers[s + 1]``. Pair k remains in `state[k]` with
    probability `stay[k]` and goes to `target[k]` with probability `move[k]`. Any further outcomes
    are in compressed rows, whose `more_pointers` is empty if no pair has any.

    Transitions that vary are stored once each, in layers: all but `pointers` and `state` then have
    pair k at ``layer * pairs + k``, and ``cycle[phase, slot % width]`` is the layer that holds.
    """

    pointers: Indices
    state: Indices
    stay: Floats
    target: Indices
    move: Floats
    more_pointers: Indices
    more_target: Indices
    more_move: Floats
    cycle: Indices


class Window(NamedTuple):
    """State s matters in slots `first[s]` to `last[s]`; later it rests on the pair `idle[s]`."""

    first: Ints
    last: Ints
    idle: Ints


@numba.njit(inline="always")
def _layer(moves: Moves, phase: int, slot: int) -> np.uint64:
    return np.uint64(moves.cycle[phase, slot % moves.cycle.shape[1]]) * np.uint64(len(moves.state))


@numba.njit(inline="always")
def _row(rows: Any, phase: int, slot: int, horizon: int) -> Any:
    return rows[phase * horizon + slot if len(rows) > horizon else slot % len(rows)]


@numba.njit(inline="always")
def _later(values: Floats, phase: int, slot: int, horizon: int) -> Any:
    return values[phase * horizon + slot + 1 if slot + 1 < horizon else len(values) - 1]


@numba.njit(inline="always")
def _expect(moves: Moves, layer: np.uint64, pair: Any, here: float, values: Floats) -> float:
    row = layer + np.uint64(pair)
    total = moves.stay[row] * here + moves.move[row] * values[moves.target[row]]
    if len(moves.more_pointers):
        for more in range(moves.more_pointers[row], moves.more_pointers[row + np.uint64(1)]):
            total += moves.more_move[more] * values[moves.more_target[more]]
    return total


@numba.njit(inline="always")
def _spread(moves: Moves, layer: np.uint64, pair: Any, mass: float, after: Floats) -> None:
    row = layer + np.uint64(pair)
    after[moves.state[pair]] += mass * moves.stay[row]
    after[moves.target[row]] += mass * moves.move[row]
    if len(moves.more_pointers):
        for more in range(moves.more_pointers[row], moves.more_pointers[row + np.uint64(1)]):
            after[moves.more_target[more]] += mass * moves.more_move[more]


@kernel
def distances(tails: Indices, heads: Indices, start: NDArray[np.bool_], far: int) -> Ints:
    """Count the edges to each state from the nearest `start`, up to `far`.

    SciPy's search spends longer checking its arguments than a small solve takes altogether.
    """
    # Each state's edges form a chain: its `latest`, and then each one's `earlier`.
    latest, earlier = np.empty(len(start), np.int64), np.empty(len(tails), np.int64)
    steps, queue = np.empty(len(start), np.int64), np.empty(len(start), np.int64)
    done = waiting = 0
    for state in range(len(start)):
        latest[state], steps[state] = -1, 0 if start[state] else far
        if start[state]:
            queue[waiting] = state
            waiting += 1
    for edge in range(len(tails)):
        earlier[edge], latest[tails[edge]] = latest[tails[edge]], edge
    while done < waiting:
        state, edge = queue[done], latest[queue[done]]
        done += 1
        while edge >= 0:
            if steps[state] + 1 < steps[heads[edge]]:
                steps[heads[edge]], queue[waiting] = steps[state] + 1, heads[edge]
                waiting += 1
            edge = earlier[edge]
    return steps


@kernel
def backward(moves: Moves, window: Window, weights: Floats, terminal: Floats, horizon: int) -> Floats:
    """Solve the Bellman equation: V[t, s] = min over pairs k of weight[t, k] + E V[t + 1, next]."""
    values = np.empty((len(moves.cycle) * horizon + 1, len(terminal)))
    for state in range(len(terminal)):
        values[-1, state] = terminal[state]
    for phase in range(len(moves.cycle)):
        for slot in range(horizon - 1, -1, -1):
            layer, weight = _layer(moves, phase, slot), _row(weights, phase, slot, horizon)
            later, now = _later(values, phase, slot, horizon), values[phase * horizon + slot]
            for state in range(len(terminal)):
                best = here = later[state]
                if window.first[state] <= slot <= window.last[state]:
                    best = np.inf
                    for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                        value = weight[pair] + _expect(moves, layer, pair, here, later)
                        best = value if value < best else best
                now[state] = best
    return values


@kernel
def tabulate(
    moves: Moves, window: Window, weights: Floats, values: Floats, tracked: Floats, initial: Floats
) -> tuple[NDArray[np.int32], Floats]:
    """Choose a best pair in every state; among ties, the first with least expected `tracked[0]`.

    Each row of `tracked` holds weights by pair, then by final state. Returns the pairs by step and
    state, and each row's expected total when `initial` starts in each step.
    """
    steps, states, pairs = len(values) - 1, len(initial), len(moves.state)
    horizon = steps // len(moves.cycle)
    table, totals = np.empty((steps, states), np.int32), np.empty((steps, len(tracked)))
    later, now = np.empty((len(tracked), states)), np.empty((len(tracked), states))
    for step in range(steps - 1, -1, -1):
        phase, slot = step // horizon, step % horizon
        for row in range(len(tracked)):
            totals[step, row] = 0
            for state in range(states if slot == horizon - 1 else 0):
                later[row, state] = now[row, state] = tracked[row, pairs + state]
        layer, weight = _layer(moves, phase, slot), _row(weights, phase, slot, horizon)
        ahead, second = _later(values, phase, slot, horizon), later[0]
        for state in range(states):
            chosen = window.idle[state]
            if window.first[state] <= slot <= window.last[state]:
                tied = values[step, state] + TIE * abs(values[step, state])
                bar = np.inf
                for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                    if weight[pair] + _expect(moves, layer, pair, ahead[state], ahead) <= tied:
                        value = tracked[0, pair] + _expect(moves, layer, pair, second[state], second)
                        if value < bar:
                            chosen, bar = np.int64(pair), value - TIE * abs(value)
                for row in range(len(tracked)):
                    onward = _expect(moves, layer, chosen, later[row, state], later[row])
                    now[row, state] = tracked[row, chosen] + onward
            table[step, state] = chosen
            if initial[state] > 0:
                for row in range(len(tracked)):
                    totals[step, row] += initial[state] * now[row, state]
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
    steps, states, pairs, phases = len(values) - 1, len(initial), len(moves.state), len(moves.cycle)
    index, masses = np.empty(steps * states, np.int64), np.empty(steps * states)
    summary, now, after = np.zeros(pairs + states + 1), np.zeros(states), np.zeros(states)
    horizon, count = steps // phases, 0
    for phase in range(phases):
        for state in range(states):
            now[state] = initial[state] / phases
        for slot in range(horizon):
            layer, weight = _layer(moves, phase, slot), _row(weights, phase, slot, horizon)
            step, ahead = phase * horizon + slot, _later(values, phase, slot, horizon)
            for state in range(states):
                mass = now[state]
                if mass == 0:
                    continue
                now[state] = 0
                chosen = np.int64(table[step, state]) if len(table) else window.idle[state]
                if not len(table) and slot <= window.last[state]:
                    bar = np.inf
                    for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                        value = weight[pair] + _expect(moves, layer, pair, ahead[state], ahead)
                        if value < bar:
                            chosen, bar = np.int64(pair), value - TIE * abs(value)
                index[count], masses[count] = step * pairs + chosen, mass
                count += 1
                summary[chosen] += mass
                _spread(moves, layer, chosen, mass, after)
            now, after = after, now
        for state in range(states):
            summary[pairs + state] += now[state]
    summary[-1] = 1
    return index[:count].copy(), masses[:count].copy(), summary


@kernel
def evaluate(
    moves: Moves, fallback: Ints, chosen: Ints, odds: Floats, initial: Floats, horizon: int
) -> tuple[Ints, Floats, Floats]:
    """Run a randomised policy forward, and return the fields of a `Flow`.

    `chosen` lists ``step * pairs + pair`` in rising order, repeats allowed, and each state picks among
    its entries in proportion to `odds`. A state with none takes its pair in `fallback`.
    """
    states, pairs, phases = len(initial), len(moves.state), len(moves.cycle)
    size = phases * horizon * states + len(chosen)
    index, masses = np.empty(size, np.int64), np.empty(size)
    summary, now, after = np.zeros(pairs + states + 1), np.zeros(states), np.zeros(states)
    count = entry = 0
    for phase in range(phases):
        for state in range(states):
            now[state] = initial[state] / phases
        for slot in range(horizon):
            layer, spare = _layer(moves, phase, slot), _row(fallback, phase, slot, horizon)
            base = (phase * horizon + slot) * pairs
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
                    index[count], masses[count], total = base + spare[state], 1.0, 1.0
                    count += 1
                for taken in range(start, count):
                    masses[taken] = mass * (masses[taken] / total)
                    summary[index[taken] - base] += masses[taken]
                    _spread(moves, layer, index[taken] - base, masses[taken], after)
            now, after = after, now
        for state in range(states):
            summary[pairs + state] += now[state]
    summary[-1] = 1
    return index[:count].copy(), masses[:count].copy(), summary
