"""How far the links may degrade under a design, and which of them matter most."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cmdp_lp.codesign.design import Design, once, winner
from cmdp_lp.errors import InfeasibleError
from cmdp_lp.forwarding.analysis.sensitivity import Deployed
from cmdp_lp.forwarding.base.network import Link, weakened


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


@once
def robustness(design: Design) -> Robustness:
    """Return the margins of a design at its own period and lag."""
    critical, problem = winner(design).critical_reliability, design.problem
    deployed = Deployed(problem, design.policy)

    def replanned(factor: float) -> float:
        try:
            return replace(problem, network=weakened(problem.network, factor)).solve().reliability
        except InfeasibleError:
            return 0.0

    links = [LinkImportance(link, slope * link.pdr, without) for link, slope, without in deployed.links()]
    links.sort(key=lambda importance: -importance.sensitivity)
    return Robustness(
        _margin(deployed.reliability, critical, 200), _margin(replanned, critical, 10), critical, tuple(links)
    )


def _margin(reliability: Callable[[float], float], critical: float, steps: int) -> float:
    """Walk down to the first unstable factor, as a fixed table need not be monotone, and then bisect."""
    if critical == 0:
        return 1.0
    safe, unsafe = 1.0, 0.0
    for factor in np.linspace(1, 0, steps + 1)[1:-1].tolist():
        if reliability(factor) <= critical:
            unsafe = factor
            break
        safe = factor
    while safe - unsafe > 1e-6:
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if reliability(middle) > critical else (safe, middle)
    return 1 - safe
