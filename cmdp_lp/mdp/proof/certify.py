"""What a method proposes, and what is left of it once the policy is evaluated and the gap proven."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cmdp_lp.errors import SolverError
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.core.process import Certificate, Flow
from cmdp_lp.mdp.problem import CMDP


class Stop:
    """When a search may end: at a gap of `tolerance` times the cost, or after `time_limit` seconds."""

    def __init__(self, tolerance: float, time_limit: float | None = None) -> None:
        self.tolerance = tolerance
        self._end = math.inf if time_limit is None else time.monotonic() + time_limit

    @property
    def seconds_left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)


class Proposal(NamedTuple):
    """A method's evaluated policy and its certificate.

    `parts` are the deterministic policies that the policy mixes, with their probabilities, where the
    method has them. `ties_broken` says that no optimal policy has less of the tie-breaking cost.
    """

    flow: Flow
    certificate: Certificate
    parts: tuple[tuple[float, Flow], ...] = ()
    ties_broken: bool = False


@dataclass(frozen=True, eq=False)
class Certified:
    """A proposal that has passed the gate. `Solution` says what each field means."""

    value: float
    gap: float
    usage: Floats = field(repr=False)
    method: str
    status: str
    problem: CMDP = field(repr=False)
    flow: Flow = field(repr=False)
    certificate: Certificate = field(repr=False)
    parts: tuple[tuple[float, Flow], ...] = field(default=(), repr=False)


def unresolved(problem: CMDP, value: float, floor: float) -> float:
    """Return the gap that a solver of absolute accuracy `floor` may leave on an objective of this value.

    An objective with no negative weight is rescaled as it falls, so it keeps its leading digits.
    """
    if not floor:
        return 0.0
    unit = float(problem.heaviest[: problem.goals].max())
    if problem.signed[: problem.goals].any():
        return floor * max(unit, abs(value))
    return floor * max(value, min(unit, 100 * value + 1e-7 * unit))


def certify(problem: CMDP, proposal: Proposal, method: str, stop: Stop, floor: float = 0.0) -> Certified:
    """Judge a proposal by its own figures. `floor` is the accuracy of the method's solver."""
    totals = problem.totals(proposal.flow)
    value, usage = float(totals[: problem.goals].max()), totals[problem.goals :]
    excess = usage - problem.bounds
    for number in np.flatnonzero(~(excess <= problem.allowance))[:1]:
        name = problem.limits[number].name or f"limit {number}"
        raise SolverError(f"{method}: the policy it found exceeds {name} by {excess[number]:.3g}")
    rounding = problem.rounding(proposal.certificate)
    doubt = 0.0 if problem.mdp.steps else proposal.flow.doubt(problem.matrix[: problem.goals])
    gap = max(value - proposal.certificate.bound, 0.0) + rounding + doubt
    if doubt == math.inf:
        raise SolverError(f"{method}: its policy takes too long to mix or to end for any proof of its value")
    if not math.isfinite(gap):
        raise SolverError(f"{method}: the costs overflowed; give them in larger units")
    status = "optimal"
    if rounding > 1e-6 * abs(value):  # enormous prices must not excuse an enormous gap
        rounding = min(rounding, 1e-6 * (abs(value) + problem.heaviest[: problem.goals].max()))
    if not problem.mdp.steps:  # nor must a chain that is too slow to evaluate
        size = abs(value) + _ordinary(problem, proposal.certificate)
        rounding += min(doubt / 10 + 1e-13 * size, 1e-9 * size)
    if gap > stop.tolerance * abs(value) + unresolved(problem, value, floor) + 100 * rounding:
        status = "inaccurate" if stop.seconds_left else "time limit"
    return Certified(value, gap, usage, method, status, problem, *proposal[:3])


def _ordinary(problem: CMDP, certificate: Certificate) -> float:
    """Return the size of an objective that is not near 0 by chance, without the weights that only forbid."""
    sizes = abs(certificate.values)
    return float(min(problem.heaviest[: problem.goals].max(), sizes.max(initial=0.0, where=sizes < np.inf)))
