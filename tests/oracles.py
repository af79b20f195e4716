"""Random problems, and ways to solve them that share nothing with the library."""

import itertools

import numpy as np
from scipy.optimize import linprog

import cmdp_lp
import lqg


def line(hops, pdr):
    return cmdp_lp.Network.from_links([(node, node + 1, pdr) for node in range(hops)])


def random_network(rng, nodes, density=0.4, levels=False, perfect=0.0):
    """A network over 0..nodes-1 in which a path of links leads from the first node to the last."""
    links = []
    for src, dst in itertools.permutations(range(nodes), 2):
        if dst == src + 1 or (abs(dst - src) <= 3 and rng.random() < density):
            pdr = 1.0 if rng.random() < perfect else rng.uniform(0.1, 0.95)
            links.append((src, dst, pdr, rng.uniform(0.5, 2) if levels else 1.0))
            if levels and rng.random() < 0.3:
                links.append((src, dst, pdr**0.5, 2.5))
    return cmdp_lp.Network.from_links(links)


def with_channels(network, rng, sequence):
    """The same links, each better on some channels and worse, or dead, on others."""
    links = [
        link._asdict() | {"pdr": min(link.pdr * rng.choice([0, 0.5, 1, 1.3, 1.6]), 1.0), "channel": channel}
        for link in network.links
        for channel in set(sequence)
    ]
    links += [{**links[0], "pdr": 0.5, "channel": 99}]
    for link in links[:: len(set(sequence))]:
        link["pdr"] = link["pdr"] or 0.4  # so that no link disappears
    return cmdp_lp.Network.from_links(links, hopping=sequence)


def random_problem(seed, nodes=8, deadline=9, **options):
    rng = np.random.default_rng(seed)
    network = random_network(rng, nodes, levels=seed % 2 == 1, perfect=0.3 * (seed % 3 == 0))
    options.setdefault("budget", rng.uniform(1, 7))
    return cmdp_lp.ForwardingProblem(network, source=0, sink=nodes - 1, deadline=deadline, **options)


def all_policies(network, source, sink, deadline):
    """Return (energy, reliability) of every deterministic table."""
    states = [(node, slot) for slot in range(deadline) for node in network.nodes if node != sink]
    options = [[None, *(link for link in network.links if link.src == node)] for node, _ in states]
    points = set()
    for choices in itertools.product(*options):
        table, masses, energy = dict(zip(states, choices, strict=True)), {source: 1.0}, 0.0
        for slot in range(deadline):
            after = dict.fromkeys(network.nodes, 0.0)
            for node, mass in masses.items():
                link = table.get((node, slot))
                after[node] += mass * (1 - link.pdr if link else 1)
                if link:
                    after[link.dst] += mass * link.pdr
                    energy += mass * link.energy
            masses = after
        points.add((energy, masses[sink]))
    return np.array(sorted(points))


def best_mixture(points, budget):
    """The most reliability that a draw between two of the points gives within the budget."""
    energy, reliability = points.T
    cheap, rich = energy <= budget, energy > budget
    share = (budget - energy[cheap, None]) / (energy[rich] - energy[cheap, None])
    mixed = reliability[cheap, None] + share * (reliability[rich] - reliability[cheap, None])
    return max(reliability[cheap].max(), mixed.max(initial=0))


def textbook(problem):
    """The optimum by a dense LP over attempts by slot and link, or None if there is none."""
    links = [link for link in problem.network.links if link.src != problem.sink]
    nodes, slots = problem.network.nodes, range(problem.deadline)

    hopping = problem.network.hopping
    phases = [0] if hopping is None else range(len(hopping.sequence))
    phases = phases if problem.phase is None else np.atleast_1d(problem.phase).tolist()

    def at(link, time):
        if hopping is None:
            return link
        channel = hopping.channels.index(hopping.sequence[time % len(hopping.sequence)])
        return link._replace(pdr=hopping.pdr[channel, problem.network.links.index(link)])

    cells = [(phase, slot, at(link, phase + slot)) for phase in phases for slot in slots for link in links]

    def row(weight, only=None):
        """The mean over the phases, or the total in one."""
        share = {phase: 1 / len(phases) if only is None else phase == only for phase in phases}
        return np.array([share[phase] * float(weight(link, slot)) for phase, slot, link in cells])

    def spent(node, receive):
        return row(lambda link, _: link.energy * (link.src == node) + receive * (link.dst == node))

    def arrived(weight):
        return row(lambda link, slot: link.pdr * (link.dst == problem.sink) * weight(slot))

    def between(terms, constraint):
        sides = [(terms, constraint.at_most), (-terms, constraint.at_least and -constraint.at_least)]
        return [side for side in sides if side[1] is not None]

    def present(node, now, phase):
        """A node sends no more than it has: what it started with, plus net arrivals."""
        gained = row(
            lambda link, slot: (slot < now) * link.pdr * ((link.dst == node) - (link.src == node)), phase
        )
        return row(
            lambda link, slot: slot == now and link.src == node, phase
        ) - gained, node == problem.source

    def matches(term, link, slot):
        ends = term.src in (None, link.src) and term.dst in (None, link.dst)
        return ends and (term.slots is None or slot in term.slots)

    def stated(c):
        match c:
            case cmdp_lp.RelayBudget():
                return [
                    (spent(n, c.receive), c.limit) for n in nodes if n not in (problem.source, problem.sink)
                ]
            case cmdp_lp.NodeBudget():
                return [(spent(n, c.receive), most) for n, most in c.budgets.items()]
            case cmdp_lp.Lifetime():
                return [
                    (spent(n, c.receive) / c.period * c.lifetime, c.capacity)
                    for n in nodes
                    if n != problem.sink
                ]
            case cmdp_lp.LinkUse():
                return between(row(lambda link, _: link[:2] == (c.src, c.dst)), c)
            case cmdp_lp.Forbid():
                return [(row(lambda link, _: link[:2] in c.links or bool({*link[:2]} & {*c.nodes})), 0)]
            case cmdp_lp.Slotframe():
                return [(row(lambda link, slot: slot % c.length not in c.cells.get(link[:2], ())), 0)]
            case cmdp_lp.DeliverBy():
                return [(-arrived(lambda slot: slot < c.slots), -c.probability)]
            case cmdp_lp.MeanLatency():
                return [(arrived(lambda slot: slot + 1) - c.slots * arrived(lambda _: 1), 0)]
            case cmdp_lp.Linear():
                return between(row(lambda *at: sum(t.weight for t in c.terms if matches(t, *at))), c)

    energy, reliability, goal = row(lambda link, _: link.energy), arrived(lambda _: 1), problem.objective
    rows = [present(node, now, phase) for node in nodes for now in slots for phase in phases]
    rows += [side for constraint in problem.constraints for side in stated(constraint)]
    rows += [(energy, problem.budget)] if problem.budget is not None else []
    rows += [(-reliability, -goal.reliability)] if goal else []
    costs = [energy if goal else -reliability]
    if isinstance(goal, cmdp_lp.LongestLife):
        costs = [spent(node, goal.receive) / goal.capacity for node in nodes if node != problem.sink]
    answer = linprog(
        np.append(0 * energy, 1),
        [np.append(terms, 0) for terms, _ in rows] + [np.append(cost, -1) for cost in costs],
        [most for _, most in rows] + [0] * len(costs),
        bounds=[(0, None)] * len(energy) + [(None, None)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert answer.status in (0, 2), answer.message
    return None if answer.status else answer.fun if goal else 1 + answer.fun


def random_mix(seed, nodes=8, deadline=10):
    """A problem with a random choice of all the constraints and objectives; it may be infeasible."""
    rng = np.random.default_rng(seed)
    network = random_network(rng, nodes, 0.6, levels=seed % 2 == 1, perfect=0.2 * (seed % 3 == 0))
    ends = sorted({link[:2] for link in network.links})

    def link():
        return ends[rng.integers(len(ends))]

    def relay():
        return int(rng.integers(1, nodes - 1))

    terms = [cmdp_lp.Term(1.0, src=relay(), slots=range(2, 6)), cmdp_lp.Term(-rng.random(), dst=relay())]
    everything = [
        cmdp_lp.RelayBudget(rng.uniform(0.3, 1.5), receive=rng.choice([0, 0.3])),
        cmdp_lp.NodeBudget({relay(): rng.uniform(0, 1), 0: rng.uniform(0.8, 2)}, receive=0.1),
        cmdp_lp.Lifetime(capacity=rng.uniform(700, 2500), lifetime=100.0, period=0.1),
        cmdp_lp.LinkUse(*link(), at_most=rng.uniform(0, 0.4)),
        cmdp_lp.LinkUse(*link(), at_least=rng.uniform(0.01, 0.3), at_most=0.5),
        cmdp_lp.Forbid(links=[link()], nodes=[relay()] if rng.random() < 0.5 else []),
        cmdp_lp.Slotframe(3, {end: rng.choice(3, 2, replace=False).tolist() for end in ends}),
        cmdp_lp.DeliverBy(int(rng.integers(4, 8)), rng.uniform(0.02, 0.4)),
        cmdp_lp.MeanLatency(rng.uniform(3.5, 7)),
        cmdp_lp.Linear("own", terms, at_most=rng.uniform(-0.05, 0.3)),
    ]
    required = rng.uniform(0.1, 0.6)
    goals = [None, None, cmdp_lp.LeastEnergy(required), cmdp_lp.LongestLife(required, 5.0, receive=0.2)]
    return cmdp_lp.ForwardingProblem(
        network,
        source=0,
        sink=nodes - 1,
        deadline=deadline,
        budget=rng.uniform(2, 8) if rng.random() < 0.6 else None,
        constraints=[one for one in everything if rng.random() < 0.35],
        objective=goals[rng.integers(4)],
    )


PERIODS = [slots / 100 for slots in range(6, 51)]


def line_study(pdr=0.6665, **changes):
    """The paper's unstable plant over six equal links."""
    plant = lqg.Plant(
        [[0, 1], [-1, 2]], [[0], [1]], [[1, 0]], process_noise=0.5 * np.eye(2), measurement_noise=1e-4
    )
    settings = {
        "network": line(6, pdr),
        "source": 0,
        "sink": 6,
        "slot": 0.01,
        "periods": PERIODS,
        "lag": "period",
    }
    return cmdp_lp.Study(plant=plant, cost=lqg.Cost(np.diag([2, 1]), 1), **settings | changes)
