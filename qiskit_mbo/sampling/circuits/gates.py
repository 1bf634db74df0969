"""Reading circuits: their instructions, the gates that the built-in simulators know, and angles."""

import operator
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Instruction, Parameter, ParameterExpression
from qiskit.circuit.library import PauliEvolutionGate

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.jobs import require_finite

Angle: TypeAlias = float | ParameterExpression
Use = tuple[str, tuple[int, ...]]
"""An instruction's name and qubits."""

_KNOWN = frozenset({"rx", "ry", "rz", "rzz", "cry", "h", "x", "cx"})
_IDLE = frozenset({"barrier", "delay", "id", "global_phase"})
_FLAT = _KNOWN | _IDLE | {"cz", "measure"}
# Gates that are nothing but their definition. Asking others for one can start a costly synthesis.
_WRAPPERS = (Gate, Instruction, PauliEvolutionGate)
_LONG = 300
_remembered: dict[int, tuple[QuantumCircuit, "GateList | None"]] = {}


class Operation(NamedTuple):
    """One gate, or under the name `"cz"` a whole run of them with an (m, 2) array of qubits."""

    name: str
    qubits: Any
    angle: int = -1
    """Its place in `GateList.angles`, if it takes an angle."""


@dataclass(eq=False)
class GateList:
    """A circuit whose measurements all come last. Two are equal if only their angles differ."""

    num_qubits: int
    steps: list[Operation] = field(default_factory=list)
    angles: list[Angle] = field(default_factory=list)
    #: The qubit that each measured clbit holds.
    measured: dict[int, int] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GateList) and self._structure() == other._structure()

    def __hash__(self) -> int:
        return hash((self.num_qubits, len(self.steps)))

    def _structure(self) -> tuple[object, ...]:
        steps = (step.qubits.tobytes() if step.name == "cz" else step for step in self.steps)
        return (self.num_qubits, *steps)


def append_steps(
    circuit: QuantumCircuit, steps: Iterable[Operation], angles: Sequence[Parameter]
) -> None:
    for name, qubits, angle in steps:
        getattr(circuit, name)(*([angles[angle]] if angle >= 0 else []), *qubits)


def opened(
    circuit: QuantumCircuit, wires: Sequence[int] = ()
) -> Iterator[tuple[str, CircuitInstruction, dict[object, int]]]:
    """The instructions with all wrappers opened, each with the numbers of its bits in the whole.

    The name is that of a standard gate or a measurement, and otherwise empty.
    """
    wires = wires or [*range(circuit.num_qubits), *range(circuit.num_clbits)]
    place = dict(zip([*circuit.qubits, *circuit.clbits], wires, strict=True))
    for item in circuit.data:
        if item.is_standard_gate():
            yield item.name, item, place
        elif type(item.operation) in _WRAPPERS and item.operation.definition is not None:
            inner = [place[bit] for bit in (*item.qubits, *item.clbits)]
            yield from opened(item.operation.definition, inner)
        else:
            yield "measure" if item.name == "measure" else "", item, place


def uses_of(circuit: QuantumCircuit) -> list[Use]:
    """All instructions but barriers."""
    place = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    items = (item for item in circuit.data if item.name != "barrier")
    return [(item.name, tuple(place[qubit] for qubit in item.qubits)) for item in items]


def used_qubits(circuit: QuantumCircuit) -> set[int]:
    return {qubit for _, qubits in uses_of(circuit) for qubit in qubits}


def measured_qubits(circuit: QuantumCircuit) -> dict[int, int]:
    """The qubit that was last measured into each clbit."""
    return {
        circuit.find_bit(item.clbits[0]).index: circuit.find_bit(item.qubits[0]).index
        for item in circuit.data
        if item.name.startswith("measure")
    }


def with_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy of `circuit` that measures qubit `i` into clbit `i` of its only register."""
    measured = circuit.copy()
    if circuit.num_clbits:
        if any(item.clbits for item in circuit.data):
            raise InputError(f"The circuit {circuit.name!r} must come without measurements.")
        # Registers that nothing writes to would add rows of zeros.
        measured = QuantumCircuit.from_instructions(circuit.data, qubits=circuit.qubits)
    measured.measure_all()
    return measured


def read_gates(circuit: QuantumCircuit) -> GateList | None:
    """Flatten `circuit`. Return `None` if it holds anything the built-in simulators lack."""
    gates, collapsed, cz_run = GateList(circuit.num_qubits), set[int](), list[int]()

    def end_cz_run() -> None:
        if cz_run:
            gates.steps.append(Operation("cz", np.array(cz_run, dtype=np.int32).reshape(-1, 2)))
            cz_run.clear()

    for name, item, place in opened(circuit):
        if name == "cz":  # It commutes with an earlier measurement.
            first, second = item.qubits
            cz_run.extend((place[first], place[second]))
            continue
        qubits = tuple([place[qubit] for qubit in item.qubits])
        if name == "measure":
            gates.measured[place[item.clbits[0]]] = qubits[0]
            collapsed.add(qubits[0])
        elif name in _KNOWN and collapsed.isdisjoint(qubits):
            end_cz_run()
            gates.steps.append(Operation(name, qubits, len(gates.angles) if item.params else -1))
            gates.angles += item.params
        elif item.name not in _IDLE:
            return None
    end_cz_run()
    return gates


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


class AngleMap:
    """Evaluates gate angles, be they numbers, parameters or expressions, without binding."""

    def __init__(self, angles: Sequence[Angle], parameters: Iterable[Parameter]) -> None:
        column = {parameter: index for index, parameter in enumerate(parameters)}
        self._constants = np.zeros(len(angles))
        self._expressions = []
        plain = []
        for gate, angle in enumerate(angles):
            if isinstance(angle, Parameter):
                plain.append((gate, column[angle]))
            elif isinstance(angle, ParameterExpression):
                uses = {parameter: column[parameter] for parameter in angle.parameters}
                self._expressions.append((gate, angle, uses))
            else:
                self._constants[gate] = angle
        self._gates, self._columns = np.array(plain, dtype=np.intp).reshape(-1, 2).T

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


def own_copy(given: QuantumCircuit, num_bits: int) -> QuantumCircuit:
    circuit = given.copy()
    if circuit.num_qubits != num_bits:
        try:
            circuit.num_qubits = num_bits  # type: ignore[misc]
        except AttributeError:
            raise InputError(
                f"The ansatz has {given.num_qubits} qubits, but the problem needs {num_bits}."
            ) from None
    if circuit.num_clbits:
        circuit.remove_final_measurements()
    if not circuit.num_parameters:
        raise InputError("The ansatz has no parameters to train.")
    return circuit
