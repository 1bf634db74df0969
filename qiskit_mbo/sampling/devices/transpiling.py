"""From logical circuits to physical ones: choosing good qubits, and transpiling."""

import copy
import heapq
import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from functools import cache
from itertools import pairwise
from statistics import median, mode

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.passmanager import BasePassManager
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.transpiler import InstructionProperties, Target, generate_preset_pass_manager
from scipy.sparse.csgraph import connected_components

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.gates import Angle, AngleMap, opened, uses_of, with_measurements
from qiskit_mbo.sampling.jobs import make_pub, values_of

# Calibration data marks a broken coupler with an error of 1.
_BROKEN = 0.99
# What an unused neighbour counts for, beside error rates. Each is tried in turn.
_CROWDINGS = (0.05, 0.02, 0.2, 0.01, 1.0)
_BEAM = 200
# Calibration gives no figure where it failed.
_UNKNOWN = 0.5

Pair = tuple[int, int]

_STANDARD = get_standard_gate_name_mapping()
_REMEMBERED = 32

# An operation, or the name of a standard one, with its qubits and clbits.
_Step = tuple[str | Instruction, list[int], list[int]]


class Placement:
    """The couplers and error rates of a device.

    Attributes:
        errors: The error rate of each instruction.
        working: The qubits to choose from. Runtime leaves faulty ones without a measurement.
        is_confined: Whether circuits must be routed among those alone.
    """

    def __init__(self, target: Target) -> None:
        self.errors = {
            (name, on): error for name in target for on, error in _errors(target[name]).items()
        }
        measured = {on[0]: error for (name, on), error in self.errors.items() if name == "measure"}
        self._readout = measured or dict.fromkeys(range(target.num_qubits), 0.0)
        self.working, self.is_confined = sorted(self._readout), False
        self.best_qubits = cache(self._best_qubits)  # Each window asks again.
        self._couplers: list[dict[int, float]] = [{} for _ in range(target.num_qubits)]
        for (_, qubits), error in self.errors.items():
            if len(qubits) == 2 and error < _BROKEN and self._readout.keys() >= set(qubits):
                a, b = qubits
                best = min(error, self._couplers[a].get(b, error))
                self._couplers[a][b] = self._couplers[b][a] = best

    def within(self, region: Sequence[int]) -> "Placement":
        """The same device, with only these qubits to choose from."""
        part = copy.copy(self)
        part.working, part.is_confined = sorted(region), True
        return part

    def sound_part(self) -> list[int] | None:
        """The largest connected set of working qubits, or ``None`` if the chip has no fault."""
        if len(self.working) == len(self._couplers) and _UNKNOWN not in self._readout.values():
            return None
        size = len(self._couplers)
        graph = np.array([[other in own for other in range(size)] for own in self._couplers], int)
        labels = connected_components(graph)[1]
        largest = mode(labels[self.working])
        return [qubit for qubit in self.working if labels[qubit] == largest]

    @property
    def usual_error(self) -> float:
        """The median error of a working coupler."""
        return median([error for own in self._couplers for error in own.values()] or [1.0])

    def _best_qubits(self, count: int, among: frozenset[int]) -> list[int]:
        """The qubits of the tree with the least summed error that greedy growth finds."""
        return min((self._grow(start, count, among)[:2] for start in among), default=(0, []))[1]

    def regions(self, size: int, most: int) -> list[list[int]]:
        """Up to ``most`` connected sets of ``size`` good qubits that do not overlap."""
        unused, found = set(self.working), list[list[int]]()
        while len(found) < most and len(unused) >= size:
            trees = [self._grow(start, size, unused) for start in sorted(unused)]
            # A region with a short border cuts off the fewest qubits from the next.
            whole = [
                (error + _CROWDINGS[0] * self._border(qubits, unused - set(qubits)), qubits)
                for error, qubits, couplers in trees
                if len(couplers) == size - 1
            ]
            if not whole:
                break
            found.append(min(whole)[1])
            unused.difference_update(found[-1])
        return found

    def _border(self, qubits: Sequence[int], others: set[int]) -> int:
        return sum(other in others for qubit in qubits for other in self._couplers[qubit])

    def lines(self, lengths: Sequence[int]) -> list[list[int]]:
        """Good lines of these lengths that share no qubit."""
        # On a crowded chip, lines hug dead ends and each other, so that they cut off no qubits.
        tries = []
        for crowding in (0.0, *_CROWDINGS)[sum(lengths) > len(self.working) / 3 :]:
            unused, lines = set(self.working), [list[int]()] * len(lengths)
            for index in sorted(range(len(lengths)), key=lambda index: -lengths[index]):
                lines[index] = self._line(lengths[index], unused, crowding)
                unused.difference_update(lines[index])
            if not self.gaps(lines):
                return lines
            tries.append((self.gaps(lines), lines))
        return min(tries)[1]

    def gaps(self, lines: Sequence[Sequence[int]]) -> int:
        """How many neighbours in these lines have no coupler."""
        return sum(b not in self._couplers[a] for line in lines for a, b in pairwise(line))

    def _line(self, length: int, unused: set[int], crowding: float) -> list[int]:
        """A beam search. A line leaps only when none in the beam can go on by a coupler."""

        def price(walk: tuple[float, list[int]]) -> tuple[float, list[int]]:
            return walk[0] + crowding * self._border(walk[1], unused.difference(walk[1])), walk[1]

        beam = [(self._readout[qubit], [qubit]) for qubit in unused]
        for _ in range(length - 1):
            longer = [
                (total + error + self._readout[qubit], [*line, qubit])
                for total, line in beam
                for qubit, error in self._couplers[line[-1]].items()
                if qubit in unused and qubit not in line
            ]
            if not longer:
                total, line = min(beam)
                longer = [(total + 1, [*line, qubit]) for qubit in unused.difference(line)]
            beam = heapq.nsmallest(_BEAM, longer, key=price)
        return min(beam, key=price)[1]

    def couples(self, layout: Sequence[int], pairs: Collection[Pair]) -> bool:
        """Whether each logical pair sits on a working coupler under `layout`."""
        return all(layout[b] in self._couplers[layout[a]] for a, b in pairs)

    def pairs(self, layout: Sequence[int]) -> list[Pair]:
        """Logical pairs that span the qubits of `layout` as far as working couplers reach.

        Pairs that can run at the same time are listed together, which keeps the circuit shallow.
        """
        logical = {physical: index for index, physical in enumerate(layout)}
        busy: list[set[int]] = [set() for _ in layout]
        timed = []
        for parent, child in self._grow(layout[0], len(layout), logical)[2]:
            a, b = sorted((logical[parent], logical[child]))
            slot = min(set(range(len(busy[a]) + len(busy[b]) + 1)) - busy[a] - busy[b])
            busy[a].add(slot)
            busy[b].add(slot)
            timed.append((slot, a, b))
        return [(a, b) for _, a, b in sorted(timed)]

    def _grow(
        self, start: int, count: int, allowed: Collection[int]
    ) -> tuple[float, list[int], list[Pair]]:
        """Prim's algorithm, stopped at `count` qubits: the summed error, qubits and couplers."""
        # A qubit out of reach can join without a coupler, at the price of a broken one.
        frontier = [(1 + self._readout.get(qubit, 1), qubit, -1) for qubit in allowed]
        frontier.append((self._readout.get(start, 1), start, -1))
        heapq.heapify(frontier)
        errors: dict[int, float] = {}
        couplers = []
        while len(errors) < count:
            error, qubit, parent = heapq.heappop(frontier)
            if qubit in errors:
                continue
            errors[qubit] = error
            if parent >= 0:
                couplers.append((parent, qubit))
            for other, coupler_error in self._couplers[qubit].items():
                if other in allowed:
                    heapq.heappush(frontier, (coupler_error + self._readout[other], other, qubit))
        return sum(errors.values()), list(errors), couplers


def part_of(target: Target, qubits: Sequence[int]) -> Target:
    """These qubits as a device of their own, numbered from 0, so that routing stays among them.

    Leaving the others in, without gates, can crash Qiskit's search for a layout.
    """
    part, place = Target(num_qubits=len(qubits), dt=target.dt), {q: k for k, q in enumerate(qubits)}
    for name in sorted(target.operation_names):
        own = {
            tuple(place[qubit] for qubit in on): InstructionProperties(error=error)
            for on, error in _errors(target[name]).items()
            if place.keys() >= set(on)
        }
        if own:
            bounds = [(0, math.pi / 2)] if target.gate_has_angle_bounds(name) else None
            part.add_instruction(target.operation_from_name(name), own, name, angle_bounds=bounds)
    return part


def _errors(places: Mapping[tuple[int, ...] | None, object]) -> dict[tuple[int, ...], float]:
    """An instruction's error on each set of qubits. If it has no figure anywhere, it is ideal."""
    errors = {on: getattr(found, "error", None) for on, found in places.items() if on is not None}
    missing = _UNKNOWN if any(errors.values()) else 0.0
    return {on: missing if error is None else error for on, error in errors.items()}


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
