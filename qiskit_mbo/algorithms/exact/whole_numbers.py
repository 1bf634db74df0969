"""Rows over integer variables, restated in whole numbers so that they can be checked exactly."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.tolerances import DISCRETE, EXACT_BELOW, ROUNDING

_MOST_DECIMALS = 8


class Units(NamedTuple):
    """Numbers as ``counts · size``: exactly so if ``decimal``, else to 52 bits of the largest."""

    counts: Any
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


def exact_dot(counts: Any, values: Floats) -> int:
    return sum(a * int(b) for a, b in zip(counts.tolist(), values.tolist(), strict=True))


class WholeRow(NamedTuple):
    """The row ``counts @ x[columns] ≤ limit``."""

    columns: Any
    counts: Any
    limit: int

    @classmethod
    def of(cls, columns: Any, values: Floats, limit: float, tolerance: float) -> "WholeRow":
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
    activity, sizes = rows @ terms, abs(rows) @ np.abs(terms)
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
