"""How a command's parameters are read, and how `--help` shows them."""

import copy
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args, get_type_hints

from typer.core import TyperArgument, TyperCommand
from typer.models import OptionInfo

from cmdp_lp.cli import numbers

_METAVARS = {int: "N", float: "NUMBER", Path: "FILE", str: "TEXT"}


def described(command: Callable[..., None]) -> Callable[..., None]:
    """Give each option that takes a value a metavar, and each numeric one our parser."""
    hints = get_type_hints(command, include_extras=True)

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        command(**arguments)

    run.__annotations__ = {name: _described(hints[name]) for name in inspect.signature(command).parameters}
    return run


def _described(hint: Any) -> Any:
    base, declared = get_args(hint)
    kind = next((kind for kind in _METAVARS if kind in _members(base)), None)
    if kind is None or not isinstance(declared, OptionInfo):
        return hint
    option = copy.copy(declared)  # several commands may share it
    option.metavar = option.metavar or _METAVARS[kind]
    if kind in (int, float):
        option.parser = lambda given: numbers.parse(given, option, whole=kind is int)
    return Annotated[base, option]


def _members(hint: Any) -> set[Any]:
    return {hint}.union(*map(_members, get_args(hint)))


class Command(TyperCommand):
    """A command whose help has the usual form: arguments in capitals, and options under their headings."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [one for one in self.params if isinstance(one, TyperArgument)]
        return ["[OPTIONS]", *(_name(one) if one.required else f"[{_name(one)}]" for one in arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for one in self.get_params(ctx):
            if isinstance(one, TyperArgument):
                sections["Arguments"].append((_name(one), one.help or ""))
            elif record := one.get_help_record(ctx):
                sections.setdefault(getattr(one, "rich_help_panel", None) or "Options", []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _name(argument: TyperArgument) -> str:
    return argument.metavar or str(argument.name).upper()
