"""Variables and rows as a translator collects them, and the big-M of a row that has a switch."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_mbo._text import unique_names
from qiskit_mbo._types import Floats, Terms
from qiskit_mbo.problems.form import bounds
from qiskit_mbo.problems.form.arrays import EXACT_BELOW, Bounds, ProgramArrays, sparse_rows


@dataclass(slots=True)
class ModelVariable:
    """A variable, with the ``line`` of a file that declares or bounds it."""

    name: str | None
    lower: float = 0.0
    upper: float = math.inf
    integral: bool = False
    binary: bool = False
    semi: bool = False  # It may also be 0.
    whole: bool = False  # It is not integral, but its definition gives it whole values.
    line: int = 0


class Row(NamedTuple):
    """A constraint. One with ``switches`` holds only when those binaries add up to ``active``.

    Such a row is linear and has one limit, and at most one of its switches is ever 1.
    """

    name: str | None
    terms: Terms
    lower: float = -math.inf
    upper: float = math.inf
    line: int = 0
    label: str | None = None  # What the user calls the rule that the row comes from.
    switches: tuple[int, ...] = ()
    active: int = 1

    @property
    def sign(self) -> int:
        return 1 if self.upper < math.inf else -1

    @property
    def weights(self) -> dict[int, float]:
        """The coefficients of a row with one limit, when it is written with ≤."""
        return {index: self.sign * value for (index,), value in self.terms.items() if value}

    def sides(self) -> list["Row"]:
        """A row for each finite limit."""
        sides = [self._replace(upper=math.inf)] if self.lower > -math.inf else []
        return [*sides, self._replace(lower=-math.inf)] if self.upper < math.inf else sides

    def when(self, switches: tuple[int, ...], active: int) -> "Row":
        return self._replace(switches=switches, active=active)

    def reach(self, lower: Floats, upper: Floats) -> float:
        """The largest sum of the ``weights`` within the bounds."""
        return math.fsum(w * (upper[i] if w > 0 else lower[i]) for i, w in self.weights.items())

    def with_big_m(self, reach: float) -> "Row":
        """The plain row that lets the sum of the ``weights`` go up to ``reach`` while it is off."""
        limit = self.upper if self.sign > 0 else self.lower
        reach = self.sign * max(reach, self.sign * limit) + 0.0
        shift = reach - limit if self.active else limit - reach
        terms = collect([*self.terms.items(), *(((index,), shift) for index in self.switches)])
        lower, upper = limits("LE" if self.sign > 0 else "GE", reach if self.active else limit)
        return self._replace(terms=terms, lower=lower, upper=upper, switches=())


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
        fall, rise = (side.reach(lower, upper) for side in Row(None, self.terms, 0, 0).sides())
        return self.constant - fall, self.constant + rise


class Priority(NamedTuple):
    """What one priority optimizes, and how much of its optimum a lower priority may give up."""

    expression: Expression
    absolute_tolerance: float = 0.0
    relative_tolerance: float = 0.0


def on_line(line: int, message: str) -> str:
    """The message with its place in a file. What comes from no file is on line 0."""
    return f"line {line}: {message}" if line else message


def collect(entries: Iterable[tuple[tuple[int, ...], float]]) -> Terms:
    """Add up the coefficients of like terms."""
    terms: Terms = {}
    for indices, value in entries:
        key = indices if len(indices) == 1 else tuple(sorted(indices))
        terms[key] = terms.get(key, 0.0) + value
    return terms


def limits(sense: str, rhs: float) -> tuple[float, float]:
    """The lower and upper limit of a row whose sense is ``LE``, ``GE`` or ``EQ``."""
    return -math.inf if sense == "LE" else rhs, math.inf if sense == "GE" else rhs


def build_arrays(
    variables: Sequence[ModelVariable],
    rows: Sequence[Row],
    objective: Expression | None = None,
    sense: int = 1,
) -> ProgramArrays:
    """The arrays of a program, which pass over any switches. ``sense`` is −1 to maximize."""
    costs, constant = objective or ({}, 0.0)
    columns: dict[tuple[int, ...], int] = {(index,): index for index in range(len(variables))}
    lines = [
        {columns.setdefault(key, len(columns)): value for key, value in terms.items()}
        for terms in [costs, *(row.terms for row in rows)]
    ]
    matrix = sparse_rows(lines, len(columns))
    return ProgramArrays.build(
        names=unique_names([variable.name for variable in variables], "x"),
        lower=[variable.lower for variable in variables],
        upper=[variable.upper for variable in variables],
        integral=[variable.integral for variable in variables],
        pairs=list(columns)[len(variables) :],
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
    It must be below 2⁵³, since the limit of the row that is on is a difference of two such numbers.
    """

    def __init__(self, variables: Sequence[ModelVariable], rows: Sequence[Row]) -> None:
        self._variables, self._rows = variables, rows
        self.own_bounds = np.array([(each.lower, each.upper) for each in variables], float).T

    def applied(self, row: Row) -> Row:
        """The plain row with its big-M, or the same row if no usable one follows."""
        reach = row.reach(*self.own_bounds)
        if reach >= EXACT_BELOW:
            reach = row.reach(*self.implied_bounds)
        if reach >= EXACT_BELOW:
            reach = self._relaxation.highest(row.weights)
        return row.with_big_m(reach) if reach < EXACT_BELOW else row

    @cached_property
    def implied_bounds(self) -> Floats:
        lower, upper = bounds.by_single_rows(self._implied)
        # Crossed bounds only say that nothing is feasible.
        return np.where(lower > upper, self._implied.bounds, [lower, upper])

    @cached_property
    def _relaxation(self) -> bounds.BoundingProgram:
        return bounds.BoundingProgram(self._implied)

    @cached_property
    def _implied(self) -> ProgramArrays:
        """The rows with no switch, and bounds that follow from those or from probing a switch."""
        # The switched rows go over a copy of each variable for each value of each switch.
        copies: dict[tuple[tuple[int, ...], int, int], int] = {}
        copied = []
        for row in [row for row in self._rows if row.switches]:
            terms = collect(
                ((copies.setdefault((row.switches, row.active, index), len(copies)),), value)
                for (index,), value in row.terms.items()
            )
            copied.append(row._replace(terms=terms))
        sources = [index for _, _, index in copies]
        cases = build_arrays([self._variables[index] for index in sources], copied)

        def by_probing(arrays: ProgramArrays) -> Bounds:
            lower, upper = arrays.lower.copy(), arrays.upper.copy()
            current = replace(cases, lower=lower[sources], upper=upper[sources])
            low, high = bounds.implied_bounds(current)
            for (switches, active, index), on in copies.items():
                if active and (off := copies.get((switches, 0, index))) is not None:
                    lower[index] = max(lower[index], min(low[on], low[off]))
                    upper[index] = min(upper[index], max(high[on], high[off]))
            return lower, upper

        arrays = build_arrays(self._variables, [row for row in self._rows if not row.switches])
        everything = np.ones(arrays.num_variables, dtype=bool)
        return bounds.with_missing_bounds(arrays, everything, bounds.by_single_rows, by_probing)
