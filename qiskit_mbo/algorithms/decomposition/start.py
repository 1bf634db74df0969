"""A first answer, found classically and fast."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.aids.annealing import Annealer, can_anneal, effort_for
from qiskit_mbo.algorithms.aids.chains import ChainSearch
from qiskit_mbo.algorithms.search.incumbent import best_column
from qiskit_mbo.problems.evaluation import Evaluator, with_best_continuous
from qiskit_mbo.problems.form.arrays import ProgramArrays, selection

_CLOSING = 0.05


def greedy_starts(arrays: ProgramArrays, seconds_left: Clock) -> Iterator[Floats]:
    """Give every variable the value that the objective wants, then undo choices until all fits.

    Where that fails, all low and then all high values are tried in the same way. A bounded
    continuous variable counts as a choice between its bounds.
    """
    spans = arrays.upper - arrays.lower
    chosen = np.flatnonzero(np.isfinite(spans))
    matrix = sparse.csr_array(selection(chosen, arrays.num_variables) * spans[chosen])
    offset = np.where(np.isfinite(spans), arrays.lower, arrays.resting_point())
    zeros, ones = np.zeros(len(chosen)), np.ones(len(chosen))
    choices = arrays.substitute(
        matrix, offset, names=arrays.names[chosen], lower=zeros, upper=ones, integral=ones > 0
    )
    search = ChainSearch(choices) if ChainSearch.suits(choices) else None
    for wanted in (choices.costs[: len(chosen)] < 0, zeros, ones):
        bits = wanted.astype(np.uint8)
        point = matrix @ (search.repair(bits) if search else bits) + offset
        yield point
        yield with_best_continuous(arrays, point, seconds_left)


def locally_improved(arrays: ProgramArrays, point: Floats) -> Floats:
    """A feasible ``point`` after local search over its bits."""
    bits = np.flatnonzero(arrays.integral)
    fixed = arrays.restrict(bits, point)
    improved = point.copy()
    if ChainSearch.suits(fixed):
        improved[bits] = ChainSearch(fixed).improve(point[bits].astype(np.uint8))
    return improved


class WholeSearch:
    """Anneals all bits of a mixed program at once. It leaves one that is too large as it is."""

    def __init__(self, arrays: ProgramArrays, seconds_left: Clock) -> None:
        self._evaluator = evaluator = Evaluator(arrays, seconds_left)
        laid = evaluator.laid if can_anneal(evaluator) else None
        self._annealer = laid and Annealer(arrays, laid, [], lambda: seconds_left() < _CLOSING)

    def __call__(self, point: Floats, turn: int, rng: np.random.Generator) -> Floats:
        evaluator, size = self._evaluator, self._evaluator.num_bits
        if not self._annealer or evaluator.is_late():
            return point
        strings = np.repeat(point[:size, None].astype(np.uint8), 2, axis=1)
        for repairs in (True, False):
            strings = self._annealer.walk(strings, effort_for(size, turn), rng, repairs=repairs)
        evaluation = evaluator.evaluate(strings)
        best = best_column(evaluation.violation, evaluation.cost)
        return evaluator.complete(evaluation.among(strings)[0][:, best])
