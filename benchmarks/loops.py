"""Schedule several loops, and compare with each alone. Run it as `python -m benchmarks.loops [TRACE]`.

Every loop has the six-hop example's plant, 10 ms slots and no budget, and is ranked by its upper bound.
Taking turns is the same search with one channel offset. After the trace comes a seeded mesh.
"""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import cmdp_lp
from cmdp_lp import bench, examples
from cmdp_lp.bench import machine
from cmdp_lp.forwarding.base.network import Node
from cmdp_lp.forwarding.base.routes import least_etx

COLUMNS = ("network", "loops", "each alone", "taking turns", "together", "lower bound", "seconds")


def study_of(network: cmdp_lp.Network, sources: Sequence[Node], sink: Node) -> cmdp_lp.MultiStudy:
    """Return a loop from each source."""
    base = cmdp_lp.read_study(examples.path("six-hop"))
    assert isinstance(base, cmdp_lp.Study)
    base = replace(base, energy_per_second=None, periods=None, rank_by="upper-bound")
    return cmdp_lp.MultiStudy(
        {str(source): replace(base, network=network, source=source, sink=sink) for source in sources}
    )


def mesh_study(nodes: int, loops: int, seed: int) -> cmdp_lp.MultiStudy:
    """Return loops from random nodes to the one that is nearest to all others, where a gateway would be."""
    network = bench.mesh(nodes, rng=seed)
    etx = np.array([least_etx(network, sink).etx for sink in range(len(network.nodes))])
    sink = int(np.median(etx, axis=1).argmin())
    reach = np.flatnonzero(np.isfinite(etx[sink]) & (etx[sink] > 0))
    sources = np.random.default_rng(seed).choice(reach, loops, replace=False)
    return study_of(network, [network.nodes[source] for source in sources], network.nodes[sink])


def row(label: str, study: cmdp_lp.MultiStudy, seed: int, *, turns: bool) -> str:
    """Design the study, and return its line of the table. The time is that of "together" alone."""
    start = time.perf_counter()
    found = cmdp_lp.design(study, seed=seed)
    seconds = time.perf_counter() - start
    in_turn = f"{cmdp_lp.design(replace(study, channel_offsets=1), seed=seed).cost:.1f}" if turns else ""
    rest = (f"{value:.1f}" for value in (found.cost, found.lower_bound, seconds))
    return _line([label, str(len(study.loops)), f"{sum(found.alone.values()):.1f}", in_turn, *rest])


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", nargs="?", help="a K7 trace or any other network")
    parser.add_argument(
        "--sources", nargs="+", default=["38,25,9,44", "38,25,9,44,3,20,31,47"], help="by row"
    )
    parser.add_argument("--sink", default="0")
    parser.add_argument("--nodes", type=int, default=200, help="of the mesh")
    parser.add_argument("--loops", type=int, default=30, help="on the mesh; 0 leaves it out")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    cmdp_lp.design(mesh_study(6, 2, 0))  # so that no row pays for compiling
    print(f"- Hardware: {machine.hardware()}\n- Versions: {machine.versions()}\n")
    print(_line(COLUMNS), _line(["---"] * len(COLUMNS)), sep="\n", flush=True)
    for sources in options.sources if options.trace else ():
        study = study_of(cmdp_lp.read_network(options.trace), sources.split(","), options.sink)
        print(row(f"sources {sources.replace(',', ', ')}", study, options.seed, turns=True), flush=True)
    if options.loops:
        study = mesh_study(options.nodes, options.loops, options.seed)
        print(row(f"mesh of {options.nodes} nodes", study, options.seed, turns=False))


if __name__ == "__main__":
    main()
