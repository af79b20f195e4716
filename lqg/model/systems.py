"""State-space matrices from the system objects of python-control and scipy.signal."""

import sys
from typing import Any

import numpy as np
from scipy import linalg

from lqg.errors import InputError
from lqg.model import checks
from lqg.numerics.matrices import Array
from lqg.numerics.modes import modes_beyond, observable_rows

_KINDS = ("control.StateSpace", "control.TransferFunction", "scipy.signal.lti", "scipy.signal.dlti")
_FEEDTHROUGH = (
    "sys: has feedthrough (D is not zero), but the output must be y = C x; "
    "subtract D u from the measurement, or model the sensor's lag"
)


def state_space(system: Any) -> tuple[Array, Array, Array, bool]:
    """Return A, B and C, and whether the states are the user's own and not a realisation of ours."""
    if not _is_a(system, *_KINDS):
        raise InputError(
            "sys: must be a state-space model or transfer function of python-control or scipy.signal, "
            f"but is a {type(system).__name__}"
        )
    if system.dt:
        raise InputError("sys: is in discrete time; give the continuous plant, which lqg samples itself")
    if _is_a(system, "control.StateSpace", "scipy.signal.StateSpace"):
        if np.any(system.D):
            raise InputError(_FEEDTHROUGH)
        A, B, C = (checks.matrix(name, getattr(system, name)) for name in "ABC")
        return A, B, C, True
    if _is_a(system, "control.TransferFunction"):
        return *_realise(system.num, system.den), False
    ratio = system.to_tf()
    numerators = [[row] for row in np.atleast_2d(ratio.num)]
    return *_realise(numerators, [[ratio.den]] * len(numerators)), False


def _is_a(system: object, *names: str) -> bool:
    """Test for classes without importing them: whoever holds an instance has done that already."""
    paths = (name.rpartition(".") for name in names)
    return any(isinstance(system, getattr(sys.modules.get(module), kind, ())) for module, _, kind in paths)


def _realise(numerators: Any, denominators: Any) -> tuple[Array, Array, Array]:
    """Realise a matrix of transfer functions. python-control needs Slycot for that, unless it is 1×1."""
    outputs, inputs = len(numerators), len(numerators[0])
    if outputs < inputs:
        A, B, C = _realise(*(list(zip(*part, strict=True)) for part in (numerators, denominators)))
        return A.T, C.T, B.T
    blocks, columns, rows = [], [], []
    for source in range(inputs):
        tops, bottom = _over_one_denominator(
            *([row[source] for row in part] for part in (numerators, denominators))
        )
        if size := len(bottom) - 1:
            blocks.append(linalg.companion(bottom))
            columns.append(np.outer(np.eye(size)[0], np.eye(inputs)[source]))
            rows.append([np.pad(top / bottom[0], (size - len(top), 0)) for top in tops])
    if not blocks:
        raise InputError("sys: is zero, so there is nothing to control")
    A, B, C = linalg.block_diag(*blocks), np.vstack(columns), np.hstack(rows)
    if len(blocks) > 1:
        # A pole that several inputs share may be one mode, and its copies would be hidden ones.
        reduced = _observable_part(A, B, C)
        if len(reduced[0]) < len(A) and _same_response((A, B, C), reduced):
            return reduced
    return A, B, C


def _over_one_denominator(numerators: list[Any], denominators: list[Any]) -> tuple[list[Array], Array]:
    """Return the numerators of some transfer functions over their least common denominator."""
    tops: list[Array] = []
    common: Array = np.ones(1)
    for entry in zip(numerators, denominators, strict=True):
        top, bottom = (np.trim_zeros(checks.numbers("sys", part), "f") for part in entry)
        if not top.size:
            tops.append(top)
            continue
        if len(top) >= len(bottom):
            raise InputError(_FEEDTHROUGH)
        top, bottom = _in_lowest_terms(top, bottom)
        new, missing = _in_lowest_terms(bottom, common)
        tops = [np.convolve(old, new) if old.size else old for old in tops] + [np.convolve(top, missing)]
        common = np.convolve(common, new)
    return tops, common


def _in_lowest_terms(top: Array, bottom: Array) -> tuple[Array, Array]:
    """Cancel the roots that two polynomials share, up to the rounding of their coefficients."""
    while min(len(top), len(bottom)) > 1:
        # A repeated root is found only roughly, so each polynomial gets to propose its own.
        roots = np.concatenate([_roots(top), _roots(bottom)])
        misses = [
            np.abs(np.polyval(part, roots)) / np.polyval(np.abs(part), np.abs(roots)).clip(min=1e-300)
            for part in (top, bottom)
        ]
        miss = np.maximum(*misses)
        if not miss.min() < 1e-13:
            break
        top, bottom = (_without_root(part, roots[miss.argmin()]) for part in (top, bottom))
    return top.real, bottom.real


@np.errstate(all="ignore")
def _roots(polynomial: Array) -> Array:
    """Return the roots, and each after a Newton step: a slow one beside fast ones lacks digits."""
    roots = np.roots(polynomial)
    polished = roots - np.polyval(polynomial, roots) / np.polyval(np.polyder(polynomial), roots)
    return np.concatenate([roots, polished[np.isfinite(polished)]])


def _without_root(polynomial: Array, root: complex) -> Array:
    """Divide by s − root, from both ends towards the largest term, so that no coefficient loses digits."""
    if root == 0:
        return polynomial[:-1]
    terms = polynomial * root ** np.arange(len(polynomial))[::-1]
    largest = np.abs(terms).argmax()
    sums = np.concatenate([np.cumsum(terms[:largest]), -np.cumsum(terms[:largest:-1])[::-1]])
    return sums / root ** np.arange(1, len(polynomial))[::-1]


def _same_response(*systems: tuple[Array, Array, Array]) -> bool:
    """Compare two systems near the speed of each pole: a test of rank can mistake a slow mode for none."""
    speeds = np.abs(np.linalg.eigvals(systems[0][0]))
    points = np.exp(1.2345j) * (speeds[speeds > 0] if speeds.any() else np.ones(1))[:, None, None]
    whole, reduced = (C @ np.linalg.solve(points * np.eye(len(A)) - A, B[None]) for A, B, C in systems)
    return bool((np.abs(whole - reduced) <= 1e-6 * np.abs(whole).max(axis=(1, 2), keepdims=True)).all())


def _observable_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    space = modes_beyond(A, -np.inf)
    rows = observable_rows(space, C)
    basis = space.basis @ rows.T
    return rows @ space.dynamics @ rows.T, (basis.T / space.units) @ B, (C * space.units) @ basis
