"""The built-in sampler, which gives Aer the circuits that our own simulators do not know."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.primitives import BitArray, DataBin, SamplerPubResult, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.transpiler import PassManager, generate_preset_pass_manager

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.checks import fits_in_memory, require_memory, whole_number
from qiskit_mbo.sampling.circuits.gates import require_finite
from qiskit_mbo.sampling.jobs import (
    BlockingSampler,
    as_data,
    empty_registers,
    pack,
    pack_clbits,
    shots_of,
    unpack,
)
from qiskit_mbo.sampling.simulators.exact import ExactCircuit, recognize


# qiskit-optimization takes any other class for hardware, and warns that it needs a pass manager.
class AnsatzSampler(BlockingSampler, StatevectorSampler):  # type: ignore[misc]
    """An exact, noise-free `BaseSamplerV2` that is fast on variational circuits.

    It looks at the gates. Ry/CZ circuits run as a statevector when narrow and as an exact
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


_CLIFFORD = frozenset({"id", "x", "y", "z", "h", "s", "sdg", "sx", "cx", "cy", "cz", "swap"})
_NOT_GATES = frozenset({"measure", "reset", "barrier", "delay"})
# Each is a sum of two product operators, so it can at most double a bond.
_DOUBLING = frozenset({"cx", "cy", "cz", "cp", "ecr", "rxx", "ryy", "rzz"})
_BASIS = sorted(_CLIFFORD | _DOUBLING - {"ecr"} | {"u", "p", "rx", "ry", "rz", "t", "tdg"})
_ALWAYS_STATEVECTOR = 20


def sample_on_aer(pub: SamplerPub, rng: np.random.Generator) -> DataBin:
    """Run one pub without noise or truncation.

    Raises:
        InputError: If no exact method fits in memory.
    """
    from qiskit_aer import AerSimulator

    require_finite(pub.parameter_values.as_array())
    packed, unroll = empty_registers(pub), unroller()
    # Some gates, such as the evolution under a matrix, can be unrolled only once they are bound.
    for index, bound in np.ndenumerate(pub.parameter_values.bind_all(pub.circuit)):
        circuit = unroll.run(bound)
        job = AerSimulator(method=_method(circuit)).run(
            circuit, shots=pub.shots, memory=True, seed_simulator=int(rng.integers(2**62))
        )
        result = job.result()
        if not result.success:
            raise InputError(f"Aer cannot run the circuit {circuit.name!r}: {result.status}")
        memory = result.data(0).get("memory") or ["0x0"] * shots_of(pub)
        bits = unpack(BitArray.from_samples(memory, circuit.num_clbits))
        pack_clbits(bits, circuit, packed, index)
    return as_data(packed, pub)


def unroller() -> PassManager:
    """A pass manager that does nothing but unroll gates to ones that all of Aer's methods know."""
    return generate_preset_pass_manager(0, basis_gates=_BASIS + sorted(CONTROL_FLOW_OP_NAMES))


def _method(circuit: QuantumCircuit) -> str:
    if circuit.num_qubits <= _ALWAYS_STATEVECTOR:
        return "statevector"
    if set(circuit.count_ops()) <= _CLIFFORD | _NOT_GATES:
        return "stabilizer"
    return entangled_method(circuit)


def entangled_method(circuit: QuantumCircuit, *, is_noisy: bool = False) -> str:
    """Choose between Aer's statevector and matrix product state by how entangling the gates are.

    Raises:
        InputError: If neither is sure to fit in memory.
    """
    gates = [item for item in circuit.data if item.name not in ("barrier", "delay")]
    used = {qubit for item in gates for qubit in item.qubits}
    width = max(1, len(used))  # Aer leaves idle qubits out.
    place = {qubit: k for k, qubit in enumerate(q for q in circuit.qubits if q in used)}
    doublings = np.zeros(width, dtype=np.int64)
    for item in gates:
        if len(item.qubits) > 1:
            sites = [place[qubit] for qubit in item.qubits]
            growth = 1 if item.name in _DOUBLING else width if item.is_control_flow() else 2
            doublings[min(sites) : max(sites)] += growth
    # Aer swaps distant qubits next to each other, so any cut may have to carry the widest bond.
    rank = min(int(doublings.max()) + 1, width // 2)
    chain_bytes, vector_bytes = 32 * (width + 16) << 2 * rank, 16 << width
    require_memory(
        min(chain_bytes, vector_bytes),
        f"Simulating this circuit of {width:,} qubits exactly",
        "Use fewer qubits, fewer layers or Ry and CZ gates alone, or run it on a device.",
    )
    # A gate costs the cube of the bond dimension in a chain, and the length of a statevector.
    # Without noise a statevector also has the edge of drawing all shots from one pass.
    if fits_in_memory(vector_bytes) and width <= 3 * rank + (0 if is_noisy else 6):
        return "statevector"
    return "matrix_product_state" if fits_in_memory(chain_bytes) else "statevector"
