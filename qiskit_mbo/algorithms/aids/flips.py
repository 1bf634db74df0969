"""Steepest descent over flips of one or two bits, for any program that can be costed."""

from collections.abc import Sequence

import numpy as np

from qiskit_mbo._types import Bits
from qiskit_mbo.algorithms.search.incumbent import best_column, is_better
from qiskit_mbo.problems.evaluation import Evaluator

_MAX_SWAPS = 2048
_MAX_COSTLY_SWAPS = 256


class FlipSearch:
    """Tries every single flip, and when none helps, swaps of a 1 with a 0, within ``kept`` rows."""

    def __init__(self, evaluator: Evaluator, kept: Sequence[int]) -> None:
        self._evaluator, self._kept = evaluator, list(kept)
        self._max_swaps = _MAX_COSTLY_SWAPS if evaluator.is_costly else _MAX_SWAPS

    def repair(self, bits: Bits) -> Bits:
        """Lower the violation until there is none, or no move helps."""
        return self._descend(bits, until_feasible=True)

    def improve(self, bits: Bits) -> Bits:
        """Lower the cost of a feasible string until no move helps."""
        return self._descend(bits, until_feasible=False)

    def _descend(self, bits: Bits, *, until_feasible: bool) -> Bits:
        bits, standing = self._best(bits[:, None])
        flips = np.eye(len(bits), dtype=np.uint8)
        while (standing[0] or not until_feasible) and not self._evaluator.is_late():
            moved, reached = self._best(bits[:, None] ^ flips)
            if not is_better(*reached, *standing) and 0 < bits.sum() < len(bits):
                moved, reached = self._best(self._swaps(bits))
            if not is_better(*reached, *standing):
                break
            bits, standing = moved, reached
        return bits

    def _swaps(self, bits: Bits) -> Bits:
        ones, zeros = np.flatnonzero(bits), np.flatnonzero(bits == 0)
        total = len(ones) * len(zeros)
        count = min(total, self._max_swaps)
        off, on = np.divmod(np.arange(count) * total // count, len(zeros))
        swapped = np.repeat(bits[:, None], count, axis=1)
        swapped[ones[off], np.arange(count)] = 0
        swapped[zeros[on], np.arange(count)] = 1
        return swapped

    def _best(self, candidates: Bits) -> tuple[Bits, tuple[float, float]]:
        if self._kept:
            arrays = self._evaluator.arrays
            sums = (arrays.rows[self._kept][:, : len(candidates)] @ candidates).T
            allowed = arrays.row_tolerance[self._kept]
            holds = (sums >= arrays.row_lower[self._kept] - allowed) & (
                sums <= arrays.row_upper[self._kept] + allowed
            )
            candidates = candidates[:, holds.sum(axis=1) == holds.sum(axis=1).max()]
        evaluation = self._evaluator.evaluate(candidates)
        column = best_column(evaluation.violation, evaluation.cost)
        standing = evaluation.violation[column], evaluation.cost[column]
        return evaluation.among(candidates)[0][:, column], standing
