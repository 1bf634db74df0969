"""The exact simulators, and the choice among them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.sampling.checks import fits_in_memory, require_memory
from qiskit_mbo.sampling.circuits.ansatzes import split_dicke
from qiskit_mbo.sampling.circuits.gates import AngleMap, GateList, remembered_gates
from qiskit_mbo.sampling.simulators.kernels import (
    GATES,
    DickeRows,
    SiteChain,
    draw_states,
    final_probabilities,
)

MAX_RANK = 10
MAX_SEGMENTS = 16
_HEAD_NUMBERS = 2**16

# Past this, Aer is asked, as one of its other methods may need far less than a statevector.
MAX_QAOA_QUBITS = 26
_MAX_RY_QUBITS = 34
_TYPICAL_SHOTS = 2048


@dataclass(frozen=True, eq=False)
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
        ranks: The number of bits of the bond left of each site.
        carries: For each site and bit of its left bond, the bits of the right bond it flips.
        flips: For each site and bit of its left bond, the site's segments it puts a Z on.
        dims: The stored dimension of each bond, at least 2.
        offsets: Where each site's matrix starts in storage. Its row `bit · dims[k + 1] + b` and
            column `a` take left bond `a` to right bond `b`.
        widest: The largest of `dims`.
        most_paths: The most values that the segments of one site take together.
    """

    order: Indices
    starts: Indices
    opens: Indices
    emits: Indices
    ranks: Indices
    carries: Indices
    flips: Indices
    dims: Indices
    offsets: Indices
    widest: int
    most_paths: int

    @property
    def num_bytes(self) -> int:
        """The memory it needs, besides the shots."""
        return 8 * int(self.offsets[-1])

    def work(self, shots: int) -> float:
        """A rough count of the nanoseconds that one call of `sample` takes."""
        sizes = np.diff(self.offsets)
        paths = 2.0 ** np.diff(self.starts)
        building = (sizes * (self.dims[:-1] + paths / 2)).sum()
        return float(building + shots * (0.6 * len(sizes) + 0.07 * sizes.sum()))

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        """Fill `bits` (qubits, shots) with shots of the circuit at these gate angles."""
        merged = np.bincount(self.opens, angles, len(self.emits)).astype(float, copy=False)
        chain, bonds, shots = SiteChain(self, merged), np.array([[1.0, 0.0]]), bits.shape[1]
        if self.widest == 2:
            return chain.draw(0, bonds, np.zeros(shots, np.intp), seed, bits)
        # The first sites are drawn together, for as long as they have fewer outcomes than shots.
        most_outcomes = min(shots // 2, _HEAD_NUMBERS // self.widest)
        count, sites = (
            min(len(bits), max(1, most_outcomes).bit_length() - 1),
            np.asarray(chain.sites),
        )
        for site in range(count):
            matrix = sites[self.offsets[site] : self.offsets[site + 1]].reshape(-1, self.dims[site])
            bonds = (bonds @ matrix.T).reshape(-1, self.dims[site + 1])
        head = np.empty((count, shots), dtype=np.uint8)
        drawn = draw_states(np.einsum("ij,ij->i", bonds, bonds), seed, head)
        bits[self.order[:count]] = head[::-1]
        return chain.draw(count, bonds, drawn, seed, bits)


def plan_mps(gates: GateList) -> MpsSimulator | None:
    """Lay out an Ry/CZ circuit. Return `None` if it is too entangled or too deep."""
    owners, opens, edges = _segments(gates)
    if np.bincount(owners).max() > MAX_SEGMENTS:
        return None
    plan = _plan(np.arange(gates.num_qubits), owners, opens, edges)
    if plan is not None and plan.ranks.max() < np.diff(plan.starts).max():
        return plan  # At most one bit per CZ layer, which no order of the qubits beats by much.
    coupled = _graph(owners[edges[:, 0]], owners[edges[:, 1]], gates.num_qubits)
    banded = _plan(reverse_cuthill_mckee(coupled).astype(np.intp), owners, opens, edges)
    plans = [candidate for candidate in (plan, banded) if candidate is not None]
    return min(plans, key=lambda candidate: candidate.num_bytes, default=None)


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


def _plan(order: Indices, owners: Indices, opens: Indices, edges: Indices) -> MpsSimulator | None:
    sites = np.argsort(order)[owners]
    renumbered = np.argsort(np.argsort(sites, kind="stable")).astype(np.int32)
    starts = np.concatenate([[0], np.cumsum(np.bincount(sites))])
    one_end, other_end = renumbered[edges[:, 0]], renumbered[edges[:, 1]]
    later = _graph(np.minimum(one_end, other_end), np.maximum(one_end, other_end), len(owners))

    emits = np.zeros(len(owners), dtype=np.intp)
    ranks = np.zeros(len(order) + 1, dtype=np.intp)
    carries, flips = np.zeros((2, len(order), MAX_RANK), dtype=np.intp)
    # A pattern of Z gates is an integer, whose bit 0 is the first segment right of the cut.
    basis: list[int] = []
    for site in range(len(order)):
        start, stop = int(starts[site]), int(starts[site + 1])
        incoming, basis = basis, []
        for bit, pattern in enumerate(incoming):
            flips[site, bit] = pattern & ((1 << (stop - start)) - 1)
            carries[site, bit] = _coordinates(pattern >> (stop - start), basis)
        for segment in range(start, stop):
            emits[segment] = _coordinates(_pattern(later, segment, stop), basis)
        if len(basis) > MAX_RANK:
            return None
        ranks[site + 1] = len(basis)
    dims = np.maximum(2, 1 << ranks)
    offsets = np.concatenate([[0], np.cumsum(2 * dims[:-1] * dims[1:])])
    opens = renumbered[opens].astype(np.intp)
    tables = order, starts, opens, emits, ranks, carries, flips, dims, offsets
    return MpsSimulator(*tables, int(dims.max()), 1 << int(np.diff(starts).max()))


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


class Simulator(Protocol):
    """Draws exact shots from circuits of one structure."""

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        """Fill `bits` (qubits, shots) with shots of the circuit at these gate angles."""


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
                rows.append((stage[low], GATES.index(name), high, low, angle))
        self._gates, self._stages = np.array(rows, dtype=np.intp).reshape(-1, 5), max(stage) + 1

    def work(self, shots: int) -> float:
        """A rough count of the nanoseconds that one call of `sample` takes."""
        width = self.num_bytes.bit_length() - 5
        return (0.4 * width + 3) * self._stages * 2.0**width + width * shots

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        draw_states(final_probabilities(self._gates, angles, self._stages, len(bits)), seed, bits)


@dataclass(frozen=True)
class DickeSimulator:
    """Counting rows, beside a simulator of the ``others`` that takes the first ``split`` angles."""

    rows: DickeRows
    others: Indices
    rest: Simulator | None
    split: int

    def sample(self, angles: Floats, seed: int, bits: Bits) -> None:
        # The rest has the stream that starts at ``seed``, so the rows take another.
        self.rows.draw(angles[self.split :], seed ^ 0x5DEECE66D, bits)
        if self.rest:
            own = np.empty((len(self.others), bits.shape[1]), dtype=np.uint8)
            self.rest.sample(angles[: self.split], seed, own)
            bits[self.others] = own


class ExactCircuit:
    """A circuit bound to the simulator that suits it. Later changes to the circuit are not seen."""

    def __init__(
        self, gates: GateList, parameters: Iterable[Parameter], simulator: Simulator
    ) -> None:
        self.simulator, self.measured, self._width = simulator, gates.measured, gates.num_qubits
        self._angles = AngleMap(gates.angles, parameters)

    def sample(self, values: Floats, shots: int, rng: np.random.Generator) -> Bits:
        """Draw a (qubits, shots) array of bits at one set of parameter values."""
        return draw_bits(self.simulator, self._width, self._angles(values), shots, rng)


def draw_bits(
    simulator: Simulator, num_qubits: int, angles: Floats, shots: int, rng: np.random.Generator
) -> Bits:
    """A (qubits, shots) array of bits at these gate angles."""
    what = f"Drawing {shots:,} shots of {num_qubits:,} qubits"
    require_memory((3 * num_qubits + 16) * shots, what, "Ask for fewer shots.")
    bits = np.empty((num_qubits, shots), dtype=np.uint8)
    simulator.sample(np.ascontiguousarray(angles), int(rng.integers(2**63)), bits)
    return bits


def recognize(circuit: QuantumCircuit) -> ExactCircuit | None:
    """Find the fastest built-in simulator that holds `circuit` exactly, if there is one."""
    gates = remembered_gates(circuit)
    if gates is None or gates.num_qubits == 0:
        return None
    if not any(step.name in ("cx", "cry") for step in gates.steps):
        simulator = _fastest(gates)
        return ExactCircuit(gates, circuit.parameters, simulator) if simulator else None
    parts = split_dicke(gates)
    rest = _fastest(parts.rest) if parts and len(parts.others) else None
    if parts is None or (len(parts.others) and rest is None):
        return None
    simulator = DickeSimulator(DickeRows(parts.counts), parts.others, rest, len(parts.rest.angles))
    reordered = replace(gates, angles=[gates.angles[place] for place in parts.places])
    return ExactCircuit(reordered, circuit.parameters, simulator)


def _fastest(gates: GateList) -> Simulator | None:
    return next((each for each in _simulators(gates) if fits_in_memory(each.num_bytes)), None)


@lru_cache(maxsize=8)
def _simulators(gates: GateList) -> list[StatevectorSimulator | MpsSimulator]:
    """The simulators that can run these gates, fastest first."""
    is_real = all(step.name in ("ry", "cz") for step in gates.steps)
    is_narrow = gates.num_qubits <= (_MAX_RY_QUBITS if is_real else MAX_QAOA_QUBITS)
    found = StatevectorSimulator(gates) if is_narrow else None, plan_mps(gates) if is_real else None
    return sorted(filter(None, found), key=lambda simulator: simulator.work(_TYPICAL_SHOTS))
