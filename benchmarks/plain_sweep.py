"""The co-design sweep as one would write it with NumPy and SciPy: the baseline for `rows.py`.

It shares no code with the toolkit, and takes the short cuts that a careful person would: one DP pass
serves every deadline whose budget is slack, the price is found by chords and not by bisection, each
duration is sampled once, and a loop under the critical reliability is not iterated.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm, solve_discrete_are

import cmdp_lp

_ON_CHORD = 1e-10
_MOST_ITERATIONS = 1_000_000


def sweep(
    study: cmdp_lp.Study, pairs: Sequence[tuple[int, int]], settled: float = 1e-10
) -> list[tuple[float, float]]:
    """Return the reliability and the upper cost per second for each period and lag, given in slots.

    The fixed-point iteration stops at a step of `settled` times the covariance.
    """
    forwarding, control = _Forwarding(study), _Control(study, settled)
    unlimited = forwarding.best(0.0, max(lag for _, lag in pairs))
    found = []
    for period, lag in pairs:
        reliability = forwarding.within(study.energy_per_second * period * study.slot, lag, unlimited[lag])
        found.append((reliability, control.upper_cost(period, lag, reliability)))
    return found


class _Forwarding:
    """The Lagrangian DP, on tables by node and action. Action 0 and the padding hold the packet."""

    def __init__(self, study: cmdp_lp.Study) -> None:
        network = study.network
        self.source, self.sink = network.index(study.source), network.index(study.sink)
        self.nodes = np.arange(len(network.nodes))
        action = 1 + np.arange(len(network.src)) - network.src.searchsorted(network.src)
        self.hop = np.repeat(self.nodes[:, np.newaxis], action.max() + 1, axis=1)
        self.pdr, self.energy = np.zeros((2, *self.hop.shape))
        links = network.src, action
        self.hop[links], self.pdr[links], self.energy[links] = network.dst, network.pdr, network.energy

    def best(self, price: float, slots: int) -> list[tuple[float, float]]:
        """Return the reliability and the energy of the best policy at a price, for each deadline."""
        utility, spent = (self.nodes == self.sink).astype(float), np.zeros(len(self.nodes))
        charge, points = price * self.energy, [(0.0, 0.0)]
        for _ in range(slots):
            gain = self.pdr * (utility[self.hop] - utility[:, np.newaxis]) - charge
            chosen = self.nodes, gain.argmax(axis=1)
            utility = utility + gain[chosen]
            spent = spent + self.energy[chosen] + self.pdr[chosen] * (spent[self.hop[chosen]] - spent)
            points.append((utility[self.source] + price * spent[self.source], spent[self.source]))
        return points

    def within(self, budget: float, slots: int, rich: tuple[float, float]) -> float:
        """Return the best reliability within the budget. `rich` is the best policy without one."""
        if rich[1] <= budget:
            return rich[0]
        cheap = 0.0, 0.0
        while True:
            price = (rich[0] - cheap[0]) / (rich[1] - cheap[1])
            found = self.best(price, slots)[-1]
            if found[0] - cheap[0] - price * (found[1] - cheap[1]) <= _ON_CHORD:
                return cheap[0] + price * (budget - cheap[1])
            cheap, rich = (cheap, found) if found[1] > budget else (found, rich)


class _Control:
    """The upper bound on the LQG cost, for a plant with one output."""

    def __init__(self, study: cmdp_lp.Study, settled: float) -> None:
        self.plant, self.slot, self.settled = study.plant, study.slot, settled
        self.states, self.inputs = study.plant.B.shape
        self.held = np.block(
            [[self.plant.A, self.plant.B], [np.zeros((self.inputs, sum(self.plant.B.shape)))]]
        )
        self.weight = block_diag(study.cost.Q, study.cost.R)
        self.hold, self.noise = functools.cache(self._hold), functools.cache(self._noise)

    def upper_cost(self, period: int, lag: int, reliability: float) -> float:
        n, size = self.states, self.states + self.inputs
        noise, between_samples, critical = self.noise(period)
        if reliability <= critical:
            return math.inf
        # In terms of [x; previous u; u]: the state and input before the actuation, and after it.
        (early, early_weight), (late, late_weight) = self.hold(lag), self.hold(period - lag)
        before, after = np.eye(size, size + self.inputs), block_diag(early[:n], np.eye(self.inputs))
        weight = before.T @ early_weight @ before + after.T @ late_weight @ after
        weight = (weight + weight.T) / 2
        A, B = np.hsplit(late @ after, [size])
        Q, R, N = weight[:size, :size], weight[size:, size:], weight[:size, size:]
        S = solve_discrete_are(A, B, Q, R, s=N)
        penalty = (A.T @ S @ A + Q - S)[:n, :n]
        error = self._error(A[:n, :n], noise, reliability)
        per_sample = np.trace(S[:n, :n] @ noise) + np.trace(penalty @ error) + between_samples
        return float(per_sample / (period * self.slot))

    def _error(self, A: Any, noise: Any, reliability: float) -> Any:
        """Iterate the modified Riccati equation, and return the covariance after the sample."""
        C, P = self.plant.C, noise
        for _ in range(_MOST_ITERATIONS):
            seen = P @ C.T
            corrected = P - reliability * seen @ seen.T / (C @ seen + self.plant.measurement_noise)
            P, earlier = A @ corrected @ A.T + noise, P
            P = (P + P.T) / 2  # on an unstable plant, any asymmetry from rounding would grow
            if abs(P - earlier).max() <= self.settled * abs(P).max():
                return corrected
        raise RuntimeError(f"the fixed-point iteration did not settle at the reliability {reliability}")

    def _hold(self, slots: int) -> tuple[Any, Any]:
        """Return the transition of [x; u] over so many slots, and the weight of its cost (Van Loan)."""
        size = len(self.held)
        blocks = np.block([[-self.held.T, self.weight], [np.zeros((size, size)), self.held]])
        whole = expm(blocks * slots * self.slot)
        return whole[size:, size:], whole[size:, size:].T @ whole[:size, size:]

    def _noise(self, slots: int) -> tuple[Any, float, float]:
        """Return a period's noise covariance, that noise's cost within it, and the critical reliability."""
        A, n = self.plant.A, self.states
        zero = np.zeros((n, n))
        blocks = np.block([[-A, np.eye(n), zero], [zero, -A, self.plant.process_noise], [zero, zero, A.T]])
        integral, noise, transition = np.vsplit(expm(blocks * slots * self.slot)[:, 2 * n :], 3)
        growth = np.prod(np.maximum(abs(np.linalg.eigvals(transition)), 1.0))
        return transition.T @ noise, np.trace(self.weight[:n, :n] @ transition.T @ integral), 1 - growth**-2
