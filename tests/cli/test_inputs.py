"""A command that would write over one of its inputs stops before any work."""

import gzip
import os
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cmdp_lp
from cmdp_lp.bench import runner
from cmdp_lp.cli.app import app

LINKS = b"src,dst,pdr\ns,a,0.6\na,z,0.6\n"
TRACE = b"{}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n2020-01-01 00:00:00,s,z,11,-70,0.9,100\n"
RULES = b'[[constraints]]\nkind = "relay-budget"\nlimit = 0.5\n'
ROUTE = "--source s --sink z --deadline 5"


def study(links="links.csv", A="[[-1]]"):
    return f"""
[network]
links = "{links}"
source = "s"
sink = "z"
slot = "10 ms"
[plant]
A = {A}
B = [[1]]
C = [[1]]
process_noise = 1
measurement_noise = 1
[cost]
Q = 1
R = 1
""".encode()


@pytest.fixture(autouse=True)
def no_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_bytes(LINKS)
    for owner, name in ((cmdp_lp, "design"), (cmdp_lp.ForwardingProblem, "solve"), (runner, "run_isolated")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("the work began"))


def refused(command):
    before = {file: file.read_bytes() for file in Path().iterdir()}
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert {file: file.read_bytes() for file in Path().iterdir()} == before
    assert "an input of this run" in result.output
    return result.exit_code == 2


@pytest.mark.parametrize(
    ("command", "files"),
    [
        (f"forward links.csv {ROUTE} --save-policy links.csv", {}),
        (f"forward t.json {ROUTE} --save-policy t.json", {"t.json": gzip.compress(TRACE)}),
        (f"forward links.csv {ROUTE} --constraints c.json --save-policy c.json", {"c.json": RULES}),
        (f"export links.mps links.mps {ROUTE}", {"links.mps": LINKS}),
        (f"bench results.csv {ROUTE} --solvers dp --out .", {"results.csv": LINKS, "results.json": b"1"}),
        (f"bench profile.png {ROUTE} --solvers dp --out new/..", {"profile.png": LINKS}),
        ("design report.html --out .", {"report.html": study()}),
        ("design s.toml --out .", {"s.toml": study("candidates.csv"), "candidates.csv": LINKS}),
    ],
)
def test_every_kind_of_input(command, files):
    for name, data in files.items():
        Path(name).write_bytes(data)
    assert refused(command)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_another_name_for_the_same_file(link):
    link("links.csv", "results.csv")
    assert refused(f"forward links.csv {ROUTE} --save-policy results.csv")
    assert refused(f"forward results.csv {ROUTE} --save-policy ../{Path.cwd().name}/links.csv")
    assert refused(f"bench links.csv {ROUTE} --solvers dp --out .")


def test_a_matrix_file_that_the_study_names():
    np.savez("plant.npz", A=[[-1.0]])
    os.link("plant.npz", "policy.h")
    Path("s.toml").write_bytes(study(A='"plant.npz:A"'))
    assert refused("design s.toml --out .")


def test_a_file_named_outright_is_replaced():
    Path("model.mps").write_text("mine")
    assert CliRunner().invoke(app, f"export links.csv model.mps {ROUTE}".split()).exit_code == 0
    assert Path("model.mps").read_text().endswith("ENDATA\n")
