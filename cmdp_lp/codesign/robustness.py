"""How far the links may degrade under a design, and which of them matter most."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmdp_lp.codesign.control import stability
from cmdp_lp.codesign.design import Design, once, winner
from cmdp_lp.codesign.plans import cycle_of
from cmdp_lp.errors import InfeasibleError
from cmdp_lp.forwarding.analysis.sensitivity import Deployed
from cmdp_lp.forwarding.base.network import Link, weakened
from cmdp_lp.forwarding.base.policy import Policy


class LinkImportance(NamedTuple):
    """How the reliability depends on one link, with the tables as they are.

    `sensitivity` is the reliability lost for each share of its delivery probability that the link loses:
    at 0.2, a link 1% worse costs 0.002. `reliability_without` is what is left if it fails altogether.
    """

    link: Link
    sensitivity: float
    reliability_without: float


@dataclass(frozen=True)
class Robustness:
    """The margins of a design.

    Attributes
    ----------
    margin
        The share of its delivery probability that every link may lose, with the tables as they are,
        before stability stops being guaranteed. Retries then take more energy than was budgeted.
    margin_replanned
        The same if the policy is solved again for the worse links, within the constraints.
    links
        The links in use, the most sensitive first.
    """

    margin: float
    margin_replanned: float
    critical_reliability: float
    links: tuple[LinkImportance, ...] = field(repr=False)


class Cycle:
    """The reliabilities of a design's successive samples, with its tables as they are and worse links."""

    def __init__(self, design: Design) -> None:
        best, rules = winner(design), design.policy.rules if design.policy else ()
        self._turns = [
            Deployed(
                replace(design.problem, phase=phase, objective=None),
                Policy([rule for rule in rules if rule.phase in (None, phase)]),
            )
            for phase in design.study.phases(best.period, best.phase) or [None]
        ]

    def at(self, factor: float) -> list[float]:
        """Return them when every delivery probability is multiplied by `factor`."""
        return [min(turn.reliability(factor), 1.0) for turn in self._turns]

    @cached_property
    def links(self) -> dict[Link, tuple[float, list[float]]]:
        """For each link in use: the mean reliability's slope in its `pdr`, and the cycle without it."""
        whole, found = self.at(1.0), dict[Link, tuple[float, list[float]]]()
        for number, turn in enumerate(self._turns):
            for link, slope, without in turn.links():
                total, cycle = found.get(link, (0.0, list(whole)))
                cycle[number] = min(without, 1.0)
                found[link] = total + slope / len(whole), cycle
        return found


deployed = once(Cycle)


@once
def robustness(design: Design) -> Robustness:
    """Return the margins of a design at its own period, lag and starting phase."""
    critical, cycle = winner(design).critical_reliability, deployed(design)
    problem = replace(design.problem, objective=None)

    def replanned(factor: float) -> Sequence[float]:
        try:
            best = replace(problem, network=weakened(problem.network, factor)).solve()
        except InfeasibleError:
            return [0.0]
        return cycle_of(best.reliability, best.by_phase)

    def margin(reliabilities: Callable[[float], Sequence[float]], steps: int) -> float:
        if critical == 0:
            return 1.0
        return _margin(lambda factor: stability(design.loop, reliabilities(factor)) == "stable", steps)

    links = [
        LinkImportance(link, slope * link.pdr, sum(without) / len(without))
        for link, (slope, without) in cycle.links.items()
    ]
    links.sort(key=lambda importance: -importance.sensitivity)
    return Robustness(margin(cycle.at, 200), margin(replanned, 10), critical, tuple(links))


def replayed_stability(design: Design) -> list[str]:
    """Say for each held-out window how the loop would fare if the links stayed as they were in it."""
    return [
        stability(design.loop, cycle_of(max(1 - window.miss_probability, 0.0), window.by_phase))
        for window in (design.replay.windows if design.replay else ())
    ]


def _margin(is_stable: Callable[[float], bool], steps: int) -> float:
    """Walk down to the first unstable factor, as a fixed table need not be monotone, and then bisect."""
    safe, unsafe = 1.0, 0.0
    for factor in np.linspace(1, 0, steps + 1)[1:-1].tolist():
        if not is_stable(factor):
            unsafe = factor
            break
        safe = factor
    while safe - unsafe > 1e-6:
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if is_stable(middle) else (safe, middle)
    return 1 - safe
