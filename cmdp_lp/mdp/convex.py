"""Any convex problem over the occupation measure, solved by CVXPY and certified by the DP.

The problem is first put in conic form, where every constraint is affine in a cone. Its Lagrangian at
the solver's multipliers is then a linear cost on the occupation measure, whose least value over all
policies is one backward pass: a lower bound, whatever the solver's accuracy.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from cmdp_lp.errors import InfeasibleError, SolverError
from cmdp_lp.mdp import lp
from cmdp_lp.mdp.costs import Cost
from cmdp_lp.mdp.kernels import Floats
from cmdp_lp.mdp.model import Flow
from cmdp_lp.mdp.problem import CMDP, stack
from cmdp_lp.mdp.solution import Solution

#: A constraint counts as met within this share of its sides (1 at least), and a gap within this of the cost.
ACCURACY = 1e-6
_TRACE = 1e-8


class Answer(NamedTuple):
    """A solution, and the multiplier of each constraint that was given."""

    solution: Solution
    duals: list[Any]


class Occupation:
    """The occupation measure as a CVXPY variable, over every state that can be reached."""

    def __init__(self, problem: CMDP) -> None:
        self.problem = problem
        self.layout = lp.layout(problem.mdp, lp.live_states(problem, hopeless=True))
        self.x = cp.Variable(len(self.layout.index), nonneg=True, name="occupation")

    def totals(self, costs: Sequence[Cost]) -> Any:
        """Return the costs as a vector expression."""
        return self.layout.rows(stack(self.problem.mdp, costs)) @ self.x

    def is_foreign(self, term: Any) -> bool:
        """Whether `term` has another occupation measure in it, which nothing here would constrain."""
        return any(one.name() == self.x.name() and one is not self.x for one in term.variables())

    def feasible(self, constraints: Sequence[Any], solver: str | None) -> bool:
        """Whether the solver finds an occupation measure that meets the constraints."""
        try:
            self.run(cp.Problem(cp.Minimize(0), constraints), solver, {})
        except InfeasibleError:
            return False
        return True

    def run(self, program: Any, solver: str | None, options: Mapping[str, Any]) -> None:
        """Solve `program` over occupation measures: by default with HiGHS if linear, else with Clarabel."""
        whole = cp.Problem(
            program.objective, [*program.constraints, self.layout.balance @ self.x == self.layout.supply]
        )
        linear = whole.is_qp() and whole.objective.expr.is_pwl()
        lp.run(whole, solver or ("HIGHS" if linear else "CLARABEL"), options)

    def solve(
        self, cost: Any, constraints: Mapping[str, Any], solver: str | None, options: Mapping[str, Any]
    ) -> Answer:
        """Minimise `cost`. Afterwards every expression has the value that the evaluated policy gives it."""
        mdp, program = self.problem.mdp, cp.Problem(cp.Minimize(cost), list(constraints.values()))
        conic, inverse = Dcp2Cone().apply(program)
        self.run(conic, solver, options)
        priced = self._linearised(conic)
        lagrangian = CMDP(mdp, priced, tie_break=self.problem.tie_break)
        certificate = lagrangian.certificate(np.ones(1))

        raw, solvers_value = np.array(self.x.value, dtype=float), program.objective.value
        self._adopt(0 * raw)
        with np.errstate(all="ignore"):
            # What doing nothing costs gives the objective a scale, even where its optimum is near 0.
            size = abs(float(np.nan_to_num(np.sum(cost.value), posinf=0.0, neginf=0.0)))
        # An interior-point solver leaves a trace of mass on every action, which would bloat the tables.
        chances = mdp.probabilities(Flow(self.layout.index, raw.clip(0.0), np.empty(0)))
        flow = self._adopt(np.where((raw > _TRACE) | (chances > 0.01), raw, 0.0))
        if _broken(constraints, 10 * _TRACE) or not program.objective.value <= solvers_value + 10 * _TRACE:
            flow = self._adopt(raw)
        if broken := _broken(constraints, ACCURACY):
            raise SolverError(f"the solver's policy breaks {broken}")
        value = float(np.sum(cost.value))
        gap = max(value - certificate.bound, 0.0) + lagrangian.rounding(certificate)
        if not np.isfinite(gap):
            raise SolverError(f"the objective of the solver's policy is {value}")
        status = "optimal" if gap <= ACCURACY * max(size, abs(value)) else "inaccurate"
        by_id = {constraint.id: constraint for constraint in conic.constraints}
        duals = [by_id[inverse.cons_id_map[constraint.id]].dual_value for constraint in constraints.values()]
        return Answer(Solution(value, gap, np.empty(0), "lp", status, lagrangian, flow, certificate), duals)

    def _adopt(self, odds: Floats) -> Flow:
        """Evaluate the policy with these odds, and give the variable the value that results."""
        flow = self.problem.mdp.evaluate(self.layout.index, odds)
        self.x.value = np.bincount(self.layout.index.searchsorted(flow.index), flow.mass, self.x.size)
        return flow

    def _linearised(self, conic: Any) -> Cost:
        """Return a linear cost that lies under the objective wherever the constraints hold."""
        lagrangian = cp.sum(conic.objective.expr) + sum(map(_priced, conic.constraints))
        constant, weights = float(lagrangian.value), np.zeros(self.x.size)
        for variable, gradient in lagrangian.grad.items():
            slope = np.ravel(gradient.toarray() if hasattr(gradient, "toarray") else gradient).astype(float)
            at = np.ravel(variable.value, order="F")
            if variable is self.x:
                weights, constant = slope, constant - slope @ at
            else:
                constant -= _worst_change(variable, slope, at)
        mdp = self.problem.mdp
        return Cost(mdp.timed_keys + self.layout.index, weights) + mdp.cost(constant=constant)


def _broken(constraints: Mapping[str, Any], accuracy: float) -> str | None:
    for name, constraint in constraints.items():
        size = max(1.0, *(np.max(abs(np.asarray(side.value))) for side in constraint.args))
        if not (excess := np.max(constraint.violation())) <= accuracy * size:
            return f"{name} by {excess:.3g}"
    return None


def _priced(constraint: Any) -> Any:
    """Return the constraint times its multiplier, which is at most 0 wherever it holds."""
    dual = constraint.dual_value
    if dual is None:
        return 0
    if isinstance(constraint, cp.constraints.Inequality):
        return _inner(np.maximum(dual, 0), constraint.expr)
    if isinstance(constraint, cp.constraints.Equality | cp.constraints.Zero):
        return _inner(dual, constraint.expr)
    duals = dual if isinstance(dual, list) else [dual]
    return -sum(_inner(part, side) for part, side in zip(duals, constraint.args, strict=False))


def _inner(dual: Any, expression: Any) -> Any:
    return np.ravel(dual, order="F") @ cp.vec(expression, order="F")


def _worst_change(variable: Any, slope: Floats, at: Floats) -> float:
    """Charge for a slope left on another variable, where exact multipliers would leave none.

    This is the one step that is not a proof: it takes the variable's optimum to lie within its own
    size, plus 1, of where the solver left it.
    """
    reach = abs(at) + 1
    if variable.is_nonneg():
        reach = np.where(slope > 0, at, reach)
    if variable.is_nonpos():
        reach = np.where(slope < 0, -at, reach)
    return float(abs(slope) @ reach)
