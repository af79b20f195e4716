"""`cmdp-lp bench`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, problem_options, reading_options, using
from cmdp_lp.cli.workers import Workers, open_workers
from cmdp_lp.errors import InputError

if TYPE_CHECKING:
    from cmdp_lp.bench import Case

Race = Callable[["list[Case]", str | None], None]


def _seeded(text: str, *flags: str) -> Any:
    return Option(*flags, help=text, rich_help_panel="Seeded families, in place of a network")


@using(terms=problem_options, reading=reading_options)
def _own_case(
    network: Annotated[Path | None, Argument(help="Your own network; or give --family.")] = None,
    source: Annotated[str | None, Option(help="The node where packets start.")] = None,
    sink: Annotated[str | None, Option(help="The node that they must reach.")] = None,
    deadline: Annotated[int | None, Option(metavar="SLOTS", help="The slots that a packet has.")] = None,
    *,
    terms: dict[str, Any],
    reading: dict[str, Any],
) -> "Case | None":
    """Return the user's own problem, if there is one."""
    from cmdp_lp.bench import Case

    if network is None:
        given = [source, sink, deadline, *terms.values(), *reading.values()]
        if any(value is not None and value is not False and value != [] for value in given):
            raise InputError(
                "the options that state a problem go with a network file; a --family makes its own, "
                "with the constraints that --with names"
            )
        return None
    if source is None or sink is None or deadline is None:
        raise InputError(f"{network}: a network needs --source, --sink and --deadline")
    links = cmdp_lp.read_network(network, **reading)
    problem = cmdp_lp.ForwardingProblem(links, source=source, sink=sink, deadline=deadline, **terms)
    return Case(network.name, problem)


@using(own=_own_case)
def _cases(
    own: "Case | None",
    family: Annotated[str | None, _seeded("Any of line, layered, grid and mesh, with commas.")] = None,
    sizes: Annotated[str | None, _seeded("Numbers of nodes. By default 10,30,100.")] = None,
    kinds: Annotated[
        str | None, _seeded("Any of none, budget and relay. By default budget,relay.", "--with")
    ] = None,
    seed: Annotated[int | None, _seeded("The seed of the networks. By default 0.")] = None,
) -> "list[Case]":
    """Return the problems to solve."""
    from cmdp_lp.bench import cases

    if own is not None:
        if (family, sizes, kinds, seed) != (None,) * 4:
            raise InputError("give a network file, or --family with --sizes, --with and --seed, not both")
        return [own]
    if family is None:
        raise InputError("give a network file, or --family with any of line, layered, grid and mesh")
    try:
        nodes = [int(size) for size in _split(sizes or "10,30,100")]
    except ValueError:
        raise InputError(f"--sizes: expected whole numbers with commas between them, not {sizes!r}") from None
    constraints = _split(kinds or "budget,relay")
    return [
        case for one in _split(family) for case in cases(one, nodes, constraints=constraints, seed=seed or 0)
    ]


@using(workers=open_workers)
def race(
    workers: Workers,
    repeats: Annotated[int, Option(min=1, help="The cold runs for each row.")] = 3,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="For one run to build and solve.")] = 60.0,
    memory_limit: Annotated[int, Option(metavar="MB", min=1, help="For the process of one run.")] = 4000,
    tolerance: Annotated[
        float, Option(metavar="SHARE", help="The greatest gap or violation of a right answer.")
    ] = 1e-6,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save rows and plots here, and resume from what is here.")
    ] = None,
    as_json: AsJson = False,
) -> Race:
    """Return the function that runs a benchmark under these options, and prints it."""

    def start(cases: "list[Case]", solvers: str | None) -> None:
        from cmdp_lp.bench import run

        with workers as executor, terminal.progress() as progress:
            results = run(
                cases,
                None if solvers is None else _split(solvers),
                repeats=repeats,
                time_limit=time_limit,
                memory_limit=memory_limit * 1e6,
                tolerance=tolerance,
                out=out,
                executor=executor,
                progress=progress,
            )
        if as_json:
            terminal.print_json(results.to_dict())
            return
        for line in results.table().split("\n"):
            terminal.say(line, "red" if "  WRONG  " in line else None)
        if out is not None:
            terminal.say(f"Saved results.json, results.csv, scaling.png and profile.png in {out}")

    return start


@using(cases=_cases, start=race)
def bench(
    cases: "list[Case]",
    solvers: Annotated[
        str | None,
        Option(
            help="With commas: auto, dp, columns, warm-lp, highs-simplex, highs-ipm, clarabel, scs, textbook "
            "and storm (by default, these); any CVXPY solver; all; or your own, as file.py:function or "
            "module:function."
        ),
    ] = None,
    *,
    start: Race,
) -> None:
    """Time solvers from cold, and judge the policies that they return."""
    start(cases, solvers)


def _split(listed: str) -> list[str]:
    return list(dict.fromkeys(item.strip() for item in listed.split(",")))
