"""A mixed program as flat arrays for the compiled solver.

A row with one continuous variable is a *limit*: once the bits are known it is a bound. A row with
several gets a slack variable, which that row then limits. So the bits move only bounds and costs,
and a variable that they fix at zero drops out of the work. Every bound may be passed at a high
price, so there is always a solution, and its prices say which bits stand in the way.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.sparse_lists import SparseLists
from qiskit_mbo.problems.form.structure import group_labels

#: The most numbers in all dense tableaus and Hessians together.
MAX_NUMBERS = 6_000_000
NO_BIT, MANY_BITS = -1, -2

_VIOLATION_PRICE = 1e5
# A variable's own bounds give way after its rows.
_BOUND_FACTOR = 8.0
_MOST_STARTS = 12


class Layout(NamedTuple):
    """Block ``b`` has the variables from ``first[b]``: ``width[b]`` of the ``y``, then its slacks.

    The *sums* are what the bits add to each row, to each variable's cost, and to each bit's cost.

    Attributes:
        starts: How many starts a block that is not convex gets, and else 0.
        table_at: Where the block's rows are in ``matrix``, and ``hessian_at`` likewise, or −1.
        band: The range of each variable's line of the Hessian that is not zero.
        price: What a unit past a variable's bounds costs.
        curvature: A diagonal that leaves the Hessian convex when taken off it.
        only_bit: The bit that a variable's bounds and cost depend on.
        limits: The rows that limit each variable.
        rows: The bits in each row.
        effects: What each bit adds to the sums.
        touches: The variables that depend on each bit.
        step: For a sum of one bit, its coefficient.
    """

    first: Indices
    width: Indices
    starts: Indices
    table_at: Indices
    hessian_at: Indices
    matrix: Floats
    hessian: Floats
    band: Indices
    block: Indices
    lower: Floats
    upper: Floats
    price: Floats
    curvature: Floats
    only_bit: Indices
    limits: SparseLists
    floor: Floats
    ceiling: Floats
    rows: SparseLists
    effects: SparseLists
    touches: SparseLists
    step: Floats


class Laid(NamedTuple):
    """A layout, with its sums at no bits, and the way back: ``y = scale · value[place]``."""

    arrays: ProgramArrays
    layout: Layout
    sums: Floats
    place: Indices
    scale: Floats
    is_on_bits: Mask
    has_cuts: bool


def lay_out(arrays: ProgramArrays) -> Laid | None:
    """``None`` if there are functions or products in rows, or the blocks are too large."""
    size, bits = arrays.num_variables, int(arrays.integral.sum())
    if arrays.functions or (arrays.rows.indices >= size).any():
        return None
    on_y = sparse.csr_array(arrays.rows[:, bits:size])
    counts = np.diff(on_y.indptr)
    shared, lone = np.flatnonzero(counts > 1), np.flatnonzero(counts == 1)
    half = sparse.csr_array((arrays.costs[size:], tuple(arrays.pairs.T)), shape=(size, size))
    products = sparse.csr_array(half + half.T)
    row_scale, scale = _equilibrated(on_y[shared])
    hessian = sparse.csr_array(products[bits:, bits:] * scale * scale[:, None])

    labels = group_labels(
        sparse.vstack([on_y[shared], abs(hessian) + sparse.eye_array(size - bits)])
    )
    labels = np.r_[labels, labels[on_y.indices[on_y.indptr[shared]]]].astype(np.intp)
    order = np.argsort(labels, kind="stable")
    place, slack_place = np.split(np.argsort(order), [size - bits])
    total, width = np.bincount(labels), np.bincount(labels[: size - bits])
    is_curved = np.bincount(labels[: size - bits], np.diff(hessian.indptr)) > 0
    first, table_at, hessian_at = (
        np.r_[0, np.cumsum(each)].astype(np.intp)
        for each in (total, width * (total - width), width**2 * is_curved)
    )
    if table_at[-1] + hessian_at[-1] > MAX_NUMBERS:
        return None
    count, block = len(labels), labels[order]

    def flat(entries: sparse.coo_array, lines: Indices, at: Indices) -> Floats:
        owner, numbers = block[place[entries.col]], np.zeros(at[-1])
        column = place[entries.col] - first[owner]
        numbers[at[owner] + lines[entries.row] * width[owner] + column] = entries.data
        return numbers

    within = np.arange(count) - first[block]
    scaled_rows = sparse.coo_array(on_y[shared] * scale * row_scale[:, None])
    matrix = flat(scaled_rows, (within - width[block])[slack_place], table_at)
    dense = flat(sparse.coo_array(hessian), within[place], hessian_at)

    # Each row is scaled so that its variable has the coefficient 1.
    factor, owner = np.ones(arrays.num_rows), np.full(arrays.num_rows, -1)
    held = on_y.indices[on_y.indptr[lone]]
    factor[shared], owner[shared] = row_scale, slack_place
    factor[lone], owner[lone] = 1 / (on_y.data[on_y.indptr[lone]] * scale[held]), place[held]
    floor, ceiling = np.sort([arrays.row_lower * factor, arrays.row_upper * factor], axis=0)
    limiting = np.flatnonzero(counts)
    limits = _marks(owner[limiting], limiting, (count, arrays.num_rows))
    rows = sparse.csr_array(arrays.rows[:, :bits] * factor[:, None])
    spread = sparse.csr_array((scale, (place, np.arange(len(place)))), shape=(count, len(place)))
    cost_shifts = sparse.csr_array(spread @ products[bits:, :bits])
    effects = sparse.csr_array(sparse.vstack([rows, cost_shifts, products[:bits, :bits]]))
    depends = sparse.csr_array(limits @ abs(rows) + abs(cost_shifts))
    only_bit = np.where(np.diff(depends.indptr) > 1, MANY_BITS, NO_BIT)
    single = np.flatnonzero(np.diff(depends.indptr) == 1)
    only_bit[single] = depends.indices[depends.indptr[single]]

    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    lower[place], upper[place] = arrays.lower[bits:] / scale, arrays.upper[bits:] / scale
    costs = spread @ arrays.costs[bits:size]
    ends = np.abs(np.r_[lower, upper, floor[limiting], ceiling[limiting], rows[limiting].data])
    reach = ends[np.isfinite(ends)].max(initial=1.0)
    slopes = abs(costs) + abs(cost_shifts).sum(axis=1)
    slopes[place] += abs(hessian).sum(axis=1) * reach
    steepest = slopes.max(initial=0.0) or np.abs(arrays.costs).max(initial=0.0) or 1.0
    price = np.full(count, _VIOLATION_PRICE * steepest)
    price[place] *= _BOUND_FACTOR

    band, curvature, starts = np.zeros((count, 2), np.intp), np.zeros(count), 0 * width
    for index in np.flatnonzero(is_curved):
        own = slice(first[index], first[index] + width[index])
        square = dense[hessian_at[index] : hessian_at[index + 1]].reshape(width[index], -1)
        used = square != 0
        band[own] = (
            np.c_[used.argmax(1), width[index] - used[:, ::-1].argmax(1)] * used.any(1)[:, None]
        )
        spare = _spare_diagonal(square)
        curvature[own] = 0.0 if spare is None else spare
        starts[index] = min(2 + 2 * width[index], _MOST_STARTS) if spare is None else 0
    layout = Layout(
        first=first,
        width=width,
        starts=starts,
        table_at=table_at,
        hessian_at=np.where(is_curved, hessian_at[:-1], -1),
        matrix=matrix,
        hessian=dense,
        band=band,
        block=block,
        lower=lower,
        upper=upper,
        price=price,
        curvature=curvature,
        only_bit=only_bit,
        limits=SparseLists.of(limits),
        floor=floor.copy(),
        ceiling=ceiling.copy(),
        rows=SparseLists.of(rows),
        effects=SparseLists.of(effects.T),
        touches=SparseLists.of(depends.T),
        step=np.asarray(effects.sum(axis=1), dtype=float),
    )
    sums = np.r_[np.zeros(arrays.num_rows), costs, arrays.costs[:bits]]
    moves_cost = (only_bit == MANY_BITS) & (np.diff(cost_shifts.indptr) > 0)
    return Laid(
        arrays, layout, sums, place, scale, counts == 0, not (starts.any() or moves_cost.any())
    )


def _marks(lines: Indices, others: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(lines)), (lines, others)), shape=shape)


def _equilibrated(matrix: sparse.csr_array) -> tuple[Floats, Floats]:
    """Powers of two for the rows and the columns that bring the entries near 1."""
    lines, columns, logs = entry_rows(matrix), matrix.indices, np.log2(np.abs(matrix.data))
    height, width = matrix.shape
    per_line, per_column = np.diff(matrix.indptr), np.bincount(columns, minlength=width).clip(1)
    across = np.zeros(width)
    for _ in range(8):
        down = -np.bincount(lines, logs + across[columns], height) / per_line
        across = -np.bincount(columns, logs + down[lines], width) / per_column
    return 2.0 ** np.round(down), 2.0 ** np.round(across)


def _spare_diagonal(hessian: Floats) -> Floats | None:
    """A multiple of the diagonal that leaves ``hessian`` convex, or ``None`` if it is not."""
    diagonal = hessian.diagonal()
    used = diagonal > 0
    if hessian[~used].any():
        return None
    if np.count_nonzero(hessian) == used.sum():
        return diagonal
    roots = np.sqrt(diagonal[used])
    least = np.linalg.eigvalsh(hessian[np.ix_(used, used)] / roots / roots[:, None])[0]
    return max(least, 0.0) * diagonal if least > -1e-9 else None


class Work(NamedTuple):
    """What one thread's solves change. Basic values are ``table @`` the others.

    Attributes:
        order: In each block, the variable of each column and then of each row of its table.
        reduced: The slope of the cost along each column, in the same places.
        side: Whether a basic variable is priced as below (−1) or above (1) its bounds.
        found: By variable, from its block's last solve: see ``VALUE`` and the names beside it.
        totals: By block, its cost with the price of its violations, and that price alone.
        age: Pivots since a block's table was built afresh, or −1 if it has to be.
        meter: About how many nanoseconds of work were done, and at how many to stop.
    """

    bits: Bits
    sums: Floats
    table: Floats
    order: Indices
    reduced: Floats
    side: Floats
    value: Floats
    low: Floats
    high: Floats
    cost: Floats
    found: Floats
    totals: Floats
    age: Indices
    columns: Indices
    numbers: Floats
    factor: Floats
    meter: Floats

    @classmethod
    def of(cls, laid: Laid) -> "Work":
        layout = laid.layout
        count, blocks = len(layout.block), len(layout.width)
        longest = int(np.diff(layout.first).max(initial=0))
        widest = int(layout.width[layout.hessian_at >= 0].max(initial=1))
        return cls(
            bits=np.zeros(len(layout.effects.starts) - 1, np.uint8),
            sums=laid.sums.copy(),
            table=np.empty(len(layout.matrix)),
            order=np.arange(count),
            reduced=np.zeros(count),
            side=np.zeros(count),
            value=np.zeros(count),
            low=np.zeros(count),
            high=np.zeros(count),
            cost=np.zeros(count),
            found=np.zeros((count, 4)),
            totals=np.zeros((blocks, 2)),
            age=np.full(blocks, -1),
            columns=np.zeros((2, longest), np.intp),
            numbers=np.zeros((5, longest)),
            factor=np.empty(widest**2),
            meter=np.array([0.0, np.inf]),
        )


#: The columns of ``Work.found``, of ``Work.totals``, and the entries of ``Work.meter``.
VALUE, DUAL, COST, LEVEL = range(4)
WORTH, EXCESS = range(2)
SPENT, STOP = range(2)
