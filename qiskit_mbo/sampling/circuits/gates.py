"""Reading a circuit as a flat list of gates that the built-in simulators know, and their angles."""

import operator
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import (
    Bit,
    CircuitInstruction,
    Gate,
    Instruction,
    Parameter,
    ParameterExpression,
    ParameterVector,
    QuantumCircuit,
)
from qiskit.circuit.library import PauliEvolutionGate

from qiskit_mbo.exceptions import InputError

Angle: TypeAlias = float | ParameterExpression

_ROTATIONS = frozenset({"rx", "ry", "rz", "rzz", "cry"})
_FIXED = frozenset({"h", "x", "cx"})
_IDLE = frozenset({"barrier", "delay", "id", "global_phase"})
# Gates that are nothing but their definition. Asking others for one can start a costly synthesis.
WRAPPERS = (Gate, Instruction, PauliEvolutionGate)
_FLAT = _ROTATIONS | _FIXED | _IDLE | {"cz", "measure"}
_LONG = 5_000
_remembered: dict[int, tuple[QuantumCircuit, "GateList | None"]] = {}


class Operation(NamedTuple):
    """One gate, or under the name `"cz"` a whole run of them with an (m, 2) array of qubits."""

    name: str
    qubits: Any
    angle: int = -1
    """Its place in `GateList.angles`, if it takes an angle."""


@dataclass(eq=False)
class GateList:
    """A circuit whose measurements all come last. Two are equal if only their angles differ.

    Attributes:
        num_qubits: The width of the circuit.
        steps: The gates in order.
        angles: The number or parameter expression of each rotation.
        measured: The qubit that each measured clbit holds.
    """

    num_qubits: int
    steps: list[Operation] = field(default_factory=list)
    angles: list[Angle] = field(default_factory=list)
    measured: dict[int, int] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GateList) and self._structure() == other._structure()

    def __hash__(self) -> int:
        return hash((self.num_qubits, len(self.steps)))

    def _structure(self) -> tuple[object, ...]:
        steps = (step.qubits.tobytes() if step.name == "cz" else step for step in self.steps)
        return (self.num_qubits, *steps)


def append_steps(
    circuit: QuantumCircuit, steps: Iterable[Operation], angles: ParameterVector
) -> None:
    for name, qubits, angle in steps:
        getattr(circuit, name)(*([angles[angle]] if angle >= 0 else []), *qubits)


def read_gates(circuit: QuantumCircuit) -> GateList | None:
    """Flatten `circuit`. Return `None` if it holds anything the built-in simulators lack."""
    reader = _GateReader(circuit.num_qubits)
    if not reader.read(circuit, range(circuit.num_qubits), range(circuit.num_clbits)):
        return None
    reader.end_cz_run()
    return reader.gates


def remembered_gates(circuit: QuantumCircuit) -> GateList | None:
    """Like `read_gates`, but a long, flat circuit is read only once, or again after an edit."""
    if len(circuit.data) < _LONG or not set(circuit.count_ops()) <= _FLAT:
        return read_gates(circuit)
    if id(circuit) not in _remembered:
        weakref.finalize(circuit, _remembered.pop, id(circuit))
    else:
        # Qiskit gives no sign of an edit in place, and comparing takes half as long as reading.
        copy, gates = _remembered[id(circuit)]
        shapes = [(each.qubits, each.clbits, len(each.data)) for each in (circuit, copy)]
        if shapes[0] == shapes[1] and all(map(operator.eq, circuit.data, copy.data)):
            return gates
    _remembered[id(circuit)] = circuit.copy(), read_gates(circuit)
    return _remembered[id(circuit)][1]


class _GateReader:
    def __init__(self, num_qubits: int) -> None:
        self.gates = GateList(num_qubits)
        self._cz_qubits: list[int] = []
        self._collapsed: set[int] = set()

    def read(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> bool:
        """Add the gates of a circuit that acts on these qubits and clbits of the whole."""
        place: dict[Bit, int] = dict(zip(circuit.qubits, qubits, strict=True))
        place.update(zip(circuit.clbits, clbits, strict=True))
        cz_qubits = self._cz_qubits
        for instruction in circuit.data:
            # A CZ commutes with measurement, so it may follow one.
            if instruction.name == "cz" and instruction.is_standard_gate():
                first, second = instruction.qubits
                cz_qubits += place[first], place[second]
            elif not self._read_other(instruction, place):
                return False
        return True

    def _read_other(self, instruction: CircuitInstruction, place: dict[Bit, int]) -> bool:
        name = instruction.name
        qubits = tuple([place[qubit] for qubit in instruction.qubits])
        if instruction.is_standard_gate():
            return name in _IDLE or self._add_gate(name, qubits, instruction.params)
        operation = instruction.operation
        clbits = [place[clbit] for clbit in instruction.clbits]
        if type(operation) in WRAPPERS:
            definition = operation.definition
            return definition is not None and self.read(definition, qubits, clbits)
        if name == "measure":
            self.gates.measured[clbits[0]] = qubits[0]
            self._collapsed.add(qubits[0])
            return True
        return name in _IDLE

    def _add_gate(self, name: str, qubits: tuple[int, ...], params: Sequence[Angle]) -> bool:
        if not (name in _ROTATIONS or name in _FIXED) or not self._collapsed.isdisjoint(qubits):
            return False
        self.end_cz_run()
        self.gates.steps.append(Operation(name, qubits, len(self.gates.angles) if params else -1))
        self.gates.angles += params
        return True

    def end_cz_run(self) -> None:
        """Turn the CZ gates met since the last other gate into one step."""
        if self._cz_qubits:
            pairs = np.array(self._cz_qubits, dtype=np.int32).reshape(-1, 2)
            self.gates.steps.append(Operation("cz", pairs))
            self._cz_qubits.clear()


class AngleMap:
    """Evaluates gate angles, be they numbers, parameters or expressions, without binding."""

    def __init__(self, angles: Sequence[Angle], parameters: Iterable[Parameter]) -> None:
        column = {parameter: index for index, parameter in enumerate(parameters)}
        self._constants = np.zeros(len(angles))
        self._expressions = []
        gates, columns = [], []
        for gate, angle in enumerate(angles):
            if isinstance(angle, Parameter):
                gates.append(gate)
                columns.append(column[angle])
            elif isinstance(angle, ParameterExpression):
                uses = {parameter: column[parameter] for parameter in angle.parameters}
                self._expressions.append((gate, angle, uses))
            else:
                self._constants[gate] = angle
        self._gates = np.array(gates, dtype=np.intp)
        self._columns = np.array(columns, dtype=np.intp)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The gate angles for one set of parameter values."""
        angles = self._constants.copy()
        angles[self._gates] = values[self._columns]
        for gate, expression, uses in self._expressions:
            bound = {parameter: float(values[column]) for parameter, column in uses.items()}
            try:
                angles[gate] = float(expression.bind_all(bound))
            except (TypeError, ZeroDivisionError) as error:
                raise InputError(f"The angle {expression} has no real value at {bound}.") from error
        require_finite(angles)
        return angles


def require_finite(angles: np.ndarray) -> None:
    """Refuse NaN and infinite angles, which would give shots without meaning."""
    if not np.isfinite(angles).all():
        raise InputError("A gate angle is NaN or infinite. Check the parameter values.")
