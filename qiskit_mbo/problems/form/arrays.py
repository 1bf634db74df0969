"""A program as sparse arrays: the form that all searching and checking works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask, Names
from qiskit_mbo.problems.form import tolerances
from qiskit_mbo.problems.form.functions import FunctionTerm
from qiskit_mbo.problems.form.products import expand_products, merge_pairs


@dataclass(frozen=True, eq=False)
class ProgramArrays:
    """A program that is linear in its *terms*: the variables, then the products in ``pairs``.

    Minimize ``constant + costs @ terms`` subject to ``row_lower ≤ rows @ terms ≤ row_upper``.
    A maximization is stored negated, with ``sense`` −1. Absent limits are infinite.
    Methods take one point, or a matrix with one point per column.
    """

    names: Names
    lower: Floats
    upper: Floats
    integral: Mask
    pairs: Indices
    sense: int
    constant: float
    costs: Floats
    rows: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    row_names: Names
    row_tolerance: Floats
    functions: FunctionTerm | None = None

    @classmethod
    def build(
        cls,
        *,
        names: Sequence[str] | Names,
        lower: ArrayLike,
        upper: ArrayLike,
        integral: ArrayLike,
        costs: ArrayLike,
        rows: Any,
        row_lower: ArrayLike,
        row_upper: ArrayLike,
        row_names: Sequence[str] | Names,
        sense: int = 1,
        constant: float = 0.0,
        pairs: ArrayLike = (),
        functions: FunctionTerm | None = None,
    ) -> "ProgramArrays":
        """Make the arrays from array-likes. ``costs`` and ``constant`` are to be minimized."""
        matrix = sparse.csr_array(rows, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        arrays = cls(
            names=np.array(names, dtype=object),
            lower=np.asarray(lower, dtype=float),
            upper=np.asarray(upper, dtype=float),
            integral=np.asarray(integral, dtype=bool),
            pairs=np.asarray(pairs, dtype=np.intp).reshape(-1, 2),
            sense=sense,
            constant=float(constant),
            costs=np.asarray(costs, dtype=float),
            rows=matrix,
            row_lower=np.asarray(row_lower, dtype=float),
            row_upper=np.asarray(row_upper, dtype=float),
            row_names=np.array(row_names, dtype=object),
            row_tolerance=np.zeros(len(row_names)),
            functions=functions,
        )
        return replace(arrays, row_tolerance=arrays.fixed_tolerances())

    @property
    def num_variables(self) -> int:
        return len(self.lower)

    @property
    def num_rows(self) -> int:
        return len(self.row_lower)

    @cached_property
    def binary(self) -> Mask:
        """Which variables can only be 0 or 1."""
        return self.integral & (self.lower >= 0) & (self.upper <= 1)

    @cached_property
    def columns(self) -> sparse.csc_array:
        return sparse.csc_array(self.rows)

    @cached_property
    def row_sizes(self) -> sparse.csr_array:
        """The absolute values of the rows."""
        return abs(self.rows)

    @cached_property
    def quadratic_rows(self) -> Mask:
        """Which rows hold a product."""
        return self.rows_with(np.arange(len(self.costs)) >= self.num_variables)

    @cached_property
    def mixed_rows(self) -> Mask:
        """Which rows hold a continuous variable."""
        return self.rows_with(self.terms_touching(~self.integral))

    @cached_property
    def term_members(self) -> sparse.csr_array:
        """A row for each term, marking the variables in it."""
        size = self.num_variables
        first, second = (selection(side, size).T for side in self.pairs.T)
        return sparse.csr_array(sparse.vstack([sparse.eye_array(size), first + second]))

    def terms_within(self, variables: Mask) -> Mask:
        """Which terms are made of the marked variables alone."""
        return np.concatenate([variables, np.logical_and(*variables[self.pairs.T])])

    def terms_touching(self, variables: Mask) -> Mask:
        """Which terms hold a marked variable."""
        return ~self.terms_within(~variables)

    def rows_with(self, terms: Mask) -> Mask:
        """Which rows hold a marked term."""
        return np.bincount(entry_rows(self.rows), terms[self.rows.indices], self.num_rows) > 0

    def terms(self, points: Floats) -> Floats:
        if not len(self.pairs):
            return points
        return np.concatenate([points, points[self.pairs[:, 0]] * points[self.pairs[:, 1]]])

    def cost(self, points: Floats) -> Any:
        """The value to minimize."""
        value = self.constant + self.costs @ self.terms(points)
        if self.functions is None:
            return value
        if points.ndim == 1:
            return value + self.functions.value(points)
        return value + np.array([self.functions.value(point) for point in points.T])

    def objective(self, points: Floats) -> Any:
        """The objective in the user's sense."""
        return self.sense * self.cost(points) + 0.0

    def activities(self, points: Floats) -> Floats:
        return self.rows @ self.terms(points)

    def violations(self, points: Floats) -> Floats:
        """How far each row is passed, and 0 where that is within its tolerance."""
        terms = self.terms(points)
        activity = (self.rows @ terms).T
        excess = np.maximum(self.row_lower - activity, activity - self.row_upper)
        allowed = self.row_tolerance
        if not self.binary.all():
            others = np.abs(terms).T * ~self.terms_within(self.binary)
            allowed = allowed + tolerances.ROUNDING * (self.row_sizes @ others.T).T
        return np.where(excess <= allowed, 0.0, excess).T

    def fixed_tolerances(self) -> Floats:
        """The part of each row's tolerance that is the same at every point."""
        return tolerances.fixed_part(self.rows, self.terms_within(self.binary), self.mixed_rows)

    def broken_variables(self, points: Floats) -> Mask:
        """Which values are out of bounds, not whole when they must be, or not numbers."""
        values = points.T
        allowed = tolerances.CONTINUOUS + tolerances.ROUNDING * np.abs(values)
        within = (values >= self.lower - allowed) & (values <= self.upper + allowed)
        whole = ~self.integral | (np.abs(values - np.round(values)) <= tolerances.CONTINUOUS)
        return ~(within & whole & np.isfinite(values)).T

    def is_feasible(self, points: Floats) -> Any:
        """Whether rows, bounds and integrality all hold. A point with NaN is infeasible."""
        with np.errstate(invalid="ignore"):
            feasible = ~(
                self.broken_variables(points).any(axis=0) | self.violations(points).any(axis=0)
            )
        if self.functions is not None and self.functions.constraints:
            margins = np.apply_along_axis(self.functions.margins, 0, points)
            feasible &= (margins >= -tolerances.CONTINUOUS).all(axis=0)
        return bool(feasible) if points.ndim == 1 else feasible

    def take_rows(self, chosen: Mask | Indices) -> "ProgramArrays":
        """The program with only the chosen rows."""
        return replace(
            self,
            rows=self.rows[chosen],
            row_lower=self.row_lower[chosen],
            row_upper=self.row_upper[chosen],
            row_names=self.row_names[chosen],
            row_tolerance=self.row_tolerance[chosen],
        )

    def with_rows(
        self, rows: sparse.csr_array, lower: ArrayLike, upper: ArrayLike, names: ArrayLike
    ) -> "ProgramArrays":
        """The program with more rows at the end. They have a column for each term."""
        joined = replace(
            self,
            rows=sparse.csr_array(sparse.vstack([self.rows, rows], format="csr")),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
            row_names=np.append(self.row_names, np.array(names, dtype=object)),
        )
        fresh = joined.fixed_tolerances()[self.num_rows :]
        return replace(joined, row_tolerance=np.r_[self.row_tolerance, fresh])

    def substitute(
        self,
        matrix: sparse.csr_array,
        offset: Floats,
        *,
        names: Names,
        lower: Floats,
        upper: Floats,
        integral: Mask,
    ) -> "ProgramArrays":
        """The program over new variables ``u``, where the present ones are ``matrix @ u + offset``.

        Squares of binaries become linear terms.
        """
        binary = integral & (lower >= 0) & (upper <= 1)
        term_matrix, pairs = expand_products(self.pairs, matrix, offset, binary)
        term_offset = self.terms(offset)
        shift = self.rows @ term_offset
        rows = sparse.csr_array(self.rows @ term_matrix)
        rows.eliminate_zeros()
        costs = term_matrix.T @ self.costs
        if len(pairs):
            used = (costs != 0) | (np.bincount(rows.indices, minlength=len(costs)) > 0)
            used[: len(names)] = True
            rows, costs, pairs = rows[:, used], costs[used], pairs[used[len(names) :]]
        rows.sort_indices()
        return replace(
            self,
            names=names,
            lower=lower,
            upper=upper,
            integral=integral,
            pairs=pairs,
            constant=float(self.constant + self.costs @ term_offset),
            costs=costs,
            rows=rows,
            row_lower=self.row_lower - shift,
            row_upper=self.row_upper - shift,
            functions=self.functions and self.functions.substitute(matrix, offset),
        )

    def restrict(self, free: Indices, point: Floats) -> "ProgramArrays":
        """The program over ``free``, in that order, with the others held as in ``point``."""
        size, count = self.num_variables, len(free)
        place, factor = np.full(size, -1), np.array(point, dtype=float)
        place[free], factor[free] = np.arange(count), 1.0
        # Each term becomes a multiple of one new term, or of the constant, whose place is −1.
        first, second = place[self.pairs.T]
        low, high = np.minimum(first, second), np.maximum(first, second)
        stays = (low >= 0) & ~((low == high) & self.binary[self.pairs[:, 0]])
        pairs, among = merge_pairs(low[stays], high[stays], count)
        high[stays] = count + among
        column, factor = np.concatenate([place, high]), self.terms(factor)
        owner, target = entry_rows(self.rows), column[self.rows.indices]
        values = self.rows.data * factor[self.rows.indices]
        shift = np.bincount(owner, values * (target < 0), self.num_rows)
        costs = np.bincount(column + 1, self.costs * factor, 1 + count + len(pairs)).astype(float)
        kept = (target >= 0) & (values != 0)
        used = (costs[1:] != 0) | (np.bincount(target[kept], minlength=len(costs) - 1) > 0)
        used[:count] = True
        places = owner[kept], (np.cumsum(used) - 1)[target[kept]]
        rows = sparse.csr_array((values[kept], places), shape=(self.num_rows, int(used.sum())))
        rows.eliminate_zeros()
        functions = self.functions and self.functions.substitute(
            selection(free, size), np.where(place < 0, point, 0.0)
        )
        return replace(
            self,
            names=self.names[free],
            lower=self.lower[free],
            upper=self.upper[free],
            integral=self.integral[free],
            pairs=pairs[used[count:]],
            constant=float(self.constant + costs[0]),
            costs=costs[1:][used],
            rows=rows,
            row_lower=self.row_lower - shift,
            row_upper=self.row_upper - shift,
            functions=functions,
        )

    def resting_point(self) -> Floats:
        """The point within the bounds that is nearest to zero."""
        return np.clip(0.0, self.lower, self.upper)


def selection(chosen: Indices, size: int) -> sparse.csr_array:
    """The matrix that places a short vector at the ``chosen`` positions of a long one."""
    count = len(chosen)
    return sparse.csr_array((np.ones(count), (chosen, np.arange(count))), shape=(size, count))


def entry_rows(matrix: sparse.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
