"""The Ry/CZ ansatz."""

from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise

from qiskit.circuit import CircuitInstruction, ParameterVector, QuantumCircuit
from qiskit.circuit.library import CZGate

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.checks import qubit_pairs, whole_number

Entanglement = str | Sequence[tuple[int, int]]


def ry_ansatz(num_qubits: int, reps: int, entanglement: Entanglement = "full") -> QuantumCircuit:
    """Build `reps + 1` layers of Ry gates with a layer of CZ gates between each two.

    Args:
        num_qubits: The width of the circuit.
        reps: The number of CZ layers. With 0 the state is a product state.
        entanglement: The pairs that get a CZ: `"full"` for all, `"linear"` for neighbours,
            or the pairs themselves.

    Returns:
        A circuit without measurements, in which parameter `layer * num_qubits + qubit` is
        the angle of that qubit in that layer.

    Example:
        >>> dict(ry_ansatz(3, 2, "linear").count_ops())
        {'ry': 9, 'cz': 4}
    """
    num_qubits = whole_number("num_qubits", num_qubits, least=1)
    reps = whole_number("reps", reps, least=0)
    pairs = _pairs(num_qubits, entanglement)
    circuit = QuantumCircuit(num_qubits, name="ry_ansatz")
    entangler = circuit.copy_empty_like()
    if reps:
        qubits, cz = circuit.qubits, CZGate()
        entangler = QuantumCircuit.from_instructions(
            (CircuitInstruction(cz, (qubits[a], qubits[b])) for a, b in pairs), qubits=qubits
        )
    angles = ParameterVector("θ", num_qubits * (reps + 1))
    for layer in range(reps + 1):
        if layer:
            circuit.compose(entangler, inplace=True, copy=False)
        for qubit in range(num_qubits):
            circuit.ry(angles[layer * num_qubits + qubit], qubit)
    return circuit


def _pairs(num_qubits: int, entanglement: Entanglement) -> Iterable[Sequence[int]]:
    if not isinstance(entanglement, str):
        return qubit_pairs("entanglement", entanglement, num_qubits).tolist()
    if entanglement == "full":
        return combinations(range(num_qubits), 2)
    if entanglement == "linear":
        return pairwise(range(num_qubits))
    raise InputError(
        f"entanglement must be 'full', 'linear' or a sequence of pairs, not {entanglement!r}."
    )
