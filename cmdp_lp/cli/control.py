"""`cmdp-lp control`."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, Seed, study_path, using
from cmdp_lp.cli.terminal import span
from cmdp_lp.cli.workers import Workers, open_workers
from cmdp_lp.errors import InputError

_FILES = ("controller.json", "controller.h")


@using(path=study_path, workers=open_workers)
def control(
    path: Path,
    period: Annotated[str, Option(metavar="TIME", help="The sampling period, such as 0.25 or 250ms.")],
    workers: Workers,
    reliability: Annotated[
        float | None, Option(metavar="SHARE", help="The probability that a sample arrives.")
    ] = None,
    arrivals: Annotated[
        str | None,
        Option(
            metavar="SHARES",
            help="Act on arrival: the probability of arriving in each slot of the period, such as 0,0.6,0.3.",
        ),
    ] = None,
    lag: Annotated[
        str | None, Option(metavar="TIME", help="From sampling to actuation. The period by default.")
    ] = None,
    criterion: Annotated[str | None, Option(help="per-second or per-sample. The study's by default.")] = None,
    rtol: Annotated[
        float, Option(metavar="SHARE", help="How narrow the bracket on the true cost must be.")
    ] = 1e-3,
    duration: Annotated[
        str | None, Option(metavar="TIME", help="Also cost a finite horizon, by Monte Carlo.")
    ] = None,
    runs: Annotated[int, Option(help="The Monte Carlo runs.")] = 10_000,
    seed: Seed = 0,
    track: Annotated[
        str | None,
        Option(
            metavar="OUTPUTS", help="Hold these at setpoints: all, or such as 0,2. The study's by default."
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the controller here, as JSON and C.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Design the controller for one period, lag and reliability. The study needs no network."""
    import lqg
    from cmdp_lp.codesign.tracking import Tracking
    from cmdp_lp.formats.base.durations import parse_duration
    from cmdp_lp.formats.base.folder import Folder
    from cmdp_lp.formats.base.text import warn
    from cmdp_lp.formats.studies.study import read_choices, read_plant, read_tracking
    from lqg.model import checks

    if (reliability is None) == (arrivals is None):
        raise InputError("give either --reliability, for a fixed lag, or --arrivals, to act on arrival")
    if arrivals is not None and (lag is not None or duration is not None):
        raise InputError(
            f"--{'duration' if lag is None else 'lag'} is for a fixed lag; leave it or --arrivals out"
        )
    written, actuation = read_choices(path)
    chosen: Any = criterion or written
    if arrivals is None and actuation == "on-arrival":
        warn(f"{path} acts on arrival, but this is the controller for a fixed lag; for that, give --arrivals")
    seconds, (plant, cost) = parse_duration(period, "--period"), read_plant(path)
    tracking = read_tracking(path, len(plant.C))
    if track is not None:
        held: Any = (
            "all" if track.strip() == "all" else _listed(track, int, "--track", "all, or positions from 0")
        )
        tracking = replace(tracking or Tracking(), track=held).checked(len(plant.C))
    folder = None if out is None else Folder(out, _FILES)
    delivery: Any = reliability
    if arrivals is None:
        loop = lqg.sample(plant, cost, period=seconds, lag=parse_duration(lag or period, "--lag"))
    else:
        delivery = _listed(arrivals, float, "--arrivals", "probabilities such as 0,0.6,0.3")
        loop = lqg.on_arrival(plant, cost, period=seconds, slot=seconds / len(delivery))
        reliability = float(checks.arrivals("--arrivals", delivery, len(delivery))[0, -1])
    controller = tracking.added_to(loop.controller()) if tracking else folder and loop.controller()
    bounds, stability = loop.cost_bounds(delivery, criterion=chosen), loop.stability(delivery)
    with warnings.catch_warnings():
        if stability != "stable":  # the verdict already says why the bracket has no upper end
            warnings.simplefilter("ignore", lqg.AccuracyWarning)
        bracket = loop.expected_cost(delivery, rtol=rtol, criterion=chosen)
    found: dict[str, Any] = {
        "period": loop.period,
        "lag": loop.lag,
        "reliability": reliability,
        "criterion": chosen,
        "cost_lower": bounds.lower,
        "cost_upper": bounds.upper,
        "expected_cost": [bracket.lower, bracket.upper],
        "gain": loop.gain.tolist(),
        "critical_reliability": loop.critical_reliability,
        "necessary_reliability": loop.necessary_reliability,
        "stability": stability,
        "verdict": loop.verdict(delivery),
        "finite_horizon": None,
    }
    if arrivals is not None:
        found |= {"slot": loop.slot, "arrivals": delivery}
    if tracking:
        found["track"] = list(tracking.track)
    if duration is not None:
        horizon = loop.finite_horizon(
            delivery, duration=parse_duration(duration, "--duration"), criterion=chosen
        )
        with workers as executor:
            estimate = horizon.monte_carlo(runs, rng=seed, executor=executor)
        found["finite_horizon"] = {
            "cost_lower": horizon.lower,
            "cost_upper": horizon.upper,
            "monte_carlo": vars(estimate),
        }
    if folder and controller:
        # An earlier run's files go even if this loop is not stable, so that they cannot pass for its own.
        with folder.writing(superseding=_FILES) as drafts:
            for name in _FILES if stability == "stable" else ():
                controller.save(drafts / name)
    if as_json:
        terminal.print_json(found)
    else:
        _show(found, (loop.gain.shape[1] - len(plant.A)) // len(loop.gain))
        if folder:
            terminal.say(f"Wrote {', '.join(_FILES) if stability == 'stable' else 'no controller'} in {out}")
    if stability != "stable":
        raise Exit(terminal.NO)


def _listed(text: str, kind: type, flag: str, expected: str) -> list[Any]:
    try:
        return [kind(word) for word in re.split(r"\s*,\s*|\s+", text.strip())]
    except ValueError:
        raise InputError(f"{flag}: expected {expected}, not {text!r}") from None


def _show(found: dict[str, Any], history: int) -> None:
    previous = "previous u" if history == 1 else f"the {history} previous u, newest first"
    unit = found["criterion"].replace("-", " ")
    terminal.say(found["verdict"], "bold")
    rows = [
        ("true cost", f"{span(*found['expected_cost'])} {unit}"),
        ("Riccati bounds", span(found["cost_lower"], found["cost_upper"])),
        ("critical reliability", terminal.number(found["critical_reliability"])),
        ("control law", f"u = -gain @ [x estimate; {previous}]"),
    ]
    rows += [
        ("" if number else "gain", "  ".join(f"{entry:.6g}" for entry in row))
        for number, row in enumerate(found["gain"])
    ]
    if "track" in found:
        rows.append(("setpoints", f"on outputs {found['track']}; the costs are those without them"))
    if horizon := found["finite_horizon"]:
        estimate = horizon["monte_carlo"]
        rows.append(("finite horizon", span(horizon["cost_lower"], horizon["cost_upper"])))
        rows.append(
            (
                "Monte Carlo",
                f"{estimate['mean']:.6g}, 99% interval {span(estimate['lower'], estimate['upper'])}",
            )
        )
    terminal.facts(rows)
