"""The loops across a batch, against NumPy."""

import numpy as np
import pytest

from qiskit_mbo.problems.vectorized import add_penalties, keep_excess, sum_terms


@pytest.mark.parametrize("count", [1, 16, 37])
def test_sums_violations_and_penalties(count):
    rng = np.random.default_rng(count)
    bits, starts = rng.integers(2, size=(6, count), dtype=np.uint8), np.array([0, 9, 9, 20])
    factors, weights = rng.integers(6, size=(20, 2)), rng.normal(size=20)
    terms = bits[factors].prod(axis=1) * weights[:, None]
    sums = sum_terms(bits, starts, factors, weights)
    assert sums == pytest.approx(np.array([part.sum(0) for part in np.split(terms, starts[1:-1])]))

    excess = np.maximum(-1 - sums, sums - 0.5)
    excess[excess <= 0.1] = 0
    assert keep_excess(sums, np.repeat([[-1], [0.5], [0.1]], 3, 1)) == pytest.approx(excess.sum(0))
    assert np.array_equal(sums, excess)

    prices, costs = rng.random((3, 3)), np.ones(count)
    add_penalties(excess, prices, costs)
    added = prices[0] @ (excess > 0) + prices[1] @ excess + prices[2] @ excess**2
    assert costs == pytest.approx(1 + added)
