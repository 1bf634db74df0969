"""A block that is a linear or convex quadratic program, solved by HiGHS from its last basis."""

from functools import cached_property
from typing import Any

import numpy as np
from highspy import HighsModelStatus as Status
from scipy import sparse

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.problems.best_y.blocks import Block
from qiskit_mbo.problems.best_y.local import LocalSolver
from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs

# Against costs of at most 1, this makes the least violation come first.
_VIOLATION_COST = 1e4
_GRACE = 0.05
_LARGE = 500


class _Program:
    """A HiGHS model whose costs and row limits change from sample to sample."""

    def __init__(
        self, seconds_left: Clock, lower: Floats, upper: Floats, hessian: Any = None
    ) -> None:
        self._seconds_left = seconds_left
        self._highs = silent_highs(
            presolve="off",
            primal_feasibility_tolerance=1e-9,
            dual_feasibility_tolerance=1e-9,
            small_matrix_value=1e-12,
            large_matrix_value=1e20,
            qp_iteration_limit=1000 + 50 * len(lower),
            qp_regularization_value=1e-12,
        )
        self._lower, self._upper, self._hessian = lower, upper, hessian
        self._rows = self._costs = None

    def solve(self, costs: Any, rows: Any, floors: Floats, ceilings: Floats) -> tuple[Any, Floats]:
        highs: Any = self._highs
        if rows is not self._rows:
            pass_model(
                highs,
                costs=costs,
                lower=self._lower,
                upper=self._upper,
                rows=rows,
                row_lower=floors,
                row_upper=ceilings,
                hessian=self._hessian,
            )
        else:
            if not np.array_equal(costs, self._costs):  # type: ignore[arg-type]
                highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
            every_row = np.arange(len(floors), dtype=np.int32)
            highs.changeRowsBounds(len(floors), every_row, floors, ceilings)
        self._rows, self._costs = rows, costs
        self._run()
        if highs.getModelStatus() not in (Status.kOptimal, Status.kInfeasible, Status.kTimeLimit):
            # An old basis can lead the simplex method astray.
            highs.clearSolver()
            self._run()
        status = highs.getModelStatus()
        if status != Status.kOptimal:
            return status, np.clip(0.0, self._lower, self._upper)
        return status, np.clip(highs.getSolution().col_value, self._lower, self._upper)

    def _run(self) -> None:
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(self._seconds_left(), _GRACE))
        if len(self._lower) < _LARGE:
            highs.run()
        else:
            # Ctrl-C leaves the solve to end by itself.
            run_together([highs.run], lambda: None, lambda: False)


class ConvexSolver:
    """The best ``y`` of a block, or the least violating one."""

    def __init__(self, block: Block, seconds_left: Clock) -> None:
        self._block, self._seconds_left = block, seconds_left
        self._linear = _Program(self._seconds_left, block.lower, block.upper)
        self._rows: Any = None
        self._elastic_rows: tuple[Any, Any] = (None, None)

    def solve(
        self, x: Floats, activities: Floats, start: Floats | None = None
    ) -> tuple[Floats, bool]:
        """``y`` at the bits ``x``, and whether the cost falls without limit."""
        block = self._block
        if self._rows is None or not block.has_fixed_rows:
            self._rows = block.rows_at(x)
        limits = block.row_lower - activities, block.row_upper - activities
        costs = block.costs_at(x)
        is_linear = not block.hessian.nnz
        # A quadratic block first asks only whether any y is feasible.
        unit_costs = costs / (np.abs(costs).max() or 1.0) if is_linear else np.zeros_like(costs)
        status, y = self._linear.solve(unit_costs, self._rows, *limits)
        if status == Status.kTimeLimit:
            return y, False
        if status != Status.kOptimal:
            y = self._least_violating(unit_costs, *limits)
            return y, status != Status.kInfeasible and self._is_unbounded(costs)
        if is_linear:
            return y, False
        if self._is_unbounded(costs):
            return y, True
        status, best = self._quadratic.solve(costs / self._curvature, self._rows, *limits)
        if status == Status.kOptimal and self._holds(best, *limits):
            return best, False
        return self._fallback.solve(x, activities, start=y)

    def _holds(self, y: Floats, floors: Floats, ceilings: Floats) -> bool:
        activity = self._rows @ y
        excess = np.maximum(floors - activity, activity - ceilings)
        return bool((excess <= self._block.row_tolerance).all())

    @cached_property
    def _curvature(self) -> float:
        return float(abs(self._block.hessian).max())

    @cached_property
    def _quadratic(self) -> _Program:
        block = self._block
        return _Program(
            self._seconds_left, block.lower, block.upper, block.hessian / self._curvature
        )

    @cached_property
    def _fallback(self) -> LocalSolver:
        return LocalSolver(self._block, self._seconds_left)

    @cached_property
    def _elastic(self) -> tuple[_Program, Floats]:
        block, count = self._block, 2 * len(self._block.rows)
        lower, upper = np.r_[block.lower, np.zeros(count)], np.r_[block.upper, [np.inf] * count]
        # Slightly unequal prices make the answer unique, whatever basis the solve starts from.
        return _Program(self._seconds_left, lower, upper), _VIOLATION_COST * np.linspace(
            1, 1.0001, count
        )

    def _least_violating(self, costs: Floats, floors: Floats, ceilings: Floats) -> Floats:
        program, prices = self._elastic
        if self._elastic_rows[0] is not self._rows:
            identity = sparse.eye_array(len(floors))
            self._elastic_rows = self._rows, sparse.hstack([self._rows, identity, -identity])
        for own in (costs, 0 * costs):
            all_costs = np.concatenate([own, prices])
            status, y = program.solve(all_costs, self._elastic_rows[1], floors, ceilings)
            if status == Status.kOptimal:
                break
        return y[: len(costs)]

    @cached_property
    def _directions(self) -> _Program:
        block = self._block
        return _Program(
            self._seconds_left, -1.0 * np.isinf(block.lower), 1.0 * np.isinf(block.upper)
        )

    def _is_unbounded(self, costs: Floats) -> bool:
        """Whether some direction lowers the cost with no curvature and meets no limit."""
        block = self._block
        if np.isfinite([block.lower, block.upper]).all() or not costs.any():
            return False
        flat = np.zeros(len(costs))
        unit_costs = costs / np.abs(costs).max()
        direction = self._directions.solve(
            unit_costs,
            sparse.vstack([self._rows, block.hessian / (self._curvature or 1.0)]),
            np.r_[np.where(np.isinf(block.row_lower), -np.inf, 0.0), flat],
            np.r_[np.where(np.isinf(block.row_upper), np.inf, 0.0), flat],
        )[1]
        return bool(unit_costs @ direction < -1e-7)
