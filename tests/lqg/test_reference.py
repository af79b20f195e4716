"""The independently computed answers."""

import numpy as np
import pytest
from scipy.stats import binom

import lqg


def problem(reference, name):
    matrices = dict(reference["plants"][name])
    cost = lqg.Cost(matrices.pop("Q"), matrices.pop("R"))
    return lqg.Plant(**matrices), cost


@pytest.mark.parametrize("section", ["jitterbug", "control"])
def test_every_case(reference, section):
    assert reference[section]["cases"]
    for case in map(dict, reference[section]["cases"]):
        plant, cost = problem(reference, case.pop("plant"))
        loop = lqg.sample(plant, cost, period=case.pop("period"), lag=case.pop("lag"))
        reliability = case.pop("reliability")
        bounds, per_sample = (
            loop.cost_bounds(reliability, criterion=c) for c in ("per-second", "per-sample")
        )
        if within := case.pop("expected_cost_within", None):
            bracket = loop.expected_cost(reliability, rtol=1e-4)
            assert within[0] <= bracket.lower <= bracket.upper <= within[1]
        ours = {
            "cost_lower": bounds.lower,
            "cost_upper": bounds.upper,
            "between_samples": bounds.upper - per_sample.upper / loop.period,
            "gain": loop.gain,
            "critical_reliability": loop.critical_reliability,
        }
        for name, value in case.items():
            np.testing.assert_allclose(ours[name], value, rtol=1e-8, err_msg=name)


def test_best_periods_on_six_equal_links(reference):
    slots = np.arange(6, 51)
    cases = [case for case in reference["six_hop_line"]["cases"] if "energy_per_second" not in case]
    assert cases
    for case in cases:
        upper = lqg.sweep(
            *problem(reference, "unstable"),
            period=slots / 100,
            lag=slots / 100,
            reliability=binom.sf(5, slots, case["link_delivery"]),
            criterion=case["criterion"],
        ).upper
        assert slots[upper.argmin()] / 100 == case["period"]
        assert upper.min() == pytest.approx(case["cost"], rel=1e-8)
