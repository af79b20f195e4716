"""Help has the usual form on every command, and the terminal shows a user's text as it is."""

import re

import pytest
import typer
from typer.testing import CliRunner

from cmdp_lp.cli import terminal
from cmdp_lp.cli.app import app

COMMANDS = typer.main.get_command(app).commands


def output(*arguments):
    return CliRunner().invoke(app, arguments).output


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_flag_and_no_python_type(name):
    text = output(name, "--help")
    assert not re.search(r"<\w[^>]*>|\{\w+\}", text)
    flags = [flag for one in COMMANDS[name].params for flag in one.opts if flag.startswith("--")]
    assert [flag for flag in flags if not re.search(rf"^  {flag}\b", text, re.MULTILINE)] == []


def test_the_list_of_commands_is_not_cut_short():
    assert "..." not in output("--help").partition("Commands:")[2] != ""


def test_help_names_arguments_values_and_groups():
    text = output("verify", "--help")
    assert "verify [OPTIONS] NETWORK POLICY\n" in text
    assert re.search(r"--budget NUMBER +The most.*--exact +Redo", text, re.DOTALL)
    assert text.index("Options:") < text.index("Reading the network:") < text.index("--two-way")


@pytest.mark.parametrize("before", [[], ["init", "a"], ["simulate", "--periods"]])
def test_a_refused_argument_stays_text(before):
    text = CliRunner().invoke(app, [*before, "[/bold]:smile:\x1b[2J"], color=True).output
    assert "[/bold]:smile:" in text
    assert "\x1b" not in text


def test_a_narrow_terminal_loses_whole_columns(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "36")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    terminal.table("title", ["node", "b", "c", "d", "e"], [("[red]x", *[0.123456789] * 4)])
    text = capsys.readouterr().out
    assert "[red]x" in text
    assert text.count("0.123457") == 2
    assert "also shows d, e" in text
