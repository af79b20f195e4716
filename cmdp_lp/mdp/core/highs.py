"""The few calls to HiGHS that bypass CVXPY, because they start from a basis."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import highspy
import numpy as np

from cmdp_lp.errors import SolverError
from cmdp_lp.mdp.core.arrays import Floats


@contextlib.contextmanager
def own_threads(wanted: bool) -> Iterator[None]:
    """Let a run choose its number of threads, which HiGHS otherwise fixes at its first run in a process."""
    if wanted:
        highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        if wanted:
            highspy.Highs.resetGlobalScheduler(True)


def with_rows(lower: Floats, upper: Floats, **options: Any) -> Any:
    """Return a silent HiGHS that has rows with these bounds, and no columns yet."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "presolve": "off", **options}.items():
        check(highs.setOptionValue(name, value))
    add_rows(highs, np.empty((len(lower), 0)), lower, upper)
    return highs


def add_rows(highs: Any, rows: Floats, lower: Floats, upper: Floats) -> None:
    """Require ``lower <= rows @ x <= upper``."""
    check(highs.addRows(len(lower), lower, upper, *_compressed(rows)))


def add_columns(highs: Any, columns: Any, cost: Floats) -> None:
    """Add variables that are not negative. Each row of `columns`, dense or sparse, is one of them."""
    count = len(cost)
    check(highs.addCols(count, cost, np.zeros(count), np.full(count, np.inf), *_compressed(columns)))


def _compressed(matrix: Any) -> tuple[int, Any, Any, Floats]:
    if isinstance(matrix, np.ndarray):  # by hand, as SciPy takes longer than a small master does
        major, minor = matrix.nonzero()
        starts, values = major.searchsorted(np.arange(len(matrix))), matrix[major, minor]
    else:
        matrix = matrix.tocsr()
        starts, minor, values = matrix.indptr[:-1], matrix.indices, matrix.data
    return len(values), starts.astype(np.int32), minor.astype(np.int32), values


def check(status: Any) -> None:
    """Raise if HiGHS refused a call."""
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the problem; its numbers may differ too much in size")


def solved(highs: Any) -> bool:
    """Run HiGHS, and say whether it claims an optimum."""
    highs.run()
    return bool(highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)
