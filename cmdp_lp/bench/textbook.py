"""The LP as a textbook states it: a variable for every action in every slot, and nothing left out."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.costs import Cost
from cmdp_lp.mdp.finite.process import MDP


def textbook_lp(problem: ForwardingProblem) -> tuple[Any, Any]:
    """Return the CVXPY problem and its variable, whose entry ``slot * pairs + pair`` is a probability."""
    cmdp = formulation_of(problem).cmdp
    mdp, slots = cmdp.mdp, problem.deadline
    x = cp.Variable(slots * mdp.pairs, nonneg=True)

    # What leaves a node in one slot is what arrived there in the slot before.
    leaving = sparse.csr_array((np.ones(mdp.pairs), (mdp.moves.state, np.arange(mdp.pairs))))
    balance = sparse.kron(sparse.eye_array(slots), leaving, format="csr") - sparse.kron(
        sparse.eye_array(slots, k=-1), mdp.transitions.T, format="csr"
    )
    constraints = [balance @ x == np.concatenate([mdp.initial, np.zeros((slots - 1) * mdp.states)])]
    if not cmdp.allowed_by_slot.all():
        constraints.append(x[np.flatnonzero(~cmdp.allowed_by_slot)] == 0)
    if cmdp.limits:
        constraints.append(_totals([limit.cost for limit in cmdp.limits], mdp, x) <= cmdp.bounds)

    if problem.objective is None:
        # Minimising the miss probability gives the same answer, but can take HiGHS ten times the pivots.
        objective = cp.Maximize(cp.sum(_totals([formulation_of(problem).packet.reliability], mdp, x)))
    else:
        costs = _totals(list(cmdp.objectives), mdp, x)
        objective = cp.Minimize(cp.max(costs) if cmdp.goals > 1 else cp.sum(costs))
    return cp.Problem(objective, constraints), x


def _totals(costs: list[Cost], mdp: MDP, x: Any) -> Any:
    """Return the expected costs as a vector expression."""
    rows = np.repeat(np.arange(len(costs)), [len(cost.keys) for cost in costs])
    keys, weights = np.concatenate([c.keys for c in costs]), np.concatenate([c.weights for c in costs])
    by_key = sparse.csr_array((weights, (rows, keys)), shape=(len(costs), mdp.timed_keys + x.size))
    step, final = by_key[:, : mdp.pairs], by_key[:, mdp.pairs : mdp.timed_keys - 1]
    matrix = sparse.hstack([step] * (mdp.horizon - 1) + [step + final @ mdp.transitions.T], format="csr")
    return (matrix + by_key[:, mdp.timed_keys :]) @ x + by_key[:, [mdp.timed_keys - 1]].toarray()[:, 0]
