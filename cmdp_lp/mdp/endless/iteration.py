"""Policy iteration, and lower bounds that hold state by state.

Values v with ``cost + discount * P v >= v`` for every pair lie under the cost of every policy that ends.
No bound on the number of steps holds for them all, so the inequality must hold despite rounding. It is made
to, by solving again with each cost lowered by a few times its own rounding. That loses only what the best
policy meets on its way, however large the values are elsewhere.
"""

from __future__ import annotations

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.endless.chain import Chain
from cmdp_lp.mdp.endless.moves import EPSILON, Mask, Moves
from cmdp_lp.mdp.endless.replies import Effort

_MOST_ROUNDS = 5000


class CirclingError(InputError):
    """A policy can circle among `states` for ever, at costs that are not all 0 and add up to 0 or less."""

    def __init__(self, states: Mask) -> None:
        super().__init__(states)
        self.states = states


def iterate(
    moves: Moves,
    weights: Floats,
    policy: Ints,
    effort: Effort,
    discount: float = 1.0,
    margin: Floats | float = 0.0,
) -> tuple[Ints, Floats]:
    """Run policy iteration, changing a pair only for a gain beyond rounding and `margin`."""
    policy = _made_to_end(moves, policy) if discount == 1 else policy
    for _ in range(_MOST_ROUNDS):
        chain = Chain(moves, policy, discount)
        values = chain.values(weights[policy])
        for last in (False, False, True):
            regret, noise = moves.regrets(weights, values, discount)
            if last or (abs(regret[policy]) <= noise[policy]).all():
                break
            values += chain.values(regret[policy])
        regret_at_most = regret + noise + margin + EPSILON**2 * abs(values).max()
        best = moves.least(regret_at_most)
        better = regret_at_most[best] < np.minimum(regret[policy], 0.0) - abs(regret[policy])
        if not better.any() or effort.late:
            break
        changed = np.where(better, best, policy)
        if discount == 1 and (circling := moves.classes(moves.marked(changed)) >= 0).any():
            if (weights[changed[circling]] < 0).any():
                raise CirclingError(circling)
            changed = _made_to_end(moves, changed)  # rounding misled it
        if (changed == policy).all():
            break
        policy = changed
    return policy, values


def lowered(
    moves: Moves, weights: Floats, policy: Ints, values: Floats, discount: float = 1.0
) -> Floats | None:
    """Return values just under these that meet every pair's inequality whatever the rounding, if any do."""
    noise = moves.regrets(weights, abs(values) + 1e-9 * abs(values).max(), discount)[1]
    for factor in 3.0 * 16.0 ** np.arange(4):
        policy, lower = iterate(
            moves, weights - factor * noise, policy, Effort(), discount, factor * noise / 8
        )
        if np.greater_equal(*moves.regrets(weights, lower, discount)).all():
            return lower
    return None


def _made_to_end(moves: Moves, policy: Ints) -> Ints:
    taken = moves.marked(policy)
    if (moves.classes(taken) < 0).all():
        return policy
    ends = moves.having(taken & moves.ending)
    return np.where(ends | (moves.towards(ends, taken) >= 0), policy, moves.surely_ending()[0])
