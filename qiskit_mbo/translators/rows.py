"""Variables and rows as a translator collects them, and the big-M of a row that has a switch."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.form.activity import implied_bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.missing_bounds import (
    BoundingProgram,
    Bounds,
    by_single_rows,
    with_missing_bounds,
)

# A coefficient by the indices of the variables it multiplies: one index, or two in rising order.
Terms = dict[tuple[int, ...], float]

# The limit of a row that is switched on is a difference of two such numbers, and must survive it.
LARGEST_BIG_M = 2.0**53


@dataclass
class ModelVariable:
    """A variable. One that is not ``integral`` is ``whole`` if its definition makes it so."""

    name: str | None
    lower: float
    upper: float
    integral: bool
    whole: bool = False

    @property
    def is_binary(self) -> bool:
        return self.integral and self.lower >= 0 and self.upper <= 1


class Row(NamedTuple):
    """``line`` is its place in a file, and ``label`` what the user calls the rule it comes from."""

    name: str | None
    terms: Terms
    lower: float
    upper: float
    line: int = 0
    label: str | None = None


class Switched(NamedTuple):
    """A linear ``row`` with one limit, which holds when the ``switches`` add up to ``active``.

    At most one of the switches is ever 1.
    """

    row: Row
    switches: tuple[int, ...]
    active: int

    @property
    def sign(self) -> int:
        return 1 if self.row.upper < math.inf else -1

    @property
    def weights(self) -> dict[int, float]:
        """The coefficients of the row, when it is written with ≤."""
        return {index: self.sign * value for (index,), value in self.row.terms.items() if value}

    def plain(self, reach: float) -> Row:
        """The big-M row that lets the sum of the ``weights`` go up to ``reach`` while it is off."""
        row, sign = self.row, self.sign
        limit = row.upper if sign > 0 else row.lower
        reach = sign * max(reach, sign * limit) + 0.0
        shift = reach - limit if self.active else limit - reach
        terms = collect([*row.terms.items(), *(((index,), shift) for index in self.switches)])
        lower, upper = limits("LE" if sign > 0 else "GE", reach if self.active else limit)
        return row._replace(terms=terms, lower=lower, upper=upper)


class Expression(NamedTuple):
    """Terms and a constant. The methods are for linear ones."""

    terms: Terms
    constant: float

    def times(self, factor: float, plus: float = 0.0) -> "Expression":
        terms = {key: factor * value for key, value in self.terms.items()}
        return Expression(terms, factor * self.constant + plus)

    def at(self, points: Floats) -> Floats:
        start = np.full(points.shape[1:], self.constant, dtype=float)
        return sum((value * points[index] for (index,), value in self.terms.items()), start)

    def range(self, lower: Floats, upper: Floats) -> tuple[float, float]:
        weights = {index: value for (index,), value in self.terms.items()}
        opposite = {index: -value for index, value in weights.items()}
        least, most = -highest(opposite, lower, upper), highest(weights, lower, upper)
        return self.constant + least, self.constant + most


class Priority(NamedTuple):
    """What one priority optimizes, and how much of its optimum a lower priority may give up."""

    expression: Expression
    absolute_tolerance: float = 0.0
    relative_tolerance: float = 0.0


def highest(weights: dict[int, float], lower: Floats, upper: Floats) -> float:
    """The largest weighted sum within the bounds."""
    return math.fsum(w * (upper[i] if w > 0 else lower[i]) for i, w in weights.items() if w)


def sides_of(row: Row) -> list[Row]:
    """A row for each finite limit."""
    sides = [row._replace(upper=math.inf)] if row.lower > -math.inf else []
    return [*sides, row._replace(lower=-math.inf)] if row.upper < math.inf else sides


def on_line(line: int, message: str) -> str:
    """The message with its place in a file. What comes from no file is on line 0."""
    return f"line {line}: {message}" if line else message


def collect(entries: Iterable[tuple[Sequence[int], float]]) -> Terms:
    """Add up the coefficients of like terms."""
    terms: Terms = {}
    for indices, value in entries:
        key = tuple(sorted(indices))
        terms[key] = terms.get(key, 0.0) + value
    return terms


def limits(sense: str, rhs: float) -> tuple[float, float]:
    """The lower and upper limit of a row whose sense is ``LE``, ``GE`` or ``EQ``."""
    return -math.inf if sense == "LE" else rhs, math.inf if sense == "GE" else rhs


def unique_names(wanted: Sequence[str | None], prefix: str) -> list[str]:
    """A different name for each entry. The first to ask for a name keeps it."""
    reserved = set(wanted)
    last_number: dict[str, int] = {}
    names: dict[str, None] = {}
    for index, given in enumerate(wanted):
        name = stem = given or f"{prefix}{index}"
        if stem in names or (not given and stem in reserved):
            while name in reserved:
                last_number[stem] = last_number.get(stem, 1) + 1
                name = f"{stem}_{last_number[stem]}"
        reserved.add(name)
        names[name] = None
    return list(names)


def build_arrays(
    columns: Sequence[ModelVariable],
    rows: Sequence[Row],
    objective: Terms | None = None,
    constant: float = 0.0,
    sense: int = 1,
) -> ProgramArrays:
    """The arrays of a program. ``sense`` is −1 to maximize."""
    size = len(columns)
    pairs: dict[tuple[int, ...], int] = {}
    values: list[float] = []
    indices: list[int] = []
    starts = [0]
    for terms in [objective or {}, *(row.terms for row in rows)]:
        indices += [
            key[0] if len(key) == 1 else size + pairs.setdefault(key, len(pairs)) for key in terms
        ]
        values += terms.values()
        starts.append(len(values))
    matrix = sparse.csr_array(
        (values, indices, starts), shape=(len(rows) + 1, size + len(pairs)), dtype=float
    )
    return ProgramArrays.build(
        names=unique_names([column.name for column in columns], "x"),
        lower=[column.lower for column in columns],
        upper=[column.upper for column in columns],
        integral=[column.integral for column in columns],
        pairs=list(pairs),
        sense=sense,
        constant=sense * constant,
        costs=sense * matrix[:1].toarray()[0],
        rows=matrix[1:],
        row_lower=[row.lower for row in rows],
        row_upper=[row.upper for row in rows],
        row_names=unique_names([row.name for row in rows], "c"),
    )


class BigM:
    """Finds how far a row that is switched off can reach.

    That follows from the variables' own bounds if it can, and otherwise from the other rows.
    """

    def __init__(self, columns: Sequence[ModelVariable], rows: Sequence[Row | Switched]) -> None:
        self._columns, self._rows = columns, rows
        self._lower, self._upper = np.reshape([(c.lower, c.upper) for c in columns], (-1, 2)).T

    def reach(self, switched: Switched) -> float:
        """The largest sum of the row's weights, or infinity if no usable limit follows."""
        weights = switched.weights
        reach = highest(weights, self._lower, self._upper)
        if reach >= LARGEST_BIG_M:
            reach = highest(weights, *self.implied_bounds)
        if reach >= LARGEST_BIG_M:
            reach = self._relaxation.highest(weights)
        return reach if reach < LARGEST_BIG_M else math.inf

    @cached_property
    def implied_bounds(self) -> Bounds:
        lower, upper = by_single_rows(self._implied)
        # Crossed bounds only say that nothing is feasible.
        crossed = lower > upper
        lower[crossed], upper[crossed] = self._implied.lower[crossed], self._implied.upper[crossed]
        return lower, upper

    @cached_property
    def _implied(self) -> ProgramArrays:
        arrays = build_arrays(self._columns, [row for row in self._rows if isinstance(row, Row)])
        everything = np.ones(arrays.num_variables, dtype=bool)
        return with_missing_bounds(arrays, everything, by_single_rows, self._by_either_value)

    @cached_property
    def _relaxation(self) -> BoundingProgram:
        return BoundingProgram(self._implied)

    def _by_either_value(self, arrays: ProgramArrays) -> Bounds:
        """The bounds that hold whether a switch is 0 or 1."""
        copies, cases = self._cases
        sources = [index for _, _, index in copies]
        low, high = implied_bounds(
            replace(cases, lower=arrays.lower[sources], upper=arrays.upper[sources])
        )
        lower, upper = arrays.lower.copy(), arrays.upper.copy()
        for (switches, active, index), on in copies.items():
            if active and (off := copies.get((switches, 0, index))) is not None:
                lower[index] = max(lower[index], min(low[on], low[off]))
                upper[index] = min(upper[index], max(high[on], high[off]))
        return lower, upper

    @cached_property
    def _cases(self) -> tuple[dict[tuple[tuple[int, ...], int, int], int], ProgramArrays]:
        """The switched rows, over a copy of each variable for each value of each switch."""
        copies: dict[tuple[tuple[int, ...], int, int], int] = {}
        rows = []
        for row, switches, active in (row for row in self._rows if isinstance(row, Switched)):
            terms = collect(
                ([copies.setdefault((switches, active, index), len(copies))], value)
                for (index,), value in row.terms.items()
            )
            rows.append(row._replace(terms=terms))
        return copies, build_arrays([self._columns[index] for _, _, index in copies], rows)
