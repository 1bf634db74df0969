"""From logical circuits to physical ones, each shape of circuit being transpiled once."""

from collections import deque
from collections.abc import Collection
from copy import deepcopy

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.passmanager import BasePassManager
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.transpiler import Target, generate_preset_pass_manager

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.gates import Angle, AngleMap, opened, uses_of, with_measurements
from qiskit_mbo.sampling.devices.placement import Pair, Placement, part_of
from qiskit_mbo.sampling.jobs import make_pub, values_of

_STANDARD = get_standard_gate_name_mapping()
_REMEMBERED = 32

# An operation, or the name of a standard one, with its qubits and clbits.
_Step = tuple[str | Instruction, list[int], list[int]]


class Transpiler:
    """Transpiles circuits with their measurements, so each clbit keeps its logical qubit.

    Some solvers submit a newly bound copy of their circuit at each evaluation. So the angles of
    standard gates are taken out, and circuits that differ in nothing else share one result.
    Without a pass manager of the user's, a preset is made for the `target` and its `chip`.
    """

    def __init__(
        self, pass_manager: BasePassManager | None, target: Target | None, chip: Placement | None
    ) -> None:
        self._pass_manager, self._target, self._chip = pass_manager, target, chip
        self._is_idle = pass_manager is None and target is None
        self._layouts: dict[int, tuple[list[int], set[Pair]]] = {}
        self._known: deque[tuple[object, QuantumCircuit]] = deque(maxlen=_REMEMBERED)

    def place(self, layout: list[int], pairs: Collection[Pair]) -> None:
        """Put circuits of this width on these physical qubits, if they couple only `pairs`."""
        self._layouts[len(layout)] = layout, set(pairs)

    def measured(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """What runs for a logical circuit without measurements."""
        whole = with_measurements(circuit)
        return whole if self._is_idle else self._physical(whole)[0]

    def translated(self, pub: SamplerPub) -> SamplerPub:
        if self._is_idle:
            return pub
        physical, angles = self._physical(pub.circuit)
        values = np.array([angles(row) for row in values_of(pub)])
        return make_pub(physical, values.reshape(*pub.shape, physical.num_parameters), pub.shots)

    def _physical(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, AngleMap]:
        """The transpiled circuit, and the map from the values of `circuit` to its own."""
        steps, angles = list[_Step](), list[Angle]()
        for name, item, place in opened(circuit):
            wires = [place[bit] for bit in item.qubits], [place[bit] for bit in item.clbits]
            steps.append((name or deepcopy(item.operation), *wires))
            angles += item.params if name else ()
        registers = [(r.name, [circuit.find_bit(bit).index for bit in r]) for r in circuit.cregs]
        # A pass manager's initial layout may name the qubits themselves.
        shape = list(circuit.qubits), circuit.num_clbits, registers, steps
        physical = next((known for other, known in self._known if other == shape), None)
        if physical is None:
            try:
                physical = self._transpile(_with_slots(circuit, steps, len(angles)))
            except QiskitError as error:
                raise InputError(
                    f"The circuit {circuit.name!r} of {circuit.num_qubits} qubits cannot be "
                    f"transpiled: {error.message}"
                ) from error
            self._known.appendleft((shape, physical))
        # The transpiler drops the parameters of gates that it removes.
        sources = {parameter.name: parameter for parameter in circuit.parameters}
        sources |= {f"angle_slot[{slot}]": angle for slot, angle in enumerate(angles)}
        used = [sources[parameter.name] for parameter in physical.parameters]
        return physical, AngleMap(used, circuit.parameters)

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        target, chip = self._target, self._chip
        if self._pass_manager is not None:
            return self._pass_manager.run(circuit)
        # A fixed seed makes the dry run's circuit the one that runs.
        if target is None or chip is None:
            return generate_preset_pass_manager(1, target=target, seed_transpiler=0).run(circuit)
        layout, pairs = self._layouts.get(circuit.num_qubits, ([], set()))
        layout = layout if pairs_in(circuit) <= pairs else []
        region = chip.working if chip.is_confined else list(range(target.num_qubits))
        places = [region.index(qubit) for qubit in layout]
        physical = generate_preset_pass_manager(
            2,
            target=part_of(target, region) if chip.is_confined else target,
            initial_layout=places or None,  # type: ignore[arg-type]
            # Otherwise Qiskit takes out the swaps of a circuit that is routed, and starts afresh.
            routing_method="none" if layout and chip.couples(layout, pairs) else None,
            seed_transpiler=0,
        ).run(circuit)
        if not chip.is_confined:
            return physical
        qubits = QuantumRegister(target.num_qubits, "q")
        whole = QuantumCircuit(qubits, physical.clbits, *physical.cregs, name=physical.name)
        whole.compose(physical, region, physical.clbits, inplace=True)
        return whole


def _with_slots(like: QuantumCircuit, steps: list[_Step], num_angles: int) -> QuantumCircuit:
    """The circuit of these steps, with a parameter in the place of each angle."""
    built, slots = like.copy_empty_like(), iter(ParameterVector("angle_slot", num_angles))
    built.global_phase = 0
    for operation, qubits, clbits in steps:
        if isinstance(operation, str):
            gate = _STANDARD[operation]
            operation = gate.base_class(*(next(slots) for _ in gate.params))
        built.append(operation, qubits, clbits)
    return built


def pairs_in(circuit: QuantumCircuit) -> set[Pair]:
    return {(min(qubits), max(qubits)) for _, qubits in uses_of(circuit) if len(qubits) > 1}
