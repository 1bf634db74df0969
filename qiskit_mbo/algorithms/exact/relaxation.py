"""The model that HiGHS is given: one it can solve reliably, and that loses no feasible point."""

import math
from fractions import Fraction
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.converters.presolve import with_bounded_factors
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, selection
from qiskit_mbo.problems.form.curvature import cost_hessian, is_psd
from qiskit_mbo.problems.form.highs_model import pass_model
from qiskit_mbo.problems.form.scaling import equilibrate, power_of_two
from qiskit_mbo.problems.form.tolerances import DISCRETE, EXACT_BELOW, ROUNDING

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


class LoosenedModel:
    """A linear program's rows, the wide ones scaled and loosened, and what is added later.

    Its first columns are the program's variables divided by ``scale``.
    """

    def __init__(self, program: ProgramArrays) -> None:
        self.scale = equilibrate(program).columns
        self._rows, self._row_lower, self._row_upper, wide = _loosen(program, self.scale)
        self.loosens_continuous = bool((wide & program.mixed_rows).any())
        self.lower: list[float] = (program.lower / self.scale).tolist()
        self.upper: list[float] = (program.upper / self.scale).tolist()
        self.integral: list[bool] = program.integral.tolist()

    def add_integer(self, lower: float, upper: float) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        self.integral.append(True)
        return len(self.lower) - 1

    def add_row(self, columns: Counts, values: Counts | Floats, limit: float) -> None:
        """Add ``values @ x[columns] ≤ limit``, whose coefficients are small whole numbers."""
        stored = values.astype(float), columns.astype(int), [0, len(columns)]
        old, shape = self._rows, (self._rows.shape[0], len(self.lower))
        old = sparse.csr_array((old.data, old.indices, old.indptr), shape=shape)
        row = sparse.csr_array(stored, shape=(1, len(self.lower)))
        row.eliminate_zeros()
        self._rows = sparse.csr_array(sparse.vstack([old, row], format="csr"))
        self._row_lower = np.append(self._row_lower, -np.inf)
        self._row_upper = np.append(self._row_upper, float(limit))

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

    def span(self, columns: Counts, values: Counts) -> Floats:
        """The least and the greatest value of ``values @ x[columns]`` within the bounds."""
        used = values != 0
        bounds = [(self.lower[j], self.upper[j]) for j in columns[used].astype(int).tolist()]
        ends = np.reshape(bounds, (-1, 2)) * values[used, None]
        return np.sort(ends, axis=1).sum(axis=0)

    def load(self, highs: highspy.Highs, costs: Floats) -> None:
        pass_model(
            highs,
            costs=np.r_[costs, np.zeros(len(self.lower) - len(costs))],
            lower=np.array(self.lower),
            upper=np.array(self.upper),
            integral=np.array(self.integral),
            rows=self._rows,
            row_lower=self._row_lower,
            row_upper=self._row_upper,
        )


def _loosen(program: ProgramArrays, scale: Floats) -> tuple[sparse.csr_array, Floats, Floats, Mask]:
    """The rows and their limits as HiGHS gets them, and which rows are wide."""
    matrix = program.rows.copy()
    rows, columns, count = entry_rows(matrix), matrix.indices, program.num_rows
    matrix.data *= scale[columns]
    largest, smallest = np.zeros(count), np.full(count, np.inf)
    np.maximum.at(largest, rows, np.abs(matrix.data))
    np.minimum.at(smallest, rows, np.abs(matrix.data))
    spread, mixed = np.maximum(largest, 1) / np.minimum(smallest, 1), program.mixed_rows
    wide = np.where(mixed, largest > _WIDE_WITH_CONTINUOUS * smallest, spread > _WIDE)
    divisor = np.where(wide | mixed, power_of_two(largest), 1.0)
    matrix.data /= divisor[rows]
    ends = np.sort([matrix.data * (b / scale)[columns] for b in (program.lower, program.upper)], 0)
    dropped = wide[rows] & (np.abs(ends).max(axis=0) < _NEGLIGIBLE)
    least, most = (np.bincount(rows[dropped], end[dropped], count) for end in ends)
    matrix.data[dropped] = 0
    matrix.eliminate_zeros()
    margin = _MARGIN * wide
    lower = program.row_lower / divisor - most - margin
    return matrix, lower, program.row_upper / divisor - least + margin, wide


def without_fixed(arrays: ProgramArrays) -> ProgramArrays:
    """The same variables, with products of fixed ones and squares of binaries made linear."""
    if not len(arrays.pairs):
        return arrays
    fixed = arrays.lower == arrays.upper
    moving = selection(np.flatnonzero(~fixed), arrays.num_variables)
    arrays = with_bounded_factors(arrays)
    return arrays.substitute(
        sparse.csr_array(moving @ moving.T),
        np.where(fixed, arrays.lower, 0.0),
        names=arrays.names,
        lower=arrays.lower,
        upper=arrays.upper,
        integral=arrays.integral,
    )


def obstacle(arrays: ProgramArrays) -> str:
    """What HiGHS cannot take in this program, or an empty string."""
    if arrays.functions is not None:
        return "HiGHS cannot take the Python functions of a program made by from_functions."
    arrays = without_fixed(arrays)
    size, pairs = arrays.num_variables, arrays.pairs
    unbounded = np.isinf(arrays.upper - arrays.lower)
    has_binary = arrays.binary[pairs].any(axis=1)
    for pair in pairs[has_binary & unbounded[pairs].any(axis=1)]:
        name = arrays.names[pair[unbounded[pair]][0]]
        return f"HiGHS needs finite bounds on {name!r}, which is multiplied by a binary."
    for index in np.flatnonzero(~has_binary):
        product = "the product of {!r} and {!r}".format(*arrays.names[pairs[index]])
        start, stop = arrays.columns.indptr[size + index : size + index + 2]
        if stop > start:
            row = arrays.row_names[arrays.columns.indices[start]]
            return f"HiGHS cannot take {product} in constraint {row!r}: neither is binary."
        if (arrays.integral & (arrays.lower < arrays.upper)).any():
            return (
                f"HiGHS cannot take {product}, neither binary, in a model with integer variables."
            )
        if has_binary.any():
            break
    if len(pairs) and not has_binary.any() and not is_psd(cost_hessian(arrays)):
        shape = "convex" if arrays.sense == 1 else "concave"
        return f"HiGHS cannot take this quadratic objective: it is not {shape}."
    return ""
