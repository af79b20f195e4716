"""`cmdp-lp init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cmdp_lp import examples
from cmdp_lp.cli import terminal
from cmdp_lp.errors import InputError


def init(
    path: Annotated[Path, Argument(help="The file to write, or a folder for study.toml.")] = Path(
        "study.toml"
    ),
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented study to start from."""
    from cmdp_lp.formats.base.output import write_text

    if path.is_dir():
        path /= "study.toml"
    if path.exists() and not force:
        raise InputError(f"{path} exists; give another name, or --force to replace it")
    write_text(path, examples.template())
    terminal.say(f"Wrote {path}. Edit it, then run: cmdp-lp design {path}")
