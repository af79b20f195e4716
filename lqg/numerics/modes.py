"""The modes of a plant: which of them grow, and which an output cannot see.

Each question about what an input can reach is the same question about the transposed matrices.
With a `dt`, A is the transition over one step. All is done on A − I, whose small modes are the slow ones.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from lqg.numerics.matrices import Array, Mask, unit_diagonal, unit_rows

Eigenvalues = NDArray[np.complex128]

_ROUNDING = 1e-12
_RANK = 1e-11
#: This wide edge keeps together the cluster into which rounding splits a repeated eigenvalue.
_SLOW = -1e-4


@dataclass(frozen=True)
class Subspace:
    """An invariant subspace of A: x = units * (basis · z), where z changes at the rate dynamics · z."""

    dynamics: Array
    #: Orthonormal columns that span the subspace once each state is measured in its unit.
    basis: Array
    units: Array
    #: The size of the entries of A that bear on these modes, against which rounding is judged.
    scale: float
    dt: float | None

    @property
    def rates(self) -> Array:
        """The exponential growth per second of each mode."""
        growth = _growth(self.dynamics, self.dt)
        return np.log1p(2 * growth) / (2 * self.dt) if self.dt else growth

    def seen_by(self, C: Array) -> Array:
        """Return orthonormal rows that span what the outputs C tell about z."""
        return _row_space(unit_rows(C * self.units) @ self.basis)

    def restrict(self, transition: Array) -> Array:
        """Return what a function of A, such as its exponential, does to z."""
        return (self.basis.T / self.units) @ transition @ (self.basis * self.units[:, None])


def change(A: Array, dt: float | None) -> Array:
    """Return the map from the state to its change, per second or in one step."""
    return A - np.eye(len(A)) if dt else A


def exponents(A: Array, dt: float | None) -> Eigenvalues:
    """Return the s of each mode e^{st}."""
    values = np.linalg.eigvals(A).astype(complex)
    return (np.log(np.where(values == 0, 1e-300, values)) / dt).astype(complex) if dt else values


def _growth(triangle: Array, dt: float | None) -> Array:
    """Return Re s, or (|z|² − 1)/2, for each mode along the diagonal of a real Schur form."""
    real = np.diag(triangle)
    return (
        real + (real**2 - (triangle * np.where(np.eye(len(real)), 0, triangle.T)).sum(0)) / 2 if dt else real
    )


def modes_beyond(A: Array, edge: float = _ROUNDING, dt: float | None = None) -> Subspace:
    """Return the subspace of the modes with real part above edge · ‖A‖: by default, those that grow."""
    # scipy.linalg.matrix_balance casts the units to integers, and warns when they pass 2⁶³.
    balanced, _, _, units, _ = linalg.lapack.dgebal(change(A, dt), scale=1, permute=0)
    scale = float(np.linalg.norm(balanced, 1)) or 1.0
    triangle, basis = linalg.schur(balanced)

    def beyond(rate: float) -> tuple[Array, Array]:
        # Unlike schur(sort=...), this accepts a repeated eigenvalue that rounding moves across the edge.
        ordered, vectors, _, _, size, *_ = linalg.lapack.dtrsen(
            _growth(triangle, dt) > rate, triangle, basis, job="N"
        )
        return ordered[:size, :size], vectors[:, :size]

    dynamics, slow = beyond(min(edge, _SLOW) * scale)
    # A fast lag that has entries of its own does not blur the slow modes as its size would suggest.
    scale = max(float((np.abs(slow.T) @ np.abs(balanced) @ np.abs(slow)).sum(0).max(initial=0)), 1e-3 * scale)
    scale = max(scale, 1e-2) if dt else scale  # A was rounded beside 1, however little it differs from I.
    return Subspace(*(beyond(edge * scale) if edge > _SLOW else (dynamics, slow)), units, scale, dt)


def lasting_modes(A: Array, dt: float | None) -> Subspace:
    """Return the subspace of the modes that do not die away."""
    return modes_beyond(A, -_ROUNDING, dt)


def observable_rows(space: Subspace, C: Array) -> Array:
    """Return orthonormal rows that span what the outputs C tell about z over time."""
    newest = rows = space.seen_by(C)
    while len(newest) and len(rows) < len(space.dynamics):
        newest = newest @ space.dynamics / space.scale
        for _ in range(2):  # A second pass restores the orthogonality that the first loses.
            newest = newest - newest @ rows.T @ rows
        newest = _row_space(newest)
        rows = np.vstack([rows, newest])
    return rows


def hidden_mode(A: Array, C: Array, dt: float | None, *, marginal_only: bool = False) -> str | None:
    """Name a mode that neither decays nor shows in C x, if there is one."""
    # Poor units can make a link look like rounding, so the mode must be hidden in even units as well.
    mode = _hidden_as_given(A, C, dt, marginal_only)
    if mode is None:
        return None
    units = _even_units(change(A, dt), C)
    return _hidden_as_given(A * units / units[:, None], C * units, dt, marginal_only) and mode


def _even_units(A: Array, C: Array) -> Array:
    """Return units, powers of two, that bring the entries of A, and of each row of C, closest in size."""
    states, sizes = len(A), np.abs(np.vstack([A, C]))
    beside = np.broadcast_to(sizes.max(axis=1, keepdims=True), sizes.shape).copy()
    beside[:states] = np.minimum(beside[:states], sizes[:states].max(axis=0))
    rows, columns = np.nonzero(sizes > 1e-14 * beside)
    # Least squares on the logarithms, for a unit for each state and each output, and one for time.
    unknowns = sparse.eye_array(len(sizes) + 1, format="csr")
    fit = unknowns[rows] - unknowns[columns] + unknowns[np.full(len(rows), len(sizes))]
    logs = np.linalg.lstsq((fit.T @ fit).toarray(), fit.T @ np.log2(sizes[rows, columns]), rcond=1e-10)[0]
    return np.exp2(logs[:states].round().clip(-100, 100))


def _hidden_as_given(A: Array, C: Array, dt: float | None, marginal_only: bool) -> str | None:
    slow = modes_beyond(A, _SLOW, dt)
    if not slow.dynamics.size:
        return None
    seen = observable_rows(slow, C)
    unseen = np.linalg.qr(seen.T, mode="complete").Q[:, len(seen) :]
    modes = np.linalg.eigvals(unseen.T @ slow.dynamics @ unseen).astype(complex)
    rounding, growth = _ROUNDING * slow.scale, modes.real + (np.abs(modes) ** 2 / 2 if dt else 0)
    lasting = np.abs(growth) <= rounding if marginal_only else growth >= -rounding
    if not lasting.any():
        return None
    worst = modes[lasting][growth[lasting].argmax()] + bool(dt)
    real = f"{'z' if dt else 's'} = {worst.real if abs(worst.real) > rounding else 0.0:.4g}"
    return f"{real} ± {abs(worst.imag):.4g}j" if abs(worst.imag) > rounding else real


def has_full_rank(matrix: Array) -> bool:
    """Tell whether the columns are independent, once each row and column has a largest entry near 1."""
    for axis in (0, 1) * 20:
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.sqrt(np.where(sizes > 0, sizes, 1.0))
    return len(_row_space(matrix)) == matrix.shape[1]


def has_silent_output(A: Array, C: Array, process_noise: Array, measurement_noise: Array) -> bool:
    """Tell whether some combination of the outputs is free of both noises, and so known in advance."""
    scaled, scale = unit_diagonal(measurement_noise)
    values, vectors = np.linalg.eigh(scaled)
    exact = vectors[:, values < _ROUNDING].T / scale
    if not len(exact):
        return False
    space = modes_beyond(A.T, -np.inf)
    stirred = observable_rows(space, process_noise) @ space.basis.T
    # Dividing by the size of the terms, not of their sum, keeps a cancellation from passing for a signal.
    size = np.linalg.norm(np.abs(exact) @ np.abs(C / space.units), axis=1, keepdims=True)
    return not size.all() or len(_row_space(exact @ (C / space.units) @ stirred.T / size)) < len(exact)


def lost_by_sampling(modes: Eigenvalues, period: Array, transition: Array, C: Array) -> Mask:
    """Tell at which periods sampling hides a lasting mode from C, whose rows have a size of about 1.

    That takes two modes whose frequencies differ by a multiple of the sampling frequency. A discrete
    mode that alternates in sign is such a pair by itself.
    """
    lost = np.zeros(len(period), dtype=bool)
    for mode in modes[(modes.imag > 0) & (modes.real >= -1e-9 * np.abs(modes))]:
        turns = np.outer(period, mode - np.append(modes, mode.conjugate())) / (2j * np.pi)
        whole = np.round(turns.real)
        for index in np.flatnonzero(((whole != 0) & (np.abs(turns - whole) < 1e-7)).any(axis=1)):
            pole = np.exp(mode * period[index])
            pencil = np.vstack([transition[index] / pole - np.eye(len(modes)), C[index]])
            lost[index] |= not np.isfinite(pencil).all() or linalg.svdvals(pencil)[-1] < 1e-6
    return lost


def _row_space(rows: Array) -> Array:
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > _RANK]
