"""From a ``QuadraticProgram`` to its arrays."""

from dataclasses import replace
from typing import Any

import numpy as np
from qiskit_optimization import INFINITY, QuadraticProgram
from qiskit_optimization.problems import Constraint, Variable
from scipy import sparse

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.tolerances import DISCRETE
from qiskit_mbo.problems.function_objective import FunctionObjective


def to_arrays(program: QuadraticProgram) -> ProgramArrays:
    """Linear constraints come first, then quadratic ones. Limits from ±1e20 become infinite."""
    size = program.get_num_vars()
    objective: Any = program.objective
    functions = None
    if isinstance(objective, FunctionObjective):
        functions, objective = objective.term.widened(size), objective.explicit_part
    constraints = [*program.linear_constraints, *program.quadratic_constraints]
    matrix, pairs = _coefficients([objective, *constraints], size)
    rhs = np.array([constraint.rhs for constraint in constraints], dtype=float)
    _require_numbers(program, matrix, rhs, objective.constant, constraints)

    integral = np.array([v.vartype != Variable.Type.CONTINUOUS for v in program.variables], bool)
    binary = np.array([v.vartype == Variable.Type.BINARY for v in program.variables], bool)
    lower = _with_infinities([variable.lowerbound for variable in program.variables])
    upper = _with_infinities([variable.upperbound for variable in program.variables])
    if type(program) is QuadraticProgram and binary.all() and not constraints:
        upper[_left_by_recursion(lower, upper)] = 1.0
    lower = np.where(integral, np.ceil(lower - DISCRETE) + 0.0, lower)
    upper = np.where(integral, np.floor(upper + DISCRETE), upper)
    sense = objective.sense.value
    limit = _with_infinities(rhs)
    arrays = ProgramArrays.build(
        names=[variable.name for variable in program.variables],
        lower=np.where(binary, np.maximum(lower, 0), lower),
        upper=np.where(binary, np.minimum(upper, 1), upper),
        integral=integral,
        pairs=pairs,
        sense=sense,
        constant=sense * objective.constant,
        costs=sense * matrix[[0]].toarray()[0],
        rows=matrix[1:],
        row_lower=np.where([c.sense == Constraint.Sense.LE for c in constraints], -np.inf, limit),
        row_upper=np.where([c.sense == Constraint.Sense.GE for c in constraints], np.inf, limit),
        row_names=[constraint.name for constraint in constraints],
    )
    return replace(arrays, functions=functions)


def _left_by_recursion(lower: Floats, upper: Floats) -> Mask:
    """Which bounds of a QUBO are a by-product of ``RecursiveMinimumEigenOptimizer``.

    It sets x = 1 − y by shifting the objective and substituting x = −y, which leaves y within
    [0, −0.0] although y is still free. A user who fixes a binary writes a plain zero, or the same
    rounded value for both bounds.
    """
    return (upper == 0) & np.signbit(upper) & ~np.signbit(lower)


def _coefficients(owners: list[Any], size: int) -> tuple[sparse.csr_array, list[tuple[int, int]]]:
    columns: list[int] = []
    values: list[float] = []
    starts = [0]
    pairs: dict[tuple[int, int], int] = {}
    for owner in owners:
        linear = owner.linear.to_dict()
        columns.extend(linear)
        values.extend(linear.values())
        if hasattr(owner, "quadratic"):
            for pair, value in owner.quadratic.to_dict().items():
                columns.append(size + pairs.setdefault(pair, len(pairs)))
                values.append(value)
        starts.append(len(columns))
    stored = (np.array(values, dtype=float), np.array(columns, dtype=np.intp), np.array(starts))
    return sparse.csr_array(stored, shape=(len(owners), size + len(pairs))), list(pairs)


def _with_infinities(limits: list[float] | Floats) -> Floats:
    values = np.array(limits, dtype=float)
    return np.where(np.abs(values) >= INFINITY, np.copysign(np.inf, values), values)


def _require_numbers(
    program: QuadraticProgram,
    matrix: sparse.csr_array,
    rhs: Floats,
    constant: float,
    constraints: list[Constraint],
) -> None:
    broken = np.isnan(np.r_[constant * 0, rhs])
    entries = np.flatnonzero(~np.isfinite(matrix.data))
    broken[np.searchsorted(matrix.indptr, entries, side="right") - 1] = True
    if broken.any():
        row = int(broken.argmax())
        place = f"Constraint {constraints[row - 1].name!r}" if row else "The objective"
        raise InputError(f"{place} holds a NaN or infinite number.")
    for variable in program.variables:
        if not variable.lowerbound <= variable.upperbound:
            raise InputError(f"Variable {variable.name!r} has a bound that is NaN.")
