"""The total until absorption, over the policies that surely end.

Values v with ``cost + P v >= v`` for every pair lie under the cost of every such policy. No bound on the
number of steps holds for them all, so the inequality must hold despite rounding. It is made to, by solving
again with each cost lowered by a few roundings. Cycles that cost nothing would then gain, so each set of
states that they connect is first merged into one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmdp_lp.errors import InputError, SolverError
from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.core.process import Flow, Layout
from cmdp_lp.mdp.endless import kernels
from cmdp_lp.mdp.endless.chain import Chain
from cmdp_lp.mdp.endless.moves import EPSILON, Mask, Moves
from cmdp_lp.mdp.endless.process import Endless
from cmdp_lp.mdp.endless.replies import Effort, Reply, Visits

_MOST_ROUNDS = 5000


class CirclingError(InputError):
    """A policy can circle among `states` for ever, at costs that are not all 0 and add up to 0 or less."""

    def __init__(self, states: Mask) -> None:
        super().__init__(states)
        self.states = states


@dataclass(frozen=True, eq=False, repr=False)
class Total(Endless):
    """A process that ends on reaching a state whose pairs have empty rows. Nothing is charged there."""

    def __post_init__(self) -> None:
        if (doomed := (self.initial > 0) & (self._proper[0] < 0)).any():
            traps = self.reachable & (self.moves.classes(np.ones(self.pairs, bool)) >= 0)
            raise InputError(
                f"total: from {self.named(doomed)} no policy surely ends, as there is no way out of "
                f"{self.named(traps)}; a process ends where it must stay and earns or costs nothing more. "
                "Use a discount or the average"
            )

    @cached_property
    def _proper(self) -> tuple[Ints, Mask]:
        return self.moves.surely_ending()

    @cached_property
    def _usable(self) -> Mask:
        """The pairs that a policy which surely ends can come to take."""
        safe = self._proper[1]
        return safe & self.moves.reached(self.initial > 0, safe)[self.moves.owner]

    def best(self, weights: Floats, start: Reply | None, effort: Effort) -> Reply:
        weights, (proper, safe) = np.where(self.moves.ending, 0.0, weights), self._proper
        policy = proper if start is None else start.policy
        try:
            try:
                policy, values = shortest(self.moves, weights, safe, policy, effort)
            except CirclingError:  # which does no harm where it is never reached
                policy, values = shortest(self.moves, weights, self._usable, policy, effort)
        except CirclingError as error:
            raise InputError(
                f"total: a policy can circle for ever in {self.named(error.states)}, and gain, or break "
                "even, on the objective or on a limit; use a discount or the average"
            ) from None
        policy = np.where(policy < 0, np.where(proper < 0, self.moves.least(weights), proper), policy)
        terms = self.initial[self.initial > 0] * values[self.initial > 0]
        return Reply(policy, values[np.newaxis], float(terms.sum() - 32 * EPSILON * abs(terms).sum()))

    def evaluate(self, chosen: Ints, odds: Floats) -> Flow:
        """As for any process, but where the odds would never end it, a policy that does takes over."""
        moves, (proper, safe) = self.moves, self._proper
        otherwise = np.where(proper < 0, self.pointers[:-1], proper)
        shares = self.shares(chosen, odds * safe[chosen], otherwise)
        if (self.stuck(shares)).any():
            ends = moves.having(moves.ending)
            able = ends | (moves.towards(ends, shares > 0) >= 0)
            shares = self.shares(np.arange(self.pairs), shares * able[moves.owner], otherwise)
        return self.follow(shares)

    def stuck(self, shares: Floats) -> Mask:
        """Return the states that this policy reaches, and then circles among for ever."""
        return (self.moves.classes(shares > 0) >= 0) & self.moves.reached(self.initial > 0, shares > 0)

    def follow(self, shares: Floats) -> Visits:
        """Return a policy's flow until it ends or is `stuck`. The last state has mass but no cost."""
        reached = self.moves.reached(self.initial > 0, shares > 0)
        stops = ~reached | (self.moves.classes(shares > 0) >= 0)
        chain = Chain.mixing(self.moves, shares, stops=stops)
        mass, imbalance = chain.visits(self.initial)
        error = imbalance[imbalance > 0] @ chain.duration()[imbalance > 0]
        mass = self._spread(mass, shares, reached)
        return self._visits(mass, error, mass * ~(self.moves.ending | stops[self.moves.owner]))

    def layout(self) -> Layout:
        (index,), (states,) = (
            (self._usable & ~self.moves.staying).nonzero(),
            self.moves.having(self._usable).nonzero(),
        )
        ending = self.moves.ending[index]
        lift = self._lift(index, ~ending, 1.0 * ending)
        return Layout(index, states, self._balance(index)[1][states], self.initial[states], lift)

    def regrets(self, weights: Floats, values: Floats) -> Floats:
        regrets = weights + self._drift(np.nan_to_num(values[0], posinf=0.0))
        return np.where(self.moves.ending, 0.0, np.where(self._proper[1], regrets, np.inf))

    def tempting(self, weights: Floats, values: Floats) -> Mask:
        """Return the states, within reach, where never ending may cost less than ending does."""
        doomed = ~self.moves.having(self._proper[1])
        circling = self.moves.components((weights == 0) | doomed[self.moves.owner])[1] & (weights <= 0)
        dear = values[0] > 1e-9 * abs(values[0, np.isfinite(values[0])]).max()
        return self.reachable & self.moves.having(circling) & dear


def shortest(moves: Moves, weights: Floats, pairs: Mask, start: Ints, effort: Effort) -> tuple[Ints, Floats]:
    """Return the best policy of `pairs` that surely ends, and proven lower bounds on its values.

    A state with none of `pairs` gets the pair -1 and an infinite value. `start` is a guess.
    """
    # Lowering a cost keeps the bound valid, and one this small cannot be told from 0 beside the values.
    free = pairs & (weights >= 0) & (weights <= EPSILON * np.median(abs(weights[pairs])))
    labels, inside = moves.components(free)
    merged, old, new = moves.part(pairs & ~inside, labels)
    guess = merged.least(1.0 - moves.marked(start[start >= 0])[old])
    try:
        choice, values = iterate(merged, weights[old], guess, effort)
        lower = _lowered(merged, weights[old], choice, values)
    except CirclingError as error:
        raise CirclingError((new >= 0) & error.states[new]) from None
    exits = moves.marked(old[choice])
    policy = moves.towards(moves.having(exits), inside) if inside.any() else np.full(moves.states, -1)
    policy[moves.owner[exits]] = np.flatnonzero(exits)
    return policy, np.where(new >= 0, lower[new], np.inf)


def iterate(
    moves: Moves, weights: Floats, policy: Ints, effort: Effort, margin: Floats | float = 0.0
) -> tuple[Ints, Floats]:
    """Run policy iteration, changing a pair only for a gain beyond rounding and `margin`."""
    values, chain = np.zeros(moves.states), None
    policy = _made_to_end(moves, policy)
    for _ in range(_MOST_ROUNDS):
        chain = Chain(moves, policy)
        values = chain.values(weights[policy])
        for last in (False, False, True):
            drift, size = kernels.drifts(moves.rows, moves.owner, values)
            regret, noise = weights + drift, moves.rounding * (size + abs(weights))
            if last or (abs(regret[policy]) <= noise[policy]).all():
                break
            values += chain.values(regret[policy])
        noise = noise + margin + EPSILON**2 * abs(values).max()
        best = moves.least(regret + noise)
        better = (regret + noise)[best] < np.minimum(regret[policy], 0.0) - abs(regret[policy])
        if not better.any() or effort.late:
            break
        changed = np.where(better, best, policy)
        if (circling := moves.classes(moves.marked(changed)) >= 0).any():
            if (weights[changed[circling]] < 0).any():
                raise CirclingError(circling)
            changed = _made_to_end(moves, changed)  # rounding misled it
        if (changed == policy).all():
            break
        policy = changed
    return policy, values


def _made_to_end(moves: Moves, policy: Ints) -> Ints:
    taken = moves.marked(policy)
    if (moves.classes(taken) < 0).all():
        return policy
    ends = moves.having(taken & moves.ending)
    return np.where(ends | (moves.towards(ends, taken) >= 0), policy, moves.surely_ending()[0])


def _lowered(moves: Moves, weights: Floats, policy: Ints, values: Floats) -> Floats:
    """Return values just under these that meet every pair's inequality, whatever the rounding."""
    size = kernels.drifts(moves.rows, moves.owner, abs(values) + 1e-6 * abs(values).max())[1] + abs(weights)
    for factor in 4.0 * 16.0 ** np.arange(7):
        cut = factor * moves.rounding * size
        policy, lower = iterate(moves, weights - cut, policy, Effort(), cut / 8)
        drift, terms = kernels.drifts(moves.rows, moves.owner, lower)
        if (weights + drift >= moves.rounding * (terms + abs(weights))).all():
            return lower
    raise SolverError("total: some policies take too long to end for floating point to prove a bound")
