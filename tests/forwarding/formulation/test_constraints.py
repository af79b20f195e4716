"""Every constraint and objective, by both methods, against an LP written apart from the library."""

from dataclasses import dataclass, replace

import pytest

import cmdp_lp
from cmdp_lp import ForwardingProblem, InfeasibleError, Network
from tests.oracles import line, random_mix, random_problem, textbook

DIAMOND = Network.from_links([("s", "a", 0.9), ("s", "b", 0.6), ("a", "z", 0.9), ("b", "z", 0.6)])


@pytest.mark.parametrize("seed", range(80))
def test_random_mixes(seed):
    problem = random_mix(seed)
    expected = textbook(problem)
    if expected is None:
        for method in ("lp", "columns"):
            with pytest.raises(InfeasibleError) as caught:
                problem.solve(method)
            assert caught.value.conflicts
            assert all(conflict.give is None or conflict.give > 0 for conflict in caught.value.conflicts)
        return
    by_lp, by_columns = problem.solve("lp"), problem.solve("columns")
    assert by_lp.objective == pytest.approx(by_columns.objective, abs=1e-7)
    for best in (by_lp, by_columns, problem.solve()):
        assert best.status == "optimal"
        assert best.objective == pytest.approx(expected, abs=1e-7)
        assert best.objective - best.gap <= expected + 1e-9
    assert problem.verify(by_columns.policy).optimal


@pytest.mark.parametrize("method", ["lp", "columns"])
@pytest.mark.parametrize(
    ("make", "value", "sign"),
    [
        (lambda x: cmdp_lp.NodeBudget({"a": x}), 0.4, 1),
        (lambda x: cmdp_lp.RelayBudget(x, receive=0.2), 0.5, 1),
        (lambda x: cmdp_lp.LinkUse("s", "b", at_least=x), 0.5, -1),
        (cmdp_lp.MeanLatency, 2.1, 1),
    ],
)
def test_a_price_is_the_reliability_gained_by_relaxing(method, make, value, sign):
    def solved(x):
        return ForwardingProblem(DIAMOND, source="s", sink="z", deadline=4, constraints=[make(x)]).solve(
            method
        )

    slope = (solved(value + sign * 1e-5).reliability - solved(value).reliability) / 1e-5
    assert slope > 1e-3
    assert sum(solved(value).prices.values()) == pytest.approx(slope, rel=1e-3)


def test_slotframes_and_forbidding_work_with_the_dp():
    frame = cmdp_lp.Slotframe(3, {("s", "a"): [0], ("a", "z"): [1], ("s", "b"): [0, 1], ("b", "z"): [2]})
    problem = ForwardingProblem(
        DIAMOND,
        source="s",
        sink="z",
        deadline=7,
        budget=2.5,
        constraints=[frame, cmdp_lp.Forbid(nodes=["a"])],
    )
    best = problem.solve("dp")
    assert best.objective == pytest.approx(textbook(problem), abs=1e-9)
    assert {rule.slot % 3 for rule in best.policy.rules if rule.next_hop == "z"} == {2}
    assert best.node_energy["a"] == 0


@pytest.mark.parametrize("method", ["dp", "lp", "columns"])
def test_a_lower_bound_can_pay_for_a_hopeless_transmission(method):
    network = Network.from_links([("s", "z", 1.0), ("s", "trap", 1.0), ("trap", "pit", 1.0)])
    rule = cmdp_lp.LinkUse("trap", "pit", at_least=0.25)
    best = ForwardingProblem(network, source="s", sink="z", deadline=3, constraints=[rule]).solve(method)
    assert best.reliability == pytest.approx(0.75)


@pytest.mark.parametrize("method", ["dp", "lp", "columns"])
def test_least_energy_on_one_link_is_the_reliability_over_the_pdr(method):
    problem = ForwardingProblem(
        line(1, 0.4), source=0, sink=1, deadline=30, objective=cmdp_lp.LeastEnergy(0.999)
    )
    best = problem.solve(method)
    assert (best.energy, best.reliability, best.prices["reliability"]) == pytest.approx(
        (0.999 / 0.4, 0.999, 2.5)
    )


def test_longest_life_shares_the_load_by_capacity():
    network = Network.from_links([("s", "a", 1.0), ("s", "b", 1.0), ("a", "z", 1.0), ("b", "z", 1.0)])
    goal = cmdp_lp.LongestLife(1.0, capacity={"a": 300, "b": 100})
    best = ForwardingProblem(network, source="s", sink="z", deadline=2, objective=goal).solve()
    assert (best.node_energy["a"], best.node_energy["b"], 1 / best.objective) == pytest.approx(
        (0.75, 0.25, 400)
    )


def test_columns_resolves_a_tiny_miss_probability():
    problem = ForwardingProblem(
        DIAMOND, source="s", sink="z", deadline=24, constraints=[cmdp_lp.NodeBudget({"a": 0.5, "b": 5})]
    )
    best = problem.solve("columns")
    assert 0 < best.miss_probability < 1e-8
    assert best.gap < 1e-6 * best.miss_probability


@pytest.mark.parametrize("method", ["auto", "lp"])
def test_a_conflict_names_only_its_members_and_how_far_each_must_give(method):
    rules = [cmdp_lp.MeanLatency(9), cmdp_lp.DeliverBy(3, 0.6), cmdp_lp.NodeBudget({0: 5})]
    problem = ForwardingProblem(line(1, 0.5), source=0, sink=1, deadline=5, budget=1.0, constraints=rules)
    with pytest.raises(
        InfeasibleError, match=r"relax budget by 0\.2, or relax deliver_by\[3\] by 0\.1"
    ) as caught:
        problem.solve(method)
    assert [conflict.give for conflict in caught.value.conflicts] == pytest.approx([0.2, 0.1])


def test_a_conflict_can_name_a_forbidden_node():
    problem = ForwardingProblem(
        DIAMOND,
        source="s",
        sink="z",
        deadline=2,
        constraints=[cmdp_lp.Forbid(nodes=["a"])],
        objective=cmdp_lp.LeastEnergy(0.5),
    )
    with pytest.raises(InfeasibleError, match=r"lift forbid, or relax reliability by 0\.14"):
        problem.solve()


@pytest.mark.parametrize("constraints", [[], [cmdp_lp.RelayBudget(0.4)]])
def test_at_the_time_limit_the_policy_is_feasible_and_the_gap_true(constraints):
    problem = random_problem(4, budget=2.0, constraints=constraints)
    with pytest.warns(cmdp_lp.AccuracyWarning, match="time limit"):
        early = problem.solve(time_limit=0)
    assert early.status == "time limit"
    assert problem.verify(early.policy).feasible
    assert 1e-6 < early.objective - textbook(problem) <= early.gap


def test_a_constraint_of_ones_own_is_a_few_lines():
    @dataclass(frozen=True)
    class QuietStart(cmdp_lp.Constraint):
        def limits(self, packet):
            yield packet.transmissions(slots=[0]) <= 0.5

    problem = ForwardingProblem(line(1, 0.5), source=0, sink=1, deadline=2, constraints=[QuietStart()] * 2)
    best = problem.solve()
    assert best.reliability == pytest.approx(0.625)
    assert list(best.prices) == ["quiet_start", "quiet_start (2)"]
    assert replace(problem, constraints=[]).solve().reliability == pytest.approx(0.75)
