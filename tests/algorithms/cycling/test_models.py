"""SlackCyclingOptimizer on every kind of model, against enumeration."""

import networkx
import numpy as np
import pytest
from docplex.mp.model import Model
from qiskit_optimization import QuadraticProgram, applications, converters
from qiskit_optimization.algorithms import ADMMOptimizer, ADMMParameters

from qiskit_mbo import (
    DecompositionOptimizer,
    HighsOptimizer,
    InequalityToSlackPenalty,
    SlackCyclingOptimizer,
    UnboundedError,
    from_docplex_mp,
)
from support.controls import CIRCUITS_ONLY
from support.models import enumerated_optimum, knapsack, random_model


def solve(problem, **options):
    program = from_docplex_mp(problem) if isinstance(problem, Model) else problem
    return SlackCyclingOptimizer(seed=0, **options).solve(program)


def stop_at(optimum):
    def callback(entry):
        if entry.best == pytest.approx(optimum, abs=1e-4):
            raise StopIteration

    return callback


def test_200_random_models_match_enumeration():
    matched = 0
    for seed in range(200):
        model = random_model(seed)
        optimum = model.optimum()
        # An answer never gets worse, so only the first runs need go on past the optimum.
        callback = stop_at(optimum) if seed >= 40 and optimum is not None else None
        result = SlackCyclingOptimizer(seed=seed, callback=callback).solve(model.program())
        assert result.fval == pytest.approx(model.value(result.x))
        if result.status.name == "SUCCESS":
            assert model.holds(result.x), seed
            matched += result.fval == pytest.approx(optimum, abs=1e-4)
        else:
            matched += optimum is None
    assert matched >= 198


@pytest.mark.parametrize("options", [{}, CIRCUITS_ONLY, {"slack": "joint", "maxiter": 30}])
def test_an_equality_with_a_continuous_variable(options):
    model = Model()
    v, w, u = model.binary_var("v"), model.binary_var("w"), model.continuous_var(name="u")
    model.minimize(v + w)
    model.add_constraints([v - 2 * w + u == 3, u >= 3.5])
    assert solve(model, **options).x == pytest.approx([0, 1, 5])


def test_a_facility_written_as_an_equality_in_docplex():
    model = Model()
    x = model.binary_var_list(3, name="x")
    cash, collateral = model.continuous_var(lb=-2), model.continuous_var(lb=0)
    model.maximize(sum(x))
    model.add_constraints(
        [
            -x[0] - x[2] >= cash,
            1 + 2 * x[0] + 2 * x[2] >= collateral,
            3 - 2 * x[0] - 2 * x[1] >= 0,
            x[2] - x[1] >= 0,
            2 * x[1] - 2 * x[2] >= 0,
            cash + 2 * collateral == 0,
        ]
    )
    for options in ({}, {"slack": "joint", "cycles": 0, "maxiter": 60}):
        result = solve(model, **options)
        assert (result.x[:3].tolist(), result.num_qubits) == ([0, 1, 1], 3)
        assert result.x[3] + 2 * result.x[4] == pytest.approx(0)


def test_rows_that_always_hold_or_have_no_room_take_no_qubit():
    program = knapsack(4)
    program.linear_constraint({0: 32}, ">=", 0, "idle")
    program.linear_constraint({1: 1, 2: 1}, "<=", 0, "tight")
    result = solve(program, **CIRCUITS_ONLY)
    assert (result.num_qubits, result.fval) == (4, enumerated_optimum(program))
    assert set(result.slacks) == {"limit0", "limit1"}


def test_integers_come_back_in_the_users_variables():
    model = Model()
    n, flag = model.integer_var(-3, 9, "n"), model.integer_var(0, 1, "flag")
    fixed, y = model.integer_var(4, 4, "fixed"), model.continuous_var(0, 2.5, "y")
    model.minimize((n - 5.3) ** 2 - 2 * flag - y + fixed)
    model.add_constraint(n + 3 * flag + y <= 9.5)
    result = solve(model, presolve=False)
    assert result.variables_dict == pytest.approx({"n": 5, "flag": 1, "fixed": 4, "y": 1.5})
    assert result.qubit_names == ["n@0", "n@1", "n@2", "n@3", "flag"]


def test_an_integer_without_bounds_is_solved_or_named():
    program = QuadraticProgram()
    program.integer_var(name="stock")
    program.minimize(linear=[-9], quadratic=[[1]])
    assert solve(program).fval == -20
    program.minimize(linear=[-9], quadratic=[[-1]])
    with pytest.raises(UnboundedError, match="'stock'"):
        solve(program)
    program.linear_constraint([2], "<=", 7)
    assert solve(program).x == [3]


@pytest.mark.parametrize("options", [{}, {"slack": "joint"}, {"ansatz": "qaoa"}])
def test_a_quadratic_constraint_on_binaries(options):
    program = knapsack(6)
    program.quadratic_constraint({0: 1}, {(1, 2): 2, (3, 4): 1, (0, 5): 1}, "<=", 0.5)
    assert solve(program, maxiter=30, **options).fval == enumerated_optimum(program)


def test_a_quadratic_constraint_on_continuous_variables():
    model = Model()
    big, (a, b) = model.binary_var(), model.continuous_var_list(2, lb=-10)
    model.maximize(a + b - big)
    model.add_constraint(a**2 + b**2 <= 2 + 6 * big)
    assert solve(model).x == pytest.approx([1, 2, 2], abs=1e-4)


def test_a_convex_quadratic_objective_over_coupled_variables():
    model = Model()
    x, y = model.binary_var_list(3), model.continuous_var_list(3, lb=-model.infinity)
    model.minimize(sum((y[i] - i - 1) ** 2 + 2 * x[i] for i in range(3)) + y[0] * y[1])
    model.add_constraints(y[i] <= 5 * x[i] for i in range(3))
    model.add_constraint(sum(y) == 4)
    program, values = from_docplex_mp(model), []
    for bits in np.ndindex(2, 2, 2):
        fixed = program.substitute_variables(dict(enumerate(bits)))
        values.append(HighsOptimizer().solve(fixed).fval)
    assert solve(model).fval == pytest.approx(min(v for v in values if v is not None), abs=1e-6)


def test_a_concave_objective_goes_to_the_better_end():
    model = Model()
    x, (a, b) = model.binary_var(), model.continuous_var_list(2, lb=-1, ub=3)
    model.minimize(x - a**2 - b**2)
    model.add_constraint(a + b <= 2 + 4 * x)
    assert solve(model).x == pytest.approx([1, 3, 3], abs=1e-5)


@pytest.mark.parametrize("coupled", [False, True])
def test_an_unbounded_problem_is_reported(coupled):
    model = Model()
    x, a, b = model.binary_var(), model.continuous_var(), model.continuous_var(ub=1)
    model.maximize(a * x + b)
    if coupled:
        model.add_constraint(a - b * x >= 1)
    with pytest.raises(UnboundedError, match="unbounded"):
        solve(model)


def test_an_infeasible_problem_gives_its_least_violating_point():
    program = QuadraticProgram()
    program.binary_var_list(3)
    program.minimize(linear=[1, 1, 1])
    program.linear_constraint([1, 1, 1], ">=", 4.5, "too many")
    result = solve(program)
    assert (result.status.name, result.x.tolist()) == ("INFEASIBLE", [1, 1, 1])
    assert result.violations == {"too many": 1.5}


def test_problems_that_need_no_circuit():
    linear = QuadraticProgram()
    linear.continuous_var_list(2, 0, 3)
    linear.maximize(linear=[1, 2])
    linear.linear_constraint([1, 1], "<=", 4)
    for program, expected in ((linear, 7), (QuadraticProgram(), 0)):
        result = solve(program)
        assert (result.fval, result.num_qubits, result.shots_used) == (expected, 0, 0)
        assert (result.status.name, result.stop_reason) == ("SUCCESS", "no_qubits")


@pytest.mark.parametrize(
    "converter",
    [converters.IntegerToBinary(), converters.QuadraticProgramToQubo(), InequalityToSlackPenalty()],
)
def test_converters_are_applied_and_undone(converter):
    program = QuadraticProgram()
    program.binary_var_list(2)
    program.integer_var(1, 5)
    program.maximize(linear=[3, 5, 2])
    program.linear_constraint([2, 4, 3], "<=", 13)
    result = solve(program, converters=converter)
    assert (len(result.x), result.fval) == (3, enumerated_optimum(program))


def test_it_is_the_qubo_optimizer_of_admm():
    model = Model()
    v, w, t = model.binary_var_list(3)
    u = model.continuous_var()
    model.minimize(v + w + t + 5 * (u - 2) ** 2)
    model.add_constraints([v + 2 * w + t + u <= 3, v + w + t >= 1, v + w == 1])
    settings = ADMMParameters(rho_initial=1001, beta=1000, factor_c=900, maxiter=100, tol=1e-6)
    admm = ADMMOptimizer(qubo_optimizer=SlackCyclingOptimizer(seed=0), params=settings)
    assert admm.solve(from_docplex_mp(model)).x == pytest.approx([1, 0, 0, 2], abs=1e-2)


@pytest.mark.parametrize("kind", [SlackCyclingOptimizer, DecompositionOptimizer])
def test_what_stands_in_the_way_is_named(kind):
    assert kind().get_compatibility_msg(knapsack(3)) == ""
    assert "must be a QuadraticProgram" in kind().get_compatibility_msg(3)


def test_stock_applications_read_the_result():
    def interpreted(application):
        return application.interpret(solve(application.to_quadratic_program()))

    assert interpreted(applications.Knapsack([3, 4, 5, 6, 7], [2, 3, 4, 5, 6], 10)) == [0, 1, 3]
    bins = interpreted(applications.BinPacking([16, 9, 23], 40))
    assert sum(map(bool, bins)) == 2
    assert sorted(item for items in bins for item in items) == [0, 1, 2]
    ring = networkx.cycle_graph(6)
    assert sorted(interpreted(applications.Maxcut(ring))) == [[0, 2, 4], [1, 3, 5]]
    assert interpreted(applications.VertexCover(networkx.star_graph(4))) == [0]
    cities = networkx.complete_graph(5)
    for a, b in cities.edges:
        cities[a][b]["weight"] = 1 if (b - a) in (1, 4) else 5
    tour = interpreted(applications.Tsp(cities))
    assert sum(cities[tour[i - 1]][tour[i]]["weight"] for i in range(5)) == 5
