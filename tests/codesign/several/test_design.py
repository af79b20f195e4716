"""Schedules for several loops, against brute force, closed forms and the MILP."""

import functools
import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import cmdp_lp
import lqg
from cmdp_lp import InputError, Network
from cmdp_lp.codesign.several.design import design_together
from cmdp_lp.codesign.several.outcome import verify_schedule
from cmdp_lp.codesign.several.study import MultiStudy
from cmdp_lp.scheduling import methods
from cmdp_lp.scheduling.base.schedule import Schedule
from lqg.steady.tables import tabulate
from tests.oracles import line_study, random_network, with_channels

SLOT, COST = 0.1, lqg.Cost(1, 0.1)


def plant(pole):
    return lqg.Plant([[pole]], [[1]], [[1]], process_noise=1, measurement_noise=0.01)


def loop(network, source, pole=1.0, slots=(2, 4), sink="z", **changes):
    terms = {"periods": [count * SLOT for count in slots], "rank_by": "upper-bound"} | changes
    return cmdp_lp.Study(
        network=network, source=source, sink=sink, slot=SLOT, plant=plant(pole), cost=COST, **terms
    )


@functools.cache
def upper(pole, period, lag, reliability):
    return lqg.sample(plant(pole), COST, period=period * SLOT, lag=lag * SLOT).cost_bounds(reliability).upper


def diamond(seed):
    pdr = np.random.default_rng(seed).uniform(0.3, 0.95, 4)
    ends = [("a", "b"), ("b", "z"), ("a", "z"), ("b", "a")]
    return Network.from_links([(*end, one) for end, one in zip(ends, pdr, strict=True)])


def brute_force(network, loops, frame):
    """Give each slot to one loop in every way. Any two links of three nodes share one, so that is all."""

    @functools.cache
    def best(source, pole, periods, owned):
        costs = []
        for period in periods:
            for offset, lag in itertools.product(range(period), range(1, period + 1)):
                reach = {"a": 0.0, "b": 0.0, "z": 1.0}
                for slot in reversed(range(offset, offset + lag)):
                    if all(owned[(slot + shift) % frame] for shift in range(0, frame, period)):
                        tries = [(s, p * reach[d] + (1 - p) * reach[s]) for s, d, p, _ in network.links]
                        reach = {n: max([reach[n], *(v for s, v in tries if s == n)]) for n in reach}
                costs.append(upper(pole, period, lag, reach[source]))
        return min(costs)

    return min(
        sum(
            weight * best(*one, tuple(owner == at for owner in owners))
            for at, (weight, *one) in enumerate(loops)
        )
        for owners in itertools.product(range(len(loops)), repeat=frame)
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_search_and_the_milp_find_what_brute_force_does(seed):
    network, loops = diamond(seed), [(1.0, "a", 0.8, (2, 4)), (1.0 + seed, "b", 0.5 + seed / 2, (2, 4))]
    study = MultiStudy(
        {source: loop(network, source, pole, slots) for _, source, pole, slots in loops},
        weights={"b": loops[1][0]},
    )
    truth, found, exact = (
        brute_force(network, loops, 4),
        design_together(study),
        design_together(study, method="exact"),
    )
    assert found.cost == pytest.approx(truth, rel=1e-9)
    assert sum(found.alone[name] * study.weights[name] for name in "ab") <= found.lower_bound * (1 + 1e-9)
    assert found.lower_bound <= truth
    assert not found.optimal
    assert exact.optimal
    assert exact.lower_bound <= truth <= exact.cost * (1 + 1e-9)


def test_the_milp_needs_no_help_from_the_search(monkeypatch):
    network = diamond(4)
    study = MultiStudy({"a": loop(network, "a", 0.8), "b": loop(network, "b", 0.5)})
    improved = methods.improved_exactly

    def without(site, known, bound, end):
        return improved(site, known._replace(shared=known.shared._replace(cost=math.inf)), 0.0, end)

    monkeypatch.setattr(methods, "improved_exactly", without)
    truth = brute_force(network, [(1, "a", 0.8, (2, 4)), (1, "b", 0.5, (2, 4))], 4)
    assert design_together(study, method="exact").cost == pytest.approx(truth, rel=1e-3)


def test_a_shared_relay_is_split_where_the_slopes_meet():
    # Each loop has a sink of its own, and one attempt at the relay, whose budget covers 1.3 of the two.
    network = Network.from_links([("a", "r", 1), ("b", "r", 1), ("r", "y", 0.9), ("r", "z", 0.8)])
    loops = {
        name: loop(network, name, pole, [4], sink, lag=0.2)
        for name, pole, sink in (("a", 0.6, "y"), ("b", 0.3, "z"))
    }

    def least(attempts):
        def total(share):
            return upper(0.6, 4, 2, 0.9 * share) + upper(0.3, 4, 2, 0.8 * (attempts - share))

        return minimize_scalar(total, bounds=(0.5, 1), options={"xatol": 1e-9}).fun

    found = design_together(MultiStudy(loops, constraints=[cmdp_lp.RelayBudget(1.3 / 0.4)]))
    assert found.cost == pytest.approx(least(1.3), rel=1e-6)
    assert found.node_energy["r"] == pytest.approx(1.3 / 0.4)
    assert found.prices["relay_budget[r]"] == pytest.approx(
        (least(1.299) - least(1.301)) / 0.002 * 0.4, rel=0.01
    )
    assert found.checks.difference < 1e-7
    assert sum(found.alone.values()) * 1.05 < found.lower_bound <= found.cost


def crowd(seed, hopping=None, count=3, study=None, **changes):
    rng = np.random.default_rng(seed)
    network = random_network(rng, 7, 0.7, levels=seed % 2 == 1)
    network = network if hopping is None else with_channels(network, rng, hopping)
    loops = {
        f"L{at}": loop(network, at + 1, 0.15 * at - 0.1, range(3, 9), 6, **changes) for at in range(count)
    }
    return MultiStudy(loops, **study or {})


@pytest.mark.parametrize(
    "study",
    [
        crowd(0),
        crowd(1, study={"channel_offsets": 1}),
        crowd(2, study={"energy_per_second": 8, "constraints": [cmdp_lp.RelayBudget(3, receive=0.2)]}),
        crowd(
            3, study={"constraints": [cmdp_lp.Forbid(nodes=[4]), cmdp_lp.Lifetime(300, 100)]}, lag="period"
        ),
        crowd(4, (11, 12, 11, 15)),
        crowd(5, actuation="on-arrival", energy_per_second=5),
        crowd(6, (3, 1, 2), actuation="on-arrival", rank_by="expected", study={"channel_offsets": 2}),
        crowd(7, rank_by="expected"),
    ],
)
def test_the_radio_rules_and_the_limits_hold(study):
    found = design_together(study)
    assert 0 < found.lower_bound <= found.cost < math.inf
    assert found.checks.lp is not None
    holders = {}
    for cell in found.schedule.cells:
        assert cell.channel_offset < study.channel_offsets
        for resource in (cell.src, cell.dst, f"offset {cell.channel_offset}"):
            assert holders.setdefault((cell.slot, resource), cell.loop) == cell.loop
    assert sum(found.node_energy.values()) <= (study.energy_per_second or math.inf) * (1 + 1e-7)
    # With the timings left for it to find, the checker does at least as well.
    verdict = verify_schedule(study, replace(found.schedule, timings={}))
    assert not verdict.conflicts
    assert sum(one.cost_upper for one in verdict.loops) <= sum(one.cost_upper for one in found.loops) * (
        1 + 1e-9
    )


def test_one_loop_is_designed_as_it_is_alone():
    study = line_study(0.8, periods=[0.12, 0.16, 0.2], lag="free", rank_by="upper-bound")
    found, best = design_together(MultiStudy({"only": study})), cmdp_lp.design(study, run_lp=False).best
    assert (found.loops[0].period, found.loops[0].lag) == (best.period, best.lag)
    assert found.cost == pytest.approx(best.cost, rel=1e-4)
    assert found.optimal


def test_a_seed_gives_one_result_wherever_it_runs():
    with ThreadPoolExecutor(2) as pool:
        assert (
            design_together(crowd(0), seed=3, executor=pool).schedule
            == design_together(crowd(0), seed=3).schedule
        )


def test_a_time_limit_gives_the_best_so_far():
    found = design_together(crowd(0), time_limit=0)
    assert found.cost < math.inf
    assert "time limit" in found.warnings[-1]


def test_loops_that_cannot_all_be_stable_are_named_with_their_node():
    network = Network.from_links([("a", "r", 0.9), ("b", "r", 0.9), ("r", "y", 0.9), ("r", "z", 0.9)])
    study = MultiStudy({name: loop(network, name, 2.0, [3], sink) for name, sink in ("ay", "bz")})
    found = design_together(study)
    assert found.cost == math.inf
    assert max(found.alone.values()) < math.inf
    assert "a and b compete for node r" in found.warnings[-1]


def test_the_checker_by_hand():
    network = Network.from_links([("a", "b", 0.5), ("b", "z", 0.8), ("c", "d", 0.9)])
    loops = {"one": loop(network, "a", 0.1, [4]), "two": loop(network, "c", 0.1, [2], "d")}
    study = MultiStudy(loops, energy_per_second=5, channel_offsets=2)
    cells = [
        (3, 0, "a", "b", "one"),
        (0, 0, "a", "b", "one", 0.5),
        (0, 0, "b", "z", "one"),
        (1, 0, "b", "z", "one"),
    ]
    cells += [(0, 1, "c", "d", "two"), (2, 1, "c", "d", "two", 0.5)]
    verdict = verify_schedule(study, Schedule(4, cells))
    assert verdict.schedule.timings == {"one": (4, 3, 3), "two": (2, 0, 1)}
    assert [one.reliability for one in verdict.loops] == pytest.approx([0.5 * 0.96 + 0.125 * 0.8, 0.675])
    assert verdict.violations == pytest.approx({"budget": (1 + 0.25 + 0.5 + 0.225 + 1.5) / 0.4 - 5})
    assert not verdict.conflicts
    extra = [
        (1, 0, "c", "d", "two"),
        (2, 2, "a", "b", "one"),
        (3, 1, "a", "b", "two"),
        (3, 1, "b", "z", "one"),
    ]
    assert set(map(str, verify_schedule(study, Schedule(4, cells + extra)).conflicts)) == {
        "slot 1: channel offset 0 serves one and two",
        "slot 2: one uses channel offset 2, but there are only 2",
        "slot 3: node a serves one and two",
        "slot 3: node b serves one and two",
        "slot 3: channel offset 1 serves one and two",
        "slot 3: one uses several channel offsets, [0, 1]",
    }


@pytest.mark.parametrize("slot", [None, 0.05])
def test_the_tables_are_the_confirmed_bounds(slot):
    study, lags = line_study(), np.array([0.1, 0.2, 0.2] if slot is None else [0.1, 0.2])
    periods = np.array([0.2, 0.2, 0.3]) if slot is None else lags
    most, least = tabulate(study.plant, study.cost, periods, lags, slot, np.array([0, 0.5, 1]))
    for at, (period, lag) in enumerate(zip(periods, lags, strict=True)):
        miss = most.misses[at, 1]
        if slot is None:
            sampled, arrives, late = (
                lqg.sample(study.plant, study.cost, period=period, lag=lag),
                1 - miss,
                [miss],
            )
        else:
            sampled = lqg.on_arrival(study.plant, study.cost, period=period, slot=slot)
            arrives = np.full(round(period / slot), (1 - miss) * slot / period)
            late = 1 - arrives.cumsum()
        upper, lower = (one.known[at, 1] + late @ one.unknown[at, : len(late), 1] for one in (most, least))
        assert upper == pytest.approx(sampled.cost_bounds(arrives).upper)
        assert sampled.cost_bounds(arrives).lower < lower < sampled.expected_cost(arrives, rtol=0.05).upper
        assert most.known[at, 2] == math.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MultiStudy({"a": loop(diamond(0), "a"), "b": loop(diamond(1), "b")}), "network and slot"),
        (lambda: MultiStudy({"a": loop(diamond(0), "a", slots=[2.5])}), "whole number of slots"),
        (lambda: MultiStudy({"a": loop(diamond(0), "a")}, weights={"A": 2}), "did you mean 'a'"),
        (lambda: design_together(crowd(0, study={"constraints": [cmdp_lp.MeanLatency(3)]})), "upper limit"),
        (lambda: design_together(crowd(4, (11, 12)), method="exact"), "neither hopping"),
        (lambda: verify_schedule(crowd(0), Schedule(4, [(4, 0, 1, 2, "L0")])), "cell 0: slot"),
        (lambda: verify_schedule(crowd(0), Schedule(11, [])), "divides the slotframe"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_four_loops_on_grenoble(shared):
    network = cmdp_lp.read_network(shared / "data" / "grenoble.k7.gz")
    base = line_study(network=network, source=38, sink=0, periods=None, lag="free", rank_by="upper-bound")
    found = design_together(MultiStudy({str(one): replace(base, source=one) for one in (38, 25, 9, 44)}))
    assert sum(found.alone.values()) == pytest.approx(328.8, abs=0.05)
    assert 328.75 < found.lower_bound <= found.cost < 345
