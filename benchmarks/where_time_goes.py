"""Split the time of the headline solves between stating, searching, evaluating and the rest.

Run it as `python -m benchmarks.where_time_goes`. Only the calls listed are timed, as a profiler that sees
every Python call would inflate Python's share.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from unittest import mock

from benchmarks.measuring import Setup, print_table
from cmdp_lp import ForwardingProblem
from cmdp_lp.mdp.corridor import search
from cmdp_lp.mdp.finite.process import MDP

PARTS = {
    "stating the problem": (ForwardingProblem, "__post_init__"),
    "compiled search": (search, "generate"),
    "evaluating the policy": (MDP, "evaluate"),
}


def split(setup: Setup, nodes: int, kind: str) -> list[str]:
    problem, repeats = setup.mesh(nodes, kind), 1 if setup.tiny else 200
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
    for _ in range(repeats):
        replace(problem, network=replace(problem.network)).solve()
    total = time.perf_counter() - start
    mock.patch.stopall()
    shares = [
        f"{seconds[part] / total:.0%} ({calls[part] // repeats})" if calls[part] else "" for part in PARTS
    ]
    return [
        f"{setup.nodes(nodes)} nodes, {'relay budgets' if kind == 'relay' else 'budget'}",
        *shares,
        f"{1 - sum(seconds.values()) / total:.0%}",
    ]


def main(given: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.where_time_goes", description=__doc__)
    Setup.add_options(parser)
    setup = Setup(**vars(parser.parse_args(given)))
    cases = (200, "budget"), (1_000, "budget"), (200, "relay")
    print_table(["work", *PARTS, "other Python"], [split(setup, *case) for case in cases])


if __name__ == "__main__":
    main()
