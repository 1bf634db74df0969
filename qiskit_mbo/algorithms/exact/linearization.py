"""Products of variables, in the forms that HiGHS takes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from qiskit_mbo.problems.form.arrays import ProgramArrays, selection
from qiskit_mbo.problems.form.curvature import cost_hessian, is_psd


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
    if len(pairs) and not has_binary.any() and not is_psd(cost_hessian(arrays)):
        shape = "convex" if arrays.sense == 1 else "concave"
        return f"HiGHS cannot take this quadratic objective: it is not {shape}."
    return ""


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
    linear = replace(
        arrays,
        names=np.append(arrays.names, ["product"] * count),
        lower=np.r_[arrays.lower, np.minimum(low, 0)],
        upper=np.r_[arrays.upper, np.maximum(high, 0)],
        integral=arrays.terms_within(arrays.integral),
        pairs=arrays.pairs[:0],
    )
    rows, ceilings = sparse.csr_array(sparse.vstack(links)), np.r_[np.zeros(2 * count), -low, high]
    rows.eliminate_zeros()
    return linear.with_rows(rows, [-np.inf] * 4 * count, ceilings, ["product"] * 4 * count)
