"""The master problem of column generation: the best mixture of the policies found so far."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmdp_lp.errors import SolverError
from cmdp_lp.mdp import highs
from cmdp_lp.mdp.kernels import Floats
from cmdp_lp.mdp.model import Flow
from cmdp_lp.mdp.problem import CMDP

_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "simplex_scale_strategy": 0,  # rows are scaled here, so that the tolerances mean what they say
    "simplex_strategy": 4,  # primal: a new column leaves the last basis feasible
}
# For a master that is nearly singular. A rougher answer is safe, as every mixture is evaluated anyway.
_FALLBACKS: tuple[dict[str, Any], ...] = (
    {"simplex_strategy": 1},
    {"simplex_scale_strategy": 2, "presolve": "on"},
    {"solver": "ipm"},
    {"simplex_scale_strategy": 2, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-7},
)
_SMALLEST, _LARGEST = 1e-12, 1e14
_COST, _EXCESS, _EXTRAS = 0, 1, 2  # the variables that come before the policies' shares
_STALE_AFTER = 20  # rounds without a share


class Mix(NamedTuple):
    """The master's answer: shares of policies, what they cost together, and the prices of the rows."""

    flows: list[Flow]
    shares: Floats
    totals: Floats
    prices: Floats


class Master:
    """Choose shares of the known policies, first to meet the limits and then to minimise the cost.

    Minimise `cost` (before that, `excess`), where for the mixture each objective is at most `cost`
    and each limit is exceeded by at most `excess`. A row enters the LP only once a mixture breaks it:
    of thousands of node budgets, few ever bind.
    """

    def __init__(self, problem: CMDP) -> None:
        self.problem = problem
        self.feasible = False
        self._flows: list[Flow] = []
        self._totals: list[Floats] = []
        self._last_used: list[int] = []
        self._round = 0
        self._excess = 0.0
        self._units = np.concatenate([np.ones(problem.goals), problem.scales])
        self._bounds = np.concatenate([np.zeros(problem.goals), problem.bounds])
        self._rows = np.zeros(1, dtype=np.int64)
        self._solver: Any = None

    def add(self, flow: Flow, totals: Floats) -> None:
        """Offer another policy."""
        self._flows.append(flow)
        self._totals.append(totals)
        self._last_used.append(self._round)
        if self._solver is not None:
            column = np.concatenate([[1.0], self._scaled(totals, self._rows)])
            rows = column.nonzero()[0].astype(np.int32)
            highs.check(self._solver.addCol(0.0, 0.0, np.inf, len(rows), rows, column[rows]))

    def minimise_cost(self, mix: Mix) -> None:
        """Turn from meeting the limits, as `mix` does, to the objective."""
        self.feasible = True
        self._excess = self.excess(mix.totals)
        self._solver = None

    def excess(self, totals: Floats) -> float:
        """Return the most by which `totals` exceed a limit, in that limit's unit."""
        return float(((totals - self._bounds) / self._units)[self.problem.goals :].max(initial=0.0))

    def solve(self) -> Mix:
        """Return the best mixture."""
        self._round += 1
        self._drop_stale()
        while True:
            mix = self._solve_known_rows()
            if not self._add_broken_rows(mix.totals) and not self._rescale(mix.totals):
                return mix

    def _scaled(self, totals: Floats, rows: Any) -> Floats:
        scaled = totals[..., rows] / self._units[rows]
        return np.where(abs(scaled) > _SMALLEST, scaled.clip(-_LARGEST, _LARGEST), 0.0)

    def _block(self, rows: Any) -> Floats:
        goal = rows < self.problem.goals
        return np.column_stack([-1.0 * goal, -1.0 * ~goal, self._scaled(np.array(self._totals), rows).T])

    def _load(self, **options: Any) -> None:
        mixing = np.concatenate([np.zeros(_EXTRAS), np.ones(len(self._flows))])
        self._solver = highs.load(
            np.eye(1, len(mixing), _COST if self.feasible else _EXCESS)[0],
            sparse.csc_array(np.vstack([mixing, self._block(self._rows)])),
            np.concatenate([[1.0], np.full(len(self._rows), -np.inf)]),
            np.concatenate([[1.0], (self._bounds / self._units)[self._rows]]),
            **_OPTIONS | options,
        )
        self._solver.changeColBounds(_COST, -np.inf, np.inf)
        if self.feasible:
            self._solver.changeColBounds(_EXCESS, self._excess, self._excess)

    def _solve_known_rows(self) -> Mix:
        if self._solver is None:
            self._load()
        for fallback in (*_FALLBACKS, None):
            if highs.solved(self._solver):
                break
            if fallback is None:
                status = self._solver.modelStatusToString(self._solver.getModelStatus())
                raise SolverError(f"HiGHS could not solve the master problem: {status}")
            self._load(**fallback)
        answer = self._solver.getSolution()
        shares = np.array(answer.col_value[_EXTRAS:])
        used = np.flatnonzero(shares > 0).tolist()
        shares = shares[used] / shares[used].sum()
        for column in used:
            self._last_used[column] = self._round
        totals = shares @ np.array([self._totals[column] for column in used])
        return Mix([self._flows[column] for column in used], shares, totals, self._prices(answer))

    def _prices(self, answer: Any) -> Floats:
        goals = self.problem.goals
        prices = np.zeros(len(self._units))
        prices[self._rows] = np.maximum(-np.array(answer.row_dual[1:]), 0.0)
        prices /= self._units
        if self.feasible:
            return prices / prices[:goals].sum()
        prices[:goals] = 0
        return prices

    def _add_broken_rows(self, totals: Floats) -> bool:
        goals = self.problem.goals
        over = (totals - self._bounds) / self._units
        known = over[self._rows]
        over[:goals] -= known[self._rows < goals].max() if self.feasible else np.inf
        over[goals:] -= known[self._rows >= goals].max(initial=0.0)
        broken = np.flatnonzero(over > _SMALLEST)
        if broken.size:
            block = sparse.csr_array(self._block(broken))
            lower, upper = np.full(broken.size, -np.inf), (self._bounds / self._units)[broken]
            entries = block.nnz, block.indptr[:-1], block.indices, block.data
            highs.check(self._solver.addRows(broken.size, lower, upper, *entries))
            self._rows = np.concatenate([self._rows, broken])
        return bool(broken.size)

    def _rescale(self, totals: Floats) -> bool:
        """Keep the objective near 1, so that a miss probability of 1e-12 is resolved as well as 0.1."""
        goals = self.problem.goals
        size = max(abs(totals[:goals].max()), _SMALLEST * max(abs(t[:goals]).max() for t in self._totals))
        if not self.feasible or size == 0 or size > self._units[0] / 30:
            return False
        self._units[:goals] = size
        self._solver = None
        return True

    def _drop_stale(self) -> None:
        if self._round % _STALE_AFTER or self._solver is None:
            return
        stale = np.array(self._last_used) < self._round - _STALE_AFTER
        stale &= np.array(self._solver.getSolution().col_dual[_EXTRAS:]) > 1e-9
        gone = np.flatnonzero(stale)
        highs.check(self._solver.deleteCols(len(gone), (gone + _EXTRAS).astype(np.int32)))
        for column in gone[::-1]:
            del self._flows[column], self._totals[column], self._last_used[column]
