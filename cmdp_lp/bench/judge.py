"""What a solver's answer is really worth. Nothing is mended, and nothing that it claims is believed."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cmdp_lp.bench.solvers import Answer
from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.mdp.core.process import Flow, Process
from cmdp_lp.mdp.problem import CMDP


class Proven(NamedTuple):
    """The least objective lies between the certificate's `bound` and the `value` of a known policy."""

    bound: float
    value: float

    @classmethod
    def of(cls, problem: ForwardingProblem) -> Proven:
        """Solve the problem, and keep what is proven."""
        best = problem.solve()
        return cls(best.objective - best.gap, best.objective)


class Accuracy(NamedTuple):
    """The fields of a `Row` that say how good the answer is, and in `fault` why it is wrong, if it is."""

    reliability: float | None = None
    violation: float | None = None
    gap: float | None = None
    error: float | None = None
    fault: str = ""
    value: float | None = None


def judge(problem: ForwardingProblem, answer: Answer, optimum: Proven, tolerance: float) -> Accuracy:
    """Evaluate the answer's policy or, if it has none, compare its value with the optimum."""
    if (value := answer.value) is not None:
        is_reliability = problem.objective is None and math.isfinite(value)
        return judge_value(1 - value if is_reliability else value, optimum, tolerance)
    formulation = formulation_of(problem)
    cmdp = formulation.cmdp
    try:
        flow = (
            formulation.flow(answer.policy)
            if answer.occupation is None
            else occupied(formulation.actions.mdp, *answer.occupation)
        )
    except InputError as error:
        return Accuracy(fault=str(error))
    barred = flow.mass[~cmdp.mdp.allows(flow.index)].sum()
    accuracy = judge_totals(cmdp, cmdp.totals(flow), optimum, tolerance, barred=barred)
    return accuracy._replace(reliability=formulation.figures(flow).reliability)


def judge_value(claimed: float, optimum: Proven, tolerance: float, unit: float = 1.0) -> Accuracy:
    """Judge a claim of the least cost. The tolerance is a share of that cost, or of `unit` if more."""
    if not math.isfinite(claimed):
        return Accuracy(fault=f"its value is {claimed}")
    error = max(abs(claimed - end) for end in optimum)
    right = error <= tolerance * max(unit, abs(optimum.value))
    return Accuracy(error=error, fault="" if right else f"its value is off by {error:.2g}")


def judge_totals(
    cmdp: CMDP[Any],
    totals: Floats,
    optimum: Proven,
    tolerance: float,
    *,
    unit: float = 1.0,
    barred: float = 0.0,
) -> Accuracy:
    """Judge a policy by its cost under each objective and limit, and its mass on `barred` actions."""
    gap = float(totals[: cmdp.goals].max() - optimum.bound)
    shares = (totals[cmdp.goals :] - cmdp.bounds) / np.where(cmdp.bounds == 0, 1.0, abs(cmdp.bounds))
    violations = np.append(shares, barred)
    worst, fault = int(violations.argmax()), ""
    if not violations[worst] <= tolerance:
        fault = f"exceeds {cmdp.limits[worst].name}" if worst < len(shares) else "uses a barred link"
    elif not gap <= tolerance * max(unit, abs(optimum.value)):
        fault = f"falls short of the optimum by {gap:.2g}"
    return Accuracy(None, float(violations[worst]), gap, fault=fault)


def occupied(mdp: Process, index: Ints, mass: Floats) -> Flow:
    """Return the true flow of the policy that a solver's occupation measure stands for."""
    if not np.isfinite(mass).all():
        raise InputError("its solution has entries that are not finite")
    return mdp.evaluate(index[mass > 0], mass[mass > 0])
