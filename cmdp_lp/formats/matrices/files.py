"""One matrix out of a MATLAB .mat file or a NumPy .npz archive."""

import io
import re
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import lqg
from cmdp_lp import limits
from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base.text import check_unpacked_size, read_bytes, reading, shown

ORDER = limits.Ceiling(lqg.MAX_ORDER, "rows or columns", "reduce the model")

_NUMERIC_CLASS = re.compile(r"double|single|u?int\d+|sparse")
# From the MAT-file format: the header's length, and the type codes that start each element.
_HEADER, _COMPRESSED = 128, 15
_PLAIN_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16))
_MOST_BYTES = 32 * ORDER.most**2


def read_variable(path: Path, variable: str) -> NDArray[np.float64]:
    """Return a variable that is a real scalar, vector or matrix."""
    load = _from_npz if path.suffix.lower() == ".npz" else _from_mat
    matrix = load(read_bytes(path), variable, str(path))
    _require_matrix(matrix.dtype.kind in "iuf", matrix.shape, variable, str(path))
    return matrix.astype(float)


def _require_variable(variable: str, known: list[str], name: str) -> None:
    if variable not in known:
        raise InputError(
            f"{name} has no variable {variable!r}, only {shown(known)}; "
            f'name one after a colon, as in "plant.mat:A"{suggestion(variable, known)}'
        )


def _require_matrix(numeric: bool, shape: tuple[int, ...], variable: str, name: str) -> None:
    if not numeric or len(shape) > 2:
        raise InputError(f"{variable!r} in {name} is not a matrix of real numbers")
    ORDER.check(max(shape, default=1), name)


def _from_npz(data: bytes, variable: str, name: str) -> NDArray[Any]:
    with reading(name, "an .npz archive"):
        check_unpacked_size(data, name)
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            _require_variable(variable, archive.files, name)
            return np.asarray(archive[variable])


def _from_mat(data: bytes, variable: str, name: str) -> NDArray[Any]:
    from scipy import sparse
    from scipy.io import matlab

    if data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise InputError(f"{name} is in a format that is not read; save it again with save(..., '-v7')")
    with reading(name, "a MATLAB file"):
        file = io.BytesIO(data)
        listed = {found: (shape, kind) for found, shape, kind in matlab.whosmat(file)}
        _require_variable(variable, list(listed), name)
        shape, kind = listed[variable]
        _require_matrix(bool(_NUMERIC_CLASS.fullmatch(kind)), shape, variable, name)
        if matlab.matfile_version(file)[0] == 1:
            file = dict(matlab.varmats_from_mat(file))[variable]
            _check_elements(file.getvalue())
        matrix = matlab.loadmat(file, variable_names=[variable])[variable]
        if sparse.issparse(matrix):
            matrix.check_format()
            return matrix.toarray()
        return matrix


def _check_elements(data: bytes) -> None:
    """Check the type codes in a file with one numeric variable. SciPy crashes on an unknown one."""
    tag = struct.Struct("<II" if data[_HEADER - 2 : _HEADER] == b"IM" else ">II")
    body = data[_HEADER:]
    if tag.unpack_from(body)[0] == _COMPRESSED:
        body = zlib.decompressobj().decompress(body[tag.size :], _MOST_BYTES)
    if len(body) >= _MOST_BYTES:
        raise ValueError("the variable is larger than its shape allows")
    position = tag.size
    while position < len(body):
        code, length = tag.unpack_from(body, position)
        if code & 0xFFFF not in _PLAIN_TYPES:
            raise ValueError(f"unknown type of data {code & 0xFFFF}")
        # A short element has its length in the code's upper half, and its data inside the tag.
        position += tag.size if code >> 16 else tag.size + length + -length % 8
