"""From arrays back to a ``QuadraticProgram``."""

from collections.abc import Container

import numpy as np
from numpy.typing import NDArray
from qiskit_optimization import INFINITY, QuadraticProgram
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.form.arrays import ProgramArrays

_Products = dict[tuple[int | str, int | str], float]


def fill_program(program: QuadraticProgram, arrays: ProgramArrays) -> None:
    """Write the arrays into an empty program. A row without a finite limit is left out."""
    bounds = np.clip([arrays.lower, arrays.upper], -INFINITY, INFINITY).T.tolist()
    for index, (label, (lower, upper)) in enumerate(zip(arrays.names, bounds, strict=True)):
        if arrays.binary[index]:
            variable = program.binary_var(label)
            variable.lowerbound, variable.upperbound = int(lower), int(upper)
        elif arrays.integral[index]:
            program.integer_var(lower, upper, label)
        else:
            program.continuous_var(lower, upper, label)

    used = np.flatnonzero(arrays.costs)
    set_objective = program.minimize if arrays.sense == 1 else program.maximize
    set_objective(
        arrays.sense * arrays.constant + 0.0,
        *_expressions(arrays, used, arrays.sense * arrays.costs[used]),
    )

    taken: set[str] = set()
    rows = arrays.rows
    for row, label in enumerate(arrays.row_names):
        entries = slice(rows.indptr[row], rows.indptr[row + 1])
        linear, quadratic = _expressions(arrays, rows.indices[entries], rows.data[entries])
        sides = _sides(float(arrays.row_lower[row]), float(arrays.row_upper[row]))
        for suffix, sense, rhs in sides:
            unique = unused_name(label + suffix if len(sides) > 1 else label, taken)
            taken.add(unique)
            if quadratic:
                program.quadratic_constraint(linear, quadratic, sense, rhs, unique)
            else:
                program.linear_constraint(linear, sense, rhs, unique)


def unused_name(wanted: str, taken: Container[str]) -> str:
    """``wanted``, with a number after it if it is taken."""
    name, number = wanted, 1
    while name in taken:
        number += 1
        name = f"{wanted}_{number}"
    return name


def _sides(lower: float, upper: float) -> list[tuple[str, str, float]]:
    if lower == upper and np.isfinite(lower):
        return [("", "==", lower)]
    sides = [("_lower", ">=", lower)] if lower > -np.inf else []
    return [*sides, ("_upper", "<=", upper)] if upper < np.inf else sides


def _expressions(
    arrays: ProgramArrays, terms: NDArray[np.integer], values: Floats
) -> tuple[sparse.dok_matrix, _Products]:
    size = arrays.num_variables
    # Upstream keeps this form. From a dict, it would check each index at length.
    linear = sparse.dok_matrix((1, size))
    quadratic: _Products = {}
    for term, value in zip(terms.tolist(), values, strict=True):
        if term < size:
            linear.setdefault((0, term), value)
        else:
            first, second = arrays.pairs[term - size].tolist()
            quadratic[first, second] = float(value)
    return linear, quadratic
