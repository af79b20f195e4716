"""Exact sampling of the dynamics, the noise and the cost while the input is held."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lqg.model.plant import Cost, Plant, held_dynamics, joint_weight
from lqg.numerics.matrices import Array, Indices, congruent, inner, symmetric

_TERMS = 20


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
    """Sample over each duration, by a power series over a short step that is then doubled.

    Van Loan's block exponential over the whole duration holds e^{-At}, which swamps the answer
    on a stiff plant. Doubling only ever adds semidefinite terms.
    """
    states = len(plant.A)
    dynamics = held_dynamics(plant)
    identity = np.eye(len(dynamics))
    speed = max(np.linalg.norm(plant.A, 1), np.linalg.norm(plant.A, np.inf), 1 / (durations.max() or 1.0))
    doublings = np.ceil(np.log2(4 * speed) + np.log2(durations.max() or 1.0)).astype(int)
    unit = 1 / (4 * speed)
    steps = np.ldexp(durations, -doublings)
    orders = np.arange(1, _TERMS + 1)
    powers = (steps[:, None] / unit) ** orders

    # The exponential less the identity keeps the slow modes' digits through many doublings.
    terms = _series(unit * dynamics, unit * joint_weight(cost), unit * plant.process_noise)
    sums = powers @ terms.reshape(3, _TERMS, -1)
    change, weight, noise = sums.reshape(3, -1, *dynamics.shape)
    noise, noise_terms = noise[:, :states, :states], terms[2, :, :states, :states]
    noise_cost = steps * (powers @ (inner(cost.Q, noise_terms) / (orders + 1)))
    for _ in range(doublings):
        exponential = identity + change
        noise_cost = 2 * noise_cost + inner(weight[:, :states, :states], noise)
        weight = weight + congruent(exponential.mT, weight)
        noise = noise + congruent(exponential[:, :states, :states], noise)
        change = 2 * change + change @ change
    response = (identity + change)[:, :states]
    return Hold(
        response[..., :states], response[..., states:], symmetric(noise), symmetric(weight), noise_cost
    )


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
