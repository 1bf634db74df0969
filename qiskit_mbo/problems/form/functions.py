"""The general objective xᵀA(y)x + b(y)ᵀx + c(y), where A, b and c are Python functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError

FunctionOfY = Callable[[Floats], Any]


def margin_function(given: Any) -> FunctionOfY:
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


@dataclass(frozen=True)
class FunctionTerm:
    """The user's functions, as a term of a program's objective.

    The functions see ``(x, y) = matrix @ point + offset``, so the term survives the fixing and
    adding of variables.
    """

    num_binary: int
    quadratic: FunctionOfY | None
    linear: FunctionOfY | None
    constant: FunctionOfY | None
    constraints: tuple[FunctionOfY, ...]
    matrix: sparse.csr_array
    offset: Floats

    def coefficients(self, y: Floats) -> tuple[Floats, Floats, float]:
        """``A(y)``, ``b(y)`` and ``c(y)``."""
        size = self.num_binary
        return (
            _call("quadratic", self.quadratic, y, (size, size)),
            _call("linear", self.linear, y, (size,)),
            float(_call("constant", self.constant, y, ())),
        )

    def value(self, point: Floats) -> float:
        own = self.matrix @ point + self.offset
        x, y = own[: self.num_binary], own[self.num_binary :]
        quadratic, linear, constant = self.coefficients(y)
        return float(x @ quadratic @ x + linear @ x + constant)

    def margins(self, point: Floats) -> Floats:
        """The margins of all function constraints at a point: negative where one is broken."""
        y = (self.matrix @ point + self.offset)[self.num_binary :]
        return np.concatenate([[], *(margins(y) for margins in self.constraints)])

    def violation(self, point: Floats, tolerance: float) -> float:
        """The total by which function constraints are passed, of those passed by over so much."""
        excess = -self.margins(point) if self.constraints else np.zeros(0)
        return float(excess[excess > tolerance].sum())

    def substitute(self, matrix: sparse.csr_array, offset: Floats) -> "FunctionTerm":
        """The same term over ``u``, where the present variables are ``matrix @ u + offset``."""
        return replace(self, matrix=self.matrix @ matrix, offset=self.matrix @ offset + self.offset)


def _call(name: str, function: FunctionOfY | None, y: Floats, shape: tuple[int, ...]) -> Floats:
    if function is None:
        return np.zeros(shape)
    given = function(y.copy())
    value = np.asarray(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    if shape == () and value.size == 1:
        value = value.reshape(())
    if value.shape != shape:
        raise InputError(f"{name}(y) must have shape {shape}, but has shape {value.shape}.")
    if not np.isfinite(value).all():
        raise InputError(f"{name}(y) is not finite at y = {y.tolist()}. Narrow the bounds on y.")
    return value
