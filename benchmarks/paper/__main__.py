"""Redraw the paper's experiments into a folder, and print the tables of docs/paper.md."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from matplotlib.figure import Figure

from benchmarks.paper import experiments, figures, tables

Result = TypeVar("Result")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("results/paper"), help="the figures' folder (default: %(default)s)"
    )
    parser.add_argument(
        "--runs", type=int, default=experiments.RUNS, help="Monte Carlo runs a period (default: %(default)s)"
    )
    options = parser.parse_args(arguments)
    if options.runs < 2:
        parser.error("--runs: a confidence interval takes at least 2")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out: cannot make the folder {options.out}: {error.strerror}")

    report = partial(_report, options.out)
    report("Three networks", experiments.networks(), tables.networks, figures.networks)
    report("Damping and the rule of thumb", experiments.damping(), tables.damping, figures.damping)
    report("Several local minima", experiments.resonance(), tables.resonance, figures.resonance)
    report(
        f"Bounds against {options.runs:,} runs of {experiments.DURATION:g} s",
        experiments.monte_carlo(runs=options.runs),
        tables.monte_carlo,
        figures.monte_carlo,
    )
    report("Cost against energy", experiments.energy(), tables.energy, figures.energy)
    report("Cost against period", experiments.energy_rates(), tables.energy_rates, figures.energy_rates)
    report("A free lag", experiments.lags(), tables.lags, figures.lags)
    report("True cost per second of each choice of period", experiments.rankings(), tables.rankings)
    print(f"The figures are in {options.out}")


def _report(
    folder: Path,
    title: str,
    result: Result,
    tabulate: Callable[[Result], str],
    draw: Callable[[Result], Figure] | None = None,
) -> None:
    print(f"## {title}\n\n{tabulate(result)}\n", flush=True)
    if draw is not None:
        draw(result).savefig(folder / f"{draw.__name__}.png")


if __name__ == "__main__":
    main()
