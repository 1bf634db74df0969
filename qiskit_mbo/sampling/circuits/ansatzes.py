"""The circuit families: the Ry/CZ ansatz, Dicke circuits, and QAOA with its fit to a chip.

A Dicke circuit gives only strings with an allowed number of ones. A row's count starts in unary,
as ones at the end of its qubits. Then each qubit from the last to the second either keeps one of
those ones or passes it on, by a Givens rotation for each count that can reach it. That is the
layout of Bärtschi and Eidenbenz's Dicke circuit (FCT 2019), with every angle left free. For one of
n it is a W state, on a line.
"""

import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import evolved_operator_ansatz, n_local
from qiskit.quantum_info.operators.symplectic import SparsePauliOp
from qiskit.transpiler.passes.routing.commuting_2q_gate_routing import SwapStrategy
from scipy.optimize import quadratic_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._input_error import InputError, check_count
from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.sampling.circuits.gates import Angle, GateList, Operation, append_steps

Entanglement = str | Sequence[tuple[int, int]]

#: The two-qubit errors that a shot may expect. At this many, half of the shots have none.
ERROR_BUDGET = 0.7
_MOST_REPS = 3
# A further repetition is taken if it leaves this much of the weight that a single one keeps.
_DEEPER_SHARE = 0.8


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


class QaoaAnsatz:
    """QAOA for `H = Σ fields_i Z_i + Σ couplings_k Z_i Z_j`, with the coefficients left open.

    Each repetition applies `exp(−iγH)` and then the mixer `exp(−iβM)`. The angle of every cost
    gate, `2γ` times a coefficient, is a parameter of its own. So the circuit is transpiled once,
    whatever the coefficients, and binding it evaluates no products.

    The mixer `M` is `Σ X_i` by default. It may be a circuit, whose parameters take the place of
    `β`. As in Qiskit's `QAOAAnsatz`, the angles are the `β` and then the `γ`, with any parameters
    of `initial_state` sorted in by name.
    """

    def __init__(
        self,
        num_qubits: int,
        pairs: Sequence[Sequence[int]] | Indices,
        reps: int,
        mixer: QuantumCircuit | SparsePauliOp | None = None,
        initial_state: QuantumCircuit | None = None,
    ) -> None:
        check_count("reps", reps, 1, required=True)
        if mixer is None:
            terms = [("X", [qubit], 1.0) for qubit in range(num_qubits)]
            mixer = SparsePauliOp.from_sparse_list(terms, num_qubits)
        _check_part("mixer", mixer)
        if not isinstance(mixer, QuantumCircuit):
            mixer = evolved_operator_ansatz(SparsePauliOp(mixer))
        betas = ParameterVector("β", reps * mixer.num_parameters)
        # Qiskit sorts parameters by name, and this one takes the place that "γ" would have.
        costs = ParameterVector("γ cost", reps * (num_qubits + len(pairs)))

        circuit = QuantumCircuit(num_qubits, name="QAOA")
        if initial_state is None:
            circuit.h(range(num_qubits))
        else:
            _check_part("initial_state", initial_state)
            circuit.compose(initial_state, inplace=True)

        unused_betas, unused_costs = iter(betas), iter(costs)
        for _ in range(reps):
            for qubit in range(num_qubits):
                circuit.rz(next(unused_costs), qubit)
            for first, second in pairs:
                circuit.rzz(next(unused_costs), int(first), int(second))
            own = [next(unused_betas) for _ in mixer.parameters]
            circuit.compose(mixer.assign_parameters(own), inplace=True)

        self.circuit = circuit
        self.num_angles = circuit.num_parameters - len(costs) + reps
        self._cuts = list(circuit.parameters).index(costs[0]) + np.array([0, reps])

    def values(self, angles: Floats, fields: Floats, couplings: Floats) -> Floats:
        """The values of `circuit.parameters` for these angles and coefficients of `H`."""
        before, gammas, after = np.split(angles, self._cuts)
        costs = np.outer(2 * gammas, np.concatenate([fields, couplings]))
        return np.concatenate([before, costs.ravel(), after])


def _check_part(name: str, part: object) -> None:
    if not hasattr(part, "num_qubits"):
        raise InputError(f"The QAOA {name} cannot be a {type(part).__name__}.")
    if getattr(part, "num_clbits", 0):
        raise InputError(f"The QAOA {name} must not have classical bits.")


class Link(NamedTuple):
    """Two places, whose bits get their coupling, change places, or both."""

    first: int
    second: int
    couples: bool = True
    swaps: bool = False


@dataclass(frozen=True)
class CostLayer:
    """The bit that starts at each place, the links, and their ``share`` of all the weight."""

    order: list[int]
    links: list[Link]
    reps: int
    share: float = 1.0


class WarmQaoa:
    """QAOA from a start `U|0⟩`, with the mixer `U·Rz(2β)·U†`, which has that start as ground state.

    `U` is an Ry on each qubit, or a weighted W state on each of the ``counts``, which are one-hot
    rows. There the mixer is an XY mixer on all pairs, so the row holds in every shot.

    Attributes:
        circuit: Each gate angle is a parameter. Qubit `i` ends with bit `i`, whatever the swaps.
        places: The place of each qubit.
        is_coupled: Which pairs of bits have a coupling.
    """

    def __init__(self, layer: CostLayer, counts: Sequence[Count]) -> None:
        width, held = len(layer.order), list(layer.order)
        ends = list(held)
        # Every second layer runs backwards, which undoes the swaps of the one before.
        for first, second, _, swaps in layer.links * (layer.reps % 2):
            if swaps:
                ends[first], ends[second] = ends[second], ends[first]
        start = [Operation("ry", (bit,), bit) for bit in other_qubits(width, counts).tolist()]
        turns = width
        for count in counts:
            start += count.gates(turns)
            turns += count.num_angles
        # With its first X undone, every other string of a one-hot row would get the phase twice.
        mixed = sorted(set(range(width)) - {count.qubits[-1] for count in counts})
        undo = [Operation(name, on, at + turns * (at >= 0)) for name, on, at in reversed(start)]
        terms = list[tuple[int, int, int]]()
        steps, costs = _on(start, dict(zip(held, ends, strict=True))), 2 * turns + layer.reps
        for rep in range(layer.reps):
            for bit, qubit in zip(held, ends, strict=True):
                steps.append(Operation("rz", (qubit,), costs + len(terms)))
                terms.append((rep, bit, bit))
            for first, second, couples, swaps in layer.links[:: -1 if rep % 2 else 1]:
                pair, angle = (ends[first], ends[second]), costs + len(terms)
                terms += [(rep, held[first], held[second])] * couples
                if swaps:
                    steps += [Operation("cx", pair)] + [Operation("rz", pair[1:], angle)] * couples
                    steps += Operation("cx", pair[::-1]), Operation("cx", pair)
                    held[first], held[second] = held[second], held[first]
                else:
                    steps.append(Operation("rzz", pair, angle))
            mixer = [*undo, *(Operation("rz", (bit,), 2 * turns + rep) for bit in mixed), *start]
            steps += _on(mixer, dict(zip(held, ends, strict=True)))
        self.circuit, self.places = QuantumCircuit(width, name="QAOA"), np.argsort(ends).tolist()
        append_steps(self.circuit, steps, ParameterVector("θ", costs + len(terms)))
        self._used = np.unique([step.angle for step in steps if step.angle >= 0])
        self._terms = np.array(terms, dtype=np.intp).reshape(-1, 3).T
        self.is_coupled = np.zeros((width, width), dtype=bool)
        self.is_coupled[tuple(self._terms[1:])] = self.is_coupled[tuple(self._terms[:0:-1])] = True

    def values(self, turns: Floats, angles: Floats, ising: Floats) -> Floats:
        """From the angles of `U`, the `β` and `γ`, and the couplings with fields as diagonal."""
        (betas, gammas), (reps, first, second) = np.split(2 * angles, 2), self._terms
        return np.r_[turns, -turns, betas, gammas[reps] * ising[first, second]][self._used]


def _on(steps: Sequence[Operation], qubit_of: dict[int, int]) -> list[Operation]:
    """The gates on the qubits that hold their bits, with CX written as CZ, which simulates fast."""
    moved = []
    for name, bits, angle in steps:
        qubits = tuple(qubit_of[bit] for bit in bits)
        frame = [Operation("h", qubits[1:])] * (name == "cx")
        moved += [*frame, Operation("cz" if frame else name, qubits, angle), *frame]
    return moved


def fit_layer(weights: Floats, gates: int, reps: int | None, gaps: Collection[int]) -> CostLayer:
    """The layer that keeps most of the symmetric ``weights``, with ``gates`` CX gates in all.

    The line has no coupler after the places in ``gaps``. ``reps`` of ``None`` is chosen here.
    """
    choices = range(1, _MOST_REPS + 1) if reps is None else [reps]
    layers = [_best_layer(weights, each and gates // each, each, gaps) for each in choices]
    return [each for each in layers if each.share >= _DEEPER_SHARE * layers[0].share][-1]


def _best_layer(weights: Floats, gates: int, reps: int, gaps: Collection[int]) -> CostLayer:
    size, path = len(weights), _heavy_path(weights)
    if size < 2 or not weights.any():
        return CostLayer(path.tolist(), [], reps)
    # A layer of swaps takes about 1.5 gates for each qubit.
    most = 0 if gaps else min(size - 2, int(gates / (1.5 * size - 3 + 1e-9)))
    strategy, found = SwapStrategy.from_line(list(range(size)), most), []
    swaps_at = [set(map(min, strategy.swap_layer(layer))) for layer in range(most)]
    options: Any = {"maximize": True, "P0": np.eye(size)[path], "rng": np.random.default_rng(0)}
    for depth in range(most + 1):
        reach = (strategy.distance_matrix >= 0) & (strategy.distance_matrix <= depth)
        better = quadratic_assignment(reach, weights, options=options)
        for order in (path, better.col_ind):
            links, kept = _route(weights, order, swaps_at[:depth], gates, gaps)
            found.append(CostLayer(order.tolist(), links, reps, min(1.0, 2 * kept / weights.sum())))
    return max(found, key=lambda layer: (round(layer.share, 9), -len(layer.links)))


def _heavy_path(weights: Floats) -> Indices:
    """An order of the bits that grows at whichever end has the stronger coupling."""
    path, unused = [int(weights.max(axis=0).argmax())], np.ones(len(weights), dtype=bool)
    while len(path) < len(weights):
        unused[[path[0], path[-1]]] = False
        offers = np.where(unused, weights[[path[0], path[-1]]], -1)
        end, bit = divmod(int(offers.argmax()), len(unused))
        path.insert(end * len(path), bit)
    return np.array(path)


def _route(
    weights: Floats, order: Indices, swaps_at: list[set[int]], gates: int, gaps: Collection[int]
) -> tuple[list[Link], float]:
    """The links of layers that swap at these places, and the weight of the couplings among them."""
    held, left, met = order.tolist(), weights.copy(), list[tuple[int, bool, float]]()
    for swapped in [*swaps_at, set()]:
        for place in sorted(range(len(held) - 1), key=lambda p: (p in swapped, p % 2)):
            a, b = held[place : place + 2]
            met.append((place, place in swapped, 0.0 if place in gaps else left.item(a, b)))
            left[a, b] = left[b, a] = 0.0
            held[place : place + 2] = (b, a) if place in swapped else (a, b)
    # A swap takes three gates, with or without a coupling, and a coupling alone takes two.
    alone = [index for index, (_, swaps, _) in enumerate(met) if not swaps]
    alone.sort(key=lambda index: -met[index][2])
    dropped = set(alone[max(0, gates - 3 * (len(met) - len(alone))) // 2 :])
    links, needed, kept = list[Link](), set[int](), 0.0
    for index, (place, swaps, weight) in reversed(list(enumerate(met))):
        couples = weight > 0 and index not in dropped
        swaps = swaps and bool(needed & {place, place + 1})
        if couples or swaps:
            links.append(Link(place, place + 1, couples, swaps))
            needed, kept = needed | {place, place + 1}, kept + weight * couples
    return links[::-1], kept
