"""Exact sampling of the dynamics, the noise and the cost while the input is held."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lqg.model.plant import Cost, Plant, held_dynamics, joint_weight
from lqg.numerics.matrices import Array, Indices, congruent, inner, symmetric
from lqg.numerics.modes import change

_TERMS = 20
#: A hold as the transition of [x; u] less the identity, the weight, the noise and the noise's cost. Leaving
#: the identity out keeps the slow modes' digits through many doublings.
_Parts = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class Hold:
    """What holding the input u for a time t does: x(t) = transition · x(0) + drive · u + v.

    Each field has a leading axis over durations, until one duration is picked by index.
    """

    transition: Array
    drive: Array
    #: The covariance of v.
    noise: Array
    #: The expected cost over the hold is [x(0); u]ᵀ · weight · [x(0); u] + noise_cost.
    weight: Array
    noise_cost: Array

    def __getitem__(self, index: int | Indices) -> Self:
        return type(self)(*(field.take(index, axis=0) for field in vars(self).values()))

    @property
    def response(self) -> Array:
        """The map from [x(0); u] to the mean of x(t)."""
        return np.concatenate([self.transition, self.drive], axis=-1)


def hold(plant: Plant, cost: Cost, durations: Array) -> Hold:
    """Sample over each duration, by doubling a short step: the plant's own, or a power series.

    Van Loan's block exponential over the whole duration holds e^{-At}, which swamps the answer
    on a stiff plant. Doubling only ever adds semidefinite terms.
    """
    states = len(plant.A)
    if plant.dt:
        moved, weight, noise, noise_cost = _discrete(plant, cost, np.rint(durations / plant.dt))
    else:
        moved, weight, noise, noise_cost = _continuous(plant, cost, durations)
    response = (np.eye(moved.shape[-1]) + moved)[:, :states]
    return Hold(
        response[..., :states], response[..., states:], symmetric(noise), symmetric(weight), noise_cost
    )


def _joined(first: _Parts, second: _Parts) -> _Parts:
    """Return the hold that is one and then the other."""
    (moved, weight, noise, paid), (moved_on, later_weight, later_noise, later_paid) = first, second
    x, identity = slice(noise.shape[-1]), np.eye(moved.shape[-1])
    return (
        moved + moved_on + moved_on @ moved,
        weight + congruent((identity + moved).mT, later_weight),
        later_noise + congruent((identity + moved_on)[:, x, x], noise),
        paid + later_paid + inner(later_weight[:, x, x], noise),
    )


def _discrete(plant: Plant, cost: Cost, steps: Array) -> _Parts:
    one = change(held_dynamics(plant), plant.dt), joint_weight(cost), plant.process_noise

    def one_where(taken: Array) -> _Parts:
        moved, weight, noise = (taken[:, None, None] * part for part in one)
        return moved, weight, noise, np.zeros(len(steps))

    parts = one_where(np.zeros(len(steps)))
    for bit in reversed(range(int(steps.max()).bit_length())):
        parts = _joined(_joined(parts, parts), one_where(steps // 2.0**bit % 2))
    return parts


def _continuous(plant: Plant, cost: Cost, durations: Array) -> _Parts:
    states, dynamics = len(plant.A), held_dynamics(plant)
    speed = max(np.linalg.norm(plant.A, 1), np.linalg.norm(plant.A, np.inf), 1 / (durations.max() or 1.0))
    doublings = np.ceil(np.log2(4 * speed) + np.log2(durations.max() or 1.0)).astype(int)
    unit = 1 / (4 * speed)
    steps = np.ldexp(durations, -doublings)
    orders = np.arange(1, _TERMS + 1)
    powers = (steps[:, None] / unit) ** orders

    terms = _series(unit * dynamics, unit * joint_weight(cost), unit * plant.process_noise)
    sums = powers @ terms.reshape(3, _TERMS, -1)
    moved, weight, noise = sums.reshape(3, -1, *dynamics.shape)
    noise, noise_terms = noise[:, :states, :states], terms[2, :, :states, :states]
    parts = moved, weight, noise, steps * (powers @ (inner(cost.Q, noise_terms) / (orders + 1)))
    for _ in range(doublings):
        parts = _joined(parts, parts)
    return parts


def _series(A: Array, weight: Array, noise: Array) -> Array:
    """Return the coefficients of t, t², … in e^{At} and in two integrals from 0 to t.

    Those are of e^{Aᵀs} · weight · e^{As} and e^{As} · noise · e^{Aᵀs}. The noise is on the first states.
    """
    terms, left = np.zeros((_TERMS, 3, *A.shape)), np.array([A, A.T, A])
    terms[0, :2], terms[0, 2, : len(noise), : len(noise)] = (A, weight), noise
    for order in range(1, _TERMS):
        terms[order] = left @ terms[order - 1] / (order + 1)
        both = terms[order, 1:]
        both += both.mT.copy()
    return terms.swapaxes(0, 1)
