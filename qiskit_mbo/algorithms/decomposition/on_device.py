"""The search on a device, whose jobs are all submitted by this process under one job log."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

from qiskit_mbo.algorithms.cycling.planning import warn_of
from qiskit_mbo.algorithms.decomposition.plan import TUNING
from qiskit_mbo.algorithms.decomposition.search import WindowSearch
from qiskit_mbo.algorithms.decomposition.state import Round
from qiskit_mbo.algorithms.decomposition.workers import Solved
from qiskit_mbo.algorithms.results.records import RunPlan
from qiskit_mbo.algorithms.search.effort import UNLIMITED, fitted
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.sampling.devices.device import Device, Shared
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

    _is_paid = True

    def _set_pace(self, sweep: int) -> None:
        grown = max(3 * sweep, min(5 * sweep, 10))
        self._sweep = max(sweep, self._windows.num_closed, 1)
        self._planned, self._patience = self._windows.num_closed + grown, max(2 * sweep, 10)
        self._round_ends = math.inf
        self._job_log.is_timed = not self._device.is_builtin

    @property
    def _settings(self) -> Settings:
        assert self._plan.settings is not None
        return self._plan.settings

    @cached_property
    def _device(self) -> Device:
        return self._settings.device(self._job_log, self._rng, self._wait_left)

    def _wait_left(self) -> float:
        limits = self._limits
        return min(limits.seconds_left(), self._round_ends - limits.seconds)

    @cached_property
    def _shared(self) -> Shared:
        return self._device.shared(min(self._sweep, TUNING.round_windows[1]), self._windows.width)

    @cached_property
    def _schedule(self) -> RoundPlanner:
        """A full window, alone and without caps, is the measure of all."""
        settings, lane = self._settings, self._shared.lanes[0][0]
        lane.job_log = JobLog(is_timed=True)
        run = self._full_window(lane)
        effort, given = run.effort, settings.shots or lane.default_shots
        shots = given or max(effort.shots // 4, min(effort.shots, TUNING.device_shots))
        jobs = math.ceil((run.plan().jobs or UNLIMITED) / effort.sets_per_job) + (
            effort.sets_per_job > 1
        )
        # Only circuits with equally many parameter sets are joined.
        is_even = effort.sets_per_job == 1 and settings.optimizer is None
        abreast = self._shared.abreast if is_even else 1
        return RoundPlanner(
            self._sweep, abreast, jobs, shots, effort.sets_per_job, bool(settings.shots)
        )

    def _calibration(self) -> tuple[int, int]:
        """The job and shots of the calibration, if it is still to come."""
        shots = 0 if self._job_log.readout else self._device.calibration_shots
        return int(shots > 0), shots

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
        if self._job_log.max_jobs:
            widest = schedule.circuits(len(self._shared.lanes))
            shots = min(
                shots, self._job_log.max_jobs * widest * device.billed_shots(schedule.shots)
            )
        if device.calibration_shots:
            calibrations = 1 if self._shared.calibrates_once else 3 * self._planned
            jobs, shots = jobs + calibrations, shots + calibrations * device.calibration_shots
        return self._capped(self._full_window(self._shared.lanes[0][0]).plan(), jobs, shots)

    def _improve(self) -> str:
        progress, reason = self.progress, ""
        if self._device.is_device and (progress.pending or self._wants_more()):
            warn_of(self.plan(), self._settings)
        while progress.pending or self._wants_more():
            self._seconds_left()
            if progress.round is None:
                room = self._job_log.room().after(*self._calibration())
                left = max(int(self._planned) - progress.opened, 0) + len(progress.pending)
                progress.round = self._schedule.next_round(left, room)
            if progress.round is None:
                return "budget"
            while len(progress.pending) < progress.round.windows:
                self._open_window()
            # From here, a resumed search asks for the same jobs again, and finds them paid for.
            self._rest(force=True)
            outcomes, failure = self._solve(progress.round)
            ended = {details.stop_reason for _, details in outcomes} & {"interrupted", "callback"}
            progress.round, reason = None, max(ended, default="")
            for outcome in outcomes:
                self._merge(*outcome, improves=not (reason or failure))
            # A round that was cut short is solved again, unless there is nothing to pay with.
            if not reason and isinstance(failure, BudgetExhausted | None):
                self._rest(force=True)
            if failure:
                raise failure
            if self._plan.callback:
                for entry in progress.history[-len(outcomes) :]:
                    self._plan.callback(entry)
            if reason:
                return reason
        self._device.close()
        return self._ending()

    def _solve(self, step: Round) -> tuple[list[Solved], BaseException | None]:
        limit = self._settings.time_limit or math.inf
        self._round_ends = self._limits.seconds + limit
        lanes, tasks = self._shared.lanes[: step.windows], []
        for window, (lane, seat) in zip(self.progress.pending, lanes, strict=False):
            most = step.jobs * self._schedule.sets * step.shots
            lane.job_log = seat.job_log = JobLog(most, step.jobs, is_timed=True)
            tasks.append(partial(self._job(window, step.shots), device=lane))
        return run_in_step(self._shared.sampler, [seat for _, seat in lanes], tasks)
