"""Circuits that keep counting rows, sampled exactly in one pass with a counter.

No two paths through such a circuit end in the same string, so nothing interferes: each rotation is
a biased coin. The kernels take all rows of a circuit at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._compile import kernel
from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.sampling.circuits.constrained import Count, other_qubits
from qiskit_mbo.sampling.circuits.gates import GateList, Step
from qiskit_mbo.sampling.simulators.random_stream import uniform


class Rows(NamedTuple):
    """Row ``r`` holds ``qubits[starts[r]:starts[r + 1]]``."""

    starts: Indices
    qubits: Indices
    negated: Mask
    least: Indices
    most: Indices

    @classmethod
    def of(cls, counts: Sequence[Count]) -> "Rows":
        return cls(
            np.cumsum([0, *(len(count.qubits) for count in counts)]),
            np.array([qubit for count in counts for qubit in count.qubits]),
            np.array([qubit in count.negated for count in counts for qubit in count.qubits]),
            np.array([count.least for count in counts]),
            np.array([count.most for count in counts]),
        )


@dataclass(frozen=True)
class Parts:
    """A circuit as its counts and the Ry/CZ gates on its ``others``.

    ``places`` are those in the circuit's gate angles of the rest's angles, and then the counts'.
    """

    counts: list[Count]
    others: Indices
    rest: GateList
    places: list[int]


def split(gates: GateList) -> Parts | None:
    """The parts of a circuit, if it is gate for gate one that `keeping_circuit` could build."""
    size = gates.num_qubits
    links = np.array([step.qubits for step in gates.steps if step.name in ("cx", "cry")])
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    is_kept = np.bincount(labels)[labels] > 1
    number, rest = np.cumsum(~is_kept) - 1, GateList(int((~is_kept).sum()))
    places: list[int] = []
    own: dict[int, list[Step]] = {}
    for step in gates.steps:
        if step.name != "cz" and is_kept[step.qubits[0]]:
            own.setdefault(labels[step.qubits[0]], []).append(step)
        elif step.name == "ry":
            rest.steps.append(Step("ry", (int(number[step.qubits[0]]),), len(places)))
            rest.angles.append(gates.angles[step.angle])
            places.append(step.angle)
        elif step.name == "cz" and not is_kept[step.qubits].any():
            rest.steps.append(Step("cz", number[step.qubits].astype(np.int32)))
        else:
            return None
    counts = []
    for label, steps in own.items():
        count = _guess(tuple(np.flatnonzero(labels == label).tolist()), steps)
        expected, first = list(count.gates()), dict[int, int]()
        if [step[:2] for step in steps] != [step[:2] for step in expected]:
            return None
        for step, model in zip(steps, expected, strict=True):
            twin = first.setdefault(model.angle, step.angle)
            if step.angle >= 0 and gates.angles[twin] != gates.angles[step.angle]:
                return None
        counts.append(count)
        places += [first[angle] for angle in range(count.num_angles)]
    return Parts(counts, other_qubits(size, counts), rest, places)


def _guess(qubits: tuple[int, ...], steps: list[Step]) -> Count:
    least = len(list(takewhile(lambda step: step.name == "x", steps)))
    most = min(len(qubits), len(list(takewhile(lambda step: step.name != "h", steps))))
    closing = takewhile(lambda step: step.name == "x", reversed(steps))
    return Count(qubits, least, most, frozenset(step.qubits[0] for step in closing))


@kernel
def draw_rows(rows: Rows, angles: Floats, seed: int, bits: Bits) -> None:
    """Fill the rows' qubits in `bits` (qubits, shots)."""
    shots, angle, drawn = bits.shape[1], 0, 0
    left = np.empty(shots, np.int64)
    for row in range(len(rows.least)):
        start, least, most = rows.starts[row], rows.least[row], rows.most[row]
        size, chance = rows.starts[row + 1] - start, np.empty(most + 1)
        for shot in range(shots):
            left[shot] = least
        for count in range(least, most):
            further = np.sin(angles[angle] / 2) ** 2
            for shot in range(shots):
                left[shot] += (left[shot] == count) & (uniform(seed, drawn + shot) < further)
            angle, drawn = angle + 1, drawn + shots
        for place in range(size - 1, -1, -1):
            for count in range(most + 1):
                chance[count] = count > 0
            for count in range(max(1, least - (size - 1 - place)), min(most, place) + 1):
                chance[count] = np.cos(angles[angle]) ** 2
                angle += 1
            line, negated = bits[rows.qubits[start + place]], rows.negated[start + place]
            for shot in range(shots):
                is_one = uniform(seed, drawn + shot) < chance[left[shot]]
                left[shot] -= is_one
                line[shot] = is_one ^ negated
            drawn += shots
