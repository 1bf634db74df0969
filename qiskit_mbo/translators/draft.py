"""A program being put together, and the rewriting of what a ``QuadraticProgram`` lacks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit_optimization import INFINITY
from scipy import sparse

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.tolerances import DISCRETE
from qiskit_mbo.problems.mixed_binary_program import to_program

# A coefficient by the indices of the variables it multiplies: one index, or two in rising order.
Terms = dict[tuple[int, ...], float]


@dataclass
class Column:
    name: str | None
    lower: float
    upper: float
    integral: bool


class Row(NamedTuple):
    name: str | None
    terms: Terms
    lower: float
    upper: float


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


class Draft:
    """Variables and rows in the order they are added. Add the user's variables first."""

    def __init__(self) -> None:
        self.columns: list[Column] = []
        self.rows: list[Row] = []

    def label(self, index: int) -> str:
        return self.columns[index].name or f"x{index}"

    def add_variable(self, name: str | None, lower: float, upper: float, integral: bool) -> int:
        """Add a variable and return its index. Bounds of ±1e20 and beyond are infinite."""
        low = -math.inf if lower <= -INFINITY else float(lower)
        high = math.inf if upper >= INFINITY else float(upper)
        if integral:
            low = math.ceil(low - DISCRETE) if math.isfinite(low) else low
            high = math.floor(high + DISCRETE) if math.isfinite(high) else high
        self.columns.append(Column(name, low, high, integral))
        index = len(self.columns) - 1
        if not (low <= high and low < INFINITY and high > -INFINITY):
            raise InputError(
                f"Variable {self.label(index)!r} can take no {'whole ' * integral}value: "
                f"its lower bound is {lower:g} and its upper bound is {upper:g}."
            )
        return index

    def add_switch(self, name: str) -> int:
        """Add an auxiliary binary."""
        return self.add_variable(name, 0, 1, integral=True)

    def add_row(self, name: str | None, terms: Terms, lower: float, upper: float) -> None:
        self.rows.append(Row(name, terms, lower, upper))

    def allow_zero(self, index: int) -> None:
        """Make a variable semi-continuous or semi-integer: ``lower·on ≤ x ≤ upper·on``."""
        column, name = self.columns[index], self.label(index)
        lower, upper = column.lower, column.upper
        column.lower, column.upper = min(lower, 0), max(upper, 0)
        step = 1 if column.integral else 0
        if lower <= step and upper >= -step:
            return
        if math.isinf(upper - lower):
            kind = "Semi-integer" if column.integral else "Semi-continuous"
            raise UnsupportedModelError(f"{kind} variable {name!r} needs finite bounds.")
        on = self.add_switch(f"{name}_on")
        self.add_row(f"{name}_min", {(index,): 1, (on,): -lower}, 0, math.inf)
        self.add_row(f"{name}_max", {(index,): 1, (on,): -upper}, -math.inf, 0)

    def add_indicator(self, row: Row, switch: int, active: int) -> None:
        """Make a linear ``row`` hold whenever the binary ``switch`` equals ``active``.

        Otherwise each limit moves out to the furthest that the bounds let the row reach.
        """
        row = row._replace(name=row.name or f"indicator{len(self.rows)}")
        sides = [(-1, row.lower, "_lower"), (1, row.upper, "_upper")]
        sides = [side for side in sides if side[0] * side[1] < INFINITY]
        for sign, limit, suffix in sides:
            reach = sign * max(self._reach(row, sign), sign * limit)
            shift = reach - limit if active else limit - reach
            terms = collect([*row.terms.items(), ((switch,), shift)])
            lower, upper = limits("LE" if sign > 0 else "GE", reach if active else limit)
            self.add_row(f"{row.name}{suffix if len(sides) > 1 else ''}", terms, lower, upper)

    def add_equivalence(self, row: Row, switch: int, active: int) -> None:
        """Make a linear ``row`` hold exactly when the binary ``switch`` equals ``active``."""
        name = row.name or f"equivalence{len(self.rows)}"
        if not all(self.columns[i].integral and c % 1 == 0 for (i,), c in row.terms.items()):
            raise UnsupportedModelError(
                f"Equivalence {name!r} needs whole coefficients on binary or integer variables."
            )
        self.add_indicator(row._replace(name=name), switch, active)
        ways_out = []
        if row.lower > -INFINITY:
            ways_out.append(Row(f"{name}_below", row.terms, -math.inf, math.ceil(row.lower) - 1))
        if row.upper < INFINITY:
            ways_out.append(Row(f"{name}_above", row.terms, math.floor(row.upper) + 1, math.inf))
        if len(ways_out) == 1:
            self.add_indicator(ways_out[0], switch, 1 - active)
            return
        choice: Terms = {(switch,): 1 if active else -1}
        for way in ways_out:
            chosen = self.add_switch(str(way.name))
            self.add_indicator(way, chosen, 1)
            choice[chosen,] = 1
        self.add_row(f"{name}_choice", choice, active, active)

    def _reach(self, row: Row, sign: int) -> float:
        """The largest value of ``sign`` times the row within the bounds."""
        parts = []
        for (index,), value in row.terms.items():
            if value:
                column, rising = self.columns[index], sign * value > 0
                bound = column.upper if rising else column.lower
                if math.isinf(bound):
                    raise UnsupportedModelError(
                        f"Indicator constraint {row.name!r} has no finite big-M: give variable "
                        f"{self.label(index)!r} {'an upper' if rising else 'a lower'} bound."
                    )
                parts.append(sign * value * bound)
        return math.fsum(parts)

    def finish(
        self, name: str, objective: Terms, constant: float, *, maximize: bool
    ) -> MixedBinaryProgram:
        """The program with this objective."""
        rows = [Row("", objective, constant * 0, 0), *self.rows, *self._fixed_binary_rows()]
        row_names = unique_names([row.name for row in rows[1:]], "c")
        size = len(self.columns)
        pairs: dict[tuple[int, ...], int] = {}
        values: list[float] = []
        indices: list[int] = []
        starts = [0]
        for row, label in zip(rows, [None, *row_names], strict=True):
            place = f"Constraint {label!r}" if label else "The objective"
            finite = all(map(math.isfinite, row.terms.values()))
            if not (finite and row.lower < INFINITY and row.upper > -INFINITY):
                raise InputError(f"{place} holds a NaN or infinite number.")
            for key, value in row.terms.items():
                column = key[0] if len(key) == 1 else size + pairs.setdefault(key, len(pairs))
                indices.append(column)
                values.append(value)
            starts.append(len(values))
        matrix = sparse.csr_array(
            (values, indices, starts), shape=(len(rows), size + len(pairs)), dtype=float
        )
        sense = -1 if maximize else 1
        arrays = ProgramArrays.build(
            names=unique_names([column.name for column in self.columns], "x"),
            lower=[column.lower for column in self.columns],
            upper=[column.upper for column in self.columns],
            integral=[column.integral for column in self.columns],
            pairs=list(pairs),
            sense=sense,
            constant=sense * constant,
            costs=sense * matrix[:1].toarray()[0],
            rows=matrix[1:],
            row_lower=[row.lower for row in rows[1:]],
            row_upper=[row.upper for row in rows[1:]],
            row_names=row_names,
        )
        return to_program(arrays, name)

    def _fixed_binary_rows(self) -> list[Row]:
        # The stock converters and optimizers ignore a binary's bounds, but not a row.
        return [
            Row(f"{self.label(index)}_fixed", {(index,): 1}, column.lower, column.upper)
            for index, column in enumerate(self.columns)
            if column.integral and column.lower == column.upper and column.lower in (0, 1)
        ]
