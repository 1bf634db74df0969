"""Training a circuit of Dicke states, with one angle for each bit of its counting rows.

A bit with angle θ has the weight w = tan²(θ/2), and a row's allowed strings get probabilities in
proportion to Π w. That is the product circuit's distribution, given that the row holds.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from qiskit import QuantumCircuit

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.trainers.ansatz import RyAnsatz, TailAnsatz
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.sampling.circuits.ansatzes import Count, dicke_circuit, other_qubits, split_dicke
from qiskit_mbo.sampling.circuits.gates import read_gates
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.jobs import Draw
from qiskit_mbo.sampling.simulators.exact import DickeSimulator, draw_bits, recognize
from qiskit_mbo.sampling.simulators.kernels import DickeRows

_FITTING_ROUNDS = 6
_LOG_WEIGHT_LIMIT = 24.0


class DickeAnsatz(TailAnsatz):
    """The angles are those of ``rest``, on the qubits in no row, and then one for each kept bit."""

    def __init__(self, num_qubits: int, counts: Sequence[Count], rest: RyAnsatz | None) -> None:
        self.num_qubits, self._counts, self._rest = num_qubits, counts, rest
        self._rows, self._others = DickeRows(counts), other_qubits(num_qubits, counts)
        self._split = rest.num_angles if rest else 0
        self.num_angles = self._split + len(self._rows.qubits)

    @cached_property
    def circuit(self) -> QuantumCircuit:  # type: ignore[override]
        rest = self._rest.circuit if self._rest else None
        return dicke_circuit(self.num_qubits, self._counts, rest)

    def prepare(self, device: Device) -> Draw:
        # The simulator that the circuit would be given to, without building thousands of gates.
        exact = recognize(self._rest.circuit) if self._rest and device.is_builtin else None
        if not device.is_builtin or (self._rest and not exact):
            return super().prepare(device)
        rest = exact.simulator if exact else None
        simulator = DickeSimulator(self._rows, self._others, rest, self._split)
        return device.direct(partial(draw_bits, simulator, self.num_qubits))

    def values(self, angles: Floats, y: Floats, slacks: Floats) -> Floats:
        return np.concatenate([angles[: self._split], self._rows.spread(self._logs(angles))[0]])

    def first_angles(self, rng: np.random.Generator, near: Bits | None) -> Floats:
        if near is not None:
            return super().first_angles(rng, near)
        rest = self._rest.first_angles(rng, None) if self._rest else np.zeros(0)
        return np.r_[rest, rng.uniform(np.pi / 4, 3 * np.pi / 4, len(self._rows.qubits))]

    def angles_for(self, means: Floats, rng: np.random.Generator) -> Floats:
        rest = self._rest.angles_for(means[self._others], rng) if self._rest else np.zeros(0)
        wanted = means[self._rows.qubits]
        # Even odds ask for nothing, and get every allowed string alike.
        if (wanted == 0.5).all():
            return np.r_[rest, np.full(len(wanted), np.pi / 2)]
        return np.r_[rest, self._fitted(_logit(wanted), wanted)]

    def moved(self, angles: Floats, means: Floats, wanted: Floats, rate: float) -> Floats:
        others, first = self._others, angles[: self._split]
        rest = self._rest.moved(first, means[others], wanted[others], rate) if self._rest else first
        logs = self._logs(angles)
        ends = np.arcsin(np.sqrt([self._rows.spread(logs)[1], wanted[self._rows.qubits]]))
        return np.concatenate([rest, self._fitted(logs, np.sin([1 - rate, rate] @ ends) ** 2)])

    def _logs(self, angles: Floats) -> Floats:
        return _logit(np.sin(angles[self._split :] / 2) ** 2)

    def _fitted(self, logs: Floats, wanted: Floats) -> Floats:
        """Angles whose means come near ``wanted``. A full step would swing in a small row."""
        rows, sizes = self._rows, np.diff(self._rows.starts)
        signs = np.where(rows.negated, -1.0, 1.0)
        for _ in range(_FITTING_ROUNDS):
            logs = logs + 0.6 * (_logit(wanted) - _logit(rows.spread(logs, False)[1]))
            if (is_exact := rows.least == rows.most).any():
                # A common factor changes nothing in such a row, and would drift.
                centres = np.add.reduceat(signs * logs, rows.starts[:-1]) / sizes
                logs -= signs * np.repeat(centres * is_exact, sizes)
            logs = np.minimum(np.maximum(logs, -_LOG_WEIGHT_LIMIT), _LOG_WEIGHT_LIMIT)
        return 2 * np.arctan(np.exp(logs / 2))


def tail_family(circuit: QuantumCircuit) -> TailAnsatz:
    """The family of a user's circuit, if it is gate for gate one that the tail can train."""
    gates = read_gates(circuit)
    parts = split_dicke(gates) if gates and any(step.name == "cx" for step in gates.steps) else None
    rest = parts.rest if parts else gates
    if gates and rest and list(dict.fromkeys(gates.angles)) == list(circuit.parameters):
        size, turns = rest.num_qubits, [step[:2] for step in rest.steps if step.name != "cz"]
        layers = len(turns) // max(size, 1)
        if turns == [("ry", (qubit,)) for qubit in range(size)] * layers and bool(size) == bool(
            layers
        ):
            if parts is None and len(turns) == circuit.num_parameters:
                return RyAnsatz(circuit)
            if parts and len(parts.places) == circuit.num_parameters:
                pairs = next((step.qubits for step in rest.steps if step.name == "cz"), ())
                others = RyAnsatz(ry_ansatz(size, layers - 1, pairs)) if size else None
                family = DickeAnsatz(circuit.num_qubits, parts.counts, others)
                if read_gates(family.circuit) == gates:
                    family.circuit = circuit
                    return family
    raise InputError("TailFollowingVQE trains only circuits from ry_ansatz or constrained_ansatz.")


def _logit(means: Floats) -> Floats:
    return np.log((means + 1e-11) / (np.abs(1 - means) + 1e-11))
