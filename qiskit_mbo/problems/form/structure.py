"""The structure of a program: its ties, products of bits, derivatives and convexity."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, row_sums, selection

# How negative an eigenvalue may be, once the diagonal is 1, and still be rounding error.
PSD_TOLERANCE = 1e-10
# Up to this size, and above this share of entries, dense factors are quicker than sparse ones.
_DENSE_SIZE = 100
_DENSE_SHARE = 0.05
# More variables than this, tied by products in one row, are too many for dense eigenvectors.
_MAX_COMPONENT = 1200


def ties(arrays: ProgramArrays) -> sparse.csr_array:
    """A line for each row and then for each product, marking the variables in it."""
    members = arrays.term_members
    return sparse.vstack([arrays.row_sizes @ members, members[arrays.num_variables :]], "csr")


def independent_groups(arrays: ProgramArrays, variables: Indices) -> list[Indices]:
    """Split ``variables`` into groups that do not affect each other while the rest stay fixed."""
    if not len(variables):
        return []
    if arrays.functions:
        return [variables]
    labels = group_labels(ties(arrays)[:, variables])
    order = np.argsort(labels, kind="stable")
    return np.split(variables[order], np.flatnonzero(np.diff(labels[order])) + 1)


def group_labels(tied: sparse.csr_array) -> Indices:
    """For each column of a sparse matrix, the number of the group that its lines tie it to."""
    entries, (height, width) = sparse.coo_array(tied), tied.shape
    links = entries.data, (entries.col, width + entries.row)
    graph = sparse.csr_array(links, shape=(width + height,) * 2)
    return connected_components(graph, directed=False)[1][:width].astype(np.intp)


def distinct_columns(bits: Bits) -> tuple[Indices, Indices]:
    """Where each distinct string first stands, in sorted order, and which of them each one is."""
    if not len(bits):
        return np.zeros(1, dtype=np.intp), np.zeros(bits.shape[1], dtype=np.intp)
    packed = np.ascontiguousarray(np.packbits(bits, axis=0).T)
    width = packed.shape[1]
    keys = packed.view(f">u{width}" if width in (1, 2, 4, 8) else f"V{width}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@dataclass(frozen=True)
class Products:
    """The variables that are products of bits, each after its two factors, and their rows.

    They hold the terms of degree three and more. Each is a continuous ``w`` with a row
    ``w − a·b = 0``, where ``a`` and ``b`` are bits or such variables. That takes no qubit, and any
    code that is right for quadratic rows is right for it. Code that has to be fast looks them up.
    """

    arrays: ProgramArrays
    variables: Indices
    factors: Indices
    rows: Indices

    @classmethod
    def of(cls, arrays: ProgramArrays) -> "Products | None":
        """Those of a program, or ``None`` if it has none."""
        size, matrix = arrays.num_variables, arrays.rows
        is_zero = (arrays.row_lower == 0) & (arrays.row_upper == 0)
        rows = np.flatnonzero(is_zero & (np.diff(matrix.indptr) == 2))
        entries = matrix.indptr[rows, None] + np.arange(2)
        variables, terms = np.sort(matrix.indices[entries], axis=1).astype(np.intp).T
        is_open = ~arrays.integral & (arrays.lower <= 0) & (arrays.upper >= 1)
        fits = (variables < size) & (terms >= size) & (matrix.data[entries].sum(axis=1) == 0)
        fits[fits] = is_open[variables[fits]]
        rows, variables, factors = rows[fits], variables[fits], arrays.pairs[terms[fits] - size]
        known, order = arrays.binary.copy(), list[int]()
        while len(ready := np.flatnonzero(known[factors].all(axis=1) & ~known[variables])):
            order += ready[np.unique(variables[ready], return_index=True)[1]].tolist()
            known[variables[ready]] = True
        return cls(arrays, variables[order], factors[order], rows[order]) if order else None

    def fill(self, points: Floats | Bits) -> None:
        """Set the products in a point, or in a matrix with a point in each column."""
        for variable, (a, b) in zip(self.variables.tolist(), self.factors.tolist(), strict=True):
            points[variable] = points[a] * points[b]

    def extended(self, bits: Bits) -> Bits:
        """The bits, which are the first variables, and below them the products in their order."""
        values = np.zeros((self.arrays.num_variables, *bits.shape[1:]), np.uint8)
        values[: len(bits)] = bits
        self.fill(values)
        return np.concatenate([bits, values[np.sort(self.variables)]])

    def as_binaries(self) -> ProgramArrays:
        """The same program, with the products declared binary."""
        arrays = self.arrays
        lower, upper, integral = arrays.lower.copy(), arrays.upper.copy(), arrays.integral.copy()
        lower[self.variables], upper[self.variables], integral[self.variables] = 0, 1, True
        return replace(arrays, lower=lower, upper=upper, integral=integral)


@dataclass(frozen=True)
class Polynomial:
    """A program with its products multiplied out, over the same variables and rows.

    ``costs`` and ``rows`` go over the variables and then the monomials. Monomial ``k`` is the
    product of ``factors[starts[k]:starts[k + 1]]``, and only one of two factors can repeat a
    variable. The variables that stand for products, and their rows, have no entries.
    """

    starts: Indices
    factors: Indices
    costs: Floats
    rows: sparse.csr_array
    products: Products | None

    @classmethod
    def of(cls, arrays: ProgramArrays) -> "Polynomial":
        if (products := Products.of(arrays)) is None:
            starts = 2 * np.arange(len(arrays.pairs) + 1)
            return cls(starts, arrays.pairs.ravel(), arrays.costs, arrays.rows, None)
        size, binary = arrays.num_variables, arrays.binary.tolist()
        terms: list[tuple[int, ...]] = [(index,) for index in range(size)]
        places = {term: index for index, term in enumerate(terms)}

        def times(a: int, b: int) -> tuple[int, ...]:
            is_square = a == b and not binary[terms[a][0]]
            return (a, a) if is_square else tuple(sorted({*terms[a], *terms[b]}))

        for variable, pair in zip(products.variables, products.factors.tolist(), strict=True):
            terms[variable] = times(*pair)
        terms += [times(*pair) for pair in arrays.pairs.tolist()]
        columns = np.array([places.setdefault(term, len(places)) for term in terms])
        merge, monomials = selection(columns, len(places)).T, list(places)[size:]
        starts = np.cumsum([0, *map(len, monomials)], dtype=np.intp)
        factors = np.fromiter(chain.from_iterable(monomials), np.intp)
        rows = sparse.csr_array(arrays.rows @ merge).sorted_indices()
        return cls(starts, factors, arrays.costs @ merge, rows, products)


def has_free_y(arrays: ProgramArrays) -> bool:
    """Whether any continuous variable is more than a product of bits."""
    count = int((~arrays.integral).sum())
    return bool(count) and ((products := Products.of(arrays)) is None or len(products.rows) < count)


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
