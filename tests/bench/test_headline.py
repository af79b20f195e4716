"""The headline script's baselines are right, and it prints no ratio for answers that differ."""

import importlib
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import cmdp_lp
from cmdp_lp.bench.solvers import Answer


@pytest.fixture
def headline(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    module = importlib.import_module("headline")
    monkeypatch.setattr(module, "_SECONDS", 0.0)
    return module


def test_the_plain_sweep_gives_the_reference_design(headline, shared, reference, tmp_path):
    study = replace(cmdp_lp.read_study(headline.write_study(shared / "data", tmp_path)), lag="free")
    expected = reference["grenoble_design"]
    best, early = headline.plain_sweep.sweep(study, [(22, 22), (22, 12)])
    assert best == pytest.approx((expected["reliability"], expected["cost"]), rel=1e-8)
    designs = cmdp_lp.design(replace(study, periods=[0.22], lag=0.12), run_lp=False)
    assert early == pytest.approx((designs.best.reliability, designs.best.cost), rel=1e-8)


@pytest.mark.parametrize("off", [0.0, 1e-3])
def test_a_ratio_needs_answers_that_agree(off, headline, shared, monkeypatch, capsys):
    def baseline(name, problem):
        return 1e-9, Answer(value=problem.solve().reliability + off)

    monkeypatch.setattr(headline, "time_baseline", baseline)
    monkeypatch.setattr(sys, "argv", ["headline.py", "--data", str(shared / "data"), "--only", "storm200"])
    assert headline.main() == bool(off)
    output = capsys.readouterr().out
    assert ("failed its check" in output, "| 0× | 100× | 500× | **missed** |" in output) == (
        off > 0,
        off == 0,
    )
