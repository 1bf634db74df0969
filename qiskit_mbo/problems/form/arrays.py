"""A program as sparse arrays and Python functions: what all searching and checking works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qiskit_mbo._types import Floats, FunctionOfY, Indices, Mask, Names
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems.form import CONTINUOUS, DISCRETE, EXACT_BELOW, ROUNDING

#: Lower and upper ends, of variables or of rows.
Bounds = tuple[Floats, Floats]
#: The most products of variables in a program: all pairs of 3,161 variables.
MAX_PRODUCTS = 5_000_000


@dataclass(frozen=True)
class FunctionTerm:
    """The user's functions, as a term of a program's objective.

    The functions see ``(x, y) = matrix @ point + offset``, so the term survives the fixing and
    adding of variables.
    """

    num_binary: int
    quadratic: FunctionOfY | None
    linear: FunctionOfY | None
    constant: FunctionOfY | None
    constraints: tuple[FunctionOfY, ...]
    matrix: sparse.csr_array
    offset: Floats

    def coefficients(self, y: Floats) -> tuple[Floats, Floats, float]:
        """``A(y)``, ``b(y)`` and ``c(y)``."""
        size = self.num_binary
        return (
            _call("quadratic", self.quadratic, y, (size, size)),
            _call("linear", self.linear, y, (size,)),
            float(_call("constant", self.constant, y, ())),
        )

    def value(self, point: Floats) -> float:
        own = self.matrix @ point + self.offset
        x, y = own[: self.num_binary], own[self.num_binary :]
        quadratic, linear, constant = self.coefficients(y)
        return float(x @ quadratic @ x + linear @ x + constant)

    def margins(self, point: Floats) -> Floats:
        """The margins of all function constraints at a point: negative where one is broken."""
        y = (self.matrix @ point + self.offset)[self.num_binary :]
        return np.concatenate([[], *(margins(y) for margins in self.constraints)])

    def violation(self, point: Floats, tolerance: float) -> float:
        """The total by which function constraints are passed, of those passed by over so much."""
        excess = -self.margins(point) if self.constraints else np.zeros(0)
        return float(excess[excess > tolerance].sum())

    def substitute(self, matrix: sparse.csr_array, offset: Floats) -> "FunctionTerm":
        """The same term over ``u``, where the present variables are ``matrix @ u + offset``."""
        return replace(self, matrix=self.matrix @ matrix, offset=self.matrix @ offset + self.offset)


def _call(name: str, function: FunctionOfY | None, y: Floats, shape: tuple[int, ...]) -> Floats:
    if function is None:
        return np.zeros(shape)
    given = function(y.copy())
    value = np.asarray(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    if shape == () and value.size == 1:
        value = value.reshape(())
    if value.shape != shape:
        raise InputError(f"{name}(y) must have shape {shape}, but has shape {value.shape}.")
    if not np.isfinite(value).all():
        raise InputError(f"{name}(y) is not finite at y = {y.tolist()}. Narrow the bounds on y.")
    return value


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
    def build(cls, *, rows: Any, pairs: ArrayLike = (), **given: Any) -> "ProgramArrays":
        """Make the arrays from array-likes, one for each field but ``row_tolerance``.

        By default there are no products, and the sense is 1 and the constant 0.
        """
        matrix = sparse.csr_array(rows, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        fields = {"sense": 1, **given, "constant": float(given.get("constant", 0.0))}
        kinds = {"names": object, "row_names": object, "integral": bool}
        for name in (*kinds, "lower", "upper", "costs", "row_lower", "row_upper"):
            fields[name] = np.asarray(given[name], kinds.get(name, float))
        pairs = np.asarray(pairs, np.intp).reshape(-1, 2)
        arrays = cls(rows=matrix, pairs=pairs, row_tolerance=np.zeros(0), **fields)
        return replace(arrays, row_tolerance=arrays.fixed_tolerances())

    @property
    def num_variables(self) -> int:
        return len(self.lower)

    @property
    def num_rows(self) -> int:
        return len(self.row_lower)

    @property
    def bounds(self) -> Bounds:
        return self.lower, self.upper

    @property
    def limits(self) -> Bounds:
        return self.row_lower, self.row_upper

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

    @property
    def row_signs(self) -> Floats:
        """1 for a row with only an upper limit, −1 for one with only a lower limit, and else 0."""
        return 1.0 * np.isfinite(self.row_upper) - np.isfinite(self.row_lower)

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
        """A row for each term, with the power of each variable in it."""
        size = self.num_variables
        first, second = (selection(side, size).T for side in self.pairs.T)
        return sparse.csr_array(sparse.vstack([sparse.eye_array(size), first + second]))

    def factors(self) -> Indices:
        """The two variables of each term. A variable by itself is listed twice."""
        return np.vstack([np.column_stack([np.arange(self.num_variables)] * 2), self.pairs])

    def rows_and_cost(self) -> sparse.csr_array:
        """The rows, with the costs as one more."""
        return sparse.vstack([self.rows, sparse.csr_array(self.costs[None])], format="csr")

    def terms_within(self, variables: Mask) -> Mask:
        """Which terms are made of the marked variables alone."""
        return np.concatenate([variables, np.logical_and(*variables[self.pairs.T])])

    def terms_touching(self, variables: Mask) -> Mask:
        """Which terms hold a marked variable."""
        return ~self.terms_within(~variables)

    def rows_with(self, terms: Mask) -> Mask:
        """Which rows hold a marked term."""
        return row_sums(self.rows, terms[self.rows.indices]) > 0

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
        if not self.binary.all() and (excess > allowed).any():
            others = np.abs(terms).T * ~self.terms_within(self.binary)
            allowed = allowed + ROUNDING * (self.row_sizes @ others.T).T
        return np.where(excess <= allowed, 0.0, excess).T

    def gaps(self, point: Floats) -> Floats:
        """By how much each equality is missed, with its sign."""
        return (self.activities(point) - self.row_lower)[self.row_lower == self.row_upper]

    def margins(self, point: Floats) -> Floats:
        """The room at each limit of an inequality, and then in each function constraint."""
        sides = (self.activities(point) - self.limits) * [[1], [-1]]
        own = sides[np.isfinite(sides) & (self.row_lower < self.row_upper)]
        return np.r_[own, self.functions.margins(point) if self.functions else []]

    def fixed_tolerances(self) -> Floats:
        """The part of each row's tolerance that is the same at every point."""
        sizes, binary = self.row_sizes, self.terms_within(self.binary)[self.rows.indices]
        total, largest = row_sums(sizes, sizes.data * binary), row_maxima(sizes, sizes.data)
        is_exact = (row_sums(sizes, sizes.data % 1 * binary) == 0) & (total < EXACT_BELOW)
        unit = np.where(largest > 0, np.minimum(1.0, largest), 1.0)
        base = np.where(self.mixed_rows, CONTINUOUS, DISCRETE)
        return base * unit + np.where(is_exact, 0.0, ROUNDING * total)

    def broken_variables(self, points: Floats) -> Mask:
        """Which values are out of bounds, not whole when they must be, or not numbers."""
        values = points.T
        allowed = CONTINUOUS + ROUNDING * np.abs(values)
        within = (values >= self.lower - allowed) & (values <= self.upper + allowed)
        whole = ~self.integral | (np.abs(values - np.round(values)) <= CONTINUOUS)
        return ~(within & whole & np.isfinite(values)).T

    def is_feasible(self, points: Floats) -> Any:
        """Whether rows, bounds and integrality all hold. A point with NaN is infeasible."""
        with np.errstate(invalid="ignore"):
            is_passed = self.violations(points).any(axis=0)
            feasible = ~(is_passed | self.broken_variables(points).any(axis=0))
        if self.functions is not None and self.functions.constraints:
            margins = np.apply_along_axis(self.functions.margins, 0, points)
            feasible &= (margins >= -CONTINUOUS).all(axis=0)
        return bool(feasible) if points.ndim == 1 else feasible

    def take_rows(self, chosen: Mask | Indices) -> "ProgramArrays":
        """The program with only the chosen rows."""
        per_row = "rows", "row_lower", "row_upper", "row_names", "row_tolerance"
        return replace(self, **{field: vars(self)[field][chosen] for field in per_row})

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

    def with_costs_added(self, constant: float, costs: Floats, pairs: Indices) -> "ProgramArrays":
        """Add a quadratic function, given as costs of the variables and then of ``pairs``."""
        size = self.num_variables
        first, second = np.concatenate([self.pairs, pairs]).T
        merged, places = _product_terms(first, second, self.binary)
        places, width = np.r_[np.arange(size), places], size + len(merged)
        total = np.r_[self.costs[:size] + costs[:size], self.costs[size:], costs[size:]]
        rows = sparse.csr_array(self.rows @ selection(places[: len(self.costs)], width).T)
        added = replace(self, pairs=merged, costs=np.bincount(places, total, width).astype(float))
        return replace(added, constant=self.constant + constant, rows=rows.sorted_indices())

    def substitute(self, matrix: sparse.csr_array, offset: Floats, **new: Any) -> "ProgramArrays":
        """The program over new variables ``u``, where the present ones are ``matrix @ u + offset``.

        ``new`` has their ``names``, ``lower``, ``upper`` and ``integral``, where those differ.
        Squares of binaries become linear terms.
        """
        program = replace(self, **new)
        terms, pairs = _multiplied_out(self.pairs, matrix, offset, program.binary)
        rows, costs, constants = self.rows @ terms, self.costs @ terms, self.terms(offset)
        used = (costs != 0) | (np.bincount(rows.indices, minlength=len(costs)) > 0)
        used[: program.num_variables] = True
        if not used.all():
            rows, costs, pairs = rows[:, used], costs[used], pairs[used[program.num_variables :]]
        rows.sort_indices()
        shift = self.rows @ constants
        return replace(
            program,
            pairs=pairs,
            constant=float(self.constant + self.costs @ constants),
            costs=costs,
            rows=rows,
            row_lower=self.row_lower - shift,
            row_upper=self.row_upper - shift,
            functions=self.functions and self.functions.substitute(matrix, offset),
        )

    def restrict(self, free: Indices, point: Floats) -> "ProgramArrays":
        """The program over ``free``, in that order, with the others held as in ``point``."""
        held, lower, upper = np.array(point, dtype=float), self.lower[free], self.upper[free]
        held[free] = 0.0
        kept = {"names": self.names[free], "integral": self.integral[free]}
        return self.substitute(selection(free, len(held)), held, lower=lower, upper=upper, **kept)

    def resting_point(self) -> Floats:
        """The point within the bounds that is nearest to zero."""
        return np.clip(0.0, self.lower, self.upper)


def require_few_products(count: float, where: str = "The model") -> None:
    """Refuse a program before its products use up the memory."""
    if count > MAX_PRODUCTS:
        raise UnsupportedModelError(
            f"{where} has {count:,.0f} products of variables, and the limit is {MAX_PRODUCTS:,}. "
            "A dense quadratic of low rank can be written with one square for each factor."
        )


def _product_terms(first: Indices, second: Indices, binary: Mask) -> tuple[Indices, Indices]:
    """The distinct products, and the term of each given one. A binary is its own square."""
    size, terms = max(len(binary), 1), np.minimum(first, second, dtype=np.intp)
    is_product = (first != second) | ~binary[first]
    keys = (terms * size + np.maximum(first, second))[is_product]
    distinct, places = np.unique(keys, return_inverse=True)
    terms[is_product] = size + places
    return np.column_stack(np.divmod(distinct, size)), terms


def _multiplied_out(
    pairs: Indices, matrix: sparse.csr_array, offset: Floats, binary: Mask
) -> tuple[sparse.csr_array, Indices]:
    """The terms of ``z = Tu + t``, less their constants, in the terms of ``u``; and its pairs.

    A product is zᵢzⱼ = tᵢtⱼ + tⱼ(Tu)ᵢ + tᵢ(Tu)ⱼ + Σ TᵢₐTⱼₖ uₐuₖ.
    """
    if not len(pairs):
        return matrix, pairs
    size, lengths = len(offset), np.diff(matrix.indptr).astype(np.intp)
    # With few variables free, most products are constants.
    live = np.flatnonzero((lengths > 0)[pairs[:, 0]] | (lengths > 0)[pairs[:, 1]])
    first, second = pairs[:, 0][live], pairs[:, 1][live]
    if (count := int(lengths[first] @ lengths[second])) > len(pairs):
        require_few_products(count, "With its integers written as bits, the model")

    def entries(lines: Indices, weights: Floats) -> tuple[Indices, Indices, Floats]:
        """Each entry of these lines of T: its place among the lines, column and weighted value."""
        counts = lengths[lines] * (weights != 0)
        place = np.repeat(np.arange(len(lines)), counts)
        stored = np.arange(len(place)) + (matrix.indptr[lines] + counts - counts.cumsum())[place]
        return place, matrix.indices[stored], matrix.data[stored] * weights[place]

    term, left, values = entries(first, np.ones(len(first)))
    place, right, values = entries(second[term], values)
    new_pairs, columns = _product_terms(left[place], right, binary)
    parts = [entries(first, offset[second]), entries(second, offset[first])]
    parts.append((term[place], columns, values))
    term, columns, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    places = np.r_[entry_rows(matrix), size + live[term]], np.r_[matrix.indices, columns]
    shape = size + len(pairs), len(binary) + len(new_pairs)
    return sparse.csr_array((np.r_[matrix.data, values], places), shape=shape), new_pairs


def selection(chosen: Indices, size: int) -> sparse.csr_array:
    """The matrix that places a short vector at the ``chosen`` positions of a long one."""
    starts = np.bincount(chosen + 1, minlength=size + 1).cumsum()
    stored = np.ones(len(chosen)), np.argsort(chosen, kind="stable"), starts
    return sparse.csr_array(stored, shape=(size, len(chosen)))


def entry_rows(matrix: sparse.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_sums(matrix: sparse.csr_array, values: Floats | Mask) -> Floats:
    """For each row, the sum of the ``values``, of which there is one for each stored entry."""
    return np.bincount(entry_rows(matrix), values, matrix.shape[0]).astype(float)


def row_maxima(matrix: sparse.csr_array, values: Floats) -> Floats:
    """For each row, the largest of 0 and the ``values`` of its stored entries."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, entry_rows(matrix), values)
    return largest


def sparse_rows(lines: Sequence[dict[int, float]], width: int) -> sparse.csr_array:
    """The matrix whose rows have these entries, by column."""
    values = [value for line in lines for value in line.values()]
    columns = [column for line in lines for column in line]
    starts = [0, *accumulate(map(len, lines))]
    return sparse.csr_array((values, columns, starts), shape=(len(lines), width), dtype=float)
