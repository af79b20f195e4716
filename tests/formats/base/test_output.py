"""Writing files, JSON and CSV."""

import csv
import io
import json
import os
import stat

import numpy as np
import pytest

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.output import read_versioned, to_csv, to_json, write_text


def test_ctrl_c_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "design.json"
    write_text(path, "earlier")

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_text(path, "later")
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_permissions_and_links_are_as_with_a_plain_write(tmp_path):
    plain, ours, link = tmp_path / "plain", tmp_path / "ours", tmp_path / "link"
    plain.write_text("")
    write_text(ours, "")
    assert ours.stat().st_mode == plain.stat().st_mode
    ours.chmod(0o600)
    link.symlink_to(ours)
    write_text(link, "é\n")
    assert link.is_symlink()
    assert (ours.read_bytes(), stat.S_IMODE(ours.stat().st_mode)) == ("é\n".encode(), 0o600)


def test_a_file_that_cannot_be_written(tmp_path):
    with pytest.raises(InputError, match="folder does not exist"):
        write_text(tmp_path / "none" / "a.csv", "")
    with pytest.raises(InputError, match="cannot write"):
        write_text(tmp_path, "")


def test_json_is_strict_and_takes_numpy():
    data = {
        "a": np.array([[0.1, np.inf], [np.nan, -0.0]]),
        7: (np.int64(3), np.True_, 'é"\n'),
        "b": {},
        "c": [],
    }
    expected = {"a": [[0.1, None], [None, 0]], "7": [3, True, 'é"\n'], "b": {}, "c": []}
    assert json.loads(to_json(data), parse_constant=pytest.fail) == expected


def test_csv_keeps_text_as_text_and_numbers_as_numbers():
    row = ["=1+1", "+a", "-a", "@a", "\t=a", " =a", "a,\rb", -1.5, np.float64(0.1), None, "plain"]
    read = list(csv.reader(io.StringIO(to_csv(["=h"], [row]), newline="")))
    guarded = ["'=1+1", "'+a", "'-a", "'@a", "'\t=a'", "' =a'", "a,\rb", "-1.5", "0.1", "", "plain"]
    assert read == [["'=h"], guarded]
    assert to_csv(["a;=1"], []) == '"a;=1"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "thing", "version": 3}', "version 3.*upgrade"),
        ('{"format": "thing", "version": true}', "whole number"),
        ('{"format": "other", "version": 1}', "is a 'other'"),
        ("[]", 'no "format"'),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_a_document_that_is_not_ours_or_too_new(write, text, message):
    with pytest.raises(InputError, match=message):
        read_versioned(write(text), "thing", 2)


def test_an_older_version_opens(write):
    assert read_versioned(write('{"format": "thing", "version": 1, "x": 5}'), "thing", 2)["x"] == 5
