"""AnsatzSampler as a BaseSamplerV2."""

import numpy as np
import pytest
import qiskit_aer
import qiskit_algorithms
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_optimization import minimum_eigensolvers, optimizers

from qiskit_mbo import AnsatzSampler, InputError
from qiskit_mbo.sampling import jobs, ry_ansatz

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def measured(circuit):
    return circuit.measure_all(inplace=False)


def counts(circuit, values=None, shots=20):
    return (
        AnsatzSampler(seed=0)
        .run([(circuit, values)], shots=shots)
        .result()[0]
        .join_data()
        .get_counts()
    )


@pytest.fixture(params=["built-in", "aer"])
def finish(request):
    """Adds a gate that changes no bit, but sends the circuit to Aer."""
    return lambda circuit: circuit.s(0) if request.param == "aer" else None


@pytest.fixture
def aer_runs(monkeypatch):
    methods, run = [], qiskit_aer.AerSimulator.run

    def spy(self, *args, **kwargs):
        methods.append(self.options.method)
        return run(self, *args, **kwargs)

    monkeypatch.setattr(qiskit_aer.AerSimulator, "run", spy)
    return methods


def test_shots_come_from_the_pub_then_the_call_then_the_default():
    circuit, sampler = measured(QuantumCircuit(1, metadata={"tag": 1})), AnsatzSampler(7)
    job = sampler.run([circuit, (circuit, None, 3)], shots=5)
    assert isinstance(sampler, BaseSamplerV2) and job.done() and job.in_final_state()
    assert [result.data.meas.num_shots for result in job.result()] == [5, 3]
    assert sampler.run([circuit]).result()[0].metadata == {
        "shots": 7,
        "circuit_metadata": {"tag": 1},
    }
    assert len(sampler.run([]).result()) == 0


@pytest.mark.parametrize("shape", [(), (1,), (4,), (2, 3)])
def test_broadcasting_matches_qiskits_sampler(shape, finish):
    circuit = ry_ansatz(10, 1, "linear")
    finish(circuit)
    values = np.pi * np.random.default_rng(0).integers(2, size=(*shape, 20))
    pubs = [(measured(circuit), values, 3)]
    ours, theirs = (s.run(pubs).result()[0].data for s in (AnsatzSampler(), StatevectorSampler()))
    assert ours.shape == shape and ours.meas == theirs.meas


def test_values_by_name_and_expressions(finish):
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(3)
    circuit.ry(2 * b, 0)
    circuit.ry(a - b, 1)
    circuit.ry(a + b, 2)
    finish(circuit)
    assert counts(measured(circuit), {b: np.pi / 2, a: np.pi / 2}) == {"101": 20}


def test_several_registers_match_qiskits_sampler(finish):
    wide, narrow, unused = (
        ClassicalRegister(n, name) for n, name in [(11, "w"), (2, "n"), (3, "u")]
    )
    circuit = QuantumCircuit(QuantumRegister(5), QuantumRegister(7), wide, narrow, unused)
    circuit.ry(np.pi, [0, 3, 4, 9, 11])
    finish(circuit)
    circuit.measure([11, 2, 0, 9, 5, 4], [wide[k] for k in (0, 1, 3, 8, 9, 10)])
    circuit.measure([1, 3], narrow)
    ours, theirs = (
        sampler.run([circuit], shots=4).result()[0].data
        for sampler in (AnsatzSampler(), StatevectorSampler())
    )
    assert dict(ours) == dict(theirs)
    assert ours.w.get_counts() == {"10100001001": 4}


def test_registers_hold_the_same_shots():
    circuit = QuantumCircuit(1)
    circuit.ry(np.pi / 2, 0)
    assert set(counts(measured(measured(circuit)), shots=200)) == {"00", "11"}


def test_a_seed_repeats_the_sequence_but_each_call_has_fresh_noise(finish):
    circuit = ry_ansatz(4, 1)
    finish(circuit)

    def draws(seed):
        sampler, pub = AnsatzSampler(64, seed), (measured(circuit), np.ones((2, 8)))
        arrays = [sampler.run([pub]).result()[0].data.meas.array for _ in range(2)]
        return [row.tobytes() for array in arrays for row in array]

    assert draws(0) == draws(0) == draws(np.random.default_rng(0))
    assert len({*draws(0), *draws(1)}) == 8


def test_an_edited_circuit_is_read_afresh():
    circuit = QuantumCircuit(2, 2)
    circuit.ry(np.pi, 0)
    circuit.measure([0, 1], [0, 1])
    assert counts(circuit) == {"01": 20}
    circuit.data[0] = circuit.data[0].replace(qubits=[circuit.qubits[1]])
    assert counts(circuit) == {"10": 20}


def test_only_other_circuits_go_to_aer(aer_runs):
    counts(measured(ry_ansatz(30, 2)), np.ones(90))
    assert not aer_runs
    circuit = efficient_su2(3, reps=1)
    values = np.random.default_rng(0).uniform(-3, 3, circuit.num_parameters)
    found = counts(measured(circuit), values, 10_000)
    assert aer_runs == ["statevector"]
    for state, chance in (
        Statevector(circuit.assign_parameters(values)).probabilities_dict().items()
    ):
        assert found.get(state, 0) / 10_000 == pytest.approx(chance, abs=0.025)


@pytest.mark.parametrize(("gate", "method"), [("s", "stabilizer"), ("t", "matrix_product_state")])
def test_wide_other_circuits_get_a_method_that_fits(aer_runs, gate, method):
    circuit = QuantumCircuit(70)
    circuit.h(0)
    circuit.cx(range(69), range(1, 70))
    getattr(circuit, gate)(0)
    assert set(counts(measured(circuit), shots=60)) == {"0" * 70, "1" * 70}
    assert aer_runs == [method]


def test_a_measurement_in_mid_circuit_collapses_the_state():
    circuit = QuantumCircuit(1, 2)
    circuit.ry(np.pi / 2, 0)
    circuit.measure(0, 0)
    circuit.ry(-np.pi / 2, 0)
    circuit.measure(0, 1)
    assert len(counts(circuit, shots=200)) == 4


def test_control_flow_and_reset():
    circuit = QuantumCircuit(2, 2)
    circuit.h([0, 1])
    circuit.reset(1)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    assert set(counts(circuit, shots=200)) == {"00", "11"}


def test_a_circuit_too_large_gets_a_message_before_any_simulation(aer_runs):
    circuit = measured(ry_ansatz(80, 30, "linear"))
    with pytest.raises(InputError, match=r"80 qubits exactly needs about .* of memory"):
        counts(circuit, np.ones(circuit.num_parameters))
    assert not aer_runs


def test_the_limit_follows_the_free_memory(monkeypatch, aer_runs):
    monkeypatch.setattr(jobs, "memory_budget", lambda: 2**26)
    circuit = measured(ry_ansatz(25, 20, "linear"))
    with pytest.raises(InputError, match="fewer layers"):
        counts(circuit, np.ones(circuit.num_parameters))
    with pytest.raises(InputError, match="fewer shots"):
        counts(measured(QuantumCircuit(8)), shots=10**8)
    assert not aer_runs


@pytest.mark.parametrize("angle", [np.nan, np.inf])
def test_an_angle_that_is_no_number_is_refused(angle, finish):
    circuit = ry_ansatz(1, 0)
    finish(circuit)
    with pytest.raises(InputError, match="NaN or infinite"):
        counts(measured(circuit), [angle])


def test_other_bad_input_is_named():
    with pytest.raises(InputError, match="measure_all"):
        counts(QuantumCircuit(1))
    with pytest.raises(InputError, match="default_shots"):
        AnsatzSampler(default_shots=0)
    with pytest.raises(InputError, match="seed"):
        AnsatzSampler(seed=-1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:spsolve", "ignore:splu")
@pytest.mark.parametrize("package", [minimum_eigensolvers, qiskit_algorithms])
@pytest.mark.parametrize("family", ["SamplingVQE", "QAOA"])
def test_alone_in_the_stock_solvers(package, family, aer_runs):
    operator = SparsePauliOp(["IIZ", "IZI", "ZII", "ZZI"], [1.0, 0.5, -0.5, 0.5])
    sampler, optimizer = AnsatzSampler(seed=0), optimizers.COBYLA(maxiter=25)
    if family == "QAOA":
        solver = package.QAOA(sampler, optimizer, reps=2, initial_point=[-0.5, -0.2, 0.2, 0.5])
    else:
        solver = package.SamplingVQE(sampler, ry_ansatz(3, 1), optimizer, initial_point=[0.5] * 6)
    result = solver.compute_minimum_eigenvalue(operator)
    energies = operator.to_matrix().diagonal().real
    assert result.best_measurement["state"] == energies.argmin()
    exact = Statevector(
        result.optimal_circuit.remove_final_measurements(inplace=False).assign_parameters(
            result.optimal_point
        )
    ).expectation_value(operator)
    assert result.eigenvalue == pytest.approx(exact, abs=0.2) and exact.real < energies.min() / 2
    assert not aer_runs
