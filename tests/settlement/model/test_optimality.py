"""The exact solver in whole units, lots and minimum parts, against enumeration."""

import pytest

from qiskit_mbo.algorithms import HighsOptimizer
from qiskit_mbo.settlement import generate_batch
from support.batches import is_allowed, parts_in
from support.coarse import allowed_parts, best_worth, coarse_batch, worth


def assert_allowed(batch, report):
    parts = parts_in(report, batch)
    assert is_allowed(batch, parts)
    assert all(parts.get(t.id, (0, 0)) in list(allowed_parts(t)) for t in batch.transactions)


@pytest.mark.parametrize("seed", range(40))
def test_highs_reaches_and_proves_the_optimum_of_the_batch(seed):
    batch, oldest_first = coarse_batch(seed)
    comparison = batch.compare(batch.verify([]))
    assert comparison.proven_optimal
    for report in (comparison.highs_report, batch.solve(HighsOptimizer())):
        assert_allowed(batch, report)
        assert worth(batch, oldest_first, parts_in(report, batch)) == best_worth(
            batch, oldest_first
        )


def test_a_search_that_is_cut_short_claims_nothing():
    batch = generate_batch(300, seed=0, rules=True, objective="value")
    comparison = batch.compare(batch.verify([]), time_limit=1e-6)
    assert not comparison.proven_optimal
    assert not any(result.proven_optimal for result in comparison.highs_report.results)
