"""Finding the rows that only count bits, and a good set of them that share none."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.circuits.ansatzes import Count

# A circuit has about six gates for each angle.
MAX_ANGLES = 50_000


@dataclass(frozen=True)
class CountingRow:
    """Rows that together say one count. It ``is_plain`` if their coefficients are all the same."""

    count: Count
    rows: tuple[int, ...]
    is_plain: bool

    @property
    def strength(self) -> float:
        """By how many bits keeping it narrows the search."""
        size, allowed = len(self.count.qubits), range(self.count.least, self.count.most + 1)
        return size - math.log2(sum(math.comb(size, ones) for ones in allowed))


def counting_rows(arrays: ProgramArrays) -> list[CountingRow]:
    """Every row that holds just when the count of its bits is in a range, however it is scaled."""
    matrix, found = arrays.rows.sorted_indices(), dict[tuple[object, ...], CountingRow]()
    is_bit, counts_of = np.arange(matrix.shape[1]) < arrays.integral.sum(), cache(_allowed_counts)
    for row in np.flatnonzero(~arrays.rows_with(~is_bit) & (np.diff(matrix.indptr) > 1)).tolist():
        span, slack = slice(matrix.indptr[row], matrix.indptr[row + 1]), arrays.row_tolerance[row]
        bits, values = tuple(matrix.indices[span].tolist()), tuple(matrix.data[span].tolist())
        if own := counts_of(values, arrays.row_lower[row] - slack, arrays.row_upper[row] + slack):
            negated = frozenset(b for b, v in zip(bits, values, strict=True) if v / values[0] < 0)
            other = found.get((bits, negated), CountingRow(Count(bits, 0, len(bits)), (), False))
            least, most = max(own[0], other.count.least), min(own[-1], other.count.most)
            is_plain = other.is_plain or math.isclose(min(values), max(values), rel_tol=1e-5)
            both = Count(bits, least, most, negated)
            found[bits, negated] = CountingRow(both, (*other.rows, row), is_plain)
    return [
        CountingRow(each.count.cheapest(), each.rows, each.is_plain)
        for each in found.values()
        if 0 < each.count.most >= each.count.least < len(each.count.qubits)
    ]


def _allowed_counts(coefficients: tuple[float, ...], floor: float, ceiling: float) -> list[int]:
    """The counts at which a row holds, or none if that depends on more than the count."""
    values = np.array(coefficients)
    if values[0] < 0:
        values, floor, ceiling = -values, -ceiling, -floor
    # A negative coefficient counts the bit's zeros.
    sizes, offset = np.sort(np.abs(values)), values[values < 0].sum()
    lowest, highest = (offset + np.cumsum(np.r_[0.0, each]) for each in (sizes, sizes[::-1]))
    always = np.flatnonzero((lowest >= floor) & (highest <= ceiling))
    sometimes = (highest >= floor) & (lowest <= ceiling)
    return always.tolist() if len(always) == sometimes.sum() else []


def choose_disjoint(rows: list[CountingRow], affords: Callable[[Count], bool]) -> list[CountingRow]:
    """The stronger of two greedy choices: by each row's strength, and by that for each bit."""
    usable = [row for row in rows if row.count.num_angles <= MAX_ANGLES and affords(row.count)]
    strengths = {row: row.strength for row in usable}
    choices = []
    for power in (0, 1):
        taken, chosen = set[int](), []
        for row in sorted(usable, key=lambda row: -strengths[row] / len(row.count.qubits) ** power):
            if taken.isdisjoint(row.count.qubits):
                taken.update(row.count.qubits)
                chosen.append(row)
        choices.append(chosen)
    best = max(choices, key=lambda chosen: sum(map(strengths.__getitem__, chosen)))
    return sorted(best, key=lambda row: row.rows)


def names_of(kept: list[CountingRow], arrays: ProgramArrays) -> list[str]:
    """The constraints that are kept whole. Substitution can turn one into several rows."""
    rows = sorted(row for each in kept for row in each.rows)
    total = Counter(arrays.row_names.tolist())
    held = Counter(arrays.row_names[rows].tolist())
    return [name for name in held if held[name] == total[name]]
