"""Ry/CZ circuits of any width as exact matrix product states.

The Ry gates cut each qubit's wire into segments, and the CZ gates are the edges of a graph on
those segments. With `x` the bit that each segment holds, the CZ gates together give the sign
`(−1)^Σ x_u x_v`, summed over the edges. All that the qubits left of a cut do to those right of it
is to put Z gates on some segments. The possible patterns of Z gates form a vector space over
GF(2), so a bond of dimension `2^rank` carries them without loss.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.sampling.circuits.gates import GateList
from qiskit_mbo.sampling.simulators.kernels import SiteChain, draw_states

MAX_RANK = 10
MAX_SEGMENTS = 16
_HEAD_NUMBERS = 2**16


@dataclass(frozen=True, eq=False)
class MpsSimulator:
    """The structure of the matrix product state of one Ry/CZ circuit, whatever its angles.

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
