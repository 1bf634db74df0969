"""The annealing over bits, with the enumeration of all strings as its plain twin."""

from dataclasses import replace

import numpy as np
import pytest

from qiskit_mbo._types import no_deadline
from qiskit_mbo.algorithms.heuristics.annealing import BendersAnnealer
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from support import mixed

KINDS = {
    "convex": lambda seed: mixed.portfolio(seed, size=9),
    "linear": lambda seed: mixed.transport(seed, 3, 3),
    "concave": mixed.concave,
}


def search(arrays, seed, work=0.005, clock=no_deadline, **options):
    rng = np.random.default_rng(seed)
    annealer = BendersAnnealer(Evaluator(arrays), **options)
    return annealer.search(arrays.resting_point(), work, rng, clock)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_it_goes_from_an_infeasible_start_to_the_best_of_all_strings(kind, seed):
    arrays = to_arrays(KINDS[kind](seed))
    size = int(arrays.integral.sum())
    strings = (np.arange(2**size) >> np.arange(size)[:, None] & 1).astype(np.uint8)
    every, point = Evaluator(arrays).evaluate(strings), search(arrays, seed)
    assert every.violation[0] > 0 and arrays.is_feasible(point)
    assert arrays.cost(point) == pytest.approx(every.cost[every.violation == 0].min())


def test_a_seed_gives_one_answer_and_repair_stops_at_the_first_feasible_string():
    arrays = to_arrays(mixed.transport(0, 12, 12))
    first, again, repaired = (search(arrays, 0, 0.05, until_feasible=k == 2) for k in range(3))
    assert np.array_equal(first, again) and arrays.is_feasible(repaired)
    assert arrays.cost(first) < arrays.cost(repaired)


def test_endless_work_ends_with_the_clock():
    arrays = to_arrays(mixed.transport(0))
    point = search(arrays, 0, np.inf, lambda: 0.05)
    assert not arrays.broken_variables(point).any()


def test_a_program_of_bits_alone():
    arrays = to_arrays(mixed.portfolio(0, most=4))
    arrays = arrays.take_rows(~arrays.mixed_rows).restrict(np.arange(12), np.zeros(24))
    arrays = replace(arrays, costs=-np.arange(12.0))
    assert search(arrays, 0).tolist() == [0] * 8 + [1] * 4
