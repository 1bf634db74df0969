"""From the values of a circuit's parameters to the angle of each of its gates."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from qiskit_mbo.exceptions import InputError


class AngleMap:
    """Evaluates gate angles, be they numbers, parameters or expressions, without binding."""

    def __init__(self, angles: Sequence[Any], parameters: Iterable[Parameter]) -> None:
        column = {parameter: index for index, parameter in enumerate(parameters)}
        self._constants = np.zeros(len(angles))
        self._expressions = []
        gates, columns = [], []
        for gate, angle in enumerate(angles):
            if isinstance(angle, Parameter):
                gates.append(gate)
                columns.append(column[angle])
            elif isinstance(angle, ParameterExpression):
                uses = {parameter: column[parameter] for parameter in angle.parameters}
                self._expressions.append((gate, angle, uses))
            else:
                self._constants[gate] = angle
        self._gates = np.array(gates, dtype=np.intp)
        self._columns = np.array(columns, dtype=np.intp)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The gate angles for one set of parameter values."""
        angles = self._constants.copy()
        angles[self._gates] = values[self._columns]
        for gate, expression, uses in self._expressions:
            angles[gate] = _evaluate(expression, {p: float(values[c]) for p, c in uses.items()})
        require_finite(angles)
        return angles


def require_finite(angles: np.ndarray) -> None:
    """Refuse NaN and infinite angles, which would give shots without meaning."""
    if not np.isfinite(angles).all():
        raise InputError("A gate angle is NaN or infinite. Check the parameter values.")


def _evaluate(expression: ParameterExpression, values: dict[Parameter, float]) -> float:
    try:
        return float(expression.bind_all(values))
    except (TypeError, ZeroDivisionError) as error:
        raise InputError(f"The angle {expression} has no real value at {values}.") from error
