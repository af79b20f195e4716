"""Hand a problem to the compiled search, and take its answer back as a proposal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.core.costs import FEASIBILITY
from cmdp_lp.mdp.core.process import Certificate, Flow
from cmdp_lp.mdp.corridor.generation import ROUNDING, Part, Prices, generate
from cmdp_lp.mdp.corridor.simplex import Simplex
from cmdp_lp.mdp.corridor.views import Terms, View
from cmdp_lp.mdp.finite.process import MDP
from cmdp_lp.mdp.problem import CMDP
from cmdp_lp.mdp.proof.certify import Proposal, Stop

#: With fewer states the plain search takes about a millisecond, which is not worth compiling this one for.
FEWEST_STATES = 64
# The most limits that may get a row, policies to try, and totals of theirs to keep.
_ROWS, _POLICIES, _TOTALS = 2000, 4000, 20_000_000


class Found(NamedTuple):
    """The search's proposal, whether it meets the limits and the tolerance, and its passes over the whole."""

    proposal: Proposal
    proven: bool
    passes: int


def first_price(cost: float, usage: float, limit: float) -> float:
    """Guess a price that overspends a little. Any guess is right in the end; a good one saves passes.

    If all of a cheap policy's `cost` could be bought off, the price could be at most that cost over
    the room left, and a limit that binds hard has a price near that.
    """
    room = limit - usage
    return 0.5 * abs(cost) / room if room > 1e-9 * abs(limit) + 1e-100 else 0.0


def search(problem: CMDP, stop: Stop) -> Found | None:
    """Return what the compiled search finds, or None if the problem is not for it."""
    if not stop.seconds_left or not _applies(problem):
        return None
    mdp, rows, terms = problem.mdp, 1 + len(problem.limits), _terms(problem)
    resting = _resting_totals(problem)
    most = 100 if rows == 2 or stop.seconds_left < 5 else min(20 * rows + 100, _POLICIES, _TOTALS // rows + 2)
    lp = _simplex((resting - terms.bounds) / terms.units, most)
    if lp.totals[0, 1:].max() > 0:
        return None
    prices = np.zeros((3, rows))
    prices[:, 0], trial = 1, prices[2]
    for row, limit in enumerate(problem.limits, 1):
        if rows == 2 or limit.cost is problem.tie_break:
            trial[row] = first_price(resting[0], resting[row], limit.bound) * terms.units[row]

    barred = np.zeros((1, mdp.pairs)) if mdp.allowed is None else np.where(mdp.allowed, 0.0, np.inf)
    whole = View(mdp.moves, problem.window, mdp.start, barred, terms, np.arange(mdp.timed_keys), mdp.pairs)
    weights, values = np.empty(barred.shape), np.empty((mdp.steps + 1, mdp.states))
    tolerance, wanted = 0.0 if rows == 2 else stop.tolerance, Prices(prices[0], prices[1], trial)
    mixed, bound, passes = generate(whole, lp, wanted, tolerance / 2, mdp.trail(), weights, values)

    parts = _parts(mdp, lp, mixed)
    flow = mdp.mix([one for _, one in parts], [share for share, _ in parts])
    value, *excess = ((problem.totals(flow) - terms.bounds) / terms.units).tolist()
    # With several limits, an objective that is lost in their rounding needs the plain search's exact master.
    worth = sum(trial[1:].tolist())
    slack = tolerance * abs(value) + ROUNDING * (4 * (abs(value) + worth) if rows == 2 else -worth / 100)
    proposal = Proposal(flow, Certificate(trial / terms.units, weights, values, bound), parts)
    return Found(proposal, value - bound <= slack and max(excess) <= 1e-12, passes)


def _applies(problem: CMDP) -> bool:
    mdp = problem.mdp
    if not isinstance(mdp, MDP) or mdp.states < FEWEST_STATES or problem.goals > 1 or problem.timed:
        return False
    if not problem.limits or len(mdp.moves.more_pointers) or not mdp.can_idle or mdp.blocks is not None:
        return False
    return not mdp.varies or not np.diff(mdp.moves.target.reshape(-1, mdp.pairs), axis=0).any()


def _terms(problem: CMDP) -> Terms:
    matrix, bounds = problem.matrix, np.array([0.0, *problem.bounds.tolist()])
    # Units are powers of two, so that scaling by them rounds nothing.
    units = np.ldexp(0.5, np.frexp([1.0, *(problem.allowance / FEASIBILITY).tolist()])[1])
    if not isinstance(matrix, np.ndarray):
        return Terms(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, bounds, units
        )
    width = matrix.shape[1]
    keys = np.concatenate([np.arange(width)] * len(matrix))
    return Terms(np.arange(0, matrix.size + 1, width), keys, matrix.ravel(), bounds, units)


def _resting_totals(problem: CMDP[MDP]) -> Floats:
    mdp, summary = problem.mdp, np.zeros(problem.mdp.timed_keys)
    summary[mdp.idle], summary[mdp.pairs : -1], summary[-1] = mdp.horizon * mdp.initial, mdp.initial, 1
    return np.asarray(problem.matrix @ summary)


def _simplex(first: Floats, policies: int) -> Simplex:
    size = min(len(first), _ROWS)
    (rows, count, basis, tight), real = np.zeros((4, size), np.int64), np.zeros((size + 2, size))
    lp = Simplex(np.empty((policies, len(first))), rows, count, basis, real[2:], tight, real[:2])
    lp.totals[0] = first
    lp.size[0] = lp.inverse[0, 0] = 1
    return lp


def _parts(mdp: MDP, lp: Simplex, mixed: list[Part]) -> tuple[tuple[float, Flow], ...]:
    basic = zip(lp.basis[: lp.size[0]].tolist(), lp.inverse[0].tolist(), strict=False)
    shares, parts, others = [(policy, share) for policy, share in basic if policy >= 0], [], iter(mixed)
    total = sum(share for _, share in shares if share > 0)
    for policy, share in shares:
        if policy:
            (index, mass, keys, sums), summary = next(others), np.zeros(mdp.timed_keys)
            summary[keys] = sums
        if share > 0:
            parts.append((share / total, Flow(index, mass, summary) if policy else mdp.resting()))
    return tuple(parts) or ((1.0, mdp.resting()),)
