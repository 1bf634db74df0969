"""The Ry/CZ ansatz, and Dicke circuits, which give only strings with an allowed number of ones.

A row's count starts in unary, as ones at the end of its qubits. Then each qubit from the last to
the second either keeps one of those ones or passes it on, by a Givens rotation for each count that
can reach it. That is the layout of Bärtschi and Eidenbenz's Dicke circuit (FCT 2019), with every
angle left free. For one of n it is a W state, on a line.
"""

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import n_local
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._input_error import InputError, check_count
from qiskit_mbo._types import Indices
from qiskit_mbo.sampling.circuits.gates import Angle, GateList, Operation, append_steps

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
    check_count("num_qubits", num_qubits, 1, required=True)
    check_count("reps", reps, 0, required=True)
    if not isinstance(entanglement, str):
        entanglement = _checked_pairs(entanglement, num_qubits)
    elif entanglement not in ("full", "linear"):
        raise InputError(
            f"entanglement must be 'full', 'linear' or a sequence of pairs, not {entanglement!r}."
        )
    entangler = ["cz"] if num_qubits > 1 else []
    return n_local(num_qubits, "ry", entangler, entanglement, reps=reps, name="ry_ansatz")


def _checked_pairs(given: Sequence[tuple[int, int]], num_qubits: int) -> list[tuple[int, int]]:
    try:
        pairs = [(operator.index(first), operator.index(second)) for first, second in given]
    except (TypeError, ValueError):
        raise InputError("entanglement must be a sequence of pairs of qubit numbers.") from None
    for pair in pairs:
        if not 0 <= min(pair) < max(pair) < num_qubits:
            rule = f"two different qubits from 0 to {num_qubits - 1}"
            raise InputError(f"entanglement holds {pair}, which is not {rule}.")
    return pairs


@dataclass(frozen=True)
class Count:
    """From ``least`` to ``most`` of the ``qubits``, in rising order, are 1; the ``negated`` 0."""

    qubits: tuple[int, ...]
    least: int
    most: int
    negated: frozenset[int] = frozenset()

    def cheapest(self) -> "Count":
        """The same condition, on the zeros if that takes fewer gates."""
        size = len(self.qubits)
        if size - self.least >= self.most:
            return self
        others = frozenset(self.qubits) - self.negated
        return Count(self.qubits, size - self.most, size - self.least, others)

    def counts_at(self, place: int) -> range:
        """The counts among the qubits up to ``place`` that leave that qubit a choice."""
        later = len(self.qubits) - 1 - place
        return range(max(1, self.least - later), min(self.most, place) + 1)

    @cached_property
    def num_angles(self) -> int:
        choices = sum(len(self.counts_at(place)) for place in range(1, len(self.qubits)))
        return self.most - self.least + choices

    @property
    def num_two_qubit_gates(self) -> int:
        """As CX gates, before routing."""
        counts = (count for place in range(len(self.qubits)) for count in self.counts_at(place))
        return 2 * max(0, self.most - self.least - 1) + sum(2 if c == 1 else 6 for c in counts)

    def gates(self, first: int = 0) -> Iterator[Operation]:
        """The gates in order. Their angles are numbered from ``first``."""
        qubits, backwards = self.qubits, self.qubits[::-1]
        yield from (Operation("x", (qubit,)) for qubit in backwards[: self.least])
        spread = backwards[self.least : self.most]
        for index in range(len(spread)):
            yield Operation(
                "cry" if index else "ry", spread[max(0, index - 1) : index + 1], first + index
            )
        angle = first + len(spread)
        for place in range(len(qubits) - 1, 0, -1):
            for count in self.counts_at(place):
                pair = qubits[place], qubits[place - count]
                control = (qubits[place - count + 1],) if count > 1 else ()
                turns = (Operation("cry" if control else "ry", (*control, q), angle) for q in pair)
                frame = Operation("h", pair[:1]), Operation("cx", pair)
                yield from (*frame, *turns, *frame[::-1])
                angle += 1
        yield from (Operation("x", (qubit,)) for qubit in sorted(self.negated))


def constrained_ansatz(
    num_qubits: int,
    rows: Iterable[tuple[Iterable[int], int, int]],
    reps: int = 1,
    entanglement: Entanglement = "linear",
) -> QuantumCircuit:
    """Build a circuit that keeps counting rows at any angles, with no extra qubit.

    Args:
        num_qubits: The width of the circuit.
        rows: Each is `(qubits, least, most)`: how many of those qubits are 1. No two share a qubit.
        reps: As for `ry_ansatz`, on the qubits that are in no row.
        entanglement: Likewise. Pairs number those qubits among themselves.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> circuit = constrained_ansatz(3, [([0, 1, 2], 1, 1)])
        >>> state = Statevector(circuit.assign_parameters([0.5, 0.5]))
        >>> [str(bits) for bits, share in state.probabilities_dict(decimals=9).items() if share]
        ['001', '010', '100']
    """
    check_count("num_qubits", num_qubits, 1, required=True)
    unused, counts = set(range(num_qubits)), []
    for given, least, most in rows:
        qubits = list(given)
        if len(own := unused.intersection(qubits)) < len(qubits):
            raise InputError(f"The qubits {qubits} must differ, exist, and be in no other row.")
        check_count("least", least, 0, required=True)
        check_count("most", most, least, required=True)
        if not (len(qubits) > max(1, least) and most):
            raise InputError(f"From {least} to {most} of the qubits {qubits} leaves no choice.")
        unused -= own
        counts.append(Count(tuple(sorted(map(int, own))), least, min(most, len(own))).cheapest())
    rest = ry_ansatz(len(unused), reps, entanglement) if unused else None
    return dicke_circuit(num_qubits, counts, rest)


def dicke_circuit(
    num_qubits: int, counts: Sequence[Count], rest: QuantumCircuit | None
) -> QuantumCircuit:
    """The parameters are those of ``rest``, on the other qubits, and then those of each count."""
    used = rest.num_parameters if rest else 0
    angles = ParameterVector("φ", used + sum(count.num_angles for count in counts))
    circuit = QuantumCircuit(num_qubits, name="constrained_ansatz")
    if rest:
        renamed = rest.assign_parameters(angles[:used])
        circuit.compose(renamed, other_qubits(num_qubits, counts).tolist(), inplace=True)
    for count in counts:
        append_steps(circuit, count.gates(used), angles)
        used += count.num_angles
    return circuit


def other_qubits(num_qubits: int, counts: Sequence[Count]) -> Indices:
    """The qubits that are in no row."""
    return np.setdiff1d(np.arange(num_qubits), [q for count in counts for q in count.qubits])


def split_dicke(gates: GateList) -> tuple[list[Count], GateList, list[Angle]] | None:
    """The parts of a circuit, if it is gate for gate one that `dicke_circuit` could build.

    They are the counts, the Ry/CZ gates on the other qubits, and all angles in the order of that
    function's parameters.
    """
    size, links = gates.num_qubits, [s.qubits for s in gates.steps if s.name in ("cx", "cry")]
    if not links:
        return None
    graph = coo_array((np.ones(len(links)), tuple(np.transpose(links))), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    is_kept = np.bincount(labels)[labels] > 1
    number, rest = np.cumsum(~is_kept, dtype=np.int32) - 1, GateList(int((~is_kept).sum()))
    rows: dict[int, list[Operation]] = {}
    for step in gates.steps:
        if step.name != "cz" and is_kept[step.qubits[0]]:
            rows.setdefault(labels[step.qubits[0]], []).append(step)
        elif step.name == "ry":
            rest.steps.append(Operation("ry", (int(number[step.qubits[0]]),), len(rest.angles)))
            rest.angles.append(gates.angles[step.angle])
        elif step.name == "cz" and not is_kept[step.qubits].any():
            rest.steps.append(Operation("cz", number[step.qubits]))
        else:
            return None
    counts, angles = [], list(rest.angles)
    for label, steps in rows.items():
        counts.append(_guess(tuple(np.flatnonzero(labels == label).tolist()), steps))
        expected = list(counts[-1].gates(len(angles)))
        if [step[:2] for step in steps] != [step[:2] for step in expected]:
            return None
        for step, model in zip(steps, expected, strict=True):
            if model.angle == len(angles):
                angles.append(gates.angles[step.angle])
            elif model.angle >= 0 and angles[model.angle] != gates.angles[step.angle]:
                return None
    return counts, rest, angles


def _guess(qubits: tuple[int, ...], steps: list[Operation]) -> Count:
    least = len(list(takewhile(lambda step: step.name == "x", steps)))
    most = min(len(qubits), len(list(takewhile(lambda step: step.name != "h", steps))))
    closing = takewhile(lambda step: step.name == "x", reversed(steps))
    return Count(qubits, least, most, frozenset(step.qubits[0] for step in closing))
