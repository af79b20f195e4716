"""The fourth step: pick the best candidate, refining the true cost only of those that can still win."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import lqg
from cmdp_lp.codesign.candidates import Candidate
from cmdp_lp.codesign.plans import Delivery, Plan
from cmdp_lp.codesign.study import Study
from cmdp_lp.codesign.tasks import Runner

#: The winner's true cost is known to this share, and candidates closer than that tie.
RTOL = 1e-3
_ROUNDS = (0.3, 0.03, 0.005, RTOL)


def best_of(candidates: Sequence[Candidate]) -> Candidate | None:
    """Return the stable candidate of least cost; of equals, that which spends least a second."""
    stable = [candidate for candidate in candidates if candidate.cost < math.inf]
    return min(stable, key=lambda one: (one.cost, one.energy_per_second), default=None)


def ties_with(best: Candidate, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return the other candidates that are not proven worse than `best`, cheapest first."""
    rivals = [one for one in candidates if one is not best and one.cost < math.inf]
    close = [one for one in rivals if (one.expected_cost or (one.cost,))[0] <= best.cost]
    return sorted(close, key=lambda one: one.cost)


def refined(
    study: Study, candidates: Sequence[Candidate], plans: Sequence[Plan], runner: Runner
) -> list[Candidate]:
    """Return the candidates with their brackets on the true cost, if any, narrow enough to rank them.

    The rounds do not depend on which task ends first, so every executor gives the same answer.
    """
    ranked = list(candidates)
    stable = [number for number, one in enumerate(ranked) if one.expected_cost]
    if not stable:
        return ranked
    asked = dict.fromkeys(stable, math.inf)

    def narrow(numbers: Sequence[int], rtol: float, where: Runner) -> None:
        wide = [n for n in numbers if asked[n] > rtol and ranked[n].cost > _lower(ranked[n]) * (1 + rtol)]
        tasks = [(study, ranked[number], plans[number].delivery, rtol) for number in wide]
        for number, bracket in zip(wide, where.map("Ranking by true cost", _bracket, tasks), strict=True):
            ranked[number], asked[number] = _narrowed(ranked[number], bracket.lower, bracket.upper), rtol

    for rtol in _ROUNDS:
        leader = min(stable, key=lambda number: ranked[number].cost)
        narrow([leader], RTOL, Runner())
        narrow([number for number in stable if _lower(ranked[number]) <= ranked[leader].cost], rtol, runner)
    return ranked


def _lower(candidate: Candidate) -> float:
    return candidate.expected_cost[0] if candidate.expected_cost else candidate.cost_lower


def _narrowed(candidate: Candidate, lower: float, upper: float) -> Candidate:
    upper = min(upper, candidate.cost)
    return replace(candidate, cost=upper, expected_cost=(min(max(lower, _lower(candidate)), upper), upper))


def _bracket(study: Study, candidate: Candidate, delivery: Delivery, rtol: float) -> lqg.Bracket:
    loop = study.loop(period=candidate.period, lag=candidate.lag)
    with warnings.catch_warnings():
        # A bracket left wide shows in the ranking as a tie, and the design then says so.
        warnings.simplefilter("ignore", lqg.AccuracyWarning)
        return loop.expected_cost(delivery, rtol=rtol, criterion=cast(lqg.Criterion, study.criterion))
