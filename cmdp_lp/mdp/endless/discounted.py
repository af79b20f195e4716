"""The discounted sum.

For any values h, with residuals r = T h - h, the optimum and the greedy policy's value both lie between
``h + min(r) / (1 - discount)`` and ``h + max(r) / (1 - discount)``. A constant in h changes neither end,
so h is kept near 0, where it has the most digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.core.process import Layout
from cmdp_lp.mdp.endless import kernels
from cmdp_lp.mdp.endless.chain import Chain
from cmdp_lp.mdp.endless.iteration import iterate, lowered
from cmdp_lp.mdp.endless.moves import EPSILON, Moves
from cmdp_lp.mdp.endless.process import Endless
from cmdp_lp.mdp.endless.replies import Effort, Reply, Visits

_MOST_ROUNDS = 5000  # after which the gap says how far the search got
_SWEEPS = 12  # of one policy, between two greedy ones


@dataclass(frozen=True, eq=False, repr=False)
class Discounted(Endless):
    """A process whose cost in step t, counted from 0, weighs ``discount ** t``."""

    discount: float

    def best(self, weights: Floats, start: Reply | None, effort: Effort) -> Reply:
        reply = Search(self.moves, weights, self.discount, start).run(self.initial, effort)
        if reply.rounding <= 1e-9 * abs(reply.least) or effort.late:
            return reply
        if (
            reply.rounding * (1 - self.discount)
            <= 100 * self.moves.rounding * abs(weights[reply.policy]).max()
        ):
            return reply
        # Some states are worth so much more than the start that their rounding swamps its value.
        policy, values = iterate(self.moves, weights, reply.policy, effort, self.discount)
        lower = lowered(self.moves, weights, policy, values, self.discount)
        least = reply.least if lower is None else max(reply.least, self.at_start(lower))
        return Reply(policy, values[np.newaxis], least)

    def follow(self, shares: Floats) -> Visits:
        chain = Chain.mixing(self.moves, shares, self.discount)
        mass, imbalance = chain.visits(self.initial)
        reached = self.moves.reached(self.initial > 0, shares > 0)
        errors, error = chain.errors(imbalance, 1 / (1 - self.discount))
        mass = self._spread(mass, shares, reached)
        return self._visits(mass, mass, errors[self.moves.owner] * shares, error)

    def layout(self) -> Layout:
        (index,), (states,) = self.reachable[self.moves.owner].nonzero(), self.reachable.nonzero()
        lift = self._lift(index, index >= 0, np.full(len(index), 1 - self.discount))
        return Layout(
            index, states, self._balance(index, self.discount)[1][states], self.initial[states], lift
        )

    def regrets(self, weights: Floats, values: Floats) -> Floats:
        return self.moves.regrets(weights, values[0], self.discount)[0]


class Search:
    """Modified policy iteration, which evaluates each policy in the cheapest way that works here.

    The values sought are ``values + shift / (1 - discount)``.
    """

    def __init__(self, moves: Moves, weights: Floats, discount: float, start: Reply | None) -> None:
        self.moves, self.weights, self.discount = moves, np.ascontiguousarray(weights), discount
        self.policy = np.zeros(moves.states, np.int64) if start is None else start.policy.copy()
        self.values = np.zeros(moves.states) if start is None else start.values[0].copy()
        self.shift, self._sweeps, self._backward = 0.0, 0, True

    def run(self, initial: Floats, effort: Effort) -> Reply:
        """Search until the residuals prove the accuracy, or rounding keeps them from falling."""
        moves, leak, narrowest, stalled = self.moves, 1 - self.discount, np.inf, 0
        for turn in range(_MOST_ROUNDS + 1):
            mean = float(initial @ self.values)
            self.values -= mean
            self.shift += leak * mean
            low, high, size, changes = kernels.improve(
                moves.rows, moves.pointers, self.weights, self.discount, self.values, self.policy
            )
            span, size = high - low, 2 * size + max(abs(low), abs(high))
            enough = max(effort.accuracy * min(abs(low), abs(high)), 2 * EPSILON * size)
            stalled = stalled + 1 if narrowest / 2 < span < 64 * moves.rounding * size else 0
            narrowest = min(narrowest, span)
            if not span > enough or stalled > 1 or turn == _MOST_ROUNDS or effort.late:
                break
            if not turn:
                self.shift = high  # from above, sweeps carry news from the best states outwards
            self._evaluate(span, enough, changes / moves.states)
        # Sums over the states are pairwise, so their rounding grows with the logarithm of their number.
        start = float((initial * self.values).sum())
        rounding = (moves.rounding / leak + 32 * EPSILON) * size
        values = (self.values + (low + high) / (2 * leak))[np.newaxis]
        return Reply(self.policy, values, start + low / leak - rounding, start + high / leak, rounding)

    def _evaluate(self, span: float, enough: float, changed: float) -> None:
        moves, failed = self.moves, self.moves.failed
        if "forward" in failed and "mixing" not in failed:
            self._mix(span, max(enough / 2, span * min(changed, 0.2) / 2))
            return
        if self._sweeps or "forward" in failed:
            self._relax()
        chain = Chain(moves, self.policy, self.discount)
        costs = self.weights[self.policy] - self.shift
        if chain.factors:
            self.values, self._sweeps = chain.values(costs), 1
        elif "mixing" not in failed:
            self._mix(span, span / 10, chain)
        elif self._sweeps < 40 or (self._sweeps < 100 + 4 * math.isqrt(moves.states) and moves.flat):
            chain.sweep(costs, self.values, _SWEEPS, enough / 8)
            self._sweeps += _SWEEPS
        else:
            stepped = np.empty(moves.states)
            kernels.jacobi(chain.rows, chain.diagonal, costs, self.values, stepped)
            self.values += chain.values(stepped - self.values)

    def _relax(self) -> None:
        """Sweep greedily. Where a chain of states must change its mind, this takes one round and not many."""
        moves = self.moves
        self._backward = not self._backward
        kernels.relax(
            moves.rows,
            moves.pointers,
            self.weights,
            self.discount,
            self.shift,
            self.values,
            self.policy,
            self._backward,
        )

    def _mix(self, span: float, enough: float, chain: Chain | None = None) -> None:
        """Step the chain, which soon leaves only a constant error if it mixes fast."""
        chain = chain or Chain(self.moves, self.policy, self.discount)
        costs, other = self.weights[self.policy] - self.shift, np.empty(self.moves.states)
        for turn in range(200):
            left = kernels.jacobi(chain.rows, chain.diagonal, costs, self.values, other)
            self.values, other = other, self.values
            if left <= enough:
                break
            if turn > 2 and left > span * 0.88**turn:
                if left > 1e3 * EPSILON * abs(other).max():
                    self.moves.failed.add("mixing")
                    rise = float((self.values - other).max())
                    self.shift += self.discount * rise
                break
