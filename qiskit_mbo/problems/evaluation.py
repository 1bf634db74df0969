"""Costing batches of bit strings, each at its own best ``y``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_mbo._compile import kernel
from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.exceptions import UnboundedError
from qiskit_mbo.problems.best_y import BestY
from qiskit_mbo.problems.form import tolerances
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.bit_strings import distinct_columns

FUNCTION_ROW = "constraints"


@dataclass(frozen=True)
class Evaluation:
    """For each sample: its cost, how far it passes each row, and the sum of those."""

    cost: Floats
    violations: Floats
    violation: Floats
    unbounded: Mask | None = None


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

    def __init__(self, arrays: ProgramArrays, pause: Callable[[], None] = lambda: None) -> None:
        self.arrays = arrays
        self.num_bits = int(arrays.integral.sum())
        self.row_names = list(arrays.row_names)
        if arrays.functions and arrays.functions.constraints:
            self.row_names.append(FUNCTION_ROW)
        self._best_y = BestY(arrays, pause) if self.num_bits < arrays.num_variables else None
        self.is_pure = self._best_y is None and arrays.functions is None
        self.is_costly = bool(self._best_y and self._best_y.is_costly)
        if self.is_pure:
            lines = sparse.vstack([sparse.csr_array(arrays.costs[None]), arrays.rows], format="csr")
            own = np.arange(self.num_bits)
            factors = np.vstack([np.column_stack([own, own]), arrays.pairs])[lines.indices]
            self._lines = lines.indptr.astype(np.intp), factors, lines.data
            self._limits = arrays.row_lower, arrays.row_upper, arrays.row_tolerance

    def complete(self, bits: Bits) -> Floats:
        """The samples as whole points, with the best ``y`` below the bits."""
        return self._best_y.complete(bits)[0] if self._best_y else bits.astype(float)

    def evaluate(self, bits: Bits) -> Evaluation:
        """Cost each column of ``bits``."""
        if not self.is_pure:
            return self._evaluate_mixed(bits)
        cost, activities = self.sums(bits)
        total = np.zeros(len(cost))
        _keep_excess(activities, *self._limits, total)
        return Evaluation(cost, activities, total)

    def sums(self, bits: Bits) -> tuple[Floats, Floats]:
        """The cost and the rows' activities of each sample, in a program of bits alone."""
        values = np.empty((1 + self.arrays.num_rows, bits.shape[1]))
        _sum_terms(np.ascontiguousarray(bits), *self._lines, values)
        return values[0] + self.arrays.constant, values[1:]

    def _evaluate_mixed(self, bits: Bits) -> Evaluation:
        first, place = distinct_columns(bits)
        points, unbounded = bits[:, first].astype(float), np.zeros(len(first), dtype=bool)
        if self._best_y:
            points, unbounded = self._best_y.complete(bits[:, first])
        violations = self.arrays.violations(points)
        if len(self.row_names) > len(violations) and self.arrays.functions:
            excess = -np.apply_along_axis(self.arrays.functions.margins, 0, points)
            broken = np.where(excess > tolerances.CONTINUOUS, excess, 0.0).sum(axis=0)
            violations = np.vstack([violations, broken])
        violations = np.ascontiguousarray(violations[:, place])
        cost = self.arrays.cost(points)[place]
        return Evaluation(cost, violations, violations.sum(axis=0), unbounded[place])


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
