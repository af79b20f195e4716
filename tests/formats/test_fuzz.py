"""Damaged files: each is either read or refused with an `InputError` that names it."""

import copy
import gzip
import io
import json
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from cmdp_lp.errors import InputError, InputWarning
from cmdp_lp.formats.matrices.files import read_variable
from cmdp_lp.formats.networks.network import read_network
from cmdp_lp.formats.policies.policy import read_policy
from cmdp_lp.formats.studies.study import read_study, study_from_dict

SAVED = Path(__file__).parent / "saved"
ROUNDS = 250
SEED = 1

NETWORKS = {
    "table": "Title\nsrc,dst,pdr,energy\na,b,0.5,1\nb,a,85%,2\n# note\nb,c,1,\n",
    "counts": "from;to;sent;received;etx\n1;2;10;5;2,0\n2;1;4;4;1\n",
    "bare": "0 1 0.5\n1 2 0.25\n2 0 1\n",
    "matrix": ",a,b,c\na,,0.5,0\nb,1,,0.2\nc,0,-,\n",
    "trace": '{"a": 1}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'
    "2020-01-01 10:00:00,0,1,11,-60,1.0,100\n2020-01-02 10:00:00,1,0,,-60,0.5,100\n",
    "json": '{"directed": true, "nodes": [{"id": 1}, {"id": "b"}], '
    '"links": [{"source": 1, "target": "b", "pdr": 1}]}',
    "gml": 'graph [ node [ id 1 label "a" ] node [ id 2 ] edge [ source 1 target 2 pdr 0.5 ] ]',
    "graphml": '<graphml><key id="p" for="edge" attr.name="pdr" attr.type="double">'
    '<default>0.5</default></key><graph edgedefault="directed">'
    '<edge source="a" target="b"><data key="p">1</data></edge></graph></graphml>',
}
OPTIONS = [
    *[{}] * 6,
    *({"values": kind} for kind in ("pdr", "pdr", "loss", "etx")),
    {"percent": True},
    {"column": "3", "values": "pdr"},
    {"round_trip": True, "two_way": True},
    {"channels": "11", "since": "2020-01-01"},
    {"encoding": "utf-16"},
]
PIECES = [
    *(bytes([byte]) for byte in b"\"',;\t \n\r#%-.0179[]{}=\0\xff\xe9"),
    *(
        b"",
        b"nan",
        b"inf",
        b"1e999",
        b"1e-999",
        b"9" * 30,
        b"9" * 5000,
        b"1,000",
        b"true",
        b"null",
        b"[]",
        b"{}",
    ),
    *(b'""', b"src", b"\xef\xbb\xbf", "٣²".encode(), b"\\ud800"),
]
VALUES = [
    None,
    True,
    -1,
    0,
    0.5,
    1e308,
    5e-324,
    10**400,
    float("nan"),
    "",
    "x",
    "1 s",
    [],
    [[]],
    [None],
    {},
    {"a": 1},
]


def damaged(data, rng):
    """Replace, insert, repeat or cut off a few tokens."""
    tokens = re.findall(rb'(?s)"\w*"|[\w.]+|.', data)
    for _ in range(rng.randint(1, 3)):
        at, action = rng.randrange(len(tokens)), rng.random()
        if action < 0.05:
            del tokens[at + 1 :]
        else:
            tokens[at : at + (action < 0.7)] = [rng.choice(PIECES if rng.random() < 0.7 else tokens)]
    return b"".join(tokens)


def with_a_value_replaced(document, rng):
    document = holder = copy.deepcopy(document)
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.85):
            holder[key] = rng.choice(VALUES)
            return document
        holder = holder[key]


def fuzz(write, make, read, name="input"):
    rng, refused = random.Random(SEED), 0
    for _ in range(ROUNDS):
        data = make(rng)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)
                read(write(data, name), rng)
        except InputError as error:
            assert name in str(error), data
            str(error).encode()
            refused += 1
        except Exception as error:
            raise AssertionError(f"crashed on {data[:3000]!r}") from error
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize("kind", [*NETWORKS, "gzip"])
def test_networks(write, kind):
    data = gzip.compress(NETWORKS["table"].encode(), mtime=0) if kind == "gzip" else NETWORKS[kind].encode()

    def read(path, rng):
        network = read_network(path, **rng.choice(OPTIONS))
        assert np.allclose(network.pdr + network.loss, 1)

    fuzz(write, lambda rng: damaged(data, rng), read)


@pytest.mark.parametrize(
    ("name", "reader"),
    [("policy.csv", read_policy), ("mixture.json", read_policy), ("study.toml", read_study)],
)
def test_saved_files(write, name, reader):
    data = (SAVED / name).read_bytes()
    fuzz(write, lambda rng: damaged(data, rng), lambda path, _: reader(path))


def read_stored_study(path):
    return study_from_dict(json.loads(path.read_text()), str(path))


@pytest.mark.parametrize(
    ("text", "reader"),
    [
        (NETWORKS["json"], read_network),
        ((SAVED / "mixture.json").read_text(), read_policy),
        ((SAVED / "study.json").read_text(), read_stored_study),
    ],
    ids=["network", "mixture", "study"],
)
def test_values_of_the_wrong_type(write, text, reader):
    document = json.loads(text)
    fuzz(write, lambda rng: json.dumps(with_a_value_replaced(document, rng)), lambda path, _: reader(path))


@pytest.mark.parametrize("name", ["input.npz", "input.mat"])
def test_a_matrix_in_a_file(write, name):
    file = io.BytesIO()
    if name.endswith("npz"):
        np.savez(file, A=[[-1.0]])
    else:
        savemat(file, {"A": -1.0, "B": 1.0})

    def with_a_byte_changed(rng):
        data = bytearray(file.getvalue())
        data[rng.randrange(len(data))] = rng.randrange(256)
        return bytes(data)

    def read(path, _):
        assert read_variable(path, "A").size <= 1

    fuzz(write, with_a_byte_changed, read, name)
