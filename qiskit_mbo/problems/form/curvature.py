"""Derivatives, and which costs and quadratic rows are convex."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, row_sums

# How negative an eigenvalue may be, once the diagonal is 1, and still be rounding error.
PSD_TOLERANCE = 1e-10
# Up to this size, and above this share of entries, dense factors are quicker than sparse ones.
_DENSE_SIZE = 100
_DENSE_SHARE = 0.05
# More variables than this, tied by products in one row, are too many for dense eigenvectors.
_MAX_COMPONENT = 1200


def hessian(pairs: Indices, weights: Floats, size: int) -> sparse.csr_array:
    """The symmetric H for which Σ weight·uᵢuⱼ over the ``pairs`` is uᵀHu / 2."""
    half = sparse.csr_array((weights, (pairs[:, 0], pairs[:, 1])), shape=(size, size))
    return sparse.csr_array(half + half.T)


def cost_hessian(arrays: ProgramArrays) -> sparse.csr_array:
    return hessian(arrays.pairs, arrays.costs[arrays.num_variables :], arrays.num_variables)


def jacobian(arrays: ProgramArrays, point: Floats) -> sparse.coo_array:
    """The gradient of each row. Entries at the same place add up."""
    size, owner, rows = arrays.num_variables, entry_rows(arrays.rows), arrays.rows
    linear = rows.indices < size
    factors = arrays.pairs[rows.indices[~linear] - size]
    slopes = np.append(rows.data[linear], rows.data[~linear, None] * point[factors[:, ::-1]])
    lines = np.append(owner[linear], np.repeat(owner[~linear], 2))
    places = lines, np.concatenate([rows.indices[linear], factors.ravel()])
    return sparse.coo_array((slopes, places), shape=(arrays.num_rows, size))


def gradient(arrays: ProgramArrays, weights: Floats, point: Floats) -> Floats:
    """The gradient of ``weights @ terms``."""
    size, (first, second) = arrays.num_variables, arrays.pairs.T
    slopes = weights[:size] + np.bincount(first, weights[size:] * point[second], size)
    return slopes + np.bincount(second, weights[size:] * point[first], size)


def linearized(arrays: ProgramArrays, point: Floats) -> ProgramArrays:
    """The first-order expansion about ``point``. It is exact for a product with a fixed factor."""
    rows, costs = jacobian(arrays, point).tocsr(), gradient(arrays, arrays.costs, point)
    # The expansion of xy about (a, b) is bx + ay − ab.
    constants = np.append(0 * point, -point[arrays.pairs].prod(axis=1))
    floors, ceilings = np.array(arrays.limits) - arrays.rows @ constants
    linear = replace(arrays, pairs=arrays.pairs[:0], costs=costs, rows=rows)
    constant = arrays.constant + float(arrays.costs @ constants)
    return replace(linear, constant=constant, row_lower=floors, row_upper=ceilings)


def is_psd(matrix: sparse.csr_array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, whatever the units of its variables.

    A connected component with a dominant diagonal needs no factorization. The others get a
    Cholesky factorization, which is sparse if they are.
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
    doubtful = np.isin(labels, labels[is_doubtful])
    unit, size = unit[doubtful][:, doubtful], doubtful.sum()
    shifted = sparse.csc_array(unit + PSD_TOLERANCE * np.sqrt(size) * sparse.eye_array(size))
    try:
        if size <= _DENSE_SIZE or unit.nnz > _DENSE_SHARE * size**2:
            linalg.cholesky(shifted.toarray(), overwrite_a=True, check_finite=False)
            return True
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (linalg.LinAlgError, RuntimeError):
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


class Squares(NamedTuple):
    """Quadratic forms as sums: form ``owner[k]`` has the term ``weights[k]·(vectors[k] @ z)²``."""

    owner: Indices
    weights: Floats
    vectors: sparse.csr_array


class Cones(NamedTuple):
    """Quadratic rows as second-order cones, ``u[0] ≥ ‖u[1:]‖``, with ``u = matrix @ z + offset``.

    Attributes:
        owner: The row of each line of ``matrix``. The lines of one cone follow each other.
        nonconvex: Which rows hold products and are no cone.
    """

    matrix: sparse.csr_array
    offset: Floats
    owner: Indices
    nonconvex: Mask


def sum_of_squares(forms: sparse.csr_array, pairs: Indices, size: int) -> Squares:
    """Diagonalize each line of coefficients of the ``pairs``, by connected component.

    A form with too large a component gets one weight that is NaN.
    """
    keys = entry_rows(forms)[:, None] * size + pairs[forms.indices]
    nodes, ends = np.unique(keys, return_inverse=True)
    first, second = ends.reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(nodes),) * 2)
    labels = connected_components(graph, directed=False)[1]
    widths = np.bincount(labels)[labels]
    order = np.lexsort((labels, widths))
    rank = np.argsort(order)
    weights, columns, values = [np.zeros(0)], [order[:0]], [np.zeros(0)]
    for width in np.unique(widths[widths <= _MAX_COMPONENT]):
        members, own = order[widths[order] == width], widths[first] == width
        one, other = (rank[end[own]] - rank[members[0]] for end in (first, second))
        halves = np.zeros((len(members) // width, width, width))
        np.add.at(halves, (one // width, one % width, other % width), forms.data[own] / 2)
        spectrum, vectors = np.linalg.eigh(halves + halves.mT)
        is_noise = np.abs(spectrum) <= PSD_TOLERANCE * np.abs(spectrum).max(axis=1, keepdims=True)
        weights.append(np.where(is_noise, 0.0, spectrum).ravel())
        columns.append(np.repeat(nodes[members].reshape(-1, width) % size, width, axis=0).ravel())
        values.append(vectors.mT.ravel())
    lengths = np.where(widths <= _MAX_COMPONENT, widths, 0)[order]
    stored = np.concatenate(values), np.concatenate(columns), np.r_[0, np.cumsum(lengths)]
    weight = np.concatenate([*weights, np.full(np.count_nonzero(lengths == 0), np.nan)])
    lines, kept = sparse.csr_array(stored, shape=(len(nodes), size)), weight != 0
    return Squares(nodes[order][kept] // size, weight[kept], lines if kept.all() else lines[kept])


def find_cones(arrays: ProgramArrays) -> Cones:
    """Write each convex quadratic row as a cone. The arrays should be well scaled.

    With its squares completed, an inequality reads ``Σ λₖ(vₖ·z + sₖ)² + rest·z + level ≤ 0``. It
    is convex if no λ is negative. With one negative λ, no rest and a level of 0 or more, it is
    two cones tip to tip, and convex if the bounds leave only one. Rotated cones such as
    ``x² ≤ t·b`` and hyperbolas such as ``x·y ≥ 1`` are of that form.
    """
    size, count, sign = arrays.num_variables, arrays.num_rows, arrays.row_signs
    is_quadratic, signed = arrays.quadratic_rows, arrays.rows.copy()
    signed.data *= (sign * is_quadratic)[entry_rows(signed)]
    signed.eliminate_zeros()
    owner, weights, vectors = sum_of_squares(signed[:, size:], arrays.pairs, size)
    linear = signed[:, :size]

    def by_row(values: Floats | Mask) -> Floats:
        return np.bincount(owner, values, count).astype(float)

    along = (linear[owner] * vectors).sum(axis=1)
    length = row_sums(linear, linear.data**2)
    is_spanned = length - by_row(along**2) <= 1e-13 * length
    shift = along / (2 * weights) * is_spanned[owner]
    limit = np.where(sign > 0, arrays.row_upper, -arrays.row_lower)
    level = -limit - by_row(weights * shift**2)
    level[np.abs(level) <= 1e-13 * by_row(np.abs(weights) * shift**2)] = 0.0
    with np.errstate(invalid="ignore"):
        ends = np.array(arrays.bounds)[:, vectors.indices] * vectors.data
    ends = np.sort(np.where(vectors.data == 0, 0.0, ends), axis=0)
    least, most = (row_sums(vectors, end) + shift for end in ends)
    # The two cones are 2√level apart, so the bounds may reach some way into the gap.
    gap = np.sqrt(np.maximum(level[owner], 0) / np.abs(weights)) * 0.999 + 1e-12
    side = np.where(weights > 0, 1.0, np.where(least >= -gap, 1.0, -1.0 * (most <= gap)))
    negatives, is_open = by_row(weights < 0), is_quadratic & (sign != 0)
    is_open &= by_row(np.isnan(weights) | (side == 0)) == 0
    is_cone = is_open & (negatives == 1) & is_spanned & (level >= 0)
    is_ball = is_open & (negatives == 0) & is_spanned
    is_bowl = is_open & (negatives == 0) & ~is_spanned
    has_radius, is_convex = is_cone | is_ball, is_cone | is_ball | is_bowl
    kept, roots, bowls = is_convex[owner], side * np.sqrt(np.abs(weights)), linear[is_bowl]
    radii = (np.where(is_ball, -np.sign(level), 1.0) * np.sqrt(np.abs(level)))[has_radius]
    # Each part has lines, their offsets and their rows: first the squares, then the constants.
    # A bowl ‖u‖² ≤ t is the cone (t + 1)/2 ≥ ‖(t − 1)/2, u‖.
    parts = [
        ((vectors * roots[:, None]).tocsr()[kept], (roots * shift)[kept], owner[kept]),
        (sparse.csr_array((len(radii), size)), radii, np.flatnonzero(has_radius)),
        *((bowls / -2, (limit[is_bowl] + k) / 2, np.flatnonzero(is_bowl)) for k in (1, -1)),
    ]
    is_head = np.r_[weights[kept] < 0, is_ball[has_radius], np.repeat([1, 0], bowls.shape[0])]
    lines, offsets, owners = zip(*parts, strict=True)
    owner, offset = np.concatenate(owners), np.concatenate(offsets)
    order = np.lexsort((is_head == 0, owner))
    matrix = sparse.csr_array(sparse.vstack(lines, format="csr"))
    return Cones(matrix[order], offset[order], owner[order], is_quadratic & ~is_convex)
