"""A policy on what a trace measured, window by window. Attempts within a window are taken as independent."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from cmdp_lp.errors import InputError, InputWarning
from cmdp_lp.forwarding.base import routes
from cmdp_lp.forwarding.base.hopping import Hopping, chosen_phases
from cmdp_lp.forwarding.base.measured import traced
from cmdp_lp.forwarding.base.network import Network, Node
from cmdp_lp.forwarding.base.policy import ROUNDING, AnyRule, Mixture, Policy
from cmdp_lp.forwarding.base.trace import Floats, Indices
from cmdp_lp.forwarding.base.validation import check_number, check_type, check_whole
from cmdp_lp.forwarding.base.windows import Links, measured_in
from cmdp_lp.forwarding.formulation.actions import Actions
from cmdp_lp.forwarding.formulation.translate import as_policy
from cmdp_lp.mdp.finite.process import check_horizon

REPORT_WINDOW = 3600.0
_AT_ONCE = 2**23  # attempts times windows, to bound the memory


class Window(NamedTuple):
    """What the policy achieves from `start` on. `by_phase` has a miss probability for each phase replayed."""

    start: datetime
    miss_probability: float
    energy: float
    by_phase: tuple[float, ...] | None


class Culprit(NamedTuple):
    """A link, and its `share` of the failed attempts of the packets that miss."""

    src: Node
    dst: Node
    share: float


@dataclass(frozen=True)
class Replay:
    """A policy's figures in each window of a trace, and their means over the windows.

    Attributes
    ----------
    phases
        Those that were replayed; None without hopping.
    channel
        The one channel that every attempt used, if so.
    window
        The windows' duration in seconds; None if each is one sweep over senders and channels.
    culprits
        The links on which the packets that miss have failed, worst first.
    carried_over
        The share of attempts whose link was not measured in their window, and kept its last value.
    """

    reliability: float
    miss_probability: float
    energy: float
    windows: tuple[Window, ...] = field(repr=False)
    phases: tuple[int, ...] | None = field(repr=False)
    channel: int | None = field(repr=False)
    window: float | None = field(repr=False)
    culprits: tuple[Culprit, ...] = field(repr=False)
    carried_over: float = field(repr=False)


def replay(
    network: Network,
    policy: Any,
    *,
    source: Node,
    sink: Node,
    deadline: int,
    phase: int | Sequence[int] | None = None,
    channel: int | None = None,
    window: float | None = None,
) -> Replay:
    """Evaluate a policy exactly in each time window of the trace that a network was read from.

    Attempts follow the network's hopping sequence, or else the policy's. With neither, each is made on
    a channel drawn at random. Each window's ratios are as measured, with no prior.

    Parameters
    ----------
    network
        Read from a trace, or a part from `holdout`.
    policy
        Anything that `ForwardingProblem.verify` takes.
    phase
        The phases at which packets are born. By default all, or those for which the policy has rules.
    channel
        Make every attempt on this channel.
    window
        A window's duration in seconds. By default it is one sweep, or an hour if no row names a channel.
    """
    replayer = _Replayer(network, policy, source, sink, deadline, phase, window)
    return replayer.run(channel)


def worst_channel(network: Network, policy: Any, *, source: Node, sink: Node, deadline: int) -> Replay | None:
    """Replay a policy on each single channel, and return the worst; None if the trace names no channel."""
    replayer = _Replayer(network, policy, source, sink, deadline, None, None)
    channels = sorted(
        {int(one) for window in replayer.windows for one in np.unique(window.channel) if one >= 0}
    )
    return max(map(replayer.run, channels), key=lambda one: one.miss_probability, default=None)


class _Slot(NamedTuple):
    """A slot's attempts, and the probability with which each state that makes some holds instead."""

    state: Indices
    target: Indices
    link: Indices
    phase: Indices
    probability: Floats
    senders: Indices
    holds: Floats


class _Replayer:
    """A state is a node that has a packet of one run, and a run is one table of a mixture in one phase.

    The network's MDP will not do: it lacks the links that were never heard in this part of the trace.
    """

    def __init__(
        self,
        network: Network,
        policy: Any,
        source: Node,
        sink: Node,
        deadline: int,
        phase: object,
        window: float | None,
    ) -> None:
        check_type(network, Network, "network")
        origin, trace = traced(network, "replay")
        self.network, self.trace, self._links = network, trace, Links(origin, trace)
        ends = routes.ends(network, source, sink)
        check_horizon(deadline, len(network.nodes), "deadline")
        every = chosen_phases(None, network.hopping)
        tables = _tables(as_policy(policy, Actions(network, *ends, deadline, every)))
        self.sequence = _sequence([table for _, table in tables], network, deadline)
        self.phases = _phases(phase, [table for _, table in tables], self.sequence)
        self.shares = np.array([share for share, _ in tables])
        self.used: dict[tuple[int, int, int], int] = {}
        self._found: dict[tuple[Any, ...], tuple[int, int]] = {}
        self._lay_out([(table, born) for _, table in tables for born in self.phases], *ends, deadline)

        if window is not None:
            check_number(window, "window", 1e-6)
        self.window = REPORT_WINDOW if window is None and not trace.channels else window
        self.windows = trace.windows(self.window)
        links = [link for _, _, link in self.used]
        backs = [self._links.back(*one) for one in self.used] if origin.round_trip else []
        self.measured = measured_in(
            self.windows, links + backs, sweeps=self.window is None, before=origin.before
        )
        self.energy = np.array([trace.energy[link] if link >= 0 else 1.0 for link in links])
        for src, dst, _ in [one for one in self.used if one[2] < 0][:1]:
            message = f"the policy sends from {network.nodes[src]!r} to {network.nodes[dst]!r}"
            warnings.warn(
                f"{message}, which the trace never heard, so that fails", InputWarning, stacklevel=3
            )

    def _lay_out(self, runs: list[tuple[Policy, int]], source: int, sink: int, deadline: int) -> None:
        """List the attempts of every state that a packet could get to, whatever the links deliver."""
        states = {(run, source): run for run in range(len(runs))}
        self.slots = []
        for slot in range(deadline):
            attempts, holds = [], {}
            for (run, node), state in list(states.items()):
                table, born = runs[run]
                rules = table.choices(self.network.nodes[node], slot, born) if node != sink else ()
                sends = [rule for rule in rules if rule.next_hop is not None and rule.probability]
                for rule in sends:
                    dst, link = self._link(node, rule)
                    attempts.append(
                        (state, states.setdefault((run, dst), len(states)), link, born, rule.probability)
                    )
                if sends:
                    left = 1 - math.fsum(rule.probability for rule in sends)
                    holds[state] = left if left > ROUNDING * 1e-6 else 0.0
            columns = np.array(attempts).reshape(-1, 5).T
            state, target, link, born = columns[:4].astype(np.intp)
            senders, held = np.fromiter(holds, np.intp), np.fromiter(holds.values(), float)
            self.slots.append(_Slot(state, target, link, born, columns[4], senders, held))
        self.late = np.array([node != sink for _, node in states], dtype=float)

    def _link(self, src: int, rule: AnyRule) -> tuple[int, int]:
        """Return the receiver, and the link's position among those that are used."""
        key = src, rule.next_hop, rule.energy
        if key not in self._found:
            dst = self.network.index(rule.next_hop)
            link = self._links.find(src, dst, rule.energy, f"policy at node {rule.node!r}")
            self._found[key] = dst, self.used.setdefault((src, dst, link), len(self.used))
        return self._found[key]

    def _chances(self, channel: int | None) -> tuple[Floats, Floats]:
        """Return delivery and loss, and the share that is carried over, by place in the sequence."""
        chances, known, fresh = self.measured
        stale = (known[..., None] & ~fresh).astype(float)
        if channel is not None:
            check_whole(channel, "channel", 0, 2**16 - 1)
            if self.sequence:
                raise InputError(
                    "channel: the network or the policy hops; give a hopping sequence or one channel"
                )
        if sequence := self.sequence if channel is None else (channel,):
            self.trace.require_channels(sequence)
            rows = np.searchsorted(self.trace.channels, sequence)
            chances, stale = chances[:, rows], stale[rows]
        else:
            counted = known | ~known.any(axis=0)
            weight = (counted / counted.sum(axis=0))[..., None]
            chances, stale = ((part * weight).sum(axis=-3, keepdims=True) for part in (chances, stale))
        if chances.shape[2] > (count := len(self.used)):  # the links back follow
            (pdr, loss), back = chances[:, :, :count], chances[:, :, count:]
            chances = np.array([pdr * back[0], loss + pdr * back[1]])
        return chances, stale[:, :count]

    def run(self, channel: int | None) -> Replay:
        chances, stale = self._chances(channel)
        step = max(_AT_ONCE // (len(self.late) + sum(len(slot.link) for slot in self.slots)), 1)
        spans = [slice(at, at + step) for at in range(0, len(self.windows), step)]
        parts = [self._evaluate(chances[..., span], stale[..., span]) for span in spans]
        missed, attempts, failed, carried = (np.hstack(part) for part in zip(*parts, strict=True))
        miss, energy = missed.mean(axis=0), self.energy @ attempts
        windows = tuple(
            Window(
                part.time[0].item(),
                float(miss[at]),
                float(energy[at]),
                tuple(missed[:, at].tolist()) if self.sequence else None,
            )
            for at, part in enumerate(self.windows)
        )
        blame: dict[tuple[Node, Node], float] = {}
        for (src, dst, _), amount in zip(self.used, failed.sum(axis=1).tolist(), strict=True):
            pair = self.network.nodes[src], self.network.nodes[dst]
            blame[pair] = blame.get(pair, 0.0) + amount
        total, ranked = math.fsum(blame.values()), sorted(blame, key=lambda pair: -blame[pair])
        return Replay(
            1 - float(miss.mean()),
            float(miss.mean()),
            float(energy.mean()),
            windows,
            self.phases if self.sequence else None,
            channel,
            self.window,
            tuple(Culprit(*pair, blame[pair] / total) for pair in ranked if blame[pair]),
            float(carried.sum() / (attempts.sum() or 1)),
        )

    def _evaluate(self, chances: Floats, stale: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return, by window: each phase's misses, each link's attempts and failures, and stale attempts."""
        count, phases = chances.shape[-1], len(self.phases)
        runs = len(self.shares) * phases
        # Backwards: the probability of missing from each state, now and after each failed attempt.
        value, after_failure = np.tile(self.late[:, None], count), []
        for time, slot in reversed(list(enumerate(self.slots))):
            pdr, loss = chances[:, (slot.phase + time) % len(stale), slot.link]
            after_failure.append(loss * value[slot.state])
            sent = slot.probability[:, None] * (after_failure[-1] + pdr * value[slot.target])
            value[slot.senders] *= slot.holds[:, None]
            np.add.at(value, slot.state, sent)
        missed = np.tensordot(self.shares, value[:runs].reshape(-1, phases, count), 1)

        mass, carried = np.zeros_like(value), np.zeros(count)
        attempts, failed = np.zeros((2, len(self.used), count))
        mass[:runs] = np.repeat(self.shares, phases)[:, None] / phases
        for time, slot in enumerate(self.slots):
            where = (slot.phase + time) % len(stale), slot.link
            tried = mass[slot.state] * slot.probability[:, None]
            mass[slot.senders] *= slot.holds[:, None]
            np.add.at(mass, slot.target, tried * chances[0][where])
            np.add.at(mass, slot.state, tried * chances[1][where])
            np.add.at(attempts, slot.link, tried)
            np.add.at(failed, slot.link, tried * after_failure.pop())
            carried += (tried * stale[where]).sum(axis=0)
        return np.minimum(missed, 1.0), attempts, failed, carried


def _tables(policy: Policy | Mixture) -> list[tuple[float, Policy]]:
    if isinstance(policy, Policy):
        return [(1.0, policy)]
    parts = zip(policy.probabilities, policy.policies, strict=True)
    return [(share * inner, table) for share, part in parts for inner, table in _tables(part)]


def _sequence(tables: list[Policy], network: Network, deadline: int) -> tuple[int, ...] | None:
    """Return the hopping sequence, if there is one, and refuse rules that do not fit."""
    stated = {tuple(table.hopping) for table in tables if table.hopping}
    stated |= {network.hopping.sequence} if network.hopping else set()
    if len(stated) > 1:
        listed = " and ".join(sorted(",".join(map(str, one)) for one in stated))
        raise InputError(f"the policy and the network must have one hopping sequence, but there are {listed}")
    sequence = next(iter(stated), None)
    for table in tables:
        for number, rule in enumerate(table.rules):
            place = table.place(number)
            for node in (rule.node, rule.node if rule.next_hop is None else rule.next_hop):
                network.index(node, place)
            if rule.slot is not None and rule.slot >= deadline:
                raise InputError(
                    f"{place}: slot {rule.slot} is past the deadline; slots are 0 to {deadline - 1}"
                )
            if rule.phase is not None and rule.phase >= len(sequence or ()):
                raise InputError(f"{place}: phase {rule.phase} needs a hopping sequence that has it")
    return sequence


def _phases(given: object, tables: list[Policy], sequence: tuple[int, ...] | None) -> tuple[int, ...]:
    own = {rule.phase for table in tables for rule in table.rules}
    if given is None and own and None not in own:
        given = ruled = sorted({phase for table in tables for phase in table.phases})
        if len(ruled) < len(sequence or ()):
            message = f"the policy has rules for only {len(ruled)} of {len(sequence or ())} phases"
            rest = "the figures are for those; packets born at the others would all miss"
            warnings.warn(f"{message}, and {rest}", InputWarning, stacklevel=4)
    return chosen_phases(given, None if sequence is None else Hopping(sequence, np.empty(0), np.empty(0)))
