"""Finding the rows that only count bits, and a good set of them that share none."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_mbo._types import Floats, Indices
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
    matrix, found = arrays.rows, dict[tuple[tuple[int, ...], frozenset[int]], CountingRow]()
    is_bit = np.arange(matrix.shape[1]) < arrays.integral.sum()
    for row in np.flatnonzero(~arrays.rows_with(~is_bit) & (np.diff(matrix.indptr) > 1)).tolist():
        span, slack = slice(matrix.indptr[row], matrix.indptr[row + 1]), arrays.row_tolerance[row]
        order = np.argsort(matrix.indices[span])
        bits, values = matrix.indices[span][order].astype(np.intp), matrix.data[span][order]
        count = _count(bits, values, arrays.row_lower[row] - slack, arrays.row_upper[row] + slack)
        if count is None:
            continue
        key, is_plain = (count.qubits, count.negated), bool(np.allclose(values, values[0], atol=0))
        other = found.get(key, CountingRow(count, (), False))
        least, most = max(count.least, other.count.least), min(count.most, other.count.most)
        both = Count(count.qubits, least, most, count.negated)
        found[key] = CountingRow(both, (*other.rows, row), is_plain or other.is_plain)
    return [
        CountingRow(each.count.cheapest(), each.rows, each.is_plain)
        for each in found.values()
        if 0 < each.count.most >= each.count.least < len(each.count.qubits)
    ]


def _count(bits: Indices, values: Floats, floor: float, ceiling: float) -> Count | None:
    if values[0] < 0:
        values, floor, ceiling = -values, -ceiling, -floor
    # A negative coefficient counts the bit's zeros.
    sizes, offset = np.sort(np.abs(values)), values[values < 0].sum()
    lowest, highest = (offset + np.cumsum(np.r_[0.0, each]) for each in (sizes, sizes[::-1]))
    always = np.flatnonzero((lowest >= floor) & (highest <= ceiling))
    if not len(always) or len(always) < ((highest >= floor) & (lowest <= ceiling)).sum():
        return None
    negated = frozenset(bits[values < 0].tolist())
    return Count(tuple(bits.tolist()), int(always[0]), int(always[-1]), negated)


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
