"""Matrices as people write them: lists, diagonals, MATLAB's notation, and .mat or .npz files."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError
from cmdp_lp.formats.matrix_files import ORDER, read_variable
from cmdp_lp.formats.text import require_decoded, shown

Array = NDArray[np.float64]

_NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_MATLAB = re.compile(
    rf"""(?:(?P<factor>{_NUMBER})\s*\*\s*)?
    (?: eye\(\s*(?P<eye>[0-9]{{1,9}})\s*\)
      | diag\(\s*\[(?P<diag>[^\[\]]*)\]\s*\)
      | \[(?P<rows>[^\[\]]*)\](?P<transposed>')?
      | (?P<scalar>{_NUMBER})
    );?""",
    re.VERBOSE,
)
_FILE = re.compile(r"(?P<file>.*\.(?:mat|npz))(?::(?P<name>\w+))?", re.IGNORECASE)
_FORMS = 'write it as [[0, 1], [-1, 2]], "[0 1; -1 2]", { diag = [1, 2] } or "plant.mat:A"'


def parse_matrix(value: Any, key: str, folder: Path | None, place: str) -> Array:
    """Return a matrix as it was written: a scalar, a flat list or a table of rows.

    A file is sought in `folder`, and its variable is called `key` unless it is named.
    """
    if isinstance(value, dict) and list(value) == ["diag"]:
        return _diagonal(_array(value["diag"], place), place)
    if not isinstance(value, str):
        return _array(value, place)
    text = require_decoded(value, place).strip()
    if (source := _FILE.fullmatch(text)) and folder is not None:
        return _from_file(folder / source["file"], source["name"] or key, place)
    return _from_matlab(text.replace("\N{MINUS SIGN}", "-"), place)


def shaped(
    matrix: Array, rows: int | None, columns: int | None, place: str, *, square: bool = False
) -> Array:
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


def _from_matlab(text: str, place: str) -> Array:
    form = _MATLAB.fullmatch(text)
    if form is None:
        raise InputError(f"{place}: cannot read {shown(text)} as a matrix; {_FORMS}")
    if form["eye"]:
        ORDER.check(int(form["eye"]), place)
        matrix = _diagonal(_array([1] * int(form["eye"]), place), place)
    elif form["scalar"]:
        matrix = _array(float(form["scalar"]), place)
    elif form["diag"] is not None:
        matrix = _diagonal(_matlab_rows(form["diag"], place), place)
    else:
        matrix = _matlab_rows(form["rows"], place)
    with np.errstate(all="ignore"):
        matrix = float(form["factor"] or 1) * (matrix.T if form["transposed"] else matrix)
    return _array(matrix.tolist(), place)


def _matlab_rows(text: str, place: str) -> Array:
    lines = re.split(r"[;\n]", re.sub(r"\.\.\.[ \t]*\n", " ", text))
    rows = [line.replace(",", " ").split() for line in lines if line.strip()]
    return _array(
        [[float(word) if re.fullmatch(_NUMBER, word) else word for word in row] for row in rows], place
    )


def _from_file(path: Path, variable: str, place: str) -> Array:
    try:
        matrix = read_variable(path, variable)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return _array(matrix.tolist(), place)
