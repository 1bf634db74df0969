"""Handing arrays to HiGHS."""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Clock, Floats, Mask

HighsStatus = highspy.HighsModelStatus
SparseMatrix = sparse.csr_array | sparse.csc_array | sparse.coo_array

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


def pass_model(
    highs: highspy.Highs,
    *,
    costs: Floats,
    lower: Floats,
    upper: Floats,
    rows: SparseMatrix,
    row_lower: Floats,
    row_upper: Floats,
    integral: Mask | None = None,
    hessian: SparseMatrix | None = None,
) -> highspy.HighsStatus:
    """Load: minimize ``costs @ z + z @ hessian @ z / 2``. Returns HiGHS's status."""
    columns = rows if isinstance(rows, sparse.csc_array) else sparse.csc_array(rows)
    height, width = columns.shape
    kinds = np.zeros(width, np.int32) if integral is None else np.asarray(integral, np.int32)
    # The three numbers say: stored by column, minimized, and no constant.
    status = highs.passModel(
        *(width, height, columns.nnz, 1, 1, 0.0),
        *(costs, lower, upper, row_lower, row_upper),
        *(columns.indptr, columns.indices, columns.data, kinds),
    )
    if hessian is not None:
        half = sparse.csc_array(sparse.tril(hessian))
        highs.passHessian(width, half.nnz, 1, half.indptr, half.indices, half.data)
    return status


class LinearSolution(NamedTuple):
    """Unless the status is optimal, the values mean nothing."""

    status: HighsStatus
    point: Floats
    duals: Floats


class WarmHighs:
    """Solves one well-scaled linear program after another, each from the basis of the last."""

    def __init__(self, seconds_left: Clock) -> None:
        self._seconds_left = seconds_left
        self._highs = silent_highs(
            presolve="off",
            primal_feasibility_tolerance=1e-9,
            dual_feasibility_tolerance=1e-9,
            small_matrix_value=1e-12,
            large_matrix_value=1e20,
        )
        self._rows: SparseMatrix | None = None
        #: A measure of the work done so far that does not depend on the clock, in nanoseconds.
        self.work = 0.0

    def solve(
        self,
        costs: Floats,
        bounds: tuple[Floats, Floats],
        rows: SparseMatrix,
        limits: tuple[Floats, Floats],
    ) -> LinearSolution:
        """Minimize ``costs @ z`` with ``z`` in ``bounds`` and ``rows @ z`` in ``limits``."""
        highs, (height, width) = self._highs, rows.shape
        if rows is self._rows:
            columns = np.arange(width, dtype=np.int32)
            highs.changeColsCost(width, columns, costs)
            highs.changeColsBounds(width, columns, *bounds)
            every = np.arange(height, dtype=np.int32)
            highs.changeRowsBounds(height, every, *limits)  # type: ignore[attr-defined]
        else:
            basis, (lower, upper), (low, high) = highs.getBasis(), bounds, limits
            pass_model(
                highs,
                costs=costs,
                lower=lower,
                upper=upper,
                rows=rows,
                row_lower=low,
                row_upper=high,
            )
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

    def _run(self, rows: SparseMatrix) -> HighsStatus:
        highs, size = self._highs, rows.nnz + sum(rows.shape)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(self._seconds_left(), GRACE))
        if size < _LARGE:
            highs.run()
        else:
            # Ctrl-C leaves the solve to end by itself.
            run_together([highs.run], lambda: None, lambda: False)
        pivots = max(highs.getInfo().simplex_iteration_count, 0)
        self.work += 5e5 + 300 * size + pivots * (5e3 + 10 * size)
        return highs.getModelStatus()
