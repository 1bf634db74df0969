"""Local search over all bits at once, where good moves reach further than a window does."""

from functools import cached_property

import numpy as np

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.aids.annealing import can_anneal
from qiskit_mbo.algorithms.aids.polish import Annealing
from qiskit_mbo.algorithms.search.counting import choose_disjoint, counting_rows
from qiskit_mbo.algorithms.search.incumbent import best_column
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.arrays import ProgramArrays

_CLOSING = 0.05
_MAX_COUNTED_BITS = 5000


class WholeSearch:
    """For a program that ``is_coupled``, or most of whose bits are in counting rows."""

    def __init__(self, arrays: ProgramArrays, seconds_left: Clock, *, is_coupled: bool) -> None:
        self._arrays, self._seconds_left = arrays, seconds_left
        size = int(arrays.integral.sum())
        rows = counting_rows(arrays) if size <= _MAX_COUNTED_BITS else []
        kept = choose_disjoint([row for row in rows if row.is_plain], lambda _: True)
        self._kept = [row for each in kept for row in each.rows]
        self.applies = is_coupled or 2 * sum(len(each.count.qubits) for each in kept) > size

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._arrays, self._seconds_left)

    def annealed(self, point: Floats, turn: int, rng: np.random.Generator) -> Floats:
        """``point`` after repair and annealing, unless the program is too large for that."""
        evaluator = self._evaluator
        if evaluator.is_late() or not can_anneal(evaluator):
            return point
        search = Annealing(evaluator, self._kept, lambda: self._seconds_left() < _CLOSING, rng)
        repaired = search.repair(point[: evaluator.num_bits, None].astype(np.uint8), turn)
        strings = search.improve(repaired, turn)
        evaluation = evaluator.evaluate(strings)
        best = best_column(evaluation.violation, evaluation.cost)
        return evaluator.complete(evaluation.among(strings)[0][:, best])
