"""Costing batches of bit strings, each at its own best ``y``."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qiskit_mbo._compile import can_wait_for, kernel
from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask, no_deadline
from qiskit_mbo.exceptions import UnboundedError
from qiskit_mbo.problems.best_y.general import BestY
from qiskit_mbo.problems.best_y.pivoting.batches import PivotedY
from qiskit_mbo.problems.best_y.pivoting.layout import Laid
from qiskit_mbo.problems.best_y.pivoting.screening import solve_best
from qiskit_mbo.problems.form import tolerances
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.bit_strings import distinct_columns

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
    unbounded = evaluation.unbounded
    if unbounded is not None and (unbounded & (evaluation.violation == 0)).any():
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
        has_y = self.num_bits < arrays.num_variables
        self.is_pure = not has_y and arrays.functions is None
        self._best_y = BestY(arrays, seconds_left) if has_y else None
        self.is_pivoted = bool(
            self._best_y
            and self._best_y.needs_solves
            and self.laid
            and can_wait_for(solve_best, seconds_left())
        )
        self.is_costly = bool(self._best_y and not self.is_pivoted and self._best_y.is_costly)
        self._remembered: dict[bytes, Floats] = {}
        if self.is_pure:
            lines = sparse.vstack([sparse.csr_array(arrays.costs[None]), arrays.rows], format="csr")
            own = np.arange(self.num_bits)
            factors = np.vstack([np.column_stack([own, own]), arrays.pairs])[lines.indices]
            self._lines = lines.indptr.astype(np.intp), factors, lines.data
            self._limits = arrays.row_lower, arrays.row_upper, arrays.row_tolerance

    @cached_property
    def _compiled(self) -> PivotedY:
        return PivotedY(self.arrays, self._best_y or BestY(self.arrays, no_deadline), self.is_late)

    @property
    def laid(self) -> Laid | None:
        """The program as the compiled solver and search take it, if they can."""
        return None if self.arrays.functions else self._compiled.laid

    def is_late(self) -> bool:
        return self.seconds_left() <= 0

    def complete(self, string: Bits) -> Floats:
        """One string as a whole point, with its best ``y``, or else its least violating one."""
        if self._best_y is None:
            return string.astype(float)
        if self.is_pivoted and string.tobytes() not in self._remembered:
            self.evaluate(string[:, None])
        known = self._remembered.get(string.tobytes())
        return self._best_y.complete(string[:, None])[0][:, 0] if known is None else known

    def complete_all(self, bits: Bits) -> tuple[Indices, Floats]:
        """The columns that there is time for, and their whole points."""
        if self.is_pivoted:
            return self._pivoted(bits, np.ones(bits.shape[1]), np.inf)[:2]
        return self._solved(bits)[:2]

    def evaluate(self, bits: Bits, share: float = 1.0, weights: Floats | None = None) -> Evaluation:
        """Cost the columns of ``bits``: at least the best, and the best ``share`` by weight."""
        if not self.is_pure:
            return self._evaluate_mixed(bits, share, weights)
        cost, activities = self.sums(bits)
        total = np.zeros(len(cost))
        _keep_excess(activities, *self._limits, total)
        return Evaluation(cost, activities, total)

    def sums(self, bits: Bits) -> tuple[Floats, Floats]:
        """The cost and the rows' activities of each sample, in a program of bits alone."""
        values = np.empty((1 + self.arrays.num_rows, bits.shape[1]))
        _sum_terms(np.ascontiguousarray(bits), *self._lines, values)
        return values[0] + self.arrays.constant, values[1:]

    def _evaluate_mixed(self, bits: Bits, share: float, weights: Floats | None) -> Evaluation:
        first, place = distinct_columns(bits)
        masses = np.bincount(place, weights) / (len(place) if weights is None else 1.0)
        if self.is_pivoted:
            wanted = share if share < 1 else np.inf
            done, _, found = self._pivoted(bits[:, first], masses, wanted)
        else:
            done, points, unbounded = self._solved(bits[:, first])
            found = self._costed(points, unbounded)
            done = done[: len(found.cost)]
            found = replace(found, is_cut=len(done) < len(first))
        if found.is_cut or (self.is_pivoted and share < 1):
            return replace(found, columns=first[done], masses=masses[done])
        assert found.unbounded is not None
        violations = np.ascontiguousarray(found.violations[:, place])
        return Evaluation(
            found.cost[place], violations, found.violation[place], found.unbounded[place]
        )

    def _solved(self, bits: Bits) -> tuple[Indices, Floats, Mask]:
        everything = np.arange(bits.shape[1])
        if self._best_y is None:
            return everything, bits.astype(float), everything < 0
        done = self._best_y.solve_in_time(bits)
        return done, *self._best_y.complete(bits[:, done])

    def _costed(self, points: Floats, unbounded: Mask) -> Evaluation:
        functions, called = self.arrays.functions, []
        for point in points.T if functions else ():
            assert functions is not None
            excess = -functions.margins(point)
            called.append((functions.value(point), excess[excess > tolerances.CONTINUOUS].sum()))
            if self.is_late():
                points, unbounded = points[:, : len(called)], unbounded[: len(called)]
                break
        cost, violations = self._explicit.cost(points), self._explicit.violations(points)
        if functions:
            values, broken = np.array(called).T
            cost = cost + values
            violations = np.vstack([violations, broken]) if functions.constraints else violations
        return Evaluation(cost, np.ascontiguousarray(violations), violations.sum(axis=0), unbounded)

    @cached_property
    def _explicit(self) -> ProgramArrays:
        return replace(self.arrays, functions=None)

    @cached_property
    def _without_y(self) -> "Evaluator":
        on_bits = self.arrays.take_rows(~self._compiled.holds_y)
        zeros = np.zeros(self.arrays.num_variables)
        return Evaluator(on_bits.restrict(np.arange(self.num_bits), zeros))

    def _pivoted(
        self, bits: Bits, masses: Floats, wanted: float
    ) -> tuple[Indices, Floats, Evaluation]:
        own = self._without_y.evaluate(bits)
        # Rows on bits come first: samples that break them are solved only to fill the tail.
        order = np.argsort(own.violation, kind="stable")
        needed = np.searchsorted(np.cumsum(masses[order]), wanted) + 1
        chosen = np.sort(order[: max(needed, np.count_nonzero(own.violation == 0))])
        wanted = np.inf if own.violation[chosen].any() else wanted
        solved = self._compiled.solve(
            bits[:, chosen], own.cost[chosen], masses[chosen], float(wanted)
        )
        done, points, total = chosen[solved.samples], solved.points, solved.violations.sum(axis=0)
        if (total == 0).any():
            best = np.where(total == 0, solved.cost, np.inf).argmin()
            if len(self._remembered) * len(points) > _REMEMBERED_NUMBERS:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[bits[:, done[best]].tobytes()] = points[:, best].copy()
        parts = solved.cost, solved.violations, total, solved.is_unbounded
        return done, points, Evaluation(*parts, is_cut=solved.is_cut)


def with_best_continuous(arrays: ProgramArrays, point: Floats, seconds_left: Clock) -> Floats:
    """``point`` with all continuous variables at their best for its bits."""
    continuous = np.flatnonzero(~arrays.integral)
    if not len(continuous):
        return point
    held = arrays.take_rows(arrays.rows_with(arrays.terms_touching(~arrays.integral)))
    evaluator = Evaluator(held.restrict(continuous, point), seconds_left)
    no_bits = np.zeros((0, 1), np.uint8)
    best = point.copy()
    best[continuous] = evaluator.complete(no_bits[:, 0])
    if arrays.is_feasible(best):
        require_bounded(evaluator.evaluate(no_bits))
    return best


@kernel
def _sum_terms(bits: Bits, starts: Indices, factors: Indices, weights: Floats, out: Floats) -> None:
    for line in range(out.shape[0]):
        total = out[line]
        total[:] = 0.0
        for entry in range(starts[line], starts[line + 1]):
            one, other, weight = bits[factors[entry, 0]], bits[factors[entry, 1]], weights[entry]
            for s in range(len(total)):
                total[s] += weight if one[s] & other[s] else 0.0


@kernel
def _keep_excess(
    activities: Floats, lower: Floats, upper: Floats, tolerance: Floats, total: Floats
) -> None:
    for row in range(activities.shape[0]):
        line, floor, ceiling, allowed = activities[row], lower[row], upper[row], tolerance[row]
        for s in range(len(total)):
            below, above = floor - line[s], line[s] - ceiling
            excess = below if below > above else above
            excess = excess if excess > allowed else 0.0
            line[s] = excess
            total[s] += excess
