"""The jointly optimal period, lag, forwarding policy and controller."""

from __future__ import annotations

import math
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, wraps
from importlib import metadata
from weakref import WeakKeyDictionary

import cmdp_lp
import lqg
from cmdp_lp.codesign import ranking
from cmdp_lp.codesign.candidates import Candidate, sweep
from cmdp_lp.codesign.study import Study
from cmdp_lp.codesign.tasks import Progress, Result, Runner
from cmdp_lp.display import html_table
from cmdp_lp.errors import InputError, SolverError
from cmdp_lp.forwarding.analysis.crosscheck import AGREEMENT, Checks, cross_check
from cmdp_lp.forwarding.base import routes
from cmdp_lp.forwarding.base.network import ByNode, Link
from cmdp_lp.forwarding.base.policy import Policy
from cmdp_lp.forwarding.base.validation import check_type
from cmdp_lp.forwarding.formulation.objectives import LeastEnergy
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of


@cache
def _versions() -> dict[str, str]:
    solvers = {name: metadata.version(name) for name in ("cvxpy", "highspy", "numba", "numpy", "scipy")}
    return {"cmdp-lp": cmdp_lp.__version__, "python": platform.python_version(), **solvers}


@dataclass(frozen=True, eq=False)
class Design:
    """The outcome of a study. If no candidate is stable, `best` is None and `warnings` says why.

    Attributes
    ----------
    best
        The stable candidate of least cost.
    candidates
        All that were tried, by period and then lag.
    ties
        The others that are not proven worse.
    warnings
        What to know before trusting the design, in sentences.
    policy, controller
        What to deploy, in the network and at the actuator.
    checks
        The evidence that the policy is optimal.
    prices, node_energy, link_use
        As in `Solution`, for one packet.
    versions
        Of Python and the packages that computed it.
    """

    study: Study = field(repr=False)
    best: Candidate | None
    candidates: tuple[Candidate, ...] = field(repr=False)
    ties: tuple[Candidate, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = ()
    policy: Policy | None = field(default=None, repr=False)
    controller: lqg.Controller | None = field(default=None, repr=False)
    checks: Checks | None = field(default=None, repr=False)
    prices: Mapping[str, float] = field(default_factory=dict, repr=False)
    node_energy: ByNode[float] = field(default_factory=ByNode, repr=False)
    link_use: Mapping[Link, float] = field(default_factory=dict, repr=False)
    versions: Mapping[str, str] = field(default_factory=lambda: dict(_versions()), repr=False)

    def _repr_html_(self) -> str:
        rows: dict[str, object] = {}
        if best := self.best:
            rows = {"period (s)": best.period, "lag (s)": best.lag, f"cost {self.study.criterion}": best.cost}
            rows |= {"reliability": best.reliability, "stable above": best.critical_reliability}
            rows |= {"energy per packet": best.energy, "cross-check": self.checks and self.checks.summary}
        rows |= {f"warning {number}": text for number, text in enumerate(self.warnings, 1)}
        return html_table("Design" if best else "Design: none is stable", rows)

    @cached_property
    def problem(self) -> ForwardingProblem:
        """The winner's forwarding problem."""
        best = winner(self)
        return self.study.problem(period=best.period, lag=best.lag)

    @cached_property
    def loop(self) -> lqg.Loop:
        """The winner's sampled control loop."""
        best = winner(self)
        return lqg.sample(self.study.plant, self.study.cost, period=best.period, lag=best.lag)


def design(
    study: Study,
    *,
    method: str = "auto",
    solver: str | None = None,
    run_lp: bool | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Design:
    """Sweep the study's periods and lags, and return the design that costs least.

    Parameters
    ----------
    method, solver
        How to solve each forwarding problem, as in `ForwardingProblem.solve`.
    run_lp
        Whether to check the winner against the LP, as in `cross_check`.
    executor
        Where to run the slow parts. The result does not depend on it.
    progress
        Called with a label, the tasks finished, and their number.

    Raises
    ------
    InfeasibleError
        If the constraints cannot be met at any period and lag.
    SolverError
        If a solver fails, or two methods disagree.
    """
    candidates = ranked(study, Runner(executor, progress), method, solver)
    best = ranking.best_of(candidates)
    if best is None:
        return Design(study, None, candidates, warnings=(_why_unstable(study, candidates),))
    solution = study.problem(period=best.period, lag=best.lag).solve(method, solver=solver)
    if abs(solution.reliability - best.reliability) > AGREEMENT + best.gap + solution.gap:
        raise SolverError(
            f"the sweep found the reliability {best.reliability:.12g} for the best design, "
            f"but solving it alone gives {solution.reliability:.12g}"
        )
    return Design(
        study,
        best,
        candidates,
        ties=tuple(ranking.ties_with(best, candidates)),
        warnings=tuple(_doubts(study, best, candidates)),
        policy=solution.policy,
        controller=lqg.sample(study.plant, study.cost, period=best.period, lag=best.lag).controller(),
        checks=cross_check(solution, run_lp=run_lp),
        prices=solution.prices,
        node_energy=solution.node_energy,
        link_use=solution.link_use,
    )


def ranked(
    study: Study, runner: Runner, method: str = "auto", solver: str | None = None
) -> tuple[Candidate, ...]:
    """Return the study's candidates, with the costs by which it ranks them."""
    check_type(study, Study, "study", "read a file with read_study")
    candidates = sweep(study, method, solver, runner)
    return tuple(ranking.refined(study, candidates, runner) if study.rank_by == "expected" else candidates)


def winner(result: Design) -> Candidate:
    """Return the best candidate, which the caller cannot do without."""
    check_type(result, Design, "design", "make one with cmdp_lp.design")
    if result.best is None:
        raise InputError(f"design: it has no winner. {' '.join(result.warnings)}")
    return result.best


def once(function: Callable[[Design], Result]) -> Callable[[Design], Result]:
    """Keep a result for as long as its design lives, since the summary and several figures all need it."""
    known: WeakKeyDictionary[Design, Result] = WeakKeyDictionary()

    @wraps(function)
    def remembered(design: Design) -> Result:
        if design not in known:
            known[design] = function(design)
        return known[design]

    return remembered


def _doubts(study: Study, best: Candidate, candidates: Sequence[Candidate]) -> Iterator[str]:
    shortest, longest = candidates[0].period, candidates[-1].period
    least = routes.fewest_hops(study.network, study.source, study.sink) * study.slot
    if not isinstance(study.lag, str):
        least = max(least, study.lag)
    can_be_shorter = (
        study.periods is not None and shortest == study.periods[0] and shortest > least * (1 + 1e-9)
    )
    if shortest < longest and (best.period == longest or (best.period == shortest and can_be_shorter)):
        edge, beyond = ("longest", "longer") if best.period == longest else ("shortest", "shorter")
        yield f"The best period is the {edge} tried, at the edge of the range; a {beyond} one may do better."
    if best.expected_cost and best.cost > best.expected_cost[0] * (1 + 1.001 * ranking.RTOL):
        lower, upper = best.expected_cost
        yield f"The work limit left the best design's true cost between {lower:.6g} and {upper:.6g}."


def _why_unstable(study: Study, candidates: Sequence[Candidate]) -> str:
    feasible = [one for one in candidates if one.stability != "infeasible"]
    if not feasible:
        last = candidates[-1]
        raise formulation_of(study.problem(period=last.period, lag=last.lag)).conflict()
    nearest = max(feasible, key=lambda one: one.reliability / (one.critical_reliability or 1.0))
    message = (
        f"No design is stable. The nearest, with period {nearest.period:g} s and lag {nearest.lag:g} s, "
        f"needs a reliability above {nearest.critical_reliability:.6g}, "
        f"but the network can give only {nearest.reliability:.6g}."
    )
    if study.energy_per_second is not None and (rate := _least_stable_rate(study)) < math.inf:
        message += f" Stability takes an energy of more than {rate:.4g} a second."
    return message


def _least_stable_rate(study: Study) -> float:
    """Return the energy rate above which some design is stable; infinite if none is at any rate."""
    free = replace(study, energy_per_second=None)
    # At each period the longest lag, which comes last, needs least energy.
    stable = {one.period: one for one in sweep(free, "auto", None, Runner()) if one.stability == "stable"}
    rates = [math.inf]
    for period, one in stable.items():
        problem = free.problem(period=period, lag=one.lag)
        rates.append(
            replace(problem, objective=LeastEnergy(one.critical_reliability)).solve().energy / period
        )
    return min(rates)
