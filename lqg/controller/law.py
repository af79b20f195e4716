"""What a controller computes: its timing and matrices, checked, without any running state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from lqg.errors import InputError
from lqg.model import checks
from lqg.model.units import Units
from lqg.numerics.matrices import Array, congruent, diagonal, frozen, is_definite, symmetric

MODEL = ("transition", "previous_drive", "drive", "C", "gain")
FILTERS = {
    "time-varying": ("process_noise", "measurement_noise", "initial_covariance"),
    "constant": ("filter_gain",),
}
EXTRAS = ("previous_feedthrough", "feedthrough", "innovation_covariance", "setpoint_gain")
LISTS = ("held_outputs", "input_loads", "output_loads")

_COVARIANCES = (*FILTERS["time-varying"], "innovation_covariance")
# `Controller(**controller.to_dict())` passes these too.
_LABELS = ("format", "version", "filter")
_MAX_SLOTS = 10**6
_MAX_KEPT = 5_000


@dataclass(frozen=True, eq=False)
class Law:
    """A controller's design. A tick is a period, or a slot when acting on arrival.

    The matrices act on z = [x; u(k−1); …; u(k−d); u(k)], where x ends with the loads.
    """

    period: float
    lag: float
    slots: int | None
    #: Those that were given, by their names in the saved file.
    matrices: dict[str, Array]
    held_outputs: tuple[int, ...]
    input_loads: tuple[int, ...]
    output_loads: tuple[int, ...]

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        known = (*MODEL, *_COVARIANCES, "filter_gain", *EXTRAS, *LISTS, *_LABELS, "period", "lag", "slots")
        for name in given:
            if name not in known:
                raise InputError(f"{name!r}: is not a part of a controller")
        matrices = _matrices(given)
        (outputs, states), inputs = matrices["C"].shape, len(matrices["gain"])
        lists = [
            indices(name, given.get(name), size)
            for name, size in zip(LISTS, (outputs, inputs, outputs), strict=True)
        ]
        if len(lists[1] + lists[2]) >= states:
            raise InputError(f"input_loads, output_loads: leave none of the {states} states for the plant")
        history = (matrices["gain"].shape[1] - states) // inputs
        law = cls(*_timing(given, max(history, 1)), matrices, *lists)
        if law.held_outputs or "setpoint_gain" in matrices:
            gain = matrices.get("setpoint_gain", np.zeros((0, 0)))
            checks.shape("setpoint_gain", gain, inputs, len(law.held_outputs), "to match held_outputs")
        if "feedthrough" in matrices and not law.slots:
            raise InputError(
                "feedthrough: with a fixed lag a sample cannot see the input that is computed from it; "
                "give previous_feedthrough"
            )
        return law

    def arguments(self) -> dict[str, Any]:
        """Return what `checked` makes this law from."""
        return {name: getattr(self, name) for name in ("period", "lag", "slots", *LISTS)} | self.matrices

    @property
    def filter(self) -> str:
        return "constant" if "filter_gain" in self.matrices else "time-varying"

    @property
    def states(self) -> int:
        return len(self.matrices["transition"])

    @property
    def inputs(self) -> int:
        return len(self.matrices["gain"])

    @property
    def outputs(self) -> int:
        return len(self.matrices["C"])

    @property
    def loads(self) -> int:
        return len(self.input_loads) + len(self.output_loads)

    @property
    def history(self) -> int:
        return (self.matrices["gain"].shape[1] - self.states) // self.inputs

    @cached_property
    def predictor(self) -> Array:
        """The map from z to the next tick's x."""
        return self._on_z("transition", "previous_drive", "drive")

    @cached_property
    def sensor(self) -> Array:
        """The map from z to the outputs."""
        return self._on_z("C", "previous_feedthrough", "feedthrough")

    def _on_z(self, state: str, past: str, present: str) -> Array:
        zeros = np.zeros((len(self.matrices[state]), self.inputs))
        parts = self.matrices.get(past, np.tile(zeros, self.history)), self.matrices.get(present, zeros)
        return np.hstack([self.matrices[state], *parts])

    @cached_property
    def over_period(self) -> tuple[Array, Array]:
        """The transition and the process noise from one sample to the next."""
        step = self.matrices["transition"]
        noise = self.matrices.get("process_noise", np.zeros_like(step))
        transition, gathered = step, noise
        with np.errstate(all="ignore"):
            for bit in f"{self.slots or 1:b}"[1:]:
                transition, gathered = transition @ transition, gathered + congruent(transition, gathered)
                if bit == "1":
                    transition, gathered = step @ transition, noise + congruent(step, gathered)
        if not (np.isfinite(transition).all() and np.isfinite(gathered).all()):
            raise InputError(f"transition: overflows in a period of {self.slots} slots; it is for one slot")
        return transition, symmetric(gathered)

    def regulated(self) -> tuple[Array, Array]:
        """Return the maps from [x; history], and from an offset to u(k), to the next [x; history]."""
        kept = self.states + self.history * self.inputs
        if kept > _MAX_KEPT:
            raise InputError(
                f"gain: keeps {self.history:,} earlier inputs, and over {_MAX_KEPT:,} numbers cannot be "
                "analysed; act less often within the dead time, with a fixed lag or a longer period"
            )
        shift = np.roll(np.eye(kept + self.inputs)[self.states :], self.inputs, axis=0)[: kept - self.states]
        advance = np.vstack([self.predictor, shift])
        return advance[:, :kept] - advance[:, kept:] @ self.matrices["gain"], advance[:, kept:]

    @np.errstate(all="ignore")
    def units(self) -> Units:
        """Return the size that noise gives each signal in the closed loop, or 1 where it gives none."""
        known, C = self.matrices, self.matrices["C"]
        if self.filter == "time-varying":
            source: Array = known["initial_covariance"] + self.over_period[1]
            output = _sizes(congruent(C, source) + known["measurement_noise"])
        else:
            K = known["filter_gain"]
            if "innovation_covariance" in known:
                output = _sizes(known["innovation_covariance"])
            else:  # Without the noises, only the coupling of one output to another compares their units.
                output = _balanced(np.abs(C) @ np.abs(self.over_period[0]) @ np.abs(K))
            source = congruent(K, np.diag(output**2))
        power = self.regulated()[0]
        spread = np.pad(source, (0, len(power) - self.states))
        for _ in range(len(power).bit_length() + 3):
            power, spread = power @ power, spread + congruent(power, spread)
        return Units(_sizes(spread)[: self.states], _sizes(congruent(known["gain"], spread)), output)


def _sizes(covariance: Array) -> Array:
    sizes = np.sqrt(np.abs(diagonal(covariance)))
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def _balanced(coupling: Array) -> Array:
    """Return units in which as much flows into each node as out of it, by Osborne's iteration."""
    np.fill_diagonal(coupling, 0.0)
    units = np.ones(len(coupling))
    for node in list(range(len(units))) * 20:
        unit = np.sqrt((coupling[node] @ units) / (coupling[:, node] @ (1 / units)))
        units[node] = unit if 0 < unit < np.inf else units[node]
    return units / np.exp(np.log(units).mean())


def indices(name: str, value: Any, size: int) -> tuple[int, ...]:
    """Return distinct positions below `size`. One number stands for a list of one."""
    if value is None:
        return ()
    value = value.tolist() if isinstance(value, np.ndarray) else value
    listed = value if isinstance(value, list | tuple | range) else [value]
    found = tuple(checks.count(name, each, least=0) for each in listed)
    if len(set(found)) < len(found) or max(found, default=0) >= size:
        raise InputError(f"{name}: must be distinct positions from 0 to {size - 1}, but is {list(found)}")
    return found


def _timing(given: Mapping[str, Any], periods: int) -> tuple[float, float, int | None]:
    period, lag = (checks.number(name, given.get(name)) for name in ("period", "lag"))
    if period <= 0:
        raise InputError(f"period: must be positive, but is {period:g} s")
    if given.get("slots") is not None:
        slots = checks.count("slots", given["slots"], least=1)
        if slots > _MAX_SLOTS:
            raise InputError(f"slots: must be at most {_MAX_SLOTS:,}")
        if abs(lag - period) > 1e-12 * period:
            raise InputError(f"lag: must be the period, {period:g} s, to act on arrival, but is {lag:g} s")
        return period, period, slots
    longest = periods * period
    if not 0 <= lag <= longest * (1 + 1e-12):
        limit = "the period" if periods == 1 else f"the {periods} periods whose inputs are kept"
        raise InputError(f"lag: must lie between 0 and {limit}, {longest:g} s, but is {lag:g} s")
    return period, min(lag, longest), None


def _matrices(given: Mapping[str, Any]) -> dict[str, Array]:
    kind = "constant" if "filter_gain" in given else "time-varying"
    optional = ("previous_drive", *EXTRAS)
    names = [
        name
        for name in (*MODEL, *FILTERS[kind], *EXTRAS)
        if name not in optional or given.get(name) is not None
    ]
    matrices = {name: _matrix(name, given.get(name)) for name in names}
    (outputs, states), (inputs, width) = matrices["C"].shape, matrices["gain"].shape
    past = max(width - states, 0) // inputs * inputs
    if past and "previous_drive" not in matrices:
        raise InputError("previous_drive: is missing, but gain has columns for previous inputs")
    shapes = {
        "previous_drive": (states, past or inputs),
        "drive": (states, inputs),
        "C": (outputs, states),
        "gain": (inputs, states + (past or inputs * ("previous_drive" in matrices))),
        "filter_gain": (states, outputs),
        "measurement_noise": (outputs, outputs),
        "innovation_covariance": (outputs, outputs),
        "previous_feedthrough": (outputs, past),
        "feedthrough": (outputs, inputs),
    }
    for name, matrix in matrices.items():
        if name != "setpoint_gain":
            checks.shape(name, matrix, *shapes.get(name, (states, states)), "to match C and gain")
        if name in _COVARIANCES:
            checks.semidefinite(name, matrix)
    spread = matrices.get("innovation_covariance")
    if spread is not None and (kind != "constant" or not is_definite(spread)):
        raise InputError("innovation_covariance: must be positive definite, and goes only with filter_gain")
    return matrices


def _matrix(name: str, value: object) -> Array:
    array = checks.numbers(name, value)
    if array.ndim == 2 and array.size and name in ("gain", "previous_drive", "previous_feedthrough"):
        # The limit on a plant's order is not one on the length of the history.
        checks.matrix(name, np.abs(array).max(axis=1, keepdims=True))
        return frozen(array)
    return checks.matrix(name, array)
