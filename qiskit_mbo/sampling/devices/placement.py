"""Choosing good, connected qubits on a device."""

import heapq
from collections.abc import Collection, Sequence

from qiskit.transpiler import Target

# Calibration data marks a broken coupler with an error of 1.
_BROKEN = 0.99

Pair = tuple[int, int]


class Placement:
    """The couplers and error rates of a device."""

    def __init__(self, target: Target) -> None:
        self._readout = [0.0] * target.num_qubits
        self._couplers: list[dict[int, float]] = [{} for _ in range(target.num_qubits)]
        for name in target.operation_names:
            for qubits, properties in target[name].items():
                error = getattr(properties, "error", None) or 0.0
                if qubits is not None and name == "measure":
                    self._readout[qubits[0]] = error
                elif qubits is not None and len(qubits) == 2 and error < _BROKEN:
                    a, b = qubits
                    best = min(error, self._couplers[a].get(b, error))
                    self._couplers[a][b] = self._couplers[b][a] = best

    def best_qubits(self, count: int) -> list[int]:
        """The qubits of the tree with the least summed error that greedy growth finds."""
        everywhere = range(len(self._readout))
        return min(self._grow(start, count, everywhere)[:2] for start in everywhere)[1]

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
        frontier = [(1 + self._readout[qubit], qubit, -1) for qubit in allowed]
        frontier.append((self._readout[start], start, -1))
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
