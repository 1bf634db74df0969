"""Circuits that can give only strings with an allowed number of ones.

A row's count starts in unary, as ones at the end of its qubits. Then each qubit from the last to
the second either keeps one of those ones or passes it on, by a Givens rotation for each count that
can reach it. That is the layout of Bärtschi and Eidenbenz's Dicke circuit (FCT 2019), with every
angle left free. For one of n it is a W state, on a line.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit

from qiskit_mbo._types import Indices
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.checks import whole_number
from qiskit_mbo.sampling.circuits.gates import Step
from qiskit_mbo.sampling.circuits.ry import Entanglement, ry_ansatz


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

    def gates(self) -> Iterator[Step]:
        """The gates in order. Their angles are numbered from 0."""
        qubits, backwards = self.qubits, self.qubits[::-1]
        yield from (Step("x", (qubit,)) for qubit in backwards[: self.least])
        spread = backwards[self.least : self.most]
        for angle, qubit in enumerate(spread):
            yield (
                Step("cry", (spread[angle - 1], qubit), angle) if angle else Step("ry", (qubit,), 0)
            )
        angle = len(spread)
        for place in range(len(qubits) - 1, 0, -1):
            for count in self.counts_at(place):
                pair = qubits[place], qubits[place - count]
                control = (qubits[place - count + 1],) if count > 1 else ()
                turns = (Step("cry" if control else "ry", (*control, q), angle) for q in pair)
                frame = Step("h", pair[:1]), Step("cx", pair)
                yield from (*frame, *turns, *frame[::-1])
                angle += 1
        yield from (Step("x", (qubit,)) for qubit in sorted(self.negated))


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
    unused, counts = set(range(whole_number("num_qubits", num_qubits, least=1))), []
    for given, least, most in rows:
        qubits = sorted(whole_number("A row's qubit", qubit, least=0) for qubit in given)
        if len(unused.intersection(qubits)) < len(qubits):
            raise InputError(f"The qubits {qubits} must differ, exist, and be in no other row.")
        least, most = whole_number("least", least, least=0), whole_number("most", most, least=least)
        if not (len(qubits) > max(1, least) and most):
            raise InputError(f"From {least} to {most} of the qubits {qubits} leaves no choice.")
        unused.difference_update(qubits)
        counts.append(Count(tuple(qubits), least, min(most, len(qubits))).cheapest())
    rest = ry_ansatz(len(unused), reps, entanglement) if unused else None
    return keeping_circuit(num_qubits, counts, rest)


def keeping_circuit(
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
        for name, qubits, angle in count.gates():
            getattr(circuit, name)(*([angles[used + angle]] if angle >= 0 else []), *qubits)
        used += count.num_angles
    return circuit


def other_qubits(num_qubits: int, counts: Sequence[Count]) -> Indices:
    """The qubits that are in no row."""
    return np.setdiff1d(np.arange(num_qubits), [q for count in counts for q in count.qubits])
