"""Bounds that a program implies: on its terms, its rows and its variables."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from qiskit_mbo._types import Clock, Floats, Mask, no_deadline
from qiskit_mbo.problems.form import CONTINUOUS, EXACT_BELOW, ROUNDING
from qiskit_mbo.problems.form.arrays import Bounds, ProgramArrays, entry_rows, row_maxima, row_sums
from qiskit_mbo.problems.form.highs_model import HighsStatus, load_model, silent_highs
from qiskit_mbo.problems.form.structure import hessian

_TIGHTENING_ROUNDS = 6
# A tightened coefficient stays this much wider than it need be, so that rounding cuts nothing off.
_BIG_M_MARGIN = 1e-6
_MAX_ROUNDS = 100
# These keep a refusal quick: the linear programs times their size, and those that find nothing.
_MAX_WORK = 10_000_000
_MAX_FAILURES = 8
_MAX_ELLIPSOID = 500
# An assumed range is this many times the largest value that the model's numbers suggest.
_MARGIN = 4
_LEAST_SIZE, _LARGEST_SIZE = 15, 2**28 - 1


def term_bounds(arrays: ProgramArrays) -> Bounds:
    """The lowest and highest value of each term."""
    if not len(arrays.pairs):
        return arrays.lower, arrays.upper
    ends = np.array(arrays.bounds)
    first, second = arrays.pairs.T
    with np.errstate(invalid="ignore"):
        corners = (ends[:, None, first] * ends[None, :, second]).reshape(4, -1)
    corners[np.isnan(corners)] = 0.0
    lowest = np.where(first == second, np.maximum(corners.min(axis=0), 0), corners.min(axis=0))
    return np.r_[arrays.lower, lowest], np.r_[arrays.upper, corners.max(axis=0)]


def _entry_bounds(arrays: ProgramArrays) -> Bounds:
    """The least and the most that each stored entry adds to its row."""
    terms, size = arrays.rows.indices.copy(), arrays.num_variables
    # The objective's products can be many, and the rows need only their own.
    is_product = terms >= size
    own = replace(arrays, pairs=arrays.pairs[terms[is_product] - size])
    terms[is_product] = size + np.arange(len(own.pairs))
    one, other = (end[terms] * arrays.rows.data for end in term_bounds(own))
    return np.minimum(one, other), np.maximum(one, other)


def activity_bounds(arrays: ProgramArrays) -> Bounds:
    """The lowest and highest activity of each row."""
    least, most = _entry_bounds(arrays)
    return row_sums(arrays.rows, least), row_sums(arrays.rows, most)


def drop_idle_limits(arrays: ProgramArrays) -> ProgramArrays:
    """Remove each limit that can never bind, and each row that has none left.

    An equality keeps both of its limits or neither.
    """
    lowest, highest = activity_bounds(arrays)
    floor_binds = lowest < arrays.row_lower - arrays.row_tolerance
    ceiling_binds = highest > arrays.row_upper + arrays.row_tolerance
    is_equality = arrays.row_lower == arrays.row_upper
    floors = np.where(floor_binds | is_equality, arrays.row_lower, -np.inf)
    ceilings = np.where(ceiling_binds | is_equality, arrays.row_upper, np.inf)
    opened = replace(arrays, row_lower=floors, row_upper=ceilings)
    return opened.take_rows(floor_binds | ceiling_binds)


def has_impossible_row(arrays: ProgramArrays) -> bool:
    """Whether some row is out of reach within the bounds."""
    (lowest, highest), allowed = activity_bounds(arrays), _leeway(arrays, _entry_bounds(arrays))
    is_missed = (lowest > arrays.row_upper + allowed) | (highest < arrays.row_lower - allowed)
    return bool(is_missed.any())


def _leeway(arrays: ProgramArrays, entries: Bounds) -> Floats:
    """Each row's tolerance, and the rounding error in sums of bounds that this does not cover."""
    if arrays.binary.all():
        return arrays.row_tolerance
    rows, sizes = arrays.rows, np.nan_to_num(np.abs(entries), posinf=0.0).max(axis=0)
    is_inexact = arrays.terms_touching(~arrays.binary)[rows.indices]
    # Bits count only where they dwarf the rest: a checkpoint knows a big-M by its last digits.
    usual = arrays.row_tolerance + ROUNDING * row_sums(rows, sizes * is_inexact)
    return np.maximum(usual, ROUNDING * row_sums(rows, sizes) * (row_sums(rows, is_inexact) > 0))


def _rest_of_row(arrays: ProgramArrays, own: Floats, infinity: float) -> Floats:
    """For each stored entry, the sum of ``own`` over the rest of its row."""
    owner, endless = entry_rows(arrays.rows), np.isinf(own)
    finite = np.where(endless, 0.0, own)
    total = np.bincount(owner, finite)[owner] - finite
    return np.where(np.bincount(owner, endless)[owner] > endless, infinity, total)


def _inward(arrays: ProgramArrays, lower: Floats, upper: Floats) -> Bounds:
    whole = arrays.integral
    return np.where(whole, np.ceil(lower) + 0.0, lower), np.where(whole, np.floor(upper), upper)


def implied_bounds(arrays: ProgramArrays) -> Bounds:
    """The bounds, narrowed to what each row leaves room for."""
    rows, owner = arrays.rows, entry_rows(arrays.rows)
    least, most = _entry_bounds(arrays)
    allowed = _leeway(arrays, (least, most))[owner]
    with np.errstate(invalid="ignore"):
        top = arrays.row_upper[owner] - _rest_of_row(arrays, least, -np.inf) + allowed
        bottom = arrays.row_lower[owner] - _rest_of_row(arrays, most, np.inf) - allowed
    top, bottom = np.where(rows.data > 0, [top, bottom], [bottom, top]) / rows.data
    wanted = rows.indices < arrays.num_variables
    lower, upper = arrays.lower.copy(), arrays.upper.copy()
    np.fmax.at(lower, rows.indices[wanted], bottom[wanted])
    np.fmin.at(upper, rows.indices[wanted], top[wanted])
    return _inward(arrays, lower, upper)


def propagated(
    arrays: ProgramArrays, rounds: int, seconds_left: Clock = no_deadline
) -> ProgramArrays:
    """The program with its implied bounds, after at most so many rounds of implications."""
    for _ in range(rounds):
        lower, upper = implied_bounds(arrays)
        is_settled = np.array_equal((lower, upper), arrays.bounds)
        arrays = replace(arrays, lower=lower, upper=upper)
        if is_settled or (lower > upper).any() or seconds_left() <= 0:
            break
    return arrays


def tighten_big_m(arrays: ProgramArrays) -> ProgramArrays:
    """Shrink each bit's coefficient in a mixed inequality to the most that the row can be passed.

    The feasible points stay the same (coefficient tightening: Savelsbergh, 1994).
    """
    rows, owner, sign = arrays.rows, entry_rows(arrays.rows), arrays.row_signs * arrays.mixed_rows
    is_bit = np.r_[arrays.binary & (arrays.lower < arrays.upper), np.zeros(len(arrays.pairs), bool)]
    is_switch = is_bit[rows.indices] & (sign != 0)[owner]
    if not is_switch.any():
        return arrays
    narrowed = propagated(arrays, _TIGHTENING_ROUNDS)
    if (narrowed.lower > narrowed.upper).any():
        return arrays
    lower, upper = np.where(arrays.binary, arrays.bounds, narrowed.bounds)
    least, most = _entry_bounds(replace(arrays, lower=lower, upper=upper))
    worst = np.where(sign[owner] > 0, most, -least)
    limit = np.where(sign > 0, arrays.row_upper, -arrays.row_lower)
    with np.errstate(invalid="ignore"):
        excess = (1 + _BIG_M_MARGIN) * (row_sums(rows, worst) - limit)
        excess += ROUNDING * row_sums(rows, np.abs(worst))
    excess = np.where(excess >= 1, np.ceil(excess), excess)[owner]
    shrinks = is_switch & (excess > 0) & (np.abs(rows.data) > 2 * excess)
    tight = rows.copy()
    tight.data[shrinks] = np.copysign(excess, rows.data)[shrinks]
    # Where a bit relaxes its row by being 0, the limit moves too. The large numbers cancel first.
    moves = shrinks & (sign[owner] * rows.data > 0)
    old, new = (row_sums(rows, each.data * moves) for each in (rows, tight))
    lower, upper = (arrays.row_lower - old) + new, (arrays.row_upper - old) + new
    return replace(arrays, rows=tight, row_lower=lower, row_upper=upper)


def with_missing_bounds(
    arrays: ProgramArrays, wanted: Mask, *sources: Callable[[ProgramArrays], Bounds]
) -> ProgramArrays:
    """Fill in infinite bounds until the wanted variables have none, from the first source that can.

    Other variables gain bounds too, since implications pass through them. Finite bounds stay.
    """
    for _ in range(_MAX_ROUNDS):
        if np.isfinite(arrays.upper - arrays.lower)[wanted].all():
            break
        for source in sources:
            lower, upper = source(arrays)
            gains_lower = np.isinf(arrays.lower) & np.isfinite(lower)
            gains_upper = np.isinf(arrays.upper) & np.isfinite(upper)
            if (gains_lower | gains_upper).any():
                break
        else:
            break
        # Crossed bounds mean no value is feasible; one is kept, for the least violating point.
        lower = np.where(gains_lower, np.minimum(lower, arrays.upper), arrays.lower)
        upper = np.where(gains_upper, np.maximum(upper, lower), arrays.upper)
        arrays = replace(arrays, lower=lower, upper=upper)
    return arrays


def by_single_rows(arrays: ProgramArrays) -> Bounds:
    """The bounds that each row implies by itself, on a variable or on its square."""
    size, (lower, upper) = arrays.num_variables, term_bounds(arrays)
    linear = replace(arrays, integral=arrays.terms_within(arrays.integral), pairs=arrays.pairs[:0])
    lower, upper = implied_bounds(replace(linear, lower=lower, upper=upper))
    squares = np.flatnonzero(arrays.pairs[:, 0] == arrays.pairs[:, 1])
    radius = np.full(size, np.inf)
    radius[arrays.pairs[squares, 0]] = np.sqrt(np.maximum(upper[size + squares], 0))
    return _inward(arrays, np.maximum(lower[:size], -radius), np.minimum(upper[:size], radius))


def by_ellipsoids(arrays: ProgramArrays) -> Bounds:
    """The bounds implied by each row that is strictly convex in the variables of its products."""
    size, lower, upper = arrays.num_variables, arrays.lower.copy(), arrays.upper.copy()
    is_open = np.r_[np.zeros(size, bool), np.isinf(upper - lower)[arrays.pairs].any(axis=1)]
    for row in np.flatnonzero(arrays.rows_with(is_open))[-_MAX_ROUNDS:]:
        sign = 1 if np.isfinite(arrays.row_upper[row]) else -1
        line = sign * arrays.rows[[row]].toarray()[0]
        inside = np.unique(arrays.pairs[line[size:] != 0])
        rest = np.setdiff1d(np.flatnonzero(line[:size]), inside)
        room = arrays.row_upper[row] if sign > 0 else -arrays.row_lower[row]
        room -= line[rest] @ np.where(line[rest] > 0, lower[rest], upper[rest])
        if len(inside) > _MAX_ELLIPSOID or not np.isfinite(room):
            continue
        matrix = hessian(arrays.pairs, line[size:], size)[inside][:, inside].toarray()
        spectrum = linalg.eigvalsh(matrix)
        if spectrum[0] <= 1e-8 * abs(spectrum[-1]):
            continue
        inverse = linalg.inv(matrix)
        centre = -inverse @ line[inside]
        room += arrays.row_tolerance[row] - line[inside] @ centre / 2
        radius = np.sqrt(2 * max(room, 0) * inverse.diagonal())
        radius += CONTINUOUS * (1 + radius + abs(centre))
        lower[inside] = np.maximum(lower[inside], centre - radius)
        upper[inside] = np.minimum(upper[inside], centre + radius)
    return _inward(arrays, lower, upper)


def likely_size(arrays: ProgramArrays) -> float:
    """A bound that the variables with none are unlikely to need to pass, to begin a search with.

    It follows the value at which one of them would balance all else in a row, or in a cost that
    has squares. It is one less than a power of two, so that it wastes no bit.
    """
    ends = np.abs(term_bounds(arrays))
    is_open = (ends >= EXACT_BELOW).any(axis=0)
    sizes = np.maximum(np.where(ends < EXACT_BELOW, ends, 0).max(axis=0), 1)
    curved = arrays.term_members.T @ (arrays.costs * (np.arange(len(sizes)) >= len(arrays.lower)))
    costs = arrays.costs * (arrays.term_members @ abs(curved) > 0)
    lines = abs(replace(arrays, costs=costs).rows_and_cost())
    lines.eliminate_zeros()
    limits = np.nan_to_num(np.abs(arrays.limits), posinf=0.0).max(axis=0)
    owner, terms = entry_rows(lines), lines.indices
    fixed = np.r_[limits, 0] + lines @ (sizes * ~is_open)
    # The second round follows one row's demand through another, as in x = 1000·y and y ≥ 5.
    for _ in range(2):
        largest = row_maxima(lines, lines.data * (sizes * is_open)[terms])
        np.maximum.at(sizes, terms, np.maximum(fixed, largest)[owner] / lines.data)
    wanted = np.clip(_MARGIN * sizes[is_open].max(initial=0), _LEAST_SIZE, _LARGEST_SIZE)
    return 2.0 ** math.ceil(math.log2(wanted + 1)) - 1


def by_all_rows(arrays: ProgramArrays, wanted: Mask) -> Bounds:
    """The bounds of the wanted variables that only several rows together imply."""
    relaxation = BoundingProgram(arrays)
    lower, upper = arrays.lower.copy(), arrays.upper.copy()
    for sign, bounds in ((-1, lower), (1, upper)):
        for index in np.flatnonzero(wanted & np.isinf(bounds)).tolist():
            bounds[index] = sign * relaxation.highest({index: sign})
    return _inward(arrays, lower, upper)


def by_cost(arrays: ProgramArrays, sign: int) -> Bounds:
    """Upper bounds (lower ones for ``sign`` −1) that cut off feasible points, but no optimum.

    Past the value at which a variable satisfies by itself every row that it helps, it can only
    cost more.
    """
    size, rows = arrays.num_variables, arrays.rows
    owner, slope = entry_rows(rows), sign * rows.data
    least, most = _entry_bounds(arrays)
    limit = np.where(slope > 0, arrays.row_lower[owner], arrays.row_upper[owner])
    helps = np.isfinite(limit) & (rows.indices < size)
    below, above = _rest_of_row(arrays, least, -np.inf), _rest_of_row(arrays, most, np.inf)
    others = np.where(slope > 0, below, above)
    enough = sign * (arrays.lower if sign > 0 else arrays.upper)
    np.maximum.at(enough, rows.indices[helps], (limit[helps] - others[helps]) / slope[helps])
    enough[enough == -np.inf] = 0.0
    enough = np.where(arrays.integral, np.ceil(enough), enough)
    enough[(sign * arrays.costs[:size] < 0) | (arrays.functions is not None)] = np.inf
    enough[arrays.pairs] = np.inf
    return (arrays.lower, enough + 0.0) if sign > 0 else (0.0 - enough, arrays.upper)


class BoundingProgram:
    """The rows over real numbers, with each product as a variable of its own."""

    def __init__(self, arrays: ProgramArrays) -> None:
        # HiGHS drops very small entries, which would make it find bounds that do not hold.
        sizes, count = np.abs(arrays.rows.data), len(arrays.costs)
        arrays = arrays.take_rows(row_sums(arrays.rows, (sizes < 1e-8) | (sizes > 1e14)) == 0)
        limits = arrays.row_lower - arrays.row_tolerance, arrays.row_upper + arrays.row_tolerance
        self._highs = silent_highs(presolve="off")
        load_model(self._highs, np.zeros(count), term_bounds(arrays), arrays.rows, limits)
        self._solves_left = _MAX_WORK // (arrays.rows.nnz + count + 1000)
        self._failures_left = _MAX_FAILURES

    def highest(self, weights: dict[int, float]) -> float:
        """No feasible point has a higher weighted sum. Infinite if no such value is found."""
        if not (self._solves_left and self._failures_left):
            return math.inf
        self._solves_left -= 1
        indices, values = np.array(list(weights)), np.array(list(weights.values()), dtype=float)
        scale = float(np.abs(values).max())
        self._highs.changeColsCost(len(indices), indices, -values / scale)
        self._highs.run()
        status, found = self._highs.getModelStatus(), -self._highs.getObjectiveValue()
        self._highs.changeColsCost(len(indices), indices, 0 * values)
        if status == HighsStatus.kInfeasible:
            return 0.0
        if status != HighsStatus.kOptimal:
            self._failures_left -= 1
            return math.inf
        return scale * (found + CONTINUOUS * (1 + abs(found)))
