"""The model that HiGHS is given: one it can solve reliably, and that loses no feasible point."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.form.arrays import (
    DISCRETE,
    EXACT_BELOW,
    ROUNDING,
    ProgramArrays,
    entry_rows,
    row_maxima,
    row_sums,
)
from qiskit_mbo.problems.form.highs_model import load_model, silent_highs
from qiskit_mbo.problems.form.scaling import power_of_two

Counts = NDArray[np.integer]

# Whole coefficients up to this size leave one unit far above HiGHS's tolerances.
DIGIT = 2**13
# A row with larger coefficients, or a larger ratio between them, is wide.
_WIDE = 1e5
_WIDE_WITH_CONTINUOUS = 1e6
# For wide rows, scaled so that the largest coefficient is near 1.
_MARGIN = 1e-5
_NEGLIGIBLE = 1e-5
_MOST_DECIMALS = 8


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
        dropped = wide[owner] & (np.abs(ends).max(axis=0) < _NEGLIGIBLE)
        least, most = (row_sums(rows, np.where(dropped, end, 0.0)) for end in ends)
        rows.data[dropped] = 0
        rows.eliminate_zeros()
        floors = program.row_lower / divisor - most - _MARGIN * wide
        ceilings = program.row_upper / divisor - least + _MARGIN * wide
        self.highs = silent_highs(small_matrix_value=1e-12, large_matrix_value=1e20)
        costs = 0 * program.costs
        load_model(self.highs, costs, program.bounds, rows, (floors, ceilings), program.integral)
        self.bounds, self.loosens_continuous = np.array(program.bounds), (wide & mixed).any()

    def add_integer(self, lower: float, upper: float) -> int:
        self.bounds = np.column_stack([self.bounds, (float(lower), float(upper))])
        return self.highs.addIntegral(float(lower), float(upper)).index

    def add_row(self, columns: Counts, values: Counts | Floats, limit: float) -> None:
        """Add ``values @ x[columns] ≤ limit``, whose coefficients are small whole numbers."""
        self.highs.addRow(-np.inf, float(limit), len(columns), columns.astype("i4"), 1.0 * values)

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
