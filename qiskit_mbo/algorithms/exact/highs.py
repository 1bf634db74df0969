"""HiGHS as an exact reference.

HiGHS gets a relaxation that it can solve reliably, and that loses no feasible point. Rows of whole
numbers are checked in exact arithmetic, and added digit by digit where its answer breaks them.
"""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Literal, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.exact.reference import ExactOptimizer, ExactResult, ExactSearch
from qiskit_mbo.converters.reduction import linearize, with_bounded_factors
from qiskit_mbo.problems.form import DISCRETE, EXACT_BELOW, ROUNDING
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, row_maxima, row_sums
from qiskit_mbo.problems.form.bounds import tighten_big_m
from qiskit_mbo.problems.form.highs_model import WIDE_RANGE, HighsStatus, load_model, silent_highs
from qiskit_mbo.problems.form.scaling import equilibrate, power_of_two
from qiskit_mbo.problems.form.structure import cost_hessian, is_psd
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver, Verdict
from qiskit_mbo.problems.subproblem.refinement import is_optimal

Counts = NDArray[np.integer]

# Whole coefficients up to this size leave one unit far above HiGHS's tolerances.
DIGIT = 2**13
# A row with larger coefficients, or a larger ratio between them, is wide.
_WIDE = 1e5
_WIDE_WITH_CONTINUOUS = 1e6
# A wide row is scaled to a largest coefficient near 1. It then gets this much more room, and
# loses the terms that cannot add so much.
_MARGIN = 1e-5
_MOST_DECIMALS = 8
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
# A point found just before the deadline is of no use until it is completed.
_GRACE_SECONDS = 0.8
_REFINEMENTS = 4


class Units(NamedTuple):
    """Numbers as ``counts · size``: exactly so if ``decimal``, else to 52 bits of the largest."""

    counts: Counts
    size: Fraction
    decimal: bool


def in_units(values: Floats) -> Units:
    """The numbers as whole multiples of the largest unit that serves."""
    largest = np.abs(values).max(initial=0.0)
    for places in range(_MOST_DECIMALS + 1):
        if largest * 10**places > EXACT_BELOW:
            break
        rounded = np.round(values * 10**places)
        if (np.abs(rounded / 10**places - values) <= ROUNDING / 4 * np.abs(values)).all():
            counts = rounded.astype(np.int64)
            common = int(np.gcd.reduce(counts)) or 1
            return Units(counts // common, Fraction(common, 10**places), True)
    exponent = math.frexp(largest)[1] - 52
    counts = np.round(np.ldexp(values, -exponent)).astype(np.int64)
    return Units(counts, Fraction(2) ** exponent, False)


def exact_dot(counts: Counts, values: Floats) -> int:
    return sum(a * int(b) for a, b in zip(counts.tolist(), values.tolist(), strict=True))


class WholeRow(NamedTuple):
    """The row ``counts @ x[columns] ≤ limit``."""

    columns: Counts
    counts: Counts
    limit: int

    @classmethod
    def of(cls, columns: Counts, values: Floats, limit: float, tolerance: float) -> "WholeRow":
        """From ``values @ x[columns] ≤ limit``. The tolerance serves only where floats round."""
        units = in_units(values)
        if units.decimal:
            tolerance = min(DISCRETE / 2 + ROUNDING / 4 * abs(limit), float(units.size) / 4)
            tolerance *= limit % 1 != 0 or units.size.denominator > 1
        else:
            tolerance /= 2
        room = Fraction(limit) + Fraction(tolerance)
        return cls(columns, units.counts, math.floor(room / units.size))

    @property
    def key(self) -> tuple[bytes, bytes, int]:
        return self.columns.tobytes(), self.counts.tobytes(), self.limit

    def holds(self, point: Floats) -> bool:
        return exact_dot(self.counts, point[self.columns]) <= self.limit


def broken_rows(discrete: ProgramArrays, point: Floats) -> list[WholeRow]:
    """The sides of rows over integers that the point passes, by exact arithmetic."""
    rows, terms = discrete.rows, discrete.terms(point)
    activity, sizes = rows @ terms, discrete.row_sizes @ np.abs(terms)
    error = np.where(sizes < 2.0**52, 0.0, ROUNDING * sizes * np.diff(rows.indptr))
    broken = []
    for sign, limits in ((1, discrete.row_upper), (-1, discrete.row_lower)):
        for row in np.flatnonzero(sign * (activity - limits) > -error):
            entries = slice(*rows.indptr[row : row + 2])
            values, tolerance = sign * rows.data[entries], discrete.row_tolerance[row]
            side = WholeRow.of(rows.indices[entries], values, sign * limits[row], tolerance)
            if not side.holds(terms):
                broken.append(side)
    return broken


def feasibility_cut(part: ProgramArrays, weights: Floats, point: Floats) -> WholeRow | None:
    """A row over the integers alone that ``point`` breaks and every feasible point keeps.

    It is the weighted sum of the rows, with each continuous term at its least (a Benders cut).
    """
    limits = np.where(weights > 0, part.row_upper, part.row_lower)
    used = (weights != 0) & np.isfinite(limits)
    weights, limits, rows = weights[used], limits[used], part.rows[used]
    values, sizes = weights @ rows, np.abs(weights) @ abs(rows)
    values[~part.integral & (np.abs(values) <= 1e-12 * sizes)] = 0
    continuous = ~part.integral & (values != 0)
    least = values[continuous] * np.where(values > 0, part.lower, part.upper)[continuous]
    columns = np.flatnonzero(part.integral & (values != 0))
    size = np.abs(weights) @ np.abs(limits) + np.abs(least).sum() + sizes[part.integral].sum()
    limit = weights @ limits - least.sum() + ROUNDING * size
    if not np.isfinite(limit):
        return None
    cut = WholeRow.of(columns, values[columns], limit, ROUNDING * size)
    return None if cut.holds(point) else cut


class LoosenedModel:
    """A linear program with its wide rows scaled and loosened, and what is added later.

    ``highs`` only holds the model. Each solve takes a copy of it.
    """

    def __init__(self, program: ProgramArrays) -> None:
        rows, sizes, mixed = program.rows.copy(), program.row_sizes.data, program.mixed_rows
        largest, inverse = row_maxima(rows, sizes), row_maxima(rows, 1 / sizes)
        spread, owner = np.maximum(largest, 1) * np.maximum(inverse, 1), entry_rows(rows)
        wide = np.where(mixed, largest * inverse > _WIDE_WITH_CONTINUOUS, spread > _WIDE)
        divisor = np.where(wide | mixed, power_of_two(largest), 1.0)
        rows.data /= divisor[owner]
        ends = np.sort([rows.data * bound[rows.indices] for bound in program.bounds], axis=0)
        dropped = wide[owner] & (np.abs(ends).max(axis=0) < _MARGIN)
        least, most = (row_sums(rows, np.where(dropped, end, 0.0)) for end in ends)
        rows.data[dropped] = 0
        rows.eliminate_zeros()
        floors = program.row_lower / divisor - most - _MARGIN * wide
        ceilings = program.row_upper / divisor - least + _MARGIN * wide
        self.highs = silent_highs(**WIDE_RANGE)
        costs = 0 * program.costs
        load_model(self.highs, costs, program.bounds, rows, (floors, ceilings), program.integral)
        self.bounds, self.loosens_continuous = np.array(program.bounds), (wide & mixed).any()

    def add_integer(self, lower: float, upper: float) -> int:
        self.bounds = np.column_stack([self.bounds, (float(lower), float(upper))])
        return self.highs.addIntegral(float(lower), float(upper)).index

    def add_row(self, columns: Counts, values: Counts | Floats, limit: float) -> None:
        """Add ``values @ x[columns] ≤ limit``, whose coefficients are small whole numbers."""
        indices, entries = columns.astype(np.int32), values.astype(float)
        self.highs.addRow(-np.inf, float(limit), len(indices), indices, entries)

    def add_in_digits(self, row: WholeRow) -> None:
        """Add a wide row as in long addition: one row per digit, joined by integer carries.

        Digit k reads ``aₖ·x + carryₖ₋₁ − DIGIT·carryₖ ≤ bₖ``. The last has no carry out.
        """
        counts, limit = row.counts, row.limit
        carry = np.zeros(0, int)
        while np.abs(counts).max(initial=0) > DIGIT:
            digits = np.fmod(counts, DIGIT)
            counts = (counts - digits) // DIGIT
            limit, limit_digit = divmod(limit, DIGIT)
            columns, values = np.r_[row.columns, carry], np.r_[digits, [1] * len(carry)]
            ends = np.sort(self.bounds[:, columns[values != 0]] * values[values != 0], axis=0)
            low, high = np.ceil((ends.sum(axis=1) - limit_digit) / DIGIT)
            carry = np.array([self.add_integer(low, high)])
            self.add_row(np.r_[columns, carry], np.r_[values, -DIGIT], limit_digit)
        self.add_row(np.r_[row.columns, carry], np.r_[counts, [1] * len(carry)], limit)


def _with_fewer_products(arrays: ProgramArrays) -> ProgramArrays:
    """The same variables, with products of fixed ones and squares of binaries made linear."""
    if not len(arrays.pairs):
        return arrays
    moves, arrays = arrays.lower < arrays.upper, with_bounded_factors(arrays)
    matrix = sparse.diags_array(1.0 * moves, format="csr")
    return arrays.substitute(matrix, np.where(moves, 0.0, arrays.lower))


class _HighsSearch(ExactSearch):
    """Solves a relaxation, checks its answer exactly, tightens what that breaks, and repeats.

    ``program`` has a variable for each product with a binary, and its continuous part is scaled.
    """

    def __init__(self, arrays: ProgramArrays, deadline: float, seed: int) -> None:
        super().__init__(arrays, deadline, seed)
        self.reduced = reduced = _with_fewer_products(arrays)
        is_linear = reduced.binary[reduced.pairs].any(axis=1).all()
        program = tighten_big_m(linearize(reduced, np.full(len(reduced.pairs), is_linear)))
        self.scaling = scaling = equilibrate(program)
        if is_linear:
            rows = np.where(program.mixed_rows, scaling.rows, 1.0)
            scaling = replace(scaling, rows=rows, objective=1.0)
        self.program = program = scaling.apply(program)
        self.given_whole_rows = arrays.take_rows(~arrays.mixed_rows)
        self.whole_rows = program.take_rows(~program.mixed_rows)
        self.exclusions, self.made_exact = 0, set[tuple[bytes, bytes, int]]()
        # The optimum of the latest relaxation, over all its columns.
        self.solution: Floats = np.zeros(0)

    def offer(self, point: Floats) -> bool:
        return not broken_rows(self.given_whole_rows, self.tidied(point)) and super().offer(point)

    def _offer_scaled(self, point: Floats) -> bool:
        size = self.arrays.num_variables
        return self.offer(point[:size] * self.scaling.columns[:size])

    def search(self) -> str:
        arrays = self.arrays
        unreachable = (arrays.row_lower == np.inf) | (arrays.row_upper == -np.inf)
        if (arrays.lower > arrays.upper).any() or unreachable.any():
            return "infeasible"
        self.offer(arrays.resting_point())
        if not arrays.num_variables:
            return "infeasible" if self.best is None else "optimal"
        reason = self._minimize_convex() if len(self.program.pairs) else self._minimize_cost()
        is_refuted = reason == ("optimal" if self.best is None else "infeasible")
        return "precision" if is_refuted else reason

    def _new_highs(self, **options: bool | float | str) -> highspy.Highs:
        return silent_highs(random_seed=self.seed, **WIDE_RANGE, **options)

    def _run(self, highs: highspy.Highs) -> HighsStatus:
        highs.setOptionValue("time_limit", max(self.seconds_left(), 0.0))
        for events in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
            events.subscribe(lambda event: event.interrupt() if self.seconds_left() <= 0 else None)
        highs.run()
        return highs.getModelStatus()

    def _minimize_convex(self) -> str:
        """HiGHS's answer to a quadratic program if it passes the checks, or else Clarabel's."""
        program, size = self.program, self.program.num_variables
        highs = self._new_highs(qp_regularization_value=1e-12, qp_iteration_limit=1000 + 20 * size)
        rows, half = program.rows[:, :size], sparse.tril(cost_hessian(program), format="csc")
        load_model(highs, program.costs[:size], program.bounds, rows, program.limits)
        highs.passHessian(size, half.nnz, 1, half.indptr, half.indices, half.data)
        if self._run(highs) == HighsStatus.kOptimal:
            point = np.clip(highs.getSolution().col_value, program.lower, program.upper)
            duals = np.array(highs.getSolution().row_dual)
            if is_optimal(program, point, duals) and self._offer_scaled(point):
                return "optimal"
        found = ContinuousSolver(self.reduced, self.seconds_left).solve()
        if found.status is Verdict.UNBOUNDED:
            self.refuse_as_unbounded()
        self.offer(found.point)
        is_proven = found.status in (Verdict.OPTIMAL, Verdict.INFEASIBLE)
        return found.status.value if is_proven else self.unproven()

    def _minimize_cost(self) -> str:
        program, costs = self.program, self.program.costs
        self.relaxation = LoosenedModel(program)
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
            lower, upper = relaxation.bounds[:, columns]
            ends = np.where(rest > 0, lower, upper)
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
        # The least cost of the settings that were ruled out without being understood.
        doubt, is_whole = math.inf, not self.program.costs[~self.program.integral].any()
        while self.seconds_left() > 0:
            status, found, bound = self._solve_relaxation(costs)
            if status in (HighsStatus.kUnbounded, HighsStatus.kUnboundedOrInfeasible):
                reason = self._minimize(0 * costs) if costs.any() else "infeasible"
                if reason != "optimal":
                    return reason
                self.refuse_as_unbounded()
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
                return "time_limit" if status == HighsStatus.kTimeLimit else self.unproven()

            self.solution = found[-1]
            verdict = self._examine(self.solution)
            is_closed = verdict == "feasible" and (
                unit is None or is_whole or self._offer_scaled(self.solution)
            )
            size = max(abs(bound - self.program.constant), min(1, np.abs(self.arrays.costs).max()))
            if is_closed or (not is_whole and self.best_cost - bound <= _GAP * size < math.inf):
                return "precision" if doubt < self.best_cost else "optimal"
            if verdict == "unknown":
                doubt = min(doubt, bound)
            if verdict != "cut" and not self._exclude(self.solution):
                break
        return self.unproven()

    def _solve_relaxation(self, costs: Counts | Floats) -> tuple[HighsStatus, list[Floats], float]:
        """HiGHS's status, its solutions with the best last, and its bound."""
        program, is_large = self.program, self.arrays.num_variables > _PRESOLVE_ABOVE
        highs = self._new_highs(mip_rel_gap=0.0, mip_abs_gap=0.0)
        highs.setOptionValue("presolve", "choose" if is_large else "off")
        highs.setOptionValue("mip_heuristic_run_feasibility_jump", is_large)
        highs.passModel(self.relaxation.highs.getLp())
        highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs.astype(float))
        integers = np.flatnonzero(program.integral).astype(np.int32)
        if len(integers) and self.best is not None and self.best.any() and not self.exclusions:
            highs.setSolution(len(integers), integers, self.reduced.terms(self.best)[integers])
        found, broken = list[Floats](), list[WholeRow]()

        def keep(values: Floats) -> None:
            # The columns that were added to the program's are all integers.
            integral = np.append(program.integral, np.ones(len(values) - len(program.lower), bool))
            found.append(np.where(integral, np.round(values), values))

        def check(event: highspy.HighsCallbackEvent) -> None:
            keep(np.array(event.data_out.mip_solution))
            rows = broken_rows(self.whole_rows, point := found[-1][: program.num_variables])
            if not rows and self.relaxation.loosens_continuous:
                rows = self._complete(point)[1] or []
            broken.extend(row for row in rows if row.key not in self.made_exact)

        highs.cbMipImprovingSolution.subscribe(check)
        # Searching on from an infeasible point could use up the time and leave no answer.
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt() if broken else None)
        status, solution = self._run(highs), highs.getSolution()
        if solution.value_valid:
            keep(np.array(solution.col_value))
        if status == HighsStatus.kInterrupt:
            self._cut(broken)
        value = highs.getObjectiveValue() if status == HighsStatus.kOptimal else -math.inf
        return status, found, highs.getInfo().mip_dual_bound if len(integers) else value

    def _complete(self, point: Floats) -> tuple[Floats | None, list[WholeRow] | None]:
        """Solve the linear program that is left when the integers are as in ``point``.

        Returns:
            A feasible point; or, if there is proof of none, any cuts that say so; or neither.
        """
        free, zoom = ~self.program.integral, 1.0
        part, point = self.program.take_rows(self.program.mixed_rows), point * ~free
        costs, matrix = part.costs[free] * self.scaling.objective, part.rows[:, free]
        # Each later pass magnifies what the one before has missed, and solves for the step that
        # mends it (iterative refinement: Gleixner, Steffy and Wolter, 2016).
        for _ in range(_REFINEMENTS):
            highs = self._new_highs(presolve="off", dual_feasibility_tolerance=1e-9)
            highs.setOptionValue("time_limit", max(self.seconds_left(), _GRACE_SECONDS))
            activity, room = part.rows @ point, part.row_tolerance / 4 * (zoom > 1)
            lower, upper = (part.bounds - point)[:, free] * zoom
            floors, ceilings = (part.limits - activity + [-room, room]) * zoom
            load_model(highs, costs, (lower, upper), matrix, (floors, ceilings))
            highs.run()
            if highs.getModelStatus() == HighsStatus.kInfeasible:
                _, has_ray, ray = highs.getDualRay()  # type: ignore[attr-defined]
                cut = feasibility_cut(part, -ray * has_ray, point)
                return None, [cut] if cut else []
            if not highs.getSolution().value_valid:
                break
            point[free] += np.array(highs.getSolution().col_value) / zoom
            point = np.clip(point, part.lower, part.upper)
            if not (missed := part.violations(point).max(initial=0.0)):
                return point, None
            zoom = 1e-2 / missed
        return None, None

    def _examine(self, solution: Floats) -> Literal["feasible", "infeasible", "cut", "unknown"]:
        """What is known of the solution's integers, once the rows that they break are added."""
        point, completed, cuts = solution[: self.program.num_variables], None, None
        if broken := broken_rows(self.whole_rows, point):
            return self._cut(broken)
        if not self.program.integral.all():
            completed, cuts = self._complete(point)
        if (completed is not None and self._offer_scaled(completed)) or self._offer_scaled(point):
            return "feasible"
        return "unknown" if cuts is None else self._cut(cuts)

    def _cut(self, rows: list[WholeRow]) -> Literal["cut", "infeasible"]:
        new = {row.key: row for row in rows if row.key not in self.made_exact}
        self.made_exact.update(new)
        for row in new.values():
            self.relaxation.add_in_digits(row)
        return "cut" if new else "infeasible"

    def _exclude(self, solution: Floats) -> bool:
        """Rule out this one setting of the binaries (a no-good cut), if that is still allowed."""
        program = self.program
        moving = np.flatnonzero(program.integral & (program.lower < program.upper))
        if self.exclusions >= _MOST_EXCLUSIONS or not program.binary[moving].all():
            return False
        self.exclusions += 1
        self.relaxation.add_row(moving, 2 * solution[moving] - 1, solution[moving].sum() - 1)
        return True


class HighsResult(ExactResult):
    """The answer of :class:`HighsOptimizer`. Without a feasible point, ``x`` is ``None``.

    The status is then ``INFEASIBLE`` if that is proven, and else ``FAILURE``.

    Attributes:
        bound: No point has a better objective than this. Infinite if nothing is known.
        stop_reason: ``"optimal"``, ``"infeasible"`` (proven), ``"time_limit"``, ``"interrupted"``,
            or ``"precision"`` when floating point did not suffice for a proof.
        seconds: The time the solve took.
    """

    _solver = "HiGHS"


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

    _result, _search = HighsResult, _HighsSearch

    def _obstacle(self, arrays: ProgramArrays) -> str:
        if message := super()._obstacle(arrays):
            return message
        arrays = _with_fewer_products(arrays)
        size, pairs = arrays.num_variables, arrays.pairs
        unbounded = np.isinf(arrays.upper - arrays.lower)
        has_binary = arrays.binary[pairs].any(axis=1)
        has_integers = (arrays.integral & (arrays.lower < arrays.upper)).any()
        for pair in pairs[has_binary & unbounded[pairs].any(axis=1)]:
            name = arrays.names[pair[unbounded[pair]][0]]
            return f"HiGHS needs finite bounds on {name!r}, which is multiplied by a binary."
        for index in np.flatnonzero(~has_binary):
            product = "the product of {!r} and {!r}".format(*arrays.names[pairs[index]])
            start, stop = arrays.columns.indptr[size + index : size + index + 2]
            for row in arrays.row_names[arrays.columns.indices[start:stop]]:
                return f"HiGHS cannot take {product} in constraint {row!r}: neither is binary."
            if has_integers:
                place = "in a model with integer variables"
                return f"HiGHS cannot take {product}, neither binary, {place}."
            if has_binary.any():
                break
        if len(pairs) and not has_binary.any() and not is_psd(cost_hessian(arrays)):
            shape = "convex" if arrays.sense == 1 else "concave"
            return f"HiGHS cannot take this quadratic objective: it is not {shape}."
        return ""
