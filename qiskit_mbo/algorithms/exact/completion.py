"""Running HiGHS: on any model, on the continuous variables alone, and on a convex quadratic."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.exact.relaxation import WholeRow
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.curvature import cost_hessian
from qiskit_mbo.problems.form.highs_model import HighsStatus, pass_model, silent_highs
from qiskit_mbo.problems.form.scaling import equilibrate, power_of_two
from qiskit_mbo.problems.form.tolerances import ROUNDING
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver, Verdict
from qiskit_mbo.problems.subproblem.refinement import is_optimal

# A point found just before the deadline is of no use until it is completed.
_GRACE_SECONDS = 0.8
_REFINEMENTS = 4


class Runner:
    """Runs HiGHS against a deadline and Ctrl-C."""

    def __init__(self, deadline: float, seed: int) -> None:
        self._deadline = deadline
        self._seed = seed
        self._interrupted = False

    def seconds_left(self) -> float:
        return 0.0 if self._interrupted else self._deadline - time.monotonic()

    @property
    def stop_reason(self) -> str:
        """Why the search must end now, or an empty string."""
        if self._interrupted:
            return "interrupted"
        return "time_limit" if time.monotonic() >= self._deadline else ""

    def new_highs(self, **options: bool | float | str) -> highspy.Highs:
        return silent_highs(
            random_seed=self._seed,
            mip_rel_gap=0.0,
            mip_abs_gap=0.0,
            small_matrix_value=1e-12,
            large_matrix_value=1e20,
            **options,
        )

    def run(self, highs: highspy.Highs, grace: float = 0.0) -> HighsStatus:
        """Solve and return the status. ``grace`` seconds are granted even past the deadline."""
        highs.setOptionValue("time_limit", max(self._deadline - time.monotonic(), grace))
        if not grace:
            for event in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
                event.subscribe(self._pass_on_interrupt)
        highs.run()
        return highs.getModelStatus()

    def _pass_on_interrupt(self, event: highspy.HighsCallbackEvent) -> None:
        if self.stop_reason:
            event.interrupt()

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a stop reason, since an exception must not pass through HiGHS."""
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return

        def note(number: int, frame: FrameType | None) -> None:
            try:
                previous(number, frame)
            except KeyboardInterrupt:
                self._interrupted = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)


def solve_convex(program: ProgramArrays, runner: Runner) -> tuple[Floats, Verdict]:
    """HiGHS's answer to a convex quadratic program if it passes the checks, or else Clarabel's."""
    size, scaling = program.num_variables, equilibrate(program)
    scaled = scaling.apply(program)
    highs = runner.new_highs(qp_regularization_value=1e-12, qp_iteration_limit=1000 + 20 * size)
    pass_model(
        highs,
        costs=scaled.costs[:size],
        hessian=cost_hessian(scaled),
        lower=scaled.lower,
        upper=scaled.upper,
        rows=scaled.rows[:, :size],
        row_lower=scaled.row_lower,
        row_upper=scaled.row_upper,
    )
    if runner.run(highs) == HighsStatus.kOptimal:
        point = np.clip(highs.getSolution().col_value, scaled.lower, scaled.upper)
        if is_optimal(scaled, point, np.array(highs.getSolution().row_dual)):
            return point * scaling.columns, Verdict.OPTIMAL
    found = ContinuousSolver(program, runner.seconds_left).solve()
    return found.point, found.status


class Completion(NamedTuple):
    """A feasible ``point``, or proof that there is none (perhaps with a ``cut``), or neither."""

    point: Floats | None = None
    infeasible: bool = False
    cut: WholeRow | None = None


def complete(program: ProgramArrays, point: Floats, units: Floats, runner: Runner) -> Completion:
    """Solve the LP that is left when the integer variables are as in ``point``."""
    free = ~program.integral
    part, scale, point = program.take_rows(program.mixed_rows), units[free], point * ~free
    matrix, costs = part.rows[:, free] @ sparse.diags_array(scale), program.costs[free] * scale
    norms = power_of_two(abs(matrix).max(axis=1).toarray().ravel())
    matrix, zoom = sparse.csc_array(sparse.diags_array(1 / norms) @ matrix), 1.0
    costs /= power_of_two(np.median(np.abs(costs[costs != 0])) if costs.any() else np.ones(1))
    # Each later pass magnifies what the one before has missed, and solves for the step that mends
    # it (iterative refinement: Gleixner, Steffy and Wolter, 2016).
    for _ in range(_REFINEMENTS):
        highs = runner.new_highs(presolve="off", dual_feasibility_tolerance=1e-9)
        activity, room = part.rows @ point, part.row_tolerance / 4 * (zoom > 1)
        pass_model(
            highs,
            costs=costs,
            lower=(program.lower - point)[free] / scale * zoom,
            upper=(program.upper - point)[free] / scale * zoom,
            rows=matrix,
            row_lower=(part.row_lower - activity - room) / norms * zoom,
            row_upper=(part.row_upper - activity + room) / norms * zoom,
        )
        status = runner.run(highs, _GRACE_SECONDS)
        if status == HighsStatus.kInfeasible:
            _, has_ray, ray = highs.getDualRay()  # type: ignore[attr-defined]
            return Completion(infeasible=True, cut=_cut(part, -ray / norms * has_ray, point))
        if not highs.getSolution().value_valid:
            break
        point[free] += np.array(highs.getSolution().col_value) * scale / zoom
        point = np.clip(point, program.lower, program.upper) + 0.0
        if not (missed := (part.violations(point) / norms).max(initial=0.0)):
            return Completion(point)
        zoom = 1e-2 / missed
    return Completion()


def _cut(part: ProgramArrays, weights: Floats, point: Floats) -> WholeRow | None:
    """A row over the integers alone that ``point`` breaks and every feasible point keeps.

    It is the weighted sum of the rows, with each continuous term at its least (a Benders cut).
    """
    limits = np.where(weights > 0, part.row_upper, part.row_lower)
    used = (weights != 0) & np.isfinite(limits)
    weights, limits, rows = weights[used], limits[used], part.rows[used]
    values, sizes = weights @ rows, np.abs(weights) @ abs(rows)
    values[~part.integral & (np.abs(values) <= 1e-12 * sizes)] = 0
    continuous = ~part.integral & (values != 0)
    least = values[continuous] * np.where(values > 0, part.lower, part.upper)[continuous]
    columns = np.flatnonzero(part.integral & (values != 0))
    size = np.abs(weights) @ np.abs(limits) + np.abs(least).sum() + sizes[part.integral].sum()
    limit = weights @ limits - least.sum() + ROUNDING * size
    if not np.isfinite(limit):
        return None
    cut = WholeRow.of(columns, values[columns], limit, ROUNDING * size)
    return None if cut.holds(point) else cut
