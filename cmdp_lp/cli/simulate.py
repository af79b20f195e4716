"""`cmdp-lp simulate`."""

from typing import Annotated, Any

from typer import Exit, Option

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, Seed, using
from cmdp_lp.cli.studies import StudyFile, study_file
from cmdp_lp.errors import InputError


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
    if found.best is None:
        if as_json:
            terminal.print_json({"best": None, "warnings": found.warnings})
        terminal.complain("warning", " ".join(found.warnings))
        raise Exit(terminal.NO)
    chosen: Any = filter
    run = cmdp_lp.simulate(found, periods=periods, rng=seed, filter=chosen)
    rows = {"cost": run.cost, "reliability": run.reliability, "energy": run.energy}
    if as_json:
        measured = {name: one._asdict() | {"agrees": one.agrees} for name, one in rows.items()}
        timing = {"period": found.best.period, "lag": found.best.lag}
        timing |= {} if found.best.phase is None else {"phase": found.best.phase}
        terminal.print_json(timing | vars(run) | measured | {"agrees": run.agrees})
    else:
        terminal.say(f"The simulation {'agrees' if run.agrees else 'disagrees'} with the prediction", "bold")
        terminal.say(
            f"It ran the policy and the controller {'saved in' if saved else 'designed for'} {path.name}."
        )
        if found.study.tracking:
            terminal.say("Setpoints and load estimates were left out, as they are of the prediction.")
        terminal.table(
            f"{periods:,} periods of {terminal.duration(found.best.period)}: cost a second, energy a packet",
            ["", "predicted", "measured", f"{run.confidence:.1%} interval", "agrees"],
            [
                (
                    name,
                    terminal.span(*one.predicted),
                    one.measured,
                    terminal.span(*one.interval),
                    "yes" if one.agrees else "no" if one.trusted else "cannot tell",
                )
                for name, one in rows.items()
            ],
        )
    if not run.agrees:
        raise Exit(terminal.FAILED)
