"""The sweep over noisy circuits, against whole density matrices and against Aer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, DensityMatrix, random_quantum_channel
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from scipy.stats import binom

from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.sampling.devices import fake_devices
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.simulators.noisy_sweep import plan_sweep


@settings(max_examples=20)
@given(st.lists(st.permutations(range(5)), max_size=6), st.integers(0, 100))
def test_random_noisy_circuits_match_a_density_matrix(placements, seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(5)
    for first, second, third, *_ in placements:
        circuit.u(*rng.uniform(-3, 3, 3), first)
        circuit.ecr(first, second)
        circuit.rx(rng.uniform(-3, 3), third)
    state, errors = DensityMatrix.from_label("00000"), {}
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        size = 2 ** len(qubits)
        error = 0.2 * PTM(random_quantum_channel(size, seed=rng)).data.real + 0.8 * np.eye(size**2)
        error = errors.setdefault((item.name, qubits), error)
        state = state.evolve(item.operation, qubits).evolve(PTM(error), qubits)
    bits = plan_sweep(circuit).sample(circuit, errors, 10_000, rng)
    counts = np.bincount((1 << np.arange(5)) @ bits, minlength=32)
    low, high = binom.interval(1 - 1e-9, 10_000, state.probabilities().clip(0, 1))
    assert np.all((low <= counts) & (counts <= high))


def test_a_fake_device_gives_the_same_shots_swept_as_on_aer(monkeypatch):
    def parities():
        device = Device(backend=FakeGuadalupeV2(), rng=0)
        pairs = device.entanglement(9)
        angles = np.random.default_rng(0).uniform(-1, 1, (1, 18)) + np.pi / 4
        (drawn,) = device.prepare(ry_ansatz(9, 1, pairs))(angles, 50_000)
        return np.r_[drawn.bits, [drawn.bits[a] ^ drawn.bits[b] for a, b in pairs]].mean(axis=1)

    swept = parities()
    monkeypatch.setattr(fake_devices, "plan_sweep", lambda circuit: None)
    on_aer = parities()
    assert swept == pytest.approx(on_aer, abs=0.012) and not np.array_equal(swept, on_aer)


def test_a_wide_circuit_that_cannot_be_swept_still_runs(monkeypatch):
    monkeypatch.setattr(fake_devices, "plan_sweep", lambda circuit: None)
    device, pattern = Device(backend=FakeGuadalupeV2(), rng=0), [1, 1, 0, 1, 0, 0] * 2 + [0]
    draw = device.prepare(ry_ansatz(13, 1, device.entanglement(13)))
    (drawn,) = draw(np.pi * np.array([[0] * 13 + pattern]), 30)
    assert drawn.bits.mean(axis=1).round().tolist() == pattern


def test_wide_light_cones_and_gates_after_a_measurement_are_declined():
    assert plan_sweep(ry_ansatz(12, 2)) is None
    assert plan_sweep(ry_ansatz(200, 1, "linear")).most_live == 2
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    circuit.x(0)
    assert plan_sweep(circuit) is None
