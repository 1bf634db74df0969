"""The main loop: a first answer, then window after window."""

import copy
import math
import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from qiskit_optimization import QuadraticProgram

from qiskit_mbo._types import Floats, no_deadline
from qiskit_mbo.algorithms.cycling import reporting
from qiskit_mbo.algorithms.cycling.planning import within_caps
from qiskit_mbo.algorithms.cycling.run import Run
from qiskit_mbo.algorithms.decomposition import workers
from qiskit_mbo.algorithms.decomposition.neighborhoods import Neighborhoods
from qiskit_mbo.algorithms.decomposition.plan import TUNING, WindowSettings, is_simulated
from qiskit_mbo.algorithms.decomposition.state import Window, WindowState, judged
from qiskit_mbo.algorithms.heuristics.local_search import LocalSearch
from qiskit_mbo.algorithms.heuristics.schedule import Schedule, TimedSchedule
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.results.records import (
    Contribution,
    Details,
    HistoryEntry,
    RunPlan,
    Strategy,
)
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.algorithms.search.checkpoint import (
    Checkpoint,
    CheckpointFile,
    folds_in,
    stored_settings,
)
from qiskit_mbo.algorithms.search.effort import choose_strategy, either
from qiskit_mbo.algorithms.search.limits import STOP_REASONS, Limits, OutOfTime, stop_reason
from qiskit_mbo.algorithms.search.settings import Settings, generator
from qiskit_mbo.algorithms.search.state import Pool
from qiskit_mbo.converters.penalties import check_penalty
from qiskit_mbo.converters.reduction import reduce_program
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.evaluation import Evaluator, with_best_continuous
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.device import Device

_ENDS_SEARCH = ("budget", "sampler_failed", "interrupted", "callback")


class WindowSearch:
    """One decomposition.

    Windows are merged in the order in which they were cut, and a new one is cut after each
    merge. So the result depends on how many are out at once, but not on who finishes first.
    """

    _is_paid = False

    def __init__(self, plan: WindowSettings, source: ProgramArrays, max_qubits: int) -> None:
        settings, stored = plan.settings or Settings(), stored_settings(plan.checkpoint)
        check_penalty(settings.penalty, set(source.row_names))
        self._plan, self._job_log, self._pool = plan, settings.job_log(), Pool()
        self._limits = Limits(plan.time_limit, self._job_log)
        self._reduction = reduction = reduce_program(
            source,
            decide=plan.presolve,
            substitute=True,
            count_alike=plan.presolve,
            folds=folds_in(stored),
            seconds_left=no_deadline if stored else self._limits.seconds_left,
        )
        self._arrays = arrays = reduction.arrays
        self._rng = generator(plan.seed)
        self._workers = 1 if plan.is_serial else plan.workers or _cpu_count()
        self._windows = Neighborhoods(arrays, max_qubits, self._workers if plan.executor else 1)
        is_open = self._windows.num_open_bits > 0 and not arrays.functions
        self._searches_whole = plan.local_search and is_open
        # On a device, a resumed search must ask for the same jobs, so the clock may not steer it.
        self._is_timed = self._searches_whole and bool(plan.time_limit) and not self._is_paid
        scale = np.clip(reduction.num_bits / 500, 1, 4 if self._is_timed else 40)
        self._turn_work = TUNING.turn_work[self._is_timed] * float(scale)
        self._set_pace(math.ceil(self._windows.num_open_bits / max_qubits))
        self._checkpoint = Checkpoint()
        if plan.checkpoint is not None:
            parts = reduction.source, self._identity(max_qubits), self._rng, self._job_log
            self._checkpoint = CheckpointFile(plan.checkpoint, *parts, is_paid=self._is_paid)
        self.progress = WindowState(judged(arrays, arrays.resting_point()))

    def _identity(self, max_qubits: int) -> dict[str, object]:
        """What must be the same for a checkpoint to resume."""
        plan, stored = self._plan, stored_settings(self._plan.checkpoint)
        identity: dict[str, object] = {
            "max_qubits": max_qubits,
            "variables": self._arrays.num_variables,
            "seed": None if isinstance(plan.seed, np.random.Generator) else plan.seed,
            "folds": folds_in(stored),
        }
        # Older checkpoints do not say how their windows were solved.
        if stored is None or "optimizer" in stored:
            identity["optimizer"] = "" if plan.settings else type(plan.inner).__name__
            if settings := plan.settings:
                identity["ansatz"] = settings.family
                identity |= {name: getattr(settings, name) for name in ("shots", "alpha", "reps")}
        return identity

    def _set_pace(self, sweep: int) -> None:
        """How many windows are out at once, how many there may be, and how many in vain."""
        plan = self._plan
        self._depth = 1 if plan.is_serial else TUNING.windows_per_worker * max(self._workers, 2)
        is_frugal = plan.is_serial and not (plan.settings and is_simulated(plan.settings))
        sweeps = TUNING.frugal_sweeps if is_frugal else TUNING.sweeps
        patience, most = (count * (sweep if is_frugal else max(sweep, 4)) for count in sweeps)
        if self._searches_whole:
            patience, most = map(min, (patience, most), TUNING.most_windows)
        self._patience = max(patience, 10) * (8 if plan.time_limit and not is_frugal else 1)
        self._planned = self._windows.num_closed + (
            sweep and (math.inf if plan.time_limit else most)
        )

    def plan(self) -> RunPlan:
        """The circuit of a full window, and what all windows together may use."""
        if self._plan.settings is None:
            raise InputError("dry_run needs SlackCyclingOptimizer as the inner optimizer.")
        closed = self._windows.num_closed
        windows = (closed, True), (self._planned - closed, False)
        plans = [(n, self._full_window(is_closed=kind).plan()) for n, kind in windows if n]
        jobs = sum(count * either(one.jobs, math.inf) for count, one in plans)
        shots = sum(count * either(one.shots, math.inf) for count, one in plans)
        return self._capped(plans[-1][1] if plans else RunPlan("none", 0, 0, 0, 0, 0), jobs, shots)

    def _capped(self, one: RunPlan, jobs: float, shots: float) -> RunPlan:
        most_jobs, most_shots, seconds = within_caps(self._job_log, jobs, shots)
        one = replace(one, jobs=most_jobs, shots=most_shots, qpu_seconds=seconds)
        return replace(one, strategy=self._strategy)

    def _full_window(self, device: Device | None = None, *, is_closed: bool = False) -> Run:
        arrays, point = self._arrays, self._arrays.resting_point()
        free = self._windows.near(np.flatnonzero(arrays.integral), point, generator(0))
        assert self._plan.settings is not None
        window = arrays.restrict(free, point)
        settings = workers.window_settings(self._plan.settings, window, is_closed)
        return Run(window, replace(settings, presolve=False, penalty=None), device)

    def execute(self, start: Floats | None) -> Self:
        """Search until something stops it."""
        stored = self._checkpoint.load(WindowState)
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
            if self._is_timed:
                self._heuristics.finish()
                for found in self._heuristics.finds():
                    self._offer(*found)
        if reason != "interrupted":
            point, clock = self.progress.answer.point, self._limits.seconds_left
            self._offer(with_best_continuous(self._arrays, point, clock), "windows")
        self._stop_reason = reason
        return self

    def result(self, program: QuadraticProgram) -> MixedBinaryResult:
        progress, job_log, reduction = self.progress, self._job_log, self._reduction
        source, kept = reduction.source, progress.kept_constraints
        details = Details(
            num_qubits=progress.num_qubits,
            shots_used=job_log.shots,
            jobs_used=job_log.jobs,
            qpu_seconds=job_log.qpu_seconds,
            job_ids=job_log.job_ids,
            sampler=job_log.origin if self._is_paid and job_log.jobs else progress.sampler,
            stop_reason=self._stop_reason,
            found_by=progress.found_by,
            contributions=progress.contributions,
            history=progress.history,
            seconds=self._limits.seconds,
            kept_constraints=[name for name in source.row_names if name in kept],
            strategy=self._strategy,
        )
        x = reduction.restore(progress.answer.point[:, None])[:, 0]
        pool = partial(reporting.pool, self._pool.strings, self._arrays, reduction.restore, source)
        return reporting.build_result(program, source, x, details, make_pool=pool)

    @property
    def _strategy(self) -> Strategy:
        plan, settings = self._plan, self._plan.settings or Settings(presolve=self._plan.presolve)
        whole = choose_strategy(settings, self._arrays, settings.family, by_default=True)
        on = [name for name in whole.heuristics if self._searches_whole or name == "presolve"]
        reason = f"The bits are solved in windows of at most {self._windows.width:,}."
        between = ["Heuristics search the whole model between windows."] * self._searches_whole
        on += ["greedy_start"] * plan.greedy_start
        return Strategy(
            whole.circuit if plan.settings else "none", (*on,), "windows", (reason, *between)
        )

    def _offer(self, point: Floats, source: str) -> bool:
        answer = judged(self._arrays, point)
        bits = answer.point[: self._reduction.num_bits, None].astype(np.uint8)
        self._pool.offer(bits, np.array([answer.cost]), np.array([answer.violation]))
        return self.progress.offer(answer, source)

    @cached_property
    def _heuristics(self) -> Schedule:
        """They search all variables at once, since good moves reach further than a window does."""
        arrays, clock = self._arrays, self._limits.seconds_left
        anneals = not arrays.integral.all() and Evaluator(arrays, clock).can_anneal
        space = SearchSpace(self._reduction, clock, anneals=anneals)
        kind = TimedSchedule if self._is_timed else Schedule
        return kind(space, self._strategy.heuristics, self.progress.memory, self._turn_work, clock)

    def _search_whole(self) -> bool:
        point = self.progress.answer.point
        try:
            self._heuristics.run([point], point, self._turn_work, self._rng)
        finally:
            gains = [self._offer(*found) for found in self._heuristics.finds()]
        return any(gains)

    def _begin(self, start: Floats | None) -> None:
        plan, progress, reduction = self._plan, self.progress, self._reduction
        arrays, resting = self._arrays, self._arrays.resting_point()
        if plan.presolve:
            before = judged(reduction.source, reduction.source.resting_point())
            comparable = not (before.violation or progress.answer.violation)
            gain = max(0.0, before.cost - progress.answer.cost) if comparable else 0.0
            saved = reduction.qubits_saved
            progress.contributions["presolve"] = Contribution(int(gain > 0), gain, saved)
        if start is not None:
            self._offer(reduction.project(start), "initial_solution")
        if plan.greedy_start:
            progress.contributions["greedy_start"] = Contribution()
            wanted = np.where(arrays.integral, arrays.costs[: len(resting)] < 0, resting)
            search, clock = LocalSearch(arrays, until_feasible=True), self._limits.seconds_left
            # A first answer is worth half a second past the limit.
            point = search.search(
                wanted, 1e-5 * len(wanted) + 0.01, self._rng, lambda: clock() + 0.5
            )
            self._offer(point, "greedy_start")
            self._offer(with_best_continuous(arrays, point, clock), "greedy_start")
        if plan.local_search:
            progress.contributions["local_search"] = Contribution()
        progress.contributions["windows"] = Contribution()
        if self._searches_whole:
            self._search_whole()

    def _improve(self) -> str:
        progress, plan = self.progress, self._plan
        # The heuristics keep two cores busy by themselves.
        is_busy = self._searches_whole and self._workers <= 2
        is_small = self._reduction.num_bits < TUNING.bits_for_workers
        count, lost = 1 if (is_small or is_busy) and not plan.workers else self._workers, 0
        pool = workers.WindowPool(None if plan.is_serial else plan.executor, count)
        try:
            while True:
                while len(progress.pending) < self._depth and self._wants_more():
                    self._open_window()
                if not progress.pending:
                    return self._ending()
                if self._limits.jobs_left(1) < 1:
                    return "budget"
                for window in progress.pending[len(pool.jobs) :]:
                    pool.submit(self._job(window))
                try:
                    (values, run), lost = pool.collect(self._seconds_left()), 0
                except workers.ClusterLost as error:
                    pool.close()
                    self._rest(force=True)
                    message = f"{error}, so the search goes on on this computer."
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                    pool = workers.WindowPool(None, 1 if is_small else min(count, _cpu_count()))
                    continue
                except workers.WorkerLost as error:
                    if (lost := lost + 1) <= TUNING.most_lost:
                        continue
                    message = f"The workers failed, so the result is the best so far. {error}"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                    return "workers_failed"
                self._job_log.add(run.jobs_used, run.shots_used, run.qpu_seconds)
                self._job_log.job_ids += run.job_ids
                goes_on = run.stop_reason not in _ENDS_SEARCH
                self._merge(values, run, improves=goes_on)
                # A window that was cut short is solved again, in full, when the search resumes.
                if goes_on:
                    self._rest(force=bool(run.job_ids))
                if plan.callback:
                    plan.callback(progress.history[-1])
                if not goes_on:
                    return run.stop_reason
        finally:
            pool.close()

    def _open_window(self) -> None:
        progress = self.progress
        window = self._windows.make(progress.opened, progress.answer.point, self._rng)
        progress.pending.append(window)
        progress.opened += 1

    def _ending(self) -> str:
        is_capped = self._windows.num_closed < self._planned <= self.progress.opened
        return "maxiter" if is_capped else "converged"

    def _wants_more(self) -> bool:
        progress = self.progress
        return progress.opened < self._planned and progress.fruitless < self._patience

    def _seconds_left(self) -> float:
        if (left := self._limits.seconds_left()) <= 0:
            raise OutOfTime
        return left

    def _job(self, window: Window, shots: int | None = None) -> partial[workers.Solved]:
        inner, job_log = self._plan.inner, self._job_log
        if isinstance(inner, Settings):
            seconds = min(self._seconds_left(), inner.time_limit or math.inf)
            inner = replace(
                inner,
                seed=window.seed,
                shots=shots or inner.shots,
                time_limit=None if seconds == math.inf else seconds,
                max_shots=job_log.max_shots and max(1, job_log.max_shots - job_log.shots),
                max_jobs=job_log.max_jobs and max(1, job_log.max_jobs - job_log.jobs),
            )
        arrays, start = self._windows.cut(window), window.base[window.variables]
        return partial(workers.solve_window, inner, arrays, start, window.is_closed)

    def _merge(self, values: Floats, outcome: Details, *, improves: bool) -> None:
        """Other windows may have used the same room meanwhile, so every row is checked again."""
        progress = self.progress
        window, before = progress.pending.pop(0), progress.answer
        free, point = np.array(window.variables), before.point.copy()
        point[free] = np.where(values != window.base[free], values, point[free])
        improved = self._offer(point, "windows")
        if improved and outcome.found_by and not progress.answer.violation:
            progress.credit(f"windows/{outcome.found_by}", before, progress.answer)
        is_due = (len(progress.history) + 1) % TUNING.windows_per_turn == 0
        if improves and is_due and self._searches_whole:
            improved |= self._search_whole()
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
            parts = {name: copy.copy(part) for name, part in vars(self.progress).items()}
            parts["memory"] = copy.deepcopy(self.progress.memory)
            self._checkpoint.commit(WindowState(**parts), force=force)


def _cpu_count() -> int:
    from loky import cpu_count

    return int(cpu_count())
