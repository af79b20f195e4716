"""Controller files of every version still open, and act as a controller made today does."""

from pathlib import Path

import numpy as np
import pytest

import lqg
from tests.lqg.controller.rigs import KINDS, rig, run
from tests.oracles import line_study

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize("kind", ["time-varying", "constant"])
def test_a_saved_controller_still_runs(kind):
    study = line_study()
    fresh = lqg.sample(study.plant, study.cost, period=0.25, lag=0.1).controller(0.9, filter=kind)
    saved = lqg.Controller.load(SAVED / f"{kind}.json")
    for measurement in ([0.1], None, [-0.3], [0.2]):
        assert saved.step(measurement) == pytest.approx(fresh.step(measurement), rel=1e-8)


def test_a_saved_controller_of_version_2_still_runs():
    made = rig(**KINDS["everything"])
    saved = lqg.Controller.load(SAVED / "version-2.json")
    found, wanted = (run(made, each, 200, setpoint=[1, 2]).u for each in (saved, made.controller))
    np.testing.assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_version_2_is_written_only_when_needed_and_reads_back(kind, tmp_path):
    made = rig(**KINDS[kind])
    made.controller.save(tmp_path / "saved.json")
    back = lqg.Controller.load(tmp_path / "saved.json")
    assert back.to_dict() == made.controller.to_dict()
    assert back.to_dict()["version"] == (1 if kind in ("plain", "constant") else 2)
    assert np.array_equal(run(made, back, 50).u, run(made, made.controller, 50).u)


def test_nothing_of_version_2_is_dropped_in_silence():
    data = rig(**KINDS["everything"]).controller.to_dict()
    for name in data:
        with pytest.raises(lqg.InputError, match=f"^{name}: "):
            lqg.Controller.from_dict({key: value for key, value in data.items() if key != name})
        for damage in ("x", [[1], [1, 2]], {}, float("nan"), [[None]], -1):
            with pytest.raises(lqg.InputError):
                lqg.Controller.from_dict(data | {name: damage})
    with pytest.raises(lqg.InputError, match=r"^slots: needs version 2"):
        lqg.Controller.from_dict(data | {"version": 1})
