"""``abs``, ``min``, ``max`` and piecewise linear functions, as rows.

Where nothing gains from a convex function being too high, it is enough to keep its variable above
every piece, and that takes no binary. The same goes for a concave one that nothing wants too low.
Any other use takes a binary for each piece but the first.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.missing_bounds import Bounds
from qiskit_mbo.translators.rows import (
    BigM,
    Expression,
    ModelVariable,
    Priority,
    Row,
    Switched,
    Terms,
    collect,
    sides_of,
)

# A bound that rows imply is loose by their tolerance, and should not add a sliver of a piece.
_SLIVER = 1e-5
# Over a wider domain, the share of a piece that is filled cannot be computed precisely.
_WIDEST_DOMAIN = 1e9


class Segment(NamedTuple):
    left: float
    right: float
    slope: float
    intercept: float

    def at(self, x: float) -> float:
        return self.intercept + (self.slope * x if self.slope else 0.0)


class Extremum(NamedTuple):
    """The variable ``result`` is the largest argument, or for ``sign`` −1 the smallest."""

    result: int
    label: str
    arguments: list[Expression]
    sign: int

    def range(self, lower: Floats, upper: Floats) -> tuple[float, float]:
        ends = [argument.range(lower, upper) for argument in self.arguments]
        least, most = map(max if self.sign > 0 else min, zip(*ends, strict=True))
        return least, most

    def keeps_whole(self, is_whole: Callable[[Terms], bool]) -> bool:
        return all(is_whole(terms) and not constant % 1 for terms, constant in self.arguments)


class Piecewise(NamedTuple):
    """The variable ``result`` follows the ``breaks``. At a jump it may take either value."""

    result: int
    label: str
    argument: Expression
    first_slope: float
    breaks: list[tuple[float, float]]
    last_slope: float

    @property
    def arguments(self) -> list[Expression]:
        return [self.argument]

    def segments(self, lower: Floats, upper: Floats) -> list[Segment]:
        """The pieces, cut to the values that the argument can take."""
        least, most = self.argument.range(lower, upper)
        for x, _ in self.breaks:
            least = x if 0 < x - least < _SLIVER * min(1, most - x) else least
            most = x if 0 < most - x < _SLIVER * min(1, x - least) else most
        first, last = self.breaks[0], self.breaks[-1]
        pieces = [(-math.inf, first[0], self.first_slope, first)]
        pieces += [
            (a[0], b[0], (b[1] - a[1]) / (b[0] - a[0]), a)
            for a, b in pairwise(self.breaks)
            if a[0] < b[0]
        ]
        pieces.append((last[0], math.inf, self.last_slope, last))
        segments = [
            Segment(max(left, least), min(right, most), slope, y - slope * x)
            for left, right, slope, (x, y) in pieces
            if left <= most and right >= least
        ]
        # A piece that only touches an end of the domain counts if there is a jump.
        if segments[1:] and segments[0].right == least and not _jump(*segments[:2]):
            del segments[0]
        if segments[1:] and segments[-1].left == most and not _jump(*segments[-2:]):
            del segments[-1]
        return segments

    def range(self, lower: Floats, upper: Floats) -> tuple[float, float]:
        values = [each.at(x) for each in self.segments(lower, upper) for x in each[:2]]
        return min(values), max(values)

    def keeps_whole(self, is_whole: Callable[[Terms], bool]) -> bool:
        pieces = self._replace(argument=Expression({(0,): 1}, 0)).segments(*_ANYWHERE)
        numbers = [self.argument.constant, *(number for each in pieces for number in each[2:])]
        return is_whole(self.argument.terms) and not any(number % 1 for number in numbers)


_ANYWHERE = np.array([-np.inf]), np.array([np.inf])


def _jump(before: Segment, after: Segment) -> float:
    one, other = before.at(before.right), after.at(after.left)
    scale = max(abs(before.intercept), abs(after.intercept), abs(one))
    return 0.0 if abs(other - one) <= 1e-12 * scale else other - one


@dataclass
class Definitions:
    """The functions of a model, each after those in its arguments."""

    functions: list[Extremum | Piecewise] = field(default_factory=list)
    # What the rows hold from one side only, in the order to compute it.
    _loose: list[Extremum] = field(default_factory=list)

    def tightened(self, points: Floats) -> Floats:
        """With each function at its true value. That breaks no row and worsens no objective."""
        points = points.copy()
        for result, _, arguments, sign in self._loose:
            points[result] = sign * np.max([sign * each.at(points) for each in arguments], axis=0)
        return points

    def bounds(self, arrays: ProgramArrays) -> Bounds:
        """The bounds of the functions that follow from those of their arguments."""
        lower, upper = arrays.lower.copy(), arrays.upper.copy()
        for function in self.functions:
            lower[function.result], upper[function.result] = function.range(lower, upper)
        return lower, upper

    def add(self, functions: list[Extremum | Piecewise]) -> None:
        """Put the functions in order. Any that depend on each other stay as they come."""
        places = {function.result: place for place, function in enumerate(functions)}
        inner = {
            place: [places[i] for each in function.arguments for (i,) in each.terms if i in places]
            for place, function in enumerate(functions)
        }
        try:
            self.functions = [functions[place] for place in TopologicalSorter(inner).static_order()]
        except CycleError:
            self.functions = functions

    def write(
        self,
        columns: list[ModelVariable],
        rows: list[Row | Switched],
        objectives: Sequence[Priority],
        sense: int,
    ) -> None:
        """Add the variables and rows that define the functions."""
        if not self.functions:
            return
        writer = _Writer(columns, rows, self.functions)
        for objective in objectives:
            writer.lock(
                Row(None, objective.expression.terms, *((-math.inf, 0), (0, math.inf))[sense < 0])
            )
        totals = writer.unlock_totals()
        written = [writer.write(function) for function in reversed(self.functions)]
        self._loose = [*filter(None, reversed(written)), *totals]


class _Writer:
    """Counts the locks of each variable: what it could harm by rising (1) or by falling (−1)."""

    def __init__(
        self,
        columns: list[ModelVariable],
        rows: list[Row | Switched],
        functions: list[Extremum | Piecewise],
    ) -> None:
        self._columns, self._rows = columns, rows
        self._locks: Counter[tuple[int, int]] = Counter()
        self._lower, self._upper = (each.copy() for each in BigM(columns, rows).implied_bounds)
        # The rows' own implications must not stand in for the locks that they are.
        self._own = np.array([(column.lower, column.upper) for column in columns]).T
        self._results = {function.result for function in functions}
        for function in functions:
            index, column = function.result, columns[function.result]
            least, most = function.range(self._lower, self._upper)
            self._lock_bounds(index, least, most)
            if least <= column.upper and most >= column.lower:
                column.lower, column.upper = max(column.lower, least), min(column.upper, most)
            self._own[:, index] = self._lower[index], self._upper[index] = least, most
            self._lock_members(function, 1)
        for row in rows:
            self.lock(row)

    def lock(self, given: Row | Switched, count: int = 1) -> None:
        row = given.row if isinstance(given, Switched) else given
        limited = {1: row.upper < math.inf, -1: row.lower > -math.inf}
        for key, value in row.terms.items():
            is_monotone = len(key) == 1 or all(self._columns[i].lower >= 0 for i in key)
            for way in (1, -1) if value else ():
                if limited[way if value > 0 else -way] or not is_monotone:
                    self._locks.update({(index, way): count for index in key})

    def _lock_bounds(self, index: int, least: float, most: float) -> None:
        self._locks[index, -1] += self._columns[index].lower > least
        self._locks[index, 1] += self._columns[index].upper < most

    def _lock_members(self, function: Extremum | Piecewise, count: int) -> None:
        """Until a function is written, its variables cannot move at all."""
        members = [i for each in function.arguments for (i,) in each.terms] + [function.result]
        for index in members:
            self._locks.update({(index, 1): count, (index, -1): count})

    def unlock_totals(self) -> list[Extremum]:
        """In ``total == abs(a) + abs(b)``, the functions are only as locked as ``total`` is."""
        totals, unlocked = [], []
        for row in self._rows:
            if isinstance(row, Switched) or row.lower != row.upper:
                continue
            members = [key[0] for key, value in row.terms.items() if value]
            if any(len(key) > 1 for key in row.terms) or self._results.isdisjoint(members):
                continue
            for index in members:
                if self._columns[index].integral or index in self._results:
                    continue
                rest = {key: value for key, value in row.terms.items() if key != (index,)}
                total = Expression(rest, -row.lower).times(-1 / row.terms[index,])
                self._lock_bounds(index, *total.range(*self._own))
                if ways := [way for way in (1, -1) if self._locks[index, way] == 1]:
                    totals.append(Extremum(index, "", [total], 1))
                    unlocked += [_at_most(total.times(way), "") for way in ways]
                    break
        for row in unlocked:
            self.lock(row, -1)
        return totals

    def write(self, function: Extremum | Piecewise) -> Extremum | None:
        """Write one function, and return it as an extremum if its variable may be left loose."""
        self._lock_members(function, -1)
        result, label = function.result, function.label
        ways = [way for way in (1, -1) if self._locks[result, way]]
        segments: list[Segment] = []
        if isinstance(function, Extremum):
            lines, sign = function.arguments, function.sign
        else:
            segments = function.segments(self._lower, self._upper)
            lines = [function.argument.times(each.slope, each.intercept) for each in segments]
            sign = _curvature(segments)
        gaps = [Expression(collect([*a.terms.items(), ((result,), -1)]), a.constant) for a in lines]
        if sign and (-sign not in ways or len(lines) == 1):
            self._add(_at_most(gap.times(way), label) for gap in gaps for way in ways)
        elif isinstance(function, Extremum):
            self._add(_at_most(gap.times(sign), label) for gap in gaps)
            self._choose([[_at_most(gap.times(-sign), label)] for gap in gaps], result, label)
        elif segments[-1].right - segments[0].left < _WIDEST_DOMAIN:
            self._fill_in_order(function, segments)
        else:
            terms, constant = function.argument
            cases = [
                sides_of(Row(None, terms, each.left - constant, each.right - constant, label=label))
                + [_at_most(gap.times(way), label) for way in (1, -1)]
                for each, gap in zip(segments, gaps, strict=True)
            ]
            self._choose(cases, result, label)
        return Extremum(result, label, lines, sign) if sign else None

    def _choose(self, cases: list[list[Row]], result: int, label: str) -> None:
        """Make the rows of one case hold. The first holds when no switch is on."""
        switches = tuple(self._column(result, f"case{k}", True) for k in range(1, len(cases)))
        self._add(Switched(row, switches, 0) for row in cases[0])
        for switch, rows in zip(switches, cases[1:], strict=True):
            self._add(Switched(row, (switch,), 1) for row in rows)
        if len(switches) > 1:
            self._add([_at_most(Expression({(switch,): 1 for switch in switches}, -1), label)])

    def _fill_in_order(self, function: Piecewise, segments: list[Segment]) -> None:
        """The incremental model: a piece is entered only when the one before it is full."""
        result, label, first = function.result, function.label, segments[0]
        run: Terms = {key: -value for key, value in function.argument.terms.items()}
        rise: Terms = {(result,): -1}
        chain = []
        for number, each in enumerate(segments):
            if number:
                chain.append(self._column(result, f"enters{number}", True))
                rise[chain[-1],] = _jump(segments[number - 1], each)
            if width := each.right - each.left:
                chain.append(self._column(result, f"share{number}", False))
                run[chain[-1],], rise[chain[-1],] = width, width * each.slope
        x, y = function.argument.constant - first.left, -first.at(first.left)
        self._add([Row(None, run, x, x, label=label), Row(None, rise, y, y, label=label)])
        self._add(_at_most(Expression({(b,): 1, (a,): -1}, 0), label) for a, b in pairwise(chain))

    def _column(self, result: int, role: str, integral: bool) -> int:
        name = self._columns[result].name or f"x{result}"
        self._columns.append(ModelVariable(f"{name}_{role}", 0, 1, integral))
        return len(self._columns) - 1

    def _add(self, rows: Iterable[Row | Switched]) -> None:
        for row in rows:
            self._rows.append(row)
            self.lock(row)


def _at_most(expression: Expression, label: str) -> Row:
    """The row ``expression ≤ 0``."""
    return Row(None, expression.terms, -math.inf, 0.0 - expression.constant, label=label)


def _curvature(segments: list[Segment]) -> int:
    """1 if the function is convex, −1 if it is concave, and otherwise 0."""
    if any(_jump(*pair) for pair in pairwise(segments)):
        return 0
    slopes = np.array([each.slope for each in segments], dtype=float)
    bends, noise = np.diff(slopes), 1e-12 * np.abs(slopes).max()
    return 1 if (bends >= -noise).all() else -1 if (bends <= noise).all() else 0
