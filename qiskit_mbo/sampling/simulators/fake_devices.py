"""Running physical circuits with the noise of one of Runtime's fake devices.

A fake backend hands Aer its whole noise model with every job, which on a large device takes longer
than a small circuit does. Runtime's sampler builds that model anew for each job, and averages the
two readout errors of a qubit.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property, partial, reduce

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Reset
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import QubitProperties
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.gates import Use, measured_qubits, used_qubits, uses_of
from qiskit_mbo.sampling.jobs import BlockingSampler, as_clbits, shots_of
from qiskit_mbo.sampling.simulators.ansatz_sampler import entangled_method, run_on_aer
from qiskit_mbo.sampling.simulators.noisy import sample_sweep, sample_tree, with_noise

# One density matrix of all qubits serves all shots at once, and beats a sweep while it is small.
_ALWAYS_DENSITY_MATRIX = 7
# Past this, Aer does better with one trajectory a shot.
_MAX_DENSITY_MATRIX_QUBITS = 10


class FakeDeviceSampler(BlockingSampler):
    """Samples with the noise of a fake backend, seeded from `rng`."""

    def __init__(self, backend: FakeBackendV2, rng: np.random.Generator) -> None:
        self._backend, self._rng = backend, rng
        self._noise_of = cache(partial(DeviceNoise, backend))

    def _draw(self, pub: SamplerPub) -> Iterator[Bits]:
        uses, shots = frozenset(uses_of(pub.circuit)), shots_of(pub)
        for circuit in pub.parameter_values.bind_all(pub.circuit).flat:
            if "delay" in circuit.count_ops() or circuit.has_control_flow_op():
                # The backend itself knows the noise of waiting qubits and of gates inside blocks.
                yield run_on_aer(self._backend, circuit, shots, self._rng)
            else:
                noise = self._noise_of(uses)
                yield noise.sample(noise.renumbered(circuit), shots, self._rng)


class DeviceNoise:
    """The errors that a fake backend gives these instructions.

    The qubits in use are renumbered so that coupled ones are close, which spares a matrix product
    state most of its swaps.

    Attributes:
        target: The gates in use, on the new numbers.
        errors: As `with_noise` takes them.
    """

    def __init__(self, backend: FakeBackendV2, uses: frozenset[Use]) -> None:
        whole, self._place = backend.target, _chain_order(uses)
        properties = [whole.qubit_properties[qubit] for qubit in self._place]
        self.target = Target(num_qubits=len(properties), qubit_properties=properties)
        self.errors: dict[Use, Floats] = {}
        for name, qubits in sorted(uses):
            if not whole.instruction_supported(name, qubits):
                raise InputError(
                    f"{backend.name} has no {name} on qubits {qubits}. "
                    "The pass manager must be one for this backend."
                )
        for name in sorted({name for name, _ in uses}):
            if isinstance(operation := whole.operation_from_name(name), Gate | Reset):
                places = sorted(on for used, on in uses if used == name)
                own = {tuple(self._place[q] for q in on): whole[name][on] for on in places}
                self.target.add_instruction(operation, own)
                self.errors |= {(name, on): self._gate_error(name, on) for on in own if own[on]}
        for (qubit,), error in basic_device_readout_errors(backend.properties()):
            if ("measure", (qubit,)) in uses:
                self.errors["measure", (self._place[qubit],)] = error.probabilities.T

    def renumbered(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """A physical circuit on the qubits in use alone, without its barriers."""
        compact = QuantumCircuit(QuantumRegister(len(self._place)), circuit.clbits, *circuit.cregs)
        for item in circuit.data:
            if item.name != "barrier":
                qubits = [self._place[circuit.find_bit(qubit).index] for qubit in item.qubits]
                compact.append(item.operation, qubits, item.clbits, copy=False)
        return compact

    def sample(self, circuit: QuantumCircuit, shots: int, rng: np.random.Generator) -> Bits:
        """The (clbits, shots) bits of a renumbered circuit, by the quickest suitable method."""
        width = len(used_qubits(circuit))
        if noisy := with_noise(circuit, self.errors):
            bits = sample_tree(noisy, shots, rng)
            if bits is None and width > _ALWAYS_DENSITY_MATRIX:
                bits = sample_sweep(noisy, shots, rng)
            if bits is not None:
                return as_clbits(bits, measured_qubits(circuit), circuit.num_clbits)
        if width <= _MAX_DENSITY_MATRIX_QUBITS:
            return run_on_aer(self._aer, circuit, shots, rng, method="density_matrix")
        separate = map(dag_to_circuit, circuit_to_dag(circuit).separable_circuits())
        if len(parts := [part for part in separate if measured_qubits(part)]) > 1:
            # Each part leaves the clbits of the others at 0.
            return np.bitwise_or.reduce([self.sample(part, shots, rng) for part in parts])
        method = entangled_method(circuit, is_noisy=True)
        return run_on_aer(self._aer, circuit, shots, rng, method=method)

    @cached_property
    def _aer(self) -> AerSimulator:
        # A calibration circuit may have no gates, and Aer logs a warning at an empty basis.
        model = NoiseModel(basis_gates=["id", *self.target.operation_names])
        for name, qubits, error in basic_device_gate_errors(target=self.target):
            model.add_quantum_error(error, name, qubits)
        for (name, qubits), matrix in self.errors.items():
            if name == "measure":
                model.add_readout_error(matrix.T, qubits)
        return AerSimulator(noise_model=model)

    def _gate_error(self, name: str, qubits: tuple[int, ...]) -> Floats:
        """Aer's model in closed form, as its own takes half a minute to convert for a large chip.

        The qubits relax for the gate's duration, after enough depolarizing to make up its error.
        """
        gate, size = self.target[name][qubits], 2 ** len(qubits)
        parts = [_relaxation(self.target.qubit_properties[q], gate.duration or 0.0) for q in qubits]
        relaxed = reduce(np.kron, parts[::-1])
        fidelity = (np.trace(relaxed) / size + 1) / (size + 1)
        rate = 0.0 if name == "reset" else gate.error or 0.0
        if rate <= 1 - fidelity:
            return relaxed
        strength = size * (min(rate, size / (size + 1)) + fidelity - 1) / (size * fidelity - 1)
        kept = 1 - min(strength, size**2 / (size**2 - 1))
        return relaxed * np.r_[1.0, np.full(size**2 - 1, kept)]


def _relaxation(qubit: QubitProperties, seconds: float) -> Floats:
    t1 = qubit.t1 or math.inf
    along, across = np.exp(-seconds / np.array([t1, min(qubit.t2 or math.inf, 2 * t1)]))
    matrix = np.diag([1.0, across, across, along])
    matrix[3, 0] = 1 - along
    return matrix


def _chain_order(uses: frozenset[Use]) -> dict[int, int]:
    """The new number of each qubit, in rising order of those."""
    used = sorted({qubit for _, qubits in uses for qubit in qubits})
    coupled = np.zeros((len(used), len(used)), dtype=np.int8)
    for _, qubits in uses:
        sites = np.searchsorted(used, qubits)
        coupled[np.ix_(sites, sites)] = 1
    order = reverse_cuthill_mckee(csr_array(coupled), symmetric_mode=True)
    return {used[site]: number for number, site in enumerate(order)}
