"""Study files, files of constraints, stored studies and the shipped examples."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from cmdp_lp import examples
from cmdp_lp.errors import InputError
from cmdp_lp.formats.studies.study import (
    read_constraints,
    read_plant,
    read_study,
    study_from_dict,
    study_to_dict,
)
from cmdp_lp.forwarding.base.network import Network
from cmdp_lp.forwarding.formulation import constraints as named

SAVED = Path(__file__).parents[1] / "saved"
STUDY = """
[network]
links = [{src = "sensor", dst = "relay", pdr = 0.7}, {src = "relay", dst = "gateway", loss = 0.1}]
source = "sensor"
sink = "gateway"
slot = "10 ms"

[plant]
A = [[0, 1], [-1, 2]]
B = [[0], [1]]
C = [[1, 0]]
process_noise = [[0.5, 0], [0, 0.5]]
measurement_noise = [[1e-4]]

[cost]
Q = [[2, 0], [0, 1]]
R = [[1]]

[search]
period = [0.28, 0.29, 0.3]
lag = "free"
"""
CONSTRAINTS = (
    named.Budget(9),
    named.RelayBudget(10, receive=0.25),
    named.NodeBudget({"7": 20, "Küche": 8}),
    named.Lifetime({"b": 1e9}, 2 * 31_557_600),
    named.LinkUse("7", "b", at_most=5, at_least=0.5),
    named.Forbid(links=[("b", "7")], nodes=["spare"]),
    named.Slotframe(2, {("7", "Küche"): [0], ("7", "b"): [1], ("Küche", "sink"): [1], ("b", "sink"): [0]}),
    named.DeliverBy(29, 0.9),
    named.MeanLatency(7.5),
    named.Linear(
        "early traffic", [named.Term(2, src="7", slots=[0, 1]), named.Term(-1, dst="sink")], at_most=30
    ),
)


def edited(line):
    """Return the study with `line` in place of the one that sets the same key."""
    text, count = re.subn(rf"(?m)^{line.split()[0]} = .*$", lambda _: line, STUDY)
    assert count == 1
    return text


@pytest.fixture
def stored(write):
    return lambda content, **options: study_to_dict(read_study(write(content, "study.toml"), **options))


@pytest.mark.parametrize(
    "line",
    [
        'slot = "10ms"',
        'slot = "0.01 s"',
        "slot = 0.01",
        'source = " sensor "',
        'A = "[0 1; -1 2]"',
        'A = "[0, 1;\\n −1., +2e0;];"',
        'A = "[0 -1\\n1 ...\\n 2]\'"',
        "B = [0, 1]",
        'B = "[0; 1]"',
        "C = [1, 0]",
        "process_noise = [0.5, 0.5]",
        'process_noise = "0.5*eye(2)"',
        "measurement_noise = 1e-4",
        "measurement_noise = [1e-4]",
        "Q = { diag = [2, 1] }",
        'Q = "diag([2 1])"',
        'R = "1"',
        'period = { from = "280 ms", to = "0.3 s" }',
        'period = { from = 0.28, to = 0.305, step = "10 ms" }',
        'period = ["280 ms", "290 ms", "300 ms"]',
    ],
)
def test_each_spelling_gives_the_same_study(stored, line):
    assert stored(edited(line)) == stored(STUDY)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_endings(stored, encoding, ending):
    assert stored(("# Étude\n" + STUDY).replace("\n", ending).encode(encoding)) == stored(STUDY)


def test_a_code_page_is_asked_for_where_it_matters(stored):
    data = STUDY.replace("sensor", "Küche").encode("cp1252")
    with pytest.raises(InputError, match="# encoding: cp1252"):
        stored(data)
    assert stored(data, encoding="cp1252") == stored(b"# encoding: cp1252" + data)
    assert stored(data, encoding="cp1252")["network"]["source"] == "Küche"


def test_links_and_their_options_from_a_file_beside_the_study(stored, write):
    write("from;to;weight\nsensor;relay;30\nrelay;gateway;10\n", "site.txt")
    assert stored(edited('links = "site.txt"\nvalues = "loss"\npercent = true')) == stored(STUDY)


def test_matrices_from_files(stored, tmp_path):
    A = np.array([[0, 1], [-1, 2]])
    savemat(
        tmp_path / "model.mat", {"A": A, "thin": sparse.csc_array(A * 1.0), "complex": A * 1j, "text": "A"}
    )
    np.savez(tmp_path / "model.npz", A=A, input=[0, 1], big=np.zeros((201, 1)), pickled=np.array([None]))
    savemat(tmp_path / "packed.mat", {"other": {"a": 1}, "A": A}, do_compression=True)
    savemat(tmp_path / "old.mat", {"A": A}, format="4")
    assert stored(edited('A = "packed.mat"')) == stored(edited('A = "old.mat"')) == stored(STUDY)
    for line in ('A = "model.mat"', 'A = "model.mat:thin"', 'A = "model.npz"', 'B = "model.npz:input"'):
        assert stored(edited(line)) == stored(STUDY)
    for source, message in {
        "model.mat:thn": "did you mean 'thin'",
        "model.mat:complex": "real numbers",
        "model.mat:text": "real numbers",
        "model.npz:big": "limit is 200",
        "model.npz:pickled": "cannot be read",
        "none.mat": "cannot read",
    }.items():
        with pytest.raises(InputError, match=rf"\[plant\] A: .*{message}"):
            stored(edited(f'A = "{source}"'))


def constraint(*lines):
    return STUDY + "\n".join(["[[constraints]]", *lines])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (STUDY.replace("source", "sorce"), r"\[network\]: unknown key 'sorce'; did you mean 'source'"),
        (STUDY.replace("[plant]", "[plnat]"), "did you mean 'plant'"),
        (STUDY.replace("[cost]", ""), r"table \[cost\] is missing"),
        (STUDY.replace("R = [[1]]", ""), r"\[cost\]: the key 'R' is missing"),
        (STUDY + "energy_per_second = 3", r"belongs in \[network\]"),
        (STUDY + 'criterion = "best"', "criterion: must be 'per-second' or 'per-sample'"),
        ("version = 2\nnovelty = 1\n" + STUDY, "version 2.*upgrade"),
        (edited('sink = "gatewy"'), "sink: .*did you mean 'gateway'"),
        (edited("sink = 1.10"), "sink: must be a node's name in quotes"),
        (STUDY.replace('src = "relay", dst = "gateway"', 'dst = "relay", src = "gateway"'), "'gateway'"),
        (STUDY.replace("0.7", "70"), "link 1: pdr is '70'"),
        (STUDY.replace("0.7", "nan"), "link 1: pdr is 'nan'"),
        (STUDY.replace("0.7", "0.7, loss = 0.3"), "link 1: give exactly one"),
        (edited('links = "none.csv"'), "links: .*none.csv: cannot read"),
        (edited("slot = 10 ms"), "line 6: .*in quotes"),
        (edited("slot = 0"), "slot: .*longer than 0"),
        (edited('slot = 0.01\nsheet = "a"'), "does not apply"),
        (edited("slot = 0.01\nenergy_per_second = true"), "energy_per_second: must be a number"),
        (edited("A = [0 1; -1 2]"), "MATLAB matrix in quotes"),
        (edited("A = [0, 1, -1, 2]"), "A: a flat list of 4"),
        (edited("A = [[0, 1], [2]]"), "A: row 2 has 1"),
        (edited("A = [[0, 1], [nan, 2]]"), "A: nan in row 2"),
        (edited('A = "[0 1; 1 - 2]"'), "A: row 2 has 1"),
        (edited('A = "eye(999999999)"'), "A: .*limit is 200"),
        (edited("B = [[0, 1]]"), r"\[plant\]: B: .*1×2"),
        (edited("B = [0, 0]"), r"\[plant\]: B: .*cannot be stabilised"),
        (edited("C = [0, 0]"), r"\[plant\]: C: .*not detectable"),
        (edited("Q = 2"), r"Q: .*2 \* eye\(2\)"),
        (edited('Q = "eye(3)"'), r"\[cost\]: Q: .*3×3"),
        (edited("Q = [1, -1]"), r"\[cost\]: Q: .*semidefinite"),
        (edited("period = 1e308"), "period: too many slots"),
        (edited('lag = "fre"'), "did you mean 'free'"),
        (edited("period = { from = 2, to = 1 }"), "swap them"),
        (edited("period = { from = 1, to = 1e9 }"), "limit is 200,000"),
        (STUDY + '[constraints]\nkind = "forbid"', "double brackets"),
        (constraint('kind = "relay_budget"'), "constraint 1: .*did you mean 'relay-budget'"),
        (constraint('kind = "relay-budget"', "limit = -1"), "limit: must be greater than or equal to 0"),
        (constraint('kind = "forbid"', 'nodes = ["rely"]'), r"\(forbid\): .*did you mean 'relay'"),
        (constraint('kind = "forbid"', 'links = [["sensor", "gateway"]]'), "no link from"),
        (constraint('kind = "link-use"', 'src = "sensor"', 'dst = "relay"'), "constraint 1.*at_most"),
        (constraint('kind = "lifetime"', "lifetime = 1", "capacity = {relay = -1}"), "capacity: each entry"),
        (constraint('kind = "lifetime"', "lifetime = 1", "capacity = 1", "period = 1"), "leave out `period`"),
        (constraint('kind = "mean-latency"', "time = 1", "slots = 1"), "give one of"),
    ],
    ids=lambda value: "" if "\n" in value else value[:40],
)
def test_a_fault_is_named_with_its_place(stored, content, message):
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        stored(content)


def test_the_plant_needs_no_network(write):
    plant, cost = read_plant(write(STUDY[STUDY.index("[plant]") : STUDY.index("[search]")]))
    assert (plant.B.tolist(), cost.R.tolist()) == ([[0], [1]], [[1]])


def test_a_file_of_constraints_counts_in_packets_and_slots(write):
    lifetime = '[[constraints]]\nkind = "lifetime"\ncapacity = 5\nlifetime = "1 d"\n'
    deliver = '[[constraints]]\nkind = "deliver-by"\nprobability = 0.5\n'
    read = read_constraints(write(f'{lifetime}period = "250 ms"\n{deliver}slots = 8\n'))
    assert read == [named.Lifetime(5, 86_400, period=0.25), named.DeliverBy(8, 0.5)]
    for text, message in (
        (lifetime, "period ="),
        (deliver + 'time = "1 s"', "give `slots`"),
        (STUDY, "a study"),
    ):
        with pytest.raises(InputError, match=message):
            read_constraints(write(text))


def test_the_saved_study_still_opens_in_both_forms():
    document = json.loads((SAVED / "study.json").read_text())
    for study in (read_study(SAVED / "study.toml"), study_from_dict(document, "study.json")):
        assert study.constraints == CONSTRAINTS
        assert (study.source, study.slot, study.energy_per_second) == ("7", 0.01, 40)
        assert (study.periods, study.lag, study.rank_by) == ((0.28, 0.3, 0.32), "period", "upper-bound")
        assert study.network.loss.min() == 1e-13
        assert study.network.skipped == {"self links": 1}
        assert study.cost.N.tolist() == [[0.1], [0]]
        assert study_to_dict(study) == document


def test_a_study_made_in_python_is_stored_without_loss(write):
    network = Network.from_links(
        [(1, " e\u0301 ", 1 / 3, 0.1), {"src": " e\u0301 ", "dst": (0, 1), "loss": 1e-300}]
    )
    rules = [
        named.NodeBudget({1: np.float32(2), " e\u0301 ": np.int64(3)}),
        named.Linear("mine", [named.Term(1, src=1, slots=range(2))], at_most=4),
    ]
    study = read_study(write(STUDY))
    study = replace(study, network=network, source=1, sink=(0, 1), constraints=rules, periods=None, lag=0.07)
    document = study_to_dict(study)
    again = study_from_dict(json.loads(json.dumps(document, allow_nan=False)), "design.json")
    assert study_to_dict(again) == document
    assert again.network.nodes == ("1", " e\u0301 ", "(0, 1)")
    assert again.network.loss.tolist() == network.loss.tolist()


def test_a_constraint_of_ones_own_cannot_be_stored(write):
    class Thrifty(named.RelayBudget):
        pass

    with pytest.raises(InputError, match="Thrifty"):
        study_to_dict(replace(read_study(write(STUDY)), constraints=[Thrifty(1)]))


@pytest.mark.parametrize("name", examples.names())
def test_each_example_has_periods_to_try(name):
    assert len({period for period, _ in read_study(examples.path(name)).pairs()}) > 10


@pytest.mark.parametrize(("name", "plant"), [("six-hop", "unstable"), ("reactor", "reactor")])
def test_examples_have_the_reference_plants(reference, name, plant):
    document = study_to_dict(read_study(examples.path(name)))
    assert reference["plants"][plant].items() <= (document["plant"] | document["cost"]).items()


def test_an_unknown_example_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean 'six-hop'"):
        examples.path("sixhop")


def test_the_template_is_valid_with_and_without_its_suggestions(write):
    assert read_study(write(examples.template())).constraints == ()
    uncommented = re.sub(r"(?m)^# (?=\[\[|\w+ = )", "", examples.template())
    assert len(read_study(write(uncommented)).constraints) == 3
