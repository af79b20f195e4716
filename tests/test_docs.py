"""The examples in the README and the docs run, and print what the pages say they do.

A page's blocks run in order, in an empty folder. A block marked `file=NAME` is written there. In a
console block, each `$ cmdp-lp` line is run, and each line under it must be in its output; `...` stands
for any text. An `output` block is all that the Python block before it prints.
"""

import ast
import functools
import importlib
import re
import shlex
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import pytest
from typer.testing import CliRunner

import cmdp_lp
from cmdp_lp.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("[RC]*.md")), *sorted((ROOT / "docs").glob("*.md"))]
USERS_PAGES = [page for page in PAGES if page.name not in ("architecture.md", "CONTRIBUTING.md")]
PACKAGES = ("cmdp_lp", "cmdp_lp.mdp", "cmdp_lp.report", "cmdp_lp.bench", "cmdp_lp.examples", "lqg")
PUBLIC = {package: importlib.import_module(package).__all__ for package in PACKAGES}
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
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, file, block in BLOCK.findall(page.read_text("utf-8")):
        if file:
            Path(file).write_text(block)
        elif language == "python":
            capsys.readouterr()
            exec(compile(block, page.name, "exec"), names)
        elif language == "output":
            assert capsys.readouterr().out == block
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


def test_the_readme_shows_its_output_in_full_and_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert "..." not in readme
    assert [language for language, *_ in BLOCK.findall(readme)][1:7] == ["python", "output"] * 3
    assert [
        page.name for page in PAGES if page.parent != ROOT and f"](docs/{page.name}) |" not in readme
    ] == []


@functools.cache
def vocabulary():
    """Return the source's top-level functions and classes, and its members, parameters and keys."""
    defined, others = set(), set()
    for file in [*ROOT.glob("cmdp_lp/**/*.py"), *ROOT.glob("lqg/**/*.py")]:
        tree = ast.parse(file.read_text("utf-8"))
        defined |= {node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        for node in ast.walk(tree):
            match node:
                case ast.ClassDef(body=body):
                    others |= {one.name for one in body if isinstance(one, ast.FunctionDef)}
                case ast.AnnAssign(target=ast.Name(id=name)) | ast.arg(arg=name) | ast.Constant(str(name)):
                    others.add(name)
                case ast.Attribute(attr=name, ctx=ast.Store()):
                    others.add(name)
    return defined, others


def not_public(text):
    """Return the functions and classes that a page names, though a user cannot import them."""
    defined, others = vocabulary()
    known = others.union(*PUBLIC.values())
    text = re.sub(r"\n## Layers\n.*?(?=\n## |\Z)", "", text, flags=re.DOTALL)  # which is for contributors
    prose = BLOCK.sub("", text)
    # A plain word may be a command or a value, so only a call, snake_case or a capital counts.
    bare = re.findall(r"`(\w+(?=\()|[a-z]+_\w+(?=`)|[A-Z][a-z]\w+(?=[`.]))", prose)
    slips = {
        name
        for name in bare
        if name not in known and (name in defined or re.match("(read|write|plot)_", name))
    }
    for package, name in re.findall(
        r"(?<![\w/.])(cmdp_lp(?:\.(?:mdp|report|bench|examples)\b)?+|lqg)\.(\w+)", text
    ):
        if name not in PUBLIC[package] and not name.startswith("__"):
            slips.add(f"{package}.{name}")
    return sorted(slips)


@pytest.mark.parametrize("page", USERS_PAGES, ids=lambda page: page.name)
def test_pages_name_only_what_is_public(page):
    assert not_public(page.read_text("utf-8")) == []


def test_a_name_that_is_not_public_is_caught():
    assert not_public("`read_network`, `lqg.sample`, `cmdp_lp.mdp`, `cmdp_lp.mdp.solve`, `node_energy`") == []
    slips = ["Proposal", "cmdp_lp.mdp.certify", "lqg.nothing", "read_nothing", "study_to_dict"]
    assert not_public(", ".join(f"`{name}`" for name in slips)) == slips


def test_the_notebook_runs_and_shows_what_it_has_saved(tmp_path):
    def shown(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return [
            output.get("text") or sorted(output.data) for output in outputs if output.get("name") != "stderr"
        ]

    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    saved = shown(notebook)
    where = {"metadata": {"path": tmp_path}}
    nbclient.NotebookClient(notebook, timeout=300, resources=where, coalesce_streams=True).execute()
    assert shown(notebook) == saved
    assert saved.count(["text/html", "text/plain"]) == 3  # a solution, a verification and a design
