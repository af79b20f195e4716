"""What docs/paper.md claims, checked against the experiments that it quotes."""

import math
import re
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import pytest
from scipy.stats import binom

from benchmarks.paper import experiments, figures, tables
from benchmarks.paper.__main__ import main
from benchmarks.paper.experiments import CRITERIA, DAMPINGS, best
from benchmarks.paper.models import GOOD, HOPS, LOSSY, MIDDLE, PERIODS, POOR, rule_of_thumb

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "paper.md").read_text(encoding="utf-8")
REDUCED = {
    "monte_carlo": partial(
        experiments.monte_carlo, periods=(0.16, 0.18, 0.19, 0.23, 0.25, 0.3, 0.5), runs=1000
    ),
    "energy": partial(experiments.energy, rates=(20, 30, 40, 60, 80, 100)),
}


@cache
def outcome(name):
    return REDUCED.get(name, getattr(experiments, name))()


def simulated():
    return {one.candidate.period: one for one in outcome("monte_carlo")}


def cells(row):
    return [cell.strip() for cell in row.split("|")[1:-1]]


@pytest.mark.parametrize(
    "name", ["networks", "damping", "resonance", "energy", "energy_rates", "lags", "rankings"]
)
def test_the_page_shows_the_table_that_is_printed(name):
    assert getattr(tables, name)(outcome(name)) in PAGE


def test_the_page_agrees_with_a_smaller_monte_carlo():
    on_page = {row[0]: row for row in map(cells, PAGE.splitlines()) if len(row) == 6}
    rows = map(cells, tables.monte_carlo(outcome("monte_carlo")).splitlines()[2:])
    for one, (period, lower, _, upper, *_) in zip(outcome("monte_carlo"), rows, strict=True):
        _, page_lower, page_estimate, page_upper, _, page_bracket = on_page[period]
        assert (page_lower, page_upper) == (lower, upper)
        assert ("infinite variance" in page_estimate) == (not one.estimate.trusted)
        if one.estimate.trusted:
            mean, margin = map(float, page_estimate.split(" ± "))
            assert one.estimate.lower - margin <= mean <= one.estimate.upper + margin
            ends = [float(end) for end in page_bracket.split(" to ")]
            assert ends == pytest.approx([one.bracket.lower, one.bracket.upper], rel=1.2e-3)


@pytest.mark.parametrize(("delivery", "slots", "reliability"), [(GOOD, 9, 0.65), (POOR, 25, 0.82)])
def test_the_fitted_lines_give_the_published_optima(delivery, slots, reliability):
    found = best(outcome("networks")[delivery, "per-sample"])
    assert found.deadline == slots
    assert found.reliability == pytest.approx(reliability, abs=2e-4)
    # On a line a packet arrives if at least as many attempts succeed as there are hops.
    assert found.reliability == pytest.approx(binom.sf(HOPS - 1, slots, delivery), rel=1e-9)


def test_the_tenfold_cost_and_the_short_periods_come_from_counting_per_sample():
    winners = {key: best(design) for key, design in outcome("networks").items()}
    per_sample, per_second = (winners[POOR, one].cost / winners[GOOD, one].cost for one in CRITERIA)
    assert 9 < per_sample < 11
    assert per_second < 4
    for delivery in (GOOD, MIDDLE, POOR):
        assert winners[delivery, "per-sample"].period < winners[delivery, "per-second"].period


def test_the_rule_of_thumb_rounds_to_the_published_ranges():
    rounded = [tuple(round(1000 * end, -1) for end in rule_of_thumb(ratio)) for ratio in DAMPINGS]
    assert rounded == [(40, 90), (40, 100), (50, 120)]


@pytest.mark.parametrize("delivery", [GOOD, LOSSY])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_damping_follows_the_published_trend_but_not_its_periods(delivery, criterion):
    periods = [best(outcome("damping")[delivery, criterion, ratio]).period for ratio in DAMPINGS]
    assert periods == sorted(periods, reverse=True)
    assert periods != [0.13, 0.12, 0.06]
    rules = map(rule_of_thumb, DAMPINGS)
    outside = sum(not short <= period <= long for period, (short, long) in zip(periods, rules, strict=True))
    assert outside >= 2 if criterion == "per-second" else outside == 0


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_optimum_flattens_as_damping_rises(criterion):
    designs = [outcome("damping")[GOOD, criterion, ratio] for ratio in DAMPINGS]
    depths = [max(one.cost for one in design.candidates) / best(design).cost for design in designs]
    assert depths[0] > depths[1] > depths[2]


def test_per_sample_the_lossy_line_is_best_when_it_delivers_almost_nothing():
    for ratio in DAMPINGS:
        found = best(outcome("damping")[LOSSY, "per-sample", ratio])
        assert found.period == PERIODS[0]
        assert found.reliability < 1e-4


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_resonant_plant_has_several_minima_and_peaks_at_its_half_cycles(criterion):
    design = outcome("resonance")[criterion]
    minima = experiments.local_minima(design)
    assert len(minima) == 4
    assert best(design) in minima
    cost = {one.period: one.cost for one in design.candidates}
    assert cost[0.19] < cost[0.2] > cost[0.21]
    assert cost[0.39] < cost[0.4] > cost[0.41]


def test_the_estimate_lies_between_the_bounds_and_just_below_the_bracket():
    trusted = [one for one in outcome("monte_carlo") if one.estimate.trusted]
    assert len(trusted) == 5
    for one in trusted:
        assert one.horizon.lower < one.estimate.mean < one.horizon.upper
        assert one.candidate.cost_lower <= one.bracket.lower <= one.bracket.upper <= one.candidate.cost_upper
        assert one.estimate.lower < one.bracket.upper
        assert one.estimate.upper > 0.99 * one.bracket.lower


def test_a_longer_run_closes_the_gap_to_the_bracket():
    (long,) = experiments.monte_carlo(periods=[0.5], runs=200, duration=5000)
    short = simulated()[0.5]
    gaps = [one.bracket.lower - one.estimate.mean for one in (short, long)]
    assert abs(gaps[1]) < gaps[0] / 5


def test_the_variance_is_flagged_where_the_fourth_moment_of_an_outage_diverges():
    for period, one in simulated().items():
        # Both poles are at 1, so each lost sample multiplies the squared cost by e^{4h}.
        diverges = one.candidate.miss_probability * math.exp(4 * period) >= 1
        assert diverges == (period <= 0.18) == (not one.estimate.trusted) == math.isinf(one.bracket.upper)


def test_the_upper_bound_tightens_as_the_period_grows():
    ratios = {period: one.overstatement for period, one in simulated().items() if one.estimate.trusted}
    assert all(shorter > longer > 1 for shorter, longer in pairwise(ratios.values()))
    assert (ratios[0.25], ratios[0.3]) == pytest.approx((1.21, 1.07), abs=0.01)


def test_energy_lowers_the_cost_and_shortens_the_period():
    saving = outcome("energy")
    for poorer, richer in pairwise(point.best for point in saving.curve):
        assert poorer.cost > richer.cost
        assert poorer.period >= richer.period
    assert saving.curve[-1].best.cost == pytest.approx(saving.unlimited.cost)
    assert saving.thrifty.cost <= 1.1 * saving.unlimited.cost
    assert saving.share == pytest.approx(0.12, abs=0.005)


@pytest.mark.parametrize("rate", [20, 30, 40, 60])
def test_a_curve_merges_where_the_unlimited_design_keeps_within_its_rate(rate):
    designs = outcome("energy_rates")
    binding = [one.period for one in designs[None].candidates if experiments.spending(one) > rate]
    assert experiments.slack_from(designs[rate], designs[None]) == pytest.approx(max(binding) + 0.01)


def test_a_free_lag_matters_only_when_energy_is_scarce():
    cost = {key: best(design).cost for key, design in outcome("lags").items()}
    assert cost[None, "free"] == pytest.approx(cost[None, "period"])
    assert (cost[20, "period"], cost[20, "free"]) == pytest.approx((772.266, 294.367), abs=1e-3)


@pytest.mark.parametrize("delivery", [GOOD, POOR])
def test_the_two_shortcuts_err_in_opposite_directions(delivery):
    choices = {key[1:]: choice for key, choice in outcome("rankings").items() if key[0] == delivery}
    right = choices["per-second", "expected"]
    assert choices["per-sample", "expected"].period < right.period
    assert choices["per-second", "upper-bound"].period > right.period
    assert right.true_cost == min(choice.true_cost for choice in choices.values())
    assert choices["per-second", "upper-bound"].true_cost < 1.04 * right.true_cost
    assert (choices["per-sample", "upper-bound"] == right) == (delivery == POOR)


def test_the_command_draws_the_figures_that_the_page_shows(tmp_path, monkeypatch, capsys):
    names = re.findall(r"\(images/paper/(\w+)\.png\)", PAGE)
    for name, result in {name: outcome(name) for name in (*names, "rankings")}.items():
        monkeypatch.setattr(experiments, name, lambda result=result, **_: result)
    main(["--out", str(tmp_path / "figures")])

    assert tables.lags(outcome("lags")) in capsys.readouterr().out
    assert sorted(path.stem for path in (tmp_path / "figures").iterdir()) == sorted(names)
    for name in names:
        assert 0 < (DOCS / "images" / "paper" / f"{name}.png").stat().st_size < 80_000


def test_the_figure_sets_estimates_of_infinite_variance_apart():
    ax = figures.monte_carlo(outcome("monte_carlo")).axes[0]
    (crosses,) = (line for line in ax.lines if "infinite variance" in line.get_label())
    assert list(crosses.get_xdata()) == pytest.approx([160, 180])


@pytest.mark.parametrize("arguments", [["--runs", "1"], ["--out", __file__]])
def test_the_command_names_a_bad_option(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert f"error: {arguments[0]}:" in capsys.readouterr().err
