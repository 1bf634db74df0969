"""Circuits that the built-in simulators do not know, run exactly on Aer."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.primitives import BackendSamplerV2, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from .angles import require_finite
from .checks import fits_in_memory, require_memory

_CLIFFORD = frozenset({"id", "x", "y", "z", "h", "s", "sdg", "sx", "cx", "cy", "cz", "swap"})
_NOT_GATES = frozenset({"measure", "reset", "barrier", "delay"})
# Each is a sum of two product operators, so it can at most double a bond.
_DOUBLING = frozenset({"cx", "cy", "cz", "cp", "rxx", "ryy", "rzz"})
_BASIS = sorted(_CLIFFORD | _DOUBLING | {"u", "p", "rx", "ry", "rz", "t", "tdg"})
_ALWAYS_STATEVECTOR = 20


def sample_on_aer(pub: SamplerPub, rng: np.random.Generator) -> SamplerPubResult:
    """Run one pub without noise or truncation.

    Raises:
        InputError: If no exact method fits in memory.
    """
    from qiskit_aer import AerSimulator

    require_finite(pub.parameter_values.as_array())
    circuit = pub.circuit
    flow = sorted(CONTROL_FLOW_OP_NAMES) if circuit.has_control_flow_op() else []
    circuit = transpile(circuit, basis_gates=_BASIS + flow, optimization_level=0)
    backend = AerSimulator(method=_method(circuit))
    # Aer's own sampler packs each register on its own, and fails on one that nothing measures.
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": rng.integers(2**62)})
    values = pub.parameter_values.as_array(circuit.parameters)
    return sampler.run([(circuit, values, pub.shots)]).result()[0]


def _method(circuit: QuantumCircuit) -> str:
    gates = [item for item in circuit.data if item.name not in ("barrier", "delay")]
    used = {qubit for item in gates for qubit in item.qubits}
    width = len(used)  # Aer leaves idle qubits out.
    if width <= _ALWAYS_STATEVECTOR:
        return "statevector"
    if {item.name for item in gates} <= _CLIFFORD | _NOT_GATES:
        return "stabilizer"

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
    if fits_in_memory(vector_bytes) and width <= 3 * rank + 6:
        return "statevector"
    return "matrix_product_state" if fits_in_memory(chain_bytes) else "statevector"
