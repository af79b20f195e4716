"""The Lagrangian DP for one limit: an exact search for its price, and a mixture of two policies.

Each deterministic policy is a point (usage, cost), and the optimum lies on their lower convex hull.
Given a point on each side of the bound, the slope of the chord between them is the next price. One
pass at that price either finds a point under the chord or proves that the chord is on the hull.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmdp_lp.errors import InfeasibleError
from cmdp_lp.mdp.model import Flow
from cmdp_lp.mdp.problem import CMDP, Certificate
from cmdp_lp.mdp.solution import Proposal, Stop

# A point closer to the chord than this share of its priced cost is on it, but for rounding.
ON_CHORD = 1e-13


class _Point(NamedTuple):
    cost: float
    usage: float
    flow: Flow


def applies(problem: CMDP) -> bool:
    """Whether the problem has the single objective and the one limit at most that this method needs."""
    return problem.goals == 1 and len(problem.limits) <= 1


def unlimited(problem: CMDP) -> Proposal:
    """Return the best policy for a single objective when the limits are ignored."""
    certificate = problem.certificate(np.eye(1, 1 + len(problem.limits))[0])
    flow = problem.respond(certificate, break_ties=True)
    return Proposal(flow, certificate, ((1.0, flow),), ties_broken=True)


def solve(problem: CMDP, stop: Stop) -> Proposal:
    """Solve a problem to which this method `applies`."""
    free = unlimited(problem)
    if not problem.limits:
        return free
    limit = problem.limits[0].bound
    rich, best = _point(problem, free.flow), free.certificate
    if rich.usage <= limit:
        return free
    cheap = _cheapest(problem)
    limit = max(limit, cheap.usage)
    if rich.usage <= limit:
        return free

    while stop.seconds_left:
        price = max((cheap.cost - rich.cost) / (rich.usage - cheap.usage), 0.0)
        certificate = problem.certificate(np.array([1.0, price]))
        best = _better(certificate, best)
        found = _point(problem, problem.respond(certificate))
        chord = min(cheap.cost + price * cheap.usage, rich.cost + price * rich.usage)
        margin = ON_CHORD * (abs(found.cost) + price * abs(found.usage))
        if not found.cost + price * found.usage < chord - margin:
            break
        if found.usage > limit:
            rich = found
        else:
            cheap = found

    span = rich.usage - cheap.usage
    shares = (rich.usage - limit) / span, (limit - cheap.usage) / span
    parts = tuple((share, end.flow) for share, end in zip(shares, (cheap, rich), strict=True) if share > 0)
    return Proposal(problem.mdp.mix([cheap.flow, rich.flow], shares), best, parts)


def _point(problem: CMDP, flow: Flow) -> _Point:
    cost, usage = problem.totals(flow).tolist()
    return _Point(cost, usage, flow)


def _better(new: Certificate, old: Certificate) -> Certificate:
    return new if new.bound >= old.bound else old


def _cheapest(problem: CMDP) -> _Point:
    """Return a policy within the limit, or prove that there is none."""
    limit = problem.limits[0].bound
    point = _point(problem, problem.mdp.resting())
    if point.usage > limit:
        point = _point(problem, problem.respond(problem.certificate(np.array([0.0, 1.0]))))
    if point.usage > limit + problem.allowance[0]:
        raise InfeasibleError
    return point
