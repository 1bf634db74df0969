"""The local search against its slow twins: the model's own arrays, and enumeration."""

from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import no_deadline
from qiskit_mbo.algorithms.heuristics import local_search
from qiskit_mbo.algorithms.heuristics.local_search import Incidence, LocalSearch
from qiskit_mbo.algorithms.heuristics.moves import WeightedSearch
from qiskit_mbo.problems.form.arrays import ProgramArrays


def program(lower, upper, integral, costs, rows=None, low=(), high=(), pairs=()):
    return ProgramArrays.build(
        names=[f"x{index}" for index in range(len(lower))],
        lower=lower,
        upper=upper,
        integral=integral,
        costs=costs,
        rows=sparse.csr_array((0, len(costs))) if rows is None else rows,
        row_lower=low,
        row_upper=high,
        row_names=[f"r{index}" for index in range(len(low))],
        pairs=pairs,
    )


def binary_program(size, *parts, **named):
    return program(np.zeros(size), np.ones(size), np.ones(size), *parts, **named)


def random_program(seed, size, continuous):
    """Bits, integers, products and every kind of row, around a point that is feasible."""
    rng = np.random.default_rng(seed)
    lower = -rng.integers(2, size=size) * rng.integers(2, size=size)
    upper, count = 1 + rng.integers(3, size=size) // 2, rng.integers(5)
    pairs = np.column_stack(np.triu_indices(size))
    pairs = pairs[rng.random(len(pairs)) < rng.choice([0, 0.2, 1])]
    shape = count, size + len(pairs)
    rows = rng.integers(-3, 4, shape) * (rng.random(shape) < 0.5)
    rows[:, size:] *= rng.random((count, 1)) < 0.3
    point = rng.integers(lower, upper + 1)
    activities = rows @ np.r_[point, point[pairs].prod(axis=1)]
    low = activities - rng.choice([0, 0, 2, np.inf], count)
    high = activities + np.where(np.isinf(low), 1, rng.choice([0, 0, np.inf], count))
    costs = rng.integers(-9, 10, shape[1])
    return program(lower, upper, rng.random(size) >= continuous, costs, rows, low, high, pairs)


def searched(arrays, work, seed=0, calls=1, **options):
    search, rng = LocalSearch(arrays, **options), np.random.default_rng(seed)
    point = arrays.resting_point()
    for _ in range(calls):
        point = search.search(point, work, rng, no_deadline)
    return point


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([1, 6, 20]), st.sampled_from([0, 0.4]))
def test_the_running_totals_are_those_of_the_model(seed, size, continuous):
    arrays, rng = random_program(seed, size, continuous), np.random.default_rng(seed)
    search = WeightedSearch(Incidence(arrays))
    for anneals in (False, True, False):
        search.restart(arrays.resting_point(), seed)
        rates = (local_search.ANNEALING if anneals else local_search.TABU).draw(rng)
        if anneals:
            search.anneal(200_000, rates, Deadline())
        else:
            search.tabu_search(200_000, rates, Deadline())
        best = np.array(search.best)
        assert not arrays.broken_variables(best).any()
        assert (search.best_violation == 0) == arrays.is_feasible(best)
        if not search.best_violation:
            assert search.best_cost == pytest.approx(arrays.cost(best), abs=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_small_integer_programs_are_solved(seed):
    arrays = random_program(seed, 7, 0)
    ranges = map(range, arrays.lower.astype(int), arrays.upper.astype(int) + 1)
    points = np.array(list(product(*ranges)), dtype=float).T
    found = searched(arrays, 0.002, calls=3)
    assert arrays.is_feasible(found)
    assert arrays.cost(found) == arrays.cost(points[:, arrays.is_feasible(points)]).min()


@pytest.mark.parametrize("seed", range(5))
def test_an_assignment_is_solved_through_its_equalities(seed):
    costs, ones = np.random.default_rng(seed).integers(100, size=(12, 12)), np.ones(24)
    rows = np.r_[np.kron(np.eye(12), np.ones(12)), np.kron(np.ones(12), np.eye(12))]
    arrays = binary_program(144, costs.ravel(), rows, ones, ones)
    found = searched(arrays, 0.01, calls=3)
    assert arrays.is_feasible(found)
    assert arrays.cost(found) == costs[linear_sum_assignment(costs)].sum()


@pytest.mark.parametrize("seed", range(5))
def test_a_variable_follows_the_equality_that_defines_it(seed):
    """Least squares over bits, with a free continuous variable for each residual."""
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.normal(size=(4, 10)), rng.normal(size=4)
    lower, upper = np.r_[np.zeros(10), np.full(4, -np.inf)], np.r_[np.ones(10), np.full(4, np.inf)]
    rows, squares = np.c_[matrix, np.eye(4), np.zeros((4, 4))], [(i, i) for i in range(10, 14)]
    costs = np.r_[np.zeros(14), np.ones(4)]
    arrays = program(lower, upper, upper == 1, costs, rows, wanted, wanted, squares)
    residuals = np.array(list(product((0, 1), repeat=10))) @ matrix.T - wanted
    found = searched(arrays, 0.005, calls=3)
    assert arrays.is_feasible(found)
    assert arrays.cost(found) == pytest.approx((residuals**2).sum(axis=1).min(), abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_terms_of_degree_three_are_searched_over_their_bits(seed):
    rng, size = np.random.default_rng(seed), 8
    halves = list(combinations(range(size), 2))
    count = len(halves)
    cubes = [(int(rng.integers(size)), size + index) for index in range(count)]
    rows = np.c_[np.zeros((count, size)), np.eye(count), -np.eye(count), np.zeros((count, count))]
    costs = np.r_[rng.normal(size=size), np.zeros(2 * count), rng.normal(size=count)]
    lower, zeros = np.zeros(size + count), np.zeros(count)
    is_bit = np.arange(size + count) < size
    arrays = program(lower, lower + 1, is_bit, costs, rows, zeros, zeros, halves + cubes)
    bits = np.array(list(product((0.0, 1.0), repeat=size))).T
    found = searched(arrays, 0.002)
    assert len(Incidence(arrays).variables) == size
    assert arrays.is_feasible(found)
    best = arrays.cost(np.r_[bits, bits[np.array(halves)].prod(axis=1)]).min()
    assert arrays.cost(found) == pytest.approx(best)


def test_a_seed_gives_one_answer_and_a_feasible_start_is_kept_if_that_is_all_that_is_asked():
    rng = np.random.default_rng(0)
    arrays = binary_program(300, -rng.random(300), rng.random((5, 300)), [-np.inf] * 5, [30] * 5)
    first, again, other = (searched(arrays, 0.002, seed) for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert not searched(arrays, 1e6, until_feasible=True).any()


def test_the_clock_ends_any_amount_of_work():
    arrays = random_program(0, 20, 0)
    start = arrays.resting_point()
    found = LocalSearch(arrays).search(start, 1e6, np.random.default_rng(0), lambda: 0.01)
    assert not arrays.broken_variables(found).any()


def test_a_row_that_cannot_hold_and_a_cost_without_a_limit_give_finite_points():
    rows = [[0, 0], [1, 0]]
    for low in ([1, 0], [0, 0]):
        arrays = program([0, 0], [1, np.inf], [1, 0], [1, -1], rows, low, [2, 1])
        assert np.isfinite(searched(arrays, 0.005)).all()
