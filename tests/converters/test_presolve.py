import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_optimization import QuadraticProgram

from qiskit_mbo import HighsOptimizer, UnsupportedModelError
from qiskit_mbo.converters.reduction import fix_variables, reduce_program
from qiskit_mbo.problems.mixed_binary_program import to_arrays, to_program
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


@settings(max_examples=60)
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
    decided = fix_variables(to_arrays(program), lambda: 1.0)
    assert decided.lower.tolist() == [1, 1, 0, 0]


def whole_transport(seed, is_charged):
    rng, program = np.random.default_rng(seed), QuadraticProgram()
    flows = np.array([flow.name for flow in program.integer_var_list(6, 0, 90, "f")]).reshape(2, 3)
    costs = dict(zip(flows.ravel(), rng.integers(1, 9, 6).tolist(), strict=True))
    for own in flows:
        program.linear_constraint(dict.fromkeys(own, 1), "<=", int(rng.integers(60, 90)))
    for own in flows.T:
        program.linear_constraint(dict.fromkeys(own, 2), "==", 2 * int(rng.integers(10, 40)))
    for flow in flows.ravel() if is_charged else ():
        used = program.binary_var().name
        program.linear_constraint({flow: 1, used: -1000}, "<=", 0)
        costs[used] = int(rng.integers(20, 90))
    program.minimize(linear=costs)
    return program


@pytest.mark.parametrize("seed", range(3))
def test_the_flows_of_a_network_take_no_qubits(seed):
    for is_charged in (False, True):
        program = whole_transport(seed, is_charged)
        reduction = check_reduction(program, HighsOptimizer().solve(program).fval)
        assert reduction.num_bits == 6 * is_charged
    assert reduce_program(to_arrays(program), decide=True, substitute=True, folds=1).num_bits > 30


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_relaxing_implied_integers_keeps_the_optimum(seed):
    rng, program = np.random.default_rng(seed), QuadraticProgram()
    program.integer_var_list(5, 0, 3)
    costs, points = rng.integers(-5, 6, 5), np.array(list(np.ndindex((4,) * 5)))
    program.minimize(linear=costs)
    kept = points[rng.integers(len(points))]
    for _ in range(rng.integers(1, 5)):
        row = rng.choice([0, 1, -1, 2], 5, p=[0.5, 0.3, 0.15, 0.05])
        is_equal, limit = rng.random() < 0.4, row @ kept
        program.linear_constraint(
            row, "==" if is_equal else "<=", limit + (not is_equal) * rng.choice([0, 0, 0, 0.5])
        )
        points = points[points @ row == limit if is_equal else points @ row <= limit]
    check_reduction(program, (points @ costs).min())


def test_an_odd_cycle_is_no_network_and_a_defined_integer_takes_no_qubits():
    program = QuadraticProgram()
    program.integer_var_list(3, 0, 3)
    program.integer_var(0, 100, "total")
    program.maximize(linear={"total": 1})
    for pair in ((0, 1), (1, 2), (0, 2)):
        program.linear_constraint(dict.fromkeys(pair, 1), "<=", 3)
    program.linear_constraint([3, 3, 3, -1], "==", 0)
    assert check_reduction(program, 12).num_bits == 6


def test_the_square_of_a_wide_integer_keeps_its_last_units():
    program = QuadraticProgram()
    program.integer_var(-(10**9), 10**9)
    program.minimize(123457**2, [2 * 123457], [[1]])
    reduction = reduce_program(to_arrays(program), decide=True, substitute=True)
    for step in (-1, 0, 2):
        point = reduction.project(np.array([step - 123457.0]))
        assert reduction.arrays.is_feasible(point)
        assert reduction.arrays.cost(point) == step**2


def test_a_bit_times_a_continuous_variable_in_a_row_becomes_linear():
    program = QuadraticProgram()
    program.binary_var_list(2)
    program.continuous_var_list(2, 0, 5)
    program.maximize(linear=[2, 3, 1, 1])
    program.quadratic_constraint({2: 1, 3: 1}, {(0, 2): 2, (1, 3): 3}, "<=", 8)
    reduction = check_reduction(program, 3 + 5 + 3 / 4)
    assert not reduction.arrays.quadratic_rows.any()
    point = np.array([1, 0, 2, 2.0])
    assert reduction.arrays.is_feasible(reduction.project(point))
    assert reduction.restore(reduction.project(point)[:, None])[:, 0].tolist() == point.tolist()


def test_too_many_products_are_refused_before_they_are_made():
    program = QuadraticProgram()
    program.integer_var_list(152, 0, 2**21 - 1)
    program.minimize(linear=-np.ones(152), quadratic=np.ones((152, 152)))
    with pytest.raises(UnsupportedModelError, match="limit is 5,000,000"):
        reduce_program(to_arrays(program), decide=False, substitute=True)


def test_out_of_time_presolve_stops_early_and_keeps_the_optimum():
    program = QuadraticProgram()
    program.binary_var_list(30)
    program.minimize(linear=[1] * 30)
    program.linear_constraint({0: 1}, ">=", 1)
    for link in range(29):
        program.linear_constraint({link: 1, link + 1: -1}, "<=", 0)
    source, options = to_arrays(program), {"decide": True, "substitute": True}
    late = reduce_program(source, seconds_left=lambda: 0.0, **options)
    assert late.num_bits > 25 and reduce_program(source, **options).num_bits == 0
    assert HighsOptimizer().solve(to_program(late.arrays)).fval == 30
