"""The subproblem in the form that the simplex method takes.

Minimize ``c·v + vᵀHv / 2`` subject to ``Av = 0`` and ``lower ≤ v ≤ upper``. A row with several
continuous variables gets a slack variable. Each row of the program is then a *limit* on one
variable, which becomes a bound once the bits are known. So the bits move only bounds and costs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.problems.form.activity import propagated
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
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


@dataclass(frozen=True)
class StandardForm:
    """The variables and rows are sorted into independent blocks, with the slacks last in each.

    Attributes:
        first_variable: Where each block's variables begin, and ``first_row`` its rows.
        starts: How many starting points each block gets: several if it is not convex.
        place: Where each continuous variable of the program is.
        envelope: Each line of ``H`` from its first entry to its last, zeros included.
        band: For each line, the columns that this spans, and where column 0 would be in it.
        spare_curvature: A diagonal that can be taken off ``H`` and leave it convex.
        first_limit: Where each variable's limits begin in ``floor`` and ``ceiling``.
        shifts: What each bit adds to each limited sum, and then to each variable's cost.
        dependents: The variables whose limits or cost each bit moves.
        violation_price: The cost of the variables that are ``is_elastic``, or 0 if none may be.
        has_cuts: Whether the duals at one string give a bound that is linear in the bits.
    """

    first_variable: Indices
    first_row: Indices
    starts: Indices
    block: Indices
    place: Indices
    matrix: sparse.csr_array
    envelope: Floats
    band: Indices
    spare_curvature: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    tolerance: Floats
    first_limit: Indices
    floor: Floats
    ceiling: Floats
    shifts: sparse.csr_array
    dependents: sparse.csr_array
    only_bit: Indices
    is_elastic: Mask
    violation_price: float
    has_cuts: bool


def standard_form(arrays: ProgramArrays, *, elastic: bool = False) -> StandardForm | None:
    """The form of a scaled program with linear rows, or ``None`` if it is too large.

    In the ``elastic`` form every row may be passed at a price, so any bits have a solution.
    """
    size, bits = arrays.num_variables, int(arrays.integral.sum())
    on_y, products = sparse.csr_array(arrays.rows[:, bits:size]), cost_hessian(arrays)
    counts = np.diff(on_y.indptr)
    shared, lone = np.flatnonzero(counts > 1), np.flatnonzero(counts == 1)
    own = sparse.eye_array(len(shared), format="csc")
    has_floor, has_ceiling = np.isfinite([arrays.row_lower, arrays.row_upper])[:, shared] & elastic
    matrix = sparse.hstack([-on_y[shared], -own[:, has_floor], own[:, has_ceiling], own], "csr")
    num_y, count = size - bits, matrix.shape[1]
    hessian = sparse.csr_array(products[bits:, bits:])
    hessian.resize((count, count))

    labels = group_labels(sparse.vstack([matrix, abs(hessian)]))
    order = np.argsort(labels, kind="stable")
    place, slack_place = np.split(np.argsort(order), [count - len(shared)])
    place, elastic_place = np.split(place, [num_y])
    block, first_variable = labels[order], np.r_[0, np.cumsum(np.bincount(labels))]
    first_row = np.searchsorted(np.sort(slack_place), first_variable)
    hessian = sparse.csr_array(hessian[order][:, order].sorted_indices())
    band = _band(hessian)
    if (
        np.bincount(block, band[:, 1] > 0).max(initial=0) > MAX_CURVED
        or (np.diff(first_row) ** 2).sum() + (band[:, 1] - band[:, 0]).sum() > MAX_NUMBERS
    ):
        return None
    envelope = np.zeros((band[:, 1] - band[:, 0]).sum())
    envelope[band[entry_rows(hessian), 2] + hessian.indices] = hessian.data
    starts, spare_curvature = _convexity(hessian, first_variable)

    # A row with one continuous variable is divided by that variable's coefficient.
    rows, owner = np.r_[shared, lone], np.r_[slack_place, place[on_y.indices[on_y.indptr[lone]]]]
    factor = np.r_[np.ones(len(shared)), 1 / on_y.data[on_y.indptr[lone]]]
    rows, factor, owner = (each[np.argsort(owner, kind="stable")] for each in (rows, factor, owner))
    floor, ceiling = np.sort([arrays.row_lower[rows] * factor, arrays.row_upper[rows] * factor], 0)
    spread = sparse.csr_array((np.ones(num_y), (place, np.arange(num_y))), shape=(count, num_y))
    cost_shifts = sparse.csr_array(spread @ products[bits:, :bits])
    limit_shifts = sparse.diags_array(factor) @ arrays.rows[rows][:, :bits]
    shifts = sparse.csr_array(sparse.vstack([limit_shifts, cost_shifts]))
    moved = np.r_[owner, np.arange(count)][entry_rows(shifts)]
    depends = sparse.csr_array((np.ones(len(moved)), (moved, shifts.indices)), shape=(count, bits))
    only_bit = np.where(np.diff(depends.indptr) > 1, MANY_BITS, NO_BIT)
    single = np.flatnonzero(np.diff(depends.indptr) == 1)
    only_bit[single] = depends.indices[depends.indptr[single]]

    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    lower[place], upper[place], lower[elastic_place] = arrays.lower[bits:], arrays.upper[bits:], 0
    slopes = abs(arrays.costs[:size]) + abs(products).sum(axis=1)
    price = _VIOLATION_PRICE * float(slopes.max(initial=1.0)) * elastic
    cost = spread @ arrays.costs[bits:size]
    cost[elastic_place] = price
    tolerance = np.full(count, _PRIMAL_TOLERANCE)
    allowed = 0.01 * arrays.row_tolerance
    np.minimum.at(tolerance, slack_place, allowed[shared])
    np.minimum.at(tolerance, place[on_y.indices], allowed[entry_rows(on_y)] / np.abs(on_y.data))
    has_moving_cost = (only_bit == MANY_BITS) & (np.diff(cost_shifts.indptr) > 0)
    return StandardForm(
        first_variable=first_variable,
        first_row=first_row,
        starts=starts,
        block=block,
        place=place,
        matrix=sparse.csr_array(matrix[np.argsort(slack_place)][:, order]),
        envelope=envelope,
        band=band,
        spare_curvature=spare_curvature,
        cost=cost,
        lower=lower,
        upper=upper,
        tolerance=tolerance,
        first_limit=np.searchsorted(owner, np.arange(count + 1)),
        floor=floor,
        ceiling=ceiling,
        shifts=shifts,
        dependents=sparse.csr_array(depends.T),
        only_bit=only_bit,
        is_elastic=np.isin(np.arange(count), elastic_place),
        violation_price=price,
        has_cuts=not ((starts > 1).any() or has_moving_cost.any()),
    )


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
        if is_psd(square):
            roots = np.sqrt(spare[mixed])
            least = np.linalg.eigvalsh(square.toarray() / roots / roots[:, None])[0]
            spare[mixed] *= max(least - 1e-12, 0.0)
        else:
            starts[block], spare[own] = min(2 + 2 * len(own), _MAX_STARTS), 0.0
    return starts, spare
