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


def extremes(matrix: Any) -> tuple[Floats, Floats]:
    """Return each row's least and greatest weight, counting 0 among them."""
    if isinstance(matrix, np.ndarray):
        return matrix.min(axis=1, initial=0.0), matrix.max(axis=1, initial=0.0)
    # SciPy's own take longer than a whole solve. What follows an empty row's start belongs to others.
    starts, filled, weights = matrix.indptr[:-1], np.diff(matrix.indptr) > 0, np.append(matrix.data, 0.0)
    least, most = np.minimum.reduceat(weights, starts), np.maximum.reduceat(weights, starts)
    return np.minimum(least, 0.0) * filled, np.maximum(most, 0.0) * filled


def stack(mdp: Process, costs: Sequence[Cost]) -> Any:
    """Return the costs as the rows of a matrix: dense if they are few, otherwise sparse."""
    width = mdp.timed_keys
    if len(costs) <= _MOST_DENSE_ROWS and not any(_is_timed(cost, width) for cost in costs):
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


def _is_timed(cost: Cost, width: int) -> bool:
    return (cost.space is None or cost.space.horizon is not None) and cost.keys.max(initial=0) >= width


def on_all_keys(mdp: Process, flow: Flow) -> Floats:
    """Return the flow's value on every key, those by slot included."""
    vector = np.zeros(mdp.timed_keys + mdp.steps * mdp.pairs)
    vector[: mdp.timed_keys] = flow.summary
    vector[mdp.timed_keys + flow.index] = flow.mass
    return vector
