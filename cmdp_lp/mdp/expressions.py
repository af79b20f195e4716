"""Users' own CVXPY constraints: their names, their prices, and which of them conflict."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cmdp_lp.errors import Conflict, InfeasibleError, InputError, SolverError
from cmdp_lp.mdp.conflicts import irreducible
from cmdp_lp.mdp.core.costs import Limit
from cmdp_lp.mdp.lp.convex import Occupation


def named(constraints: Any, taken: Mapping[str, Any], hint: str = "") -> dict[str, Any]:
    """Return CVXPY constraints by name, once each is known to be convex."""
    if isinstance(constraints, cp.Constraint):
        constraints = [constraints]
    if not isinstance(constraints, Mapping):
        constraints = {f"constraints[{number}]": one for number, one in enumerate(constraints)}
    for name, constraint in constraints.items():
        if name in taken:
            raise InputError(f"{name}: the problem already has a constraint of this name")
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{name}: expected a CVXPY constraint, not {type(constraint).__name__}{hint}")
        check_convex(constraint, name)
    return {name: _as_comparison(one) for name, one in constraints.items()}


def _as_comparison(constraint: Any) -> Any:
    """Restate the simplest cones with signs, which every solver takes and which can be relaxed."""
    if isinstance(constraint, cp.NonNeg):
        return constraint.expr >= 0
    if isinstance(constraint, cp.NonPos):
        return constraint.expr <= 0
    return constraint.expr == 0 if isinstance(constraint, cp.Zero) else constraint


def check_convex(term: Any, name: str) -> None:
    """Refuse a constraint or an objective that no convex solver takes."""
    if any(parameter.value is None for parameter in term.parameters()):
        raise InputError(f"{name}: it has a parameter without a value")
    if not term.is_dcp():
        raise InputError(f"{name}: it is not convex by CVXPY's rules (DCP), so it cannot be solved")
    if any(variable.attributes["boolean"] or variable.attributes["integer"] for variable in term.variables()):
        raise InputError(f"{name}: it has an integer variable, so it is not convex")


def prices(names: Iterable[str], duals: Sequence[Any]) -> dict[str, float]:
    """Return the multipliers of constraints by name, and by index for one that is not a scalar."""
    return {
        name + (str(list(where)) if where else ""): float(price)
        for name, dual in zip(names, duals, strict=True)
        if not isinstance(dual, list | None)
        for where, price in np.ndenumerate(np.squeeze(dual))
    }


def conflict(
    occupation: Occupation,
    constraints: Mapping[str, Any],
    solver: str | None,
    limits: Mapping[str, Sequence[Limit]],
    unit: Callable[[str], float] = lambda _: 1.0,
) -> InfeasibleError:
    """Return the error that names the constraints in conflict, and how far each must give.

    Those that stand for `limits` are measured by them, in the `unit` that holds at the nearest miss.
    """
    clash = irreducible(
        list(constraints), lambda names: occupation.feasible([constraints[name] for name in names], solver)
    )
    conflicts = []
    for name in clash:
        excess, give = _excess(occupation, constraints[name], limits.get(name)), None
        if excess is not None:
            others = [constraints[other] for other in clash if other != name]
            occupation.run(cp.Problem(cp.Minimize(cp.max(excess)), others), solver, {})
            size = unit(name) if name in limits else 1.0
            give = float(np.max(excess.value)) / size if size else None
        conflicts.append(Conflict(name, give))
    if not conflicts or any(one.give is not None and one.give <= 0 for one in conflicts):
        raise SolverError(
            "the solver found no optimum, yet the constraints can be met; is the objective unbounded?"
        )
    return InfeasibleError(conflicts)


def _excess(occupation: Occupation, constraint: Any, limits: Sequence[Limit] | None) -> Any:
    """Return by how much a constraint is exceeded, in its own unit; None for a bare cone."""
    if limits is not None:
        bounds = np.array([limit.bound for limit in limits])
        return occupation.totals([limit.cost for limit in limits]) - bounds
    if isinstance(constraint, cp.constraints.Equality):
        return cp.abs(constraint.expr)
    return constraint.expr if isinstance(constraint, cp.constraints.Inequality) else None
