"""The model that HiGHS is given: one it can solve reliably, and that loses no feasible point."""

from typing import Any

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.algorithms.exact.whole_numbers import WholeRow
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.highs_model import pass_model

# Whole coefficients up to this size leave one unit far above HiGHS's tolerances.
DIGIT = 2**13
# A row with larger coefficients, or a larger ratio between them, is wide.
_WIDE = 1e5
_WIDE_WITH_CONTINUOUS = 1e6
# For wide rows, scaled so that the largest coefficient is near 1.
_MARGIN = 1e-5
_NEGLIGIBLE = 1e-5


def power_of_two(values: Any) -> Any:
    """The power of two at or below each value, which scales floats without rounding."""
    return np.ldexp(0.5, np.frexp(np.where(values > 0, values, 1.0))[1])


def largest_by(groups: Any, values: Floats, count: int) -> Floats:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


class Relaxation:
    """A linear program's rows, the wide ones scaled and loosened, and what is added later.

    Its first columns are the program's variables divided by ``scale``.
    """

    def __init__(self, program: ProgramArrays) -> None:
        wide = _wide_rows(program)
        self.scale = _column_scales(program, wide)
        self.loosens_continuous = bool((wide & program.rows_with(~program.integral)).any())
        self.lower: list[float] = (program.lower / self.scale).tolist()
        self.upper: list[float] = (program.upper / self.scale).tolist()
        self.integral: list[bool] = program.integral.tolist()
        self._rows, self._row_lower, self._row_upper = _loosen(program, wide, self.scale)
        self._added: list[tuple[Any, Any, float]] = []

    def add_integer(self, lower: float, upper: float) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        self.integral.append(True)
        return len(self.lower) - 1

    def add_row(self, columns: Any, values: Any, limit: float) -> None:
        """Add ``values @ x[columns] ≤ limit``, whose coefficients are small whole numbers."""
        self._added.append((columns, values, limit))

    def add_in_digits(self, row: WholeRow) -> None:
        """Add a wide row as in long addition: one row per digit, joined by integer carries.

        Digit k reads ``aₖ·x + carryₖ₋₁ − DIGIT·carryₖ ≤ bₖ``. The last has no carry out.
        """
        counts, limit = row.counts, row.limit
        carry: list[int] = []
        while np.abs(counts).max(initial=0) > DIGIT:
            digits = np.fmod(counts, DIGIT)
            counts = (counts - digits) // DIGIT
            limit, limit_digit = divmod(limit, DIGIT)
            columns, values = np.r_[row.columns, carry], np.r_[digits, [1] * len(carry)]
            low, high = np.ceil((self.span(columns, values) - limit_digit) / DIGIT)
            carry = [self.add_integer(low, high)]
            self.add_row(np.r_[columns, carry], np.r_[values, -DIGIT], limit_digit)
        self.add_row(np.r_[row.columns, carry], np.r_[counts, [1] * len(carry)], limit)

    def exclude(self, binaries: Indices, point: Floats) -> None:
        """Rule out this one setting of the binaries."""
        self.add_row(binaries, 2 * point[binaries] - 1, point[binaries].sum() - 1)

    def span(self, columns: Any, values: Any) -> Floats:
        """The least and the greatest value of ``values @ x[columns]`` within the bounds."""
        used = values != 0
        bounds = [(self.lower[j], self.upper[j]) for j in columns[used].astype(int).tolist()]
        ends = np.reshape(bounds, (-1, 2)) * values[used, None]
        return np.sort(ends, axis=1).sum(axis=0)

    def load(self, highs: Any, costs: Floats) -> None:
        width = len(self.lower)
        rows = self._rows.copy()
        rows.resize((rows.shape[0], width))
        limits: Any = []
        if self._added:
            columns, values, limits = zip(*self._added, strict=True)
            starts = np.cumsum([0, *map(len, columns)])
            stored = (np.concatenate(values), np.concatenate(columns).astype(int), starts)
            added = sparse.csr_array(stored, shape=(len(limits), width), dtype=float)
            rows = sparse.vstack([rows, added], format="csr")
            rows.eliminate_zeros()
        pass_model(
            highs,
            costs=np.r_[costs, np.zeros(width - len(costs))],
            lower=np.array(self.lower),
            upper=np.array(self.upper),
            integral=np.array(self.integral),
            rows=rows,
            row_lower=np.r_[self._row_lower, np.full(len(limits), -np.inf)],
            row_upper=np.r_[self._row_upper, np.array(limits, dtype=float)],
        )


def _wide_rows(program: ProgramArrays) -> Mask:
    rows, sizes = entry_rows(program.rows), np.abs(program.rows.data)
    largest = largest_by(rows, sizes, program.num_rows)
    inverse_smallest = largest_by(rows, 1 / sizes, program.num_rows)
    spread = np.maximum(largest, 1) * np.maximum(inverse_smallest, 1)
    return spread > np.where(program.rows_with(~program.integral), _WIDE_WITH_CONTINUOUS, _WIDE)


def _column_scales(program: ProgramArrays, wide: Mask) -> Floats:
    """For a continuous variable tied to wide rows, the size of the values it may have to take."""
    scale = np.ones(program.num_variables)
    rows, columns, sizes = entry_rows(program.rows), program.rows.indices, np.abs(program.rows.data)
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))
    for _ in range(3):
        largest = largest_by(rows, sizes * scale[columns], program.num_rows) * wide
        needed = np.minimum(largest_by(columns, largest[rows] / sizes, len(scale)), reach)
        scale = np.where(program.integral, 1.0, power_of_two(np.maximum(needed, 1.0)))
        wide |= program.rows_with(scale > 1)
    return scale


def _loosen(program: ProgramArrays, wide: Mask, scale: Floats) -> tuple[Any, Floats, Floats]:
    matrix = program.rows.copy()
    rows, columns, count = entry_rows(matrix), matrix.indices, program.num_rows
    matrix.data *= scale[columns]
    divisor = np.where(wide, power_of_two(largest_by(rows, np.abs(matrix.data), count)), 1.0)
    matrix.data /= divisor[rows]
    ends = np.sort([matrix.data * (b / scale)[columns] for b in (program.lower, program.upper)], 0)
    dropped = wide[rows] & (np.abs(ends).max(axis=0) < _NEGLIGIBLE)
    least, most = (np.bincount(rows[dropped], end[dropped], count) for end in ends)
    matrix.data[dropped] = 0
    matrix.eliminate_zeros()
    margin = _MARGIN * wide
    lower = program.row_lower / divisor - most - margin
    return matrix, lower, program.row_upper / divisor - least + margin
