"""No run writes over a file that it reads.

Every command runs inside `protected`. Reading a file calls `will_read` and writing one calls `will_write`,
so whichever comes second stops the run. To stop before any work, call `will_write` before the work.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from cmdp_lp.errors import InputError

_Name = str | os.PathLike[str]
# For each file of the run, by device and inode: its name as an "input", and as an "output".
_USES: ContextVar[dict[tuple[int, int], dict[str, _Name]]] = ContextVar("uses")


@contextmanager
def protected() -> Iterator[None]:
    """Start a run, which shares no files with any run around it."""
    token = _USES.set({})
    try:
        yield
    finally:
        _USES.reset(token)


def will_read(path: _Name) -> None:
    """Record an input of the run, and raise `InputError` if it is also an output."""
    _use(path, "input")


def will_write(path: _Name | None) -> None:
    """Record an output of the run, if there is one, and raise `InputError` if it is also an input."""
    if path is not None:
        _use(path, "output")


def _use(path: _Name, role: str) -> None:
    uses: dict[str, _Name] = {}
    with suppress(OSError, ValueError):  # what does not exist cannot be lost
        status = Path(os.path.realpath(path)).stat()  # `new/../x` is x, once `new` has been made
        if stat.S_ISREG(status.st_mode) and status.st_ino:
            uses = _USES.get({}).setdefault((status.st_dev, status.st_ino), {})
    uses[role] = path
    if len(uses) > 1:
        raise InputError(
            f"{uses['output']}: this would write over {uses['input']}, which is an input of this run; "
            "choose another name or folder for the output"
        )
