"""Exact shots of noisy circuits whose two-qubit gates lie on a tree, or on several.

Each two-qubit channel is a short sum of products, so the probability of a string is a tensor
network with one tensor for each qubit and the shape of the tree. A walk over the tree draws each
qubit given those before it, with the later ones summed out. That costs a few hundred operations for
each qubit and shot.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_mbo.sampling.simulators.noisy_sweep import PROJECTORS, ZERO, Channel

# Past this many numbers in one qubit's tensor, a sweep is as quick.
_LARGEST_TENSOR = 2**15
_BLOCK_NUMBERS = 2**21
_DEEPEST = 400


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
    """The (qubits, shots) values after ``channels``, or ``None`` if they suit no tree."""
    built = _tensors(channels, num_qubits)
    if built is None or (roots := _rooted(*built)) is None:
        return None
    bits = np.zeros((num_qubits, shots), dtype=np.uint8)
    block = max(1, _BLOCK_NUMBERS // max(tensor.size for tensor in built[0]))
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
