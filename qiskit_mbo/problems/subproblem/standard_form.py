"""The subproblem in the form that the simplex method takes.

Minimize ``c·v + vᵀHv / 2`` subject to ``Av = 0`` and ``lower ≤ v ≤ upper``. A row with several
continuous variables gets a slack variable. Each row of the program is then a *limit* on one
variable, which becomes a bound once the bits are known. So the bits move only bounds and costs.
"""

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.form.activity import propagated
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, selection
from qiskit_mbo.problems.form.curvature import cost_hessian, is_psd
from qiskit_mbo.problems.form.structure import group_labels

#: The most entries of all basis inverses, which are dense, and of the Hessian's envelope.
MAX_NUMBERS = 6_000_000
#: The most variables with products in one block. The reduced Hessian of those is dense.
MAX_CURVED = 1000
#: In ``only_bit``, for a variable that depends on no bit and for one that depends on several.
NO_BIT, MANY_BITS = -1, -2

# A unit of violation in the elastic form costs this many times the steepest slope.
_VIOLATION_PRICE = 1e4
# In scaled units. A variable's is smaller where a row of the user's asks for that.
_PRIMAL_TOLERANCE = 1e-9
_MAX_STARTS = 12


class StandardForm:
    """Of a scaled program with linear rows, in independent blocks with the slacks last in each.

    In the ``elastic`` form every row may be passed at a price, so that any bits have a solution.

    Attributes:
        first_variable: Where each block's variables begin, and ``first_row`` its rows.
        place: Where each continuous variable of the program is.
        band: For each line of ``H``, the columns from its first entry to its last, and where
            column 0 would be if those ranges were stored one after another.
        first_limit: Where each variable's limits begin in ``floor`` and ``ceiling``.
        leeway: How far the user's rows let those be passed. Less proves no infeasibility.
        shifts: What each bit adds to each limited sum, and then to each variable's cost.
        depends: The bits that move each variable's limits or cost.
        starts: How many starting points each block gets: several if it is not convex.
        spare_curvature: A diagonal that can be taken off ``H`` and leave it convex.
        has_cuts: Whether the duals at one string give a bound that is linear in the bits.
        fits: Whether it is small enough for the solver.
    """

    def __init__(self, arrays: ProgramArrays, *, elastic: bool = False) -> None:
        size, bits = arrays.num_variables, int(arrays.integral.sum())
        on_y, products = sparse.csr_array(arrays.rows[:, bits:size]), cost_hessian(arrays)
        shared = np.flatnonzero(np.diff(on_y.indptr) > 1)
        own = sparse.eye_array(len(shared), format="csc")
        under, over = np.isfinite([arrays.row_lower, arrays.row_upper])[:, shared] & elastic
        matrix = sparse.hstack([-on_y[shared], -own[:, under], own[:, over], own], "csr")
        count = matrix.shape[1]
        own_y = sparse.eye_array(size - bits, count, format="csr")
        hessian = sparse.csr_array(own_y.T @ products[bits:, bits:] @ own_y)

        labels = group_labels(sparse.vstack([matrix, abs(hessian)]))
        order = np.argsort(labels, kind="stable")
        places = np.argsort(order)
        self.place, breaches, slacks = np.split(places, [size - bits, count - len(shared)])
        self.block, self.first_variable = labels[order], np.r_[0, np.cumsum(np.bincount(labels))]
        self.first_row = np.searchsorted(np.sort(slacks), self.first_variable)
        self.matrix = sparse.csr_array(matrix[np.argsort(slacks)][:, order])
        self.hessian = sparse.csr_array(hessian[order][:, order].sorted_indices())
        self.band = band = _band(self.hessian)
        numbers = (np.diff(self.first_row) ** 2).sum() + (band[:, 1] - band[:, 0]).sum()
        self.num_curved = np.bincount(self.block, band[:, 1] > 0)
        self.fits = numbers <= MAX_NUMBERS and self.num_curved.max(initial=0) <= MAX_CURVED

        spread = selection(self.place, count)
        self.lower, self.upper = np.full(count, -np.inf), np.full(count, np.inf)
        self.lower[self.place], self.upper[self.place] = arrays.lower[bits:], arrays.upper[bits:]
        slopes = abs(arrays.costs[:size]) + abs(products).sum(axis=1)
        self.violation_price = _VIOLATION_PRICE * float(slopes.max(initial=1.0)) * elastic
        self.cost, self.is_elastic = spread @ arrays.costs[bits:size], np.zeros(count, np.uint8)
        self.cost[breaches] = self.violation_price
        self.lower[breaches], self.is_elastic[breaches] = 0.0, True
        self.tolerance, allowed = np.full(count, _PRIMAL_TOLERANCE), 0.01 * arrays.row_tolerance
        own_share = allowed[entry_rows(on_y)] / np.abs(on_y.data)
        np.minimum.at(self.tolerance, slacks, allowed[shared])
        np.minimum.at(self.tolerance, self.place[on_y.indices], own_share)
        self.starts, self.spare_curvature = _convexity(self.hessian, self.first_variable)

        # A row with one continuous variable is divided by that variable's coefficient.
        lone = np.flatnonzero(np.diff(on_y.indptr) == 1)
        owner = np.r_[slacks, self.place[on_y.indices[on_y.indptr[lone]]]]
        order = np.argsort(owner, kind="stable")
        limits, owner = arrays.take_rows(np.r_[shared, lone][order]), owner[order]
        factor = np.r_[np.ones(len(shared)), 1 / on_y.data[on_y.indptr[lone]]][order]
        self.floor, self.ceiling = np.sort([limits.row_lower, limits.row_upper] * factor[None], 0)
        self.first_limit = np.searchsorted(owner, np.arange(count + 1))
        self.leeway = self.tolerance.copy()
        np.maximum.at(self.leeway, owner, limits.row_tolerance * np.abs(factor))
        cost_shifts = sparse.csr_array(spread @ products[bits:, :bits])
        limit_shifts = sparse.diags_array(factor) @ limits.rows[:, :bits]
        self.shifts = sparse.csr_array(sparse.vstack([limit_shifts, cost_shifts]))
        moved = selection(np.r_[owner, np.arange(count)], count)
        self.depends = depends = sparse.csr_array(moved @ abs(self.shifts))
        has_many, single = np.diff(depends.indptr) > 1, np.flatnonzero(np.diff(depends.indptr) == 1)
        self.only_bit = np.where(has_many, MANY_BITS, NO_BIT)
        self.only_bit[single] = depends.indices[depends.indptr[single]]
        self.has_cuts = not ((self.starts > 1).any() or cost_shifts[has_many].nnz)


def disaggregated(arrays: ProgramArrays) -> ProgramArrays:
    """Add ``y ≤ u·x`` for each ``y ≥ 0`` in a row ``Σ a·y ≤ M·x`` whose coefficients are positive.

    Those rows are implied, but they take a closed ``y`` out of the work and make cuts stronger.
    """
    bits, owner, rows = int(arrays.integral.sum()), entry_rows(arrays.rows), arrays.rows
    is_bit, count = rows.indices < bits, arrays.num_rows
    sign = 1.0 * (arrays.row_upper == 0) - (arrays.row_lower == 0)
    signed = rows.data * sign[owner]
    fits = np.where(is_bit, signed < 0, (signed > 0) & (arrays.lower[rows.indices] == 0))
    is_gate = (np.bincount(owner, ~fits, count) == 0) & (np.bincount(owner, is_bit, count) == 1)
    gated = (is_gate & (np.diff(rows.indptr) > 2))[owner] & ~is_bit
    if not gated.any():
        return arrays
    gate = np.bincount(owner, rows.indices * is_bit, count).astype(np.intp)[owner[gated]]
    y, own = rows.indices[gated], sparse.eye_array(len(arrays.costs), format="csr")
    reach = sparse.diags_array(propagated(arrays, 2).upper[y] * 1.001)
    zeros = np.zeros(len(y))
    return arrays.with_rows(own[y] - reach @ own[gate], zeros - np.inf, zeros, arrays.names[y])


def _band(hessian: sparse.csr_array) -> Indices:
    band, used = np.zeros((hessian.shape[0], 3), np.intp), np.flatnonzero(np.diff(hessian.indptr))
    band[used, 0] = hessian.indices[hessian.indptr[used]]
    band[used, 1] = hessian.indices[hessian.indptr[used + 1] - 1] + 1
    band[:, 2] = np.cumsum(band[:, 1] - band[:, 0]) - band[:, 1]
    return band


def _convexity(hessian: sparse.csr_array, first_variable: Indices) -> tuple[Indices, Floats]:
    """The starts of each block, and the spare curvature of each variable."""
    starts, spare = np.ones(len(first_variable) - 1, np.intp), hessian.diagonal()
    is_mixed = (np.diff(hessian.indptr) > (spare != 0)) | (spare < 0)
    for block in np.unique(np.searchsorted(first_variable, np.flatnonzero(is_mixed), "right") - 1):
        own = np.arange(first_variable[block], first_variable[block + 1])
        mixed = own[is_mixed[own]]
        square = sparse.csr_array(hessian[mixed][:, mixed])
        if len(mixed) <= MAX_CURVED and is_psd(square):
            roots = np.sqrt(spare[mixed])
            least = np.linalg.eigvalsh(square.toarray() / roots / roots[:, None])[0]
            spare[mixed] *= max(least - 1e-12, 0.0)
        else:
            starts[block], spare[own] = min(2 + 2 * len(own), _MAX_STARTS), 0.0
    return starts, spare
