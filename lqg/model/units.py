"""Well-scaled units for the states, inputs and outputs, in which every computation is made.

Pivoting, tests of convergence and tests of rank all compare one state with another, which means nothing
while their units are arbitrary. The units here are powers of two, so changing to them and back is exact.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lqg.model.plant import Cost, Plant
from lqg.model.sampling import hold
from lqg.numerics.matrices import Array, congruent, diagonal
from lqg.numerics.modes import exponents


@dataclass(frozen=True)
class Units:
    """The user's x, u and y are `state`, `input` and `output` times ours, entry by entry."""

    state: Array
    input: Array
    output: Array

    def feedback(self, gain: Array) -> Array:
        """Return a feedback on [x; previous inputs] in the user's units."""
        inputs = np.resize(self.input, gain.shape[-1] - len(self.state))
        return rescaled(gain, self.input, np.concatenate([self.state, inputs]))


def rescaled(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return diag(rows) · matrix · diag(columns)⁻¹."""
    return rows[:, None] * matrix / columns


def well_scaled(plant: Plant, cost: Cost, period: float) -> tuple[Plant, Cost, Units]:
    """Restate a problem in units that suit sampling at about this period."""
    units = _choose(plant, cost, period)
    x, u, y = 1 / units.state, 1 / units.input, 1 / units.output
    plant, cost = copy(plant), copy(cost)
    vars(plant).update(
        A=rescaled(plant.A, x, x),
        B=rescaled(plant.B, x, u),
        C=rescaled(plant.C, y, x),
        D=rescaled(plant.D, y, u),
        process_noise=rescaled(plant.process_noise, x, 1 / x),
        measurement_noise=rescaled(plant.measurement_noise, y, 1 / y),
    )
    vars(cost).update(
        Q=rescaled(cost.Q, 1 / x, x), R=rescaled(cost.R, 1 / u, u), N=rescaled(cost.N, 1 / x, u)
    )
    return plant, cost, units


@np.errstate(all="ignore")
def _choose(plant: Plant, cost: Cost, period: float) -> Units:
    """Balance what flows into each state over one period against what flows out of it.

    Balancing A alone would leave the units along a chain of lags or integrators undecided. Two more nodes
    close such chains: the controller, from the cost to the input, and the filter, from sensor to noise.
    """
    states, growth = len(plant.A), exponents(plant.A, plant.dt).real.max()
    # Within its first step, a discrete plant's input costs nothing through the states.
    over = hold(plant, cost, np.array([max(period / max(growth * period, 1.0), 2 * (plant.dt or 0))]))[0]
    weights = np.sqrt(np.abs(diagonal(over.weight)))
    spreads = np.sqrt(np.abs(diagonal(congruent(plant.C, over.noise) + plant.measurement_noise)))
    inputs, outputs = 1 / _power_of_two(weights[states:]), _power_of_two(spreads)
    flows = np.zeros((states + 2, states + 2))
    flows[:states, :states] = np.abs(over.transition)
    flows[:states, -2], flows[-2, :states] = np.abs(over.drive) @ inputs, weights[:states]
    flows[:states, -1], flows[-1, :states] = np.sqrt(np.abs(diagonal(over.noise))), 1 / outputs @ abs(plant.C)
    units = _balance(np.where(np.isfinite(flows), flows, 0.0))
    return Units(_power_of_two(units[:states] / units[-1]), inputs, outputs)


def _balance(flows: Array) -> Array:
    """Return a unit for each node of a graph, where flows[i, j] is the size of the link from j to i."""
    np.fill_diagonal(flows, 0.0)
    reaches = (flows > 0) + np.eye(len(flows))
    for _ in range(len(flows).bit_length()):
        reaches = np.sign(reaches @ reaches)
    together = reaches * reaches.T > 0
    units = linalg.lapack.dgebal(flows * together, scale=1, permute=0)[3]
    # A link that is on no cycle has nothing to be balanced against, and is given the size 1.
    placed = together[-1].copy()
    while not placed.all():
        links = rescaled(flows, 1 / units, 1 / units)
        into, out_of = links[:, placed].max(axis=1), links[placed].max(axis=0)
        group = together[np.where(placed, -1.0, np.maximum(into, out_of)).argmax()]
        units[group] *= into[group].max() or 1 / (out_of[group].max() or 1.0)
        placed |= group
    return units


def _power_of_two(sizes: Array) -> Array:
    """Round sizes to powers of two, with 1 for those that say nothing."""
    exponents = np.nan_to_num(np.log2(sizes), nan=0.0, posinf=0.0, neginf=0.0)
    return np.ldexp(1.0, exponents.round().clip(-250, 250).astype(int))
