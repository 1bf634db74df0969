"""The main loop: a first answer, then window after window."""

import math
import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.aids.warm_start import WarmStart, no_suggestion
from qiskit_mbo.algorithms.cycling.planning import within_caps
from qiskit_mbo.algorithms.cycling.run import Run
from qiskit_mbo.algorithms.decomposition.cutting.growth import Grower
from qiskit_mbo.algorithms.decomposition.cutting.windows import WindowMaker
from qiskit_mbo.algorithms.decomposition.plan import Plan
from qiskit_mbo.algorithms.decomposition.pool import (
    WINDOWS_PER_WORKER,
    Pool,
    SchedulerLost,
    Ticket,
    WorkerLost,
)
from qiskit_mbo.algorithms.decomposition.start import greedy_starts, locally_improved
from qiskit_mbo.algorithms.decomposition.state import Answer, Progress, Window
from qiskit_mbo.algorithms.decomposition.whole import WholeSearch
from qiskit_mbo.algorithms.decomposition.worker import Outcome, is_simulated, window_settings
from qiskit_mbo.algorithms.results.records import Contribution, HistoryEntry, RunPlan
from qiskit_mbo.algorithms.search.checkpoint import (
    Checkpoint,
    CheckpointFile,
    folds_in,
    stored_settings,
)
from qiskit_mbo.algorithms.search.effort import either
from qiskit_mbo.algorithms.search.limits import STOP_REASONS, Limits, OutOfTime, stop_reason
from qiskit_mbo.algorithms.search.settings import Settings, generator
from qiskit_mbo.converters.reduction import Reduction
from qiskit_mbo.problems.evaluation import with_best_continuous
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.ledger import Ledger

# In sweeps, each of which has enough windows to cover the problem once.
_PATIENCE = 20
_PATIENCE_WITH_TIME_LIMIT = 80
_MOST_SWEEPS = 100
_LEAST_SWEEP = 4
_FRUGAL_SWEEPS = (2, 5)
# Without a time limit, large problems get fewer sweeps: this many windows, within these bounds.
_USUAL_SWEEPS = 15
_WINDOWS = (3_000, 15_000)
# Below this, starting other processes takes longer than it saves.
_LEAST_BITS_FOR_WORKERS = 400
_WINDOWS_APART = 8
_MOST_LOST_IN_A_ROW = 8
_ENDS_SEARCH = ("budget", "sampler_failed", "interrupted", "callback")


class Search:
    """One decomposition.

    Windows are merged in the order in which they were cut, and a new one is cut after each
    merge. So the result depends on how many are out at once, but not on who finishes first.
    """

    _is_paid = False

    def __init__(
        self, plan: Plan, reduction: Reduction, max_qubits: int, limits: Limits, ledger: Ledger
    ) -> None:
        self._plan, self._reduction, self._limits, self._ledger = plan, reduction, limits, ledger
        self._arrays = arrays = reduction.arrays
        self._rng = generator(plan.seed)
        self._workers = 1 if plan.is_serial else plan.workers or _cpu_count()
        warms = plan.settings is not None and plan.settings.warm_start is not False
        suggest = WarmStart(arrays, limits.seconds_left) if warms else no_suggestion
        copies = 1 if plan.executor is None else self._workers
        self._maker, self._max_qubits = WindowMaker(arrays, max_qubits, copies, suggest), max_qubits
        self._set_pace(math.ceil(self._maker.num_open_bits / max_qubits))
        self._checkpoint = Checkpoint()
        if plan.checkpoint is not None:
            seed = None if isinstance(plan.seed, np.random.Generator) else plan.seed
            identity = {"max_qubits": max_qubits, "variables": arrays.num_variables, "seed": seed}
            identity["folds"] = folds_in(stored_settings(plan.checkpoint))
            parts = reduction.source, identity, self._rng, ledger
            self._checkpoint = CheckpointFile(plan.checkpoint, *parts, is_paid=self._is_paid)
        self.progress = Progress(Answer.at(arrays, arrays.resting_point()))

    def _set_pace(self, sweep: int) -> None:
        """How many windows are out at once, how many there may be, and how many in vain."""
        plan, workers, max_qubits = self._plan, self._workers, self._max_qubits
        self._depth = 1 if plan.is_serial else WINDOWS_PER_WORKER * max(workers, 2)
        if self._maker.is_coupled and not (plan.workers or plan.executor):
            # Each of these windows anneals on two cores, and is soon out of date.
            is_wide = self._maker.num_open_bits > _WINDOWS_APART * max_qubits
            self._depth = workers = max(1, workers // 2) if is_wide else 1
        self._workers = workers
        patience, sweeps = _PATIENCE_WITH_TIME_LIMIT if plan.time_limit else _PATIENCE, _MOST_SWEEPS
        if plan.is_serial and not (plan.settings and is_simulated(plan.settings)):
            patience, sweeps = _FRUGAL_SWEEPS
        elif self._maker.is_coupled:
            patience, sweeps = (patience // 4, sweeps // 4)
        elif sweep:
            sweep = max(sweep, _LEAST_SWEEP)
        grown = min(sweeps * sweep, max(int(np.clip(_USUAL_SWEEPS * sweep, *_WINDOWS)), sweep))
        self._patience = max(patience * sweep, 10)
        self._planned = self._maker.num_closed + (math.inf if plan.time_limit and sweep else grown)

    def plan(self) -> RunPlan:
        """The circuit of a full window, and what all windows together may use."""
        assert self._plan.settings is not None
        windows = (self._maker.num_closed, True), (self._planned - self._maker.num_closed, False)
        plans = [(n, self._full_window(is_closed=kind).plan()) for n, kind in windows if n]
        jobs = sum(count * either(one.jobs, math.inf) for count, one in plans)
        shots = sum(count * either(one.shots, math.inf) for count, one in plans)
        bounds = within_caps(self._ledger, jobs, shots)
        one = plans[-1][1] if plans else RunPlan("none", 0, 0, 0, 0, 0)
        return replace(one, jobs=bounds[0], shots=bounds[1], qpu_seconds=bounds[2])

    def _full_window(self, device: Device | None = None, *, is_closed: bool = False) -> Run:
        arrays, point = self._arrays, self._arrays.resting_point()
        free = Grower(arrays, arrays.integral).grow(point, self._maker.width, generator(0))
        assert self._plan.settings is not None
        window = arrays.restrict(free, point)
        settings = window_settings(self._plan.settings, window, is_closed)
        return Run(window, replace(settings, presolve=False, penalty=None), device)

    def run(self, start: Floats | None) -> str:
        """Search until something stops it, and say what did."""
        stored = self._checkpoint.load(Progress)
        try:
            if stored:
                self.progress = stored
            else:
                self._begin(start)
            self._rest(force=True)
            reason = self._improve()
        except tuple(STOP_REASONS) as error:
            reason = stop_reason(error)
        finally:
            self._checkpoint.save()
        if reason != "interrupted":
            self._offer(
                with_best_continuous(
                    self._arrays, self.progress.answer.point, self._limits.seconds_left
                ),
                "windows",
            )
        return reason

    def _offer(self, point: Floats, source: str) -> None:
        self.progress.offer(Answer.at(self._arrays, point), source)

    def _anneal(self, turn: int) -> bool:
        if not (self._plan.local_search and self._maker.num_open_bits and self._whole.applies):
            return False
        point = self._whole.annealed(self.progress.answer.point, turn, self._rng)
        return self.progress.offer(Answer.at(self._arrays, point), "local_search")

    @cached_property
    def _whole(self) -> WholeSearch:
        is_coupled = self._maker.is_coupled
        return WholeSearch(self._arrays, self._limits.seconds_left, is_coupled=is_coupled)

    def _begin(self, start: Floats | None) -> None:
        plan, progress, reduction = self._plan, self.progress, self._reduction
        if plan.presolve:
            before = Answer.at(reduction.source, reduction.source.resting_point())
            comparable = not (before.violation or progress.answer.violation)
            gain = max(0.0, before.cost - progress.answer.cost) if comparable else 0.0
            progress.contributions["presolve"] = Contribution(
                int(gain > 0), gain, reduction.qubits_saved
            )
        if start is not None:
            self._offer(reduction.project(start), "initial_solution")
        if plan.greedy_start:
            progress.contributions["greedy_start"] = Contribution()
            for tried, point in enumerate(
                greedy_starts(self._arrays, self._limits.seconds_left), 1
            ):
                self._offer(point, "greedy_start")
                if tried % 2 == 0 and self._arrays.is_feasible(point):
                    break
        if plan.local_search:
            progress.contributions["local_search"] = Contribution()
            if not progress.answer.violation:
                self._offer(locally_improved(self._arrays, progress.answer.point), "local_search")
            self._anneal(1)
        progress.contributions["windows"] = Contribution()

    def _improve(self) -> str:
        progress, plan = self.progress, self._plan
        is_small = self._reduction.num_bits < _LEAST_BITS_FOR_WORKERS and not plan.workers
        pool = Pool(None if plan.is_serial else plan.executor, 1 if is_small else self._workers)
        tickets: list[Ticket] = []
        lost = 0
        try:
            while True:
                while len(progress.pending) < self._depth and self._wants_more():
                    self._open_window()
                if not progress.pending:
                    return self._ending()
                if self._limits.jobs_left(1) < 1:
                    return "budget"
                tickets += [
                    self._submit(pool, window) for window in progress.pending[len(tickets) :]
                ]
                try:
                    outcome = pool.collect(tickets[0], self._seconds_left())
                except SchedulerLost:
                    message = "The Dask scheduler is lost, so the search goes on on this computer."
                    self._rest(force=True)
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                    pool = Pool(None, 1 if is_small else min(self._workers, _cpu_count()))
                    tickets = []
                    continue
                except WorkerLost as error:
                    if (lost := lost + 1) > _MOST_LOST_IN_A_ROW:
                        message = f"The workers failed, so the result is the best so far. {error}"
                        warnings.warn(message, RuntimeWarning, stacklevel=2)
                        return "workers_failed"
                    tickets[0] = self._submit(pool, progress.pending[0])
                    continue
                del tickets[0]
                lost = 0
                self._ledger.add(outcome.jobs, outcome.shots, outcome.qpu_seconds)
                self._ledger.job_ids += outcome.job_ids
                self._merge(outcome)
                # A window that was cut short is solved again, in full, when the search resumes.
                if outcome.stop_reason not in _ENDS_SEARCH:
                    self._rest(force=bool(outcome.job_ids))
                if plan.callback:
                    plan.callback(progress.history[-1])
                if outcome.stop_reason in _ENDS_SEARCH:
                    return outcome.stop_reason
        finally:
            pool.close(tickets)

    def _open_window(self) -> None:
        progress = self.progress
        progress.pending.append(self._maker.make(progress.opened, progress.answer.point, self._rng))
        progress.opened += 1

    def _ending(self) -> str:
        is_capped = self._maker.num_closed < self._planned <= self.progress.opened
        return "maxiter" if is_capped else "converged"

    def _wants_more(self) -> bool:
        progress = self.progress
        return progress.opened < self._planned and progress.fruitless < self._patience

    def _seconds_left(self) -> float:
        left = (self._plan.time_limit or math.inf) - self._limits.seconds
        if left <= 0:
            raise OutOfTime
        return left

    def _submit(self, pool: Pool, window: Window) -> Ticket:
        inner = self._settings_for(window) if self._plan.settings else self._plan.inner
        return pool.submit(inner, *self._task(window))

    def _settings_for(self, window: Window) -> Settings:
        settings, ledger = self._plan.settings, self._ledger
        assert settings is not None
        seconds = min(self._seconds_left(), settings.time_limit or math.inf)
        return replace(
            settings,
            seed=window.seed,
            time_limit=None if seconds == math.inf else seconds,
            max_shots=ledger.max_shots and max(1, ledger.max_shots - ledger.shots),
            max_jobs=ledger.max_jobs and max(1, ledger.max_jobs - ledger.jobs),
        )

    def _task(self, window: Window) -> tuple[ProgramArrays, Floats, bool]:
        return self._maker.cut(window), window.base[window.variables], window.is_closed

    def _merge(self, outcome: Outcome) -> None:
        progress = self.progress
        window, before = progress.pending.pop(0), progress.answer
        improved = progress.offer(self._maker.merged(before, window, outcome.values), "windows")
        if improved and outcome.found_by and not progress.answer.violation:
            progress.credit(f"windows/{outcome.found_by}", before, progress.answer)
        if outcome.stop_reason not in _ENDS_SEARCH and len(progress.history) % self._workers == 0:
            improved |= self._anneal(len(progress.history) // self._workers + 2)
        answer, sense = progress.answer, self._arrays.sense
        progress.fruitless = 0 if improved or window.is_closed else progress.fruitless + 1
        progress.kept_constraints |= dict.fromkeys(outcome.kept_constraints, 1)
        if outcome.num_qubits > progress.num_qubits:
            progress.num_qubits, progress.sampler = outcome.num_qubits, outcome.sampler
        number, objective = len(progress.history) + 1, sense * answer.cost + 0.0
        best = None if answer.violation else objective
        progress.history.append(HistoryEntry(number, 1, 1, objective, best, number / self._planned))

    def _rest(self, *, force: bool) -> None:
        if self._plan.checkpoint is not None:
            self._checkpoint.rest(self.progress.copy(), force=force)


def _cpu_count() -> int:
    from loky import cpu_count

    return int(cpu_count())
