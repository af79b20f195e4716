"""The reliabilities below which the loop is unstable, or no longer guaranteed stable."""

import numpy as np

from lqg.model.plant import Plant
from lqg.numerics.matrices import Array, Mask, unit_rows
from lqg.numerics.modes import exponents, lasting_modes, lost_by_sampling, modes_beyond
from lqg.numerics.riccati import Riccati, descend, first_gain


def thresholds(plant: Plant, period: Array, transition: Array) -> tuple[Array, Array]:
    """Return the necessary and the critical reliability at each period.

    Both depend only on the growing modes and on what the outputs show of them.
    """
    growing = modes_beyond(plant.A, dt=plant.dt)
    rates = growing.rates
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
    left, _ = descend(equation, first_gain(equation), necessary[None])
    return necessary, np.minimum(necessary + left * (1 - necessary), with_one_output)


@np.errstate(divide="ignore")
def effective(reliability: Array) -> Array:
    """Return the constant reliability that makes long outages as likely as a cycle does."""
    return reliability[0] if len(reliability) == 1 else -np.expm1(np.log1p(-reliability).mean(axis=0))


@np.errstate(all="ignore")
def can_stabilise(plant: Plant, period: Array, transition: Array, reliability: Array) -> Mask:
    """Tell for which cycles there are filter gains, one a phase, that are mean-square stabilising."""
    equation = _lasting_filter(plant, transition)
    possible = ~_hides_a_mode(plant, period, transition, reliability)
    if equation.C.shape[1] == 1:
        # With one output, a sample shrinks the determinant of the mean covariance by at most 1 − ρ.
        possible &= (1 - effective(reliability)) * np.linalg.det(equation.transition) ** 2 < 1
    equation = equation[np.flatnonzero(possible)]
    possible[possible] = descend(equation, first_gain(equation), reliability[:, possible])[0] == 0
    return possible


@np.errstate(all="ignore")
def least_scale(plant: Plant, period: Array, transition: Array, reliability: Array) -> Array:
    """Return the least factor on each cycle at which such gains are found. Infinite if it leaves [0, 1]."""
    equation, top = _lasting_filter(plant, transition), reliability / reliability.max(axis=0)
    short, P = descend(equation, first_gain(equation), top)
    possible = (short == 0) & ~_hides_a_mode(plant, period, transition, reliability)
    left, _ = descend(equation, equation.gain(P), np.zeros_like(top), top)
    return np.where(possible, np.fmin(left, 1.0) / reliability.max(axis=0), np.inf)


def _lasting_filter(plant: Plant, transition: Array) -> Riccati:
    """Return the filter of the modes that do not decay: a cycle can keep in step with an undamped one too."""
    lasting = lasting_modes(plant.A, plant.dt)
    C = lasting.seen_by(plant.C)
    return Riccati.of_filter(lasting.restrict(transition), C, np.eye(C.shape[1]), np.eye(len(C)))


def _hides_a_mode(plant: Plant, period: Array, transition: Array, reliability: Array) -> Mask:
    """Tell where the samples that can arrive all miss a mode. Rounding can fool the walk there."""
    views, whole = [], np.broadcast_to(np.eye(len(plant.A)), transition.shape)
    for share in reliability:
        views.append(unit_rows(plant.C @ whole) * (share > 0)[:, None, None])
        whole = transition @ whole
    modes = exponents(plant.A, plant.dt)
    return lost_by_sampling(modes, len(views) * period, whole, np.concatenate(views, axis=1))
