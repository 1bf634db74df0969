"""The settings, the result and the controls of SlackCyclingOptimizer."""

from collections import Counter

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit_optimization.optimizers import COBYLA, SPSA

from qiskit_mbo import AnsatzSampler, HighsOptimizer, InputError, SlackCyclingOptimizer
from qiskit_mbo.algorithms.search.costs import cvar
from qiskit_mbo.settlement import generate_batch
from support.controls import CIRCUITS_ONLY, stop_after
from support.models import enumerated_optimum, knapsack


class Recorder(AnsatzSampler):
    """Keeps every string that it measures, the first qubit first."""

    def __init__(self):
        super().__init__(seed=5)
        self.jobs = []

    def run(self, pubs, *, shots=None):
        job = super().run(pubs, shots=shots)
        self.jobs.append([text[::-1] for text in job.result()[0].data.meas.get_bitstrings()])
        return job


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=12), st.integers(1, 10))
def test_cvar_is_the_mean_of_the_lowest_share(costs, tenths):
    expected = np.sort(np.repeat(costs, 10))[: tenths * len(costs)].mean()
    values, counts = np.unique(np.array(costs, float), return_counts=True)
    assert cvar(np.array(costs, float), None, tenths / 10) == pytest.approx(expected)
    assert cvar(values, counts / len(costs), tenths / 10) == pytest.approx(expected)


def test_the_result_describes_the_run():
    program = knapsack(10)
    result = SlackCyclingOptimizer(seed=0, shots=4096).solve(program)
    assert result.fval == enumerated_optimum(program)
    assert result.shots_used == 4096 * result.jobs_used == 4096 * (len(result.history) + 1)
    assert [entry.step for entry in result.history] == sorted(e.step for e in result.history)
    assert {entry.step for entry in result.history} == {1, 3}
    for row in program.linear_constraints:
        assert result.slacks[row.name] == pytest.approx(row.rhs - row.evaluate(result.x))
        assert result.penalties[row.name] > 0
    assert set(result.contributions) == {"presolve", "circuits", "repair", "local_search"}


def test_samples_are_the_final_circuits_distribution_best_first():
    program = knapsack(6)
    result = SlackCyclingOptimizer(seed=0, shots=20_000, **CIRCUITS_ONLY).solve(program)
    exact = Statevector(result.circuit).probabilities()
    assert sum(sample.probability for sample in result.samples) == pytest.approx(1)
    for sample in result.samples:
        index = int(sample.x @ 2 ** np.arange(6))
        assert sample.probability == pytest.approx(exact[index], abs=0.015)
        assert sample.fval == program.objective.evaluate(sample.x)
        assert (sample.status.name == "SUCCESS") == program.is_feasible(sample.x)
    order = [(sample.status.name != "SUCCESS", -sample.fval) for sample in result.samples]
    feasible = sum(not broken for broken, _ in order)
    assert order[:feasible] == sorted(order)[:feasible]
    assert result.samples[0].probability > 0.5


@pytest.mark.parametrize("slack", ["per_sample", "joint"])
def test_without_aids_the_answer_is_the_best_string_measured_in_the_whole_run(slack):
    program, sampler = knapsack(30), Recorder()
    optimizer = SlackCyclingOptimizer(
        sampler=sampler, slack=slack, shots=8, maxiter=6, **CIRCUITS_ONLY
    )
    result = optimizer.solve(program)
    measured = [np.array(list(text), dtype=float) for job in sampler.jobs for text in job]
    values = [program.objective.evaluate(x) for x in measured if program.is_feasible(x)]
    assert result.fval == max(values) < HighsOptimizer().solve(program).fval
    assert (result.shots_used, set(result.contributions)) == (len(measured), {"circuits"})


def test_training_alone_comes_near_the_optimum_where_guessing_cannot():
    shares = []
    for seed in range(3):
        program = generate_batch(100, seed=seed).to_quadratic_program()
        result = SlackCyclingOptimizer(seed=seed, restarts=2, **CIRCUITS_ONLY).solve(program)
        assert result.status.name == "SUCCESS"
        shares.append(result.fval / HighsOptimizer().solve(program).fval)
    assert np.mean(shares) > 0.97


def test_a_seed_repeats_a_run_and_each_evaluation_has_fresh_noise():
    def costs(**options):
        result = SlackCyclingOptimizer(maxiter=5, **options).solve(knapsack(8))
        return [entry.cost for entry in result.history]

    def stand_still(fun, x0, jac=None, bounds=None):
        return scipy.optimize.OptimizeResult(x=x0, fun=min(fun(x0) for _ in range(5)))

    assert costs(seed=1) == costs(seed=1) != costs(seed=2)
    for sampler in (None, StatevectorSampler(seed=3)):
        assert len(set(costs(seed=1, optimizer=stand_still, sampler=sampler, cycles=0))) > 3


def test_cycles_and_maxiter_set_the_steps():
    for cycles, steps in ((0, [(1, 1)]), (2, [(1, 1), (1, 3), (2, 1), (2, 3)])):
        optimizer = SlackCyclingOptimizer(slack="joint", cycles=cycles, maxiter=7, seed=0)
        history = optimizer.solve(knapsack(4)).history
        assert Counter((entry.cycle, entry.step) for entry in history) == dict.fromkeys(steps, 7)


@pytest.mark.parametrize("slack", ["per_sample", "joint"])
@pytest.mark.parametrize("optimizer", [COBYLA(maxiter=25), SPSA(maxiter=5), "function"])
def test_the_users_optimizer_is_honoured(slack, optimizer):
    calls = []

    def minimizer(fun, x0, jac=None, bounds=None):
        calls.append(len(x0))
        return scipy.optimize.minimize(fun, x0, method="Nelder-Mead", options={"maxfev": 20})

    program = knapsack(4)
    chosen = minimizer if optimizer == "function" else optimizer
    result = SlackCyclingOptimizer(slack=slack, optimizer=chosen, seed=0, presolve=False).solve(
        program
    )
    assert result.fval == enumerated_optimum(program)
    if optimizer == "function":
        assert calls == [12 + 2 * (slack == "joint"), 12]


def test_the_users_circuit_is_used_and_left_alone():
    ansatz = efficient_su2(4, reps=1)
    before, program = ansatz.copy(), knapsack(4)
    result = SlackCyclingOptimizer(ansatz=ansatz, maxiter=20, seed=0).solve(program)
    assert result.fval == enumerated_optimum(program)
    assert result.circuit == ansatz.assign_parameters(result.angles)
    assert ansatz == before


@pytest.mark.parametrize("slack", ["per_sample", "joint"])
def test_qaoa_lowers_the_cost_and_its_circuit_is_the_one_sampled(slack):
    program = knapsack(6)
    optimizer = SlackCyclingOptimizer(
        ansatz="qaoa", slack=slack, alpha=0.25, shots=8192, maxiter=40, seed=0, **CIRCUITS_ONLY
    )
    result = optimizer.solve(program)
    exact = Statevector(result.circuit).probabilities()
    assert (result.fval, len(result.angles)) == (enumerated_optimum(program), 4)
    for sample in result.samples:
        assert sample.probability == pytest.approx(
            exact[int(sample.x @ 2 ** np.arange(6))], abs=0.03
        )
    costs = [entry.cost for entry in result.history if entry.step == 1]
    assert max(costs) > costs[0]


def test_penalties_by_name_are_used_and_reported():
    optimizer = SlackCyclingOptimizer(penalty={"limit1": 123}, seed=0)
    penalties = optimizer.solve(knapsack(8)).penalties
    assert penalties["limit1"] == 123 != penalties["limit0"] > 0


def test_a_warm_start_is_never_lost():
    program = knapsack(60)
    best = HighsOptimizer().solve(program)
    optimizer = SlackCyclingOptimizer(maxiter=1, shots=2, seed=0, **CIRCUITS_ONLY)
    assert optimizer.solve(program).fval != best.fval
    for start in (best, best.x, best.variables_dict):
        result = optimizer.solve(program, initial_solution=start)
        assert (result.fval, result.found_by) == (best.fval, "initial_solution")


@pytest.mark.parametrize(
    ("error", "reason"), [(KeyboardInterrupt, "interrupted"), (StopIteration, "callback")]
)
def test_stopping_leaves_the_best_so_far(error, reason):
    result = SlackCyclingOptimizer(callback=stop_after(3, error), seed=0).solve(knapsack(30))
    assert (result.stop_reason, len(result.history)) == (reason, 3)
    assert result.fval == result.history[-1].best


def test_a_time_limit_that_has_passed_still_gives_an_answer():
    result = SlackCyclingOptimizer(time_limit=1e-9, seed=0).solve(knapsack(30))
    assert (result.stop_reason, result.status.name, len(result.history)) == (
        "time_limit",
        "SUCCESS",
        1,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, r"alpha must be in \(0, 1\]"),
        ({"alpha": 1.5}, "alpha"),
        ({"alpha": float("nan")}, "alpha"),
        ({"slack": "both"}, "slack"),
        ({"shots": 0}, "shots"),
        ({"cycles": -1}, "cycles"),
        ({"time_limit": 0}, "time_limit"),
        ({"seed": -1}, "seed"),
        ({"penalty": {"nowhere": 1}}, "'nowhere'"),
        ({"ansatz": real_amplitudes(3)}, "ansatz has 3 qubits, but the problem needs 5"),
        ({"initial_point": [0.1]}, "initial_point must be 10"),
        ({"sampler": "aer"}, "BaseSamplerV2"),
        ({"min_eigen_solver": object()}, "SamplingVQE or a QAOA"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(InputError, match=message):
        SlackCyclingOptimizer(**options).solve(knapsack(5))


def test_too_many_qubits_for_a_statevector_get_a_message_first():
    with pytest.raises(InputError, match="60 qubits"):
        SlackCyclingOptimizer(ansatz="qaoa", presolve=False).solve(knapsack(60))


@pytest.mark.filterwarnings("ignore:Variable name is not printable")
def test_a_result_shows_users_text_as_text():
    program = knapsack(2)
    program.binary_var("<b>\x1b[2J")
    result = SlackCyclingOptimizer(seed=0).solve(program)
    assert "\x1b" not in str(result)
    assert "&lt;b&gt;" in result._repr_html_()
