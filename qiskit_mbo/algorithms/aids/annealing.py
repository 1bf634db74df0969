"""The annealing, as the polisher calls it."""

from collections.abc import Callable, Sequence

import numpy as np

from qiskit_mbo._types import Bits
from qiskit_mbo.algorithms.heuristics import annealing
from qiskit_mbo.problems.evaluation import Evaluator


def effort_for(num_bits: int, start: int) -> float:
    return 0.08 * (min(num_bits, 200) / 100) ** 1.5 * min(start & -start or 0.1, 16)


def can_anneal(evaluator: Evaluator) -> bool:
    return evaluator.can_anneal


class Annealer:
    def __init__(self, laid: Evaluator, kept: Sequence[int], is_late: Callable[[], bool]) -> None:
        self._evaluator, self._is_late = laid, is_late

    def walk(
        self, strings: Bits, effort: float, rng: np.random.Generator, *, repairs: bool
    ) -> Bits:
        evaluator = self._evaluator
        if (key := f"annealer {repairs}") not in vars(evaluator):
            vars(evaluator)[key] = annealing.Annealer(evaluator.arrays, until_feasible=repairs)
        search = vars(evaluator)[key].search
        points = [search(each, effort, rng, evaluator.seconds_left) for each in strings.T]
        return np.array([point[: len(strings)] for point in points], np.uint8).T.copy()
