"""What is written reads back: policies, studies, designs and benchmark results."""

import json
import warnings
from dataclasses import asdict
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lqg
from cmdp_lp import Network, Study, design
from cmdp_lp.bench.results import Results, Row, Status, read_results
from cmdp_lp.errors import InputWarning
from cmdp_lp.formats.policies.policy import read_policy, write_policy
from cmdp_lp.formats.studies.design import read_design, write_design
from cmdp_lp.formats.studies.study import study_from_dict, study_to_dict
from cmdp_lp.forwarding.base.network import node_key
from cmdp_lp.forwarding.base.policy import Mixture, Policy, Rule
from cmdp_lp.forwarding.formulation.constraints import Forbid, NodeBudget, RelayBudget

LETTERS = st.characters(codec="utf-8", exclude_characters="\0\ufeff") | st.sampled_from("\"',;\t\n\r #=-.07")
NAMES = (st.text(LETTERS, min_size=1, max_size=5) | st.sampled_from(["node", "#N/A", "nan", "1e3"])).map(
    node_key
)
AMOUNTS = st.floats(0, 1e300)


@st.composite
def policies(draw):
    deadline = draw(st.none() | st.integers(1, 9))
    nodes = draw(st.lists(NAMES, min_size=2, max_size=4, unique=True))
    slots = st.none() | st.integers(0, (deadline or 9) - 1)
    rules = []
    for node, slot in draw(st.lists(st.tuples(st.sampled_from(nodes), slots), min_size=1, unique=True)):
        hops = draw(st.lists(st.sampled_from(nodes), min_size=1, max_size=2, unique=True))
        for hop in hops:
            share = draw(st.floats(0, 1 / len(hops)))
            energy = None if hop == node else draw(st.none() | AMOUNTS)
            rules.append(Rule(node, slot, None if hop == node else hop, share, energy))
    return Policy(rules, deadline)


@pytest.mark.parametrize("name", ["policy.csv", "policy.json"])
@given(policy=policies())
def test_policies(tmp_path_factory, name, policy):
    path = tmp_path_factory.mktemp("policy") / name
    write_policy(policy, path)
    assert read_policy(path) == policy


@given(first=policies(), share=st.floats(0.01, 0.99))
def test_mixtures(tmp_path_factory, first, share):
    path = tmp_path_factory.mktemp("mixture") / "mixture.json"
    mixture = Mixture([first, Policy(first.rules[:1], first.deadline)], [share, 1 - share])
    write_policy(mixture, path)
    assert read_policy(path) == mixture


@st.composite
def studies(draw):
    source, relay, sink, spare = draw(st.lists(NAMES, min_size=4, max_size=4, unique=True))
    pairs = [(source, relay), (relay, sink), (source, sink), (source, spare)]
    links = [(*pair, draw(st.floats(0.3, 1)), draw(st.floats(0.1, 3))) for pair in pairs]
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    size = draw(st.integers(1, 3))
    A, B, C = (rng.normal(size=shape) for shape in ((size, size), (size, 1), (2, size)))
    limit, slot = draw(st.floats(1, 100)), draw(st.floats(1e-3, 0.02))
    choices = [RelayBudget(limit), NodeBudget({relay: limit}), Forbid(nodes=[spare])]
    return Study(
        network=Network.from_links(links),
        source=source,
        sink=sink,
        slot=slot,
        plant=lqg.Plant(A, B, C, process_noise=np.eye(size) / 3, measurement_noise=np.eye(2) / 7),
        cost=lqg.Cost(np.eye(size) * limit, [[0.1]]),
        periods=[3 * slot, 5 * slot],
        lag="period",
        rank_by="upper-bound",
        energy_per_second=draw(st.none() | st.floats(10, 1000)),
        constraints=tuple(choice for choice in choices if draw(st.booleans())),
    )


def facts(study):
    matrices = [
        *(getattr(study.plant, key) for key in ("A", "B", "C", "process_noise", "measurement_noise")),
        *(study.cost.Q, study.cost.R, study.cost.N, study.network.loss),
    ]
    return (
        (study.network.nodes, study.network.links, study.source, study.sink, study.slot, study.pairs()),
        (study.energy_per_second, study.criterion, study.rank_by, study.constraints),
        [matrix.tolist() for matrix in matrices],
    )


@given(studies())
def test_studies(study):
    assert facts(study_from_dict(json.loads(json.dumps(study_to_dict(study))))) == facts(study)


@settings(max_examples=settings().max_examples // 5)
@given(study=studies())
def test_designs(tmp_path_factory, study):
    path = tmp_path_factory.mktemp("design") / "design.json"
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        made = design(study)
    write_design(made, path)
    read = read_design(path)
    assert facts(read.study) == facts(study)
    np.testing.assert_equal(*([asdict(one) for one in each.candidates] for each in (read, made)))
    for key in ("policy", "checks", "warnings", "prices", "node_energy", "link_use", "versions"):
        assert getattr(read, key) == getattr(made, key)
    assert (read.controller and read.controller.to_dict()) == (made.controller and made.controller.to_dict())


TEXT, COUNTS = st.text(LETTERS, max_size=5), st.integers(0, 10**9)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
ROWS = st.builds(
    Row,
    status=st.sampled_from(get_args(Status)),
    **dict.fromkeys(("case", "group", "solver", "note", "hardware", "versions"), TEXT),
    **dict.fromkeys(("nodes", "links", "slots"), COUNTS),
    **dict.fromkeys(("build", "solve", "first_call", "memory"), st.lists(AMOUNTS, max_size=3).map(tuple)),
    **dict.fromkeys(("reliability", "violation", "gap", "error"), st.none() | NUMBERS),
)


@given(results=st.builds(Results, st.lists(ROWS, max_size=3).map(tuple), st.dictionaries(TEXT, NUMBERS)))
def test_benchmark_results(tmp_path_factory, results):
    path = tmp_path_factory.mktemp("results") / "results.json"
    results.write(path)
    assert read_results(path) == results
