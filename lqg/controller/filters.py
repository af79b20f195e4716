"""Turning a sample's innovation into a correction of the state at the instant it was taken.

Each period a filter gets one call, of `correction` or of `skip`. An output that is missing has a NaN.
"""

import numpy as np
from scipy.linalg import blas, lapack

from lqg.controller.law import Law
from lqg.errors import NumericalError
from lqg.numerics.matrices import Array, Mask, square_root, unit_diagonal


class Constant:
    """A filter with a fixed gain, and so with no memory of which samples were lost.

    Some columns of a Kalman gain, taken alone, can do more harm than a loss. So a missing innovation is
    replaced by its mean given the others, which makes the Kalman gain of the outputs that are there.
    """

    def __init__(self, law: Law) -> None:
        self._gain, self._spread = law.matrices["filter_gain"], law.matrices.get("innovation_covariance")

    def can_use(self, present: Mask) -> bool:
        return bool(present.all() if self._spread is None else present.any())

    def reset(self) -> None:
        pass

    def skip(self) -> None:
        pass

    def correction(self, innovation: Array, present: Mask) -> Array:
        if self._spread is not None and not present.all():
            correlation, scale = unit_diagonal(self._spread)
            weights = np.linalg.solve(correlation[np.ix_(present, present)], (innovation / scale)[present])
            innovation = scale * (correlation[:, present] @ weights)
        return self._gain @ innovation


class SquareRoot:
    """The Kalman filter, on a factor U of the prior covariance UᵀU, which rounding cannot make indefinite.

    The rows of the work array are [√Rw, 0] and [U Cᵀ, U]. Its QR factorisation has the root of the
    innovation's covariance, the gain and the posterior's factor as its three blocks.
    """

    def __init__(self, law: Law) -> None:
        matrices, (transition, noise) = law.matrices, law.over_period
        self._outputs, states = law.outputs, law.states
        spread = np.hstack([matrices["C"].T, np.eye(states)])
        self._advance = transition.T @ spread
        self._upper = np.triu(np.ones((states, states)))
        self._carried = slice(self._outputs, self._outputs + states)
        self._noise_rows = square_root(noise) @ spread
        self._first = np.zeros((self._outputs + 2 * states, self._outputs + states))
        self._first[: self._outputs, : self._outputs] = square_root(matrices["measurement_noise"])
        self._first[self._carried] = square_root(matrices["initial_covariance"]) @ spread
        self.reset()

    def can_use(self, present: Mask) -> bool:
        return bool(present.any())

    def reset(self) -> None:
        self._work = self._first.copy()

    def skip(self) -> None:
        self._predict(lapack.dgeqrf(self._prior())[0][: len(self._upper)])

    def correction(self, innovation: Array, present: Mask) -> Array:
        work = self._work
        if not present.all():
            self._prior()  # What only the missing outputs show grows as in an outage.
            work, innovation = np.delete(work, np.flatnonzero(~present), axis=1), innovation[present]
        outputs = len(innovation)
        # LAPACK is called directly because NumPy's wrappers cost more than these small factorisations.
        triangle = lapack.dgeqrf(work)[0]
        root = triangle[:outputs, :outputs]
        if not root.diagonal().all():
            raise NumericalError("the innovation's covariance is singular: an output has no noise at all")
        self._predict(triangle[outputs : work.shape[1], outputs:])
        return blas.dtrsv(root, innovation, trans=1) @ triangle[:outputs, outputs:]

    def _prior(self) -> Array:
        prior = self._work[self._outputs :, self._outputs :]
        if not np.abs(prior).max() < 1e150:
            raise NumericalError("the covariance has overflowed after a long outage; reset the controller")
        return prior

    def _predict(self, packed: Array) -> None:
        self._work[self._carried] = (packed * self._upper) @ self._advance
        self._work[self._carried.stop :] = self._noise_rows
