"""`cmdp-lp control`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, Seed, study_path, using
from cmdp_lp.cli.terminal import span
from cmdp_lp.cli.workers import Workers, open_workers


@using(path=study_path, workers=open_workers)
def control(
    path: Path,
    period: Annotated[str, Option(metavar="TIME", help="The sampling period, such as 0.25 or 250ms.")],
    reliability: Annotated[float, Option(metavar="SHARE", help="The probability that a sample arrives.")],
    workers: Workers,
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
    as_json: AsJson = False,
) -> None:
    """Design the controller for one period, lag and reliability. The study needs no network."""
    import lqg
    from cmdp_lp.formats.base.durations import parse_duration
    from cmdp_lp.formats.studies.study import read_criterion, read_plant

    chosen: Any = criterion or read_criterion(path)
    times = parse_duration(period, "--period"), parse_duration(lag or period, "--lag")
    loop = lqg.sample(*read_plant(path), period=times[0], lag=times[1])
    bounds, stability = loop.cost_bounds(reliability, criterion=chosen), loop.stability(reliability)
    with warnings.catch_warnings():
        if stability != "stable":  # the verdict already says why the bracket has no upper end
            warnings.simplefilter("ignore", lqg.AccuracyWarning)
        bracket = loop.expected_cost(reliability, rtol=rtol, criterion=chosen)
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
        "verdict": loop.verdict(reliability),
        "finite_horizon": None,
    }
    if duration is not None:
        horizon = loop.finite_horizon(
            reliability, duration=parse_duration(duration, "--duration"), criterion=chosen
        )
        with workers as executor:
            estimate = horizon.monte_carlo(runs, rng=seed, executor=executor)
        found["finite_horizon"] = {
            "cost_lower": horizon.lower,
            "cost_upper": horizon.upper,
            "monte_carlo": vars(estimate),
        }
    (terminal.print_json if as_json else _show)(found)
    if stability != "stable":
        raise Exit(terminal.NO)


def _show(found: dict[str, Any]) -> None:
    unit = found["criterion"].replace("-", " ")
    terminal.say(found["verdict"], "bold")
    rows = [
        ("true cost", f"{span(*found['expected_cost'])} {unit}"),
        ("Riccati bounds", span(found["cost_lower"], found["cost_upper"])),
        ("critical reliability", terminal.number(found["critical_reliability"])),
        ("control law", "u = -gain @ [x estimate; previous u]"),
    ]
    rows += [
        ("" if number else "gain", "  ".join(f"{entry:.6g}" for entry in row))
        for number, row in enumerate(found["gain"])
    ]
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
