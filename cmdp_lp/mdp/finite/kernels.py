"""The compiled loops: passes backward over values and forward over probability mass.

Weights come as rows of one entry per state-action pair: one row for each step, or fewer that repeat over
the slots. An infinite weight bars the action. With non-negative weights a pass only adds non-negative
terms, so values as small as 1e-300 keep their digits.

The loops fill arrays that their callers allocate, which halves the time that they take to compile.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from cmdp_lp.mdp.core.arrays import Floats, Indices, Ints
from lqg.numerics.compiling import Function, kernel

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


class Trail(NamedTuple):
    """Room for the fields of a `Flow`, and two rows of masses by state. The last two start as zeros."""

    entries: Ints
    mass: Floats
    summary: Floats
    masses: Floats


Table = NDArray[np.int32]
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
#: Compiles a loop that allocates nothing, and so needs no counting of references.
loop: Callable[[Function], Function] = partial(kernel, **_OPTIONS)
#: The same for a loop that only compiled code calls.
inner: Callable[[Function], Function] = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
_inline = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


@_inline
def _moment(moves: Moves, rows: int, step: int, horizon: int) -> tuple[int, np.uint64, int, int]:
    """Return a step's slot, its layer's first row in `moves`, its row of weights, and the next step."""
    phase, slot = step // horizon, step % horizon
    layer = np.uint64(moves.cycle[phase, slot % moves.cycle.shape[1]] * len(moves.state))
    later = step + 1 if slot + 1 < horizon else len(moves.cycle) * horizon
    return slot, layer, step if rows > horizon else slot % rows, later


@_inline
def _expect(moves: Moves, row: np.uint64, here: float, values: Floats) -> float:
    total = moves.stay[row] * here + moves.move[row] * values[moves.target[row]]
    if len(moves.more_pointers):
        for more in range(moves.more_pointers[row], moves.more_pointers[row + np.uint64(1)]):
            total += moves.more_move[more] * values[moves.more_target[more]]
    return total


@_inline
def _spread(moves: Moves, row: np.uint64, state: int, mass: float, after: Floats) -> None:
    after[state] += mass * moves.stay[row]
    after[moves.target[row]] += mass * moves.move[row]
    if len(moves.more_pointers):
        for more in range(moves.more_pointers[row], moves.more_pointers[row + np.uint64(1)]):
            after[moves.more_target[more]] += mass * moves.more_move[more]


@loop
def distances(tails: Indices, heads: Indices, steps: Ints, room: Ints) -> None:
    """Lower `steps` to the number of edges from a state where it is 0. `room` is as in `MDP.distances`.

    SciPy's search spends longer checking its arguments than a small solve takes altogether.
    """
    # Each state's edges form a chain: its `latest`, and then each one's `earlier`.
    latest, queue, earlier = room, room[len(steps) :], room[2 * len(steps) :]
    done = waiting = 0
    for state in range(len(steps)):
        latest[state], queue[waiting] = -1, state
        waiting += steps[state] == 0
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


@loop
def backward(moves: Moves, window: Window, weights: Floats, values: Floats) -> None:
    """Solve V[t, s] = min over pairs k of weight[t, k] + E V[t + 1, next], given the last row of V."""
    horizon = (len(values) - 1) // len(moves.cycle)
    for step in range(len(values) - 2, -1, -1):
        slot, layer, row, after = _moment(moves, len(weights), step, horizon)
        weight, later, now = weights[row], values[after], values[step]
        for state in range(len(now)):
            best = here = later[state]
            if window.first[state] <= slot <= window.last[state]:
                best = np.inf
                for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                    value = weight[pair] + _expect(moves, layer + pair, here, later)
                    best = value if value < best else best
            now[state] = best


@loop
def tabulate(
    moves: Moves,
    window: Window,
    weights: Floats,
    values: Floats,
    tracked: Floats,
    table: Table,
    ahead: Floats,
) -> None:
    """Put a best pair for every step and state in `table`; among ties, the first with least of a cost.

    `tracked` has that cost's weights by pair, and then those of any others. `ahead` gets each one's
    expected total to go, by cost, step and state, given its last step.
    """
    horizon = len(table) // len(moves.cycle)
    for step in range(len(table) - 1, -1, -1):
        slot, layer, row, after = _moment(moves, len(weights), step, horizon)
        weight, later, second = weights[row], values[after], ahead[0, after]
        for state in range(len(later)):
            chosen = np.uint64(window.idle[state])
            if window.first[state] <= slot <= window.last[state]:
                tied, bar = values[step, state] + TIE * abs(values[step, state]), np.inf
                for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                    if weight[pair] + _expect(moves, layer + pair, later[state], later) <= tied:
                        value = tracked[0, pair] + _expect(moves, layer + pair, second[state], second)
                        if value < bar:
                            chosen, bar = np.uint64(pair), value - TIE * abs(value)
            table[step, state] = chosen
            for cost in range(len(tracked)):
                onward = _expect(moves, layer + chosen, ahead[cost, after, state], ahead[cost, after])
                ahead[cost, step, state] = tracked[cost, chosen] + onward


@loop
def follow(moves: Moves, window: Window, weights: Floats, values: Floats, initial: Floats, out: Trail) -> int:
    """Take the first best pair under `values` wherever the mass goes, and count the entries of `out`.

    Choosing only there is what lets `backward` leave the choices out.
    """
    horizon, pairs, count = (len(values) - 1) // len(moves.cycle), len(moves.state), 0
    for step in range(len(values) - 1):
        slot, layer, row, after = _moment(moves, len(weights), step, horizon)
        now, onward = initial if slot == 0 else out.masses[slot % 2], out.masses[1 - slot % 2]
        weight, later = weights[row], values[after]
        for state in range(len(now)):
            if now[state] == 0:
                continue
            mass, out.masses[slot % 2, state] = now[state], 0
            chosen, bar = np.uint64(window.idle[state]), np.inf
            if slot <= window.last[state]:
                for pair in range(moves.pointers[state], moves.pointers[state + 1]):
                    value = weight[pair] + _expect(moves, layer + pair, later[state], later)
                    if value < bar:
                        chosen, bar = np.uint64(pair), value - TIE * abs(value)
            out.entries[count], out.mass[count] = step * pairs + np.int64(chosen), mass
            count += 1
            out.summary[chosen] += mass
            _spread(moves, layer + chosen, state, mass, onward if slot + 1 < horizon else out.summary[pairs:])
    return count


@loop
def evaluate(
    moves: Moves, fallback: Table, chosen: Ints, odds: Floats, initial: Floats, horizon: int, out: Trail
) -> int:
    """Run a randomised policy forward, and count the entries of `out`.

    `chosen` lists ``step * pairs + pair`` in rising order, repeats allowed, and each state picks among
    its entries in proportion to `odds`. A state with none takes its pair in `fallback`.
    """
    pairs, count, entry = len(moves.state), 0, 0
    for step in range(len(moves.cycle) * horizon):
        slot, layer, row, _ = _moment(moves, len(fallback), step, horizon)
        now, base = initial if slot == 0 else out.masses[slot % 2], step * pairs
        onward = out.masses[1 - slot % 2] if slot + 1 < horizon else out.summary[pairs:]
        for state in range(len(now)):
            if now[state] == 0:
                continue
            mass, out.masses[slot % 2, state] = now[state], 0
            start, total = count, 0.0
            while entry < len(chosen) and chosen[entry] < base + moves.pointers[state + 1]:
                if odds[entry] > 0 and chosen[entry] >= base + moves.pointers[state]:
                    if count == start or out.entries[count - 1] != chosen[entry]:
                        out.entries[count], out.mass[count] = chosen[entry], 0.0
                        count += 1
                    out.mass[count - 1] += odds[entry]
                    total += odds[entry]
                entry += 1
            if count == start:
                out.entries[count], out.mass[count], total = base + fallback[row, state], 1.0, 1.0
                count += 1
            for taken in range(start, count):
                pair, share = np.uint64(out.entries[taken] - base), mass * (out.mass[taken] / total)
                out.mass[taken] = share
                out.summary[pair] += share
                _spread(moves, layer + pair, state, share, onward)
    return count
