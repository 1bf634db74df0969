"""The best continuous values for given integers, worked out in the program's own units."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.exact.relaxation import largest_by, power_of_two
from qiskit_mbo.algorithms.exact.runner import Runner, Status
from qiskit_mbo.algorithms.exact.whole_numbers import WholeRow
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.highs_model import pass_model
from qiskit_mbo.problems.form.tolerances import ROUNDING

# A point found just before the deadline is of no use until it is completed.
_GRACE_SECONDS = 5.0
_REFINEMENTS = 3


class Completion(NamedTuple):
    """A feasible ``point``, or proof that there is none (perhaps with a ``cut``), or neither."""

    point: Floats | None = None
    infeasible: bool = False
    cut: WholeRow | None = None


def complete(program: ProgramArrays, point: Floats, runner: Runner) -> Completion:
    """Solve the LP that is left when the integer variables are as in ``point``."""
    free = ~program.integral
    part = program.take_rows(program.rows_with(free))
    matrix = part.rows[:, free]
    sizes, count = np.abs(matrix.data), matrix.shape[1]
    largest, inverse_smallest = (largest_by(matrix.indices, s, count) for s in (sizes, 1 / sizes))
    scale = power_of_two(np.sqrt(inverse_smallest / np.where(largest > 0, largest, 1.0)))
    costs = program.costs[free] * scale
    point = np.where(free, 0.0, point)
    # Each later pass solves for the small step that mends the rounding of the one before.
    for _ in range(_REFINEMENTS):
        highs: Any = runner.new_highs(presolve="off", dual_feasibility_tolerance=1e-9)
        activity = part.rows @ point
        pass_model(
            highs,
            costs=costs / power_of_two(np.abs(costs).max()) * 2**10,
            lower=(program.lower - point)[free] / scale,
            upper=(program.upper - point)[free] / scale,
            rows=matrix @ sparse.diags_array(scale),
            row_lower=part.row_lower - activity,
            row_upper=part.row_upper - activity,
        )
        status = runner.run(highs, _GRACE_SECONDS)
        if status == Status.kInfeasible:
            _, has_ray, ray = highs.getDualRay()
            return Completion(infeasible=True, cut=_cut(part, -ray, point) if has_ray else None)
        if not highs.getSolution().value_valid:
            break
        point[free] += np.array(highs.getSolution().col_value) * scale
        point = np.clip(point, program.lower, program.upper) + 0.0
        if not part.violations(point).any():
            return Completion(point)
    return Completion()


def _cut(part: ProgramArrays, weights: Any, point: Floats) -> WholeRow | None:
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
