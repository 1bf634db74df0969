"""The search on a device, whose jobs are all submitted by this process under one job log."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

from qiskit_mbo.algorithms.decomposition.search import Round, WindowSearch, WindowSettings
from qiskit_mbo.algorithms.decomposition.windows import TUNING, Solved
from qiskit_mbo.algorithms.results.records import RunPlan
from qiskit_mbo.algorithms.search.strategy import UNLIMITED, fitted
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.device import Shared
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted, JobLog, Room
from qiskit_mbo.sampling.devices.sharing import run_in_step


@dataclass(frozen=True)
class RoundPlanner:
    """Shapes rounds of windows that share their jobs, within what the caps can pay for.

    Attributes:
        sweep: The windows that cover the problem once.
        abreast: How many windows share one circuit.
        jobs: What a window would take without caps.
        shots: Likewise, for each evaluation.
        sets: The most evaluations of one window in a job.
        keeps_shots: Whether the user has set the shots.
    """

    sweep: int
    abreast: int
    jobs: int
    shots: int
    sets: int
    keeps_shots: bool

    def circuits(self, windows: int) -> int:
        """The evaluations that one job of a round is charged for."""
        return self.sets * math.ceil(windows / self.abreast)

    def next_round(self, windows_left: int, room: Room) -> Round | None:
        """The first of as many rounds as get a useful number of jobs each, if any job fits."""
        few, many = TUNING.round_windows
        usual = self._filling(min(self.sweep, max(few, self.abreast)), windows_left)
        least = min(self.jobs, TUNING.least_jobs)
        most = int(min(math.ceil(windows_left / usual), room.jobs_of(1) / least))
        for rounds in range(most, 0, -1):
            # A cap on jobs alone lets the windows of dropped rounds join the others.
            wanted = min(math.ceil(windows_left / rounds), self.sweep, many)
            wide = self._filling(wanted, windows_left)
            for windows in (max(wide, usual), usual):
                if (found := self._round(windows, room.share(rounds))).jobs >= least:
                    return found
        narrower = [self._round(windows, room) for windows in range(usual, 0, -1)]
        best = max(narrower, key=lambda each: min(each.jobs, least))
        return best if best.jobs else None

    def _filling(self, windows: int, windows_left: int) -> int:
        """At most ``windows``, such that no circuit but the first is half empty."""
        return min(windows - windows % self.abreast or windows, windows_left)

    def _round(self, windows: int, room: Room) -> Round:
        circuits = self.circuits(windows)
        shots = self.shots if self.keeps_shots else fitted(self.shots, self.jobs, room, circuits)
        return Round(windows, int(min(self.jobs, room.jobs_of(shots * circuits))), shots)


class DeviceSearch(WindowSearch):
    """Cuts a round of windows, trains them in step, and merges them all."""

    # A window that has used up its grant ends only itself, and a failure comes from the round.
    _endings = "interrupted", "callback"

    def __init__(self, source: ProgramArrays, plan: WindowSettings, max_qubits: int) -> None:
        super().__init__(source, plan, max_qubits)
        self._round_ends, self._cover = math.inf, max(self._sweep, self._windows.num_closed, 1)
        self._device = plan.inner.device(self._job_log, self._rng, self._wait_left)

    def _pace(self) -> tuple[int, float]:
        return max(2 * self._sweep, 10), max(3 * self._sweep, min(5 * self._sweep, 10))

    def _wait_left(self) -> float:
        return min(self._limits.seconds_left(), self._round_ends - self._limits.seconds)

    @cached_property
    def _shared(self) -> Shared:
        return self._device.shared(min(self._cover, TUNING.round_windows[1]), self._windows.width)

    @cached_property
    def _schedule(self) -> RoundPlanner:
        """A full window, alone and without caps, is the measure of all."""
        settings, lane = self._plan.inner, self._shared.lanes[0][0]
        lane.job_log = JobLog(is_timed=True)
        run = self._full_window(lane)
        effort, given = run.effort, settings.shots or lane.default_shots
        shots = given or max(effort.shots // 4, min(effort.shots, TUNING.device_shots))
        sets = effort.sets_per_job
        jobs = math.ceil((run.plan().jobs or UNLIMITED) / sets) + (sets > 1)
        # Only circuits with equally many parameter sets are joined.
        abreast = self._shared.abreast if sets == 1 and settings.optimizer is None else 1
        return RoundPlanner(self._cover, abreast, jobs, shots, sets, bool(settings.shots))

    def plan(self) -> RunPlan:
        if not self._planned:
            return RunPlan("none", 0, 0, 0, 0, 0)
        device, schedule = self._device, self._schedule
        # Windows that end early leave more to later rounds, so only the caps lower this bound.
        jobs, shots, left = 0.0, 0.0, int(self._planned)
        while left > 0 and (step := schedule.next_round(left, Room())):
            device.check_job(step.shots, schedule.circuits(step.windows))
            each = schedule.circuits(step.windows) * device.billed_shots(step.shots)
            count = step.jobs if step.jobs < UNLIMITED // schedule.sets else math.inf
            jobs, shots, left = jobs + count, shots + count * each, left - step.windows
        widest = schedule.circuits(len(self._shared.lanes)) * device.billed_shots(schedule.shots)
        shots = min(shots, self._job_log.caps().jobs * widest)
        if device.calibration_shots:
            calibrations = 1 if self._shared.calibrates_once else 3 * self._planned
            jobs, shots = jobs + calibrations, shots + calibrations * device.calibration_shots
        one = self._full_window(self._shared.lanes[0][0]).plan()
        return self._limits.bill(replace(one, strategy=self._strategy), jobs, shots)

    def _improve(self) -> str:
        if self._device.is_device and (self._state.pending or self._wants_more()):
            self._limits.warn_of(self.plan())
        reason = super()._improve()
        if reason not in self._endings:
            self._device.close()
        return reason

    def _solve_next(self) -> tuple[list[Solved], BaseException | None]:
        state, job_log = self._state, self._job_log
        self._require_time()
        calibration = 0 if job_log.readout else self._device.calibration_shots
        room = job_log.room().after(int(calibration > 0), calibration)
        left = max(int(self._planned) - state.opened, 0) + len(state.pending)
        state.round = step = state.round or self._schedule.next_round(left, room)
        if step is None:
            raise BudgetExhausted
        while len(state.pending) < step.windows:
            self._open_window()
        # From here, a resumed search asks for the same jobs again, and finds them paid for.
        self._commit()
        state.round = None
        self._round_ends = self._limits.seconds + (self._plan.inner.time_limit or math.inf)
        lanes, tasks = self._shared.lanes[: step.windows], []
        for window, (lane, seat) in zip(state.pending, lanes, strict=False):
            most = step.jobs * self._schedule.sets * step.shots
            lane.job_log = seat.job_log = JobLog(most, step.jobs, is_timed=True)
            tasks.append(partial(self._job(window, step.shots), device=lane))
        return run_in_step(self._shared.sampler, [seat for _, seat in lanes], tasks)
