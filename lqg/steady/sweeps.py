"""Cost bounds for many designs in one call."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lqg.errors import AccuracyWarning, InputError
from lqg.model import checks
from lqg.model.plant import Cost, Plant, check_pair
from lqg.numerics.lyapunov import DENSE_ORDER
from lqg.numerics.matrices import Array, Indices, Mask
from lqg.results import CRITERIA, Criterion, Slopes, Sweep
from lqg.steady.delivery import Delivery
from lqg.steady.stationary import Designs, design

#: About the most numbers that one working array may hold.
_BATCH_NUMBERS = 2**22


def sweep(
    plant: Plant,
    cost: Cost,
    *,
    period: ArrayLike,
    lag: ArrayLike,
    reliability: ArrayLike | None = None,
    cycles: Sequence[ArrayLike] | None = None,
    criterion: Criterion = "per-second",
    sharpen: bool = False,
) -> Sweep:
    """Bound the cost of many designs, as `sample(...).cost_bounds(...)` would one at a time.

    Parameters
    ----------
    plant, cost
        The problem.
    period, lag, reliability
        Arrays of equal length, with one entry for each design. One number stands for all.
    cycles
        In place of `reliability`: for each design, the reliabilities of successive samples, which repeat.
        The cycles may differ in length.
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
    if (reliability is None) == (cycles is None):
        raise InputError("reliability: give either it or cycles")
    if cycles is None:
        period, lag, shares = _columns(period=period, lag=lag, reliability=reliability)
        groups = [(np.arange(len(period)), Delivery(checks.reliabilities(shares)[None, :, None]))]
    else:
        known = [
            checks.cycle(one, f"cycles[{at}]")[:, None] for at, one in enumerate(_listed("cycles", cycles))
        ]
        period, lag, _ = _columns(period=period, lag=lag, cycles=np.zeros(len(known)))
        groups = list(_by_length(known))
    lag = checks.lags(period, lag, plant.dt)

    table, failed = np.empty((4, len(period))), np.zeros(len(period), dtype=bool)
    for members, delivery in groups:
        for some in _batches(plant, delivery, period[members]):
            batch = members[some]
            designs = design(plant, cost, period[batch], lag[batch])
            table[:, batch], failed[batch], _ = _bound(designs, delivery[some], criterion, sharpen)
    return Sweep(*_finished(table, period[failed]))


class ArrivalSweep:
    """Loops that act on arrival, at many periods: designed once, to be costed under many networks.

    Parameters
    ----------
    plant, cost, slot
        As for `on_arrival`.
    period
        The periods, each a whole number of slots.
    """

    def __init__(self, plant: Plant, cost: Cost, *, period: ArrayLike, slot: float) -> None:
        check_pair(plant, cost)
        (period,) = _columns(period=period)
        if not period.size:
            raise InputError("period: is empty")
        slot = checks.slot(period, slot, plant.dt)
        self._slots = np.rint(period / slot).astype(int)
        self._designs = design(plant, cost, period, period, slot)

    def evaluate(
        self,
        arrivals: Sequence[ArrayLike],
        *,
        which: ArrayLike | None = None,
        criterion: Criterion = "per-second",
        sharpen: bool = False,
    ) -> Slopes:
        """Bound the cost of each loop, and differentiate the upper bound.

        Parameters
        ----------
        arrivals
            For each loop, the probability of arriving in each slot of its period, or a row of them for each
            phase of a cycle.
        which
            The place among the periods of each of those loops. By default, each period in turn.
        criterion, sharpen
            As for `sweep`.
        """
        checks.choice("criterion", criterion, CRITERIA)
        arrivals, places = _listed("arrivals", arrivals), np.arange(len(self._slots))
        if which is not None:
            chosen = checks.numbers("which", which)
            if chosen.ndim != 1 or not np.isin(chosen, places).all():
                raise InputError(f"which: must be a flat array of whole numbers from 0 to {places[-1]}")
            places = chosen.astype(int)
        if len(arrivals) != len(places):
            raise InputError(f"arrivals: has {len(arrivals)} entries, but there are {len(places)} loops")
        slots, actuations = self._slots[places], np.arange(self._slots.max())
        known = [
            checks.arrivals(f"arrivals[{at}]", one, slots[at]).take(actuations, axis=1, mode="clip")
            for at, one in enumerate(arrivals)
        ]
        table, failed = np.empty((4, len(places))), np.zeros(len(places), dtype=bool)
        slopes: dict[int, Array] = {}
        for members, delivery in _by_length(known):
            for some in _batches(self._designs.plant, delivery, slots[members]):
                batch, part = members[some], delivery[some]
                designs = self._designs.take(places[batch])
                table[:, batch], failed[batch], priors = _bound(designs, part, criterion, sharpen)
                both = np.array(designs.slopes(part, priors, criterion))
                both[:, :, np.isinf(table[1, batch])] = np.nan
                for row, at in enumerate(batch):
                    slopes[at] = both[:, :, row, : slots[at]].reshape(2, *np.shape(arrivals[at]))
        lower, upper, critical, necessary = _finished(table, self._designs.period[places[failed]])
        weights, gradient = (tuple(slopes[at][kind] for at in range(len(places))) for kind in range(2))
        return Slopes(lower, upper, critical, necessary, weights, gradient)


def _listed(name: str, values: Sequence[ArrayLike]) -> list[ArrayLike]:
    if isinstance(values, str | dict | set) or not np.iterable(values):
        raise InputError(f"{name}: must be a list, with one entry for each design")
    return list(values)


def _by_length(known: list[Array]) -> Iterator[tuple[Indices, Delivery]]:
    """Stack the designs whose cycles are equally long."""
    lengths = np.array([len(cycle) for cycle in known])
    for length in sorted(set(lengths.tolist())):
        members = np.flatnonzero(lengths == length)
        yield members, Delivery(np.stack([known[at] for at in members], axis=1))


def _batches(plant: Plant, delivery: Delivery, period: Array) -> Iterator[Indices]:
    """Split designs into batches that fit in memory, keeping equal periods together."""
    states, (phases, count, actuations) = len(plant.A), delivery.known.shape
    numbers = max(states**4 if states <= DENSE_ORDER else 0, (sum(plant.B.shape) + len(plant.C)) ** 2)
    size = max(_BATCH_NUMBERS // max(phases * numbers, actuations * states**2), 1)
    by_period = np.argsort(period, kind="stable")
    return (by_period[start : start + size] for start in range(0, count, size))


def _bound(
    designs: Designs, delivery: Delivery, criterion: Criterion, sharpen: bool
) -> tuple[Array, Mask, Array]:
    """Return the columns of a `Sweep`, which designs failed for want of precision, and the priors."""
    lower, upper, disputed, priors = designs.bounds(delivery, criterion)
    if sharpen:
        lower = np.fmax(lower, np.where(disputed, 0, designs.sharp_lower(delivery, criterion)))
    failed = disputed | (~designs.solved & ~designs.pathological)
    return np.array([lower, upper, designs.critical, designs.necessary]), failed, priors


def _finished(table: Array, failed_periods: Array) -> Array:
    if failed_periods.size:
        warnings.warn(
            f"no controller could be computed accurately for {failed_periods.size} design(s), the first at "
            f"period {failed_periods.min():g} s; their cost is given as infinite",
            AccuracyWarning,
            stacklevel=3,
        )
    table.flags.writeable = False
    return table


def _columns(**given: object) -> list[Array]:
    columns = {name: checks.numbers(name, value) for name, value in given.items()}
    first, length = next(((name, len(value)) for name, value in columns.items() if value.ndim), ("", 1))
    for name, value in columns.items():
        if value.ndim > 1:
            raise InputError(f"{name}: must be a flat array, but has shape {value.shape}")
        if value.ndim and len(value) != length:
            raise InputError(f"{name}: has {len(value)} entries, but {first} has {length}")
    return [np.broadcast_to(value, length) for value in columns.values()]
