"""Solving a program over real numbers with the library that fits it.

With the integers fixed by their bounds this is the subproblem of a sample, and with them free it
is the continuous relaxation.
"""

from collections import OrderedDict
from dataclasses import replace
from enum import Enum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask, no_deadline
from qiskit_mbo.problems.form import structure
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.highs_model import GRACE, HighsStatus, WarmHighs
from qiskit_mbo.problems.form.scaling import equilibrate
from qiskit_mbo.problems.form.structure import Cones, cost_hessian, find_cones, is_psd, linearized
from qiskit_mbo.problems.subproblem import local, refinement

# Beside costs of at most 1, this makes the least violation come first.
_VIOLATION_COST = 1e4
# Clarabel reads the clock only between iterations, and with more products one takes seconds.
_MAX_CONIC_PRODUCTS = 1_000_000
# A limit this far off in scaled units spoils an interior-point method, and seldom binds.
_FAR = 1e5
# With more variables and rows, the last digits can take many times as long as all the others.
_MAX_POLISHED = 3000
_PRESOLVE_ROUNDS = 4
# With so few deciding bits, a block's cache soon holds every case.
_FEW_BITS = 8
# A solve has a fixed cost of milliseconds, so more linear blocks than this are solved as one.
_MAX_LINEAR_BLOCKS = 8
_CACHE_BYTES = 2**28
_ENTRY_BYTES = 400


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


class ContinuousSolution(NamedTuple):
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

    If the fixed variables leave a linear program, it goes to HiGHS, from its last basis. What is
    convex goes to Clarabel, and the rest to a local solver. Each answer is checked, and refined or
    solved again if it fails. One object serves one thread.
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
        if part.functions or (lower < upper)[part.pairs].all(axis=1).any():
            part, point, free, rows = without_fixed(part)
        elif len(part.pairs):
            part = linearized(part, point * (lower == upper))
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
        is_large = len(part.pairs) > _MAX_CONIC_PRODUCTS
        if not (is_two_sided or is_large) and is_psd(cost_hessian(part)):
            cones = find_cones(part) if part.quadratic_rows.any() else None
            if cones is None or not cones.nonconvex.any():
                return self._solve_convex(part, cones)
        return self._solve_locally(part, start)

    def _solve_linear(self, part: ProgramArrays, rows: Indices) -> Outcome:
        status, point, duals = self._highs.solve(part.costs, part.bounds, part.rows, part.limits)
        if status == HighsStatus.kInfeasible:
            return self._least_violating(part, rows), Verdict.INFEASIBLE
        if status == HighsStatus.kTimeLimit:
            return point, Verdict.FEASIBLE
        point = refinement.onto_rows(part, point)
        if status == HighsStatus.kOptimal and refinement.is_optimal(part, point, duals):
            return point, Verdict.OPTIMAL
        return self._solve_convex(part, None, point)

    def _least_violating(self, part: ProgramArrays, rows: Indices) -> Floats:
        """The point that passes linear rows by the least total, in the user's units."""
        weights = np.minimum(self._scaling.rows[rows].max() / self._scaling.rows[rows], 1e8)
        # Slightly unequal prices make the answer unique, whatever basis the solve starts from.
        prices = _VIOLATION_COST * weights * np.linspace(1, 1.0001, part.num_rows)
        for costs in (part.costs / (np.abs(part.costs).max() or 1.0), 0 * part.costs):
            found = self._steps.solve_elastic(costs, part.bounds, part.rows, part.limits, prices)
            if found:
                return refinement.onto_rows(part, found[0])
        return part.resting_point()

    def _solve_convex(self, part: ProgramArrays, cones: Cones | None, *known: Floats) -> Outcome:
        claim, found, gap = self._solve_conic(part, cones, _FAR)
        if claim is not Verdict.OPTIMAL:
            hint = found if claim is Verdict.UNBOUNDED else None
            point, status = self._solve_locally(part, part.resting_point(), hint)
            is_proven = claim is Verdict.INFEASIBLE and status is Verdict.FEASIBLE
            return point, Verdict.INFEASIBLE if is_proven else status

        def is_near(point: Floats) -> bool:
            allowed = part.cost(found) - gap + 10 * refinement.allowed_gap(part, point)
            return bool(part.cost(point) <= allowed and not part.violations(point).any())

        point, is_proven = np.clip(found, part.lower, part.upper), False
        if part.num_variables + part.num_rows < _MAX_POLISHED or not is_near(point):
            point, is_proven = refinement.polish(part, point)
        if is_proven or is_near(point):
            return point, Verdict.OPTIMAL
        best = min([point, *known], key=partial(local.standing, part))
        if self._seconds_left() <= 0:
            return best, Verdict.FEASIBLE
        is_far = np.abs(best).max() > local.LOCAL.runaway
        point, status = self._solve_locally(part, best, best if is_far else None)
        is_proven = status is Verdict.FEASIBLE and refinement.polish(part, point)[1]
        return point, Verdict.OPTIMAL if is_proven else status

    def _solve_conic(
        self, part: ProgramArrays, cones: Cones | None, far: float
    ) -> tuple[Verdict, Floats, float]:
        """Clarabel's claim, its point or ray, and how far the cost may be above the least.

        Limits beyond ``far`` are left out, unless they turn out to matter.
        """
        import clarabel

        size, is_linear = part.num_variables, np.r_[~part.quadratic_rows, [True] * len(part.lower)]
        lines = sparse.vstack([part.rows[:, :size], sparse.eye_array(size, format="csr")], "csr")
        floors, ceilings = np.hstack([part.limits, part.bounds])
        is_equal = floors == ceilings
        sides = is_equal, ~is_equal & (ceilings < far), ~is_equal & (floors > -far)
        equal, below, above = (np.flatnonzero(is_linear & side) for side in sides)
        matrix = lines[np.r_[equal, below, above]]
        matrix.data[entry_rows(matrix) >= len(equal) + len(below)] *= -1
        limits = np.r_[ceilings[equal], ceilings[below], -floors[above]]
        kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
        if cones is not None:
            matrix = sparse.vstack([matrix, -cones.matrix], format="csr")
            limits, widths = np.r_[limits, cones.offset], np.bincount(cones.owner)
            kinds += map(clarabel.SecondOrderConeT, widths[widths > 0].tolist())
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_iter = False, 1, 100
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
        settings.time_limit = max(self._seconds_left(), GRACE)
        curvature, costs = cost_hessian(part), part.costs[:size]
        half = sparse.triu(curvature, format="csc")
        found = clarabel.DefaultSolver(half, costs, matrix.tocsc(), limits, kinds, settings).solve()
        self._conic_work += 3e6 + found.iterations * 200.0 * (matrix.nnz + half.nnz)
        point, prices = np.nan_to_num(found.x), np.nan_to_num(found.z)
        if "PrimalInfeasible" in str(found.status):
            return Verdict.INFEASIBLE, point, np.inf
        is_ray, activity = "DualInfeasible" in str(found.status), lines @ point
        is_passed = (np.abs([floors, ceilings]) >= far) & [activity < floors, activity > ceilings]
        if far < np.inf and (is_ray or (is_passed & is_linear).any()):
            return self._solve_conic(part, cones, np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            residual = np.abs(curvature @ point + costs + prices @ matrix).sum()
            gap = residual * abs(point).max(initial=1.0) + abs(prices @ (limits - matrix @ point))
        return Verdict.UNBOUNDED if is_ray else Verdict.OPTIMAL, point, float(gap)

    def _solve_locally(
        self, part: ProgramArrays, start: Floats | None, hint: Floats | None = None
    ) -> Outcome:
        """The best of some descents. One that runs far out, or a ``hint``, is checked for a ray."""
        starts = local.spread_starts(part, self._seconds_left) if start is None else [start]
        ends = starts[:1]
        for point in starts:
            end, is_possible = local.successive_lp(part, point, self._steps, self._seconds_left)
            if not is_possible:
                return end, Verdict.INFEASIBLE
            ends.append(refinement.polish(part, end)[0])
            if np.abs(end).max() > local.LOCAL.runaway or hint is not None:
                plain = replace(part, costs=0 * part.costs)
                rest = part.resting_point() if hint is not None else point
                near = local.successive_lp(plain, rest, self._steps, self._seconds_left)[0]
                ends.append(near := refinement.onto_rows(part, near))
                direction = end - near if hint is None else hint
                if refinement.has_ray(part, near, direction, self._steps):
                    return near, Verdict.UNBOUNDED
            if self._seconds_left() <= 0:
                break
        return min(ends, key=partial(local.standing, part)), Verdict.FEASIBLE


def without_fixed(arrays: ProgramArrays) -> tuple[ProgramArrays, Floats, Indices, Indices]:
    """The program that is left when fixed variables go, and rows of one term become bounds.

    Returns:
        That program, a whole point with the fixed values, and its variables and rows in the whole.
    """
    point, kept = arrays.resting_point(), np.arange(arrays.num_rows)
    free = np.arange(len(point))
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
        first, second = arrays.factors()[term].T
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
        arrays, kept = replace(arrays, lower=lower, upper=upper), kept[lengths > 0]
        arrays = arrays if lengths.all() else arrays.take_rows(lengths > 0)
    return arrays, point, free, kept


class _Block:
    """Continuous variables that share no row or product with the others, and their ``bits``."""

    def __init__(self, whole: ProgramArrays, variables: Indices, clock: Clock, room: int) -> None:
        own = np.isin(np.arange(whole.num_variables), variables)
        terms = whole.terms_touching(own)
        self._arrays = whole.take_rows(whole.rows_with(terms))
        terms[self._arrays.rows.indices] = True
        is_held = (terms @ whole.term_members > 0) | (whole.functions is not None)
        self.variables, self.bits = variables, np.flatnonzero(is_held & whole.integral)
        self._clock, self._capacity = clock, room // (8 * len(variables) + _ENTRY_BYTES)
        self._known = OrderedDict[bytes, tuple[Floats, bool]]()

    @cached_property
    def _solver(self) -> ContinuousSolver:
        own, zeros = np.r_[self.bits, self.variables], np.zeros(self._arrays.num_variables)
        return ContinuousSolver(self._arrays.restrict(own, zeros), self._clock)

    def knows(self, string: Bits) -> bool:
        return string[self.bits].tobytes() in self._known

    def solve(self, string: Bits, start: Floats | None) -> tuple[Floats, bool]:
        """``y`` at one string of all bits, and whether the cost falls without limit."""
        own = string[self.bits]
        if (key := own.tobytes()) not in self._known:
            if len(self._known) > self._capacity:
                self._known.popitem(last=False)
            low, high = (np.r_[own, ends[self.variables]] for ends in self._arrays.bounds)
            given = None if start is None else np.r_[own, start[self.variables]]
            found = self._solver.solve(low, high, given)
            self._known[key] = found.point[len(own) :], found.status is Verdict.UNBOUNDED
        return self._known[key]


class LibrarySolver:
    """Finds ``y`` for any program whose variables are its binaries and then its continuous ones."""

    def __init__(self, arrays: ProgramArrays, seconds_left: Clock) -> None:
        self._arrays, self._seconds_left = arrays, seconds_left

    @cached_property
    def _blocks(self) -> list[_Block]:
        arrays = self._arrays
        groups = structure.independent_groups(arrays, np.flatnonzero(~arrays.integral))
        size, (first, second) = arrays.num_variables, arrays.pairs.T
        is_simple = (first == second) & (arrays.costs[size:] >= 0)
        is_simple &= np.diff(arrays.columns.indptr)[size:] == 0
        is_hard = np.isin(np.arange(size), second[~is_simple & ~arrays.integral[first]])
        easy = [group for group in groups if not is_hard[group].any()]
        if len(easy) > _MAX_LINEAR_BLOCKS:
            groups = [np.concatenate(easy), *(group for group in groups if is_hard[group].any())]
        room = _CACHE_BYTES // max(len(groups), 1)
        return [_Block(arrays, group, self._seconds_left, room) for group in groups]

    @property
    def is_costly(self) -> bool:
        """Whether new samples will go on needing solves."""
        return any(len(block.bits) > _FEW_BITS for block in self._blocks)

    def solve(self, bits: Bits, start: Floats | None = None) -> tuple[Indices, Floats, Mask]:
        """The samples that there is time for, one at least; their points; and which are unbounded.

        A sample with no feasible ``y`` gets the one with the least total violation. A local
        solver begins at the whole point ``start``.
        """
        found: dict[int, list[tuple[Floats, bool]]] = {}
        for sample, string in enumerate(bits.T):
            is_late = bool(found) and self._seconds_left() <= 0
            if not is_late or all(block.knows(string) for block in self._blocks):
                found[sample] = [block.solve(string, start) for block in self._blocks]
        done, unbounded = np.fromiter(found, np.intp), np.zeros(len(found), bool)
        points = np.zeros((self._arrays.num_variables, len(done)))
        points[: len(bits)] = bits[:, done]
        for place, block in enumerate(self._blocks if found else ()):
            points[block.variables] = np.transpose([each[place][0] for each in found.values()])
            unbounded |= [each[place][1] for each in found.values()]
        return done, points, unbounded
