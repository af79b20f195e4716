"""What the measurements support: a solution's figure under a prior, and on a part that it has not seen."""

from dataclasses import replace
from typing import Any

from cmdp_lp.errors import InfeasibleError
from cmdp_lp.forwarding.base.hopping import chosen_phases
from cmdp_lp.forwarding.base.measured import with_prior
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.forwarding.checks.replay import Replay, replay
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.forwarding.solution import Solution, evidence_of

# A change smaller than this share of the figure is not worth a warning.
_NOTICEABLE = 0.01


def prior_warning(best: Solution[ForwardingProblem], **solving: Any) -> str | None:
    """Say so if the answer rests on a link that was counted at exactly 100%. `solving` is for `solve`."""
    problem, flow = best.problem, evidence_of(best).flow
    actions = formulation_of(problem).actions
    pairs, perfect = flow.index % actions.mdp.pairs, actions.mdp.moves.stay[actions.mdp.rows(flow.index)] == 0
    perfect &= flow.mass > 0
    network = with_prior(problem.network) if perfect.any() else None
    if network is None or (link := actions.named(pairs[perfect][flow.mass[perfect].argmax()])) is None:
        return None
    what = "miss probability" if problem.objective is None else "objective"
    try:
        figure = replace(problem, network=network).solve(**solving).objective
        if abs(figure - best.objective) <= _NOTICEABLE * abs(best.objective):
            return None
        outcome = f"the {what} is {figure:.6g}, not {best.objective:.6g}"
    except InfeasibleError:
        outcome = "no policy meets the constraints"
    where = " on a channel" if network.hopping else ""
    return (
        f"the answer rests on links measured at exactly 100%{where}, such as {link.src!r} to {link.dst!r}, "
        f"which are taken never to fail; with the Jeffreys prior (--prior jeffreys), {outcome}"
    )


def replay_on(
    network: Network, problem: ForwardingProblem, policy: Any, window: float | None = None
) -> Replay:
    """Replay a policy for `problem`, in all its phases, on another part of the trace."""
    hopping = problem.network.hopping
    phase = chosen_phases(problem.phase, hopping) if hopping else None
    return replay(
        network,
        policy,
        source=problem.source,
        sink=problem.sink,
        deadline=problem.deadline,
        phase=phase,
        window=window,
    )
