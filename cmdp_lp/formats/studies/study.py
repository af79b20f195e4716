"""Study files, files of constraints, and the form in which a study is stored with its design."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

import lqg
from cmdp_lp.codesign.several.study import MultiStudy
from cmdp_lp.codesign.study import Study
from cmdp_lp.codesign.tracking import Tracking
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.documents import check_version, check_versioned, read_toml
from cmdp_lp.formats.base.text import FilePath, require_decoded, shown, warn
from cmdp_lp.formats.schedules.schedule import loop_key
from cmdp_lp.formats.studies import bare_numbers, constraints
from cmdp_lp.formats.studies.schema import Amount, Count, Name, Section, keys_of, located, node_in, validated
from cmdp_lp.formats.studies.tables import (
    HOMES,
    NetworkTable,
    RouteTable,
    choices_from,
    network_from,
    plant_from,
    positive_duration,
    search_from,
    tracking_from,
)
from cmdp_lp.forwarding.base.hopping import hopping_sequence
from cmdp_lp.forwarding.base.network import Network, build_network, node_key
from cmdp_lp.forwarding.formulation.constraints import Constraint

FORMAT = "cmdp-lp study"
VERSION = 1
# 2 adds `hopping` and `actuation`; 3 adds D, dt, delay and [controller]; 4 adds [[loop]].
# The least that will do is written.
_STORED_VERSION = 4
_WHOLE = ("network", "plant", "cost")
_A_STUDY = "a study: a .toml file that names the links and the plant, such as `cmdp-lp init` writes"


class _Document(Section):
    version: Any = VERSION
    network: Any = None
    plant: Any = None
    cost: Any = None
    controller: Any = None
    search: Any = Field(default_factory=dict)
    constraints: Any = Field(default_factory=list)
    loop: Any = None


class _LoopTable(Section):
    name: Annotated[str, Field(min_length=1)]
    source: Name
    sink: Name = None
    weight: Annotated[float, Field(gt=0)] = 1.0
    energy_per_second: Amount | None = None
    plant: Any = None
    cost: Any = None
    controller: Any = None
    search: Any = Field(default_factory=dict)
    constraints: Any = Field(default_factory=list)


class _Shared(Section):
    """How `[network]` differs when there are `[[loop]]` tables."""

    source: Name = None
    sink: Name = None
    channel_offsets: Annotated[int, Field(ge=1, lt=2**31)] = 16


class _SharedNetwork(_Shared, NetworkTable):
    pass


_HOMES = HOMES | {"channel_offsets": "the [network] of a study with [[loop]] tables"}
_LOOP_HOMES = {key: home.replace("[", "[loop.") for key, home in HOMES.items()} | dict.fromkeys(
    keys_of(_SharedNetwork), "[network]"
)


class _ConstraintsDocument(Section):
    version: Any = VERSION
    constraints: Any


_Probability = Annotated[float, Field(ge=0, le=1)]


class _StoredLinks(Section):
    src: list[Name]
    dst: list[Name]
    pdr: list[_Probability]
    loss: list[_Probability]
    energy: list[Amount]
    channel: list[Count] | None = None


class _StoredNetwork(RouteTable):
    nodes: list[Name]
    links: Any
    skipped: dict[str, int]
    hopping: Any = None


class _StoredSharedNetwork(_Shared, _StoredNetwork):
    pass


def read_study(
    path: FilePath,
    *,
    encoding: str | None = None,
    hopping: str | Sequence[int] | None = None,
    prior: str | None = None,
) -> Study | MultiStudy:
    """Read a study: a TOML file with `[network]`, `[plant]` and `[cost]`.

    `[controller]`, `[search]` and `[[constraints]]` are optional. Other files are sought beside this one.
    With `[[loop]]` tables, which have a plant and a cost each, it is a `MultiStudy`.

    Parameters
    ----------
    path
        The file.
    encoding
        Its code page, if it is not Unicode and has no first line such as ``# encoding: cp1252``.
    hopping, prior
        As in `read_network`, in place of what `[network]` says.

    Raises
    ------
    InputError
        Naming the file, the table and the key that is wrong.
    """
    name, folder = str(path), Path(path).parent
    document = _document(read_toml(path, _A_STUDY, encoding), name, _WHOLE)
    place = f"{name}, [network]"
    model = NetworkTable if document.loop is None else _SharedNetwork
    table = validated(model, document.network, place, _HOMES)
    given = {key: value for key, value in (("hopping", hopping), ("prior", prior)) if value is not None}
    network = network_from(table.model_copy(update=given), folder, place)
    try:
        study = _whole(document, table, network, folder, name)
    except InputError as error:
        if not bare_numbers.is_about_time(str(error).removeprefix(name)):
            raise
        raise InputError("; ".join([str(error), *_doubts(document, table.slot)])) from None
    for doubt in _doubts(document, table.slot, study.pairs()[-1][0] if isinstance(study, Study) else None):
        warn(f"{name}: {doubt}")
    return study


def _doubts(document: _Document, slot: Any, longest_period: float | None = None) -> Iterator[str]:
    shared = bare_numbers.doubts(slot, document.search, document.constraints, longest_period)
    yield from shared
    for loop in document.loop if isinstance(document.loop, list) else ():
        own = bare_numbers.doubts(slot, loop.get("search"), []) if isinstance(loop, dict) else []
        yield from (f"loop {shown(loop.get('name'))}, {one}" for one in own if "[search]" in one)


def read_plant(path: FilePath, *, encoding: str | None = None) -> tuple[lqg.Plant, lqg.Cost]:
    """Read only `[plant]` and `[cost]` from a study. The parameters are those of `read_study`."""
    document = _document(read_toml(path, _A_STUDY, encoding), str(path), ("plant", "cost"))
    return plant_from(document.plant, document.cost, Path(path).parent, str(path))


def read_tracking(path: FilePath, outputs: int) -> Tracking | None:
    """Read only `[controller]` from a study whose plant has so many outputs."""
    return tracking_from(_document(read_toml(path, _A_STUDY), str(path), ()).controller, outputs, str(path))


def read_choices(path: FilePath) -> tuple[str, str]:
    """Read only the criterion and the actuation from a study's `[search]`."""
    return choices_from(_document(read_toml(path, _A_STUDY), str(path), ()).search, str(path))


def read_constraints(path: FilePath, *, encoding: str | None = None) -> list[Constraint]:
    """Read a TOML file that has only `[[constraints]]` tables, for a single forwarding problem.

    Unlike in a study, amounts are per packet, times are given as `slots`, and a lifetime states its
    `period`. The parameters are those of `read_study`.
    """
    data = read_toml(path, "a .toml file of [[constraints]] tables", encoding)
    check_version(data.get("version", VERSION), VERSION, str(path))
    if "network" in data or "plant" in data:
        raise InputError(
            f"{path}: this is a study, whose amounts are per second; put the constraints in a file of "
            "their own, with amounts per packet"
        )
    return constraints.from_tables(validated(_ConstraintsDocument, data, str(path)).constraints, str(path))


def _document(data: dict[str, Any], name: str, required: tuple[str, ...]) -> _Document:
    # A newer version may have keys that are unknown here, so it is refused first.
    check_version(data.get("version", VERSION), VERSION, name)
    document = validated(_Document, data, name, HOMES)
    if document.loop is not None:
        if "network" not in required:
            raise InputError(
                f"{name}: this study has [[loop]] tables, but one with one [plant] is needed here"
            )
        for table in ("plant", "cost", "controller"):
            if getattr(document, table) is not None:
                raise InputError(
                    f"{name}: with [[loop]] tables, each has its own [loop.{table}], not [{table}]"
                )
        required = ("network",)
    for table in required:
        if getattr(document, table) is None:
            raise InputError(
                f"{name}: the table [{table}] is missing; `cmdp-lp init` writes a study to start from"
            )
    return document


def _whole(
    document: _Document, table: RouteTable, network: Network, folder: Path | None, name: str
) -> Study | MultiStudy:
    place = f"{name}, [network]"
    if not isinstance(table, _Shared):
        return _study(document, table, network, folder, name, place)
    if table.source is not None:
        raise InputError(f"{place} source: each [[loop]] has its own; move it there")
    if not isinstance(document.loop, list) or not document.loop:
        raise InputError(f"{name}: start each loop with [[loop]], in double brackets")
    # What the loops inherit is read first, so that a mistake in it is not laid at a loop's door.
    slot = positive_duration(table.slot, f"{place} slot")
    sink = None if table.sink is None else node_in(network, table.sink, f"{place} sink")
    search_from(document.search, slot, name)
    loops: dict[str, Study] = {}
    weights: dict[str, float] = {}
    for number, entry in enumerate(document.loop, 1):
        given = entry.get("name") if isinstance(entry, dict) else None
        where = f"{name}, loop {shown(given) if isinstance(given, str) and given else number}"
        loop = _loop(entry, where, sink, document.search)
        if loop_key(loop.name) in map(loop_key, loops):
            raise InputError(f"{where}: an earlier loop has this name; give each its own")
        route = table.model_copy(update=loop.model_dump(include={"source", "sink", "energy_per_second"}))
        loops[loop.name], weights[loop.name] = _study(loop, route, network, folder, where, where), loop.weight
    rules = constraints.from_tables(document.constraints, name, network, slot)
    with located(name):
        return MultiStudy(
            loops,
            weights=weights,
            energy_per_second=table.energy_per_second,
            constraints=rules,
            channel_offsets=table.channel_offsets,
        )


def _loop(entry: Any, place: str, sink: str | None, search: dict[str, Any]) -> _LoopTable:
    """Return a `[[loop]]` with the defaults filled in."""
    loop = validated(_LoopTable, entry, place, _LOOP_HOMES)
    require_decoded(loop.name, place)
    for table in ("plant", "cost"):
        if getattr(loop, table) is None:
            raise InputError(f"{place}: the table [loop.{table}] is missing")
    if loop.sink is None and sink is None:
        raise InputError(f"{place}: the key 'sink' is missing; give it here, or in [network] for all loops")
    own = search | loop.search if isinstance(loop.search, dict) else loop.search
    return loop.model_copy(update={"sink": sink if loop.sink is None else loop.sink, "search": own})


def _study(
    document: _Document | _LoopTable,
    route: RouteTable,
    network: Network,
    folder: Path | None,
    name: str,
    place: str,
) -> Study:
    source = node_in(network, route.source, f"{place} source")
    sink = node_in(network, route.sink, f"{place} sink")
    slot = positive_duration(route.slot, f"{place} slot")
    plant, cost = plant_from(document.plant, document.cost, folder, name)
    search = search_from(document.search, slot, name)
    rules = constraints.from_tables(document.constraints, name, network, slot)
    tracking = tracking_from(document.controller, len(plant.C), name)
    with located(name):
        return Study(
            network=network,
            source=source,
            sink=sink,
            slot=slot,
            plant=plant,
            cost=cost,
            energy_per_second=route.energy_per_second,
            constraints=tuple(rules),
            tracking=tracking,
            **search,
        )


def study_to_dict(study: Study | MultiStudy) -> dict[str, Any]:
    """Return a study as plain JSON values that need no other file and lose no digit.

    With a holdout, the network is that of the earlier part of the trace.

    Raises
    ------
    InputError
        If a constraint is of a class of the user's own.
    """
    if isinstance(study, MultiStudy):
        return {
            "format": FORMAT,
            "version": _STORED_VERSION,
            "network": _network_to_dict(study, study.network) | {"channel_offsets": study.channel_offsets},
            "constraints": [constraints.to_table(constraint) for constraint in study.constraints],
            "loop": [
                {"name": name, "weight": study.weights[name], **_ends(one), **_rate(one), **_tables(one)}
                for name, one in study.loops.items()
            ],
        }
    network, tables = study.split()[0].network, _tables(study)
    newer = study.tracking or tables["plant"].keys() & {"D", "dt", "delay"}
    return {
        "format": FORMAT,
        "version": 3 if newer else 2 if network.hopping or study.on_arrival else 1,
        "network": _ends(study) | _network_to_dict(study, network),
        **tables,
    }


def _ends(study: Study) -> dict[str, Any]:
    return {"source": node_key(study.source), "sink": node_key(study.sink)}


def _rate(study: Study | MultiStudy) -> dict[str, Any]:
    return {"energy_per_second": None if study.energy_per_second is None else float(study.energy_per_second)}


def _network_to_dict(study: Study | MultiStudy, network: Network) -> dict[str, Any]:
    nodes = [node_key(node) for node in network.nodes]
    links: dict[str, Any] = {
        end: [nodes[at] for at in getattr(network, end).tolist()] for end in ("src", "dst")
    }
    links |= _lists(network, "pdr", "loss", "energy")
    if hopping := network.hopping:
        links = {key: column * len(hopping.channels) for key, column in links.items()}
        links |= {"pdr": hopping.pdr.ravel().tolist(), "loss": hopping.loss.ravel().tolist()}
        links["channel"] = np.repeat(hopping.channels, len(network.src)).tolist()
    return {
        "slot": float(study.slot),
        **_rate(study),
        "nodes": nodes,
        "links": links,
        "skipped": dict(network.skipped),
        **({"hopping": list(hopping.sequence)} if hopping else {}),
    }


def _tables(study: Study) -> dict[str, Any]:
    plant, cost, tracking = study.plant, study.cost, study.tracking
    more = {name: value for name, value in _lists(plant, "D", "dt", "delay").items() if np.any(value)}
    return {
        "plant": _lists(plant, "A", "B", "C", "process_noise", "measurement_noise") | more,
        "cost": _lists(cost, "Q", "R", "N"),
        **({"controller": _lists(tracking, "track", "loads", "adaptation")} if tracking else {}),
        "search": {
            "period": None if study.periods is None else [float(period) for period in study.periods],
            "lag": study.lag if isinstance(study.lag, str) else float(study.lag),
            "criterion": study.criterion,
            "rank_by": study.rank_by,
            **({"actuation": study.actuation} if study.on_arrival else {}),
        },
        "constraints": [constraints.to_table(constraint) for constraint in study.constraints],
    }


def _lists(holder: object, *names: str) -> dict[str, Any]:
    return {name: np.asarray(getattr(holder, name)).tolist() for name in names}


def study_from_dict(data: Any, place: str = "study") -> Study | MultiStudy:
    """Return the study in a document from `study_to_dict`. `place` starts any message."""
    stored = check_versioned(data, FORMAT, _STORED_VERSION, place)
    document = _document(
        {key: stored[key] for key in stored if key not in ("format", "version")}, place, _WHOLE
    )
    model = _StoredNetwork if document.loop is None else _StoredSharedNetwork
    table = validated(model, document.network, f"{place}, [network]")
    return _whole(document, table, _stored_network(table, f"{place}, [network] links"), None, place)


def _stored_network(table: _StoredNetwork, place: str) -> Network:
    links = validated(_StoredLinks, table.links, place)
    position = {node: at for at, node in enumerate(table.nodes)}
    if len({len(column) for _, column in links if column is not None}) > 1:
        raise InputError(f"{place}: the lists differ in length")
    if (links.channel is None) != (table.hopping is None):
        raise InputError(f"{place}: links have a `channel` if, and only if, the network has `hopping`")
    if len(position) < len(table.nodes) or not position.keys() >= {*links.src, *links.dst}:
        raise InputError(f"{place}: `nodes` must list each end of a link once")
    if not np.allclose(np.add(links.pdr, links.loss), 1, rtol=0, atol=1e-9):
        raise InputError(f"{place}: a link's pdr and loss do not add up to 1")
    src, dst = ([position[node] for node in end] for end in (links.src, links.dst))
    with located(place):
        return build_network(
            table.nodes,
            src,
            dst,
            pdr=links.pdr,
            loss=links.loss,
            energy=links.energy,
            skipped=table.skipped,
            hopping=None if table.hopping is None else hopping_sequence(table.hopping),
            channel=links.channel or 0,
        )
