"""The problem class, and its conversions to arrays and to Ising operators."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit.quantum_info.operators.symplectic import SparsePauliOp
from qiskit_optimization import INFINITY, QiskitOptimizationError, QuadraticProgram
from qiskit_optimization.problems import Constraint, LinearConstraint, QuadraticObjective, Variable
from qiskit_optimization.problems.linear_expression import LinearExpression
from scipy import optimize, sparse

from qiskit_mbo._input_error import check_count
from qiskit_mbo._text import unique_names
from qiskit_mbo._types import Floats, FunctionOfY, Indices
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems.form import DISCRETE
from qiskit_mbo.problems.form.arrays import FunctionTerm, ProgramArrays, require_few_products
from qiskit_mbo.problems.form.structure import Products

Linear = Floats | sparse.spmatrix | list[float] | dict[int | str, float] | None
ByPair = dict[tuple[int | str, int | str], float]
Quadratic = Floats | sparse.spmatrix | list[list[float]] | ByPair | None
ScipyCondition = Mapping[str, object] | optimize.LinearConstraint | optimize.NonlinearConstraint
ConditionOnY = FunctionOfY | ScipyCondition


class MixedBinaryProgram(QuadraticProgram):
    """A ``QuadraticProgram`` over binaries ``x`` and continuous variables ``y``.

    Fixing ``y`` leaves a problem over bits, so only ``x`` takes qubits.

    >>> program = MixedBinaryProgram()
    >>> _ = program.binary_var("x"), program.continuous_var(0, 5, "y")
    >>> program.minimize(linear={"x": 1}, quadratic={("x", "y"): -1})
    >>> print(program.qubo_at([3]).objective)
    minimize -2*x
    """

    #: :meta private:
    functions: FunctionTerm | None = None

    @classmethod
    def from_functions(
        cls,
        num_binary: int,
        bounds: Sequence[tuple[float | None, float | None]],
        quadratic: FunctionOfY | None = None,
        linear: FunctionOfY | None = None,
        constant: FunctionOfY | None = None,
        *,
        constraints: ConditionOnY | Sequence[ConditionOnY] = (),
        name: str = "",
    ) -> "MixedBinaryProgram":
        """Minimize xᵀA(y)x + b(y)ᵀx + c(y), where A, b and c are any functions.

        The variables are ``x0, x1, …`` and then ``y0, y1, …``. Add linear and quadratic
        constraints on any of them in the usual way.

        Args:
            num_binary: The length of ``x``.
            bounds: A ``(lower, upper)`` pair for each ``y``; ``None`` is no limit.
            quadratic: ``A``, from the vector ``y`` to a square matrix.
            linear: ``b``, from ``y`` to a vector.
            constant: ``c``, from ``y`` to a number.
            constraints: Conditions on ``y``: functions that must stay at or above 0, or
                constraints as ``scipy.optimize.minimize`` takes them.
            name: The program's name.
        """
        check_count("num_binary", num_binary, 0, required=True)
        for label, given in (("quadratic", quadratic), ("linear", linear), ("constant", constant)):
            if given is not None and not callable(given):
                raise InputError(f"{label} must be a function of y, not {type(given).__name__}.")
        program = cls(name)
        for index in range(num_binary):
            program.binary_var(f"x{index}")
        for index, pair in enumerate(bounds):
            program.continuous_var(*_read_bounds(index, pair), f"y{index}")
        program.minimize()
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        conditions, bits = tuple(map(_margin_function, listed)), int(num_binary)
        zeros = np.zeros(program.get_num_vars())
        same = sparse.eye_array(len(zeros), format="csr")
        program.functions = FunctionTerm(bits, quadratic, linear, constant, conditions, same, zeros)
        return program

    @property
    def objective(self) -> QuadraticObjective:
        """The objective. With functions in it, it offers only ``sense`` and ``evaluate``."""
        stand_in = self.functions and FunctionObjective(super().objective, self.functions)
        return cast(QuadraticObjective, stand_in or super().objective)

    def qubo_at(self, y: ArrayLike) -> QuadraticProgram:
        """The problem over the binaries that is left when the continuous variables are ``y``.

        It keeps the sense. It is a QUBO unless constraints hold binaries: those stay as
        constraints, and :class:`~qiskit_mbo.InequalityToSlackPenalty` turns them into penalties.
        """
        return to_program(self._arrays_at(y), self.name)

    def ising_at(self, y: ArrayLike) -> tuple[SparsePauliOp, float]:
        """The operator H(y) and its offset, by xᵢ = (1 − Zᵢ)/2. Qubit i is the i-th binary.

        As with ``to_ising``, the lowest energy is the best: a maximization is negated.
        """
        arrays = self._arrays_at(y)
        if arrays.num_rows:
            raise UnsupportedModelError(
                f"Constraint {arrays.row_names[0]!r} holds binaries, so it has no place in an "
                "Ising operator. Convert the program with InequalityToSlackPenalty first."
            )
        return to_paulis(arrays.constant, arrays.costs, arrays.pairs)

    def _arrays_at(self, y: ArrayLike) -> ProgramArrays:
        arrays = to_arrays(self)
        for name in arrays.names[arrays.integral & ~arrays.binary]:
            raise UnsupportedModelError(
                f"Variable {name!r} is an integer. Encode it first, with IntegerToBinary."
            )
        values = np.atleast_1d(np.asarray(y, dtype=float))
        expected = int((~arrays.integral).sum())
        if values.shape != (expected,) or not np.isfinite(values).all():
            raise InputError(f"y must be {expected} finite numbers, but is {values.tolist()}.")
        on_binaries = arrays.rows_with(arrays.terms_touching(arrays.integral))
        return fix_continuous(arrays.take_rows(on_binaries), values)

    def violations(self, x: ArrayLike) -> dict[str, float]:
        """By how much each broken constraint is passed, by name. Tolerances apply."""
        point = self._point(x)
        arrays = self._arrays_for(point)
        amounts = arrays.violations(point)
        return {arrays.row_names[row]: float(amounts[row]) for row in np.flatnonzero(amounts)}

    def get_feasibility_info(self, x: ArrayLike) -> tuple[bool, list[Variable], list[Constraint]]:
        """Whether ``x`` is feasible, and the variables and constraints that it breaks.

        Unlike the base class this allows for rounding, checks integrality and refuses NaN.
        """
        point = self._point(x)
        arrays = self._arrays_for(point)
        constraints = [*self.linear_constraints, *self.quadratic_constraints]
        with np.errstate(invalid="ignore"):
            variables = list(compress(self.variables, arrays.broken_variables(point)))
            broken = list(compress(constraints, arrays.violations(point)))
        return arrays.is_feasible(point), variables, broken

    def _arrays_for(self, point: Floats) -> ProgramArrays:
        """The arrays by which ``point`` is judged."""
        return to_arrays(self)

    def _point(self, x: ArrayLike) -> Floats:
        point = np.asarray(x, dtype=float)
        if point.shape != (self.get_num_vars(),):
            raise QiskitOptimizationError(
                f"x has shape {point.shape}, but the program has {self.get_num_vars()} variables."
            )
        return point

    def minimize(
        self, constant: float = 0.0, linear: Linear = None, quadratic: Quadratic = None
    ) -> None:
        """Set the objective to minimize. A program with functions keeps its own."""
        self._drop_objective()
        super().minimize(constant, linear, quadratic)

    def maximize(
        self, constant: float = 0.0, linear: Linear = None, quadratic: Quadratic = None
    ) -> None:
        """Set the objective to maximize. A program with functions keeps its own."""
        self._drop_objective()
        super().maximize(constant, linear, quadratic)

    def to_ising(self) -> tuple[SparsePauliOp, float]:
        """The operator of a QUBO, and its offset."""
        if self.quadratic_constraints and (products := Products.of(to_arrays(self))):
            raise UnsupportedModelError(
                "to_ising cannot hold terms of degree three or more, such as those with "
                f"{self.variables[products.variables[0]].name!r}. Call solve instead."
            )
        return cast(tuple[SparsePauliOp, float], super().to_ising())

    def from_ising(self, qubit_op: BaseOperator, offset: float = 0.0, linear: bool = False) -> None:
        """Become the QUBO of an Ising operator. A program with functions refuses."""
        self._drop_objective()
        super().from_ising(qubit_op, offset, linear)

    def _drop_objective(self) -> None:
        if self.functions:
            _refuse()

    def clear(self) -> None:
        """Remove all variables, constraints and the objective."""
        self.functions = None
        super().clear()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>" if self.functions else str(super().__repr__())


def to_program(arrays: ProgramArrays, name: str = "") -> MixedBinaryProgram:
    """The program with these arrays. A ranged row becomes two constraints."""
    program = MixedBinaryProgram(name)
    fill_program(program, arrays)
    program.functions = arrays.functions
    return program


def _read_bounds(index: int, pair: tuple[float | None, float | None]) -> tuple[float, float]:
    try:
        lower, upper = pair
        lower = -INFINITY if lower is None else max(float(lower), -INFINITY)
        upper = INFINITY if upper is None else min(float(upper), INFINITY)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not lower <= upper:
        raise InputError(f"bounds[{index}] must be (lower, upper) in order, not {pair!r}.")
    return lower, upper


def _margin_function(given: Any) -> FunctionOfY:
    """For a function that must not be negative, or a constraint in any of SciPy's forms.

    The result gives the distance to each finite limit, which is negative where that is passed.
    """
    if isinstance(given, Mapping) and given.get("type") in ("eq", "ineq") and "fun" in given:
        upper = 0.0 if given["type"] == "eq" else np.inf
        return partial(_margins, lambda y: given["fun"](y, *given.get("args", ())), 0.0, upper)
    if hasattr(given, "lb") and hasattr(given, "fun"):
        return partial(_margins, given.fun, given.lb, given.ub)
    if hasattr(given, "lb") and hasattr(given, "A"):
        return partial(_margins, lambda y: given.A @ y, given.lb, given.ub)
    if callable(given):
        return partial(_margins, given, 0.0, np.inf)
    raise InputError(f"constraints: {given!r} is neither a function nor a SciPy constraint.")


def _margins(function: FunctionOfY, lower: ArrayLike, upper: ArrayLike, y: Floats) -> Floats:
    value = np.atleast_1d(np.asarray(function(y), dtype=float))
    limits = np.array([np.broadcast_to(limit, value.shape) for limit in (lower, upper)])
    margins = np.array([value - limits[0], limits[1] - value])
    return np.nan_to_num(margins[np.isfinite(limits)], nan=-1e30)


def _refuse(*_: object) -> NoReturn:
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
    constant = linear = quadratic = property(_refuse, _refuse)
    evaluate_gradient = _refuse
    __slots__ = ("_explicit", "_term")

    def __init__(self, explicit: QuadraticObjective, term: FunctionTerm) -> None:
        self._explicit, self._term = explicit, term

    def evaluate(self, x: ArrayLike | Mapping[int | str, float]) -> float:
        """The objective at a value for each variable."""
        explicit, variables = self._explicit, self._explicit.quadratic_program.variables
        if isinstance(x, Mapping):
            x = [x.get(v.name, x.get(i, 0.0)) for i, v in enumerate(variables)]
        known = np.asarray(x, float)[: self._term.matrix.shape[1]]
        slopes = explicit.linear.to_array() + known @ explicit.quadratic.coefficients
        return float(explicit.constant + slopes @ known + self._term.value(known))

    def __str__(self) -> str:
        return "minimize xᵀA(y)x + b(y)ᵀx + c(y)"


def to_arrays(program: QuadraticProgram) -> ProgramArrays:
    """Linear constraints come first, then quadratic ones. Limits from ±1e20 become infinite."""
    size, objective, functions = program.get_num_vars(), program.objective, None
    if isinstance(program, MixedBinaryProgram):
        # Its own objective may be a stand-in, which stops or warns other packages.
        objective = super(MixedBinaryProgram, program).objective
        if functions := program.functions:
            # The program may have gained variables since.
            known = sparse.eye_array(functions.matrix.shape[1], size, format="csr")
            functions = functions.substitute(known, np.zeros(known.shape[0]))
    constraints = [*program.linear_constraints, *program.quadratic_constraints]
    matrix, pairs = _coefficients([objective, *constraints], size)
    rhs = np.array([constraint.rhs for constraint in constraints], dtype=float)
    is_broken = np.isnan(np.r_[objective.constant * 0, rhs])
    for row in np.flatnonzero(is_broken | ~np.isfinite(abs(matrix).sum(axis=1))):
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


def _coefficients(owners: list[Any], size: int) -> tuple[sparse.csr_array, list[tuple[int, int]]]:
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

    size, pairs = arrays.num_variables, list(zip(*arrays.pairs.T.tolist(), strict=True))
    lines = replace(arrays, costs=arrays.sense * arrays.costs).rows_and_cost()
    terms, values, starts = lines.indices.tolist(), lines.data.tolist(), lines.indptr.tolist()

    def products(row: int) -> ByPair:
        entries = range(starts[row], starts[row + 1])
        return {pairs[terms[e] - size]: values[e] for e in entries if terms[e] >= size}

    def add_linear(linear: LinearExpression, row: int) -> None:
        # Given a dict, upstream would check each index at length.
        for entry in range(starts[row], starts[row + 1]):
            if terms[entry] < size:
                linear.coefficients.setdefault((0, terms[entry]), lines.data[entry])

    set_objective = program.minimize if arrays.sense == 1 else program.maximize
    set_objective(arrays.sense * arrays.constant + 0.0, {}, products(arrays.num_rows))
    add_linear(program.objective.linear, arrays.num_rows)
    sides = []
    for row, (lower, upper) in enumerate(np.transpose(arrays.limits).tolist()):
        own = [("_lower", ">=", lower)] if lower > -np.inf else []
        own += [("_upper", "<=", upper)] if upper < np.inf else []
        own = [("", "==", lower)] if -np.inf < lower == upper < np.inf else own
        sides += [(row, suffix if own[1:] else "", sense, rhs) for suffix, sense, rhs in own]
    names = unique_names([arrays.row_names[row] + suffix for row, suffix, _, _ in sides], "c")
    for (row, _, sense, rhs), name in zip(sides, names, strict=True):
        if quadratic := products(row):
            add_linear(program.quadratic_constraint({}, quadratic, sense, rhs, name).linear, row)
        else:
            add_linear(program.linear_constraint({}, sense, rhs, name).linear, row)


def to_paulis(constant: float, costs: Floats, pairs: Indices) -> tuple[SparsePauliOp, float]:
    """The Ising operator and offset of a QUBO, from the costs of its bits and then of ``pairs``."""
    size = len(costs) - len(pairs)
    linear, couplings = costs[:size], costs[size:] / 4
    fields = -linear / 2 - np.bincount(pairs.ravel(), np.repeat(couplings, 2), minlength=size)
    terms = [("Z", [bit], field) for bit, field in enumerate(fields.tolist()) if field]
    terms += [("ZZ", pairs[k].tolist(), couplings[k]) for k in np.flatnonzero(couplings)]
    operator = SparsePauliOp.from_sparse_list(terms or [("", [], 0.0)], max(size, 1))
    return operator, float(constant + linear.sum() / 2 + couplings.sum())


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
    pairs = np.column_stack(products.coords).astype(np.intp)
    return replace(fixed, functions=None).with_costs_added(constant, costs, pairs)
