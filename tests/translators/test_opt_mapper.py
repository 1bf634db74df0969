import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_addon_opt_mapper.converters import SpinToBinary
from qiskit_addon_opt_mapper.problems import OptimizationProblem

from qiskit_mbo import HighsOptimizer, InputError, UnsupportedModelError, from_opt_mapper


@settings(max_examples=8)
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


def test_higher_order_terms_are_refused():
    problem = OptimizationProblem()
    problem.binary_var_list(3)
    problem.higher_order_constraint(higher_order={3: {(0, 1, 2): 1}}, rhs=0, name="cube")
    with pytest.raises(UnsupportedModelError, match=r"'cube'.*degree 3"):
        from_opt_mapper(problem)
    problem.remove_higher_order_constraint("cube")
    problem.minimize(higher_order={3: {(0, 1, 2): 1}})
    with pytest.raises(UnsupportedModelError, match=r"objective.*degree 3"):
        from_opt_mapper(problem)


def test_other_objects_are_refused():
    with pytest.raises(InputError, match="not str"):
        from_opt_mapper("model.lp")
