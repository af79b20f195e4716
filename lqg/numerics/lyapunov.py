"""The covariance that a filter with a fixed gain G settles at, when samples arrive with probability ρ:

    next P = (1 − ρ) Φ P Φᵀ + ρ (Φ − G C) P (Φ − G C)ᵀ + source.

The reliabilities repeat in a cycle, and so does P. The first axis is the phase, and the second a stack of
equations. A matrix that is the same at every phase may lack the first. A filter that is not mean-square
stable gets NaN.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from lqg.numerics.matrices import Array, congruent, diagonal, following, is_definite, solve, symmetric

#: Up to this order, the equation is solved as one dense system in n² unknowns.
DENSE_ORDER = 10


def settle(transition: Array, C: Array, gain: Array, reliability: Array, source: Array) -> Array:
    """Solve the equation above."""
    if transition.shape[-1] <= DENSE_ORDER:
        return _dense(transition, transition - gain @ C, reliability, source)
    parts = [np.broadcast_to(M, reliability.shape + M.shape[-2:]) for M in (transition, C, gain, source)]
    parts.append(reliability[..., None, None])
    P: Array = np.empty(parts[0].shape)
    for index in range(reliability.shape[1]):
        P[:, index] = _structured(*(part[:, index] for part in parts))
    return P


def discounted_sum(transition: Array, reliability: Array, source: Array) -> Array:
    """Solve: next P = (1 − ρ) Φ P Φᵀ + source."""
    nothing = np.zeros((transition.shape[-1], 1))
    scaled = np.sqrt(1 - reliability)[..., None, None] * transition
    P = settle(scaled, nothing.T, nothing, np.ones_like(reliability), source)
    # Elimination can lose the states that are in small units. Doubling is slower, but blind to units.
    after = following(P)
    size = np.sqrt(np.abs(diagonal(after)))
    accurate = np.abs(congruent(scaled, P) + source - after) <= 1e-12 * size[..., None, :] * size[..., None]
    for index in np.flatnonzero(~accurate.all(axis=(0, 2, 3))):
        if plain := _plain_solver(scaled[:, index], negligible=1e-60):
            P[:, index] = symmetric(plain(np.broadcast_to(source, P.shape)[:, index]))
    return P


def _dense(lost: Array, arrived: Array, reliability: Array, source: Array) -> Array:
    (phases, count), states = reliability.shape, source.shape[-1]
    size, shape = states**2, (phases, count, states, states)
    # With the stack as the last axis, NumPy's inner loops are long even for two states.
    lost, arrived = (
        np.ascontiguousarray(part.transpose(0, 2, 3, 1) if part.ndim == 4 else part.transpose(1, 2, 0)[None])
        for part in (lost, arrived)
    )
    share = reliability[:, None, None]
    steps = ((1 - share) * lost)[:, :, None, :, None] * lost[:, None, :, None]
    steps += (share * arrived)[:, :, None, :, None] * arrived[:, None, :, None]
    steps = steps.reshape(phases, size, size, count).transpose(0, 3, 1, 2)
    P, added = np.empty(shape), np.empty((phases, count, size, 1))
    added.reshape(shape)[:] = source
    whole, gathered = steps[0], added[0]
    if phases > 1:
        steps = np.ascontiguousarray(steps)
    for phase in range(1, phases):
        whole, gathered = steps[phase] @ whole, steps[phase] @ gathered + added[phase]
    # The filter is stable exactly if the identity, as a source, gives a definite solution.
    sources = np.empty((count, size, 2))
    sources[..., :1], sources[..., 1] = gathered, np.eye(states).ravel()
    solved = solve(np.eye(size) - whole, sources).reshape(count, states, states, 2)
    P[0] = symmetric(solved[..., 0])
    P[0, ~is_definite(solved[..., 1])] = np.nan
    for phase in range(phases - 1):
        moved = steps[phase] @ P[phase].reshape(count, size, 1) + added[phase]
        P[phase + 1] = symmetric(moved.reshape(shape[1:]))
    return P


def _structured(transition: Array, C: Array, gain: Array, source: Array, reliability: Array) -> Array:
    """Solve one large equation in O(n³) a step.

    With M = Φ − ρ G C it reads P = M P Mᵀ + ρ(1 − ρ) G (C P Cᵀ) Gᵀ + source: a plain Lyapunov
    equation, coupled to itself only through the small matrix C P Cᵀ.
    """
    failed = np.full_like(source, np.nan)
    mean = transition - reliability * gain @ C
    plain = _plain_solver(mean)
    if plain is None:
        return failed
    units = np.linalg.norm(C, axis=-1, keepdims=True)
    units[units == 0] = 1.0
    C, spread = C / units, np.sqrt(reliability * (1 - reliability)) * gain * units.mT

    def echo(output: Array) -> Array:
        return congruent(C, plain(congruent(spread, output)))

    def coupled(source: Array) -> Array:
        direct = plain(source)
        if not spread.any():
            return direct
        return direct + plain(congruent(spread, _fixed_point(echo, congruent(C, direct))))

    def residual(P: Array) -> Array:
        return congruent(mean, P) + congruent(spread, congruent(C, P)) + source - following(P)

    if spread.any():
        witness = _fixed_point(echo, np.tile(np.eye(C.shape[1]), (len(C), 1, 1)))
        if not is_definite(np.array([witness, witness - echo(witness)])).all():
            return failed
    P = coupled(source)
    P = symmetric(P + coupled(symmetric(residual(P))))
    return P if np.abs(residual(P)).max() <= 1e-9 * np.abs(P).max() else failed


def _plain_solver(transitions: Array, negligible: float = 1e-12) -> Callable[[Array], Array] | None:
    """Return a function that solves next P = Φ P Φᵀ + source by doubling, or None if that is not stable."""
    powers = [reduce(np.matmul, transitions[::-1])]
    while not (size := np.abs(powers[-1]).max()) < negligible:
        if len(powers) > 50 or not size < 1e100:
            return None
        powers.append(powers[-1] @ powers[-1])

    def plain(sources: Array) -> Array:
        total = sources[0]
        for transition, source in zip(transitions[1:], sources[1:], strict=True):
            total = congruent(transition, total) + source
        for power in powers[:-1]:
            total = total + power @ total @ power.T
        P = [total]
        for transition, source in zip(transitions[:-1], sources[:-1], strict=True):
            P.append(congruent(transition, P[-1]) + source)
        return np.array(P)

    return plain


def _fixed_point(linear: Callable[[Array], Array], source: Array) -> Array:
    """Solve X = linear(X) + source for a symmetric X by GMRES. The caller checks the result."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def apply(flat: Array) -> Array:
        return flat - symmetric(linear(flat.reshape(source.shape))).ravel()

    operator = LinearOperator((source.size, source.size), apply, dtype=float)
    unknowns = (source.size + diagonal(source).size) // 2
    flat, _ = gmres(operator, symmetric(source).ravel(), rtol=1e-9, restart=min(unknowns, 150), maxiter=2)
    return symmetric(flat.reshape(source.shape))
