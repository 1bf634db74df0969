"""Running the heuristics between the circuits, on two threads, and passing points both ways."""

import time
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import cache, partial
from threading import Event, Lock

import numpy as np

from qiskit_mbo._threads import in_thread, run_together
from qiskit_mbo._types import Bits, Clock, Floats
from qiskit_mbo.algorithms.heuristics.portfolio import Portfolio, Worker
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.formulation import Formulation, total_violation
from qiskit_mbo.algorithms.search.state import Memory, best_column, is_better
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.structure import distinct_columns


@dataclass(frozen=True)
class ScheduleTuning:
    samples: int = 4  # The heuristics start from the few best distinct samples.
    longest: int = 16  # Luby restarts double the work of every second start, up to this many times.
    first_look: float = 0.1  # The share of a start's work that its first samples earn.
    per_circuit_second: float = 8.0  # On a wide model the heuristics find nearly everything.
    least_shared: float = 0.02  # Below this work, a second worker costs more than it saves.
    setup: float = 0.003  # The work of making a worker, which is most of it on a tiny model.
    least_repair: float = 0.3  # While no point is feasible, even a tiny model gets this much.
    task_seconds: float = 1.5  # A timed task may take this long, or as long as all before it.
    grace: float = 0.2  # How long the end of a run waits for a task to return.
    swaps: int = 2048  # With Python functions, so many swaps are tried at a local minimum,
    costly_swaps: int = 256  # or so many where each takes a numerical solve.


TUNING = ScheduleTuning()


class Schedule:
    """Has two workers do counted work in step, so that a seed gives one answer on any machine.

    They run the heuristics in ``names`` and update ``memory``. ``unit`` is the least work of one
    search, in nominal seconds. Points come and go as bits with their ``y``.
    """

    def __init__(
        self, space: SearchSpace, names: Sequence[str], memory: Memory, unit: float, clock: Clock
    ) -> None:
        self.space, self._memory, self._lock, self._stopped = space, memory, Lock(), Event()
        self._portfolio = Portfolio(space, names, memory, unit)
        self._seconds_left = lambda: 0.0 if self._stopped.is_set() else clock()
        self._evaluator = cache(lambda _: Evaluator(space.reduction.arrays, self._seconds_left))

    def run(
        self, samples: Sequence[Floats], best: Floats, work: float, rng: np.random.Generator
    ) -> None:
        """Do ``work`` from the samples and the best point."""
        with self._lock:
            self._portfolio.propose(samples, best)
        self._work(work, rng)

    def finds(self) -> list[tuple[Floats, str]]:
        """Each new best point since the last call, and who found it."""
        with self._lock:
            finds, self._portfolio.finds = self._portfolio.finds, []
        return [(self.space.leave(point), source) for point, source in finds]

    def finish(self) -> None:
        """End any work that goes on between calls."""

    def _new_workers(self, count: int, rng: np.random.Generator) -> list[Worker]:
        # Evaluators are slow to build, so they are kept unless they learn tangents.
        if self.space.reduction.arrays.quadratic_rows.any():
            self._evaluator.cache_clear()
        return [
            Worker(self.space, partial(self._evaluator, index), self._seconds_left, seed)
            for index, seed in enumerate(rng.integers(2**63, size=count))
        ]

    def _work(self, work: float, rng: np.random.Generator) -> None:
        # New workers know nothing that a checkpoint lacks, so a resumed run repeats too.
        memory, workers = self._memory, self._new_workers(1 + (work >= TUNING.least_shared), rng)
        if memory.elites[0].violation and memory.work < TUNING.least_repair:
            memory.credit = max(memory.credit, 0.0)
        memory.credit += len(workers) * work
        setup = TUNING.setup * (memory.credit > 0)
        while memory.credit > 0 and self._seconds_left() > 0:
            tasks = [task for _ in workers if (task := self._portfolio.choose(rng, work))]
            jobs = [partial(worker.run, task) for worker, task in zip(workers, tasks, strict=False)]
            run_together(jobs, self._stopped.set)
            memory.credit = memory.credit - sum(task.spent for task in tasks) if tasks else 0.0
            for task in tasks:
                self._portfolio.learn(task)
        memory.credit -= setup


class TimedSchedule(Schedule):
    """For a hard model with a time limit. Work is timed, and the second worker never waits."""

    _workers: Sequence[Worker] = ()
    _second: Future[None] | None = None

    def finish(self) -> None:
        self._stopped.set()
        wait([self._second] if self._second else [], TUNING.grace)

    def _work(self, work: float, rng: np.random.Generator) -> None:
        self._stopped.clear()
        self._workers = first, second = self._workers or self._new_workers(2, rng)
        if not self._second or (self._second.done() and not self._second.exception()):
            self._second = in_thread(partial(self._serve, second, np.inf))
        until = time.monotonic() + self._memory.credit + work
        run_together([partial(self._serve, first, until)], self._stopped.set)
        self._memory.credit = min(until - time.monotonic(), 0.0)
        if self._second.done():
            self._second.result()  # This raises its error, if it ended in one.

    def _serve(self, worker: Worker, until: float) -> None:
        while time.monotonic() < until and self._seconds_left() > 0:
            with self._lock:
                task = self._portfolio.choose(worker.rng, np.inf)
            if task is None:
                return
            began = time.thread_time()
            worker.run(task, max(TUNING.task_seconds, self._memory.work))
            task.spent = time.thread_time() - began
            with self._lock:
                self._portfolio.learn(task)


class Improvement:
    """What a trainer sees of the heuristics. This one has none."""

    #: Whether they have a point that nothing can beat.
    is_done = False

    def __call__(self, bits: Bits, costs: Floats, start: int) -> None:
        """Work from the cheapest strings. ``start`` numbers the start that they end, or is 0."""

    def finish(self) -> None:
        """Stop all work, and hand in what it has found."""


@dataclass
class _FlipSearch(Improvement):
    """Tries every flip, and when none helps, swaps of a 1 with a 0.

    It is for Python functions, which have no terms to search and only the main thread may call.
    """

    form: Formulation
    names: Sequence[str]
    experiment: Experiment
    rng: np.random.Generator

    def __call__(self, bits: Bits, costs: Floats, start: int) -> None:
        string, standing = self._best(bits[:, [costs.argmin()]])
        flips, clock = np.eye(len(bits), dtype=np.uint8), self.experiment.limits.search_seconds_left
        for name, repairs in (("repair", True), ("local_search", False)):
            if name not in self.names or (standing[0] > 0) != repairs:
                continue
            while (standing[0] or not repairs) and clock() > 0:
                moved, reached = self._best(string ^ flips)
                if not is_better(*reached, *standing) and 0 < string.sum() < len(string):
                    moved, reached = self._best(string ^ self._swaps(string, flips))
                if not is_better(*reached, *standing):
                    break
                string, standing = moved, reached
            self.experiment.offer(string, name)

    def _swaps(self, string: Bits, flips: Bits) -> Bits:
        ones, zeros = np.flatnonzero(string), np.flatnonzero(string == 0)
        total = len(ones) * len(zeros)
        most = TUNING.costly_swaps if self.form.evaluator.is_costly else TUNING.swaps
        off, on = np.divmod(self.rng.choice(total, min(total, most), replace=False), len(zeros))
        return flips[:, ones[off]] | flips[:, zeros[on]]

    def _best(self, candidates: Bits) -> tuple[Bits, tuple[float, float]]:
        evaluation = self.form.evaluator.evaluate(candidates)
        column = best_column(evaluation.violation, evaluation.cost)
        standing = evaluation.violation[column], evaluation.cost[column]
        return evaluation.among(candidates)[0][:, [column]], standing


@dataclass
class _Scheduled(Improvement):
    form: Formulation
    schedule: Schedule
    experiment: Experiment
    rng: np.random.Generator
    _paused: float = np.inf

    def __call__(self, bits: Bits, costs: Floats, start: int) -> None:
        best, effort = self.experiment.state.best, self.experiment.effort
        if self.experiment.limits.search_seconds_left() <= 0:
            return
        distinct = distinct_columns(bits)[0]
        chosen = distinct[np.argsort(costs[distinct], kind="stable")[: TUNING.samples]]
        known = best.point
        if best.bits is None:
            known = np.r_[bits[:, 0], self.form.arrays.resting_point()[len(bits) :]]
        elif known is None:
            known = self.form.evaluator.complete(best.bits)
        # The heuristics find their own y, so a sample only borrows one to start from.
        samples = [np.r_[bits[:, column], known[len(bits) :]] for column in chosen]
        # Without a clock to fill, a search earns long turns only by having gained late.
        gained = start - self.experiment.state.within.fruitless_starts
        longest = TUNING.longest if effort.is_timed else min(max(gained, 1), TUNING.longest)
        work = effort.heuristic_work * min(start & -start or TUNING.first_look, longest)
        if effort.is_timed:
            ratio = TUNING.per_circuit_second if effort.is_wide else 1.0
            work = max(work, ratio * (time.monotonic() - self._paused))
        self.experiment.checkpoint.invalidate()
        try:
            self.schedule.run(samples, known, work, self.rng)
        finally:
            self._hand_in()
        self._paused = time.monotonic()
        if effort.is_timed and best.is_feasible:
            self.is_done = self.schedule.space.is_unbeatable(best.cost)

    def finish(self) -> None:
        self.schedule.finish()
        self._hand_in()
        state, size = self.experiment.state, self.form.num_bits
        for elite in state.memory.elites:
            bits = self.schedule.space.leave(elite.point)[:size, None].astype(np.uint8)
            state.pool.offer(bits, np.array([elite.cost]), np.array([elite.violation]))

    def _hand_in(self) -> None:
        """Offer the new points to the run, which judges them by the user's own problem."""
        form, best = self.form, self.experiment.state.best
        for point, source in self.schedule.finds():
            bits, whole = point[: form.num_bits].astype(np.uint8), form.restore(point[:, None])
            violation, cost = total_violation(form.original, whole), form.original.cost(whole)
            own = None if form.evaluator.is_pure else point
            best.offer(bits, float(violation[0]), float(cost[0]), source, own)


def improvement_of(
    form: Formulation,
    space: SearchSpace,
    names: Sequence[str],
    experiment: Experiment,
    rng: np.random.Generator,
) -> Improvement:
    """What applies the heuristics in ``names`` to a run's samples."""
    if not set(names) - {"presolve", "warm_start"}:
        return Improvement()
    if form.arrays.functions:
        return _FlipSearch(form, names, experiment, rng)
    effort, clock = experiment.effort, experiment.limits.search_seconds_left
    kind = TimedSchedule if effort.is_timed else Schedule
    schedule = kind(space, names, experiment.state.memory, effort.heuristic_work, clock)
    return _Scheduled(form, schedule, experiment, rng)
