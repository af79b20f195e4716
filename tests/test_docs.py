"""The examples in the README and the docs run, and print what the pages say they do.

A page's blocks run in order, in an empty folder. A block marked `file=NAME` is written there. In a
console block, each `$ cmdp-lp` line is run, and each line under it must be in its output; `...` stands
for any text.
"""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from typer.testing import CliRunner

import cmdp_lp
from cmdp_lp.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def squeezed(line):
    return " ".join(line.split())


def run_console(block):
    for entry in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        command, *shown = entry.splitlines()
        program, *arguments = shlex.split(command)
        assert program == "cmdp-lp"
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0 or (result.exit_code == 1 and shown), result.output
        printed = [squeezed(line) for line in result.output.splitlines()]
        for line in filter(None, map(squeezed, shown)):
            pattern = ".*".join(map(re.escape, line.split("...")))
            assert any(re.fullmatch(pattern, one) for one in printed), f"{line!r} is not in:\n{result.output}"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(python|console)", page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, file, block in BLOCK.findall(page.read_text("utf-8")):
        if file:
            Path(file).write_text(block)
        elif language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "console":
            run_console(block)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_new_constraint_takes_ten_lines_or_fewer():
    blocks = [block for *_, block in BLOCK.findall((ROOT / "docs" / "extend.md").read_text("utf-8"))]
    assert len(next(block for block in blocks if "(cmdp_lp.Constraint)" in block).splitlines()) <= 10


def test_every_public_name_and_command_is_documented():
    python, commands = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("python.md", "command-line.md")
    )
    assert [name for name in cmdp_lp.__all__ if not re.search(rf"`{name}\b", python)] == []
    assert [one for one in app.registered_commands if f"`{one.callback.__name__}" not in commands] == []
