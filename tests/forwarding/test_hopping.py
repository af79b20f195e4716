"""Links that differ by channel, against a dense LP, the simulator and one solve for each phase."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cmdp_lp
from cmdp_lp import ForwardingProblem, InputError, Network, Policy
from cmdp_lp.forwarding.analysis.sensitivity import Deployed
from tests.oracles import random_mix, random_problem, textbook, with_channels

SEQUENCES = [(11, 15, 20), (12, 11, 12, 26), (11, 12)]


def hopping(problem, seed, **changes):
    network = with_channels(problem.network, np.random.default_rng(seed), SEQUENCES[seed % 3])
    return replace(problem, network=network, **changes)


def two_channels(**options):
    links = [{"src": "a", "dst": "b", "pdr": pdr, "channel": c} for c, pdr in ((11, 0.9), (12, 0.2))]
    network = Network.from_links(links, hopping="11, 12, 12")
    return ForwardingProblem(network, source="a", sink="b", deadline=2, **options)


def test_one_link_by_hand():
    best = two_channels().solve()
    assert best.by_phase == pytest.approx([0.1 * 0.8, 0.8 * 0.8, 0.8 * 0.1])
    assert best.miss_probability == pytest.approx(0.8 / 3)
    assert best.delivery == pytest.approx([1.3 / 3, (0.02 + 0.16 + 0.72) / 3])
    assert two_channels(phase=1).solve().miss_probability == pytest.approx(0.64)
    # The budget is a mean, so it all goes to the two phases that meet the good channel.
    thrifty = two_channels(budget=2 / 3).solve()
    assert thrifty.by_phase == pytest.approx([0.1, 1, 0.1])
    assert thrifty.policy.phases == (0, 1, 2)
    sends = [rule for rule in thrifty.policy.rules if rule.next_hop and rule.probability > 1e-9]
    assert [(rule.phase, rule.slot) for rule in sends] == [
        (0, 0),
        (2, 1),
    ]


@pytest.mark.parametrize("seed", range(24))
def test_every_method_and_constraint(seed):
    problem = hopping(random_mix(seed, nodes=6, deadline=8), seed, phase=[None, None, 1, (1, 0)][seed % 4])
    truth = textbook(problem)
    if truth is None:
        with pytest.raises(cmdp_lp.InfeasibleError):
            problem.solve()
        return
    for best in (problem.solve(), problem.solve("lp"), problem.model().solve()):
        assert best.objective == pytest.approx(truth, abs=1e-7)
        assert np.mean(best.by_phase) == pytest.approx(best.miss_probability)
    verdict = problem.verify(problem.solve().policy, exact=True)
    assert verdict.optimal
    lower, upper = verdict.proof.floats()
    assert lower - 1e-8 <= (truth if problem.objective else 1 - truth) <= upper + 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_a_budget_by_every_route(seed):
    problem = hopping(random_problem(seed), seed)
    best, frontier = problem.solve("dp"), cmdp_lp.frontier(problem)
    assert best.miss_probability == pytest.approx(textbook(problem), abs=1e-8)
    assert problem.solve(warm_start=True).objective == pytest.approx(best.objective, abs=1e-8)
    assert np.interp(problem.budget, frontier.energy, frontier.reliability) == pytest.approx(best.reliability)
    for one in (problem, replace(problem, phase=1)):
        by_deadline = cmdp_lp.frontier(one).by_deadline
        assert by_deadline[5].miss_probability == pytest.approx(textbook(replace(one, deadline=6)), abs=1e-8)
    for policy in (best.policy, best.mixture):
        run = problem.simulate(policy, packets=24_000, rng=seed, confidence=0.9999)
        assert run.reliability.lower <= best.reliability <= run.reliability.upper
        assert run.energy.lower <= best.energy <= run.energy.upper
    price = best.prices["budget"]
    exchange = cmdp_lp.exchange_offers(problem, price=price)
    assert exchange.offer.utility(price) == pytest.approx(best.reliability - price * best.energy)
    assert problem.verify(exchange.policy).energy == pytest.approx(exchange.offer.energy)


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_the_mistakes_of_a_policy_that_ignores_channels_add_up(seed):
    problem = hopping(random_problem(seed, budget=None), seed)
    verdict = problem.verify(problem.etx_policy())
    assert sum(one.loss for one in verdict.mistakes) == pytest.approx(verdict.gap)
    lost = np.subtract(verdict.by_phase, problem.solve().by_phase)
    for phase, amount in enumerate(lost / len(lost)):
        assert sum(one.loss for one in verdict.mistakes if one.phase == phase) == pytest.approx(amount)
    alone = [
        replace(problem, phase=phase).verify(problem.etx_policy())
        for phase in range(len(SEQUENCES[seed % 3]))
    ]
    assert verdict.by_phase == pytest.approx([one.miss_probability for one in alone])


def test_a_links_slope_is_what_scaling_it_does():
    problem = hopping(random_problem(4), 4)
    deployed, actions = Deployed(problem, problem.solve().policy), problem._form.actions
    for link, slope, _ in deployed.links():
        factor = 1 - 1e-6 * (actions.link == problem.network.links.index(link))
        assert slope * link.pdr == pytest.approx(
            (deployed.reliability(1) - deployed.reliability(factor)) / 1e-6, abs=1e-5
        )


def test_cvxpy_sees_means_over_the_phases():
    model = two_channels().model()
    best = model.solve([cp.sum(model.occupation[1]) <= 0])
    assert best.by_phase == pytest.approx([0.1, 0.8, 0.8], abs=1e-7)


def test_policies_by_phase_in_every_form():
    forms = [
        {("a", 0, 0): "b", ("a", 1, 2): "b"},
        lambda node, slot, phase: "b" if (slot + phase) % 3 == 0 else None,
        [
            ("a", None, "b"),
            ("a", None, None, 1, None, 1),
            ("a", 1, None, 1, None, 0),
            ("a", 0, None, 1, None, 2),
        ],
    ]
    for form in forms:
        assert two_channels().verify(form).by_phase == pytest.approx([0.1, 1, 0.1])


def test_one_channel_is_no_hopping():
    plain = random_problem(1)
    links = [link._asdict() | {"channel": 15} for link in plain.network.links]
    hops = replace(plain, network=Network.from_links(links, hopping=[15]))
    assert hops.solve().miss_probability == plain.solve().miss_probability
    assert plain.solve().by_phase is None


LINK = {"src": "a", "dst": "b", "pdr": 0.5}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Network.from_links([LINK | {"channel": 11}], hopping="default"), "channel 12, only on 11"),
        (lambda: Network.from_links([LINK | {"channel": 11}] * 2, hopping=11), r"repeats links\[0\]"),
        (lambda: Network.from_links([LINK | {"channel": 11}]), "hopping= is given"),
        (lambda: Network.from_links([LINK], hopping="11-14"), "channels in order"),
        (lambda: two_channels(phase=3), "between 0 and 2"),
        (lambda: random_problem(0, phase=0), "does not hop"),
        (lambda: two_channels().verify({("a", 0, 3): "b"}), "no phase 3"),
        (
            lambda: two_channels().verify(Policy([("a", 0, "b", 1, None, 0)], hopping=[12, 11, 12])),
            "has another",
        ),
        (lambda: random_problem(0).verify({(0, 0, 0): 1}), "without hopping"),
        (lambda: two_channels().solve().policy.choices("a", 0), "differs by phase"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
