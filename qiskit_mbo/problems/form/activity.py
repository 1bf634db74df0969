"""What the bounds of the variables alone say about the rows."""

from dataclasses import replace

import numpy as np

from qiskit_mbo._types import Clock, Floats, no_deadline
from qiskit_mbo.problems.form import tolerances
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows

_TIGHTENING_ROUNDS = 6
# A tightened coefficient stays this much wider than it need be, so that rounding cuts nothing off.
_BIG_M_MARGIN = 1e-6


def term_bounds(arrays: ProgramArrays) -> tuple[Floats, Floats]:
    """The lowest and highest value of each term."""
    if not len(arrays.pairs):
        return arrays.lower, arrays.upper
    ends = np.array([arrays.lower, arrays.upper])
    first, second = arrays.pairs.T
    with np.errstate(invalid="ignore"):
        corners = (ends[:, None, first] * ends[None, :, second]).reshape(4, -1)
    corners[np.isnan(corners)] = 0.0
    lowest = np.where(first == second, np.maximum(corners.min(axis=0), 0), corners.min(axis=0))
    return np.r_[arrays.lower, lowest], np.r_[arrays.upper, corners.max(axis=0)]


def entry_bounds(arrays: ProgramArrays) -> tuple[Floats, Floats]:
    """The least and the most that each stored entry adds to its row."""
    terms, size = arrays.rows.indices.copy(), arrays.num_variables
    # The objective's products can be many, and the rows need only their own.
    is_product = terms >= size
    own = replace(arrays, pairs=arrays.pairs[terms[is_product] - size])
    terms[is_product] = size + np.arange(len(own.pairs))
    one, other = (end[terms] * arrays.rows.data for end in term_bounds(own))
    return np.minimum(one, other), np.maximum(one, other)


def activity_bounds(arrays: ProgramArrays) -> tuple[Floats, Floats]:
    """The lowest and highest activity of each row."""
    owner = entry_rows(arrays.rows)
    least, most = entry_bounds(arrays)
    return (
        np.bincount(owner, least, arrays.num_rows).astype(float),
        np.bincount(owner, most, arrays.num_rows).astype(float),
    )


def drop_idle_limits(arrays: ProgramArrays) -> ProgramArrays:
    """Remove each limit that can never bind, and each row that has none left.

    An equality keeps both of its limits or neither.
    """
    lowest, highest = activity_bounds(arrays)
    floor_binds = lowest < arrays.row_lower - arrays.row_tolerance
    ceiling_binds = highest > arrays.row_upper + arrays.row_tolerance
    equal = arrays.row_lower == arrays.row_upper
    return replace(
        arrays,
        row_lower=np.where(floor_binds | equal, arrays.row_lower, -np.inf),
        row_upper=np.where(ceiling_binds | equal, arrays.row_upper, np.inf),
    ).take_rows(floor_binds | ceiling_binds)


def has_impossible_row(arrays: ProgramArrays) -> bool:
    """Whether some row is out of reach within the bounds."""
    lowest, highest = activity_bounds(arrays)
    allowed = arrays.row_tolerance + _drift(arrays)
    return bool(
        ((lowest > arrays.row_upper + allowed) | (highest < arrays.row_lower - allowed)).any()
    )


def implied_bounds(arrays: ProgramArrays) -> tuple[Floats, Floats]:
    """The bounds, narrowed to what each row leaves room for."""
    rows = arrays.rows
    owner = entry_rows(rows)
    least, most = entry_bounds(arrays)
    allowed = (arrays.row_tolerance + _drift(arrays))[owner]
    with np.errstate(invalid="ignore"):
        top = (arrays.row_upper[owner] - rest_of_row(arrays, least, -np.inf) + allowed) / rows.data
        bottom = (arrays.row_lower[owner] - rest_of_row(arrays, most, np.inf) - allowed) / rows.data
    top, bottom = np.where(rows.data > 0, [top, bottom], [bottom, top])
    wanted = rows.indices < arrays.num_variables
    lower, upper = arrays.lower.copy(), arrays.upper.copy()
    np.fmax.at(lower, rows.indices[wanted], bottom[wanted])
    np.fmin.at(upper, rows.indices[wanted], top[wanted])
    whole = arrays.integral
    return np.where(whole, np.ceil(lower) + 0.0, lower), np.where(whole, np.floor(upper), upper)


def propagated(
    arrays: ProgramArrays, rounds: int, seconds_left: Clock = no_deadline
) -> ProgramArrays:
    """The program with its implied bounds, after at most so many rounds of implications."""
    for _ in range(rounds):
        lower, upper = implied_bounds(arrays)
        is_settled = np.array_equal([lower, upper], [arrays.lower, arrays.upper])
        arrays = replace(arrays, lower=lower, upper=upper)
        if is_settled or (lower > upper).any() or seconds_left() <= 0:
            break
    return arrays


def tighten_big_m(arrays: ProgramArrays) -> ProgramArrays:
    """Shrink each bit's coefficient in a mixed inequality to the most that the row can be passed.

    The feasible points stay the same (coefficient tightening: Savelsbergh, 1994).
    """
    rows, owner = arrays.rows, entry_rows(arrays.rows)
    sign = 1.0 * np.isfinite(arrays.row_upper) - np.isfinite(arrays.row_lower)
    sign *= arrays.mixed_rows
    is_bit = np.r_[arrays.binary & (arrays.lower < arrays.upper), np.zeros(len(arrays.pairs), bool)]
    is_switch = is_bit[rows.indices] & (sign != 0)[owner]
    if not is_switch.any():
        return arrays
    narrowed = propagated(arrays, _TIGHTENING_ROUNDS)
    if (narrowed.lower > narrowed.upper).any():
        return arrays
    lower = np.where(arrays.binary, arrays.lower, narrowed.lower)
    upper = np.where(arrays.binary, arrays.upper, narrowed.upper)
    least, most = entry_bounds(replace(arrays, lower=lower, upper=upper))
    worst = np.where(sign[owner] > 0, most, -least)
    limit = np.where(sign > 0, arrays.row_upper, -arrays.row_lower)
    with np.errstate(invalid="ignore"):
        excess = (1 + _BIG_M_MARGIN) * (np.bincount(owner, worst, len(sign)) - limit)
        excess += tolerances.ROUNDING * np.bincount(owner, np.abs(worst), len(sign))
    excess = np.where(excess >= 1, np.ceil(excess), excess)[owner]
    shrinks = is_switch & (excess > 0) & (np.abs(rows.data) > 2 * excess)
    if not shrinks.any():
        return arrays
    tight = rows.copy()
    tight.data[shrinks] = np.copysign(excess, rows.data)[shrinks]
    # Where a bit relaxes its row by being 0, the limit moves too. The large numbers cancel first.
    moves = shrinks & (sign[owner] * rows.data > 0)
    old, new = (np.bincount(owner, each.data * moves, len(sign)) for each in (rows, tight))
    lower, upper = (arrays.row_lower - old) + new, (arrays.row_upper - old) + new
    return replace(arrays, rows=tight, row_lower=lower, row_upper=upper)


def rest_of_row(arrays: ProgramArrays, own: Floats, infinity: float) -> Floats:
    """For each stored entry, the sum of ``own`` over the rest of its row."""
    owner, endless = entry_rows(arrays.rows), np.isinf(own)
    finite = np.where(endless, 0.0, own)
    total = np.bincount(owner, finite)[owner] - finite
    return np.where(np.bincount(owner, endless)[owner] > endless, infinity, total)


def _drift(arrays: ProgramArrays) -> Floats:
    """The rounding error in sums of bounds that a row's own tolerance does not cover."""
    if arrays.binary.all():
        return np.zeros(arrays.num_rows)
    sizes = np.nan_to_num(np.abs(entry_bounds(arrays)), posinf=0.0).max(axis=0)
    is_inexact = arrays.rows_with(arrays.terms_touching(~arrays.binary))
    return (
        tolerances.ROUNDING
        * np.bincount(entry_rows(arrays.rows), sizes, len(is_inexact))
        * is_inexact
    )
