"""A solution of the exported program, as an answer."""

import numpy as np
from qiskit_optimization.algorithms import OptimizationResult

from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.encodings import WholeUnits
from qiskit_mbo.settlement.model.mending import mend
from qiskit_mbo.settlement.model.program import Model, build_model
from qiskit_mbo.settlement.model.rounding import round_down
from qiskit_mbo.settlement.model.search import Outcome

_SOLVER_TOLERANCE = 1e-6


def interpret(batch: Batch, objective: Objective, result: OptimizationResult | Floats) -> Outcome:
    """Round the values, and mend them only if the rounding alone breaks a limit."""
    model = build_model(batch, objective, np.zeros(len(batch.transactions)))
    results = [result] if isinstance(result, OptimizationResult) else []
    values = (
        _own_values(model, objective, result) if isinstance(result, OptimizationResult) else result
    )
    shares = _shares(model, values)
    if (shares[batch.is_divisible] > 0).any() and _nearly_feasible(model, shares):
        answer, adjustments = mend(batch, objective, shares, "to pass the exact audit")
        return Outcome(answer, results, adjustments)
    return Outcome(round_down(batch, shares), results)


def _own_values(model: Model, objective: Objective, result: OptimizationResult) -> Floats | None:
    """The programs that a search solves differ from the exported one in their later variables."""
    batch, count = model.batch, len(model.batch.transactions)
    names = result.variable_names
    if result.x is None or names[:count] != model.arrays.names[:count].tolist():
        return result.x
    if len(names) > model.arrays.num_variables:
        in_units = build_model(batch, objective, np.zeros(count), encoding=WholeUnits())
        return in_units.shares(result.x) if names == in_units.arrays.names.tolist() else result.x
    return result.x[:count]


def _shares(model: Model, values: Floats | None) -> Floats:
    if values is None:
        raise InputError("the result holds no solution")
    batch, count = model.batch, len(model.batch.transactions)
    try:
        point = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("expected a result or an array of numbers; verify() takes ids") from None
    if point.shape not in ((count,), (model.arrays.num_variables,)):
        raise InputError(f"expected a value for each of {count} transactions, not {point.shape}")
    shares = point[:count]
    nearest = np.where(batch.is_divisible, shares.clip(0, 1), shares > 0.5)
    for position in np.flatnonzero(~(np.abs(shares - nearest) <= 10 * _SOLVER_TOLERANCE)):
        expected = "from 0 to 1" if batch.is_divisible[position] else "0 or 1"
        id = batch.transactions.id[position]
        raise InputError(f"the value for {id!r} must be {expected}, not {shares[position]}")
    return shares


def _nearly_feasible(model: Model, shares: Floats) -> bool:
    arrays, point = model.arrays, model.point_at(shares)
    activity = arrays.rows @ point
    allowed = _SOLVER_TOLERANCE * (1 + abs(arrays.rows) @ np.abs(point))
    excess = np.maximum(arrays.row_lower - activity, activity - arrays.row_upper)
    return bool((excess <= allowed).all() and (point <= arrays.upper + 1e-3).all())
