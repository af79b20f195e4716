"""Any bytes given to a parser give a result or an `InputError` that can be printed."""

import json
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from cmdp_lp import design
from cmdp_lp.bench.results import read_results
from cmdp_lp.errors import InputError, InputWarning
from cmdp_lp.formats.base.durations import parse_duration
from cmdp_lp.formats.matrices.files import read_variable
from cmdp_lp.formats.matrices.values import parse_matrix
from cmdp_lp.formats.networks.network import read_network
from cmdp_lp.formats.policies.policy import read_policy
from cmdp_lp.formats.studies.design import read_design, write_design
from cmdp_lp.formats.studies.study import read_constraints, read_study

SAVED = Path(__file__).parent / "saved"
STUDY = (SAVED / "study.toml").read_text(encoding="utf-8")
TEXTS = {
    "net.graphml": '<?xml version="1.0"?><graphml><key id="n" for="node" attr.name="name"/>'
    '<key id="p" attr.name="pdr"><default>0.5</default></key><graph edgedefault="directed">'
    '<node id="0"><data key="n">a</data></node><node id="1"/>'
    '<edge source="0" target="1" directed="false"><data key="p">1</data></edge></graph></graphml>',
    "net.gml": 'graph [ directed 1 node [ id 0 label "a" name "b" ] node [ id 1 ] '
    "edge [ source 0 target 1 loss 1e-3 energy 2 directed 0 ] ]",
    "net.json": '{"directed": true, "graph": {}, "nodes": [{"id": 1, "name": "a"}, {"id": [0, 1]}], '
    '"links": [{"source": 1, "target": [0, 1], "pdr": 0.5, "type": "undirected"}]}',
    "net.k7": '{"channels": [11]}\ndatetime,src,dst,channel,pdr,tx_count,energy\n'
    "2020-01-01T10:00:00,0,1,11,0.9,100,2\n2020-01-02 10:00,0,2,12,0.5,50,\n2020-01-03,1,0,,1,,1\n",
    "net.csv": '# survey\n"","node","peer","tx","rx","PDR (%)","type","energy"\n'
    '"1","a","b",300,200,66.7,undirected,2\n"2","b","c",10,9,90,directed,\n',
    "pivot.csv": "pdr,a,b,c\na,NaN,0.9,0\nb,0.5,,1\nc,0,0.25,-\n",
    "counts.txt": "tx rx etx_x128 loss\n2 1 256 0.5\n3 1 128 0\n",
    "net.edges": "a b {'pdr': np.float64(0.9)}\nb c {'pdr': 1, 'energy': 2}\n",
    "study.toml": STUDY,
    "limits.toml": STUDY[STUDY.index("[[constraints]]") :]
    .replace('"2 y"', '"2 y"\nperiod = "1 s"')
    .replace('time = "290 ms"', "slots = 5")
    .replace('time = "75 ms"', "slots = 3"),
    "matrix": "[eye(2)*0.5, -[1 2]'; kron([1 2],1)/3 sqrt(pi)^-1] \\ inv(diag([1 2 3]).^2) % c",
    "duration": "1.5e2 ms",
}


def network(path):
    read = read_network(path)
    assert np.allclose(read.pdr + read.loss, 1)


def typed(path):
    return path.read_bytes().decode(errors="surrogateescape")


READERS = {
    **dict.fromkeys(("net.graphml", "net.gml", "net.json", "net.csv", "counts.txt", "net.edges"), network),
    "pivot.csv": lambda path: read_network(path, values="pdr"),
    "net.k7": lambda path: (network(path), read_network(path, since="2020-01-02", channels="11-12")),
    "study.toml": read_study,
    "limits.toml": read_constraints,
    **dict.fromkeys(("policy.csv", "policy.json", "mixture.json"), read_policy),
    "design.json": lambda path: repr(read_design(path)),
    "results.json": lambda path: str(read_results(path)),
    **dict.fromkeys(("plant.mat", "plant.npz"), lambda path: read_variable(path, "A")),
    "matrix": lambda path: parse_matrix(typed(path), "A", path.parent, "A"),
    "duration": lambda path: parse_duration(typed(path), "slot"),
}
WORDS = [
    *(bytes([byte]) for byte in b"\"',;\t \n\r#%-+*/^\\.019()[]{}<>&=\0\xff"),
    *b"nan inf 1e999 1e308 1e-320 1,000 true null [] {} \\ud800 &#0; zeros(0) 0001-01-01T00:00+01".split(),
    *(b"", b"9" * 30, b"9" * 5000, b"[" * 2000, "٣²".encode()),
]
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.just(10**400),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A folder with a sound file for each reader."""
    folder = tmp_path_factory.mktemp("samples")
    for name, text in TEXTS.items():
        (folder / name).write_bytes(text.encode())
    for path in [
        *SAVED.glob("policy.*"),
        SAVED / "mixture.json",
        SAVED.parents[1] / "bench/saved/results.json",
    ]:
        (folder / path.name).write_bytes(path.read_bytes())
    savemat(folder / "plant.mat", {"A": np.eye(2), "B": "text"})
    np.savez(folder / "plant.npz", A=np.eye(2))
    (folder / "simple.toml").write_bytes(STUDY[: STUDY.index("[[constraints]]")].encode())
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        write_design(design(read_study(folder / "simple.toml")), folder / "design.json")
        for name, reader in READERS.items():
            reader(folder / name)
    return folder


@contextmanager
def refusal_allowed():
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            yield
    except InputError as error:
        assert str(error).encode()


def read(samples, name, content):
    path = samples / f"changed-{name}"
    path.write_bytes(content)
    with refusal_allowed():
        READERS[name](path)


@pytest.mark.parametrize("name", READERS)
@given(data=st.data())
def test_any_bytes_in_place_of_any_part(samples, name, data):
    tokens = re.findall(rb'(?s)"\w*"|[\w.]+|.', (samples / name).read_bytes())
    rng = data.draw(st.randoms(use_true_random=True))
    for _ in range(rng.randint(1, 3)):
        new = data.draw(st.binary(max_size=20) | st.sampled_from(WORDS) | st.just(rng.choice(tokens)))
        at, length = rng.randrange(len(tokens)), rng.choice([0, 1, 1, 1, 1, 1, 2, len(tokens)])
        tokens[at * (length < len(tokens) or rng.random() < 0.5) : at + length] = [new]
    read(samples, name, b"".join(tokens))


@pytest.mark.parametrize("name", [name for name in READERS if name.endswith(".json")])
@given(value=VALUES, rng=st.randoms(use_true_random=True))
def test_any_value_in_place_of_any_other(samples, name, value, rng):
    document = holder = json.loads((samples / name).read_bytes())
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.9):
            break
        holder = holder[key]
    holder[key] = value
    read(samples, name, json.dumps(document).encode())


EXPRESSIONS = st.recursive(
    st.sampled_from(["0", "2", "-1", "0.5", "1e308", "[]", "[1 2]", "eye(2)", "zeros(0,2)", "ones(3,1)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [f"({{}}){sign}({{}})" for sign in ("+", "*", "/", "\\", "^", ".^", "./")]
            + [f"{name}({{}})" for name in ("eye", "diag", "inv", "size", "sqrt", "kron", "blkdiag")]
            + [f"{name}({{}}, {{}})" for name in ("zeros", "diag", "size", "kron", "blkdiag")]
            + ["[{} {}]", "[{}; {}]", "({})'"]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)


@given(EXPRESSIONS)
def test_any_operation_on_any_shapes(text):
    with refusal_allowed():
        assert np.isfinite(parse_matrix(text, "A", None, "A")).all()
