"""Products of variables, in the forms that HiGHS takes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qiskit_mbo.problems.form.arrays import ProgramArrays, selection


def without_fixed(arrays: ProgramArrays) -> ProgramArrays:
    """The same variables, with products of fixed ones and squares of binaries made linear."""
    if not len(arrays.pairs):
        return arrays
    fixed = arrays.lower == arrays.upper
    moving = selection(np.flatnonzero(~fixed), arrays.num_variables)
    return arrays.substitute(
        sparse.csr_array(moving @ moving.T),
        np.where(fixed, arrays.lower, 0.0),
        names=arrays.names,
        lower=arrays.lower,
        upper=arrays.upper,
        integral=arrays.integral,
    )


def obstacle(arrays: ProgramArrays) -> str:
    """What HiGHS cannot take in this program, or an empty string."""
    if arrays.functions is not None:
        return "HiGHS cannot take the Python functions of a program made by from_functions."
    arrays = without_fixed(arrays)
    size, pairs = arrays.num_variables, arrays.pairs
    unbounded = np.isinf(arrays.upper - arrays.lower)
    has_binary = arrays.binary[pairs].any(axis=1)
    for pair in pairs[has_binary & unbounded[pairs].any(axis=1)]:
        name = arrays.names[pair[unbounded[pair]][0]]
        return f"HiGHS needs finite bounds on {name!r}, which is multiplied by a binary."
    for index in np.flatnonzero(~has_binary):
        product = "the product of {!r} and {!r}".format(*arrays.names[pairs[index]])
        start, stop = arrays.columns.indptr[size + index : size + index + 2]
        if stop > start:
            row = arrays.row_names[arrays.columns.indices[start]]
            return f"HiGHS cannot take {product} in constraint {row!r}: neither is binary."
        if (arrays.integral & (arrays.lower < arrays.upper)).any():
            return (
                f"HiGHS cannot take {product}, neither binary, in a model with integer variables."
            )
        if has_binary.any():
            break
    if len(pairs) and not has_binary.any() and not _is_convex(hessian(arrays)):
        shape = "convex" if arrays.sense == 1 else "concave"
        return f"HiGHS cannot take this quadratic objective: it is not {shape}."
    return ""


def hessian(arrays: ProgramArrays) -> Any:
    """The symmetric Q with quadratic cost xᵀQx/2."""
    size = arrays.num_variables
    first, second = arrays.pairs.T
    half = sparse.csc_array((arrays.costs[size:], (first, second)), shape=(size, size))
    return half + half.T


def _is_convex(matrix: Any) -> bool:
    # Elimination along the diagonal leaves positive pivots only if the matrix is positive definite.
    diagonal = matrix.diagonal()
    touched = np.flatnonzero(abs(matrix).sum(axis=0))
    if (diagonal[touched] <= 0).any():
        return False
    lifted = matrix + sparse.diags_array(np.where(diagonal > 0, 1e-9 * diagonal, 1.0))
    try:
        factors = splu(sparse.csc_array(lifted), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def linearize(arrays: ProgramArrays) -> ProgramArrays:
    """The program with a variable z for each product of a binary b and a y in [L, U].

    ``L·b ≤ z ≤ U·b`` and ``L·(1 − b) ≤ y − z ≤ U·(1 − b)`` hold only where z = b·y.
    """
    count, width = len(arrays.pairs), len(arrays.costs)
    if not count:
        return arrays
    in_order = arrays.binary[arrays.pairs[:, :1]]
    bit, other = np.where(in_order, arrays.pairs, arrays.pairs[:, ::-1]).T
    low, high = arrays.lower[other], arrays.upper[other]
    b, y, z = (selection(c, width).T for c in (bit, other, np.arange(width - count, width)))
    low_b, high_b = sparse.diags_array(low) @ b, sparse.diags_array(high) @ b
    links = [low_b - z, z - high_b, z - y - low_b, y - z + high_b]
    linear = ProgramArrays.build(
        names=[*arrays.names, *["product"] * count],
        lower=np.r_[arrays.lower, np.minimum(low, 0)],
        upper=np.r_[arrays.upper, np.maximum(high, 0)],
        integral=arrays.terms_within(arrays.integral),
        costs=arrays.costs,
        constant=arrays.constant,
        rows=sparse.vstack([arrays.rows, *links]),
        row_lower=np.r_[arrays.row_lower, np.full(4 * count, -np.inf)],
        row_upper=np.r_[arrays.row_upper, np.zeros(2 * count), -low, high],
        row_names=[*arrays.row_names, *["product"] * (4 * count)],
    )
    tolerance = np.r_[arrays.row_tolerance, linear.row_tolerance[arrays.num_rows :]]
    return replace(linear, row_tolerance=tolerance)
