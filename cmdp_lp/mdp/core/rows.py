"""Several costs as the rows of one matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmdp_lp.limits import TIMED_PAIRS
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.core.costs import Cost
from cmdp_lp.mdp.core.process import Flow, Process

_MOST_DENSE_ROWS = 4


def dense(vector: Any) -> Floats:
    """Return the extremes of a matrix's rows or columns as an array, whichever kind it was."""
    return vector if isinstance(vector, np.ndarray) else vector.toarray().ravel()


def stack(mdp: Process, costs: Sequence[Cost]) -> Any:
    """Return the costs as the rows of a matrix: dense if they are few, otherwise sparse."""
    width = mdp.timed_keys
    if len(costs) <= _MOST_DENSE_ROWS and all(cost.keys.max(initial=0) < width for cost in costs):
        return np.array([np.bincount(cost.keys, cost.weights, width) for cost in costs], dtype=float)
    from scipy import sparse

    keys = np.concatenate([cost.keys for cost in costs])
    if keys.max(initial=0) >= width:
        TIMED_PAIRS.check(mdp.steps * mdp.pairs, "a constraint that varies by slot")
        width += mdp.steps * mdp.pairs
    pointers = np.cumsum([0, *(len(cost.keys) for cost in costs)])
    weights = np.concatenate([cost.weights for cost in costs])
    matrix = sparse.csr_array((weights, keys, pointers), shape=(len(costs), width))
    matrix.sum_duplicates()
    return matrix


def on_all_keys(mdp: Process, flow: Flow) -> Floats:
    """Return the flow's value on every key, those by slot included."""
    vector = np.zeros(mdp.timed_keys + mdp.steps * mdp.pairs)
    vector[: mdp.timed_keys] = flow.summary
    vector[mdp.timed_keys + flow.index] = flow.mass
    return vector
