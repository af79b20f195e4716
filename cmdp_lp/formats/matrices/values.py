"""Matrices as people write them: lists, diagonals, MATLAB's notation, and .mat or .npz files."""

import re
import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.text import require_decoded, shown
from cmdp_lp.formats.matrices.arithmetic import evaluate
from cmdp_lp.formats.matrices.files import ORDER, read_variable

Array = NDArray[np.float64]

_FILE = re.compile(r"(?!.*\s%)(?P<file>.*\.(?:mat|npz))(?::(?P<name>\w+))?", re.IGNORECASE)
_FORMS = 'write it as [[0, 1], [-1, 2]], "[0 1; -1 2]", { diag = [1, 2] } or "plant.mat:A"'
# For each matrix of a study, its table, and the matrix and axis that fix its rows and its columns.
_STATES, _INPUTS, _OUTPUTS = ("A", 0), ("B", 1), ("C", 0)
_SIZES: dict[str, tuple[Any, ...]] = {
    "A": ("plant", None, None),
    "B": ("plant", _STATES, None),
    "C": ("plant", None, _STATES),
    "D": ("plant", _OUTPUTS, _INPUTS),
    "process_noise": ("plant", _STATES, _STATES),
    "input_noise": ("plant", _INPUTS, _INPUTS),
    "measurement_noise": ("plant", _OUTPUTS, _OUTPUTS),
    "Q": ("cost", _STATES, _STATES),
    "R": ("cost", _INPUTS, _INPUTS),
    "N": ("cost", _STATES, _INPUTS),
}


def read_matrices(
    given: Mapping[str, Any], folder: Path | None, name: str, *, on_outputs: bool = False
) -> dict[str, Array]:
    """Return the matrices of a study's `[plant]` and `[cost]`, each in the shape that the others give it.

    An expression may use the other matrices, in any order. Q weighs the states, unless it is `on_outputs`.
    """
    waiting: list[str] = []

    @cache
    def matrix(key: str) -> Array:
        table, *sizes = ("cost", _OUTPUTS, _OUTPUTS) if on_outputs and key == "Q" else _SIZES[key]
        place = f"{name}, [{table}] {key}"
        if key in waiting:
            circle = " needs ".join([*waiting[waiting.index(key) :], key])
            raise InputError(f"{place}: {circle}; write one of them out, row by row")
        waiting.append(key)
        value = parse_matrix(given[key], key, folder, place, others)
        # A number that another matrix uses is taken as it is, since its size may depend on that matrix.
        if value.ndim < 2 and (value.size > 1 or len(waiting) == 1):
            rows, columns = (size and matrix(size[0]).shape[size[1]] for size in sizes)
            value = _shaped(value, rows, columns, place, square=key != "A" and sizes[0] == sizes[1])
        waiting.pop()
        return np.atleast_2d(value)

    others = {key: partial(matrix, key) for key in given}
    return {key: matrix(key) for key in given}


def parse_matrix(
    value: Any,
    key: str,
    folder: Path | None,
    place: str,
    others: Mapping[str, Callable[[], Array]] | None = None,
) -> Array:
    """Return a matrix as it was written: a scalar, a flat list or a table of rows.

    A file is sought in `folder`, and its variable is called `key` unless it is named.
    An expression may use the `others`.
    """
    if isinstance(value, dict) and list(value) == ["diag"]:
        return _diagonal(_array(value["diag"], place), place)
    if not isinstance(value, str):
        return _array(value, place)
    text = require_decoded(value, place).strip()
    if (source := _FILE.fullmatch(text)) and folder is not None:
        return _from_file(folder / source["file"], source["name"] or key, place)
    matrix = evaluate(text, others or {}, place)
    return _array(matrix.item() if matrix.size == 1 else matrix.tolist(), place)


def _shaped(matrix: Array, rows: int | None, columns: int | None, place: str, *, square: bool) -> Array:
    """Give a scalar or a flat list the one shape that fits. None is a size that is still free.

    Where the matrix is a `square` weight or covariance, a flat list is its diagonal.
    """
    if matrix.ndim == 2:
        return matrix
    flat = matrix.ravel()
    if square and flat.size == rows:
        return np.diag(flat)
    for shape in ((flat.size, 1), (1, flat.size)):
        if rows in (None, shape[0]) and columns in (None, shape[1]) and (rows or columns or flat.size == 1):
            return flat.reshape(shape)
    if square and flat.size == 1:
        raise InputError(
            f'{place}: one number, but the matrix must be {rows}×{rows}; write "{flat[0]:g} * eye({rows})" '
            "for that multiple of the identity"
        )
    needed = f"must be {rows or 'n'}×{columns or 'n'}"
    raise InputError(
        f"{place}: a flat list of {flat.size} does not settle a matrix that {needed}; "
        "write it row by row, as in [[0, 1], [-1, 2]], or as { diag = [...] }"
    )


def _array(value: Any, place: str) -> Array:
    """Return a number, a list of numbers or a list of rows as an array."""
    nested = isinstance(value, list) and all(isinstance(row, list) for row in value)
    rows = value if nested else [value] if isinstance(value, list) else [[value]]
    if not rows or not rows[0]:
        raise InputError(f"{place}: the matrix is empty; {_FORMS}")
    ORDER.check(max(len(rows), len(rows[0])), place)
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"{place}: row {number} has {len(row)} entries, but row 1 has {len(rows[0])}")
        for entry in row:
            if type(entry) not in (int, float):
                raise InputError(f"{place}: {shown(entry)} is not a number; {_FORMS}")
            if not abs(entry) <= sys.float_info.max:
                raise InputError(f"{place}: {shown(entry)} in row {number} is not a finite number")
    return np.array(value, dtype=float)


def _diagonal(entries: Array, place: str) -> Array:
    if entries.ndim == 2 and 1 not in entries.shape:
        raise InputError(f"{place}: a diagonal is one flat list of numbers")
    return np.diag(entries.ravel())


def _from_file(path: Path, variable: str, place: str) -> Array:
    try:
        matrix = read_variable(path, variable)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return _array(matrix.tolist(), place)
