import numpy as np
import pytest
from qiskit_optimization import INFINITY, QuadraticProgram

from qiskit_mbo import HighsOptimizer, SlackCyclingOptimizer, UnboundedError
from qiskit_mbo.converters.reduction import bound_integers
from qiskit_mbo.problems.mixed_binary_program import to_arrays, to_program


def two_integers(costs, rows, lower=0):
    program = QuadraticProgram()
    program.integer_var_list(2, lower, INFINITY)
    program.continuous_var(name="flow")
    program.minimize(linear=costs)
    for row in rows:
        program.linear_constraint(*row)
    return program


@pytest.mark.parametrize(
    ("program", "optimum"),
    [
        (two_integers([7, 10, 0], [([30, 45, 0], ">=", 200)]), 47),
        (two_integers([7, 10, 1], [([30, 45, -1], ">=", 0), ([0, 0, 1], ">=", 200)]), 247),
        (two_integers([-1, -1, 0], [([-2, 2, 0], ">=", 1), ([-8, 10, 0], "<=", 13)]), -3),
    ],
    ids=["by cost", "by cost, through a flow", "by two rows at once"],
)
def test_integers_without_an_upper_bound_are_solved(program, optimum):
    assert SlackCyclingOptimizer(seed=0).solve(program).fval == pytest.approx(optimum)


def test_a_square_bounds_its_integer():
    program = two_integers([1, 1, 0], [], lower=-INFINITY)
    program.quadratic_constraint({}, {(0, 0): 1, (1, 1): 2}, "<=", 25)
    bounded = bound_integers(to_arrays(program))
    assert (bounded.lower.tolist(), bounded.upper.tolist()) == ([-5, -3, 0], [5, 3, np.inf])


def test_an_integer_that_gains_without_end_is_named():
    program = two_integers([1, -2, 0], [([1, -1, 0], ">=", 0)])
    with pytest.raises(UnboundedError, match=r"'x\d' went out"):
        SlackCyclingOptimizer(seed=0).solve(program)


def test_the_bounds_found_lose_no_optimum():
    compared = 0
    for seed in range(24):
        rng = np.random.default_rng(seed)
        rows = [(rng.integers(-3, 7, 3), sense, rng.integers(30)) for sense in (">=", ">=", "<=")]
        program = two_integers(rng.integers(0, 6, 3), rows[: 2 + seed % 2], lower=-2)
        bounded = bound_integers(to_arrays(program))
        if np.isfinite(bounded.upper[:2]).all():
            compared += 1
            found = HighsOptimizer().solve(to_program(bounded)).fval
            assert found == pytest.approx(HighsOptimizer().solve(program).fval, abs=1e-5)
    assert compared >= 12
