"""A constrained MDP, and its Lagrangian: the plain MDP left when every limit has a price."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError
from cmdp_lp.limits import TIMED_PAIRS
from cmdp_lp.mdp.core.costs import FEASIBILITY, SIGNED_ZERO_BOUND, ZERO_BOUND, Cost, Limit
from cmdp_lp.mdp.finite import kernels
from cmdp_lp.mdp.finite.kernels import Floats, Window
from cmdp_lp.mdp.finite.process import MDP, Flow

_NO_TABLE = np.empty((0, 0), np.int32)
_MOST_DENSE_ROWS = 4
_EPSILON = float(np.finfo(float).eps)


class Certificate(NamedTuple):
    """Prices, and values that satisfy the Bellman equation at those prices.

    By weak duality no policy within the limits costs less than `bound`.

    Attributes
    ----------
    prices
        One for each objective (these add up to 1), then one for each limit.
    weights
        The priced cost of each pair, in rows that repeat over the slots; infinite where barred.
    values
        The least priced cost to go, by slot and state. Only states that can be reached count.
    """

    prices: Floats
    weights: Floats
    values: Floats
    bound: float


class CMDP:
    """Minimise an expected cost over the policies of an MDP, within limits on other costs.

    Parameters
    ----------
    objective
        The cost to minimise or, given several, the greatest of them.
    limits
        Made by comparing costs: ``energy <= 3``.
    tie_break
        Among optimal policies, prefer the one with least of this cost, which may not vary by slot.
    """

    def __init__(
        self,
        mdp: MDP,
        objective: Cost | Sequence[Cost],
        limits: Sequence[Limit] = (),
        *,
        tie_break: Cost | None = None,
    ) -> None:
        self.mdp, self.limits, self.tie_break = mdp, tuple(limits), tie_break
        self.objectives = (objective,) if isinstance(objective, Cost) else tuple(objective)
        if not self.objectives or not all(isinstance(cost, Cost) for cost in self.objectives):
            raise InputError("objective: expected a cost from `mdp.cost`, or a list of them")
        for number, limit in enumerate(self.limits):
            if not isinstance(limit, Limit):
                raise InputError(f"limits[{number}]: expected a limit such as `cost <= 3`, not {limit!r}")
            mdp.check_cost(limit.cost, limit.name or f"limits[{number}]")
        for cost in self.objectives:
            mdp.check_cost(cost, "objective")
        if tie_break is not None:
            mdp.check_cost(tie_break, "tie_break")
        #: The number of objectives, whose rows come before those of the limits.
        self.goals = len(self.objectives)
        self.bounds = np.array([limit.bound for limit in self.limits])
        self.matrix = stack(mdp, [*self.objectives, *(limit.cost for limit in self.limits)])
        self.timed = self.matrix.shape[1] > mdp.timed_keys
        self._by_key = self.matrix.T

    @cached_property
    def window(self) -> Window:
        """The slots in which each state can be reached and can still change any cost.

        A state is at rest if it can idle for free, no action of it earns anything, and it is as bad
        a final state as any. From a state that can reach only such states, idling is optimal at all
        prices. Anything that rewards a hopeless action therefore keeps it in.
        """
        mdp = self.mdp
        restless = _restless(mdp, self.matrix)
        if self.tie_break is not None and all(limit.cost is not self.tie_break for limit in self.limits):
            restless |= _restless(mdp, stack(mdp, [self.tie_break]))
        last = mdp.horizon - mdp.steps(restless, reverse=True)
        return Window(mdp.steps(mdp.initial > 0), last, mdp.idle)

    @cached_property
    def allowance(self) -> Floats:
        """How far each limit may be exceeded and still count as met."""
        if self.bounds.all():
            return FEASIBILITY * abs(self.bounds)
        at_zero = (np.where(self.signed, SIGNED_ZERO_BOUND, ZERO_BOUND) * self.heaviest)[self.goals :]
        return np.where(self.bounds == 0, at_zero, FEASIBILITY * abs(self.bounds))

    @cached_property
    def scales(self) -> Floats:
        """A natural unit for each limit, so that a solver's absolute tolerance acts as a relative one."""
        return np.maximum(self.allowance / FEASIBILITY, 1e-12 * self.heaviest[self.goals :])

    @cached_property
    def signed(self) -> NDArray[np.bool_]:
        """Which rows have a negative weight."""
        return _dense(self.matrix.min(axis=1)) < 0

    @cached_property
    def heaviest(self) -> Floats:
        """Each row's greatest weight, in size; 1 for a row that has none."""
        weights = _dense(abs(self.matrix).max(axis=1))
        return np.where(weights > 0, weights, 1.0)

    def priced(self, prices: Floats) -> tuple[Floats, Floats, float]:
        """Return the priced cost: rows of weights by pair, weights by final state, and a constant."""
        mdp = self.mdp
        by_key = self._by_key @ prices
        weights = by_key[np.newaxis, : mdp.pairs]
        if self.timed:
            weights = weights + by_key[mdp.timed_keys :].reshape(-1, mdp.pairs)
        return weights, by_key[mdp.pairs : mdp.timed_keys - 1], by_key[mdp.timed_keys - 1]

    def certificate(self, prices: Floats) -> Certificate:
        """Solve the Lagrangian at these prices by one backward pass."""
        mdp = self.mdp
        weights, terminal, constant = self.priced(prices)
        if mdp.allowed is not None:
            weights = np.where(self.allowed_by_slot if self.timed else mdp.allowed, weights, np.inf)
        values = kernels.backward(mdp.moves, self.window, weights, terminal, mdp.horizon)
        bound = values[0] @ mdp.initial + constant - prices[self.goals :] @ self.bounds
        return Certificate(prices, weights, values, float(bound))

    @cached_property
    def allowed_by_slot(self) -> NDArray[np.bool_]:
        """Which pairs may be taken, with a row for every slot."""
        mdp = self.mdp
        if mdp.allowed is None:
            return np.broadcast_to(True, (mdp.horizon, mdp.pairs))
        return mdp.allowed[np.arange(mdp.horizon) % len(mdp.allowed)]

    def respond(self, certificate: Certificate, *, break_ties: bool = False) -> Flow:
        """Return the flow of a deterministic policy that is optimal at the certificate's prices."""
        mdp, (_, weights, values, _) = self.mdp, certificate
        table = self.table(certificate) if break_ties else _NO_TABLE
        return Flow(*kernels.follow(mdp.moves, self.window, weights, values, table, mdp.initial))

    def table(self, certificate: Certificate) -> NDArray[np.int32]:
        """Return a best pair for each slot and state, with least `tie_break` among the best."""
        mdp, (_, weights, values, _) = self.mdp, certificate
        tracked = stack(mdp, [self.tie_break or mdp.cost()])
        if tracked.shape[1] > mdp.timed_keys:
            raise InputError("tie_break: the cost may not vary by slot")
        return kernels.tabulate(mdp.moves, self.window, weights, values, tracked, mdp.initial)[0]

    def totals(self, flow: Flow) -> Floats:
        """Return each objective's and each limit's cost under `flow`."""
        return self.matrix @ (on_all_keys(self.mdp, flow) if self.timed else flow.summary)

    def rounding(self, certificate: Certificate) -> float:
        """Bound what floating point may have moved the certificate's bound and a policy's cost."""
        mdp, prices, values = self.mdp, certificate.prices, certificate.values
        size = abs(values[0] @ mdp.initial) + prices[self.goals :] @ abs(self.bounds) + abs(certificate.bound)
        if prices @ self.signed > 0:
            # Terms of both signs can cancel, but by no more than the negative ones add up to.
            negative = -2 * (mdp.horizon + 2) * prices @ np.minimum(_dense(self.matrix.min(axis=1)), 0.0)
            size += min(abs(values).max(), negative)
        outcomes = 2 + (np.diff(mdp.moves.more_pointers).max() if len(mdp.moves.more_pointers) else 0)
        return float((mdp.horizon + 2) * (outcomes + 2) * _EPSILON * size)

    def __repr__(self) -> str:
        return f"CMDP({self.mdp!r}, {len(self.limits):,} limits)"


def _restless(mdp: MDP, matrix: Any) -> NDArray[np.bool_]:
    """Return the states that are not at rest under some row of `matrix`."""
    final = matrix[:, mdp.pairs : mdp.timed_keys - 1]
    if not isinstance(final, np.ndarray):
        final = final[np.flatnonzero(np.diff(final.indptr))].toarray()
    earns, costs = _dense(matrix.min(axis=0)) < 0, _dense(matrix.max(axis=0)) > 0
    if matrix.shape[1] > mdp.timed_keys:
        for by_key in (earns, costs):
            by_key[: mdp.pairs] |= by_key[mdp.timed_keys :].reshape(-1, mdp.pairs).any(axis=0)
    restless: NDArray[np.bool_] = (final < final.max(axis=1, keepdims=True)).any(axis=0)
    restless |= (mdp.idle < 0) | costs[mdp.idle]
    restless[mdp.moves.state[earns[: mdp.pairs]]] = True
    return restless


def _dense(vector: Any) -> Floats:
    return vector if isinstance(vector, np.ndarray) else vector.toarray().ravel()


def stack(mdp: MDP, costs: Sequence[Cost]) -> Any:
    """Return the costs as the rows of a matrix: dense if they are few, otherwise sparse."""
    width = mdp.timed_keys
    if len(costs) <= _MOST_DENSE_ROWS and all(cost.keys.max(initial=0) < width for cost in costs):
        return np.array([np.bincount(cost.keys, cost.weights, width) for cost in costs], dtype=float)
    from scipy import sparse

    keys = np.concatenate([cost.keys for cost in costs])
    if keys.max(initial=0) >= width:
        TIMED_PAIRS.check(mdp.horizon * mdp.pairs, "a constraint that varies by slot")
        width += mdp.horizon * mdp.pairs
    pointers = np.cumsum([0, *(len(cost.keys) for cost in costs)])
    weights = np.concatenate([cost.weights for cost in costs])
    matrix = sparse.csr_array((weights, keys, pointers), shape=(len(costs), width))
    matrix.sum_duplicates()
    return matrix


def on_all_keys(mdp: MDP, flow: Flow) -> Floats:
    """Return the flow's value on every key, those by slot included."""
    vector = np.zeros(mdp.timed_keys + mdp.horizon * mdp.pairs)
    vector[: mdp.timed_keys] = flow.summary
    vector[mdp.timed_keys + flow.index] = flow.mass
    return vector
