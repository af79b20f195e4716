"""The reliabilities below which the loop is unstable, or no longer guaranteed stable."""

import numpy as np

from lqg.model.plant import Plant
from lqg.numerics.matrices import Array
from lqg.numerics.modes import modes_beyond
from lqg.numerics.riccati import Riccati, descend, first_gain


def thresholds(plant: Plant, period: Array, transition: Array) -> tuple[Array, Array]:
    """Return the necessary and the critical reliability at each period.

    Both depend only on the growing modes and on what the outputs show of them.
    """
    growing = modes_beyond(plant.A)
    rates = np.diag(growing.dynamics)
    necessary = -np.expm1(-2 * period * rates.max(initial=0.0))
    if not rates.size:
        return necessary, necessary.copy()
    C = growing.seen_by(plant.C)
    if len(C) == len(rates):
        return necessary, necessary.copy()
    with_one_output = -np.expm1(-2 * period * rates.sum())
    if len(C) <= 1:
        return necessary, with_one_output
    # Between those two cases there is no formula. The noises do not matter, so take easy ones.
    equation = Riccati.of_filter(growing.restrict(transition), C, np.eye(len(rates)), np.eye(len(C)))
    reached, _ = descend(equation, first_gain(equation), necessary)
    return necessary, np.minimum(reached, with_one_output)
