"""The converter from constraints to penalties with continuous slack."""

import numpy as np
from numpy.typing import ArrayLike
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.converters import QuadraticProgramConverter
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.converters.penalties import (
    Penalty,
    SlackForm,
    add_squares,
    check_penalty,
    dominant_penalties,
    given_penalties,
)
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.assembly import unused_name
from qiskit_mbo.problems.extraction import to_arrays
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.form.arrays import ProgramArrays, selection
from qiskit_mbo.problems.mixed_binary_program import to_program


class InequalityToSlackPenalty(QuadraticProgramConverter):
    """Turns each constraint ``uᵀx + v ≤ 0`` into the penalty ``λ(uᵀx + v + s)²``, with ``s ≥ 0``.

    The slack ``s`` is a continuous variable named ``<constraint>@slack``, placed after the
    program's own, so it takes no qubit and coefficients may be any floats. Equalities are
    penalized with no slack, rows that can never bind are dropped, and constraints on continuous
    variables alone stay constraints. The sense is kept.

    Args:
        penalty: λ for every row, or by constraint name. A row without one gets a λ at which its
            smallest possible violation outweighs the range of the objective.

    >>> program = QuadraticProgram()
    >>> _ = program.binary_var_list(2)
    >>> _ = program.linear_constraint([0.5, 1.5], "<=", 1.75, name="budget")
    >>> converter = InequalityToSlackPenalty(penalty=1000)
    >>> [variable.name for variable in converter.convert(program).variables]
    ['x0', 'x1', 'budget@slack']
    >>> converter.interpret([0, 1, 0.25])
    array([0., 1.])
    """

    def __init__(self, penalty: Penalty = None) -> None:
        check_penalty(penalty)
        self.penalty = penalty
        #: The λ of each penalized constraint in the last conversion.
        self.penalties: dict[str, float] = {}
        self._sizes: tuple[int, int] | None = None

    def convert(self, problem: QuadraticProgram) -> MixedBinaryProgram:
        """The program in penalty form."""
        source = to_arrays(problem)
        check_penalty(self.penalty, set(source.row_names))
        arrays = drop_idle_limits(source)
        form = SlackForm.of(arrays)
        size = arrays.num_variables
        penalized = arrays.take_rows(form.rows)
        for name in penalized.row_names[penalized.quadratic_rows]:
            raise UnsupportedModelError(
                f"Constraint {name!r} is quadratic, so its square has no place in a quadratic "
                "objective. SlackCyclingOptimizer solves the program without this converter."
            )
        weights = given_penalties(self.penalty, list(penalized.row_names))
        weights = np.where(np.isnan(weights), dominant_penalties(penalized), weights)

        slack_rows = np.flatnonzero(form.has_slack)
        slack_columns = selection(slack_rows, len(form.rows)) * form.sign[slack_rows]
        lines = sparse.csr_array(sparse.hstack([penalized.rows[:, :size], slack_columns]))
        kept = arrays.take_rows(np.setdiff1d(np.arange(arrays.num_rows), form.rows))
        widened = _with_slacks(kept, penalized.row_names[slack_rows], form.room[slack_rows])
        self.penalties = dict(zip(penalized.row_names, weights.tolist(), strict=True))
        self._sizes = size, widened.num_variables
        return to_program(add_squares(widened, lines, -form.target, weights), problem.name)

    def interpret(self, x: ArrayLike) -> Floats:
        """The values of the original variables, from those of the converted program."""
        if self._sizes is None:
            raise InputError("Call convert before interpret.")
        own, converted = self._sizes
        point = np.array(x, dtype=float)
        if point.shape != (converted,):
            raise InputError(f"x has shape {point.shape}, but there are {converted} variables.")
        return point[:own]


def _with_slacks(arrays: ProgramArrays, row_names: ArrayLike, room: Floats) -> ProgramArrays:
    names = dict.fromkeys(arrays.names)
    for row_name in np.asarray(row_names):
        names[unused_name(f"{row_name}@slack", names)] = None
    size = arrays.num_variables
    return arrays.substitute(
        sparse.csr_array(sparse.eye_array(size, len(names))),
        np.zeros(size),
        names=np.array(list(names), dtype=object),
        lower=np.r_[arrays.lower, np.zeros(len(room))],
        upper=np.r_[arrays.upper, room],
        integral=np.r_[arrays.integral, np.zeros(len(room), dtype=bool)],
    )
