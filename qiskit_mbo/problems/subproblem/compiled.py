"""The best ``y`` of a batch by the compiled solver, checked in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask
from qiskit_mbo.problems.best_y.general import BestY
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.curvature import cost_hessian, hessian, is_psd, term_jacobian
from qiskit_mbo.problems.form.scaling import equilibrate, power_of_two
from qiskit_mbo.problems.subproblem.simplex import SampleBatch, Status
from qiskit_mbo.problems.subproblem.standard_form import StandardForm, standard_form

# The seconds that a batch gets even when it is late, so that there is an answer.
_GRACE = 0.05
# In binary. The last digits of a solve depend on the path to it, and must not count as a gain.
_COST_DIGITS = 40
# The most samples that get a library's solve, in a batch of which only the best are wanted.
_MAX_LIBRARY_SOLVES = 12
_MAX_TANGENTS = 400
# A row passed by less than this share of its tangent's terms gets no new one.
_CLOSE_ENOUGH = 1e-4


class OuterApproximation:
    """A relaxation in which tangents stand for the convex quadratic rows (Kelley, 1960).

    ``relaxed`` has the linear rows and then the tangents, or is ``None`` if one could cut off a
    feasible point.
    """

    def __init__(self, arrays: ProgramArrays) -> None:
        self._arrays, products = arrays, arrays.rows[:, arrays.num_variables :]
        self.is_curved = np.diff(products.indptr) > 0
        self.relaxed = None
        if not arrays.integral[arrays.pairs[products.indices]].any():
            has_side = np.isfinite([arrays.row_upper, arrays.row_lower]) & self.is_curved
            sides = (products[[row]] * (1 - 2 * side) for side, row in np.argwhere(has_side))
            size = arrays.num_variables
            if all(is_psd(hessian(arrays.pairs[row.indices], row.data, size)) for row in sides):
                self.relaxed = arrays.take_rows(~self.is_curved)

    def refine(self, points: Floats) -> bool:
        """Add a tangent to each row at the first point that breaks it. Returns whether any was."""
        arrays, relaxed, size = self._arrays, self.relaxed, self._arrays.num_variables
        assert relaxed is not None
        excess = arrays.violations(points) * self.is_curved[:, None]
        first, count = np.where(excess.any(axis=1), (excess > 0).argmax(axis=1), -1), 0
        for column in np.unique(first[first >= 0]):
            point, broken = points[:, column], arrays.take_rows(first == column)
            slopes = sparse.csr_array(broken.rows @ term_jacobian(arrays, point))
            shift = broken.rows[:, size:] @ arrays.terms(point)[size:]
            terms = abs(slopes) @ np.abs(point * ~arrays.integral)
            new = excess[first == column, column] > _CLOSE_ENOUGH * terms
            factor = 1 / power_of_two(abs(slopes * ~arrays.integral).max(axis=1).toarray().ravel())
            slopes.resize(broken.rows.shape)
            relaxed = replace(
                relaxed,
                rows=sparse.vstack(
                    [relaxed.rows, (sparse.diags_array(factor) @ slopes)[new]], "csr"
                ),
                row_lower=np.r_[relaxed.row_lower, ((broken.row_lower + shift) * factor)[new]],
                row_upper=np.r_[relaxed.row_upper, ((broken.row_upper + shift) * factor)[new]],
                row_names=np.r_[relaxed.row_names, broken.row_names[new]],
                row_tolerance=np.r_[relaxed.row_tolerance, (broken.row_tolerance * factor)[new]],
            )
            count += new.sum()
        rows = np.arange(relaxed.num_rows)
        self.relaxed = relaxed.take_rows(
            (rows < sum(~self.is_curved)) | (rows[::-1] < _MAX_TANGENTS)
        )
        return bool(count)


@dataclass(frozen=True)
class Solved:
    """The ``samples`` that were solved, each as a whole point in a column."""

    samples: Indices
    points: Floats
    cost: Floats
    violations: Floats
    is_unbounded: Mask
    is_cut: bool


class CompiledSolver:
    """Works in scaled units. What it cannot settle, or gets wrong, goes to ``library``."""

    def __init__(self, arrays: ProgramArrays, library: BestY | None, seconds_left: Clock) -> None:
        self._arrays, self._library, self._seconds_left = arrays, library, seconds_left
        self.scaling, size = equilibrate(arrays), arrays.num_variables
        self.outer = OuterApproximation(self.scaling.apply(arrays))
        self.form = self.outer.relaxed and standard_form(self.outer.relaxed)
        self.holds_y = arrays.rows_with(arrays.terms_touching(~arrays.integral))
        # The objective's products can be many, and linear rows do not need them.
        linear = replace(
            arrays, pairs=arrays.pairs[:0], costs=arrays.costs[:size], rows=arrays.rows[:, :size]
        )
        self._rows = arrays if self.outer.is_curved.any() else linear
        self._hessian = cost_hessian(arrays)

    @cached_property
    def elastic_form(self) -> StandardForm | None:
        return self.outer.relaxed and standard_form(self.outer.relaxed, elastic=True)

    def solve(self, bits: Bits, costs: Floats, masses: Floats, wanted: float) -> Solved:
        """The best samples, of mass ``wanted`` at least. ``costs`` are those at ``y = 0``.

        Every batch starts from the slack basis, so its outcome depends on no earlier one.
        """
        for _ in range(8 if bits.shape[1] < 64 else 2):
            status, bounds, points, is_cut = self._run(bits, costs, masses, wanted)
            solved = np.flatnonzero((status == Status.OPTIMAL) | (status == Status.INFEASIBLE))
            solved = solved[np.argsort(bounds[solved], kind="stable")]
            if self._seconds_left() <= 0 or not self._refine(points[:, solved]):
                break
        violations = np.zeros((len(status), self._arrays.num_rows)).T
        violations[:, solved] = self._rows.violations(points[:, solved])
        is_known, is_unbounded = np.zeros((2, len(status)), bool)
        is_known[solved] = True
        is_known &= (status == Status.INFEASIBLE) | ~violations[self.holds_y].any(axis=0)
        best = bounds[is_known & ~violations.any(axis=0)].min(initial=np.inf)
        # A doubtful sample's bound may have ruled out others, so those are in question too.
        is_open = ~is_known & ((status != Status.UNSOLVED) | (len(solved) == 0))
        order = np.flatnonzero(is_open)[np.argsort(bounds[is_open], kind="stable")]
        for rank, sample in enumerate(order):
            is_done = bounds[sample] >= best or (rank >= _MAX_LIBRARY_SOLVES and best < np.inf)
            if is_known.any() and ((wanted < np.inf and is_done) or self._seconds_left() <= 0):
                is_cut |= not is_done or wanted == np.inf
                break
            assert self._library is not None
            point, endless = self._library.complete(bits[:, [sample]], points[:, [sample]])
            points[:, sample], is_unbounded[sample], is_known[sample] = (
                point[:, 0],
                endless[0],
                True,
            )
            violations[:, sample] = self._rows.violations(point[:, 0])
            best = best if violations[:, sample].any() else min(best, self._cost(point)[0])
        points, violations = points[:, is_known], np.ascontiguousarray(violations[:, is_known])
        cost = self._cost(points)
        return Solved(
            np.flatnonzero(is_known), points, cost, violations, is_unbounded[is_known], is_cut
        )

    def _run(
        self, bits: Bits, costs: Floats, masses: Floats, wanted: float
    ) -> tuple[Bits, Floats, Floats, bool]:
        """Each sample's status, a lower bound on its cost, its point, and whether time ran out.

        Samples with no feasible ``y`` get their least violating one if they are needed.
        """
        assert self.form is not None
        arrays, costs = self._arrays, costs * self.scaling.objective
        with Deadline(max(self._seconds_left(), _GRACE)) as deadline:
            batch = SampleBatch(self.form, bits, costs, masses, wanted, deadline)
        status, y, is_cut = batch.status, batch.values, batch.is_cut
        broken = np.flatnonzero(status == Status.INFEASIBLE)
        missing = wanted - masses[status == Status.OPTIMAL].sum()
        status[broken] = Status.SCREENED
        if len(broken) and missing > 0 and (form := self.elastic_form):
            with Deadline(max(self._seconds_left(), _GRACE)) as deadline:
                least = SampleBatch(
                    form, bits[:, broken], costs[broken], masses[broken], missing, deadline
                )
            status[broken] = np.where(
                least.status == Status.OPTIMAL, Status.INFEASIBLE, least.status
            )
            y[broken], is_cut = least.values, is_cut or least.is_cut
        points, shown = np.zeros((len(status), arrays.num_variables)), status != Status.SCREENED
        whole = np.hstack([bits.T[shown], y[shown]]) * self.scaling.columns
        points[shown] = np.clip(whole, arrays.lower, arrays.upper)
        return status, batch.bounds / self.scaling.objective, points.T, is_cut

    def _refine(self, points: Floats) -> bool:
        if not (self.outer.is_curved.any() and points.size):
            return False
        if is_new := self.outer.refine(points / self.scaling.columns[:, None]):
            self.form = (self.outer.relaxed and standard_form(self.outer.relaxed)) or self.form
            vars(self).pop("elastic_form", None)
        return is_new

    def _cost(self, points: Floats) -> Floats:
        slopes = self._arrays.costs[: len(points), None] + self._hessian @ points / 2
        fraction, exponent = np.frexp(self._arrays.constant + (slopes * points).sum(axis=0))
        return np.ldexp(np.round(np.ldexp(fraction, _COST_DIGITS)), exponent - _COST_DIGITS)
