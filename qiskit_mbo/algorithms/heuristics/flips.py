"""Steepest descent over flips of one or two bits, for objectives that are Python functions."""

import numpy as np

from qiskit_mbo._types import Bits, Clock, Floats
from qiskit_mbo.algorithms.search.incumbent import best_column, is_better
from qiskit_mbo.problems.evaluation import Evaluator

# The swaps tried at a local minimum, and where each one costs a numerical solve.
_MAX_SWAPS = 2048
_MAX_COSTLY_SWAPS = 256


class FlipSearch:
    """A :class:`Heuristic` that tries every flip, and when none helps, swaps of a 1 with a 0.

    It calls the ``evaluator``, so no other thread may use that meanwhile.
    """

    def __init__(self, evaluator: Evaluator, *, until_feasible: bool = False) -> None:
        self._evaluator, self._until_feasible = evaluator, until_feasible
        self._max_swaps = _MAX_COSTLY_SWAPS if evaluator.is_costly else _MAX_SWAPS

    def search(
        self, start: Floats, work: float, rng: np.random.Generator, seconds_left: Clock
    ) -> Floats:
        size = self._evaluator.num_bits
        bits, standing = self._best(np.round(start[:size, None]).astype(np.uint8))
        flips = np.eye(size, dtype=np.uint8)
        while size and (standing[0] or not self._until_feasible) and seconds_left() > 0:
            moved, reached = self._best(bits[:, None] ^ flips)
            if not is_better(*reached, *standing) and 0 < bits.sum() < size:
                moved, reached = self._best(self._swaps(bits, rng))
            if not is_better(*reached, *standing):
                break
            bits, standing = moved, reached
        return np.r_[bits, start[size:]].astype(float)

    def _swaps(self, bits: Bits, rng: np.random.Generator) -> Bits:
        ones, zeros = np.flatnonzero(bits), np.flatnonzero(bits == 0)
        total = len(ones) * len(zeros)
        count = min(total, self._max_swaps)
        off, on = np.divmod(rng.choice(total, count, replace=False), len(zeros))
        swapped = np.repeat(bits[:, None], count, axis=1)
        swapped[ones[off], np.arange(count)] = 0
        swapped[zeros[on], np.arange(count)] = 1
        return swapped

    def _best(self, candidates: Bits) -> tuple[Bits, tuple[float, float]]:
        evaluation = self._evaluator.evaluate(candidates)
        column = best_column(evaluation.violation, evaluation.cost)
        standing = evaluation.violation[column], evaluation.cost[column]
        return evaluation.among(candidates)[0][:, column], standing
