import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_addon_opt_mapper.converters import SpinToBinary
from qiskit_addon_opt_mapper.problems import OptimizationProblem

from qiskit_mbo import (
    HighsOptimizer,
    InputError,
    SlackCyclingOptimizer,
    UnsupportedModelError,
    from_opt_mapper,
    to_docplex_mp,
)
from qiskit_mbo.problems.form.structure import Polynomial
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from support.sequences import autocorrelation


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_every_point_keeps_its_objective_and_feasibility(seed):
    rng = np.random.default_rng(seed)
    problem = OptimizationProblem()
    problem.spin_var("s")
    problem.binary_var("b")
    problem.spin_var("t")
    problem.integer_var(-1, 1, "i")
    problem.continuous_var(0, 2, "y")

    def numbers(*shape):
        return rng.integers(-4, 5, shape) / 2

    set_objective = problem.maximize if seed % 2 else problem.minimize
    set_objective(constant=1.5, linear=numbers(5), quadratic=numbers(5, 5))
    problem.linear_constraint(numbers(5), "<=", 1)
    problem.quadratic_constraint(numbers(5), numbers(5, 5), ">=", -2)
    program = from_opt_mapper(problem)
    assert program.objective.sense.name == problem.objective.sense.name
    for point in itertools.product((-1, 1), (0, 1), (-1, 1), (-1, 1), (0, 1.5)):
        full = [*point, (1 - point[0]) / 2, (1 - point[2]) / 2]
        assert program.objective.evaluate(full) == problem.objective.evaluate(list(point))
        assert program.is_feasible(full) == problem.is_feasible(list(point))


def test_spins_come_back_as_spins_in_the_addons_convention():
    problem = OptimizationProblem()
    problem.spin_var("s")
    problem.spin_var("t")
    problem.minimize(linear={"s": 1}, quadratic={("s", "t"): 2})
    program = from_opt_mapper(problem)
    result = HighsOptimizer().solve(program)
    assert (result["s"], result["t"], result.fval) == (-1, 1, -3)
    assert program.get_num_binary_vars() == 2
    converter = SpinToBinary()
    converter.convert(problem)
    assert list(converter.interpret(result.x[2:])) == [-1, 1]


def polynomial_problem(seed):
    rng, problem = np.random.default_rng(seed), OptimizationProblem()
    for index in range(7):
        (problem.spin_var if index % 2 else problem.binary_var)(f"v{index}")
    problem.integer_var(0, 2, "n")

    def terms():
        keys = [tuple(rng.integers(7, size=degree).tolist()) for degree in (3, 3, 4, 4, 5)]
        keys.append((*rng.integers(7, size=2).tolist(), 7))
        return {d: {k: int(rng.integers(-5, 6)) for k in keys if len(k) == d} for d in (3, 4, 5)}

    set_objective = problem.maximize if seed % 2 else problem.minimize
    linear, costs, cube = rng.integers(-2, 3, 8), terms(), terms()
    set_objective(linear=linear, higher_order=costs)
    problem.higher_order_constraint(higher_order=cube, sense="<=", rhs=1, name="cube")
    return problem, linear, costs, cube


def total(terms, point):
    entries = (entry for degree in terms.values() for entry in degree.items())
    return sum(value * math.prod(point[index] for index in key) for key, value in entries)


@pytest.mark.parametrize("seed", range(2))
def test_higher_order_terms_match_enumeration_and_take_no_qubit(seed):
    problem, linear, costs, cube = polynomial_problem(seed)
    points = itertools.product(*[(0, 1), (-1, 1)] * 3, (0, 1), (0, 1, 2))
    values = {p: linear @ p + total(costs, p) for p in points if total(cube, p) <= 1}
    optimum = (max if seed % 2 else min)(values.values())
    circuits = SlackCyclingOptimizer(seed=seed, presolve=False).solve(problem)
    assert circuits.num_qubits == 7 + 2
    for result in (circuits, HighsOptimizer().solve(problem)):
        assert values[tuple(result.x)] == result.fval == optimum
    for sample in circuits.samples:
        assert sample.fval == linear @ sample.x + total(costs, sample.x)
    assert circuits.fval == problem.objective.evaluate(circuits.x)


@pytest.mark.parametrize("seed", range(3))
def test_multiplying_out_keeps_the_costs_and_rows(seed):
    arrays = to_arrays(from_opt_mapper(polynomial_problem(seed)[0]))
    polynomial = Polynomial.of(arrays)
    points = np.random.default_rng(seed).integers(
        0, 2 + ~arrays.binary[:, None], (len(arrays.lower), 50)
    )
    points = points.astype(float)
    monomials = np.multiply.reduceat(points[polynomial.factors], polynomial.starts[:-1])
    terms = np.vstack([points, monomials])
    polynomial.products.fill(points)
    np.testing.assert_allclose(arrays.constant + polynomial.costs @ terms, arrays.cost(points))
    np.testing.assert_allclose(polynomial.rows @ terms, arrays.activities(points))


def test_twenty_spins_reach_the_least_autocorrelation_on_twenty_qubits():
    result = SlackCyclingOptimizer(seed=0).solve(autocorrelation(20))
    energy = (np.correlate(result.x, result.x, "full")[20:] ** 2).sum()
    assert (result.fval, energy, result.num_qubits) == (26, 26, 20)


def test_what_cannot_hold_higher_order_terms_names_them():
    problem = OptimizationProblem()
    problem.binary_var_list(3)
    problem.minimize(higher_order={3: {(0, 1, 2): -1}})
    assert HighsOptimizer().solve(to_docplex_mp(from_opt_mapper(problem))).fval == -1
    with pytest.raises(UnsupportedModelError, match="degree three"):
        from_opt_mapper(problem).to_ising()
    problem.continuous_var(0, 1, "y")
    problem.higher_order_constraint(higher_order={3: {(0, 3, 3): 1}}, rhs=0, name="cube")
    with pytest.raises(UnsupportedModelError, match=r"'cube'.*degree 3 in 'y'"):
        from_opt_mapper(problem)


def test_other_objects_are_refused():
    with pytest.raises(InputError, match="not str"):
        from_opt_mapper("model.lp")
