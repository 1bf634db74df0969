"""An objective with Python functions in it, which refuses to pose as a quadratic one."""

from typing import Any, NoReturn

import numpy as np
from qiskit_optimization.problems import QuadraticObjective

from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems.form.functions import FunctionTerm


def refuse(*_: Any) -> NoReturn:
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

    def evaluate(self, x: Any) -> float:
        """The objective at a value for each variable."""
        program = self.explicit_part.quadratic_program
        if isinstance(x, dict):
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
