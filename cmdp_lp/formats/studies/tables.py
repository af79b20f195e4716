"""The tables of a study, and the values that each stands for."""

from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

import lqg
from cmdp_lp import limits
from cmdp_lp.codesign.tracking import Tracking
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base.durations import parse_duration
from cmdp_lp.formats.base.text import require_decoded, shown
from cmdp_lp.formats.matrices.values import parse_matrix, read_matrices
from cmdp_lp.formats.networks import options
from cmdp_lp.formats.networks.links import assemble, chance, number_nodes
from cmdp_lp.formats.networks.network import read_network
from cmdp_lp.formats.studies.schema import Amount, Name, Section, keys_of, located, node_in, validated
from cmdp_lp.formats.tables.table import CellError
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.forwarding.base.trace import Tally
from lqg.model.plant import check_pair
from lqg.model.systems import realise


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
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    num: Any = None
    den: Any = None
    process_noise: Any = None
    input_noise: Any = None
    measurement_noise: Any
    dt: Any = None
    delay: Any = None


class _CostTable(Section):
    Q: Any
    R: Any
    N: Any = None
    on: Literal["states", "outputs"] | None = None


class _ControllerTable(Section):
    track: Any
    loads: Literal["auto", "inputs", "outputs", "none"] = "auto"
    adaptation: Any = None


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
    "controller": _ControllerTable,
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
    place, of_cost = f"{name}, [plant]", f"{name}, [cost]"
    tables = (
        validated(_PlantTable, plant_data, place, HOMES),
        validated(_CostTable, cost_data, of_cost, HOMES),
    )
    given = {key: value for table in tables for key, value in table if value is not None}
    readers = {"dt": positive_duration, "delay": parse_duration}
    times = {key: read(given.pop(key), f"{place} {key}") for key, read in readers.items() if key in given}
    is_ratio = "num" in given or "den" in given
    on_outputs = given.pop("on", "outputs" if is_ratio else "states") == "outputs"
    if is_ratio and not on_outputs:
        raise InputError(f"{of_cost} on: a transfer function's states are arbitrary, so Q weighs its outputs")
    if on_outputs and "N" in given:
        raise InputError(f"{of_cost} N: weighs states against inputs, but Q is on the outputs; leave N out")
    for key in ("A", "B", "C", "D", "process_noise") if is_ratio else ():
        if key in given:
            advice = "input_noise instead" if key == "process_noise" else "either num and den, or A, B and C"
            raise InputError(f"{place} {key}: a transfer function has no states of its own; give {advice}")
    for key in (*(("num", "den", "input_noise") if is_ratio else "ABC"), "measurement_noise", "Q", "R"):
        if key not in given:
            raise InputError(f"{of_cost if key in ('Q', 'R') else place}: the key {key!r} is missing")
    if is_ratio:
        polynomials = [_polynomials(given.pop(key), key, folder, f"{place} {key}") for key in ("num", "den")]
        with located(place):
            realised = realise(*polynomials, discrete="dt" in times)
        given |= {key: matrix.tolist() for key, matrix in zip("ABCD", realised, strict=True)}
    if type(given.get("D")) in (int, float) and not given["D"]:
        del given["D"]  # As in MATLAB, 0 fits any shape.
    matrices = read_matrices(given, folder, name, on_outputs=on_outputs)
    Q, R, N = matrices.pop("Q"), matrices.pop("R"), matrices.pop("N", None)
    with located(place):
        plant = lqg.Plant(**matrices, dt=times.get("dt"), delay=times.get("delay", 0.0))
    with located(of_cost):
        if not on_outputs and len(Q) == len(plant.C) != len(plant.A):
            raise InputError(
                f"Q: is {len(Q)}×{len(Q)}, but must be {len(plant.A)}×{len(plant.A)} to match A; "
                'to weigh the outputs, add on = "outputs"'
            )
        cost = lqg.Cost.on_outputs(plant, Q, R) if on_outputs else lqg.Cost(Q, R, N)
        check_pair(plant, cost)
    return plant, cost


def _polynomials(value: Any, key: str, folder: Path | None, place: str) -> Any:
    """Return one polynomial's coefficients, or a table of them by output and input."""

    def coefficients(written: Any) -> Any:
        found = parse_matrix(written, key, folder, place)
        if found.ndim == 2 and len(found) > 1:
            raise InputError(
                f"{place}: expected one row of coefficients; with several inputs or outputs, give a list of "
                "them for each output and input, as in [[[1], [2, 1]]]"
            )
        return found.ravel()

    rows = value if isinstance(value, list) and all(isinstance(row, list) for row in value) else []
    if any(isinstance(entry, list | str) for row in rows for entry in row):
        return [list(map(coefficients, row)) for row in rows]
    return coefficients(value)


def tracking_from(data: Any, outputs: int, name: str) -> Tracking | None:
    """Return what `[controller]` asks for, of a plant with so many outputs."""
    if data is None:
        return None
    place = f"{name}, [controller]"
    table = validated(_ControllerTable, data, place, HOMES)
    seconds = None if table.adaptation is None else positive_duration(table.adaptation, f"{place} adaptation")
    with located(place):
        return Tracking(track=table.track, loads=table.loads, adaptation=seconds).checked(outputs)


def choices_from(data: Any, name: str) -> tuple[str, str]:
    """Return the criterion and the actuation in `[search]`, which mean something without a network too."""
    table = validated(_SearchTable, data, f"{name}, [search]", HOMES)
    return table.criterion, table.actuation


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
