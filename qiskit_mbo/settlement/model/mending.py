"""From an optimizer's result to the best audited answer with its yes-or-no decisions.

Rounding each fraction on its own can starve a transaction that depended on it. A small integer
program over the parts alone finds a rounding that fits, and is classical like the fractions were.
With many parts there is often no such rounding, and chains of changes win back what was lost.
"""

import math
from collections.abc import Iterator

import numpy as np
from qiskit_optimization.algorithms import OptimizationResult

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs
from qiskit_mbo.settlement.audit.check import audit
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.encodings import WholeUnits
from qiskit_mbo.settlement.model.heuristics.annealing import BatchAnnealer
from qiskit_mbo.settlement.model.heuristics.network import build_network
from qiskit_mbo.settlement.model.outcome import Outcome
from qiskit_mbo.settlement.model.program import BatchProgram, build_model
from qiskit_mbo.settlement.model.rounding import describe_changes, repair, round_down

# Rounding that takes more than this share off a part is worth a second look.
_LOSS = 1e-9
_LEAST_PARTS_FOR_CHAINS = 20
_MAX_FREE_PARTS = 200
_MAX_NODES = 200
_SOLVER_TOLERANCE = 1e-6


def mend(
    batch: Batch, objective: Objective, shares: Floats, why: str, refit_seconds: float = 0.0
) -> tuple[Answer, list[str]]:
    """Round a solver's shares, and repair them if they then fail the audit.

    Each attempt to win back what that lost, with other parts, may take ``refit_seconds``. Returns
    the answer, and a sentence on each change beyond rounding down.
    """
    rounded = answer = round_down(batch, shares)
    if audit(batch, rounded).violations:
        answer = repair(batch, objective, rounded, shares)
    lost = batch.is_divisible & (shares - answer.shares() > _LOSS)
    if refit_seconds and batch.divisible and (lost.any() or answer != rounded):
        for refit in _refits(batch, objective, shares, rounded, answer, refit_seconds):
            other = answer if refit is None else mend(batch, objective, refit, "")[0]
            if objective.rank(other) > objective.rank(answer):
                answer, why = other, "to fit the parts into whole units"
    return answer, describe_changes(rounded, answer, why)


def _refits(
    batch: Batch,
    objective: Objective,
    shares: Floats,
    rounded: Answer,
    repaired: Answer,
    seconds: float,
) -> Iterator[Floats | None]:
    if len(batch.divisible) >= _LEAST_PARTS_FOR_CHAINS:
        deadline, network = Deadline(seconds), build_network(batch, objective)
        wanted = np.zeros(len(network.size) + 1)
        wanted[network.item_of] = shares
        annealer = BatchAnnealer(network, np.random.default_rng(0))
        annealer.start_near(network.steps(rounded))
        annealer.win_back(wanted[:-1] * network.size, deadline.seconds_left())
        yield network.answer(annealer.best).shares()
    if len(batch.divisible) <= _MAX_FREE_PARTS:
        # The optimizer's own decisions first; what the repair left of them is the fallback.
        for decisions in [rounded] if rounded == repaired else [rounded, repaired]:
            yield _best_shares(batch, objective, decisions, seconds)


def _best_shares(
    batch: Batch, objective: Objective, answer: Answer, seconds: float
) -> Floats | None:
    """A share for each transaction: in whole units if it has parts, else as in ``answer``."""
    weights, span = objective.ranked_weights
    if not math.isfinite(span):
        return None
    model = build_model(batch, objective, weights, WholeUnits(), None, ~batch.is_divisible, answer)
    arrays = model.arrays
    costs = np.where(arrays.lower < arrays.upper, arrays.costs, 0.0)
    highs = silent_highs(mip_max_nodes=_MAX_NODES, time_limit=seconds, mip_rel_gap=0.0)
    pass_model(
        highs,
        costs=costs * (1e6 / (np.abs(costs).max() or 1.0)),
        lower=arrays.lower,
        upper=arrays.upper,
        rows=arrays.rows,
        row_lower=arrays.row_lower,
        row_upper=arrays.row_upper,
        integral=arrays.integral,
    )
    highs.run()
    solution = highs.getSolution()
    values = np.array(solution.col_value)
    found = solution.value_valid and len(values) == len(costs) and np.isfinite(values).all()
    return model.shares(values) if found else None


def interpret(batch: Batch, objective: Objective, result: OptimizationResult | Floats) -> Outcome:
    """Round the values, and mend them only if the rounding alone breaks a limit."""
    model = build_model(batch, objective, np.zeros(len(batch.transactions)))
    results = [result] if isinstance(result, OptimizationResult) else []
    values = _own_values(model, objective, results[0]) if results else result
    shares = _shares(model, values)
    if (shares[batch.is_divisible] > 0).any() and _nearly_feasible(model, shares):
        answer, adjustments = mend(batch, objective, shares, "to pass the exact audit")
        return Outcome(answer, results, adjustments)
    return Outcome(round_down(batch, shares), results)


def _own_values(
    model: BatchProgram, objective: Objective, result: OptimizationResult
) -> Floats | None:
    """The programs that a search solves differ from the exported one in their later variables."""
    batch, count = model.batch, len(model.batch.transactions)
    names = result.variable_names
    if result.x is None or names[:count] != model.arrays.names[:count].tolist():
        return result.x
    if len(names) > model.arrays.num_variables:
        in_units = build_model(batch, objective, np.zeros(count), encoding=WholeUnits())
        return in_units.shares(result.x) if names == in_units.arrays.names.tolist() else result.x
    return result.x[:count]


def _shares(model: BatchProgram, values: Floats | None) -> Floats:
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


def _nearly_feasible(model: BatchProgram, shares: Floats) -> bool:
    arrays, point = model.arrays, model.point_at(shares)
    activity = arrays.rows @ point
    allowed = _SOLVER_TOLERANCE * (1 + abs(arrays.rows) @ np.abs(point))
    excess = np.maximum(arrays.row_lower - activity, activity - arrays.row_upper)
    return bool((excess <= allowed).all() and (point <= arrays.upper + 1e-3).all())
