"""The last digits of an answer: moving them inside the limits, and warning where they decide.

``QuadraticProgram.is_feasible`` allows nothing on bounds and inequalities, and a billionth of the
right-hand side on equalities.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.problems.form import tolerances
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.curvature import term_jacobian
from qiskit_mbo.problems.form.highs_model import WarmHighs
from qiskit_mbo.problems.form.scaling import equilibrate

_MARGIN = 2e-14
_NEAR = 1e-5
_SECONDS = 0.1
_MOST_ROWS = 300
# The solvers resolve about this ratio between the terms of one row.
_RESOLVED = 1e11


def warn_of_precision(arrays: ProgramArrays, point: Floats) -> None:
    """Say where floating point may have decided the answer ``point``."""
    terms, doubts = arrays.terms(point), []
    excess, sizes = arrays.violations(point), arrays.row_sizes @ np.abs(terms)
    if excess.any() and (excess * _RESOLVED <= sizes * arrays.mixed_rows).all():
        row = excess.argmax()
        doubts.append(
            f"whether constraint {arrays.row_names[row]!r} can hold: it is missed by "
            f"{excess[row]:.2g}, among terms of {sizes[row]:.2g}"
        )
    paid = np.r_[arrays.constant, arrays.costs * terms]
    total, is_whole = np.abs(paid).sum(), not (paid % 1).any()
    is_lost = tolerances.ROUNDING * total > 1e-4 * max(abs(paid.sum()), 1.0)
    if is_lost and not (is_whole and total < tolerances.EXACT_BELOW):
        doubts.append(f"the last digits of the objective: terms of {total:.2g} cancel in it")
    entries = arrays.rows.data * arrays.terms_touching(~arrays.integral)[arrays.rows.indices]
    if len(held := np.flatnonzero(entries)) and np.ptp(np.log10(np.abs(entries[held]))) > 8:
        scaled = equilibrate(arrays).apply(arrays).rows
        for row in entry_rows(scaled)[held[np.abs(scaled.data[held]) * _RESOLVED < 1]][:1]:
            own = arrays.row_sizes[[row]].data
            doubts.append(
                f"what the smallest terms of constraint {arrays.row_names[row]!r} are worth: its "
                f"coefficients run from {own.min():.2g} to {own.max():.2g}, and no units help"
            )
    for doubt in doubts:
        warnings.warn(f"Floating point cannot decide {doubt}.", RuntimeWarning, stacklevel=2)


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
    slopes = sparse.csr_array((arrays.rows @ term_jacobian(arrays, point)) * ~arrays.integral)
    slopes.eliminate_zeros()
    return slopes


def _step_inside(arrays: ProgramArrays, point: Floats) -> Floats:
    """The least step that meets the equalities, and leaves a margin where a row can have one."""
    slopes, activity = _slopes(arrays, point), arrays.activities(point)
    sizes = arrays.row_sizes @ np.abs(arrays.terms(point))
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
    each, is_low = sparse.eye_array(len(near)), -below < above
    # The columns are the steps up, the steps down, and what each row falls short by, either way.
    room = np.r_[
        (arrays.upper - point)[used], (point - arrays.lower)[used], [np.inf] * 2 * len(near)
    ]
    costs = np.repeat([1.0, 1e4], [2 * len(used), 2 * len(near)])
    limits = (below + margins * is_low) / unit, (above - margins * ~is_low) / unit
    rows = sparse.csr_array(sparse.hstack([lines, -lines, each, -each]))
    found = WarmHighs(lambda: _SECONDS).solve(costs, (0 * costs, room / unit), rows, limits).point
    step = np.zeros(len(point))
    step[used] = unit * (found[: len(used)] - found[len(used) : 2 * len(used)])
    return step


def _balanced(arrays: ProgramArrays, point: Floats) -> Floats:
    """``point`` with each missed equality solved for its variable that is in the fewest others."""
    point, slopes = point.copy(), _slopes(arrays, point)
    is_equality = arrays.row_lower == arrays.row_upper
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
