"""Hessians, Jacobians and the test of convexity."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows

# How negative an eigenvalue may be, once the diagonal is 1, and still be rounding error.
PSD_TOLERANCE = 1e-10
# Up to this size, and above this share of entries, dense factors are quicker than sparse ones.
_DENSE_SIZE = 100
_DENSE_SHARE = 0.05


def hessian(pairs: Indices, weights: Floats, size: int) -> sparse.csr_array:
    """The symmetric H for which Σ weight·uᵢuⱼ over the ``pairs`` is uᵀHu / 2."""
    half = sparse.csr_array((weights, (pairs[:, 0], pairs[:, 1])), shape=(size, size))
    return sparse.csr_array(half + half.T)


def cost_hessian(arrays: ProgramArrays) -> sparse.csr_array:
    """The Hessian of a program's cost."""
    return hessian(arrays.pairs, arrays.costs[arrays.num_variables :], arrays.num_variables)


def term_jacobian(arrays: ProgramArrays, point: Floats) -> sparse.csr_array:
    """The gradient of each term. Times ``rows`` or ``costs``, it gives the gradients of those."""
    size, count = arrays.num_variables, len(arrays.pairs)
    values = np.r_[np.ones(size), point[arrays.pairs[:, ::-1]].ravel()]
    columns = np.r_[np.arange(size), arrays.pairs.ravel()]
    starts = np.r_[np.arange(size), size + 2 * np.arange(count + 1)]
    return sparse.csr_array((values, columns, starts), shape=(size + count, size))


def jacobian_entries(arrays: ProgramArrays, point: Floats) -> tuple[Indices, Indices, Floats]:
    """The rows' Jacobian as row, variable and value of each entry. Repeated places add up."""
    size, owner, rows = arrays.num_variables, entry_rows(arrays.rows), arrays.rows
    linear = rows.indices < size
    factors = arrays.pairs[rows.indices[~linear] - size]
    slopes = rows.data[~linear, None] * point[factors[:, ::-1]]
    return (
        np.concatenate([owner[linear], np.repeat(owner[~linear], 2)]),
        np.concatenate([rows.indices[linear], factors.ravel()]),
        np.concatenate([rows.data[linear], slopes.ravel()]),
    )


def gradient(arrays: ProgramArrays, weights: Floats, point: Floats) -> Floats:
    """The gradient of ``weights @ terms``."""
    size, (first, second) = arrays.num_variables, arrays.pairs.T
    slopes = weights[:size] + np.bincount(first, weights[size:] * point[second], size)
    return slopes + np.bincount(second, weights[size:] * point[first], size)


def is_psd(matrix: sparse.csr_array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, whatever the units of its variables.

    A connected component with a dominant diagonal needs no factorization. The others get a
    Cholesky factorization, which is sparse where they are.
    """
    diagonal, owner = matrix.diagonal(), entry_rows(matrix)
    if (diagonal < 0).any() or matrix.data[diagonal[owner] == 0].any():
        return False
    roots = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values = matrix.data / roots[owner] / roots[matrix.indices]
    if (np.abs(values) > 1 + PSD_TOLERANCE).any():
        return False
    is_doubtful = np.bincount(owner, np.abs(values), len(roots)) > 2 + PSD_TOLERANCE
    if not is_doubtful.any():
        return True
    unit = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
    labels = connected_components(unit, directed=False)[1]
    sizes, doubtful = np.bincount(labels), np.unique(labels[is_doubtful])
    entries = np.bincount(labels, np.diff(unit.indptr))
    is_dense = (sizes > _DENSE_SIZE) & (entries > _DENSE_SHARE * sizes**2)
    groups = [labels == label for label in doubtful[is_dense[doubtful]]]
    groups.append(np.isin(labels, doubtful[~is_dense[doubtful]]))
    return all(_has_cholesky(unit[group][:, group]) for group in groups if group.any())


def _has_cholesky(unit: sparse.csr_array) -> bool:
    size = unit.shape[0]
    shifted = sparse.csc_array(unit + PSD_TOLERANCE * np.sqrt(size) * sparse.eye_array(size))
    try:
        if size <= _DENSE_SIZE or unit.nnz > _DENSE_SHARE * size**2:
            linalg.cholesky(shifted.toarray(), overwrite_a=True, check_finite=False)
            return True
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (linalg.LinAlgError, RuntimeError):
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
