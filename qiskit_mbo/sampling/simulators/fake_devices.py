"""Running physical circuits with the noise of one of Runtime's fake devices.

A fake backend hands Aer its whole noise model with every job, which on a large device takes longer
than a small circuit does. Runtime's sampler builds that model anew for each job, and averages the
two readout errors of a qubit. So only the noise of the gates in use is built here, and wide,
shallow circuits are sampled exactly without Aer, in the Pauli basis, where channels are real.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Reset
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import QubitProperties
from qiskit.quantum_info.operators.channel import PTM
from qiskit.quantum_info.operators.symplectic import pauli_basis
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.gates import Use, measured_qubits, used_qubits, uses_of
from qiskit_mbo.sampling.jobs import BlockingSampler, as_clbits, shots_of
from qiskit_mbo.sampling.simulators.ansatz_sampler import aer_method, run_on_aer

# One density matrix of all qubits serves all shots at once, and beats a sweep while it is small.
_ALWAYS_DENSITY_MATRIX = 7
# Past this, Aer does better with one trajectory a shot.
_MAX_DENSITY_MATRIX_QUBITS = 10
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

Channel = tuple[tuple[int, ...], Floats]
"""Qubits, the most significant first, and a Pauli transfer matrix on them."""


class FakeDeviceSampler(BlockingSampler):
    """Samples with the noise of a fake backend, seeded from `rng`."""

    def __init__(self, backend: FakeBackendV2, rng: np.random.Generator) -> None:
        self._backend, self._rng, self.default_shots = backend, rng, 1024
        self._noise_of = cache(partial(DeviceNoise, backend))

    def _draw(self, pub: SamplerPub) -> Iterator[Bits]:
        uses, shots = frozenset(uses_of(pub.circuit)), shots_of(pub)
        for circuit in pub.parameter_values.bind_all(pub.circuit).flat:
            if "delay" in circuit.count_ops() or circuit.has_control_flow_op():
                # The backend itself knows the noise of waiting qubits and of gates inside blocks.
                yield run_on_aer(self._backend, circuit, shots, self._rng)
            else:
                noise = self._noise_of(uses)
                yield noise.sample(noise.renumbered(circuit), shots, self._rng)


class DeviceNoise:
    """The `errors` that a fake backend gives these instructions, as `with_noise` takes them.

    The qubits in use are renumbered so that coupled ones are close, which spares a matrix product
    state most of its swaps.
    """

    def __init__(self, backend: FakeBackendV2, uses: frozenset[Use]) -> None:
        whole, self._place = backend.target, _chain_order(uses)
        properties = [whole.qubit_properties[qubit] for qubit in self._place]
        self.target = Target(num_qubits=len(properties), qubit_properties=properties)
        self.errors: dict[Use, Floats] = {}
        for name, qubits in sorted(uses):
            if not whole.instruction_supported(name, qubits):
                raise InputError(
                    f"{backend.name} has no {name} on qubits {qubits}. "
                    "The pass manager must be one for this backend."
                )
        for name in sorted({name for name, _ in uses}):
            if isinstance(operation := whole.operation_from_name(name), Gate | Reset):
                places = sorted(on for used, on in uses if used == name)
                own = {tuple(self._place[q] for q in on): whole[name][on] for on in places}
                self.target.add_instruction(operation, own)
                self.errors |= {(name, on): self._gate_error(name, on) for on in own if own[on]}
        for (qubit,), error in basic_device_readout_errors(backend.properties()):
            if ("measure", (qubit,)) in uses:
                self.errors["measure", (self._place[qubit],)] = error.probabilities.T

    def renumbered(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """A physical circuit on the qubits in use alone, without its barriers."""
        compact = QuantumCircuit(QuantumRegister(len(self._place)), circuit.clbits, *circuit.cregs)
        for item in circuit.data:
            if item.name != "barrier":
                qubits = [self._place[circuit.find_bit(qubit).index] for qubit in item.qubits]
                compact.append(item.operation, qubits, item.clbits, copy=False)
        return compact

    def sample(self, circuit: QuantumCircuit, shots: int, rng: np.random.Generator) -> Bits:
        """The (clbits, shots) bits of a renumbered circuit, by the quickest suitable method."""
        width = len(used_qubits(circuit))
        if noisy := with_noise(circuit, self.errors):
            bits = sample_tree(noisy, shots, rng)
            if bits is None and width > _ALWAYS_DENSITY_MATRIX:
                bits = sample_sweep(noisy, shots, rng)
            if bits is not None:
                return as_clbits(bits, measured_qubits(circuit), circuit.num_clbits)
        method = "density_matrix"
        if width > _MAX_DENSITY_MATRIX_QUBITS:
            separate = map(dag_to_circuit, circuit_to_dag(circuit).separable_circuits())
            if len(parts := [part for part in separate if measured_qubits(part)]) > 1:
                # Each part leaves the clbits of the others at 0.
                return np.bitwise_or.reduce([self.sample(part, shots, rng) for part in parts])
            method = aer_method(circuit, is_noisy=True)
        return run_on_aer(self._aer, circuit, shots, rng, method=method)

    @cached_property
    def _aer(self) -> AerSimulator:
        # A calibration circuit may have no gates, and Aer logs a warning at an empty basis.
        model = NoiseModel(basis_gates=["id", *self.target.operation_names])
        for name, qubits, error in basic_device_gate_errors(target=self.target):
            model.add_quantum_error(error, name, qubits)
        for (name, qubits), matrix in self.errors.items():
            if name == "measure":
                model.add_readout_error(matrix.T, qubits)
        return AerSimulator(noise_model=model)

    def _gate_error(self, name: str, qubits: tuple[int, ...]) -> Floats:
        """Aer's model in closed form, as its own takes half a minute to convert for a large chip.

        The qubits relax for the gate's duration, after enough depolarizing to make up its error.
        """
        gate, size = self.target[name][qubits], 2 ** len(qubits)
        parts = [_relaxation(self.target.qubit_properties[q], gate.duration or 0.0) for q in qubits]
        relaxed: np.ndarray = np.kron(parts[1], parts[0]) if len(parts) == 2 else parts[0]
        fidelity = (np.trace(relaxed) / size + 1) / (size + 1)
        rate = 0.0 if name == "reset" else gate.error or 0.0
        if rate <= 1 - fidelity:
            return relaxed
        strength = size * (min(rate, size / (size + 1)) + fidelity - 1) / (size * fidelity - 1)
        kept = 1 - min(strength, size**2 / (size**2 - 1))
        return relaxed * np.r_[1.0, np.full(size**2 - 1, kept)]


def _relaxation(qubit: QubitProperties, seconds: float) -> Floats:
    t1 = qubit.t1 or math.inf
    along, across = np.exp(-seconds / np.array([t1, min(qubit.t2 or math.inf, 2 * t1)]))
    matrix = np.diag([1.0, across, across, along])
    matrix[3, 0] = 1 - along
    return matrix


def _chain_order(uses: frozenset[Use]) -> dict[int, int]:
    """The new number of each qubit, in rising order of those."""
    used = sorted({qubit for _, qubits in uses for qubit in qubits})
    coupled = np.zeros((len(used), len(used)), dtype=np.int8)
    for _, qubits in uses:
        sites = np.searchsorted(used, qubits)
        coupled[np.ix_(sites, sites)] = 1
    order = reverse_cuthill_mckee(csr_array(coupled), symmetric_mode=True)
    return {used[site]: number for number, site in enumerate(order)}


class NoisyCircuit(NamedTuple):
    """Two-qubit channels, and then for each qubit the map to its chances of reading 0 and 1."""

    channels: list[Channel]
    effects: list[Floats]


def with_noise(circuit: QuantumCircuit, errors: Mapping[Use, Floats]) -> NoisyCircuit | None:
    """A bound circuit without barriers, with its one-qubit gates folded into what follows them.

    `errors` holds the Pauli transfer matrix that follows a gate, and the confusion matrix of a
    measurement. The result is `None` if a gate is on more qubits or follows a measurement.
    """
    waiting, channels, measured = [np.eye(4)] * circuit.num_qubits, list[Channel](), set[int]()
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
