"""Solving on fake devices, in Runtime's local mode, and on samplers whose jobs fail."""

import signal
import socket
import threading
import warnings
from contextlib import nullcontext
from functools import cache
from logging import WARNING

import numpy as np
import pytest
import qiskit_algorithms
import qiskit_ibm_runtime
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.transpiler import StagedPassManager, generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, SamplerV2, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import (
    IBMRuntimeError,
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
    RuntimeJobMaxTimeoutError,
)
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeValenciaV2
from qiskit_optimization import QuadraticProgram, minimum_eigensolvers
from qiskit_optimization.optimizers import COBYLA, SPSA

from qiskit_mbo import (
    AnsatzSampler,
    DecompositionOptimizer,
    HighsOptimizer,
    InputError,
    SlackCyclingOptimizer,
)
from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.sampling.devices.job_log import SamplingFailed
from qiskit_mbo.settlement import generate_batch, paper_case
from support.controls import CIRCUITS_ONLY, stop_after
from support.models import knapsack
from support.paper import OPTIMA, bits_of, most_probable

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

PACKAGES = pytest.mark.parametrize(
    "package", [minimum_eigensolvers, qiskit_algorithms], ids=["optimization", "algorithms"]
)

valencia, fez = cache(FakeValenciaV2), cache(FakeFez)


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail("A test tried to reach the network.")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(qiskit_ibm_runtime.QiskitRuntimeService, "__init__", refuse)


@pytest.fixture(autouse=True)
def nothing_is_logged(caplog):
    yield
    assert not [record for record in caplog.get_records("call") if record.levelno >= WARNING]


def case(name):
    return paper_case(name).to_quadratic_program()


def pattern_problem(pattern):
    """A problem whose only optimum is `pattern`."""
    problem = QuadraticProgram()
    problem.binary_var_list(len(pattern))
    problem.maximize(linear=[1 if bit == "1" else -1 for bit in pattern])
    return problem


class Recorder(BaseSamplerV2):
    """Keeps its own account of the jobs. `fault(number)` may give an error for a job's result."""

    def __init__(self, inner=None, fault=lambda number: None):
        self.inner, self.fault, self.jobs = inner or AnsatzSampler(seed=0), fault, []

    def run(self, pubs, *, shots=None):
        self.jobs.append(Job(self, [SamplerPub.coerce(pub, shots) for pub in pubs]))
        return self.jobs[-1]

    @property
    def shots(self):
        return sum(pub.size * pub.shots for job in self.jobs for pub in job.pubs)

    def measured(self):
        results = (result for job in self.jobs for result in job.results)
        return {string[::-1] for result in results for string in result.data.meas.get_counts()}


class Job:
    def __init__(self, sampler, pubs):
        self.sampler, self.pubs, self.number = sampler, pubs, len(sampler.jobs) + 1
        self.results, self.state, self.cancelled = [], "RUNNING", threading.Event()

    def job_id(self):
        return f"job-{self.number}"

    def status(self):
        return self.state

    def cancel(self):
        self.cancelled.set()

    def result(self):
        if error := self.sampler.fault(self.number):
            raise error
        self.results = self.sampler.inner.run(self.pubs).result()
        return self.results


class CountingPassManager:
    def __init__(self, inner):
        self.inner, self.outputs = inner, []

    def run(self, circuit):
        self.outputs.append(self.inner.run(circuit))
        return self.outputs[-1]


def pass_manager(backend, level=1, **options):
    return generate_preset_pass_manager(level, backend, seed_transpiler=0, **options)


def wrapped_solver(package, family, sampler, manager, **options):
    """A stock solver, and what the optimizer needs beside it."""
    beside = {}
    if package is minimum_eigensolvers:
        options["pass_manager"] = manager
    elif family == "QAOA":
        options["transpiler"] = manager
    else:
        beside["pass_manager"] = manager
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using Sampler V2")
        if family == "QAOA":
            return package.QAOA(sampler, COBYLA(), aggregation=0.25, **options), beside
        return package.SamplingVQE(sampler, ry_ansatz(3, 1), COBYLA(), **options), beside


# The paper's runs


@pytest.mark.parametrize("name", ["dvp", "facility"])
def test_the_papers_cases_on_valencia_with_mitigation(name):
    results = [
        SlackCyclingOptimizer(
            backend=valencia(), mitigate_readout=True, presolve=False, seed=seed
        ).solve(case(name))
        for seed in range(5)
    ]
    assert sum(most_probable(result) == "011" for result in results) >= 4
    for result in results:
        assert (bits_of(result.x, 3), result.num_qubits) == ("011", 3)
        assert result.sampler == "fake_valencia (simulated noise)"
        assert sum(sample.probability for sample in result.samples) == pytest.approx(1)


def test_the_papers_joint_method_runs_on_valencia():
    result = SlackCyclingOptimizer(
        backend="fake_valencia",
        mitigate_readout=True,
        slack="joint",
        penalty=1000,
        maxiter=15,
        shots=512,
        seed=0,
    ).solve(case("facility"))
    assert (bits_of(result.x, 3), result.found_by) == ("011", "circuits")
    assert {entry.step for entry in result.history} == {1, 3}


@pytest.mark.parametrize("backend", ["aer", "FakeValenciaV2"])
def test_a_seed_repeats_a_run_on_a_backend(backend):
    def costs(seed):
        optimizer = SlackCyclingOptimizer(backend=backend, maxiter=2, shots=64, alpha=1, seed=seed)
        return [entry.cost for entry in optimizer.solve(case("dvp")).history]

    assert costs(0) == costs(0) != costs(1)


# Layout and routing


def test_payments_on_a_large_device_with_a_scrambled_layout():
    layout = [24, 21, 16, 25, 3, 22, 23]
    manager = CountingPassManager(pass_manager(fez(), initial_layout=layout))
    result = SlackCyclingOptimizer(
        backend=fez(),
        pass_manager=manager,
        entanglement="linear",
        mitigate_readout=True,
        restarts=0,
        seed=0,
        **CIRCUITS_ONLY,
    ).solve(case("payments"))
    (physical,) = manager.outputs
    assert physical.num_qubits == 156
    assert layout == physical.layout.initial_index_layout(True)
    assert layout != physical.layout.final_index_layout()
    assert bits_of(result.x) == most_probable(result) and bits_of(result.x) in OPTIMA["payments"]


def test_sixteen_variables_on_156_qubits_keep_their_order():
    pattern = "1101000111010010"
    result = SlackCyclingOptimizer(
        backend=fez(), mitigate_readout=True, restarts=0, seed=0, **CIRCUITS_ONLY
    ).solve(pattern_problem(pattern))
    assert (result.num_qubits, bits_of(result.x), most_probable(result)) == (16, pattern, pattern)


@pytest.mark.parametrize(("backend", "width"), [(valencia, 5), (fez, 16), (fez, 100)])
def test_the_default_entanglement_needs_no_swaps(backend, width):
    optimizer = SlackCyclingOptimizer(backend=backend(), reps=2, presolve=False)
    plan = optimizer.dry_run(pattern_problem("1" * width))
    assert (plan.num_qubits, plan.two_qubit_gates) == (width, 2 * (width - 1))


def test_the_default_entanglement_follows_the_users_layout():
    manager = pass_manager(valencia(), initial_layout=[4, 0, 3, 2, 1])
    optimizer = SlackCyclingOptimizer(backend=valencia(), pass_manager=manager, presolve=False)
    assert optimizer.dry_run(pattern_problem("11111")).two_qubit_gates == 4


@pytest.mark.parametrize(
    "settings", [{}, {"ansatz": "qaoa"}, {"ansatz": "qaoa", "slack": "joint"}], ids=str
)
def test_a_circuit_is_transpiled_once(settings, monkeypatch):
    runs, run = [], StagedPassManager.run

    def counted(self, circuit):
        runs.append(circuit)
        return run(self, circuit)

    monkeypatch.setattr(StagedPassManager, "run", counted)
    result = SlackCyclingOptimizer(
        backend=valencia(), cycles=2, maxiter=2, shots=128, seed=0, **settings
    ).solve(case("dvp"))
    assert len(runs) == 1 and result.jobs_used == 9


@PACKAGES
@pytest.mark.parametrize("level", [2, 3])
# Any other layout moves the 1 of at least one of these.
@pytest.mark.parametrize("pattern", ["100", "010", "001"])
def test_a_wrapped_solver_is_spared_the_upstream_layout_fault(package, level, pattern):
    manager = pass_manager(valencia(), level)
    placed = manager.run(ry_ansatz(3, 1).measure_all(inplace=False)).layout.final_index_layout()
    assert placed != [0, 1, 2]
    # The circuit starts at the optimum, where only the right bit order gives the best cost.
    start = [0, 0, 0, *(np.pi * int(bit) for bit in pattern)]
    solver, beside = wrapped_solver(
        package, "VQE", AerSampler(seed=0), manager, initial_point=start
    )
    result = SlackCyclingOptimizer(
        solver, maxiter=3, shots=128, seed=0, **beside, **CIRCUITS_ONLY
    ).solve(pattern_problem(pattern))
    first_costs = {entry.step: entry.cost for entry in reversed(result.history)}
    assert first_costs == pytest.approx({1: 1, 3: 1})
    assert most_probable(result) == pattern
    assert not solver.ansatz.num_clbits


# The user's own sampler


@pytest.mark.parametrize("mode", [None, Batch, Session])
def test_a_runtime_sampler_in_each_mode(mode):
    backend = valencia()
    sampler = SamplerV2(backend if mode is None else mode(backend=backend))
    sampler.options.default_shots = 200
    sampler.options.simulator.seed_simulator = 1
    manager = pass_manager(backend, initial_layout=[3, 0, 1])
    result = SlackCyclingOptimizer(
        sampler=sampler, pass_manager=manager, maxiter=2, seed=0, **CIRCUITS_ONLY
    ).solve(case("dvp"))
    assert bits_of(result.x) == most_probable(result) == "011"
    assert (result.jobs_used, len(set(result.job_ids)), result.shots_used) == (5, 5, 1000)
    assert sampler.options.simulator.seed_simulator == 1


def test_shots_that_twirling_adds_are_planned_and_capped():
    sampler = SamplerV2(valencia())
    sampler.options.twirling.enable_measure = True
    sampler.options.simulator.seed_simulator = 1
    optimizer = SlackCyclingOptimizer(sampler=sampler, shots=100, max_shots=500, seed=0)
    result = optimizer.solve(case("dvp"))
    assert result.shots_used == 3 * 128 <= optimizer.dry_run(case("dvp")).shots
    assert result.stop_reason == "budget"
    assert {entry.step for entry in result.history} == {1}


@pytest.mark.parametrize(
    "build",
    [
        lambda: StatevectorSampler(seed=1),
        lambda: AerSampler(seed=1),
        lambda: BackendSamplerV2(backend=valencia(), options={"seed_simulator": 1}),
    ],
    ids=["statevector", "aer", "backend"],
)
def test_a_seeded_sampler_has_fresh_noise_at_each_evaluation(build):
    def stand_still(fun, x0, **_):
        for _ in range(3):
            fun(x0)
        return type("Found", (), {"x": x0})

    def costs():
        optimizer = SlackCyclingOptimizer(
            sampler=build(), optimizer=stand_still, alpha=1, cycles=0, shots=300, maxiter=9, seed=0
        )
        return [entry.cost for entry in optimizer.solve(case("dvp")).history]

    first = costs()
    assert len(set(first)) == 3 and first == costs()


@pytest.mark.parametrize("seed", range(3))
def test_the_answer_was_measured(seed):
    sampler = Recorder(AnsatzSampler(seed=seed))
    problem = pattern_problem("101100111000")
    result = SlackCyclingOptimizer(
        sampler=sampler, mitigate_readout=True, maxiter=2, shots=8, seed=seed, **CIRCUITS_ONLY
    ).solve(problem)
    del sampler.jobs[0]  # The calibration.
    assert {
        bits_of(result.x),
        *(bits_of(sample.x) for sample in result.samples),
    } <= sampler.measured()
    assert result.fval == max(
        problem.objective.evaluate([*map(int, s)]) for s in sampler.measured()
    )


# Caps, the dry run and jobs


@pytest.mark.parametrize("mitigate", [False, True])
@pytest.mark.parametrize("sets", [1, 3])
@pytest.mark.parametrize(
    "caps",
    [{"max_jobs": 3}, {"max_jobs": 9}, {"max_shots": 11_500}, {"max_shots": 20_000, "max_jobs": 7}],
    ids=str,
)
def test_caps_hold_with_calibration_and_retries(caps, sets, mitigate):
    sampler = Recorder(fault=lambda number: number % 3 == 0 and RuntimeJobFailureError("lost"))
    optimizer = SlackCyclingOptimizer(
        sampler=sampler, mitigate_readout=mitigate, sets_per_job=sets, seed=0, **caps
    )
    plan, result = optimizer.dry_run(case("payments")), optimizer.solve(case("payments"))
    assert result.stop_reason in ("budget", "converged") and result.status.name == "SUCCESS"
    assert result.stop_reason == "budget" or sets > 1
    assert result.shots_used == sampler.shots <= plan.shots <= caps.get("max_shots", np.inf)
    assert result.jobs_used == len(sampler.jobs) <= plan.jobs <= caps.get("max_jobs", np.inf)
    assert result.job_ids == [job.job_id() for job in sampler.jobs]


def test_caps_hold_on_the_built_in_sampler():
    result = SlackCyclingOptimizer(max_shots=5000, seed=0).solve(case("payments"))
    assert (result.shots_used, result.job_ids, result.stop_reason) == (4992, [], "budget")
    assert result.qpu_seconds == 0


@pytest.mark.parametrize(
    "caps", [{"max_jobs": 1}, {"max_shots": 8192}, {"max_qpu_seconds": 6}], ids=str
)
def test_no_calibration_is_paid_for_that_no_job_can_follow(caps):
    sampler = Recorder()
    with pytest.raises(InputError, match=f"too small.*{next(iter(caps))}"):
        SlackCyclingOptimizer(sampler=sampler, mitigate_readout=True, **caps).solve(case("dvp"))
    assert not sampler.jobs


def spsa(grouped=None):
    optimizer = SPSA(maxiter=50, learning_rate=0.1, perturbation=0.1, resamplings=3)
    optimizer.set_max_evals_grouped(grouped)
    return optimizer


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"cycles": 0},
        {"cycles": 3, "maxiter": 4, "mitigate_readout": True},
        {"sets_per_job": 4, "maxiter": 10},
        {"sets_per_job": 4, "max_jobs": 5},
        {"slack": "joint", "maxiter": 5, "cycles": 2},
        {"ansatz": "qaoa", "maxiter": 5},
        {"optimizer": spsa(), "sets_per_job": 6, "maxiter": 20},
        {"optimizer": spsa(), "sets_per_job": 6, "maxiter": 1},
        {"optimizer": spsa(grouped=6), "max_jobs": 4},
        {"optimizer": SPSA(maxiter=3, second_order=True), "alpha": 1},
        {"optimizer": COBYLA(maxiter=12)},
    ],
    ids=lambda settings: ",".join(settings),
)
def test_the_dry_run_is_an_upper_bound(settings):
    sampler = Recorder()
    optimizer = SlackCyclingOptimizer(sampler=sampler, shots=64, seed=0, **settings)
    plan = optimizer.dry_run(case("dvp"))
    assert not sampler.jobs
    optimizer.solve(case("dvp"))
    assert len(sampler.jobs) <= plan.jobs and sampler.shots <= plan.shots


def test_the_dry_run_is_exact_for_a_run_that_uses_all_its_evaluations():
    optimizer = SlackCyclingOptimizer(backend=valencia(), mitigate_readout=True, maxiter=2, seed=0)
    plan, result = optimizer.dry_run(case("dvp")), optimizer.solve(case("dvp"))
    assert (plan.jobs, plan.shots) == (result.jobs_used, result.shots_used) == (6, 13_312)
    assert "jobs: at most 6\nshots: at most 13,312\nQPU seconds: at most 16.7" in str(plan)
    assert result.qpu_seconds == pytest.approx(6 * 2 + 13_312 * 0.00035)


@PACKAGES
@pytest.mark.parametrize("family", ["VQE", "QAOA"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_dry_run_bounds_a_wrapped_solver(package, family):
    sampler = Recorder(AerSampler(seed=0))
    solver, beside = wrapped_solver(package, family, sampler, pass_manager(valencia(), 2))
    optimizer = SlackCyclingOptimizer(
        solver, mitigate_readout=True, cycles=2, maxiter=2, shots=64, seed=0, **beside
    )
    plan, result = optimizer.dry_run(case("dvp")), optimizer.solve(case("dvp"))
    assert result.jobs_used == len(sampler.jobs) <= plan.jobs
    assert result.shots_used == sampler.shots <= plan.shots


def test_several_parameter_sets_share_a_job():
    sampler = Recorder()
    result = SlackCyclingOptimizer(
        sampler=sampler, sets_per_job=4, maxiter=12, cycles=0, restarts=3, seed=0
    ).solve(case("payments"))
    assert [job.pubs[0].size for job in sampler.jobs] == [4, 4, 4, 1]
    assert len(result.history) == 12 and bits_of(result.x) in OPTIMA["payments"]


# Failing jobs


def solve_on(sampler, **settings):
    optimizer = SlackCyclingOptimizer(sampler=sampler, maxiter=4, seed=0, **settings)
    return optimizer.solve(case("payments"))


def test_a_failed_job_is_tried_again_and_changes_nothing_else():
    sound = solve_on(Recorder())
    result = solve_on(Recorder(fault=lambda n: n in (2, 3, 6) and RuntimeJobFailureError("lost")))
    assert result.history == sound.history and result.jobs_used == sound.jobs_used + 3


def test_a_lost_connection_asks_the_same_job_again():
    errors = iter([ConnectionError("reset"), RequestsApiError("busy", 503)])
    sampler = Recorder(fault=lambda number: number == 2 and next(errors, None))
    assert solve_on(sampler).jobs_used == solve_on(Recorder()).jobs_used
    assert not any(job.cancelled.is_set() for job in sampler.jobs)


@pytest.mark.parametrize(
    ("error", "tries"),
    [
        (RuntimeJobFailureError("Error code 9999; Internal error"), 4),
        (RuntimeJobFailureError("Error code 1517; Circuits do not match the target"), 1),
        (IBMRuntimeError("The session is closed."), 1),
        (IBMRuntimeError("Failed to run program: 403 Client Error"), 1),
        (RuntimeInvalidStateError("Job was cancelled."), 1),
        (RuntimeJobMaxTimeoutError("Ran too long"), 1),
        (RequestsApiError("Unauthorized", 401), 1),
    ],
    ids=str,
)
def test_a_lasting_failure_leaves_the_best_so_far(error, tries):
    sampler = Recorder(fault=lambda number: number > 2 and error)
    with pytest.warns(RuntimeWarning, match=type(error).__name__):
        result = solve_on(sampler, retries=3)
    assert (result.stop_reason, result.jobs_used) == ("sampler_failed", 2 + tries)
    assert result.status.name == "SUCCESS" and result.fval == result.history[-1].best


def test_a_failure_before_any_sample_is_raised():
    sampler = Recorder(fault=lambda number: RuntimeJobFailureError("offline"))
    with pytest.raises(SamplingFailed, match=r"3 times.*offline"):
        solve_on(sampler)


def test_ctrl_c_cancels_the_job_and_leaves_the_best_so_far():
    sampler = Recorder(fault=lambda number: number == 3 and KeyboardInterrupt())
    result = solve_on(sampler)
    assert (result.stop_reason, result.fval) == ("interrupted", result.history[-1].best)
    assert [job.cancelled.is_set() for job in sampler.jobs] == [False, False, True]


@PACKAGES
@pytest.mark.parametrize("ending", ["budget", "sampler_failed"])
def test_a_stop_inside_a_wrapped_solver_leaves_the_best_so_far(package, ending):
    sampler = Recorder(fault=lambda number: number > 3 and RuntimeJobFailureError("lost"))
    solver, _ = wrapped_solver(package, "VQE", sampler, None)
    cap = 6 if ending == "budget" else None
    optimizer = SlackCyclingOptimizer(solver, maxiter=2, retries=5, max_jobs=cap, seed=0)
    with nullcontext() if cap else pytest.warns(RuntimeWarning, match="failed 6 times"):
        result = optimizer.solve(case("dvp"))
    assert (result.stop_reason, result.history[-1].step, bits_of(result.x)) == (ending, 3, "011")
    assert len(sampler.jobs) == (cap or 9)


@PACKAGES
@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_reaches_the_job_of_a_wrapped_solver(package):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread gets Ctrl-C.")

    def wait_for_ctrl_c(number):
        if number == 4:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            sampler.jobs[-1].cancelled.wait(10)
            return RuntimeInvalidStateError("Job was cancelled.")

    sampler = Recorder(fault=wait_for_ctrl_c)
    solver, _ = wrapped_solver(package, "VQE", sampler, None)
    # A process that was started in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = SlackCyclingOptimizer(solver, maxiter=2, seed=0).solve(case("dvp"))
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.stop_reason, bits_of(result.x)) == ("interrupted", "011")
    assert [job.cancelled.is_set() for job in sampler.jobs] == [False, False, False, True]


# Few jobs


@cache
def batch_and_optimum(seed):
    problem = generate_batch(100, seed=seed).to_quadratic_program()
    return problem, HighsOptimizer().solve(problem).fval


@pytest.mark.parametrize(
    ("caps", "least"),
    [
        ({}, 0.98),
        ({"max_jobs": 6}, 0.93),
        ({"max_shots": 20_000}, 0.96),
        ({"max_qpu_seconds": 30}, 0.96),
        ({"max_jobs": 12, "sampler": None}, 0.98),
    ],
    ids=str,
)
def test_a_dozen_jobs_or_what_the_caps_allow_come_near_the_optimum(caps, least):
    shares = []
    for seed in range(4):
        problem, optimum = batch_and_optimum(seed)
        settings = {"sampler": Recorder(AnsatzSampler(seed=seed)), **caps, **CIRCUITS_ONLY}
        result = SlackCyclingOptimizer(seed=seed, **settings).solve(problem)
        assert problem.is_feasible(result.x) and result.jobs_used <= 12 and result.qpu_seconds < 60
        shares.append(result.fval / optimum)
    assert np.mean(shares) >= least


def test_the_defaults_on_a_large_noisy_device():
    problem, optimum = batch_and_optimum(0)
    optimizer = SlackCyclingOptimizer(backend=fez(), seed=0, repair=False, local_search=False)
    plan, result = optimizer.dry_run(problem), optimizer.solve(problem)
    assert result.jobs_used <= plan.jobs == 12 and result.qpu_seconds <= plan.qpu_seconds < 60
    assert problem.is_feasible(result.x) and result.fval >= 0.96 * optimum


def test_rows_are_kept_in_a_dozen_jobs_on_a_noisy_device():
    costs, problem = np.random.default_rng(0).integers(1, 50, (8, 5)), QuadraticProgram()
    problem.binary_var_list(costs.size)
    problem.minimize(linear=costs.ravel())
    for group in range(8):
        problem.linear_constraint({5 * group + index: 1 for index in range(5)}, "==", 1)
    optimizer = SlackCyclingOptimizer(backend=fez(), shots=512, seed=0, **CIRCUITS_ONLY)
    result = optimizer.solve(problem)
    assert (len(result.kept_constraints), result.fval) == (8, costs.min(axis=1).sum())
    assert result.jobs_used <= 12


def test_a_crowded_chip_keeps_only_the_rows_that_it_has_lines_for(tmp_path):
    problem = QuadraticProgram()
    problem.binary_var_list(16)
    problem.minimize(linear=np.arange(16))
    for group in range(4):
        problem.linear_constraint({4 * group + index: 1 for index in range(4)}, "==", 1)
    settings = {"checkpoint": tmp_path / "run.json", "shots": 64, "seed": 0, **CIRCUITS_ONLY}
    crowded = SlackCyclingOptimizer(backend="fake_guadalupe", callback=stop_after(1), **settings)
    kept = crowded.solve(problem).kept_constraints
    assert 0 < len(kept) < 4 and crowded.dry_run(problem).two_qubit_gates <= 4 * 6
    # A resumed run keeps those rows, whatever its device could hold by then.
    assert SlackCyclingOptimizer(backend=fez(), **settings).solve(problem).kept_constraints == kept


def test_settings_keep_their_meaning_under_a_cap():
    sampler = Recorder()
    settings = {"shots": 300, "cycles": 3, "max_shots": 4000}
    result = SlackCyclingOptimizer(sampler=sampler, seed=0, **settings).solve(knapsack(40))
    assert {pub.shots for job in sampler.jobs for pub in job.pubs} == {300}
    steps = {(entry.cycle, entry.step) for entry in result.history}
    assert len(steps) == 6 and (result.stop_reason, result.jobs_used) == ("budget", 13)


def test_a_raised_cap_goes_on_and_the_same_cap_keeps_the_answer(tmp_path):
    def solve(cap):
        settings = {"max_jobs": cap, "shots": 16, "checkpoint": tmp_path / "run.json"}
        optimizer = SlackCyclingOptimizer(sampler=Recorder(), seed=0, **settings, **CIRCUITS_ONLY)
        return optimizer.solve(pattern_problem("10" * 20))

    first, again, longer = solve(3), solve(3), solve(12)
    assert (again.fval, again.jobs_used) == (first.fval, 3) and first.fval > first.history[-1].best
    assert longer.history[:2] == first.history and longer.fval > first.fval


@settings(max_examples=15)
@given(
    st.fixed_dictionaries(
        {},
        optional={
            "max_jobs": st.integers(3, 30),
            "max_shots": st.integers(9000, 40_000),
            "max_qpu_seconds": st.floats(10, 80),
            "shots": st.just(50),
            "sets_per_job": st.integers(2, 3),
            "cycles": st.integers(0, 2),
            "restarts": st.integers(0, 1),
            "mitigate_readout": st.just(True),
        },
    ),
    st.sampled_from([4, 6, 12]),
)
def test_the_bill_is_within_the_dry_run_and_that_within_the_caps(given, max_qubits):
    sampler, problem = Recorder(), knapsack(9)
    inner = SlackCyclingOptimizer(sampler=sampler, maxiter=3, **given, **CIRCUITS_ONLY)
    optimizer = DecompositionOptimizer(inner, max_qubits=max_qubits, time_limit=1e4, seed=0)
    plan, result = optimizer.dry_run(problem), optimizer.solve(problem)
    seconds = 2 * len(sampler.jobs) + 0.00035 * sampler.shots
    assert result.qpu_seconds == pytest.approx(seconds)
    assert 0 < len(sampler.jobs) <= plan.jobs <= given.get("max_jobs", 1e4)
    assert sampler.shots <= plan.shots <= given.get("max_shots", 1e8)
    assert seconds <= plan.qpu_seconds <= given.get("max_qpu_seconds", 1e5)


# Problems wider than the device


def test_a_problem_too_wide_for_the_device_is_named():
    with pytest.raises(InputError, match=r"7 qubits.*has 5.*DecompositionOptimizer"):
        SlackCyclingOptimizer(backend=valencia(), presolve=False).solve(case("payments"))


@PACKAGES
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_windows_of_a_wrapped_solver_share_jobs(package):
    sampler = Recorder()
    solver, _ = wrapped_solver(package, "QAOA", sampler, None)
    inner = SlackCyclingOptimizer(solver, cycles=1, maxiter=2, shots=16, max_jobs=6, presolve=False)
    result = DecompositionOptimizer(inner, max_qubits=3, seed=0).solve(case("payments"))
    assert result.jobs_used == len(sampler.jobs) == 6
    assert {len(job.pubs) for job in sampler.jobs} == {len(result.history)} == {3}


def test_ctrl_c_in_a_round_cancels_the_shared_job_and_keeps_what_the_windows_found():
    sampler = Recorder(fault=lambda number: number == 2 and KeyboardInterrupt())
    inner = SlackCyclingOptimizer(sampler=sampler, **CIRCUITS_ONLY)
    optimizer = DecompositionOptimizer(inner, max_qubits=6, greedy_start=False, seed=0)
    result = optimizer.solve(knapsack(12))
    assert (result.stop_reason, result.found_by) == ("interrupted", "windows")
    assert [job.cancelled.is_set() for job in sampler.jobs] == [False, True]


def test_decomposition_on_five_qubits():
    inner = SlackCyclingOptimizer(backend="fake_valencia", shots=128, maxiter=2, **CIRCUITS_ONLY)
    result = DecompositionOptimizer(inner, greedy_start=False, seed=0).solve(case("payments"))
    assert result.num_qubits == 5 and bits_of(result.x) in OPTIMA["payments"]
    assert result.found_by == "windows" and len(set(result.job_ids)) == result.jobs_used > 0


@pytest.mark.parametrize("caps", [{"max_jobs": 8}, {"max_shots": 30_000}], ids=str)
def test_caps_hold_over_all_windows(caps):
    sampler = Recorder(fault=lambda number: number % 4 == 0 and RuntimeJobFailureError("lost"))
    inner = SlackCyclingOptimizer(sampler=sampler, mitigate_readout=True, maxiter=2, **caps)
    result = DecompositionOptimizer(inner, max_qubits=4, seed=0).solve(case("payments"))
    assert result.stop_reason == "budget"
    assert result.shots_used == sampler.shots <= caps.get("max_shots", np.inf)
    assert result.jobs_used == len(sampler.jobs) <= caps.get("max_jobs", np.inf)
