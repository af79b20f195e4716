"""The benchmarks run with no data, their baselines are right, and answers that differ get no ratio."""

from dataclasses import replace

import pytest

import cmdp_lp
from benchmarks import headline, monte_carlo, plain_sweep, rows, where_time_goes
from benchmarks.measuring import Setup
from cmdp_lp.bench.solvers import Answer
from cmdp_lp.mdp.corridor import search

# These start processes, which the tests of the runner and of the commands cover.
SLOW = {"scale", "help", "design", "first-run"}


def test_the_plain_sweep_gives_the_reference_design(shared, reference, tmp_path):
    setup = Setup(trace=(str(shared / "data" / "grenoble.k7.gz"), "38", "0"))
    study = replace(cmdp_lp.read_study(setup.write_study(tmp_path)), lag="free")
    expected = reference["grenoble_design"]
    best, early = plain_sweep.sweep(study, [(22, 22), (22, 12)])
    assert best == pytest.approx((expected["reliability"], expected["cost"]), rel=1e-8)
    designs = cmdp_lp.design(replace(study, periods=[0.22], lag=0.12), run_lp=False)
    assert early == pytest.approx((designs.best.reliability, designs.best.cost), rel=1e-8)


@pytest.mark.parametrize("row", [row for row in rows.ROWS if row not in SLOW])
def test_a_row_runs_on_generated_meshes(row, capsys):
    if row.startswith("storm"):
        pytest.importorskip("stormpy", reason="needs the extra [storm]")
    assert headline.main(["--tiny", "--only", row]) == 0
    assert sum(line.startswith("|") for line in capsys.readouterr().out.splitlines()) == 3


@pytest.mark.parametrize("off", [0.0, 1e-3])
def test_a_ratio_needs_answers_that_agree(off, monkeypatch, capsys):
    def baseline(setup, name, nodes, kind):
        return 1.0, Answer(value=setup.mesh(nodes, kind).solve().reliability + off)

    monkeypatch.setattr(rows, "time_baseline", baseline)
    assert headline.main(["--tiny", "--only", "storm200"]) == bool(off)
    output = capsys.readouterr().out
    assert ("failed its check" in output, "× |" in output) == (off > 0, off == 0)


def test_a_bad_trace_is_refused_before_any_work(tmp_path, capsys):
    (file := tmp_path / "links.csv").write_text("src,dst,pdr\na,b,0.9\n")
    with pytest.raises(SystemExit):
        headline.main(["--trace", str(file), "a", "nowhere"])
    assert "nowhere" in capsys.readouterr().err


def test_the_breakdown_sees_every_part(capsys, monkeypatch):
    monkeypatch.setattr(search, "FEWEST_STATES", 0)
    where_time_goes.main(["--tiny"])
    assert capsys.readouterr().out.strip().splitlines()[-1].count("% (") == len(where_time_goes.PARTS)


def test_the_monte_carlo_baselines_agree_with_the_kernel(capsys):
    monte_carlo.main(runs=500, duration=5)  # which exits if they do not
    assert capsys.readouterr().out.count("ratio") == 2
