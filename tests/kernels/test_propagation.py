"""Bound propagation against enumeration and a plain twin."""

from itertools import product

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from qiskit_mbo.algorithms.heuristics.propagation import Domain

SIZE = 5
seeded = settings(max_examples=150, deadline=None, derandomize=True)


def random_rows(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-4, 5, (3, SIZE)) * (rng.random((3, SIZE)) < 0.7) * 1.0
    lower = rng.integers(-1, 1, SIZE) * 1.0
    upper = lower + rng.integers(1, 3, SIZE)
    middle = rows @ rng.integers(lower, upper + 1) + rng.integers(-1, 2, 3)
    room = rng.choice([0, 1, np.inf], (2, 3))
    return rows, middle - room[0], middle + room[1], lower, upper


def plain_twin(rows, floor, ceiling, lower, upper):
    """Drops end values that some row rules out, until none is left to drop."""
    box = np.array([lower, upper])
    while (box[0] <= box[1]).all():
        for column, end in product(range(SIZE), (0, 1)):
            trial = box.copy()
            trial[:, column] = box[end, column]
            least, most = np.sort(rows * trial[:, None], axis=0).sum(axis=2)
            if ((least > ceiling) | (most < floor)).any():
                box[end, column] += 1 - 2 * end
                break
        else:
            return box
    return None


@seeded
@given(st.integers(0, 10**6))
def test_integers_narrow_as_the_twin_does_or_not_at_all(seed):
    rows, *rest = random_rows(seed)
    domain, expected = (
        Domain(sparse.csr_array(rows), rest[:2], rest[2:], np.ones(SIZE, bool)),
        plain_twin(rows, *rest),
    )
    assert domain.propagate() == (expected is not None)
    assert np.array_equal([domain.lower, domain.upper], rest[2:] if expected is None else expected)


@seeded
@given(st.integers(0, 10**6))
def test_no_feasible_point_is_lost_with_continuous_or_unbounded_variables(seed):
    rows, floor, ceiling, lower, upper = random_rows(seed)
    points = np.array(list(product(*map(np.arange, lower, upper + 1))))
    points = points[((points @ rows.T >= floor) & (points @ rows.T <= ceiling)).all(axis=1)]
    lower[0], upper[1] = -np.inf, np.inf
    domain = Domain(sparse.csr_array(rows), (floor, ceiling), (lower, upper), np.arange(SIZE) > 2)
    assert domain.propagate() or not len(points)
    assert ((points >= domain.lower - 1e-9) & (points <= domain.upper + 1e-9)).all()


def test_fixing_follows_the_wish_until_the_rows_forbid_it_and_leaves_some_free():
    rows = sparse.csr_array(np.kron(np.eye(2), np.ones(3)))
    for leave, upper in ((0, [0, 1, 0, 1, 0, 0]), (3, [0, 1, 0, 1, 1, 1])):
        domain = Domain(rows, np.ones((2, 2)), (np.zeros(6), np.ones(6)), np.ones(6, bool))
        domain.fix(np.array([1, 0, 2, 3, 4, 5]), np.ones(6), leave)
        assert domain.upper.tolist() == upper
        assert (domain.lower < domain.upper).sum() == leave
