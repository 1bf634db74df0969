"""The built-in sampler."""

import numpy as np
from qiskit.primitives import DataBin, SamplerPubResult, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.bits import as_data, empty_registers, pack
from qiskit_mbo.sampling.checks import whole_number
from qiskit_mbo.sampling.jobs import BlockingSampler, shots_of
from qiskit_mbo.sampling.simulators.aer_route import sample_on_aer
from qiskit_mbo.sampling.simulators.exact import ExactCircuit, recognize


# qiskit-optimization takes any other class for hardware, and warns that it needs a pass manager.
class AnsatzSampler(BlockingSampler, StatevectorSampler):  # type: ignore[misc]
    """An exact, noise-free `BaseSamplerV2` that is fast on variational circuits.

    It looks at the gates. Ry/CZ circuits run as a real statevector when narrow and as an exact
    matrix product state otherwise. QAOA circuits and those that keep counting rows have their own
    simulators, and everything else goes to Aer. Nothing is approximated: a circuit that is too
    large for the memory gets an `InputError` instead.

    Args:
        default_shots: The shots of a pub when neither it nor the call gives a number.
        seed: Starts the sampler's random stream. Each call continues that stream, so it has
            fresh shot noise, and two samplers with one seed give the same sequence of results.

    Example:
        >>> from math import pi
        >>> from qiskit_mbo.sampling import ry_ansatz
        >>> circuit = ry_ansatz(3, reps=0)
        >>> circuit.measure_all()
        >>> job = AnsatzSampler(seed=1).run([(circuit, [pi, 0, 0])], shots=100)
        >>> job.result()[0].data.meas.get_counts()
        {'001': 100}
    """

    def __init__(
        self, default_shots: int = 1024, seed: int | np.random.Generator | None = None
    ) -> None:
        self._default_shots = whole_number("default_shots", default_shots, least=1)
        if seed is not None and not isinstance(seed, np.random.Generator):
            whole_number("seed", seed, least=0)
        super().__init__(default_shots=self._default_shots, seed=seed)
        self._rng = np.random.default_rng(seed)

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        return [self._sample_pub(pub) for pub in pubs]

    def _sample_pub(self, pub: SamplerPub) -> SamplerPubResult:
        circuit, shots = pub.circuit, pub.shots
        if not circuit.cregs:
            raise InputError(
                f"The circuit {circuit.name!r} has no classical register to hold its shots. "
                "Call measure_all() on it."
            )
        exact = recognize(circuit)
        data = sample_on_aer(pub, self._rng) if exact is None else self._draw(exact, pub)
        return SamplerPubResult(data, {"shots": shots, "circuit_metadata": circuit.metadata})

    def _draw(self, exact: ExactCircuit, pub: SamplerPub) -> DataBin:
        circuit = pub.circuit
        values = pub.parameter_values.as_array(circuit.parameters)
        source = {circuit.clbits[clbit]: qubit for clbit, qubit in exact.measured.items()}
        rows = {register.name: [source.get(bit) for bit in register] for register in circuit.cregs}
        packed = empty_registers(pub)
        for index in np.ndindex(pub.shape):
            bits = exact.sample(values[index], shots_of(pub), self._rng)
            for name, qubits in rows.items():
                pack(bits, qubits, packed[name][index])
        return as_data(packed, pub)
