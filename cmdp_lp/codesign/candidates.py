"""Every period and lag of a study: the best forwarding for it, and the bounds on the control cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

import lqg
from cmdp_lp import mdp
from cmdp_lp.codesign.study import Study, count_slots
from cmdp_lp.codesign.tasks import Runner
from cmdp_lp.errors import InfeasibleError
from cmdp_lp.forwarding.analysis.frontier import Optima, Optimum
from cmdp_lp.forwarding.problem import formulation_of

_PAIRS_A_TASK = 8
_NOTHING = Optimum(0.0, 1.0, 0.0, 0.0)


@dataclass(frozen=True, slots=True)
class Candidate:
    """One period and lag, with the best forwarding for it.

    Attributes
    ----------
    deadline
        The lag in slots.
    energy
        Per packet.
    gap
        Proven: no policy within the constraints is more reliable by more than this.
    cost
        What candidates are ranked by: the upper end of `expected_cost` if there is one, else `cost_upper`.
    cost_lower, cost_upper
        The bounds from the two modified Riccati equations.
    stability
        "stable", "not guaranteed" or "unstable"; or "infeasible" if no policy meets the constraints.
    expected_cost
        A proven bracket on the true cost, where the ranking needed one: narrow for the winner, and only
        as narrow as it took to rule out the others.
    """

    period: float
    lag: float
    deadline: int
    reliability: float
    miss_probability: float
    energy: float
    gap: float
    cost: float
    cost_lower: float
    cost_upper: float
    critical_reliability: float
    stability: str
    expected_cost: tuple[float, float] | None = None

    @property
    def energy_per_second(self) -> float:
        """The rate at which the network spends."""
        return self.energy / self.period


def sweep(study: Study, method: str, solver: str | None, runner: Runner) -> list[Candidate]:
    """Return a candidate for each pair of the study, costed by the upper bound."""
    pairs = study.pairs()
    slots = {lag: count_slots(lag, study.slot) for lag in {lag for _, lag in pairs}}
    longest = max(pairs, key=lambda pair: pair[1])
    problem = study.problem(period=longest[0], lag=longest[1])
    optima: Sequence[Optimum | None]
    if method in ("auto", "dp") and solver is None and Optima.can_serve(problem):
        shared = Optima(problem)
        optima = [shared.at(slots[lag], study.budget(period)) for period, lag in pairs]
    else:
        optima = _one_by_one(study, pairs, method, solver, runner)

    periods, lags = np.array(pairs).T
    reliability = [(optimum or _NOTHING).reliability for optimum in optima]
    criterion = cast(lqg.Criterion, study.criterion)
    bounds = lqg.sweep(
        study.plant, study.cost, period=periods, lag=lags, reliability=reliability, criterion=criterion
    )
    columns = bounds.lower.tolist(), bounds.upper.tolist(), bounds.critical_reliability.tolist()
    candidates = []
    for (period, lag), optimum, lower, upper, critical in zip(pairs, optima, *columns, strict=True):
        stability = "stable" if upper < math.inf else "not guaranteed" if lower < math.inf else "unstable"
        if optimum is None:
            optimum, lower, upper, stability = _NOTHING, math.inf, math.inf, "infeasible"
        candidates.append(
            Candidate(period, lag, slots[lag], *optimum, upper, lower, upper, critical, stability)
        )
    return candidates


def _one_by_one(
    study: Study, pairs: Sequence[tuple[float, float]], method: str, solver: str | None, runner: Runner
) -> list[Optimum | None]:
    """Solve each different forwarding problem once: with no rate among the limits, the period is moot."""
    rates = study.energy_per_second is not None or any(
        one.per_packet(1.0) is not one for one in study.constraints
    )
    keys = [(period if rates else None, count_slots(lag, study.slot)) for period, lag in pairs]
    different = dict(zip(keys, pairs, strict=True))
    work = list(different.values())
    tasks = [
        (study, work[at : at + _PAIRS_A_TASK], method, solver) for at in range(0, len(work), _PAIRS_A_TASK)
    ]
    optima = [optimum for batch in runner.map("Solving the forwarding", _solve, tasks) for optimum in batch]
    solved = dict(zip(different, optima, strict=True))
    return [solved[key] for key in keys]


def _solve(
    study: Study, pairs: Sequence[tuple[float, float]], method: str, solver: str | None
) -> list[Optimum | None]:
    optima: list[Optimum | None] = []
    for period, lag in pairs:
        form = formulation_of(study.problem(period=period, lag=lag))
        try:
            solved = mdp.solve(form.cmdp, method, solver=solver)
        except InfeasibleError:
            optima.append(None)
        else:
            optima.append(Optimum(*form.figures(solved.flow), solved.gap))
    return optima
