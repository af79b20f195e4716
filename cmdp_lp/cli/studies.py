"""The arguments of the commands that take a study."""

from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Option

import cmdp_lp
from cmdp_lp.cli.options import study_path, using


class StudyFile(NamedTuple):
    """A study's file, and what the command line says in place of it."""

    path: Path
    hopping: str | None
    prior: str | None

    def read(self) -> "cmdp_lp.Study | cmdp_lp.MultiStudy":
        """Read the study."""
        return cmdp_lp.read_study(self.path, hopping=self.hopping, prior=self.prior)


@using(path=study_path)
def study_file(
    path: Path,
    hopping: Annotated[str | None, Option(help="The hopping sequence: default, or such as 11,15,20.")] = None,
    prior: Annotated[str | None, Option(help="jeffreys: take (received + 1/2) / (sent + 1).")] = None,
) -> StudyFile:
    """Return the study's file, with the options for reading its network."""
    return StudyFile(path, hopping, prior)
