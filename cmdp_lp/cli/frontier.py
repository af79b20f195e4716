"""`cmdp-lp frontier`."""

from typing import Annotated

from typer import Option

import cmdp_lp
from cmdp_lp.cli import terminal
from cmdp_lp.cli.options import AsJson, load_problem, using

_ROWS = 15


@using(problem=load_problem)
def frontier(
    problem: "cmdp_lp.ForwardingProblem",
    tolerance: Annotated[
        float, Option(metavar="SHARE", help="Leave out corners that add less reliability than this.")
    ] = 0.0,
    as_json: AsJson = False,
) -> None:
    """Show the reliability that each budget and each deadline can buy."""
    found = cmdp_lp.frontier(problem, tolerance=tolerance)
    keys = "energy", "reliability", "miss_probability", "price"
    corners = list(zip(*(getattr(found, key).tolist() for key in keys), strict=True))
    deadlines = list(enumerate(found.by_deadline, 1))
    if as_json:
        terminal.print_json(
            {
                "frontier": [dict(zip(keys, corner, strict=True)) for corner in corners],
                "by_deadline": [{"deadline": slots, **optimum._asdict()} for slots, optimum in deadlines],
            }
        )
        return
    shown = terminal.spread(corners, _ROWS)
    count = f"{len(shown)} of {len(corners):,} corners"
    title = f"Reliability against energy in {terminal.slots(problem.deadline)} ({count})"
    terminal.table(title, ["energy", "reliability", "miss probability", "price"], shown)
    reaching = [(slots, *optimum[:3]) for slots, optimum in deadlines if optimum.miss_probability < 1]
    title = "Reliability against deadline" + (
        "" if problem.budget is None else f", within energy {problem.budget:g}"
    )
    terminal.table(
        title, ["slots", "reliability", "miss probability", "energy"], terminal.spread(reaching, _ROWS)
    )
    terminal.say("--json lists every corner and deadline.")
