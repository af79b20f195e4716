"""Measure the headline figures, and print them as Markdown.

    python benchmarks/headline.py --data FOLDER [--only ROW ...]

The two sides of a ratio run one after the other in this process, and a ratio is printed only if their
answers agree. The exit status is 1 if any answer fails its check; a missed target is only reported.
"""

from __future__ import annotations

import argparse
import functools
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import plain_sweep

import cmdp_lp
from cmdp_lp import bench
from cmdp_lp.bench import families, machine, solvers
from cmdp_lp.bench.judge import Optimum, judge

MESHES = {
    "mesh200": {"source": "139", "sink": "28", "deadline": 40, "budget": 23.94},
    "mesh500": {"source": "139", "sink": "237", "deadline": 60, "budget": 37.63},
}
BASELINES = {"textbook": "textbook CVXPY + HiGHS", "storm": "Storm's query"}
# Storm's default precision for multi-objective queries is 1e-4.
AGREEMENT = {"textbook": 1e-6, "storm": 1e-4}
STUDY = """
[network]
links = "grenoble.k7.gz"
source = "38"
sink = "0"
slot = "10 ms"
energy_per_second = 40

[plant]
A = [[0, 1], [-1, 2]]
B = [[0], [1]]
C = [[1, 0]]
process_noise = [[0.5, 0], [0, 0.5]]
measurement_noise = [[1e-4]]

[cost]
Q = [[2, 0], [0, 1]]
R = [[1]]

[search]
period = { from = "60 ms", to = "500 ms" }
lag = "period"
rank_by = "upper-bound"
"""
METHOD = """\
Times are medians, after a first call that loads the code. Each side is repeated for {seconds:g} s, and at
least three times unless that takes over {longest:g} s. Ours runs from a `Network` in memory to the certified
solution, on a fresh copy each time. The textbook LP's time includes stating it in CVXPY; Storm's is the
query alone, without building the model."""
_SECONDS, _LONGEST = 2.0, 30.0


class CheckError(Exception):
    """An answer is not what it must be, so its time means nothing."""


class Ratio(NamedTuple):
    work: str
    against: str
    ours: float
    baseline: float
    target: float
    aim: float | None
    check: str

    HEADER = ("work", "against", "ours", "baseline", "ratio", "target", "aim", "result", "check")

    def cells(self) -> list[str]:
        ratio = self.baseline / self.ours
        result = (
            "**missed**"
            if ratio < self.target
            else "met, aim too"
            if ratio >= (self.aim or math.inf)
            else "met"
        )
        factors = [
            f"{math.floor(factor):,}×" if factor is not None else ""
            for factor in (ratio, self.target, self.aim)
        ]
        return [self.work, self.against, clock(self.ours), clock(self.baseline), *factors, result, self.check]


class Figure(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool

    HEADER = ("work", "measured", "target", "result")

    def cells(self) -> list[str]:
        return [self.work, self.measured, self.target, "met" if self.met else "**missed**"]


def require(holds: bool, fault: str) -> None:
    if not holds:
        raise CheckError(fault)


def clock(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def timed(work: Callable[..., Any], prepare: Callable[[], tuple[Any, ...]] = tuple) -> tuple[float, Any]:
    """Return the median time of ``work(*prepare())``, without that of `prepare`, and the last result."""
    times: list[float] = []
    while sum(times) < (_SECONDS if len(times) >= 3 else _LONGEST):
        arguments = prepare()
        start = time.perf_counter()
        result = work(*arguments)
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def time_ours(problem: cmdp_lp.ForwardingProblem, **options: Any) -> tuple[float, cmdp_lp.Solution]:
    """Time stating and solving the problem anew, on a network that has nothing cached."""
    terms = {name: getattr(problem, name) for name in ("source", "sink", "deadline", "budget", "constraints")}
    problem.solve(**options)
    seconds, best = timed(
        lambda network: cmdp_lp.ForwardingProblem(network, **terms).solve(**options),
        lambda: (replace(problem.network),),
    )
    require(best.status == "optimal", f"our gap is {best.gap:.2g}")
    return seconds, best


@functools.cache
def mesh_problem(data: Path, mesh: str, relay: float | None) -> cmdp_lp.ForwardingProblem:
    constraints = [] if relay is None else [cmdp_lp.RelayBudget(relay)]
    network = cmdp_lp.read_network(data / f"{mesh}.csv")
    return cmdp_lp.ForwardingProblem(network, **MESHES[mesh], constraints=constraints)


@functools.cache
def time_baseline(name: str, problem: cmdp_lp.ForwardingProblem) -> tuple[float, solvers.Answer]:
    """Time a baseline. Rows that have the same one share the measurement."""
    solver = solvers.named(name)
    solver(bench.cases("line", [4])[0].problem)()
    return timed(solver(problem) if name == "storm" else lambda: solver(problem)())


def forwarding(
    data: Path,
    mesh: str,
    against: str,
    target: float,
    aim: float | None,
    relay: float | None = None,
    **how: Any,
) -> Ratio:
    problem = mesh_problem(data, mesh, relay)
    baseline, answer = time_baseline(against, problem)
    ours, best = time_ours(problem, **how)
    optimum = Optimum(best.objective - best.gap, best.objective)
    verdict = judge(problem, answer, optimum, AGREEMENT[against])
    require(not verdict.fault, f"{BASELINES[against]}: {verdict.fault}")
    apart = abs(best.reliability - verdict.reliability) if verdict.error is None else verdict.error
    require(apart <= AGREEMENT[against], f"the reliabilities are {apart:.2g} apart")
    limits = "budget" if relay is None else f"budget and relay budget {relay}"
    method = "`lp` from the DP's basis" if how.get("warm_start") else f"`{how.get('method', 'auto')}`"
    return Ratio(
        f"{mesh}, {limits}, {method}", BASELINES[against], ours, baseline, target, aim, f"{apart:.0e} apart"
    )


def write_study(data: Path, folder: str) -> Path:
    shutil.copy(data / "grenoble.k7.gz", folder)
    path = Path(folder, "grenoble.toml")
    path.write_text(STUDY)
    return path


def sweep(data: Path) -> Ratio:
    with tempfile.TemporaryDirectory() as folder:
        study = replace(cmdp_lp.read_study(write_study(data, folder)), lag="free")
    pairs = [(period, lag) for period in range(6, 51) for lag in range(6, period + 1)]
    plain_sweep.sweep(study, pairs[-1:])
    baseline, theirs = timed(lambda: plain_sweep.sweep(study, pairs))
    cmdp_lp.design(study, run_lp=False)
    ours, design = timed(
        lambda fresh: cmdp_lp.design(fresh, run_lp=False),
        lambda: (replace(study, network=replace(study.network)),),
    )
    found = {(round(one.period / study.slot), one.deadline): one for one in design.candidates}
    for pair, (reliability, cost) in zip(pairs, theirs, strict=True):
        require(pair in found, f"we did not try {pair} slots")
        if not math.isclose(found[pair].cost, cost, rel_tol=1e-6):
            # Just above the critical reliability the iteration stops short. Finish it off the clock.
            ((reliability, cost),) = plain_sweep.sweep(study, [pair], settled=1e-13)
        same = abs(found[pair].reliability - reliability) <= 1e-8
        require(
            same and math.isclose(found[pair].cost, cost, rel_tol=1e-6), f"the sweeps differ at {pair} slots"
        )
    work = f"Grenoble, {len(pairs):,} period and lag pairs, upper bound"
    if len(found) > len(pairs):
        shortest = clock(min(one.lag for one in design.candidates))
        work += f" (ours also tries {len(found) - len(pairs)} more, with lags from {shortest})"
    return Ratio(work, "plain NumPy/SciPy sweep", ours, baseline, 20, 100, "every cost within 1e-6")


def large_mesh(nodes: int, slots: int, kind: str) -> cmdp_lp.ForwardingProblem:
    free = cmdp_lp.ForwardingProblem(bench.mesh(nodes, rng=0), source=0, sink=nodes - 1, deadline=slots)
    return families.tightened(free, kind)


def size(problem: cmdp_lp.ForwardingProblem) -> str:
    return (
        f"{len(problem.network.nodes):,} nodes, {len(problem.network.src):,} links, {problem.deadline} slots"
    )


def scale(_: Path) -> Figure:
    problem = large_mesh(10_000, 250, "budget")
    require(problem.solve().prices["budget"] > 0, "the budget does not bind")
    (row,) = bench.run(problem, ["auto"]).rows
    require(row.status == "ok", f"{row.status}: {row.note}")
    memory = max(row.memory, default=math.nan)
    measured = f"{clock(row.seconds)}; {memory / 1e6:,.0f} MB for the whole of a fresh process"
    return Figure(
        f"{size(problem)}, binding budget", measured, "1 s; 1 GB", row.seconds <= 1 and memory < 1e9
    )


def scale_relays(_: Path) -> Figure:
    bench.cases("mesh", [30], constraints=["relay"])[0].problem.solve()
    # So tight that the traffic must spread over dozens of relays, which is the hard case.
    problem = replace(large_mesh(2_000, 120, "budget"), constraints=[cmdp_lp.RelayBudget(0.3)])
    start = time.perf_counter()
    # The tolerance is a share of the miss probability, so it asks for more than a gap of 1e-6.
    best = replace(problem, network=replace(problem.network)).solve(tolerance=1e-6, time_limit=300)
    seconds = time.perf_counter() - start
    binding = sum(price > 0 for name, price in best.prices.items() if name != "budget")
    require(binding > 0, "no relay budget binds")
    work = f"{size(problem)}, relay budgets of which {binding} bind"
    measured = f"{clock(seconds)} to a gap of {best.gap:.1e} (one run)"
    return Figure(work, measured, "60 s to 1e-6", seconds <= 60 and best.gap <= 1e-6)


def growth(_: Path) -> Figure:
    problems = [case.problem for case in bench.cases("mesh", [1_000, 10_000])]
    usual, large = (
        time_ours(one, method="dp")[0] / (len(one.network.src) * one.deadline) for one in problems
    )
    work = f"`dp` under a budget, for each link and slot: {size(problems[0])}, then {size(problems[1])}"
    return Figure(work, f"{usual * 1e9:.3g} ns, then {large * 1e9:.3g} ns", "no rise", large <= usual)


def time_command(*command: str) -> tuple[float, str]:
    def run() -> str:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        require(done.returncode == 0, f"{' '.join(command)} failed: {done.stderr.strip()[-200:]}")
        return done.stdout

    run()
    return timed(run)


def start_up(_: Path) -> Figure:
    numpy = time_command(sys.executable, "-c", "import numpy")[0]
    ours = time_command(sys.executable, "-m", "cmdp_lp", "--help")[0]
    measured = f"{clock(ours)}; `import numpy` takes {clock(numpy)}"
    return Figure("`cmdp-lp --help`", measured, "`import numpy` + 0.2 s", ours <= numpy + 0.2)


def design_command(data: Path) -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        path = write_study(data, folder)
        seconds, output = time_command(sys.executable, "-m", "cmdp_lp", "design", str(path), "--json")
        costs = plain_sweep.sweep(cmdp_lp.read_study(path), [(slots, slots) for slots in range(6, 51)])
    design = json.loads(output)
    least = min(cost for _, cost in costs)
    require(math.isclose(design["best"]["cost"], least, rel_tol=1e-6), "the plain sweep finds another cost")
    require(design["checks"]["lp"] is not None, "the LP did not cross-check the winner")
    return Figure(
        "`cmdp-lp design` on Grenoble, lag = period, cross-checked", clock(seconds), "5 s", seconds <= 5
    )


ROWS: dict[str, Callable[[Path], Ratio | Figure]] = {
    "auto": lambda data: forwarding(data, "mesh200", "textbook", 2_000, 10_000),
    "dp": lambda data: forwarding(data, "mesh200", "textbook", 1_000, None, method="dp"),
    "storm200": lambda data: forwarding(data, "mesh200", "storm", 100, 500),
    "storm500": lambda data: forwarding(data, "mesh500", "storm", 100, 500),
    "relays": lambda data: forwarding(data, "mesh200", "textbook", 500, 2_000, 0.8),
    "columns": lambda data: forwarding(data, "mesh200", "textbook", 300, None, 0.8, method="columns"),
    "warm": lambda data: forwarding(data, "mesh500", "textbook", 30, 200, method="lp", warm_start=True),
    "sweep": sweep,
    "scale": scale,
    "scale-relays": scale_relays,
    "growth": growth,
    "help": start_up,
    "design": design_command,
}
_WITHOUT_DATA = {"scale", "scale-relays", "growth", "help"}
_FILES = ("mesh200.csv", "mesh500.csv", "grenoble.k7.gz")


def parse_arguments() -> argparse.Namespace:
    project = Path(__file__).resolve().parents[1]
    shared = Path(os.environ.get("CMDP_LP_SHARED") or project.parent / "shared")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    where = f"the folder with {', '.join(_FILES)}; by default $CMDP_LP_SHARED/data"
    parser.add_argument("--data", type=Path, default=shared / "data", metavar="FOLDER", help=where)
    which = f"any of {', '.join(ROWS)}"
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=which)
    arguments = parser.parse_args()
    missing = [name for name in _FILES if not (arguments.data / name).is_file()]
    if missing and set(arguments.only) - _WITHOUT_DATA:
        parser.error(f"{arguments.data} has no {', '.join(missing)}; give the folder with --data")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    rows, notes, failed = [], [], False
    for name in dict.fromkeys(arguments.only):
        print(f"measuring {name}", file=sys.stderr)
        try:
            rows.append(ROWS[name](arguments.data))
        except solvers.NotInstalledError as error:
            notes.append(f"- `{name}` was not measured: {error}.")
        except (CheckError, cmdp_lp.SolverError) as error:
            notes.append(f"- `{name}` **failed its check**: {error}.")
            failed = True
    for kind in (Ratio, Figure):
        if table := [row.cells() for row in rows if isinstance(row, kind)]:
            for cells in (kind.HEADER, ["---"] * len(kind.HEADER), *table):
                print(f"| {' | '.join(cells)} |")
            print()
    print(*notes, f"- Hardware: {machine.hardware()}", f"- Versions: {machine.versions()}", "", sep="\n")
    print(METHOD.format(seconds=_SECONDS, longest=_LONGEST))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
