"""The circuit families, each as one parameterized circuit that is built once."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.search.counting import CountingRow
from qiskit_mbo.algorithms.search.hamiltonian import Hamiltonian
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.qaoa import QaoaAnsatz
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.jobs import Draw

# Small inner angles keep each bit's mean a rising function of its last angle.
_INNER_SPREAD = 0.1
_INNER_LIMIT = 0.4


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

    def values(self, angles: Floats, y: Floats, slacks: Floats) -> Floats:
        """The circuit's parameter values."""
        return angles

    def first_angles(self, rng: np.random.Generator, near: Bits | None) -> Floats:
        """Where a general optimizer starts. ``near`` is a warm start."""
        return rng.uniform(-np.pi, np.pi, self.num_angles)

    def checked(self, initial_point: ArrayLike) -> Floats:
        angles = np.array(initial_point, dtype=float)
        if angles.shape != (self.num_angles,) or not np.isfinite(angles).all():
            raise InputError(
                f"initial_point must be {self.num_angles} finite angles, "
                f"but has shape {angles.shape}."
            )
        return angles


class TailAnsatz(Ansatz, ABC):
    """A family whose angles can be set from the means of the bits, so the tail can train it."""

    def bound(self, angles: Floats) -> Floats:
        """The circuit's parameter values, which depend on no ``y``."""
        return self.values(angles, angles[:0], angles[:0])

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
        inner = rng.uniform(-1, 1, self.num_angles - len(means)).reshape(-1, len(means))
        inner *= _INNER_SPREAD
        return np.concatenate([inner.ravel(), _angle(means) - inner.sum(axis=0)])

    def moved(self, angles: Floats, means: Floats, wanted: Floats, rate: float) -> Floats:
        layers = angles.reshape(-1, len(means))
        inner = np.minimum(np.maximum(layers[:-1], -_INNER_LIMIT), _INNER_LIMIT)
        total = layers.sum(axis=0) + rate * (_angle(wanted) - _angle(means))
        # Noise can hold a mean short of the wanted one; past 0 or π it would turn back.
        total = np.minimum(np.maximum(total, 0.0), np.pi)
        return np.concatenate([inner.ravel(), total - inner.sum(axis=0)])


class QaoaFamily(Ansatz):
    """QAOA on H(y), whose coefficients are parameters of the circuit too.

    H(y) is divided by ``unit``, the size of its largest coefficient at the start, so that angles
    of order 1 suit any problem.
    """

    def __init__(self, qaoa: QaoaAnsatz, reps: int, hamiltonian: Hamiltonian) -> None:
        self._qaoa, self._reps, self._hamiltonian = qaoa, reps, hamiltonian
        self.circuit, self.num_angles = self._qaoa.circuit, self._qaoa.num_angles
        self.num_qubits = self.circuit.num_qubits
        y = hamiltonian.arrays.resting_point()[self.num_qubits :]
        start = hamiltonian.coefficients(y, np.zeros(len(hamiltonian.weights)))
        self.unit = float(np.abs(np.concatenate(start)).max()) or 1.0

    def values(self, angles: Floats, y: Floats, slacks: Floats) -> Floats:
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


def own_copy(given: QuantumCircuit, num_bits: int) -> QuantumCircuit:
    circuit = given.copy()
    if circuit.num_qubits != num_bits:
        try:
            circuit.num_qubits = num_bits  # type: ignore[misc]
        except AttributeError:
            raise InputError(
                f"The ansatz has {given.num_qubits} qubits, but the problem needs {num_bits}."
            ) from None
    if circuit.num_clbits:
        circuit.remove_final_measurements()
    if not circuit.num_parameters:
        raise InputError("The ansatz has no parameters to train.")
    return circuit
