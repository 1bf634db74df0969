"""The noise of a fake device, for only the gates in use.

A fake backend hands Aer its whole noise model with every job, which on a large device takes longer
than a small circuit does. Runtime's sampler builds that model anew for each job, and averages the
two readout errors of a qubit.
"""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Reset
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import Target
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.simulators.noisy import Use


class DeviceNoise:
    """The errors that a `FakeBackendV2` gives these instructions.

    The qubits in use are renumbered so that coupled ones are close, which spares a matrix product
    state most of its swaps. All that is handed out has the new numbers.
    """

    def __init__(self, backend: Any, uses: frozenset[Use]) -> None:
        from qiskit_aer.noise.device import basic_device_readout_errors

        self._place = place = _chain_order(uses)
        self._target = _gates_in_use(backend, uses)
        self._readout_errors = {
            place[qubit]: error
            for (qubit,), error in basic_device_readout_errors(backend.properties())
            if ("measure", (qubit,)) in uses
        }

    def renumbered(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """A physical circuit on the qubits in use alone, without its barriers."""
        compact = QuantumCircuit(
            QuantumRegister(len(self._place)),
            circuit.clbits,
            *circuit.cregs,
            global_phase=circuit.global_phase,
        )
        for item in circuit.data:
            if item.name != "barrier":
                qubits = [self._place[circuit.find_bit(qubit).index] for qubit in item.qubits]
                compact.append(item.operation, qubits, item.clbits, copy=False)
        return compact

    @cached_property
    def simulator(self) -> BackendV2:
        """An `AerSimulator` with this noise."""
        from qiskit_aer import AerSimulator
        from qiskit_aer.noise import NoiseModel
        from qiskit_aer.noise.device import basic_device_gate_errors

        # A calibration circuit may have no gates, and Aer logs a warning at an empty basis.
        model = NoiseModel(basis_gates=["id", *self._target.operation_names])
        for name, qubits, error in basic_device_gate_errors(target=self._target):
            model.add_quantum_error(error, name, [self._place[qubit] for qubit in qubits])
        for qubit, error in self._readout_errors.items():
            model.add_readout_error(error, [qubit])
        return AerSimulator(noise_model=model)

    @cached_property
    def transfer_matrices(self) -> dict[Use, np.ndarray]:
        """The error after each gate, in the Pauli basis."""
        return {
            (name, tuple(self._place[qubit] for qubit in qubits)): _error(
                self._target, name, qubits
            )
            for name, places in self._target.items()
            for qubits, properties in places.items()
            if properties is not None
        }

    def read(self, qubit: int, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What is read from `qubit` in shots where it holds `values`."""
        if qubit not in self._readout_errors:
            return values
        return rng.random(len(values)) < self._readout_errors[qubit].probabilities[values, 1]


def _error(target: Target, name: str, qubits: tuple[int, ...]) -> np.ndarray:
    """Aer's model in closed form, as its own takes half a minute to convert for a large chip.

    The qubits relax for the gate's duration, after enough depolarizing to make up its error rate.
    """
    gate, size = target[name][qubits], 2 ** len(qubits)
    parts = [_relaxation(target.qubit_properties[qubit], gate.duration or 0.0) for qubit in qubits]
    relaxed = reduce(np.kron, parts[::-1])
    fidelity = (np.trace(relaxed) / size + 1) / (size + 1)
    rate = (gate.error or 0.0) if isinstance(target.operation_from_name(name), Gate) else 0.0
    if rate <= 1 - fidelity:
        return relaxed
    strength = size * (min(rate, size / (size + 1)) + fidelity - 1) / (size * fidelity - 1)
    kept = 1 - min(strength, size**2 / (size**2 - 1))
    return relaxed * np.r_[1.0, np.full(size**2 - 1, kept)]


def _relaxation(qubit: QubitProperties, seconds: float) -> np.ndarray:
    t1 = qubit.t1 or math.inf
    along, across = np.exp(-seconds / np.array([t1, min(qubit.t2 or math.inf, 2 * t1)]))
    matrix = np.diag([1.0, across, across, along])
    matrix[3, 0] = 1 - along
    return matrix


def _gates_in_use(backend: BackendV2, uses: frozenset[Use]) -> Target:
    whole = backend.target
    for name, qubits in sorted(uses):
        if not whole.instruction_supported(name, qubits):
            raise InputError(
                f"{backend.name} has no {name} on qubits {qubits}. "
                "The pass manager must be one for this backend."
            )
    part = Target(num_qubits=whole.num_qubits, qubit_properties=whole.qubit_properties)
    for name in sorted({name for name, _ in uses}):
        operation = whole.operation_from_name(name)
        if isinstance(operation, Gate | Reset):
            places = sorted(qubits for used, qubits in uses if used == name)
            part.add_instruction(operation, {qubits: whole[name][qubits] for qubits in places})
    return part


def _chain_order(uses: frozenset[Use]) -> dict[int, int]:
    used = sorted({qubit for _, qubits in uses for qubit in qubits})
    coupled = np.zeros((len(used), len(used)), dtype=np.int8)
    for _, qubits in uses:
        sites = np.searchsorted(used, qubits)
        coupled[np.ix_(sites, sites)] = 1
    order = reverse_cuthill_mckee(csr_array(coupled), symmetric_mode=True)
    return {used[site]: number for number, site in enumerate(order)}
