"""The independently computed answers, on measured and synthetic networks."""

import functools

import pytest

import cmdp_lp

read = functools.cache(cmdp_lp.read_network)


def stated(shared, case):
    return cmdp_lp.ForwardingProblem(
        read(shared / "data" / case["file"]),
        **{key: case[key] for key in ("source", "sink", "deadline", "budget")},
        constraints=[cmdp_lp.RelayBudget(case["relay_budget"])] if "relay_budget" in case else [],
    )


def test_every_forwarding_case(shared, reference):
    for case in reference["forwarding"]["cases"]:
        best = stated(shared, case).solve()
        if "relay_budget" in case:
            assert best.method == "columns"
            assert best.reliability == pytest.approx(case["reliability"], abs=1e-7)
            assert best.gap < 1e-8
        else:
            assert best.method == "dp"
            assert best.reliability == pytest.approx(case["reliability"], abs=1e-12)
            assert best.miss_probability == pytest.approx(case["miss_probability"], rel=1e-9, abs=0)
            assert best.gap < 1e-9 * best.miss_probability


def test_the_lp_on_the_measured_networks(shared, reference):
    cases = [case for case in reference["forwarding"]["cases"] if case["file"].endswith(".k7.gz")]
    assert len(cases) == 6
    for case in cases:
        assert stated(shared, case).solve("lp").reliability == pytest.approx(case["reliability"], abs=1e-7)


def test_the_warm_lp_on_every_case_with_one_limit(shared, reference):
    for case in reference["forwarding"]["cases"]:
        if "relay_budget" not in case:
            best = stated(shared, case).solve("lp", warm_start=True)
            assert best.reliability == pytest.approx(case["reliability"], abs=1e-8)


def test_a_large_problem_leaves_the_certificate_alone(shared, reference):
    case = next(case for case in reference["forwarding"]["cases"] if case["file"] == "mesh500.csv")
    checks = cmdp_lp.cross_check(stated(shared, case).solve())
    assert checks.lp is None
    assert "too slow" in checks.summary
    assert "certificate stands alone" in checks.summary


def test_a_miss_probability_of_1e_minus_13_is_proven_exactly(shared, reference):
    case = min(reference["forwarding"]["cases"], key=lambda case: case.get("miss_probability", 1))
    problem = stated(shared, case)
    verdict = problem.verify(problem.solve().policy, exact=True)
    assert verdict.optimal
    for bound in (verdict.proof.lower, verdict.proof.upper):
        assert float(1 - bound) == pytest.approx(case["miss_probability"], rel=1e-9, abs=0)
