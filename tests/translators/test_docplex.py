import itertools
import operator

import numpy as np
import pytest
from docplex.mp.model import Model
from docplex.mp.solution import SolveSolution
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_optimization import QuadraticProgram

from qiskit_mbo import HighsOptimizer, InputError, MixedBinaryProgram, UnsupportedModelError
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from qiskit_mbo.translators import from_docplex_mp, read_model, to_docplex_mp, to_docplex_solution


def random_model(seed):
    """A model with every kind of constraint, and the values to try for each variable."""
    rng = np.random.default_rng(seed)
    model = Model()
    bits = [model.binary_var("a"), model.binary_var("b")]
    whole = [*bits, model.integer_var(-1, 2, "i"), model.semiinteger_var(2, 3, "n")]
    variables = [*whole, model.semicontinuous_var(1.5, 2.5, "s")]
    if rng.random() < 0.2:
        bits[0].lb = 1
    if rng.random() < 0.2:
        bits[1].ub = 0

    def linear(among, step=1):
        return model.sum(int(rng.integers(-3, 4)) * step * v for v in among) + int(rng.integers(3))

    def product():
        first, second = rng.integers(len(variables), size=2)
        return float(rng.choice([-1.5, 0.5])) * variables[first] * variables[second]

    def compare(left, right):
        return [operator.le, operator.ge, operator.eq][rng.integers(3)](left, right)

    for kind in rng.integers(5, size=2):
        switch, active = bits[rng.integers(2)], int(rng.integers(2))
        if kind == 0:
            model.add(linear(variables, 0.25) <= linear(variables))
        elif kind == 1:
            model.add_range(-1.5, linear(variables, 0.5), 3)
        elif kind == 2:
            model.add(product() + linear(variables) >= product())
        elif kind == 3:
            model.add_indicator(switch, compare(linear(variables, 0.5), 1), active)
        else:
            model.add_equivalence(switch, compare(linear(whole[:3]), 1), active)
    model.set_objective(("min", "max")[seed % 2], linear(variables, 0.1) + product())
    return model, [(0, 1), (0, 1), (-1, 0, 1, 2), (0, 1, 2, 3), (0, 1, 1.5, 2.5, 3)]


def objective_if_allowed(program, names, points):
    """For each point, its objective, or NaN if no setting of the auxiliaries makes it feasible."""
    arrays = to_arrays(program)
    own = [program.variables_index[name] for name in names]
    others = np.setdiff1d(np.arange(arrays.num_variables), own)
    full = np.zeros((arrays.num_variables, len(points)))
    full[own] = np.transpose(points)
    allowed = np.zeros(len(points), dtype=bool)
    for setting in itertools.product((0, 1), repeat=len(others)):
        full[others] = np.reshape(setting, (-1, 1))
        allowed |= arrays.is_feasible(full)
    return np.where(allowed, arrays.objective(full), np.nan)


def docplex_verdict(model, point):
    solution = SolveSolution(model, dict(zip(model.iter_variables(), point, strict=True)))
    # docplex's validation does not look at the bounds of a binary.
    within = all(v.lb <= solution[v] <= v.ub for v in model.iter_binary_vars())
    valid = within and solution.is_valid_solution()
    return solution.get_value(model.objective_expr) if valid else np.nan


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_translation_and_the_way_back_keep_the_meaning(seed):
    model, values = random_model(seed)
    points = list(itertools.product(*values))
    expected = [docplex_verdict(model, point) for point in points]
    program = from_docplex_mp(model)
    assert [variable.name for variable in program.variables[:5]] == list("abins")
    for translated in (program, from_docplex_mp(to_docplex_mp(program))):
        assert translated.objective.sense.value == (1 if model.is_minimized() else -1)
        found = objective_if_allowed(translated, "abins", points)
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_files_exported_by_docplex_have_the_same_optimum(seed, tmp_path):
    model, _ = random_model(seed)
    if model.number_of_quadratic_constraints:
        model.remove_constraints(list(model.iter_quadratic_constraints()))
        a, b, i, _, s = model.iter_variables()
        model.add(2 * a * s - b * i + s <= 2 - a**2)
    a, b, i, n, s = model.iter_variables()
    model.maximize(3 + a * s - 2 * b * i + b**2 + 0.5 * n - s)
    model.export_as_lp(str(tmp_path / "model.lp"))
    direct = HighsOptimizer().solve(from_docplex_mp(model))
    loaded = HighsOptimizer().solve(read_model(tmp_path / "model.lp"))
    assert loaded.fval == pytest.approx(direct.fval)


def best(model):
    return HighsOptimizer().solve(from_docplex_mp(model))


def test_fixed_binaries_stay_fixed_for_stock_tools_too():
    model = Model()
    on, off = model.binary_var("on"), model.binary_var("off")
    on.lb, off.ub = 1, 0
    model.minimize(on - off)
    assert best(model).x.tolist() == [1, 0]
    program = from_docplex_mp(model)
    assert [(row.linear.to_dict(), row.rhs) for row in program.linear_constraints] == [
        ({0: 1}, 1),
        ({1: 1}, 0),
    ]
    assert [(v.lb, v.ub) for v in to_docplex_mp(program).iter_variables()] == [(1, 1), (0, 0)]


def test_infinite_bounds_are_infinite():
    model = Model()
    model.continuous_var(-model.infinity, model.infinity)
    model.integer_var(0, float("inf"))
    arrays = to_arrays(from_docplex_mp(model))
    assert (arrays.lower.tolist(), arrays.upper.tolist()) == ([-np.inf, 0], [np.inf, np.inf])


def test_duplicate_and_missing_names_come_back_in_the_right_variables():
    model = Model()
    variables = [model.integer_var(0, 9, name) for name in ("v", "v", None, "x2", "v_2")]
    semi = model.semicontinuous_var(2, 7, "s")
    model.binary_var("s_on").ub = 0
    for value, variable in enumerate(variables, 1):
        model.add(variable <= value, "same")
    model.maximize(model.sum(variables) + semi)
    result = best(model)
    assert result.variable_names == ["v", "v_3", "x2_2", "x2", "v_2", "s", "s_on", "s_on_2"]
    solution = to_docplex_solution(result, model)
    assert solution.get_values([*variables, semi]) == [1, 2, 3, 4, 5, 7]
    assert solution.objective_value == 22
    assert solution.is_valid_solution()


def test_nearly_equal_coefficients_do_not_cancel():
    model = Model()
    x = model.binary_var("x")
    model.add((10**12 + 1) * x <= 10**12 * x)
    model.maximize(x)
    assert best(model).fval == 0


@pytest.mark.parametrize("where", ["constraint", "lazy", "objective"])
@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda m, a, b, i: m.logical_and(a, b), lambda a, b, i: a and b),
        (lambda m, a, b, i: m.logical_or(a, b), lambda a, b, i: a or b),
        (lambda m, a, b, i: m.logical_not(a), lambda a, b, i: not a),
        (lambda m, a, b, i: (i == 1) + 0, lambda a, b, i: i == 1),
        (lambda m, a, b, i: (i >= 2) | (a + b == 1), lambda a, b, i: i >= 2 or a + b == 1),
    ],
)
def test_logical_expressions_keep_their_truth_table(make, truth, where):
    for point in itertools.product((0, 1), (0, 1), (0, 1, 2)):
        model = Model()
        variables = [model.binary_var("a"), model.binary_var("b"), model.integer_var(0, 2, "i")]
        model.add_constraints(v == value for v, value in zip(variables, point, strict=True))
        expression = make(model, *variables)
        if where == "objective":
            model.maximize(expression)
            assert best(model).fval == truth(*point)
        else:
            (model.add if where == "constraint" else model.add_lazy_constraint)(expression >= 1)
            assert (best(model).x is not None) == truth(*point)


def test_not_equal_and_if_then():
    model = Model()
    i, y = model.integer_var(0, 3, "i"), model.continuous_var(0, 10, "y")
    model.add(i != 3)
    model.add_if_then(i >= 2, y <= 8.5)
    model.maximize(2 * i + y)
    assert best(model).x[:2].tolist() == [2, 8.5]


def test_an_indicator_needs_only_the_bound_on_its_own_side():
    model = Model()
    b, y = model.binary_var("b"), model.continuous_var(name="y")
    model.add_indicator(b, y >= 3)
    model.minimize(y - 5 * b)
    assert best(model).x.tolist() == [1, 3]


def test_empty_models_and_bare_objectives():
    assert best(Model()).fval == 0
    model = Model()
    y = model.continuous_var(1, 2)
    model.maximize(y)
    assert best(model).fval == 2
    assert model.objective_expr.to_string() == y.to_string()
    model.maximize(7)
    assert best(model).fval == 7


def test_export_is_silent_and_keeps_rows_without_variables(capfd):
    program = QuadraticProgram()
    program.binary_var("1 odd")
    program.linear_constraint({}, ">=", 1, "never true")
    program.linear_constraint({0: 1}, "<=", 1e30, "same")
    program.quadratic_constraint({0: 1}, {}, "<=", 1, "same")
    model = to_docplex_mp(program)
    assert model.number_of_constraints == 3
    assert best(model).stop_reason == "infeasible"
    assert capfd.readouterr() == ("", "")


def test_functions_are_not_exported():
    program = MixedBinaryProgram.from_functions(1, [(0, 1)], linear=lambda y: y)
    with pytest.raises(UnsupportedModelError, match="from_functions"):
        to_docplex_mp(program)


def test_a_result_must_fit_the_model():
    model, other = Model(), Model()
    model.binary_var("x")
    other.binary_var("z")
    with pytest.raises(InputError, match="another model"):
        to_docplex_solution(best(model), other)
    other.binary_var("w")
    with pytest.raises(InputError, match="the model has 2"):
        to_docplex_solution(best(model), other)
