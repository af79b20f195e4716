"""The table, the files and the plots."""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import cmdp_lp
from cmdp_lp import bench

SAVED = Path(__file__).parent / "saved" / "results.json"
HOSTILE = "_=$\\frac{$\x1b[2J\n"


def row(case, solver, status, *solve):
    sizes = {"nodes": 5, "links": 10 * len(case), "slots": 4}
    build = (0.0,) * len(solve)
    return bench.Row(case=case, group="g", solver=solver, status=status, build=build, solve=solve, **sizes)


@pytest.fixture
def results():
    rows = [
        row("a", "steady", "ok", 1.0, 2.0, 5.0),
        row("a", "hasty", "ok", 0.5),
        row("bb", "steady", "ok", 8.0),
        replace(row("bb", "hasty", "wrong", 0.001), gap=0.25),
        row("a", "slow", "time-out"),
        row("bb", "slow", "crashed"),
    ]
    return bench.Results(tuple(rows), {"time_limit": 60.0})


def axes():
    return Figure().add_subplot()


def test_the_table_shows_medians_spread_and_wrong_answers(results):
    lines = [line.split() for line in str(results).splitlines()]
    assert lines[2][:5] == ["steady", "ok", "2", "s", "±100%"]
    (wrong,) = (line for line in lines if "WRONG" in line)
    assert (wrong[0], wrong[-1]) == ("hasty", "2.5e-01")


def test_a_fast_wrong_answer_earns_nothing_in_the_profile(results):
    curves = {
        line.get_label(): line.get_xydata().tolist() for line in bench.plot_profile(results, ax=axes()).lines
    }
    assert curves["steady"][:-1] == [[1, 0], [1, 0.5], [4, 1]]
    assert [curves[name][-1][1] for name in ("steady", "hasty", "slow")] == [1, 0.5, 0]


def test_the_scaling_plot_joins_only_right_answers(results):
    ax = bench.plot_scaling(results, group="g", ax=axes())
    joined = [line.get_xydata().tolist() for line in ax.lines if line.get_linestyle() == "-"]
    crosses = [point for line in ax.lines if line.get_marker() == "x" for point in line.get_xydata().tolist()]
    assert joined == [[[40, 2], [80, 8]], [[40, 0.5]], []]
    assert crosses == [[80, 0.001]]
    assert "slow (1 time-out, 1 crashed)" in [text.get_text() for text in ax.get_legend().get_texts()]
    with pytest.raises(cmdp_lp.InputError, match="no group"):
        bench.plot_scaling(results, group="other", ax=axes())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", [bench.plot_profile, bench.plot_scaling])
def test_names_stay_text_in_plots_even_with_no_answers(plot):
    results = bench.Results((replace(row("a", HOSTILE, "crashed"), group=HOSTILE),), {"time_limit": 1.0})
    ax = plot(results, ax=axes(), **({"group": HOSTILE} if plot is bench.plot_scaling else {}))
    ax.figure.savefig(io.BytesIO(), format="png")
    assert ax.get_legend().get_texts()[0].get_text() == r"_=$\frac{$\x1b[2J\n (1 crashed)"


def test_names_stay_text_in_the_table_and_the_csv(results, tmp_path):
    results = replace(results, rows=(replace(results.rows[0], case="=1+1", note=HOSTILE),))
    assert all(line.isprintable() for line in results.table().split("\n"))
    results.write(tmp_path / "rows.csv")
    with (tmp_path / "rows.csv").open(newline="") as file:
        (saved,) = csv.DictReader(file)
    assert saved["case"] == "'=1+1"
    assert [saved[f"solve_{name}"] for name in ("median", "min", "max")] == ["2.0", "1.0", "5.0"]


def test_json_loads_again(results, tmp_path):
    results.write(tmp_path / "rows.json")
    assert bench.read_results(tmp_path / "rows.json") == results
    with pytest.raises(cmdp_lp.InputError, match=r"\.json or \.csv"):
        results.write(tmp_path / "rows.txt")


def test_the_kept_file_still_opens():
    results = bench.read_results(SAVED)
    assert [row.status for row in results.rows] == ["ok", "not applicable", "wrong"]
    assert results.rows[0].seconds > 0
    assert results.to_dict()["rows"][0].keys() >= json.loads(SAVED.read_text())["rows"][0].keys()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "upgrade"), ({"format": "other"}, "expected"), ({"rows": [{}]}, r"rows\.0\.case")],
)
def test_a_file_that_is_not_ours_is_refused(change, message, results, tmp_path):
    (tmp_path / "rows.json").write_text(json.dumps(results.to_dict() | change))
    with pytest.raises(cmdp_lp.InputError, match=message):
        bench.read_results(tmp_path / "rows.json")


@pytest.mark.parametrize("value", [float("nan"), float("inf"), "inf"])
@pytest.mark.parametrize("name", ["build", "solve", "first_call", "memory"])
def test_a_measurement_that_is_not_finite_is_refused(name, value, results, tmp_path):
    document = results.to_dict()
    document["rows"][0][name] = [value]
    (tmp_path / "rows.json").write_text(json.dumps(document))
    with pytest.raises(cmdp_lp.InputError, match=rf"rows\.0\.{name}.*finite"):
        bench.read_results(tmp_path / "rows.json")


def test_the_table_fits_80_columns_and_loses_nothing():
    times = {"build": (0.011, 0.235), "solve": (0.1, 0.7), "first_call": (1.0, 3.0), "memory": (1.2e9,)}
    accuracy = {"reliability": 0.123456789, "violation": 2e-3, "gap": -3e-4}
    wide = replace(row("a", "highs-simplex", "wrong"), **times, **accuracy, versions="package 1.2.3, " * 12)
    own = replace(wide, solver="solvers/experiments/mine.py:shortest_route", note="exceeds budget " * 10)
    settings = {"time_limit": 60.0, "memory_limit": 4e9}
    text = bench.Results((wide, own, row("a", "dp", "not applicable")), settings).table()
    assert max(map(len, text.splitlines())) <= 80
    for cell in (
        "523 ms ±79%",
        "123 ms ±91%",
        "400 ms ±75%",
        "2 s ±50%",
        "1,200 MB",
        "0.123456789",
        "-3.0e-04",
    ):
        assert text.count(cell) == 2
    assert (text.count(own.solver), text.count("exceeds"), text.count("1.2.3")) == (3, 10, 12)
    assert "time limit 60 s, memory limit 4,000 MB" in text
