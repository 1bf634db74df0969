"""The library solvers of continuous programs, against optima that are known in closed form."""

import math

import numpy as np
import pytest
from docplex.mp.model import Model

from qiskit_mbo import MixedBinaryProgram, from_docplex_mp
from qiskit_mbo.problems.form.structure import find_cones
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver, Verdict


def arrays_of(cost, rows, lower=0.0, unit=1.0):
    model = Model()
    x, y, t = (variable * (1 / unit) for variable in model.continuous_var_list(3, lower))
    model.minimize(cost(x, y, t))
    for row in rows(x, y, t):
        model.add_constraint(row)
    return to_arrays(from_docplex_mp(model))


@pytest.mark.parametrize("unit", [1e-4, 1, 1e8])
@pytest.mark.parametrize(
    ("cost", "rows", "optimum"),
    [
        (lambda x, y, t: -3 * x - 4 * y, lambda x, y, t: [(x - 1) ** 2 + y**2 <= 4], -13),
        (lambda x, y, t: t - 2 * x, lambda x, y, t: [x**2 <= t], -1),
        (lambda x, y, t: t, lambda x, y, t: [x**2 + y**2 <= t**2, x + y >= 2], math.sqrt(2)),
        (lambda x, y, t: t + 4 * y, lambda x, y, t: [x**2 <= t * y, x >= 3], 12),
        (lambda x, y, t: x + 9 * y, lambda x, y, t: [x * y >= 4], 12),
        (lambda x, y, t: (x - y) ** 2 - x + 1e8 * t, lambda x, y, t: [y <= 2 + t], -2.25),
    ],
    ids=["ball", "parabola", "cone", "rotated", "hyperbola", "penalty"],
)
def test_convex_programs_are_solved_to_the_last_digits(cost, rows, optimum, unit):
    found = ContinuousSolver(arrays_of(cost, rows, unit=unit)).solve()
    assert (found.status, found.violation) == (Verdict.OPTIMAL, 0)
    assert found.cost == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize(
    ("row", "lower"),
    [
        (lambda x, y, t: x**2 + y**2 <= t**2, -1),
        (lambda x, y, t: x**2 + y**2 >= 1, 0),
        (lambda x, y, t: x * y <= 1, 0),
        (lambda x, y, t: x * y >= t, 0),
        (lambda x, y, t: x**2 == t, 0),
    ],
)
def test_rows_that_are_not_convex_are_no_cones(row, lower):
    assert find_cones(arrays_of(lambda *z: z[0], lambda *z: [row(*z)], lower)).nonconvex.all()


@pytest.mark.parametrize(
    ("cost", "rows"),
    [
        (lambda x, y, t: -x, lambda x, y, t: [x - y <= 1]),
        (lambda x, y, t: (x - y) ** 2 - x, lambda x, y, t: []),
        (lambda x, y, t: t - 2 * x, lambda x, y, t: [x**2 + y**2 <= t**2]),
        (lambda x, y, t: -x, lambda x, y, t: [x**2 <= t]),
        (lambda x, y, t: -t, lambda x, y, t: [x * y == t, y <= 2]),
        (lambda x, y, t: x - x**2, lambda x, y, t: []),
    ],
    ids=["line", "valley", "cone", "parabola", "product", "concave"],
)
def test_unbounded_needs_a_ray_and_a_far_limit_ends_it(cost, rows):
    assert ContinuousSolver(arrays_of(cost, rows)).solve().status is Verdict.UNBOUNDED
    found = ContinuousSolver(arrays_of(cost, lambda *z: [*rows(*z), sum(z) <= 1e11])).solve()
    assert found.status in (Verdict.OPTIMAL, Verdict.FEASIBLE) and found.cost < -1e5


def test_haverly_pooling_reaches_its_global_optimum():
    model = Model()
    a, b, px, py, cx, cy = model.continuous_var_list(6)
    quality = model.continuous_var(1, 3)
    model.add_constraints([a + b == px + py, px + cx <= 100, py + cy <= 200])
    model.add_constraint(quality * (px + py) == 3 * a + b)
    model.add_constraint(quality * px + 2 * cx <= 2.5 * (px + cx))
    model.add_constraint(quality * py + 2 * cy <= 1.5 * (py + cy))
    model.minimize(6 * a + 16 * b + 10 * (cx + cy) - 9 * (px + cx) - 15 * (py + cy))
    found = ContinuousSolver(to_arrays(from_docplex_mp(model))).solve()
    assert (found.status, found.cost) == (Verdict.FEASIBLE, pytest.approx(-400))


@pytest.mark.parametrize("unit", [1e-4, 1, 1e8])
def test_products_with_a_fixed_factor_make_a_linear_program(unit):
    def rows(x, y, t):
        return [t * x + y + t * t <= 10, y * t >= 2]

    arrays = arrays_of(lambda x, y, t: t * y - x, rows, unit=unit)
    lower, upper = np.array([[0, 0, 2], [np.inf, np.inf, 2]]) * unit
    found = ContinuousSolver(arrays).solve(lower, upper)
    assert (found.status, found.cost) == (Verdict.OPTIMAL, pytest.approx(-0.5))


def test_an_infeasible_program_gets_its_least_violation_in_the_users_units():
    arrays = arrays_of(lambda x, y, t: -x, lambda x, y, t: [1000 * (x + y) <= 1000, x + y >= 3])
    found = ContinuousSolver(arrays).solve()
    assert (found.status, found.violation) == (Verdict.INFEASIBLE, pytest.approx(2))


@pytest.mark.parametrize(
    ("function", "status"),
    [(lambda y: -y[0], Verdict.UNBOUNDED), (lambda y: 1 / (1 + y[0]), Verdict.FEASIBLE)],
)
def test_a_function_is_unbounded_only_if_it_keeps_falling(function, status):
    arrays = to_arrays(MixedBinaryProgram.from_functions(1, [(0, np.inf)], constant=function))
    assert ContinuousSolver(arrays).solve(upper=np.array([0, np.inf])).status is status
