"""Checking what a solver claims, and mending the last digits. All arrays here are well scaled."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.curvature import cost_hessian, gradient, jacobian_entries
from qiskit_mbo.problems.form.highs_model import HighsStatus, WarmHighs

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


def allowed_gap(arrays: ProgramArrays, point: Floats) -> float:
    """The difference in cost that counts as none. A large cost matters only where it is paid."""
    paid, size = arrays.costs * arrays.terms(point), len(point)
    return _GAP * float(np.abs(paid[:size]).sum() + abs(paid[size:].sum()) + 0.1)


def is_optimal(arrays: ProgramArrays, point: Floats, duals: Floats) -> bool:
    """Whether ``point`` is feasible, and by the ``duals`` no step of its own size lowers the cost.

    Each reduced cost is judged against the terms of its own column.
    """
    reduced = gradient(arrays, arrays.costs - duals @ arrays.rows, point)
    sizes = gradient(arrays, np.abs(arrays.costs) + np.abs(duals) @ arrays.row_sizes, abs(point))
    reduced[np.abs(reduced) <= 1e-14 * sizes] = 0.0
    values = np.concatenate([point, arrays.activities(point)])
    prices = np.concatenate([reduced, duals])
    ends = np.r_[arrays.lower, arrays.row_lower], np.r_[arrays.upper, arrays.row_upper]
    room = np.abs(values - np.where(prices > 0, *ends))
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
        move, change = _kkt_step(arrays, point, is_used, weights, missing, damping)
        duals += change * optimizes
        if not is_estimate:
            reach = np.abs(move / np.maximum(np.abs(point), 1.0)).max()
            if not reach < 1:
                break
            point, is_settled = point + move, reach < 1e-9
    return np.clip(point, arrays.lower, arrays.upper), duals


def _kkt_step(
    arrays: ProgramArrays,
    point: Floats,
    is_used: Mask,
    weights: Floats,
    missing: Floats,
    damping: float,
) -> tuple[Floats, Floats]:
    """The step in the used variables and in the duals, for the cost ``weights @ terms``."""
    size, every = len(point), np.arange(len(is_used))
    row, column, value = jacobian_entries(arrays, point)
    (first, second), slope = arrays.pairs.T, gradient(arrays, weights, point)
    diagonal = np.where(every < size, damping, -_REGULARIZATION / (1 + 1e3 * damping))
    one, other = np.r_[size + row, first, every], np.r_[column, second, every]
    values = np.r_[value, weights[size:] * (damping < 1), diagonal / 2]
    kept, place = is_used[one] & is_used[other], np.cumsum(is_used) - 1
    one, other, values = place[one[kept]], place[other[kept]], values[kept]
    places = np.concatenate([one, other]), np.concatenate([other, one])
    system = sparse.csc_array((np.tile(values, 2), places), shape=(place[-1] + 1,) * 2)
    solution = np.zeros(len(is_used))
    with suppress(RuntimeError):
        solution[is_used] = splu(system).solve(np.concatenate([-slope, missing])[is_used])
    return solution[:size], -solution[size:]


def has_ray(arrays: ProgramArrays, point: Floats, hint: Floats, highs: WarmHighs) -> bool:
    """Whether the cost falls for ever along a line or parabola from a feasible ``point``.

    The path is ``point + t·d + t²·e``, where ``e`` moves only variables that are in no product.
    Each row is then quadratic in ``t``, so its two coefficients decide. ``hint`` is tried as
    ``d`` first, and then the best directions of the linearized program.
    """
    size = len(point)
    box = -1.0 * np.isinf(arrays.lower), 1.0 * np.isinf(arrays.upper)
    floors = np.r_[np.where(np.isinf(arrays.row_lower), -np.inf, 0.0), -np.inf]
    ceilings = np.r_[np.where(np.isinf(arrays.row_upper), np.inf, 0.0), 0.0]
    # The cost is one more row, which must not rise.
    lines = sparse.vstack([arrays.rows, sparse.csr_array(arrays.costs[None])], format="csr")
    first, second = arrays.pairs.T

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
    row, column, value = jacobian_entries(arrays, point)
    jacobian = sparse.csr_array((value, (row, column)), shape=(arrays.num_rows, size))
    slopes, curvature = gradient(arrays, arrays.costs, point), cost_hessian(arrays)
    for flat in (curvature, curvature[:0]):
        zeros = np.zeros(flat.shape[0])
        limits = np.r_[floors[:-1], zeros], np.r_[ceilings[:-1], zeros]
        found = highs.solve(slopes, box, sparse.vstack([jacobian, flat], format="csr"), limits)
        if found.status == HighsStatus.kOptimal and descends(found.point):
            return True
    return False
