"""Runtime's fake devices, simulated with the noise of only the gates in use.

A fake backend hands Aer its whole noise model with every job, which on a large device takes longer
than a small circuit does. Runtime's sampler builds that model anew for each job, and averages the
two readout errors of a qubit. Here the qubits in use are also renumbered so that coupled ones are
close, which spares a matrix product state most of its swaps.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Reset
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.transpiler import Target
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..exceptions import InputError
from .aer_route import entangled_method
from .reseeding import next_seed

# A density matrix serves all shots at once. Past this width, one trajectory a shot is quicker.
_MAX_DENSITY_MATRIX_QUBITS = 10

Use = tuple[str, tuple[int, ...]]


class FakeDeviceSampler(BaseSamplerV2):
    """Runs physical circuits on Aer with the noise of a `FakeBackendV2`, seeded from `rng`."""

    def __init__(self, backend: Any, rng: np.random.Generator) -> None:
        self._backend, self._rng = backend, rng
        self._simulators: dict[frozenset[Use], Any] = {}

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> Any:
        """Submit one job."""
        from qiskit_aer.primitives import SamplerV2

        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        circuits = [pub.circuit for pub in coerced]
        seed = next_seed(self._rng)
        uses = frozenset(use for circuit in circuits for use in _uses(circuit))
        if any(name == "delay" for name, _ in uses) or any(
            circuit.has_control_flow_op() for circuit in circuits
        ):
            # The backend itself knows the noise of waiting qubits and of gates inside blocks.
            options = {"seed_simulator": seed}
            return BackendSamplerV2(backend=self._backend, options=options).run(coerced)
        place = _chain_order(uses)
        if uses not in self._simulators:
            self._simulators[uses] = self._simulator(uses, place)
        compact = [
            SamplerPub(_renumbered(pub.circuit, place), pub.parameter_values, pub.shots)
            for pub in coerced
        ]
        run_options = {"method": _method([pub.circuit for pub in compact])}
        sampler = SamplerV2.from_backend(
            self._simulators[uses], seed=seed, options={"run_options": run_options}
        )
        return sampler.run(compact)

    def _simulator(self, uses: frozenset[Use], place: dict[int, int]) -> Any:
        from qiskit_aer import AerSimulator
        from qiskit_aer.noise import NoiseModel
        from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors

        whole = self._backend.target
        for name, qubits in sorted(uses):
            if not whole.instruction_supported(name, qubits):
                raise InputError(
                    f"{self._backend.name} has no {name} on qubits {qubits}. "
                    "The pass manager must be one for this backend."
                )
        part = Target(num_qubits=whole.num_qubits, qubit_properties=whole.qubit_properties)
        for name in sorted({name for name, _ in uses}):
            operation = whole.operation_from_name(name)
            if isinstance(operation, Gate | Reset):
                places = sorted(qubits for used, qubits in uses if used == name)
                part.add_instruction(operation, {qubits: whole[name][qubits] for qubits in places})
        noise = NoiseModel(basis_gates=list(part.operation_names))
        for name, qubits, error in basic_device_gate_errors(target=part):
            noise.add_quantum_error(error, name, [place[qubit] for qubit in qubits])
        for qubits, error in basic_device_readout_errors(self._backend.properties()):
            if ("measure", tuple(qubits)) in uses:
                noise.add_readout_error(error, [place[qubit] for qubit in qubits])
        return AerSimulator(noise_model=noise)


def _uses(circuit: QuantumCircuit) -> set[Use]:
    place = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    gates = (item for item in circuit.data if item.name != "barrier")
    return {(item.name, tuple(place[qubit] for qubit in item.qubits)) for item in gates}


def _chain_order(uses: frozenset[Use]) -> dict[int, int]:
    """A new number for each physical qubit in use, with coupled qubits close to each other."""
    used = sorted({qubit for _, qubits in uses for qubit in qubits})
    coupled = np.zeros((len(used), len(used)), dtype=np.int8)
    for _, qubits in uses:
        sites = np.searchsorted(used, qubits)
        coupled[np.ix_(sites, sites)] = 1
    order = reverse_cuthill_mckee(csr_array(coupled), symmetric_mode=True)
    return {used[site]: number for number, site in enumerate(order)}


def _renumbered(circuit: QuantumCircuit, place: dict[int, int]) -> QuantumCircuit:
    compact = QuantumCircuit(
        QuantumRegister(len(place)),
        circuit.clbits,
        *circuit.cregs,
        global_phase=circuit.global_phase,
    )
    for item in circuit.data:
        if item.name != "barrier":
            qubits = [place[circuit.find_bit(qubit).index] for qubit in item.qubits]
            compact.append(item.operation, qubits, item.clbits, copy=False)
    return compact


def _method(circuits: list[QuantumCircuit]) -> str:
    if circuits[0].num_qubits <= _MAX_DENSITY_MATRIX_QUBITS:
        return "density_matrix"
    return entangled_method(max(circuits, key=QuantumCircuit.num_nonlocal_gates), is_noisy=True)
