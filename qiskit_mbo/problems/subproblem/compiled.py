"""The best ``y`` of a batch by the compiled solver, checked in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property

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
from qiskit_mbo.problems.subproblem.standard_form import StandardForm, disaggregated, standard_form

# The seconds that a batch gets even when it is late, so that there is an answer.
_GRACE = 0.05
# In binary. The last digits of a solve depend on the path to it, and must not count as a gain.
_COST_DIGITS = 40
# The most samples that get a library's solve once a feasible one is known, if the best will do.
_MAX_LIBRARY_SOLVES = 8
_MAX_TANGENTS = 400


@dataclass(frozen=True)
class Solved:
    """The ``samples`` that were solved, each as a whole point in a column."""

    samples: Indices
    points: Floats
    cost: Floats
    violations: Floats
    is_unbounded: Mask
    is_cut: bool


class OuterApproximation:
    """A relaxation in which tangents stand for convex quadratic rows (Duran and Grossmann, 1986)."""

    def __init__(self, arrays: ProgramArrays) -> None:
        self.relaxed = disaggregated(arrays.take_rows(~arrays.quadratic_rows))
        self._num_linear, curved = self.relaxed.num_rows, arrays.quadratic_rows & arrays.mixed_rows
        self._cones, self.applies = None, not curved.any()
        if 0 < curved.sum() <= _MAX_TANGENTS:
            self._cones = find_cones(arrays.take_rows(curved))
            self.applies = not self._cones.nonconvex.any()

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
        rows, floors = sparse.csr_array(normals @ matrix), -(normals @ offset)
        factors = 1 / power_of_two(abs(rows).sum(axis=1))
        rows = sparse.csr_array(sparse.diags_array(factors) @ rows)
        rows.resize((len(floors), len(self.relaxed.costs)))
        names = ["tangent"] * len(floors)
        joined = self.relaxed.with_rows(rows, factors * floors, np.full(len(floors), np.inf), names)
        order = np.arange(joined.num_rows)
        self.relaxed = joined.take_rows((order < self._num_linear) | (order[::-1] < _MAX_TANGENTS))


class CompiledSolver:
    """Works in scaled units. A sample that it cannot settle, or gets wrong, goes to ``library``.

    ``form`` is ``None`` for a program that is too large, or has a row that is not convex.
    """

    def __init__(self, arrays: ProgramArrays, library: LibrarySolver, seconds_left: Clock) -> None:
        self._arrays, self._library, self._seconds_left = arrays, library, seconds_left
        self.scaling, self._hessian = equilibrate(arrays), cost_hessian(arrays)
        self.outer, size = OuterApproximation(self.scaling.apply(arrays)), arrays.num_variables
        self.form = standard_form(self.outer.relaxed) if self.outer.applies else None
        # The objective's products can be many, and linear rows do not need them.
        linear = replace(arrays, pairs=arrays.pairs[:0], rows=arrays.rows[:, :size])
        self._violations = (arrays if arrays.quadratic_rows.any() else linear).violations

    @cached_property
    def elastic_form(self) -> StandardForm | None:
        return standard_form(self.outer.relaxed, elastic=True)

    def solve(self, bits: Bits, costs: Floats, masses: Floats, wanted: float) -> Solved:
        """The best samples, of mass ``wanted`` at least. ``costs`` are those at ``y = 0``.

        Every batch starts from the slack basis, so its outcome depends on no earlier one.
        """
        status, bounds, y, is_cut = self._run(bits, costs, masses, wanted)
        known = np.flatnonzero((status == Status.OPTIMAL) | (status == Status.INFEASIBLE))
        points = self._points(bits[:, known], y[known])
        violations = self._violations(points)
        holds = (status[known] == Status.INFEASIBLE) | ~violations[self._arrays.mixed_rows].any(0)
        best = bounds[known[~violations.any(axis=0)]].min(initial=np.inf)
        parts = [
            (known[holds], points[:, holds], violations[:, holds], np.zeros(holds.sum(), bool))
        ]
        # The bound from a doubtful sample may have ruled out others, so those are open too.
        is_open = (status != Status.UNSOLVED) | (not holds.any())
        is_open[known[holds]] = False
        for rank, sample in enumerate(np.flatnonzero(is_open)[np.argsort(bounds[is_open])]):
            is_enough = bounds[sample] >= best or (rank >= _MAX_LIBRARY_SOLVES and best < np.inf)
            is_enough &= wanted < np.inf
            if (rank or holds.any()) and (is_enough or self._seconds_left() <= 0):
                is_cut |= not is_enough
                break
            guess = self._points(bits[:, [sample]], y[[sample]])
            point, is_unbounded = self._library.complete(bits[:, [sample]], guess)
            parts.append((np.array([sample]), point, self._violations(point), is_unbounded))
            cost = np.inf if parts[-1][2].any() else self._cost(point)[0]
            best, is_loose = min(best, cost), cost * (1 - 1e-6 * np.sign(cost)) > bounds[sample]
            if is_loose and rank < _MAX_LIBRARY_SOLVES:
                self.outer.add_tangents(point[:, 0] / self.scaling.columns)
        if len(parts) > 1 and self._arrays.quadratic_rows.any():
            self.form = standard_form(self.outer.relaxed) or self.form
            vars(self).pop("elastic_form", None)
        order = np.argsort(np.concatenate([part[0] for part in parts]))
        known, points, violations, is_unbounded = (
            np.concatenate(each, axis=-1)[..., order] for each in zip(*parts, strict=True)
        )
        return Solved(known, points, self._cost(points), violations, is_unbounded, is_cut)

    def _run(
        self, bits: Bits, costs: Floats, masses: Floats, wanted: float
    ) -> tuple[Bits, Floats, Floats, bool]:
        """Each sample's status, a lower bound on its cost, its ``y``, and whether time ran out.

        A sample stays ``INFEASIBLE`` only if the wanted mass needs it, with its least violation.
        """
        assert self.form is not None
        costs = costs * self.scaling.objective
        with Deadline(max(self._seconds_left(), _GRACE)) as deadline:
            batch = SampleBatch(self.form, bits, costs, masses, wanted, deadline)
        status, y, is_cut = batch.status, batch.values, batch.is_cut
        broken = np.flatnonzero(status == Status.INFEASIBLE)
        status[broken], wanted = Status.SCREENED, wanted - masses[status == Status.OPTIMAL].sum()
        if len(broken) and wanted > 0 and (form := self.elastic_form):
            bits, costs, masses = bits[:, broken], costs[broken], masses[broken]
            with Deadline(max(self._seconds_left(), _GRACE)) as deadline:
                rest = SampleBatch(form, bits, costs, masses, wanted, deadline)
            status[broken] = np.where(rest.status == Status.OPTIMAL, Status.INFEASIBLE, rest.status)
            y[broken], is_cut = rest.values, is_cut or rest.is_cut
        return status, batch.bounds / self.scaling.objective, y, is_cut

    def _points(self, bits: Bits, y: Floats) -> Floats:
        whole = np.hstack([bits.T, y]) * self.scaling.columns
        return np.ascontiguousarray(np.clip(whole, self._arrays.lower, self._arrays.upper).T)

    def _cost(self, points: Floats) -> Floats:
        slopes = self._arrays.costs[: len(points), None] + self._hessian @ points / 2
        fraction, exponent = np.frexp(self._arrays.constant + (slopes * points).sum(axis=0))
        return np.ldexp(np.round(np.ldexp(fraction, _COST_DIGITS)), exponent - _COST_DIGITS)
