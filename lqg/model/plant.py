"""The continuous plant and its cost, checked once so that nothing later has to."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lqg.errors import InputError
from lqg.model import checks
from lqg.model.systems import state_space
from lqg.numerics.matrices import Array, congruent, frozen, unit_diagonal
from lqg.numerics.modes import has_full_rank, has_silent_output, hidden_mode


@dataclass(frozen=True, init=False, eq=False)
class Plant:
    """The plant dx = (A x + B u) dt + dv, sampled as y = C x + w.

    Parameters
    ----------
    A, B, C
        Matrices, n×n, n×m and p×n. One number stands for a 1×1 matrix.
    process_noise
        The covariance that v gathers per second, n×n. It may be singular.
    measurement_noise
        The covariance of w in one sample, p×p. It may be singular.

    Raises
    ------
    InputError
        If a matrix is malformed, or no controller and filter could stabilise the plant.
    """

    A: Array
    B: Array
    C: Array
    process_noise: Array
    measurement_noise: Array

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        *,
        process_noise: ArrayLike,
        measurement_noise: ArrayLike,
    ) -> None:
        A, B, C = checks.matrix("A", A), checks.matrix("B", B), checks.matrix("C", C)
        for name, array in zip("ABC", (A, B, C), strict=True):
            checks.order(name, array)
        states, outputs = len(A), len(C)
        like_A = f"to match A, which is {states}×{states}"
        checks.shape("A", A, states, states, "(square)")
        checks.shape("B", B, states, B.shape[1], like_A)
        checks.shape("C", C, outputs, states, like_A)
        vars(self).update(
            A=A,
            B=B,
            C=C,
            process_noise=checks.semidefinite("process_noise", process_noise, states, like_A),
            measurement_noise=checks.semidefinite(
                "measurement_noise", measurement_noise, outputs, f"to match C, which is {outputs}×{states}"
            ),
        )
        self._check_modes()

    @classmethod
    def from_system(
        cls,
        sys: object,
        *,
        measurement_noise: ArrayLike,
        process_noise: ArrayLike | None = None,
        input_noise: ArrayLike | None = None,
    ) -> Self:
        """Make a plant from a continuous system of python-control or scipy.signal.

        Parameters
        ----------
        sys
            A state-space model, or a transfer function, with no feedthrough.
        measurement_noise
            As for `Plant`.
        process_noise
            Noise on the states, n×n. Only for a state-space model: a transfer function's states
            are arbitrary.
        input_noise
            The intensity W of white noise added to the input, m×m. It adds B W Bᵀ to the process noise.
        """
        A, B, C, own_states = state_space(sys)
        if process_noise is None and input_noise is None:
            raise InputError("process_noise: is missing; give it, or input_noise, or both")
        noise = np.zeros_like(A)
        if process_noise is not None:
            if not own_states:
                raise InputError(
                    "process_noise: a transfer function's states are arbitrary; give input_noise instead"
                )
            noise += checks.semidefinite("process_noise", process_noise, len(A), "to match the states")
        if input_noise is not None:
            noise += congruent(
                B, checks.semidefinite("input_noise", input_noise, B.shape[1], "to match the inputs")
            )
        return cls(A, B, C, process_noise=noise, measurement_noise=measurement_noise)

    def _check_modes(self) -> None:
        if mode := hidden_mode(self.A.T, self.B.T):
            raise InputError(f"B: the plant cannot be stabilised, as no input moves its mode at s = {mode}")
        if mode := hidden_mode(self.A, self.C):
            raise InputError(f"C: the plant is not detectable, as no output shows its mode at s = {mode}")
        if mode := hidden_mode(self.A.T, self.process_noise, marginal_only=True):
            raise InputError(
                f"process_noise: does not reach the undamped mode at s = {mode}, so the optimal filter "
                "would stop correcting it; add a little noise there"
            )
        if has_silent_output(self.A, self.C, self.process_noise, self.measurement_noise):
            raise InputError(
                "measurement_noise: some combination of the outputs has no noise of either kind; "
                "drop the redundant output or give it a little noise"
            )


@dataclass(frozen=True, init=False, eq=False)
class Cost:
    """The cost that accrues at the rate xᵀQx + 2xᵀNu + uᵀRu.

    Parameters
    ----------
    Q
        The weight on the state, n×n and positive semidefinite.
    R
        The weight on the input, m×m and positive semidefinite. An input that it leaves free must
        cost something through the states that it moves.
    N
        The cross weight, n×m; zero by default. [[Q, N], [Nᵀ, R]] must be positive semidefinite.
    """

    Q: Array
    R: Array
    N: Array

    def __init__(self, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None) -> None:
        given = Q, R, N
        Q, R = checks.semidefinite("Q", Q), checks.semidefinite("R", R)
        states = len(Q)
        N = frozen(np.zeros((states, len(R)))) if N is None else checks.matrix("N", N)
        checks.shape("N", N, states, len(R), "to match Q and R")
        vars(self).update(Q=Q, R=R, N=N)
        if not N.any():
            return
        joint = checks.without_rounding(joint_weight(self), checks.rounding(*given))
        if joint is None:
            raise InputError("N: is too large for Q and R: [[Q, N], [N', R]] must be positive semidefinite")
        x, u = slice(states), slice(states, None)
        vars(self).update(Q=frozen(joint[x, x]), R=frozen(joint[u, u]), N=frozen(joint[x, u]))

    @classmethod
    def on_outputs(cls, plant: Plant, Q: ArrayLike, R: ArrayLike) -> Self:
        """Weigh the noise-free output C x by Q, which is p×p, and the input by R."""
        return cls(congruent(plant.C.T, checks.semidefinite("Q", Q, len(plant.C), "to match the outputs")), R)


def joint_weight(cost: Cost) -> Array:
    """Return the weight on [x; u]."""
    return np.vstack([np.hstack([cost.Q, cost.N]), np.hstack([cost.N.T, cost.R])])


def held_dynamics(plant: Plant) -> Array:
    """Return the dynamics of [x; u] while the input is held."""
    states, inputs = plant.B.shape
    return np.vstack([np.hstack([plant.A, plant.B]), np.zeros((inputs, states + inputs))])


def check_pair(plant: Plant, cost: Cost) -> None:
    """Refuse a cost that does not fit the plant, or that would let it drift away for free."""
    for name, value, kind in (("plant", plant, Plant), ("cost", cost, Cost)):
        if not isinstance(value, kind):
            raise InputError(f"{name}: must be an lqg.{kind.__name__}, but is a {type(value).__name__}")
    states, inputs = plant.B.shape
    checks.shape("Q", cost.Q, states, states, f"to match A, which is {states}×{states}")
    checks.shape("R", cost.R, inputs, inputs, f"to match B, which is {states}×{inputs}")
    weight = joint_weight(cost)
    if np.linalg.eigvalsh(unit_diagonal(weight)[0])[0] > 1e-6:  # Everything costs something.
        return
    dynamics = held_dynamics(plant)
    if not (mode := hidden_mode(dynamics, weight)):
        return
    if hidden_mode(plant.A, cost.Q):
        raise InputError(
            f"Q: puts no cost on the mode at s = {mode}, which does not decay, so the cheapest "
            "controller would not stabilise it; give it some weight"
        )
    # Only a steady state can be left. Beside very fast modes, a test of rank is the surer one for that.
    if not has_full_rank(np.vstack([dynamics, weight])):
        raise InputError(
            "R: leaves some steady input free, and Q puts no cost on the state that it leads to; "
            "give that input some weight"
        )
