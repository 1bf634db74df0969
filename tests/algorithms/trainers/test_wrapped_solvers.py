"""SamplingVQE and QAOA from both packages."""

import numpy as np
import pytest
import qiskit_algorithms
import qiskit_algorithms.optimizers
import qiskit_optimization.minimum_eigensolvers
import qiskit_optimization.optimizers
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_optimization import QuadraticProgram

from qiskit_mbo import AnsatzSampler, SlackCyclingOptimizer
from support.models import enumerated_optimum, knapsack

# qiskit-algorithms builds its QAOA circuit with classes that Qiskit has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:The class .*(NLocal|Blueprint):DeprecationWarning")


@pytest.fixture(params=["optimization", "algorithms"])
def package(request):
    if request.param == "algorithms":
        return qiskit_algorithms, qiskit_algorithms.optimizers.COBYLA(maxiter=25)
    cobyla = qiskit_optimization.optimizers.COBYLA(maxiter=25)
    return qiskit_optimization.minimum_eigensolvers, cobyla


@pytest.mark.parametrize("slack", ["per_sample", "joint"])
def test_a_sampling_vqe_is_used_and_left_unchanged(package, slack):
    (solvers, cobyla), calls, operators = package, [], []

    class Watched(solvers.SamplingVQE):
        def compute_minimum_eigenvalue(self, operator, aux_operators=None):
            operators.append(operator)
            return super().compute_minimum_eigenvalue(operator, aux_operators)

    ansatz, program = real_amplitudes(5, reps=1), knapsack(5)
    solver = Watched(
        AnsatzSampler(512, seed=1),
        ansatz,
        cobyla,
        aggregation=0.25,
        callback=lambda *a: calls.append(a),
    )
    before = dict(vars(solver))
    result = SlackCyclingOptimizer(solver, slack=slack, seed=0).solve(program)
    assert result.fval == enumerated_optimum(program)
    assert sum(sample.probability for sample in result.samples) == pytest.approx(1)
    assert (len(operators), len(calls)) == (1, len(result.history))
    assert result.shots_used == 512 * result.jobs_used
    assert all(vars(solver)[name] is value for name, value in before.items())
    assert ansatz == real_amplitudes(5, reps=1).assign_parameters(list(ansatz.parameters))


@pytest.mark.parametrize("slack", ["per_sample", "joint"])
def test_a_qaoa_keeps_its_mixer_and_initial_state(package, slack):
    solvers, cobyla = package
    program = QuadraticProgram()
    program.binary_var_list(4)
    program.maximize(linear=[1, 5, 3, 9])
    program.linear_constraint([1, 2, 1.5, 4], "<=", 2.5)
    one_hot = QuantumCircuit(4)
    one_hot.x(0)
    hops = [(pair, [i, i + 1], 1) for i in range(3) for pair in ("XX", "YY")]
    mixer = SparsePauliOp.from_sparse_list(hops, 4)
    solver = solvers.QAOA(AnsatzSampler(seed=1), cobyla, reps=2, mixer=mixer, initial_state=one_hot)
    options = {"repair": False, "local_search": False, "seed": 0}
    result = SlackCyclingOptimizer(solver, slack=slack, **options).solve(program)
    assert all(sample.x.sum() == 1 for sample in result.samples)
    assert result.x.tolist() == [0, 1, 0, 0]


def test_a_plain_qaoa_solves_a_model_with_continuous_variables(package):
    solvers, cobyla = package
    program = knapsack(5)
    expected = enumerated_optimum(program)
    program.continuous_var(0, 1, "y")
    program.maximize(linear={**program.objective.linear.to_dict(), "y": 2})
    result = SlackCyclingOptimizer(solvers.QAOA(AnsatzSampler(seed=1), cobyla), seed=0).solve(
        program
    )
    assert result.fval == expected + 2


def test_the_initial_point_and_aggregation_come_from_the_solver(package):
    solvers, cobyla = package
    solver = solvers.SamplingVQE(
        AnsatzSampler(seed=1),
        real_amplitudes(3, reps=0),
        cobyla,
        initial_point=np.array([np.pi, 0, 0]),
        aggregation=lambda measured: max(value for _, value in measured),
    )
    program = knapsack(3, num_rows=0)
    result = SlackCyclingOptimizer(solver, presolve=False, seed=0).solve(program)
    assert result.history[0].cost == program.objective.evaluate([1, 0, 0])


@pytest.mark.parametrize("twice", [{"alpha": 0.5}, {"reps": 1}, {"sampler": AnsatzSampler()}])
def test_a_setting_given_both_ways_is_refused(package, twice):
    solvers, cobyla = package
    solver = solvers.SamplingVQE(AnsatzSampler(), real_amplitudes(2), cobyla)
    with pytest.raises(ValueError, match=f"{next(iter(twice))} is given both"):
        SlackCyclingOptimizer(solver, **twice)


@pytest.mark.parametrize("part", ["mixer", "initial_state"])
def test_a_part_of_a_qaoa_of_another_width_is_refused(package, part):
    solvers, cobyla = package
    solver = solvers.QAOA(AnsatzSampler(), cobyla, **{part: real_amplitudes(2)})
    with pytest.raises(ValueError, match=f"{part} has 2 qubits"):
        SlackCyclingOptimizer(solver).solve(knapsack(5))
