"""A first answer, found classically and fast."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.aids.chains import ChainSearch
from qiskit_mbo.problems.evaluation import with_best_continuous
from qiskit_mbo.problems.form.arrays import ProgramArrays, selection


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
