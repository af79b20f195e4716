"""`cmdp-lp tradeoff`."""

from typing import Annotated, Any

from typer import Exit, Option

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, using
from cmdp_lp.cli.studies import StudyFile, study_file
from cmdp_lp.cli.workers import Workers, open_workers
from cmdp_lp.errors import InputError


@using(file=study_file, workers=open_workers)
def tradeoff(
    file: StudyFile,
    workers: Workers,
    rate: Annotated[
        list[float] | None, Option(help="An energy rate to try, per second. Repeat it for more.")
    ] = None,
    within: Annotated[
        float, Option(min=0, metavar="PERCENT", help="Find the least energy this close to the best cost.")
    ] = 5.0,
    as_json: AsJson = False,
) -> None:
    """Show the best cost against the energy rate, and the least energy that is nearly as good."""
    study = file.read()
    if not isinstance(study, cmdp_lp.Study):
        raise InputError(
            f"{file.path}: tradeoff takes a study of one loop, without [[loop]] tables; "
            "for several, `cmdp-lp design` gives the price of each limit"
        )
    with workers as executor, terminal.progress() as report:
        curve = cmdp_lp.energy_tradeoff(study, rate or None, executor=executor, progress=report)
        least = cmdp_lp.least_energy(study, within=within / 100, executor=executor, progress=report)
    if as_json:
        terminal.print_json(
            {"curve": [*map(_document, curve)], "within_percent": within, "least_energy": _document(least)}
        )
    elif least.best is not None:
        terminal.say(
            f"An energy of {least.energy_per_second:.4g} a second comes within {within:g}% of the best cost",
            "bold",
        )
        lag = "acting on arrival" if study.on_arrival else f"with lag {terminal.duration(least.best.lag)}"
        phase = "" if least.best.phase is None else f", from phase {least.best.phase}"
        timing = f"{terminal.duration(least.best.period)}, {lag}{phase}"
        terminal.facts([("cost", terminal.number(least.best.cost)), ("period", timing)])
        terminal.table(
            "The best design at each rate",
            ["energy a second", "cost", "period", "lag", "reliability"],
            map(_row, curve),
        )
    if least.best is None:
        terminal.complain(
            "warning", "no design is stable at any energy rate; `cmdp-lp design` says what is lacking"
        )
        raise Exit(terminal.NO)


def _document(point: "cmdp_lp.Tradeoff") -> dict[str, Any]:
    from cmdp_lp.codesign.candidates import record

    return {"energy_per_second": point.energy_per_second, "best": point.best and record(point.best)}


def _row(point: "cmdp_lp.Tradeoff") -> tuple[object, ...]:
    rate, best = point
    if best is None:
        return f"{rate:.4g}", "none is stable"
    return (
        f"{rate:.4g}",
        best.cost,
        terminal.duration(best.period),
        terminal.duration(best.lag),
        best.reliability,
    )
