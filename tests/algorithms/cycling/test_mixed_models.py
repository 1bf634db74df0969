"""Models whose ``y`` needs a solve, against SCIP."""

import itertools
import time
from functools import cache, partial

import numpy as np
import pytest
from docplex.mp.model import Model

from qiskit_mbo import (
    DecompositionOptimizer,
    HighsOptimizer,
    MixedBinaryProgram,
    ScipOptimizer,
    SlackCyclingOptimizer,
    from_docplex_mp,
)
from support import mixed
from support.controls import CIRCUITS_ONLY

KINDS = {
    "portfolio": mixed.portfolio,
    "variance cap": partial(mixed.portfolio, size=8, variance_cap=0.35),
    "transport": mixed.transport,
    "boxes": partial(mixed.boxes, count=3),
    "concave": mixed.concave,
}


@cache
def solved(kind, seed):
    program = KINDS[kind](seed)
    exact = ScipOptimizer().solve(program)
    assert exact.fval == pytest.approx(exact.bound, rel=1e-4)
    return program, pytest.approx(exact.fval, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_found_and_passes_the_stock_check(kind, seed):
    program, optimum = solved(kind, seed)
    result = SlackCyclingOptimizer(seed=seed).solve(program)
    assert program.objective.evaluate(result.x) == optimum
    assert result.fval == optimum and program.is_feasible(result.x)
    assert result.num_qubits <= program.get_num_binary_vars()


@pytest.mark.parametrize("kind", ["portfolio", "transport"])
def test_the_circuits_need_no_aid_and_report_true_costs(kind):
    program, optimum = solved(kind, 0)
    result = SlackCyclingOptimizer(seed=0, **CIRCUITS_ONLY).solve(program)
    assert result.fval == optimum and set(result.contributions) == {"circuits"}
    for sample in result.samples[:5]:
        cost = mixed.cost_at(program, sample.x[: result.num_qubits])
        assert (sample.status.name == "SUCCESS") == (cost is not None)
        assert cost is None or sample.fval == pytest.approx(cost, abs=1e-6)


def test_the_warm_start_is_named_and_improves_the_first_samples():
    def first(seed, **options):
        aids = CIRCUITS_ONLY | options
        optimizer = SlackCyclingOptimizer(seed=seed, maxiter=1, cycles=0, **aids)
        return optimizer.solve(mixed.transport(seed, 8, 8))

    for seed in range(3):
        warm, cold = first(seed, warm_start=True), first(seed)
        assert warm.contributions["warm_start"].improvements == 1
        assert "warm_start" not in cold.contributions
        assert warm.status.name == "SUCCESS" and warm.fval < 0.8 * cold.fval


def test_local_search_finishes_what_a_few_samples_began():
    for seed in range(3):
        program = mixed.transport(seed, 6, 6)
        options = {"shots": 8, "maxiter": 2, "warm_start": False, "seed": seed}
        result = SlackCyclingOptimizer(**options).solve(program)
        assert result.found_by == "local_search"
        assert result.fval <= 1.02 * HighsOptimizer().solve(program).fval


@pytest.mark.parametrize("kind", ["portfolio", "transport"])
def test_windows_narrower_than_the_model(kind):
    program, optimum = solved(kind, 1)

    def stop_at_the_optimum(entry):
        if entry.best == optimum and entry.evaluation >= 8:
            raise StopIteration

    options = {"max_qubits": 8, "workers": 1, "callback": stop_at_the_optimum}
    result = DecompositionOptimizer(**options, seed=0).solve(program)
    assert result.num_qubits <= 8 and result.fval == optimum and program.is_feasible(result.x)


def test_a_variable_that_stands_for_the_objective():
    model = Model()
    x, y = model.binary_var_list(3), model.continuous_var_list(3, ub=4)
    cost = model.continuous_var(lb=-model.infinity)
    model.add_constraints(y[i] <= 4 * x[i] for i in range(3))
    model.add_constraint(sum(y) == 4)
    model.add_constraint(sum(v**2 for v in y) + model.dot(x, [1, 2, 9]) <= cost)
    model.minimize(cost)
    result = SlackCyclingOptimizer(seed=0).solve(from_docplex_mp(model))
    assert result.x == pytest.approx([1, 1, 0, 2, 2, 0, 11], abs=1e-6)


def slow_functions(on_call):
    def linear(y):
        on_call()
        return np.cos(y[0] + np.arange(12))

    return MixedBinaryProgram.from_functions(12, [(0, 3)], linear=linear)


def test_the_time_limit_holds_between_calls_of_a_function(monkeypatch):
    now = [0.0]
    program = slow_functions(lambda: now.append(now[-1] + 0.1))
    monkeypatch.setattr("time.monotonic", lambda: now[-1])
    began = now[-1]
    result = SlackCyclingOptimizer(time_limit=30, seed=0).solve(program)
    assert (result.status.name, result.stop_reason) == ("SUCCESS", "time_limit")
    assert now[-1] - began <= 33


def test_ctrl_c_inside_a_function_ends_the_run_with_its_answer():
    calls, seen = [], []

    def count():
        calls.extend(seen)
        if len(calls) == 5:
            raise KeyboardInterrupt

    optimizer = SlackCyclingOptimizer(seed=0, shots=16, callback=seen.append)
    result = optimizer.solve(slow_functions(count))
    assert (result.status.name, result.stop_reason) == ("SUCCESS", "interrupted")
    assert len(calls) < 50


def test_ctrl_c_does_not_wait_for_the_y_of_every_last_sample(monkeypatch):
    def interrupt(entry):
        monkeypatch.setattr("time.monotonic", partial(next, itertools.count(time.monotonic())))
        raise KeyboardInterrupt

    program = mixed.transport(0, 20, 20)
    options = {"shots": 5000, "seed": 0, "callback": interrupt}
    result = SlackCyclingOptimizer(**options, **CIRCUITS_ONLY).solve(program)
    assert result.stop_reason == "interrupted" and 0 < len(result.samples) < 2500
    assert sum(sample.probability for sample in result.samples) == pytest.approx(1)
