"""The LP as a textbook states it: a variable for every action in every slot, and nothing left out."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.arrays import Ints
from cmdp_lp.mdp.core.costs import Cost
from cmdp_lp.mdp.finite.process import MDP
from cmdp_lp.mdp.problem import CMDP


def textbook_lp(problem: ForwardingProblem) -> tuple[Any, Any]:
    """Return the CVXPY problem and its variable, whose entry ``step * pairs + pair`` is a probability."""
    # Minimising the miss probability gives the same answer, but can take HiGHS ten times the pivots.
    formulation = formulation_of(problem)
    return _finite(formulation.cmdp, formulation.packet.reliability if problem.objective is None else None)


def textbook_program(cmdp: CMDP[Any]) -> tuple[Any, Any, Ints | None]:
    """Return the same for any criterion and, with no horizon, the variable's place in a flow."""
    if cmdp.mdp.steps:
        return *_finite(cmdp, None), None
    layout = cmdp.replies.layout()
    x, rows = cp.Variable(len(layout.index), nonneg=True), layout.rows(cmdp.matrix)
    limits = [rows[1:] @ x <= cmdp.bounds] if cmdp.limits else []
    program = cp.Problem(cp.Minimize(cp.sum(rows[:1] @ x)), [layout.balance @ x == layout.supply, *limits])
    return program, x, layout.index


def _finite(cmdp: CMDP[MDP], maximised: Cost | None) -> tuple[Any, Any]:
    mdp, steps = cmdp.mdp, cmdp.mdp.steps
    x = cp.Variable(steps * mdp.pairs, nonneg=True)

    # What leaves a node in one slot is what arrived there in the slot before.
    leaving = sparse.csr_array((np.ones(mdp.pairs), (mdp.moves.state, np.arange(mdp.pairs))))
    balance = sparse.kron(sparse.eye_array(steps), leaving, format="csr") - _arriving(mdp)[: -mdp.states]
    starts = np.outer(np.arange(steps) % mdp.horizon == 0, mdp.initial / mdp.phases)
    constraints = [balance @ x == starts.ravel()]
    if not mdp.allowed_by_step.all():
        constraints.append(x[np.flatnonzero(~mdp.allowed_by_step)] == 0)
    if cmdp.limits:
        constraints.append(_totals([limit.cost for limit in cmdp.limits], mdp, x) <= cmdp.bounds)

    if maximised is not None:
        objective = cp.Maximize(cp.sum(_totals([maximised], mdp, x)))
    else:
        costs = _totals(list(cmdp.objectives), mdp, x)
        objective = cp.Minimize(cp.max(costs) if cmdp.goals > 1 else cp.sum(costs))
    return cp.Problem(objective, constraints), x


def _arriving(mdp: MDP) -> Any:
    """Return the matrix from the variable to the mass that arrives, by step and state, and at the end."""
    outcomes = mdp.transitions[mdp.rows(np.arange(mdp.steps * mdp.pairs))].tocoo()
    rows = mdp.after(outcomes.row // mdp.pairs) * mdp.states + outcomes.col
    shape = (mdp.steps + 1) * mdp.states, outcomes.shape[0]
    return sparse.csr_array((outcomes.data, (rows, outcomes.row)), shape=shape)


def _totals(costs: list[Cost], mdp: MDP, x: Any) -> Any:
    """Return the expected costs as a vector expression."""
    rows = np.repeat(np.arange(len(costs)), [len(cost.keys) for cost in costs])
    keys, weights = np.concatenate([c.keys for c in costs]), np.concatenate([c.weights for c in costs])
    by_key = sparse.csr_array((weights, (rows, keys)), shape=(len(costs), mdp.timed_keys + x.size))
    step, final = by_key[:, : mdp.pairs], by_key[:, mdp.pairs : mdp.timed_keys - 1]
    matrix = sparse.hstack([step] * mdp.steps, format="csr") + final @ _arriving(mdp)[-mdp.states :]
    return (matrix + by_key[:, mdp.timed_keys :]) @ x + by_key[:, [mdp.timed_keys - 1]].toarray()[:, 0]
