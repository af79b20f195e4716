"""When samples are delivered: all that a loop needs to know of the network."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lqg.numerics.matrices import Array, Indices


@dataclass(frozen=True)
class Delivery:
    """The probability that a sample is `known` at each actuation, by phase, design and actuation.

    Successive samples take the phases in turn, and their fates are independent. A constant reliability is
    one phase, and a fixed lag one actuation.
    """

    known: Array

    def __getitem__(self, index: Indices) -> Self:
        return type(self)(self.known.take(index, axis=1))

    @property
    def reliability(self) -> Array:
        """The probability that a sample arrives at all, by phase and design."""
        return self.known[..., -1]

    @property
    def arrival(self) -> Array:
        """The probability that a sample is first known at each actuation."""
        first = self.known.copy()
        first[..., 1:] -= self.known[..., :-1]
        return first

    def split(self, weights: Array) -> tuple[Array, Array]:
        """Turn weights on the error at each actuation into weights on the prior and on the posterior."""
        return mix(1 - self.known, weights), mix(self.known, weights)


def mix(shares: Array, matrices: Array) -> Array:
    """Add up each design's matrices over the actuations, in the shares of each phase."""
    if shares.shape[-1] == 1:
        return shares[..., None] * matrices[:, 0]
    return np.einsum("pka,kaij->pkij", shares, matrices)
