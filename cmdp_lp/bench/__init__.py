"""Compare solvers fairly: each run cold and in its own process, and judged by the policy it returns."""

from cmdp_lp.bench.families import Case, cases, grid, layered, line, mesh
from cmdp_lp.bench.plots import plot_profile, plot_scaling
from cmdp_lp.bench.results import Results, Row, read_results
from cmdp_lp.bench.runner import run

__all__ = [
    "Case",
    "Results",
    "Row",
    "cases",
    "grid",
    "layered",
    "line",
    "mesh",
    "plot_profile",
    "plot_scaling",
    "read_results",
    "run",
]
