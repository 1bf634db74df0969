"""Removing continuous variables whose best value is a formula of the bits.

Slacks, credit lines and variables defined by an equality go by Fourier–Motzkin elimination.
What is left are rows on the bits, which are far cheaper to cost than a linear program.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Clock, Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays, selection
from qiskit_mbo.problems.form.structure import independent_groups

_MAX_GROUP = 64
_EXTRA_ROWS = 2
_CANCELLED = 1e-14


@dataclass(frozen=True, eq=False)
class _Row:
    """``Σ terms + constant`` is at least 0, or exactly 0. A bound has no name."""

    terms: dict[int, float]
    constant: float
    name: str | None = None
    is_equality: bool = False

    def solved_for(self, variable: int, terms: Floats) -> Floats:
        """The value of ``variable`` that makes the row tight. Its entry in ``terms`` is 0."""
        rest = np.fromiter(self.terms.values(), float) @ terms[list(self.terms)] + self.constant
        return -rest / self.terms[variable]

    def without(self, variable: int, pivot: "_Row") -> "_Row":
        """This row plus the multiple of ``pivot`` that cancels ``variable``."""
        # Multiplying, not dividing, keeps whole coefficients whole.
        own = abs(pivot.terms[variable])
        other = -self.terms[variable] * np.sign(pivot.terms[variable])
        return replace(
            self.combined(own, pivot, other), name=self.name if self.name else pivot.name
        )

    def combined(self, own: float, row: "_Row", other: float) -> "_Row":
        terms = {term: own * value for term, value in self.terms.items()}
        for term, value in row.terms.items():
            terms[term] = terms.get(term, 0.0) + other * value
            if abs(terms[term]) <= _CANCELLED * abs(other * value) and terms[term] % 1:
                terms[term] = 0.0
        kept = {term: value for term, value in terms.items() if value}
        return replace(self, terms=kept, constant=own * self.constant + other * row.constant)


@dataclass(frozen=True)
class _Step:
    variable: int
    rows: list[_Row]
    pivot: _Row | None

    def best(self, terms: Floats) -> Floats:
        if self.pivot:
            return self.pivot.solved_for(self.variable, terms)
        value = np.zeros(terms.shape[1])
        # Bounds go last, so that they hold even where the rows cannot.
        for row in sorted(self.rows, key=lambda row: row.name is None):
            limit = np.maximum if row.terms[self.variable] > 0 else np.minimum
            value = limit(value, row.solved_for(self.variable, terms))
        return value


@dataclass(frozen=True)
class Elimination:
    """A program without some continuous variables, and the way to work them out again."""

    arrays: ProgramArrays
    source: ProgramArrays
    kept: Indices
    steps: list[_Step]

    def restore(self, reduced: Floats) -> Floats:
        """Whole points, one per column."""
        source = self.source
        terms = source.terms(selection(self.kept, source.num_variables) @ reduced)
        for step in reversed(self.steps):
            terms[step.variable] = step.best(terms)
        return np.clip(terms[: source.num_variables].T, source.lower, source.upper).T

    def project(self, point: Floats) -> Floats:
        return point[self.kept]


def eliminate(arrays: ProgramArrays, seconds_left: Clock, *, folds: bool) -> Elimination:
    """Remove each group of continuous variables that can go without adding many rows.

    With ``folds``, a free variable that one row defines as a cost goes from other groups too.
    """
    steps: list[_Step] = []
    new_rows: list[_Row] = []
    replaced = np.zeros(arrays.num_rows, dtype=bool)
    costs, constant = arrays.costs.copy(), arrays.constant
    in_products = np.bincount(arrays.pairs.ravel(), minlength=arrays.num_variables) > 0
    continuous = np.flatnonzero(~arrays.integral & (arrays.functions is None))
    columns = arrays.columns

    def remove(group: Indices, *, may_leave_rows: bool) -> bool:
        nonlocal constant
        held = [columns.indices[columns.indptr[j] : columns.indptr[j + 1]] for j in group]
        touched = np.unique(np.concatenate(held)).astype(np.intp)
        if len(group) > _MAX_GROUP or in_products[group].any() or replaced[touched].any():
            return False
        objective = _Row({int(j): float(costs[j]) for j in group if costs[j]}, 0.0)
        outcome = _eliminate_group(group.tolist(), _read_rows(arrays, touched, group), objective)
        if not outcome or (outcome[1] and not may_leave_rows):
            return False
        group_steps, rows, objective = outcome
        steps.extend(group_steps)
        new_rows.extend(rows)
        replaced[touched], costs[group] = True, 0.0
        costs[list(objective.terms)] += list(objective.terms.values())
        constant += objective.constant
        return True

    is_free = np.isinf(arrays.lower) & np.isinf(arrays.upper)
    stands_for_cost = folds & is_free & (np.diff(columns.indptr) == 1)[: len(is_free)]
    is_open = not in_products[continuous].all() and seconds_left() > 0
    for group in independent_groups(arrays, continuous) if is_open else ():
        if seconds_left() <= 0:
            break
        if not remove(group, may_leave_rows=True):
            for variable in group[stands_for_cost[group] & (costs[group] != 0)]:
                remove(np.array([variable]), may_leave_rows=False)
    kept = np.setdiff1d(np.arange(arrays.num_variables), [step.variable for step in steps])
    if not steps:
        return Elimination(arrays, arrays, kept, steps)
    rest = replace(arrays.take_rows(~replaced), costs=costs, constant=constant)
    reduced = _with_rows(rest, new_rows).restrict(kept, np.zeros(arrays.num_variables))
    return Elimination(reduced, arrays, kept, steps)


def _read_rows(arrays: ProgramArrays, chosen: Indices, group: Indices) -> list[_Row]:
    matrix, rows = arrays.rows, []
    limited: list[tuple[dict[int, float], float, float, str | None]] = [
        ({int(j): 1.0}, arrays.lower[j], arrays.upper[j], None) for j in group
    ]
    for row in chosen:
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        limited.append((terms, arrays.row_lower[row], arrays.row_upper[row], arrays.row_names[row]))
    for terms, lower, upper, name in limited:
        if lower > -np.inf:
            rows.append(_Row(terms, -lower, name, is_equality=bool(lower == upper)))
        if lower < upper < np.inf:
            rows.append(_Row({term: -value for term, value in terms.items()}, upper, name))
    return rows


def _eliminate_group(
    variables: list[int], rows: list[_Row], objective: _Row
) -> tuple[list[_Step], list[_Row], _Row] | None:
    steps: list[_Step] = []
    while variables:
        step = next(filter(None, (_plan(j, rows, objective) for j in variables)), None)
        if step is None:
            return None
        variable, pivot = step.variable, step.pivot
        rows = [row for row in rows if variable not in row.terms]
        if pivot:
            rows += [row.without(variable, pivot) for row in step.rows if row is not pivot]
            share = objective.terms.get(variable, 0.0) / pivot.terms[variable]
            objective = objective.combined(1.0, pivot, -share)
            objective.terms.pop(variable, None)
        else:
            floors, ceilings = _sides(variable, step.rows)
            rows += [low.without(variable, high) for low in floors for high in ceilings]
        rows = [row for row in rows if row.terms or row.name]
        variables.remove(variable)
        steps.append(step)
    return steps, rows, objective


def _sides(variable: int, rows: list[_Row]) -> tuple[list[_Row], list[_Row]]:
    floors = [row for row in rows if row.terms[variable] > 0]
    return floors, [row for row in rows if row.terms[variable] < 0]


def _plan(variable: int, rows: list[_Row], objective: _Row) -> _Step | None:
    holding = [row for row in rows if variable in row.terms]
    equalities = [row for row in holding if row.is_equality]
    if equalities:
        return _Step(variable, holding, max(equalities, key=lambda row: abs(row.terms[variable])))
    floors, ceilings = _sides(variable, holding)
    if variable in objective.terms:
        blocking = floors if objective.terms[variable] > 0 else ceilings
        return _Step(variable, holding, blocking[0]) if len(blocking) == 1 else None
    is_small = len(floors) * len(ceilings) <= len(holding) + _EXTRA_ROWS
    return _Step(variable, holding, None) if is_small else None


def _with_rows(arrays: ProgramArrays, rows: list[_Row]) -> ProgramArrays:
    stored = (
        np.array([value for row in rows for value in row.terms.values()], dtype=float),
        np.array([term for row in rows for term in row.terms], dtype=np.intp),
        np.cumsum([0, *(len(row.terms) for row in rows)]),
    )
    added = sparse.csr_array(stored, shape=(len(rows), len(arrays.costs)))
    floors = np.array([-row.constant for row in rows])
    ceilings = np.where([row.is_equality for row in rows], floors, np.inf)
    return arrays.with_rows(added, floors, ceilings, [str(row.name) for row in rows])
