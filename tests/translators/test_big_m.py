"""Indicators, semi-continuous variables and SOS sets, with bounds that only rows give."""

import itertools

import numpy as np
import pytest
from docplex.mp.model import Model

from qiskit_mbo import HighsOptimizer, SlackCyclingOptimizer, from_docplex_mp
from qiskit_mbo.problems.mixed_binary_program import to_arrays


@pytest.mark.parametrize(
    "bound",
    [
        lambda m, b, x, y: m.add(x <= 40),
        lambda m, b, x, y: m.add_constraints([x <= 2 * y, y <= 20]),
        lambda m, b, x, y: m.add_constraints([x - y <= 10, 2 * y - x <= 20]),
        lambda m, b, x, y: m.add_indicator(b, x <= 40),
        lambda m, b, x, y: m.add(x <= 40 * b * b),
    ],
    ids=["one row", "a chain", "two rows at once", "the other value", "a product"],
)
def test_an_indicator_takes_the_bound_that_rows_imply(bound):
    for price, expected in ((30, 50), (85, 0)):
        model = Model()
        b, x, y = model.binary_var("b"), model.continuous_var(name="x"), model.continuous_var()
        model.add_indicator(b, x <= 0, active_value=0)
        bound(model, b, x, y)
        model.maximize(2 * x - price * b)
        result = HighsOptimizer().solve(from_docplex_mp(model))
        assert result.fval == pytest.approx(expected, abs=1e-4)


def test_a_row_can_be_bounded_though_its_variables_are_not():
    model = Model()
    b, x, y = model.binary_var(), model.continuous_var(), model.continuous_var()
    model.add_indicator(b, x - y <= 1)
    model.add(x - y <= 10)
    model.maximize(x - y + 8 * b)
    assert HighsOptimizer().solve(from_docplex_mp(model)).fval == pytest.approx(10)


def test_a_bound_too_large_to_subtract_from_is_not_used():
    model = Model()
    b, x = model.binary_var(), model.continuous_var(ub=1e18, name="x")
    model.add_indicator(b, x <= 5)
    model.maximize(x + 100 * b)
    result = HighsOptimizer().solve(from_docplex_mp(model, big_m=1000))
    assert (result.fval, result.assumed_bounds) == (1000, {"x": 1000})
    model.add(x <= 50)
    assert HighsOptimizer().solve(from_docplex_mp(model)).fval == pytest.approx(105)


@pytest.mark.parametrize("kind", [1, 2])
def test_a_set_allows_exactly_the_points_that_it_should(kind):
    model = Model()
    members = [
        model.binary_var(),
        model.continuous_var(-2, 3),
        model.semicontinuous_var(1, 4),
        model.integer_var(-3, 0),
    ]
    places = [2, 0, 3, 1]
    model.add_sos(members, kind, weights=[10 * place - 5 for place in places])
    arrays = to_arrays(from_docplex_mp(model))
    switches = list(itertools.product((0, 1), repeat=arrays.num_variables - 4))
    for point in itertools.product((0, 1), (-2, 0, 3), (0, 1, 4), (-3, 0)):
        used = [place for place, value in zip(places, point, strict=True) if value]
        allowed = max(used, default=0) - min(used, default=0) < kind
        points = np.array([[*point, *setting] for setting in switches], dtype=float).T
        assert arrays.is_feasible(points).any() == allowed


def test_a_piecewise_linear_cost_is_solved_by_circuits():
    model = Model()
    shares = model.continuous_var_list(4)
    model.add_sos2(shares)
    model.add_constraints([model.sum(shares) == 1, model.dot(shares, [0, 10, 20, 30]) == 15])
    model.minimize(model.dot(shares, [0, 8, 12, 13]))
    result = SlackCyclingOptimizer(seed=0).solve(from_docplex_mp(model))
    assert result.x[:4] == pytest.approx([0, 0.5, 0.5, 0], abs=1e-5)


def test_a_derived_big_m_keeps_the_digits_by_which_old_checkpoints_know_their_problem():
    model = Model()
    b, x = model.binary_var("b"), model.continuous_var(name="x")
    model.add(2.5 * x + 30 * b <= 33.5)
    model.add_indicator(b, x <= 0, active_value=0, name="idle")
    assert from_docplex_mp(model).get_linear_constraint("idle").linear["b"] == -13.4000004
