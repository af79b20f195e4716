"""`cmdp-lp mdp bench`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cmdp_lp.cli.bench import Race, race
from cmdp_lp.cli.mdp.options import load_mdp
from cmdp_lp.cli.options import using


@using(problem=load_mdp, start=race)
def bench(
    problem: Any,
    solvers: Annotated[
        str | None,
        Option(
            help="With commas: auto, dp, columns, highs-simplex, highs-ipm, clarabel, scs, textbook, "
            "quantecon, pymdptoolbox, mdpsolver and storm (by default, these); any CVXPY solver; all; or "
            "your own, as file.py:function or module:function."
        ),
    ] = None,
    *,
    start: Race,
) -> None:
    """Time solvers from cold, and judge the policies that they return."""
    from cmdp_lp.bench import Case

    start([Case(Path(problem.name).name, problem)], solvers)
