"""The saved controller. Version 2 is written only for a law that version 1 cannot hold."""

import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lqg.controller.law import EXTRAS, FILTERS, LISTS, MODEL, Law
from lqg.errors import InputError
from lqg.model import checks

_FORMAT = "lqg controller"
_VERSION = 2
# Version 2 writes them all, so that one that goes missing is noticed.
_SINCE_2 = ("slots", *EXTRAS, *LISTS)
_MAX_FILE_BYTES = 2**26


def to_dict(law: Law) -> dict[str, Any]:
    values = {"slots": law.slots} | {name: list(getattr(law, name)) for name in LISTS}
    values |= {name: matrix.tolist() for name, matrix in law.matrices.items()}
    new = law.history != 1 or any(values.get(name) for name in _SINCE_2)
    names = (*MODEL, *FILTERS[law.filter], *(_SINCE_2 if new else ()))
    header = {"format": _FORMAT, "version": 2 if new else 1, "filter": law.filter}
    return header | {"period": law.period, "lag": law.lag} | {name: values.get(name) for name in names}


def arguments(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Controller` that saved data stands for."""
    if not isinstance(data, Mapping) or data.get("format") != _FORMAT:
        raise InputError(f"format: must be {_FORMAT!r}; this is not a saved controller")
    version = checks.count("version", data.get("version"), least=1)
    if version > _VERSION:
        raise InputError(f"version: is {version}, but this release reads up to {_VERSION}; upgrade cmdp-lp")
    checks.choice("filter", data.get("filter"), tuple(FILTERS))
    names = ("period", "lag", *MODEL, *FILTERS[data["filter"]], *(_SINCE_2 if version > 1 else ()))
    for name in names:
        if name not in data:
            raise InputError(f"{name}: is missing from the saved controller")
    for name in _SINCE_2:
        if name in data and name not in names:
            raise InputError(f"{name}: needs version 2, but the version is 1")
    return {name: data[name] for name in names}


def read(path: str | os.PathLike[str]) -> Any:
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
        if len(content) <= _MAX_FILE_BYTES:
            return json.loads(content)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON: {error}") from None
    raise InputError(f"is over {_MAX_FILE_BYTES >> 20} MiB, too large to be a controller")


def write(path: str | os.PathLike[str], text: str) -> None:
    """Replace a file whole or not at all."""
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None  # not the draft's name
    finally:
        draft.unlink(missing_ok=True)
