"""The few calls to HiGHS that bypass CVXPY, because they start from a basis."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from cmdp_lp.errors import SolverError
from cmdp_lp.mdp.kernels import Floats


def load(cost: Floats, matrix: Any, lower: Floats, upper: Floats, **options: Any) -> Any:
    """Return a silent HiGHS holding: minimise ``cost @ x`` for ``lower <= matrix @ x <= upper``, x >= 0."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "presolve": "off", **options}.items():
        highs.setOptionValue(name, value)
    nothing, columns = np.empty(0, np.int32), matrix.tocsc()
    check(highs.addRows(len(lower), lower, upper, 0, nothing, nothing, np.empty(0)))
    count = len(cost)
    starts, rows = columns.indptr[:-1].astype(np.int32), columns.indices.astype(np.int32)
    free = np.full(count, np.inf)
    check(highs.addCols(count, cost, np.zeros(count), free, columns.nnz, starts, rows, columns.data))
    return highs


def check(status: Any) -> None:
    """Raise if HiGHS refused a call."""
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the problem; its numbers may differ too much in size")


def solved(highs: Any) -> bool:
    """Run HiGHS, and say whether it claims an optimum."""
    highs.run()
    return bool(highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)
