"""Running physical circuits with the noise of one of Runtime's fake devices."""

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.sampling.bits import as_data, empty_registers, pack_clbits
from qiskit_mbo.sampling.devices.reseeding import next_seed
from qiskit_mbo.sampling.jobs import BlockingSampler, shots_of
from qiskit_mbo.sampling.simulators.aer_route import entangled_method
from qiskit_mbo.sampling.simulators.device_noise import DeviceNoise
from qiskit_mbo.sampling.simulators.noisy_sweep import Sweep, Use, plan_sweep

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
        from qiskit_aer.primitives import SamplerV2

        seed, uses = next_seed(self._rng), _uses(pub.circuit)
        if any(name == "delay" for name, _ in uses) or pub.circuit.has_control_flow_op():
            # The backend itself knows the noise of waiting qubits and of gates inside blocks.
            own = BackendSamplerV2(backend=self._backend, options={"seed_simulator": seed})
            return own.run([pub]).result()[0]
        if uses not in self._noises:
            self._noises[uses] = DeviceNoise(self._backend, uses)
        noise = self._noises[uses]
        circuit = noise.renumbered(pub.circuit)
        pub = SamplerPub(circuit, pub.parameter_values, pub.shots)
        if circuit.num_qubits > _ALWAYS_DENSITY_MATRIX and (sweep := plan_sweep(circuit)):
            return _swept(sweep, pub, noise, np.random.default_rng(seed))
        is_narrow = circuit.num_qubits <= _MAX_DENSITY_MATRIX_QUBITS
        method = "density_matrix" if is_narrow else entangled_method(circuit, is_noisy=True)
        options = {"run_options": {"method": method}}
        sampler = SamplerV2.from_backend(noise.simulator, seed=seed, options=options)
        return sampler.run([pub]).result()[0]


def _swept(
    sweep: Sweep, pub: SamplerPub, noise: DeviceNoise, rng: np.random.Generator
) -> SamplerPubResult:
    packed, shots = empty_registers(pub), shots_of(pub)
    for index, circuit in np.ndenumerate(pub.parameter_values.bind_all(pub.circuit)):
        values = sweep.sample(circuit, noise.transfer_matrices, shots, rng)
        clbits = np.zeros((circuit.num_clbits, shots), dtype=np.uint8)
        for item in circuit.get_instructions("measure"):
            qubit, clbit = (circuit.find_bit(bit).index for bit in (*item.qubits, *item.clbits))
            clbits[clbit] = noise.read(qubit, values[qubit], rng)
        pack_clbits(clbits, circuit, packed, index)
    return SamplerPubResult(as_data(packed, pub), {"shots": shots})


def _uses(circuit: QuantumCircuit) -> frozenset[Use]:
    place = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    gates = (item for item in circuit.data if item.name != "barrier")
    return frozenset((item.name, tuple(place[qubit] for qubit in item.qubits)) for item in gates)
