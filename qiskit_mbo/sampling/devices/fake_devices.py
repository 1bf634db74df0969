"""Running physical circuits with the noise of one of Runtime's fake devices."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from scipy.sparse.csgraph import connected_components

from qiskit_mbo.sampling.devices.reseeding import next_seed
from qiskit_mbo.sampling.jobs import (
    BlockingSampler,
    as_data,
    empty_registers,
    pack_clbits,
    shots_of,
)
from qiskit_mbo.sampling.simulators.ansatz_sampler import entangled_method
from qiskit_mbo.sampling.simulators.device_noise import DeviceNoise
from qiskit_mbo.sampling.simulators.noisy import (
    Use,
    channel_of,
    measures_last,
    plan_sweep,
    sample_tree,
)

# One density matrix of all qubits serves all shots at once, and is the quickest while it is small.
_ALWAYS_DENSITY_MATRIX = 7
# Past this, Aer does better with one trajectory a shot.
_MAX_DENSITY_MATRIX_QUBITS = 10


class FakeDeviceSampler(BlockingSampler):
    """Samples with the noise of a `FakeBackendV2`, seeded from `rng`."""

    _default_shots = 1024

    def __init__(self, backend: Any, rng: np.random.Generator) -> None:
        self._backend, self._rng = backend, rng
        self._noises: dict[frozenset[Use], DeviceNoise] = {}

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        return [self._sample_pub(pub) for pub in pubs]

    def _sample_pub(self, pub: SamplerPub) -> SamplerPubResult:
        seed, uses = next_seed(self._rng), _uses(pub.circuit)
        if any(name == "delay" for name, _ in uses) or pub.circuit.has_control_flow_op():
            # The backend itself knows the noise of waiting qubits and of gates inside blocks.
            own = BackendSamplerV2(backend=self._backend, options={"seed_simulator": seed})
            return own.run([pub]).result()[0]
        if uses not in self._noises:
            self._noises[uses] = DeviceNoise(self._backend, uses)
        noise = self._noises[uses]
        compact = SamplerPub(noise.renumbered(pub.circuit), pub.parameter_values, pub.shots)
        if exact := _without_aer(compact, noise, np.random.default_rng(seed)):
            return exact
        if compact.circuit.num_qubits <= _MAX_DENSITY_MATRIX_QUBITS:
            return _on_aer(compact, noise, "density_matrix", seed)
        if len(parts := list(_independent_parts(pub))) <= 1:
            return _on_aer(compact, noise, entangled_method(compact.circuit, is_noisy=True), seed)
        # Each part leaves the bits of the others at 0.
        results = [result.data for result in self._sample(parts)]
        names = [register.name for register in pub.circuit.cregs]
        packed = {n: np.bitwise_or.reduce([data[n].array for data in results]) for n in names}
        return SamplerPubResult(as_data(packed, pub), {"shots": pub.shots})


def _on_aer(pub: SamplerPub, noise: DeviceNoise, method: str, seed: int) -> SamplerPubResult:
    from qiskit_aer.primitives import SamplerV2

    options = {"run_options": {"method": method}}
    sampler = SamplerV2.from_backend(noise.simulator, seed=seed, options=options)
    return sampler.run([pub]).result()[0]


def _without_aer(
    pub: SamplerPub, noise: DeviceNoise, rng: np.random.Generator
) -> SamplerPubResult | None:
    """By the walk over a tree, or else by a sweep, if either suits the circuit."""
    if not measures_last(pub.circuit):
        return None
    packed, shots, errors = empty_registers(pub), shots_of(pub), noise.transfer_matrices
    for index, circuit in np.ndenumerate(pub.parameter_values.bind_all(pub.circuit)):
        gates = (channel_of(circuit, i, errors) for i in circuit.data if i.name != "measure")
        values = sample_tree(gates, circuit.num_qubits, shots, rng)
        if values is None:
            sweep = plan_sweep(circuit) if circuit.num_qubits > _ALWAYS_DENSITY_MATRIX else None
            if sweep is None:
                return None
            values = sweep.sample(circuit, errors, shots, rng)
        clbits = np.zeros((circuit.num_clbits, shots), dtype=np.uint8)
        for item in circuit.get_instructions("measure"):
            qubit, clbit = (circuit.find_bit(bit).index for bit in (*item.qubits, *item.clbits))
            clbits[clbit] = noise.read(qubit, values[qubit], rng)
        pack_clbits(clbits, circuit, packed, index)
    return SamplerPubResult(as_data(packed, pub), {"shots": shots})


def _independent_parts(pub: SamplerPub) -> Iterator[SamplerPub]:
    """The measured circuits that share no qubit or clbit, each with all of the registers."""
    circuit = pub.circuit
    wires = {bit: index for index, bit in enumerate([*circuit.qubits, *circuit.clbits])}
    gates = [item for item in circuit.data if item.name != "barrier"]
    linked = np.zeros((len(wires), len(wires)), dtype=bool)
    for item in gates:
        linked[wires[item.qubits[0]], [wires[bit] for bit in (*item.qubits, *item.clbits)]] = True
    labels = connected_components(linked, directed=False)[1]
    values = pub.parameter_values.as_array(circuit.parameters)
    columns = {parameter: index for index, parameter in enumerate(circuit.parameters)}
    for label in sorted({labels[wires[item.qubits[0]]] for item in gates if item.clbits}):
        part = circuit.copy_empty_like()
        for item in gates:
            if labels[wires[item.qubits[0]]] == label:
                part.append(item, copy=False)
        own: Any = values[..., [columns[parameter] for parameter in part.parameters]]
        yield SamplerPub.coerce((part, own), pub.shots)


def _uses(circuit: QuantumCircuit) -> frozenset[Use]:
    place = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    gates = (item for item in circuit.data if item.name != "barrier")
    return frozenset((item.name, tuple(place[qubit] for qubit in item.qubits)) for item in gates)
