"""``abs``, ``min``, ``max`` and piecewise linear functions, as rows.

Where nothing gains from a convex function being too high, it is enough to keep its variable above
every piece, and that takes no binary. The same goes for a concave one that nothing wants too low.
Any other use takes a binary for each piece but the first.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qiskit_mbo._types import Floats, Terms
from qiskit_mbo.problems.form.arrays import Bounds, ProgramArrays
from qiskit_mbo.translators.rows import BigM, Expression, ModelVariable, Row, collect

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


def joining(before: float, breaks: list[tuple[float, float]], after: float) -> list[Segment]:
    """The pieces of the function that joins the ``breaks``, with a slope for each end."""
    inner = [(a, (b[1] - a[1]) / (b[0] - a[0])) for a, b in pairwise(breaks) if a[0] < b[0]]
    lines = [(breaks[0], before), *inner, (breaks[-1], after)]
    ends = pairwise([-math.inf, *(x for (x, _), _ in lines[1:]), math.inf])
    return [
        Segment(left, right, slope, y - slope * x)
        for (left, right), ((x, y), slope) in zip(ends, lines, strict=True)
    ]


class Extremum(NamedTuple):
    """The variable ``result`` is the largest of the ``lines``, or for ``sign`` −1 the smallest."""

    result: int
    label: str
    lines: list[Expression]
    sign: int

    def range(self, lower: Floats, upper: Floats) -> tuple[float, float]:
        ends = [line.range(lower, upper) for line in self.lines]
        least, most = map(max if self.sign > 0 else min, zip(*ends, strict=True))
        return least, most


class Piecewise(NamedTuple):
    """The variable ``result`` follows the ``pieces``. At a jump it may take either value."""

    result: int
    label: str
    argument: Expression
    pieces: list[Segment]

    @property
    def lines(self) -> list[Expression]:
        return [self.argument.times(piece.slope, piece.intercept) for piece in self.pieces]

    def segments(self, lower: Floats, upper: Floats) -> list[Segment]:
        """The pieces, cut to the values that the argument can take."""
        least, most = self.argument.range(lower, upper)
        for x in (piece.left for piece in self.pieces[1:]):
            least = x if 0 < x - least < _SLIVER * min(1, most - x) else least
            most = x if 0 < most - x < _SLIVER * min(1, x - least) else most
        segments = [
            piece._replace(left=max(piece.left, least), right=min(piece.right, most))
            for piece in self.pieces
            if piece.left <= most and piece.right >= least
        ]
        # A piece that only touches an end of the domain counts if there is a jump.
        if segments[1:] and segments[0].right == least and not _jump(*segments[:2]):
            del segments[0]
        if segments[1:] and segments[-1].left == most and not _jump(*segments[-2:]):
            del segments[-1]
        return segments

    def range(self, lower: Floats, upper: Floats) -> tuple[float, float]:
        values = [s.at(x) for s in self.segments(lower, upper) for x in (s.left, s.right)]
        return min(values), max(values)


Function = Extremum | Piecewise


class Definitions:
    """The functions of a model, each after those in its arguments unless they go in a circle."""

    def __init__(self, functions: Sequence[Function] = ()) -> None:
        self.functions = functions
        # What the rows hold from one side only, in the order to compute it.
        self._loose: list[Extremum] = []
        places = {function.result: place for place, function in enumerate(functions)}
        inner = {
            place: [places[index] for index in _inputs(function) if index in places]
            for place, function in enumerate(functions)
        }
        with suppress(CycleError):
            self.functions = [functions[place] for place in TopologicalSorter(inner).static_order()]

    def tightened(self, points: Floats) -> Floats:
        """With each function at its true value. That breaks no row and worsens no objective."""
        points = points.copy()
        for result, _, lines, sign in self._loose:
            points[result] = sign * np.max([sign * line.at(points) for line in lines], axis=0)
        return points

    def bounds(self, arrays: ProgramArrays) -> Bounds:
        """The bounds of the functions that follow from those of their arguments."""
        lower, upper = arrays.lower.copy(), arrays.upper.copy()
        for function in self.functions:
            lower[function.result], upper[function.result] = function.range(lower, upper)
        return lower, upper

    def write(
        self, variables: list[ModelVariable], rows: list[Row], costs: Iterable[Expression]
    ) -> None:
        """Add the variables and rows that define the functions. ``costs`` are to be minimized."""
        if not self.functions:
            return
        writer = _FunctionWriter(variables, rows, self.functions)
        for cost in costs:
            writer.lock(_at_most(cost))
        totals = writer.unlock_totals({function.result for function in self.functions})
        written = [writer.write(function) for function in reversed(self.functions)]
        self._loose = [*filter(None, reversed(written)), *totals]


class _FunctionWriter:
    """Counts the locks of each variable: what it could harm by rising (1) or by falling (−1)."""

    def __init__(
        self, variables: list[ModelVariable], rows: list[Row], functions: Sequence[Function]
    ) -> None:
        self._variables, self._rows = variables, rows
        self._locks: Counter[tuple[int, int]] = Counter()
        big_m = BigM(variables, rows)
        # Locks go by own bounds: the rows' implications must not stand in for the rows.
        self._own, self._implied = big_m.own_bounds, big_m.implied_bounds
        for function in functions:
            index, result = function.result, variables[function.result]
            least, most = function.range(*self._implied)
            self._lock_bounds(index, least, most)
            if least <= result.upper and most >= result.lower:
                result.lower, result.upper = max(result.lower, least), min(result.upper, most)
            self._own[:, index] = self._implied[:, index] = least, most
            self._lock_members(function, 1)
        for row in rows:
            self.lock(row)

    def lock(self, row: Row, count: int = 1) -> None:
        limited = {1: row.upper < math.inf, -1: row.lower > -math.inf}
        for key, value in row.terms.items():
            is_monotone = len(key) == 1 or all(self._variables[i].lower >= 0 for i in key)
            for way in (1, -1) if value else ():
                if limited[way if value > 0 else -way] or not is_monotone:
                    self._locks.update({(index, way): count for index in key})

    def _lock_bounds(self, index: int, least: float, most: float) -> None:
        self._locks[index, -1] += self._variables[index].lower > least
        self._locks[index, 1] += self._variables[index].upper < most

    def _lock_members(self, function: Function, count: int) -> None:
        """Until a function is written, its variables cannot move at all."""
        for index in [*_inputs(function), function.result]:
            self._locks.update({(index, 1): count, (index, -1): count})

    def unlock_totals(self, results: set[int]) -> list[Extremum]:
        """In ``total == abs(a) + abs(b)``, the functions are only as locked as ``total`` is."""
        totals, unlocked = [], []
        for row in self._rows:
            members = [key[0] for key, value in row.terms.items() if value]
            is_linear = all(len(key) == 1 for key in row.terms)
            if row.lower != row.upper or not is_linear or results.isdisjoint(members):
                continue
            for index in (i for i in members if not (self._variables[i].integral or i in results)):
                rest = {key: value for key, value in row.terms.items() if key != (index,)}
                total = Expression(rest, -row.lower).times(-1 / row.terms[index,])
                self._lock_bounds(index, *total.range(*self._own))
                if ways := [way for way in (1, -1) if self._locks[index, way] == 1]:
                    totals.append(Extremum(index, "", [total], 1))
                    unlocked += [_at_most(total.times(way)) for way in ways]
                    break
        for row in unlocked:
            self.lock(row, -1)
        return totals

    def write(self, function: Function) -> Extremum | None:
        """Write one function, and return it as an extremum if its variable may be left loose."""
        self._lock_members(function, -1)
        result = function.result
        ways = [way for way in (1, -1) if self._locks[result, way]]
        if isinstance(function, Extremum):
            lines, sign = function.lines, function.sign
        else:
            segments = function.segments(*self._implied)
            lines, sign = function._replace(pieces=segments).lines, _curvature(segments)
        gaps = [Expression(collect([*a.terms.items(), ((result,), -1)]), a.constant) for a in lines]
        if sign and (-sign not in ways or len(lines) == 1):
            rows = [_at_most(gap.times(way)) for gap in gaps for way in ways]
        elif isinstance(function, Extremum):
            rows = [_at_most(gap.times(sign)) for gap in gaps]
            rows += self._one_of([[_at_most(gap.times(-sign))] for gap in gaps], result)
        elif segments[-1].right - segments[0].left < _WIDEST_DOMAIN:
            rows = self._incremental(function.argument, segments, result)
        else:
            terms, constant = function.argument
            cases = [
                Row(None, terms, each.left - constant, each.right - constant).sides()
                + [_at_most(gap.times(way)) for way in (1, -1)]
                for each, gap in zip(segments, gaps, strict=True)
            ]
            rows = self._one_of(cases, result)
        for row in rows:
            self._rows.append(row._replace(label=function.label))
            self.lock(row)
        return Extremum(result, function.label, lines, sign) if sign else None

    def _one_of(self, cases: list[list[Row]], result: int) -> list[Row]:
        """Make the rows of one case hold. The first holds when no switch is on."""
        switches = tuple(self._helper(result, f"case{k}", True) for k in range(1, len(cases)))
        rows = [row.when(switches, 0) for row in cases[0]]
        for switch, case in zip(switches, cases[1:], strict=True):
            rows += [row.when((switch,), 1) for row in case]
        if len(switches) > 1:
            rows.append(Row(None, {(switch,): 1 for switch in switches}, upper=1))
        return rows

    def _incremental(self, argument: Expression, pieces: list[Segment], result: int) -> list[Row]:
        """Rows by which a piece is entered only when the one before it is full."""
        run, chain = argument.times(-1).terms, []
        rise: Terms = {(result,): -1}
        for number, piece in enumerate(pieces):
            if number:
                chain.append(self._helper(result, f"enters{number}", True))
                rise[chain[-1],] = _jump(pieces[number - 1], piece)
            if width := piece.right - piece.left:
                chain.append(self._helper(result, f"share{number}", False))
                run[chain[-1],], rise[chain[-1],] = width, width * piece.slope
        x, y = argument.constant - pieces[0].left, -pieces[0].at(pieces[0].left)
        order = [Row(None, {(b,): 1, (a,): -1}, upper=0) for a, b in pairwise(chain)]
        return [Row(None, run, x, x), Row(None, rise, y, y), *order]

    def _helper(self, result: int, role: str, integral: bool) -> int:
        name = self._variables[result].name or f"x{result}"
        self._variables.append(ModelVariable(f"{name}_{role}", 0, 1, integral))
        return len(self._variables) - 1


def _inputs(function: Function) -> list[int]:
    arguments = function.lines if isinstance(function, Extremum) else [function.argument]
    return [index for argument in arguments for (index,) in argument.terms]


def _at_most(expression: Expression) -> Row:
    """The row ``expression ≤ 0``."""
    return Row(None, expression.terms, upper=0.0 - expression.constant)


def _jump(before: Segment, after: Segment) -> float:
    one, other = before.at(before.right), after.at(after.left)
    scale = max(abs(before.intercept), abs(after.intercept), abs(one))
    return 0.0 if abs(other - one) <= 1e-12 * scale else other - one


def _curvature(segments: list[Segment]) -> int:
    """1 if the function is convex, −1 if it is concave, and otherwise 0."""
    if any(_jump(*pair) for pair in pairwise(segments)):
        return 0
    slopes = np.array([each.slope for each in segments], dtype=float)
    bends, noise = np.diff(slopes), 1e-12 * np.abs(slopes).max()
    return 1 if (bends >= -noise).all() else -1 if (bends <= noise).all() else 0
