"""The main loop: a first answer, then window after window."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._types import Floats, no_deadline
from qiskit_mbo.algorithms.cycling import reporting
from qiskit_mbo.algorithms.cycling.planning import within_caps
from qiskit_mbo.algorithms.cycling.run import Run
from qiskit_mbo.algorithms.decomposition.neighborhoods import Grower, Neighborhoods
from qiskit_mbo.algorithms.decomposition.plan import TUNING, WindowSettings
from qiskit_mbo.algorithms.decomposition.state import Window, WindowAnswer, WindowState
from qiskit_mbo.algorithms.decomposition.window import (
    WindowOutcome,
    is_simulated,
    solve_window,
    window_settings,
)
from qiskit_mbo.algorithms.decomposition.workers import (
    ClusterLost,
    Ticket,
    WindowPool,
    WorkerLost,
    cpu_count,
)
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
        self._plan, self._ledger, self._pool = plan, settings.ledger(), Pool()
        self._limits = Limits(plan.time_limit, self._ledger)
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
        self._workers = 1 if plan.is_serial else plan.workers or cpu_count()
        self._windows = Neighborhoods(arrays, max_qubits, self._workers if plan.executor else 1)
        is_open = self._windows.num_open_bits > 0 and not arrays.functions
        self._searches_whole = plan.local_search and is_open
        # On a device, a resumed search must ask for the same jobs, so the clock may not steer it.
        self._is_timed = self._searches_whole and bool(plan.time_limit) and not self._is_paid
        self._turn_work = TUNING.turn_work[self._is_timed] * min(
            max(1, reduction.num_bits / 500), 4
        )
        self._set_pace(math.ceil(self._windows.num_open_bits / max_qubits))
        self._checkpoint = Checkpoint()
        if plan.checkpoint is not None:
            parts = reduction.source, self._identity(max_qubits), self._rng, self._ledger
            self._checkpoint = CheckpointFile(plan.checkpoint, *parts, is_paid=self._is_paid)
        self.progress = WindowState(WindowAnswer.at(arrays, arrays.resting_point()))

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
        patience, sweeps = TUNING.patience[bool(plan.time_limit)], TUNING.most_sweeps
        if plan.is_serial and not (plan.settings and is_simulated(plan.settings)):
            patience, sweeps = TUNING.frugal_sweeps
        elif not self._windows.is_coupled:
            sweep = sweep and max(sweep, 4)
        usual, fewest, most = TUNING.most_windows
        grown = min(sweeps * sweep, max(min(max(usual * sweep, fewest), most), sweep))
        self._patience = max(patience * sweep, 10)
        self._planned = self._windows.num_closed + (
            math.inf if plan.time_limit and sweep else grown
        )

    def plan(self) -> RunPlan:
        """The circuit of a full window, and what all windows together may use."""
        if self._plan.settings is None:
            raise InputError("dry_run needs SlackCyclingOptimizer as the inner optimizer.")
        windows = (
            (self._windows.num_closed, True),
            (self._planned - self._windows.num_closed, False),
        )
        plans = [(n, self._full_window(is_closed=kind).plan()) for n, kind in windows if n]
        jobs = sum(count * either(one.jobs, math.inf) for count, one in plans)
        shots = sum(count * either(one.shots, math.inf) for count, one in plans)
        return self._capped(plans[-1][1] if plans else RunPlan("none", 0, 0, 0, 0, 0), jobs, shots)

    def _capped(self, one: RunPlan, jobs: float, shots: float) -> RunPlan:
        most_jobs, most_shots, seconds = within_caps(self._ledger, jobs, shots)
        one = replace(one, jobs=most_jobs, shots=most_shots, qpu_seconds=seconds)
        return replace(one, strategy=self._strategy)

    def _full_window(self, device: Device | None = None, *, is_closed: bool = False) -> Run:
        arrays, point = self._arrays, self._arrays.resting_point()
        free = Grower(arrays, arrays.integral).grow(point, self._windows.width, generator(0))
        assert self._plan.settings is not None
        window = arrays.restrict(free, point)
        settings = window_settings(self._plan.settings, window, is_closed)
        return Run(window, replace(settings, presolve=False, penalty=None), device)

    def execute(self, start: Floats | None) -> Self:
        """WindowSearch until something stops it."""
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
        progress, ledger, reduction = self.progress, self._ledger, self._reduction
        source, kept = reduction.source, progress.kept_constraints
        details = Details(
            num_qubits=progress.num_qubits,
            shots_used=ledger.shots,
            jobs_used=ledger.jobs,
            qpu_seconds=ledger.qpu_seconds,
            job_ids=ledger.job_ids,
            sampler=ledger.origin if self._is_paid and ledger.jobs else progress.sampler,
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
        return self._take(WindowAnswer.at(self._arrays, point), source)

    def _take(self, answer: WindowAnswer, source: str) -> bool:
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
            before = WindowAnswer.at(reduction.source, reduction.source.resting_point())
            comparable = not (before.violation or progress.answer.violation)
            gain = max(0.0, before.cost - progress.answer.cost) if comparable else 0.0
            progress.contributions["presolve"] = Contribution(
                int(gain > 0), gain, reduction.qubits_saved
            )
        if start is not None:
            self._offer(reduction.project(start), "initial_solution")
        if plan.greedy_start:
            progress.contributions["greedy_start"] = Contribution()
            wanted = np.where(arrays.integral, arrays.costs[: len(resting)] < 0, resting)
            search, clock = LocalSearch(arrays, until_feasible=True), self._limits.seconds_left
            point = search.search(wanted, 1e-5 * (arrays.rows.nnz + 100), self._rng, clock)
            self._offer(point, "greedy_start")
            self._offer(with_best_continuous(arrays, point, clock), "greedy_start")
        if plan.local_search:
            progress.contributions["local_search"] = Contribution()
        progress.contributions["windows"] = Contribution()
        if self._searches_whole:
            self._search_whole()

    def _improve(self) -> str:
        progress, plan = self.progress, self._plan
        # Timed heuristics keep a second core busy by themselves.
        is_small = self._reduction.num_bits < TUNING.bits_for_workers
        is_small = not plan.workers and (is_small or (self._is_timed and self._workers <= 2))
        pool = WindowPool(
            None if plan.is_serial else plan.executor, 1 if is_small else self._workers
        )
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
                except ClusterLost as error:
                    message = f"{error}, so the search goes on on this computer."
                    pool.close()
                    self._rest(force=True)
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                    pool = WindowPool(None, 1 if is_small else min(self._workers, cpu_count()))
                    tickets = []
                    continue
                except WorkerLost as error:
                    if (lost := lost + 1) > TUNING.most_lost:
                        message = f"The workers failed, so the result is the best so far. {error}"
                        warnings.warn(message, RuntimeWarning, stacklevel=2)
                        return "workers_failed"
                    tickets[0] = self._submit(pool, progress.pending[0])
                    continue
                del tickets[0]
                lost = 0
                self._ledger.add(outcome.jobs, outcome.shots, outcome.qpu_seconds)
                self._ledger.job_ids += outcome.job_ids
                self._merge(outcome, improves=outcome.stop_reason not in _ENDS_SEARCH)
                # A window that was cut short is solved again, in full, when the search resumes.
                if outcome.stop_reason not in _ENDS_SEARCH:
                    self._rest(force=bool(outcome.job_ids))
                if plan.callback:
                    plan.callback(progress.history[-1])
                if outcome.stop_reason in _ENDS_SEARCH:
                    return outcome.stop_reason
        finally:
            pool.close()

    def _open_window(self) -> None:
        progress = self.progress
        progress.pending.append(
            self._windows.make(progress.opened, progress.answer.point, self._rng)
        )
        progress.opened += 1

    def _ending(self) -> str:
        is_capped = self._windows.num_closed < self._planned <= self.progress.opened
        return "maxiter" if is_capped else "converged"

    def _wants_more(self) -> bool:
        progress = self.progress
        return progress.opened < self._planned and progress.fruitless < self._patience

    def _seconds_left(self) -> float:
        left = (self._plan.time_limit or math.inf) - self._limits.seconds
        if left <= 0:
            raise OutOfTime
        return left

    def _submit(self, pool: WindowPool, window: Window) -> Ticket:
        inner = self._settings_for(window) if self._plan.settings else self._plan.inner
        return pool.submit(self._job(window, inner))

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

    def _job(
        self, window: Window, inner: Settings | OptimizationAlgorithm
    ) -> Callable[[], WindowOutcome]:
        start = window.base[window.variables]
        return partial(solve_window, inner, self._windows.cut(window), start, window.is_closed)

    def _merge(self, outcome: WindowOutcome, *, improves: bool) -> None:
        progress = self.progress
        window, before = progress.pending.pop(0), progress.answer
        improved = self._take(self._windows.merged(before, window, outcome.values), "windows")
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
            self._checkpoint.rest(self.progress.copy(), force=force)
