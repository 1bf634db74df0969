"""Applying repair and local search to the best of a circuit's samples."""

from collections.abc import Callable, Container
from functools import cached_property

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.aids.chains import ChainSearch
from qiskit_mbo.algorithms.aids.flips import FlipSearch
from qiskit_mbo.problems.evaluation import Evaluation, Evaluator
from qiskit_mbo.problems.form.bit_strings import distinct_columns

Polish = Callable[[Bits, Floats], None]

_CANDIDATES = 8


class Polisher:
    """Repairs and then improves the cheapest distinct strings, with the ``aids`` that are on."""

    def __init__(
        self, evaluator: Evaluator, offer: Callable[[Bits, str], Evaluation], aids: Container[str]
    ) -> None:
        self._evaluator, self._offer = evaluator, offer
        self._repairs, self._improves = "repair" in aids, "local_search" in aids

    @cached_property
    def _search(self) -> ChainSearch | FlipSearch:
        evaluator = self._evaluator
        if evaluator.is_pure and ChainSearch.suits(evaluator.arrays):
            return ChainSearch(evaluator.arrays)
        return FlipSearch(evaluator)

    def __call__(self, bits: Bits, costs: Floats) -> None:
        if not (self._repairs or self._improves):
            return
        distinct = distinct_columns(bits)[0]
        count = _CANDIDATES if self._evaluator.is_pure else 1
        chosen = bits[:, distinct[np.argsort(costs[distinct], kind="stable")[:count]]]
        broken = self._evaluator.evaluate(chosen).violation > 0
        if self._repairs and broken.any():
            for column in np.flatnonzero(broken):
                chosen[:, column] = self._search.repair(chosen[:, column])
            broken = self._offer(chosen, "repair").violation > 0
        if self._improves and not broken.all():
            improved = [self._search.improve(string) for string in chosen.T[~broken]]
            self._offer(np.column_stack(improved), "local_search")
