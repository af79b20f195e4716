"""What the benchmarks share: their inputs, the clock, and the two kinds of result."""

from __future__ import annotations

import argparse
import json
import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import cmdp_lp
from cmdp_lp import bench

SECONDS, LONGEST = 0.5, 2.0
_STUDY = """
[network]
links = {links}
source = {source}
sink = {sink}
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
period = {{ from = "{periods[0]}0 ms", to = "{last}0 ms" }}
lag = "period"
rank_by = "upper-bound"
"""


class CheckError(Exception):
    """An answer is not what it must be, so its time means nothing."""


class Ratio(NamedTuple):
    """Our time beside a baseline's, in seconds, and how well the answers agree."""

    work: str
    against: str
    ours: float
    baseline: float
    check: str
    ratios: tuple[float, ...] = ()  # by seed

    HEADER = ("work", "against", "ours", "baseline", "ratio", "worst seed", "check")

    def cells(self) -> list[str]:
        ratios = self.ratios or (self.baseline / self.ours,)
        middle, worst = (
            f"{math.floor(one):,}×" if one >= 10 else f"{one:.2g}×"
            for one in (statistics.median(ratios), min(ratios))
        )
        times = clock(self.ours), clock(self.baseline)
        return [self.work, self.against, *times, middle, worst if len(ratios) > 1 else "", self.check]


def over_seeds(work: str, measured: Sequence[Ratio]) -> Ratio:
    """Sum up one ratio for each seed by their medians."""
    ours, baseline = (statistics.median(times) for times in zip(*(one[2:4] for one in measured), strict=True))
    ratios = tuple(one.baseline / one.ours for one in measured)
    return Ratio(work, measured[0].against, ours, baseline, measured[0].check, ratios)


class Figure(NamedTuple):
    """A measurement with no baseline."""

    work: str
    measured: str

    HEADER = ("work", "measured")

    def cells(self) -> list[str]:
        return list(self)


@dataclass(frozen=True)
class Setup:
    """The networks to measure on. `trace` is a file with its source and sink, for the design rows."""

    seed: int = 1
    trace: Sequence[str] | None = None
    tiny: bool = False
    seeds: int = 10

    @staticmethod
    def add_options(parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--seed", type=int, default=Setup.seed, help="of the first mesh; by default %(default)s"
        )
        parser.add_argument("--tiny", action="store_true", help="only try the script, on small problems")

    def each_seed(self) -> list[Setup]:
        """Return a setup for each seed of a row."""
        return [replace(self, seed=self.seed + more) for more in range(1 if self.tiny else self.seeds)]

    def nodes(self, full: int) -> int:
        return min(full, 20 + full // 100) if self.tiny else full

    def mesh(self, nodes: int, kind: str = "budget") -> cmdp_lp.ForwardingProblem:
        """Return the problem of `cmdp-lp bench --family mesh`. The kind "relay" adds relay budgets."""
        problem = bench.cases("mesh", [self.nodes(nodes)], seed=self.seed)[0].problem
        return replace(problem, constraints=[cmdp_lp.RelayBudget(0.8)]) if kind == "relay" else problem

    @property
    def periods(self) -> range:
        """The periods that the study tries, in slots."""
        return range(12, 17) if self.tiny else range(6, 51)

    @property
    def site(self) -> str:
        return Path(self.trace[0]).name if self.trace else f"a mesh of {self.nodes(50)} nodes"

    def write_study(self, folder: str | Path) -> Path:
        """Write a study of the paper's plant, over the trace or else over a dense mesh."""
        if self.trace:
            links, source, sink = self.trace
        else:
            network = bench.mesh(self.nodes(50), degree=16, rng=self.seed)
            links, source, sink = str(Path(folder, "links.csv")), "0", str(len(network.nodes) - 1)
            rows = zip(network.src, network.dst, network.pdr, strict=True)
            Path(links).write_text("src,dst,pdr\n" + "".join(f"{a},{b},{pdr}\n" for a, b, pdr in rows))
        names = {"links": str(Path(links).resolve()), "source": source, "sink": sink}
        quoted = {key: json.dumps(name, ensure_ascii=False) for key, name in names.items()}
        path = Path(folder, "study.toml")
        path.write_text(_STUDY.format(**quoted, periods=self.periods, last=self.periods[-1]), "utf-8")
        return path

    def timed(
        self, work: Callable[..., Any], prepare: Callable[[], tuple[Any, ...]] = tuple
    ) -> tuple[float, Any]:
        """Return the median time of ``work(*prepare())``, without that of `prepare`, and the last result."""
        times: list[float] = []
        while not times or (not self.tiny and sum(times) < (SECONDS if len(times) >= 3 else LONGEST)):
            arguments = prepare()
            start = time.perf_counter()
            result = work(*arguments)
            times.append(time.perf_counter() - start)
        return statistics.median(times), result


def require(holds: bool, fault: str) -> None:
    if not holds:
        raise CheckError(fault)


def clock(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def size(problem: cmdp_lp.ForwardingProblem) -> str:
    network = problem.network
    return f"{len(network.nodes):,} nodes, {len(network.src):,} links, {problem.deadline} slots"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(cells)} |")
    print()
