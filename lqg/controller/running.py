"""The controller that runs."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from lqg.controller import files
from lqg.controller.c_header import to_c_header
from lqg.controller.filters import Constant, SquareRoot
from lqg.controller.law import Law
from lqg.controller.tracking import tracking
from lqg.errors import InputError, NumericalError
from lqg.model import checks
from lqg.numerics.matrices import Array, Mask, frozen


class Controller:
    """A filter and a feedback, to be stepped once a tick. Get one from `Loop.controller` or `load`.

    A tick is a period, or a slot if the controller acts on arrival. To make one from matrices, pass them,
    and `slots` if there are any, by their names in the saved file.

    Attributes
    ----------
    period, lag
        Sample every `period` seconds. With a fixed lag, apply each input `lag` seconds after its sample.
    slots
        The slots in a period if the controller acts on arrival, and None if it has a fixed lag.
    filter
        "time-varying" or "constant".
    held_outputs
        The positions of the outputs that have a `setpoint`.
    input_loads, output_loads
        The positions of the inputs and the outputs on which a constant `load_estimate` is kept.
    """

    def __init__(self, *, period: float, lag: float, **parts: Any) -> None:
        self._law = law = Law.checked({"period": period, "lag": lag} | parts)
        self.period, self.lag, self.slots, self.filter = law.period, law.lag, law.slots, law.filter
        self.held_outputs = law.held_outputs
        self.input_loads, self.output_loads = law.input_loads, law.output_loads
        self._feedback = -law.matrices["gain"]
        self._sensor = law.sensor if law.sensor[:, law.states :].any() else law.matrices["C"]
        self._states, self._kept = law.states, self._feedback.shape[1]
        self._filter = Constant(law) if self.filter == "constant" else SquareRoot(law)
        self.reset()

    def __repr__(self) -> str:
        more = "".join(f", {name}={v}" for name in ("slots", "held_outputs") if (v := getattr(self, name)))
        return f"Controller(period={self.period:g}, lag={self.lag:g}, filter={self.filter!r}{more})"

    def reset(
        self, estimate: ArrayLike | None = None, *, applied: ArrayLike | None = None, stamp: int = 0
    ) -> None:
        """Start again at a sampling instant, with setpoints and loads of zero.

        Parameters
        ----------
        estimate
            The plant's state at that instant; zero by default.
        applied
            The input that has been acting until then; zero by default.
        stamp
            The number of the sample that is taken then.
        """
        law = self._law
        z = np.zeros(self._kept + law.inputs)
        if estimate is not None:
            z[: law.states - law.loads] = checks.vector("estimate", estimate, law.states - law.loads)
        if applied is not None:
            z[law.states :] = np.tile(checks.vector("applied", applied, law.inputs), law.history + 1)
        self._first_stamp = checks.count("stamp", stamp, least=0)
        self._z, self._ticks, self._used_stamp = z, 0, -1
        self._expected: Array = np.zeros(law.outputs)
        self._setpoint, self._offset = frozen(np.zeros(len(self.held_outputs))), np.zeros(law.inputs)
        self._filter.reset()

    @property
    def setpoint(self) -> Array:
        """The value to hold each of `held_outputs` at. Assign to it at any time."""
        return self._setpoint

    @setpoint.setter
    def setpoint(self, value: ArrayLike) -> None:
        if not self.held_outputs:
            raise InputError("setpoint: this controller holds no output; make one that does with `tracking`")
        self._setpoint = frozen(checks.vector("setpoint", value, len(self.held_outputs)))
        self._offset = self._law.matrices["setpoint_gain"] @ self._setpoint

    @property
    def estimate(self) -> Array:
        """The estimate of the plant's state from which the last input was computed."""
        return self._z[: self._states - self._law.loads].copy()

    @property
    def load_estimate(self) -> Array:
        """The estimate of the load on each of `input_loads`, and then on each of `output_loads`."""
        return self._z[self._states - self._law.loads : self._states].copy()

    def step(
        self, measurement: ArrayLike | None, *, stamp: int | None = None, applied: ArrayLike | None = None
    ) -> Array:
        """Take one tick's measurement, and return the input to apply.

        Parameters
        ----------
        measurement
            With a fixed lag, this period's sample. On arrival, call at the start of every slot, with the
            sample that arrived in the slot before. None if there is none. An output that is missing is
            NaN or masked.
        stamp
            The number of the sample, which rises by one each period. It is needed to act on arrival.
        applied
            What the actuator made of the last input returned, if that differs, as it does in saturation.

        Raises
        ------
        InputError
            If an argument is malformed, or the sample is stale, repeated or early. The controller is then
            left as it was, and the tick is still to be taken.
        NumericalError
            If samples were lost for so long that the estimate overflowed. Call `reset`.
        """
        law, states, kept = self._law, self._states, self._kept
        # The sample that is due was taken `age` ticks ago.
        periods, age = divmod(self._ticks - 1, self.slots) if self.slots else (self._ticks, -1)
        due, age = self._first_stamp + periods, age + 1
        sample = None if measurement is None else self._received(measurement, stamp, due)
        z, expected = self._z.copy(), self._expected
        if applied is not None:
            z[kept:] = checks.vector("applied", applied, law.inputs)
        if age == 1:
            expected = self._sensor @ z[: self._sensor.shape[1]]
        estimate = law.predictor @ z if self._ticks else z[:states]
        z = np.concatenate([estimate, z[kept:], z[states:kept]])  # The oldest input lands where u(k) goes.
        if age == 0:
            expected = self._sensor @ z[: self._sensor.shape[1]]

        if sample is not None:
            correction = self._filter.correction(sample[0] - expected, sample[1])
            if age:
                correction = np.linalg.matrix_power(law.matrices["transition"], age) @ correction
            z[:states] += correction
            self._used_stamp = due
        elif age == (self.slots or 0) and periods >= 0 and self._used_stamp != due:
            self._filter.skip()
        if not np.abs(z).max() < 1e150:
            raise NumericalError("the estimate has overflowed; reset the controller")
        z[kept:] = self._feedback @ z[:kept] + self._offset
        self._z, self._expected, self._ticks = z, expected, self._ticks + 1
        return z[kept:].copy()

    def _received(self, measurement: ArrayLike, stamp: int | None, due: int) -> tuple[Array, Mask] | None:
        values, outputs = checks.reals("measurement", measurement).ravel(), len(self._expected)
        present = np.isfinite(values)
        whole = present.all()
        if not whole and np.isinf(values).any():
            raise InputError("measurement: must be finite, or NaN if it was lost, but holds infinity")
        # One NaN stands for a whole sample, as None does.
        if len(values) != outputs and (whole or len(values) != 1):
            raise InputError(f"measurement: has {len(values)} values, but must have {outputs}")
        if not whole and not self._filter.can_use(present):
            return None
        if stamp is not None:
            self._check_stamp(checks.count("stamp", stamp, least=0), due)
        elif self.slots:
            raise InputError("stamp: is missing; to act on arrival, give the number of each sample")
        return values, present

    def _check_stamp(self, stamp: int, due: int) -> None:
        if stamp == self._used_stamp:
            raise InputError(f"stamp: sample {stamp} is repeated; it has been used already")
        if stamp < max(due, self._first_stamp):
            raise InputError(f"stamp: sample {stamp} is stale; a packet lives one period")
        if stamp > due:
            tick = (stamp - self._first_stamp) * (self.slots or 1) + bool(self.slots)
            raise InputError(
                f"stamp: sample {stamp} is early; it takes {tick} steps from the reset before it can "
                f"arrive, and {self._ticks} were made"
            )

    def tracking(
        self,
        outputs: int | Sequence[int] | None = None,
        *,
        loads: Literal["auto", "inputs", "outputs", "none"] = "auto",
        adaptation: float | None = None,
        reliability: float | None = None,
    ) -> Self:
        """Return a new controller that holds outputs at a `setpoint`, with no offset under a constant load.

        Parameters
        ----------
        outputs
            The positions of the outputs to hold, from 0; all by default.
        loads
            Where constant loads are estimated. "auto" takes the inputs, and then outputs until there are as
            many loads as outputs, which removes the offset from any cause. "none" has no integral action.
        adaptation
            About the time constant of the load estimate, in seconds, when no sample is lost. By default it
            is twice the slowest one of the feedback and the filter, and at least four periods.
        reliability
            Where a constant filter must stay mean-square stable. The time-varying one does not need it.

        Raises
        ------
        InputError
            If the setpoints cannot be held, or a load cannot be told from the state. It says why.
        """
        return type(self)(**tracking(self._law, outputs, loads, adaptation, reliability))

    def to_dict(self) -> dict[str, Any]:
        """Return the design, without the running state, in values that strict JSON can hold."""
        return files.to_dict(self._law)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Make a controller, freshly reset, from what `to_dict` gave."""
        return cls(**files.arguments(data))

    def save(self, path: str | os.PathLike[str], *, prefix: str | None = None) -> None:
        """Write `to_dict` as JSON, or C code if the name ends in .h, whole or not at all.

        Every name in the C code starts with `prefix`, which is the file's own name by default.
        """
        if Path(path).suffix.lower() == ".h":
            files.write(path, to_c_header(self._law, prefix, Path(path).stem))
        elif prefix is None:
            files.write(path, json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n")
        else:
            raise InputError(f"prefix: is for C code, but {path} does not end in .h")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read JSON that `save` wrote. Anything else, or no file, raises `InputError`."""
        try:
            return cls.from_dict(files.read(path))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
