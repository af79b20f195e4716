"""The tables of a study, and the values that each stands for."""

from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

import lqg
from cmdp_lp import limits
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base.durations import parse_duration
from cmdp_lp.formats.base.text import require_decoded, shown
from cmdp_lp.formats.matrices.values import read_matrices
from cmdp_lp.formats.networks import options
from cmdp_lp.formats.networks.links import assemble, chance, number_nodes
from cmdp_lp.formats.networks.network import read_network
from cmdp_lp.formats.studies.schema import Amount, Name, Section, keys_of, located, node_in, validated
from cmdp_lp.formats.tables.table import CellError
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.forwarding.base.trace import Tally
from lqg.model.plant import check_pair


class RouteTable(Section):
    """What `[network]` says besides its links."""

    source: Name
    sink: Name
    slot: Any
    energy_per_second: Amount | None = None


class NetworkTable(RouteTable):
    """`[network]`. The options of `read_network` are checked by it."""

    links: Any
    values: Any = None
    column: Any = None
    columns: Any = None
    names: Any = None
    percent: Any = None
    two_way: Any = None
    round_trip: Any = None
    skip_missing: Any = None
    encoding: Any = None
    sheet: Any = None
    channels: Any = None
    since: Any = None
    until: Any = None
    hopping: Any = None
    prior: Any = None


class _Link(Section):
    src: Name
    dst: Name
    pdr: Any = None
    loss: Any = None
    energy: Amount = 1.0


class _PlantTable(Section):
    A: Any
    B: Any
    C: Any
    process_noise: Any
    measurement_noise: Any


class _CostTable(Section):
    Q: Any
    R: Any
    N: Any = None


class _Range(Section):
    first: Any = Field(alias="from")
    to: Any
    step: Any = None


class _SearchTable(Section):
    period: Any = None
    lag: Any = "free"
    criterion: Literal["per-second", "per-sample"] = "per-second"
    rank_by: Literal["expected", "upper-bound"] = "expected"
    actuation: Literal["fixed-lag", "on-arrival"] = "fixed-lag"
    holdout: Any = None
    window: Any = None


_TABLES: dict[str, type[Section]] = {
    "network": NetworkTable,
    "plant": _PlantTable,
    "cost": _CostTable,
    "search": _SearchTable,
}
HOMES = {key: f"[{name}]" for name, model in _TABLES.items() for key in keys_of(model)}
_LAGS = ("free", "period")


def network_from(table: NetworkTable, folder: Path, place: str) -> Network:
    """Return the network that `links` names or lists."""
    given = {name: getattr(table, name) for name in options.NAMES}
    settings = options.Options.checked(given, place)
    if isinstance(table.links, str):
        path = require_decoded(table.links, f"{place} links").strip()
        with located(f"{place} links"):
            return read_network(folder / path.replace("\\", "/"), **given)
    if not isinstance(table.links, list) or not table.links:
        raise InputError(
            f"{place} links: expected the name of a file, or a list such as "
            f'[{{src = "a", dst = "b", pdr = 0.7}}], not {shown(table.links)}'
        )
    settings.refuse(
        [name for name in options.NAMES if name not in ("percent", "two_way", "round_trip")],
        place,
        "links listed inline",
    )
    places = [f"{place} link {number}" for number in range(1, len(table.links) + 1)]
    rows = [_link(entry, settings.percent, where) for entry, where in zip(table.links, places, strict=True)]
    senders, receivers, chances, energies = zip(*rows, strict=True)
    nodes, ends = number_nodes(senders, receivers)
    pdr, loss = np.array(chances).T
    return assemble(place, Tally(nodes, ends, pdr, loss, energies), settings, places.__getitem__)


def _link(entry: Any, percent: bool, place: str) -> tuple[str, str, tuple[float, float], float]:
    link = validated(_Link, entry, place)
    if (link.pdr is None) == (link.loss is None):
        raise InputError(f"{place}: give exactly one of pdr and loss")
    kind = "loss" if link.pdr is None else "pdr"
    try:
        chances = chance(str(getattr(link, kind)), kind, percent)
    except CellError as error:
        raise InputError(f"{place}: {kind} {error}") from None
    src, dst = (node_in(None, end, place) for end in (link.src, link.dst))
    if not (src and dst):
        raise InputError(f"{place}: a node's name is empty")
    return src, dst, chances, link.energy


def plant_from(plant_data: Any, cost_data: Any, folder: Path | None, name: str) -> tuple[lqg.Plant, lqg.Cost]:
    """Return the plant and the cost. Matrices in files are sought in `folder`."""
    given = dict(validated(_PlantTable, plant_data, f"{name}, [plant]", HOMES))
    given |= validated(_CostTable, cost_data, f"{name}, [cost]", HOMES)
    if given["N"] is None:
        del given["N"]
    matrices = read_matrices(given, folder, name)
    weights = matrices.pop("Q"), matrices.pop("R"), matrices.pop("N", None)
    with located(f"{name}, [plant]"):
        plant = lqg.Plant(**matrices)
    with located(f"{name}, [cost]"):
        cost = lqg.Cost(*weights)
        check_pair(plant, cost)
    return plant, cost


def criterion_from(data: Any, name: str) -> str:
    """Return the criterion in `[search]`, which means something without a network too."""
    return validated(_SearchTable, data, f"{name}, [search]", HOMES).criterion


def search_from(data: Any, slot: float, name: str) -> dict[str, Any]:
    """Return what `[search]` says, as arguments for `Study`."""
    place = f"{name}, [search]"
    table = validated(_SearchTable, data, place, HOMES)
    lag = table.lag
    if lag not in _LAGS:
        if isinstance(lag, str) and not any(map(str.isdigit, lag)):
            raise InputError(
                f'{place} lag: expected "free", "period" or a duration, '
                f"not {shown(lag)}{suggestion(lag, _LAGS)}"
            )
        lag = positive_duration(lag, f"{place} lag")
    periods = None if table.period is None else _periods(table.period, slot, f"{place} period")
    limits.SLOTS.check(max(periods or [0]) / slot, f"{place} period")
    return {name: getattr(table, name) for name in ("criterion", "rank_by", "actuation")} | {
        "periods": periods,
        "lag": lag,
        "holdout": None if table.holdout is None else _share(table.holdout, f"{place} holdout"),
        "window": None if table.window is None else positive_duration(table.window, f"{place} window"),
    }


def _share(value: Any, place: str) -> float:
    try:
        return chance(str(value), "pdr", False)[0]
    except CellError:
        raise InputError(f'{place}: expected a share such as "50%" or 0.5, not {shown(value)}') from None


def positive_duration(value: Any, place: str) -> float:
    """Return a duration in seconds that must not be zero."""
    seconds = parse_duration(value, place)
    if seconds == 0:
        raise InputError(f"{place}: the duration must be longer than 0")
    return seconds


def _periods(value: Any, slot: float, place: str) -> tuple[float, ...]:
    if not isinstance(value, dict):
        listed = value if isinstance(value, list) else [value]
        if not listed:
            raise InputError(f"{place}: the list is empty; name a period, or leave the key out")
        limits.SWEEP.check(len(listed), place)
        return tuple(positive_duration(period, place) for period in listed)
    span = validated(_Range, value, place)
    written = {"from": span.first, "to": span.to, "step": slot if span.step is None else span.step}
    # Stepping in decimals reaches 0.29 where floats would give 0.29000000000000004.
    first, last, step = (Fraction(repr(positive_duration(written[key], f"{place}.{key}"))) for key in written)
    if last < first:
        raise InputError(f"{place}: `to` is shorter than `from`; swap them, or check their units")
    count = (last - first) // step + 1
    limits.SWEEP.check(count, place)
    return tuple(float(first + number * step) for number in range(count))
