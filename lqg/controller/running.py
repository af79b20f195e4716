"""A controller to run, and its file format."""

import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas, lapack

from lqg.errors import InputError, NumericalError
from lqg.model import checks
from lqg.numerics.matrices import Array, square_root

_FORMAT = "lqg controller"
_VERSION = 1
_MAX_FILE_BYTES = 2**26
_MODEL = ("transition", "previous_drive", "drive", "C", "gain")
_FILTERS = {
    "time-varying": ("process_noise", "measurement_noise", "initial_covariance"),
    "constant": ("filter_gain",),
}


class Controller:
    """A filter and a feedback, to be stepped once a period. Get one from `Loop.controller` or `load`.

    Attributes
    ----------
    period, lag
        Sample every `period` seconds, and apply each input `lag` seconds after its sample.
    filter
        "time-varying" or "constant".
    """

    def __init__(self, *, period: float, lag: float, **matrices: ArrayLike) -> None:
        self.period = checks.number("period", period)
        self.lag = checks.lag(self.period, lag)
        self.filter = "constant" if "filter_gain" in matrices else "time-varying"
        self._matrices = known = _checked(matrices, self.filter)
        self._C, self._feedback = known["C"], -known["gain"]
        self._predictor = np.hstack([known["transition"], known["previous_drive"], known["drive"]])
        self._filter = _Constant(known) if self.filter == "constant" else _SquareRoot(known)
        self.reset()

    def __repr__(self) -> str:
        return f"Controller(period={self.period:g}, lag={self.lag:g}, filter={self.filter!r})"

    def reset(self) -> None:
        """Start again, with an estimate of zero and no previous input."""
        self._estimate, self._input = np.zeros(self._C.shape[1]), np.zeros(len(self._feedback))
        self._filter.reset()

    def step(self, measurement: ArrayLike | None) -> Array:
        """Take one period's measurement, or None if it was lost, and return the input to apply.

        A measurement with a NaN or a masked value in it counts as lost.

        Raises
        ------
        InputError
            If the measurement is malformed. The controller is then left as it was.
        NumericalError
            If samples were lost for so long that the estimate overflowed. Call `reset`.
        """
        estimate = self._estimate
        values = None if measurement is None else self._received(measurement)
        if values is None:
            self._filter.skip()
        else:
            estimate = estimate + self._filter.correction(values - self._C @ estimate)
        extended = np.concatenate([estimate, self._input])
        if not np.abs(extended).max() < 1e150:
            raise NumericalError("the estimate has overflowed; reset the controller")
        self._input = self._feedback @ extended
        self._estimate = self._predictor @ np.concatenate([extended, self._input])
        return self._input.copy()

    def _received(self, measurement: ArrayLike) -> Array | None:
        values = checks.reals("measurement", measurement).ravel()
        finite = np.isfinite(values).all()
        if not finite and np.isinf(values).any():
            raise InputError("measurement: must be finite, or NaN if it was lost, but holds infinity")
        # One NaN stands for a whole sample, as None does.
        if len(values) != len(self._C) and (finite or len(values) != 1):
            raise InputError(f"measurement: has {len(values)} values, but must have {len(self._C)}")
        return values if finite else None

    def to_dict(self) -> dict[str, Any]:
        """Return the design, without the running state, in values that strict JSON can hold."""
        header = {"format": _FORMAT, "version": _VERSION, "filter": self.filter}
        matrices = {name: matrix.tolist() for name, matrix in self._matrices.items()}
        return header | {"period": self.period, "lag": self.lag} | matrices

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Make a controller, freshly reset, from what `to_dict` gave."""
        if not isinstance(data, Mapping) or data.get("format") != _FORMAT:
            raise InputError(f"format: must be {_FORMAT!r}; this is not a saved controller")
        if checks.count("version", data.get("version"), least=1) > _VERSION:
            raise InputError(
                f"version: is {data['version']}, but this release reads only {_VERSION}; upgrade cmdp-lp"
            )
        checks.choice("filter", data.get("filter"), tuple(_FILTERS))
        names = ("period", "lag", *_MODEL, *_FILTERS[data["filter"]])
        for name in names:
            if name not in data:
                raise InputError(f"{name}: is missing from the saved controller")
        return cls(**{name: data[name] for name in names})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict` as JSON. The file is replaced whole or not at all."""
        target = Path(path)
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("x", encoding="utf-8") as file:
                file.write(json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        except OSError as error:
            raise type(error)(error.errno, error.strerror, str(path)) from None  # not the draft's name
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote. Anything else, or no file, raises `InputError`."""
        try:
            with Path(path).open("rb") as file:
                content = file.read(_MAX_FILE_BYTES + 1)
            if len(content) > _MAX_FILE_BYTES:
                raise InputError(f"is over {_MAX_FILE_BYTES >> 20} MiB, too large to be a controller")
            return cls.from_dict(json.loads(content))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: is not valid JSON: {error}") from None


def _checked(given: Mapping[str, ArrayLike], kind: str) -> dict[str, Array]:
    matrices = {name: checks.matrix(name, given.get(name)) for name in (*_MODEL, *_FILTERS[kind])}
    (outputs, states), inputs = matrices["C"].shape, len(matrices["gain"])
    shapes = {
        "previous_drive": (states, inputs),
        "drive": (states, inputs),
        "C": (outputs, states),
        "gain": (inputs, states + inputs),
        "filter_gain": (states, outputs),
        "measurement_noise": (outputs, outputs),
    }
    for name, matrix in matrices.items():
        checks.shape(name, matrix, *shapes.get(name, (states, states)), "to match C and gain")
        if name in _FILTERS["time-varying"]:
            checks.semidefinite(name, matrix)
    return matrices


class _Constant:
    """A filter with a fixed gain, and so with no memory of which samples were lost."""

    def __init__(self, matrices: Mapping[str, Array]) -> None:
        self._gain = matrices["filter_gain"]

    def reset(self) -> None:
        pass

    def skip(self) -> None:
        pass

    def correction(self, innovation: Array) -> Array:
        return self._gain @ innovation


class _SquareRoot:
    """The Kalman filter, on a factor U of the prior covariance UᵀU, which rounding cannot make indefinite.

    The rows of the work array are [√Rw, 0] and [U Cᵀ, U]. Its QR factorisation has the root of the
    innovation's covariance, the gain and the posterior's factor as its three blocks.
    """

    def __init__(self, matrices: Mapping[str, Array]) -> None:
        C = matrices["C"]
        self._outputs, states = C.shape
        spread = np.hstack([C.T, np.eye(states)])
        self._advance = matrices["transition"].T @ spread
        self._upper = np.triu(np.ones((states, states)))
        self._carried = slice(self._outputs, self._outputs + states)
        self._noise_rows = square_root(matrices["process_noise"]) @ spread
        self._first = np.zeros((self._outputs + 2 * states, self._outputs + states))
        self._first[: self._outputs, : self._outputs] = square_root(matrices["measurement_noise"])
        self._first[self._carried] = square_root(matrices["initial_covariance"]) @ spread
        self.reset()

    def reset(self) -> None:
        self._work = self._first.copy()

    def skip(self) -> None:
        prior = self._work[self._outputs :, self._outputs :]
        if not np.abs(prior).max() < 1e150:
            raise NumericalError("the covariance has overflowed after a long outage; reset the controller")
        self._predict(lapack.dgeqrf(prior)[0][: len(self._upper)])

    def correction(self, innovation: Array) -> Array:
        # LAPACK is called directly because NumPy's wrappers cost more than these small factorisations.
        outputs = self._outputs
        triangle = lapack.dgeqrf(self._work)[0]
        root = triangle[:outputs, :outputs]
        if not root.diagonal().all():
            raise NumericalError("the innovation's covariance is singular: an output has no noise at all")
        self._predict(triangle[self._carried, outputs:])
        return blas.dtrsv(root, innovation, trans=1) @ triangle[:outputs, outputs:]

    def _predict(self, packed: Array) -> None:
        self._work[self._carried] = (packed * self._upper) @ self._advance
        self._work[self._carried.stop :] = self._noise_rows
