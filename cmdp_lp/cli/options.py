"""The arguments that several commands share, each group with the function that turns it into a value."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import cmdp_lp
from cmdp_lp import examples
from cmdp_lp.errors import InputError

_EXAMPLES = ", ".join(examples.names(several=True))
AsJson = Annotated[bool, Option("--json", help="Print one JSON document.")]
Method = Annotated[str, Option(help="auto, dp, columns or lp.")]
Solver = Annotated[str | None, Option(help="For the LP: any installed CVXPY solver. HiGHS by default.")]
Check = Annotated[
    bool | None,
    Option(
        "--check/--no-check",
        help="Cross-check with the LP however slow, or never. By default, where it is quick.",
    ),
]
Window = Annotated[
    float | None,
    Option(metavar="SECONDS", help="A replayed window's duration. By default one sweep, or 1 h of reports."),
]
Seed = Annotated[int, Option(min=0, help="The seed of the random numbers.")]


def using(**groups: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Replace each named parameter of a command by the parameters of the function that makes it."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        parameters: list[inspect.Parameter] = []
        for name, parameter in inspect.signature(command).parameters.items():
            parameters += (
                inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
            )

        @functools.wraps(command)
        def run(**arguments: Any) -> Any:
            made = {
                name: make(**{key: arguments.pop(key) for key in inspect.signature(make).parameters})
                for name, make in groups.items()
            }
            return command(**arguments, **made)

        signature = inspect.Signature(
            [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
        )
        vars(run).update(__signature__=signature)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _reading(text: str, *flags: str) -> Any:
    return Option(*flags, help=text, rich_help_panel="Reading the network")


def reading_options(
    values: Annotated[str | None, _reading("What unlabelled numbers are: pdr, loss or etx.")] = None,
    column: Annotated[str | None, _reading("The column or edge attribute to read.")] = None,
    columns: Annotated[str | None, _reading("Name the columns, as in src=node,dst=peer,pdr=4.")] = None,
    names: Annotated[str | None, _reading("The node attribute that names a graph's nodes.")] = None,
    skip_missing: Annotated[bool, _reading("Leave out the rows with no value.", "--skip-missing")] = False,
    percent: Annotated[bool, _reading("Read a bare 85 as 85%.", "--percent")] = False,
    two_way: Annotated[bool, _reading("Let each link work in both directions.", "--two-way")] = False,
    round_trip: Annotated[bool, _reading("Multiply each link by its reverse.", "--round-trip")] = False,
    encoding: Annotated[str | None, _reading("The code page, such as cp1252.")] = None,
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None,
    channels: Annotated[str | None, _reading("The channels of a K7 trace, such as 11,15-20.")] = None,
    since: Annotated[str | None, _reading("Use a K7 trace from this time on.")] = None,
    until: Annotated[str | None, _reading("Use a K7 trace up to this time.")] = None,
    hopping: Annotated[str | None, _reading("The hopping sequence: default, or such as 11,15,20.")] = None,
    prior: Annotated[str | None, _reading("jeffreys: take (received + 1/2) / (sent + 1).")] = None,
) -> dict[str, Any]:
    """Return the options of `read_network`."""
    return dict(locals())


@using(reading=reading_options)
def load_network(
    network: Annotated[Path, Argument(help="A link table, matrix, workbook, K7 trace or graph file.")],
    reading: dict[str, Any],
) -> "cmdp_lp.Network":
    """Read the network."""
    return cmdp_lp.read_network(network, **reading)


def problem_options(
    budget: Annotated[float | None, Option(help="The most energy for a packet, on average.")] = None,
    relay_budget: Annotated[float | None, Option(help="The most energy for a packet at each relay.")] = None,
    constraints: Annotated[Path | None, Option(help="A TOML file of further constraints.")] = None,
    least_energy: Annotated[
        float | None, Option(metavar="RELIABILITY", help="Spend least for this reliability.")
    ] = None,
    longest_life: Annotated[
        float | None, Option(metavar="RELIABILITY", help="Spare the busiest node, at this reliability.")
    ] = None,
) -> dict[str, Any]:
    """Return the budget, constraints and objective, as `ForwardingProblem` takes them."""
    listed: list[cmdp_lp.Constraint] = [] if relay_budget is None else [cmdp_lp.RelayBudget(relay_budget)]
    if constraints is not None:
        from cmdp_lp.formats.studies.study import read_constraints

        listed += read_constraints(constraints)
    objective: cmdp_lp.LeastEnergy | cmdp_lp.LongestLife | None = None
    if least_energy is not None and longest_life is not None:
        raise InputError("give --least-energy or --longest-life, not both")
    if least_energy is not None:
        objective = cmdp_lp.LeastEnergy(least_energy)
    if longest_life is not None:
        objective = cmdp_lp.LongestLife(longest_life)
    return {"budget": budget, "constraints": listed, "objective": objective}


def route_options(
    source: Annotated[str, Option(help="The node where packets start.")],
    sink: Annotated[str, Option(help="The node that they must reach.")],
    deadline: Annotated[int, Option(metavar="SLOTS", help="The slots that a packet has.")],
    phase: Annotated[
        int | None, Option(help="With --hopping: only packets born at this place in the sequence, from 0.")
    ] = None,
) -> dict[str, Any]:
    """Return the packet's ends, deadline and phase, as `ForwardingProblem` takes them."""
    return dict(locals())


@using(route=route_options, network=load_network, terms=problem_options)
def load_problem(
    route: dict[str, Any], terms: dict[str, Any], network: "cmdp_lp.Network"
) -> "cmdp_lp.ForwardingProblem":
    """Read the network, and state the forwarding problem."""
    return cmdp_lp.ForwardingProblem(network, **route, **terms)


def study_path(
    study: Annotated[Path | None, Argument(help="A study file; `cmdp-lp init` writes one.")] = None,
    example: Annotated[str | None, Option(help=f"A shipped study: {_EXAMPLES}.")] = None,
) -> Path:
    """Return the study file."""
    if example is not None and study is None:
        return examples.path(example)
    if study is not None and example is None:
        return study
    raise InputError(f"give either a study file or --example, one of {_EXAMPLES}")
