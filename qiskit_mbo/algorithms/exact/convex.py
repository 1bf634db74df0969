"""Convex quadratic programs over continuous variables."""

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.exact.linearization import hessian
from qiskit_mbo.algorithms.exact.relaxation import power_of_two
from qiskit_mbo.algorithms.exact.runner import Runner, Status
from qiskit_mbo.exceptions import UnboundedError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.highs_model import pass_model


def solve_convex(program: ProgramArrays, runner: Runner) -> tuple[Floats | None, str]:
    """A point that may be feasible, and the stop reason."""
    size, quadratic = program.num_variables, hessian(program)
    divisor = power_of_two(abs(quadratic).max())
    highs = runner.new_highs(qp_regularization_value=1e-12)
    pass_model(
        highs,
        costs=program.costs[:size] / divisor,
        hessian=quadratic / divisor,
        lower=program.lower,
        upper=program.upper,
        rows=program.rows[:, :size],
        row_lower=program.row_lower,
        row_upper=program.row_upper,
    )
    status = runner.run(highs)
    if status == Status.kInfeasible:
        return None, "infeasible"
    if status in (Status.kOptimal, Status.kUnbounded) and _has_endless_descent(program, runner):
        raise UnboundedError("The problem is unbounded: the objective improves without limit.")
    solution = highs.getSolution()
    point = np.array(solution.col_value) if solution.value_valid else None
    return point, "optimal" if status == Status.kOptimal else runner.stop_reason or "precision"


def _has_endless_descent(program: ProgramArrays, runner: Runner) -> bool:
    """Whether the cost falls along a flat direction that no limit ends.

    HiGHS adds a little curvature to every direction, so it would report a far-off optimum.
    """
    size = program.num_variables
    costs = program.costs[:size] / power_of_two(np.abs(program.costs[:size]).max())
    quadratic = hessian(program)
    flat = quadratic / power_of_two(abs(quadratic).max(axis=1).toarray().reshape(-1, 1))
    highs = runner.new_highs()
    pass_model(
        highs,
        costs=costs,
        lower=np.where(np.isinf(program.lower), -1.0, 0.0),
        upper=np.where(np.isinf(program.upper), 1.0, 0.0),
        rows=sparse.vstack([program.rows[:, :size], flat]),
        row_lower=np.r_[np.where(np.isinf(program.row_lower), -np.inf, 0), np.zeros(size)],
        row_upper=np.r_[np.where(np.isinf(program.row_upper), np.inf, 0), np.zeros(size)],
    )
    return bool(runner.run(highs) == Status.kOptimal and highs.getObjectiveValue() < -1e-6)
