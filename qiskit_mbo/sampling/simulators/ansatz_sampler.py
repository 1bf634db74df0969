"""The built-in sampler: its exact simulators, the choice among them, and Aer for the rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.primitives import BaseSamplerV2, BitArray, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_mbo._input_error import InputError, check_count
from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.sampling import jobs
from qiskit_mbo.sampling.circuits.ansatzes import other_qubits, split_dicke
from qiskit_mbo.sampling.circuits.gates import AngleMap, GateList, remembered_gates, uses_of
from qiskit_mbo.sampling.simulators import kernels

MAX_RANK = 10
MAX_SEGMENTS = 16
_HEAD_NUMBERS = 2**16
# Past this, Aer is asked, as one of its other methods may need far less than a statevector.
MAX_QAOA_QUBITS = 26
_MAX_RY_QUBITS = 34
_TYPICAL_SHOTS = 2048

_CLIFFORD = frozenset({"id", "x", "y", "z", "h", "s", "sdg", "sx", "cx", "cy", "cz", "swap"})
_NOT_GATES = frozenset({"measure", "reset", "barrier", "delay"})
# Each is a sum of two product operators, so it can at most double a bond.
_DOUBLING = frozenset({"cx", "cy", "cz", "cp", "ecr", "rxx", "ryy", "rzz"})
_BASIS = sorted(_CLIFFORD | _DOUBLING - {"ecr"} | {"u", "p", "rx", "ry", "rz", "t", "tdg"})
_ALWAYS_STATEVECTOR = 20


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
        jobs.require_memory((3 * self.num_qubits + 16) * shots, what, "Ask for fewer shots.")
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
    simulator: Simulator | None = next(
        (s for s in candidates if jobs.fits_in_memory(s.num_bytes)), None
    )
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


# qiskit-optimization takes any other class for hardware, and warns that it needs a pass manager.
class AnsatzSampler(jobs.BlockingSampler, StatevectorSampler):  # type: ignore[misc]
    """An exact, noise-free `BaseSamplerV2` that is fast on variational circuits.

    It looks at the gates. Ry/CZ circuits run as a statevector when narrow and as an exact
    matrix product state otherwise. QAOA circuits and those that keep counting rows have their own
    simulators, and everything else goes to Aer. Nothing is approximated: a circuit that is too
    large for the memory gets an `InputError` instead.

    Args:
        default_shots: The shots of a pub when neither it nor the call gives a number.
        seed: Starts the sampler's random stream. Each call continues that stream, so it has
            fresh shot noise, and two samplers with one seed give the same sequence of results.

    Example:
        >>> from math import pi
        >>> from qiskit_mbo.sampling import ry_ansatz
        >>> circuit = ry_ansatz(3, reps=0)
        >>> circuit.measure_all()
        >>> job = AnsatzSampler(seed=1).run([(circuit, [pi, 0, 0])], shots=100)
        >>> job.result()[0].data.meas.get_counts()
        {'001': 100}
    """

    def __init__(
        self, default_shots: int = 1024, seed: int | np.random.Generator | None = None
    ) -> None:
        check_count("default_shots", default_shots, 1, required=True)
        if not isinstance(seed, np.random.Generator):
            check_count("seed", seed, 0)
        super().__init__(default_shots=int(default_shots), seed=seed)
        self._rng = np.random.default_rng(seed)

    def _draw(self, pub: SamplerPub) -> Iterator[Bits]:
        circuit, shots = pub.circuit, jobs.shots_of(pub)
        if not circuit.cregs:
            raise InputError(
                f"The circuit {circuit.name!r} has no classical register to hold its shots. "
                "Call measure_all() on it."
            )
        if exact := recognize(circuit):
            for values in jobs.values_of(pub):
                bits = exact.sample(values, shots, self._rng)
                yield jobs.as_clbits(bits, exact.measured, circuit.num_clbits)
            return
        from qiskit_aer import AerSimulator

        jobs.require_finite(jobs.values_of(pub))
        unroll = unroller()
        # Some gates, such as the evolution under a matrix, can be unrolled only once bound.
        for bound in map(unroll.run, pub.parameter_values.bind_all(circuit).flat):
            yield run_on_aer(AerSimulator(method=aer_method(bound)), bound, shots, self._rng)


_BUILTIN_RUN = AnsatzSampler.run


def is_plain_builtin(sampler: BaseSamplerV2) -> bool:
    """Whether `sampler` is an `AnsatzSampler` whose `run` nobody has replaced."""
    run = getattr(sampler.run, "__func__", None)
    return isinstance(sampler, AnsatzSampler) and run is _BUILTIN_RUN


def run_on_aer(
    aer: BackendV2, circuit: QuantumCircuit, shots: int, rng: np.random.Generator, **options: str
) -> Bits:
    """The (clbits, shots) array of a bound circuit."""
    seed = int(rng.integers(2**62))
    result = aer.run(circuit, shots=shots, memory=True, seed_simulator=seed, **options).result()
    if not result.success:
        raise InputError(f"Aer cannot run the circuit {circuit.name!r}: {result.status}")
    array = BitArray.from_samples(result.data(0).get("memory") or [0] * shots, circuit.num_clbits)
    return array.to_bool_array("little").T.astype(np.uint8)


def unroller() -> PassManager:
    """A pass manager that does nothing but unroll gates to ones that all of Aer's methods know."""
    return generate_preset_pass_manager(0, basis_gates=_BASIS + sorted(CONTROL_FLOW_OP_NAMES))


def aer_method(circuit: QuantumCircuit, *, is_noisy: bool = False) -> str:
    """Choose Aer's method by how entangling the gates are, or refuse if none fits in memory."""
    if not is_noisy and circuit.num_qubits <= _ALWAYS_STATEVECTOR:
        return "statevector"
    if not is_noisy and set(circuit.count_ops()) <= _CLIFFORD | _NOT_GATES:
        return "stabilizer"
    gates = [(name, qubits) for name, qubits in uses_of(circuit) if name != "delay"]
    # Aer leaves idle qubits out.
    width = max(1, len({qubit for _, qubits in gates for qubit in qubits}))
    doublings = np.zeros(circuit.num_qubits, dtype=np.int64)
    for name, qubits in gates:
        growth = 1 if name in _DOUBLING else width if name in CONTROL_FLOW_OP_NAMES else 2
        doublings[min(qubits, default=0) : max(qubits, default=0)] += growth
    # Aer swaps distant qubits next to each other, so any cut may have to carry the widest bond.
    rank = min(int(doublings.max()) + 1, width // 2)
    chain_bytes, vector_bytes = 32 * (width + 16) << 2 * rank, 16 << width
    jobs.require_memory(
        min(chain_bytes, vector_bytes),
        f"Simulating this circuit of {width:,} qubits exactly",
        "Use fewer qubits, fewer layers or Ry and CZ gates alone, or run it on a device.",
    )
    # A gate costs the cube of the bond dimension in a chain, and the length of a statevector.
    # Without noise a statevector also has the edge of drawing all shots from one pass.
    if jobs.fits_in_memory(vector_bytes) and width <= 3 * rank + (0 if is_noisy else 6):
        return "statevector"
    return "matrix_product_state" if jobs.fits_in_memory(chain_bytes) else "statevector"
