"""The heuristics within a run, on models that no single flip can solve."""

import numpy as np
import pytest
from docplex.mp.model import Model

from qiskit_mbo import HighsOptimizer, MixedBinaryProgram, SlackCyclingOptimizer, from_docplex_mp
from qiskit_mbo.algorithms.heuristics import relaxation
from qiskit_mbo.algorithms.heuristics.portfolio import Portfolio, TimedSchedule
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.search.state import Memory
from qiskit_mbo.converters.reduction import reduce_program
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from support import tied
from support.controls import CIRCUITS_ONLY, stop_after
from support.models import knapsack


def solve(model, seed=0, **options):
    return SlackCyclingOptimizer(seed=seed, **options).solve(from_docplex_mp(model))


def optimum(model):
    return HighsOptimizer().solve(from_docplex_mp(model)).fval


def until(value):
    """A callback that ends a run at a known optimum."""

    def callback(entry):
        if entry.best == pytest.approx(value):
            raise StopIteration

    return callback


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("shape", "truck"), [((2, 3), 1), ((4, 5), 1), ((2, 3), 30)])
def test_transport_in_whole_units_is_optimal(shape, truck, seed):
    best = optimum(model := tied.transport(*shape, seed, truck=truck))
    assert solve(model, seed, callback=until(best)).fval == best


@pytest.mark.parametrize(
    ("build", "size"),
    [(tied.roster, (10, 5)), (tied.unit_commitment, (4, 12)), (tied.league, (3,))],
)
def test_rosters_commitments_and_leagues_come_near_the_optimum(build, size):
    best = optimum(model := build(*size))
    result = solve(model, maxiter=12, callback=until(best))
    assert (result.status.name, result.fval) == ("SUCCESS", pytest.approx(best, rel=0.02))


def test_a_pooling_answer_keeps_its_products_and_the_cost_that_was_found():
    model = tied.pooling(4, 2, 3)
    result, program = solve(model, maxiter=2), from_docplex_mp(model)
    assert result.status.name == "SUCCESS"
    assert result.fval <= min(e.best for e in result.history if e.best is not None) + 1e-6
    for row in program.quadratic_constraints:
        excess = row.evaluate(result.x) - row.rhs
        assert (abs(excess) if row.sense.name == "EQ" else excess) < 1e-5


@pytest.mark.parametrize("name", ["repair", "diving"])
def test_one_heuristic_alone_is_credited_with_the_first_feasible_point(name):
    result = solve(tied.league(3), maxiter=3, ansatz="ry", **CIRCUITS_ONLY | {name: True})
    assert (result.status.name, result.strategy.heuristics) == ("SUCCESS", (name,))
    assert set(result.contributions) == {"circuits", name}
    assert result.contributions[name].improvements


def test_with_every_switch_off_no_rows_are_repaired():
    result = solve(tied.league(3), maxiter=3, ansatz="ry", **CIRCUITS_ONLY)
    assert (result.status.name, result.found_by) == ("INFEASIBLE", "circuits")
    assert result.strategy.heuristics == ()


def test_the_milp_library_never_sees_the_objective(monkeypatch):
    """Two objectives give the projection the same problem, but for the weights of its bits."""
    seen, original = [], relaxation.load_model

    def record(highs, costs, bounds, rows, limits, integral=False):
        if np.any(integral):
            seen.append([costs, bounds, rows.toarray(), limits, integral])
        return original(highs, costs, bounds, rows, limits, integral)

    monkeypatch.setattr(relaxation, "load_model", record)
    for factor in (1, -1000):
        model = tied.league(2)
        model.maximize(factor * model.objective_expr)
        relaxed = relaxation.Relaxation(to_arrays(from_docplex_mp(model)), lambda: np.inf)
        zeros, meter = np.zeros(relaxed.model.num_variables), relaxation.WorkMeter(lambda: np.inf)
        program = relaxed.program(relaxed.domain(), zeros, meter)
        found = program.nearest(zeros, zeros + 1, 100, np.random.default_rng(0))
        assert relaxed.model.is_feasible(relaxed.unscaled(found))
    assert all(np.array_equal(first, second) for first, second in zip(*seen, strict=True))


@pytest.mark.parametrize("seed", range(6))
def test_the_relaxation_of_cones_and_products_bounds_every_feasible_point(seed):
    rng, model = np.random.default_rng(seed), Model()
    bit, (a, b, t) = model.binary_var(), model.continuous_var_list(3, 0, 4)
    model.add(a * a <= t * bit)
    model.add(a * a + 2 * b * b + a * b <= 9 + t)
    model.add(a * b <= 1.5 + seed % 2 * 20 * bit)
    model.minimize((a - b) ** 2 + model.dot([bit, a, b, t], rng.uniform(-3, 1, 4)))
    arrays = to_arrays(from_docplex_mp(model))
    points = np.vstack([rng.integers(2, size=40_000), rng.uniform(0, 4, (3, 40_000))])
    points[1] *= points[0]
    points = points[:, arrays.is_feasible(points)]
    relaxed, meter = (
        relaxation.Relaxation(arrays, lambda: np.inf),
        relaxation.WorkMeter(lambda: np.inf),
    )
    for point in points.T[np.argsort(arrays.cost(points))[:5]]:
        # In a small box, the LP must hold the point and come near its cost.
        domain, inner = relaxed.domain(), relaxed.scaled(point)
        domain.lower[:4], domain.upper[:4] = inner[:4] * (1 - 1e-3), inner[:4] * (1 + 1e-3)
        domain.lower[0] = domain.upper[0] = point[0]
        program = relaxed.program(domain, inner, meter)
        assert program.solve(rounds=20) is not None
        gap = arrays.cost(point) - program.value / relaxed.scaling.objective
        assert -1e-6 <= gap < 0.1


def test_the_heuristic_that_gains_gets_the_time():
    arrays = to_arrays(knapsack(40))
    space = SearchSpace(reduce_program(arrays, decide=False, substitute=True), lambda: np.inf)
    portfolio = Portfolio(space, ["neighborhoods", "local_search"], memory := Memory(), 0.01)
    point, rng = np.zeros(40), np.random.default_rng(0)
    portfolio.propose([point], point)
    while point.sum() < 12:
        task = portfolio.choose(rng, 0.01)
        if gains := task.arm.where.frees == "crossover":
            point = np.r_[1.0, point[:-1]]
        task.found, task.spent = point if gains else None, 0.01
        portfolio.learn(task)
    calls = {name: record.calls for name, record in memory.records.items()}
    assert "crossover" in max(calls, key=calls.get)
    assert min(calls.values()) > 0


def test_a_seed_gives_one_answer_on_two_threads_and_through_a_checkpoint(tmp_path):
    model, options = tied.unit_commitment(4, 8), {"maxiter": 8}
    first, path = solve(model, **options), tmp_path / "run"
    solve(model, checkpoint=path, callback=stop_after(4), **options)
    again = solve(model, checkpoint=path, **options)
    assert (first.x.tolist(), first.history) == (again.x.tolist(), again.history)


def test_what_the_heuristics_find_sets_the_next_angles():
    result = solve(tied.league(3), maxiter=8, ansatz="ry")
    likeliest = max(result.samples, key=lambda sample: sample.probability)
    assert result.found_by != "circuits"
    assert likeliest.x.tolist() == result.x.tolist()


def test_a_timed_run_ends_at_the_bound_of_its_relaxation():
    model, costs = Model(), np.random.default_rng(0).integers(100, size=(12, 12))
    x = model.binary_var_matrix(12, 12)
    for i in range(12):
        model.add_constraints(
            [sum(x[i, j] for j in range(12)) == 1, sum(x[j, i] for j in range(12)) == 1]
        )
    model.minimize(model.sum(int(costs[place]) * x[place] for place in x))
    result = solve(model, time_limit=600)
    assert (result.fval, result.stop_reason) == (optimum(model), "converged")
    assert len(result.history) < 100


def test_an_error_on_the_second_thread_reaches_the_caller(monkeypatch):
    def serve(self, worker, until):
        if until == np.inf:
            raise ZeroDivisionError
        self._second.exception(timeout=60)

    monkeypatch.setattr(TimedSchedule, "_serve", serve)
    with pytest.raises(ZeroDivisionError):
        solve(tied.league(3), time_limit=600)


def test_with_python_functions_flips_repair_and_swaps_improve():
    """No single flip keeps the count, so only swaps lead from one feasible string to the next."""
    costs, finders = np.arange(14.0), set()
    program = MixedBinaryProgram.from_functions(14, [], linear=lambda y: costs)
    program.linear_constraint(np.ones(14), "==", 3)
    for seed in range(6):
        result = SlackCyclingOptimizer(maxiter=1, shots=2, ansatz="ry", seed=seed).solve(program)
        assert result.fval == pytest.approx(0 + 1 + 2)
        finders |= {name for name, part in result.contributions.items() if part.improvements}
    assert finders >= {"repair", "local_search"}


def test_a_dry_run_states_the_strategy_of_the_solve():
    program, optimizer = knapsack(8), SlackCyclingOptimizer(seed=0, neighborhoods=True)
    strategy = optimizer.dry_run(program).strategy
    assert strategy == optimizer.solve(program).strategy
    assert strategy.heuristics == ("presolve", "repair", "local_search", "neighborhoods")
