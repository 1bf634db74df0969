"""The simulators' kernels against plain twins that draw the same random numbers."""

from itertools import islice, product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_mbo.algorithms.trainers.interface import Diagonal
from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.sampling.circuits.ansatzes import Count, dicke_circuit
from qiskit_mbo.sampling.circuits.gates import read_gates
from qiskit_mbo.sampling.simulators.ansatz_sampler import StatevectorSimulator, plan_mps
from qiskit_mbo.sampling.simulators.kernels import GATES, DickeRows, SiteChain
from support.split_mix import split_mix

SHOTS = 300


def uniforms(seed, rows):
    return np.reshape([n / 2**64 for n in islice(split_mix(seed), rows * SHOTS)], (rows, SHOTS))


def measured_in_turn(circuit, order, draws):
    """Each qubit is 1 if its draw is below its probability, given the qubits before it."""
    size = circuit.num_qubits
    table = Statevector(circuit).probabilities().reshape([2] * size).T.transpose(order)
    bits = np.zeros((size, SHOTS), dtype=np.uint8)
    for shot in range(SHOTS):
        rest = table
        for qubit, draw in zip(order, draws[:, shot], strict=True):
            bits[qubit, shot] = draw * rest.sum() < rest[1].sum()
            rest = rest[bits[qubit, shot]]
    return bits


@pytest.mark.parametrize("width", [2, 3, 9, 10, 13])
def test_a_statevector_gives_the_shots_of_a_search_in_qiskits(width):
    rng, circuit = np.random.default_rng(width), QuantumCircuit(width)
    for name in rng.choice(GATES, 12 * width):
        qubits = rng.permutation(width)[: 2 if name in ("rzz", "cz") else 1].tolist()
        getattr(circuit, name)(*rng.uniform(-7, 7, int(name[0] == "r")), *qubits)
    gates, bits = read_gates(circuit), np.empty((width, SHOTS), dtype=np.uint8)
    StatevectorSimulator(gates).sample(np.array(gates.angles), 5, bits)
    expected = np.searchsorted(Statevector(circuit).probabilities().cumsum(), uniforms(5, 1)[0])
    assert ((1 << np.arange(width)) @ bits).tolist() == expected.tolist()


@pytest.mark.parametrize(("reps", "entanglement"), [*product([0, 1, 3], ["full", "linear"])])
def test_a_chain_gives_the_shots_of_measuring_in_turn(reps, entanglement):
    angles = np.random.default_rng(reps).uniform(-3, 3, 7 * (reps + 1))
    circuit = ry_ansatz(7, reps, entanglement).assign_parameters(angles)
    plan, bits = plan_mps(read_gates(circuit)), np.empty((7, SHOTS), dtype=np.uint8)
    chain = SiteChain(plan, np.bincount(plan.opens, angles))
    chain.draw(0, np.array([[1.0, 0.0]]), np.zeros(SHOTS, np.intp), 3, bits)
    assert (bits == measured_in_turn(circuit, plan.order, uniforms(3, 7))).all()


@pytest.mark.parametrize("ones", [1, 2, 5])
def test_a_dicke_state_gives_the_shots_of_measuring_in_turn(ones):
    count, bits = Count(tuple(range(6)), ones, ones), np.empty((6, SHOTS), dtype=np.uint8)
    angles = np.random.default_rng(ones).uniform(0, 3, count.num_angles)
    DickeRows([count]).draw(angles, 7, bits)
    circuit = dicke_circuit(6, [count], None).assign_parameters(angles)
    assert (bits == measured_in_turn(circuit, range(5, -1, -1), uniforms(7, 6))).all()


@pytest.mark.parametrize(("least", "most"), [(0, 1), (1, 1), (2, 4), (0, 6)])
def test_the_means_of_a_weighted_dicke_state_are_those_of_enumeration(least, most):
    count, logs = Count(tuple(range(6)), least, most, frozenset({1})), np.linspace(-2, 1, 6)
    strings = np.array(list(product((0, 1), repeat=6)))
    ones = (strings ^ np.eye(6, dtype=int)[1]).sum(axis=1)
    weights = np.exp(strings @ logs) * (least <= ones) * (ones <= most)
    assert DickeRows([count]).spread(logs)[1] == pytest.approx(weights @ strings / weights.sum())


@pytest.mark.parametrize("count", [1, 8, 21])
def test_energies_are_sums_of_signed_weights(count):
    rng = np.random.default_rng(count)
    marks, weights = rng.integers(2, size=(count, 5)), rng.normal(size=count)
    terms = [
        ("Z" * row.sum(), np.flatnonzero(row), w) for row, w in zip(marks, weights, strict=True)
    ]
    bits = rng.integers(2, size=(5, 37), dtype=np.uint8)
    found = Diagonal.of(SparsePauliOp.from_sparse_list(terms, 5)).energies(bits)
    assert found == pytest.approx(weights @ (-1) ** (marks @ bits))
