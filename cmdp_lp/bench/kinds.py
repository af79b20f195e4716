"""The kinds of problem that can be benchmarked, and all that differs between them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from cmdp_lp.bench import solvers
from cmdp_lp.bench.judge import Accuracy, Proven, judge
from cmdp_lp.bench.mdps import solvers as mdps
from cmdp_lp.formats.mdps.problem import MDPProblem
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.forwarding.formulation.constraints import RelayBudget
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of


class Kind(NamedTuple):
    """One kind of problem.

    Attributes
    ----------
    samples
        Small problems like the one with these arguments,
        on which a solver loads and compiles what it needs.
    sizes, meaning
        The fields of a `Row` that describe a problem, and all else that the row depends on.
    peers
        Further packages whose versions a row depends on.
    """

    make: Callable[..., Any]
    solvers: Mapping[str, solvers.Solver]
    optimum: Callable[[Any], Proven]
    judge: Callable[[Any, solvers.Answer, Proven, float], Accuracy]
    samples: Callable[[dict[str, Any]], Sequence[Any]]
    sizes: Callable[[Any], dict[str, Any]]
    meaning: Callable[[Any], tuple[object, ...]]
    peers: tuple[str, ...] = ()


def _samples(_: dict[str, Any]) -> list[ForwardingProblem]:
    network = Network.from_links([(0, 1, 0.9), (1, 3, 0.6), (0, 2, 0.5), (2, 3, 0.8)])
    budgeted = ForwardingProblem(network, source=0, sink=3, deadline=4, budget=2.0)
    return [budgeted, replace(budgeted, budget=None), replace(budgeted, constraints=[RelayBudget(0.6)])]


def _sizes(problem: ForwardingProblem) -> dict[str, Any]:
    network = problem.network
    return {"nodes": len(network.nodes), "links": len(network.src), "slots": int(problem.deadline)}


def _meaning(problem: ForwardingProblem) -> tuple[object, ...]:
    """A constraint of the user's own counts by what it does."""
    network, cmdp = problem.network, formulation_of(problem).cmdp
    costs = [*cmdp.objectives, *(limit.cost for limit in cmdp.limits)]
    return (
        (
            network.nodes,
            problem.source,
            problem.sink,
            problem.deadline,
            cmdp.goals,
            problem.objective is None,
        ),
        *(network.src, network.dst, network.pdr, network.loss, network.energy, cmdp.bounds, cmdp.mdp.allowed),
        *((cmdp.mdp.moves.cycle, network.hopping.pdr, network.hopping.loss) if network.hopping else ()),
        *(array for cost in costs for array in (cost.keys, cost.weights)),
    )


KINDS = {
    "forwarding": Kind(ForwardingProblem, solvers.BUILT_IN, Proven.of, judge, _samples, _sizes, _meaning),
    "mdp": Kind(
        MDPProblem,
        mdps.BUILT_IN,
        mdps.optimum,
        mdps.judge,
        mdps.samples,
        mdps.sizes,
        mdps.meaning,
        ("quantecon", "pymdptoolbox", "mdpsolver"),
    ),
}


def kind_of(problem: solvers.Problem) -> str:
    """Return the problem's key in `KINDS`."""
    return "mdp" if isinstance(problem, MDPProblem) else "forwarding"
