"""The arguments that state an MDP and the question asked of it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from cmdp_lp.cli.options import using
from cmdp_lp.errors import InputError

if TYPE_CHECKING:
    from cmdp_lp.formats.mdps.problem import MDPProblem


def _reading(text: str, *flags: str, **more: Any) -> Any:
    return Option(*flags, help=text, rich_help_panel="Reading the model", **more)


def _reading_options(
    maximise: Annotated[str | None, _reading("What to maximise, if not `reward`.", metavar="NAME")] = None,
    minimise: Annotated[str | None, _reading("What to minimise, if not `cost`.", metavar="NAME")] = None,
    rescale: Annotated[bool, _reading("Divide probabilities or counts by their sum.", "--rescale")] = False,
    axes: Annotated[str | None, _reading("The order of the axes of P: ASS, SAS or SSA.")] = None,
    count_from: Annotated[
        int | None, _reading("The first state and action of arrays: 0, or 1 in a .mat file.", min=0, max=1)
    ] = None,
    encoding: Annotated[str | None, _reading("The code page, such as cp1252.")] = None,
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None,
) -> dict[str, Any]:
    return dict(locals())


def _criterion(
    discount: Annotated[float | None, Option(metavar="G", help="The discounted sum.")] = None,
    average: Annotated[bool, Option("--average", help="The long-run average.")] = False,
    total: Annotated[bool, Option("--total", help="The total until the process ends.")] = False,
    horizon: Annotated[
        int | None, Option(min=1, help="The sum over this many slots, which may have a discount too.")
    ] = None,
) -> dict[str, Any]:
    if average + total + (discount is not None or horizon is not None) != 1:
        raise InputError("give one of --discount G, --average, --total and --horizon N")
    if discount is not None and not (0 <= discount < 1 or (discount == 1 and horizon is not None)):
        hint = "; for no discount, give --total or --average" * (discount == 1)
        raise InputError(f"--discount: expected a number from 0 to below 1, not {discount:g}{hint}")
    return {"discount": discount, "average": average, "total": total, "horizon": horizon}


@using(criterion=_criterion, reading=_reading_options)
def load_mdp(
    model: Annotated[
        Path,
        Argument(
            help="A table with state, action, next_state, probability, and reward or cost; "
            "or an .npz or .mat file with P and R."
        ),
    ],
    criterion: dict[str, Any],
    limit: Annotated[
        list[str] | None,
        Option(metavar='"NAME<=X"', help="A limit, <= or >=, on a column or variable. It may be repeated."),
    ] = None,
    initial: Annotated[
        str | None, Option(metavar="STATE", help="The first state. By default all are equally likely.")
    ] = None,
    *,
    reading: dict[str, Any],
) -> "MDPProblem":
    """Read the model, and state the problem."""
    from cmdp_lp.formats.mdps.model import read_mdp

    problem = read_mdp(model, **reading)
    if initial is not None:
        problem = problem.starting(initial, "--initial")
    bounds = tuple(dict.fromkeys(problem.bound(text, "--limit") for text in limit or ()))
    return replace(problem, bounds=bounds, **criterion)


def total_rows(problem: "MDPProblem", totals: dict[str, float]) -> list[tuple[str, str]]:
    """Say what a policy makes of each quantity, beside its limits."""
    from cmdp_lp.cli.terminal import printable

    rows = []
    for name, amount in totals.items():
        own = (bound for bound in problem.bounds if bound.quantity == name)
        sides = "".join(f", at {'most' if one.at_most else 'least'} {one.amount:.10g}" for one in own)
        rows.append((printable(name), f"{amount:.10g}{sides}"))
    return rows


def summary(problem: "MDPProblem") -> str:
    """Describe the model in a line."""
    states, start = problem.states, problem.initial
    numbers = f" ({states[0]} to {states[-1]})" if isinstance(states, range) else ""
    if start is None or start.max() < 1:
        begin = "a uniform start" if start is None or len(set(start[start > 0])) == 1 else "the file's start"
    else:
        begin = f"starting in {states[int(start.argmax())]}"
    return f"{len(states):,} states{numbers}, {len(problem.state):,} pairs, {problem.criterion}, {begin}"
