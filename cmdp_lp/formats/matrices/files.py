"""One matrix out of a MATLAB .mat file or a NumPy .npz archive."""

import io
import re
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

    from cmdp_lp.formats.matrices import variables

    variables.check_version(data, name)
    with reading(name, "a MATLAB file"):
        file = io.BytesIO(data)
        listed = {found: (shape, kind) for found, shape, kind in matlab.whosmat(file)}
        _require_variable(variable, list(listed), name)
        shape, kind = listed[variable]
        _require_matrix(bool(_NUMERIC_CLASS.fullmatch(kind)), shape, variable, name)
        if matlab.matfile_version(file)[0] == 1:
            file = dict(matlab.varmats_from_mat(file))[variable]
            variables.check_types(file.getvalue(), name)
        matrix = matlab.loadmat(file, variable_names=[variable])[variable]
        if sparse.issparse(matrix):
            matrix.tocsc().check_format()
            return matrix.toarray()
        return matrix
