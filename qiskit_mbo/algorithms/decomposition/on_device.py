"""The search on a device, whose jobs are all submitted by this process under one ledger."""

import math
from dataclasses import replace
from functools import cached_property, partial

from qiskit_mbo.algorithms.cycling.planning import within_caps
from qiskit_mbo.algorithms.decomposition.rounds import MOST_WINDOWS, Round, Schedule
from qiskit_mbo.algorithms.decomposition.search import Search
from qiskit_mbo.algorithms.decomposition.worker import Outcome, solve_window
from qiskit_mbo.algorithms.results.records import RunPlan
from qiskit_mbo.algorithms.search.effort import UNLIMITED
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.sampling.devices.device import Device, Shared
from qiskit_mbo.sampling.devices.ledger import BudgetExhausted, Ledger, Room
from qiskit_mbo.sampling.devices.sharing.turns import run_in_step

_SWEEPS = 3
_LEAST_WINDOWS = 10
# A window of the built-in trainer gets a part of a whole problem's shots, as others follow it.
_SHOTS_DIVISOR = 4
_LEAST_SHOTS = 1024


class DeviceSearch(Search):
    """Cuts a round of windows, trains them in step, and merges them all."""

    _is_paid = True

    def _set_pace(self, sweep: int) -> None:
        grown = max(_SWEEPS * sweep, min(5 * sweep, _LEAST_WINDOWS))
        self._sweep = max(sweep, self._maker.num_closed, 1)
        self._planned, self._patience = self._maker.num_closed + grown, max(2 * sweep, 10)
        self._round_ends = math.inf
        self._ledger.is_timed = not self._device.is_builtin

    @property
    def _settings(self) -> Settings:
        assert self._plan.settings is not None
        return self._plan.settings

    @cached_property
    def _device(self) -> Device:
        return self._settings.device(self._ledger, self._rng, self._wait_left)

    def _wait_left(self) -> float:
        limits = self._limits
        return min(limits.seconds_left(), self._round_ends - limits.seconds)

    @cached_property
    def _shared(self) -> Shared:
        return self._device.shared(min(self._sweep, MOST_WINDOWS), self._maker.width)

    @cached_property
    def _schedule(self) -> Schedule:
        """A full window, alone and without caps, is the measure of all."""
        settings, lane = self._settings, self._shared.lanes[0][0]
        lane.ledger = Ledger(is_timed=True)
        run = self._full_window(lane)
        effort, given = run.effort, settings.shots or lane.default_shots
        shots = given or max(effort.shots // _SHOTS_DIVISOR, min(effort.shots, _LEAST_SHOTS))
        jobs = math.ceil((run.plan().jobs or UNLIMITED) / effort.sets_per_job) + (
            effort.sets_per_job > 1
        )
        # Only circuits with equally many parameter sets are joined.
        is_even = effort.sets_per_job == 1 and settings.optimizer is None
        abreast = self._shared.abreast if is_even else 1
        return Schedule(
            self._sweep, abreast, jobs, shots, effort.sets_per_job, bool(settings.shots)
        )

    def _calibration(self) -> tuple[int, int]:
        """The job and shots of the calibration, if it is still to come."""
        shots = 0 if self._ledger.readout else self._device.calibration_shots
        return int(shots > 0), shots

    def plan(self) -> RunPlan:
        if not self._planned:
            return RunPlan("none", 0, 0, 0, 0, 0)
        device, schedule = self._device, self._schedule
        # Windows that end early leave more to later rounds, so only the caps lower this bound.
        jobs, shots, left = 0.0, 0.0, int(self._planned)
        while left > 0 and (step := schedule.next_round(left, Room())):
            each = schedule.circuits(step.windows) * device.billed_shots(step.shots)
            count = step.jobs if step.jobs < UNLIMITED // schedule.sets else math.inf
            jobs, shots, left = jobs + count, shots + count * each, left - step.windows
        if self._ledger.max_jobs:
            widest = schedule.circuits(len(self._shared.lanes))
            shots = min(shots, self._ledger.max_jobs * widest * device.billed_shots(schedule.shots))
        if device.calibration_shots:
            calibrations = 1 if self._shared.calibrates_once else 3 * self._planned
            jobs, shots = jobs + calibrations, shots + calibrations * device.calibration_shots
        bounds = within_caps(self._ledger, jobs, shots)
        one = self._full_window(self._shared.lanes[0][0]).plan()
        return replace(one, jobs=bounds[0], shots=bounds[1], qpu_seconds=bounds[2])

    def _improve(self) -> str:
        progress, reason = self.progress, ""
        while progress.pending or self._wants_more():
            self._seconds_left()
            if progress.round is None:
                room = self._ledger.room().after(*self._calibration())
                left = max(int(self._planned) - progress.opened, 0) + len(progress.pending)
                progress.round = self._schedule.next_round(left, room)
            if progress.round is None:
                return "budget"
            while len(progress.pending) < progress.round.windows:
                self._open_window()
            # From here, a resumed search asks for the same jobs again, and finds them paid for.
            self._rest(force=True)
            outcomes, failure = self._solve(progress.round)
            ended = [
                o.stop_reason for o in outcomes if o.stop_reason in ("interrupted", "callback")
            ]
            progress.round, reason = None, next(iter(ended), "")
            for outcome in outcomes:
                self._merge(outcome)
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

    def _solve(self, step: Round) -> tuple[list[Outcome], BaseException | None]:
        limit = self._settings.time_limit or math.inf
        self._round_ends = self._limits.seconds + limit
        lanes, tasks = self._shared.lanes[: step.windows], []
        for window, (lane, seat) in zip(self.progress.pending, lanes, strict=False):
            most = step.jobs * self._schedule.sets * step.shots
            lane.ledger = seat.ledger = Ledger(most, step.jobs, is_timed=True)
            settings = replace(self._settings_for(window), shots=step.shots)
            tasks.append(partial(solve_window, settings, *self._task(window), device=lane))
        return run_in_step(self._shared.sampler, [seat for _, seat in lanes], tasks)
