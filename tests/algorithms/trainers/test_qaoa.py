"""The default QAOA: what it finds, the circuit that it runs, and how that fits a chip."""

import warnings
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeValenciaV2
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.optimizers import COBYLA

from qiskit_mbo import SlackCyclingOptimizer
from qiskit_mbo.algorithms.cycling import optimizer as cycling
from qiskit_mbo.algorithms.search.costs import Hamiltonian
from qiskit_mbo.algorithms.trainers.variational import OptimizerTrainer
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from qiskit_mbo.sampling.circuits.ansatzes import WarmQaoa, fit_layer
from qiskit_mbo.sampling.devices import device
from qiskit_mbo.settlement import paper_case
from support import qaoa
from support.controls import CIRCUITS_ONLY, stop_after


@pytest.fixture(scope="module")
def fez():
    return FakeFez()


@pytest.mark.parametrize(
    ("family", "least"),
    [(qaoa.sparse_glass, 8), (qaoa.dense_glass, 8), (qaoa.knapsack, 7), (qaoa.facilities, 5)],
)
def test_the_cost_layer_finds_optima_that_the_same_loop_misses_without_it(family, least):
    problems = [family(12 if family is qaoa.facilities else 15, seed) for seed in range(10)]
    layered, plain = (
        sum(qaoa.finds(seed, *each, reps=reps) for seed, each in enumerate(problems))
        for reps in (3, 0)
    )
    assert layered >= least and 2 * plain <= layered


def test_a_cap_on_shots_is_spent_in_whole_and_not_passed():
    result = qaoa.ten_jobs(0).solve(qaoa.knapsack(8, 0)[0])
    assert (result.jobs_used, result.shots_used) == (10, 320)


def test_without_rows_the_expansion_is_the_objective():
    arrays, means = to_arrays(qaoa.dense_glass(5, 0)[0]), np.linspace(0.2, 0.7, 5)
    slopes, products = Hamiltonian(arrays, None, dominant=False).expansion(means, None, None)
    strings = np.array(list(product((0.0, 1.0), repeat=5)))
    moved = strings - means
    values = moved @ slopes + ((moved @ products) * moved).sum(axis=1) / 2
    assert np.corrcoef(values, arrays.cost(strings.T))[0, 1] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_units_of_a_row_and_of_the_objective_change_nothing(scale):
    def circuit(scale):
        program = QuadraticProgram()
        program.binary_var_list(5)
        program.maximize(linear=np.array([3, 5, 2, 7, 4.5]) / scale)
        program.linear_constraint(scale * np.array([2, 4, 1.5, 6, 3]), "<=", scale * 8.2)
        return Statevector(qaoa.ten_jobs(0).solve(program).circuit).probabilities()

    assert circuit(scale) == pytest.approx(circuit(1.0), abs=1e-6)


@pytest.mark.parametrize("ones", [1, 3])
def test_the_mixer_keeps_one_hot_rows_and_favours_the_optimum(ones):
    program = qaoa.dense_glass(9, 0)[0]
    for name, group in (("a", [0, 2, 4, 6]), ("b", [1, 3, 5, 8])):
        program.linear_constraint(dict.fromkeys(group, 1), "==", ones, name)
    strings = np.array(list(product((0, 1), repeat=9)))[:, ::-1]
    arrays = to_arrays(program)
    is_feasible, costs = arrays.is_feasible(1.0 * strings.T), arrays.cost(1.0 * strings.T)
    result = qaoa.ten_jobs(0, max_shots=32).solve(program)
    shares = Statevector(result.circuit).probabilities()
    assert result.kept_constraints == ["a", "b"]
    assert shares[is_feasible].sum() == pytest.approx(1)
    assert shares[np.where(is_feasible, costs, np.inf).argmin()] > 2 / is_feasible.sum()


@settings(max_examples=25)
@given(st.integers(1, 7), st.integers(0, 120), st.integers(0, 3), st.integers(0, 99))
def test_a_routed_circuit_is_plain_qaoa_on_the_couplings_that_it_keeps(width, gates, reps, seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.normal(size=(width, width)) * (rng.random((width, width)) < 0.7), 1)
    ising = upper + upper.T + np.diag(rng.normal(size=width))
    layer = fit_layer(np.abs(upper + upper.T), gates, reps, ())
    routed, turns, angles = WarmQaoa(layer, []), rng.uniform(0, 3, width), rng.normal(size=2 * reps)
    plain = QuantumCircuit(width)

    def turn(sign):
        for qubit in range(width):
            plain.ry(sign * turns[qubit], qubit)

    turn(1)
    for beta, gamma in angles.reshape(2, -1).T:
        for qubit in range(width):
            plain.rz(2 * gamma * ising[qubit, qubit], qubit)
        for pair in combinations(range(width), 2):
            plain.rzz(2 * gamma * ising[pair] * routed.is_coupled[pair], *pair)
        turn(-1)
        plain.rz(2 * beta, range(width))
        turn(1)
    bound = routed.circuit.assign_parameters(routed.values(turns, angles, ising))
    assert Statevector(bound).equiv(Statevector(plain))
    counts, places = bound.count_ops(), dict(zip(bound.qubits, routed.places, strict=True))
    assert counts.get("cx", 0) + 2 * counts.get("rzz", 0) <= gates
    assert all(np.ptp([places[qubit] for qubit in item.qubits]) <= 1 for item in bound.data)
    kept = np.abs(upper * routed.is_coupled).sum()
    assert layer.share * np.abs(upper).sum() == pytest.approx(kept)


def test_with_gates_to_spare_every_coupling_is_kept_at_full_depth():
    layer = fit_layer(1 - np.eye(6), 1000, None, ())
    assert (layer.share, layer.reps) == (pytest.approx(1), 3)


def test_on_a_chip_the_plan_is_twelve_jobs_within_the_budget_of_errors(fez):
    programs = paper_case("payments").to_quadratic_program(), qaoa.batch(40, 0)[0]
    optimizer = SlackCyclingOptimizer(ansatz="qaoa", backend=fez, presolve=False)
    small, large = map(optimizer.dry_run, programs)
    for plan in small, large:
        assert plan.jobs == 12 and plan.qpu_seconds <= 60
        assert plan.two_qubit_gates <= 200 and 0.2 < plan.error_free_share < 0.9
    assert 0.2 < large.coupling_share < 0.9 < small.coupling_share
    assert "couplings kept" in str(large) and "error-free shots" in str(large)


def test_on_a_chip_the_bits_come_back_in_order_whatever_the_swaps():
    program = qaoa.dense_glass(4, 1)[0]
    options = {"backend": FakeValenciaV2(), "reps": 1, "shots": 4000, "max_shots": 4000}
    result = qaoa.ten_jobs(0, **options).solve(program)
    exact, measured = Statevector(result.circuit).probabilities(), np.zeros(16)
    for sample in result.samples:
        measured[int(sample.x @ 2 ** np.arange(4))] = sample.probability
    assert "cx" in result.circuit.count_ops() and np.corrcoef(exact, measured)[0, 1] > 0.9


@pytest.mark.parametrize(
    ("options", "size", "message"),
    [
        ({"slack": "joint"}, 4, "QPU seconds.*max_qpu_seconds, max_jobs or max_shots"),
        ({"ansatz": "qaoa", "optimizer": COBYLA(5), "max_jobs": 3}, 24, "error-free"),
        ({"slack": "joint", "max_qpu_seconds": 900}, 4, None),
        ({"ansatz": "qaoa"}, 24, None),
    ],
)
def test_a_costly_or_hopeless_run_warns_before_its_first_job(
    options, size, message, fez, monkeypatch
):
    class FirstJob(BaseException):
        pass

    def refuse(*_):
        raise FirstJob

    monkeypatch.setattr(device.Device, "prepare", refuse)
    optimizer = SlackCyclingOptimizer(backend=fez, **CIRCUITS_ONLY, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        with pytest.raises(RuntimeWarning if message else FirstJob, match=message):
            optimizer.solve(qaoa.knapsack(size, 0)[0])


def test_a_checkpoint_from_the_optimizer_that_was_once_the_default_resumes(tmp_path, monkeypatch):
    def solve(**options):
        optimizer = SlackCyclingOptimizer(ansatz="qaoa", maxiter=12, seed=0, **options)
        return optimizer.solve(qaoa.knapsack(6, 0)[0])

    with monkeypatch.context() as patch:
        patch.setattr(cycling, "choose_trainer", lambda *_: OptimizerTrainer)
        whole = solve()
        solve(checkpoint=tmp_path / "run.json", callback=stop_after(5, KeyboardInterrupt))
    assert solve(checkpoint=tmp_path / "run.json").history == whole.history != solve().history
