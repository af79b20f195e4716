"""What a solver's answer is really worth. Nothing is mended, and nothing that it claims is believed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cmdp_lp.bench.solvers import Answer
from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.process import Flow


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


def judge(problem: ForwardingProblem, answer: Answer, optimum: Proven, tolerance: float) -> Accuracy:
    """Evaluate the answer's policy or, if it has none, compare its value with the optimum."""
    allowed = tolerance * max(1.0, abs(optimum.value))
    if answer.value is not None:
        if not math.isfinite(answer.value):
            return Accuracy(fault=f"its value is {answer.value}")
        claimed = 1 - answer.value if problem.objective is None else answer.value
        error = max(abs(claimed - end) for end in optimum)
        return Accuracy(error=error, fault="" if error <= allowed else f"its value is off by {error:.2g}")
    try:
        flow = _flow(problem, answer)
    except InputError as error:
        return Accuracy(fault=str(error))

    cmdp = formulation_of(problem).cmdp
    totals = cmdp.totals(flow)
    gap = float(totals[: cmdp.goals].max() - optimum.bound)
    shares = (totals[cmdp.goals :] - cmdp.bounds) / np.where(cmdp.bounds == 0, 1.0, abs(cmdp.bounds))
    barred = flow.mass[~cmdp.mdp.allows(flow.index)].sum()
    violations = np.append(shares, barred)
    worst, fault = int(violations.argmax()), ""
    if not violations[worst] <= tolerance:
        fault = f"exceeds {cmdp.limits[worst].name}" if worst < len(shares) else "uses a barred link"
    elif not gap <= allowed:
        fault = f"falls short of the optimum by {gap:.2g}"
    return Accuracy(
        formulation_of(problem).figures(flow).reliability, float(violations[worst]), gap, fault=fault
    )


def _flow(problem: ForwardingProblem, answer: Answer) -> Flow:
    if answer.occupation is None:
        return formulation_of(problem).flow(answer.policy)
    index, mass = answer.occupation
    if not np.isfinite(mass).all():
        raise InputError("its solution has entries that are not finite")
    return formulation_of(problem).actions.mdp.evaluate(index[mass > 0], mass[mass > 0])
