"""The LP handed to HiGHS without CVXPY: from cold, or from the basis that the DP's answer implies."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from cmdp_lp.errors import InputError, SolverError
from cmdp_lp.mdp.core import highs
from cmdp_lp.mdp.core.arrays import Ints
from cmdp_lp.mdp.lagrangian import dp
from cmdp_lp.mdp.lp import program as lp
from cmdp_lp.mdp.problem import CMDP
from cmdp_lp.mdp.proof.certify import Proposal, Stop

_STATUS = np.array(
    [highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic, highspy.HighsBasisStatus.kUpper],
    dtype=object,
)
_AT_LOWER, _BASIC, _AT_UPPER = range(3)


def cold(problem: CMDP, stop: Stop, size: float = np.inf) -> Proposal:
    """Solve a problem of one objective as `program.solve` would, but without waiting for CVXPY to load."""
    scaled = lp.Scaled(problem, size)
    solver = _loaded(scaled, stop, presolve="choose")
    highs.solved(solver)
    return _proposal(solver, scaled)


def warm(problem: CMDP, stop: Stop) -> Proposal:
    """Solve a problem to which the DP applies by simplex, which has few pivots left to make."""
    start = dp.solve(problem, stop)
    scaled = lp.Scaled(problem, float(problem.totals(start.flow)[0]))
    layout = scaled.layout
    if not problem.mdp.steps and layout.index.max() >= problem.mdp.pairs:
        raise InputError("warm_start: the LP of a long-run average can only start from cold")
    # Steepest-edge weights for a given basis cost more than all the pivots that remain.
    solver = _loaded(scaled, stop, simplex_dual_edge_weight_strategy=0)
    basic = _basic_entries(problem, start, layout.states)
    columns = np.full(len(layout.index), _AT_LOWER)
    columns[layout.index.searchsorted(basic)] = _BASIC
    binds = len(basic) > len(layout.states)
    slacks = [_AT_LOWER] * len(layout.states) + [_AT_UPPER if binds else _BASIC] * len(problem.limits)
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = _STATUS[columns].tolist(), _STATUS[slacks].tolist()
    basis.valid, basis.alien = True, False
    highs.check(solver.setBasis(basis))
    if not highs.solved(solver) and solver.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        return start
    return _proposal(solver, scaled)


def _loaded(scaled: lp.Scaled, stop: Stop, **options: Any) -> Any:
    lower = np.concatenate([scaled.supply, np.full(len(scaled.bounds), -np.inf)])
    upper = np.concatenate([scaled.supply, scaled.bounds])
    solver = highs.with_rows(lower, upper, time_limit=stop.seconds_left, **lp.HIGHS_OPTIONS, **options)
    highs.add_columns(
        solver, sparse.vstack([scaled.balance, scaled.costs[1:]]).T, scaled.costs[[0]].toarray()[0]
    )
    return solver


def _proposal(solver: Any, scaled: lp.Scaled) -> Proposal:
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise SolverError(f"HiGHS stopped: {solver.modelStatusToString(solver.getModelStatus())}")
    answer = solver.getSolution()
    duals = np.append(1.0, np.negative(answer.row_dual[len(scaled.supply) :]))
    return scaled.proposal(np.array(answer.col_value), duals)


def _basic_entries(problem: CMDP, start: Proposal, states: Ints) -> Ints:
    """Return a best action for each state and, if the limit binds, one tied action that mixes in."""
    mdp = problem.mdp
    table = problem.table(start.certificate).ravel()
    basic = states // mdp.states * mdp.pairs + table[states]
    step, pair = np.divmod(start.flow.index, mdp.pairs)
    state = step * mdp.states + mdp.pointers.searchsorted(pair, side="right") - 1
    others = np.flatnonzero((pair != table[state]) & np.isin(state, states))
    if len(start.parts) < 2 or not others.size:
        return basic
    return np.append(basic, start.flow.index[others[start.flow.mass[others].argmax()]])
