"""Choosing the parts in whole units, once the yes-or-no decisions are made.

Rounding each fraction on its own can starve a transaction that depended on it. A small integer
program over the parts alone finds a rounding that fits, and is classical like the fractions were.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs
from qiskit_mbo.settlement.batch.assembly import Answer, Batch
from qiskit_mbo.settlement.batch.parts import size_in_steps
from qiskit_mbo.settlement.model.program import build_model

# Steps finer than a millionth are as good as continuous, and only trouble the solver.
_MOST_STEPS = 10**6
_MAX_NODES = 200
_MAX_SECONDS = 5.0


def best_shares(
    batch: Batch, weights: Sequence[float], answer: Answer, free: Sequence[int]
) -> list[float] | None:
    """A share for each transaction: in whole units for the ``free``, else as in ``answer``."""
    count = len(batch.transactions)
    arrays = build_model(batch, weights, fixed=set(range(count)) - set(free), answer=answer).arrays
    steps = np.ones(arrays.num_variables)
    integral = np.zeros(arrays.num_variables, dtype=bool)
    for position in free:
        size = size_in_steps(batch.transactions[position])
        if size.denominator == 1 and size <= _MOST_STEPS:
            steps[position], integral[position] = size, True
    costs = np.where(arrays.lower < arrays.upper, arrays.costs, 0.0) / steps
    highs = silent_highs(mip_max_nodes=_MAX_NODES, time_limit=_MAX_SECONDS, mip_rel_gap=0.0)
    pass_model(
        highs,
        costs=costs * (1e6 / (np.abs(costs).max() or 1.0)),
        lower=arrays.lower * steps,
        upper=arrays.upper * steps,
        rows=arrays.rows @ sparse.diags_array(1 / steps),
        row_lower=arrays.row_lower,
        row_upper=arrays.row_upper,
        integral=integral,
    )
    highs.run()
    solution = highs.getSolution()
    values = np.array(solution.col_value)
    if not solution.value_valid or len(values) != len(steps) or not np.isfinite(values).all():
        return None
    shares: list[float] = (np.where(integral, values.round(), values) / steps)[:count].tolist()
    return shares
