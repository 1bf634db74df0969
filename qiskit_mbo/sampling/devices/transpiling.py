"""Transpiling inside a sampler, so that its callers see only logical circuits and bits."""

from collections import deque
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Bit, Instruction, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.primitives import SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.gates import WRAPPERS, Angle, AngleMap
from qiskit_mbo.sampling.jobs import BlockingSampler, SamplerWrapper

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
        self._operations: list[tuple[str | Instruction, list[int], list[int]]] = []
        self.angles: list[Angle] = []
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
        place: dict[Bit, int] = dict(zip(circuit.qubits, qubits, strict=True))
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


_REMEMBERED = 32


class TranspilingSampler(SamplerWrapper):
    """Transpiles each shape of circuit once, and only binds angles after that.

    Circuits are transpiled with their measurements, so each clbit keeps its logical qubit under
    any layout and routing.
    """

    def __init__(
        self, inner: BlockingSampler, transpile: Callable[[QuantumCircuit], QuantumCircuit]
    ) -> None:
        super().__init__(inner, inner.default_shots)
        self._transpile = transpile
        self._known: deque[tuple[object, QuantumCircuit, list[str]]] = deque(maxlen=_REMEMBERED)

    def physical(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, AngleMap]:
        """The transpiled circuit, and the map from the values of `circuit` to its own."""
        template = Template(circuit)
        entry = next((entry for entry in self._known if entry[0] == template.shape), None)
        if entry is None:
            logical, slots = template.build()
            try:
                entry = template.shape, self._transpile(logical), [slot.name for slot in slots]
            except QiskitError as error:
                raise InputError(
                    f"The circuit {circuit.name!r} of {circuit.num_qubits} qubits cannot be "
                    f"transpiled: {error.message}"
                ) from error
            self._known.appendleft(entry)
        _, physical, slot_names = entry
        # The transpiler drops the parameters of gates that it removes.
        sources = {parameter.name: parameter for parameter in circuit.parameters}
        sources.update(zip(slot_names, template.angles, strict=True))
        angles = [sources[parameter.name] for parameter in physical.parameters]
        return physical, AngleMap(angles, circuit.parameters)

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        translated: list[Any] = []
        for pub in pubs:
            physical, angles = self.physical(pub.circuit)
            given = pub.parameter_values.as_array(pub.circuit.parameters)
            values = np.empty((*pub.shape, physical.num_parameters))
            for index in np.ndindex(pub.shape):
                values[index] = angles(given[index])
            translated.append((physical, values, pub.shots))
        results = self.inner.run(translated).result()
        return [
            SamplerPubResult(
                result.data, {**result.metadata, "circuit_metadata": pub.circuit.metadata}
            )
            for pub, result in zip(pubs, results, strict=True)
        ]
