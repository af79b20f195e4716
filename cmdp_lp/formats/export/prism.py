"""The forwarding MDP in the PRISM language, with the query that asks a model checker for the optimum."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.output import write_text
from cmdp_lp.formats.base.text import FilePath
from cmdp_lp.formats.export.mps import action_names, check_problem, legend
from cmdp_lp.forwarding.formulation.actions import Actions
from cmdp_lp.forwarding.problem import ForwardingProblem, formulation_of
from cmdp_lp.mdp.core.arrays import Floats
from cmdp_lp.mdp.core.costs import Cost
from cmdp_lp.mdp.finite.process import MDP


class _Reward(NamedTuple):
    """A cost as rewards, none of them negative: ``cost = sign * (expected reward - offset)``."""

    items: list[str]
    sign: float
    offset: float


def write_prism(problem: ForwardingProblem, path: FilePath) -> str:
    """Write the problem as a PRISM model, for PRISM or Storm.

    Each constraint is a reward structure, and forbidden links and slotframes are guards. Nodes and
    constraints are named only in comments.

    Returns
    -------
    str
        The query whose answer is the best reliability, or the best value of the problem's other
        objective. It also stands in the first line of the file.

    Raises
    ------
    InputError
        If no query can state the objective, as for `LongestLife`, or the file cannot be written.
    """
    model, query = to_prism(problem)
    write_text(path, model)
    return query


def to_prism(problem: ForwardingProblem) -> tuple[str, str]:
    """Return the model's text and its query."""
    check_problem(problem)
    cmdp, actions = formulation_of(problem).cmdp, formulation_of(problem).actions
    names = action_names(actions)
    rewards: dict[str, _Reward] = {}
    asked = ['Pmax=? [F "delivered"]']
    if problem.objective is not None:
        rewards["objective"] = goal = _reward(cmdp.objectives[0], actions, names)
        if cmdp.goals > 1 or goal.sign < 0 or goal.offset:
            raise InputError(
                f"objective: a PRISM query minimises one sum of costs that are not negative, "
                f"and {type(problem.objective).__name__} is not that; export to MPS instead"
            )
        asked = ['R{"objective"}min=? [C]']
    for number, limit in enumerate(cmdp.limits):
        rewards[f"limit{number}"] = reward = _reward(limit.cost, actions, names)
        bound = reward.sign * limit.bound + reward.offset
        asked.append(f'R{{"limit{number}"}}{"<=" if reward.sign > 0 else ">="}{bound!r} [C]')
    query = f"multi({', '.join(asked)})" if cmdp.limits else asked[0]

    lines = [f"// Query: {query}", *(f"// {line}" for line in legend(problem)), "", "mdp", ""]
    lines += _module(problem, names)
    for name, reward in rewards.items():
        lines += ["", f'rewards "{name}"', *(reward.items or ["  [finish] true : 0;"]), "endrewards"]
    return "\n".join(lines) + "\n", query


def _module(problem: ForwardingProblem, names: list[str]) -> Iterator[str]:
    actions, mdp, deadline = (
        formulation_of(problem).actions,
        formulation_of(problem).cmdp.mdp,
        problem.deadline,
    )
    moves, tick = mdp.moves, "(slot'=slot+1)"
    yield "module forwarding"
    yield f"  node : [0..{mdp.states - 1}] init {actions.source};"
    yield f"  slot : [0..{deadline + 1}] init 0;"
    turns, born = [""], ""
    if hopping := problem.network.hopping:
        # The last value stands for a phase that is yet to be drawn.
        count, born = len(hopping.sequence), f" & phase<{len(hopping.sequence)}"
        yield f"  phase : [0..{count}] init {count};"
        draws = " + ".join(f"1/{mdp.phases} : (phase'={phase})" for phase in actions.phases)
        yield f"  [born] phase={count} -> {draws};"
        places = (np.flatnonzero(hopping.rows == row) for row in range(len(hopping.channels)))
        turns = [f" & ({' | '.join(f'mod(phase+slot, {count})={at}' for at in one)})" for one in places]
    for row, (turn, (pair, name)) in enumerate(product(turns, enumerate(names))):
        stay, move = float(moves.stay[row]), float(moves.move[row])
        outcomes = [(move, f"(node'={moves.target[row]}) & {tick}"), (stay, tick)]
        update = " + ".join(f"{chance!r} : {effect}" for chance, effect in outcomes if chance)
        guard = f"node={moves.state[pair]} & slot<{deadline}{born}{turn}{_cells(mdp, pair)}"
        yield f"  [{name}] {guard} -> {update};"
    # A step of its own after the last slot, on which the costs of the final node are collected.
    yield f"  [finish] slot={deadline} -> {tick};"
    yield f"  [done] slot>{deadline} -> true;"
    yield from ("endmodule", "", f'label "delivered" = node={actions.sink};')


def _cells(mdp: MDP, pair: int) -> str:
    """Return the further guard that keeps a pair to the slots in which it is allowed."""
    if mdp.allowed is None or mdp.allowed[:, pair].all():
        return ""
    cells = [f"mod(slot, {len(mdp.allowed)})={offset}" for offset in np.flatnonzero(mdp.allowed[:, pair])]
    return f" & ({' | '.join(cells) or 'false'})"


def _reward(cost: Cost, actions: Actions, names: list[str]) -> _Reward:
    mdp = actions.mdp
    sign = -1.0 if (cost.weights < 0).any() and not (cost.weights > 0).any() else 1.0
    weights, timed = sign * cost.weights, cost.keys >= mdp.timed_keys
    untimed = np.bincount(cost.keys[~timed], weights[~timed], mdp.timed_keys).astype(float)
    step, final, constant = untimed[: mdp.pairs], untimed[mdp.pairs : -1], untimed[-1]
    by_slot: dict[int, Floats] = {}
    for key, weight in zip(cost.keys[timed].tolist(), weights[timed].tolist(), strict=True):
        moment, pair = divmod(key - mdp.timed_keys, mdp.pairs)
        by_slot.setdefault(pair, np.full(mdp.steps, step[pair]))[moment] += weight

    # Model checkers refuse negative rewards. Every path has the same number of steps, so adding the
    # same amount to each of them moves the total by a known amount.
    lift = -min(0.0, step.min(), *(row.min() for row in by_slot.values()))
    last_lift = -min(0.0, final.min())
    items = [
        (names[pair], "true", step[pair] + lift)
        for pair in np.flatnonzero(step + lift).tolist()
        if pair not in by_slot
    ]
    whens = map(actions.moment, range(mdp.steps))
    guards = [f"slot={slot}" + ("" if phase is None else f" & phase={phase}") for phase, slot in whens]
    for pair, row in sorted(by_slot.items()):
        items += [(names[pair], guard, amount) for guard, amount in zip(guards, row + lift, strict=True)]
    items += [("finish", f"node={n}", final[n] + last_lift) for n in np.flatnonzero(final + last_lift)]
    lines = [f"  [{action}] {guard} : {float(amount)!r};" for action, guard, amount in items if amount]
    return _Reward(lines, sign, float(lift * mdp.horizon + last_lift - constant))
