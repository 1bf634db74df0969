"""Everything between a logical circuit and its shots, readout mitigation included."""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import chain, combinations

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2

from qiskit_mbo._types import Clock, Floats, no_deadline
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.ansatzes import Count, other_qubits, ry_ansatz
from qiskit_mbo.sampling.circuits.gates import measured_qubits, uses_of, with_measurements
from qiskit_mbo.sampling.devices.backends import connect, is_ideal
from qiskit_mbo.sampling.devices.job_log import JobLog
from qiskit_mbo.sampling.devices.metering import Meter
from qiskit_mbo.sampling.devices.sharing import Packing, Seat
from qiskit_mbo.sampling.devices.transpiling import Pair, Placement, Transpiler
from qiskit_mbo.sampling.jobs import Draw, RunJob, Shots, bitstrings, make_pub
from qiskit_mbo.sampling.simulators.ansatz_sampler import ExactCircuit, recognize, unroller

CALIBRATION_SHOTS = 4096
"""The shots of each of the two calibration circuits."""

# Below this gap between P(1 | 1) and P(1 | 0), inverting the readout only amplifies shot noise.
_LEAST_CONTRAST = 0.1
_EXACT_UP_TO_BITS = 10

_MOST_EXECUTIONS = 10_000_000
# A row is kept if its gates go wrong this often on average, with swaps multiplying their number.
_AFFORDABLE_ERRORS = 0.3
_ROUTING = 2.5


class Mitigator:
    """Corrects readout errors in the shots of physical circuits.

    The job log keeps what calibration measured, under the device's `name`, so that a resumed run
    need not pay for it again.
    """

    def __init__(self, meter: Meter, job_log: JobLog, name: str, backend: BackendV2 | None) -> None:
        if find_spec("mthree") is None:
            raise InputError("Readout mitigation needs mthree. Install it with: pip install mthree")
        self._meter, self._job_log, self._name, self._backend = meter, job_log, name, backend

    def calibrate_for(self, pubs: list[SamplerPub], foreseen: Collection[int]) -> None:
        """If `pubs` measure a new qubit, calibrate all new ones among theirs and `foreseen`."""
        job_log = self._job_log
        measured = {qubit for pub in pubs for qubit in measured_qubits(pub.circuit).values()}
        new = sorted(q for q in {*measured, *foreseen} if self._key(q) not in job_log.readout)
        if measured.isdisjoint(new):
            return
        width = max(new[-1] + 1, *(pub.circuit.num_qubits for pub in pubs))
        zeros = QuantumCircuit(QuantumRegister(width, "q"), ClassicalRegister(len(new), "meas"))
        ones = zeros.copy()
        ones.x(new)
        for circuit in zeros, ones:
            circuit.barrier(new)
            circuit.measure(new, range(len(new)))
        if self._backend is not None and "x" not in self._backend.operation_names:
            ones = transpile(
                ones, self._backend, initial_layout=[*range(width)], optimization_level=0
            )
        calibration = [SamplerPub(circuit, shots=CALIBRATION_SHOTS) for circuit in (zeros, ones)]
        # A calibration that no job can follow would be paid for in vain.
        self._meter.require_room(calibration, pubs)
        earlier = len(job_log.receipts)
        read_one = [shots.bits.mean(axis=1).tolist() for (shots,) in self._meter.run(calibration)]
        del job_log.receipts[earlier:]  # The job log itself holds what that job gave.
        job_log.readout.update(zip(map(self._key, new), zip(*read_one, strict=True), strict=True))

    def corrected(self, circuit: QuantumCircuit, raw: Shots) -> Shots:
        """The distribution over the measured strings that is nearest to mthree's correction."""
        from mthree import M3Mitigation

        source, width, mitigator = measured_qubits(circuit), len(raw.bits), M3Mitigation()
        matrices = [self._confusion(source.get(clbit)) for clbit in range(width)]
        mitigator.cals_from_matrices([matrix.astype(np.float32) for matrix in matrices])
        bits, counts = np.unique(raw.bits, axis=1, return_counts=True)
        labels = bitstrings(bits)
        nearest = mitigator.apply_correction(
            dict(zip(labels, counts.tolist(), strict=True)),
            list(range(width)),
            distance=-1 if width <= _EXACT_UP_TO_BITS else None,
        ).nearest_probability_distribution()
        weights = np.array([nearest.get(label, 0.0) for label in labels], dtype=float).clip(min=0)
        return Shots(np.ascontiguousarray(bits), weights / weights.sum(), raw.num_shots)

    def _key(self, qubit: int) -> str:
        return f"{self._name} {qubit}"

    def _confusion(self, qubit: int | None) -> Floats:
        """Column j is what is read when j was prepared."""
        rates = np.array((0, 1) if qubit is None else self._job_log.readout[self._key(qubit)])
        return np.array([1 - rates, rates]) if rates[1] - rates[0] >= _LEAST_CONTRAST else np.eye(2)


@dataclass(frozen=True)
class Shared:
    """A device as several solves use it together."""

    #: Takes the physical circuits of all of them.
    sampler: RunJob
    #: What each takes for its device, and the seat behind that.
    lanes: list[tuple["Device", Seat]]
    #: How many neighbouring lanes are sure to fit on the chip at once.
    abreast: int
    #: Whether the first calibration covers all that they can measure.
    calibrates_once: bool


class Device:
    """A sampler with transpilation, readout mitigation, caps and retries around it.

    Args:
        sampler: The user's sampler. With neither it nor `backend`, the built-in one is used.
        backend: What `resolve_backend` takes, in place of a sampler.
        pass_manager: Anything with `run(circuit)`. By default one is made for the backend.
        mitigate_readout: Whether to correct readout errors. The built-in sampler has none.
        retries: How often a failed job may be tried again.
        job_log: Holds the caps, and counts what is spent.
        rng: Seeds the built-in sampler and the simulators behind `backend`.
        seconds_left: How much longer a job may be waited for.

    Attributes:
        is_builtin: Whether `prepare` can go straight to the built-in simulators.
        is_device: Whether it is real or fake hardware, and not an ideal simulator.
        description: A few words on what runs the circuits.
        max_qubits: The widest circuit it takes, or `None` if there is no set limit.
        default_shots: The default of the user's sampler, or `None`.
        calibration_shots: The shots of a job that calibrates the readout, or 0 if none is run.

    Example:
        >>> device = Device(backend="fake_valencia")
        >>> device.description, device.max_qubits, len(device.entanglement(3))
        ('fake_valencia (simulated noise)', 5, 2)
    """

    def __init__(
        self,
        sampler: BaseSamplerV2 | None = None,
        backend: BackendV2 | str | None = None,
        pass_manager: BasePassManager | None = None,
        mitigate_readout: bool = False,
        retries: int = 2,
        job_log: JobLog | None = None,
        rng: np.random.Generator | None = None,
        seconds_left: Clock = no_deadline,
    ) -> None:
        if pass_manager is not None and not callable(getattr(pass_manager, "run", None)):
            raise InputError(f"pass_manager needs a run method, which {pass_manager!r} lacks.")
        self.job_log = job_log = job_log or JobLog()
        self._rng = np.random.default_rng(rng)
        service = connect(sampler, backend, self._rng)
        backend, self.description = service.backend, service.description
        self.billed_shots = service.billed_shots
        holders = sampler, getattr(sampler, "options", None)
        defaults = (getattr(holder, "default_shots", None) for holder in holders)
        self.default_shots = next((shots for shots in defaults if isinstance(shots, int)), None)
        self.is_builtin = service.is_exact and pass_manager is None
        self.is_device = backend is not None and not is_ideal(backend)
        job_log.is_timed, job_log.is_hardware = not self.is_builtin, service.is_far
        job_log.sampler = self.description

        self._target = target = None if backend is None else backend.target
        self.max_qubits = None if backend is None else backend.num_qubits
        chip = Placement(target) if target and target.build_coupling_map() is not None else None
        self._placement = chip
        if chip is None and service.is_aer:
            # It takes any width its method can, and its noise may be on the gates as written.
            pass_manager, self.max_qubits = pass_manager or unroller(), None
        self._pass_manager, self._packs = pass_manager, chip is not None and service.packs
        self._confine(chip.sound_part() if chip and pass_manager is None else None)

        self._meter = Meter(service, job_log, retries, seconds_left)
        self.cancel, self.close = self._meter.cancel, self._meter.close
        self._mitigator, self.calibration_shots = None, 0
        if mitigate_readout and not service.is_exact:
            self._mitigator = Mitigator(self._meter, job_log, self.description, backend)
            self.calibration_shots = 2 * self.billed_shots(CALIBRATION_SHOTS)
        self._seat: Seat | None = None

    def _confine(self, region: list[int] | None) -> None:
        """Keep circuits to these qubits, if any are given, and forget where they were placed."""
        if region and self._placement:
            self._placement, self.max_qubits = self._placement.within(region), len(region)
        self.transpiler = Transpiler(self._pass_manager, self._target, self._placement)

    def shared(self, count: int, width: int) -> Shared:
        """The device for `count` solves of up to `width` qubits, each on a part of the chip."""
        chip, is_ours = self._placement, self._pass_manager is None
        regions = chip.regions(width, count if self._packs else 1) if chip and is_ours else []
        if self._packs and len(regions) < 2:
            regions = []
        lanes = []
        for index in range(count):
            lane = copy.copy(self)
            lane._confine(regions[index % len(regions)] if regions else None)
            lane._seat, lane.calibration_shots = Seat(), 0
            lanes.append((lane, lane._seat))
        # All the qubits that the solves can measure, where that is known.
        foreseen: Collection[int] = range(width * is_ours)
        if chip:
            foreseen = chip.working if self._packs else regions[0] if regions else ()
        run = partial(self._run_physical, foreseen=foreseen)
        return Shared(run, lanes, len(regions) or 1, bool(foreseen))

    def prepare(self, circuit: QuantumCircuit) -> Draw:
        """Get ready to sample a circuit without measurements. Each call is charged as one job."""
        if self.is_builtin and (exact := recognize(circuit)):
            return partial(self.draw_exactly, exact)
        measured = with_measurements(circuit)
        return lambda values, shots: self.run([make_pub(measured, values, shots)])[0]

    def draw_exactly(self, exact: ExactCircuit, values: Floats, shots: int) -> list[Shots]:
        """Draw straight from one of the built-in simulators, as one job."""
        self.job_log.charge(len(values) * int(shots))
        return [Shots(exact.sample(row, shots, self._rng), None, shots) for row in values]

    def run(self, pubs: list[SamplerPub]) -> list[list[Shots]]:
        """Run logical circuits with measurements, as one job."""
        self.check_width(max(pub.circuit.num_qubits for pub in pubs))
        pubs = [self.transpiler.translated(pub) for pub in pubs]
        return self._seat.run(pubs) if self._seat else self._run_physical(pubs)

    def _run_physical(
        self, pubs: list[SamplerPub], foreseen: Collection[int] = ()
    ) -> list[list[Shots]]:
        packing, mitigator = Packing(pubs, self._packs), self._mitigator
        if mitigator:
            mitigator.calibrate_for(packing.joined, foreseen)
        results = packing.split(self._meter.run(packing.joined))
        if not mitigator:
            return results
        drawn = zip(pubs, results, strict=True)
        return [[mitigator.corrected(pub.circuit, raw) for raw in sets] for pub, sets in drawn]

    @property
    def chip(self) -> Placement | None:
        """The couplers and error rates, unless it is an ideal simulator or has no coupling map."""
        return self._placement if self.is_device else None

    def affords(self, count: Count) -> bool:
        """Whether the gates that keep a row would mostly run without an error."""
        if not self.chip:
            return True
        gates = count.num_two_qubit_gates * (1 if count.most == 1 else _ROUTING)
        return gates * self.chip.usual_error <= _AFFORDABLE_ERRORS

    def gaps(self, counts: Sequence[Count]) -> int:
        """How often the lines for these rows would have to leap, and so need a chain of swaps."""
        chip, lengths = self.chip, [len(count.qubits) for count in counts]
        return chip.gaps(chip.lines(lengths)) if chip and sum(lengths) <= len(chip.working) else 0

    def entanglement(self, num_qubits: int, counts: Sequence[Count] = ()) -> str | list[Pair]:
        """The entanglement for `ry_ansatz`, on the qubits in no row, that needs no swaps.

        That is `"linear"` without a coupling map. With one, it is a tree over good qubits. Circuits
        with those pairs are then placed there, with each row on a line. If the user's pass manager
        places them elsewhere, it is the couplers among the qubits it chose, however few.
        """
        self.check_width(num_qubits)
        if (chip := self._placement) is None:
            return "linear"
        others = other_qubits(num_qubits, counts).tolist()
        lines = chip.lines([len(count.qubits) for count in counts])
        rest = chip.best_qubits(len(others), frozenset(chip.working).difference(*lines))
        pairs = chip.pairs(rest) if rest else []
        logical = [qubit for count in counts for qubit in count.qubits] + others
        place = dict(zip(logical, chain(*lines, rest), strict=True))
        within = [pair for count in counts for pair in combinations(count.qubits, 2)]
        allowed = within + [(others[a], others[b]) for a, b in pairs]
        self.transpiler.place([place[qubit] for qubit in range(num_qubits)], allowed)
        if self._pass_manager is None or counts:
            return pairs
        placed = self.transpiler.measured(ry_ansatz(num_qubits, 1, pairs)).layout
        layout = placed.initial_index_layout(True) if placed else others
        return pairs if chip.couples(layout, pairs) else chip.pairs(layout)

    def estimate(self, circuit: QuantumCircuit) -> tuple[int, int, float | None]:
        """Its depth and two-qubit gates once transpiled, and on a chip its error-free share."""
        physical, chip = self.transpiler.measured(circuit), self.chip
        uses = uses_of(physical)
        share = math.prod(1 - chip.errors.get(use, 0.0) for use in uses) if chip else None
        return physical.depth(), sum(len(qubits) == 2 for _, qubits in uses), share

    def check_job(self, shots: int, sets: int) -> None:
        """Refuse a job that holds more shots in all than IBM's service takes."""
        executions = sets * self.billed_shots(shots)
        if self.is_device and executions > _MOST_EXECUTIONS:
            raise InputError(
                f"A job would hold {executions:,} executions, and a device takes at most "
                f"{_MOST_EXECUTIONS:,}. Lower shots or sets_per_job."
            )

    def check_width(self, num_qubits: int) -> None:
        if self.max_qubits is not None and num_qubits > self.max_qubits:
            raise InputError(
                f"The circuit needs {num_qubits} qubits, but {self.description} has "
                f"{self.max_qubits}. DecompositionOptimizer solves a problem in parts."
            )
