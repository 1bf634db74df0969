"""From an optimizer's result to the best audited answer with its yes-or-no decisions.

Rounding each fraction on its own can starve a transaction that depended on it. A small integer
program over the parts alone finds a rounding that fits, and is classical like the fractions were.
Where the parts are too many for that, chains of changes win back what was lost.
"""

import math
from collections.abc import Iterator

import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs
from qiskit_mbo.settlement.audit.check import audit
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.aids.annealing import won_back
from qiskit_mbo.settlement.model.encodings import WholeUnits
from qiskit_mbo.settlement.model.program import build_model
from qiskit_mbo.settlement.model.rounding import describe_changes, repair, round_down

# Rounding that takes more than this share off a part is worth a second look.
_LOSS = 1e-9
_MAX_FREE_PARTS = 200
_MAX_NODES = 200


def mend(
    batch: Batch, objective: Objective, shares: Floats, why: str, refit_seconds: float = 0.0
) -> tuple[Answer, list[str]]:
    """Round a solver's shares, and repair them if they then fail the audit.

    Args:
        refit_seconds: The time for each attempt to win back what that lost, with other parts.

    Returns:
        The answer, and a sentence on each change beyond rounding down.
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
    if len(batch.divisible) > _MAX_FREE_PARTS:
        yield won_back(batch, objective, rounded, shares, seconds)
        return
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
    model = build_model(
        batch, objective, weights, encoding=WholeUnits(), fixed=~batch.is_divisible, answer=answer
    )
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
