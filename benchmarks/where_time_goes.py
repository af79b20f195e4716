"""Split the time of the headline solves between the compiled kernels, HiGHS and Python.

    python benchmarks/where_time_goes.py FOLDER

FOLDER has mesh200.csv and mesh500.csv. Only the calls listed are timed, as a profiler that sees every
Python call would inflate Python's share.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

from headline import mesh_problem

from cmdp_lp.mdp.core import highs
from cmdp_lp.mdp.finite import kernels

PARTS = {
    "backward passes": (kernels, "backward"),
    "forward passes": (kernels, "follow"),
    "HiGHS": (highs, "solved"),
}
REPEATS = 200


def split(folder: Path, mesh: str, relay: float | None) -> list[str]:
    problem = mesh_problem(folder, mesh, relay)
    problem.solve()
    seconds, calls = dict.fromkeys(PARTS, 0.0), Counter[str]()

    def timed(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            seconds[part] += time.perf_counter() - start
            calls[part] += 1
            return result

        return run

    for part, (module, name) in PARTS.items():
        mock.patch.object(module, name, timed(part, getattr(module, name))).start()
    start = time.perf_counter()
    for _ in range(REPEATS):
        replace(problem, network=replace(problem.network)).solve()
    total = time.perf_counter() - start
    mock.patch.stopall()
    shares = [
        f"{seconds[part] / total:.0%} ({calls[part] // REPEATS})" if calls[part] else "" for part in PARTS
    ]
    return [
        f"{mesh}, {'relay budgets' if relay else 'budget'}",
        *shares,
        f"{1 - sum(seconds.values()) / total:.0%}",
    ]


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    cases = ("mesh200", None), ("mesh500", None), ("mesh200", 0.8)
    header = ["work", *PARTS, "set-up and Python"]
    for cells in (header, ["---"] * len(header), *(split(Path(sys.argv[1]), *case) for case in cases)):
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
