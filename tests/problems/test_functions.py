"""The paper's general form, in which A, b and c are Python functions."""

import copy
from itertools import product

import numpy as np
import pytest
from qiskit_optimization import converters, translators
from qiskit_optimization.algorithms import (
    ADMMOptimizer,
    CobylaOptimizer,
    MinimumEigenOptimizer,
    ScipyMilpOptimizer,
)
from qiskit_optimization.minimum_eigensolvers import NumPyMinimumEigensolver
from scipy.optimize import LinearConstraint, NonlinearConstraint

from qiskit_mbo import (
    DecompositionOptimizer,
    HighsOptimizer,
    InputError,
    MixedBinaryProgram,
    SlackCyclingOptimizer,
    UnsupportedModelError,
    to_docplex_mp,
)


def quadratic(y):
    return np.array([[0, np.cos(y[0]), 0], [0, 0, y[0] - 1], [0.5, 0, 0]])


def linear(y):
    return np.array([-np.sin(y[0]), -1.0, 0.3 * y[0] - 1.5])


def constant(y):
    return 0.2 * (y[0] - 2) ** 2


def general(**options):
    return MixedBinaryProgram.from_functions(3, [(0, 4)], quadratic, linear, constant, **options)


def value(x, y):
    return x @ quadratic(y) @ x + linear(y) @ x + constant(y)


def on_a_grid(highest=4.0, allowed=lambda x: True):
    strings = filter(allowed, map(np.array, product((0, 1), repeat=3)))
    return min(value(x, [y]) for x in strings for y in np.linspace(0, highest, 401))


def test_the_objective_evaluates_the_functions():
    objective, expected = general().objective, value(np.array([1, 0, 1]), [1.3])
    assert objective.evaluate([1, 0, 1, 1.3]) == pytest.approx(expected)
    assert objective.evaluate({"x0": 1, 2: 1, "y0": 1.3}) == pytest.approx(expected)


def test_qubo_at_evaluates_the_functions():
    qubo = general().qubo_at([1.3])
    for x in map(np.array, product((0, 1), repeat=3)):
        assert qubo.objective.evaluate(x) == pytest.approx(value(x, [1.3]))


@pytest.mark.parametrize("slack", ["per_sample", "joint"])
def test_both_slack_modes_reach_the_optimum(slack):
    result = SlackCyclingOptimizer(slack=slack, maxiter=40, shots=256, seed=0).solve(general())
    assert result.fval == pytest.approx(on_a_grid(), abs=1e-4)
    assert result.fval == pytest.approx(value(result.x[:3], result.x[3:]))


@pytest.mark.parametrize(
    "form",
    [
        NonlinearConstraint(lambda y: [2 * y[0], y[0]], [1, -np.inf], [np.inf, 3]),
        LinearConstraint([[2], [1]], [1, -np.inf], [np.inf, 3]),
    ],
)
def test_scipys_constraint_objects_are_read(form):
    program = general(constraints=form)
    assert [program.is_feasible([0, 0, 0, y]) for y in (0.4, 0.5, 3, 3.1)] == [0, 1, 1, 0]


@pytest.mark.parametrize("slack", ["per_sample", "joint"])
@pytest.mark.parametrize(
    "form", [lambda y: 0.25 - y[0] ** 2, {"type": "ineq", "fun": lambda y: 0.5 - y}]
)
def test_constraints_on_y_hold(slack, form):
    optimizer = SlackCyclingOptimizer(slack=slack, maxiter=40, shots=256, seed=0)
    assert optimizer.solve(general(constraints=[form])).fval == pytest.approx(
        on_a_grid(0.5), abs=1e-4
    )


def test_ordinary_rows_can_be_added():
    program = general()
    program.linear_constraint({"x0": 1, "x1": 1, "x2": 1}, "==", 1)
    expected = on_a_grid(allowed=lambda x: x.sum() == 1)
    for optimizer in (
        SlackCyclingOptimizer(seed=0),
        SlackCyclingOptimizer(ansatz="qaoa", maxiter=5, seed=0),
        DecompositionOptimizer(max_qubits=2, seed=0),
    ):
        assert optimizer.solve(copy.deepcopy(program)).fval == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "tool",
    [
        MinimumEigenOptimizer(NumPyMinimumEigensolver()).solve,
        ADMMOptimizer().solve,
        ScipyMilpOptimizer().solve,
        CobylaOptimizer().solve,
        HighsOptimizer().solve,
        converters.InequalityToEquality().convert,
        converters.LinearEqualityToPenalty().convert,
        converters.LinearInequalityToPenalty().convert,
        converters.MinimizeToMaximize().convert,
        translators.to_docplex_mp,
        translators.to_ising,
        to_docplex_mp,
        lambda program: program.substitute_variables({"x0": 1}),
        lambda program: program.prettyprint(),
    ],
)
def test_no_other_tool_drops_the_functions(tool):
    with pytest.raises(Exception, match=r"(?i)function|continuous|binary"):
        tool(general())


def test_a_stock_converter_that_has_to_rewrite_the_objective_refuses():
    program = general()
    program.integer_var(0, 3)
    with pytest.raises(UnsupportedModelError, match="from_functions"):
        converters.IntegerToBinary().convert(program)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda y: [1, 2], r"linear\(y\) must have shape \(3,\)"), (lambda y: [np.nan] * 3, "finite")],
)
def test_a_faulty_function_is_named(function, message):
    program = MixedBinaryProgram.from_functions(3, [(0, 1)], linear=function)
    with pytest.raises(InputError, match=message):
        SlackCyclingOptimizer().solve(program)
