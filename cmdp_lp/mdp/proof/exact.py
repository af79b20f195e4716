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


class Total(NamedTuple):
    """A cost. `step` is keyed by (step, action), where the step None stands for every step."""

    step: Mapping[tuple[int | None, int], Fraction]
    final: Mapping[int, Fraction]
    constant: Fraction


class Problem(NamedTuple):
    """Minimise the greatest of `objectives` while each row of `limits` is at most its number.

    A run starts in one of the equally likely phases in `cycle`. Its step is ``phase * horizon + slot``.
    """

    horizon: int
    initial: Mapping[int, float]
    actions: Sequence[Sequence[int]]  # by state
    outcomes: Sequence[Sequence[Mapping[int, float]]]  # by layer and action: each next state's probability
    cycle: Sequence[Sequence[int]]  # by phase: each slot's layer, repeating
    allowed: Callable[[int, int], bool]  # by step and action
    objectives: Sequence[Total]
    limits: Sequence[tuple[Total, float]]


def _distribution(given: Mapping[int, float], what: str) -> dict[int, Fraction]:
    if not all(0 <= value <= 1 + 1e-9 for value in given.values()) or abs(sum(given.values()) - 1) > 1e-9:
        raise RejectedError(f"{what} is not a probability distribution")
    exact = {key: Fraction(value) for key, value in given.items() if value}
    exact[max(exact, key=exact.__getitem__)] += 1 - sum(exact.values())
    return exact


def evaluate(
    problem: Problem, policy: Callable[[int, int], Mapping[int, float]]
) -> tuple[Fraction, list[Fraction]]:
    """Return the objective of `policy(step, state)`, and by how much it exceeds each limit."""
    taken: dict[tuple[int | None, int], Fraction] = defaultdict(Fraction)
    ends: dict[int, Fraction] = defaultdict(Fraction)
    for phase, layers in enumerate(problem.cycle):
        start = _distribution(problem.initial, "the start")
        masses = {state: mass / len(problem.cycle) for state, mass in start.items()}
        for slot in range(problem.horizon):
            step, outcomes = phase * problem.horizon + slot, problem.outcomes[layers[slot % len(layers)]]
            after: dict[int, Fraction] = defaultdict(Fraction)
            for state, mass in masses.items():
                place = f"the policy in slot {slot}, state {state},"
                for action, probability in _distribution(policy(step, state), place).items():
                    if action not in problem.actions[state] or not problem.allowed(step, action):
                        raise RejectedError(f"{place} takes an action that is not allowed")
                    taken[step, action] = share = mass * probability
                    taken[None, action] += share
                    for reached, chance in _distribution(outcomes[action], "a transition").items():
                        after[reached] += share * chance
            masses = after
        for state, mass in masses.items():
            ends[state] += mass

    def total(row: Total) -> Fraction:
        steps = sum(weight * taken[key] for key, weight in row.step.items() if key in taken)
        return steps + sum(row.final.get(state, 0) * mass for state, mass in ends.items()) + row.constant

    return max(map(total, problem.objectives)), [total(row) - Fraction(most) for row, most in problem.limits]


def lower_bound(problem: Problem, prices: Sequence[float], values: Sequence[Sequence[float]]) -> Fraction:
    """Check the Bellman inequalities in every reachable state, and return the bound they prove.

    `prices` has one for each objective, then one for each limit. `values` is by step and state, and
    its last row is for the end.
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

    outcomes = [[_distribution(given, "a transition") for given in layer] for layer in problem.outcomes]
    start, bound = _distribution(problem.initial, "the start"), Fraction()
    for phase, layers in enumerate(problem.cycle):
        reachable, first = set(start), phase * problem.horizon
        for slot in range(problem.horizon):
            at, layer = first + slot, outcomes[layers[slot % len(layers)]]
            later = [Fraction(value) for value in values[at + 1 if slot + 1 < problem.horizon else -1]]
            onward: set[int] = set()
            for state in reachable:
                for action in problem.actions[state]:
                    if problem.allowed(at, action):
                        ahead = sum(chance * later[reached] for reached, chance in layer[action].items())
                        if values[at][state] > step[None, action] + step.get((at, action), 0) + ahead:
                            raise RejectedError(f"the value of state {state} in slot {slot} is too high")
                        onward.update(layer[action])
            reachable = onward
        for state in reachable:
            if values[-1][state] > final[state]:
                raise RejectedError(f"the final value of state {state} is too high")
        for state, mass in start.items():
            bound += mass * Fraction(values[first][state]) / len(problem.cycle)

    mosts = [0.0] * goals + [most for _, most in problem.limits]
    charges = (price * (rows[number].constant - Fraction(mosts[number])) for number, price in exact.items())
    return bound + sum(charges, Fraction())
