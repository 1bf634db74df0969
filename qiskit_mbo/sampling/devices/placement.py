"""Choosing good, connected qubits on a device."""

import copy
import heapq
import math
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from itertools import pairwise
from statistics import median, mode

import numpy as np
from qiskit.transpiler import InstructionProperties, Target
from scipy.sparse.csgraph import connected_components

# Calibration data marks a broken coupler with an error of 1.
_BROKEN = 0.99
# What an unused neighbour counts for, beside error rates. Each is tried in turn.
_CROWDINGS = (0.05, 0.02, 0.2, 0.01, 1.0)
_BEAM = 200
# Calibration gives no figure where it failed.
_UNKNOWN = 0.5

Pair = tuple[int, int]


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
