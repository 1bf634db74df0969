"""The compiled solver, as the rest of the package calls it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.problems.best_y.general import BestY
from qiskit_mbo.problems.best_y.pivoting.layout import (
    EXCESS,
    SPENT,
    STOP,
    WORTH,
    Work,
    lay_out,
)
from qiskit_mbo.problems.best_y.pivoting.screening import SKIPPED, solve_best
from qiskit_mbo.problems.best_y.pivoting.simplex import CUT_OFF, FAILED, UNBOUNDED
from qiskit_mbo.problems.best_y.pivoting.tangents import Tangents
from qiskit_mbo.problems.form.arrays import ProgramArrays

# The nanoseconds of work that a batch gets even when it is late, so that there is an answer.
_GRACE = 5e7


# In binary. The last digits of a solve depend on the path to it, and must not count as a gain.
_COST_DIGITS = 40
_TANGENT_ROUNDS = 8
_FEW = 64
# How many samples that still break a quadratic row get their true y, when only the best are wanted.
_MENDED = 4


@dataclass(frozen=True)
class Solved:
    """The ``samples`` that were solved, each as a whole point in a column."""

    samples: Indices
    points: Floats
    cost: Floats
    violations: Floats
    is_unbounded: Mask
    is_cut: bool


class PivotedY:
    """Where rounding errors or quadratic rows get the better of it, ``general`` is asked."""

    def __init__(self, arrays: ProgramArrays, general: BestY, is_late: Callable[[], bool]) -> None:
        self._arrays, self._general, self._is_late = arrays, general, is_late
        self._tangents, size = Tangents(arrays), arrays.num_variables
        self.laid = lay_out(self._tangents.outer) if self._tangents.hold() else None
        self.holds_y = arrays.rows_with(arrays.terms_touching(~arrays.integral))
        # The objective's products can be many, and the rows do not need them.
        linear = replace(
            arrays, pairs=arrays.pairs[:0], costs=arrays.costs[:size], rows=arrays.rows[:, :size]
        )
        self._checked = arrays if self._tangents.is_curved.any() else linear

    def solve(self, bits: Bits, costs: Floats, masses: Floats, wanted: float) -> Solved:
        """The best samples, of mass ``wanted`` at least. ``costs`` are those at ``y = 0``."""
        for _ in range(_TANGENT_ROUNDS if bits.shape[1] < _FEW else 2):
            solved, is_doubtful = self._attempt(bits, costs, masses, wanted)
            order = np.flatnonzero(is_doubtful)[np.argsort(solved.cost[is_doubtful], kind="stable")]
            if solved.is_cut or not self._tangents.add(
                solved.points[:, order], solved.violations[:, order]
            ):
                break
            self.laid = lay_out(self._tangents.outer) or self.laid
            if self._is_late():
                break
        is_cut, is_known = solved.is_cut, ~is_doubtful
        for column in order[: None if wanted == np.inf else _MENDED]:
            if self._is_late() and is_known.any():
                is_cut = True
                break
            given = bits[:, solved.samples[[column]]], solved.points[:, [column]]
            point, solved.is_unbounded[[column]] = self._general.complete(*given)
            solved.points[:, column], is_known[column] = point[:, 0], True
            solved.violations[:, column] = self._checked.violations(point[:, 0])
            solved.cost[column] = self._arrays.cost(point[:, 0])
        fraction, exponent = np.frexp(solved.cost[is_known])
        return Solved(
            solved.samples[is_known],
            solved.points[:, is_known],
            np.ldexp(np.round(np.ldexp(fraction, _COST_DIGITS)), exponent - _COST_DIGITS),
            np.ascontiguousarray(solved.violations[:, is_known]),
            solved.is_unbounded[is_known],
            is_cut,
        )

    def _attempt(
        self, bits: Bits, costs: Floats, masses: Floats, wanted: float
    ) -> tuple[Solved, Mask]:
        """Every batch starts from the same table, so its outcome depends on no earlier one."""
        laid, arrays, count = self.laid, self._arrays, bits.shape[1]
        assert laid is not None
        work, outcomes, totals = Work.of(laid), np.full(count, SKIPPED), np.zeros((count, 2))
        values = np.zeros((count, len(work.value)))
        scratch = np.full((5, max(bits.shape) + 1), -np.inf)
        given = np.ascontiguousarray(bits), costs, masses, wanted, laid.has_cuts and wanted < np.inf
        job = partial(solve_best, laid.layout, work, *given, outcomes, totals, values, scratch)
        run_together([job], partial(work.meter.put, STOP, _GRACE), self._is_late)
        if (outcomes == SKIPPED).all():
            outcomes[0] = FAILED
        done = np.flatnonzero((outcomes != SKIPPED) & (outcomes != CUT_OFF))
        y = values[np.ix_(done, laid.place)] * laid.scale
        points = np.ascontiguousarray(
            np.clip(np.hstack([bits.T[done], y]), arrays.lower, arrays.upper).T
        )
        violations, is_unbounded = self._checked.violations(points), outcomes[done] == UNBOUNDED
        is_doubtful = violations[self.holds_y].any(axis=0) & (totals[done, EXCESS] == 0)
        is_doubtful |= (outcomes[done] == FAILED) | is_unbounded
        is_cut = bool(work.meter[SPENT] > work.meter[STOP])
        cost = costs[done] + totals[done, WORTH]
        return Solved(done, points, cost, violations, is_unbounded, is_cut), is_doubtful
