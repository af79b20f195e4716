"""A study in the scheduler's terms: tables of costs, and what each attempt counts towards the limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.codesign.several.study import MultiStudy
from cmdp_lp.codesign.study import Study, count_slots, duration_of
from cmdp_lp.codesign.tasks import Runner
from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.formulation.actions import Actions
from cmdp_lp.forwarding.formulation.constraints import Budget, Constraint
from cmdp_lp.forwarding.formulation.form import Formulation
from cmdp_lp.mdp.core.arrays import Floats, Ints
from cmdp_lp.scheduling.base.site import Demand, Site, Tariff
from cmdp_lp.scheduling.methods import at_best
from lqg.steady.tables import tabulate

_LAGS: WeakKeyDictionary[Study, dict[int, dict[int, float]]] = WeakKeyDictionary()


def site_of(study: MultiStudy, runner: Runner | None = None, columns: int = 96) -> Site:
    """Return the site, with tariffs of so many columns if there is a `runner` to work them out."""
    from scipy import sparse

    network, bounds, demands = study.network, dict[str, float](), []
    forms = {name: list(_formulations(study, name)) for name in study.loops}
    stated = {name: list(_rows(own)) for name, own in forms.items()}
    for rows in stated.values():
        bounds |= {label: bound * study.slot for label, bound, _, _ in rows}
    places = {label: place for place, label in enumerate(bounds)}
    tasks = [(one, study.weights[name], columns) for name, one in study.searched.items()]
    tariffs = runner.map("Costing each loop's periods", _tariffs, tasks) if runner else [{}] * len(tasks)
    for (name, loop), own in zip(study.loops.items(), tariffs, strict=True):
        usage = sparse.lil_array((len(bounds), len(network.src)))
        for label, _, links, weights in stated[name]:
            usage[places[label], links] = weights
        ends = network.index(loop.source), network.index(loop.sink)
        demands.append(Demand(name, *ends, own, _usable(forms[name], len(network.src)), usage.tocsr()))
    return Site(
        network, tuple(demands), tuple(bounds), np.array(list(bounds.values())), study.channel_offsets
    )


def lags_of(study: Study) -> dict[int, dict[int, float]]:
    """Return the study's lags in seconds, by the period and then the deadline in slots."""
    if study not in _LAGS:
        pairs, lags = study.pairs(), _LAGS.setdefault(study, {})
        slots = {time: count_slots(time, study.slot) for time in {time for pair in pairs for time in pair}}
        for period, lag in pairs:
            lags.setdefault(slots[period], {})[slots[lag]] = lag
    return _LAGS[study]


def delivery(study: Study, arrivals: Any) -> Any:
    """Return what `lqg` takes for the reliability, given the arrivals by packet and slot."""
    rows = np.array(arrivals)
    rows /= np.maximum(rows.sum(axis=1, keepdims=True), 1.0)  # rounding can leave a sum just over 1
    return rows if study.on_arrival else np.minimum(rows.sum(axis=1), 1.0)


def _formulations(study: MultiStudy, name: str) -> Iterator[tuple[str, Formulation]]:
    """Yield what binds all loops, and what binds this one, for a second's worth of its packets."""
    loop, network = study.searched[name], at_best(study.network)
    longest = max(max(lags) for lags in lags_of(loop).values())
    actions = Actions(network, network.index(loop.source), network.index(loop.sink), longest)
    for prefix, owner in (("", study), (f"{name}: ", loop)):
        rate: Sequence[Constraint] = (
            [] if owner.energy_per_second is None else [Budget(owner.energy_per_second)]
        )
        yield prefix, Formulation(actions, [*rate, *(one.per_packet(1.0) for one in owner.constraints)], None)


def _rows(forms: Sequence[tuple[str, Formulation]]) -> Iterator[tuple[str, float, Ints, Floats]]:
    """Yield each limit's name and bound, and its weights on the links."""
    for prefix, form in forms:
        for limit in form.cmdp.limits:
            keys, pairs = limit.cost.keys, form.actions.mdp.pairs
            by_pair = np.bincount(keys[keys < pairs], limit.cost.weights[keys < pairs], pairs)
            if (keys >= pairs).any() or by_pair.min() < 0 or limit.bound < 0:
                raise InputError(
                    f"{prefix}{limit.name}: with several loops, a constraint can only be an upper limit on "
                    "energy or attempts, in any slot"
                )
            (used,) = by_pair.nonzero()
            yield prefix + limit.name, limit.bound, form.actions.link[used], by_pair[used].astype(float)


def _usable(forms: Sequence[tuple[str, Formulation]], links: int) -> NDArray[np.bool_]:
    usable = np.ones(links, bool)
    for prefix, form in forms:
        for stated in form.stated:
            if stated.allowed is not None:
                if len(stated.allowed) > 1:
                    raise InputError(
                        f"{prefix}{stated.label}: with several loops the design makes the slotframe"
                    )
                usable &= stated.allowed[0, form.actions.pair]
    return usable


def _tariffs(study: Study, weight: float, columns: int) -> dict[int, Tariff]:
    on_arrival, lags = study.on_arrival, lags_of(study)
    periods, delays = np.array(
        [(duration_of(one, study.slot), lag) for one in lags for lag in lags[one].values()]
    ).T
    # Closer together near 0, where most designs are.
    shares = np.linspace(0, 1, columns) ** 2
    upper, lower = tabulate(
        study.plant, study.cost, periods, delays, study.slot if on_arrival else None, shares
    )
    least = upper if study.rank_by == "upper-bound" else lower
    unknown = _least_misses(study, max(lags)) if on_arrival else np.zeros(1)
    tariffs, first = {}, 0
    for period, deadlines in lags.items():
        rows = first + np.searchsorted(list(deadlines), np.arange(max(deadlines) + 1))
        first += len(deadlines)
        misses, late = upper.misses[rows[0]], np.zeros((columns, max(deadlines)))
        cost = upper.known[rows] + misses * upper.unknown[rows].sum(axis=1)
        floor = least.known[rows] + (np.maximum.outer(unknown, misses) * least.unknown[rows]).sum(axis=1)
        if on_arrival:
            late[:, 1:] = upper.unknown[rows[0], : period - 1].cumsum(axis=0).T
        if np.isfinite(cost[-1, 0]):
            tariffs[period] = Tariff(misses, weight * cost, weight * late, weight * floor)
    if not tariffs:
        raise InputError(
            f"search: the loop from {study.source!r} has no period at which it can be controlled"
        )
    return tariffs


def _least_misses(study: Study, slots: int) -> Any:
    """Return the least probability that a packet has not arrived within 1, 2, ... slots."""
    network = at_best(study.network)
    actions = Actions(network, network.index(study.source), network.index(study.sink), slots)
    return Formulation(actions, [], None).cmdp.certificate(np.ones(1)).values[-2::-1, actions.source]
