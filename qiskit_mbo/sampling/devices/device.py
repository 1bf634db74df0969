"""Everything between a logical circuit and its shots, for one solve."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_mbo._types import Bits, Clock, Floats, no_deadline
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.checks import whole_number
from qiskit_mbo.sampling.circuits.ansatzes import Count, other_qubits, ry_ansatz
from qiskit_mbo.sampling.devices.backends import (
    describe,
    is_ideal,
    is_remote,
    is_simulated,
    resolve_backend,
)
from qiskit_mbo.sampling.devices.drawing import (
    Draw,
    Shots,
    is_plain_builtin,
    prepare_jobs,
    with_measurements,
)
from qiskit_mbo.sampling.devices.fake_devices import FakeDeviceSampler
from qiskit_mbo.sampling.devices.job_log import JobLog
from qiskit_mbo.sampling.devices.metering import MeteredSampler
from qiskit_mbo.sampling.devices.mitigation import (
    CALIBRATION_CIRCUITS,
    CALIBRATION_SHOTS,
    MitigatingSampler,
    require_mthree,
)
from qiskit_mbo.sampling.devices.placement import Pair, Placement, error_free_share, part_of
from qiskit_mbo.sampling.devices.reseeding import (
    ReseedingSampler,
    backend_of,
    is_aer_sampler,
    with_fresh_noise,
)
from qiskit_mbo.sampling.devices.service import service_of
from qiskit_mbo.sampling.devices.sharing import PackingSampler, Seat
from qiskit_mbo.sampling.devices.transpiling import TranspilingSampler
from qiskit_mbo.sampling.jobs import BlockingSampler
from qiskit_mbo.sampling.simulators.ansatz_sampler import AnsatzSampler, unroller
from qiskit_mbo.sampling.simulators.exact import recognize

_FALLBACK_SHOTS = 1024
_MOST_EXECUTIONS = 10_000_000
# A row is kept if its gates go wrong this often on average, with swaps multiplying their number.
_AFFORDABLE_ERRORS = 0.3
_ROUTING = 2.5


@dataclass(frozen=True)
class CircuitCost:
    """What a circuit comes to once it is transpiled.

    Attributes:
        depth: Its depth, measurements included.
        two_qubit_gates: Its two-qubit gates, those of routing included.
        error_free_share: The chance of a shot with no error, if it is for a chip.
    """

    depth: int
    two_qubit_gates: int
    error_free_share: float | None


@dataclass(frozen=True)
class Shared:
    """A device as several solves use it together.

    Attributes:
        sampler: Takes the physical circuits of all of them.
        lanes: What each takes for its device, and the seat behind that.
        abreast: How many neighbouring lanes are sure to fit on the chip at once.
        calibrates_once: Whether the first calibration covers all that they can measure.
    """

    sampler: BlockingSampler
    lanes: list[tuple["Device", Seat]]
    abreast: int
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
        sampler: The whole stack, which takes logical circuits with measurements.
        job_log: What has been spent.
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
        pass_manager: Any = None,
        mitigate_readout: bool = False,
        retries: int = 2,
        job_log: JobLog | None = None,
        rng: np.random.Generator | None = None,
        seconds_left: Clock = no_deadline,
    ) -> None:
        if pass_manager is not None and not callable(getattr(pass_manager, "run", None)):
            raise InputError(f"pass_manager needs a run method, which {pass_manager!r} lacks.")
        retries = whole_number("retries", retries, least=0)
        if mitigate_readout:
            require_mthree()
        self.job_log = JobLog() if job_log is None else job_log
        self._rng = np.random.default_rng(rng)
        self._pass_manager = pass_manager
        self.default_shots = _default_shots(sampler)

        is_exact = backend is None if sampler is None else is_plain_builtin(sampler)
        self._backend: Any = None if backend is None else resolve_backend(backend)
        if sampler is not None:
            self._backend = backend_of(sampler)
        self.max_qubits = None if self._backend is None else self._backend.num_qubits
        self._placement: Placement | None = None
        if self._backend is not None and self._backend.target.build_coupling_map() is not None:
            self._placement = Placement(self._backend.target)
        self._is_confined, is_ours = False, pass_manager is None
        self._confine(self._placement.sound_part() if self._placement and is_ours else None)
        self.is_device = not (is_exact or self._backend is None or is_ideal(self._backend))
        if is_exact:
            runner: BaseSamplerV2 = AnsatzSampler(seed=self._rng)
            self.description = "built-in exact simulator"
        elif sampler is None:
            runner = _sampler_on(self._backend, self._rng)
            self.description = describe(self._backend)
        else:
            runner = with_fresh_noise(sampler)
            own = self._backend
            self.description = type(sampler).__name__ if own is None else describe(own)
            if is_aer_sampler(sampler) and self._placement is None:
                # It takes any width its method can, and its noise may be on the gates as written.
                self._pass_manager, self.max_qubits = pass_manager or unroller(), None

        is_far = self._backend is not None and not is_simulated(self._backend)
        # Other simulators would hold one state for all the circuits on the chip.
        self._packs = is_far or isinstance(runner, FakeDeviceSampler)
        self._service = service_of(runner)
        self._meter = MeteredSampler(
            self._service,
            self.job_log,
            retries=retries,
            default_shots=self.default_shots or _FALLBACK_SHOTS,
            seconds_left=seconds_left,
            is_far=is_far,
        )
        calibration = CALIBRATION_CIRCUITS * self.billed_shots(CALIBRATION_SHOTS)
        self.calibration_shots = calibration if mitigate_readout and not is_exact else 0
        self._transpiles = self._backend is not None or pass_manager is not None
        self._run_on(self._mitigated(self._meter))
        self.is_builtin = is_exact and not self._transpiles
        self.job_log.is_timed = not self.is_builtin
        self.job_log.sampler, self.job_log.is_hardware = self.description, is_far

    def _confine(self, region: list[int] | None) -> None:
        """Keep circuits to these qubits, if any are given, and forget where they were placed."""
        if region and self._placement:
            self._placement, self.max_qubits = self._placement.within(region), len(region)
            self._is_confined = True
        # By width: where to place a circuit, if it couples only these pairs.
        self._layouts: dict[int, tuple[list[int], set[Pair]]] = {}
        self._entanglements: dict[int, list[Pair]] = {}

    def _run_on(self, inner: BlockingSampler) -> None:
        self._transpiler = TranspilingSampler(inner, self._transpile) if self._transpiles else None
        self.sampler: BlockingSampler = self._transpiler or inner

    def _mitigated(
        self, inner: MeteredSampler | PackingSampler, foreseen: Sequence[int] = ()
    ) -> BlockingSampler:
        if not self.calibration_shots:
            return inner
        return MitigatingSampler(inner, self._translate, self.job_log, self.description, foreseen)

    def shared(self, count: int, width: int) -> Shared:
        """The device for `count` solves of up to `width` qubits, each on a part of the chip."""
        placement, is_ours = self._placement, self._pass_manager is None
        regions = placement.regions(width, count if self._packs else 1) if placement else []
        if not is_ours or (self._packs and len(regions) < 2):
            regions = []
        lanes = []
        for index in range(count):
            lane, seat = copy.copy(self), Seat(self._meter.default_shots)
            lane._confine(regions[index % len(regions)] if regions else None)
            lane._run_on(seat)
            lane.calibration_shots = 0
            lanes.append((lane, seat))
        if placement and self._packs:
            packing = PackingSampler(self._meter, self._meter.default_shots)
            return Shared(
                self._mitigated(packing, placement.working), lanes, len(regions) or 1, True
            )
        is_sure = bool(regions) or (placement is None and is_ours)
        foreseen = regions[0] if regions else range(width * is_sure)
        return Shared(self._mitigated(self._meter, foreseen), lanes, 1, is_sure)

    def prepare(self, circuit: QuantumCircuit) -> Draw:
        """Get ready to sample a circuit without measurements. Each call is charged as one job."""
        self._check_width(circuit.num_qubits)
        exact = recognize(circuit) if self.is_builtin else None
        return self.direct(exact.sample) if exact else prepare_jobs(self.sampler, circuit)

    def direct(self, sample: Callable[[Floats, int, np.random.Generator], Bits]) -> Draw:
        """Draw straight from one of the built-in simulators."""

        def draw(values: np.ndarray, shots: int) -> list[Shots]:
            self.job_log.charge(len(values) * whole_number("shots", shots, least=1))
            return [Shots(sample(row, shots, self._rng), None, shots) for row in values]

        return draw

    @property
    def chip(self) -> Placement | None:
        """The couplers and error rates, unless it is an ideal simulator or has no coupling map."""
        return self._placement if self.is_device else None

    def place(self, layout: list[int], circuit: QuantumCircuit) -> None:
        """Run ``circuit``, which needs no routing there, on these physical qubits."""
        self._layouts[len(layout)] = layout, {(a, b) for a, b in _pairs_in(circuit)}

    def affords(self, count: Count) -> bool:
        """Whether the gates that keep a row would mostly run without an error."""
        if not self.is_device or self._placement is None:
            return True
        routing = 1 if count.most == 1 else _ROUTING
        errors = routing * count.num_two_qubit_gates * self._placement.usual_error
        return errors <= _AFFORDABLE_ERRORS

    def gaps(self, counts: Sequence[Count]) -> int:
        """How often the lines for these rows would have to leap, and so need a chain of swaps."""
        lengths = [len(count.qubits) for count in counts]
        if not (self.is_device and self._placement) or sum(lengths) > len(self._placement.working):
            return 0
        return self._placement.gaps(self._placement.lines(lengths, 0)[0])

    def entanglement_beside(self, counts: Sequence[Count], num_qubits: int) -> str | list[Pair]:
        """Like `entanglement`, among the qubits in no row. Each row is placed on a line."""
        self._check_width(num_qubits)
        if self._placement is None:
            return "linear"
        others = other_qubits(num_qubits, counts).tolist()
        lines, rest = self._placement.lines([len(count.qubits) for count in counts], len(others))
        logical = [qubit for count in counts for qubit in count.qubits] + others
        place = dict(zip(logical, [*chain(*lines), *rest], strict=True))
        pairs = self._placement.pairs(rest) if rest else []
        within = [pair for count in counts for pair in combinations(count.qubits, 2)]
        allowed = {*within, *((others[a], others[b]) for a, b in pairs)}
        self._layouts[num_qubits] = [place[qubit] for qubit in range(num_qubits)], allowed
        return pairs

    def entanglement(self, num_qubits: int) -> str | list[Pair]:
        """The entanglement for `ry_ansatz` that needs no swaps.

        That is `"linear"` without a coupling map. With one, it is a tree over good qubits, on
        which circuits with those pairs are then placed. If the user's pass manager places them
        elsewhere, it is the couplers among the qubits it chose, however few.
        """
        self._check_width(num_qubits)
        if self._placement is None:
            return "linear"
        if num_qubits not in self._entanglements:
            layout = self._placement.best_qubits(num_qubits)
            pairs = self._placement.pairs(layout)
            self._layouts[num_qubits] = layout, set(pairs)
            if self._pass_manager is not None:
                placed = self._physical(ry_ansatz(num_qubits, 1, pairs)).layout
                layout = placed.initial_index_layout(True) if placed else list(range(num_qubits))
                if not self._placement.couples(layout, pairs):
                    pairs = self._placement.pairs(layout)
            self._entanglements[num_qubits] = pairs
        return list(self._entanglements[num_qubits])

    def estimate(self, circuit: QuantumCircuit) -> CircuitCost:
        """Transpile a circuit without measurements and count its parts. Nothing is submitted."""
        physical = self._physical(circuit)
        gates = [item for item in physical.data if item.name not in ("barrier", "delay")]
        return CircuitCost(
            depth=physical.depth(),
            two_qubit_gates=sum(len(item.qubits) == 2 for item in gates),
            error_free_share=error_free_share(physical, self._backend.target)
            if self.chip
            else None,
        )

    def check_job(self, shots: int, sets: int) -> None:
        """Refuse a job that holds more shots in all than IBM's service takes."""
        executions = sets * self.billed_shots(shots)
        if self.is_device and executions > _MOST_EXECUTIONS:
            raise InputError(
                f"A job would hold {executions:,} executions, and a device takes at most "
                f"{_MOST_EXECUTIONS:,}. Lower shots or sets_per_job."
            )

    def billed_shots(self, shots: int) -> int:
        """The shots that are charged when `shots` are asked for: twirling rounds up."""
        return self._service.billed_shots(shots)

    def cancel(self) -> None:
        """Cancel the job that another thread waits for. The stock solvers sample in threads."""
        self._meter.cancel()

    def close(self) -> None:
        """At the end of a run, cancel the jobs from before it was resumed that it did not need."""
        self._meter.close()

    def _physical(self, circuit: QuantumCircuit) -> QuantumCircuit:
        measured = with_measurements(circuit)
        return measured if self._transpiler is None else self._transpiler.physical(measured)[0]

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        self._check_width(circuit.num_qubits)
        if self._pass_manager is not None:
            return self._pass_manager.run(circuit)
        placed, pairs = self._layouts.get(circuit.num_qubits, (None, set()))
        layout: Any = placed if _pairs_in(circuit) <= pairs else None
        is_routed = layout and self._placement and self._placement.couples(layout, pairs)
        target = self._backend.target if self._backend else None
        region = self._placement.working if self._placement else []
        if self._is_confined:
            target = part_of(self._backend.target, region)
            layout = layout and [region.index(qubit) for qubit in layout]
        # A fixed seed makes the dry run's circuit the one that runs.
        physical = generate_preset_pass_manager(
            2 if self._placement else 1,
            target=target,
            initial_layout=layout,
            # Otherwise Qiskit takes out the swaps of a circuit that is routed, and starts afresh.
            routing_method="none" if is_routed else None,
            seed_transpiler=0,
        ).run(circuit)
        if not self._is_confined:
            return physical
        chip = QuantumRegister(self._backend.num_qubits, "q")
        whole = QuantumCircuit(chip, physical.clbits, *physical.cregs, name=physical.name)
        whole.compose(physical, region, physical.clbits, inplace=True)
        return whole

    def _translate(self, circuit: QuantumCircuit) -> QuantumCircuit:
        if self._backend is None or "x" in self._backend.operation_names:
            return circuit
        in_place = list(range(circuit.num_qubits))
        return transpile(circuit, self._backend, initial_layout=in_place, optimization_level=0)

    def _check_width(self, num_qubits: int) -> None:
        if self.max_qubits is not None and num_qubits > self.max_qubits:
            raise InputError(
                f"The circuit needs {num_qubits} qubits, but {self.description} has "
                f"{self.max_qubits}."
            )


def _sampler_on(backend: Any, rng: np.random.Generator) -> BaseSamplerV2:
    from qiskit_ibm_runtime.executor_sampler import Sampler
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    if is_remote(backend):
        return Sampler(mode=backend)
    if getattr(backend.run, "__func__", None) is FakeBackendV2.run:
        return FakeDeviceSampler(backend, rng)
    if not is_simulated(backend):
        return BackendSamplerV2(backend=backend)
    return ReseedingSampler(
        lambda seed: BackendSamplerV2(backend=backend, options={"seed_simulator": seed}), rng
    )


def _default_shots(sampler: BaseSamplerV2 | None) -> int | None:
    holders = sampler, getattr(sampler, "options", None)
    defaults = (getattr(holder, "default_shots", None) for holder in holders)
    return next((shots for shots in defaults if isinstance(shots, int)), None)


def _pairs_in(circuit: QuantumCircuit) -> set[tuple[int, ...]]:
    return {
        tuple(sorted(circuit.find_bit(qubit).index for qubit in item.qubits))
        for item in circuit.data
        if len(item.qubits) > 1 and item.name != "barrier"
    }
