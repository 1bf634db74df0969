"""Exact shots of wide, shallow circuits with noise, in the Pauli basis, where channels are real."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info.operators.channel import PTM
from qiskit.quantum_info.operators.symplectic import pauli_basis
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.sampling.circuits.gates import Use, uses_of

Channel = tuple[tuple[int, ...], Floats]
"""Qubits, the most significant first, and a Pauli transfer matrix on them."""

# Past this, one trajectory a shot on Aer is as quick as a sweep.
_MAX_LIVE_QUBITS = 7
_STARTS_TRIED = 12
# Shots advance in blocks whose states fit the second-level cache.
_SWEEP_NUMBERS = 2**16
# Past this many numbers in one qubit's tensor, a sweep is as quick as a tree.
_LARGEST_TENSOR = 2**16
_TREE_NUMBERS = 2**21
# The walk over a tree is recursive.
_LARGEST_TREE = 400
_ZERO = np.array([1.0, 0.0, 0.0, 1.0])
_PROJECTORS = np.array([[0.5, 0.0, 0.0, 0.5], [0.5, 0.0, 0.0, -0.5]])
_PAULIS = {count: np.array(pauli_basis(count).to_matrix()) for count in (1, 2)}


class NoisyCircuit(NamedTuple):
    """Two-qubit channels, and then for each qubit the map to its chances of reading 0 and 1."""

    channels: list[Channel]
    effects: list[Floats]


def with_noise(circuit: QuantumCircuit, errors: Mapping[Use, Floats]) -> NoisyCircuit | None:
    """A bound circuit without barriers, with its one-qubit gates folded into what follows them.

    `errors` holds the Pauli transfer matrix that follows a gate, and the confusion matrix of a
    measurement. The result is `None` if a gate is on more qubits or follows a measurement.
    """
    waiting, channels, measured = [np.eye(4)] * circuit.num_qubits, [], set[int]()
    for item, (name, qubits) in zip(circuit.data, uses_of(circuit), strict=True):
        if len(qubits) not in (1, 2) or not measured.isdisjoint(qubits):
            return None
        if name == "measure":
            measured.update(qubits)
            continue
        if (unitary := item.matrix) is None:
            matrix = PTM(item.operation).data.real
        else:
            paulis = _PAULIS[len(qubits)]
            turned = unitary @ paulis @ unitary.conj().T
            matrix = np.einsum("iab,jba->ij", paulis, turned).real / len(unitary)
        if (name, qubits) in errors:
            matrix = errors[name, qubits] @ matrix
        low, high = qubits[0], qubits[-1]
        if low == high:
            waiting[low] = matrix @ waiting[low]
        else:
            channels.append(((high, low), matrix @ np.kron(waiting[high], waiting[low])))
            waiting[low] = waiting[high] = np.eye(4)
    readouts = np.array([errors.get(("measure", (q,)), np.eye(2)) for q in range(len(waiting))])
    return NoisyCircuit(channels, list(readouts @ _PROJECTORS @ waiting))


def sample_sweep(circuit: NoisyCircuit, shots: int, rng: np.random.Generator) -> Bits | None:
    """The (qubits, shots) bits, or `None` if the light cones are too wide.

    A qubit can be measured as soon as the gates in its light cone have run, and one that no gate
    has reached needs no storage. So each shot holds a density matrix of just a few live qubits.
    """
    # The qubits and the channels in the light cone of each qubit.
    cones = [{qubit} for qubit in range(len(circuit.effects))]
    needs = [set[int]() for _ in cones]
    for place, ((high, low), _) in enumerate(circuit.channels):
        cones[high] = cones[low] = cones[high] | cones[low]
        needs[high] = needs[low] = needs[high] | needs[low] | {place}
    starts = sorted(range(len(cones)), key=lambda qubit: len(cones[qubit]))[:_STARTS_TRIED]
    most_live, order = min(_greedy_order(cones, start) for start in starts)
    if most_live > _MAX_LIVE_QUBITS:
        return None
    steps, done = list[Channel](), set[int]()
    for qubit in order:
        steps += [circuit.channels[place] for place in sorted(needs[qubit] - done)]
        steps.append(((qubit,), circuit.effects[qubit]))
        done |= needs[qubit]
    bits = np.zeros((len(cones), shots), dtype=np.uint8)
    block = max(1, _SWEEP_NUMBERS >> 2 * most_live)
    for start in range(0, shots, block):
        _sweep(steps, bits[:, start : start + block], rng)
    return bits


def _greedy_order(cones: Sequence[set[int]], start: int) -> tuple[int, list[int]]:
    """Finish next the live qubit that wakes the fewest others, and of those the newest."""
    order, woken, live, most_live = list[int](), set[int](), [start], 0
    while len(order) < len(cones):
        candidates = reversed(live) if live else set(range(len(cones))) - woken
        qubit = min(candidates, key=lambda candidate: len(cones[candidate] - woken))
        live += sorted(cones[qubit] - woken - set(live))
        woken |= cones[qubit]
        most_live = max(most_live, len(live))
        live.remove(qubit)
        order.append(qubit)
    return most_live, order


def _sweep(steps: Sequence[Channel], bits: Bits, rng: np.random.Generator) -> None:
    shots = bits.shape[1]
    # One axis for each live qubit, then one for the shots.
    state, live = np.ones(shots), list[int]()
    for qubits, matrix in steps:
        for qubit in qubits:
            if qubit not in live:
                state, live = np.multiply.outer(_ZERO, state), [qubit, *live]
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


def sample_tree(circuit: NoisyCircuit, shots: int, rng: np.random.Generator) -> Bits | None:
    """The (qubits, shots) bits, or `None` unless the channels are few and lie on a tree.

    Each channel is a short sum of products, so a string's probability is a tensor network in the
    shape of the tree. A walk draws each qubit given those before it, the rest summed out.
    """
    width = len(circuit.effects)
    coupled = np.zeros((width, width), dtype=bool)
    for qubits, _ in circuit.channels:
        coupled[min(qubits), max(qubits)] = True
    num_trees, labels = connected_components(coupled, directed=False)
    if width > _LARGEST_TREE or coupled.sum() > width - num_trees:
        return None
    # A qubit's tensor has an axis for its state, and then one for the bond of each channel.
    tensors, bonds = [_ZERO] * width, [list[int]() for _ in range(width)]
    for qubits, matrix in circuit.channels:
        across = matrix.reshape(4, 4, 4, 4).transpose(0, 2, 1, 3).reshape(16, 16)
        high, weights, low = np.linalg.svd(across)
        rank = int((weights > 1e-12 * weights[0]).sum())
        halves = (high[:, :rank] * weights[:rank]).T, low[:rank]
        for own, other, half in zip(qubits, qubits[::-1], halves, strict=True):
            if tensors[own].size * rank > _LARGEST_TENSOR:
                return None
            grown = np.tensordot(half.reshape(rank, 4, 4), tensors[own], 1)
            tensors[own] = np.moveaxis(grown, 0, -1)
            bonds[own].append(other)
    tensors = [np.tensordot(circuit.effects[q], tensors[q], 1) for q in range(width)]
    bits = np.zeros((width, shots), dtype=np.uint8)
    block = max(1, _TREE_NUMBERS // max(tensor.size for tensor in tensors))
    for root in np.unique(labels, return_index=True)[1].tolist():
        tree = _Subtree(root, -1, tensors, bonds)
        for part in np.split(bits, range(block, shots, block), axis=1):
            tree.draw(np.ones((1, part.shape[1])), part, rng)
    return bits


class _Subtree:
    """A qubit and those below it. `marginal` sums over their strings, by the parent's bond."""

    def __init__(self, qubit: int, parent: int, tensors: list[Floats], bonds: list[list[int]]):
        tensor, others = tensors[qubit], sorted(set(bonds[qubit]) - {parent})
        self._qubit, self._children = qubit, [_Subtree(o, qubit, tensors, bonds) for o in others]
        # Both ends list the gates on a coupler in the same order, so their bonds can be fused.
        up, *down = (
            [axis for axis, to in enumerate(bonds[qubit], 1) if to == other]
            for other in (parent, *others)
        )
        groups = up, [0], *down
        shape = [math.prod(tensor.shape[axis] for axis in group) for group in groups]
        # Its axes are the parent, the bit and each child.
        self._tensor = tensor.transpose([axis for group in groups for axis in group]).reshape(shape)
        self._by_bit = self._tensor
        for child in reversed(self._children):
            self._by_bit = self._by_bit @ child.marginal
        self.marginal: Floats = self._by_bit.sum(axis=1)

    def draw(self, outside: Floats, bits: Bits, rng: np.random.Generator) -> Floats:
        """Draw it, given the (bond, shots) contraction of the rest. Return its own likewise."""
        outside = outside / np.abs(outside).max(axis=0)
        zero, one = self._by_bit.T @ outside
        is_one = bits[self._qubit] = rng.random(len(zero)) * (zero + one) < one
        # The axes are the parent, the children that are still to be drawn, and the shots.
        rest = np.moveaxis(self._tensor, 1, -1).take(is_one.astype(np.intp), axis=-1)
        for index, child in enumerate(self._children):
            toward = np.einsum("p...s,ps->...s", rest, outside)
            for later in reversed(self._children[index + 1 :]):
                toward = later.marginal @ toward
            rest = np.einsum("pc...s,cs->p...s", rest, child.draw(toward, bits, rng))
        return rest / np.abs(rest).max(axis=0)
