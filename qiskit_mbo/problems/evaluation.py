"""Costing batches of bit strings, each at its own best ``y``."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask, no_deadline
from qiskit_mbo.exceptions import UnboundedError
from qiskit_mbo.problems.form import CONTINUOUS
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import Products, distinct_columns
from qiskit_mbo.problems.subproblem.compiled import CompiledSolver, Solved
from qiskit_mbo.problems.subproblem.continuous import LibrarySolver
from qiskit_mbo.problems.vectorized import keep_excess, sum_terms

FUNCTION_ROW = "constraints"

_REMEMBERED_NUMBERS = 2**22


@dataclass(frozen=True)
class Evaluation:
    """For each costed sample: its cost, how far it passes each row, and the sum of those.

    Attributes:
        columns: Which samples those are, if not all. Each stands for its repeats too.
        masses: Their probabilities, repeats included.
        is_cut: Whether time ran out before all were costed that could be among the best.
    """

    cost: Floats
    violations: Floats
    violation: Floats
    unbounded: Mask | None = None
    columns: Indices | None = None
    masses: Floats | None = None
    is_cut: bool = False

    def among(self, bits: Bits, weights: Floats | None = None) -> tuple[Bits, Floats | None]:
        """The costed samples, and their weights."""
        return (bits, weights) if self.columns is None else (bits[:, self.columns], self.masses)


def require_bounded(evaluation: Evaluation) -> None:
    """Raise if a feasible sample has ever better continuous values."""
    if evaluation.unbounded is not None and (evaluation.violation[evaluation.unbounded] == 0).any():
        raise UnboundedError(
            "The problem is unbounded: at a feasible choice of the binaries, the continuous "
            "variables improve the objective without limit. Give them bounds."
        )


class Evaluator:
    """Costs samples of a program whose variables are its binaries and then its continuous ones."""

    def __init__(self, arrays: ProgramArrays, seconds_left: Clock = no_deadline) -> None:
        self.arrays, self.seconds_left = arrays, seconds_left
        self.num_bits = int(arrays.integral.sum())
        self.row_names = list(arrays.row_names)
        if arrays.functions and arrays.functions.constraints:
            self.row_names.append(FUNCTION_ROW)
        self._has_y = self.num_bits < arrays.num_variables
        self.is_pure = not self._has_y and arrays.functions is None
        self._library = LibrarySolver(arrays, seconds_left)
        self._remembered: dict[bytes, Floats] = {}
        self._products = Products.of(arrays) if self._has_y and not arrays.functions else None
        self._is_plain = not (arrays.functions or self._products)
        self.is_pivoted: bool = self._has_y and self._is_plain and self.compiled.applies
        self.is_costly: bool = self._has_y and not self.is_pivoted and self._library.is_costly
        if self._products:
            # Each product of bits is costed as one more bit, so no subproblem has to find it.
            wider = self._products.as_binaries()
            self._order = order = np.argsort(~wider.integral, kind="stable")
            self._wider = Evaluator(wider.restrict(order, np.zeros(len(order))), seconds_left)
            self.is_pivoted, self.is_costly = self._wider.is_pivoted, self._wider.is_costly

    @cached_property
    def compiled(self) -> CompiledSolver:
        return CompiledSolver(self.arrays, self._library, self.seconds_left)

    @property
    def can_anneal(self) -> bool:
        on_bits = self.arrays.quadratic_rows & ~self.arrays.mixed_rows
        return self.num_bits > 0 and not on_bits.any() and self._is_plain and self.compiled.applies

    @cached_property
    def _lines(self) -> tuple[Indices, Indices, Floats]:
        """The rows and then the cost, as :func:`sum_terms` takes them."""
        lines = self.arrays.rows_and_cost()
        return lines.indptr.astype(np.intp), self.arrays.factors()[lines.indices], lines.data

    def complete(self, string: Bits) -> Floats:
        """One string as a whole point, with its best ``y``, or else its least violating one."""
        known = self._remembered.get(string.tobytes())
        return self.complete_all(string[:, None])[1][:, 0] if known is None else known

    def complete_all(self, bits: Bits) -> tuple[Indices, Floats]:
        """The columns that there is time for, and their whole points."""
        if not self._has_y:
            return np.arange(bits.shape[1]), bits.astype(float)
        if self._products:
            done, points = self._wider.complete_all(self._products.extended(bits))
            return done, points[np.argsort(self._order)]
        return self._solve(bits, np.ones(bits.shape[1]), np.inf)[0][:2]

    def evaluate(self, bits: Bits, share: float = 1.0, weights: Floats | None = None) -> Evaluation:
        """Cost the columns of ``bits``: at least the best, and the best ``share`` by weight."""
        if self._products:
            return self._wider.evaluate(self._products.extended(bits), share, weights)
        if self.is_pure:
            cost, activities = self.sums(bits)
            limits = np.vstack([self.arrays.limits, self.arrays.row_tolerance])
            return Evaluation(cost, activities, keep_excess(activities, limits))
        first, place = distinct_columns(bits)
        masses = np.bincount(place, weights) / (len(place) if weights is None else 1.0)
        wanted = share if self.is_pivoted and share < 1 else np.inf
        solved, is_cut = self._solve(bits[:, first], masses, wanted)
        done, _, cost, violations, unbounded = solved
        if is_cut or wanted < np.inf:
            total = violations.sum(axis=0)
            return Evaluation(cost, violations, total, unbounded, first[done], masses[done], is_cut)
        violations = np.ascontiguousarray(violations[:, place])
        return Evaluation(cost[place], violations, violations.sum(axis=0), unbounded[place])

    def sums(self, bits: Bits) -> tuple[Floats, Floats]:
        """The cost and the rows' activities of each sample, in a program of bits alone."""
        values = sum_terms(np.ascontiguousarray(bits, np.uint8), *self._lines)
        return values[-1] + self.arrays.constant, values[:-1]

    def _solve(self, bits: Bits, masses: Floats, wanted: float) -> tuple[Solved, bool]:
        if self.is_pivoted:
            return self._solve_compiled(bits, masses, wanted)
        (done, points, unbounded), functions = self._library.solve(bits), self.arrays.functions
        explicit = replace(self.arrays, functions=None)
        cost, violations = explicit.cost(points), self.arrays.violations(points)
        count, broken = len(done), np.zeros(len(done))
        if functions:
            for sample, point in enumerate(points.T):
                if sample and self.seconds_left() <= 0:
                    count = sample
                    break
                cost[sample] += functions.value(point)
                broken[sample] = functions.violation(point, CONTINUOUS)
            violations = np.vstack([violations, broken]) if functions.constraints else violations
        solved = Solved(done, points, cost, violations, unbounded)
        return solved.take(np.arange(count)), count < len(masses)

    @cached_property
    def _without_y(self) -> "Evaluator":
        on_bits = self.arrays.take_rows(~self.arrays.mixed_rows)
        zeros = np.zeros(self.arrays.num_variables)
        return Evaluator(on_bits.restrict(np.arange(self.num_bits), zeros))

    def _solve_compiled(self, bits: Bits, masses: Floats, wanted: float) -> tuple[Solved, bool]:
        own = self._without_y.evaluate(bits)
        # Rows on bits come first: samples that break them are solved only to fill the tail.
        order = np.argsort(own.violation, kind="stable")
        needed = np.searchsorted(np.cumsum(masses[order]), wanted) + 1
        chosen = np.sort(order[: max(needed, np.count_nonzero(own.violation == 0))])
        wanted = np.inf if own.violation[chosen].any() else wanted
        costs = own.cost[chosen]
        solved, is_cut = self.compiled.solve(bits[:, chosen], costs, masses[chosen], wanted)
        solved = solved._replace(samples=chosen[solved.samples])
        if len(feasible := np.flatnonzero(~solved.violations.any(axis=0))):
            # The last digits of y depend on the batch, so the best sample's are kept.
            point = solved.points[:, feasible[solved.cost[feasible].argmin()]].copy()
            if len(self._remembered) * len(point) > _REMEMBERED_NUMBERS:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[point[: len(bits)].astype(np.uint8).tobytes()] = point
        return solved, is_cut
