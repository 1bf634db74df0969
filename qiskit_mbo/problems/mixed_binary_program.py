"""The problem class."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit.quantum_info.operators.symplectic import SparsePauliOp
from qiskit_optimization import INFINITY, QiskitOptimizationError, QuadraticProgram
from qiskit_optimization.problems import Constraint, QuadraticObjective, Variable
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems.extraction import (
    FunctionObjective,
    Ising,
    fill_program,
    fix_continuous,
    refuse,
    to_arrays,
)
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.functions import FunctionConstraint, FunctionOfY, FunctionTerm
from qiskit_mbo.problems.form.structure import Products

Linear = Floats | sparse.spmatrix | list[float] | dict[int | str, float] | None
Quadratic = (
    Floats | sparse.spmatrix | list[list[float]] | dict[tuple[int | str, int | str], float] | None
)
ConditionOnY = FunctionOfY | Mapping[str, object] | LinearConstraint | NonlinearConstraint


class MixedBinaryProgram(QuadraticProgram):
    """A ``QuadraticProgram`` over binaries ``x`` and continuous variables ``y``.

    Fixing ``y`` leaves a problem over bits, so only ``x`` takes qubits.

    >>> program = MixedBinaryProgram()
    >>> _ = program.binary_var("x"), program.continuous_var(0, 5, "y")
    >>> program.minimize(linear={"x": 1}, quadratic={("x", "y"): -1})
    >>> print(program.qubo_at([3]).objective)
    minimize -2*x
    """

    def __init__(self, name: str = "") -> None:
        self._function_objective: FunctionObjective | None = None
        super().__init__(name)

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
        if not isinstance(num_binary, int | np.integer) or num_binary < 0:
            raise InputError(f"num_binary must be a whole number from 0, not {num_binary!r}.")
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
        conditions, size = tuple(map(FunctionConstraint.coerce, listed)), program.get_num_vars()
        same, zeros = sparse.eye_array(size, format="csr"), np.zeros(size)
        term = FunctionTerm(int(num_binary), quadratic, linear, constant, conditions, same, zeros)
        program._add_functions(term)
        return program

    def _add_functions(self, term: FunctionTerm) -> None:
        self._function_objective = FunctionObjective(super().objective, term)

    @property
    def functions(self) -> FunctionTerm | None:
        """The functions given to :meth:`from_functions`, or ``None``.

        :meta private:
        """
        return self._function_objective.term if self._function_objective else None

    @property
    def objective(self) -> QuadraticObjective:
        """The objective. With functions in it, it offers only ``sense`` and ``evaluate``."""
        return cast(QuadraticObjective, self._function_objective or super().objective)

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
        ising = Ising.from_qubo(arrays.constant, arrays.costs, arrays.pairs)
        return ising.operator(), ising.offset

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
        if self._function_objective:
            refuse()

    def clear(self) -> None:
        """Remove all variables, constraints and the objective."""
        self._function_objective = None
        super().clear()

    def __repr__(self) -> str:
        if self._function_objective:
            return f"<{type(self).__name__}: {self}>"
        return str(super().__repr__())


def to_program(arrays: ProgramArrays, name: str = "") -> MixedBinaryProgram:
    """The program with these arrays. A ranged row becomes two constraints."""
    program = MixedBinaryProgram(name)
    fill_program(program, arrays)
    if arrays.functions is not None:
        program._add_functions(arrays.functions)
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
