"""The exact master against SciPy, on problems that floating point can solve too."""

import numpy as np
import pytest
from scipy.optimize import linprog

from cmdp_lp.mdp.lagrangian.pivots import best_mixture


@pytest.mark.parametrize("seed", range(12))
def test_the_mixture_and_its_prices_are_optimal(seed):
    rng, goals = np.random.default_rng(seed), 1 + seed % 3
    objectives, excesses = rng.random((goals, 9)), rng.normal(size=(4, 9))
    excesses[:, 0] = -0.1
    rows = np.column_stack([np.vstack([objectives, excesses]), [-1] * goals + [0] * 4])
    expected = linprog(np.eye(10)[-1], rows, np.zeros(goals + 4), [[1] * 9 + [0]], [1]).fun
    shares, prices = best_mixture(objectives, excesses, np.arange(9) == 4)
    assert (objectives @ shares).max() == pytest.approx(expected)
    assert (excesses @ shares).max() < 1e-15
    assert (prices @ rows[:, :-1]).min() == pytest.approx(expected)
