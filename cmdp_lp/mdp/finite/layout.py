"""The flow constraints of the LP: one variable for the probability of each pair in each step."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmdp_lp import limits
from cmdp_lp.mdp.core.process import Layout
from cmdp_lp.mdp.finite.process import MDP


def layout(mdp: MDP, live: NDArray[np.bool_]) -> Layout:
    """Build the LP over the `live` states. Mass that leaves them is taken to rest where it lands."""
    counts = np.diff(mdp.moves.pointers).astype(np.int64)
    limits.LP_VARIABLES.check(live.sum(axis=0) @ counts, "the LP")
    states = np.flatnonzero(live)
    step_of_row, state_of_row = np.divmod(states, mdp.states)
    widths = counts[state_of_row]
    row = np.repeat(np.arange(len(states)), widths)
    pair = np.arange(len(row)) + (mdp.moves.pointers[state_of_row] - (widths.cumsum() - widths))[row]
    kept = mdp.allows(step_of_row[row] * mdp.pairs + pair)
    row, pair = row[kept], pair[kept]
    step, variable = step_of_row[row], np.arange(len(row))
    index = step * mdp.pairs + pair

    row_of_state = np.full((mdp.steps + 1) * mdp.states, -1)
    row_of_state[states] = np.arange(len(states))
    outcomes = mdp.transitions[mdp.rows(index)].tocoo()
    onward = row_of_state[mdp.after(step[outcomes.row]) * mdp.states + outcomes.col]
    goes_on, ends = onward >= 0, onward < 0

    ones = np.ones(len(row))
    balance = _assemble(
        (len(states), len(row)),
        (row, variable, ones),
        (onward[goes_on], outcomes.row[goes_on], -outcomes.data[goes_on]),
    )
    starts = variable[step % mdp.horizon == 0]
    lift = _assemble(
        (mdp.timed_keys + mdp.steps * mdp.pairs, len(row)),
        (pair, variable, ones),
        (mdp.pairs + outcomes.col[ends], outcomes.row[ends], outcomes.data[ends]),
        (np.full(len(starts), mdp.timed_keys - 1), starts, ones[starts]),
        (mdp.timed_keys + index, variable, ones),
    )
    supply = np.where(step_of_row % mdp.horizon, 0.0, mdp.initial[state_of_row] / mdp.phases)
    return Layout(index, states, balance, supply, lift)


def _assemble(shape: tuple[int, int], *blocks: tuple[Any, Any, Any]) -> Any:
    from scipy import sparse

    rows, columns, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
