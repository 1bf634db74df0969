from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import ScipyMilpOptimizer

from qiskit_mbo import DecompositionOptimizer, HighsOptimizer, InputError, SlackCyclingOptimizer
from qiskit_mbo.settlement import Account, Transaction, TransactionSettlement, generate_batch
from support.controls import stop_after
from support.models import knapsack, random_model


class Watched(HighsOptimizer):
    """An inner optimizer that keeps the windows it is given."""

    def __init__(self):
        super().__init__()
        self.windows = []

    def solve(self, problem, initial_solution=None):
        self.windows.append((problem, initial_solution))
        return super().solve(problem, initial_solution)


class Reckless(HighsOptimizer):
    """An inner optimizer that sets everything to 1, whatever the rows say."""

    def solve(self, problem, initial_solution=None):
        free = QuadraticProgram()
        free.binary_var_list(problem.get_num_vars())
        free.maximize(linear=np.ones(problem.get_num_vars()))
        return super().solve(free)


@pytest.mark.parametrize("objective", ["count", "value"])
def test_windows_come_near_the_optimum_and_the_gains_add_up(objective):
    program = generate_batch(300, seed=0, objective=objective).to_quadratic_program()
    result = DecompositionOptimizer(max_qubits=96, seed=0, callback=stop_after(16)).solve(program)
    assert result.fval >= 0.99 * HighsOptimizer().solve(program).fval
    assert program.is_feasible(result.x)
    assert 0 < result.num_qubits <= 96
    gains = [part.gain for name, part in result.contributions.items() if "/" not in name]
    assert sum(gains) == pytest.approx(result.fval)
    assert result.strategy.decomposition == "windows"
    assert result.pool(2)[0].fval == pytest.approx(result.fval)
    assert result.contributions["presolve"].qubits_saved > 0
    assert all(a.best <= b.best for a, b in pairwise(result.history))


def test_a_narrow_circuit_does_not_limit_the_heuristics():
    """The best cut of a grid takes every edge, and windows of four bits cannot reach it."""
    program, edges = QuadraticProgram(), list(nx.grid_2d_graph(14, 14).edges)
    program.binary_var_list(196)
    pairs = [(14 * a + b, 14 * c + d) for (a, b), (c, d) in edges]
    program.maximize(linear=np.bincount(np.ravel(pairs)), quadratic=dict.fromkeys(pairs, -2))
    for local_search in (True, False):
        options = {"local_search": local_search, "greedy_start": False, "callback": stop_after(16)}
        result = DecompositionOptimizer(max_qubits=4, seed=0, **options).solve(program)
        assert (result.fval == len(edges)) == local_search


def test_the_built_in_sampler_takes_a_wide_problem_whole_unless_told_otherwise():
    program = generate_batch(300, seed=0).to_quadratic_program()
    assert DecompositionOptimizer().dry_run(program).strategy.decomposition == "none"
    for options in ({"max_qubits": 128}, {"workers": 2}):
        plan = DecompositionOptimizer(**options).dry_run(program)
        assert (plan.strategy.decomposition, plan.num_qubits) == ("windows", 128)


@pytest.mark.parametrize("change", [{"ansatz": "qaoa"}, {"shots": 64}, {"alpha": 0.5}, {"reps": 2}])
def test_a_checkpoint_refuses_other_circuits(change, tmp_path):
    def solve(**inner):
        options = {"max_qubits": 8, "checkpoint": tmp_path / "run.json", "callback": stop_after(1)}
        return DecompositionOptimizer(SlackCyclingOptimizer(**inner), **options).solve(knapsack(20))

    solve()
    with pytest.raises(InputError, match=f"made with {next(iter(change))}="):
        solve(**change)
    assert len(solve().history) == 2


def test_circuits_alone_can_do_the_work():
    program = generate_batch(120, seed=0).to_quadratic_program()
    aids = {"presolve": False, "greedy_start": False, "local_search": False}
    inner = SlackCyclingOptimizer(repair=False)
    result = DecompositionOptimizer(inner, max_qubits=60, seed=0, **aids).solve(program)
    assert set(result.contributions) == {"windows", "windows/circuits"}
    assert result.fval >= 0.9 * HighsOptimizer().solve(program).fval


@pytest.mark.filterwarnings("ignore:ranking 2 priority classes")
def test_windows_are_narrow_warm_started_and_hold_only_their_own_rows():
    program, inner = generate_batch(400, seed=1, rules=True).to_quadratic_program(), Watched()
    result = DecompositionOptimizer(inner, max_qubits=20, seed=0, callback=stop_after(12)).solve(
        program
    )
    assert program.is_feasible(result.x)
    for window, start in inner.windows:
        assert window.get_num_binary_vars() <= 20
        assert window.is_feasible(start)
        assert all(row.linear.to_dict() for row in window.linear_constraints)
    assert any(window.get_num_continuous_vars() for window, _ in inner.windows)


def test_a_stock_optimizer_can_solve_the_windows():
    program = knapsack(30)
    optimizer = DecompositionOptimizer(
        ScipyMilpOptimizer(), max_qubits=15, greedy_start=False, local_search=False, seed=0
    )
    assert optimizer.solve(program).fval >= 0.95 * HighsOptimizer().solve(program).fval


def test_ctrl_c_in_another_optimizers_window_ends_the_search():
    class Own(SlackCyclingOptimizer):
        pass

    inner = Own(callback=stop_after(1, KeyboardInterrupt), presolve=False)
    result = DecompositionOptimizer(inner, max_qubits=10, local_search=False).solve(knapsack(30))
    assert (result.stop_reason, len(result.history)) == ("interrupted", 1)
    assert result.jobs_used == 1


def test_a_window_that_breaks_a_row_is_not_taken():
    program = knapsack(30)
    result = DecompositionOptimizer(Reckless(), max_qubits=10, seed=0).solve(program)
    assert program.is_feasible(result.x)
    assert result.contributions["windows"].improvements == 0


def test_facilities_links_and_parts_work_across_windows():
    batch = generate_batch(150, seed=0, rules=True)
    report = batch.solve(DecompositionOptimizer(max_qubits=48, seed=0))
    assert report.feasible
    assert all(result.status.name == "SUCCESS" for result in report.results)
    assert float(report.objective) >= 0.95 * float(batch.solve(HighsOptimizer()).objective)


def test_independent_parts_are_solved_whole():
    program, expected = QuadraticProgram(), 0
    program.binary_var_list(60)
    values = []
    for seed in range(6):
        part = knapsack(10, seed)
        expected += HighsOptimizer().solve(part).fval
        values += part.objective.linear.to_array().tolist()
        for row in part.linear_constraints:
            shifted = {10 * seed + i: weight for i, weight in row.linear.to_dict().items()}
            program.linear_constraint(shifted, "<=", row.rhs)
    program.maximize(linear=values)
    result = DecompositionOptimizer(max_qubits=10, seed=0).solve(program)
    assert (result.fval, len(result.history)) == (expected, 6)


def test_hundreds_of_equal_payments_fit_one_window():
    ring = list(enumerate(pairwise("ABCA"), start=1))
    payments = [Transaction(f"{a}{i}", a, b, size) for size, (a, b) in ring for i in range(200)]
    payments += [Transaction(f"{a}-big", a, b, 800 + size) for size, (a, b) in ring]
    batch = TransactionSettlement(payments, [Account(party, balance=130) for party in "ABC"])
    report = batch.solve(DecompositionOptimizer(max_qubits=128, seed=0))
    assert report.objective == batch.solve(HighsOptimizer()).objective
    assert report.result.num_qubits <= 27


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_any_model_gets_a_true_status(seed):
    model = random_model(seed)
    result = DecompositionOptimizer(max_qubits=3, seed=0, callback=stop_after(9)).solve(
        model.program()
    )
    assert (result.status.name == "SUCCESS") == model.holds(result.x)
    assert result.fval == pytest.approx(model.value(result.x))


def test_a_problem_that_fits_goes_straight_to_the_inner_optimizer():
    program = knapsack(12)
    ours, inner = (
        kind(seed=4).solve(program) for kind in (DecompositionOptimizer, SlackCyclingOptimizer)
    )
    assert ours.history == inner.history


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"callback": stop_after(3, KeyboardInterrupt)}, "interrupted"),
        ({"callback": stop_after(3)}, "callback"),
        ({"time_limit": 1e-9}, "time_limit"),
        ({"optimizer": SlackCyclingOptimizer(max_shots=20_000)}, "budget"),
        ({"optimizer": SlackCyclingOptimizer(max_jobs=50)}, "budget"),
    ],
)
def test_it_can_be_stopped_at_any_time(options, reason):
    program = generate_batch(300, seed=0).to_quadratic_program()
    result = DecompositionOptimizer(workers=1, seed=0, **options).solve(program)
    assert (result.stop_reason, program.is_feasible(result.x)) == (reason, True)
    assert result.fval > 150
    assert reason != "budget" or 0 < result.shots_used <= 20_000


@pytest.mark.parametrize("name", ["max_qubits", "workers", "time_limit", "executor", "optimizer"])
def test_a_bad_setting_is_named(name):
    with pytest.raises(InputError, match=name):
        DecompositionOptimizer(**{name: 0})
