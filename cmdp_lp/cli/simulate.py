"""`cmdp-lp simulate`."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any

from typer import Exit, Option

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, Seed, using
from cmdp_lp.cli.studies import StudyFile, study_file
from cmdp_lp.errors import InputError

_COMPARED, _UNITS = ("cost", "reliability", "energy"), "cost a second, energy a packet"


@using(file=study_file)
def simulate(
    file: StudyFile,
    periods: Annotated[
        int, Option(min=200, max=10_000_000, help="How many samples to take and send.")
    ] = 50_000,
    filter: Annotated[str, Option(help="time-varying or constant.")] = "time-varying",
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Run network, plant and controller together, and compare with the prediction.

    Takes a study, or a design.json or its folder from `design --out`.
    """
    path = file.path / "design.json" if file.path.is_dir() else file.path
    if saved := path.suffix.lower() == ".json":
        if file.hopping is not None or file.prior is not None:
            raise InputError(
                f"{path}: a saved design keeps its network; --hopping and --prior are for a study"
            )
        found = cmdp_lp.read_design(path)
    else:
        with terminal.progress() as report:
            found = cmdp_lp.design(file.read(), run_lp=False, progress=report)
    if not (found.best if isinstance(found, cmdp_lp.Design) else found.controllers):
        if as_json:
            terminal.print_json({"best": None, "warnings": found.warnings})
        terminal.complain("warning", " ".join(found.warnings))
        raise Exit(terminal.NO)
    options: dict[str, Any] = {"periods": periods, "rng": seed, "filter": filter}
    origin = f"{'saved in' if saved else 'designed for'} {path.name}"
    if isinstance(found, cmdp_lp.Design):
        agrees = _one(found, cmdp_lp.simulate(found, **options), origin, as_json)
    else:
        agrees = _several(found, options, origin, as_json)
    if not agrees:
        raise Exit(terminal.FAILED)


def _one(found: "cmdp_lp.Design", run: "cmdp_lp.ClosedLoop", origin: str, as_json: bool) -> bool:
    assert found.best is not None
    if as_json:
        timing = {"period": found.best.period, "lag": found.best.lag}
        timing |= {} if found.best.phase is None else {"phase": found.best.phase}
        terminal.print_json(timing | _document(run))
    else:
        _announce(run.agrees, f"the policy and the controller {origin}", [found.study])
        terminal.table(
            f"{run.periods:,} periods of {terminal.duration(found.best.period)}: {_UNITS}",
            ["", "predicted", "measured", f"{run.confidence:.1%} interval", "agrees"],
            _rows(run),
        )
    return run.agrees


def _several(found: "cmdp_lp.MultiDesign", options: dict[str, Any], origin: str, as_json: bool) -> bool:
    run = cmdp_lp.simulate(found, **options)
    if as_json:
        loops = [
            {"name": one.name, "period": one.period, "lag": one.lag} | _document(run.loops[one.name])
            for one in found.loops
        ]
        terminal.print_json({"agrees": run.agrees, "collisions": run.collisions, "loops": loops})
    else:
        ran = f"the schedule and the controllers {origin}, with {run.collisions:,} collisions"
        _announce(run.agrees, ran, found.study.loops.values())
        terminal.table(
            f"{options['periods']:,} periods of each loop: {_UNITS}",
            ["loop", "", "predicted", "measured", "interval", "agrees"],
            [
                ("" if at else name, *row)
                for name, loop in run.loops.items()
                for at, row in enumerate(_rows(loop))
            ],
        )
    return run.agrees


def _announce(agrees: bool, ran: str, studies: Iterable["cmdp_lp.Study"]) -> None:
    terminal.say(f"The simulation {'agrees' if agrees else 'disagrees'} with the prediction", "bold")
    terminal.say(f"It ran {ran}.")
    if any(study.tracking for study in studies):
        terminal.say("Setpoints and load estimates were left out, as they are of the prediction.")


def _document(run: "cmdp_lp.ClosedLoop") -> dict[str, Any]:
    compared = {name: getattr(run, name) for name in _COMPARED}
    measured = {name: one._asdict() | {"agrees": one.agrees} for name, one in compared.items()}
    return vars(run) | measured | {"agrees": run.agrees}


def _rows(run: "cmdp_lp.ClosedLoop") -> Iterator[tuple[object, ...]]:
    for name in _COMPARED:
        one = getattr(run, name)
        verdict = "yes" if one.agrees else "no" if one.trusted else "cannot tell"
        yield name, terminal.span(*one.predicted), one.measured, terminal.span(*one.interval), verdict
