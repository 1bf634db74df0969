"""Finding bounds for variables that were given none. Finite bounds are never changed."""

import math
from collections.abc import Callable
from dataclasses import replace

import highspy
import numpy as np
from scipy import linalg, sparse

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.problems.form import tolerances
from qiskit_mbo.problems.form.activity import entry_bounds, implied_bounds, rest_of_row, term_bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.curvature import hessian
from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs

Bounds = tuple[Floats, Floats]

_MAX_ROUNDS = 100
# These keep a refusal quick: the linear programs times their size, and those that find nothing.
_MAX_WORK = 10_000_000
_MAX_FAILURES = 8
_MAX_ELLIPSOID = 500
# An assumed range is this many times the largest value that the model's numbers suggest.
_MARGIN = 4
_LEAST_SIZE, _LARGEST_SIZE = 15, 2**28 - 1


def with_missing_bounds(
    arrays: ProgramArrays, wanted: Mask, *sources: Callable[[ProgramArrays], Bounds]
) -> ProgramArrays:
    """Fill in infinite bounds until the wanted variables have none, from the first source that can.

    Other variables gain bounds too, since implications pass through them.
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
    size = arrays.num_variables
    lower, upper = implied_bounds(_terms_as_variables(arrays))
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
        radius += tolerances.CONTINUOUS * (1 + radius + abs(centre))
        lower[inside] = np.maximum(lower[inside], centre - radius)
        upper[inside] = np.minimum(upper[inside], centre + radius)
    return _inward(arrays, lower, upper)


def likely_size(arrays: ProgramArrays) -> float:
    """A bound that the variables with none are unlikely to need to pass, to begin a search with.

    It follows the value at which one of them would balance all else in a row, or in a cost that
    has squares. It is one less than a power of two, so that it wastes no bit.
    """
    ends = np.abs(term_bounds(arrays))
    is_open = (ends >= tolerances.EXACT_BELOW).any(axis=0)
    sizes = np.maximum(np.where(ends < tolerances.EXACT_BELOW, ends, 0).max(axis=0), 1)
    curved = arrays.term_members.T @ (arrays.costs * (np.arange(len(sizes)) >= len(arrays.lower)))
    costs = arrays.costs * (arrays.term_members @ abs(curved) > 0)
    lines = abs(sparse.vstack([arrays.rows, sparse.csr_array(costs[None])], format="csr"))
    lines.eliminate_zeros()
    limits = np.nan_to_num(np.abs([arrays.row_lower, arrays.row_upper]), posinf=0.0).max(axis=0)
    owner, terms = entry_rows(lines), lines.indices
    fixed = np.r_[limits, 0] + lines @ (sizes * ~is_open)
    # The second round follows one row's demand through another, as in x = 1000·y and y ≥ 5.
    for _ in range(2):
        largest = np.zeros(len(fixed))
        np.maximum.at(largest, owner, lines.data * (sizes * is_open)[terms])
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
    least, most = entry_bounds(arrays)
    limit = np.where(slope > 0, arrays.row_lower[owner], arrays.row_upper[owner])
    helps = np.isfinite(limit) & (rows.indices < size)
    others = np.where(
        slope > 0, rest_of_row(arrays, least, -np.inf), rest_of_row(arrays, most, np.inf)
    )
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
        lower, upper = term_bounds(arrays)
        # HiGHS drops very small entries, which would make it find bounds that do not hold.
        sizes = np.abs(arrays.rows.data)
        extreme = np.bincount(
            entry_rows(arrays.rows), (sizes < 1e-8) | (sizes > 1e14), arrays.num_rows
        )
        arrays = arrays.take_rows(extreme == 0)
        self._solves_left = _MAX_WORK // (arrays.rows.nnz + len(lower) + 1000)
        self._failures_left = _MAX_FAILURES
        self._highs = silent_highs(presolve="off")
        pass_model(
            self._highs,
            costs=np.zeros(len(lower)),
            lower=lower,
            upper=upper,
            rows=arrays.rows,
            row_lower=arrays.row_lower - arrays.row_tolerance,
            row_upper=arrays.row_upper + arrays.row_tolerance,
        )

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
        if status == highspy.HighsModelStatus.kInfeasible:
            return 0.0
        if status != highspy.HighsModelStatus.kOptimal:
            self._failures_left -= 1
            return math.inf
        return scale * (found + tolerances.CONTINUOUS * (1 + abs(found)))


def _terms_as_variables(arrays: ProgramArrays) -> ProgramArrays:
    lower, upper = term_bounds(arrays)
    integral = arrays.terms_within(arrays.integral)
    return replace(arrays, lower=lower, upper=upper, integral=integral, pairs=arrays.pairs[:0])


def _inward(arrays: ProgramArrays, lower: Floats, upper: Floats) -> Bounds:
    whole = arrays.integral
    return np.where(whole, np.ceil(lower) + 0.0, lower), np.where(whole, np.floor(upper), upper)
