"""The exact simulators, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np
from qiskit.circuit import QuantumCircuit
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.sampling.circuits.ansatzes import other_qubits, split_dicke
from qiskit_mbo.sampling.circuits.gates import AngleMap, GateList, remembered_gates
from qiskit_mbo.sampling.jobs import fits_in_memory, require_memory
from qiskit_mbo.sampling.simulators import kernels

MAX_RANK = 10
MAX_SEGMENTS = 16
_HEAD_NUMBERS = 2**16
# Past this, Aer is asked, as one of its other methods may need far less than a statevector.
MAX_QAOA_QUBITS = 26
_MAX_RY_QUBITS = 34
_TYPICAL_SHOTS = 2048


class MpsSimulator:
    """The structure of the matrix product state of one Ry/CZ circuit, whatever its angles.

    The Ry gates cut each qubit's wire into segments, and the CZ gates are the edges of a graph on
    those. All that the qubits left of a cut do to those right of it is to put Z gates on some
    segments. These patterns form a vector space over GF(2), so a bond of `2^rank` carries them.

    Attributes:
        order: The qubit at each site.
        starts: Where each site's segments start, segments being numbered site by site.
        opens: The segment that each Ry gate opens.
        emits: For each segment, the bits of the right bond that flip when it holds 1.
        ranks: The number of bits of the bond left of each site. One above `MAX_RANK` ends them.
        carries: For each site and bit of its left bond, the bits of the right bond it flips.
        flips: For each site and bit of its left bond, the site's segments it puts a Z on.
        dims: The stored dimension of each bond, at least 2.
        offsets: Where each site's matrix starts in storage. Its row `bit · dims[k + 1] + b` and
            column `a` take left bond `a` to right bond `b`.
    """

    def __init__(self, order: Indices, owners: Indices, opens: Indices, edges: Indices) -> None:
        sites = np.argsort(order)[owners]
        renumbered = np.argsort(np.argsort(sites, kind="stable")).astype(np.int32)
        ends = renumbered[edges[:, 0]], renumbered[edges[:, 1]]
        later = _graph(np.minimum(*ends), np.maximum(*ends), len(owners))
        self.order, self.opens = order, renumbered[opens]
        self.starts = np.concatenate([[0], np.cumsum(np.bincount(sites))])
        self.emits, self.ranks = np.zeros(len(owners), np.intp), np.zeros(len(order) + 1, np.intp)
        self.carries, self.flips = np.zeros((2, len(order), MAX_RANK), dtype=np.intp)
        # A pattern of Z gates is an integer, whose bit 0 is the first segment right of the cut.
        basis: list[int] = []
        for site, (start, stop) in enumerate(pairwise(self.starts.tolist())):
            incoming, basis = basis, []
            for bit, pattern in enumerate(incoming):
                self.flips[site, bit] = pattern & ((1 << (stop - start)) - 1)
                self.carries[site, bit] = _coordinates(pattern >> (stop - start), basis)
            for segment in range(start, stop):
                self.emits[segment] = _coordinates(_pattern(later, segment, stop), basis)
            self.ranks[site + 1] = len(basis)
            if len(basis) > MAX_RANK:
                break
        self.dims = np.maximum(2, 1 << self.ranks)
        self.offsets = np.concatenate([[0], np.cumsum(2 * self.dims[:-1] * self.dims[1:])])
        self.widest, self.most_paths = int(self.dims.max()), 1 << int(np.diff(self.starts).max())
        self.num_bytes = 8 * int(self.offsets[-1])

    def work(self, shots: int) -> float:
        """A rough count of the nanoseconds that one call of `sample` takes."""
        sizes = np.diff(self.offsets)
        paths = 2.0 ** np.diff(self.starts)
        building = (sizes * (self.dims[:-1] + paths / 2)).sum()
        return float(building + shots * (0.6 * len(sizes) + 0.07 * sizes.sum()))

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        merged = np.bincount(self.opens, angles, len(self.emits)).astype(float, copy=False)
        chain, bonds, shots = kernels.SiteChain(self, merged), np.array([[1.0, 0.0]]), bits.shape[1]
        if self.widest == 2:
            return chain.draw(0, bonds, np.zeros(shots, np.intp), seed, bits)
        # The first sites are drawn together, for as long as they have fewer outcomes than shots.
        most_outcomes = min(shots // 2, _HEAD_NUMBERS // self.widest)
        count = min(len(bits), max(1, most_outcomes).bit_length() - 1)
        for site, (start, stop) in enumerate(pairwise(self.offsets[: count + 1])):
            matrix = np.asarray(chain.sites[start:stop]).reshape(-1, self.dims[site])
            bonds = (bonds @ matrix.T).reshape(-1, self.dims[site + 1])
        head = np.empty((count, shots), dtype=np.uint8)
        drawn = kernels.draw_states(np.einsum("ij,ij->i", bonds, bonds), seed, head)
        bits[self.order[:count]] = head[::-1]
        return chain.draw(count, bonds, drawn, seed, bits)


def plan_mps(gates: GateList) -> MpsSimulator | None:
    """Lay out an Ry/CZ circuit. Return `None` if it is too entangled or too deep."""
    owners, opens, edges = _segments(gates)
    if (layers := np.bincount(owners).max()) > MAX_SEGMENTS:
        return None
    plans = [MpsSimulator(np.arange(gates.num_qubits), owners, opens, edges)]
    # No order of the qubits does much better than one bit for each CZ layer.
    if plans[0].ranks.max() > min(layers - 1, MAX_RANK):
        coupled = _graph(owners[edges[:, 0]], owners[edges[:, 1]], gates.num_qubits)
        banded = reverse_cuthill_mckee(coupled).astype(np.intp)
        plans.append(MpsSimulator(banded, owners, opens, edges))
    possible = (plan for plan in plans if plan.ranks.max() <= MAX_RANK)
    return min(possible, key=lambda plan: plan.num_bytes, default=None)


def _segments(gates: GateList) -> tuple[Indices, Indices, Indices]:
    """The qubit of each segment, the segment each Ry opens, and the two segments of each CZ."""
    owners = list(range(gates.num_qubits))
    current = np.arange(gates.num_qubits, dtype=np.int32)
    entangled = np.zeros(gates.num_qubits, dtype=bool)
    opens, edges = [], [np.empty((0, 2), dtype=np.int32)]
    for name, qubits, _ in gates.steps:
        if name == "cz":
            edges.append(current[qubits])
            entangled[qubits] = True
            continue
        (qubit,) = qubits
        if entangled[qubit]:  # Otherwise the angle just adds to the one before.
            current[qubit], entangled[qubit] = len(owners), False
            owners.append(qubit)
        opens.append(current[qubit])
    return np.array(owners), np.array(opens, dtype=np.intp), np.concatenate(edges)


def _graph(rows: Indices, columns: Indices, size: int) -> csr_array:
    ones = np.ones(len(rows), dtype=np.int32)
    return coo_array((ones, (rows, columns)), shape=(size, size)).tocsr()


def _pattern(later: csr_array, segment: int, cut: int) -> int:
    """The segments from `cut` on that share an odd number of CZ gates with `segment`."""
    row = slice(later.indptr[segment], later.indptr[segment + 1])
    if row.start == row.stop:
        return 0
    is_odd = np.bincount(later.indices[row] - cut, later.data[row] & 1) > 0
    return int.from_bytes(np.packbits(is_odd, bitorder="little").tobytes(), "little")


def _coordinates(pattern: int, basis: list[int]) -> int:
    """Which members of `basis` add up to `pattern` over GF(2). Extends `basis` if none do."""
    used = 0
    for bit, member in enumerate(basis):
        if pattern ^ member < pattern:  # It holds the member's leading bit.
            pattern ^= member
            used |= 1 << bit
    if pattern:
        used |= 1 << len(basis)
        basis.append(pattern)
    return used


class StatevectorSimulator:
    """Holds all `2ⁿ` amplitudes of a circuit whose two-qubit gates are Rzz and CZ.

    Such a circuit alternates one-qubit gates with diagonal ones. Each one-qubit gate is an Ry
    between two phase gates, which join the diagonals on either side. That leaves a stage with a
    layer of Ry gates, which is real, and one pass over the state for the diagonal.
    """

    def __init__(self, gates: GateList) -> None:
        self.num_bytes = 16 << gates.num_qubits
        # Each gate joins the earliest stage that it can.
        stage, coupled, rows = [0] * gates.num_qubits, [False] * gates.num_qubits, []
        for name, qubits, angle in gates.steps:
            for on in qubits.tolist() if name == "cz" else [qubits]:
                low, high = min(on), max(on)
                if low < high:
                    stage[low] = stage[high] = max(stage[low], stage[high])
                    coupled[low] = coupled[high] = True
                elif coupled[low] and name != "rz":
                    stage[low], coupled[low] = stage[low] + 1, False
                rows.append((stage[low], kernels.GATES.index(name), high, low, angle))
        self._gates, self._stages = np.array(rows, dtype=np.intp).reshape(-1, 5), max(stage) + 1

    def work(self, shots: int) -> float:
        """A rough count of the nanoseconds that one call of `sample` takes."""
        width = self.num_bytes.bit_length() - 5
        return (0.4 * width + 3) * self._stages * 2.0**width + width * shots

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        probabilities = kernels.final_probabilities(self._gates, angles, self._stages, len(bits))
        kernels.draw_states(probabilities, seed, bits)


@dataclass(frozen=True)
class DickeSimulator:
    """Counting rows, beside a simulator of the ``others``, which takes the first angles."""

    rows: kernels.DickeRows
    others: Indices
    rest: "Simulator | None"

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        # The rest has the stream that starts at ``seed``, so the rows take another.
        self.rows.draw(angles[-self.rows.num_angles :], seed ^ 0x5DEECE66D, bits)
        if self.rest:
            own = np.empty((len(self.others), bits.shape[1]), dtype=np.uint8)
            self.rest.sample(angles[: -self.rows.num_angles], seed, own)
            bits[self.others] = own


Simulator = MpsSimulator | StatevectorSimulator | DickeSimulator
"""Its `sample` fills an array of (qubits, shots) with shots of the circuit at given gate angles."""


@dataclass(frozen=True)
class ExactCircuit:
    """A circuit bound to the simulator that suits it. Later changes to the circuit are not seen."""

    simulator: Simulator
    num_qubits: int
    gate_angles: Callable[[Floats], Floats] = np.ascontiguousarray
    measured: dict[int, int] = field(default_factory=dict)

    def sample(self, values: Floats, shots: int, rng: np.random.Generator) -> Bits:
        """Draw a (qubits, shots) array of bits at one set of parameter values."""
        what = f"Drawing {shots:,} shots of {self.num_qubits:,} qubits"
        require_memory((3 * self.num_qubits + 16) * shots, what, "Ask for fewer shots.")
        bits = np.empty((self.num_qubits, shots), dtype=np.uint8)
        self.simulator.sample(self.gate_angles(values), int(rng.integers(2**63)), bits)
        return bits


def recognize(circuit: QuantumCircuit) -> ExactCircuit | None:
    """Find the fastest built-in simulator that holds `circuit` exactly, if there is one."""
    gates, width = remembered_gates(circuit), circuit.num_qubits
    if gates is None or width == 0:
        return None
    counts, rest, angles = split_dicke(gates) or ([], gates, gates.angles)
    candidates = _simulators(rest) if rest.num_qubits else []
    simulator: Simulator | None = next((s for s in candidates if fits_in_memory(s.num_bytes)), None)
    if counts and (simulator or not rest.num_qubits):
        simulator = DickeSimulator(
            kernels.DickeRows(counts), other_qubits(width, counts), simulator
        )
    angle_map = AngleMap(angles, circuit.parameters)
    return ExactCircuit(simulator, width, angle_map, gates.measured) if simulator else None


@lru_cache(maxsize=8)
def _simulators(gates: GateList) -> list[StatevectorSimulator | MpsSimulator]:
    """The simulators that can run these gates, fastest first."""
    names = {step.name for step in gates.steps}
    is_real = names <= {"ry", "cz"}
    widest = _MAX_RY_QUBITS if is_real else MAX_QAOA_QUBITS
    is_narrow = gates.num_qubits <= widest and names.issubset(kernels.GATES)
    found = StatevectorSimulator(gates) if is_narrow else None, plan_mps(gates) if is_real else None
    return sorted(filter(None, found), key=lambda simulator: simulator.work(_TYPICAL_SHOTS))
