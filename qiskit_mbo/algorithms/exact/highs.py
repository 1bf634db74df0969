"""HiGHS as an exact reference."""

import math

import highspy
import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.exact.completion import Completion, Runner, complete, solve_convex
from qiskit_mbo.algorithms.exact.reference import UNBOUNDED, ExactOptimizer, ExactResult
from qiskit_mbo.algorithms.exact.relaxation import (
    DIGIT,
    Counts,
    LoosenedModel,
    Units,
    WholeRow,
    broken_rows,
    exact_dot,
    in_units,
    obstacle,
    without_fixed,
)
from qiskit_mbo.converters.presolve import linearize
from qiskit_mbo.exceptions import UnboundedError
from qiskit_mbo.problems.form.activity import tighten_big_m
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.highs_model import HighsStatus
from qiskit_mbo.problems.form.scaling import power_of_two
from qiskit_mbo.problems.subproblem.continuous import Verdict

# HiGHS can miss a small cost when whole costs total more than this, or others differ by this ratio.
_WIDE_TOTAL = 5e11
_WIDE_RATIO = 1e9
_LARGEST_COST = 2**20
# HiGHS's presolve now and then loses the optimum, and programs this small do not need it.
_PRESOLVE_ABOVE = 32
# The relative gap that counts as none when the objective has continuous variables.
_GAP = 1e-6
# Settings of the binaries that are ruled out one by one before the proof is given up.
_MOST_EXCLUSIONS = 64


class HighsResult(ExactResult):
    """The answer of :class:`HighsOptimizer`. Without a feasible point, ``x`` is ``None``.

    The status is then ``INFEASIBLE`` if that is proven, and else ``FAILURE``.

    Attributes:
        bound: No point has a better objective than this. Infinite if nothing is known.
        stop_reason: ``"optimal"``, ``"infeasible"`` (proven), ``"time_limit"``, ``"interrupted"``,
            or ``"precision"`` when floating point did not suffice for a proof.
        seconds: The time the solve took.
    """

    #: :meta private:
    solver = "HiGHS"


class HighsOptimizer(ExactOptimizer):
    """Solves a program classically with HiGHS, to a gap of zero.

    It takes linear models, products that hold a binary, and convex quadratic objectives when all
    variables are continuous. Every answer is checked against the program itself, so a row of whole
    numbers is never broken by even one unit. A quadratic answer that fails the optimality
    conditions is solved again by Clarabel. Ctrl-C returns the best point so far.

    Args:
        time_limit: Seconds, after which the best point so far is returned.
        seed: Seeds HiGHS, which may change its choice among equally good points.

    >>> from qiskit_optimization import QuadraticProgram
    >>> program = QuadraticProgram()
    >>> _ = program.binary_var_list(3)
    >>> program.maximize(linear=[3, 4, 2])
    >>> _ = program.linear_constraint([2, 3.5, 1.5], "<=", 5)
    >>> result = HighsOptimizer().solve(program)
    >>> result.x.tolist(), result.fval, result.proven_optimal
    ([0.0, 1.0, 1.0], 6.0, True)
    """

    _result = HighsResult
    _obstacle = staticmethod(obstacle)

    def _search(
        self, arrays: ProgramArrays, start: Floats | None, deadline: float, seed: int
    ) -> tuple[Floats | None, float, str]:
        runner = Runner(deadline, seed)
        with runner.catching_interrupts():
            state = _CheckedSearch(arrays, runner)
            reason = state.run(start)
        if reason == ("optimal" if state.best is None else "infeasible"):
            reason = "precision"
        bound = state.best_cost if reason in ("optimal", "infeasible") else state.bound
        return state.best, min(bound, state.best_cost), reason


class _CheckedSearch:
    """Solves a relaxation, checks its answer exactly, tightens what that breaks, and repeats."""

    def __init__(self, arrays: ProgramArrays, runner: Runner) -> None:
        self.arrays = arrays
        self.runner = runner
        self.reduced = without_fixed(arrays)
        self.convex = not self.reduced.binary[self.reduced.pairs].any(axis=1).all()
        chosen = np.full(len(self.reduced.pairs), not self.convex)
        self.program = tighten_big_m(linearize(self.reduced, chosen))
        self.discrete = arrays.take_rows(~arrays.mixed_rows)
        self.best: Floats | None = None
        self.best_cost = math.inf
        self.bound = -math.inf
        # The latest feasible point of the relaxation, over the variables of ``program``.
        self.latest: Floats | None = None
        self.exclusions = 0
        # The optimum of the latest relaxation, over all its columns.
        self.solution: Floats = np.zeros(0)
        self.made_exact: set[tuple[bytes, bytes, int]] = set()

    def run(self, start: Floats | None) -> str:
        arrays = self.arrays
        unreachable = (arrays.row_lower == np.inf) | (arrays.row_upper == -np.inf)
        if (arrays.lower > arrays.upper).any() or unreachable.any():
            return "infeasible"
        if start is not None and self._offer(start):
            self.latest = self.reduced.terms(self._tidy(start))
        self._offer(arrays.resting_point())
        if not arrays.num_variables:
            return "infeasible" if self.best is None else "optimal"
        if self.convex:
            point, verdict = solve_convex(self.program, self.runner)
            self._offer(point)
            if verdict is Verdict.UNBOUNDED:
                raise UnboundedError(UNBOUNDED)
            is_proven = verdict in (Verdict.OPTIMAL, Verdict.INFEASIBLE)
            return str(verdict.value) if is_proven else self._unproven()

        self.relaxation = LoosenedModel(self.program)
        self.discrete_rows = self.program.take_rows(~self.program.mixed_rows)
        return self._minimize_cost()

    def _minimize_cost(self) -> str:
        program = self.program
        costs = program.costs * self.relaxation.scale
        units, sizes = in_units(costs), np.abs(costs[costs != 0])
        if units.decimal and sizes.sum() <= _WIDE_TOTAL * units.size:
            return self._minimize(units.counts, float(units.size))
        unit = float(power_of_two(sizes.max())) / _LARGEST_COST
        if (reason := self._minimize(costs / unit, unit)) != "optimal":
            return reason
        if not costs[~program.integral | np.isinf(program.upper - program.lower)].any():
            is_wide = units.decimal or sizes.max() > _WIDE_RATIO * sizes.min()
            return self._minimize_by_digits(units) if is_wide else reason
        # If the largest costs play no part in the optimum, they hid the ones that do.
        reached = max(abs(self.best_cost - program.constant), sizes.min())
        if reached >= 2**10 * unit:
            return reason
        self.bound, unit = -math.inf, float(power_of_two(np.array(max(reached / 32, unit / 2**32))))
        return self._minimize(costs / unit, unit)

    def _minimize_by_digits(self, units: Units) -> str:
        """Prove or improve the best point, taking the cost's digits from the highest down.

        With cost ``step·(coarse @ x) + rest @ x`` and the least ``coarse @ x`` known, the optimum
        lies only a few steps above it. That excess becomes a variable, and the cost gets smaller.
        """
        relaxation, counts, settled = self.relaxation, units.counts, 0
        while counts.any():
            step = 2 ** max(int(np.abs(counts).max() - 1).bit_length() - DIGIT.bit_length() + 1, 0)
            rest = np.fmod(counts, step)
            coarse = (counts - rest) // step
            if (reason := self._minimize(coarse)) != "optimal":
                return "precision" if reason == "infeasible" else reason
            assert self.best is not None
            columns = np.arange(len(counts))
            least = exact_dot(coarse, self.solution[columns])
            settled += step * least
            ends = np.where(rest > 0, relaxation.lower[: len(rest)], relaxation.upper[: len(rest)])
            room = exact_dot(units.counts, self.reduced.terms(self.best)) - settled
            room -= exact_dot(rest[rest != 0], ends[rest != 0])
            if room <= 0 or step == 1:
                return "optimal" if room == 0 else "precision"
            excess = relaxation.add_integer(0, room // step)
            relaxation.add_row(np.r_[columns, excess], np.r_[coarse, -1], least)
            counts = np.r_[rest, np.zeros(excess - len(rest), dtype=np.int64), step]
        return "optimal"

    def _minimize(self, costs: Counts | Floats, unit: float | None = None) -> str:
        """Minimize over the feasible points. With ``unit``, ``costs · unit`` is the true cost."""
        doubt = math.inf
        while not self.runner.stop_reason:
            status, found, bound = self._solve_relaxation(costs)
            if status in (HighsStatus.kUnbounded, HighsStatus.kUnboundedOrInfeasible):
                reason = self._minimize(0 * costs) if costs.any() else "infeasible"
                if reason != "optimal":
                    return reason
                raise UnboundedError(UNBOUNDED)
            if status == HighsStatus.kInfeasible:
                if doubt < self.best_cost:
                    return "precision"
                is_exhausted = unit and self.exclusions and self.best is not None
                return "optimal" if is_exhausted else "infeasible"
            bound = -math.inf if unit is None else bound * unit + self.program.constant
            self.bound = max(self.bound, min(bound, doubt))
            if status != HighsStatus.kOptimal:
                for solution in reversed(found):
                    if self._examine(solution) == "feasible":
                        break
                if status == HighsStatus.kInterrupt:
                    continue
                return "time_limit" if status == HighsStatus.kTimeLimit else self._unproven()

            self.solution = found[-1]
            verdict = self._examine(self.solution)
            settled_by_integers = not self.program.costs[~self.program.integral].any()
            closed = verdict == "feasible" and (
                unit is None or settled_by_integers or self._offer(self._point(self.solution))
            )
            if closed or self._gap_is_closed(bound, settled_by_integers):
                return "precision" if doubt < self.best_cost else "optimal"
            if verdict == "unknown":
                doubt = min(doubt, bound)
            if verdict != "cut" and not self._exclude(self._point(self.solution)):
                break
        return self._unproven()

    def _unproven(self) -> str:
        return self.runner.stop_reason or "precision"

    def _gap_is_closed(self, bound: float, exactly: bool) -> bool:
        size = max(abs(bound - self.program.constant), min(1, np.abs(self.program.costs).max()))
        return not exactly and self.best_cost - bound <= _GAP * size < math.inf

    def _solve_relaxation(self, costs: Counts | Floats) -> tuple[HighsStatus, list[Floats], float]:
        """HiGHS's status, its solutions with the best last, and its bound."""
        is_large = self.arrays.num_variables > _PRESOLVE_ABOVE
        highs = self.runner.new_highs(
            presolve="choose" if is_large else "off", mip_heuristic_run_feasibility_jump=is_large
        )
        self.relaxation.load(highs, costs.astype(float))
        integers = np.flatnonzero(self.program.integral)
        if self.latest is not None and len(integers):
            highs.setSolution(len(integers), integers.astype(np.int32), self.latest[integers])
        found: list[Floats] = []
        broken: list[WholeRow] = []

        def keep(values: Floats) -> None:
            found.append(np.where(self.relaxation.integral, np.round(values), values))

        def check(event: highspy.HighsCallbackEvent) -> None:
            keep(np.array(event.data_out.mip_solution))
            point = self._point(found[-1])
            rows = broken_rows(self.discrete_rows, point)
            if not rows and self.relaxation.loosens_continuous:
                completion = self._complete(point)
                rows = [completion.cut] if completion.cut else []
            broken.extend(row for row in rows if row.key not in self.made_exact)

        def stop_if_broken(event: highspy.HighsCallbackEvent) -> None:
            # Searching on from an infeasible point could use up the time and leave no answer.
            if broken:
                event.interrupt()

        highs.cbMipImprovingSolution.subscribe(check)
        highs.cbMipInterrupt.subscribe(stop_if_broken)
        status = self.runner.run(highs)
        info = highs.getInfo()
        if highs.getSolution().value_valid:
            keep(np.array(highs.getSolution().col_value))
        if status == HighsStatus.kInterrupt:
            self._cut(broken)
        if len(integers):
            return status, found, info.mip_dual_bound
        return (
            status,
            found,
            highs.getObjectiveValue() if status == HighsStatus.kOptimal else -math.inf,
        )

    def _point(self, solution: Floats) -> Floats:
        return solution[: self.program.num_variables] * self.relaxation.scale

    def _complete(self, point: Floats) -> Completion:
        return complete(self.program, point, self.relaxation.scale, self.runner)

    def _examine(self, solution: Floats) -> str:
        """Find the solution's integers ``feasible``, ``infeasible``, now ``cut`` or ``unknown``."""
        point = self._point(solution)
        if broken := broken_rows(self.discrete_rows, point):
            return self._cut(broken)
        candidates = [point]
        if not self.program.integral.all():
            completion = self._complete(point)
            if completion.point is not None:
                candidates.insert(0, completion.point)
            elif completion.infeasible and not self._offer(point):
                return self._cut([completion.cut] if completion.cut else [])
        for candidate in candidates:
            if self._offer(candidate):
                self.latest = candidate
                return "feasible"
        return "unknown"

    def _cut(self, rows: list[WholeRow]) -> str:
        new = {row.key: row for row in rows if row.key not in self.made_exact}
        self.made_exact.update(new)
        for row in new.values():
            self.relaxation.add_in_digits(row)
        return "cut" if new else "infeasible"

    def _exclude(self, point: Floats) -> bool:
        program = self.program
        moving = np.flatnonzero(program.integral & (program.lower < program.upper))
        if self.exclusions >= _MOST_EXCLUSIONS or not program.binary[moving].all():
            return False
        self.exclusions += 1
        self.relaxation.exclude(moving, point)
        self.latest = None
        return True

    def _tidy(self, point: Floats) -> Floats:
        arrays = self.arrays
        point = point[: arrays.num_variables]
        rounded = np.where(arrays.integral, np.round(point), point)
        return np.clip(rounded, arrays.lower, arrays.upper) + 0.0

    def _offer(self, point: Floats) -> bool:
        """Keep the point if it is the best feasible one so far. Returns whether it is feasible."""
        point = self._tidy(point)
        if not self.arrays.is_feasible(point) or broken_rows(self.discrete, point):
            return False
        # The difference is exact even where the two totals round to the same float.
        terms, costs = self.arrays.terms, self.arrays.costs
        if self.best is None or math.fsum(costs * (terms(point) - terms(self.best))) < 0:
            self.best, self.best_cost = point, float(self.arrays.cost(point))
        return True
