"""``ansatz="constrained"``: which rows are kept, and that every way of training keeps them."""

from itertools import product

import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit.library import TwoLocal
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_optimization import QuadraticProgram, applications
from qiskit_optimization.optimizers import COBYLA

from qiskit_mbo import (
    DecompositionOptimizer,
    MixedBinaryResult,
    SlackCyclingOptimizer,
    TailFollowingVQE,
)
from qiskit_mbo.algorithms.search.counting import counting_rows
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from qiskit_mbo.sampling import constrained_ansatz
from support.controls import CIRCUITS_ONLY, stop_after
from support.models import enumerated_optimum, knapsack

KEPT = ["two", "one"]


def counted(seed=0):
    rng, program = np.random.default_rng(seed), QuadraticProgram()
    program.binary_var_list(9)
    program.minimize(0, rng.uniform(-5, 5, 9), np.triu(rng.uniform(-3, 3, (9, 9)), 1))
    program.linear_constraint(dict.fromkeys((0, 2, 4, 6), -0.1), "==", -0.2, "two")
    program.linear_constraint(dict.fromkeys((1, 3, 5), 3), "<=", 4.5, "one")
    program.linear_constraint([1, 2, 3, 4, 5, 4, 3, 2, 1], "<=", 11.5, "weight")
    return program


def keeps(x):
    return x[[0, 2, 4, 6]].sum() == 2 and x[[1, 3, 5]].sum() <= 1


@given(
    st.lists(st.sampled_from([1, 1, 1, 1.1, -1]), min_size=2, max_size=6),
    st.sampled_from([1, -1, 0.1, 1e-6, 3e7]),
    st.sampled_from(["<=", ">=", "=="]),
    st.sampled_from([0, 1, 1.5, 2, 3]),
)
def test_a_row_is_found_just_when_it_counts(coefficients, scale, sense, limit):
    program, size = QuadraticProgram(), len(coefficients)
    program.binary_var_list(size)
    program.linear_constraint(scale * np.array(coefficients), sense, scale * limit)
    strings = np.array(list(product((0, 1), repeat=size)))
    gaps = np.sign(scale) * np.round(strings @ coefficients - limit, 9)
    holds = {"<=": gaps <= 0, ">=": gaps >= 0, "==": gaps == 0}[sense]
    rows = counting_rows(to_arrays(program))
    for count in (row.count for row in rows):
        ones = (strings ^ np.isin(range(size), list(count.negated))).sum(axis=1)
        assert np.array_equal(holds, (count.least <= ones) & (ones <= count.most))
    assert rows or 1.1 in coefficients or holds.sum() <= 1 or holds.all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        CIRCUITS_ONLY,
        {"ansatz": "constrained", "reps": 2},
        {"optimizer": COBYLA(maxiter=30)},
        {"slack": "joint", "maxiter": 30, "shots": 512},
        {"min_eigen_solver": TailFollowingVQE()},
        {"sampler": StatevectorSampler(seed=np.random.default_rng(0)), "maxiter": 3},
    ],
    ids=lambda options: ",".join(options),
)
def test_every_trainer_keeps_the_rows(options):
    program = counted()
    result = SlackCyclingOptimizer(seed=0, **{"presolve": False} | options).solve(program)
    assert (result.kept_constraints, result.num_qubits) == (KEPT, 9)
    assert result.fval == pytest.approx(enumerated_optimum(program))
    assert all(keeps(sample.x) for sample in result.samples)
    possible = np.flatnonzero(Statevector(result.circuit).probabilities() > 1e-20)
    assert all(keeps(state >> np.arange(9) & 1) for state in possible)


@pytest.mark.parametrize("options", [{"ansatz": "ry"}, {"reps": 1}, {"entanglement": "linear"}])
def test_a_setting_of_the_circuit_keeps_the_ry_circuit(options):
    result = SlackCyclingOptimizer(seed=0, maxiter=2, **options).solve(counted())
    assert result.kept_constraints == [] and set(result.circuit.count_ops()) == {"ry", "cz"}


@pytest.mark.parametrize("signs", [(1, -1), (1, 1, -1, -1, -1), (-1, 1, 1)])
def test_training_gathers_the_weight_in_a_row_of_mixed_signs(signs):
    program = QuadraticProgram()
    program.binary_var_list(len(signs))
    program.maximize(linear=np.arange(len(signs)) + 1)
    program.linear_constraint(list(signs), "==", 0)
    result = SlackCyclingOptimizer(ansatz="constrained", seed=0, **CIRCUITS_ONLY).solve(program)
    assert result.kept_constraints and result.samples[0].probability > 0.8
    assert result.fval == enumerated_optimum(program)


def test_the_trainer_alone_stays_within_the_rows():
    fields = [3, -1, 2, 5, 4]
    operator = SparsePauliOp.from_sparse_list([("Z", [q], f) for q, f in enumerate(fields)], 5)
    solver = TailFollowingVQE(ansatz=constrained_ansatz(5, [(range(5), 2, 2)]), seed=0)
    assert solver.compute_minimum_eigenvalue(operator).best_measurement["bitstring"] == "11000"


def test_a_run_resumes_and_its_result_is_stored(tmp_path):
    def solve(**options):
        return SlackCyclingOptimizer(seed=0, **CIRCUITS_ONLY, **options).solve(counted())

    solve(checkpoint=tmp_path / "run.json", callback=stop_after(3))
    resumed = solve(checkpoint=tmp_path / "run.json")
    assert resumed.history == solve().history
    resumed.save(tmp_path / "result.json")
    assert MixedBinaryResult.load(tmp_path / "result.json").kept_constraints == KEPT


@pytest.mark.parametrize("seed", range(3))
def test_windows_move_within_the_rows(seed):
    def stop_at_optimum(entry):
        if entry.best == optimum:
            raise StopIteration

    optimum = pytest.approx(enumerated_optimum(program := counted(seed)))
    options = {"max_qubits": 6, "workers": 1, "seed": seed, "callback": stop_at_optimum}
    assert DecompositionOptimizer(**options).solve(program).fval == optimum


def test_a_noisy_device_keeps_only_what_it_can_afford():
    program = QuadraticProgram()
    program.binary_var_list(24)
    program.minimize(linear=np.random.default_rng(0).uniform(-1, 1, 24))
    program.linear_constraint(dict.fromkeys(range(4), 1), "==", 1, "one-hot")
    program.linear_constraint(dict.fromkeys(range(4, 24), 1), "==", 10, "half")
    options = {"backend": "fake_fez", "maxiter": 2, "shots": 128, "seed": 0}
    result = SlackCyclingOptimizer(**options, **CIRCUITS_ONLY).solve(program)
    assert result.kept_constraints == ["one-hot"] and program.is_feasible(result.x)
    for sample in result.samples:
        assert (sample.status.name == "SUCCESS") == program.is_feasible(sample.x)


@pytest.mark.parametrize("seed", range(2))
def test_stock_applications_come_back_feasible(seed):
    def stop_once_feasible(entry):  # The best answer stays feasible from then on.
        if entry.best is not None:
            raise StopIteration

    numbers = np.random.default_rng(seed).integers(1, 1000, 23).tolist()
    for application in (
        applications.Tsp.create_random_instance(8, seed=seed),
        applications.GraphPartition(networkx.gnp_random_graph(40, 0.2, seed)),
        applications.NumberPartition([*numbers, abs(sum(numbers[::2]) - sum(numbers[1::2]))]),
    ):
        program = application.to_quadratic_program()
        result = SlackCyclingOptimizer(seed=seed, callback=stop_once_feasible).solve(program)
        assert program.is_feasible(result.x)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_resizable_ansatz_is_resized_on_a_copy():
    program, ansatz = knapsack(5), TwoLocal(rotation_blocks="ry", entanglement_blocks="cz", reps=1)
    result = SlackCyclingOptimizer(ansatz=ansatz, maxiter=20, seed=0).solve(program)
    assert (result.fval, ansatz.num_qubits) == (enumerated_optimum(program), 0)
