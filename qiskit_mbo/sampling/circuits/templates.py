"""Splitting a circuit into what decides its transpilation and the angles that do not."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_mbo.sampling.circuits.gates import WRAPPERS

_STANDARD = get_standard_gate_name_mapping()


class Template:
    """A circuit as it is now, with wrappers opened and the angles of standard gates taken out.

    Some solvers submit a newly bound copy at each evaluation, and a QAOA circuit is rebuilt for
    each cost operator. All of those have the same `shape`.

    Attributes:
        shape: Equal for two circuits if they differ in nothing but `angles`.
        angles: The numbers and parameter expressions that were taken out.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self._circuit = circuit
        self._operations: list[tuple[Any, list[int], list[int]]] = []
        self.angles: list[Any] = []
        self._read(circuit, range(circuit.num_qubits), range(circuit.num_clbits))
        registers = [(r.name, [circuit.find_bit(bit).index for bit in r]) for r in circuit.cregs]
        # A pass manager's initial layout may name the qubits themselves.
        self.shape = list(circuit.qubits), circuit.num_clbits, registers, self._operations

    def build(self) -> tuple[QuantumCircuit, ParameterVector]:
        """The circuit with a parameter in the place of each angle, and those parameters."""
        built = self._circuit.copy_empty_like()
        built.global_phase = 0
        slots = ParameterVector("angle_slot", len(self.angles))
        unused = iter(slots)
        for operation, qubits, clbits in self._operations:
            if isinstance(operation, str):
                gate = _STANDARD[operation]
                operation = gate.base_class(*(next(unused) for _ in gate.params))
            built.append(operation, qubits, clbits)
        return built, slots

    def _read(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        place: dict[Any, int] = dict(zip(circuit.qubits, qubits, strict=True))
        place.update(zip(circuit.clbits, clbits, strict=True))
        for item in circuit.data:
            wires = [place[bit] for bit in item.qubits], [place[bit] for bit in item.clbits]
            if item.is_standard_gate():
                self._operations.append((item.name, *wires))
                self.angles += item.params
            elif item.name == "measure":
                self._operations.append((item.name, *wires))
            elif type(item.operation) in WRAPPERS and item.operation.definition is not None:
                self._read(item.operation.definition, *wires)
            else:
                self._operations.append((deepcopy(item.operation), *wires))
