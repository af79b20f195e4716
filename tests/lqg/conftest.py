"""Plants for the control tests."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

import lqg


@pytest.fixture(scope="session")
def unstable():
    """The paper's plant, with a double pole at s = 1, and its cost."""
    plant = lqg.Plant(
        [[0, 1], [-1, 2]], [[0], [1]], [[1, 0]], process_noise=0.5 * np.eye(2), measurement_noise=1e-4
    )
    return plant, lqg.Cost(np.diag([2, 1]), 1)


@pytest.fixture(scope="session")
def loop(unstable):
    return lqg.sample(*unstable, period=0.25, lag=0.1)


@pytest.fixture(scope="session")
def random_problem():
    """Make a plant and a cost with a cross term. The poles fill a unit disc centred on −shift."""

    def make(seed, states=None, inputs=None, outputs=None, shift=0.3):
        rng = np.random.default_rng(seed)
        states = states or int(rng.integers(1, 5))
        inputs, outputs = inputs or int(rng.integers(1, 3)), outputs or int(rng.integers(1, states + 1))

        def definite(size):
            root = rng.normal(size=(size, size + 2))
            return root @ root.T / size

        plant = lqg.Plant(
            rng.normal(size=(states, states)) / np.sqrt(states) - shift * np.eye(states),
            rng.normal(size=(states, inputs)),
            rng.normal(size=(outputs, states)),
            process_noise=definite(states),
            measurement_noise=0.01 * definite(outputs),
        )
        joint = definite(states + inputs)
        return plant, lqg.Cost(joint[:states, :states], joint[states:, states:], joint[:states, states:])

    return make


@pytest.fixture(scope="session")
def paper_model():
    """Build the paper's model on [x; previous u] by quadrature, sharing no code with the package."""

    def congruent(outer, inner):
        return outer @ inner @ outer.T

    def integral(function, time):
        # Without a break point near zero, the first nodes would step over a stiff plant's transient.
        return quad_vec(function, 0, time, epsrel=1e-12, points=[time / 1000])[0]

    def build(plant, cost, period, lag):
        n, m = plant.B.shape
        held = np.block([[plant.A, plant.B], [np.zeros((m, n + m))]])
        weight = np.block([[cost.Q, cost.N], [cost.N.T, cost.R]])
        before = np.eye(n + m, n + 2 * m)
        after = np.vstack([(expm(held * lag) @ before)[:n], np.eye(m, n + 2 * m, n + m)])

        def gramian(A, middle, time):
            return integral(lambda s: congruent(expm(A * s), middle), time)

        def noise_rate(s):
            return (period - s) * np.trace(cost.Q @ congruent(expm(plant.A * s), plant.process_noise))

        step = expm(held * (period - lag)) @ after
        return SimpleNamespace(
            Phi=step[:, : n + m],
            Gamma=step[:, n + m :],
            C=np.pad(plant.C, [(0, 0), (0, m)]),
            noise=np.pad(gramian(plant.A, plant.process_noise, period), (0, m)),
            weight=before.T @ gramian(held.T, weight, lag) @ before
            + after.T @ gramian(held.T, weight, period - lag) @ after,
            between=integral(noise_rate, period),
        )

    return build
