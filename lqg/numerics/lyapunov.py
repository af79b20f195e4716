"""The covariance that a filter with a fixed gain G settles at, when samples arrive with probability ρ:

    P = (1 − ρ) Φ P Φᵀ + ρ (Φ − G C) P (Φ − G C)ᵀ + source.

Everything is stacked along the first axis. A filter that is not mean-square stable gets NaN.
"""

from collections.abc import Callable

import numpy as np

from lqg.numerics.matrices import Array, congruent, diagonal, is_definite, solve, symmetric

#: Up to this order, the equation is solved as one dense system in n² unknowns.
DENSE_ORDER = 10


def settle(transition: Array, C: Array, gain: Array, reliability: Array, source: Array) -> Array:
    """Solve the equation above."""
    if transition.shape[-1] <= DENSE_ORDER:
        return _dense(transition, transition - gain @ C, reliability, source)
    equations = zip(transition, C, gain, reliability, source, strict=True)
    return np.array([_structured(*equation) for equation in equations]).reshape(source.shape)


def discounted_sum(transition: Array, reliability: Array, source: Array) -> Array:
    """Solve P = (1 − ρ) Φ P Φᵀ + source."""
    nothing = np.zeros((*transition.shape[:-1], 1))
    scaled = np.sqrt(1 - reliability)[:, None, None] * transition
    P = settle(scaled, nothing.mT, nothing, np.ones_like(reliability), source)
    # Elimination can lose the states that are in small units. Doubling is slower, but blind to units.
    size = np.sqrt(np.abs(diagonal(P)))
    accurate = np.abs(congruent(scaled, P) + source - P) <= 1e-12 * size[:, None] * size[..., None]
    for index in np.flatnonzero(~accurate.all(axis=(1, 2))):
        if plain := _plain_solver(scaled[index], negligible=1e-60):
            P[index] = symmetric(plain(source[index]))
    return P


def _dense(lost: Array, arrived: Array, reliability: Array, source: Array) -> Array:
    count, states, _ = source.shape
    size = states**2
    # With the stack as the last axis, NumPy's inner loops are long even for two states.
    lost, arrived = (np.ascontiguousarray(part.transpose(1, 2, 0)) for part in (lost, arrived))
    operator = ((reliability - 1) * lost)[:, None, :, None] * lost[None, :, None]
    operator -= (reliability * arrived)[:, None, :, None] * arrived[None, :, None]
    operator = operator.reshape(size, size, count) + np.eye(size)[..., None]
    # The filter is stable exactly if the identity, as a source, gives a definite solution.
    sources = np.empty((count, size, 2))
    sources[..., 0], sources[..., 1] = source.reshape(count, size), np.eye(states).ravel()
    solved = solve(operator.transpose(2, 0, 1), sources).reshape(count, states, states, 2)
    return np.where(is_definite(solved[..., 1])[:, None, None], symmetric(solved[..., 0]), np.nan)


def _structured(transition: Array, C: Array, gain: Array, reliability: float, source: Array) -> Array:
    """Solve one large equation in O(n³) a step.

    With M = Φ − ρ G C it reads P = M P Mᵀ + ρ(1 − ρ) G (C P Cᵀ) Gᵀ + source: a plain Lyapunov
    equation, coupled to itself only through the small matrix C P Cᵀ.
    """
    failed = np.full_like(source, np.nan)
    mean = transition - reliability * gain @ C
    plain = _plain_solver(mean)
    if plain is None:
        return failed
    units = np.linalg.norm(C, axis=1)
    units[units == 0] = 1.0
    C, spread = C / units[:, None], np.sqrt(reliability * (1 - reliability)) * gain * units

    def echo(output: Array) -> Array:
        return congruent(C, plain(congruent(spread, output)))

    def coupled(source: Array) -> Array:
        direct = plain(source)
        if not spread.any():
            return direct
        return direct + plain(congruent(spread, _fixed_point(echo, congruent(C, direct))))

    def residual(P: Array) -> Array:
        return congruent(mean, P) + congruent(spread, congruent(C, P)) + source - P

    if spread.any():
        witness = _fixed_point(echo, np.eye(len(C)))
        if not is_definite(np.array([witness, witness - echo(witness)])).all():
            return failed
    P = coupled(source)
    P = symmetric(P + coupled(symmetric(residual(P))))
    return P if np.abs(residual(P)).max() <= 1e-9 * np.abs(P).max() else failed


def _plain_solver(transition: Array, negligible: float = 1e-12) -> Callable[[Array], Array] | None:
    """Return a function that solves P = Φ P Φᵀ + source by doubling, or None if Φ is not stable."""
    powers = [transition]
    while not (size := np.abs(powers[-1]).max()) < negligible:
        if len(powers) > 50 or not size < 1e100:
            return None
        powers.append(powers[-1] @ powers[-1])

    def plain(source: Array) -> Array:
        for power in powers[:-1]:
            source = source + power @ source @ power.T
        return source

    return plain


def _fixed_point(linear: Callable[[Array], Array], source: Array) -> Array:
    """Solve X = linear(X) + source for a symmetric X by GMRES. The caller checks the result."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def apply(flat: Array) -> Array:
        return flat - symmetric(linear(flat.reshape(source.shape))).ravel()

    operator = LinearOperator((source.size, source.size), apply, dtype=float)
    unknowns = len(source) * (len(source) + 1) // 2
    flat, _ = gmres(operator, symmetric(source).ravel(), rtol=1e-9, restart=min(unknowns, 150), maxiter=2)
    return symmetric(flat.reshape(source.shape))
