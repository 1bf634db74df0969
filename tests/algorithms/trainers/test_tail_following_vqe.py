from itertools import product

import numpy as np
import pytest
import rustworkx as rx
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_optimization.algorithms import MinimumEigenOptimizer
from qiskit_optimization.applications import Maxcut
from qiskit_optimization.minimum_eigensolvers import SamplingVQE, SamplingVQEResult
from qiskit_optimization.optimizers import COBYLA

from qiskit_mbo import AnsatzSampler, InputError, SlackCyclingOptimizer, TailFollowingVQE
from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.settlement import paper_case

PAYMENTS = paper_case("payments").to_quadratic_program()


def random_operator(width, seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice(["".join(label) for label in product("IZ", repeat=width)], 20)
    return SparsePauliOp(labels.tolist(), rng.normal(size=20))


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_ground_state_of_any_diagonal_operator(seed):
    operator = random_operator(8, seed)
    energies = operator.to_matrix().diagonal().real
    result = TailFollowingVQE(seed=seed).compute_minimum_eigenvalue(operator, {"own": operator})
    assert result.eigenvalue == pytest.approx(energies.min())
    assert energies[result.best_measurement["state"]] == pytest.approx(energies.min())
    circuit = result.optimal_circuit.remove_final_measurements(inplace=False)
    exact = Statevector(circuit.assign_parameters(result.optimal_parameters)).probabilities()
    measured = np.array([result.eigenstate.get(state, 0) for state in range(256)])
    assert np.abs(exact - measured).max() < 0.07
    assert result.aux_operators_evaluated["own"][0] == pytest.approx(measured @ energies)


def test_the_stock_optimizer_cuts_every_edge_of_a_wide_grid():
    edges = list(rx.generators.grid_graph(4, 10).edge_list())
    problem = Maxcut(edges).to_quadratic_program()
    for seed in range(3):
        assert MinimumEigenOptimizer(TailFollowingVQE(seed=seed)).solve(problem).fval == len(edges)


def test_it_takes_a_sampler_a_circuit_and_a_callback():
    seen, circuit = [], ry_ansatz(4, 2)
    vqe = TailFollowingVQE(
        StatevectorSampler(seed=1), circuit, shots=64, callback=lambda *given: seen.append(given)
    )
    result = vqe.compute_minimum_eigenvalue(random_operator(4, 0))
    assert [count for count, *_ in seen] == list(range(1, result.cost_function_evals + 1))
    assert (len(result.optimal_point), circuit.num_clbits, seen[0][3]) == (12, 0, {"shots": 64})


@pytest.mark.parametrize(
    ("options", "operator", "message"),
    [
        ({}, SparsePauliOp("XZ"), "diagonal"),
        ({"ansatz": real_amplitudes(2)}, SparsePauliOp("ZZ"), "ry_ansatz"),
        ({"ansatz": ry_ansatz(3, 1)}, SparsePauliOp("ZZ"), "has 3 qubits"),
        ({"aggregation": 2}, SparsePauliOp("ZZ"), "alpha"),
    ],
)
def test_what_it_cannot_train_is_refused(options, operator, message):
    with pytest.raises(InputError, match=message):
        TailFollowingVQE(**options).compute_minimum_eigenvalue(operator)


def test_step_3_calls_it_by_default(monkeypatch):
    results, own = [], TailFollowingVQE.compute_minimum_eigenvalue

    def watched(self, operator):
        results.append(own(self, operator))
        return results[-1]

    monkeypatch.setattr(TailFollowingVQE, "compute_minimum_eigenvalue", watched)
    result = SlackCyclingOptimizer(cycles=2, seed=0).solve(PAYMENTS)
    assert len(results) == 2
    assert result.min_eigen_solver_result is results[-1]
    assert results[-1].best_measurement["bitstring"][::-1] == "".join(f"{x:.0f}" for x in result.x)


@pytest.mark.parametrize(
    "options",
    [
        {"min_eigen_solver": TailFollowingVQE(ansatz=ry_ansatz(7, 2), aggregation=0.2)},
        {"min_eigen_solver": TailFollowingVQE(maxiter=20), "slack": "joint"},
        {"min_eigen_solver": SamplingVQE(AnsatzSampler(), ry_ansatz(7, 1), COBYLA(maxiter=20))},
        {"ansatz": "qaoa", "maxiter": 10},
    ],
)
def test_every_mode_reports_its_last_step_3(options):
    result = SlackCyclingOptimizer(seed=0, **options).solve(PAYMENTS)
    assert result.fval == 4
    assert isinstance(result.min_eigen_solver_result, SamplingVQEResult)
    assert sum(result.min_eigen_solver_result.eigenstate.values()) == pytest.approx(1)


def test_without_a_step_3_there_is_no_result_of_one():
    assert SlackCyclingOptimizer(cycles=0, seed=0).solve(PAYMENTS).min_eigen_solver_result is None
