from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_aer.primitives import SamplerV2

from qiskit_mbo import AnsatzSampler, InputError
from qiskit_mbo.algorithms.trainers.ansatz import DickeAnsatz
from qiskit_mbo.sampling import constrained_ansatz, ry_ansatz
from qiskit_mbo.sampling.circuits.ansatzes import Count, dicke_circuit
from qiskit_mbo.sampling.simulators.ansatz_sampler import DickeSimulator, recognize

SHOTS = 20_000


@st.composite
def counts(draw, qubits):
    least = draw(st.integers(0, len(qubits) - 1))
    most = draw(st.integers(max(least, 1), len(qubits)))
    return Count(qubits, least, most, frozenset(draw(st.sets(st.sampled_from(qubits)))))


def holds(count, string):
    ones = sum(string[qubit] ^ (qubit in count.negated) for qubit in count.qubits)
    return count.least <= ones <= count.most


def strings(width):
    return np.array(list(product((0, 1), repeat=width)))[:, ::-1]


def frequencies(sampler, circuit):
    measured = circuit.measure_all(inplace=False)
    found = sampler.run([measured], shots=SHOTS).result()[0].data.meas.get_int_counts()
    return np.array([found.get(state, 0) for state in range(2**circuit.num_qubits)]) / SHOTS


def assert_drawn_from(measured, exact):
    assert not measured[exact < 1e-20].any()
    assert (np.abs(measured - exact) <= 5 * np.sqrt(exact / SHOTS) + 3 / SHOTS).all()


@given(counts((0, 2, 3, 5, 6)), counts((1, 7)), st.integers(0, 99))
def test_at_any_angles_the_rows_hold_and_the_samples_follow_the_state(one, other, seed):
    circuit = dicke_circuit(9, [one, other], ry_ansatz(2, 1))
    bound = circuit.assign_parameters(
        np.random.default_rng(seed).normal(size=circuit.num_parameters)
    )
    exact = Statevector(bound).probabilities()
    kept = np.array([holds(one, string) and holds(other, string) for string in strings(9)])
    assert exact[kept].sum() == pytest.approx(1, abs=1e-12)
    assert isinstance(recognize(bound).simulator, DickeSimulator)
    assert_drawn_from(frequencies(AnsatzSampler(seed=seed), bound), exact)


@given(counts(tuple(range(6))), st.integers(0, 99))
def test_the_trained_angles_give_the_product_distribution_within_the_row(count, seed):
    family, angles = DickeAnsatz(6, [count], None), np.random.default_rng(seed).uniform(0.2, 3, 6)
    state = Statevector(family.circuit.assign_parameters(family.values(angles, [], [])))
    weights = [holds(count, s) * np.prod(np.tan(angles / 2) ** (2 * s)) for s in strings(6)]
    assert state.probabilities() == pytest.approx(np.array(weights) / sum(weights), abs=1e-8)


def test_aer_draws_the_same_distribution():
    circuit = constrained_ansatz(8, [(range(5), 2, 3), ([5, 7], 1, 1)])
    bound = circuit.assign_parameters(np.random.default_rng(0).normal(size=circuit.num_parameters))
    assert_drawn_from(frequencies(SamplerV2(seed=0), bound), Statevector(bound).probabilities())


def test_any_width_is_sampled():
    circuit = constrained_ansatz(300, [(range(200), 9, 9), (range(200, 290), 85, 90)])
    values = np.random.default_rng(0).uniform(1.2, 1.5, circuit.num_parameters)
    wrapped = QuantumCircuit(300).compose(circuit).measure_all(inplace=False)
    array = AnsatzSampler(seed=0).run([(wrapped, values)]).result()[0].data.meas
    assert set(array.slice_bits(range(200)).bitcount().tolist()) == {9}
    assert array.slice_bits(range(200, 290)).bitcount().min() == 85


@pytest.mark.parametrize("place", [1, 4, 9, 15])
def test_a_circuit_that_differs_in_one_gate_is_not_taken_for_one(place):
    circuit = constrained_ansatz(4, [(range(4), 2, 2)])
    bound = circuit.assign_parameters(np.linspace(0.3, 1.2, circuit.num_parameters))
    if bound.data[place].params:
        bound.data[place] = bound.data[place].replace(params=[2.0])
    else:
        del bound.data[place]
    assert_drawn_from(frequencies(AnsatzSampler(seed=0), bound), Statevector(bound).probabilities())


@pytest.mark.parametrize(
    "rows", [[([0, 1], 1, 1), ([1, 2], 1, 1)], [([0, 5], 1, 1)], [([0, 1], 2, 2)], [([0, 1], 1, 0)]]
)
def test_rows_that_cannot_be_kept_are_refused(rows):
    with pytest.raises(InputError):
        constrained_ansatz(3, rows)
