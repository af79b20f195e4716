"""In an output folder, only what we wrote is replaced or removed."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from cmdp_lp import InputError, InputWarning
from cmdp_lp.formats.base.folder import RECORD, Folder
from cmdp_lp.formats.base.inputs import protected
from cmdp_lp.formats.base.output import write_text
from cmdp_lp.formats.base.text import read_bytes

pytestmark = pytest.mark.filterwarnings("error")


def save(folder, **texts):
    with Folder(folder, ["a.txt", "b.txt"]).writing(superseding=["a.txt", "b.txt"]) as drafts:
        for stem, text in texts.items():
            write_text(drafts / f"{stem}.txt", text)


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir() if file.name != RECORD}


def test_our_own_files_are_replaced_and_removed_quietly(tmp_path):
    save(tmp_path, a="1", b="1")
    save(tmp_path, a="2")
    assert contents(tmp_path) == {"a.txt": "2"}


def test_a_saved_record_still_tells_our_files(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "saved" / "folder-1.json", tmp_path / RECORD)
    (tmp_path / "a.txt").write_text("1")
    save(tmp_path, a="2")
    assert contents(tmp_path) == {"a.txt": "2"}


@pytest.mark.parametrize("new", [{}, {"b": "new"}, {"b": "new", "c": "undeclared"}])
def test_foreign_and_edited_files_are_kept_each_time(tmp_path, new):
    for text, kept in (("mine", "b.kept.txt"), ("edited", "b.kept-2.txt")):
        (tmp_path / "b.txt").write_text(text)
        with pytest.warns(InputWarning, match=f"kept as {kept}"):
            save(tmp_path, **new)
    written = {f"{stem}.txt": text for stem, text in new.items()}
    assert contents(tmp_path) == written | {"b.kept.txt": "mine", "b.kept-2.txt": "edited"}


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_file_behind_a_link_is_not_touched(tmp_path, link):
    (tmp_path / "mine").write_text("mine")
    link(tmp_path / "mine", tmp_path / "a.txt")
    with pytest.warns(InputWarning):
        save(tmp_path, a="new")
    assert contents(tmp_path) == {"mine": "mine", "a.kept.txt": "mine", "a.txt": "new"}


@pytest.mark.parametrize("record", ["", "[]", "{}", '{"format": "cmdp-lp-folder", "version": 1, "files": 3}'])
def test_a_damaged_record_loses_nothing(tmp_path, record):
    save(tmp_path, a="1")
    (tmp_path / RECORD).write_text(record)
    with pytest.warns(InputWarning):
        save(tmp_path, a="2")
    assert contents(tmp_path) == {"a.txt": "2", "a.kept.txt": "1", ".cmdp-lp.kept.json": record}


def test_an_output_that_was_not_announced_is_still_checked(tmp_path):
    (mine := tmp_path / "c.txt").write_text("mine")
    with protected():
        read_bytes(mine)
        with pytest.raises(InputError, match="an input of this run"):
            write_text(mine, "new")
        with pytest.raises(InputError, match="an input of this run"):
            save(tmp_path, c="new")
    assert contents(tmp_path) == {"c.txt": "mine"}
    write_text(mine, "a program may save what it has read")


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process without a signal")
@pytest.mark.parametrize(
    ("during", "work", "left"),
    [
        ("os.fsync", "write_text('a.txt', 'new')", "old"),
        ("os.fsync", "both()", "old"),
        ("shutil.move", "both()", "new"),
    ],
)
def test_sigterm_leaves_one_whole_run_and_no_draft(tmp_path, during, work, left):
    save(tmp_path, a="old", b="old")
    script = f"""
import os, shutil, signal
from cmdp_lp.formats.base.folder import Folder, write_text
def both():
    with Folder(".", []).writing() as drafts:
        write_text(drafts / "a.txt", "new"), write_text(drafts / "b.txt", "new")
real = {during}
{during} = lambda *arguments: (real(*arguments), os.kill(os.getpid(), signal.SIGTERM))
os.chdir({str(tmp_path)!r})
{work}
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == -signal.SIGTERM
    assert contents(tmp_path) == {"a.txt": left, "b.txt": left}
