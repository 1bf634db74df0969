"""The best ``y`` of a batch by the compiled solver, checked in the user's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.curvature import cost_hessian
from qiskit_mbo.problems.form.scaling import equilibrate, power_of_two
from qiskit_mbo.problems.subproblem.conic import find_cones
from qiskit_mbo.problems.subproblem.library import LibrarySolver
from qiskit_mbo.problems.subproblem.simplex import SampleBatch, Status
from qiskit_mbo.problems.subproblem.standard_form import StandardForm, disaggregated

# The seconds that a batch gets even when it is late, so that there is an answer.
_GRACE = 0.05
# In binary. The last digits of a solve depend on the path to it, and must not count as a gain.
_COST_DIGITS = 40
# The library's solves for the best of a batch, or four times as many while none is feasible.
_MAX_LIBRARY_SOLVES = 8
_MAX_TANGENTS = 400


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
            guess = self._points(bits[:, sample], y[sample])
            found = self._judged(sample, *self._library.complete(bits[:, sample], guess))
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
        costs = costs * self.scaling.objective
        with Deadline(max(self._seconds_left(), _GRACE)) as deadline:
            batch = SampleBatch(self.outer.form(), bits, costs, masses, wanted, deadline)
        status, y, is_cut = batch.status, batch.values, batch.is_cut
        broken = np.flatnonzero(status == Status.INFEASIBLE)
        status[broken], wanted = Status.SCREENED, wanted - masses[status == Status.OPTIMAL].sum()
        if len(broken) and wanted > 0:
            bits, costs, masses = bits[:, broken], costs[broken], masses[broken]
            with Deadline(max(self._seconds_left(), _GRACE)) as deadline:
                rest = SampleBatch(
                    self.outer.form(elastic=True), bits, costs, masses, wanted, deadline
                )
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
