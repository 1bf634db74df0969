"""Between a program's arrays and Qiskit's objects: ``QuadraticProgram`` and Ising operators."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit.quantum_info.operators.symplectic import SparsePauliOp
from qiskit_optimization import INFINITY, QuadraticProgram
from qiskit_optimization.problems import Constraint, LinearConstraint, QuadraticObjective, Variable
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems.form.arrays import DISCRETE, ProgramArrays, require_few_products, row_sums
from qiskit_mbo.problems.form.functions import FunctionTerm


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
        known, explicit = np.asarray(x, float)[: self.term.matrix.shape[1]], self.explicit_part
        slopes = explicit.linear.to_array() + known @ explicit.quadratic.coefficients
        return float(explicit.constant + slopes @ known + self.term.value(known))

    def __str__(self) -> str:
        return "minimize xᵀA(y)x + b(y)ᵀx + c(y)"


def to_arrays(program: QuadraticProgram) -> ProgramArrays:
    """Linear constraints come first, then quadratic ones. Limits from ±1e20 become infinite."""
    size, objective, functions = program.get_num_vars(), program.objective, None
    if isinstance(objective, FunctionObjective):
        objective, functions = objective.explicit_part, objective.term.widened(size)
    constraints = [*program.linear_constraints, *program.quadratic_constraints]
    matrix, pairs = _coefficients([objective, *constraints], size)
    rhs = np.array([constraint.rhs for constraint in constraints], dtype=float)
    is_broken = np.isnan(np.r_[objective.constant * 0, rhs])
    for row in np.flatnonzero(is_broken + row_sums(matrix, ~np.isfinite(matrix.data))):
        place = f"Constraint {constraints[row - 1].name!r}" if row else "The objective"
        raise InputError(f"{place} holds a NaN or infinite number.")

    integral = np.array([v.vartype != Variable.Type.CONTINUOUS for v in program.variables], bool)
    binary = np.array([v.vartype == Variable.Type.BINARY for v in program.variables], bool)
    lower = _with_infinities([variable.lowerbound for variable in program.variables])
    upper = _with_infinities([variable.upperbound for variable in program.variables])
    for index in np.flatnonzero(~(lower <= upper)):
        raise InputError(f"Variable {program.variables[index].name!r} has a bound that is NaN.")
    if type(program) is QuadraticProgram and binary.all() and not constraints:
        # RecursiveMinimumEigenOptimizer sets x = 1 − y by substituting x = −y, which leaves a free
        # y within [0, −0.0]. A user who fixes a binary writes the same zero for both bounds.
        upper[(upper == 0) & np.signbit(upper) & ~np.signbit(lower)] = 1.0
    lower = np.where(integral, np.ceil(lower - DISCRETE) + 0.0, lower)
    upper = np.where(integral, np.floor(upper + DISCRETE), upper)
    sense, limit = objective.sense.value, _with_infinities(rhs)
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


def _coefficients(
    owners: list[QuadraticObjective | Constraint], size: int
) -> tuple[sparse.csr_array, list[tuple[int, int]]]:
    columns: list[int] = []
    values: list[float] = []
    starts = [0]
    pairs: dict[tuple[int, int], int] = {}
    for owner in owners:
        linear = owner.linear.to_dict()
        columns.extend(linear)
        values.extend(linear.values())
        if not isinstance(owner, LinearConstraint):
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


def fill_program(program: QuadraticProgram, arrays: ProgramArrays) -> None:
    """Write the arrays into an empty program. A row without a finite limit is left out."""
    bounds = np.clip(arrays.bounds, -INFINITY, INFINITY).T.tolist()
    for index, (label, (lower, upper)) in enumerate(zip(arrays.names, bounds, strict=True)):
        if arrays.binary[index]:
            variable = program.binary_var(label)
            variable.lowerbound, variable.upperbound = int(lower), int(upper)
        elif arrays.integral[index]:
            program.integer_var(lower, upper, label)
        else:
            program.continuous_var(lower, upper, label)

    used = np.flatnonzero(arrays.costs)
    linear, quadratic = _expressions(arrays, used, arrays.sense * arrays.costs[used])
    set_objective = program.minimize if arrays.sense == 1 else program.maximize
    set_objective(arrays.sense * arrays.constant + 0.0, linear, quadratic)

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
) -> tuple[sparse.dok_matrix, dict[tuple[int | str, int | str], float]]:
    size = arrays.num_variables
    # Upstream keeps this form. From a dict, it would check each index at length.
    linear, is_linear = sparse.dok_matrix((1, size)), terms < size
    for term, value in zip(terms[is_linear].tolist(), values[is_linear], strict=True):
        linear.setdefault((0, term), value)
    pairs = map(tuple, arrays.pairs[terms[~is_linear] - size].tolist())
    return linear, dict(zip(pairs, values[~is_linear].tolist(), strict=True))


@dataclass(frozen=True)
class Ising:
    """H = offset + Σ fieldsᵢ Zᵢ + Σ couplingsₖ ZᵢZⱼ, with (i, j) the k-th of ``pairs``."""

    offset: float
    fields: Floats
    pairs: Indices
    couplings: Floats

    @classmethod
    def from_qubo(cls, constant: float, costs: Floats, pairs: Indices) -> "Ising":
        """From the costs of the bits followed by the costs of the products in ``pairs``."""
        size = len(costs) - len(pairs)
        linear, couplings = costs[:size], costs[size:] / 4
        shared = np.bincount(pairs.ravel(), np.repeat(couplings, 2), minlength=size)
        offset = constant + linear.sum() / 2 + couplings.sum()
        return cls(float(offset), -linear / 2 - shared, pairs, couplings)

    def operator(self) -> SparsePauliOp:
        """The operator without its offset. Qubit i is bit i."""
        terms = [("Z", [i], value) for i, value in enumerate(self.fields.tolist()) if value]
        couplings = zip(self.pairs.tolist(), self.couplings.tolist(), strict=True)
        terms += [("ZZ", pair, value) for pair, value in couplings if value]
        return SparsePauliOp.from_sparse_list(terms or [("", [], 0.0)], max(len(self.fields), 1))


def fix_continuous(arrays: ProgramArrays, y: Floats) -> ProgramArrays:
    """The program over the integral variables alone, with any functions evaluated at ``y``."""
    point = np.zeros(arrays.num_variables)
    point[~arrays.integral] = y
    fixed = arrays.restrict(np.flatnonzero(arrays.integral), point)
    if (term := fixed.functions) is None:
        return fixed
    # The functions see the bits u as x = matrix @ u + offset.
    matrix, offset = term.matrix[: term.num_binary], term.offset[: term.num_binary]
    quadratic, linear, constant = term.coefficients(term.offset[term.num_binary :])
    products = sparse.coo_array(matrix.T @ quadratic @ matrix)
    costs = np.r_[(linear + (quadratic + quadratic.T) @ offset) @ matrix, products.data]
    constant += float(offset @ quadratic @ offset + linear @ offset)
    pairs = np.column_stack(products.coords)
    return replace(fixed, functions=None).with_costs_added(constant, costs, pairs)
