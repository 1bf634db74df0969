"""Handing arrays to HiGHS."""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Clock, Floats, Mask
from qiskit_mbo.problems.form.arrays import Bounds

HighsStatus = highspy.HighsModelStatus
SparseMatrix = sparse.csr_array | sparse.csc_array | sparse.coo_array
#: A point, and how far it passes each row.
Elastic = tuple[Floats, Floats]

#: The options with which HiGHS neither drops small coefficients nor refuses large ones.
WIDE_RANGE = {"small_matrix_value": 1e-12, "large_matrix_value": 1e20}
# The seconds that a solve gets even when it is late, so that a small one gives an answer.
GRACE = 0.05
# With more entries than this, a solve can last long enough that Ctrl-C must not wait for it.
_LARGE = 20_000


def silent_highs(**options: bool | float | str) -> highspy.Highs:
    """A solver that prints nothing, with the given HiGHS options."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def load_model(
    highs: highspy.Highs,
    costs: Floats,
    bounds: Bounds,
    rows: SparseMatrix,
    limits: Bounds,
    integral: Mask | bool = False,
) -> highspy.HighsStatus:
    """Load: minimize ``costs @ z``, with ``z`` in ``bounds`` and ``rows @ z`` in ``limits``."""
    columns, (height, width) = rows.tocsc(), rows.shape
    kinds = np.full(width, integral, np.int32)
    # The three numbers say: stored by column, minimized, and no constant.
    program = width, height, columns.nnz, 1, 1, 0.0, costs, *bounds, *limits
    return highs.passModel(*program, columns.indptr, columns.indices, columns.data, kinds)


class LinearSolution(NamedTuple):
    """Unless the status is optimal, the values mean nothing."""

    status: HighsStatus
    point: Floats
    duals: Floats


class WarmHighs:
    """Solves one well-scaled linear program after another, each from the basis of the last."""

    def __init__(self, seconds_left: Clock) -> None:
        self._seconds_left = seconds_left
        self._highs = silent_highs(presolve="off", **WIDE_RANGE)
        for kind in ("primal", "dual"):
            self._highs.setOptionValue(f"{kind}_feasibility_tolerance", 1e-9)
        self._rows: SparseMatrix | None = None
        #: A measure of the work done so far that does not depend on the clock, in nanoseconds.
        self.work = 0.0

    def solve(
        self, costs: Floats, bounds: Bounds, rows: SparseMatrix, limits: Bounds
    ) -> LinearSolution:
        """Minimize ``costs @ z`` with ``z`` in ``bounds`` and ``rows @ z`` in ``limits``."""
        highs, (height, width) = self._highs, rows.shape
        if rows is self._rows:
            columns, every = np.arange(width, dtype=np.int32), np.arange(height, dtype=np.int32)
            highs.changeColsCost(width, columns, costs)
            highs.changeColsBounds(width, columns, *bounds)
            highs.changeRowsBounds(height, every, *limits)  # type: ignore[attr-defined]
        else:
            basis = highs.getBasis()
            load_model(highs, costs, bounds, rows, limits)
            if basis.valid and self._rows is not None and self._rows.shape == rows.shape:
                highs.setBasis(basis)
            self._rows = rows
        ended = HighsStatus.kOptimal, HighsStatus.kInfeasible, HighsStatus.kTimeLimit
        if (status := self._run(rows)) not in ended:
            # An old basis can lead the simplex method astray.
            highs.clearSolver()
            status = self._run(rows)
        if status != HighsStatus.kOptimal:
            return LinearSolution(status, np.clip(0.0, *bounds), np.zeros(height))
        found = highs.getSolution()
        return LinearSolution(status, np.clip(found.col_value, *bounds), np.array(found.row_dual))

    def solve_elastic(
        self, costs: Floats, bounds: Bounds, rows: SparseMatrix, limits: Bounds, prices: Floats
    ) -> Elastic | None:
        """The best point if rows may be passed at finite ``prices``, and how far each is."""
        entries, (height, width) = rows.tocoo(), rows.shape
        every, is_soft = np.tile(np.arange(height), 2), np.tile(np.isfinite(prices), 2)
        places = np.r_[entries.row, every], np.r_[entries.col, width : width + 2 * height]
        values = np.append(entries.data, np.repeat([1.0, -1.0], height))
        matrix = sparse.csc_array((values, places), shape=(height, width + 2 * height))
        lower, upper = np.hstack([bounds, [0 * every, np.where(is_soft, np.inf, 0.0)]])
        costs = np.append(costs, np.where(is_soft, prices[every], 0.0))
        status, point, _ = self.solve(costs, (lower, upper), matrix, limits)
        passed = point[width:].reshape(2, height).sum(axis=0)
        return (point[:width], passed) if status == HighsStatus.kOptimal else None

    def _run(self, rows: SparseMatrix) -> HighsStatus:
        highs, size = self._highs, rows.nnz + sum(rows.shape)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(self._seconds_left(), GRACE))
        if size < _LARGE:
            highs.run()
        else:
            # Ctrl-C leaves the solve to end by itself.
            run_together([highs.run])
        pivots = max(highs.getInfo().simplex_iteration_count, 0)
        self.work += 5e5 + 300 * size + pivots * (5e3 + 10 * size)
        return highs.getModelStatus()
