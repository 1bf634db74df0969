"""The circuit families, each as one parameterized circuit that is built once."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.search.costs import Hamiltonian
from qiskit_mbo.algorithms.search.counting import CountingRow
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits import ansatzes
from qiskit_mbo.sampling.circuits.ansatzes import Count, QaoaAnsatz, other_qubits, ry_ansatz
from qiskit_mbo.sampling.circuits.gates import GateList, read_gates
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.jobs import Draw
from qiskit_mbo.sampling.simulators.ansatz_sampler import DickeSimulator, ExactCircuit, recognize
from qiskit_mbo.sampling.simulators.kernels import DickeRows

# Small inner angles keep each bit's mean a rising function of its last angle.
_INNER_SPREAD = 0.1
_INNER_LIMIT = 0.4
_NONE = np.zeros(0)
_FITTING_ROUNDS = 6
_LOG_WEIGHT_LIMIT = 24.0


class Ansatz:
    """A circuit whose parameters are its angles."""

    # What H(y) is divided by before a circuit is built from it.
    unit = 1.0
    #: For QAOA: the rows that its mixer keeps, and what a chip allows and leaves of its couplings.
    kept: Sequence[CountingRow] = ()
    max_gates: int | None = None
    coupling_share = 1.0

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.circuit = circuit
        self.num_qubits, self.num_angles = circuit.num_qubits, circuit.num_parameters

    def prepare(self, device: Device) -> Draw:
        return device.prepare(self.circuit)

    def values(self, angles: Floats, y: Floats = _NONE, slacks: Floats = _NONE) -> Floats:
        """The circuit's parameter values. Only QAOA's depend on ``y`` and the slacks."""
        return angles

    def first_angles(self, rng: np.random.Generator, near: Bits | None) -> Floats:
        """Where a general optimizer starts. ``near`` is a warm start."""
        return rng.uniform(-np.pi, np.pi, self.num_angles)

    def checked(self, initial_point: ArrayLike) -> Floats:
        angles = np.array(initial_point, dtype=float)
        if angles.shape != (self.num_angles,) or not np.isfinite(angles).all():
            wanted = f"{self.num_angles} finite angles"
            raise InputError(f"initial_point must be {wanted}, but has shape {angles.shape}.")
        return angles


class TailAnsatz(Ansatz, ABC):
    """A family whose angles can be set from the means of the bits, so the tail can train it."""

    def first_angles(self, rng: np.random.Generator, near: Bits | None) -> Floats:
        if near is None:
            return super().first_angles(rng, near)
        return self.angles_for(leaning(near, min(0.25, 2 / len(near))), rng)

    @abstractmethod
    def angles_for(self, means: Floats, rng: np.random.Generator) -> Floats:
        """Angles at which each bit is 1 with about the given probability."""

    @abstractmethod
    def moved(self, angles: Floats, means: Floats, wanted: Floats, rate: float) -> Floats:
        """The angles ``rate`` of the way from the measured means to the wanted."""


class RyAnsatz(TailAnsatz):
    """Layers of Ry with CZ between them. Training turns the last layer."""

    def angles_for(self, means: Floats, rng: np.random.Generator) -> Floats:
        inner = _INNER_SPREAD * rng.uniform(-1, 1, (self.num_angles // len(means) - 1, len(means)))
        return np.concatenate([inner.ravel(), _angle(means) - inner.sum(axis=0)])

    def moved(self, angles: Floats, means: Floats, wanted: Floats, rate: float) -> Floats:
        layers = angles.reshape(-1, len(means))
        inner = np.minimum(np.maximum(layers[:-1], -_INNER_LIMIT), _INNER_LIMIT)
        total = layers.sum(axis=0) + rate * (_angle(wanted) - _angle(means))
        # Noise can hold a mean short of the wanted one; past 0 or π it would turn back.
        total = np.minimum(np.maximum(total, 0.0), np.pi)
        return np.concatenate([inner.ravel(), total - inner.sum(axis=0)])


class DickeAnsatz(TailAnsatz):
    """The angles are those of ``rest``, on the qubits in no row, and then one for each kept bit.

    A bit with angle θ has the weight w = tan²(θ/2), and a row's allowed strings get probabilities
    in proportion to Π w. That is the product circuit's distribution, given that the row holds.
    """

    def __init__(self, num_qubits: int, counts: Sequence[Count], rest: RyAnsatz | None) -> None:
        self.num_qubits, self._counts, self._rest = num_qubits, counts, rest
        self._rows, self._others = DickeRows(counts), other_qubits(num_qubits, counts)
        self._split = rest.num_angles if rest else 0
        self.num_angles = self._split + len(self._rows.qubits)

    @cached_property
    def circuit(self) -> QuantumCircuit:  # type: ignore[override]
        rest = self._rest.circuit if self._rest else None
        return ansatzes.dicke_circuit(self.num_qubits, self._counts, rest)

    def prepare(self, device: Device) -> Draw:
        # The simulator that the circuit would be given to, without building thousands of gates.
        exact = recognize(self._rest.circuit) if self._rest and device.is_builtin else None
        if not device.is_builtin or (self._rest and not exact):
            return super().prepare(device)
        simulator = DickeSimulator(self._rows, self._others, exact.simulator if exact else None)
        return partial(device.draw_exactly, ExactCircuit(simulator, self.num_qubits))

    def values(self, angles: Floats, y: Floats = _NONE, slacks: Floats = _NONE) -> Floats:
        return np.concatenate([angles[: self._split], self._rows.spread(self._logs(angles))[0]])

    def first_angles(self, rng: np.random.Generator, near: Bits | None) -> Floats:
        if near is not None:
            return super().first_angles(rng, near)
        rest = self._rest.first_angles(rng, None) if self._rest else _NONE
        return np.r_[rest, rng.uniform(np.pi / 4, 3 * np.pi / 4, len(self._rows.qubits))]

    def angles_for(self, means: Floats, rng: np.random.Generator) -> Floats:
        rest = self._rest.angles_for(means[self._others], rng) if self._rest else _NONE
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
        rows, goal = self._rows, _logit(wanted)
        for _ in range(_FITTING_ROUNDS):
            logs = logs + 0.6 * (goal - _logit(rows.spread(logs, False)[1]))
            # A common factor changes nothing in a row with an exact count, and would drift.
            logs -= rows.shared(logs) * rows.is_exact
            logs = np.minimum(np.maximum(logs, -_LOG_WEIGHT_LIMIT), _LOG_WEIGHT_LIMIT)
        return 2 * np.arctan(np.exp(logs / 2))


class QaoaFamily(Ansatz):
    """QAOA on H(y), whose coefficients are parameters of the circuit too.

    H(y) is divided by ``unit``, the size of its largest coefficient at the start, so that angles
    of order 1 suit any problem.
    """

    def __init__(self, qaoa: QaoaAnsatz, reps: int, hamiltonian: Hamiltonian) -> None:
        self._qaoa, self._reps, self._hamiltonian = qaoa, reps, hamiltonian
        super().__init__(qaoa.circuit)
        self.num_angles = qaoa.num_angles
        y = hamiltonian.arrays.resting_point()[self.num_qubits :]
        start = hamiltonian.coefficients(y, np.zeros(len(hamiltonian.weights)))
        self.unit = float(np.abs(np.concatenate(start)).max()) or 1.0

    def values(self, angles: Floats, y: Floats = _NONE, slacks: Floats = _NONE) -> Floats:
        fields, couplings = self._hamiltonian.coefficients(y, slacks)
        return self._qaoa.values(angles, fields / self.unit, couplings / self.unit)

    def first_angles(self, rng: np.random.Generator, near: Bits | None) -> Floats:
        if self.num_angles != 2 * self._reps:
            return super().first_angles(rng, near)
        # A coarse anneal: the mixer fades as the cost grows. Its ground state needs β < 0.
        ramp = (np.arange(self._reps) + 0.5) / self._reps
        return 0.75 * np.r_[ramp - 1, ramp] + rng.normal(0, 0.05, self.num_angles)


def leaning(bits: Bits, doubt: float | Floats) -> Floats:
    """The means of a distribution that differs from ``bits`` with probability ``doubt`` each."""
    return np.where(bits, 1 - doubt, doubt)


def _angle(means: Floats) -> Floats:
    return 2 * np.arcsin(np.sqrt(np.minimum(means, 1.0)))


def _logit(means: Floats) -> Floats:
    return np.log((means + 1e-11) / (np.abs(1 - means) + 1e-11))


def tail_family(circuit: QuantumCircuit) -> TailAnsatz:
    """The family of a user's circuit, if it is gate for gate one that the tail can train."""
    gates, width = read_gates(circuit) or GateList(0), circuit.num_qubits
    counts, rest, angles = ansatzes.split_dicke(gates) or ([], gates, gates.angles)
    size, turns = rest.num_qubits, [step[:2] for step in rest.steps if step.name != "cz"]
    layers = max(1, len(turns) // max(size, 1))
    is_layered = turns == [("ry", (qubit,)) for qubit in range(size)] * layers
    if is_layered and angles == list(circuit.parameters):
        if not counts:
            return RyAnsatz(circuit)
        pairs = next((step.qubits for step in rest.steps if step.name == "cz"), ())
        others = RyAnsatz(ry_ansatz(size, layers - 1, pairs)) if size else None
        family = DickeAnsatz(width, counts, others)
        if read_gates(family.circuit) == gates:
            family.circuit = circuit
            return family
    raise InputError("TailFollowingVQE trains only circuits from ry_ansatz or constrained_ansatz.")
