"""Cost bounds for many designs in one call."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from lqg.errors import AccuracyWarning, InputError
from lqg.model import checks
from lqg.model.plant import Cost, Plant, check_pair
from lqg.numerics.lyapunov import DENSE_ORDER
from lqg.numerics.matrices import Array
from lqg.results import CRITERIA, Criterion, Sweep
from lqg.steady.stationary import design

#: About the most numbers that one working array may hold.
_BATCH_NUMBERS = 2**22


def sweep(
    plant: Plant,
    cost: Cost,
    *,
    period: ArrayLike,
    lag: ArrayLike,
    reliability: ArrayLike,
    criterion: Criterion = "per-second",
    sharpen: bool = False,
) -> Sweep:
    """Bound the cost of many designs, as `sample(...).cost_bounds(...)` would one at a time.

    Parameters
    ----------
    plant, cost
        The continuous problem.
    period, lag, reliability
        Arrays of equal length, with one entry for each design. One number stands for all.
    criterion
        As for `Loop.cost_bounds`.
    sharpen
        Raise the lower bounds: a sample that arrives then leaves the error of the loss-free filter,
        not none. This rules out most designs before `Loop.expected_cost` is needed.

    Returns
    -------
    Sweep
        A period that `sample` would refuse has infinite bounds and a critical reliability of 1.
        A cost that `Loop.cost_bounds` would not confirm has the bounds 0 and infinity.

    Warns
    -----
    AccuracyWarning
        If either happens for want of precision, and not because sampling hides a mode.
    """
    check_pair(plant, cost)
    checks.choice("criterion", criterion, CRITERIA)
    period, lag, reliability = _columns(period=period, lag=lag, reliability=reliability)
    lag = checks.lags(period, lag)
    checks.reliabilities(reliability)

    states = len(plant.A)
    numbers = max(states**4 if states <= DENSE_ORDER else 0, (sum(plant.B.shape) + len(plant.C)) ** 2)
    size = _BATCH_NUMBERS // numbers
    table, failed = np.empty((4, len(period))), np.zeros(len(period), dtype=bool)
    by_period = np.argsort(period, kind="stable")
    for start in range(0, len(period), size):
        batch = by_period[start : start + size]
        designs = design(plant, cost, period[batch], lag[batch])
        lower, upper, disputed = designs.bounds(reliability[batch], criterion)
        if sharpen:
            lower = np.fmax(lower, np.where(disputed, 0, designs.sharp_lower(reliability[batch], criterion)))
        table[:, batch] = lower, upper, designs.critical, designs.necessary
        failed[batch] = disputed | (~designs.solved & ~designs.pathological)
    if failed.any():
        warnings.warn(
            f"no controller could be computed accurately for {failed.sum()} design(s), the first at period "
            f"{period[failed].min():g} s; their cost is given as infinite",
            AccuracyWarning,
            stacklevel=2,
        )
    table.flags.writeable = False
    return Sweep(*table)


def _columns(**given: ArrayLike) -> list[Array]:
    columns = {name: checks.numbers(name, value) for name, value in given.items()}
    first, length = next(((name, len(value)) for name, value in columns.items() if value.ndim), ("", 1))
    for name, value in columns.items():
        if value.ndim > 1:
            raise InputError(f"{name}: must be a flat array, but has shape {value.shape}")
        if value.ndim and len(value) != length:
            raise InputError(f"{name}: has {len(value)} entries, but {first} has {length}")
    return [np.broadcast_to(value, length) for value in columns.values()]
