"""A process's transitions as a graph: what can be reached, what can be kept to, and how to get there."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from cmdp_lp.mdp.core.arrays import Floats, Indices, Ints
from cmdp_lp.mdp.endless import kernels

Mask = NDArray[np.bool_]
EPSILON = float(np.finfo(float).eps)


def rows_of(matrix: Any) -> kernels.Rows:
    """Return a compressed matrix as the kernels take it."""
    starts, targets = (
        one.astype(np.int32, copy=False).view(np.uint32) for one in (matrix.indptr, matrix.indices)
    )
    return starts, targets, matrix.data


class Moves:
    """Transitions by pair and next state. A pair whose row is empty ends the process.

    Each other row is taken to add up to exactly 1: what rounding leaves over stays in the state.

    Attributes
    ----------
    failed
        The ways of solving its chains that have proved slow, and are not tried again.
    """

    def __init__(self, matrix: Any, pointers: Indices, failed: set[str] | None = None) -> None:
        self.matrix, self.pointers, self.rows = matrix, pointers, rows_of(matrix)
        self.pairs, self.states = matrix.shape
        self.failed = set() if failed is None else failed
        self.longest = int(np.diff(matrix.indptr).max())
        #: The share of its terms by which rounding can move a sum over one row.
        self.rounding = (self.longest + 6) * EPSILON / 2

    @cached_property
    def owner(self) -> Ints:
        """The state of each pair."""
        return np.repeat(np.arange(self.states), np.diff(self.pointers))

    @cached_property
    def ending(self) -> Mask:
        """Which pairs end the process."""
        return np.diff(self.matrix.indptr) == 0

    @cached_property
    def staying(self) -> Mask:
        """Which pairs surely stay where they are."""
        return ~self.ending & ~self.leaving(np.arange(self.states))

    def leaving(self, labels: Ints) -> Mask:
        """Return which pairs can lead to a state with another label."""
        pair = np.repeat(np.arange(self.pairs), np.diff(self.matrix.indptr))
        return self.marked(pair[labels[self.matrix.indices] != labels[self.owner][pair]])

    def marked(self, pairs: Ints) -> Mask:
        """Return these pairs as a mask."""
        return np.bincount(pairs, minlength=self.pairs) > 0

    def having(self, pairs: Mask) -> Mask:
        """Return which states have one of `pairs`."""
        return np.logical_or.reduceat(pairs, self.pointers[:-1])

    def least(self, scores: Floats) -> Ints:
        """Return each state's first pair of least score."""
        best = np.fmin.reduceat(scores, self.pointers[:-1])[self.owner]
        return np.minimum.reduceat(
            np.where(scores > best, self.pairs, np.arange(self.pairs)), self.pointers[:-1]
        )

    def regrets(
        self, weights: Floats | float, values: Floats, discount: float = 1.0
    ) -> tuple[Floats, Floats]:
        """Return ``weights + discount * P @ values - values`` by pair, and a bound on its rounding."""
        drift, size = kernels.drifts(self.rows, self.owner, values)
        if discount < 1:
            lost = (1 - discount) * values[self.owner]
            drift, size = discount * drift - lost, size + abs(lost)
        return weights + drift, self.rounding * (size + np.abs(weights))

    def chain(self, shares: Floats | Mask) -> Any:
        """Return the matrix from state to state, with each pair's row counted by its share."""
        (used,) = shares.nonzero()
        select = shares[used].astype(float), used, used.searchsorted(self.pointers)
        return sparse.csr_array(select, shape=(self.states, self.pairs)) @ self.matrix

    def reached(self, start: Mask, pairs: Mask) -> Mask:
        """Return the states to which `pairs` can lead from `start`."""
        return start if start.all() else np.isfinite(_distances(self.chain(pairs), start))

    def towards(self, goal: Mask, pairs: Mask) -> Ints:
        """Return, for each state, one of `pairs` that leads towards `goal`; -1 in it, or if none does."""
        distance = _distances(self.chain(pairs).T, goal)
        lost = np.isinf(distance)
        distance[lost] = self.states
        nearest = np.minimum.reduceat(
            np.append(distance[self.matrix.indices], np.inf), self.matrix.indptr[:-1]
        )
        # Any pair that can come nearer gets there in the end, but one that drifts away takes for ever.
        nearer = pairs & ~self.ending & (nearest < distance[self.owner])
        return np.where(goal | lost, -1, self.least(np.where(nearer, self.matrix @ distance, np.inf)))

    def classes(self, pairs: Mask) -> Ints:
        """Number the sets of states that `pairs` connect, and neither leave nor end in; -1 elsewhere."""
        chain = self.chain(pairs)
        count, labels = csgraph.connected_components(chain, connection="strong")
        tails = np.repeat(labels, np.diff(chain.indptr))
        closed = np.ones(count, bool)
        closed[tails[tails != labels[chain.indices]]] = closed[labels[self.owner[pairs & self.ending]]] = (
            False
        )
        return np.where(closed, closed.cumsum() - 1, -1)[labels]

    def components(self, pairs: Mask) -> tuple[Ints, Mask]:
        """Return the greatest sets of states in which a policy of `pairs` can stay for ever, and its pairs.

        These are the maximal end components. Every other state has a number of its own.
        """
        kept = pairs & ~self.ending & ~self.staying
        while True:
            self._prune(kept, np.zeros(self.states, bool))
            labels = csgraph.connected_components(self.chain(kept), connection="strong")[1].astype(np.int64)
            if not (leaving := kept & self.leaving(labels)).any():
                return labels, kept | (pairs & self.staying)
            kept &= ~leaving

    def surely_ending(self) -> tuple[Ints, Mask]:
        """Return a policy that surely ends, with -1 where none does, and the pairs that such policies use."""
        kept, goal = ~self.staying, self.having(self.ending)
        while True:
            self._prune(kept, goal)
            policy = np.where(goal, self.least((~self.ending).astype(float)), self.towards(goal, kept))
            if not (lost := kept & (policy < 0)[self.owner]).any():
                return policy, kept | (self.staying & (policy >= 0)[self.owner])
            kept &= ~lost

    def _prune(self, kept: Mask, safe: Mask) -> None:
        left = np.bincount(self.owner[kept], minlength=self.states) + safe
        if count := np.count_nonzero(left == 0):
            dead = np.resize(np.flatnonzero(left == 0), self.states)
            kernels.prune(rows_of(self.matrix.tocsc()), self.owner, kept, left, dead, int(count))

    def part(self, pairs: Mask, labels: Ints | None = None) -> tuple[Moves, Ints, Ints]:
        """Return the moves of `pairs` alone, with states of one label merged.

        Also return the old number of each new pair, and the new number of each old state, or -1.
        """
        labels = np.arange(self.states) if labels is None else labels
        (old,) = pairs.nonzero()
        old = old[labels[self.owner[old]].argsort(kind="stable")]
        counts = np.bincount(labels[self.owner[old]], minlength=self.states)
        new = np.where(counts > 0, (counts > 0).cumsum() - 1, -1)[labels]
        rows = self.matrix[old]
        matrix = sparse.csr_array(
            (rows.data, new[rows.indices], rows.indptr), shape=(len(old), new.max() + 1)
        )
        matrix.sum_duplicates()
        part = Moves(matrix, np.append(0, counts[counts > 0].cumsum()).astype(np.uint32))
        part.rounding = self.rounding
        return part, old, new

    def with_stops(self) -> tuple[Moves, Mask]:
        """Give each state a last pair that ends the process. Also return which pairs are the old ones."""
        ends = self.pointers[1:].astype(np.int64)
        starts = np.insert(self.matrix.indptr, ends, self.matrix.indptr[ends])
        shape = self.pairs + self.states, self.states
        matrix = sparse.csr_array((self.matrix.data, self.matrix.indices, starts), shape=shape)
        moves = Moves(matrix, self.pointers + np.arange(self.states + 1, dtype=np.uint32))
        return moves, ~moves.ending

    @cached_property
    def flat(self) -> bool:
        """Whether neighbourhoods grow slowly, as on a map. If they grow fast, a factorisation fills in."""
        starts, targets, _ = self.rows
        for seed in (self.states // 2, self.states // 3, self.states // 7):
            seen = frontier = {seed}
            for _ in range(14):
                ends = starts[self.pointers[np.add.outer([*frontier], (0, 1))]].tolist()
                frontier = set(np.concatenate([targets[first:last] for first, last in ends]).tolist()) - seen
                seen = seen | frontier
                if len(seen) > min(self.states // 2, 1500):
                    return False
                if not frontier:
                    break
            else:
                break
        return True


def _distances(graph: Any, start: Mask) -> Floats:
    if not start.any():
        return np.full(len(start), np.inf)
    return csgraph.dijkstra(graph, indices=np.flatnonzero(start), unweighted=True, min_only=True)
