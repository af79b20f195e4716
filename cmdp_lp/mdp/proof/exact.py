"""A checker in rational arithmetic. It shares no code with the solvers, and trusts none of their numbers.

Every float is taken at its exact value. Floats that should add up to 1 rarely do, so the largest of
each distribution is replaced by what the others leave.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple


class RejectedError(ValueError):
    """The claim under check is false."""


class Row(NamedTuple):
    """A cost. `step` is keyed by (slot, action), where the slot None stands for every slot."""

    step: Mapping[tuple[int | None, int], Fraction]
    final: Mapping[int, Fraction]
    constant: Fraction


class Problem(NamedTuple):
    """Minimise the greatest of `objectives` while each row of `limits` is at most its number."""

    horizon: int
    initial: Mapping[int, float]
    actions: Sequence[Sequence[int]]  # by state
    outcomes: Sequence[Mapping[int, float]]  # by action: the probability of each next state
    allowed: Callable[[int, int], bool]  # by slot and action
    objectives: Sequence[Row]
    limits: Sequence[tuple[Row, float]]


def _distribution(given: Mapping[int, float], what: str) -> dict[int, Fraction]:
    if not all(0 <= value <= 1 + 1e-9 for value in given.values()) or abs(sum(given.values()) - 1) > 1e-9:
        raise RejectedError(f"{what} is not a probability distribution")
    exact = {key: Fraction(value) for key, value in given.items() if value}
    exact[max(exact, key=exact.__getitem__)] += 1 - sum(exact.values())
    return exact


def evaluate(
    problem: Problem, policy: Callable[[int, int], Mapping[int, float]]
) -> tuple[Fraction, list[Fraction]]:
    """Return the objective of `policy(slot, state)`, and by how much it exceeds each limit."""
    taken: dict[tuple[int | None, int], Fraction] = defaultdict(Fraction)
    masses = _distribution(problem.initial, "the start")
    for slot in range(problem.horizon):
        after: dict[int, Fraction] = defaultdict(Fraction)
        for state, mass in masses.items():
            place = f"the policy in slot {slot}, state {state},"
            for action, probability in _distribution(policy(slot, state), place).items():
                if action not in problem.actions[state] or not problem.allowed(slot, action):
                    raise RejectedError(f"{place} takes an action that is not allowed")
                taken[slot, action] = share = mass * probability
                taken[None, action] += share
                for reached, chance in _distribution(problem.outcomes[action], "a transition").items():
                    after[reached] += share * chance
        masses = after

    def total(row: Row) -> Fraction:
        steps = sum(weight * taken[key] for key, weight in row.step.items() if key in taken)
        return steps + sum(row.final.get(state, 0) * mass for state, mass in masses.items()) + row.constant

    return max(map(total, problem.objectives)), [total(row) - Fraction(most) for row, most in problem.limits]


def lower_bound(problem: Problem, prices: Sequence[float], values: Sequence[Sequence[float]]) -> Fraction:
    """Check the Bellman inequalities in every reachable state, and return the bound they prove.

    `prices` has one for each objective, then one for each limit. `values` is by slot and state.
    """
    goals, rows = len(problem.objectives), [*problem.objectives, *(row for row, _ in problem.limits)]
    if len(prices) != len(rows) or not all(0 <= price < float("inf") for price in prices):
        raise RejectedError("the prices must be one for each cost, finite and not negative")
    exact = _distribution(dict(enumerate(prices[:goals])), "the weighting of the objectives")
    exact |= {number: Fraction(prices[number]) for number in range(goals, len(rows)) if prices[number]}
    step: dict[tuple[int | None, int], Fraction] = defaultdict(Fraction)
    final: dict[int, Fraction] = defaultdict(Fraction)
    for number, price in exact.items():
        for key, weight in rows[number].step.items():
            step[key] += price * weight
        for state, weight in rows[number].final.items():
            final[state] += price * weight
    if not all(abs(value) < float("inf") for row in values for value in row):
        raise RejectedError("the values must be finite")

    outcomes = [_distribution(given, "a transition") for given in problem.outcomes]
    start = _distribution(problem.initial, "the start")
    reachable = set(start)
    for slot in range(problem.horizon):
        later = [Fraction(value) for value in values[slot + 1]]
        onward: set[int] = set()
        for state in reachable:
            for action in problem.actions[state]:
                if problem.allowed(slot, action):
                    ahead = sum(chance * later[reached] for reached, chance in outcomes[action].items())
                    if values[slot][state] > step[None, action] + step.get((slot, action), 0) + ahead:
                        raise RejectedError(f"the value of state {state} in slot {slot} is too high")
                    onward.update(outcomes[action])
        reachable = onward
    for state in reachable:
        if values[problem.horizon][state] > final[state]:
            raise RejectedError(f"the final value of state {state} is too high")

    bound = sum(mass * Fraction(values[0][state]) for state, mass in start.items())
    mosts = [0.0] * goals + [most for _, most in problem.limits]
    charges = (price * (rows[number].constant - Fraction(mosts[number])) for number, price in exact.items())
    return bound + sum(charges, Fraction())
