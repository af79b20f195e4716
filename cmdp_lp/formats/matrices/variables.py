"""Every variable of a MATLAB .mat file or a NumPy .npz archive. What is sparse stays so."""

import io
import struct
import zlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import matlab

from cmdp_lp import limits
from cmdp_lp.errors import InputError
from cmdp_lp.formats.base.text import check_unpacked_size, reading

# From the MAT-file format: the header's length, and the type codes that start each element.
_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_PLAIN_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))
_CSR_PARTS = ("data", "indices", "indptr", "shape")


def from_npz(data: bytes, name: str) -> dict[str, Any]:
    """Return the arrays. `X_data`, `X_indices`, `X_indptr` and `X_shape` make the sparse matrix `X`."""
    found: dict[str, Any] = {}
    with reading(name, "an .npz archive"):
        check_unpacked_size(data, name)
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            for variable in archive.files:
                try:
                    found[variable] = np.asarray(archive[variable])
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    raise InputError(
                        f"{name}: {variable!r} is pickled, and so could run code; save an array of numbers "
                        f"or text, or a CSR matrix as {', '.join(f'{variable}_{one}' for one in _CSR_PARTS)}"
                    ) from None
        for stem in [key.removesuffix("_indptr") for key in found if key.endswith("_indptr")]:
            if all(f"{stem}_{part}" in found for part in _CSR_PARTS):
                *parts, shape = (found.pop(f"{stem}_{part}") for part in _CSR_PARTS)
                found[stem] = sparse.csr_array(tuple(parts), shape=tuple(shape))
        return {key: _sound(value) for key, value in found.items()}


def from_mat(data: bytes, name: str) -> dict[str, Any]:
    """Return the variables. A cell array becomes a list."""
    if data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise InputError(f"{name} is in a format that is not read; save it again with save(..., '-v7')")
    with reading(name, "a MATLAB file"):
        if matlab.matfile_version(io.BytesIO(data))[0] == 1:
            tag = struct.Struct("<II" if data[_HEADER - 2 : _HEADER] == b"IM" else ">II")
            _check_elements(data[_HEADER:], tag, name, 0)
        found = matlab.loadmat(io.BytesIO(data))
        return {key: _sound(value) for key, value in found.items() if not key.startswith("__")}


def _sound(value: Any) -> Any:
    if sparse.issparse(value):
        value.check_format(full_check=True)  # SciPy follows its indices unchecked
    elif isinstance(value, np.ndarray) and value.dtype == object:
        return [_sound(cell) for cell in value.ravel()]
    return value


def _check_elements(body: bytes, tag: struct.Struct, name: str, unpacked: int) -> int:
    """Check type codes, as SciPy crashes on an unknown one. Return the bytes `unpacked` so far."""
    position = 0
    while position < len(body):
        code, length = tag.unpack_from(body, position)
        position += tag.size
        if code == _COMPRESSED:
            inner = zlib.decompressobj().decompress(
                body[position : position + length], limits.FILE_BYTES.most + 1
            )
            limits.FILE_BYTES.check(unpacked + len(inner), name)
            unpacked = _check_elements(inner, tag, name, unpacked + len(inner))
            position += length
        elif code & 0xFFFF in _PLAIN_TYPES:
            position += 0 if code >> 16 else length + -length % 8  # a short element is inside its tag
        elif code != _MATRIX:  # whose parts follow its tag
            raise ValueError(f"unknown type of data {code & 0xFFFF}")
    return unpacked
