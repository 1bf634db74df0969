"""Linear programs that stand for a model within given bounds.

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
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, selection
from qiskit_mbo.problems.form.bounds import term_bounds
from qiskit_mbo.problems.form.highs_model import load_model, silent_highs
from qiskit_mbo.problems.form.scaling import equilibrate
from qiskit_mbo.problems.form.structure import cost_hessian, find_cones, is_psd, sum_of_squares
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver


@dataclass(frozen=True)
class RelaxationTuning:
    products: int = 5000  # With a variable or a tangent for more, an LP is too slow to dive in.
    most_work: float = 10.0  # After so many nominal seconds a task is given up, so that runs end.
    soft_price: float = 1e5  # In a projection, breaking an approximate row costs so many bits.
    long_row: int = 5000  # On a longer row, HiGHS's presolve is quadratic and ignores the clock.


TUNING = RelaxationTuning()

Affine = tuple[Floats, float]  # Coefficients and a constant.
Box = tuple[Floats, Floats, Mask]  # The variables' bounds, and which are integers.


@dataclass
class WorkMeter:
    """Counts work in nominal seconds, which are the same on every machine."""

    seconds_left: Clock
    spent: float = 0.0

    @property
    def is_spent(self) -> bool:
        return self.spent > TUNING.most_work or self.seconds_left() <= 0


class Rows(NamedTuple):
    """``lower ≤ matrix @ x ≤ upper``. The first ``num_soft`` only approximate the model's."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    num_soft: int = 0

    def stacked(self, other: "Rows") -> "Rows":
        """These rows and then the others, which may have fewer variables."""
        part, shape = other.matrix, (len(other.lower), self.matrix.shape[1])
        wide = sparse.csr_array((part.data, part.indices, part.indptr), shape=shape)
        matrix = sparse.vstack([self.matrix, wide], format="csr")
        lower, upper = np.r_[self.lower, other.lower], np.r_[self.upper, other.upper]
        return Rows(matrix, lower, upper, self.num_soft)

    def compacted(self, lower: Floats, upper: Floats, integral: Mask) -> "Rows":
        """These rows without fixed variables or idle rows.

        An integer's coefficient shrinks to the most that its inequality can be passed.
        """
        matrix, is_free, count = self.matrix, lower < upper, len(self.lower)
        shift = matrix @ np.where(is_free, 0.0, lower)
        floor, ceiling = self.lower - shift, self.upper - shift
        live = is_free[matrix.indices] & (np.abs(matrix.data) > 1e-12)
        row, column, value = entry_rows(matrix)[live], matrix.indices[live], matrix.data[live]
        least, most = np.sort([value * lower[column], value * upper[column]], axis=0)
        with np.errstate(invalid="ignore"):
            over = np.bincount(row, most, count) - ceiling
            under = floor - np.bincount(row, least, count)
        has_ceiling, has_floor = over > 1e-9, under > 1e-9
        excess = np.where(has_floor, np.where(has_ceiling, np.inf, under), over)[row]
        shrinks = integral[column] & (np.abs(value) > excess) & (excess > 1e-4)
        lost = np.where(shrinks, 1 - excess / np.abs(value), 0.0)
        worst = np.where(shrinks, np.where(has_floor[row], least, most), 0.0)
        moved, kept = np.bincount(row, lost * worst, count), has_ceiling | has_floor
        starts = np.r_[0, np.cumsum(np.bincount(row, minlength=count)[kept])]
        places = (np.cumsum(is_free) - 1)[column[kept[row]]]
        shape = int(kept.sum()), int(is_free.sum())
        matrix = sparse.csr_array(((value * (1 - lost))[kept[row]], places, starts), shape=shape)
        floor = np.where(has_floor, floor - moved, -np.inf)
        ceiling = np.where(has_ceiling, ceiling - moved, np.inf)
        return Rows(matrix, floor[kept], ceiling[kept], int(kept[: self.num_soft].sum()))


class Epigraphs(NamedTuple):
    """The convex parts of a model, each as ``s² ≤ t·r`` with a variable ``t`` of its own.

    ``s`` and ``r`` are affine in the model's variables, with their constants in the last column.
    """

    s: sparse.csr_array
    r: sparse.csr_array
    t: Indices

    def at(self, point: Floats) -> tuple[Floats, Floats]:
        """Each slope ``s / r``, and the least ``t`` that goes with it."""
        extended = np.append(point[: self.s.shape[1] - 1], 1.0)
        s, r = self.s @ extended, self.r @ extended
        # At the tip of a cone the slope has no limit, so a steep tangent has to do.
        slopes = s / np.maximum(r, np.where(r < 1, 1e-3 * np.abs(s), 0.0) + 1e-9)
        return slopes, slopes * (2 * s - slopes * r)

    def tangents(self, point: Floats, wanted: Mask | bool = True) -> Rows:
        """``2a·s - a²·r - t ≤ 0`` at each ``wanted`` slope ``a`` of the point."""
        slopes = self.at(point)[0]
        chosen = np.flatnonzero(wanted & (np.abs(slopes) > 1e-5))
        a, size = slopes[chosen, None], self.s.shape[1] - 1
        lines = sparse.csr_array(self.s[chosen] * (2 * a) - self.r[chosen] * a**2)
        own = sparse.eye_array(len(point), format="csr")[self.t[chosen]][:, size:]
        matrix = sparse.hstack([lines[:, :size], -own], format="csr")
        return Rows(matrix, np.full(len(chosen), -np.inf), -lines[:, [size]].toarray()[:, 0])


class LinearProgram:
    """An LP over the variables that its bounds leave free. Each solve starts from the last basis.

    ``domain`` has their bounds, and those of the integers are passed to each solve.
    """

    def __init__(
        self, objective: Affine, rows: Rows, box: Box, epigraphs: Epigraphs, meter: WorkMeter
    ) -> None:
        (costs, constant), (lower, upper, integral) = objective, box
        self.free, self._epigraphs, self._meter = np.flatnonzero(lower < upper), epigraphs, meter
        self._fixed, self.value = np.where(lower < upper, 0.0, lower), -np.inf
        self.costs, self._constant = costs[self.free], constant + costs @ self._fixed
        self._rows, self.integral = rows.compacted(lower, upper, integral), integral[self.free]
        self._integers = np.flatnonzero(self.integral).astype(np.int32)
        bounds, (matrix, floors, ceilings, _) = (lower[self.free], upper[self.free]), self._rows
        self.domain = Domain(matrix, (floors, ceilings), bounds, self.integral)
        size = sum(matrix.shape) + matrix.nnz / 10
        self._solve_work, self._pivot_work = 2e-4 + 3e-7 * size, 5e-6 + 1.5e-8 * size
        pivots = int(TUNING.most_work / self._pivot_work)
        self.highs = silent_highs(presolve="off", simplex_iteration_limit=pivots)
        self.highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        load_model(self.highs, self.costs, bounds, matrix, (floors, ceilings))
        meter.spent += 2e-3 + 2e-7 * rows.matrix.nnz

    def whole(self, values: Floats) -> Floats:
        """The values of the free variables, with the fixed ones among them."""
        point = self._fixed.copy()
        point[self.free] = values
        return point

    def fractional(self, values: Floats, tolerance: float) -> Indices:
        return np.flatnonzero(self.integral & (np.abs(values - values.round()) > tolerance))

    def solve(self, cutoff: float = np.inf, rounds: int = 0) -> Floats | None:
        """The best values, if they cost less than ``cutoff``, after so many rounds of tangents."""
        highs, integers = self.highs, self._integers
        lower, upper = self.domain.lower[integers], self.domain.upper[integers]
        highs.changeColsBounds(len(integers), integers, lower, upper)
        highs.setOptionValue("objective_bound", cutoff - self._constant)
        while not self._meter.is_spent:
            seconds = max(self._meter.seconds_left(), 0)
            highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
            highs.run()
            pivots = max(highs.getInfoValue("simplex_iteration_count")[1], 0)
            self._meter.spent += self._solve_work + pivots * self._pivot_work
            self.value = float(highs.getObjectiveValue() + self._constant)
            if highs.getModelStatus() != HighsModelStatus.kOptimal or self.value >= cutoff:
                break
            values = np.array(highs.getSolution().col_value)
            values[integers] = values[integers].clip(lower, upper)
            if not rounds or not self.separate(values):
                return values
            rounds -= 1
        return None

    def separate(self, values: Floats) -> bool:
        """Add a tangent for each square that is clearly broken. Returns whether any is."""
        if not len(self._epigraphs.t):
            return False
        needed = self._epigraphs.at(point := self.whole(values))[1]
        if not (is_broken := 0.999 * needed - point[self._epigraphs.t] > 1e-6).any():
            return False
        cuts = self._epigraphs.tangents(point, is_broken)
        matrix, limits = cuts.matrix[:, self.free], cuts.upper - cuts.matrix @ self._fixed
        stored = matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        self.highs.addRows(len(limits), cuts.lower, limits, *stored)
        self._meter.spent += 1e-3
        return True

    def nearest(
        self, target: Floats, weights: Floats, nodes: int, rng: np.random.Generator
    ) -> Floats | None:
        """A point that keeps the rows, with its integers near to ``target``.

        HiGHS gets the rows and the weighted distance, and nothing of the model's objective.
        """
        lower, upper, size = self.domain.lower, self.domain.upper, len(self.free)
        # The variables that stand for products come last, and have no target.
        wanted = np.clip(target.take(self.free, mode="clip"), lower, upper)
        weights = weights.take(self.free, mode="clip") * self.integral
        costs = weights * (1.0 * (wanted == lower) - (wanted == upper))
        # An integer that is wanted between its bounds gets a soft row that holds it there.
        inner = self.integral & (costs == 0)
        holds = Rows(sparse.eye_array(size, format="csr")[inner], wanted[inner], wanted[inner])
        rows, count = self._rows.stacked(holds), len(self._rows.lower)
        slacks = selection(np.r_[: rows.num_soft, count : len(rows.lower)], len(rows.lower))
        prices = np.tile(np.r_[np.full(rows.num_soft, TUNING.soft_price), weights[inner]], 2)
        clock, seed = self._meter.seconds_left, int(rng.integers(2**31))
        highs = silent_highs(time_limit=max(clock(), 1e-3), random_seed=seed, mip_max_nodes=nodes)
        if rows.num_soft:
            highs.setOptionValue("mip_rel_gap", 0.5)
        else:
            highs.setOptionValue("mip_max_improving_sols", 1)
        bounds = np.r_[lower, 0 * prices], np.r_[upper, np.inf * prices]
        matrix = sparse.hstack([rows.matrix, slacks, -slacks], format="csc")
        integral = np.pad(self.integral, (0, len(prices)))
        load_model(highs, np.r_[costs, prices], bounds, matrix, (rows.lower, rows.upper), integral)
        highs.changeObjectiveOffset(-costs @ wanted)
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(clock() <= 0))
        highs.run()
        self._meter.spent += 0.02 + 1e-4 * max(highs.getInfo().simplex_iteration_count, 0)
        if not highs.getSolution().value_valid:
            return None
        values = np.array(highs.getSolution().col_value[:size])
        return self.whole(np.where(self.integral, np.round(values), values))


class Relaxation:
    """Makes the linear programs of one model. They are in scaled units, and have more variables.

    ``optimum`` is the relaxation's own best point, if it was found in time.
    """

    def __init__(self, model: ProgramArrays, seconds_left: Clock) -> None:
        self.model, self.scaling, self.is_linear = model, equilibrate(model), not len(model.pairs)
        self.arrays, self._epigraphs = _lifted(self.scaling.apply(model))
        arrays, size, meter = self.arrays, self.arrays.num_variables, WorkMeter(seconds_left)
        self._curved = arrays.take_rows(arrays.quadratic_rows)
        flat = arrays.take_rows(~arrays.quadratic_rows)
        self._linear = Rows(flat.rows[:, :size], flat.row_lower, flat.row_upper)
        self.optimum: Floats | None = None
        self.reduced_costs, rest = np.zeros(size), arrays.resting_point()
        if self.is_linear or not is_convex(model):
            program = self.program(self.domain(), rest, meter)
            if np.diff(arrays.rows.indptr).max(initial=0) < TUNING.long_row:
                program.highs.setOptionValue("presolve", "choose")
            if (values := program.solve(rounds=8)) is not None:
                self.optimum = program.whole(values)[:size]
                duals = np.array(program.highs.getSolution().col_dual)
                self.reduced_costs = program.whole(duals)[:size]
        if self.optimum is None and not (self.is_linear or model.integral.all()):
            solution = ContinuousSolver(model, seconds_left).solve(start=self.unscaled(rest))
            self.optimum = self.scaled(solution.point)
        if self.optimum is not None and len(self._epigraphs.t):
            self._linear = self._linear.stacked(self._epigraphs.tangents(self.optimum))

    def domain(self) -> Domain:
        """The bounds that the linear rows leave."""
        rows, arrays = self._linear, self.arrays
        domain = Domain(rows.matrix, (rows.lower, rows.upper), arrays.bounds, arrays.integral)
        domain.propagate()
        return domain

    def scaled(self, point: Floats) -> Floats:
        """A point of the model, in the relaxation's variables."""
        scaled = point / self.scaling.columns
        return scaled if self.is_linear else np.r_[scaled, self._epigraphs.at(scaled)[1]]

    def unscaled(self, point: Floats) -> Floats:
        """A point of the relaxation, in the model's variables."""
        return point[: self.model.num_variables] * self.scaling.columns

    def program(
        self, domain: Domain, near: Floats, meter: WorkMeter, expands: bool = False
    ) -> LinearProgram:
        """The LP within the bounds. With ``expands``, all products are expanded about ``near``."""
        arrays, rows, lower, upper = self.arrays, self._linear, domain.lower, domain.upper
        near, size, pairs = np.clip(near, lower, upper), arrays.num_variables, arrays.pairs
        if len(self._epigraphs.t):
            rows = rows.stacked(self._epigraphs.tangents(near))
        if not len(pairs):
            box = lower, upper, arrays.integral
            return LinearProgram((arrays.costs, arrays.constant), rows, box, self._epigraphs, meter)
        is_kept = (lower < upper)[pairs].all(axis=1) & (not expands)
        is_kept &= is_kept.sum() <= TUNING.products
        extra, own = int(is_kept.sum()), size + np.arange(len(pairs))
        # Each product is a new variable, or else a·y + b·x - a·b at the point (a, b).
        row = np.r_[np.arange(size), own[is_kept], own[~is_kept].repeat(2)]
        column = np.r_[np.arange(size + extra), pairs[~is_kept].ravel()]
        value = np.r_[np.ones(size + extra), near[pairs[~is_kept, ::-1]].ravel()]
        terms = sparse.csr_array((value, (row, column)), shape=(len(arrays.costs), size + extra))
        offset = np.r_[np.zeros(size), -near[pairs].prod(axis=1) * ~is_kept]
        curved = self._curved
        floors, ceilings = np.array(curved.limits) - curved.rows @ offset
        soft = Rows(curved.rows @ terms, floors, ceilings, curved.num_rows)
        rows = soft.stacked(rows).stacked(_envelope(pairs[is_kept], lower, upper, near))
        least, most = term_bounds(replace(arrays, lower=lower, upper=upper, pairs=pairs[is_kept]))
        box = least, most, np.r_[arrays.integral, np.zeros(extra, bool)]
        objective = arrays.costs @ terms, arrays.constant + arrays.costs @ offset
        return LinearProgram(objective, rows, box, self._epigraphs, meter)


def is_convex(model: ProgramArrays) -> bool:
    """Whether the model is, once its integers are relaxed."""
    return not len(model.pairs) or (
        is_psd(cost_hessian(model)) and not find_cones(model).nonconvex.any()
    )


def _envelope(pairs: Indices, lower: Floats, upper: Floats, near: Floats) -> Rows:
    """The planes through each finite corner (a, b) that bound the product of ``x`` and ``y``."""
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
    matrix = sparse.csr_array((np.r_[b, a, -np.ones(len(a))], places), (len(a), size + count))
    return Rows(matrix, np.where(is_below, -np.inf, a * b), np.where(is_below, a * b, np.inf))


def _lifted(arrays: ProgramArrays) -> tuple[ProgramArrays, Epigraphs]:
    """The program with a new variable for each square of its convex rows and cost.

    A cone ``‖u‖ ≤ h`` becomes ``uₖ² ≤ tₖ·h`` and ``Σ tₖ ≤ h``, which needs far fewer tangents
    (Vielma, Dunning, Huchette and Lubin, 2017).
    """
    size, nothing = arrays.num_variables, sparse.csr_array((0, arrays.num_variables + 1))
    if not len(arrays.pairs):
        return arrays, Epigraphs(nothing, nothing, np.zeros(0, np.intp))
    cones, costs = find_cones(arrays), arrays.costs.copy()
    lines = sparse.hstack([cones.matrix, sparse.csr_array(cones.offset[:, None])], format="csr")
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
    if 0 < np.count_nonzero(costs[size:]) <= TUNING.products and is_psd(cost_hessian(arrays)):
        parts = sum_of_squares(sparse.csr_array(costs[None, size:]), arrays.pairs, size)
        if not np.isnan(parts.weights).any():
            ones = sparse.csr_array(np.ones((len(parts.weights), 1)))
            s = sparse.vstack([s, sparse.hstack([parts.vectors, ones - ones])])
            r = sparse.vstack([r, sparse.hstack([0 * parts.vectors, ones])])
            weights, costs[size:] = np.r_[weights, parts.weights], 0.0
    count, rest = len(weights), arrays.take_rows(~np.isin(np.arange(arrays.num_rows), converted))
    used = np.flatnonzero((abs(costs) + abs(rest.rows).sum(axis=0))[size:])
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
    ), Epigraphs(sparse.csr_array(s), sparse.csr_array(r), size + np.arange(count))
