"""Exact shots of wide, shallow circuits with noise.

A qubit can be measured as soon as the gates in its light cone have run, and one that no gate has
reached needs no storage. So a sweep over the circuit holds a density matrix of just a few live
qubits for each shot. It is kept in the Pauli basis, where states and channels are real.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info.operators.channel import PTM
from qiskit.quantum_info.operators.symplectic import pauli_basis

Use = tuple[str, tuple[int, ...]]
"""An instruction's name and qubits."""
Channel = tuple[tuple[int, ...], np.ndarray]
"""The qubits of a gate, and the Pauli transfer matrix of that gate with its noise."""
_Step = tuple[tuple[int, ...], np.ndarray]

# Past this, one trajectory a shot on Aer is as quick.
_MAX_LIVE_QUBITS = 7
_STARTS_TRIED = 12
# Shots advance in blocks whose states fit the second-level cache.
_BLOCK_NUMBERS = 2**16
ZERO = np.array([1.0, 0.0, 0.0, 1.0])
PROJECTORS = np.array([[0.5, 0.0, 0.0, 0.5], [0.5, 0.0, 0.0, -0.5]])
_PAULIS = {count: np.array(pauli_basis(count).to_matrix()) for count in (1, 2)}


def channel_of(
    circuit: QuantumCircuit, item: CircuitInstruction, errors: Mapping[Use, np.ndarray]
) -> Channel:
    """A bound gate of `circuit`, followed by its error if it has one."""
    qubits, unitary = tuple(circuit.find_bit(qubit).index for qubit in item.qubits), item.matrix
    if unitary is None:
        matrix = PTM(item.operation).data.real
    else:
        paulis = _PAULIS[len(qubits)]
        turned = unitary @ paulis @ unitary.conj().T
        matrix = np.einsum("iab,jba->ij", paulis, turned).real / len(unitary)
    error = errors.get((item.name, qubits))
    return qubits, matrix if error is None else error @ matrix


def measures_last(circuit: QuantumCircuit) -> bool:
    """Whether it has only gates on one or two qubits, and none after a measurement."""
    measured = set()
    for item in circuit.data:
        if item.name == "measure":
            measured.update(item.qubits)
        elif item.clbits or len(item.qubits) not in (1, 2) or not measured.isdisjoint(item.qubits):
            return False
    return True


@dataclass(frozen=True)
class Sweep:
    """The order in which to simulate a circuit, whatever its angles.

    Attributes:
        stages: Each qubit, with the places in `circuit.data` of the gates to run just before it
            is measured.
        most_live: The most qubits that are held at once.
    """

    stages: list[tuple[int, list[int]]]
    most_live: int

    def sample(
        self,
        circuit: QuantumCircuit,
        errors: Mapping[Use, np.ndarray],
        shots: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The (qubits, shots) values of the bound `circuit`, before readout errors.

        `errors` holds the Pauli transfer matrix of the noise that follows each gate, if any.
        """
        steps = self._steps(circuit, errors)
        bits = np.zeros((circuit.num_qubits, shots), dtype=np.uint8)
        block = max(1, _BLOCK_NUMBERS >> 2 * self.most_live)
        for start in range(0, shots, block):
            _draw(steps, bits[:, start : start + block], rng)
        return bits

    def _steps(self, circuit: QuantumCircuit, errors: Mapping[Use, np.ndarray]) -> list[_Step]:
        """Two-qubit channels and one-qubit measurements, with the one-qubit gates folded in."""
        waiting = [np.eye(4)] * circuit.num_qubits
        steps: list[_Step] = []
        for finished, places in self.stages:
            for item in (circuit.data[place] for place in places):
                qubits, channel = channel_of(circuit, item, errors)
                if len(qubits) == 1:
                    waiting[qubits[0]] = channel @ waiting[qubits[0]]
                else:
                    low, high = qubits
                    steps.append(((high, low), channel @ np.kron(waiting[high], waiting[low])))
                    waiting[low] = waiting[high] = np.eye(4)
            steps.append(((finished,), PROJECTORS @ waiting[finished]))
        return steps


def plan_sweep(circuit: QuantumCircuit) -> Sweep | None:
    """Return `None` if light cones are too wide, or a gate follows a measurement."""
    if not measures_last(circuit):
        return None
    # For each qubit, the qubits in its light cone, and a bit mask of the gates in it.
    cones = [{qubit} for qubit in range(circuit.num_qubits)]
    needs = [0] * circuit.num_qubits
    for place, item in enumerate(circuit.data):
        if item.name == "measure":
            continue
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        first, last = qubits[0], qubits[-1]
        cones[first] = cones[last] = cones[first] | cones[last]
        needs[first] = needs[last] = needs[first] | needs[last] | 1 << place
    starts = sorted(range(len(cones)), key=lambda qubit: len(cones[qubit]))[:_STARTS_TRIED]
    most_live, order = min(_greedy_order(cones, start) for start in starts)
    if most_live > _MAX_LIVE_QUBITS:
        return None
    stages, done = [], 0
    for qubit in order:
        due = needs[qubit] & ~done
        stages.append((qubit, [place for place in range(due.bit_length()) if due >> place & 1]))
        done |= due
    return Sweep(stages, most_live)


def _greedy_order(cones: Sequence[set[int]], start: int) -> tuple[int, list[int]]:
    """Finish next the live qubit that wakes the fewest others, and of those the newest."""
    order: list[int] = []
    woken: set[int] = set()
    live, most_live = [start], 0
    while len(order) < len(cones):
        candidates = reversed(live) if live else set(range(len(cones))) - woken
        qubit = min(candidates, key=lambda candidate: len(cones[candidate] - woken))
        live += sorted(cones[qubit] - woken - set(live))
        woken |= cones[qubit]
        most_live = max(most_live, len(live))
        live.remove(qubit)
        order.append(qubit)
    return most_live, order


def _draw(steps: Sequence[_Step], bits: np.ndarray, rng: np.random.Generator) -> None:
    shots = bits.shape[1]
    # One axis for each live qubit, then one for the shots.
    state, live = np.ones(shots), list[int]()
    for qubits, matrix in steps:
        for qubit in qubits:
            if qubit not in live:
                state, live = np.multiply.outer(ZERO, state), [qubit, *live]
        state = np.moveaxis(state, [live.index(qubit) for qubit in qubits], range(len(qubits)))
        live = [qubit for qubit in live if qubit not in qubits]
        result = matrix @ state.reshape(4 ** len(qubits), -1)
        if len(qubits) == 2:
            state, live = result.reshape(state.shape), [*qubits, *live]
            continue
        # The first entry of each branch, with the identity on all other qubits, is its trace.
        zero, one = result.reshape(2, -1, shots)
        is_one = bits[qubits[0]] = rng.random(shots) * (zero[0] + one[0]) < one[0]
        kept = np.where(is_one, one, zero)
        state = (kept / kept[0]).reshape(state.shape[1:])
