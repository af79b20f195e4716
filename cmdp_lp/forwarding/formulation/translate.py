"""Policies, from the forms in which users have them to flows through the MDP, and back."""

from __future__ import annotations

import contextlib
import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError
from cmdp_lp.forwarding.base.network import Network, Node, node_key, power_level
from cmdp_lp.forwarding.base.policy import ROUNDING, AnyRule, Mixture, Policy, Rule, in_phase, rules_for
from cmdp_lp.forwarding.base.routes import least_etx
from cmdp_lp.forwarding.formulation.actions import Actions
from cmdp_lp.mdp.core.process import Flow
from cmdp_lp.mdp.finite.process import MDP
from cmdp_lp.mdp.proof.certify import Certified


def as_policy(given: Any, actions: Actions) -> Policy | Mixture:
    """Bring any of the forms that `ForwardingProblem.verify` takes to a table, or a mixture of tables."""
    if isinstance(given, Policy):
        return given
    if isinstance(given, Mixture):
        return Mixture([as_policy(part, actions) for part in given.policies], given.probabilities)
    if isinstance(getattr(given, "policy", None), Policy):
        return as_policy(given.policy, actions)
    if isinstance(given, list | tuple):
        return Policy(given)
    if isinstance(given, np.ndarray):
        rules = list(_array_rules(given, actions))
    elif isinstance(given, Mapping):
        rules = list(_table_rules(given, actions.network))
    elif callable(given):
        phases = actions.phases if actions.network.hopping and _takes_phase(given) else [None]
        rules = [rule for phase in phases for rule in _function_rules(given, actions, phase)]
    else:
        raise InputError(
            f"policy: expected a Policy, Mixture, dictionary, array or function, not {type(given).__name__}; "
            "read a file with read_policy"
        )
    return Policy(rules, places=[_place(rule.node, rule.slot) for rule in rules])


def _place(node: Node, slot: int | None) -> str:
    return f"policy at node {node!r}" + ("" if slot is None else f", slot {slot}")


def _table_rules(table: Mapping[Any, Any], network: Network) -> Iterator[AnyRule]:
    known = set(map(node_key, network.nodes))
    for key, choice in table.items():
        if isinstance(key, tuple) and len(key) in (2, 3) and node_key(key) not in known:
            yield from rules_for(key[0], key[1], choice, *key[2:])
        elif isinstance(choice, list):
            for slot, in_slot in enumerate(choice):
                yield from rules_for(key, slot, in_slot)
        else:
            yield from rules_for(key, None, choice)


def _takes_phase(choose: Callable[..., Any]) -> bool:
    with contextlib.suppress(TypeError, ValueError):  # some built-in functions have no signature
        return "phase" in inspect.signature(choose).parameters
    return False


def _function_rules(choose: Callable[..., Any], actions: Actions, phase: int | None) -> Iterator[AnyRule]:
    """Ask only about states that the packet can get to, as the function may know no others."""
    network, reached = actions.network, {actions.source}
    for slot in range(actions.mdp.horizon):
        onward: set[int] = set()
        for position in sorted(reached - {actions.sink}):
            node = network.nodes[position]
            choice = choose(node, slot) if phase is None else choose(node, slot, phase=phase)
            given = list(rules_for(node, slot, choice, phase))
            rules = Policy(given, places=[_place(node, slot)] * len(given)).rules
            yield from rules
            onward.update(*(_outcomes(rule, network) for rule in rules if rule.probability))
            if math.fsum(rule.probability for rule in rules) < 1:
                onward.add(position)
        reached = onward


def _outcomes(rule: AnyRule, network: Network) -> set[int]:
    here, place = network.index(rule.node), _place(rule.node, rule.slot)
    if rule.next_hop is None:
        return {here}
    link = link_of(rule, network, place)
    return {int(network.dst[link])} | ({here} if network.loss[link] > 0 else set())


def _array_rules(array: NDArray[Any], actions: Actions) -> Iterator[AnyRule]:
    nodes, slots = actions.network.nodes, actions.mdp.horizon
    count = len(nodes)
    if array.shape not in ((count,), (slots, count), (slots, count, count)) or array.dtype.kind not in "iufb":
        raise InputError(
            f"policy: the array has the shape {array.shape} and holds {array.dtype}; expected next hops as "
            f"({count},) or ({slots}, {count}), or probabilities as ({slots}, {count}, {count})"
        )
    if array.ndim == 3:
        for slot, node, hop in np.argwhere(array != 0).tolist():
            yield Rule(nodes[node], slot, nodes[hop], float(array[slot, node, hop]))
        return
    for where in np.argwhere(~np.isin(array, np.arange(-1, count)))[:1].tolist():
        raise InputError(f"policy{where} is {array[*where]}: neither a position in network.nodes nor -1")
    for where in np.argwhere(array >= 0).tolist():
        yield Rule(nodes[where[-1]], where[0] if array.ndim == 2 else None, nodes[int(array[*where])])


def link_of(rule: AnyRule, network: Network, place: str) -> int:
    """Return the position of the link on which a rule sends."""
    if rule.next_hop == "hold" and "hold" not in network.nodes:
        raise InputError(f"{place}: there is no node 'hold'; to hold the packet, leave the next hop empty")
    links = network.between(rule.node, rule.next_hop, place)
    if rule.energy is None and len(links) == 1:
        return links[0]
    if rule.energy is not None:
        nearest = min(links, key=lambda link: abs(network.energy[link] - rule.energy))
        if math.isclose(network.energy[nearest], rule.energy):
            return nearest
    levels = ", ".join(f"{energy:g}" for energy in network.energy[links])
    raise InputError(f"{place}: give the energy of the link to {rule.next_hop!r} as one of {levels}")


def to_flow(policy: Policy | Mixture, actions: Actions, mdp: MDP) -> Flow:
    """Evaluate a policy on `mdp`, whether or not it keeps to the allowed links."""
    network = actions.network
    if isinstance(policy, Mixture):
        return mdp.mix([to_flow(part, actions, mdp) for part in policy.policies], policy.probabilities)
    _check_phases(policy, network)
    choices: dict[tuple[int, int | None, int | None], list[tuple[int, float]]] = defaultdict(list)
    for number, rule in enumerate(policy.rules):
        place = policy.place(number)
        node = network.index(rule.node, place)
        if rule.slot is not None and rule.slot >= mdp.horizon:
            raise InputError(
                f"{place}: slot {rule.slot} is past the deadline; slots are 0 to {mdp.horizon - 1}"
            )
        pair = mdp.idle[node] if rule.next_hop is None else actions.pair[link_of(rule, network, place)]
        if node != actions.sink:
            choices[node, rule.slot, rule.phase].append((int(pair), rule.probability))

    chosen, odds, ruled = [], [], set[tuple[int, int]]()
    # The more particular rules come first, and each state follows the first that it meets.
    for node, slot, phase in sorted(choices, key=lambda key: (key[2] is None, key[1] is None)):
        given, slots = choices[node, slot, phase], range(mdp.horizon) if slot is None else [slot]
        starts = [run * mdp.horizon for run, born in enumerate(actions.phases) if phase in (None, born)]
        steps = [start + t for start in starts for t in slots if (node, start + t) not in ruled]
        ruled.update((node, step) for step in steps)
        left = 1 - math.fsum(probability for _, probability in given)
        for pair, probability in [*given, (mdp.idle[node], left)] if left > ROUNDING * 1e-6 else given:
            chosen += [step * mdp.pairs + pair for step in steps]
            odds += [probability] * len(steps)
    return mdp.evaluate(np.array(chosen, dtype=np.int64), np.array(odds, dtype=float))


def _check_phases(policy: Policy, network: Network) -> None:
    if not policy.phases:
        return
    place = policy.place([rule.phase for rule in policy.rules].index(policy.phases[-1]))
    made_for = f" for the hopping sequence {','.join(map(str, policy.hopping))}" if policy.hopping else ""
    if network.hopping is None:
        raise InputError(
            f"{place}: the policy has phases{made_for}, but the network was read without hopping"
        )
    if policy.hopping not in (None, network.hopping.sequence):
        raise InputError(f"{place}: the policy is{made_for}, and the network has another")
    if policy.phases[-1] >= (length := len(network.hopping.sequence)):
        raise InputError(f"{place}: there is no phase {policy.phases[-1]}; they are 0 to {length - 1}")


def to_policy(flow: Flow, actions: Actions) -> Policy:
    """Return the table that gives this flow. A state that surely holds needs no rule."""
    mdp, network, rules = actions.mdp, actions.network, []
    for entry, chance in zip(flow.index.tolist(), mdp.probabilities(flow).tolist(), strict=True):
        step, pair = divmod(entry, mdp.pairs)
        phase, slot = actions.moment(step)
        if link := actions.named(pair):
            rules.append(in_phase(Rule(link.src, slot, link.dst, chance, power_level(network, link)), phase))
        elif chance < 1 or (phase is not None and slot == 0):  # a phase with no rule would look left out
            rules.append(in_phase(Rule(network.nodes[mdp.moves.state[pair]], slot, None, chance), phase))
    return Policy(rules, mdp.horizon, hopping=network.hopping.sequence if network.hopping else None)


def with_retries(flow: Flow, solution: Certified, actions: Actions) -> Flow:
    """Extend a flow to the states that follow the failure of a link that is supposed never to fail.

    A link measured at 100% does fail in the field, and its sender should then know what to do. The
    model gives those states no mass, so the policy's figures stay as they are.
    """
    mdp = actions.mdp
    steps, pairs = np.divmod(flow.index, mdp.pairs)
    if mdp.moves.stay[mdp.rows(flow.index)].all():
        return flow
    table = solution.problem.table(solution.certificate)
    unreached = np.ones(table.shape, dtype=bool)
    unreached[steps, mdp.moves.state[pairs]] = False
    spare = unreached.nonzero()[0] * mdp.pairs + table[unreached]
    shaky = actions.degraded(np.where(mdp.moves.stay == 0, 0.5, 1.0))
    odds = np.concatenate([mdp.probabilities(flow), np.ones(len(spare))])
    return shaky.evaluate(np.concatenate([flow.index, spare]), odds)


def etx_policy(actions: Actions, mdp: MDP) -> Policy:
    """Return the policy that retries along the least-ETX route, in the slots where it may."""
    network, allowed = actions.network, mdp.allowed_by_step[: mdp.horizon]
    usable = np.logical_or.reduce(allowed)[actions.pair] & (actions.pair >= 0)
    rules = []
    for number in least_etx(network, actions.sink, usable).link:
        if number >= 0:
            link = network.links[number]
            level = power_level(network, link)
            cells = allowed[:, actions.pair[number]]
            slots = [None] if cells.all() else np.flatnonzero(cells).tolist()
            rules += [Rule(link.src, slot, link.dst, 1.0, level) for slot in slots]
    return Policy(rules, actions.mdp.horizon)
