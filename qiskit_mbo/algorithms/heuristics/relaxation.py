"""Linear programs that stand for a model within given bounds, and the warm start from them.

Convex rows and costs become tangents that are added where they are broken (outer approximation:
Duran and Grossmann, 1986). Other products get their McCormick envelope (1976), or their
first-order expansion about a point, which is exact once one factor is fixed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from highspy import HighsModelStatus
from scipy import sparse

from qiskit_mbo._types import Clock, Floats, Indices, Mask
from qiskit_mbo.algorithms.heuristics.propagation import Domain
from qiskit_mbo.problems.form.activity import term_bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows
from qiskit_mbo.problems.form.curvature import cost_hessian, is_psd
from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs
from qiskit_mbo.problems.form.scaling import equilibrate
from qiskit_mbo.problems.subproblem.conic import find_cones, sum_of_squares
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver


class TUNING:
    most_products = 5000


@dataclass
class Meter:
    """Counts work in nominal seconds, which are the same on every machine."""

    seconds_left: Clock
    spent: float = 0.0


class Rows(NamedTuple):
    """``lower ≤ matrix @ x ≤ upper``."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats

    def stacked(self, other: "Rows") -> "Rows":
        matrix = sparse.csr_array(sparse.vstack([self.matrix, other.matrix], format="csr"))
        return Rows(matrix, np.r_[self.lower, other.lower], np.r_[self.upper, other.upper])

    def take(self, chosen: Mask) -> "Rows":
        return Rows(self.matrix[chosen], self.lower[chosen], self.upper[chosen])

    def compacted(self, lower: Floats, upper: Floats, integral: Mask) -> "tuple[Rows, Mask]":
        """These rows without fixed variables or idle rows, and which rows are left.

        An integer's coefficient shrinks to the most that its inequality can be passed.
        """
        matrix, is_free, count = self.matrix, lower < upper, len(self.lower)
        shift = matrix @ np.where(is_free, 0.0, lower)
        floor, ceiling = self.lower - shift, self.upper - shift
        live = is_free[matrix.indices] & (matrix.data != 0)
        row, column, value = entry_rows(matrix)[live], matrix.indices[live], matrix.data[live]
        ends = value * lower[column], value * upper[column]
        least, most = np.minimum(*ends), np.maximum(*ends)
        with np.errstate(invalid="ignore"):
            over = np.bincount(row, most, count) - ceiling
            under = floor - np.bincount(row, least, count)
            has_ceiling, has_floor = over > 1e-7, under > 1e-7
            excess = np.where(has_floor, np.where(has_ceiling, np.inf, under), over)[row]
            shrinks = integral[column] & (np.abs(value) > excess) & (excess > 1e-4)
            lost = np.where(shrinks, 1 - excess / np.abs(value), 0.0)
        worst = np.where(shrinks, np.where(has_floor[row], least, most), 0.0)
        moved = np.bincount(row, lost * worst, count)
        kept = has_ceiling | has_floor
        starts = np.r_[0, np.cumsum(np.bincount(row, minlength=count)[kept])]
        stored = (
            (value * (1 - lost))[kept[row]],
            (np.cumsum(is_free) - 1)[column[kept[row]]],
            starts,
        )
        return Rows(
            sparse.csr_array(stored, shape=(kept.sum(), is_free.sum())),
            np.where(has_floor, floor - moved, -np.inf)[kept],
            np.where(has_ceiling, ceiling - moved, np.inf)[kept],
        ), kept


@dataclass(frozen=True)
class Squares:
    """The convex parts of a model, each as ``s² ≤ t·r``.

    ``s`` and ``r`` are affine, with their constants in the last column. ``t`` is a new variable.
    """

    s: sparse.csr_array
    r: sparse.csr_array
    t: Indices

    def values(self, point: Floats) -> tuple[Floats, Floats]:
        """Each ``s / r``, and the least ``t`` that goes with it."""
        extended = np.append(point[: self.s.shape[1] - 1], 1.0)
        s, r = self.s @ extended, self.r @ extended
        # At the tip of a cone the slope has no limit, so a steep tangent has to do.
        slopes = s / np.maximum(r, np.where(r < 1, 1e-3 * np.abs(s), 0.0) + 1e-9)
        return slopes, slopes * (2 * s - slopes * r)

    def tangents(self, slopes: Floats, chosen: Indices, width: int) -> Rows:
        """``2a·s - a²·r - t ≤ 0`` at each chosen slope ``a``."""
        a, count = slopes[chosen, None], len(chosen)
        lines = sparse.coo_array(self.s[chosen] * (2 * a) - self.r[chosen] * a**2)
        is_constant = lines.col == lines.shape[1] - 1
        limits = -np.bincount(lines.row, lines.data * is_constant, count)
        row = np.r_[lines.row[~is_constant], np.arange(count)]
        column = np.r_[lines.col[~is_constant], self.t[chosen]]
        values = np.r_[lines.data[~is_constant], -np.ones(count)]
        matrix = sparse.csr_array((values, (row, column)), shape=(count, width))
        return Rows(matrix, np.full(count, -np.inf), limits)


class LinearProgram:
    """An LP over the variables that its bounds leave free. Each solve starts from the last basis.

    Attributes:
        domain: The bounds of the free variables. Those of the integers are passed to each solve.
        is_soft: Which rows only approximate the model's.
    """

    def __init__(
        self,
        costs: Floats,
        constant: float,
        rows: Rows,
        is_soft: Mask,
        box: tuple[Floats, Floats, Mask],
        squares: Squares,
        meter: Meter,
    ) -> None:
        lower, upper, integral = box
        self.free, self._squares, self.meter = np.flatnonzero(lower < upper), squares, meter
        self._fixed = np.where(lower < upper, 0.0, lower)
        self.costs, self.constant = costs[self.free], constant + costs @ self._fixed
        self.rows, kept = rows.compacted(lower, upper, integral)
        self.is_soft, self.integral = is_soft[kept], integral[self.free]
        self.integers = np.flatnonzero(self.integral).astype(np.int32)
        self.domain = Domain(*self.rows, lower[self.free], upper[self.free], self.integral)
        self.value = -np.inf
        self._highs = silent_highs(presolve="off", simplex_dual_edge_weight_strategy=1)
        pass_model(
            self._highs,
            costs=self.costs,
            lower=self.domain.lower,
            upper=self.domain.upper,
            rows=self.rows.matrix,
            row_lower=self.rows.lower,
            row_upper=self.rows.upper,
        )
        self._size = len(self.free) + len(self.is_soft) + self.rows.matrix.nnz / 10
        meter.spent += 1e-3 + 2e-7 * rows.matrix.nnz

    def whole(self, values: Floats) -> Floats:
        """The values of the free variables, with the fixed ones among them."""
        point = self._fixed.copy()
        point[self.free] = values
        return point

    def set_costs(self, costs: Floats) -> None:
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def solve(self, cutoff: float = np.inf, rounds: int = 0) -> Floats | None:
        """The best values, if they cost less than ``cutoff``, after so many rounds of tangents."""
        highs, integers, domain = self._highs, self.integers, self.domain
        highs.changeColsBounds(
            len(integers), integers, domain.lower[integers], domain.upper[integers]
        )
        highs.setOptionValue("objective_bound", cutoff - self.constant)
        while (seconds := self.meter.seconds_left()) > 0:
            highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
            highs.run()
            pivots = max(highs.getInfoValue("simplex_iteration_count")[1], 0)
            self.meter.spent += 2e-4 + 3e-7 * self._size + pivots * (5e-6 + 1.5e-8 * self._size)
            self.value = highs.getObjectiveValue() + self.constant
            if highs.getModelStatus() != HighsModelStatus.kOptimal or self.value >= cutoff:
                break
            values = np.array(highs.getSolution().col_value)
            if not rounds or not self.separate(self.whole(values)):
                return values
            rounds -= 1
        return None

    def separate(self, point: Floats) -> bool:
        """Add a tangent for each square that ``point`` clearly breaks. Returns whether any does."""
        if not len(self._squares.t):
            return False
        slopes, needed = self._squares.values(point)
        excess = needed - point[self._squares.t]
        broken = np.flatnonzero(excess > 1e-3 * needed + 1e-6)
        if len(broken):
            cuts = self._squares.tangents(slopes, broken, len(point))
            matrix, limits = cuts.matrix[:, self.free], cuts.upper - cuts.matrix @ self._fixed
            self._highs.addRows(
                *(len(limits), cuts.lower, limits, matrix.nnz),
                *(matrix.indptr, matrix.indices, matrix.data),
            )
            self._size += len(limits)
            self.meter.spent += 1e-3
        return len(broken) > 0


class Relaxation:
    """Makes the linear programs of one model. They are in scaled units, and have more variables."""

    def __init__(self, model: ProgramArrays, seconds_left: Clock) -> None:
        self._scaling = equilibrate(model)
        self.arrays, self._squares = _lifted(self._scaling.apply(model))
        arrays, self._size = self.arrays, model.num_variables
        self._is_nonlinear = arrays.rows_with(np.arange(len(arrays.costs)) >= arrays.num_variables)
        rows = Rows(arrays.rows, arrays.row_lower, arrays.row_upper)
        linear = rows.take(~self._is_nonlinear)
        self._linear = linear._replace(matrix=linear.matrix[:, : arrays.num_variables])
        self._nonlinear = rows.take(self._is_nonlinear)
        self.is_exact, self.is_linear = not len(arrays.pairs), not len(model.pairs)
        #: The relaxation's own optimum, in its units, if there was time to find it.
        self.optimum = self._solve(model, meter := Meter(seconds_left))
        self.work = meter.spent

    @staticmethod
    def is_convex(model: ProgramArrays) -> bool:
        return is_psd(cost_hessian(model)) and not find_cones(model).nonconvex.any()

    def domain(self) -> Domain:
        arrays = self.arrays
        domain = Domain(*self._linear, arrays.lower, arrays.upper, arrays.integral)
        domain.propagate()
        return domain

    def lift(self, point: Floats) -> Floats:
        """A point of the model, in the relaxation's variables."""
        scaled = np.zeros(self.arrays.num_variables)
        scaled[: self._size] = point / self._scaling.columns
        scaled[self._squares.t] = self._squares.values(scaled)[1]
        return scaled

    def lower(self, point: Floats) -> Floats:
        """A point of the relaxation, in the model's variables."""
        return point[: self._size] * self._scaling.columns

    def scaled_cost(self, cost: float) -> float:
        return cost * self._scaling.objective

    def _solve(self, model: ProgramArrays, meter: Meter) -> Floats | None:
        """Find the optimum, and keep the tangents that bind there for all later programs."""
        domain, size = self.domain(), self.arrays.num_variables
        near, point = self.arrays.resting_point(), None
        is_convex = not self._is_nonlinear.any() and (self.is_exact or is_psd(cost_hessian(model)))
        if self.is_linear or not is_convex:
            program = self.program(domain.lower, domain.upper, near, meter)
            if (values := program.solve(rounds=8)) is not None:
                point = program.whole(values)[:size]
        if point is None and not self.is_linear and not model.integral.all():
            point = self.lift(
                ContinuousSolver(model, meter.seconds_left).solve(start=self.lower(near)).point
            )
        if point is not None and len(self._squares.t):
            slopes = self._squares.values(point)[0]
            self._linear = self._linear.stacked(
                self._squares.tangents(slopes, np.flatnonzero(np.abs(slopes) > 1e-5), size)
            )
        return point

    def program(
        self, lower: Floats, upper: Floats, near: Floats, meter: Meter, *, expands: bool = False
    ) -> LinearProgram:
        """The LP within the bounds. With ``expands``, all products are expanded about ``near``."""
        arrays, rows, squares = self.arrays, self._linear, self._squares
        near, size = np.clip(near, lower, upper), arrays.num_variables
        if len(squares.t):
            slopes = squares.values(near)[0]
            rows = rows.stacked(
                squares.tangents(slopes, np.flatnonzero(np.abs(slopes) > 1e-5), size)
            )
        if self.is_exact:
            box, hard = (lower, upper, arrays.integral), np.zeros(len(rows.lower), bool)
            return LinearProgram(arrays.costs, arrays.constant, rows, hard, box, squares, meter)
        pairs = arrays.pairs
        is_kept = (lower < upper)[pairs].all(axis=1) & (not expands)
        is_kept &= is_kept.sum() <= TUNING.most_products
        extra, own = int(is_kept.sum()), np.arange(len(pairs))
        # Each product is its own new variable, or else a·y + b·x - a·b at the point (a, b).
        row = np.r_[np.arange(size), size + own[is_kept], size + own[~is_kept].repeat(2)]
        column = np.r_[np.arange(size + extra), pairs[~is_kept].ravel()]
        value = np.r_[np.ones(size + extra), near[pairs[~is_kept, ::-1]].ravel()]
        terms = sparse.csr_array((value, (row, column)), shape=(len(arrays.costs), size + extra))
        offset = np.r_[np.zeros(size), -near[pairs].prod(axis=1) * ~is_kept]
        matrix, floor, ceiling = self._nonlinear
        soft = Rows(matrix @ terms, floor - matrix @ offset, ceiling - matrix @ offset)
        wide = sparse.csr_array(
            (rows.matrix.data, rows.matrix.indices, rows.matrix.indptr),
            shape=(len(rows.lower), size + extra),
        )
        rows = soft.stacked(rows._replace(matrix=wide))
        if extra:
            rows = rows.stacked(_envelope(pairs[is_kept], lower, upper, near))
        least, most = term_bounds(replace(arrays, lower=lower, upper=upper, pairs=pairs[is_kept]))
        box = least, most, np.r_[arrays.integral, np.zeros(extra, bool)]
        costs, constant = arrays.costs @ terms, arrays.constant + arrays.costs @ offset
        is_soft = np.arange(len(rows.lower)) < len(floor)
        return LinearProgram(costs, constant, rows, is_soft, box, squares, meter)


def _envelope(pairs: Indices, lower: Floats, upper: Floats, near: Floats) -> Rows:
    """The planes through each finite corner (a, b) that bound a product ``w`` of ``x`` and ``y``."""
    count, size, (x, y) = len(pairs), len(lower), np.tile(pairs, (4, 1)).T
    ends = np.array([lower, upper])
    a = ends[np.repeat([0, 1, 0, 1], count), x]
    b = ends[np.repeat([0, 1, 1, 0], count), y]
    is_below = np.arange(4 * count) < 2 * count
    # A square has only one secant, so its fourth plane is the tangent at the point.
    is_spare = (x == y) & (np.arange(4 * count) >= 3 * count)
    a[is_spare] = b[is_spare] = near[x[is_spare]]
    used = np.flatnonzero(np.isfinite(a) & np.isfinite(b))
    a, b, is_below = a[used], b[used], (is_below | is_spare)[used]
    places = np.tile(np.arange(len(used)), 3), np.r_[x[used], y[used], size + used % count]
    matrix = sparse.csr_array(
        (np.r_[b, a, -np.ones(len(used))], places), shape=(len(used), size + count)
    )
    return Rows(matrix, np.where(is_below, -np.inf, a * b), np.where(is_below, a * b, np.inf))


def _lifted(arrays: ProgramArrays) -> tuple[ProgramArrays, Squares]:
    """The program with a new variable for each square of its convex rows and cost.

    A cone ``‖u‖ ≤ h`` becomes ``uₖ² ≤ tₖ·h`` and ``Σ tₖ ≤ h``, which needs far fewer tangents
    (Vielma, Dunning, Huchette and Lubin, 2017).
    """
    size, nothing = arrays.num_variables, sparse.csr_array((0, arrays.num_variables + 1))
    if not len(arrays.pairs):
        return arrays, Squares(nothing, nothing, np.zeros(0, np.intp))
    cones, costs = find_cones(arrays), arrays.costs.copy()
    lines = sparse.csr_array(sparse.hstack([cones.matrix, cones.offset[:, None]], format="csr"))
    lines.eliminate_zeros()
    converted, heads, cone = np.unique(cones.owner, return_index=True, return_inverse=True)
    is_term = np.diff(lines.indptr) > 0
    is_term[heads] = False
    # A line p that shares variables with h leaves the squares, since h² - p² = (h - p)(h + p).
    overlap = (abs(lines) * abs(lines[heads[cone]])).sum(axis=1) * is_term
    partners = np.lexsort((-overlap, cone))[heads]
    turned = lines[partners] * (overlap[partners] > 0)[:, None]
    is_term[partners[overlap[partners] > 0]] = False
    # Slopes are steadiest if the divisor is a constant or a bit.
    looseness = [abs(lines[heads] + k * turned) @ np.r_[~arrays.binary, 0] for k in (1, -1)]
    turned = turned * np.where(looseness[0] < looseness[1], 1, -1)[:, None]
    totals = sparse.csr_array(lines[heads] - turned)
    s, r = lines[is_term], sparse.csr_array(lines[heads] + turned)[cone[is_term]]
    weights = np.zeros(s.shape[0])
    if 0 < np.count_nonzero(costs[size:]) <= TUNING.most_products and is_psd(cost_hessian(arrays)):
        parts = sum_of_squares(sparse.csr_array(costs[None, size:]), arrays.pairs, size)
        if not np.isnan(parts.weights).any():
            ones = np.ones((len(parts.weights), 1))
            s = sparse.vstack([s, sparse.hstack([parts.vectors, 0 * ones])])
            r = sparse.vstack([r, sparse.hstack([0 * parts.vectors, ones])])
            weights, costs[size:] = np.r_[weights, parts.weights], 0.0
    count, rest = len(weights), arrays.take_rows(~np.isin(np.arange(arrays.num_rows), converted))
    used = np.flatnonzero((costs + 1j * abs(rest.rows).sum(axis=0))[size:])
    places = cone[is_term], np.arange(is_term.sum())
    sums = sparse.csr_array((np.ones(is_term.sum()), places), shape=(len(heads), count))
    blocks = [
        [rest.rows[:, :size], None, rest.rows[:, size + used]],
        [-totals[:, :size], sums, None],
    ]
    return ProgramArrays.build(
        names=[""] * (size + count),
        lower=np.r_[arrays.lower, np.zeros(count)],
        upper=np.r_[arrays.upper, np.full(count, np.inf)],
        integral=np.r_[arrays.integral, np.zeros(count, bool)],
        pairs=arrays.pairs[used],
        costs=np.r_[costs[:size], weights, costs[size + used]],
        constant=arrays.constant,
        rows=sparse.block_array(blocks),
        row_lower=np.r_[rest.row_lower, np.full(len(heads), -np.inf)],
        row_upper=np.r_[rest.row_upper, totals[:, [size]].toarray()[:, 0]],
        row_names=[""] * (rest.num_rows + len(heads)),
    ), Squares(sparse.csr_array(s), sparse.csr_array(r), size + np.arange(count))
