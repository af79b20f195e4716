"""The continuous plant under a real controller: a check on everything that is predicted.

The dynamics and the cost are worked out afresh here, by other means than in `lqg.model.sampling`.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from lqg.controller import Controller
from lqg.controller.law import Law
from lqg.errors import AccuracyWarning, InputError, NumericalError
from lqg.finite.tails import estimate, variance_is_finite
from lqg.loop import Loop
from lqg.model import checks
from lqg.model.plant import Plant, held_dynamics, joint_weight
from lqg.model.units import rescaled
from lqg.numerics.matrices import Array, Indices, Mask, square_root
from lqg.numerics.riccati import correct
from lqg.results import Estimate
from lqg.steady.sampled import SampledLoop

_BATCHES = 20
_MIN_PERIODS = 200
_MAX_PANELS = 5_000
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
    """Measure the cost per second of the continuous plant under a controller.

    Parameters
    ----------
    loop
        Gives the continuous plant, the cost and the timing.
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
    law = _fitting_law(loop, controller)
    taken = _ticks_taken(loop, arrivals)
    confidence = checks.fraction("confidence", confidence)
    cycle = _shown_cycle(taken >= 0) if reliability is None else checks.cycle(reliability)
    sampled = SampledLoop.of(loop.plant, loop.cost, loop.period, loop.lag, loop.slot)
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
    elif length < 5 * _memory(law, errors, share):
        doubt = f"{len(costs)} periods are too few for so slow a loop; simulate more"
    if doubt:
        warnings.warn(f"the confidence interval cannot be trusted: {doubt}", AccuracyWarning, stacklevel=2)
    return estimate(batches, confidence, trusted=doubt is None)


def _fitting_law(loop: Loop, controller: Controller) -> Law:
    law = Law.checked(controller.to_dict())
    if not np.allclose([law.period, law.lag], [loop.period, loop.lag], rtol=1e-9, atol=0):
        raise InputError(
            f"controller: is for period {law.period:g} s and lag {law.lag:g} s, "
            f"but the loop has {loop.period:g} s and {loop.lag:g} s"
        )
    if law.slots != (slots := loop.slot and round(loop.period / loop.slot)):
        theirs, ours = (f"on arrival, {n} times a period" if n else "after a lag" for n in (law.slots, slots))
        raise InputError(f"controller: acts {theirs}, but the loop {ours}")
    if (law.outputs, law.states - law.loads, law.inputs) != (len(loop.plant.C), *loop.plant.B.shape):
        raise InputError("controller: is for a plant with other numbers of states, inputs or outputs")
    return law


def _ticks_taken(loop: Loop, arrivals: ArrayLike) -> Indices:
    """Return the ticks from each sample to the one at which the controller gets it, or −1."""
    given = np.asarray(arrivals)
    if loop.slot is None:
        if given.ndim != 1 or given.dtype != bool:
            raise InputError("arrivals: must be a flat array of booleans, one for each period")
        taken = np.where(given, 0, -1)
    else:
        slots = round(loop.period / loop.slot)
        if given.ndim == 1 and given.dtype == object:
            given = np.array([-1 if each is None else each for each in given])
        if given.ndim != 1 or given.dtype.kind not in "iuf" or not np.isin(given, range(-1, slots)).all():
            raise InputError(
                f"arrivals: must be a flat array of the slot in which each sample arrives, from 0 to "
                f"{slots - 1}, with -1 or None for one that is lost"
            )
        taken = np.where(given >= 0, given.astype(int) + 1, -1)
    if len(taken) < _MIN_PERIODS:
        raise InputError(f"arrivals: has {len(taken)} periods, but an interval takes {_MIN_PERIODS}")
    return taken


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


def _memory(law: Law, errors: tuple[Array, Array], reliability: float) -> float:
    """Return the time constant, in periods, of the slowest mean decay of the state or of its estimate."""
    # The Kalman gain rises after losses, so its loss-free value is taken as if it always acted.
    share = reliability if law.filter == "constant" else 1.0
    loads = range(law.states - law.loads, law.states)  # No feedback moves them.
    regulated = np.delete(np.delete(law.regulated()[0], loads, 0), loads, 1)
    parts = regulated, (1 - share) * errors[0] + share * errors[1]
    feedback, filtering = (np.abs(np.linalg.eigvals(part)).max() for part in parts)
    return 1 / max(1 - max(feedback ** (law.slots or 1), filtering), 1e-12)


@dataclass(frozen=True)
class _Grid:
    """Instants from one actuation to the next, with what happens from each to the one after."""

    #: Quadrature weights, in seconds.
    weights: Array
    #: The place of the sampling instant.
    sample: int
    #: The map from [x; u] at the actuation to its mean at each instant.
    responses: Array
    transitions: Array
    noise_roots: Array


def _grid(plant: Plant, period: float, lag: float) -> _Grid:
    """Lay Gauss–Legendre panels over a hold, each short against every mode that is still alive.

    The expected rate of cost is smooth within a hold, so the quadrature adds no bias to speak of.
    """
    modes = np.linalg.eigvals(plant.A)
    edges = [0.0]
    while edges[-1] < period:
        liveliness = np.abs(modes) * np.exp(modes.real.clip(max=0) * edges[-1] / 4)
        edges.append(min(edges[-1] + 1 / max(2 * liveliness.max(), 4 / period), period))
        if len(edges) > _MAX_PANELS:
            raise InputError("loop: the plant oscillates too many times in one period to be simulated")
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(edges)[:, None] / 2
    times = np.append(np.array(edges)[:-1, None] + halves * (1 + nodes), [period - lag, period])
    order = np.argsort(times, kind="stable")
    times = times[order]
    transitions, noises = zip(*(_diffuse(plant, step) for step in np.diff(times, prepend=0.0)), strict=True)
    return _Grid(
        weights=np.append(halves * weights, [0.0, 0.0])[order],
        sample=int(np.flatnonzero(order == len(times) - 2)[0]),
        responses=expm(times[:, None, None] * held_dynamics(plant)),
        transitions=np.array(transitions),
        noise_roots=np.array([square_root(noise) for noise in noises]),
    )


def _diffuse(plant: Plant, time: float) -> tuple[Array, Array]:
    """Return the transition and the noise over a time, by Van Loan's method on a piece short enough."""
    A, states = plant.A, len(plant.A)
    halvings = math.ceil(math.log2(max(np.linalg.norm(A, 1) * time, 1.0)))
    block = expm(np.block([[A, plant.process_noise], [np.zeros_like(A), -A.T]]) * time / 2**halvings)
    transition = block[:states, :states]
    noise = block[:states, states:] @ transition.T
    for _ in range(halvings):
        transition, noise = transition @ transition, noise + transition @ noise @ transition.T
    return transition, noise


@np.errstate(all="ignore")
def _period_costs(
    sampled: SampledLoop, controller: Controller, taken: Indices, rng: np.random.Generator
) -> Array:
    """Return the integral of the cost over each period, from one actuation to another.

    The plant is linear, so its path is the response to the noise plus that to the state and input at
    the last actuation. Only the latter has to wait for the controller.
    """
    plant, units = sampled.plant, sampled.units
    ticks = controller.slots or 1
    grid = _grid(plant, sampled.period[0] / ticks, 0.0 if controller.slots else sampled.lag[0])
    (states, inputs), weight = plant.B.shape, joint_weight(sampled.cost)
    to_output, to_end = plant.C @ grid.responses[grid.sample, :states], grid.responses[-1, :states]
    sensor_root = square_root(plant.measurement_noise)
    size = max(_BLOCK_NUMBERS // grid.responses[..., 0].size, 1)
    costs, held = np.full(len(taken) * ticks, np.inf), np.zeros(states + inputs)
    stamps = {stamp * ticks + age: stamp for stamp, age in enumerate(taken.tolist()) if age >= 0}
    samples: dict[int | None, Array] = {}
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
                starts[tick - start], stamp = held, stamps.get(tick)
                if tick % ticks == 0 and taken[tick // ticks] >= 0:
                    samples[tick // ticks] = units.output * (to_output @ held + error)
                command = controller.step(samples.pop(stamp, None), stamp=stamp)
                held = np.concatenate([to_end @ held + pushed, command / units.input])
        except (InputError, NumericalError):  # The shapes were checked, so something overflowed.
            break
        path = starts @ grid.responses.mT
        path[..., :states] += drift
        costs[start : start + size] = grid.weights @ np.einsum("tki,tki->tk", path @ weight, path)
    return costs.reshape(-1, ticks).sum(axis=1)
