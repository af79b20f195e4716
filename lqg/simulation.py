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
from lqg.errors import AccuracyWarning, InputError, NumericalError
from lqg.finite.tails import estimate, variance_is_finite
from lqg.loop import Loop
from lqg.model import checks
from lqg.model.plant import Plant, held_dynamics, joint_weight
from lqg.numerics.matrices import Array, Mask, square_root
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
        It is reset, and then stepped once a period.
    arrivals
        One boolean for each period, at least 200: whether its sample arrives within the lag.
    rng
        A seed or a generator for the two noises.
    confidence
        The level of the interval.
    reliability
        The probability, or the cycle of them, with which the arrivals were drawn. It decides only whether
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
    design = {name: np.array(value) for name, value in controller.to_dict().items()}
    arrived = _check(loop, design, arrivals)
    confidence = checks.fraction("confidence", confidence)
    cycle = _shown_cycle(arrived) if reliability is None else checks.cycle(reliability)
    sampled = SampledLoop.of(loop.plant, loop.cost, loop.period, loop.lag)
    costs = _period_costs(sampled, controller, arrived, checks.generator(rng))
    length = len(costs) // (_BATCHES + 1)
    batches = costs[-_BATCHES * length :].reshape(_BATCHES, length).mean(axis=1) / loop.period

    doubt, share = None, float(cycle.mean())
    if not (batches < 1e150).all():
        doubt = "the plant ran away, so the cost and its variance are infinite"
    elif not variance_is_finite(sampled, cycle, design.get("filter_gain")):
        doubt = (
            f"at reliability {share:.4g} the cost's variance is infinite, or not known to be "
            "finite: rare long outages dominate, so the estimate is probably too low"
        )
    elif length < 5 * _memory(design, share):
        doubt = f"{len(costs)} periods are too few for so slow a loop; simulate more"
    if doubt:
        warnings.warn(f"the confidence interval cannot be trusted: {doubt}", AccuracyWarning, stacklevel=2)
    return estimate(batches, confidence, trusted=doubt is None)


def _check(loop: Loop, design: dict[str, Array], arrivals: ArrayLike) -> Mask:
    arrived = np.asarray(arrivals)
    if arrived.ndim != 1 or arrived.dtype != bool:
        raise InputError("arrivals: must be a flat array of booleans, one for each period")
    if len(arrived) < _MIN_PERIODS:
        raise InputError(f"arrivals: has {len(arrived)} periods, but an interval takes {_MIN_PERIODS}")
    if not np.allclose([design["period"], design["lag"]], [loop.period, loop.lag], rtol=1e-9, atol=0):
        raise InputError(
            f"controller: is for period {design['period']:g} s and lag {design['lag']:g} s, "
            f"but the loop has {loop.period:g} s and {loop.lag:g} s"
        )
    if (design["C"].shape, design["gain"].shape) != (loop.plant.C.shape, loop.gain.shape):
        raise InputError("controller: is for a plant with other numbers of states, inputs or outputs")
    return arrived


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


def _memory(design: dict[str, Array], reliability: float) -> float:
    """Return the time constant, in periods, of the slowest mean decay of the state or of its estimate."""
    (states, inputs), transition, C = design["drive"].shape, design["transition"], design["C"]
    free = np.block([[transition, design["previous_drive"]], [np.zeros((inputs, states + inputs))]])
    regulated = free - np.vstack([design["drive"], np.eye(inputs)]) @ design["gain"]
    gain = design.get("filter_gain")
    if gain is None:
        # The Kalman gain rises after losses, so its loss-free value is taken as if it always acted.
        gain, reliability = correct(design["initial_covariance"], C, design["measurement_noise"])[0], 1.0
    filtered = transition - reliability * transition @ gain @ C
    slowest = max(np.abs(np.linalg.eigvals(part)).max() for part in (regulated, filtered))
    return 1 / max(1 - slowest, 1e-12)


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
    sampled: SampledLoop, controller: Controller, arrived: Mask, rng: np.random.Generator
) -> Array:
    """Return the integral of the cost from each actuation to the next.

    The plant is linear, so its path is the response to the noise plus that to the state and input at
    the last actuation. Only the latter has to wait for the controller.
    """
    plant, units = sampled.plant, sampled.units
    grid = _grid(plant, sampled.period[0], sampled.lag[0])
    (states, inputs), weight = plant.B.shape, joint_weight(sampled.cost)
    to_output, to_end = plant.C @ grid.responses[grid.sample, :states], grid.responses[-1, :states]
    sensor_root = square_root(plant.measurement_noise)
    size = max(_BLOCK_NUMBERS // grid.responses[..., 0].size, 1)
    costs, held = np.full(len(arrived), np.inf), np.zeros(states + inputs)
    controller.reset()
    for start in range(0, len(arrived), size):
        block = arrived[start : start + size]
        drift = rng.standard_normal((len(grid.weights), len(block), states)) @ grid.noise_roots
        for instant in range(1, len(drift)):
            drift[instant] += drift[instant - 1] @ grid.transitions[instant].T
        errors = (
            drift[grid.sample] @ plant.C.T + rng.standard_normal((len(block), len(plant.C))) @ sensor_root
        )

        starts = np.empty((len(block), states + inputs))
        try:
            for index, (arrives, error, pushed) in enumerate(zip(block, errors, drift[-1], strict=True)):
                starts[index] = held
                command = controller.step(units.output * (to_output @ held + error) if arrives else None)
                held = np.concatenate([to_end @ held + pushed, command / units.input])
        except (InputError, NumericalError):  # The shapes were checked, so something overflowed.
            break
        path = starts @ grid.responses.mT
        path[..., :states] += drift
        costs[start : start + size] = grid.weights @ np.einsum("tki,tki->tk", path @ weight, path)
    return costs
