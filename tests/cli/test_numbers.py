"""Numeric flags read numbers as files do."""

import pytest
import typer
from typer.testing import CliRunner

from cmdp_lp.cli.app import app

COMMANDS = typer.main.get_command(app).commands


def read(command, flag, text):
    (option,) = (one for one in COMMANDS[command].params if flag in one.opts)
    context = typer.Context(COMMANDS[command])
    return (
        option.process_value(context, [text])[0] if option.multiple else option.process_value(context, text)
    )


@pytest.mark.parametrize(
    ("command", "flag", "text", "value"),
    [
        ("control", "--reliability", "82%", 0.82),
        ("control", "--reliability", "0,999", 0.999),
        ("control", "--rtol", "0,1 %", 0.001),
        ("control", "--runs", "10,000", 10_000),
        ("simulate", "--periods", "1e5", 100_000),
        ("forward", "--least-energy", "99.9999999%", 0.999999999),
        ("forward", "--budget", "2,5", 2.5),
        ("forward", "--budget", "1.234", 1.234),
        ("forward", "--time-limit", "5s", 5),
        ("bench", "--time-limit", "1,5 min", 90),
        ("tradeoff", "--within", "2,5%", 2.5),
        ("tradeoff", "--within", "5", 5),
        ("tradeoff", "--rate", "7,5", 7.5),
    ],
)
def test_spellings(command, flag, text, value):
    assert read(command, flag, text) == value


@pytest.mark.parametrize(
    ("command", "flag", "text", "cause"),
    [
        ("forward", "--deadline", "50ms", "number of slots"),
        ("bench", "--deadline", "0,2 s", "number of slots"),
        ("forward", "--deadline", "2,5", "not a whole number"),
        ("forward", "--deadline", "4.000", "decimals or thousands"),
        ("forward", "--budget", "1,234", "decimals or thousands"),
        ("forward", "--budget", "50%", "needs an amount"),
        ("forward", "--budget", "5s", "not a number"),
        ("forward", "--time-limit", "5 parsecs", "unknown unit"),
        ("simulate", "--periods", "1e2", "at least 200"),
        ("design", "--workers", "1025", "at most 1,024"),
        ("tradeoff", "--within", "nan", "at least 0"),
    ],
)
def test_refusals(command, flag, text, cause):
    with pytest.raises(typer.BadParameter, match=cause):
        read(command, flag, text)


def test_a_refusal_is_bad_input_and_names_the_flag():
    result = CliRunner().invoke(app, ["forward", "x.csv", "--source=a", "--sink=b", "--deadline=40ms"])
    assert result.exit_code == 2
    assert "deadline" in result.output
    assert "is a time" in result.output
