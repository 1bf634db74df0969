"""The sweep and the walk over a tree, against whole density matrices and against Aer."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, DensityMatrix, random_quantum_channel
from qiskit_aer.noise.device import basic_device_gate_errors
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from scipy.stats import binom

from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.simulators import fake_devices
from qiskit_mbo.sampling.simulators.fake_devices import sample_sweep, sample_tree, with_noise


def noisy_circuit(placements, rng):
    circuit = QuantumCircuit(5)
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
    readouts = rng.dirichlet([5, 1], (5, 2))
    readouts[:, 1] = readouts[:, 1, ::-1]
    errors |= {("measure", (qubit,)): readouts[qubit].T for qubit in range(5)}
    return with_noise(circuit, errors), state.probabilities() @ reduce(np.kron, readouts[::-1])


def assert_drawn_from(chances, bits):
    counts = np.bincount((1 << np.arange(5)) @ bits, minlength=32)
    low, high = binom.interval(1 - 1e-9, bits.shape[1], chances.clip(0, 1))
    assert np.all((low <= counts) & (counts <= high))


@settings(max_examples=20)
@given(st.lists(st.permutations(range(5)), max_size=6), st.integers(0, 100))
def test_random_noisy_circuits_match_a_density_matrix(placements, seed):
    circuit, chances = noisy_circuit(placements, rng := np.random.default_rng(seed))
    assert_drawn_from(chances, sample_sweep(circuit, 10_000, rng))


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from([(0, 3), (3, 0), (3, 1), (4, 3), (1, 2)]), max_size=5),
    st.integers(0, 99),
)
def test_random_noisy_circuits_on_a_tree_match_a_density_matrix(pairs, seed):
    rng = np.random.default_rng(seed)
    circuit, chances = noisy_circuit([(*pair, rng.integers(5)) for pair in pairs], rng)
    bits = sample_tree(circuit, 10_000, rng)
    # A random channel has a bond of 16, so a qubit's tensor is too large from four of them on.
    assert (bits is None) == any(sum(qubit in pair for pair in pairs) > 3 for qubit in range(5))
    if bits is not None:
        assert_drawn_from(chances, bits)


def test_a_ring_of_couplers_is_no_tree():
    circuit = ry_ansatz(3, 1).assign_parameters(np.ones(6))
    assert sample_tree(with_noise(circuit, {}), 10, np.random.default_rng(0)) is None


def test_the_noise_of_each_gate_is_aers():
    backend, pair = FakeGuadalupeV2(), [("sx", (0,)), ("x", (1,)), ("reset", (1,)), ("cx", (1, 0))]
    noise = fake_devices.DeviceNoise(backend, frozenset([*pair, ("cx", (0, 1))]))
    errors = basic_device_gate_errors(target=noise.target)
    for name, qubits, error in errors:
        found = noise.errors[name, tuple(qubits)]
        assert found == pytest.approx(PTM(error.to_quantumchannel()).data.real, abs=1e-9)
    assert len(errors) == 5


def decline(monkeypatch, *names):
    for name in names:
        monkeypatch.setattr(fake_devices, name, lambda *_: None)


def test_a_fake_device_gives_the_same_shots_on_every_route(monkeypatch):
    def parities():
        device = Device(backend=FakeGuadalupeV2(), rng=0)
        pairs = device.entanglement(9)
        angles = np.random.default_rng(0).uniform(-1, 1, (1, 18)) + np.pi / 4
        (drawn,) = device.prepare(ry_ansatz(9, 1, pairs))(angles, 50_000)
        return np.r_[drawn.bits, [drawn.bits[a] ^ drawn.bits[b] for a, b in pairs]].mean(axis=1)

    walked = parities()
    for name in ("sample_tree", "sample_sweep"):
        decline(monkeypatch, name)
        other = parities()
        assert walked == pytest.approx(other, abs=0.012) and not np.array_equal(walked, other)


@pytest.mark.parametrize("cut", [0, 3])
def test_a_wide_circuit_that_only_aer_can_run_whole_or_in_parts(cut, monkeypatch):
    decline(monkeypatch, "sample_tree", "sample_sweep")
    device, pattern = Device(backend=FakeGuadalupeV2(), rng=0), [1, 1, 0, 1, 0, 0] * 2 + [0]
    draw = device.prepare(ry_ansatz(13, 1, device.entanglement(13)[cut:]))
    (drawn,) = draw(np.pi * np.array([[0] * 13 + pattern]), 30)
    assert drawn.bits.mean(axis=1).round().tolist() == pattern


def test_wide_light_cones_and_gates_after_a_measurement_are_declined():
    def swept(circuit):
        bound = circuit.assign_parameters(np.ones(circuit.num_parameters))
        return sample_sweep(with_noise(bound, {}), 3, np.random.default_rng(0))

    assert swept(ry_ansatz(12, 2)) is None
    assert swept(ry_ansatz(200, 1, "linear")).shape == (200, 3)
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    circuit.x(0)
    assert with_noise(circuit, {}) is None
