"""One HTML page that needs no other file and no network."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from cmdp_lp.codesign.control import stability
from cmdp_lp.codesign.design import Design
from cmdp_lp.codesign.robustness import deployed, replayed_stability, robustness
from cmdp_lp.codesign.several.design import MultiDesign
from cmdp_lp.codesign.study import Study
from cmdp_lp.forwarding.base.validation import check_type
from cmdp_lp.report import (
    analysis,
    margins,
    nodes,
    response,
    search,
    sharing,
    style,
    svg,
    topology,
    tradeoffs,
    words,
)

_FULL, _HALF = 9.0, 4.4  # inches, at which a figure's text comes out as large as a caption's
_CLOSE_UP = 0.15
_MOST_TABLES, _MOST_PHASES, _MOST_STRIPS = 60, 32, 200


def html(design: Design | MultiDesign) -> str:
    """Return a design as a self-contained page: the answer and its checks, the figures, and the inputs.

    Parameters
    ----------
    design
        A result of `cmdp_lp.design` or `cmdp_lp.read_design`. It may have one loop or several. If it is
        not stable, the page shows why.

    Returns
    -------
    str
        The page, to be saved as UTF-8. It has no scripts, and loads nothing.
    """
    if several := isinstance(design, MultiDesign):
        template, values = "several.html", _several(design)
    else:
        check_type(design, Design, "design")
        template, values = "one.html", _one(design)
    shared = {"design": design, "study": design.study, "versions": design.versions}
    return _environment().get_template(template).render(values | shared, several=several)


def _several(design: MultiDesign) -> dict[str, Any]:
    def figure(plot: Callable[..., object], title: str, width: float, height: float) -> Markup:
        return svg.inline(partial(plot, design), title, width, height)

    study, served = design.study, sharing.served(design)
    bars = style.rows_height(min(len(served), nodes.MOST_BARS))
    return {
        "alone": math.fsum(study.weights[name] * cost for name, cost in design.alone.items()),
        "weighted": any(weight != 1 for weight in study.weights.values()),
        "ranks": sorted({loop.rank_by for loop in study.loops.values()}),
        "tags": sharing.tags(design),
        "grid": sharing.grid(design),
        "strips": sharing.strips(design),
        "most_strips": _MOST_STRIPS,
        "served": served,
        "most_bars": nodes.MOST_BARS,
        "figures": {
            "schedule": figure(sharing.plot_schedule, "Schedule", _FULL, sharing.schedule_height(design)),
            "load": figure(sharing.plot_load, "Load by node", _HALF, bars),
            "energy": figure(nodes.plot_energy, "Energy by node", _HALF, bars),
            "sharing": figure(sharing.plot_sharing, "Cost of sharing", _FULL, sharing.sharing_height(design)),
        },
    }


def _one(design: Design) -> dict[str, Any]:
    values: dict[str, Any] = {
        "best": design.best,
        "per": design.study.criterion.replace("-", " "),
        "periods": [lags[0].period for lags in search.by_period(design)],
        "figures": _figures(design),
    }
    if design.best is not None:
        values |= {
            "close_up": _CLOSE_UP,
            "steps": response.steps(design),
            "band": response.BAND,
            "on_arrival": analysis.on_arrival(design),
            "phases": nodes.by_phase(design),
            "unstable_windows": sum(verdict != "stable" for verdict in replayed_stability(design)),
            "without": lambda link: stability(design.loop, deployed(design).links[link][1]),
            "margins": robustness(design),
            "most_links": margins.MOST_LINKS,
            "relaxed": analysis.is_relaxed(design),
            "routings": analysis.routings(design),
            "senders": len(nodes.senders(design)),
            "tables": {
                phase: nodes.tables(design, _MOST_TABLES, phase)
                for phase in tuple(nodes.by_phase(design))[:_MOST_PHASES] or (None,)
            },
            "most_tables": _MOST_TABLES,
            "tolerance": analysis.frontier_tolerance(design),
        }
    return values


def _matrices(study: Study) -> dict[str, list[list[float]]]:
    plant, cost = study.plant, study.cost
    found = {name: getattr(plant, name) for name in ("A", "B", "C", "process_noise", "measurement_noise")}
    found |= {"D": plant.D} if plant.D.any() else {}
    found |= {name: getattr(cost, name) for name in "QRN" if name != "N" or np.any(cost.N)}
    return {name.replace("_", " "): np.asarray(matrix).tolist() for name, matrix in found.items()}


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cmdp_lp.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    wording = words.bound, words.duration, words.name, words.number, words.percent, words.visible
    environment.filters.update(
        {function.__name__: function for function in (*wording, sharing.link, response.settling)}
    )
    environment.globals.update(
        bracket=words.bracket, count=words.count, excess=sharing.excess, matrices=_matrices
    )
    environment.tests.update(finite=math.isfinite)
    return environment


def _figures(design: Design) -> dict[str, Markup]:
    def figure(plot: Callable[..., object], title: str, width: float, height: float = 3.2) -> Markup:
        return svg.inline(partial(plot, design), title, width, height)

    study = design.study
    found = {
        "map": figure(search.plot_map, "Map of period and lag", _FULL, 3.8 if study.lags == "free" else 2.1),
        "network": figure(topology.plot_network, "Network", _FULL, topology.network_height(study.network)),
    }
    if any(math.isfinite(one.cost_lower) for one in design.candidates):
        found["cost"] = figure(search.plot_cost, "Cost against period", _HALF)
    if design.best is None:
        width = _HALF if "cost" in found else _FULL
        return found | {"stability": figure(search.plot_stability, "Reliability given and needed", width)}
    if design.replay is not None:
        found["replay"] = figure(margins.plot_replay, "Replayed against certified", _FULL, 2.8)
    if not isinstance(steps := response.steps(design), str):
        for output, step in product(steps.setpoints, ("setpoint", "load")):
            plot = partial(response.plot_response, step=step, output=output)  # type: ignore[arg-type]
            found[f"{step} {output}"] = figure(plot, f"Output {output} after a {step} step", _HALF, 2.8)
    senders = len(nodes.senders(design))
    tables = nodes.policy_height(min(senders, nodes.MOST_TABLES))
    bars = style.rows_height(min(senders, nodes.MOST_BARS))
    return found | {
        "close_up": figure(partial(search.plot_cost, within=_CLOSE_UP), "Cost near the best period", _HALF),
        "policy": figure(nodes.plot_policy, "Next hop by node and slot", _FULL, tables),
        "energy": figure(nodes.plot_energy, "Energy by node", _FULL, bars),
        "frontier": figure(tradeoffs.plot_frontier, "Reliability against energy", _HALF),
        "deadline": figure(tradeoffs.plot_deadline, "Reliability against deadline", _HALF),
        "gain": figure(tradeoffs.plot_gain, "Cost beside least-ETX routing", _FULL, style.rows_height(3)),
        "margin": figure(margins.plot_margin, "Reliability as the links degrade", _HALF),
        "sensitivity": figure(margins.plot_sensitivity, "The links that matter most", _HALF),
    }
