from itertools import product

import numpy as np
import pytest
from docplex.mp.model import Model
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector
from qiskit_optimization import QuadraticProgram
from scipy import sparse

from qiskit_mbo import InputError, MixedBinaryProgram, UnsupportedModelError, from_docplex_mp
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.mixed_binary_program import to_arrays, to_program
from support.models import random_model, random_point

seeds = st.integers(0, 10**6)


@given(seeds)
def test_the_array_form_agrees_with_the_model(seed):
    model = random_model(seed)
    point = random_point(model, seed)
    first = to_arrays(model.program())
    for arrays in (first, to_arrays(to_program(first))):
        assert arrays.objective(point) == pytest.approx(model.value(point))
        assert arrays.violations(point) == pytest.approx(model.excess(point), abs=2e-6)


@given(seeds)
def test_qubo_at_agrees_with_the_model(seed):
    model = random_model(seed)
    point = random_point(model, seed)
    x, y = np.split(point, [model.num_binary])
    qubo = model.program(MixedBinaryProgram).qubo_at(y)
    assert qubo.get_num_vars() == qubo.get_num_binary_vars() == model.num_binary
    assert qubo.objective.sense.value == model.sign
    assert qubo.objective.evaluate(x) == pytest.approx(model.value(point))
    on_bits = model.rows[:, : model.num_binary].any(axis=1)
    assert qubo.is_feasible(x) == (model.excess(point)[on_bits] <= 2e-6).all()


@given(seeds)
def test_ising_at_has_binary_i_on_qubit_i(seed):
    model = random_model(seed, max_binary=6)
    model.rows, model.senses, model.limits = [], [], []
    point = random_point(model, seed)
    x, y = np.split(point, [model.num_binary])
    operator, offset = model.program(MixedBinaryProgram).ising_at(y)
    state = Statevector.from_label("".join(str(int(bit)) for bit in x[::-1]))
    energy = state.expectation_value(operator).real + offset
    assert energy == pytest.approx(model.sign * model.value(point))


@given(seeds)
def test_each_sample_gets_its_best_y(seed):
    model = random_model(seed, max_binary=3)
    strings = np.array(list(product((0, 1), repeat=model.num_binary)), dtype=np.uint8).T
    evaluation = Evaluator(to_arrays(model.program())).evaluate(strings)
    for bits, cost, violation in zip(strings.T, evaluation.cost, evaluation.violation, strict=True):
        best = model.best_at(bits)
        assert (violation > 0) == (best is None)
        if best is not None:
            assert cost == pytest.approx(model.sign * model.value(best), abs=1e-5)


def test_a_sample_with_no_feasible_y_is_costed_by_its_least_violation():
    program = QuadraticProgram()
    program.binary_var("x")
    program.continuous_var_list(2, 0, 1)
    program.minimize(linear=[0, 1, 1])
    program.linear_constraint([-5, 1, 1], ">=", 0)
    evaluator = Evaluator(to_arrays(program))
    assert evaluator.evaluate(np.array([[0, 1]], dtype=np.uint8)).violation == pytest.approx([0, 3])


def test_feasibility_allows_for_rounding_and_nothing_else():
    program = MixedBinaryProgram()
    program.binary_var_list(2)
    program.linear_constraint([0.1, 0.2], "<=", 0.3, "sum")
    assert program.is_feasible([1, 1])
    assert not any(program.is_feasible(x) for x in ([0.5, 0], [np.nan, 0], [2, 0]))
    program.linear_constraint([10**14, 1], "<=", 10**14, "wide")
    assert program.violations([1, 1]) == {"wide": 1}


def test_wrong_arguments_are_named():
    program = MixedBinaryProgram()
    program.binary_var("x")
    program.continuous_var(name="y")
    program.linear_constraint([1, 1], "<=", 1, "row")
    with pytest.raises(InputError, match="y must be 1 finite"):
        program.qubo_at([1, 2])
    with pytest.raises(UnsupportedModelError, match="'row' holds binaries"):
        program.ising_at([0])
    program.linear_constraint([np.nan, 1], "<=", 1, "broken")
    with pytest.raises(InputError, match="'broken' holds a NaN"):
        program.qubo_at([0])
    program.remove_linear_constraint("broken")
    program.variables[1].upperbound = np.nan
    with pytest.raises(InputError, match="'y' has a bound that is NaN"):
        program.qubo_at([0])


@given(seeds)
def test_a_substitution_keeps_the_cost_and_the_rows(seed):
    rng, arrays = np.random.default_rng(seed), to_arrays(random_model(seed).program())
    size, integral = arrays.num_variables, np.array([True, True, False])
    matrix = sparse.random_array((size, 3), density=0.6, format="csr", rng=rng)
    offset, point = rng.integers(2, size=size) * 1.5, np.array([1, 0, -0.7])
    new = arrays.substitute(
        matrix,
        offset,
        names=np.arange(3),
        lower=integral - 1.0,
        upper=np.ones(3),
        integral=integral,
    )
    old = matrix @ point + offset
    assert new.cost(point) == pytest.approx(arrays.cost(old))
    assert new.activities(point) - new.limits == pytest.approx(
        arrays.activities(old) - arrays.limits
    )


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
def test_reading_a_translated_objective_gives_no_warning_meant_for_other_packages():
    model = Model()
    x, y = model.binary_var_list(2)
    model.set_multi_objective("min", [x, y], priorities=[2, 1])
    assert to_arrays(from_docplex_mp(model)).costs.any()
