"""A program under construction, whose rows go from exact decimals to whole floats."""

from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.extraction import unused_name
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import Objects, filled, mapped, objects
from qiskit_mbo.settlement.batch.exact import ONE, ZERO
from qiskit_mbo.settlement.batch.faults import printable

Entries = tuple[Indices, Indices, Objects]
"""Those of a sparse matrix of decimals."""

# Floats hold whole numbers of this many digits exactly, and HiGHS accepts no larger coefficient.
_MAX_DIGITS = 15


def postings(batch: Batch, positions: Indices, amounts: Objects, quantities: Objects) -> Entries:
    """What moving these sizes of these transactions does: index, account and change of each leg."""
    legs, found = batch.legs[positions], []
    for sizes, giver, taker in ((amounts, 0, 1), (quantities, 2, 3)):
        moving = np.flatnonzero(filled(sizes) & (legs[:, giver] != legs[:, taker]))
        found += [(moving, legs[moving, giver], -sizes[moving])]
        found += [(moving, legs[moving, taker], sizes[moving])]
    return _joined(found)


def _joined(parts: Sequence[Entries]) -> Entries:
    first, second, values = map(np.concatenate, zip(*parts, strict=True))
    return first.astype(np.intp), second.astype(np.intp), values


def scales(rows: Indices, numbers: Objects, count: int) -> Indices:
    """For each row, the least power of ten that makes it whole, short of too large for floats."""
    places = np.zeros(count, dtype=np.intp)
    digits, broken = 0, np.arange(len(numbers))
    while len(broken := broken[filled(numbers[broken] % ONE.scaleb(-digits))]):
        digits += 1
        places[rows[broken]] = digits
    largest = np.full(count, ZERO)
    np.maximum.at(largest, rows, np.abs(numbers))
    room = _MAX_DIGITS - 1 - np.fromiter(map(Decimal.adjusted, largest), np.intp)
    return np.minimum(places, room)


class DecimalProgram:
    """Variables, and rows ``terms @ x ≥ least``. Use it inside a function marked ``@exactly``."""

    def __init__(self) -> None:
        self._names: dict[str, None] = {}
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._integral: list[bool] = []
        self._row_names: list[str] = []
        self._least: list[Decimal] = []
        self._equal: list[int] = []
        self._given_scales: dict[int, int] = {}
        self._blocks: list[Entries] = []
        self._entries: list[tuple[int, int, Decimal]] = []

    @property
    def num_variables(self) -> int:
        return len(self._names)

    def add_variables(
        self, names: Sequence[str], lower: ArrayLike, upper: ArrayLike, integral: ArrayLike
    ) -> None:
        for name in names:
            self._names[unused_name(_label(name), self._names)] = None
        self._lower += np.asarray(lower).tolist()
        self._upper += np.asarray(upper).tolist()
        self._integral += np.asarray(integral).tolist()

    def add_variable(self, name: str, upper: float, lower: float = 0, integral: bool = True) -> int:
        self.add_variables([name], [float(lower)], [float(upper)], [integral])
        return self.num_variables - 1

    def add_row(
        self,
        name: str,
        terms: Mapping[int, Decimal | int],
        least: Decimal | int = 0,
        *,
        equal: bool = False,
    ) -> None:
        row = len(self._row_names)
        self._entries += [(row, variable, Decimal(value)) for variable, value in terms.items()]
        self._row_names.append(name)
        self._least.append(Decimal(least))
        self._equal += [row] * equal

    def add_rows(
        self,
        names: Sequence[str],
        entries: Entries,
        least: Sequence[Decimal] | Objects,
        scale: int | None = None,
    ) -> range:
        """Add many rows, given the row among them, the variable and the value of each entry."""
        added = range(len(self._row_names), len(self._row_names) + len(names))
        self._blocks.append((entries[0] + added.start, *entries[1:]))
        self._row_names += names
        self._least.extend(least)
        if scale is not None:
            self._given_scales.update(dict.fromkeys(added, scale))
        return added

    def finish(self, gains: Floats) -> ProgramArrays:
        """The program that maximizes ``gains @ x``, with every row scaled."""
        count, least = len(self._row_names), objects(self._least)
        rows, columns, values = np.array(self._entries, dtype=object).reshape(-1, 3).T
        rows, columns, values = _joined([*self._blocks, (rows, columns, values)])
        powers = scales(np.r_[rows, np.arange(count)], np.r_[values, least], count)
        powers[list(self._given_scales)] = list(self._given_scales.values())
        factors = mapped(ONE.scaleb, powers.tolist())
        lower = _floats(least, factors) + 0.0
        upper = np.full(count, np.inf)
        upper[self._equal] = lower[self._equal]
        entries = _floats(values, factors[rows]), (rows, columns)
        return ProgramArrays.build(
            names=list(self._names),
            lower=self._lower,
            upper=self._upper,
            integral=self._integral,
            costs=-gains,
            rows=sparse.csr_array(entries, shape=(count, self.num_variables)),
            row_lower=lower,
            row_upper=upper,
            row_names=list(map(_label, self._row_names)),
            sense=-1,
        )


def _floats(numbers: Objects, factors: Objects) -> Floats:
    return np.fromiter(map(float, map(Decimal.__mul__, numbers, factors)), float, len(numbers))


def _label(name: str) -> str:
    return printable(name).replace(" ", "_")
