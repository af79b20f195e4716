"""The plant under a real controller: a check on everything that is predicted, and its step responses."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from lqg.controller import Controller
from lqg.controller.law import Law
from lqg.errors import AccuracyWarning, InputError, NumericalError
from lqg.finite.tails import estimate, variance_is_finite
from lqg.loop import Loop
from lqg.model import checks
from lqg.model.plant import joint_weight
from lqg.model.units import rescaled
from lqg.numerics.matrices import Array, Indices, Mask, frozen, square_root
from lqg.numerics.riccati import correct
from lqg.results import Estimate, Response
from lqg.rig import Rig
from lqg.steady.sampled import SampledLoop

_BATCHES = 20
_MIN_PERIODS = 200
#: About the most numbers that the paths of one block of periods may hold.
_BLOCK_NUMBERS = 2**20


def simulate(
    loop: Loop,
    controller: Controller,
    arrivals: ArrayLike,
    *,
    rng: checks.Seed = None,
    confidence: float = 0.99,
    reliability: ArrayLike | None = None,
) -> Estimate:
    """Measure the cost per second of the plant under a controller.

    Parameters
    ----------
    loop
        Gives the plant, the cost and the timing.
    controller
        It is reset, and then stepped once a tick. Any setpoints are zero.
    arrivals
        One boolean for each period, at least 200: whether its sample arrives within the lag. For a loop
        that acts on arrival, the slot in which each sample arrives, from 0, with −1 or None if it is lost.
    rng
        A seed or a generator for the two noises.
    confidence
        The level of the interval.
    reliability
        The probability, or the cycle of them, with which a sample arrives at all. It decides only whether
        the interval is trusted. By default it is read from the arrivals, with any cycle of up to 16 that they
        clearly show.

    Returns
    -------
    Estimate
        From the means of 20 batches, after a warm-up of the same length. Infinite if the plant ran away.

    Warns
    -----
    AccuracyWarning
        If the cost's variance is infinite at the share of samples that arrive, or the batches are
        too short to be independent; `trusted` is then False.
    """
    sampled, law, taken = _wired(loop, controller, arrivals)
    if len(taken) < _MIN_PERIODS:
        raise InputError(f"arrivals: has {len(taken)} periods, but an interval takes {_MIN_PERIODS}")
    confidence = checks.fraction("confidence", confidence)
    cycle = _shown_cycle(taken >= 0) if reliability is None else checks.cycle(reliability)
    costs = _period_costs(sampled, controller, taken, checks.generator(rng))
    length = len(costs) // (_BATCHES + 1)
    batches = costs[-_BATCHES * length :].reshape(_BATCHES, length).mean(axis=1) / loop.period

    doubt, share, errors = None, float(cycle.mean()), _errors(law)
    if not (batches < 1e150).all():
        doubt = "the plant ran away, so the cost and its variance are infinite"
    elif not variance_is_finite(sampled, cycle, errors if law.filter == "constant" else None):
        doubt = (
            f"at reliability {share:.4g} the cost's variance is infinite, or not known to be "
            "finite: rare long outages dominate, so the estimate is probably too low"
        )
    elif length < 5 * _memory(sampled, law, errors, share):
        doubt = f"{len(costs)} periods are too few for so slow a loop; simulate more"
    if doubt:
        warnings.warn(f"the confidence interval cannot be trusted: {doubt}", AccuracyWarning, stacklevel=2)
    return estimate(batches, confidence, trusted=doubt is None)


def step_response(
    loop: Loop,
    controller: Controller,
    arrivals: ArrayLike,
    *,
    setpoint: ArrayLike | None = None,
    load: ArrayLike | None = None,
) -> Response:
    """Run the loop from rest, without noise, after a step at the instant of the first sample.

    Parameters
    ----------
    loop, arrivals
        As for `simulate`. The run lasts as many periods as there are arrivals, which may be few.
    controller
        It is left as it is. `Controller.tracking` makes one that follows setpoints and removes loads.
    setpoint
        The new value for each of the controller's `held_outputs`.
    load
        A constant that is added to each input where it acts, after any dead time.
    """
    sampled, law, taken = _wired(loop, controller, arrivals)
    controller, plant, units = Controller(**law.arguments()), sampled.plant, sampled.units
    if setpoint is not None:
        controller.setpoint = setpoint
    added = np.zeros(law.inputs) if load is None else checks.vector("load", load, law.inputs) / units.input
    rig, states = Rig(sampled, controller, taken), len(plant.A)
    path = [np.concatenate([np.zeros(states), added])]
    for tick in range(len(taken) * rig.ticks):
        # The first hold began before the step, so the load acts on its last part only.
        rig.advance(tick, 0.0, 0.0 if tick else sampled.holds[1].drive @ added, added)
        path.append(rig.held)
    time = np.append(0.0, sampled.switch + sampled.step[0] * np.arange(len(path) - 1))
    time, held = (part[int(not sampled.switch) :] for part in (time, np.array(path)))
    output, inputs = (
        units.output * (held @ np.hstack([plant.C, plant.D]).T),
        units.input * (held[:, states:] - added),
    )
    return Response(*map(frozen, (time, output, inputs, loop.period * np.flatnonzero(taken < 0))))


def _wired(loop: Loop, controller: Controller, arrivals: ArrayLike) -> tuple[SampledLoop, Law, Indices]:
    """Check that the three fit. Return the loop, the law, and each sample's ticks on its way or −1."""
    sampled = SampledLoop.of(loop.plant, loop.cost, loop.period, loop.lag, loop.slot)
    law = Law.checked(controller.to_dict())
    if not np.allclose([law.period, law.lag], [loop.period, loop.lag], rtol=1e-9, atol=0):
        raise InputError(
            f"controller: is for period {law.period:g} s and lag {law.lag:g} s, "
            f"but the loop has {loop.period:g} s and {loop.lag:g} s"
        )
    if law.slots != (slots := loop.slot and round(loop.period / sampled.step[0])):
        theirs, ours = (f"on arrival, {n} times a period" if n else "after a lag" for n in (law.slots, slots))
        raise InputError(f"controller: acts {theirs}, but the loop {ours}")
    if (law.outputs, law.states - law.loads, law.inputs) != (len(loop.plant.C), *loop.plant.B.shape):
        raise InputError("controller: is for a plant with other numbers of states, inputs or outputs")
    if max(law.history, 1) != sampled.history:
        raise InputError("controller: is for a plant with another dead time")
    return sampled, law, _ticks_taken(loop, arrivals, law.slots or 1)


def _ticks_taken(loop: Loop, arrivals: ArrayLike, ticks: int) -> Indices:
    given = np.asarray(arrivals)
    if loop.slot is None:
        if given.ndim != 1 or given.dtype != bool:
            raise InputError("arrivals: must be a flat array of booleans, one for each period")
        return np.where(given, 0, -1)
    slots = round(loop.period / loop.slot)
    if given.ndim == 1 and given.dtype == object:
        given = np.array([-1 if each is None else each for each in given])
    if given.ndim != 1 or given.dtype.kind not in "iuf" or not np.isin(given, range(-1, slots)).all():
        raise InputError(
            "arrivals: must be a flat array of the slot in which each sample arrives, from 0 to "
            f"{slots - 1}, with -1 or None for one that is lost"
        )
    return np.where(given >= 0, given.astype(int) * ticks // slots + 1, -1)


def _shown_cycle(arrived: Mask) -> Array:
    """Return the share of arrivals at each phase of the cycle that explains them best, often just one."""
    best, most, mean = np.array([arrived.mean()]), 0.0, arrived.mean()
    for length in range(2, 17):
        phase = np.arange(len(arrived)) % length
        counts = np.bincount(phase)
        shares = np.bincount(phase, arrived) / counts
        # Pearson's statistic, less a value that chance exceeds at most once in a million times.
        excess = counts @ (shares - mean) ** 2 - mean * (1 - mean) * (24 + 3 * length)
        if excess > most:
            best, most = shares, excess
    return best


def _errors(law: Law) -> tuple[Array, Array]:
    """Return what multiplies the filter's error over a period, without a sample and with one."""
    known, lost, scale = law.matrices, law.over_period[0], 1 / law.units().state
    gain = known.get("filter_gain")
    if gain is None:
        gain = correct(known["initial_covariance"], known["C"], known["measurement_noise"])[0]
    return rescaled(lost, scale, scale), rescaled(lost - lost @ gain @ known["C"], scale, scale)


def _memory(sampled: SampledLoop, law: Law, errors: tuple[Array, Array], reliability: float) -> float:
    """Return the time constant, in periods, of the slowest mean decay of the state or of its estimate."""
    # The Kalman gain rises after losses, so its loss-free value is taken as if it always acted.
    share = reliability if law.filter == "constant" else 1.0
    over = sampled.holds[0]
    regulated = over.transition - over.drive @ sampled.feedback[0]
    parts = regulated, (1 - share) * errors[0] + share * errors[1]
    feedback, filtering = (np.abs(np.linalg.eigvals(part)).max() for part in parts)
    under_way = (sampled.history - 1) / (law.slots or 1)
    return under_way + 1 / max(1 - max(feedback ** (law.slots or 1), filtering), 1e-12)


@np.errstate(all="ignore")
def _period_costs(
    sampled: SampledLoop, controller: Controller, taken: Indices, rng: np.random.Generator
) -> Array:
    """Return the integral of the cost over each period, from one actuation to another.

    The plant is linear, so its path is the response to the noise plus that to the state and input at
    the last actuation. Only the latter has to wait for the controller.
    """
    plant, rig = sampled.plant, Rig(sampled, controller, taken)
    grid, (states, inputs), weight = rig.grid, plant.B.shape, joint_weight(sampled.cost)
    sensor_root = square_root(plant.measurement_noise)
    size = max(_BLOCK_NUMBERS // grid.responses[..., 0].size, 1)
    costs = np.full(len(taken) * rig.ticks, np.inf)
    controller.reset()
    for start in range(0, len(costs), size):
        block = range(start, min(start + size, len(costs)))
        drift = rng.standard_normal((len(grid.weights), len(block), states)) @ grid.noise_roots
        for instant in range(1, len(drift)):
            drift[instant] += drift[instant - 1] @ grid.transitions[instant].T
        errors = (
            drift[grid.sample] @ plant.C.T + rng.standard_normal((len(block), len(plant.C))) @ sensor_root
        )

        starts = np.empty((len(block), states + inputs))
        try:
            for tick, error, pushed in zip(block, errors, drift[-1], strict=True):
                starts[tick - start] = rig.held
                rig.advance(tick, error, pushed)
        except (InputError, NumericalError):  # The shapes were checked, so something overflowed.
            break
        path = starts @ grid.responses.mT
        path[..., :states] += drift
        costs[start : start + size] = grid.weights @ np.einsum("tki,tki->tk", path @ weight, path)
    return costs.reshape(-1, rig.ticks).sum(axis=1)
