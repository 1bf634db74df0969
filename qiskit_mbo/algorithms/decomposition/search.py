"""The search by windows: a first answer, then window after window."""

import copy
import math
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from loky import cpu_count
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._input_error import InputError, check_count
from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.cycling.optimizer import Run, SlackCyclingOptimizer
from qiskit_mbo.algorithms.decomposition import windows
from qiskit_mbo.algorithms.decomposition.windows import TUNING, Solved, Window, WindowPool
from qiskit_mbo.algorithms.heuristics.local_search import LocalSearch
from qiskit_mbo.algorithms.heuristics.portfolio import Schedule, TimedSchedule
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.results.records import Contribution, HistoryEntry, RunPlan, Strategy
from qiskit_mbo.algorithms.results.result import Details, MixedBinaryResult
from qiskit_mbo.algorithms.search.experiment import STOP_REASONS, stop_reason
from qiskit_mbo.algorithms.search.formulation import Formulation, Search, total_violation
from qiskit_mbo.algorithms.search.settings import Allowance, Controls, Settings, generator
from qiskit_mbo.algorithms.search.state import Elite, Memory, Pool, is_better
from qiskit_mbo.algorithms.search.strategy import UNLIMITED, choose_strategy, either, fitted
from qiskit_mbo.converters.penalties import check_penalty
from qiskit_mbo.problems.evaluation import require_bounded
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.device import Device, Shared
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted, JobLog, Room
from qiskit_mbo.sampling.devices.sharing import run_in_step


@dataclass(frozen=True)
class WindowSettings(Controls):
    """See ``DecompositionOptimizer``."""

    inner: Settings  # Those of a plain SlackCyclingOptimizer.
    foreign: OptimizationAlgorithm | None  # Any other optimizer for the windows.
    max_qubits: int | None
    executor: Executor | None
    workers: int | None
    presolve: bool
    greedy_start: bool
    local_search: bool

    def __post_init__(self) -> None:
        if not (self.foreign is None or hasattr(self.foreign, "solve")):
            raise InputError(f"optimizer must be an OptimizationAlgorithm, not {self.foreign!r}.")
        if not (self.executor is None or hasattr(self.executor, "submit")):
            raise InputError(f"executor must be an Executor or Dask client, not {self.executor!r}.")
        check_count("max_qubits", self.max_qubits, 1)
        check_count("workers", self.workers, 1)
        super().__post_init__()

    @property
    def allowance(self) -> Allowance:
        switches = {"greedy_start": self.greedy_start, "local_search": self.local_search}
        return Allowance(self.time_limit, self.seed, self.checkpoint, **switches)

    def shared(self, count: int, share: Allowance) -> Self:
        return replace(self, inner=self.inner.shared(count, share), greedy_start=share.greedy_start)

    @property
    def is_serial(self) -> bool:
        """Whether windows run here, one by one.

        Caps need that to hold, and so does a device, whose jobs no worker may submit. The user's
        objects may not survive a copy to another process, so only the user's executor gets them.
        """
        inner, foreign = self.inner, self.foreign
        sampled = foreign._settings if isinstance(foreign, SlackCyclingOptimizer) else inner
        own = foreign, inner.sampler, inner.optimizer, inner.callback
        stays = self.executor is None and any(part is not None for part in own)
        return bool(stays or sampled.is_paid or inner.max_shots or inner.max_jobs)


@dataclass(frozen=True)
class Round:
    """So many windows, each with at most so many jobs, and so many shots an evaluation."""

    windows: int
    jobs: int
    shots: int


@dataclass
class WindowState:
    """A checkpoint stores these fields by name: a change here is a new checkpoint version."""

    answer: Elite
    found_by: str = "presolve"
    contributions: dict[str, Contribution] = field(default_factory=dict)
    pending: list[Window] = field(default_factory=list)  # Out for solving, the oldest first.
    opened: int = 0
    fruitless: int = 0
    num_qubits: int = 0
    sampler: str = "none"
    history: list[HistoryEntry] = field(default_factory=list)
    kept_constraints: dict[str, int] = field(default_factory=dict)
    round: Round | None = None  # What the pending windows were granted on a device.
    memory: Memory = field(default_factory=Memory)

    def offer(self, answer: Elite, source: str) -> bool:
        """Move to ``answer`` unless it is worse. Returns whether it is better."""
        old = self.answer
        if improves := is_better(*answer.standing, *old.standing):
            self.found_by = source
            self.credit(source, old, answer)
        if improves or (answer.violation <= old.violation and answer.cost <= old.cost):
            self.answer = answer
        return improves

    def credit(self, source: str, old: Elite, new: Elite) -> None:
        if not new.violation:
            gain = Contribution(1, 0.0 if old.violation else old.cost - new.cost)
            self.contributions[source] = self.contributions.get(source, Contribution()) + gain


def _judged(arrays: ProgramArrays, point: Floats) -> Elite:
    return Elite(point, float(total_violation(arrays, point)), float(arrays.cost(point)))


class WindowSearch(Search):
    """One decomposition.

    Windows are merged in the order in which they were cut, and a new one is cut after each
    merge. So the result depends on how many are out at once, but not on who finishes first.
    """

    #: The reasons for which a window's end is also that of the search.
    _endings: tuple[str, ...] = "budget", "sampler_failed", "interrupted", "callback"

    def __init__(self, source: ProgramArrays, plan: WindowSettings, max_qubits: int) -> None:
        super().__init__(plan, plan.inner.job_log(), plan.seed)
        check_penalty(plan.inner.penalty, set(source.row_names))
        self._plan, self._max_qubits, self._pool = plan, max_qubits, Pool()
        presolve, clock = plan.presolve, self._limits.seconds_left
        reduce = partial(self._reduce, decide=presolve, substitute=True, count_alike=presolve)
        self._form = form = Formulation(source, (), reduce, clock)
        self._arrays = arrays = form.arrays
        self._state = WindowState(_judged(arrays, arrays.resting_point()))

        cores = 1 if plan.is_serial else plan.workers or cpu_count()
        self._windows = windows.Neighborhoods(arrays, max_qubits, cores if plan.executor else 1)
        is_open = self._windows.num_open_bits > 0 and not arrays.functions
        self._searches_whole = plan.local_search and is_open
        # On a device, a resumed search must ask for the same jobs, so the clock may not steer it.
        self._is_timed = self._searches_whole and bool(plan.time_limit) and not plan.inner.is_paid
        scale = np.clip(form.num_bits / 500, 1, 4 if self._is_timed else 40)
        self._turn_work = TUNING.turn_work[self._is_timed] * float(scale)

        self._depth = 1 if plan.is_serial else TUNING.windows_per_worker * max(cores, 2)
        is_small = form.num_bits < TUNING.bits_for_workers
        # The heuristics keep two cores busy by themselves.
        is_lone = is_small or (self._searches_whole and cores <= 2)
        asked = 1 if is_lone and not plan.workers else cores
        executor = None if plan.is_serial else plan.executor
        # With an executor, local processes only stand in for a cluster that is lost.
        local = asked if executor is None else 1 if is_small else min(cores, cpu_count())
        self._workers = WindowPool(executor, local, clock, self._checkpoint.save)
        self._sweep = math.ceil(self._windows.num_open_bits / max_qubits)
        patience, most = self._pace()
        self._patience, self._planned = patience, self._windows.num_closed + (self._sweep and most)

    def _pace(self) -> tuple[int, float]:
        """How many open windows there may be in vain, and how many in all."""
        plan, sweep = self._plan, self._sweep
        is_frugal = plan.is_serial and bool(plan.foreign or not windows.is_simulated(plan.inner))
        sweeps = TUNING.frugal_sweeps if is_frugal else TUNING.sweeps
        patience, most = (count * (sweep if is_frugal else max(sweep, 4)) for count in sweeps)
        if self._searches_whole:
            patience, most = map(min, (patience, most), TUNING.most_windows)
        patience = max(patience, 10) * (8 if plan.time_limit and not is_frugal else 1)
        return patience, math.inf if plan.time_limit else most

    def plan(self) -> RunPlan:
        """The circuit of a full window, and what all windows together may use."""
        if self._plan.foreign is not None:
            raise InputError("dry_run needs SlackCyclingOptimizer as the inner optimizer.")
        one, jobs, shots = RunPlan("none", 0, 0, 0, 0, 0), 0.0, 0.0
        closed = self._windows.num_closed
        for count, is_closed in ((closed, True), (self._planned - closed, False)):
            if count:
                one = self._full_window(is_closed=is_closed).plan()
                jobs += count * either(one.jobs, math.inf)
                shots += count * either(one.shots, math.inf)
        return self._limits.bill(replace(one, strategy=self._strategy), jobs, shots)

    def _full_window(self, device: Device | None = None, *, is_closed: bool = False) -> Run:
        arrays, point = self._arrays, self._arrays.resting_point()
        free = self._windows.near(np.flatnonzero(arrays.integral), point, generator(0))
        inner = replace(self._plan.inner, presolve=False, penalty=None)
        return windows.window_run(inner, arrays.restrict(free, point), is_closed, device)

    @property
    def _strategy(self) -> Strategy:
        plan, inner = self._plan, self._plan.inner
        circuit = inner.family if plan.foreign is None else "none"
        whole = choose_strategy(inner, self._arrays, circuit, by_default=True)
        on = [name for name in whole.heuristics if self._searches_whole or name == "presolve"]
        reason = f"The bits are solved in windows of at most {self._windows.width:,}."
        between = ["Heuristics search the whole model between windows."] * self._searches_whole
        on += ["greedy_start"] * plan.greedy_start
        return Strategy(circuit, tuple(on), "windows", (reason, *between))

    def solve(self, program: QuadraticProgram, start: Floats | None) -> MixedBinaryResult:
        stored = self._resume(WindowState, self._identity())
        self._state = state = stored or self._state
        try:
            if not stored:
                self._begin(start)
            self._commit()
            reason = self._improve()
        except tuple(STOP_REASONS) as error:
            reason = stop_reason(error)
        finally:
            self._checkpoint.save()
            self._workers.close()
            if self._is_timed:
                self._heuristics.finish()
                self._take_finds()
        if reason != "interrupted":
            self._offer_best_y(state.answer.point, "windows")

        form, kept = self._form, state.kept_constraints
        details = Details(
            num_qubits=state.num_qubits,
            sampler=self._job_log.origin if self._job_log.origins else state.sampler,
            stop_reason=reason,
            found_by=state.found_by,
            contributions=state.contributions,
            history=state.history,
            kept_constraints=[name for name in form.original.row_names if name in kept],
            strategy=self._strategy,
        )
        x = form.restore(state.answer.point[:, None])[:, 0]
        pool = partial(form.pool, self._pool.strings, looks_around=False)
        return self._result(program, x, self._with_bill(details), make_pool=pool)

    def _identity(self) -> dict[str, object]:
        """What must be the same for a checkpoint to resume."""
        inner, foreign, stored = self._plan.inner, self._plan.foreign, self._checkpoint.settings
        sizes = {"max_qubits": self._max_qubits, "variables": self._arrays.num_variables}
        if stored and "optimizer" not in stored:
            return {**sizes}  # Older checkpoints do not say how their windows were solved.
        solver = {"optimizer": type(foreign).__name__ if foreign else "", "ansatz": inner.family}
        return {**sizes, **solver, "shots": inner.shots, "alpha": inner.alpha, "reps": inner.reps}

    def _begin(self, start: Floats | None) -> None:
        """Find a first answer."""
        plan, state, reduction = self._plan, self._state, self._form.reduction
        arrays, resting = self._arrays, self._arrays.resting_point()
        if plan.presolve:
            before = _judged(reduction.source, reduction.source.resting_point())
            comparable = not (before.violation or state.answer.violation)
            gain = max(0.0, before.cost - state.answer.cost) if comparable else 0.0
            saved = reduction.qubits_saved
            state.contributions["presolve"] = Contribution(int(gain > 0), gain, saved)
        if start is not None:
            self._offer(reduction.project(start), "initial_solution")
        if plan.greedy_start:
            state.contributions["greedy_start"] = Contribution()
            wanted = np.where(arrays.integral, arrays.costs[: len(resting)] < 0, resting)
            search, clock = LocalSearch(arrays, until_feasible=True), self._limits.seconds_left
            work = TUNING.greedy_work * (len(wanted) / 1000 + 1)
            point = search.search(wanted, work, self._rng, lambda: clock() + TUNING.grace)
            self._offer(point, "greedy_start")
            self._offer_best_y(point, "greedy_start")
        if plan.local_search:
            state.contributions["local_search"] = Contribution()
        state.contributions["windows"] = Contribution()
        if self._searches_whole:
            self._search_whole()

    def _improve(self) -> str:
        """Solve and merge windows until something ends the search, and say what."""
        state = self._state
        while state.pending or self._wants_more():
            outcomes, failure = self._solve_next()
            reasons = {details.stop_reason for _, details in outcomes}
            reason = max(reasons.intersection(self._endings), default="")
            for values, details in outcomes:
                self._merge(values, details, improves=not (reason or failure))
            # What was cut short is solved again on resuming, unless there is nothing to pay with.
            if not reason and isinstance(failure, BudgetExhausted | None):
                self._commit()
                if any(details.job_ids for _, details in outcomes):
                    self._checkpoint.save()
            if failure:
                raise failure
            if self._plan.callback:
                for entry in state.history[-len(outcomes) :]:
                    self._plan.callback(entry)
            if reason:
                return reason
        is_capped = self._windows.num_closed < self._planned <= state.opened
        return "maxiter" if is_capped else "converged"

    def _solve_next(self) -> tuple[list[Solved], BaseException | None]:
        """The outcomes of the oldest windows, and what cut them short, if anything did."""
        self._limits.require_time()
        while len(self._state.pending) < self._depth and self._wants_more():
            self._open_window()
        if self._job_log.room().jobs_of(1) < 1:
            raise BudgetExhausted
        values, details = self._workers.collect(self._state.pending, self._job)
        self._job_log.add(details.jobs_used, details.shots_used, details.qpu_seconds)
        self._job_log.job_ids += details.job_ids
        return [(values, details)], None

    def _wants_more(self) -> bool:
        return self._state.opened < self._planned and self._state.fruitless < self._patience

    def _open_window(self) -> None:
        state = self._state
        state.pending.append(self._windows.make(state.opened, state.answer.point, self._rng))
        state.opened += 1

    def _job(self, window: Window, shots: int | None = None) -> partial[Solved]:
        """The solve of one window, with the time and the caps that are left."""
        inner, job_log = self._plan.inner, self._job_log
        seconds = min(self._limits.require_time(), inner.time_limit or math.inf)
        inner = replace(
            inner,
            seed=window.seed,
            shots=shots or inner.shots,
            time_limit=None if seconds == math.inf else seconds,
            max_shots=job_log.max_shots and max(1, job_log.max_shots - job_log.shots),
            max_jobs=job_log.max_jobs and max(1, job_log.max_jobs - job_log.jobs),
        )
        arrays, start = self._windows.cut(window), window.base[window.variables]
        solver = self._plan.foreign or inner
        return partial(windows.solve_window, solver, arrays, start, window.is_closed)

    def _merge(self, values: Floats, outcome: Details, *, improves: bool) -> None:
        """Other windows may have used the same room meanwhile, so every row is checked again."""
        state = self._state
        window, before = state.pending.pop(0), state.answer
        free, point = np.array(window.variables), before.point.copy()
        point[free] = np.where(values != window.base[free], values, point[free])
        if self._offer(point, "windows") and outcome.found_by:
            state.credit(f"windows/{outcome.found_by}", before, state.answer)
        is_due = (len(state.history) + 1) % TUNING.windows_per_turn == 0
        if improves and is_due and self._searches_whole:
            self._search_whole()
        answer, sense = state.answer, self._arrays.sense
        improved = is_better(*answer.standing, *before.standing)
        state.fruitless = 0 if improved or window.is_closed else state.fruitless + 1
        state.kept_constraints |= dict.fromkeys(outcome.kept_constraints, 1)
        if outcome.num_qubits > state.num_qubits:
            state.num_qubits, state.sampler = outcome.num_qubits, outcome.sampler
        number, objective = len(state.history) + 1, sense * answer.cost + 0.0
        best = None if answer.violation else objective
        state.history.append(HistoryEntry(number, 1, 1, objective, best, number / self._planned))

    def _offer(self, point: Floats, source: str) -> bool:
        answer = _judged(self._arrays, point)
        bits = answer.point[: self._form.num_bits, None].astype(np.uint8)
        self._pool.offer(bits, np.array([answer.cost]), np.array([answer.violation]))
        return self._state.offer(answer, source)

    def _offer_best_y(self, point: Floats, source: str) -> None:
        bits, evaluator = point[: self._form.num_bits].astype(np.uint8), self._form.evaluator
        require_bounded(evaluator.evaluate(bits[:, None]))
        self._offer(evaluator.complete(bits), source)

    @cached_property
    def _heuristics(self) -> Schedule:
        """They search all variables at once, since good moves reach further than a window does."""
        form, clock = self._form, self._limits.seconds_left
        anneals = not form.arrays.integral.all() and form.evaluator.can_anneal
        space = SearchSpace(form.reduction, clock, anneals=anneals)
        kind = TimedSchedule if self._is_timed else Schedule
        return kind(space, self._strategy.heuristics, self._state.memory, self._turn_work, clock)

    def _search_whole(self) -> None:
        point = self._state.answer.point
        try:
            self._heuristics.run([point], point, self._turn_work, self._rng)
        finally:
            self._take_finds()

    def _take_finds(self) -> None:
        for point, source in self._heuristics.finds():
            self._offer(point, source)

    def _commit(self) -> None:
        """Hand the checkpoint a copy, since a merge changes the state step by step."""
        if self._plan.checkpoint is not None:
            parts = {name: copy.copy(part) for name, part in vars(self._state).items()}
            parts["memory"] = copy.deepcopy(self._state.memory)
            self._checkpoint.commit(WindowState(**parts))


@dataclass(frozen=True)
class RoundPlanner:
    """Shapes rounds of windows that share their jobs, within what the caps can pay for."""

    sweep: int  # The windows that cover the problem once.
    abreast: int  # How many windows share one circuit.
    jobs: int  # What a window would take without caps.
    shots: int  # Likewise, for each evaluation.
    sets: int  # The most evaluations of one window in a job.
    keeps_shots: bool  # Whether the user has set the shots.

    def circuits(self, count: int) -> int:
        """The evaluations that one job of a round of ``count`` windows is charged for."""
        return self.sets * math.ceil(count / self.abreast)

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
            for count in (max(wide, usual), usual):
                if (found := self._round(count, room.share(rounds))).jobs >= least:
                    return found
        narrower = [self._round(count, room) for count in range(usual, 0, -1)]
        best = max(narrower, key=lambda each: min(each.jobs, least))
        return best if best.jobs else None

    def _filling(self, count: int, windows_left: int) -> int:
        """At most ``count`` windows, such that no circuit but the first is half empty."""
        return min(count - count % self.abreast or count, windows_left)

    def _round(self, count: int, room: Room) -> Round:
        circuits = self.circuits(count)
        shots = self.shots if self.keeps_shots else fitted(self.shots, self.jobs, room, circuits)
        return Round(count, int(min(self.jobs, room.jobs_of(shots * circuits))), shots)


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
            return super().plan()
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
        self._limits.require_time()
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
