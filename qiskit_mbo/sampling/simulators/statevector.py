"""Narrow Ry/CZ circuits as real statevectors."""

import numpy as np

from qiskit_mbo._compile import fused_kernel
from qiskit_mbo.sampling.circuits.gates import GateList
from qiskit_mbo.sampling.simulators.random_stream import uniform


class RealSimulator:
    """Holds all `2ⁿ` amplitudes of an Ry/CZ circuit, which stay real."""

    def __init__(self, gates: GateList) -> None:
        self._num_qubits = gates.num_qubits
        self.num_bytes = 8 << gates.num_qubits
        # A row is the two qubits of a CZ, or the qubit of an Ry and -1.
        rows = [step.qubits if step.name == "cz" else [(*step.qubits, -1)] for step in gates.steps]
        self._gates = np.concatenate([np.empty((0, 2), dtype=np.int64), *rows])

    def work(self, shots: int) -> float:
        """A rough count of the nanoseconds that one call of `sample` takes."""
        return (0.5 * len(self._gates) + 2) * 2.0**self._num_qubits + shots * self._num_qubits

    def sample(self, angles: np.ndarray, seed: int, bits: np.ndarray) -> None:
        """Fill `bits` (qubits, shots) with shots of the circuit at these gate angles."""
        state = np.zeros(1 << self._num_qubits)
        state[0] = 1.0
        _evolve(self._gates, angles, state)
        draw_states(np.square(state, out=state), seed, bits)


@fused_kernel
def _evolve(gates: np.ndarray, angles: np.ndarray, state: np.ndarray) -> None:
    rotations = 0
    for gate in range(len(gates)):
        stride = 1 << gates[gate, 0]
        if gates[gate, 1] >= 0:
            both = stride | 1 << gates[gate, 1]
            for index in range(len(state)):
                state[index] *= -1.0 if index & both == both else 1.0
            continue
        cos, sin = np.cos(angles[rotations] / 2), np.sin(angles[rotations] / 2)
        rotations += 1
        for start in range(0, len(state), 2 * stride):
            for index in range(start, start + stride):
                zero, one = state[index], state[index + stride]
                state[index] = cos * zero - sin * one
                state[index + stride] = sin * zero + cos * one


@fused_kernel
def draw_states(probabilities: np.ndarray, seed: int, bits: np.ndarray) -> np.ndarray:
    """Fill `bits` (qubits, shots) with draws from `probabilities`, which it overwrites.

    Returns the index that each shot drew.
    """
    total = 0.0
    for index in range(len(probabilities)):
        total += probabilities[index]
        probabilities[index] = total
    num_qubits, shots = bits.shape
    targets, found = np.empty(shots), np.empty(shots, np.int64)
    for shot in range(shots):
        targets[shot], found[shot] = uniform(seed, shot) * total, 0
    # Each step of a binary search settles one qubit. All shots take it together, with no branch.
    for qubit in range(num_qubits - 1, -1, -1):
        half = 1 << qubit
        for shot in range(shots):
            bit = probabilities[np.uint64(found[shot] + half - 1)] <= targets[shot]
            found[shot] += half * bit
            bits[qubit, shot] = bit
    return found
