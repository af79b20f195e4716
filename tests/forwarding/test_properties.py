"""The methods agree on any network that Hypothesis can draw."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmdp_lp
from tests.oracles import textbook

ratios = st.sampled_from([1.0, 0.5, 0.999]) | st.floats(0.01, 1)


@st.composite
def problems(draw):
    last = draw(st.integers(1, 5))
    ends = st.tuples(st.integers(0, last), st.integers(0, last)).filter(lambda pair: pair[0] != pair[1])
    pairs = sorted({(node, node + 1) for node in range(last)} | draw(st.sets(ends, max_size=8)))
    links = [(*pair, draw(ratios), draw(st.sampled_from([1.0, 0.0, 0.5, 3.0]))) for pair in pairs]
    return cmdp_lp.ForwardingProblem(
        cmdp_lp.Network.from_links(links),
        source=0,
        sink=last,
        deadline=draw(st.integers(last, 9)),
        budget=draw(st.none() | st.integers(0, 80).map(lambda tenths: tenths / 10)),
    )


@given(problems())
def test_lp_dp_and_columns_agree(problem):
    by_dp = problem.solve("dp")
    for other in (problem.solve("lp"), problem.solve("columns"), problem.solve(warm_start=True)):
        assert other.status == "optimal"
        assert other.miss_probability == pytest.approx(by_dp.miss_probability, abs=1e-7)
    assert problem.verify(by_dp.policy).optimal


@given(problems(), st.integers(0, 20))
def test_lp_and_columns_agree_with_a_dense_lp_under_relay_budgets(problem, tenths):
    problem = replace(problem, constraints=[cmdp_lp.RelayBudget(tenths / 10)])
    for method in ("lp", "columns"):
        assert problem.solve(method).objective == pytest.approx(textbook(problem), abs=1e-6)
