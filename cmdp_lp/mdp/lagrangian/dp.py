"""The Lagrangian DP for one limit: an exact search for its price, and a mixture of two policies.

Each deterministic policy is a point (usage, cost), and the optimum lies on their lower convex hull.
Given a point on each side of the bound, the slope of the chord between them is the next price. One
pass at that price either finds a point under the chord or proves that the chord is on the hull.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmdp_lp.errors import InfeasibleError, SolverError
from cmdp_lp.mdp.core.process import Certificate, Flow
from cmdp_lp.mdp.corridor import search as corridor
from cmdp_lp.mdp.problem import CMDP
from cmdp_lp.mdp.proof.certify import Proposal, Stop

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
    if not problem.limits:
        return unlimited(problem)
    if quick := _in_corridor(problem, stop):
        return quick
    cheap = _cheapest(problem)
    limit = max(problem.limits[0].bound, cheap.usage)
    best = problem.certificate(np.array([1.0, corridor.first_price(cheap.cost, cheap.usage, limit)]))
    rich = _point(problem, problem.respond(best))
    if rich.usage <= limit:
        free = unlimited(problem)
        cheap, rich = rich, _point(problem, free.flow)
        if rich.usage <= limit:
            return free
        best = _better(free.certificate, best)

    while stop.seconds_left:
        price = max((cheap.cost - rich.cost) / (rich.usage - cheap.usage), 0.0)
        certificate = problem.certificate(np.array([1.0, price]))
        best = _better(certificate, best)
        chord = min(cheap.cost + price * cheap.usage, rich.cost + price * rich.usage)
        under = chord - ON_CHORD * (abs(rich.cost) + price * abs(rich.usage))
        if not certificate.bound + price * problem.limits[0].bound < under:
            break
        found = _point(problem, problem.respond(certificate))
        if not found.cost + price * found.usage < under:
            break  # rounding put the bound under the chord, but no policy is
        if found.usage > limit:
            rich = found
        else:
            cheap = found
    else:
        certificate = best  # out of time; otherwise the last chord's slope is the gain from relaxing

    span = rich.usage - cheap.usage
    shares = (rich.usage - limit) / span, (limit - cheap.usage) / span
    parts = tuple((share, end.flow) for share, end in zip(shares, (cheap, rich), strict=True) if share > 0)
    return Proposal(problem.mdp.mix([cheap.flow, rich.flow], shares), certificate, parts)


def _in_corridor(problem: CMDP, stop: Stop) -> Proposal | None:
    """Return the compiled search's answer if it is proven, and not on a corner, where prices are many."""
    found = corridor.search(problem, stop)
    if found is None or not found.proven:
        return None
    proposal = found.proposal
    if proposal.certificate.prices[1] == 0:
        flow = problem.respond(proposal.certificate, break_ties=True)
        thrifty = Proposal(flow, proposal.certificate, ((1.0, flow),), ties_broken=True)
        return thrifty if _point(problem, flow).usage <= problem.limits[0].bound else None
    if len(proposal.parts) < 2 or min(share for share, _ in proposal.parts) < 1e-9:
        return None
    parts = sorted(proposal.parts, key=lambda part: _point(problem, part[1]).usage)
    return Proposal(proposal.flow, proposal.certificate, tuple(parts))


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
        least = problem.certificate(np.array([0.0, 1.0]))
        point = _point(problem, problem.respond(least))
        if point.usage > limit + problem.allowance[0]:
            if problem.mdp.steps or least.bound > 0:  # with no horizon, a reply can fall short of its bound
                raise InfeasibleError
            raise SolverError("dp: it found no policy within the limit, and no proof that there is none")
    return point
