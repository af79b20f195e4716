"""How a design answers a step in a setpoint, and one in the load."""

from __future__ import annotations

import contextlib
import math
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes

import lqg
from cmdp_lp.codesign.design import Design, once, winner
from cmdp_lp.errors import InputError
from cmdp_lp.report import style, words

MOST_OUTPUTS, BAND = 3, 0.02
_RUNS, _LEAST_PERIODS = 10, 12
# The controller's steps, in one run and in the repeats with other losses, so that a report stays quick.
_TICKS_A_RUN, _TICKS_TO_REPEAT = 5000, 4000
_MOST_SIGNALS, _MOST_KEPT = 80, 300  # states and outputs, and inputs under way; the work is cubic in each


class Steps(NamedTuple):
    """Responses to unit steps: in the setpoint of each output, and in a load on all inputs.

    `loads` are runs with different losses, and `lossless` is one in which every sample arrives at once.
    """

    setpoints: dict[int, lqg.Response]
    loads: list[lqg.Response]
    lossless: lqg.Response
    held: tuple[int, ...]


def _tracker(design: Design) -> lqg.Controller:
    """Return the design's own controller if it tracks, or else one that holds what outputs it can."""
    controller, held = design.controller or design.loop.controller(), list[int]()
    if controller.held_outputs:
        return controller
    plant = design.study.plant
    for output in range(len(plant.C)):
        if len(held) < plant.B.shape[1]:
            with contextlib.suppress(lqg.InputError):
                controller.tracking([*held, output], loads="none")
                held.append(output)
    return controller.tracking(held or [0])  # If none can be held, this says why.


@once
def steps(design: Design) -> Steps | str:
    """Return the step responses, or why there are none."""
    outputs, states = design.study.plant.C.shape
    if states + outputs > _MOST_SIGNALS or design.loop.gain.shape[1] - states > _MOST_KEPT:
        return "at this size of plant or dead time it would hold up the report; use lqg.step_response"
    try:
        with np.errstate(all="ignore"):
            return _steps(design, _tracker(design))
    except (lqg.InputError, lqg.NumericalError) as error:
        return str(error).removeprefix("outputs: ")


def _steps(design: Design, controller: lqg.Controller) -> Steps:
    run, on_arrival = partial(lqg.step_response, design.loop, controller), design.study.on_arrival
    best, plant, held = winner(design), design.study.plant, controller.held_outputs
    shown, load = held[:MOST_OUTPUTS], np.ones(plant.B.shape[1])
    work = (controller.slots or 1) * (
        1 + (sum(plant.C.shape) // 25) ** 2
    )  # a period's, in a small plant's ticks
    most = max(_TICKS_A_RUN // work, _LEAST_PERIODS)

    def lossless(periods: int) -> lqg.Response:
        return run(np.zeros(periods, int) if on_arrival else np.ones(periods, bool), load=load)

    # A load stirs the filter's modes as well as the feedback's, so it sets the length of every run.
    periods = min(3 * (_LEAST_PERIODS + math.ceil(plant.delay / best.period)), most)
    while True:
        trial = lossless(periods)
        ends = [trial.output[-1, at] if not controller.input_loads else 0.0 for at in shown]
        moving = max(map(partial(settling, trial), shown, ends)) / best.period
        if moving <= 0.7 * periods or periods == most:
            break
        periods = min(3 * periods, most)
    periods = math.ceil(min(max(1.5 * moving / max(best.reliability, 0.3), _LEAST_PERIODS), most))

    runs = min(max(_TICKS_TO_REPEAT // (periods * work), 1), _RUNS)
    packets = design.problem.simulate(design.policy, packets=runs * periods, rng=0)
    arrivals = np.reshape(packets.arrival_slots if on_arrival else packets.arrivals, (runs, periods))
    setpoints = {at: run(arrivals[0], setpoint=np.equal(held, at).astype(float)) for at in shown}
    return Steps(setpoints, [run(one, load=load) for one in arrivals], lossless(periods), held)


def settling(response: lqg.Response, output: int, target: float) -> float:
    """Return when an output comes to stay by `target`, within `BAND` of its furthest from it, or ∞."""
    error = np.abs(response.output[:, output] - target)
    outside = np.flatnonzero(error > BAND * error.max())
    return float(np.append(response.time, math.inf)[outside[-1] + 1]) if outside.size else 0.0


def plot_response(
    design: Design,
    ax: Axes | None = None,
    *,
    step: Literal["setpoint", "load"] = "setpoint",
    output: int | None = None,
) -> Axes:
    """Draw an output after a step of 1, from rest and without noise, under losses drawn from the design.

    A design that does not track is given setpoints and integral action on the outputs that can be held.

    Parameters
    ----------
    step
        In that output's "setpoint", or in a "load" on every input.
    output
        The position of one of the first three outputs that are held. By default the first.
    """
    winner(design)
    if step not in ("setpoint", "load"):
        raise InputError(f"step: expected 'setpoint' or 'load', not {step!r}")
    if isinstance(found := steps(design), str):
        raise InputError(f"design: it has no step response: {found}")
    if (at := found.held[0] if output is None else output) not in found.setpoints:
        raise InputError(f"output: expected one of {list(found.setpoints)}, not {output!r}")
    first, *others = [found.setpoints[at]] if step == "setpoint" else found.loads
    shown = first.time[-1]
    if step == "setpoint":  # It is often settled long before a load is.
        shown = min(shown, max(2 * settling(first, at, 1), _LEAST_PERIODS * winner(design).period))
    ax, (scale, unit) = style.axes(ax), words.time_unit(shown)

    def curve(response: lqg.Response, label: str | None, **look: Any) -> None:
        ax.plot(scale * response.time, response.output[:, at], label=label, **look)

    curve(first, "one run", color=style.BLUE, lw=1.6, zorder=4)
    if first.lost.size:
        rug = scale * first.lost, np.full(first.lost.size, 0.02)
        ax.plot(*rug, "|", color=style.RED, ms=6, mew=0.8, transform=ax.get_xaxis_transform(), label="lost")
    for number, other in enumerate(others):
        curve(other, None if number else f"{len(others)} more", color=style.SKY, lw=0.6)
    if step == "load":
        ideal = "all at once" if design.study.on_arrival else "no losses"
        curve(found.lossless, ideal, color=style.INK, lw=0.9, ls="--", zorder=4)
    ax.axhline(float(step == "setpoint"), color=style.GREY, lw=0.8, ls=":")
    ax.set(xlim=(0, scale * shown), xlabel=f"Time from the step in the {step} ({unit})")
    ax.set(ylabel=f"Output {at}", ymargin=0.08)
    ax.grid(axis="y", color=style.FAINT, lw=0.6)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    style.legend(ax, 4)
    return ax
