"""Measure the headline figures, and print them as Markdown. Run it as `python -m benchmarks.headline`.

The two sides of a ratio run one after the other in this process, and a ratio is printed only if their
answers agree. The exit status is 1 if any answer fails its check.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import cmdp_lp
from benchmarks.measuring import LONGEST, SECONDS, CheckError, Figure, Ratio, Setup, print_table
from benchmarks.rows import ROWS
from cmdp_lp.bench import machine, solvers

METHOD = """\
A row with a worst seed gives medians over ten meshes. For each, a side is repeated for {seconds:g} s, and at
least three times unless that takes over {longest:g} s, after a first call that loads the code. Ours runs
from a `Network` in memory to the certified solution, on a fresh copy each time. The textbook LP's time
includes stating it in CVXPY; Storm's is the query alone, without building the model."""


def parse_arguments(given: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.headline", description=__doc__)
    Setup.add_options(parser)
    what = "a measured network, in any format that cmdp-lp reads, for the rows sweep and design"
    parser.add_argument("--trace", nargs=3, metavar=("FILE", "SOURCE", "SINK"), help=what)
    which = f"any of {', '.join(ROWS)}"
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=which)
    arguments = parser.parse_args(given)
    if arguments.seed < 0:
        parser.error("--seed must be at least 0")
    if arguments.trace:  # before minutes of work
        file, source, sink = arguments.trace
        try:
            cmdp_lp.ForwardingProblem(cmdp_lp.read_network(Path(file)), source=source, sink=sink, deadline=1)
        except cmdp_lp.InputError as error:
            parser.error(f"--trace: {error}")
    return arguments


def main(given: Sequence[str] | None = None) -> int:
    arguments = parse_arguments(given)
    setup = Setup(arguments.seed, arguments.trace and tuple(arguments.trace), arguments.tiny)
    rows, notes, failed = [], [], False
    for name in dict.fromkeys(arguments.only):
        print(f"measuring {name}", file=sys.stderr)
        try:
            rows.append(ROWS[name](setup))
        except solvers.NotInstalledError as error:
            notes.append(f"- `{name}` was not measured: {error}.")
        except (CheckError, cmdp_lp.SolverError) as error:
            notes.append(f"- `{name}` **failed its check**: {error}.")
            failed = True
    for kind in (Ratio, Figure):
        if table := [row.cells() for row in rows if isinstance(row, kind)]:
            print_table(kind.HEADER, table)
    notes += [
        f"- Seed: {setup.seed}",
        f"- Hardware: {machine.hardware()}",
        f"- Versions: {machine.versions()}",
    ]
    method = METHOD.format(seconds=SECONDS, longest=LONGEST)
    print(*notes, "", "With --tiny, the times mean nothing." if setup.tiny else method, sep="\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
