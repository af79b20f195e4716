"""A finite-horizon Markov decision process, and the flow of probability that a policy sends through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmdp_lp import limits
from cmdp_lp.errors import InputError
from cmdp_lp.mdp.core.costs import Cost, Space
from cmdp_lp.mdp.finite import kernels
from cmdp_lp.mdp.finite.kernels import Floats, Indices, Ints, Moves

# Probabilities must add up to 1 within this.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, slots=True)
class Flow:
    """An occupation measure: the probability `mass` of taking each pair in each slot.

    `index` holds ``slot * pairs + pair`` in rising order. `summary` is the flow's value on the keys
    that do not depend on the slot (see `costs`).
    """

    index: Ints
    mass: Floats
    summary: Floats


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """States, actions and transitions over `horizon` slots. Build one with `from_arrays`.

    Attributes
    ----------
    initial
        The distribution of the first state.
    idle
        For each state, a pair that surely stays there and is always allowed, or -1.
    allowed
        Which pairs may be taken: slot t reads row ``t % len(allowed)``. None allows all.
    """

    moves: Moves
    initial: Floats
    horizon: int
    idle: Ints
    allowed: NDArray[np.bool_] | None = None

    @classmethod
    def from_arrays(
        cls,
        transitions: Any,
        *,
        initial: int | ArrayLike,
        horizon: int,
        pointers: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
    ) -> MDP:
        """Build an MDP from dense or sparse arrays.

        Parameters
        ----------
        transitions
            Either a dense array indexed ``[state, action, next state]``, or a dense or sparse matrix
            with one row for each state-action pair, grouped by state.
        initial
            The first state, or its distribution.
        pointers
            The rows of state s are ``pointers[s]:pointers[s + 1]``. By default all states have the
            same number of actions.
        allowed
            Booleans by pair, or by slot and pair; fewer rows than slots repeat.
        """
        matrix = _stochastic_matrix(transitions)
        pairs, states = matrix.shape
        check_horizon(horizon, states, "horizon")
        moves = _split(matrix, _row_pointers(pointers, pairs, states))
        mask = None if allowed is None else _mask(allowed, moves)
        resting = moves.move == 0 if mask is None else (moves.move == 0) & mask.all(axis=0)
        idle = np.full(states, -1)
        np.maximum.at(idle, moves.state[resting], np.flatnonzero(resting))
        return cls(moves, _distribution(initial, states), int(horizon), idle, mask)

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.initial)

    @property
    def pairs(self) -> int:
        """The number of state-action pairs."""
        return len(self.moves.stay)

    @property
    def timed_keys(self) -> int:
        """The first key that belongs to a pair in one slot."""
        return self.pairs + self.states + 1

    @cached_property
    def transitions(self) -> Any:
        """The sparse matrix of transition probabilities, by pair and next state."""
        from scipy import sparse

        moves, shape, rows = self.moves, (self.pairs, self.states), np.arange(self.pairs + 1)
        matrix = sparse.csr_array((moves.stay, moves.state, rows), shape=shape)
        matrix = matrix + sparse.csr_array((moves.move, moves.target, rows), shape=shape)
        if len(moves.more_pointers):
            matrix += sparse.csr_array((moves.more_move, moves.more_target, moves.more_pointers), shape=shape)
        return matrix

    def cost(self, step: Any = None, *, terminal: ArrayLike | None = None, constant: float = 0.0) -> Cost:
        """Return the expected sum of `step` over the slots, plus `terminal` of the final state.

        `step` is given by pair or by ``[state, action]``; with a first axis of slots, it varies by
        slot. It may be sparse. A reward is a negative cost.
        """
        parts = [(self.timed_keys - 1, np.array([constant], dtype=float))]
        if terminal is not None:
            parts.append((self.pairs, _array(terminal, "terminal", [(self.states,)])))
        if step is not None:
            by_pair: list[tuple[int, ...]] = [(self.pairs,)]
            if (np.diff(self.moves.pointers) * self.states == self.pairs).all():
                by_pair.append((self.states, self.pairs // self.states))
            dense = step.toarray() if hasattr(step, "toarray") else step
            weights = _array(dense, "step", by_pair + [(self.horizon, *shape) for shape in by_pair])
            parts.append((0 if weights.shape in by_pair else self.timed_keys, weights.ravel()))
        return Cost(
            np.concatenate([start + np.flatnonzero(weights) for start, weights in parts]),
            np.concatenate([weights[weights != 0] for _, weights in parts]),
            self.space(timed=parts[-1][0] == self.timed_keys),
        )

    def space(self, *, timed: bool = False) -> Space:
        """Return the mark of this MDP's costs, which fit any MDP with the same states and actions."""
        return Space(self.moves.pointers, self.horizon if timed else None)

    def check_cost(self, cost: Cost, place: str) -> None:
        """Refuse a cost whose keys mean something else here, or nothing."""
        if cost.space is not None:
            if not cost.space.fits(self.space(timed=True)):
                raise InputError(
                    f"{place}: the cost belongs to another MDP, of {cost.space}, and not to {self!r}"
                )
            return
        keys, end = np.asarray(cost.keys), self.timed_keys + self.horizon * self.pairs
        if keys.dtype.kind not in "iu" or keys.shape != np.shape(cost.weights) or keys.ndim != 1:
            raise InputError(f"{place}: a cost needs one whole-number key for each weight")
        if keys.size and not 0 <= keys.min() <= keys.max() < end:
            raise InputError(f"{place}: the cost has keys that {self!r} lacks")

    def evaluate(self, chosen: Ints, odds: Floats) -> Flow:
        """Return the flow of the policy that picks among a state's `chosen` entries by their `odds`.

        An entry is ``slot * pairs + pair``. A state with no entry idles, or takes its first allowed
        pair. Any occupation measure, however inexact, can stand as the odds.
        """
        order = chosen.argsort(kind="stable")
        fields = kernels.evaluate(
            self.moves, self._fallback, chosen[order], odds[order], self.initial, self.horizon
        )
        return Flow(*fields)

    def mix(self, flows: Sequence[Flow], shares: Sequence[float] | Floats) -> Flow:
        """Return the flow of the one randomised table that behaves like this mixture."""
        masses = [share * flow.mass for flow, share in zip(flows, shares, strict=True)]
        return self.evaluate(np.concatenate([flow.index for flow in flows]), np.concatenate(masses))

    def resting(self) -> Flow:
        """Return the flow of the policy that does as little as it can."""
        return self.evaluate(np.empty(0, np.int64), np.empty(0))

    def probabilities(self, flow: Flow) -> Floats:
        """Return, for each entry of `flow`, the probability of its action given its slot and state."""
        slot, pair = np.divmod(flow.index, self.pairs)
        _, group = np.unique(slot * self.states + self.moves.state[pair], return_inverse=True)
        total = np.bincount(group, flow.mass)[group]
        # A mass that has underflowed to 0 leaves its state's actions equally likely.
        return np.divide(flow.mass, total, out=1.0 / np.bincount(group)[group], where=total > 0)

    def steps(self, start: NDArray[np.bool_], *, reverse: bool = False) -> Ints:
        """Count the steps from `start` to each state (or back), as ``horizon + 1`` if out of reach."""
        tails, heads = self._edges[::-1] if reverse else self._edges
        return kernels.distances(*kernels.adjacency(tails, heads, self.states), start, self.horizon + 1)

    @cached_property
    def _edges(self) -> tuple[Indices, Indices]:
        moves = self.moves
        if not len(moves.more_pointers):
            return moves.state, moves.target
        more_tails = np.repeat(moves.state, np.diff(moves.more_pointers))
        return np.concatenate([moves.state, more_tails]), np.concatenate([moves.target, moves.more_target])

    @cached_property
    def _fallback(self) -> Ints:
        if self.idle.min() >= 0:
            return self.idle[np.newaxis]
        allowed = np.ones((1, self.pairs), bool) if self.allowed is None else self.allowed
        numbered = np.where(allowed, np.arange(self.pairs), self.pairs)
        first = np.minimum.reduceat(numbered, self.moves.pointers[:-1], axis=1)
        return np.where(self.idle >= 0, self.idle, first)

    def __repr__(self) -> str:
        return f"MDP({self.states:,} states, {self.pairs:,} pairs, {self.horizon:,} slots)"


def check_horizon(horizon: object, states: int, place: str) -> None:
    """Refuse a number of slots that is not a positive whole number within the limits."""
    if not isinstance(horizon, int | Integral) or isinstance(horizon, bool) or horizon < 1:
        raise InputError(f"{place}: expected a whole number of slots, 1 or more, not {horizon!r}")
    limits.SLOTS.check(int(horizon), place)
    limits.STATES.check(int(horizon) * states, place)


def _array(given: Any, name: str, shapes: Sequence[tuple[int, ...]] = ()) -> Floats:
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected an array of numbers") from None
    if shapes and array.shape not in shapes:
        raise InputError(f"{name}: the shape is {array.shape}, but must be {' or '.join(map(str, shapes))}")
    for where in np.argwhere(~np.isfinite(array))[:1]:
        raise InputError(f"{name}{where.tolist()} is {array[tuple(where)]}, not a finite number")
    return array


def _stochastic_matrix(transitions: Any) -> Any:
    from scipy import sparse

    if not sparse.issparse(transitions):
        transitions = _array(transitions, "transitions")
        if transitions.ndim == 3 and transitions.shape[0] == transitions.shape[2]:
            transitions = transitions.reshape(-1, transitions.shape[2])
    if transitions.ndim != 2 or 0 in transitions.shape:
        raise InputError(
            f"transitions: the shape is {transitions.shape}, "
            "but must be (states, actions, states) or (pairs, states)"
        )
    matrix = sparse.csr_array(transitions, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    sums = matrix.sum(axis=1)
    for row in np.flatnonzero(~(abs(sums - 1) <= _ROUNDING) | ((matrix < 0).sum(axis=1) > 0))[:1]:
        raise InputError(f"transitions: row {row} is not a distribution (negative, or sum {sums[row]:.10g})")
    matrix.data /= np.repeat(sums, np.diff(matrix.indptr))
    return matrix


def _row_pointers(given: ArrayLike | None, pairs: int, states: int) -> Indices:
    if given is None:
        if pairs % states:
            raise InputError(f"pointers: needed, as {pairs} rows do not divide among {states} states")
        return np.arange(0, pairs + 1, pairs // states, dtype=np.uint32)
    pointers = _array(given, "pointers", [(states + 1,)])
    if pointers[0] != 0 or pointers[-1] != pairs or (np.diff(pointers) < 1).any() or (pointers % 1).any():
        raise InputError(f"pointers: must be whole numbers that rise from 0 to {pairs}, the number of rows")
    return pointers.astype(np.uint32)


def _split(matrix: Any, pointers: Indices) -> Moves:
    pairs = matrix.shape[0]
    state = np.repeat(np.arange(len(pointers) - 1, dtype=np.uint32), np.diff(pointers))
    row = np.repeat(np.arange(pairs), np.diff(matrix.indptr))
    column, value = matrix.indices.astype(np.uint32), matrix.data
    stay, move, target = np.zeros(pairs), np.zeros(pairs), state.copy()
    stays = column == state[row]
    stay[row[stays]] = value[stays]
    row, column, value = row[~stays], column[~stays], value[~stays]
    leads = np.diff(row, prepend=-1) > 0
    target[row[leads]], move[row[leads]] = column[leads], value[leads]
    more_pointers = row[~leads].searchsorted(np.arange(0 if leads.all() else pairs + 1)).astype(np.uint32)
    return Moves(pointers, state, stay, target, move, more_pointers, column[~leads], value[~leads])


def _mask(given: ArrayLike, moves: Moves) -> NDArray[np.bool_]:
    mask = np.atleast_2d(_array(given, "allowed") != 0)
    if mask.shape[1:] != moves.stay.shape or not len(mask):
        raise InputError(f"allowed: the shape is {np.shape(given)}, but a row needs {len(moves.stay)} pairs")
    for slot, state in np.argwhere(~np.logical_or.reduceat(mask, moves.pointers[:-1], axis=1))[:1]:
        raise InputError(f"allowed: state {state} has no action in slot {slot}")
    return mask


def _distribution(given: int | ArrayLike, states: int) -> Floats:
    if isinstance(given, Integral):
        if not 0 <= int(given) < states:
            raise InputError(f"initial: there is no state {given}; they run from 0 to {states - 1}")
        return (np.arange(states) == given).astype(float)
    initial = _array(given, "initial", [(states,)])
    if (initial < 0).any() or abs(initial.sum() - 1) > _ROUNDING:
        raise InputError("initial: the probabilities must not be negative, and must add up to 1")
    return initial / initial.sum()
