"""Solving a program over real numbers with the library that fits it.

With the integers fixed by their bounds this is the subproblem of a sample, and with them free it
is the continuous relaxation.
"""

from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Clock, Floats, Indices, no_deadline
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.curvature import cost_hessian, is_psd
from qiskit_mbo.problems.form.highs_model import HighsStatus, WarmHighs
from qiskit_mbo.problems.form.scaling import equilibrate
from qiskit_mbo.problems.subproblem import local
from qiskit_mbo.problems.subproblem.conic import Cones, find_cones, solve_conic
from qiskit_mbo.problems.subproblem.refinement import (
    allowed_gap,
    has_ray,
    is_optimal,
    onto_rows,
    polish,
)

# Beside costs of at most 1, this makes the least violation come first.
_VIOLATION_COST = 1e4
# Clarabel reads the clock only between iterations, and with more products one takes seconds.
_MAX_CONIC_PRODUCTS = 1_000_000
_PRESOLVE_ROUNDS = 4


class Verdict(Enum):
    """What is known of a program after a solve."""

    #: The point passes the primal and the dual check, and the program is convex.
    OPTIMAL = "optimal"
    #: The point is feasible, and a local optimum unless time ran out.
    FEASIBLE = "feasible"
    #: The point is feasible, and there is a path from it on which the cost falls for ever.
    UNBOUNDED = "unbounded"
    #: No point is feasible, as a convex part of the program shows.
    INFEASIBLE = "infeasible"
    #: No feasible point was found.
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class ContinuousSolution:
    """A point in the program's own units. If it is not feasible, it is the least violating found.

    ``work`` is about how many nanoseconds the solve took, counted without a clock.
    """

    point: Floats
    status: Verdict
    cost: float
    violation: float
    work: float


Outcome = tuple[Floats, Verdict]


class ContinuousSolver:
    """Solves one program again and again, within other bounds each time. It ignores integrality.

    A linear program goes to HiGHS, from its last basis. In any other, the fixed variables are
    taken out first. What is then convex goes to Clarabel, and the rest to a local solver. Each
    answer is checked, and refined or solved again if it fails. One object serves one thread.
    """

    def __init__(self, arrays: ProgramArrays, seconds_left: Clock = no_deadline) -> None:
        self._scaling, self._seconds_left = equilibrate(arrays), seconds_left
        self._arrays = replace(arrays, integral=np.zeros(arrays.num_variables, dtype=bool))
        self._scaled = self._scaling.apply(self._arrays)
        self._highs, self._conic_work = WarmHighs(seconds_left), 0.0
        # A second solver, so that the first keeps its basis.
        self._steps = WarmHighs(seconds_left)

    def solve(
        self, lower: Floats | None = None, upper: Floats | None = None, start: Floats | None = None
    ) -> ContinuousSolution:
        """The best point within the bounds, which are the program's own by default.

        A local solver begins at ``start``, or without one at several places.
        """
        arrays, units, before = self._arrays, self._scaling.columns, self._work()
        lower = arrays.lower if lower is None else lower
        upper = arrays.upper if upper is None else upper
        part = replace(self._scaled, lower=lower / units, upper=upper / units)
        point, free, rows = part.resting_point(), np.arange(len(units)), np.arange(arrays.num_rows)
        if len(part.pairs) or part.functions:
            part, point, free, rows = without_fixed(part)
        given = None if start is None else np.clip((start / units)[free], part.lower, part.upper)
        point[free], status = self._solve_part(part, rows, given)
        point = point * units + 0.0
        violation, cost = local.standing(arrays, point)
        if violation and status is not Verdict.INFEASIBLE:
            is_settled = np.delete(arrays.violations(point), rows).any()
            status = Verdict.INFEASIBLE if is_settled else Verdict.UNKNOWN
        elif not violation and status is Verdict.INFEASIBLE:
            status = Verdict.FEASIBLE
        return ContinuousSolution(point, status, cost, violation, self._work() - before)

    def _work(self) -> float:
        return self._highs.work + self._steps.work + self._conic_work

    def _solve_part(self, part: ProgramArrays, rows: Indices, start: Floats | None) -> Outcome:
        if not part.num_variables:
            return part.lower, Verdict.OPTIMAL
        if part.functions:
            point, is_endless = local.minimize_functions(part, start, self._seconds_left)
            return point, Verdict.UNBOUNDED if is_endless else Verdict.FEASIBLE
        if not len(part.pairs):
            return self._solve_linear(part, rows)
        is_two_sided = (part.quadratic_rows & np.isfinite(part.row_upper - part.row_lower)).any()
        if not (is_two_sided or len(part.pairs) > _MAX_CONIC_PRODUCTS) and is_psd(
            cost_hessian(part)
        ):
            cones = find_cones(part) if part.quadratic_rows.any() else None
            if cones is None or not cones.nonconvex.any():
                return self._solve_convex(part, cones)
        return self._solve_locally(part, start)

    def _solve_linear(self, part: ProgramArrays, rows: Indices) -> Outcome:
        bounds, limits = (part.lower, part.upper), (part.row_lower, part.row_upper)
        status, point, duals = self._highs.solve(part.costs, bounds, part.rows, limits)
        if status == HighsStatus.kInfeasible:
            return self._least_violating(part, rows), Verdict.INFEASIBLE
        if status == HighsStatus.kTimeLimit:
            return point, Verdict.FEASIBLE
        point = onto_rows(part, point)
        if status == HighsStatus.kOptimal and is_optimal(part, point, duals):
            return point, Verdict.OPTIMAL
        return self._solve_convex(part, None, point)

    def _least_violating(self, part: ProgramArrays, rows: Indices) -> Floats:
        """The point that passes linear rows by the least total, in the user's units."""
        size, count = part.num_variables, part.num_rows
        each = sparse.eye_array(count, format="csr")
        matrix = sparse.csr_array(sparse.hstack([part.rows, each, -each], format="csr"))
        bounds = np.r_[part.lower, np.zeros(2 * count)], np.r_[part.upper, [np.inf] * (2 * count)]
        weights = np.minimum(self._scaling.rows[rows].max() / self._scaling.rows[rows], 1e8)
        # Slightly unequal prices make the answer unique, whatever basis the solve starts from.
        prices = _VIOLATION_COST * np.tile(weights, 2) * np.linspace(1, 1.0001, 2 * count)
        for share in (1 / (np.abs(part.costs).max() or 1.0), 0.0):
            costs = np.r_[share * part.costs, prices]
            found = self._steps.solve(costs, bounds, matrix, (part.row_lower, part.row_upper))
            if found.status == HighsStatus.kOptimal:
                break
        return onto_rows(part, found.point[:size])

    def _solve_convex(self, part: ProgramArrays, cones: Cones | None, *known: Floats) -> Outcome:
        found = solve_conic(part, cones, self._seconds_left)
        self._conic_work += found.work
        if found.is_infeasible or found.is_ray:
            hint = found.point if found.is_ray else None
            point, status = self._solve_locally(part, part.resting_point(), hint)
            is_proven = found.is_infeasible and status is Verdict.FEASIBLE
            return point, Verdict.INFEASIBLE if is_proven else status
        point, is_proven = polish(part, np.clip(found.point, part.lower, part.upper))
        gap = found.gap + part.cost(point) - part.cost(found.point)
        if is_proven or (gap <= 10 * allowed_gap(part, point) and not part.violations(point).any()):
            return point, Verdict.OPTIMAL
        best = min([point, *known], key=partial(local.standing, part))
        if self._seconds_left() <= 0:
            return best, Verdict.FEASIBLE
        is_far = np.abs(best).max() > local.LOCAL.runaway
        point, status = self._solve_locally(part, best, best if is_far else None)
        is_proven = status is Verdict.FEASIBLE and polish(part, point)[1]
        return point, Verdict.OPTIMAL if is_proven else status

    def _solve_locally(
        self, part: ProgramArrays, start: Floats | None, hint: Floats | None = None
    ) -> Outcome:
        starts = local.spread_starts(part, self._seconds_left) if start is None else [start]
        ends = starts[:1]
        for point in starts:
            end, is_possible = local.successive_lp(part, point, self._steps, self._seconds_left)
            if not is_possible:
                return end, Verdict.INFEASIBLE
            ends.append(polish(part, end)[0])
            if np.abs(end).max() > local.LOCAL.runaway or hint is not None:
                plain = replace(part, costs=0 * part.costs)
                rest = part.resting_point() if hint is not None else point
                near = local.successive_lp(plain, rest, self._steps, self._seconds_left)[0]
                ends.append(near := onto_rows(part, near))
                direction = end - near if hint is None else hint
                if not part.violations(near).any() and has_ray(part, near, direction, self._steps):
                    return near, Verdict.UNBOUNDED
            if self._seconds_left() <= 0:
                break
        return min(ends, key=partial(local.standing, part)), Verdict.FEASIBLE


def without_fixed(arrays: ProgramArrays) -> tuple[ProgramArrays, Floats, Indices, Indices]:
    """The program that is left when fixed variables go, and rows of one term become bounds.

    Returns:
        That program, a whole point with the fixed values, and its variables and rows in the whole.
    """
    point, free, kept = (
        arrays.resting_point(),
        np.arange(len(arrays.lower)),
        np.arange(arrays.num_rows),
    )
    for turn in range(_PRESOLVE_ROUNDS + 1):
        moving = np.flatnonzero(arrays.lower < arrays.upper)
        if turn and len(moving) == len(free):
            break
        point[free] = arrays.resting_point()
        arrays, free = arrays.restrict(moving, point[free]), free[moving]
        size, rows, lengths = len(free), arrays.rows, np.diff(arrays.rows.indptr)
        lone = np.flatnonzero((lengths == 1) & (turn < _PRESOLVE_ROUNDS))
        term, value = rows.indices[rows.indptr[lone]], rows.data[rows.indptr[lone]]
        low, high = np.sort([arrays.row_lower[lone] / value, arrays.row_upper[lone] / value], 0)
        first, second = np.vstack([np.column_stack([np.arange(size)] * 2), arrays.pairs])[term].T
        is_square = (term >= size) & (first == second) & (low <= 0)
        high[is_square] = np.sqrt(np.maximum(high[is_square], 0))
        low[is_square], is_bound = -high[is_square], is_square | (term < size)
        lower, upper = arrays.lower.copy(), arrays.upper.copy()
        np.maximum.at(lower, first[is_bound], low[is_bound])
        np.minimum.at(upper, first[is_bound], high[is_bound])
        # Where bounds clash, the variable is fixed between them, and some row stays broken.
        lower = np.minimum(lower, np.maximum(upper, arrays.lower))
        upper = np.maximum(upper, lower)
        lengths[lone[is_bound]] = 0
        arrays = replace(arrays, lower=lower, upper=upper).take_rows(lengths > 0)
        kept = kept[lengths > 0]
    return arrays, point, free, kept
