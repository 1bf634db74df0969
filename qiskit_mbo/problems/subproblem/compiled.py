"""The best ``y`` of a batch by the compiled solver, and the standard form that this takes."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, row_sums, selection
from qiskit_mbo.problems.form.bounds import propagated
from qiskit_mbo.problems.form.highs_model import GRACE
from qiskit_mbo.problems.form.scaling import equilibrate, power_of_two
from qiskit_mbo.problems.form.structure import cost_hessian, find_cones, group_labels, is_psd
from qiskit_mbo.problems.subproblem.continuous import LibrarySolver
from qiskit_mbo.problems.subproblem.simplex import SampleBatch, SparseLines, Status

#: The most entries of all basis inverses, which are dense, and of the Hessian's envelope.
MAX_NUMBERS = 6_000_000
#: The most variables with products in one block. The reduced Hessian of those is dense.
MAX_CURVED = 1000
#: In ``only_bit``, for a variable that depends on no bit and for one that depends on several.
NO_BIT, MANY_BITS = -1, -2

# A unit of violation in the elastic form costs this many times the steepest slope.
_VIOLATION_PRICE = 1e4
# In scaled units. A variable's is smaller where a row of the user's asks for that.
_PRIMAL_TOLERANCE = 1e-9
# A block that is not convex gets two starts for each variable, up to so many.
_MAX_STARTS = 12
# In binary. The last digits of a solve depend on the path to it, and must not count as a gain.
_COST_DIGITS = 40
# The library's solves for the best of a batch, or four times as many while none is feasible.
_MAX_LIBRARY_SOLVES = 8
# Only the newest tangents are kept, since each one adds a row to a dense inverse.
_MAX_TANGENTS = 400


class StandardForm:
    """Minimize ``c·v + vᵀHv / 2`` subject to ``Av = 0`` and ``lower ≤ v ≤ upper``.

    It is made from a scaled program with linear rows. A row with several continuous variables gets
    a slack variable. Each row is then a *limit* on one variable, which becomes a bound once the
    bits are known, so the bits move only bounds and costs. The variables come in independent
    blocks, with the slacks last in each. In the ``elastic`` form every row may be passed at a
    price, so that any bits have a solution.

    Attributes:
        first_variable: Where each block's variables begin, and ``first_row`` its rows.
        place: Where each continuous variable of the program is.
        band: For each line of ``H``, the columns from its first entry to its last, and where
            column 0 would be if those ranges were stored one after another.
        first_limit: Where each variable's limits begin in ``floor`` and ``ceiling``.
        leeway: How far the user's rows let those be passed. Less proves no infeasibility.
        shifts: What each bit adds to each limited sum, and then to each variable's cost.
        dependents: The variables whose limits or cost each bit moves.
        starts: How many starting points each block gets: several if it is not convex.
        spare_curvature: A diagonal that can be taken off ``H`` and leave it convex.
        has_cuts: Whether the duals at one string give a bound that is linear in the bits.
        fits: Whether it is small enough for the solver.
    """

    def __init__(self, arrays: ProgramArrays, *, elastic: bool = False) -> None:
        size, bits = arrays.num_variables, int(arrays.integral.sum())
        on_y, products = sparse.csr_array(arrays.rows[:, bits:size]), cost_hessian(arrays)
        shared = np.flatnonzero(np.diff(on_y.indptr) > 1)
        own = sparse.eye_array(len(shared), format="csc")
        under, over = np.isfinite(arrays.limits)[:, shared] & elastic
        matrix = sparse.hstack([-on_y[shared], -own[:, under], own[:, over], own], "csr")
        count = matrix.shape[1]
        own_y = sparse.eye_array(size - bits, count, format="csr")
        hessian = sparse.csr_array(own_y.T @ products[bits:, bits:] @ own_y)

        labels = group_labels(sparse.vstack([matrix, abs(hessian)]))
        order = np.argsort(labels, kind="stable")
        places = np.argsort(order)
        self.place, breaches, slacks = np.split(places, [size - bits, count - len(shared)])
        self.block, self.first_variable = labels[order], np.r_[0, np.cumsum(np.bincount(labels))]
        self.first_row = np.searchsorted(np.sort(slacks), self.first_variable)
        self.matrix = sparse.csr_array(matrix[np.argsort(slacks)][:, order])
        self.rows, self.columns = SparseLines(self.matrix), SparseLines(self.matrix.tocsc())
        self.hessian = sparse.csr_array(hessian[order][:, order].sorted_indices())
        self.band = band = _band(self.hessian)
        numbers = (np.diff(self.first_row) ** 2).sum() + (band[:, 1] - band[:, 0]).sum()
        self.num_curved = np.bincount(self.block, band[:, 1] > 0)
        self.fits = numbers <= MAX_NUMBERS and self.num_curved.max(initial=0) <= MAX_CURVED

        spread = selection(self.place, count)
        self.lower, self.upper = np.full(count, -np.inf), np.full(count, np.inf)
        self.lower[self.place], self.upper[self.place] = arrays.lower[bits:], arrays.upper[bits:]
        slopes = abs(arrays.costs[:size]) + abs(products).sum(axis=1)
        self.violation_price = _VIOLATION_PRICE * float(slopes.max(initial=1.0)) * elastic
        self.cost, self.is_elastic = spread @ arrays.costs[bits:size], np.zeros(count, np.uint8)
        self.cost[breaches] = self.violation_price
        self.lower[breaches], self.is_elastic[breaches] = 0.0, True
        self.tolerance, allowed = np.full(count, _PRIMAL_TOLERANCE), 0.01 * arrays.row_tolerance
        own_share = allowed[entry_rows(on_y)] / np.abs(on_y.data)
        np.minimum.at(self.tolerance, slacks, allowed[shared])
        np.minimum.at(self.tolerance, self.place[on_y.indices], own_share)
        self.starts, self.spare_curvature = _convexity(self.hessian, self.first_variable)

        # A row with one continuous variable is divided by that variable's coefficient.
        lone = np.flatnonzero(np.diff(on_y.indptr) == 1)
        owner = np.r_[slacks, self.place[on_y.indices[on_y.indptr[lone]]]]
        order = np.argsort(owner, kind="stable")
        limits, owner = arrays.take_rows(np.r_[shared, lone][order]), owner[order]
        factor = np.r_[np.ones(len(shared)), 1 / on_y.data[on_y.indptr[lone]]][order]
        self.floor, self.ceiling = np.sort([limits.row_lower, limits.row_upper] * factor[None], 0)
        self.first_limit = np.searchsorted(owner, np.arange(count + 1))
        self.leeway = self.tolerance.copy()
        np.maximum.at(self.leeway, owner, limits.row_tolerance * np.abs(factor))
        cost_shifts = sparse.csr_array(spread @ products[bits:, :bits])
        limit_shifts = sparse.diags_array(factor) @ limits.rows[:, :bits]
        self.shifts = sparse.csr_array(sparse.vstack([limit_shifts, cost_shifts]))
        moved = selection(np.r_[owner, np.arange(count)], count)
        depends = sparse.csr_array(moved @ abs(self.shifts))
        has_many, single = np.diff(depends.indptr) > 1, np.flatnonzero(np.diff(depends.indptr) == 1)
        self.only_bit = np.where(has_many, MANY_BITS, NO_BIT)
        self.only_bit[single] = depends.indices[depends.indptr[single]]
        self.has_cuts = not ((self.starts > 1).any() or cost_shifts[has_many].nnz)
        self.dependents, self.only_shift = SparseLines(depends.tocsc()), self.shifts.sum(axis=1)
        self.shifts_by_line = SparseLines(self.shifts)
        self.shifts_by_bit = SparseLines(self.shifts.tocsc())

    @cached_property
    def envelope(self) -> Floats:
        """The ranges of ``H`` that ``band`` gives, one after another."""
        values = np.zeros((self.band[:, 1] - self.band[:, 0]).sum())
        values[self.band[entry_rows(self.hessian), 2] + self.hessian.indices] = self.hessian.data
        return values


def disaggregated(arrays: ProgramArrays) -> ProgramArrays:
    """Add ``y ≤ u·x`` for each ``y ≥ 0`` in a row ``Σ a·y ≤ M·x`` whose coefficients are positive.

    Those rows are implied, but they take a closed ``y`` out of the work and make cuts stronger.
    """
    bits, owner, rows = int(arrays.integral.sum()), entry_rows(arrays.rows), arrays.rows
    is_bit, sign = rows.indices < bits, 1.0 * (arrays.row_upper == 0) - (arrays.row_lower == 0)
    signed = rows.data * sign[owner]
    fits = np.where(is_bit, signed < 0, (signed > 0) & (arrays.lower[rows.indices] == 0))
    is_gate = (row_sums(rows, ~fits) == 0) & (row_sums(rows, is_bit) == 1)
    gated = (is_gate & (np.diff(rows.indptr) > 2))[owner] & ~is_bit
    if not gated.any():
        return arrays
    gate = row_sums(rows, np.where(is_bit, rows.indices, 0.0)).astype(np.intp)[owner[gated]]
    y, own = rows.indices[gated], sparse.eye_array(len(arrays.costs), format="csr")
    reach = sparse.diags_array(propagated(arrays, 2).upper[y] * 1.001)
    zeros = np.zeros(len(y))
    return arrays.with_rows(own[y] - reach @ own[gate], zeros - np.inf, zeros, arrays.names[y])


def _band(hessian: sparse.csr_array) -> Indices:
    band, used = np.zeros((hessian.shape[0], 3), np.intp), np.flatnonzero(np.diff(hessian.indptr))
    band[used, 0] = hessian.indices[hessian.indptr[used]]
    band[used, 1] = hessian.indices[hessian.indptr[used + 1] - 1] + 1
    band[:, 2] = np.cumsum(band[:, 1] - band[:, 0]) - band[:, 1]
    return band


def _convexity(hessian: sparse.csr_array, first_variable: Indices) -> tuple[Indices, Floats]:
    """The starts of each block, and the spare curvature of each variable."""
    starts, spare = np.ones(len(first_variable) - 1, np.intp), hessian.diagonal()
    is_mixed = (np.diff(hessian.indptr) > (spare != 0)) | (spare < 0)
    for block in np.unique(np.searchsorted(first_variable, np.flatnonzero(is_mixed), "right") - 1):
        own = np.arange(first_variable[block], first_variable[block + 1])
        mixed = own[is_mixed[own]]
        square = sparse.csr_array(hessian[mixed][:, mixed])
        if len(mixed) <= MAX_CURVED and is_psd(square):
            roots = np.sqrt(spare[mixed])
            least = np.linalg.eigvalsh(square.toarray() / roots / roots[:, None])[0]
            spare[mixed] *= max(least - 1e-12, 0.0)
        else:
            starts[block], spare[own] = min(2 + 2 * len(own), _MAX_STARTS), 0.0
    return starts, spare


class Solved(NamedTuple):
    """Some samples of a batch, each as a whole point in a column."""

    samples: Indices
    points: Floats
    cost: Floats
    violations: Floats
    is_unbounded: Mask

    def take(self, chosen: Mask | Indices) -> "Solved":
        return Solved._make(np.asarray(each)[..., chosen] for each in self)


class OuterApproximation:
    """A relaxation with tangents for the convex quadratic rows (Duran and Grossmann, 1986)."""

    def __init__(self, arrays: ProgramArrays) -> None:
        self.relaxed = disaggregated(arrays.take_rows(~arrays.quadratic_rows))
        self._num_linear, curved = self.relaxed.num_rows, arrays.quadratic_rows & arrays.mixed_rows
        self._forms: dict[bool, StandardForm] = {}
        self._cones, self.applies = None, not curved.any()
        if 0 < curved.sum() <= _MAX_TANGENTS:
            self._cones = find_cones(arrays.take_rows(curved))
            self.applies = not self._cones.nonconvex.any()

    def form(self, *, elastic: bool = False) -> StandardForm:
        if elastic not in self._forms:
            self._forms[elastic] = StandardForm(self.relaxed, elastic=elastic)
        return self._forms[elastic]

    def add_tangents(self, point: Floats) -> None:
        """Add ``u[0] ≥ n·u[1:]``, with ``‖n‖ = 1``, for each cone that ``point`` is on or past."""
        if self._cones is None:
            return
        matrix, offset, owner, _ = self._cones
        _, heads, cone = np.unique(owner, return_index=True, return_inverse=True)
        u = matrix @ point + offset
        height, u[heads] = u[heads], 0.0
        norm = np.sqrt(np.bincount(cone, u**2))
        weights = -u / np.maximum(norm, 1e-300)[cone]
        weights[heads] = 1.0
        normals = sparse.csr_array((weights, (cone, np.arange(len(u)))))[norm >= height * 0.999]
        sizes = np.asarray(abs(normals @ matrix).sum(axis=1), float)
        normals = sparse.csr_array(sparse.diags_array(1 / power_of_two(sizes)) @ normals)
        rows = normals @ matrix @ sparse.eye_array(len(point), len(self.relaxed.costs))
        ceilings, names = np.full(len(sizes), np.inf), ["tangent"] * len(sizes)
        joined = self.relaxed.with_rows(sparse.csr_array(rows), -normals @ offset, ceilings, names)
        order = np.arange(joined.num_rows)
        self.relaxed = joined.take_rows((order < self._num_linear) | (order[::-1] < _MAX_TANGENTS))
        self._forms.clear()


class CompiledSolver:
    """Works in scaled units. A sample that it cannot settle, or gets wrong, goes to ``library``.

    It ``applies`` unless the program is too large, or has a row that is not convex.
    """

    def __init__(self, arrays: ProgramArrays, library: LibrarySolver, seconds_left: Clock) -> None:
        self._arrays, self._library, self._seconds_left = arrays, library, seconds_left
        self.scaling, self._hessian = equilibrate(arrays), cost_hessian(arrays)
        self.outer, size = OuterApproximation(self.scaling.apply(arrays)), arrays.num_variables
        self.applies = self.outer.applies and self.outer.form().fits
        # The objective's products can be many, and linear rows do not need them.
        linear = replace(arrays, pairs=arrays.pairs[:0], rows=arrays.rows[:, :size])
        self._violations = (arrays if arrays.quadratic_rows.any() else linear).violations

    def solve(
        self, bits: Bits, costs: Floats, masses: Floats, wanted: float
    ) -> tuple[Solved, bool]:
        """The best samples, of mass ``wanted`` at least, and whether time ran out first.

        ``costs`` are those at ``y = 0``. Every batch starts from the slack basis.
        """
        status, bounds, y, is_cut = self._run(bits, costs, masses, wanted)
        known = np.flatnonzero((status == Status.OPTIMAL) | (status == Status.INFEASIBLE))
        found = self._judged(known, self._points(bits[:, known], y[known]), known < 0)
        best = bounds[known[~found.violations.any(axis=0)]].min(initial=np.inf)
        is_sound = ~found.violations[self._arrays.mixed_rows].any(axis=0)
        is_sound |= status[known] == Status.INFEASIBLE
        parts = [found.take(is_sound)]
        # The cost of an unsound answer may have ruled out other samples, so those are open too.
        is_open = (status != Status.UNSOLVED) | (not is_sound.any())
        is_open[parts[0].samples] = False
        for rank, sample in enumerate(np.flatnonzero(is_open)[np.argsort(bounds[is_open]), None]):
            allowed = _MAX_LIBRARY_SOLVES * (1 if best < np.inf else 4)
            is_enough = wanted < np.inf and (bounds[sample[0]] >= best or rank >= allowed)
            if (rank or is_sound.any()) and (is_enough or self._seconds_left() <= 0):
                is_cut |= not is_enough
                break
            guess = self._points(bits[:, sample], y[sample])[:, 0]
            _, point, is_unbounded = self._library.solve(bits[:, sample], guess)
            found = self._judged(sample, point, is_unbounded)
            parts.append(found)
            best = best if found.violations.any() else min(best, found.cost[0])
            if rank < _MAX_LIBRARY_SOLVES:
                self.outer.add_tangents(found.points[:, 0] / self.scaling.columns)
        found = Solved._make(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return found.take(np.argsort(found.samples)), is_cut

    def _run(
        self, bits: Bits, costs: Floats, masses: Floats, wanted: float
    ) -> tuple[Bits, Floats, Floats, bool]:
        """Each sample's status, a lower bound on its cost, its ``y``, and whether time ran out.

        A sample stays ``INFEASIBLE`` only if the wanted mass needs it, with its least violation.
        """

        def batch_of(chosen: Indices | slice, mass: float, *, elastic: bool) -> SampleBatch:
            form, own = self.outer.form(elastic=elastic), costs[chosen] * self.scaling.objective
            with Deadline(max(self._seconds_left(), GRACE)) as deadline:
                return SampleBatch(form, bits[:, chosen], own, masses[chosen], mass, deadline)

        batch = batch_of(slice(None), wanted, elastic=False)
        status, y, is_cut = batch.status, batch.values, batch.is_cut
        broken = np.flatnonzero(status == Status.INFEASIBLE)
        status[broken], wanted = Status.SCREENED, wanted - masses[status == Status.OPTIMAL].sum()
        if len(broken) and wanted > 0:
            rest = batch_of(broken, wanted, elastic=True)
            status[broken] = np.where(rest.status == Status.OPTIMAL, Status.INFEASIBLE, rest.status)
            y[broken], is_cut = rest.values, is_cut or rest.is_cut
        return status, batch.bounds / self.scaling.objective, y, is_cut

    def _points(self, bits: Bits, y: Floats) -> Floats:
        whole = np.hstack([bits.T, y]) * self.scaling.columns
        return np.ascontiguousarray(np.clip(whole, self._arrays.lower, self._arrays.upper).T)

    def _judged(self, samples: Indices, points: Floats, is_unbounded: Mask) -> Solved:
        slopes = self._arrays.costs[: len(points), None] + self._hessian @ points / 2
        fraction, exponent = np.frexp(self._arrays.constant + (slopes * points).sum(axis=0))
        cost = np.ldexp(np.round(np.ldexp(fraction, _COST_DIGITS)), exponent - _COST_DIGITS)
        return Solved(samples, points, cost, self._violations(points), is_unbounded)
