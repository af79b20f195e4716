"""The forwarding problem: get one packet from a source to a sink before a deadline."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base import routes
from cmdp_lp.forwarding.base.hopping import chosen_phases
from cmdp_lp.forwarding.base.network import Network, Node
from cmdp_lp.forwarding.base.policy import Policy
from cmdp_lp.forwarding.checks import simulation, verification
from cmdp_lp.forwarding.formulation import translate
from cmdp_lp.forwarding.formulation.actions import Actions
from cmdp_lp.forwarding.formulation.constraints import Budget, Constraint
from cmdp_lp.forwarding.formulation.form import Formulation
from cmdp_lp.forwarding.formulation.objectives import Objective
from cmdp_lp.forwarding.solution import Solution, solution_of
from cmdp_lp.mdp.finite.process import check_horizon
from cmdp_lp.mdp.methods import TOLERANCE

if TYPE_CHECKING:
    from cmdp_lp.forwarding.model import Model


@dataclass(frozen=True, eq=False)
class ForwardingProblem:
    """Maximise the probability that a packet from `source` reaches `sink` within `deadline` slots.

    Parameters
    ----------
    network
        A `Network`, or a networkx graph whose edges have `pdr` or `loss`.
    budget
        The most energy that the network may spend on a packet, on average.
    constraints
        Further constraints, such as ``RelayBudget(1.0)``.
    objective
        `LeastEnergy` or `LongestLife`, in place of the greatest reliability.
    phase
        For a network that hops: the phase at which packets are born, or several that take turns. By
        default all do. Figures and budgets are means over them, and the policy has rules for each.
    """

    network: Network
    _: KW_ONLY
    source: Node
    sink: Node
    deadline: int
    budget: float | None = None
    constraints: Sequence[Constraint] = ()
    objective: Objective | None = None
    phase: int | Sequence[int] | None = None
    _form: Formulation = field(init=False, repr=False)

    def __post_init__(self) -> None:
        network = routes.as_network(self.network)
        source, sink = routes.ends(network, self.source, self.sink)
        phases = chosen_phases(self.phase, network.hopping)
        check_horizon(self.deadline, len(network.nodes) * len(phases), "deadline")
        if self.objective is not None and not isinstance(self.objective, Objective):
            raise InputError(f"objective: expected LeastEnergy or LongestLife, not {self.objective!r}")
        given = (self.constraints,) if isinstance(self.constraints, Constraint) else tuple(self.constraints)
        budget = () if self.budget is None else (Budget(self.budget),)
        actions = Actions(network, source, sink, int(self.deadline), phases)
        form = Formulation(actions, budget + given, self.objective)
        if form.cmdp.window.first[sink] > self.deadline:
            routes.fewest_hops(network, self.source, self.sink)  # raises if time is not all that is lacking
        cleaned = {"source": network.nodes[source], "sink": network.nodes[sink], "constraints": given}
        vars(self).update(cleaned, network=network, _form=form)

    def solve(
        self,
        method: str = "auto",
        *,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        warm_start: bool = False,
        tolerance: float = TOLERANCE,
        time_limit: float | None = None,
    ) -> Solution[ForwardingProblem]:
        """Return an optimal policy with a proven gap; among equally good ones, that which spends least.

        Parameters
        ----------
        method
            "dp" takes a budget or one other limit, with any forbidden links and slotframes. "columns"
            and "lp" take everything. "auto" picks the fastest, or the LP if an option asks for it.
        solver, solver_options
            For the LP: any installed CVXPY solver (HiGHS by default), and options to pass to it.
        warm_start
            For the LP, where the DP applies: start HiGHS from the DP's basis.
        tolerance
            The gap that is good enough, as a share of the objective.
        time_limit
            Seconds after which the best feasible policy so far is returned, with its true gap.

        Raises
        ------
        InfeasibleError
            Names the constraints in conflict, and how far each must give.
        SolverError
            If the method gives no policy that meets the constraints.
        """
        solved = self._form.solve(
            method,
            solver=solver,
            solver_options=solver_options,
            warm_start=warm_start,
            tolerance=tolerance,
            time_limit=time_limit,
        )
        return solution_of(self, self._form, solved)

    def verify(
        self, policy: Any, *, tolerance: float = 1e-6, exact: bool = False
    ) -> verification.Verification:
        """Say whether a policy is feasible and optimal, and which of its decisions lose how much.

        Parameters
        ----------
        policy
            A `Policy`, a `Mixture` or a list of rules; a dictionary from ``node`` or ``(node, slot)``
            to a choice; or a function ``(node, slot) -> choice``. A choice is a next hop, a `Link`,
            None to hold, or a dictionary from those to probabilities. Or a NumPy array over the
            positions in `network.nodes`: next hops by node or by ``[slot, node]``, with -1 to hold,
            or probabilities by ``[slot, node, next hop]``. With hopping, a dictionary's key may be
            ``(node, slot, phase)``, and a function may have a parameter named `phase`.
        tolerance
            The gap that still counts as optimal, as a share of the least miss probability (or of the
            other objective's optimum). Being relative, it tells 1e-9 from 1e-12.
        exact
            Redo the certificate and the evaluation in rational arithmetic.
        """
        return verification.verify(self._form, self._form.flow(policy), tolerance, exact)

    def table(self, policy: Any) -> Policy:
        """Return one randomised table that behaves like `policy`, which is anything that `verify` takes."""
        return translate.to_policy(self._form.flow(policy), self._form.actions)

    def simulate(
        self,
        policy: Any,
        *,
        packets: int = 100_000,
        rng: int | np.random.Generator | None = None,
        confidence: float = 0.99,
    ) -> simulation.Simulation:
        """Send packets through the network slot by slot under `policy`, drawing every loss."""
        table = translate.as_policy(policy, self._form.actions)
        self._form.flow(table)  # for its messages about rules that do not fit
        return simulation.simulate(self._form.actions, table, packets, np.random.default_rng(rng), confidence)

    def etx_policy(self) -> Policy:
        """Return what networks run today: the route of least expected transmissions, with retries.

        It keeps to forbidden links and slotframes, and ignores the deadline and all budgets.
        """
        return translate.etx_policy(self._form.actions, self._form.cmdp.mdp)

    def model(self) -> Model[ForwardingProblem]:
        """Return the problem as CVXPY expressions, on which to write any convex constraint or objective."""
        from cmdp_lp.forwarding.model import Model

        return Model(self, self._form)


def formulation_of(problem: ForwardingProblem) -> Formulation:
    """Return the problem in the solvers' terms, which the packages share and users need not see."""
    return problem._form  # noqa: SLF001
