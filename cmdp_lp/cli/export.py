"""`cmdp-lp export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import load_problem, using
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.inputs import will_write


@using(problem=load_problem)
def export(
    problem: "cmdp_lp.ForwardingProblem",
    file: Annotated[Path, Argument(help="What to write: the LP as .mps, or the MDP as .prism.")],
) -> None:
    """Write the forwarding problem for another solver or a model checker."""
    will_write(file)
    if file.suffix.lower() == ".mps":
        cmdp_lp.write_mps(problem, file)
        goal = "the miss probability" if problem.objective is None else "the objective"
        terminal.facts([("saved", file), ("minimises", goal)])
    elif file.suffix.lower() == ".prism":
        query = cmdp_lp.write_prism(problem, file)
        terminal.facts([("saved", file), ("query", query)])
    else:
        raise InputError(f"{file}: the name must end in .mps or .prism, which says what to write")
