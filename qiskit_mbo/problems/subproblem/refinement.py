"""Checking what a solver claims, and mending the last digits of a point.

The checks and Newton's method take well-scaled arrays. :func:`sharpened` and
:func:`warn_of_precision` see the final answer, in the user's units.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.problems.form import CONTINUOUS, EXACT_BELOW, ROUNDING
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, row_maxima
from qiskit_mbo.problems.form.highs_model import HighsStatus, WarmHighs
from qiskit_mbo.problems.form.scaling import equilibrate
from qiskit_mbo.problems.form.structure import cost_hessian, gradient, jacobian

# A limit that is this near, relative to the terms of its row, counts as met.
_ACTIVE = 1e-6
# The share of the cost's terms by which a point may be above the least cost and be called optimal.
_GAP = 1e-7
# A sum that is this small beside its terms is rounding error.
_CANCELLED = 1e-9
_NEWTON_STEPS = 6
# With more products than this among the free variables, Newton's method is too slow.
_MAX_NEWTON_PRODUCTS = 200_000
# Keeps the Newton system solvable where rows repeat each other or the cost is flat.
_REGULARIZATION = 1e-10
# An answer is moved this far inside each row that it is near to, both relative to the row's terms.
_MARGIN, _NEAR = 2e-14, 1e-5
# That must be quick, so its linear programs get so many seconds and so many equalities are solved.
_SECONDS, _MOST_ROWS = 0.1, 300
# The solvers resolve about this ratio between the terms of one row.
_RESOLVED = 1e11


def allowed_gap(arrays: ProgramArrays, point: Floats) -> float:
    """The difference in cost that counts as none. A large cost matters only where it is paid."""
    paid, size = arrays.costs * arrays.terms(point), len(point)
    return _GAP * float(np.abs(paid[:size]).sum() + abs(paid[size:].sum()) + 0.1)


def is_optimal(arrays: ProgramArrays, point: Floats, duals: Floats) -> bool:
    """Whether ``point`` is feasible, and by the ``duals`` no step of its own size lowers the cost.

    Each reduced cost is judged against the terms of its own column.
    """
    terms, charged = arrays.rows.indices, arrays.rows.data * duals[entry_rows(arrays.rows)]
    total, sizes = (np.bincount(terms, each, len(arrays.costs)) for each in (charged, abs(charged)))
    reduced = gradient(arrays, arrays.costs - total, point)
    reduced[abs(reduced) <= 1e-14 * gradient(arrays, abs(arrays.costs) + sizes, abs(point))] = 0.0
    values, prices = np.append(point, arrays.activities(point)), np.append(reduced, duals)
    floors, ceilings = np.hstack([arrays.bounds, arrays.limits])
    room = np.abs(values - np.where(prices > 0, floors, ceilings))
    gap = np.abs(prices) @ np.minimum(room, np.abs(point).max(initial=1.0))
    return bool(gap <= allowed_gap(arrays, point) and not arrays.violations(point).any())


def onto_rows(arrays: ProgramArrays, point: Floats) -> Floats:
    """``point``, moved onto the rows if it has only just missed them."""
    if not 0 < (missed := arrays.violations(point).sum()) < 1e-3 * max(abs(point).max(), 1):
        return point
    moved = _newton(arrays, point, optimizes=False)[0]
    return moved if arrays.violations(moved).sum() < missed else point


def polish(arrays: ProgramArrays, point: Floats) -> tuple[Floats, bool]:
    """``point`` to the last digits, and whether it then meets the optimality conditions."""
    exact, duals = _newton(arrays, point, optimizes=True)
    is_dearer = arrays.cost(exact) > arrays.cost(point) + allowed_gap(arrays, point) / 10
    if (is_broken := arrays.violations(exact).any()) or is_dearer:
        near = onto_rows(arrays, point)
        is_cheaper = arrays.cost(near) < arrays.cost(exact) and not arrays.violations(near).any()
        exact = near if is_broken or is_cheaper else exact
    return exact, is_optimal(arrays, exact, duals)


def _newton(arrays: ProgramArrays, start: Floats, *, optimizes: bool) -> tuple[Floats, Floats]:
    """A point near ``start`` that meets its active limits to the last digit, and its duals.

    This is Newton's method on the optimality conditions of the active set. Unless it
    ``optimizes``, it takes the shortest step onto the rows.
    """
    point, duals = start.copy(), np.zeros(arrays.num_rows)
    is_held, active = np.zeros(len(point), bool), np.zeros(arrays.num_rows, bool)
    # Where a solver has only just missed, the limits that are near but kept must stay free.
    near, is_settled = _ACTIVE * optimizes, False
    for step in range(_NEWTON_STEPS):
        for bound, sign in ((arrays.lower, 1), (arrays.upper, -1)):
            is_met = sign * (point - bound) <= near * np.maximum(np.abs(point), 0.1)
            point[is_met], is_held = bound[is_met], is_held | is_met
        activity, sizes = arrays.activities(point), arrays.row_sizes @ abs(arrays.terms(point))
        below, above = arrays.row_lower - activity, arrays.row_upper - activity
        active |= np.maximum(below, -above) >= -near * np.maximum(sizes, 0.1)
        is_large = optimizes and (~is_held[arrays.pairs.T]).all(axis=0).sum() > _MAX_NEWTON_PRODUCTS
        if is_settled or is_large or is_held.all():
            break
        missing = np.where(-below < above, below, above)
        weights = (arrays.costs - duals @ arrays.rows) * optimizes
        # The first duals are a least-squares estimate, since the curvature depends on them.
        is_estimate, is_used = optimizes and not step, np.concatenate([~is_held, active])
        damping = _REGULARIZATION if optimizes and step else 1.0
        system, solution = _kkt_matrix(arrays, point, is_used, weights, damping), 0.0 * is_used
        residuals = np.append(-gradient(arrays, weights, point), missing)
        with suppress(RuntimeError):
            solution[is_used] = splu(system).solve(residuals[is_used])
        move, duals = solution[: len(point)], duals - solution[len(point) :] * optimizes
        if not is_estimate:
            reach = np.abs(move / np.maximum(np.abs(point), 1.0)).max()
            if not reach < 1:
                break
            point, is_settled = point + move, reach < 1e-9
    return np.clip(point, arrays.lower, arrays.upper), duals


def _kkt_matrix(
    arrays: ProgramArrays, point: Floats, is_used: Mask, weights: Floats, damping: float
) -> sparse.csc_array:
    """The Karush-Kuhn-Tucker matrix of the used variables and rows, for ``weights @ terms``."""
    size, every, slopes = len(point), np.arange(len(is_used)), jacobian(arrays, point)
    diagonal = np.where(every < size, damping, -_REGULARIZATION / (1 + 1e3 * damping))
    # One half of the matrix is listed, and then mirrored.
    places = np.hstack([(size + slopes.row, slopes.col), arrays.pairs.T, (every, every)])
    values = np.concatenate([slopes.data, weights[size:] * (damping < 1), diagonal / 2])
    kept, rank = is_used[places].all(axis=0), np.cumsum(is_used) - 1
    one, other = rank[np.hstack([places[:, kept], places[::-1, kept]])]
    return sparse.csc_array((np.tile(values[kept], 2), (one, other)), shape=(rank[-1] + 1,) * 2)


def has_ray(arrays: ProgramArrays, point: Floats, hint: Floats, highs: WarmHighs) -> bool:
    """Whether ``point`` is feasible, and the cost falls for ever on a line or parabola from it.

    The path is ``point + t·d + t²·e``, where ``e`` moves only variables that are in no product.
    Each row is then quadratic in ``t``, so its two coefficients decide. ``hint`` is tried as
    ``d`` first, and then the best directions of the linearized program.
    """
    if arrays.violations(point).any():
        return False
    size, (first, second) = len(point), arrays.pairs.T
    box = -1.0 * np.isinf(arrays.lower), 1.0 * np.isinf(arrays.upper)
    floors = np.r_[np.where(np.isinf(arrays.row_lower), -np.inf, 0.0), -np.inf]
    ceilings = np.r_[np.where(np.isinf(arrays.row_upper), np.inf, 0.0), 0.0]
    # The cost is one more row, which must not rise.
    lines = arrays.rows_and_cost()

    def coefficient(terms: Floats, noise: float) -> Floats:
        total = lines @ terms
        return np.where(np.abs(total) <= noise * (abs(lines) @ np.abs(terms)), 0.0, total)

    def descends(d: Floats, noise: float = _CANCELLED) -> bool:
        d = np.clip(d / (np.abs(d).max() or 1.0), *box)
        d[np.abs(d) <= noise] = 0.0
        slope = coefficient(np.r_[d, point[first] * d[second] + d[first] * point[second]], noise)
        e, products = np.zeros(size), d[first] * d[second]
        curve = coefficient(np.r_[e, products], noise)
        if ((curve < floors) | (curve > ceilings)).any():
            reach = np.where(np.isin(np.arange(size), arrays.pairs), 0.0, 1e6)
            bounds, limits = (box[0] * reach, box[1] * reach), (floors - curve, ceilings - curve)
            e = highs.solve(0 * d, bounds, lines[:, :size], limits).point
            curve = coefficient(np.r_[e, products], noise)
        leading = np.where(curve != 0, curve, slope)
        return bool(((floors <= leading) & (leading <= ceilings)).all() and leading[-1] < 0)

    if descends(hint, 1e-7):
        return True
    slopes, curvature = gradient(arrays, arrays.costs, point), cost_hessian(arrays)
    rows = jacobian(arrays, point).tocsr()
    for flat in (curvature, curvature[:0]):
        zeros = np.zeros(flat.shape[0])
        limits = np.r_[floors[:-1], zeros], np.r_[ceilings[:-1], zeros]
        found = highs.solve(slopes, box, sparse.vstack([rows, flat], format="csr"), limits)
        if found.status == HighsStatus.kOptimal and descends(found.point):
            return True
    return False


def sharpened(arrays: ProgramArrays, point: Floats) -> Floats:
    """A feasible ``point`` with as few limits passed by a hair as can be found.

    ``QuadraticProgram.is_feasible`` allows nothing on bounds and inequalities, and a billionth of
    the right-hand side on equalities.
    """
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
    slopes = sparse.csr_array(jacobian(arrays, point) * ~arrays.integral)
    slopes.eliminate_zeros()
    return slopes


def _step_inside(arrays: ProgramArrays, point: Floats) -> Floats:
    """The least step that meets the equalities, and leaves a margin where a row can have one."""
    slopes, activity = _slopes(arrays, point), arrays.activities(point)
    sizes = arrays.row_sizes @ np.abs(arrays.terms(point))
    below, above = arrays.row_lower - activity, arrays.row_upper - activity
    is_near = np.minimum(-below, above) <= _NEAR * sizes + CONTINUOUS
    near = np.flatnonzero(is_near & (np.diff(slopes.indptr) > 0))
    lines = slopes[near]
    norms, size = row_maxima(lines, np.abs(lines.data)), len(point)
    below, above = below[near] / norms, above[near] / norms
    margins, is_low = _MARGIN * sizes[near] / norms * (below < above), -below < above
    # The step is magnified, to be far above the solver's tolerance.
    unit = np.r_[below, -above, margins, 1e-100].max()
    limits = (below + margins * is_low) / unit, (above - margins * ~is_low) / unit
    # The columns are the steps up, and then the steps down.
    rows = sparse.hstack([lines, -lines]) / norms[:, None]
    room, prices = np.r_[arrays.upper - point, point - arrays.lower], np.full(len(near), 1e4)
    highs, bounds = WarmHighs(lambda: _SECONDS), (np.zeros(2 * size), room / unit)
    found = highs.solve_elastic(np.ones(2 * size), bounds, rows, limits, prices)
    return unit * (found[0][:size] - found[0][size:]) if found else 0 * point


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
    is_lost = ROUNDING * total > 1e-4 * max(abs(paid.sum()), 1.0)
    if is_lost and not (is_whole and total < EXACT_BELOW):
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
