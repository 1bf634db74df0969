import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_optimization import QuadraticProgram

from qiskit_mbo import HighsOptimizer
from qiskit_mbo.converters.presolve import presolve
from qiskit_mbo.converters.reduction import reduce_program
from qiskit_mbo.problems.extraction import to_arrays
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.settlement import generate_batch
from support.models import random_model


def check_reduction(program, expected):
    source = to_arrays(program)
    reduction = reduce_program(source, decide=True, substitute=True, count_alike=True)
    found = HighsOptimizer().solve(to_program(reduction.arrays))
    if expected is None:
        assert found.x is None
        return reduction
    point = reduction.restore(found.x[:, None])[:, 0]
    assert source.is_feasible(point)
    assert source.objective(point) == pytest.approx(expected, abs=1e-4)
    assert found.fval == pytest.approx(expected, abs=1e-4)
    return reduction


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_presolve_keeps_the_optimum_of_random_models(seed):
    model = random_model(seed, max_binary=7)
    check_reduction(model.program(), model.optimum())


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["count", "value"]))
def test_presolve_keeps_the_optimum_that_highs_finds_for_a_batch(seed, rules, objective):
    program = generate_batch(60, seed=seed, rules=rules).to_quadratic_program()
    if objective == "value":
        program.maximize(linear=np.arange(program.get_num_binary_vars()) % 7)
    check_reduction(program, HighsOptimizer().solve(program).fval)


@given(st.integers(-20, 20), st.integers(0, 70))
def test_the_bits_of_an_integer_reach_its_values_and_no_others(lower, span):
    program = QuadraticProgram()
    program.integer_var(lower, lower + span)
    reduction = reduce_program(to_arrays(program), decide=False, substitute=True)
    width = reduction.num_bits
    strings = (np.arange(2**width) >> np.arange(width)[:, None]) & 1
    assert width == span.bit_length()
    assert set(reduction.restore(strings.astype(float))[0]) == set(range(lower, lower + span + 1))
    for value in range(lower, lower + span + 1):
        assert reduction.restore(reduction.project(np.array([value], float))[:, None]) == value


def test_interchangeable_bits_are_counted_and_the_earliest_are_set():
    program = QuadraticProgram()
    program.binary_var_list(1001)
    program.maximize(linear=[1] * 1000 + [300])
    program.linear_constraint([2] * 1000 + [500], "<=", 1301)
    reduction = check_reduction(program, 700)
    assert reduction.num_bits == 11
    scattered = np.r_[np.arange(1000) % 2, 0.0]
    restored = reduction.restore(reduction.project(scattered)[:, None])[:, 0]
    assert restored.tolist() == [1] * 500 + [0] * 501


def test_a_demand_forces_the_binaries_upstream_of_it():
    program = QuadraticProgram()
    program.binary_var_list(["a", "b"], "open_")
    program.continuous_var_list(["a", "b"], name="flow_")
    program.minimize(linear=[1, 1, 0.5, 0.5])
    program.linear_constraint({"flow_b": 1}, ">=", 2.5)
    program.linear_constraint({"flow_a": 1, "flow_b": -1}, "==", 0)
    for arc in "ab":
        program.linear_constraint({f"flow_{arc}": 1, f"open_{arc}": -100}, "<=", 0)
    decided = presolve(to_arrays(program))
    assert decided.lower.tolist() == [1, 1, 0, 0]
