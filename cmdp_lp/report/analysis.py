"""The numbers that the report adds to a design."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

import lqg
from cmdp_lp.codesign.candidates import Candidate
from cmdp_lp.codesign.design import Design, best_candidate, once, winner
from cmdp_lp.codesign.plans import delivery_of
from cmdp_lp.codesign.ranking import RTOL
from cmdp_lp.codesign.study import is_whole
from cmdp_lp.codesign.tasks import Runner
from cmdp_lp.forwarding.base.policy import Mixture, Policy
from cmdp_lp.forwarding.checks.verification import Verification
from cmdp_lp.forwarding.formulation.constraints import Forbid, Slotframe
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.report import words

_EXACT_UP_TO = 5000  # links times slots; beyond, a frontier has more corners than a figure has pixels
_TOLERANCE = 5e-4


class Routing(NamedTuple):
    """A way to forward, at the design's period and lag.

    `cost` is a proven range of the true cost, or the upper bound twice if the study ranks by that. It
    is infinite unless the loop is stable. `violations` is as in `Verification`.
    """

    name: str
    reliability: float
    miss_probability: float
    energy: float
    stability: str
    cost: tuple[float, float]
    violations: Mapping[str, float]

    def cost_in_words(self) -> str:
        """Return the cost, or why there is none."""
        lower, upper = self.cost
        if self.stability != "stable":
            return "unstable" if self.stability == "unstable" else "stability not guaranteed"
        return words.bracket(lower, upper) if lower < upper else words.bound(upper, up=True)


@once
def routings(design: Design) -> tuple[Routing, ...]:
    """Return the design, least-ETX routing and, if that overspends, the same held to the budget.

    ETX knows no budget. The plain way to meet one is to send only a share of the samples, at random.
    """
    best, problem = winner(design), design.problem
    cost = best.expected_cost or (best.cost, best.cost)
    found = [Routing("this design", best.reliability, best.miss_probability, best.energy, "stable", cost, {})]
    policy = problem.etx_policy()
    # Only the figures are wanted, so the tolerance is wide.
    verify = functools.partial(problem.verify, tolerance=0.5)
    etx = verify(policy)
    found.append(_routing(design, "least ETX", policy, etx))
    if problem.budget is not None and "budget" in etx.violations and etx.energy > problem.budget:
        share = problem.budget / etx.energy
        thinned = Mixture([policy, Policy([])], [share, 1 - share])
        found.append(_routing(design, "least ETX, thinned", thinned, verify(thinned)))
    return tuple(found)


def _routing(design: Design, name: str, policy: Policy | Mixture, verdict: Verification) -> Routing:
    loop, form = design.loop, formulation_of(design.problem)
    delivery = delivery_of(design.study, form, form.flow(policy))
    criterion, stability = cast(lqg.Criterion, design.study.criterion), loop.stability(delivery)
    best = winner(design)
    if stability != "stable":
        cost = math.inf, math.inf
    elif design.study.rank_by != "expected":
        cost = (loop.cost_bounds(delivery, criterion=criterion).upper,) * 2
    elif best.expected_cost and np.allclose(delivery, design.delivery, rtol=1e-12, atol=0):
        cost = best.expected_cost
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lqg.AccuracyWarning)  # a wide range is shown as one
            bracket = loop.expected_cost(delivery, rtol=RTOL, criterion=criterion)
        cost = bracket.lower, bracket.upper
    return Routing(
        name,
        verdict.reliability,
        verdict.miss_probability,
        verdict.energy,
        stability,
        cost,
        verdict.violations,
    )


def on_arrival(design: Design) -> Candidate | None:
    """Return the best that acting on arrival does at a fixed-lag design's period, if that is whole slots."""
    study, period = design.study, winner(design).period
    if study.on_arrival or not is_whole(period, study.slot):
        return None
    return best_candidate(replace(study, actuation="on-arrival", lag="period", periods=[period]), Runner())


def relaxed(design: Design) -> ForwardingProblem:
    """Return the winner's problem with only the constraints that `frontier` takes."""
    kept = [one for one in design.problem.constraints if isinstance(one, Forbid | Slotframe)]
    return replace(design.problem, constraints=kept, objective=None)


def is_relaxed(design: Design) -> bool:
    """Whether `relaxed` drops any constraint."""
    return not all(isinstance(one, Forbid | Slotframe) for one in design.study.constraints)


def frontier_tolerance(design: Design) -> float:
    """Return the reliability by which the drawn frontier may lie below the exact one."""
    return _TOLERANCE if len(design.study.network.src) * winner(design).deadline > _EXACT_UP_TO else 0.0
