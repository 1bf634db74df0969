"""What a docplex script expects around its solve: default bounds, starts and the solution."""

import copy
import itertools
import pickle

import pytest
from docplex.mp.model import Model
from docplex.mp.solution import SolveSolution
from qiskit_optimization.algorithms import ScipyMilpOptimizer

from qiskit_mbo import (
    DecompositionOptimizer,
    HighsOptimizer,
    InputError,
    MixedBinaryResult,
    SlackCyclingOptimizer,
    UnboundedError,
    from_docplex_mp,
    to_docplex_solution,
)
from qiskit_mbo.algorithms.search import solving

both = pytest.mark.parametrize(
    "optimizer", [HighsOptimizer(), SlackCyclingOptimizer(seed=0)], ids=["highs", "circuits"]
)


def crates():
    """Ship 410 kg in large and small crates, all with docplex's default bounds."""
    model = Model("crates")
    large, small = model.integer_var(name="large"), model.integer_var(name="small")
    model.add(55 * large + 20 * small >= 410, "load")
    model.minimize(70 * large + 31 * small)
    return model, large, small


def cheapest(cost, allowed=lambda large, small: True):
    pairs = [(a, b) for a in range(40) for b in range(40) if 55 * a + 20 * b >= 410]
    return min(cost(*pair) for pair in pairs if allowed(*pair))


def price(large, small):
    return 70 * large + 31 * small


@both
def test_logic_on_default_bounds_assumes_nothing(optimizer):
    model, large, small = crates()
    model.add(model.if_then(large >= 4, small >= 9))
    model.add(large != 3)
    model.add_user_cut_constraint(large + small >= 8)
    result = optimizer.solve(model)
    assert result.fval == cheapest(price, lambda a, b: a != 3 and (a < 4 or b >= 9))
    assert not result.assumed_bounds and getattr(result, "proven_optimal", True)


def test_squares_are_bounded_by_the_first_feasible_point():
    model, large, small = crates()
    model.minimize(9 * (large - 2) ** 2 + small**2 + large * small)
    result = SlackCyclingOptimizer(seed=0).solve(model)
    assert result.fval == cheapest(lambda a, b: 9 * (a - 2) ** 2 + b * b + a * b)
    assert not result.assumed_bounds


def far_away():
    """Each row hides the size of the optimum, 9³, from any guess that follows two of them."""
    model = Model()
    x, on = model.integer_var_list(5, name="x"), model.binary_var("on")
    model.add_indicator(on, x[0] <= 1)
    model.add_indicator(on, x[4] <= 0, active_value=0)
    model.add_constraints(x[i + 1] <= 9 * x[i] for i in range(4))
    model.maximize(x[4])
    return model


def test_a_range_widens_while_the_answer_presses_on_it():
    program = from_docplex_mp(far_away())
    result = HighsOptimizer().solve(program)
    assert result.fval == 9**4 and program.is_feasible(result.x)
    assert result.assumed_bounds["x_4"] > 2 * 9**4
    assert (result.stop_reason, result.bound) == ("finished", float("inf"))


def test_the_solves_of_one_call_share_the_caps(tmp_path):
    optimizer = SlackCyclingOptimizer(seed=0, max_jobs=24, shots=64)
    plan, result = optimizer.dry_run(far_away()), optimizer.solve(far_away())
    assert result.jobs_used <= plan.jobs <= 24
    assert result.assumed_bounds and "assumed" in str(result)
    result.save(tmp_path / "result.json")
    assert MixedBinaryResult.load(tmp_path / "result.json").assumed_bounds == result.assumed_bounds


@pytest.mark.parametrize("name", ["big_m", "indicator_big_m"])
def test_a_given_bound_does_not_widen(name):
    result = HighsOptimizer().solve(from_docplex_mp(far_away(), **{name: 100}))
    assert (result.fval, result.assumed_bounds["x_4"]) == (100, 100)
    with pytest.raises(InputError, match="positive number"):
        from_docplex_mp(far_away(), **{name: -1})


def test_a_gain_without_end_is_named():
    model = Model()
    sold = model.semicontinuous_var(2, name="sold")
    model.maximize(sold)
    with pytest.raises(UnboundedError, match="'sold'"):
        HighsOptimizer().solve(model)


def test_other_packages_are_warned_of_what_they_cannot_see():
    with pytest.warns(UserWarning, match="big-M of 'indicator4' is a guess"):
        ScipyMilpOptimizer().solve(from_docplex_mp(far_away()))


@both
@pytest.mark.filterwarnings("error:Only the optimizers")
def test_our_own_optimizers_draw_no_such_warning(optimizer):
    model, large, small = crates()
    model.add(model.if_then(large >= 4, small >= 9))
    assert optimizer.solve(model).fval == cheapest(price, lambda a, b: a < 4 or b >= 9)


def test_convex_uses_take_no_qubit():
    model = Model()
    x, y = model.continuous_var(-9, name="x"), model.continuous_var(name="y")
    total, tariff = model.continuous_var(name="total"), model.piecewise(1, [(0, 0), (4, 4)], 3)
    model.add(total == model.abs(x - 3) + model.max(model.abs(y - 8), x))
    model.add(model.min(x, y) >= 1)
    model.minimize(2 * total + tariff(y) + model.max(0, y - 9) ** 2)
    result = SlackCyclingOptimizer(seed=0).solve(model)
    assert (result.num_qubits, result.fval) == (0, pytest.approx(12))


@both
def test_a_jump_is_a_fixed_charge(optimizer):
    model, large, small = crates()
    charge = model.piecewise(0, [(0, 0), (0, 200), (5, 450)], 20)
    model.minimize(charge(large) + 31 * small)
    expected = cheapest(lambda a, b: (a and 200 + 50 * min(a, 5) + 20 * max(a - 5, 0)) + 31 * b)
    assert optimizer.solve(model).fval == pytest.approx(expected)


@both
@pytest.mark.parametrize(("absolute", "relative"), [(0, 0), (25, 0), (0, 0.1)])
def test_priorities_weights_and_tolerances(optimizer, absolute, relative):
    model, large, small = crates()
    parts = [large, 35 * large, small]
    model.set_multi_objective(
        "min", parts, [1, 2, 2], [1, 2, 31], [0, absolute, absolute], [0, relative, relative]
    )
    limit = cheapest(price) + max(absolute, relative * cheapest(price))
    result = optimizer.solve(model)
    assert result["large"] == cheapest(lambda a, b: a, lambda a, b: price(a, b) <= limit)
    assert result.objective_values == [price(*result.x), result["large"]]
    assert result.fval <= limit
    to_docplex_solution(result, model)
    assert model.multi_objective_values == [result["large"], 35 * result["large"], result["small"]]


def test_the_rest_of_a_script_runs_unchanged(capsys):
    model, large, small = crates()
    model.add_kpi(model.max(large, 2 * small), "widest")
    model.add_kpi(model.abs(large - small), "spread")
    solution = to_docplex_solution(HighsOptimizer().solve(model), model)
    assert solution is model.solution and solution.is_valid_solution()
    assert (large.solution_value, solution[small], model.objective_value) == (6, 4, 544)
    assert model.kpis_as_dict() == {"widest": 8, "spread": 2}
    assert (model.solve_details.status, solution.solve_status.name) == (
        "optimal",
        "OPTIMAL_SOLUTION",
    )
    model.print_solution()
    model.report()
    printed = capsys.readouterr().out
    assert "large=6" in printed and "objective = 544" in printed

    model.add(small <= 3)
    to_docplex_solution(HighsOptimizer().solve(model), model)
    assert model.objective_value == cheapest(price, lambda a, b: b <= 3) == 552
    assert model.get_constraint_by_name("load").slack_value == -15


@both
def test_an_infeasible_model_is_false_and_names_what_breaks(optimizer):
    model, large, small = crates()
    to_docplex_solution(HighsOptimizer().solve(model), model)
    large.ub, small.ub = 5, 2
    spare = model.binary_var("spare")
    model.add_range(3, spare + small * 0.5, 9, "window")
    model.add(2 * spare >= 7)
    result = optimizer.solve(model)
    assert to_docplex_solution(result, model) is None and model.solution is None
    assert result.violations == {"load": 95, "window": 1, "2spare >= 7": 5}


def needle():
    """Random bits all but never keep these rows, whose switches the user does not see."""
    model = Model()
    x = model.integer_var_list(8, 0, 200, name="x")
    spare = model.semicontinuous_var(3, 9, name="spare")
    for a, b in itertools.pairwise(x):
        model.add(a != b)
        model.add(model.abs(a - b) == 17)
    model.maximize(model.sum(x) + spare)
    return model, {v: 200 - 17 * (i % 2) for i, v in enumerate(x)} | {spare: 9}


@pytest.mark.parametrize(
    "kind", ["variables", "names", "solution", "own", "partial", "result", "list"]
)
def test_the_answer_is_no_worse_than_a_start_of_any_kind(kind):
    model, values = needle()
    start = {
        "variables": values,
        "names": {variable.name: value for variable, value in values.items()},
        "list": list(values.values()),
        "solution": SolveSolution(model, values),
        "partial": dict(list(values.items())[:7]),
        "result": HighsOptimizer().solve(model) if kind == "result" else None,
    }.get(kind)
    if kind == "own":
        model.add_mip_start(SolveSolution(model, values))
    off = dict.fromkeys(["repair", "local_search", "warm_start"], False)
    result = SlackCyclingOptimizer(seed=0, maxiter=1, shots=4, cycles=0, **off).solve(model, start)
    assert result.status.name == "SUCCESS" and result.found_by == "initial_solution"
    assert result.fval >= sum(values.values()) - 9 * (kind in ("partial", "own")) - 1e-6


def test_a_start_for_another_model_is_refused():
    with pytest.raises(InputError, match="names 'stranger'"):
        HighsOptimizer().solve(crates()[0], {Model().binary_var("stranger"): 1})


def test_a_model_a_path_and_a_copied_program_are_solved_alike(tmp_path):
    model, large, small = crates()
    model.add(model.abs(large - small) >= 3)
    model.export_as_lp(str(tmp_path / "crates.lp"))
    program, expected = from_docplex_mp(model), cheapest(price, lambda a, b: abs(a - b) >= 3)
    copies = [model.clone(), copy.deepcopy(program), pickle.loads(pickle.dumps(program))]
    for problem in (tmp_path / "crates.lp", *copies):
        assert HighsOptimizer().solve(problem).fval == expected
    assert DecompositionOptimizer(seed=0).solve(model).fval == expected
    assert DecompositionOptimizer().dry_run(model).num_qubits > 0


def test_ctrl_c_between_priorities_keeps_the_answer(monkeypatch):
    model, large, small = crates()
    model.minimize_static_lex([price(large, small), large])

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(solving, "next_priority", interrupt)
    result = HighsOptimizer().solve(model)
    assert (result.fval, result.stop_reason) == (cheapest(price), "interrupted")


def test_priorities_that_need_no_wider_range_use_all_of_the_caps():
    model, large, small = crates()
    model.minimize_static_lex([price(large, small), -large], abstols=[25, 0])
    assert SlackCyclingOptimizer(max_jobs=2, shots=64).dry_run(model).jobs == 2


def test_a_run_with_priorities_resumes_from_its_checkpoints(tmp_path):
    model, large, small = crates()
    model.minimize_static_lex([price(large, small), large], abstols=[25, 0])
    optimizer = SlackCyclingOptimizer(seed=0, checkpoint=tmp_path / "run.json")
    first, again = optimizer.solve(model), optimizer.solve(model)
    assert (again.objective_values, again.shots_used) == (first.objective_values, first.shots_used)
    assert [answer.fval for answer in first.pool(3)] == [price(*each.x) for each in first.pool(3)]
