"""Controller files of version 1 still open, and act as a controller made today does."""

from pathlib import Path

import pytest

import lqg
from tests.oracles import line_study


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_a_saved_controller_still_runs(kind):
    study = line_study()
    fresh = lqg.sample(study.plant, study.cost, period=0.25, lag=0.1).controller(0.9, filter=kind)
    saved = lqg.Controller.load(Path(__file__).parent / "saved" / f"{kind}.json")
    for measurement in ([0.1], None, [-0.3], [0.2]):
        assert saved.step(measurement) == pytest.approx(fresh.step(measurement), rel=1e-8)
