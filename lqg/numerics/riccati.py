"""The modified Riccati equation, solved by Newton's method for a stack of problems at once:

    next P = Φ P Φᵀ + V − ρ (Φ P Cᵀ + N)(C P Cᵀ + W)⁻¹(Φ P Cᵀ + N)ᵀ.

With ρ = 1 it is the Kalman filter's equation and, on transposed matrices, the controller's. A problem
that cannot be solved gets NaN, so that it does not stop the others.

The reliabilities ρ repeat in a cycle, often of length one. They, P and the gains have the phase as their
first axis, and the stack as their second.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lqg.numerics.lyapunov import discounted_sum, settle
from lqg.numerics.matrices import (
    Array,
    Indices,
    congruent,
    diagonal,
    following,
    inflate,
    largest,
    solve,
    symmetric,
    transpose,
    whitening,
)

_MAX_STEPS = 400


@dataclass(frozen=True)
class Riccati:
    """A stack of equations: Φ is `transition`, V `process`, W `measurement` and N `cross`."""

    transition: Array
    C: Array
    process: Array
    measurement: Array
    cross: Array

    @classmethod
    def of_filter(cls, transition: Array, C: Array, process: Array, measurement: Array) -> Self:
        """Stack the equations of filters whose two noises are independent."""
        count, states, _ = transition.shape
        C, process, measurement = (
            part if part.ndim > 2 else part[None].repeat(count, 0) for part in (C, process, measurement)
        )
        return cls(transition, C, process, measurement, np.zeros((count, states, C.shape[1])))

    def __getitem__(self, index: Indices) -> Self:
        return type(self)(*(field.take(index, axis=-3) for field in vars(self).values()))

    def in_basis(self, basis: Array, inverse: Array) -> Self:
        """Return the equations for the state z, where x = basis · z."""
        transition, process = inverse @ self.transition @ basis, symmetric(congruent(inverse, self.process))
        return type(self)(transition, self.C @ basis, process, self.measurement, inverse @ self.cross)

    def gain(self, P: Array) -> Array:
        """Return the gain G that makes the next covariance least."""
        seen = self.C @ P
        correlation = seen @ transpose(self.transition) + self.cross.mT
        return transpose(solve(seen @ transpose(self.C) + self.measurement, correlation))

    def covariance(self, gain: Array, reliability: Array) -> Array:
        """Return the covariance that a fixed gain settles at, or NaN if it does not stabilise."""
        added = (gain @ self.measurement - 2 * self.cross) @ transpose(gain)
        source = self.process + reliability[..., None, None] * symmetric(added)
        return settle(self.transition, self.C, gain, reliability, source)

    def adjoint(self, gain: Array, reliability: Array, weight: Array) -> Array:
        """Return what a source at each phase adds, under a fixed gain, to the sum of tr(weight · P)."""
        backward = gain.mT[::-1], self.C.mT, reliability[::-1], weight[::-1]
        return settle(transpose(self.transition), *backward)[::-1]

    def newton_step(self, P: Array, reliability: Array) -> Array:
        """Return what to add to P to get the covariance of its own best gain, or NaN if that is unstable.

        Solving for the change, from the residual, lets each step mend the rounding of the last.
        """
        gain, moved = self.gain(P), self.transition @ P
        removed = reliability[..., None, None] * gain @ (self.C @ transpose(moved) + self.cross.mT)
        residual = symmetric(moved @ transpose(self.transition) - removed) - following(P) + self.process
        return settle(self.transition, self.C, gain, reliability, residual)


def first_gain(equation: Riccati) -> Array:
    """Return a gain that stabilises when nothing is lost."""
    return first_gains(equation)[0]


def first_gains(*equations: Riccati) -> list[Array]:
    """Return such gains for several stacks of equations of one order, in about the time of one.

    They come from the doubling algorithm on nearby equations, with both noises made definite.
    """
    nearby = [_definite(equation) for equation in equations]
    starts = [(one.transition.mT, one.process, one.C.mT @ solve(one.measurement, one.C)) for one in nearby]
    solutions = _doubled(*map(np.concatenate, zip(*starts, strict=True)))
    gains = []
    for equation, near in zip(equations, nearby, strict=True):
        P, solutions = solutions[: len(near.C)], solutions[len(near.C) :]
        # Without noise a stable plant has P = 0, which Newton's method would approach but never reach.
        for index in np.flatnonzero((largest(equation.process) == 0) & (largest(P) < np.inf)):
            P[index] *= np.abs(np.linalg.eigvals(equation.transition[index])).max() >= 1
        gains.append(near.gain(P))
    return gains


def _definite(equation: Riccati) -> Riccati:
    sizes = diagonal(equation.process)
    # A growing mode with next to no noise would take the doubling beyond the precision at hand.
    quiet = np.where(sizes == 0, sizes.max(axis=-1, keepdims=True), 0.0)[..., None] * np.eye(sizes.shape[-1])
    process = equation.process + inflate(equation.process + quiet, 1e-6)
    measurement = equation.measurement + inflate(congruent(equation.C, process), 1e-4)
    return replace(equation, process=process, measurement=measurement, cross=np.zeros(equation.cross.shape))


def _doubled(power: Array, P: Array, information: Array) -> Array:
    states = P.shape[-1]
    identity, active, part = np.eye(states), np.arange(len(P)), P
    for _ in range(60):
        both = solve(identity + information @ part, np.concatenate([power, information], axis=-1))
        back, carried = transpose(power), power @ both
        part = part + symmetric(back @ part @ both[..., :states])
        information = information + symmetric(carried[..., states:] @ back)
        P[active], power = part, carried[..., :states]
        if (going := (largest(power) > 1e-6).nonzero()[0]).size < active.size:
            active, power, information, part = active[going], power[going], information[going], part[going]
        if not active.size:
            break
    return P


def descend(equation: Riccati, gain: Array, target: Array, start: Array | float = 1.0) -> tuple[Array, Array]:
    """Walk from the reliabilities `start` straight to `target`, improving the gain so that it stabilises.

    Returns the share of the way that is left, and the covariance of a stabilising gain there. The walk
    ends short of the target only where no gain stabilises beyond, or with NaN if it fails.
    """
    gain = gain if gain.ndim == 4 else gain[None]
    P = np.full(target.shape + equation.transition.shape[-2:], np.nan)
    way, active, reached = start - target, np.arange(target.shape[1]), np.ones(target.shape[1])
    left, stride = np.ones((2, len(active)))
    for _ in range(_MAX_STEPS):
        trial = np.maximum(left - stride, 0.0)
        covariance = equation.covariance(gain, target + trial * way)
        stable = largest(covariance, 1) < np.inf
        stride, left = (left - trial) * np.where(stable, 1.5, 0.25), np.where(stable, trial, left)
        reached[active], P[:, active[stable]] = left, covariance.compress(stable, 1)
        going = ((left > 0) & (stride * way > 1e-10 * (target + left * way)).any(axis=0)).nonzero()[0]
        if not going.size:
            break
        if going.size < active.size:
            active, left, stride, stable = active[going], left[going], stride[going], stable[going]
            gain, covariance, target, way = (M.take(going, 1) for M in (gain, covariance, target, way))
            equation = equation[going]
        if stable.any():
            gain = np.where(stable[:, None, None], equation.gain(covariance), gain)
    else:
        P[:, active] = np.nan
    return np.where(np.isnan(P[0, :, 0, 0]), np.nan, reached), P


def stabilising_solution(equation: Riccati, gain: Array, reliability: Array, retries: int = 3) -> Array:
    """Solve the equation, given one gain that stabilises when nothing is lost.

    A covariance that is long and thin across the axes loses its digits. Where that stops the solver,
    it starts again in coordinates that make the last covariance it found round.
    """
    left, P = descend(equation, gain, reliability)
    solution = _newton(equation, P, reliability, np.flatnonzero(left == 0))
    if not retries or not np.isnan(solution).any():
        return solution
    if (stuck := np.flatnonzero(np.isnan(left))).size:
        # Not even the first gain could be shown to stabilise. Its covariance can still be summed.
        first, G = equation[stuck], gain[stuck]
        source, never = first.process + congruent(G, first.measurement), np.zeros((len(P), stuck.size))
        P[:, stuck] = discounted_sum(first.transition - G @ first.C, never, source)
    again = np.flatnonzero(np.isnan(solution[0, :, 0, 0]) & (largest(P, 1) < np.inf))
    if again.size:
        basis, inverse = rounding_basis(P[0, again])
        rounder = equation[again].in_basis(basis, inverse)
        found = stabilising_solution(rounder, inverse @ gain[again], reliability[:, again], retries - 1)
        solution[:, again] = symmetric(congruent(basis, found))
    return solution


def rounding_basis(P: Array) -> tuple[Array, Array]:
    """Return a basis in which a covariance, singular or not, is round, and its inverse."""
    return whitening(P + inflate(P, 1e-12))


def _newton(equation: Riccati, P: Array, reliability: Array, active: Indices) -> Array:
    """Solve the `active` equations from the covariance of a stabilising gain.

    Each Newton step fixes the gain and solves a linear equation that also proves the gain
    stabilising. So every iterate lies above the solution, and they fall to it quadratically.
    """
    solution = np.full_like(P, np.nan)
    equation, P, rises = equation[active], P.take(active, 1), np.zeros(len(active), dtype=int)
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        step = equation.newton_step(P, reliability.take(active, 1))
        P = P + step
        change = _relative_change(equation, P, step)
        # Only rounding can make an iterate rise. If it keeps doing so, further steps gain nothing.
        rises += np.einsum("pkii->k", step) >= 0
        done = change <= np.where(rises > 1, 1e-6, 1e-8)
        going = (~done & np.isfinite(change) & (rises < 5)).nonzero()[0]
        if going.size < active.size:
            solution[:, active[done]] = P.compress(done, 1)
            if not going.size:
                break
            active, equation, P, rises = active[going], equation[going], P.take(going, 1), rises[going]
    return solution


def _relative_change(equation: Riccati, P: Array, step: Array) -> Array:
    """Measure a step against the variance of each state and of each output.

    A variance that is tiny beside the others may be only rounding, or may be in small units. The outputs
    tell which: a step that they do not see leaves the gain as it is, and so is the last.
    """
    # With the stack last, NumPy's inner loops are long.
    size, moved = both = np.abs([diagonal(P).mT, diagonal(step).mT])
    of_states = moved / (size + 1e-8 * size.sum(axis=1, keepdims=True) + 1e-200)
    seen, shown = np.einsum("jik,...jk->...ik", np.abs(equation.C.T, order="C"), np.sqrt(both)) ** 2
    of_outputs = shown / (seen + diagonal(equation.measurement).mT + 1e-200)
    return np.maximum(of_states.max(axis=(0, 1)), of_outputs.max(axis=(0, 1)))


def correct(P: Array, C: Array, measurement_noise: Array) -> tuple[Array, Array]:
    """Return the Kalman gain for a prior covariance, and the posterior covariance in Joseph's form."""
    seen = C @ P
    gain = transpose(solve(seen @ C.T + measurement_noise, seen))
    kept = np.eye(P.shape[-1]) - gain @ C
    return gain, symmetric(congruent(kept, P) + congruent(gain, measurement_noise))
