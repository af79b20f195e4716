import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cmdp_lp
from cmdp_lp.formats.studies.study import study_to_dict

SAVED = Path(__file__).parent / "saved" / "design.json"


def round_trip(design, folder):
    cmdp_lp.write_design(design, folder / "design.json")
    return cmdp_lp.read_design(folder / "design.json")


@pytest.mark.parametrize("name", ["line", "reactor", "hopeless", "odd_names"])
def test_nothing_is_lost(name, request, tmp_path):
    design = request.getfixturevalue(name)
    back = round_trip(design, tmp_path)
    plain = "best candidates ties warnings policy checks prices node_energy link_use"
    for key in plain.split():
        assert getattr(back, key) == getattr(design, key), key
    assert study_to_dict(back.study) == study_to_dict(design.study)
    assert (back.controller and back.controller.to_dict()) == (
        design.controller and design.controller.to_dict()
    )


def test_the_json_is_strict_with_null_for_infinity(line, tmp_path):
    assert round_trip(line, tmp_path).candidates[0].cost == math.inf
    document = json.loads((tmp_path / "design.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("cmdp-lp design", 1)
    assert document["candidates"][0]["cost"] is None
    assert document["versions"]["numpy"] == np.__version__


def test_the_winner_and_its_ties_are_the_objects_among_the_candidates(pendulum, tmp_path):
    back = round_trip(replace(pendulum, ties=(pendulum.candidates[-1],)), tmp_path)
    assert sum(one is back.best for one in back.candidates) == 1
    assert back.ties[0] is back.candidates[-1]


def test_numbers_still_find_their_nodes(design_of, tmp_path):
    network = cmdp_lp.Network.from_links([(1, 2, 0.9), (2, 3, 0.9)])
    design = design_of("six-hop", network=network, source=1, sink=3, periods=[0.2], lag="period")
    assert round_trip(design, tmp_path).node_energy[2] == design.node_energy[2] > 0


def test_the_saved_design_still_opens_and_simulates():
    design = cmdp_lp.read_design(SAVED)
    assert (design.best.period, design.best.lag) == (0.07, 0.04)
    assert design.problem.verify(design.policy).optimal
    assert cmdp_lp.simulate(design, periods=5000, rng=1).agrees


def test_saving_again_keeps_the_versions_that_computed_it(tmp_path):
    document = json.loads(SAVED.read_text()) | {"versions": {"numpy": "0.1"}}
    (tmp_path / "old.json").write_text(json.dumps(document))
    round_trip(cmdp_lp.read_design(tmp_path / "old.json"), tmp_path)
    assert json.loads((tmp_path / "design.json").read_text()) == document


def changed(path, value, folder):
    holder = document = json.loads(SAVED.read_text())
    for step in path[:-1]:
        holder = holder[step]
    holder[path[-1]] = value
    (folder / "changed.json").write_text(json.dumps(document))
    return folder / "changed.json"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 3, "upgrade cmdp-lp"),
        (["format"], "cmdp-lp policy", "cmdp-lp design"),
        (["best", "reliability"], 0.5, "best: it is not one of the stable candidates"),
        (["best"], None, "both be null"),
        (["candidates"], [], "candidates"),
        (["candidates", 1, "cost"], "low", r"candidates\[1\] cost"),
        (["candidates", 0, "period"], 9.0, "in order"),
        (["checks", "gap"], math.nan, "checks gap"),
        (["controller", "period"], 0.5, "controller: its period"),
        (["controller", "gain"], [[1.0]], "controller"),
        (["policy", "deadline"], 9, "deadline"),
        (["policy", "rules", 0, "next_hop"], "attic", "no node 'attic'"),
        (["link_use", 0, "pdr"], 0.123, "another pdr"),
        (["node_energy", "attic"], 1.0, "no node 'attic'"),
    ],
)
def test_damage_is_named(path, value, message, tmp_path):
    with pytest.raises(cmdp_lp.InputError, match=rf"changed\.json.*{message}"):
        cmdp_lp.read_design(changed(path, value, tmp_path))


def test_a_truncated_file_is_refused(tmp_path):
    (tmp_path / "cut.json").write_bytes(SAVED.read_bytes()[:3000])
    with pytest.raises(cmdp_lp.InputError, match="not valid JSON"):
        cmdp_lp.read_design(tmp_path / "cut.json")


def paths(value, path=()):
    members = (
        value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    )
    for key, item in members:
        yield (*path, key)
        yield from paths(item, (*path, key))


def test_a_wrong_value_anywhere_raises_only_our_error(tmp_path):
    rng, junk, refused = np.random.default_rng(0), [None, True, -1, 1e300, "x", [], {}, [[]]], 0
    places = list(paths(json.loads(SAVED.read_text())))
    for path in places * 2:
        try:
            cmdp_lp.read_design(changed(path, junk[rng.integers(len(junk))], tmp_path))
        except cmdp_lp.InputError:
            refused += 1
    assert refused > len(places)
