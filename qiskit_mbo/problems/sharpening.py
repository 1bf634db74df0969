"""Moving continuous values by a hair, so that a point passes a check with no tolerance.

``QuadraticProgram.is_feasible`` allows nothing on bounds and inequalities, and a billionth of the
right-hand side on equalities.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.problems.form import tolerances
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs

_MARGIN = 2e-14
_NEAR = 1e-5
_SECONDS = 0.1
_MOST_ROWS = 300


def sharpened(arrays: ProgramArrays, point: Floats) -> Floats:
    """A feasible ``point`` with as few limits passed by a hair as can be found."""
    if arrays.integral.all() or not arrays.is_feasible(point):
        return point
    best, cost = point, arrays.cost(point)
    fewest = _passed(arrays, best).sum() + ((best < arrays.lower) | (best > arrays.upper)).sum()
    for candidate in _candidates(arrays, point) if fewest else ():
        count, is_dearer = _passed(arrays, candidate).sum(), arrays.cost(candidate) - cost
        if count < fewest and is_dearer <= 1e-6 * (1 + abs(cost)) and arrays.is_feasible(candidate):
            best, fewest = candidate, count
        if not fewest:
            break
    return best + 0.0


def _passed(arrays: ProgramArrays, point: Floats) -> Mask:
    activity, floor, ceiling = arrays.activities(point), arrays.row_lower, arrays.row_upper
    misses = np.abs(activity - floor) > 0.9e-9 * np.abs(floor)
    return np.where(floor == ceiling, misses, (activity < floor) | (activity > ceiling))


def _candidates(arrays: ProgramArrays, point: Floats) -> Iterator[Floats]:
    def within(values: Floats) -> Floats:
        return np.where(arrays.integral, point, np.clip(values, arrays.lower, arrays.upper))

    yield within(point)
    size = int(np.ceil(np.log10(np.abs(point[~arrays.integral]).max() or 1.0)))
    yield (moved := within(np.round(point, 12 - size)))
    yield within(np.round(point, 9 - size))
    for _ in range(3):
        yield (moved := _balanced(arrays, moved))
        yield (moved := within(moved + _step_inside(arrays, moved)))
    yield _balanced(arrays, moved)
    yield within(np.round(point, 6 - size))


def _slopes(arrays: ProgramArrays, point: Floats) -> sparse.csr_array:
    """The gradient of each row in the continuous variables."""
    count, size = len(arrays.pairs), arrays.num_variables
    places = np.repeat(np.arange(count), 2), arrays.pairs.ravel()
    products = sparse.csr_array((point[arrays.pairs[:, ::-1]].ravel(), places), shape=(count, size))
    slopes = sparse.csr_array(
        (arrays.rows[:, :size] + arrays.rows[:, size:] @ products) * ~arrays.integral
    )
    slopes.eliminate_zeros()
    return slopes


def _step_inside(arrays: ProgramArrays, point: Floats) -> Floats:
    """The least step that meets the equalities, and leaves a margin where a row can have one."""
    slopes, activity = _slopes(arrays, point), arrays.activities(point)
    sizes = abs(arrays.rows) @ np.abs(arrays.terms(point))
    below, above = arrays.row_lower - activity, arrays.row_upper - activity
    is_near = np.minimum(-below, above) <= _NEAR * sizes + tolerances.CONTINUOUS
    near = np.flatnonzero(is_near & (np.diff(slopes.indptr) > 0))
    used = np.unique(slopes[near].indices)
    if not len(used):
        return np.zeros(len(point))
    norms = abs(slopes[near]).max(axis=1).toarray().ravel()
    margins = _MARGIN * sizes[near] / norms * (below < above)[near]
    below, above = below[near] / norms, above[near] / norms
    unit = max(below.max(), -above.min(), margins.max(), 1e-300)
    lines = sparse.csr_array(slopes[near][:, used] / norms[:, None])
    each = sparse.eye_array(len(near))
    is_low = -below < above
    highs = silent_highs(time_limit=_SECONDS)
    # The columns are the steps up, the steps down, and what each row falls short by, either way.
    pass_model(
        highs,
        costs=np.r_[np.ones(2 * len(used)), np.full(2 * len(near), 1e4)],
        lower=np.zeros(2 * (len(used) + len(near))),
        upper=np.r_[
            (arrays.upper - point)[used],
            (point - arrays.lower)[used],
            np.full(2 * len(near), np.inf),
        ]
        / unit,
        rows=sparse.hstack([lines, -lines, each, -each]),
        row_lower=(below + margins * is_low) / unit,
        row_upper=(above - margins * ~is_low) / unit,
    )
    highs.run()
    step, found = np.zeros(len(point)), np.array(highs.getSolution().col_value)
    if highs.getSolution().value_valid:
        step[used] = unit * (found[: len(used)] - found[len(used) : 2 * len(used)])
    return step


def _balanced(arrays: ProgramArrays, point: Floats) -> Floats:
    """``point`` with each missed equality solved for its variable that is in the fewest others."""
    point, slopes, is_equality = (
        point.copy(),
        _slopes(arrays, point),
        arrays.row_lower == arrays.row_upper,
    )
    missed = np.flatnonzero(_passed(arrays, point) & is_equality)
    uses = np.bincount(slopes[is_equality].indices, minlength=len(point))
    for row in missed[:_MOST_ROWS]:
        span = slice(slopes.indptr[row], slopes.indptr[row + 1])
        own = slopes.indices[span]
        inside = np.flatnonzero((arrays.lower[own] < point[own]) & (point[own] < arrays.upper[own]))
        if len(inside):
            entry = inside[np.lexsort((np.abs(point[own[inside]]), uses[own[inside]]))[0]]
            gap = arrays.row_lower[row] - (arrays.rows[[row]] @ arrays.terms(point))[0]
            point[own[entry]] += gap / slopes.data[span][entry]
    return np.clip(point, arrays.lower, arrays.upper)
