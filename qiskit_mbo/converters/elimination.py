"""Removing continuous variables whose best value is a formula of the bits.

Slacks, credit lines and variables defined by an equality go by Fourier–Motzkin elimination.
What is left are rows on the bits, which are far cheaper to cost than a linear program.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_mbo._types import Clock, Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays, selection
from qiskit_mbo.problems.form.structure import independent_groups
from qiskit_mbo.translators.rows import sparse_rows

# The work on a group grows with the square of its size, and each row that is added costs time.
_MAX_GROUP, _EXTRA_ROWS = 64, 2
# A sum this small beside its parts is their rounding error.
_CANCELLED = 1e-14


class Step(NamedTuple):
    """A program over other variables, and the ways between its points and the former ones."""

    arrays: ProgramArrays
    restore: Callable[[Floats], Floats]  # Takes points back, one per column.
    project: Callable[[Floats], Floats]  # Gives the new point that is nearest to a former one.


class _Line(NamedTuple):
    """``Σ terms + constant`` is at least 0, or exactly 0. A bound has no name."""

    terms: dict[int, float]
    constant: float
    name: str | None = None
    is_equality: bool = False

    def solved_for(self, variable: int, terms: Floats) -> Floats:
        """The value of ``variable`` that makes the line tight. Its entry in ``terms`` is 0."""
        rest = np.fromiter(self.terms.values(), float) @ terms[list(self.terms)] + self.constant
        return -rest / self.terms[variable]

    def without(self, variable: int, pivot: "_Line") -> "_Line":
        """This line plus the multiple of ``pivot`` that cancels ``variable``."""
        # Multiplying, not dividing, keeps whole coefficients whole.
        other = -self.terms[variable] * np.sign(pivot.terms[variable])
        return self.combined(abs(pivot.terms[variable]), pivot, other)

    def combined(self, own: float, line: "_Line", other: float) -> "_Line":
        terms = {term: own * value for term, value in self.terms.items()}
        for term, value in line.terms.items():
            terms[term] = terms.get(term, 0.0) + other * value
            if abs(terms[term]) <= _CANCELLED * abs(other * value) and terms[term] % 1:
                terms[term] = 0.0
        kept = {term: value for term, value in terms.items() if value}
        constant = own * self.constant + other * line.constant
        return _Line(kept, constant, self.name or line.name, self.is_equality)


def eliminate(arrays: ProgramArrays, seconds_left: Clock, *, folds: bool) -> Step:
    """Remove each group of continuous variables that can go without adding many rows.

    With ``folds``, a free variable that one row defines as a cost goes from other groups too.
    """
    # For each variable that is removed, the lines that decide its value.
    formulas: dict[int, list[_Line]] = {}
    new_rows: list[_Line] = []
    replaced, size = np.zeros(arrays.num_rows, dtype=bool), arrays.num_variables
    costs, constant, columns = arrays.costs.copy(), arrays.constant, arrays.columns
    in_products = np.bincount(arrays.pairs.ravel(), minlength=size) > 0

    def remove(group: Indices, *, may_leave_rows: bool) -> bool:
        nonlocal constant
        held = [columns.indices[columns.indptr[j] : columns.indptr[j + 1]] for j in group]
        touched = np.unique(np.concatenate(held)).astype(np.intp)
        if len(group) > _MAX_GROUP or in_products[group].any() or replaced[touched].any():
            return False
        cost = _Line({int(j): float(costs[j]) for j in group if costs[j]}, 0.0)
        lines, removed = _lines(arrays, touched, group), dict[int, list[_Line]]()
        while left := [variable for variable in group.tolist() if variable not in removed]:
            if not (outcome := next(filter(None, (_remove(j, lines, cost) for j in left)), None)):
                return False
            variable, formula, lines, cost = outcome
            removed[variable] = formula
        if lines and not may_leave_rows:
            return False
        formulas.update(removed)
        new_rows.extend(lines)
        replaced[touched], costs[group] = True, 0.0
        costs[list(cost.terms)] += list(cost.terms.values())
        constant += cost.constant
        return True

    continuous = np.flatnonzero(~arrays.integral & (arrays.functions is None))
    is_free = np.isinf(arrays.bounds).all(axis=0)
    stands_for_cost = folds & is_free & (np.diff(columns.indptr) == 1)[:size]
    is_open = not in_products[continuous].all() and seconds_left() > 0
    for group in independent_groups(arrays, continuous) if is_open else ():
        if seconds_left() <= 0:
            break
        if not remove(group, may_leave_rows=True):
            for variable in group[stands_for_cost[group] & (costs[group] != 0)]:
                remove(np.array([variable]), may_leave_rows=False)
    kept, reduced = np.setdiff1d(np.arange(size), list(formulas)), arrays
    if formulas:
        floors = np.array([-line.constant for line in new_rows])
        ceilings = np.where([line.is_equality for line in new_rows], floors, np.inf)
        matrix = sparse_rows([line.terms for line in new_rows], len(costs))
        reduced = replace(arrays.take_rows(~replaced), costs=costs, constant=constant)
        reduced = reduced.with_rows(matrix, floors, ceilings, [str(line.name) for line in new_rows])
        reduced = reduced.restrict(kept, np.zeros(size))

    def restore(points: Floats) -> Floats:
        terms = arrays.terms(selection(kept, size) @ points)
        for variable, lines in reversed(formulas.items()):
            terms[variable] = _value(variable, lines, terms)
        return np.clip(terms[:size].T, arrays.lower, arrays.upper).T

    return Step(reduced, restore, lambda point: point[kept])


def _lines(arrays: ProgramArrays, rows: Indices, group: Indices) -> list[_Line]:
    """A line for each finite bound of the ``group``, and each finite limit of the ``rows``."""
    matrix, lines = arrays.rows, []
    limited = [({int(j): 1.0}, arrays.lower[j], arrays.upper[j], None) for j in group]
    for row in rows:
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        limited.append((terms, arrays.row_lower[row], arrays.row_upper[row], arrays.row_names[row]))
    for terms, lower, upper, name in limited:
        if lower > -np.inf:
            lines.append(_Line(terms, -lower, name, is_equality=bool(lower == upper)))
        if lower < upper < np.inf:
            lines.append(_Line({term: -value for term, value in terms.items()}, upper, name))
    return lines


def _remove(
    variable: int, lines: list[_Line], cost: _Line
) -> tuple[int, list[_Line], list[_Line], _Line] | None:
    """The variable, the lines that decide it, and the lines and cost without it, if it can go."""
    holding = [line for line in lines if variable in line.terms]
    floors = [line for line in holding if line.terms[variable] > 0]
    ceilings = [line for line in holding if line.terms[variable] < 0]
    # At the best point an equality is tight, and so is the only line that stops a gain.
    tight = [line for line in holding if line.is_equality]
    if not tight and variable in cost.terms:
        tight = floors if cost.terms[variable] > 0 else ceilings
        if len(tight) != 1:
            return None
    if tight:
        pivot = max(tight, key=lambda line: abs(line.terms[variable]))
        new = [line.without(variable, pivot) for line in holding if line is not pivot]
        cost = cost.combined(1.0, pivot, -cost.terms.get(variable, 0.0) / pivot.terms[variable])
        cost.terms.pop(variable, None)
        holding = [pivot._replace(is_equality=True)]
    elif len(floors) * len(ceilings) <= len(holding) + _EXTRA_ROWS:
        new = [floor.without(variable, ceiling) for floor in floors for ceiling in ceilings]
    else:
        return None
    rest = [line for line in lines if variable not in line.terms]
    return variable, holding, rest + [line for line in new if line.terms or line.name], cost


def _value(variable: int, lines: list[_Line], terms: Floats) -> Floats:
    """The value nearest to 0 that the lines allow."""
    value = np.zeros(terms.shape[1])
    # Bounds go last, so that they hold even where the rows cannot.
    for line in sorted(lines, key=lambda line: line.name is None):
        limit = np.maximum if line.terms[variable] > 0 else np.minimum
        tight = line.solved_for(variable, terms)
        value = tight if line.is_equality else limit(value, tight)
    return value
