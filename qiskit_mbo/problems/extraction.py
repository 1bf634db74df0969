"""From a ``QuadraticProgram`` to its arrays, and back."""

from collections.abc import Container, Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit_optimization import INFINITY, QuadraticProgram
from qiskit_optimization.problems import Constraint, QuadraticObjective, Variable
from scipy import sparse

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.functions import FunctionTerm
from qiskit_mbo.problems.form.products import require_few_products
from qiskit_mbo.problems.form.tolerances import DISCRETE

_Products = dict[tuple[int | str, int | str], float]


def refuse(*_: object) -> NoReturn:
    """Stop an operation that would lose the functions."""
    raise UnsupportedModelError(
        "This program's objective holds Python functions of y (from_functions), which this "
        "operation would drop. Solve it with SlackCyclingOptimizer, or fix y with qubo_at(y)."
    )


class FunctionObjective:
    """Stands in for ``QuadraticObjective``.

    Every stock optimizer, converter and exporter reads ``linear``, ``quadratic`` or
    ``constant``, so raising there stops them all.
    """

    Sense = QuadraticObjective.Sense
    sense = QuadraticObjective.Sense.MINIMIZE
    constant = linear = quadratic = property(refuse, refuse)
    evaluate_gradient = refuse
    __slots__ = ("explicit_part", "term")

    def __init__(self, explicit_part: QuadraticObjective, term: FunctionTerm) -> None:
        self.explicit_part = explicit_part
        self.term = term

    def evaluate(self, x: ArrayLike | Mapping[int | str, float]) -> float:
        """The objective at a value for each variable."""
        program = self.explicit_part.quadratic_program
        if isinstance(x, Mapping):
            x = [x.get(v.name, x.get(i, 0.0)) for i, v in enumerate(program.variables)]
        point = np.asarray(x, dtype=float)
        known = point[: self.term.matrix.shape[1]]
        explicit = self.explicit_part
        quadratic = known @ explicit.quadratic.coefficients @ known
        return float(
            explicit.constant
            + explicit.linear.to_array() @ known
            + quadratic
            + self.term.value(known)
        )

    def __str__(self) -> str:
        return "minimize xᵀA(y)x + b(y)ᵀx + c(y)"


def to_arrays(program: QuadraticProgram) -> ProgramArrays:
    """Linear constraints come first, then quadratic ones. Limits from ±1e20 become infinite."""
    size = program.get_num_vars()
    given = program.objective
    functions = given.term.widened(size) if isinstance(given, FunctionObjective) else None
    objective: QuadraticObjective = getattr(given, "explicit_part", given)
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
    return ProgramArrays.build(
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
        functions=functions,
    )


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
            require_few_products(owner.quadratic.coefficients.nnz)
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
