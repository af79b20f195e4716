"""The figures must show the right numbers, which are read back from what was drawn."""

import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch
from scipy.stats import binom

import cmdp_lp
from cmdp_lp import report
from cmdp_lp.report import analysis, nodes, words

HOP = 0.6665


def drawn(ax, label):
    handles, labels = ax.get_legend_handles_labels()
    return handles[labels.index(label)]


def test_importing_and_making_a_page_leave_pyplot_alone(hopeless, tmp_path):
    cmdp_lp.write_design(hopeless, tmp_path / "design.json")
    code = (
        "import sys, cmdp_lp; from cmdp_lp import report; report.html(cmdp_lp.read_design(sys.argv[1]));"
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "design.json"], check=False).returncode == 0


def test_without_axes_a_figure_is_made(pendulum):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = report.plot_energy(pendulum).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


def test_cost_has_the_bounds_as_lines_and_the_true_cost_as_ranges(line, ax):
    assert report.plot_cost(line, ax) is ax
    for period, upper in drawn(ax, "upper bound").get_xydata():
        assert upper == min(
            one.cost_upper for one in line.candidates if math.isclose(one.period * 1000, period)
        )
    ranges = {round(low[0]): (low[1], high[1]) for low, high in drawn(ax, "true cost, range").get_segments()}
    assert ranges[450][0] <= line.best.expected_cost[0] <= ranges[450][1] == line.best.cost
    assert 60 not in ranges
    shaded = drawn(ax, "unstable")
    assert shaded.get_x() < 60 < shaded.get_x() + shaded.get_width() < 120


def test_the_map_has_a_cell_for_each_candidate(line, ax):
    shaded, coloured = (mesh.get_array() for mesh in report.plot_map(line, ax).collections)
    stable = [one.cost_upper for one in line.candidates if one.stability == "stable"]
    assert shaded.count() == len(line.candidates) - len(stable)
    assert coloured.count() == len(stable)
    assert coloured.max() == pytest.approx(100 * (max(stable) / min(stable) - 1))
    assert drawn(ax, "this design").get_xydata().tolist() == [[450, 150]]


def test_the_map_of_a_fixed_lag_is_one_row(reactor, ax):
    assert report.plot_map(reactor, ax).collections[0].get_array().shape == (1, 2)
    assert ax.get_yticklabels()[0].get_text() == "lag = 50 ms"


def test_stability_shows_the_shortfall(hopeless, ax):
    report.plot_stability(hopeless, ax)
    needed = drawn(ax, "needed for stability").get_ydata()
    assert needed == pytest.approx(1 - np.exp(-4 * np.array([0.1, 0.2])))  # 1 − 1/∏|λ|², and tr A = 2
    assert np.all(np.array(drawn(ax, "most the network gives").get_ydata()) < needed)


def test_arrows_are_as_wide_as_the_traffic(pendulum, ax):
    arrows = [one for one in report.plot_network(pendulum, ax).patches if isinstance(one, FancyArrowPatch)]
    widths = np.array([one.get_arrowstyle().tail_width for one in arrows])
    attempts = np.sort(list(pendulum.link_use.values()))[::-1]
    assert widths / widths[0] == pytest.approx(attempts / attempts[0])
    spots = {text.get_text(): text.xy for text in ax.texts}
    assert set(spots) == set(pendulum.study.network.nodes)
    assert spots["cart"][0] < spots["controller"][0]


def test_the_tables_are_the_policy(reactor):
    listed = {
        (node, slot, *send)
        for node, runs in nodes.tables(reactor, 100).items()
        for first, last, sends in runs
        for slot in range(first, last + 1)
        for send in sends
    }
    rules = [rule for rule in reactor.policy.rules if rule.next_hop is not None]
    assert listed == {(one.node, one.slot, one.next_hop, one.energy, one.probability) for one in rules}


def test_a_bar_spans_the_slots_in_which_its_node_sends(line, ax):
    boxes = [path.get_extents() for path in report.plot_policy(line, ax).collections[0].get_paths()]
    assert [(box.x0, box.x1) for box in boxes] == [(hop - 0.5, hop + 9.5) for hop in range(6)]
    assert [text.get_text() for text in ax.texts] == ["r1", "r2", "r3", "r4", "r5", "controller"]


def test_energy_adds_up_to_the_rate(pendulum, ax):
    assert sum(bar.get_width() for bar in report.plot_energy(pendulum, ax).patches) == pytest.approx(45)


def test_nodes_that_are_left_out_are_counted(line, ax):
    assert "the 2 busiest of 6" in report.plot_energy(line, ax, most=2).get_xlabel()


@pytest.mark.parametrize(("name", "label"), [("pendulum", "best possible"), ("reactor", "unconstrained")])
def test_only_a_constrained_design_lies_below_the_frontier(name, label, request, ax):
    design = request.getfixturevalue(name)
    curve = drawn(report.plot_frontier(design, ax), label).get_data()
    below = np.interp(design.best.energy, *curve) - design.best.reliability
    assert below > 0.05 if design.study.constraints else abs(below) < 1e-9


def test_reliability_against_deadline_is_the_binomial_tail(line, ax):
    curve = cmdp_lp.frontier(replace(line.problem, budget=None))
    slots, reliability = report.plot_deadline(curve, ax).lines[0].get_xydata().T
    assert reliability == pytest.approx(binom.sf(5, slots, HOP))


def test_etx_is_costed_as_it_is_and_within_the_budget(pendulum, ax):
    ours, etx, thinned = analysis.routings(pendulum)
    sent = pendulum.problem.simulate(pendulum.problem.etx_policy(), packets=20_000, rng=0)
    assert sent.reliability.lower < etx.reliability < sent.reliability.upper
    assert etx.violations == pytest.approx({"budget": etx.energy - 3.15})
    assert not thinned.violations
    assert thinned.reliability == pytest.approx(etx.reliability * 3.15 / etx.energy)
    assert thinned.cost[0] == pytest.approx(pendulum.loop.expected_cost(thinned.reliability).lower)
    assert etx.cost[1] < ours.cost[0] < ours.cost[1] < thinned.cost[0]
    assert [bool(bar.get_hatch()) for bar in report.plot_gain(pendulum, ax).patches] == [False, True, False]


def test_the_margin_is_where_the_curve_meets_the_limit(line, ax):
    loss, reliability = drawn(report.plot_margin(line, ax), "with the same tables").get_xydata().T
    assert reliability == pytest.approx(binom.sf(5, 15, HOP * (1 - loss)))
    margin = drawn(ax, "past the margin").get_x()
    assert np.interp(margin, loss, reliability) == pytest.approx(line.best.critical_reliability, abs=1e-5)


def test_equal_links_share_the_sensitivity(line, ax):
    slope = (binom.sf(5, 15, HOP) - binom.sf(5, 15, HOP * (1 - 1e-6))) / 1e-6
    widths = [bar.get_width() for bar in report.plot_sensitivity(line, ax).patches]
    assert widths == pytest.approx([slope / 6] * 6, rel=1e-4)


def test_the_tradeoff_marks_the_rates_with_no_design(pendulum, ax):
    curve = cmdp_lp.energy_tradeoff(pendulum.study, [45, 1])
    report.plot_tradeoff(curve, ax)
    assert ax.lines[0].get_xydata().tolist() == [[45, pendulum.best.cost]]
    assert list(drawn(ax, "no stable design").get_xdata()) == [1]
    assert ax.texts[0].get_text() == "70 / 40 ms"


@pytest.mark.parametrize(
    "name", ["policy", "energy", "frontier", "deadline", "gain", "margin", "sensitivity"]
)
def test_a_figure_of_the_winner_says_that_there_is_none(name, hopeless, ax):
    with pytest.raises(cmdp_lp.InputError, match="no winner"):
        getattr(report, f"plot_{name}")(hopeless, ax)


def test_rounding_never_claims_too_much():
    assert words.bracket(287.8562, 287.9674) == "287.8 to 288"
    assert words.bracket(12345.6, math.inf) == "12,340 to ∞"
    assert words.bound(0.1 + 0.2, up=True) == "0.3"
    assert words.percent(1 - 3e-9) == "99.9999997%"
    assert words.percent(1.0) == "100%"


def test_the_frontier_keeps_a_slotframe(design_of, ax):
    cells = {("cart", "shelf"): [0], ("shelf", "door"): [1], ("door", "controller"): [2]}
    design = design_of("pendulum", constraints=[cmdp_lp.Slotframe(3, cells)], periods=[0.06], lag=0.03)
    reliability = drawn(report.plot_frontier(design, ax), "best possible").get_ydata()
    assert max(reliability) == pytest.approx(0.7 * 0.9 * 0.93)
