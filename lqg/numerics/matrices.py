"""Small operations on matrices, and on stacks of them along the leading axes."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def transpose(matrix: Array) -> Array:
    """Transpose into fresh memory: NumPy multiplies small contiguous matrices faster."""
    return np.ascontiguousarray(matrix.mT)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def congruent(outer: Array, inner: Array) -> Array:
    """Return outer · inner · outerᵀ."""
    return outer @ inner @ transpose(outer)


def inner(left: Array, right: Array) -> Array:
    """Return tr(leftᵀ · right)."""
    return np.einsum("...ij,...ij->...", left, right)


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def following(cycle: Array) -> Array:
    """Return, for each phase along the first axis, the entry of the next."""
    return cycle if len(cycle) == 1 else np.roll(cycle, -1, axis=0)


def inflate(matrix: Array, share: float) -> Array:
    """Return a positive diagonal matrix that is `share` of the diagonal of a semidefinite one."""
    sizes = np.abs(diagonal(matrix))
    largest = sizes.max(axis=-1, keepdims=True)
    sizes = np.where(largest > 0, sizes + 1e-12 * largest, 1.0)
    return share * sizes[..., None] * np.eye(matrix.shape[-1])


def solve(left: Array, right: Array) -> Array:
    """Solve a stack of linear systems. A singular one gives NaN and leaves the others alone."""
    if left.shape[-1] == 1:
        return right / np.where(left == 0, np.nan, left)
    try:
        return np.linalg.solve(left, right)
    except np.linalg.LinAlgError:
        if left.ndim == 2:
            return np.full(right.shape, np.nan)
        return np.stack([solve(*system) for system in zip(left, right, strict=True)])


def largest(values: Array, axis: int = 0) -> Array:
    """Return the largest magnitude, or NaN, for each entry of the stack along `axis`."""
    # NumPy reduces a short last axis very slowly, so the stack goes last.
    stack_last = np.abs(values.swapaxes(axis, -1), order="C")
    return stack_last.max(axis=tuple(range(values.ndim - 1)), initial=0.0)


def is_definite(matrices: Array) -> Mask:
    """Tell which symmetric matrices are positive definite, by their pivots, whatever the states' units."""
    rest = np.ascontiguousarray(matrices.T)
    definite = np.isfinite(rest).all(axis=(0, 1)) & (rest[0, 0] > 0)
    with np.errstate(all="ignore"):
        while len(rest) > 1:
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
            definite &= rest[0, 0] > 0
    return definite.T


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Scale a symmetric matrix to ±1 or 0 on the diagonal. Return it and the scale of each row."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = scale.max() or 1.0
    return matrix / scale / scale[:, None], scale


def unit_rows(matrix: Array) -> Array:
    """Scale each row that is not zero to length 1."""
    lengths = np.linalg.norm(matrix, axis=-1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1.0)


def square_root(covariance: Array) -> Array:
    """Return U with UᵀU = covariance, which may be singular."""
    scaled, scale = unit_diagonal(covariance)
    values, vectors = np.linalg.eigh(scaled)
    return (vectors * np.sqrt(values.clip(min=0))).T * scale


def whitening(covariance: Array) -> tuple[Array, Array]:
    """Return an upper triangular T and its inverse, where T Tᵀ is the covariance.

    A direction that is lost in rounding is given the size of the rounding.
    """
    scale = np.sqrt(np.abs(diagonal(covariance)))[..., None]
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
    root = vectors * np.sqrt(np.abs(values) + 1e-15)[..., None, :]
    triangle = np.linalg.qr(root.mT[..., ::-1]).R.mT[..., ::-1, ::-1]
    return scale * triangle, np.linalg.inv(triangle) / scale.mT


def frozen(matrix: Array) -> Array:
    """Return a read-only copy."""
    copy = np.array(matrix, dtype=float, order="C")
    copy.flags.writeable = False
    return copy
