"""Compare link models on the held-out half of a K7 trace. Run it as `python -m benchmarks.radios TRACE`.

Each model designs on the earlier half. Every policy is replayed on the later half under the same hopping
sequence, so only the model differs. With --speed, it times hopping and replay instead.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, permutations

import numpy as np

import cmdp_lp
from benchmarks.measuring import CheckError, Figure, Setup, clock, print_table, require, size
from cmdp_lp.bench import machine
from cmdp_lp.forwarding.base.routes import hops_to

MODELS = {
    "averaged over channels": (False, None),
    "averaged, with the prior": (False, "jeffreys"),
    "by channel": (True, None),
    "by channel, with the prior": (True, "jeffreys"),
}


def routes(
    network: cmdp_lp.Network, later: cmdp_lp.Network, seed: int, least_hops: int, spare: int
) -> Iterator[dict[str, object]]:
    """Yield different sources and sinks in random order, each with `spare` slots over its fewest hops.

    A pair with no route left in the `later` network is passed over: every policy would miss every packet.
    """
    hops = [hops_to(network, sink) for sink in range(len(network.nodes))]
    for source, sink in np.random.default_rng(seed).permutation(list(permutations(range(len(hops)), 2))):
        if least_hops <= (fewest := hops[sink][source]) < np.inf and hops_to(later, sink)[source] < np.inf:
            yield {
                "source": network.nodes[source],
                "sink": network.nodes[sink],
                "deadline": int(fewest) + spare,
            }


def compare(given: argparse.Namespace) -> None:
    earlier = {
        name: cmdp_lp.holdout(
            cmdp_lp.read_network(given.trace, hopping=given.hopping if hops else None, prior=prior)
        )[0]
        for name, (hops, prior) in MODELS.items()
    }
    later = cmdp_lp.holdout(cmdp_lp.read_network(given.trace, hopping=given.hopping))[1]
    phases = range(len(later.hopping.sequence))
    chosen = list(
        islice(
            routes(earlier["averaged over channels"], later, given.seed, given.hops, given.spare), given.pairs
        )
    )
    require(len(chosen) == given.pairs, f"only {len(chosen)} pairs are {given.hops} hops apart or more")
    rows, baseline = [], None
    for name, network in earlier.items():
        figures = []
        for route in chosen:
            best = cmdp_lp.ForwardingProblem(network, **route).solve()
            require(best.status == "optimal", f"{route}: the gap is {best.gap:.2g}")
            seen = cmdp_lp.replay(later, best.policy, **route, phase=phases)
            figures.append((best.miss_probability, seen.miss_probability, seen.energy))
        missed = np.array(figures)[:, 1]
        baseline = missed if baseline is None else baseline
        worse = np.count_nonzero(missed > baseline + 1e-12)
        rows.append([name, *(f"{mean:.3g}" for mean in np.mean(figures, axis=0)), str(worse)])
    print_table(
        ["link model", "certified miss", "replayed miss", "transmissions", "pairs worse than averaged"], rows
    )
    print(f"Means over {len(chosen)} pairs, seed {given.seed}, {len(seen.windows)} held-out windows.")


def speed(given: argparse.Namespace) -> None:
    setup, (source, sink, deadline) = Setup(), given.speed
    route = {"source": source, "sink": sink, "deadline": int(deadline)}
    plain, hopping = (cmdp_lp.read_network(given.trace, hopping=one) for one in (None, given.hopping))

    def solve(network: cmdp_lp.Network) -> tuple[float, cmdp_lp.Solution]:
        cmdp_lp.ForwardingProblem(network, **route).solve()
        seconds, best = setup.timed(
            lambda fresh: cmdp_lp.ForwardingProblem(fresh, **route).solve(), lambda: (replace(network),)
        )
        require(best.status == "optimal", f"the gap is {best.gap:.2g}")
        return seconds, best

    (once, _), (phased, best) = solve(plain), solve(hopping)
    policy = best.policy
    seconds, seen = setup.timed(lambda: cmdp_lp.replay(hopping, policy, **route))
    work = f"{size(best.problem)}, {len(best.by_phase)} phases"
    rows = [
        Figure(work, f"{clock(phased)}: {phased / once:.2g} times the {clock(once)} without hopping"),
        Figure(f"replay of that policy in {len(seen.windows)} windows", clock(seconds)),
    ]
    print_table(Figure.HEADER, [row.cells() for row in rows])
    print(f"- Hardware: {machine.hardware()}\n- Versions: {machine.versions()}")


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.radios", description=__doc__)
    parser.add_argument("trace", help="a K7 trace with channels and tx_count")
    parser.add_argument("--hopping", default="default", help="the sequence")
    for name, default, what in (
        ("pairs", 200, "sources and sinks"),
        ("seed", 0, "of their choice"),
        ("hops", 3, "the least that a pair is apart"),
        ("spare", 4, "slots in a deadline, beyond the fewest hops"),
    ):
        parser.add_argument(f"--{name}", type=int, default=default, help=f"{what}; by default %(default)s")
    parser.add_argument("--speed", nargs=3, metavar=("SOURCE", "SINK", "DEADLINE"), help="time this problem")
    given = parser.parse_args(words)
    if min(given.pairs - 1, given.seed, given.hops - 1, given.spare) < 0:
        parser.error("--pairs and --hops must be at least 1, and --seed and --spare at least 0")
    try:
        (speed if given.speed else compare)(given)
    except (CheckError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
