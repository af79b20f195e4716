"""Turning arguments into clean numbers and matrices, or refusing them by name."""

from collections.abc import Sequence
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np

from lqg.errors import InputError
from lqg.numerics.matrices import Array, Mask, frozen, square_root, symmetric, unit_diagonal

Seed = int | np.random.SeedSequence | np.random.Generator | None

MAX_ORDER = 200
"""The most states, inputs or outputs that a plant may have."""

_ROUNDING = 1e-10
_MAX_SLOTS = 100_000


def numbers(name: str, value: object) -> Array:
    """Return an array of finite real numbers."""
    array = reals(name, value)
    if not np.isfinite(array).all():
        raise InputError(f"{name}: must be finite, but holds NaN, infinity or a masked value")
    return array


def reals(name: str, value: Any) -> Array:
    """Return an array of real numbers, with NaN for any that is masked."""
    try:
        array = np.asarray(_unmasked(value))
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be numbers, in rows of equal length") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name}: must be real, but is complex")
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name}: must hold only numbers")
    return array.astype(float, copy=False)


def _unmasked(value: Any, depth: int = 3) -> Any:
    """Put NaN for what is masked, in lists too: NumPy would take the value under the mask."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "iuf":
        return np.ma.filled(value.astype(float), np.nan)
    return (
        [_unmasked(part, depth - 1) for part in value] if depth and isinstance(value, list | tuple) else value
    )


def number(name: str, value: object) -> float:
    array = numbers(name, value)
    if array.ndim:
        raise InputError(f"{name}: must be one number, but has shape {array.shape}")
    return float(array)


def vector(name: str, value: object, size: int) -> Array:
    values = numbers(name, value).ravel()
    if len(values) != size:
        raise InputError(f"{name}: has {len(values)} values, but must have {size}")
    return values


def fraction(name: str, value: object) -> float:
    """Return a number strictly between 0 and 1."""
    result = number(name, value)
    if not 0 < result < 1:
        raise InputError(f"{name}: must lie strictly between 0 and 1, but is {result:g}")
    return result


def count(name: str, value: object, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}: must be a whole number, at least {least}, but is {value!r}")
    return int(value)


def choice(name: str, value: object, options: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name}: must be {' or '.join(map(repr, options))}, but is {value!r}")


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng: must be a seed of 0 or more, or a NumPy generator, but is {rng!r}") from None


def reliabilities(values: Array, name: str = "reliability") -> Array:
    outside = values[(values < 0) | (values > 1)]
    if outside.size:
        raise InputError(f"{name}: must lie in [0, 1], but is {float(outside[0])}")
    return values


def reliability(value: object) -> float:
    return float(reliabilities(np.array([number("reliability", value)]))[0])


def cycle(value: object, name: str = "reliability") -> Array:
    """Return the reliabilities of successive samples, which repeat. One number is a cycle of one."""
    array = np.atleast_1d(numbers(name, value))
    if array.ndim > 1 or not array.size:
        raise InputError(f"{name}: must be one number or a flat cycle of them, but has shape {array.shape}")
    return reliabilities(array, name)


def arrivals(name: str, value: object, slots: int) -> Array:
    """Turn the probabilities of arriving in each slot into those of having arrived, with a row a phase."""
    array = numbers(name, value)
    if array.ndim not in (1, 2) or array.shape[-1] != slots or not array.size:
        raise InputError(
            f"{name}: must be the probability of arriving in each of the period's {slots} slots, or a row "
            f"of them for each phase, but has shape {array.shape}"
        )
    if array.min() < -_ROUNDING:
        raise InputError(f"{name}: has the negative probability {array.min():g}")
    known = np.atleast_2d(array).clip(min=0).cumsum(axis=1)
    if known.max() > 1 + 1e-9:
        raise InputError(
            f"{name}: adds up to {known.max():.10g} over the slots; give the probability of arriving in "
            "each slot, not by it"
        )
    return known.clip(max=1)


def duration(name: str, value: object) -> float:
    """Return a positive number of seconds."""
    seconds = number(name, value)
    if seconds <= 0:
        raise InputError(f"{name}: must be positive, but is {seconds:g} s")
    return seconds


def _is_whole(counts: Array) -> Mask:
    return np.abs(counts - counts.round()) <= 1e-9 * counts


def whole_steps(name: str, times: Array, dt: float | None) -> None:
    """Refuse times that fall between the steps of a discrete plant."""
    if dt and (wrong := times[~_is_whole(times / dt) | (times / dt > 2**52)]).size:
        raise InputError(
            f"{name}: must be a whole number of the plant's steps, dt = {dt:.10g} s, but is {wrong[0]:.10g} s"
        )


def stride(slot: float, dt: float | None) -> int:
    """Return the fewest slots that are a whole number of the plant's steps."""
    if not dt:
        return 1
    slots = Fraction(slot / dt).limit_denominator(_MAX_SLOTS).denominator
    if not _is_whole(np.array(slots * slot / dt)):
        raise InputError(
            f"slot: no {_MAX_SLOTS:,} or fewer slots of {slot:.10g} s are a whole number of the plant's "
            f"steps, dt = {dt:.10g} s"
        )
    return slots


def slot(period: Array, value: object, dt: float | None) -> float:
    """Return a slot of which each period is a whole number."""
    length = duration("slot", value)
    slots = lags(period, period, dt) / length
    if (wrong := period[~_is_whole(slots) | (slots > _MAX_SLOTS)]).size:
        raise InputError(
            f"period: must be a whole number of slots of {length:g} s, at most {_MAX_SLOTS:,}, "
            f"but is {wrong[0]:.10g} s"
        )
    return length


def lags(period: Array, lag: Array, dt: float | None) -> Array:
    """Check the timing, and return the lags with any rounding beyond the period taken off."""
    if (period <= 0).any():
        raise InputError(f"period: must be positive, but is {period.min():g} s")
    if (lag < 0).any():
        raise InputError(f"lag: must not be negative, but is {lag.min():g} s")
    whole_steps("period", period, dt)
    whole_steps("lag", lag, dt)
    return np.where(lag > period * (1 + 1e-12), lag, np.minimum(lag, period))


def matrix(name: str, value: object, largest: float = 1e100) -> Array:
    """Return a read-only matrix. One number stands for a 1×1 matrix."""
    array = numbers(name, value)
    if array.size == 0:
        raise InputError(f"{name}: is empty")
    if array.size == 1 and array.ndim < 2:
        array = array.reshape(1, 1)
    if array.ndim != 2:
        raise InputError(f"{name}: must be a matrix, as a list of rows, but has shape {array.shape}")
    if max(array.shape) > 2 * MAX_ORDER:
        order(name, array)
    if np.abs(array).max() > largest:
        raise InputError(f"{name}: has an entry beyond {largest:g}; choose other units")
    return frozen(array)


def order(name: str, array: Array) -> None:
    if max(array.shape) > MAX_ORDER:
        raise InputError(
            f"{name}: is {array.shape[0]}×{array.shape[1]}, over the limit of {MAX_ORDER} states, "
            "inputs or outputs; reduce the model"
        )


def shape(name: str, array: Array, rows: int, columns: int, reason: str) -> None:
    if array.shape != (rows, columns):
        raise InputError(
            f"{name}: is {array.shape[0]}×{array.shape[1]}, but must be {rows}×{columns} {reason}"
        )


def rounding(*values: Any) -> float:
    """Return the relative error to allow in matrices, which is more if one was formed in low precision."""
    arrays = [array for array in map(np.atleast_1d, values) if array.dtype.kind == "f"]
    return max([_ROUNDING, *(min(8 * len(a) * float(np.finfo(a.dtype).eps), 0.01) for a in arrays)])


def without_rounding(array: Array, allowed: float) -> Array | None:
    """Return a symmetric matrix as a semidefinite one, or None if it is further from one than allowed."""
    # A diagonal entry that is only rounding error must not set the unit of its row.
    noise = 1e-14 * np.abs(array).max() * np.eye(len(array))
    with np.errstate(all="ignore"):
        scaled = unit_diagonal(array + noise)[0]
    least = np.linalg.eigvalsh(scaled)[0] if np.isfinite(scaled).all() else -np.inf
    if least <= -allowed:
        return None
    if allowed == _ROUNDING:
        return array
    root = square_root(array)
    return symmetric(root.T @ root) if least < 0 else array


def semidefinite(name: str, value: object, size: int | None = None, reason: str = "(square)") -> Array:
    """Return a symmetric positive semidefinite matrix: a weight or a covariance."""
    array = matrix(name, value, largest=1e200)  # its entries are squares
    order(name, array)
    size = size or len(array)
    shape(name, array, size, size, reason)
    skew, allowed = np.abs(array - array.T), rounding(value)
    if skew.max() > allowed * np.abs(array).max():
        row, column = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"{name}: must be symmetric, but [{row}][{column}] is {array[row, column]:.12g} "
            f"and [{column}][{row}] is {array[column, row]:.12g}"
        )
    array = symmetric(array)
    if (mended := without_rounding(array, allowed)) is None:
        raise InputError(
            f"{name}: must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(array)[0]:.3g}"
        )
    return frozen(mended)
