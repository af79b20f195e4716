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
# The plain elements of a real matrix, by its class: 4, but more if sparse, and fewer if it holds matrices.
_PARTS, _COMPLEX = {5: 6} | dict.fromkeys((1, 2, 3, 16, 17), 1), 0x800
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
    check_version(data, name)
    with reading(name, "a MATLAB file"):
        if matlab.matfile_version(io.BytesIO(data))[0] == 1:
            check_types(data, name)
        found = matlab.loadmat(io.BytesIO(data))
        return {key: _sound(value) for key, value in found.items() if not key.startswith("__")}


def check_version(data: bytes, name: str) -> None:
    """Refuse the kinds of .mat file that SciPy does not read."""
    if data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise InputError(f"{name} is in a format that is not read; save it again with save(..., '-v7')")


def check_types(data: bytes, name: str) -> None:
    """Check the type codes in a .mat file of version 5 to 7, as SciPy crashes on one that is out of place."""
    tag = struct.Struct("<II" if data[_HEADER - 2 : _HEADER] == b"IM" else ">II")
    _check_elements(data[_HEADER:], tag, name, 0)


def _sound(value: Any) -> Any:
    if sparse.issparse(value):
        value = value.tocsc() if value.format == "coo" else value  # from version 4, and checked already
        value.check_format(full_check=True)  # SciPy follows its indices unchecked
    elif isinstance(value, np.ndarray) and value.dtype == object:
        return [_sound(cell) for cell in value.ravel()]
    return value


def _check_elements(body: bytes, tag: struct.Struct, name: str, unpacked: int) -> int:
    """Return the bytes `unpacked` so far."""
    position = owed = 0  # the plain elements that the current matrix must still have
    while position < len(body):
        code, length = tag.unpack_from(body, position)
        position += tag.size
        if code == _COMPRESSED and owed <= 0:
            inner = zlib.decompressobj().decompress(
                body[position : position + length], limits.FILE_BYTES.most + 1
            )
            limits.FILE_BYTES.check(unpacked + len(inner), name)
            unpacked = _check_elements(inner, tag, name, unpacked + len(inner))
            position += length
        elif code & 0xFFFF in _PLAIN_TYPES:
            position += 0 if code >> 16 else length + -length % 8  # a short element is inside its tag
            owed -= 1
        elif code != _MATRIX or owed > 0:
            raise ValueError(f"unknown type of data {code & 0xFFFF}")
        elif length:  # a matrix, whose parts follow its tag
            flags = tag.unpack_from(body, position + tag.size)[0]
            owed = _PARTS.get(flags & 0xFF, 4) + bool(flags & _COMPLEX)
    return unpacked
