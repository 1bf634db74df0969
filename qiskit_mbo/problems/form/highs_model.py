"""Handing arrays to HiGHS."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Mask


def silent_highs(**options: Any) -> highspy.Highs:
    """A solver that prints nothing, with the given HiGHS options."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def pass_model(
    highs: highspy.Highs,
    *,
    costs: Floats,
    lower: Floats,
    upper: Floats,
    rows: Any,
    row_lower: Floats,
    row_upper: Floats,
    integral: Mask | None = None,
    hessian: Any = None,
) -> Any:
    """Load: minimize ``costs @ z + z @ hessian @ z / 2``. Returns HiGHS's status."""
    columns = sparse.csc_array(rows)
    model = highspy.HighsModel()
    lp = model.lp_
    lp.num_row_, lp.num_col_ = columns.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = costs, lower, upper
    lp.row_lower_, lp.row_upper_ = row_lower, row_upper
    lp.a_matrix_.start_ = columns.indptr
    lp.a_matrix_.index_ = columns.indices
    lp.a_matrix_.value_ = columns.data
    if integral is not None and np.any(integral):
        kinds = highspy.HighsVarType
        lp.integrality_ = [kinds.kInteger if flag else kinds.kContinuous for flag in integral]
    if hessian is not None:
        triangle = sparse.csc_array(sparse.tril(hessian))
        model.hessian_.dim_ = triangle.shape[0]
        model.hessian_.start_ = triangle.indptr
        model.hessian_.index_ = triangle.indices
        model.hessian_.value_ = triangle.data
    return highs.passModel(model)
