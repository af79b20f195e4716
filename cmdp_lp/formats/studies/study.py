"""Study files, files of constraints, and the form in which a study is stored with its design."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

import lqg
from cmdp_lp.codesign.study import Study
from cmdp_lp.codesign.tracking import Tracking
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.documents import check_version, check_versioned, read_toml
from cmdp_lp.formats.base.text import FilePath, warn
from cmdp_lp.formats.studies import bare_numbers, constraints
from cmdp_lp.formats.studies.schema import Amount, Count, Name, Section, located, node_in, validated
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
# 2 adds `hopping` and `actuation`; 3 adds D, dt, delay and [controller]. The least that will do is written.
_STORED_VERSION = 3
_A_STUDY = "a study: a .toml file that names the links and the plant, such as `cmdp-lp init` writes"


class _Document(Section):
    version: Any = VERSION
    network: Any = None
    plant: Any = None
    cost: Any = None
    controller: Any = None
    search: Any = Field(default_factory=dict)
    constraints: Any = Field(default_factory=list)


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


def read_study(
    path: FilePath,
    *,
    encoding: str | None = None,
    hopping: str | Sequence[int] | None = None,
    prior: str | None = None,
) -> Study:
    """Read a study: a TOML file with `[network]`, `[plant]` and `[cost]`.

    `[controller]`, `[search]` and `[[constraints]]` are optional. Other files are sought beside this one.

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
    document = _document(read_toml(path, _A_STUDY, encoding), name, ("network", "plant", "cost"))
    place = f"{name}, [network]"
    table = validated(NetworkTable, document.network, place, HOMES)
    given = {key: value for key, value in (("hopping", hopping), ("prior", prior)) if value is not None}
    network = network_from(table.model_copy(update=given), folder, place)
    written = table.slot, document.search, document.constraints
    try:
        study = _study(document, table, network, folder, name)
    except InputError as error:
        if not bare_numbers.is_about_time(str(error).removeprefix(name)):
            raise
        raise InputError("; ".join([str(error), *bare_numbers.doubts(*written)])) from None
    for doubt in bare_numbers.doubts(*written, longest_period=study.pairs()[-1][0]):
        warn(f"{name}: {doubt}")
    return study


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
    for table in required:
        if getattr(document, table) is None:
            raise InputError(
                f"{name}: the table [{table}] is missing; `cmdp-lp init` writes a study to start from"
            )
    return document


def _study(document: _Document, route: RouteTable, network: Network, folder: Path | None, name: str) -> Study:
    place = f"{name}, [network]"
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


def study_to_dict(study: Study) -> dict[str, Any]:
    """Return a study as plain JSON values that need no other file and lose no digit.

    With a holdout, the network is that of the earlier part of the trace.

    Raises
    ------
    InputError
        If a constraint is of a class of the user's own.
    """
    network, plant, cost = study.split()[0].network, study.plant, study.cost
    nodes = [node_key(node) for node in network.nodes]
    links: dict[str, Any] = {
        end: [nodes[at] for at in getattr(network, end).tolist()] for end in ("src", "dst")
    }
    links |= _lists(network, "pdr", "loss", "energy")
    if hopping := network.hopping:
        links = {key: column * len(hopping.channels) for key, column in links.items()}
        links |= {"pdr": hopping.pdr.ravel().tolist(), "loss": hopping.loss.ravel().tolist()}
        links["channel"] = np.repeat(hopping.channels, len(network.src)).tolist()
    rate, tracking = study.energy_per_second, study.tracking
    more = {name: value for name, value in _lists(plant, "D", "dt", "delay").items() if np.any(value)}
    return {
        "format": FORMAT,
        "version": _STORED_VERSION if more or tracking else 2 if hopping or study.on_arrival else 1,
        "network": {
            "source": node_key(study.source),
            "sink": node_key(study.sink),
            "slot": float(study.slot),
            "energy_per_second": None if rate is None else float(rate),
            "nodes": nodes,
            "links": links,
            "skipped": dict(network.skipped),
            **({"hopping": list(hopping.sequence)} if hopping else {}),
        },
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


def study_from_dict(data: Any, place: str = "study") -> Study:
    """Return the study in a document from `study_to_dict`. `place` starts any message."""
    stored = check_versioned(data, FORMAT, _STORED_VERSION, place)
    document = _document(
        {key: stored[key] for key in stored if key not in ("format", "version")},
        place,
        ("network", "plant", "cost"),
    )
    table = validated(_StoredNetwork, document.network, f"{place}, [network]")
    return _study(document, table, _stored_network(table, f"{place}, [network] links"), None, place)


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
