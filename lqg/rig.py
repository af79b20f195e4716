"""The plant, wired to a controller through a lossy network.

The dynamics are worked out afresh here, by other means than in `lqg.model.sampling`.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy.linalg import expm

from lqg.controller import Controller
from lqg.errors import InputError
from lqg.model.plant import Plant, held_dynamics
from lqg.numerics.matrices import Array, Indices, square_root
from lqg.steady.sampled import SampledLoop

_MAX_PANELS = 5_000


class Rig:
    """A closed loop in well-scaled units, advanced from one actuation to the next.

    Hold k has the instant of the controller's tick k in it. `taken` are the ticks from each sample to the one
    at which the controller gets it, or −1.
    """

    def __init__(self, sampled: SampledLoop, controller: Controller, taken: Indices) -> None:
        plant, self._units, self._controller = sampled.plant, sampled.units, controller
        self.grid = grid = lay_grid(plant, sampled.step[0], sampled.switch)
        (states, inputs), self.ticks = plant.B.shape, controller.slots or 1
        #: [x; u] at the start of the next hold.
        self.held = np.zeros(states + inputs)
        self._to_output = np.hstack([plant.C, plant.D]) @ grid.responses[grid.sample]
        self._to_end = grid.responses[-1, :states]
        self._at_once = plant.D if controller.slots and not plant.delay else None
        self._under_way = deque(np.zeros((sampled.history - 1, inputs)))
        self._arrives = taken >= 0
        self._stamps = {k * self.ticks + age: k for k, age in enumerate(taken.tolist()) if age >= 0}
        self._samples: dict[int | None, Array] = {}

    def advance(
        self, tick: int, error: Array | float, pushed: Array | float, load: Array | float = 0
    ) -> None:
        """Go through a hold, with an `error` in its sample, a push on its last state, and a load after it."""
        (period, into), stamp, units = divmod(tick, self.ticks), self._stamps.get(tick), self._units
        if sampling := not into and self._arrives[period]:
            self._samples[period] = units.output * (self._to_output @ self.held + error)
        self._under_way.append(
            self._controller.step(self._samples.pop(stamp, None), stamp=stamp) / units.input
        )
        acting = self._under_way.popleft() + load
        if sampling and self._at_once is not None:  # The sample sees the input that is set as it is taken.
            self._samples[period] += units.output * (self._at_once @ (acting - self.held[-len(acting) :]))
        self.held = np.concatenate([self._to_end @ self.held + pushed, acting])


@dataclass(frozen=True)
class Grid:
    """Instants from one actuation to the next, with what happens from each to the one after."""

    #: Quadrature weights, in seconds or steps.
    weights: Array
    #: The place of the sampling instant.
    sample: int
    #: The map from [x; u] at the actuation to its mean at each instant.
    responses: Array
    transitions: Array
    noise_roots: Array


def lay_grid(plant: Plant, period: float, lag: float) -> Grid:
    """Lay Gauss–Legendre panels over a hold, each short against every mode that is still alive.

    The expected rate of cost is smooth within a hold, so the quadrature adds no bias to speak of.
    """
    if plant.dt:
        return _steps(plant, round(period / plant.dt), round(lag / plant.dt))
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
    return Grid(
        weights=np.append(halves * weights, [0.0, 0.0])[order],
        sample=int(np.flatnonzero(order == len(times) - 2)[0]),
        responses=expm(times[:, None, None] * held_dynamics(plant)),
        transitions=np.array(transitions),
        noise_roots=np.array([square_root(noise) for noise in noises]),
    )


def _steps(plant: Plant, steps: int, lag: int) -> Grid:
    """Return the grid of a discrete plant, which is its own steps."""
    if steps > 4 * _MAX_PANELS:
        raise InputError(
            f"loop: over {4 * _MAX_PANELS:,} of the plant's steps in a period cannot be simulated"
        )
    dynamics, root = held_dynamics(plant), square_root(plant.process_noise)
    return Grid(
        weights=np.append(np.ones(steps), 0.0),
        sample=steps - lag,
        responses=np.array(list(accumulate([dynamics] * steps, np.matmul, initial=np.eye(len(dynamics))))),
        transitions=np.array([np.eye(len(root)), *[plant.A] * steps]),
        noise_roots=np.array([0 * root, *[root] * steps]),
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
