"""A design as one JSON document that needs no other file."""

import math
from dataclasses import asdict
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

import lqg
from cmdp_lp.codesign.candidates import Candidate, record
from cmdp_lp.codesign.design import Design
from cmdp_lp.codesign.several.design import MultiDesign
from cmdp_lp.codesign.study import Study
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.documents import check_versioned, parse_json
from cmdp_lp.formats.base.output import to_json, write_text
from cmdp_lp.formats.base.text import FilePath, read_text
from cmdp_lp.formats.policies.policy import policy_from_dict, policy_to_dict
from cmdp_lp.formats.studies import several
from cmdp_lp.formats.studies.replay import replay_from_dict, replay_to_dict, tupled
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
from cmdp_lp.forwarding.base.network import ByNode, Link, Network, node_key
from cmdp_lp.forwarding.base.policy import Policy
from cmdp_lp.forwarding.base.validation import check_type
from cmdp_lp.mdp.core.arrays import Floats
from lqg.model.checks import stride

FORMAT = "cmdp-lp design"
VERSION = 2  # which adds phases, `weights` and `replay`, and is written only if it must be
_COSTS = ("cost", "cost_lower", "cost_upper")


class _Candidate(Section):
    period: Seconds
    lag: Seconds
    deadline: Count
    reliability: Probability
    miss_probability: Probability
    energy: float
    gap: float
    cost: float | None
    cost_lower: float | None
    cost_upper: float | None
    critical_reliability: Probability | None
    stability: Literal["stable", "not guaranteed", "unstable", "infeasible"]
    expected_cost: Annotated[list[float], Field(min_length=2, max_length=2)] | None
    phase: Count | None = None
    by_phase: Annotated[list[Probability], Field(min_length=1)] | None = None


class _LinkUse(Section):
    src: Name
    dst: Name
    pdr: float
    energy: float
    attempts: Amount


class _Document(Section):
    format: str
    version: int
    versions: dict[str, str]
    best: Any
    checks: Any
    warnings: list[str]
    ties: list[Any]
    prices: dict[str, float]
    node_energy: dict[str, Amount]
    link_use: list[Any]
    policy: Any
    controller: Any
    candidates: Annotated[list[Any], Field(min_length=1)]
    study: Any
    weights: list[list[Annotated[float, Field(ge=0, le=1)]]] | None = None
    replay: Any = None


def write_design(design: Design | MultiDesign, path: FilePath) -> None:
    """Save a design with its study as strict JSON, whole or not at all.

    Parameters
    ----------
    design
        The design of one loop or of several, stable or not.
    path
        The file. `read_design` gives every number back exactly, and the node names as strings.

    Raises
    ------
    InputError
        If the file cannot be written, or the study has a constraint of a class of your own.
    """
    if isinstance(design, MultiDesign):
        write_text(path, to_json(several.multi_design_to_dict(design)))
        return
    check_type(design, Design, "design")
    study, new = design.study, {"weights": None if design.weights is None else design.weights.tolist()}
    new["replay"] = design.replay and replay_to_dict(design.replay)
    needs_new = study.network.hopping or study.on_arrival or design.replay
    document = {
        "format": FORMAT,
        "version": VERSION if needs_new else 1,
        "versions": design.versions,
        "best": design.best and record(design.best),
        "checks": design.checks and asdict(design.checks),
        "warnings": design.warnings + design.caveats,
        "ties": [record(one) for one in design.ties],
        "prices": design.prices,
        "node_energy": {node_key(node): energy for node, energy in design.node_energy.items()},
        "link_use": [
            link._asdict() | {"src": node_key(link.src), "dst": node_key(link.dst), "attempts": attempts}
            for link, attempts in design.link_use.items()
        ],
        "policy": design.policy and policy_to_dict(design.policy),
        "controller": design.controller and design.controller.to_dict(),
        "candidates": [record(one) for one in design.candidates],
        "study": study_to_dict(design.study),
    }
    write_text(path, to_json(document | new if needs_new else document))


def read_design(path: FilePath) -> Design | MultiDesign:
    """Read a file from `write_design`, or the design.json of ``cmdp-lp design --out``.

    Nothing is solved again. The parts are checked to fit one another, but not to be optimal.

    Raises
    ------
    InputError
        If the file is damaged, is no design, or comes from a newer release.
    """
    name = str(path)
    data = parse_json(read_text(path), name)
    if isinstance(data, dict) and data.get("format") == several.FORMAT:
        return several.multi_design_from_dict(data, name)
    stored = validated(_Document, check_versioned(data, FORMAT, VERSION, name), name)
    study = study_from_dict(stored.study, f"{name}, study")
    if not isinstance(study, Study):
        raise InputError(f"{name}, study: it has [[loop]] tables, but the design is for one loop")
    candidates = [_candidate(one, f"{name}, candidates[{at}]") for at, one in enumerate(stored.candidates)]
    by_timing = {_timing(one): one for one in candidates}
    if list(by_timing) != sorted(map(_timing, candidates)):
        raise InputError(f"{name}, candidates: each must come once, in order of period and then lag")
    for at, one in enumerate(candidates):
        cycle = study.phases(one.period, one.phase or 0) or ()
        if cycle[:1] != (() if one.phase is None else (one.phase,)) or len(cycle) != len(one.by_phase or ()):
            raise InputError(f"{name}, candidates[{at}]: its phases do not fit the network's hopping")

    def listed(entry: Any, place: str) -> Candidate:
        """Return the object in `candidates` itself, as callers tell the winner by identity."""
        one = _candidate(entry, place)
        if by_timing.get(_timing(one)) != one or math.isinf(one.cost):
            raise InputError(f"{place}: it is not one of the stable candidates")
        return by_timing[_timing(one)]

    for key in ("policy", "controller", "checks"):
        if (getattr(stored, key) is None) != (stored.best is None):
            raise InputError(f"{name}: 'best' and {key!r} must both be given, or both be null")
    for node in stored.node_energy:
        study.network.index(node, f"{name}, node_energy")
    design = Design(
        study,
        None if stored.best is None else listed(stored.best, f"{name}, best"),
        tuple(candidates),
        ties=tuple(listed(one, f"{name}, ties[{at}]") for at, one in enumerate(stored.ties)),
        warnings=tuple(stored.warnings),
        prices=stored.prices,
        node_energy=ByNode(stored.node_energy.items()),
        link_use=dict(
            _link_use(one, study.network, f"{name}, link_use[{at}]") for at, one in enumerate(stored.link_use)
        ),
        versions=stored.versions,
        weights=_weights(stored.weights, f"{name}, weights"),
        replay=None if stored.replay is None else replay_from_dict(stored.replay, f"{name}, replay"),
        **({} if stored.best is None else _deployed(stored, name)),
    )
    _check_fit(design, name)
    return design


def _candidate(entry: Any, place: str) -> Candidate:
    values = dict(validated(_Candidate, entry, place))
    values |= {key: math.inf for key in _COSTS if values[key] is None}
    if values["critical_reliability"] is None:
        values["critical_reliability"] = math.nan
    return Candidate(**tupled(values))


def _timing(candidate: Candidate) -> tuple[float, float, int]:
    return candidate.period, candidate.lag, candidate.phase or 0


def _weights(rows: list[list[float]] | None, place: str) -> Floats | None:
    if rows is not None and len(set(map(len, rows))) != 1:
        raise InputError(f"{place}: expected rows of one length")
    return None if rows is None else np.array(rows)


def _link_use(entry: Any, network: Network, place: str) -> tuple[Link, float]:
    use = validated(_LinkUse, entry, place)
    link = Link(use.src, use.dst, use.pdr, use.energy)
    if all(network.links[at] != link for at in network.between(use.src, use.dst, place)):
        raise InputError(f"{place}: the network's link has another pdr or energy")
    return link, use.attempts


def _deployed(stored: _Document, name: str) -> dict[str, Any]:
    policy = policy_from_dict(stored.policy, f"{name}, policy")
    if not isinstance(policy, Policy):
        raise InputError(f"{name}, policy: a design holds one table, not a mixture")
    with located(f"{name}, controller"):
        controller = lqg.Controller.from_dict(stored.controller)
    checks = Checks(**dict(validated(StoredChecks, stored.checks, f"{name}, checks")))
    return {"policy": policy, "controller": controller, "checks": checks}


def _check_fit(design: Design, name: str) -> None:
    """Refuse a policy or a controller that was made for another design."""
    best, policy, controller = design.best, design.policy, design.controller
    if best is None or policy is None or controller is None:
        return
    if not (math.isclose(controller.period, best.period) and math.isclose(controller.lag, best.lag)):
        raise InputError(f"{name}, controller: its period and lag are not those of the best candidate")
    study = design.study
    if controller.slots != (
        best.deadline // stride(study.slot, study.plant.dt) if study.on_arrival else None
    ):
        raise InputError(f"{name}, controller: it is not for the study's actuation, {study.actuation}")
    turns = len(best.by_phase or [None])
    if design.weights is not None and design.weights.shape != (turns, best.deadline):
        raise InputError(f"{name}, weights: expected {turns} row(s) of {best.deadline}, by phase and slot")
    if design.replay and {len(one.by_phase or [None]) for one in design.replay.windows} != {turns}:
        raise InputError(f"{name}, replay: its phases are not those of the best candidate")
    with located(name):
        if not policy.deadline == best.deadline == design.problem.deadline:
            raise InputError("the policy's deadline is not that of the best candidate")
        design.problem.table(policy)  # for its messages about rules that do not fit the network
