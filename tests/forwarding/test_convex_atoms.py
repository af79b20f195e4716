"""CVXPY's atoms and the solvers' options, against the same models written in plain CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import cmdp_lp
from cmdp_lp import ForwardingProblem, Network, bench

LINKS = [("s", "a", 0.85), ("a", "z", 0.75), ("s", "b", 0.6), ("b", "z", 0.7), ("s", "z", 0.25)]
SLOTS = 4


def problem(unit=1.0, budget=None):
    network = Network.from_links([(*link, unit) for link in LINKS])
    return ForwardingProblem(network, source="s", sink="z", deadline=SLOTS, budget=budget and budget * unit)


def plain():
    """Return the reliability, the energy of s, a and b, and the constraints on attempts by slot and link."""
    x = cp.Variable((SLOTS, len(LINKS)), nonneg=True)
    sends = np.array([[src == node for src, _, _ in LINKS] for node in "sab"], dtype=float)
    gains = np.array([[pdr * ((dst == node) - (src == node)) for src, dst, pdr in LINKS] for node in "sabz"])
    mass, constraints = np.array([1.0, 0, 0, 0]), []
    for slot in range(SLOTS):
        constraints.append(sends @ x[slot] <= mass[:3])
        mass = mass + gains @ x[slot]
    return mass[3], sends @ cp.sum(x, axis=0), constraints


def square(e):
    return cp.bmat([[e[0], e[1]], [e[1], e[2]]])


ATOMS = {
    "cvar": lambda e: cp.cvar(e, 0.5) <= 0.8,
    "sum_largest": lambda e: cp.sum_largest(e, 2) <= 1.5,
    "sum_smallest": lambda e: cp.sum_smallest(e, 2) >= 1.2,
    "dotsort": lambda e: cp.dotsort(e, [3, 2, 1]) <= 4,
    "max": lambda e: cp.max(e) <= 0.9,
    "ptp": lambda e: cp.ptp(e) <= 0.3,
    "tv": lambda e: cp.tv(e) <= 0.4,
    "pos": lambda e: cp.sum(cp.pos(e - 0.5)) <= 0.4,
    "cummax": lambda e: cp.sum(cp.cummax(e[::-1])) <= 1.8,
    "norm1": lambda e: cp.norm1(e - 0.3) <= 1,
    "norm2": lambda e: cp.norm(e) <= 1.1,
    "pnorm": lambda e: cp.pnorm(e, 3) <= 1,
    "std": lambda e: cp.std(e) <= 0.2,
    "huber": lambda e: cp.sum(cp.huber(e, 0.5)) <= 1,
    "quad_form": lambda e: cp.quad_form(e, np.diag([1.0, 2, 3])) <= 1.5,
    "quad_over_lin": lambda e: cp.quad_over_lin(e[0], e[2] + 0.1) <= 1.5,
    "power": lambda e: cp.sum(e**1.5) <= 1.3,
    "inv_pos": lambda e: cp.inv_pos(e[2]) <= 2,
    "geo_mean": lambda e: cp.geo_mean(e) >= 0.8,
    "harmonic_mean": lambda e: cp.harmonic_mean(e) >= 0.7,
    "log_sum_exp": lambda e: cp.log_sum_exp(e) <= 1.8,
    "logistic": lambda e: cp.sum(cp.logistic(e)) <= 3.1,
    "entr": lambda e: cp.sum(cp.entr(e)) >= 0.6,
    "kl_div": lambda e: cp.sum(cp.kl_div(e, 0.5)) <= 0.2,
    "lambda_max": lambda e: cp.lambda_max(square(e)) <= 1.2,
    "lambda_sum_largest": lambda e: cp.lambda_sum_largest(square(e), 1) <= 1.2,
    "nuclear": lambda e: cp.normNuc(square(e)) <= 1.2,
    "log_det": lambda e: cp.log_det(square(e)) >= -1,
    "semidefinite": lambda e: square(e) >> 0,
    "second-order cone": lambda e: cp.SOC(cp.Constant(1.1), e),
    "infinite bound": lambda e: e <= np.array([1, np.inf, np.inf]),
    "bounded variable": lambda e: cp.sum(e) <= cp.Variable(bounds=[0, 1.9]),
    "bounded variable in a cone": lambda e: cp.norm(e) <= cp.Variable(bounds=[0, 1.1]),
    "zero": lambda e: cp.Zero(e[1] - e[2]),
}


@pytest.mark.filterwarnings("error::cmdp_lp.AccuracyWarning")
@pytest.mark.parametrize("atom", ATOMS)
def test_an_atom_gives_what_plain_cvxpy_gives(atom):
    reliability, energy, constraints = plain()
    expected = cp.Problem(cp.Maximize(reliability), [*constraints, ATOMS[atom](energy)]).solve("CLARABEL")
    assert expected < problem().solve().reliability - 1e-4  # so the constraint matters
    model = problem().model()
    for _ in range(2):  # the second time, the variables have values
        best = model.solve([ATOMS[atom](cp.hstack([model.node_energy[node] for node in "sab"]))])
        assert best.reliability == pytest.approx(expected, abs=2e-6)
        assert best.reliability + best.gap >= expected - 1e-7


@pytest.mark.filterwarnings("ignore:(?s).*NonPos", "error::cmdp_lp.AccuracyWarning")
@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS", "SCIPY"])
def test_any_solver_certifies_a_model(solver):
    model = problem().model()
    best = model.solve({"cap": cp.NonPos(model.energy - 2)}, solver=solver)
    expected = problem(budget=2).solve()
    assert best.reliability == pytest.approx(expected.reliability, abs=1e-6)
    assert best.prices["cap"] == pytest.approx(expected.prices["budget"], abs=1e-5)


@pytest.mark.filterwarnings("ignore::cmdp_lp.AccuracyWarning")
def test_a_sloppy_solver_gets_a_gap_that_covers_its_error():
    model, sloppy = problem().model(), {"eps_abs": 0.05, "eps_rel": 0.05}
    goal = cp.Minimize(model.miss_probability + 0.1 * model.energy)
    rough = model.solve(objective=goal, solver="SCS", solver_options=sloppy)
    error = rough.objective - model.solve(objective=goal).objective
    assert 1e-5 < error <= rough.gap


@pytest.mark.parametrize("options", [{"threads": 3}, {"verbose": True}, {"highs_options": {"threads": 2}}])
def test_options_of_highs_work_after_an_earlier_solve(options, capfd):
    stated = problem(budget=2)
    before = stated.solve("lp").reliability
    assert stated.solve(solver_options=options).reliability == pytest.approx(before)
    assert ("HiGHS" in capfd.readouterr().out) == ("verbose" in options)
    assert stated.solve("columns").reliability == pytest.approx(before)


@pytest.mark.parametrize("unit", [1e-13, 1e16])
def test_the_warm_start_takes_any_unit(unit):
    best = problem(unit, 2).solve(warm_start=True)
    assert best.status == "optimal"
    assert best.reliability == pytest.approx(problem(1.0, 2).solve().reliability, abs=1e-9)


def test_the_warm_start_has_a_policy_at_its_time_limit():
    stated = bench.cases("mesh", [60], constraints=["budget"], seed=3)[0].problem
    with pytest.warns(cmdp_lp.AccuracyWarning, match="time limit"):
        hurried = stated.solve(warm_start=True, time_limit=0)
    assert hurried.energy <= stated.budget * (1 + 1e-9)
    assert hurried.reliability + hurried.gap >= stated.solve().reliability
