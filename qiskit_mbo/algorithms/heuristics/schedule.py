"""Running the heuristics between the circuits, on two threads, and passing points both ways."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from threading import Lock, Thread

import numpy as np

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Bits, Clock, Floats
from qiskit_mbo.algorithms.heuristics.local_search import FlipSearch
from qiskit_mbo.algorithms.heuristics.portfolio import Find, Portfolio, Task, Worker
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.formulation import Formulation, total_violation
from qiskit_mbo.algorithms.search.incumbent import Memory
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


TUNING = ScheduleTuning()


class Schedule:
    """Has two workers do counted work in step, so that a seed gives one answer on any machine.

    Args:
        space: The model.
        names: The heuristics that are switched on.
        memory: What they have learned so far. It is updated.
        unit: The least work of one search, in nominal seconds.
        seconds_left: Every task ends when this does.
    """

    def __init__(
        self,
        space: SearchSpace,
        names: Sequence[str],
        memory: Memory,
        unit: float,
        seconds_left: Clock,
    ) -> None:
        self.space, self._memory, self._clock = space, memory, seconds_left
        self._portfolio = Portfolio(space, names, memory, unit)
        self._finds: list[tuple[Floats, str]] = []
        self._lock, self._is_stopped = Lock(), False

    def run(
        self, samples: Sequence[Floats], best: Floats, work: float, rng: np.random.Generator
    ) -> None:
        """Do ``work`` from the samples and the best point, each given as bits and their ``y``."""
        with self._lock:
            self._portfolio.propose(samples, best)
        self._work(work, rng)

    def finds(self) -> list[tuple[Floats, str]]:
        """Each new best point since the last call, as bits and their ``y``, and who found it."""
        with self._lock:
            finds, self._finds = self._finds, []
        return [(self.space.leave(point), source) for point, source in finds]

    def finish(self) -> None:
        """End any work that goes on between calls."""

    def _seconds_left(self) -> float:
        return 0.0 if self._is_stopped else self._clock()

    def _stop(self) -> None:
        self._is_stopped = True

    def _work(self, work: float, rng: np.random.Generator) -> None:
        memory, outcomes = self._memory, dict[int, tuple[Find, float]]()
        # New workers know nothing that a checkpoint lacks, so a resumed run repeats too.
        count = 1 if work < TUNING.least_shared else 2
        workers = [Worker(self.space, self._seconds_left) for _ in range(count)]

        def run(index: int, task: Task) -> None:
            outcomes[index] = workers[index].run(task)

        if memory.elites[0].violation and memory.work < TUNING.least_repair:
            memory.credit = max(memory.credit, 0.0)
        memory.credit += count * work
        setup = TUNING.setup * (memory.credit > 0)
        while memory.credit > 0 and self._seconds_left() > 0:
            tasks = [task for _ in workers if (task := self._portfolio.choose(rng, work))]
            memory.credit *= bool(tasks)
            run_together([partial(run, *each) for each in enumerate(tasks)], self._stop, bool)
            for index, task in enumerate(tasks):
                self._learn(task, *outcomes[index])
                memory.credit -= outcomes[index][1]
        memory.credit -= setup

    def _learn(self, task: Task, outcome: Find, work: float) -> None:
        with self._lock:
            if (point := self._portfolio.learn(task, outcome, work)) is not None:
                self._finds.append((point, task.arm.source))


class TimedSchedule(Schedule):
    """For a hard model with a time limit. Work is timed, and the second worker never waits."""

    _helper: Thread | None = None
    _error: Exception | None = None

    @cached_property
    def _workers(self) -> list[Worker]:
        return [Worker(self.space, self._seconds_left) for _ in range(2)]

    def finish(self) -> None:
        self._stop()
        if self._helper:
            self._helper.join(TUNING.grace)

    def _work(self, work: float, rng: np.random.Generator) -> None:
        self._is_stopped = False
        now, (first, second) = time.monotonic(), rng.integers(2**63, size=2)
        if not (self._helper and self._helper.is_alive()):
            self._helper = Thread(target=self._help, args=[second], daemon=True)
            self._helper.start()
        until = now + self._memory.credit + work
        run_together([partial(self._serve, self._workers[0], first, until)], self._stop, bool)
        self._memory.credit = min(until - time.monotonic(), 0.0)
        if self._error:
            raise self._error

    def _serve(self, worker: Worker, seed: int, until: float) -> None:
        rng = np.random.default_rng(seed)
        while time.monotonic() < until and self._seconds_left() > 0:
            with self._lock:
                task = self._portfolio.choose(rng, np.inf)
            if task is None:
                return
            began = time.thread_time()
            outcome = worker.run(task, max(TUNING.task_seconds, self._memory.work))[0]
            self._learn(task, outcome, time.thread_time() - began)

    def _help(self, seed: int) -> None:
        try:
            self._serve(self._workers[1], seed, np.inf)
        except Exception as error:
            self._error = error


class Improvement:
    """What a trainer sees of the heuristics. This one has none."""

    #: Whether they have a point that nothing can beat.
    is_done = False

    def __call__(self, bits: Bits, costs: Floats, start: int) -> None:
        """Work from the cheapest strings. ``start`` numbers the start that they end, or is 0."""

    def finish(self) -> None:
        """Stop all work, and hand in what it has found."""


@dataclass
class _Flips(Improvement):
    """For Python functions, which only flips can search and only the main thread may call."""

    form: Formulation
    names: Sequence[str]
    experiment: Experiment
    rng: np.random.Generator

    def __call__(self, bits: Bits, costs: Floats, start: int) -> None:
        evaluator, string = self.form.evaluator, bits[:, [costs.argmin()]]
        for name, repairs in (("repair", True), ("local_search", False)):
            if name in self.names and (evaluator.evaluate(string).violation[0] > 0) == repairs:
                search = FlipSearch(evaluator, until_feasible=repairs).search
                clock = self.experiment.limits.search_seconds_left
                string = search(string[:, 0].astype(float), 0, self.rng, clock)[:, None].astype(
                    np.uint8
                )
                self.experiment.offer(string, name)


@dataclass
class _Scheduled(Improvement):
    form: Formulation
    schedule: Schedule
    experiment: Experiment
    rng: np.random.Generator
    _paused: float = np.inf

    def __call__(self, bits: Bits, costs: Floats, start: int) -> None:
        experiment, best = self.experiment, self.experiment.state.best
        if experiment.limits.search_seconds_left() <= 0:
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
        effort = experiment.effort
        work = effort.heuristic_work * min(start & -start or TUNING.first_look, TUNING.longest)
        if effort.is_timed:
            ratio = TUNING.per_circuit_second if effort.is_wide else 1.0
            work = max(work, ratio * (time.monotonic() - self._paused))
        experiment.checkpoint.invalidate()
        try:
            self.schedule.run(samples, known, work, self.rng)
        finally:
            self._hand_in()
        self._paused = time.monotonic()
        self.is_done = (
            effort.is_timed and best.is_feasible and self.schedule.space.is_unbeatable(best.cost)
        )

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
        return _Flips(form, names, experiment, rng)
    effort, clock = experiment.effort, experiment.limits.search_seconds_left
    kind = TimedSchedule if effort.is_timed else Schedule
    schedule = kind(space, names, experiment.state.memory, effort.heuristic_work, clock)
    return _Scheduled(form, schedule, experiment, rng)
