"""Setpoints and integral action, added to a law that regulates to zero.

Constant loads become states of the filter. With as many of them as outputs, the innovation has mean zero
in any steady state, whatever really disturbs the plant, and so a held output has no offset.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lqg.controller.law import Law, indices
from lqg.errors import InputError, NumericalError
from lqg.model import checks
from lqg.model.units import Units, rescaled
from lqg.numerics.matrices import Array, congruent, symmetric
from lqg.numerics.riccati import Riccati, correct, first_gain, stabilising_solution

#: A steady response under this share of the transient's peak counts as none.
_NONE = 1e-8
LOADS = ("auto", "inputs", "outputs", "none")


def tracking(
    law: Law, outputs: Any, loads: str, adaptation: float | None, reliability: float | None
) -> dict[str, Any]:
    """Return the arguments of the controller that `Controller.tracking` describes."""
    if law.held_outputs or law.loads:
        raise InputError("the controller has setpoints or loads already; start from the one without them")
    held = indices("outputs", range(law.outputs) if outputs is None else outputs, law.outputs)
    if not held:
        raise InputError("outputs: is empty; name at least one output to hold")
    checks.choice("loads", loads, LOADS)
    if adaptation is not None and (adaptation := checks.number("adaptation", adaptation)) < law.period:
        raise InputError(f"adaptation: must be at least the period, {law.period:g} s, not {adaptation:g} s")
    if reliability is not None:
        reliability = checks.reliability(reliability)
    units = law.units()
    setpoint_gain = _setpoint_gain(law, held, units)
    arguments = law.arguments()
    arguments.update(held_outputs=held, setpoint_gain=setpoint_gain)
    if loads == "none":
        return arguments
    if law.filter == "time-varying":
        reliability = 1.0  # The Kalman gain makes up for losses by itself.
    elif reliability is None:
        raise InputError("reliability: is missing; a constant filter's load estimate is tuned for one")
    estimator = _Estimator(law, units, reliability)
    chosen = estimator.choose(loads, held)
    arguments |= _with_loads(law, chosen, setpoint_gain @ np.eye(law.outputs)[list(held)])
    if adaptation is None:
        slowest = max(_time_constant(law.regulated()[0]) / (law.slots or 1), estimator.time_constant)
        # A constant filter near its critical reliability stays stable only if the estimate is slower.
        rates = 0.5 ** np.arange(8) / max(2 * slowest, 4)
    else:
        rates = np.array([law.period / adaptation])
    if law.filter == "time-varying":
        return arguments | estimator.noises(chosen, rates[0])
    transition = np.linalg.matrix_power(arguments["transition"], law.slots or 1)
    gain = estimator.constant_gain(chosen, rates, transition, arguments["C"])
    return arguments | {"filter_gain": gain, "innovation_covariance": None}


def _time_constant(transition: Array) -> float:
    """Return the steps that the slowest mode takes to decay, which is infinite if it does not."""
    radius = float(np.abs(np.linalg.eigvals(transition)).max())
    return 1 / (1 - radius) if radius < 1 - 1e-12 else np.inf


def _settled(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array]:
    """Return a stable system's steady state and output after a step, and about the output's peak.

    Doubling the time takes only products, whose rounding does not depend on units.
    """
    state, peak = B, np.maximum(np.abs(D), np.abs(C @ B + D))
    for _ in range(int(np.log2(64 * len(A) * _time_constant(A))) + 1):
        A, state = A @ A, state + A @ state
        peak = np.maximum(peak, np.abs(C @ state + D))
    return state, C @ state + D, peak


def _relative(steady: Array, peak: Array) -> Array:
    """Scale each column of a steady response by the peak of its transient."""
    sizes = peak.max(axis=0)
    return steady / np.where(sizes > 0, sizes, 1.0)


def _independent(columns: Array, order: list[int], least: float = _NONE) -> list[int]:
    """Take columns in this order, passing over each that those before it already span."""
    taken: list[int] = []
    for index in order:
        if np.linalg.matrix_rank(columns[:, [*taken, index]], tol=least) > len(taken):
            taken.append(index)
    return taken


def _setpoint_gain(law: Law, held: tuple[int, ...], units: Units) -> Array:
    """Invert the closed loop's steady gain. Spare inputs share the work as they do that of regulating."""
    if len(held) > law.inputs:
        raise InputError(
            f"outputs: {len(held)} setpoints take as many inputs, but the plant has {law.inputs}; "
            "choose the outputs to hold"
        )
    closed, drive = law.regulated()
    if _time_constant(closed) == np.inf:
        raise InputError("gain: does not stabilise the plant, so no setpoint can be held")
    seen, direct = np.hsplit(law.sensor[list(held)], [len(closed)])
    _, steady, peak = _settled(closed, drive, seen - direct @ law.matrices["gain"], direct)
    steady, peak = steady * units.input, peak * units.input
    relative = _relative(steady.T, peak.T)
    free = _independent(relative, list(range(len(held))))
    for place, output in enumerate(held):
        if place not in free:
            tied = np.abs(relative[:, place]).max() > _NONE
            raise InputError(
                f"outputs: output {output} cannot be held at a setpoint: the plant has a zero at steady "
                "state, so "
                + (f"it is fixed by outputs {list(held[:place])}" if tied else "no constant input moves it")
            )
    return units.input[:, None] * np.linalg.pinv(relative.T) / peak.max(axis=1)


def _candidates(law: Law) -> tuple[Array, Array]:
    """Return what a load on each input, and then on each output, adds to the next x and to the outputs."""
    steady = np.tile(np.eye(law.inputs), (law.history + 1, 1))
    return (
        np.pad(law.predictor[:, law.states :] @ steady, [(0, 0), (0, law.outputs)]),
        np.hstack([law.sensor[:, law.states :] @ steady, np.eye(law.outputs)]),
    )


def _with_loads(law: Law, chosen: list[int], from_outputs: Array) -> dict[str, Any]:
    """Append the loads to the state, with the feedback that cancels each."""
    known, count = law.matrices, len(chosen)
    pushes, shows = (part[:, chosen] for part in _candidates(law))
    on_state, on_history = np.hsplit(known["gain"], [law.states])
    # Once a load on an input is cancelled, the history holds its negative too.
    from_inputs = np.eye(law.inputs) + on_history.reshape(law.inputs, law.history, law.inputs).sum(axis=1)
    drives = [name for name in ("previous_drive", "drive") if name in known]
    return {name: np.pad(known[name], [(0, count), (0, 0)]) for name in drives} | {
        "transition": np.block(
            [[known["transition"], pushes], [np.eye(count, law.states + count, law.states)]]
        ),
        "C": np.hstack([known["C"], shows]),
        "gain": np.hstack([on_state, np.hstack([from_inputs, from_outputs])[:, chosen], on_history]),
        "input_loads": [index for index in chosen if index < law.inputs],
        "output_loads": [index - law.inputs for index in chosen if index >= law.inputs],
    }


class _Estimator:
    """How each possible load shows, on average, in the filter that ignores it. All is in scaled units."""

    def __init__(self, law: Law, units: Units, reliability: float) -> None:
        self._law, self._units, self._reliability = law, units, reliability
        self._load_units = np.concatenate([units.input, units.output])
        known, x, y = law.matrices, 1 / units.state, 1 / units.output
        pushes, shows = _candidates(law)
        held = np.block(
            [[known["transition"], pushes], [np.eye(len(pushes.T), sum(pushes.shape), law.states)]]
        )
        pushes = np.linalg.matrix_power(held, law.slots or 1)[: law.states, law.states :]
        pushes, shows = rescaled(pushes, x, 1 / self._load_units), rescaled(shows, y, 1 / self._load_units)
        transition, C = rescaled(law.over_period[0], x, x), rescaled(known["C"], y, x)
        if law.filter == "constant":
            self._gain, self._spread = rescaled(known["filter_gain"], x, y), np.eye(law.outputs)
            if not _is_stable(transition, C, self._gain, reliability):
                raise InputError(f"reliability: the constant filter is not stable at {reliability:g}")
        else:
            noise = rescaled(known["measurement_noise"], y, 1 / y)
            equation = Riccati.of_filter(transition[None], C, rescaled(law.over_period[1], x, 1 / x), noise)
            prior = stabilising_solution(equation, first_gain(equation), np.ones((1, 1)))[0, 0]
            if not np.isfinite(prior).all():
                raise NumericalError("the filter has no steady state, so no load estimate can be tuned to it")
            self._gain, self._spread = correct(prior, C, noise)[0], congruent(C, prior) + noise
        pull = reliability * transition @ self._gain
        self.time_constant = _time_constant(transition - pull @ C)
        if self.time_constant == np.inf:
            raise NumericalError("the filter does not settle, so no load estimate can be tuned to it")
        self._error, self._shown, peak = _settled(transition - pull @ C, pushes - pull @ shows, C, shows)
        self._relative = _relative(self._shown, peak)

    def choose(self, loads: str, held: tuple[int, ...]) -> list[int]:
        """Return positions among the inputs and then the outputs."""
        inputs = list(range(self._law.inputs))
        outputs = [len(inputs) + index for index in sorted(range(self._law.outputs), key=held.__contains__)]
        if loads == "auto":
            # One that can only just be told from the others would be estimated mostly from noise.
            for least in (1e-3, _NONE):
                if len(chosen := _independent(self._relative, inputs + outputs, least)) == len(outputs):
                    return sorted(chosen)
            raise InputError("loads: too few can be told from the state to remove every offset")
        wanted = inputs if loads == "inputs" else sorted(outputs)
        if hidden := sorted(set(wanted) - set(_independent(self._relative, wanted))):
            raise InputError(
                f"loads: a constant load on {loads[:-1]} {wanted.index(hidden[0])} cannot be told from the "
                "state and the other loads, as the outputs settle alike with and without it; use 'auto'"
            )
        return wanted

    def noises(self, chosen: list[int], rate: float) -> dict[str, Array]:
        """Let the loads drift so that each sample removes about `rate` of the error in their estimate."""
        known, shown, sizes = self._law.matrices, self._shown[:, chosen], self._load_units[chosen]
        one_sample = symmetric(np.linalg.inv(shown.T @ np.linalg.solve(self._spread, shown)))
        drift = rescaled(rate**2 * one_sample, sizes, 1 / sizes) / (self._law.slots or 1)
        error = np.vstack([self._units.state[:, None] * self._error[:, chosen], np.diag(sizes)])
        initial = np.pad(known["initial_covariance"], (0, len(chosen))) + congruent(error, rate * one_sample)
        return {
            "process_noise": block_diag(known["process_noise"], symmetric(drift)),
            "initial_covariance": symmetric(initial),
        }

    def constant_gain(self, chosen: list[int], rates: Array, transition: Array, C: Array) -> Array:
        """Extend the gain to the loads, at the first rate that leaves the filter mean-square stable."""
        shown, y = self._shown[:, chosen], self._units.output
        x = np.concatenate([self._units.state, self._load_units[chosen]])
        # A change in a load's estimate takes with it the error that the load had left in the state's.
        moved = np.vstack([self._error[:, chosen] - self._gain @ shown, np.eye(len(chosen))])
        transition, C = rescaled(transition, 1 / x, 1 / x), rescaled(C, 1 / y, 1 / x)
        for rate in rates:
            gain = np.pad(self._gain, [(0, len(chosen)), (0, 0)]) + rate * moved @ np.linalg.pinv(shown)
            if _is_stable(transition, C, gain, self._reliability):
                return rescaled(gain, x, y)
        raise InputError(
            f"adaptation: at {self._law.period / rates[-1]:g} s the constant filter is not stable at "
            f"reliability {self._reliability:g}; choose a longer time, or the time-varying filter"
        )


def _is_stable(transition: Array, C: Array, gain: Array, reliability: float) -> bool:
    equation = Riccati.of_filter(transition[None], C, np.eye(len(transition)), np.eye(len(C)))
    settled = equation.covariance((transition @ gain)[None, None], np.array([[reliability]]))
    return bool(np.isfinite(settled).all())
