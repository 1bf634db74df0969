"""Deciding variables before the search, without losing the optimum."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._types import Clock, Floats, Mask, no_deadline
from qiskit_mbo.problems.form import bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, row_sums, selection

# A long chain of implications gives up one link per round; the search copes with the rest.
_MAX_ROUNDS = 100
_CONTINUOUS_ROUNDS = 12
# A linear program's answer is sure to round to the right whole number only below this.
_MAX_IMPLIED_SPAN = 2.0**40


def presolve(arrays: ProgramArrays, seconds_left: Clock = no_deadline) -> ProgramArrays | None:
    """The program with forced and dominated variables fixed by their bounds.

    Returns ``None`` when that shows the program to be infeasible.
    """
    for _ in range(_MAX_ROUNDS):
        arrays = bounds.drop_idle_limits(arrays)
        narrowed = _with_integers_narrowed(arrays, seconds_left)
        if (narrowed.lower > narrowed.upper).any() or bounds.has_impossible_row(arrays):
            return None
        before, arrays = arrays, _fix_dominated(narrowed)
        if np.array_equal(arrays.bounds, before.bounds) or seconds_left() <= 0:
            break
    return arrays


def bound_integers(arrays: ProgramArrays) -> ProgramArrays:
    """Give integers that lack a bound one that the rows imply, or that no optimum needs to pass."""
    whole = arrays.integral
    # Single rows go first and alone: what they give decides the bits that checkpoints hold.
    first = bounds.with_missing_bounds(arrays, whole, lambda a: _with_integers_narrowed(a).bounds)
    by_cost = [partial(bounds.by_cost, sign=sign) for sign in (1, -1)]
    by_all_rows = partial(bounds.by_all_rows, wanted=whole)
    bounded = bounds.with_missing_bounds(first, whole, bounds.by_single_rows, *by_cost, by_all_rows)
    return _with_bounds_of(bounded, arrays, whole)


def _with_integers_narrowed(arrays: ProgramArrays, clock: Clock = no_deadline) -> ProgramArrays:
    """The program with the bounds of integral variables narrowed to what the rows imply.

    Implications pass through continuous variables too. Those keep their own bounds, since an
    implied one is loose by the rows' tolerances.
    """
    rounds = 1 if arrays.integral.all() else _CONTINUOUS_ROUNDS
    return _with_bounds_of(bounds.propagated(arrays, rounds, clock), arrays, arrays.integral)


def _with_bounds_of(other: ProgramArrays, arrays: ProgramArrays, wanted: Mask) -> ProgramArrays:
    lower, upper = np.where(wanted, other.bounds, arrays.bounds)
    return arrays if other is arrays else replace(arrays, lower=lower, upper=upper)


def _fix_dominated(arrays: ProgramArrays) -> ProgramArrays:
    """Fix each variable at a bound that neither the objective nor any row would move it from."""
    if arrays.functions:
        return arrays
    size, rows = arrays.num_variables, arrays.rows
    has_floor, has_ceiling = np.isfinite(arrays.limits)[:, entry_rows(rows)]
    rising_hurts, falling_hurts = (
        np.bincount(rows.indices, hurts, len(arrays.costs)) > 0
        for hurts in np.where(rows.data > 0, [has_ceiling, has_floor], [has_floor, has_ceiling])
    )
    rising_hurts |= arrays.costs > 0
    falling_hurts |= arrays.costs < 0
    # A product rises with each factor only if the other is never negative.
    signed = (arrays.lower[arrays.pairs] < 0).any(axis=1)
    for hurts in (rising_hurts, falling_hurts):
        hurts[size:] |= signed
        hurts[arrays.pairs[hurts[size:]]] = True
    down = ~falling_hurts[:size] & np.isfinite(arrays.lower)
    up = ~rising_hurts[:size] & np.isfinite(arrays.upper) & ~down
    lower, upper = np.where(up, arrays.upper, np.where(down, arrays.lower, arrays.bounds))
    return replace(arrays, lower=lower, upper=upper)


def with_bounded_factors(arrays: ProgramArrays) -> ProgramArrays:
    """The program with the missing bounds that the rows imply for factors of binaries."""
    factors = arrays.pairs[arrays.binary[arrays.pairs].any(axis=1)]
    wanted = np.isin(np.arange(arrays.num_variables), factors)
    bounded = bounds.with_missing_bounds(arrays, wanted, bounds.by_single_rows)
    return _with_bounds_of(bounded, arrays, wanted)


def linearize(arrays: ProgramArrays, chosen: Mask) -> ProgramArrays:
    """The program with a new variable z for each chosen product of a binary b and a y in [L, U].

    ``L·b ≤ z ≤ U·b`` and ``L·(1 − b) ≤ y − z ≤ U·(1 − b)`` hold only where z = b·y (McCormick).
    """
    size, width, pairs = arrays.num_variables, len(arrays.costs), arrays.pairs[chosen]
    if not (count := len(pairs)):
        return arrays
    bit, other = np.where(arrays.binary[pairs[:, :1]], pairs, pairs[:, ::-1]).T
    low, high = arrays.lower[other], arrays.upper[other]
    b, y, z = (selection(c, width).T for c in (bit, other, size + np.arange(count)))
    low_b, high_b = sparse.diags_array(low) @ b, sparse.diags_array(high) @ b
    links = sparse.csr_array(sparse.vstack([low_b - z, z - high_b, z - y - low_b, y - z + high_b]))
    links.eliminate_zeros()
    names = arrays.names[bit] + "*" + arrays.names[other]
    order = np.r_[:size, size + np.argsort(~chosen, kind="stable")]
    linear = replace(
        arrays,
        names=np.r_[arrays.names, names],
        lower=np.r_[arrays.lower, np.minimum(low, 0)],
        upper=np.r_[arrays.upper, np.maximum(high, 0)],
        integral=np.r_[arrays.integral, arrays.integral[other]],
        pairs=arrays.pairs[~chosen],
        costs=arrays.costs[order],
        rows=arrays.rows[:, order],
    )
    ceilings, labels = np.r_[np.zeros(2 * count), -low, high], [names + f"@{k}" for k in range(4)]
    return linear.with_rows(links, [-np.inf] * 4 * count, ceilings, np.ravel(labels))


def implied_integers(arrays: ProgramArrays) -> Mask:
    """The general integers that are whole at the best point even if they are taken as continuous.

    They are the flows of a network with whole data, and those that an equality defines. Binaries
    stay, since rows on them shape the circuits.
    """
    size, (first, second) = arrays.num_variables, arrays.pairs.T
    spans, in_rows = arrays.upper - arrays.lower, np.diff(arrays.columns.indptr)[size:] > 0
    is_open = arrays.integral & (spans > 1) & (spans < _MAX_IMPLIED_SPAN) & (not arrays.functions)
    is_open[arrays.pairs[(first != second) | in_rows | (arrays.costs[size:] < 0)]] = False
    if not is_open.any():
        return is_open
    # Only the simplex method is sure to end at a vertex, and only a linear program goes to it.
    has_vertices = not (~arrays.integral[arrays.pairs]).any()
    is_implied = _flows(arrays, is_open & has_vertices & ~np.isin(np.arange(size), arrays.pairs))
    is_open &= ~is_implied
    rows, is_usable = arrays.rows, ~arrays.rows_with(arrays.terms_touching(is_implied))
    is_usable &= ~arrays.mixed_rows & arrays.rows_with(arrays.terms_touching(is_open))
    for row in np.flatnonzero(is_usable & (arrays.row_lower == arrays.row_upper)):
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        terms, sizes = rows.indices[span], np.abs(rows.data[span])
        own = terms[(terms < size) & (sizes == sizes.min())]
        in_units = np.r_[sizes, arrays.row_lower[row]] / sizes.min()
        if is_open[own].any() and _is_whole(in_units).all():
            is_implied[own[np.argmax(spans[own] * is_open[own])]] = True
            # What a definition rests on is defined no more, so that none goes in a circle.
            is_open[terms[terms < size]] = False
            is_open[arrays.pairs[terms[terms >= size] - size]] = False
    return is_implied


def _is_whole(values: Floats) -> Mask:
    return (np.round(values) == values) | np.isinf(values)


def _flows(arrays: ProgramArrays, candidates: Mask) -> Mask:
    """Candidates whose columns are totally unimodular, by the test of Heller and Tompkins (1956).

    In units of its smallest coefficient on a flow, each row has whole numbers and ±1 on the flows.
    A flow is in at most two rows that hold other flows, and those rows can be signed so that its
    two entries cancel.
    """
    rows, owner, count = arrays.rows, entry_rows(arrays.rows), arrays.num_rows
    is_flow, sizes = np.r_[candidates, np.zeros(len(arrays.pairs), bool)], np.abs(rows.data)
    for _ in range(_CONTINUOUS_ROUNDS):
        held, unit = is_flow[rows.indices], np.full(count, np.finfo(float).max)
        np.minimum.at(unit, owner[held], sizes[held])
        is_odd = arrays.mixed_rows | (row_sums(rows, ~_is_whole(sizes / unit[owner])) > 0)
        is_odd |= ~_is_whole(np.divide(arrays.limits, unit)).all(axis=0)
        failed = rows.indices[held & (is_odd[owner] | (sizes != unit[owner]))]
        shared = np.flatnonzero(held & (row_sums(rows, held) > 1)[owner])
        shared = shared[np.argsort(rows.indices[shared], kind="stable")]
        degree = np.bincount(rows.indices[shared])[rows.indices[shared]]
        if not len(failed):
            failed = rows.indices[shared[degree > 2]]
        if not len(failed):
            # Each row is there with either sign, and a flow joins the signs that suit it.
            one, other = shared[degree == 2].reshape(-1, 2).T
            flips = count * (rows.data[one] * rows.data[other] > 0)
            ends = np.r_[owner[one], owner[one] + count], np.r_[flips, count - flips]
            links = np.ones(2 * len(one)), (ends[0], ends[1] + np.tile(owner[other], 2))
            graph = sparse.csr_array(links, shape=(2 * count,) * 2)
            labels = connected_components(graph, directed=False)[1]
            is_flow[rows.indices[one[labels[owner[one]] == labels[owner[one] + count]]]] = False
            return is_flow[: len(candidates)]
        is_flow[failed] = False
    return candidates & False
