"""Convex quadratic rows and second-order cones: recognizing them, and solving with Clarabel."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._types import Clock, Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.curvature import PSD_TOLERANCE, cost_hessian
from qiskit_mbo.problems.form.highs_model import GRACE

# More variables than this, tied by products in one row, are too many for dense eigenvectors.
_MAX_COMPONENT = 1200
# A limit this far off in scaled units spoils an interior-point method, and seldom binds.
_FAR = 1e5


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
    size, count = arrays.num_variables, arrays.num_rows
    sign = 1.0 * np.isfinite(arrays.row_upper) - np.isfinite(arrays.row_lower)
    is_quadratic = arrays.quadratic_rows
    signed = arrays.rows.copy()
    signed.data *= (sign * is_quadratic)[entry_rows(signed)]
    signed.eliminate_zeros()
    owner, weights, vectors = sum_of_squares(signed[:, size:], arrays.pairs, size)
    linear, line = signed[:, :size], entry_rows(vectors)

    def by_row(values: Floats | Mask) -> Floats:
        return np.bincount(owner, values, count).astype(float)

    along = (linear[owner] * vectors).sum(axis=1)
    length = np.bincount(entry_rows(linear), linear.data**2, count)
    is_spanned = length - by_row(along**2) <= 1e-13 * length
    shift = along / (2 * weights) * is_spanned[owner]
    limit = np.where(sign > 0, arrays.row_upper, -arrays.row_lower)
    level = -limit - by_row(weights * shift**2)
    level[np.abs(level) <= 1e-13 * by_row(np.abs(weights) * shift**2)] = 0.0
    with np.errstate(invalid="ignore"):
        ends = np.array([arrays.lower, arrays.upper])[:, vectors.indices] * vectors.data
    ends = np.sort(np.where(vectors.data == 0, 0.0, ends), axis=0)
    least, most = (np.bincount(line, end, len(owner)) + shift for end in ends)
    # The two cones are 2√level apart, so the bounds may reach some way into the gap.
    gap = np.sqrt(np.maximum(level[owner], 0) / np.abs(weights)) * 0.999 + 1e-12
    side = np.where(weights > 0, 1.0, np.where(least >= -gap, 1.0, -1.0 * (most <= gap)))
    negatives, is_open = by_row(weights < 0), is_quadratic & (sign != 0)
    is_open &= by_row(np.isnan(weights) | (side == 0)) == 0
    is_cone = is_open & (negatives == 1) & is_spanned & (level >= 0)
    is_ball = is_open & (negatives == 0) & is_spanned
    is_bowl = is_open & (negatives == 0) & ~is_spanned
    kept = (is_cone | is_ball | is_bowl)[owner]
    roots, round_rows, bowls = side * np.sqrt(np.abs(weights)), is_cone | is_ball, linear[is_bowl]
    # A bowl ‖u‖² ≤ t is the cone (t + 1)/2 ≥ ‖(t − 1)/2, u‖.
    radius = np.where(is_ball, -np.sign(level), 1.0) * np.sqrt(np.abs(level))
    parts = [
        ((vectors * roots[:, None]).tocsr()[kept], (roots * shift)[kept], owner[kept]),
        (
            sparse.csr_array((round_rows.sum(), size)),
            radius[round_rows],
            np.flatnonzero(round_rows),
        ),
        *((bowls / -2, (limit[is_bowl] + k) / 2, np.flatnonzero(is_bowl)) for k in (1, -1)),
    ]
    is_head = np.r_[weights[kept] < 0, is_ball[round_rows], np.repeat([1, 0], bowls.shape[0])]
    lines, offsets, owners = zip(*parts, strict=True)
    order = np.lexsort((is_head == 0, np.concatenate(owners)))
    return Cones(
        sparse.csr_array(sparse.vstack(lines, format="csr"))[order],
        np.concatenate(offsets)[order],
        np.concatenate(owners)[order],
        is_quadratic & ~(round_rows | is_bowl),
    )


class ConicSolution(NamedTuple):
    """``point`` is a direction of endless descent if ``is_ray``.

    ``gap`` is how far the cost may be above the least, by the dual residual and complementarity.
    """

    point: Floats
    gap: float
    is_infeasible: bool
    is_ray: bool
    work: float


def solve_conic(
    arrays: ProgramArrays, cones: Cones | None, seconds_left: Clock, far: float = _FAR
) -> ConicSolution:
    """Solve a convex program whose quadratic rows are all among the ``cones``."""
    import clarabel

    size, rows = arrays.num_variables, arrays.rows
    is_linear = np.r_[~arrays.quadratic_rows, np.ones(size, bool)]
    floors, ceilings = np.r_[arrays.row_lower, arrays.lower], np.r_[arrays.row_upper, arrays.upper]
    is_equal = floors == ceilings
    sides = is_equal, ~is_equal & (ceilings < far), ~is_equal & (floors > -far)
    equal, below, above = (np.flatnonzero(is_linear & side) for side in sides)
    chosen, sign = np.r_[equal, below, above], np.ones(len(equal) + len(below) + len(above))
    sign[len(equal) + len(below) :] = -1.0
    lines = sparse.vstack([rows[:, :size], sparse.eye_array(size, format="csr")], format="csr")
    matrix = lines[chosen]
    matrix.data *= sign[entry_rows(matrix)]
    limits = np.r_[ceilings[equal], ceilings[below], -floors[above]]
    kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
    if cones is not None:
        matrix = sparse.vstack([matrix, -cones.matrix], format="csr")
        limits, widths = np.r_[limits, cones.offset], np.bincount(cones.owner)
        kinds += map(clarabel.SecondOrderConeT, widths[widths > 0].tolist())
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 100
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    settings.time_limit = max(seconds_left(), GRACE)
    curvature, costs = cost_hessian(arrays), arrays.costs[:size]
    half = sparse.triu(curvature, format="csc")
    found = clarabel.DefaultSolver(half, costs, matrix.tocsc(), limits, kinds, settings).solve()
    point, prices, status = np.nan_to_num(found.x), np.nan_to_num(found.z), str(found.status)
    is_ray, is_infeasible = "DualInfeasible" in status, "PrimalInfeasible" in status
    activity, is_far = lines @ point, np.abs([floors, ceilings]) >= far
    is_passed = is_linear & (is_far & [activity < floors, activity > ceilings]).any(axis=0)
    if far < np.inf and not is_infeasible and (is_ray or is_passed.any()):
        return solve_conic(arrays, cones, seconds_left, np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        residual = np.abs(curvature @ point + costs + prices @ matrix).sum()
        slackness = abs(prices @ (limits - matrix @ point))
        gap = float(residual * abs(point).max(initial=1.0) + slackness)
    work = 3e6 + found.iterations * 200.0 * (matrix.nnz + half.nnz)
    return ConicSolution(point, gap, is_infeasible, is_ray, work)
