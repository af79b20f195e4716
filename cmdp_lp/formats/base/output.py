"""Writing files whole or not at all, and the JSON and CSV that go into them."""

import csv
import io
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.cells import guard
from cmdp_lp.formats.base.cleanup import afterwards
from cmdp_lp.formats.base.documents import read_versioned
from cmdp_lp.formats.base.inputs import will_write
from cmdp_lp.formats.base.text import FilePath

__all__ = ["read_versioned", "to_csv", "to_json", "write_bytes", "write_text"]


def write_text(path: FilePath, text: str) -> None:
    """Write text as UTF-8, with its line endings as they are, in the manner of `write_bytes`."""
    try:
        data = text.encode()
    except UnicodeEncodeError as error:
        raise InputError(f"{path}: {text[error.start : error.end]!r} is not valid Unicode text") from None
    write_bytes(path, data)


def write_bytes(path: FilePath, data: bytes) -> None:
    """Write a file whole or not at all. An error, Ctrl-C or SIGTERM leaves the earlier file as it was.

    A file that is replaced keeps its permissions, and a symbolic link is followed.

    Raises
    ------
    InputError
        If the file cannot be written, or is an input of the command that is running.
    """
    will_write(path)
    try:
        target = Path(path)
        if target.exists() and not target.is_file():
            # A pipe or a device must not be replaced by a file.
            target.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(target)), data)
    except FileNotFoundError:
        raise InputError(f"{path}: cannot write the file: its folder does not exist") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot write the file: {getattr(error, 'strerror', error)}") from None


def _replace(target: Path, data: bytes) -> None:
    # The tempfile module would make the result readable by its owner alone.
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    with afterwards(lambda: draft.unlink(missing_ok=True)):
        with draft.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


def to_json(data: Any) -> str:
    """Return strict JSON, ending in a newline. Infinity and NaN become null; NumPy values are allowed.

    A list or object of plain values takes one line, so that matrices and tables stay readable.
    """
    return _layout(_plain(data), "") + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        members = {str(key): _plain(item) for key, item in value.items()}
        if len(members) < len(value):
            raise InputError(f"two of the keys {list(value)} read alike as text; rename one")
        return members
    return value


def _layout(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value and (not indent or _is_nested(value.values())):
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and _is_nested(value):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value)


def _is_nested(items: Iterable[Any]) -> bool:
    return any(isinstance(item, dict | list) for item in items)


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a CSV table. None and NaN are empty cells, and numbers keep every digit.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which our readers
    remove. So pass numbers as numbers.
    """
    return "".join(map(_csv_line, [header, *rows]))


def _csv_line(row: Sequence[Any]) -> str:
    texts = [_csv_cell(value) for value in row]
    # Where the list separator is a semicolon, a spreadsheet would split an unquoted "a;=1" in two.
    risky = any(";" in text or "\t" in text for text in texts)
    line = io.StringIO()
    # With its default line ending the writer quotes both kinds of line break.
    csv.writer(line, quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(texts)
    return line.getvalue().removesuffix("\r\n") + "\n"


def _csv_cell(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(value) if isinstance(value, int | float) else guard(str(value))
