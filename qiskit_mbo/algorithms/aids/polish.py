"""Applying repair and local search to the best of a circuit's samples."""

from collections.abc import Callable, Container, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.aids.annealing import Annealer, can_anneal, effort_for
from qiskit_mbo.algorithms.aids.chains import ChainSearch
from qiskit_mbo.algorithms.aids.flips import FlipSearch
from qiskit_mbo.problems.evaluation import Evaluation, Evaluator
from qiskit_mbo.problems.form.bit_strings import distinct_columns

#: Takes strings, their costs, and the number of the start that ends with them, or 0.
Polish = Callable[[Bits, Floats, int], None]


class Search(Protocol):
    """Takes up to ``width`` strings, one in each column, and gives one back for each."""

    width: int

    def repair(self, strings: Bits, start: int) -> Bits: ...

    def improve(self, strings: Bits, start: int) -> Bits: ...


class _Descent:
    def __init__(self, search: ChainSearch | FlipSearch, width: int) -> None:
        self._search, self.width = search, width

    def repair(self, strings: Bits, start: int) -> Bits:
        return np.column_stack([self._search.repair(string) for string in strings.T])

    def improve(self, strings: Bits, start: int) -> Bits:
        return np.column_stack([self._search.improve(string) for string in strings.T])


class Annealing:
    width = 2

    def __init__(
        self,
        evaluator: Evaluator,
        kept: Sequence[int],
        is_late: Callable[[], bool],
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._kept, self._is_late, self._rng = evaluator, kept, is_late, rng

    def repair(self, strings: Bits, start: int) -> Bits:
        return self._walk(strings, start, repairs=True)

    def improve(self, strings: Bits, start: int) -> Bits:
        return self._walk(strings[:, [0, -1]], start, repairs=False)

    def _walk(self, strings: Bits, start: int, *, repairs: bool) -> Bits:
        # The layout changes as tangents are added to it.
        laid, effort = self._evaluator.laid, effort_for(len(strings), start)
        assert laid is not None
        return Annealer(laid, self._kept, self._is_late).walk(
            strings, effort, self._rng, repairs=repairs
        )


def anneals(evaluator: Evaluator, kept: Sequence[int]) -> bool:
    """Whether repair and local search are by annealing."""
    return bool(kept or not evaluator.is_pure) and can_anneal(evaluator)


class Polisher:
    """Repairs and then improves the cheapest distinct strings, with the ``aids`` that are on."""

    def __init__(
        self,
        evaluator: Evaluator,
        kept: Sequence[int],
        aids: Container[str],
        offer: Callable[[Bits, str], Evaluation],
        is_late: Callable[[], bool],
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._kept, self._offer = evaluator, kept, offer
        self._repairs, self._improves = "repair" in aids, "local_search" in aids
        self._is_late, self._rng = is_late, rng

    @cached_property
    def _search(self) -> Search:
        evaluator, kept = self._evaluator, self._kept
        if anneals(evaluator, kept):
            return Annealing(evaluator, kept, self._is_late, self._rng)
        if evaluator.is_pure and ChainSearch.suits(evaluator.arrays):
            return _Descent(ChainSearch(evaluator.arrays), 8)
        return _Descent(FlipSearch(evaluator, kept), 8 if evaluator.is_pure else 1)

    def __call__(self, bits: Bits, costs: Floats, start: int) -> None:
        if not (self._repairs or self._improves):
            return
        distinct, search = distinct_columns(bits)[0], self._search
        chosen = bits[:, distinct[np.argsort(costs[distinct], kind="stable")[: search.width]]]
        evaluation = self._evaluator.evaluate(chosen)
        chosen, broken = evaluation.among(chosen)[0], evaluation.violation > 0
        if self._repairs and broken.any():
            chosen[:, broken] = search.repair(chosen[:, broken], start)
            broken = self._offer(chosen, "repair").violation > 0
        if self._improves and not broken.all():
            self._offer(search.improve(chosen[:, ~broken], start), "local_search")

    def finish(self) -> None:
        pass
