"""What a schedule does to each loop, worked out from its cells alone."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import lqg
from cmdp_lp.codesign.ranking import RTOL
from cmdp_lp.codesign.several.demands import lags_of, site_of
from cmdp_lp.codesign.several.study import MultiStudy
from cmdp_lp.codesign.study import Study, duration_of
from cmdp_lp.codesign.tasks import Runner
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.forwarding.base.network import ByNode
from cmdp_lp.forwarding.base.validation import check_type, check_whole
from cmdp_lp.limits import SLOTS
from cmdp_lp.mdp.core.costs import FEASIBILITY
from cmdp_lp.scheduling.base.check import Clash, Fate, Radios
from cmdp_lp.scheduling.base.schedule import Schedule, Timing, notch
from cmdp_lp.scheduling.base.site import Demand, Site


@dataclass(frozen=True)
class LoopOutcome:
    """One loop under a schedule. Times are seconds, and costs are per second and not weighted.

    Attributes
    ----------
    offset
        When its first sample is taken, from the start of the slotframe.
    reliability, miss_probability, energy
        Means over its packets.
    cost, cost_lower, cost_upper, expected_cost, stability
        As in `Candidate`.
    arrivals
        For each of its packets in turn until they repeat, the probability of arriving in each slot.
    """

    name: str
    period: float
    offset: float
    lag: float
    reliability: float
    miss_probability: float
    energy: float
    cost: float
    cost_lower: float
    cost_upper: float
    critical_reliability: float
    stability: str
    expected_cost: tuple[float, float] | None
    arrivals: tuple[tuple[float, ...], ...] = field(repr=False)


@dataclass(frozen=True)
class ScheduleVerdict:
    """What the checker finds. With `conflicts`, the figures are those that each loop would have alone.

    Attributes
    ----------
    schedule
        With a timing for every loop.
    cost
        The weighted sum of the loops' costs.
    violations
        By limit, how far it is exceeded in a second; for forbidden links, the attempts on them.
    node_energy, node_load
        What each node spends in a second, and the share of the slots in which it has a cell.
    """

    cost: float
    loops: tuple[LoopOutcome, ...]
    conflicts: tuple[Clash, ...]
    violations: dict[str, float]
    schedule: Schedule = field(repr=False)
    node_energy: ByNode[float] = field(repr=False)
    node_load: ByNode[float] = field(repr=False)

    @property
    def sound(self) -> bool:
        """Whether the radios can run it, within the limits, with every loop stable."""
        return not self.conflicts and not self.violations and self.cost < math.inf


def verify_schedule(study: MultiStudy, schedule: Schedule) -> ScheduleVerdict:
    """Name a schedule's conflicts, and give each loop's reliability and cost under it.

    A loop that has no timing in the schedule gets the period, offset and lag of its study that have the
    least upper bound on these cells.
    """
    check_type(study, MultiStudy, "study")
    check_type(schedule, Schedule, "schedule")
    return judge(study, site_of(study), schedule, Runner())


def shortest_slotframe(study: MultiStudy, least: int) -> int:
    """Return the shortest slotframe of at least so many slots that a period of every loop divides.

    Where a design cannot be `turned` slot by slot, it is a whole number of hopping sequences, as designs are.
    """
    step = notch(study.network, study.channel_offsets)
    frames = np.arange(least + -least % step, SLOTS.most + 1, step)
    for loop in study.searched.values():
        fits = np.zeros(SLOTS.most + 1, bool)
        for period in lags_of(loop):
            fits[::period] = True
        frames = frames[fits[frames]]
    if not len(frames):
        raise InputError(f"slotframe: none of {least:,} to {SLOTS.most:,} slots fits a period of every loop")
    return int(frames[0])


def judge(study: MultiStudy, site: Site, schedule: Schedule, runner: Runner) -> ScheduleVerdict:
    """Do the work of `verify_schedule`."""
    network, radios = study.network, Radios(schedule, study.network, list(study.loops))
    timings = dict(_timings(study, site, radios))
    rates, tasks = np.zeros((len(site.demands), len(network.src))), []
    for demand, rate in zip(site.demands, rates, strict=True):
        fates = radios.fates(demand.name, demand.source, demand.sink, timing := timings[demand.name])
        for fate in fates:
            rate[list(fate.attempts)] += np.array(list(fate.attempts.values())) / radios.repeat
        tasks.append(
            (demand.name, study.searched[demand.name], timing, fates, rate @ network.energy * timing.period)
        )
    loops = runner.map("Costing the schedule", _outcome, tasks)

    used = np.sum([one.usage @ rate for one, rate in zip(site.demands, rates, strict=True)], axis=0)
    over = {
        name: amount - most
        for name, amount, most in zip(site.limits, used, site.bounds, strict=True)
        if amount > most * (1 + FEASIBILITY)
    }
    over["forbid"] = sum(rate @ ~demand.usable for demand, rate in zip(site.demands, rates, strict=True))
    busy = {(cell.slot, network.index(end)) for cell in schedule.cells for end in (cell.src, cell.dst)}
    load = np.bincount([node for _, node in busy], minlength=len(network.nodes)) / schedule.slotframe
    energy = np.bincount(network.src, rates.sum(axis=0) * network.energy, len(network.nodes)) / study.slot
    return ScheduleVerdict(
        math.fsum(study.weights[loop.name] * loop.cost for loop in loops),
        tuple(loops),
        tuple(radios.clashes(study.channel_offsets)),
        {name: float(amount) / study.slot for name, amount in over.items() if amount},
        replace(schedule, timings=timings),
        *(ByNode(zip(network.nodes, one.tolist(), strict=True)) for one in (energy, load)),
    )


def delivery(study: Study, arrivals: Any) -> Any:
    """Return what `lqg` takes for the reliability, given the arrivals by packet and slot."""
    rows = np.array(arrivals)
    rows /= np.maximum(rows.sum(axis=1, keepdims=True), 1.0)  # rounding can leave a sum just over 1
    return rows if study.on_arrival else np.minimum(rows.sum(axis=1), 1.0)


def _outcome(name: str, study: Study, timing: Timing, fates: list[Fate], energy: float) -> LoopOutcome:
    period, offset, lag = (duration_of(slots, study.slot) for slots in timing)
    lag = lags_of(study).get(timing.period, {}).get(timing.deadline, lag)
    arrivals = _shortest_cycle([tuple(fate.arrivals) for fate in fates])
    loop, arrives = study.loop(period=period, lag=lag), delivery(study, arrivals)
    bounds, expected = loop.cost_bounds(arrives), None
    if study.rank_by == "expected" and bounds.upper < math.inf:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lqg.AccuracyWarning)  # a wide bracket shows in `expected_cost`
            bracket = loop.expected_cost(arrives, rtol=RTOL)
        expected = bracket.lower, bracket.upper
    miss, cost = (
        math.fsum(fate.miss_probability for fate in fates) / len(fates),
        expected[1] if expected else bounds.upper,
    )
    figures = 1 - miss, miss, float(energy), cost, bounds.lower, bounds.upper, loop.critical_reliability
    return LoopOutcome(name, period, offset, lag, *figures, loop.stability(arrives), expected, arrivals)


def _shortest_cycle(items: list[tuple[float, ...]]) -> tuple[tuple[float, ...], ...]:
    length = next(one for one in range(1, len(items) + 1) if items == items[:one] * (len(items) // one))
    return tuple(items[:length])


def _timings(study: MultiStudy, site: Site, radios: Radios) -> Iterator[tuple[str, Timing]]:
    frame, given = radios.schedule.slotframe, radios.schedule.timings
    for name in given.keys() - study.loops.keys():
        raise InputError(f"timings: the study has no loop {name!r}{suggestion(name, study.loops)}")
    for demand in site.demands:
        loop, place = study.searched[demand.name], f"loop {demand.name!r}"
        period, offset, deadline = timing = given.get(demand.name) or _best_timing(loop, demand, radios)
        check_whole(period, f"{place}: period", 1)
        check_whole(offset, f"{place}: offset", 0, period - 1)
        check_whole(deadline, f"{place}: deadline", period if loop.on_arrival else 1, period)
        if frame % period:
            raise InputError(
                f"{place}: its period of {period} slots does not divide the slotframe of {frame}"
            )
        yield demand.name, timing


def _best_timing(study: Study, demand: Demand, radios: Radios) -> Timing:
    frame, options = radios.schedule.slotframe, []
    for period, lags in lags_of(study).items():
        for offset in range(period if frame % period == 0 else 0):
            fates = radios.fates(demand.name, demand.source, demand.sink, Timing(period, offset, max(lags)))
            arrivals = np.array(_shortest_cycle([tuple(fate.arrivals) for fate in fates]))
            for deadline, lag in lags.items():
                # A lag that is longer than another, and lets no more arrive, cannot be better.
                if deadline == min(lags) or arrivals[:, deadline - 1].any():
                    own = Timing(period, offset, deadline), delivery(study, arrivals[:, :deadline])
                    options.append((duration_of(period, study.slot), lag, *own))
    if not options:
        raise InputError(f"loop {demand.name!r}: none of its periods divides the slotframe of {frame} slots")
    periods, lags_tried, timings, cycles = zip(*options, strict=True)
    if study.on_arrival:
        known, which = np.unique(periods, return_inverse=True)
        upper = (
            lqg.ArrivalSweep(study.plant, study.cost, period=known, slot=study.slot)
            .evaluate(cycles, which=which)
            .upper
        )
    else:
        upper = lqg.sweep(study.plant, study.cost, period=periods, lag=lags_tried, cycles=cycles).upper
    delivered = [np.sum(cycle) / len(cycle) for cycle in cycles]
    return timings[np.lexsort((np.negative(delivered), upper))[0]]
