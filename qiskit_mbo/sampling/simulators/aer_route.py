"""Circuits that the built-in simulators do not know, run exactly on Aer."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.primitives import BitArray, DataBin
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.transpiler import PassManager, generate_preset_pass_manager

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.bits import as_data, empty_registers, pack_clbits, unpack
from qiskit_mbo.sampling.checks import fits_in_memory, require_memory
from qiskit_mbo.sampling.circuits.angles import require_finite
from qiskit_mbo.sampling.jobs import shots_of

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
