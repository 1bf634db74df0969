"""Exact shots of wide, shallow circuits with noise, in the Pauli basis, where channels are real."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info.operators.channel import PTM
from qiskit.quantum_info.operators.symplectic import pauli_basis

Use = tuple[str, tuple[int, ...]]
"""An instruction's name and qubits."""
Channel = tuple[tuple[int, ...], np.ndarray]
"""The qubits of a gate, and the Pauli transfer matrix of that gate with its noise."""

# Past this, one trajectory a shot on Aer is as quick.
_MAX_LIVE_QUBITS = 7
_STARTS_TRIED = 12
# Shots advance in blocks whose states fit the second-level cache.
_SWEEP_NUMBERS = 2**16
# Past this many numbers in one qubit's tensor, a sweep is as quick.
_LARGEST_TENSOR = 2**15
_TREE_NUMBERS = 2**21
_DEEPEST = 400
ZERO = np.array([1.0, 0.0, 0.0, 1.0])
PROJECTORS = np.array([[0.5, 0.0, 0.0, 0.5], [0.5, 0.0, 0.0, -0.5]])
_PAULIS = {count: np.array(pauli_basis(count).to_matrix()) for count in (1, 2)}


def channel_of(
    circuit: QuantumCircuit, item: CircuitInstruction, errors: Mapping[Use, np.ndarray]
) -> Channel:
    """A bound gate of `circuit`, followed by its error if it has one."""
    qubits, unitary = tuple(circuit.find_bit(qubit).index for qubit in item.qubits), item.matrix
    if unitary is None:
        matrix = PTM(item.operation).data.real
    else:
        paulis = _PAULIS[len(qubits)]
        turned = unitary @ paulis @ unitary.conj().T
        matrix = np.einsum("iab,jba->ij", paulis, turned).real / len(unitary)
    error = errors.get((item.name, qubits))
    return qubits, matrix if error is None else error @ matrix


def measures_last(circuit: QuantumCircuit) -> bool:
    """Whether it has only gates on one or two qubits, and none after a measurement."""
    measured = set()
    for item in circuit.data:
        if item.name == "measure":
            measured.update(item.qubits)
        elif item.clbits or len(item.qubits) not in (1, 2) or not measured.isdisjoint(item.qubits):
            return False
    return True


@dataclass(frozen=True)
class Sweep:
    """The order in which to simulate a circuit, whatever its angles.

    A qubit can be measured as soon as the gates in its light cone have run, and one that no gate
    has reached needs no storage. So each shot holds a density matrix of just a few live qubits.

    Attributes:
        stages: Each qubit, with the places in `circuit.data` of the gates to run just before it
            is measured.
        most_live: The most qubits that are held at once.
    """

    stages: list[tuple[int, list[int]]]
    most_live: int

    def sample(
        self,
        circuit: QuantumCircuit,
        errors: Mapping[Use, np.ndarray],
        shots: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The (qubits, shots) values of the bound `circuit`, before readout errors.

        `errors` holds the Pauli transfer matrix of the noise that follows each gate, if any.
        """
        steps = self._steps(circuit, errors)
        bits = np.zeros((circuit.num_qubits, shots), dtype=np.uint8)
        block = max(1, _SWEEP_NUMBERS >> 2 * self.most_live)
        for start in range(0, shots, block):
            _sweep(steps, bits[:, start : start + block], rng)
        return bits

    def _steps(self, circuit: QuantumCircuit, errors: Mapping[Use, np.ndarray]) -> list[Channel]:
        """Two-qubit channels and one-qubit measurements, with the one-qubit gates folded in."""
        waiting = [np.eye(4)] * circuit.num_qubits
        steps: list[Channel] = []
        for finished, places in self.stages:
            for item in (circuit.data[place] for place in places):
                qubits, channel = channel_of(circuit, item, errors)
                if len(qubits) == 1:
                    waiting[qubits[0]] = channel @ waiting[qubits[0]]
                else:
                    low, high = qubits
                    steps.append(((high, low), channel @ np.kron(waiting[high], waiting[low])))
                    waiting[low] = waiting[high] = np.eye(4)
            steps.append(((finished,), PROJECTORS @ waiting[finished]))
        return steps


def plan_sweep(circuit: QuantumCircuit) -> Sweep | None:
    """Return `None` if light cones are too wide, or a gate follows a measurement."""
    if not measures_last(circuit):
        return None
    # For each qubit, the qubits in its light cone, and a bit mask of the gates in it.
    cones = [{qubit} for qubit in range(circuit.num_qubits)]
    needs = [0] * circuit.num_qubits
    for place, item in enumerate(circuit.data):
        if item.name == "measure":
            continue
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        first, last = qubits[0], qubits[-1]
        cones[first] = cones[last] = cones[first] | cones[last]
        needs[first] = needs[last] = needs[first] | needs[last] | 1 << place
    starts = sorted(range(len(cones)), key=lambda qubit: len(cones[qubit]))[:_STARTS_TRIED]
    most_live, order = min(_greedy_order(cones, start) for start in starts)
    if most_live > _MAX_LIVE_QUBITS:
        return None
    stages, done = [], 0
    for qubit in order:
        due = needs[qubit] & ~done
        stages.append((qubit, [place for place in range(due.bit_length()) if due >> place & 1]))
        done |= due
    return Sweep(stages, most_live)


def _greedy_order(cones: Sequence[set[int]], start: int) -> tuple[int, list[int]]:
    """Finish next the live qubit that wakes the fewest others, and of those the newest."""
    order: list[int] = []
    woken: set[int] = set()
    live, most_live = [start], 0
    while len(order) < len(cones):
        candidates = reversed(live) if live else set(range(len(cones))) - woken
        qubit = min(candidates, key=lambda candidate: len(cones[candidate] - woken))
        live += sorted(cones[qubit] - woken - set(live))
        woken |= cones[qubit]
        most_live = max(most_live, len(live))
        live.remove(qubit)
        order.append(qubit)
    return most_live, order


def _sweep(steps: Sequence[Channel], bits: np.ndarray, rng: np.random.Generator) -> None:
    shots = bits.shape[1]
    # One axis for each live qubit, then one for the shots.
    state, live = np.ones(shots), list[int]()
    for qubits, matrix in steps:
        for qubit in qubits:
            if qubit not in live:
                state, live = np.multiply.outer(ZERO, state), [qubit, *live]
        state = np.moveaxis(state, [live.index(qubit) for qubit in qubits], range(len(qubits)))
        live = [qubit for qubit in live if qubit not in qubits]
        result = matrix @ state.reshape(4 ** len(qubits), -1)
        if len(qubits) == 2:
            state, live = result.reshape(state.shape), [*qubits, *live]
            continue
        # The first entry of each branch, with the identity on all other qubits, is its trace.
        zero, one = result.reshape(2, -1, shots)
        is_one = bits[qubits[0]] = rng.random(shots) * (zero[0] + one[0]) < one[0]
        kept = np.where(is_one, one, zero)
        state = (kept / kept[0]).reshape(state.shape[1:])


@dataclass
class _Node:
    """``tensor`` has axes for the parent, the bit and each child. ``marginal`` sums the subtree."""

    qubit: int
    tensor: np.ndarray
    children: list["_Node"]
    marginal: np.ndarray


def sample_tree(
    channels: Iterable[Channel], num_qubits: int, shots: int, rng: np.random.Generator
) -> np.ndarray | None:
    """The (qubits, shots) values after ``channels``, or ``None`` if they suit no tree.

    Each two-qubit channel is a short sum of products, so a string's probability is a tensor network
    in the shape of the tree. A walk draws each qubit given those before it, the rest summed out.
    """
    built = _tensors(channels, num_qubits)
    if built is None or (roots := _rooted(*built)) is None:
        return None
    bits = np.zeros((num_qubits, shots), dtype=np.uint8)
    block = max(1, _TREE_NUMBERS // max(tensor.size for tensor in built[0]))
    for start in range(0, shots, block):
        part = bits[:, start : start + block]
        for root in roots:
            _draw(root, np.ones((1, part.shape[1])), part, rng)
    return bits


def _tensors(
    channels: Iterable[Channel], num_qubits: int
) -> tuple[list[np.ndarray], list[list[int]]] | None:
    """Each qubit's tensor, with its bit and then a bond for each gate, and where those lead."""
    tensors, bonds = [ZERO] * num_qubits, [list[int]() for _ in range(num_qubits)]
    for qubits, matrix in channels:
        if len(qubits) == 1:
            tensors[qubits[0]] = np.tensordot(matrix, tensors[qubits[0]], 1)
            continue
        across = matrix.reshape(4, 4, 4, 4).transpose(0, 2, 1, 3).reshape(16, 16)
        high, weights, low = np.linalg.svd(across)
        rank = int((weights > 1e-12 * weights[0]).sum())
        halves = low[:rank], (high[:, :rank] * weights[:rank]).T
        for own, other, half in zip(qubits, qubits[::-1], halves, strict=True):
            if tensors[own].size * rank > 2 * _LARGEST_TENSOR:
                return None
            tensors[own] = np.moveaxis(
                np.tensordot(half.reshape(rank, 4, 4), tensors[own], 1), 0, -1
            )
            bonds[own].append(other)
    return [np.tensordot(PROJECTORS, tensor, 1) for tensor in tensors], bonds


class _NoTree(Exception):
    pass


def _rooted(tensors: list[np.ndarray], bonds: list[list[int]]) -> list[_Node] | None:
    seen: set[int] = set()

    def build(qubit: int, parent: int, depth: int) -> _Node:
        if qubit in seen or depth > _DEEPEST:
            raise _NoTree
        seen.add(qubit)
        tensor, others = tensors[qubit], sorted(set(bonds[qubit]) - {parent})
        children = [build(other, qubit, depth + 1) for other in others]
        # Both ends list the gates on a coupler in the same order, so their bonds can be fused.
        up, *down = (
            [axis for axis, to in enumerate(bonds[qubit], 1) if to == other]
            for other in (parent, *others)
        )
        groups = up, [0], *down
        shape = [math.prod(tensor.shape[axis] for axis in group) for group in groups]
        tensor = tensor.transpose([axis for group in groups for axis in group]).reshape(shape)
        return _Node(qubit, tensor, children, _summed(tensor, children).sum(axis=1))

    try:
        return [build(qubit, -1, 0) for qubit in range(len(tensors)) if qubit not in seen]
    except _NoTree:
        return None


def _summed(tensor: np.ndarray, children: Sequence[_Node]) -> np.ndarray:
    """``tensor`` without its last axes, which are those of ``children``."""
    for child in reversed(children):
        tensor = tensor @ child.marginal
    return tensor


def _draw(
    node: _Node, outside: np.ndarray, bits: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a subtree, given the (bond, shots) contraction of the rest. Return its own likewise."""
    zero, one = _summed(node.tensor, node.children).T @ outside
    is_one = bits[node.qubit] = rng.random(len(zero)) * (zero + one) < one
    # The axes are the parent, the children that are still to be drawn, and the shots.
    rest = np.moveaxis(node.tensor, 1, -1).take(is_one.astype(np.intp), axis=-1)
    for index, child in enumerate(node.children):
        toward = np.einsum("p...s,ps->...s", rest, outside)
        for later in reversed(node.children[index + 1 :]):
            toward = later.marginal @ toward
        rest = np.einsum("pc...s,cs->p...s", rest, _draw(child, _scaled(toward), bits, rng))
    return _scaled(rest)


def _scaled(messages: np.ndarray) -> np.ndarray:
    return messages / np.abs(messages).max(axis=0)
