"""Applying repair and local search to the best of a circuit's samples."""

import numpy as np

from .._types import Bits, Floats
from ..problems.bit_strings import distinct_columns
from .run import Run

_CANDIDATES = 8


def polish(run: Run, bits: Bits, costs: Floats) -> None:
    """Repair and then improve the cheapest distinct strings, as far as the settings allow."""
    repairs, improves = run.settings.uses("repair"), run.settings.uses("local_search")
    if not (repairs or improves):
        return
    distinct = distinct_columns(bits)[0]
    count = _CANDIDATES if run.evaluator.is_pure else 1
    chosen = bits[:, distinct[np.argsort(costs[distinct], kind="stable")[:count]]]
    broken = run.evaluator.evaluate(chosen).violation > 0
    if repairs and broken.any():
        for column in np.flatnonzero(broken):
            chosen[:, column] = run.search.repair(chosen[:, column])
        broken = run.offer(chosen, "repair").violation > 0
    if improves and not broken.all():
        improved = [run.search.improve(string) for string in chosen.T[~broken]]
        run.offer(np.column_stack(improved), "local_search")
