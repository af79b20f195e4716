"""The design of several loops as one JSON document that needs no other file."""

import math
from dataclasses import asdict
from typing import Annotated, Any, Literal

from pydantic import Field

import lqg
from cmdp_lp.codesign.several.design import MultiDesign
from cmdp_lp.codesign.several.outcome import LoopOutcome
from cmdp_lp.codesign.several.study import MultiStudy
from cmdp_lp.codesign.study import count_slots
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.documents import check_version
from cmdp_lp.formats.schedules.schedule import in_files
from cmdp_lp.formats.studies.replay import tupled
from cmdp_lp.formats.studies.schema import (
    Amount,
    Count,
    Name,
    Probability,
    Seconds,
    Section,
    StoredChecks,
    located,
    validated,
)
from cmdp_lp.formats.studies.study import study_from_dict, study_to_dict
from cmdp_lp.forwarding.analysis.crosscheck import Checks
from cmdp_lp.forwarding.base.network import ByNode, node_key
from cmdp_lp.scheduling.base.check import Radios
from cmdp_lp.scheduling.base.schedule import Cell, Schedule, Timing
from lqg.model.checks import stride

FORMAT = "cmdp-lp design of several loops"
VERSION = 1
_COSTS = ("cost", "cost_lower", "cost_upper", "alone")


class _Loop(Section):
    name: str
    period: Seconds
    offset: Amount
    lag: Seconds
    reliability: Probability
    miss_probability: Probability
    energy: Amount
    cost: float | None
    cost_lower: float | None
    cost_upper: float | None
    critical_reliability: Probability | None
    stability: Literal["stable", "not guaranteed", "unstable"]
    expected_cost: Annotated[list[float], Field(min_length=2, max_length=2)] | None
    arrivals: Annotated[list[list[Probability]], Field(min_length=1)]
    alone: float | None
    controller: Any


class _Cell(Section):
    slot: Count
    channel_offset: Count
    src: Name
    dst: Name
    loop: str
    probability: Probability
    energy: Amount | None


class _Document(Section):
    format: str
    version: int
    versions: dict[str, str]
    cost: float | None
    lower_bound: float | None
    slotframe: Count
    warnings: list[str]
    checks: Any
    prices: dict[str, float]
    node_energy: dict[str, Amount]
    node_load: dict[str, Probability]
    loops: list[Any]
    cells: list[Any]
    study: Any


def multi_design_to_dict(design: MultiDesign) -> dict[str, Any]:
    """Return the document. The loops' timings in slots follow from those in seconds."""
    controllers = {name: one.to_dict() for name, one in design.controllers.items()}
    return {
        "format": FORMAT,
        "version": VERSION,
        **{
            key: getattr(design, key)
            for key in ("versions", "cost", "lower_bound", "slotframe", "warnings", "prices")
        },
        "checks": asdict(design.checks),
        **{
            key: {node_key(node): value for node, value in getattr(design, key).items()}
            for key in ("node_energy", "node_load")
        },
        "loops": [
            asdict(one) | {"alone": design.alone[one.name], "controller": controllers.get(one.name)}
            for one in design.loops
        ],
        "cells": [in_files(cell)._asdict() for cell in design.schedule.cells],
        "study": study_to_dict(design.study),
    }


def multi_design_from_dict(data: dict[str, Any], name: str) -> MultiDesign:
    """Return the design in a document, if its parts fit one another."""
    check_version(data.get("version"), VERSION, name)
    stored = validated(_Document, data, name)
    study = study_from_dict(stored.study, f"{name}, study")
    listed = [validated(_Loop, one, f"{name}, loops[{at}]") for at, one in enumerate(stored.loops)]
    if not isinstance(study, MultiStudy) or [one.name for one in listed] != list(study.loops):
        raise InputError(f"{name}, loops: they must be those of its study, in order")
    loops, alone, timings, controllers = [], {}, {}, {}
    for one in listed:
        values = dict(one) | {key: math.inf for key in _COSTS if getattr(one, key) is None}
        alone[one.name], controller = values.pop("alone"), values.pop("controller")
        if one.critical_reliability is None:
            values["critical_reliability"] = math.nan
        values["arrivals"] = tuple(map(tuple, one.arrivals))
        loops.append(LoopOutcome(**tupled(values)))
        with located(f"{name}, loop {one.name!r}"):
            timings[one.name] = _timing(one, study.slot, stored.slotframe)
            if (controller is None) != (stored.cost is None):
                raise InputError("it must have a controller if, and only if, the design has a cost")
            if controller is not None:
                controllers[one.name] = _controller(one, study, timings[one.name])
    places = [f"{name}, cells[{at}]" for at in range(len(stored.cells))]
    cells = [Cell(**dict(validated(_Cell, *one))) for one in zip(stored.cells, places, strict=True)]
    schedule = Schedule(stored.slotframe, cells, timings, places=places)
    with located(name):
        Radios(schedule, study.network, list(study.loops))  # for its messages about cells that do not fit
        if not stored.node_energy.keys() == stored.node_load.keys() == set(study.network.nodes):
            raise InputError("node_energy and node_load must each list the network's nodes")
    return MultiDesign(
        study,
        math.inf if stored.cost is None else stored.cost,
        math.inf if stored.lower_bound is None else stored.lower_bound,
        schedule,
        tuple(loops),
        alone,
        stored.prices,
        Checks(**dict(validated(StoredChecks, stored.checks, f"{name}, checks"))),
        ByNode(stored.node_energy.items()),
        ByNode(stored.node_load.items()),
        tuple(stored.warnings),
        controllers,
        stored.versions,
    )


def _timing(loop: _Loop, slot: float, slotframe: int) -> Timing:
    period, offset, deadline = (count_slots(time, slot) for time in (loop.period, loop.offset, loop.lag))
    if not (offset < period >= deadline > 0 == slotframe % period):
        raise InputError("its period must divide the slotframe, and hold its offset and its lag")
    if set(map(len, loop.arrivals)) != {deadline}:
        raise InputError(f"arrivals: expected rows of {deadline}, one for each slot of the lag")
    return Timing(period, offset, deadline)


def _controller(loop: _Loop, study: MultiStudy, timing: Timing) -> lqg.Controller:
    controller, own = lqg.Controller.from_dict(loop.controller), study.loops[loop.name]
    slots = timing.deadline // stride(own.slot, own.plant.dt) if own.on_arrival else None
    times = (controller.period, loop.period), (controller.lag, loop.lag)
    if controller.slots != slots or not all(math.isclose(*pair) for pair in times):
        raise InputError("its controller is for another period, lag or actuation")
    return controller
