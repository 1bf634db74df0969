"""The heuristics as a portfolio: which runs next, from which point, for how long and where.

Each heuristic is an arm of a bandit, and gets time by what it has lately gained for its work
(adaptive large neighborhood search: Ropke and Pisinger, 2006; Hendel, 2022). A schedule runs them
between the circuits, on two threads, and passes points both ways.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import cache, partial
from threading import Event, Lock
from typing import Literal, NamedTuple

import numpy as np

from qiskit_mbo._threads import in_thread, run_together
from qiskit_mbo._types import Bits, Clock, Floats
from qiskit_mbo.algorithms.heuristics.annealing import BendersAnnealer
from qiskit_mbo.algorithms.heuristics.diving import Diver, Neighborhood
from qiskit_mbo.algorithms.heuristics.local_search import LocalSearch
from qiskit_mbo.algorithms.heuristics.relaxation import WorkMeter, is_convex
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.formulation import Formulation, total_violation
from qiskit_mbo.algorithms.search.state import Elite, Memory, Record, best_column, is_better
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.bounds import drop_idle_limits
from qiskit_mbo.problems.form.structure import distinct_columns
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver


@dataclass(frozen=True)
class PortfolioTuning:
    pool: int = 8  # Enough good points to cross, and few enough that each is worked on.
    from_best: float = 0.5  # The other searches start from any of them, to leave its basin.
    least_weight: float = 0.1  # Of an arm that gains nothing, beside 1 for the one that gains most.
    horizon: float = 0.3  # Records fade over this share of the work so far.
    full_gain: float = 1e-3  # A new best point earns 1 for this share of the cost.
    least_reward: float = 0.05  # Any gain earns this, also on a point that is not the best.
    kick_loss: float = 0.01  # A kick may lose this share of the cost, beyond the pool's spread.
    core: tuple[float, float] = (0.1, 0.4)  # The share of the integers that a core leaves free.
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


TUNING = PortfolioTuning()

#: An arm starts from a sample, an elite or either, or, while no point is feasible, from any
#: violating point or from the nearest to feasible.
Origin = Literal["sample", "elite", "either", "violating", "nearest"]


class Arm(NamedTuple):
    """One way to run a heuristic. ``source`` is its switch, and its name in ``contributions``."""

    source: str
    origin: Origin
    run: "Callable[[Worker, Task], Floats | None]"
    weight: float = 1.0
    where: Neighborhood = Neighborhood()

    @property
    def name(self) -> str:
        return " ".join([self.source, self.run.__name__, *map(str, self.where)])


@dataclass
class Task:
    """One call of an arm, and then its outcome. ``parent`` is the elite that ``start`` may be."""

    arm: Arm
    start: Floats
    parent: Elite | None
    mate: Floats
    cutoff: float
    share: float
    work: float
    found: Floats | None = None
    spent: float = 0.0
    gave_up: bool = False


class Worker:
    """The heuristics of one thread, each built when it is first needed."""

    def __init__(
        self, space: SearchSpace, evaluator: Callable[[], Evaluator], clock: Clock, seed: int
    ) -> None:
        self._space, self._model, self._end = space, space.model, np.inf
        self._meter = WorkMeter(lambda: min(clock(), self._end - time.monotonic()))
        self.rng = np.random.default_rng(seed)
        self._local_search = cache(lambda **mode: LocalSearch(space.incidence, **mode))
        self._annealer = cache(lambda **mode: BendersAnnealer(evaluator(), **mode))
        self._continuous = cache(lambda: ContinuousSolver(space.model, clock))
        self._diver = cache(lambda: Diver(space.relaxation(), self._with_y, self._meter, self.rng))

    def run(self, task: Task, seconds: float = np.inf) -> None:
        """Fill in the outcome of a task that may take so many ``seconds``."""
        self._meter.spent, self._end = 0.0, time.monotonic() + seconds
        task.found = task.arm.run(self, task)
        task.spent = self._meter.spent

    def move(self, task: Task) -> Floats | None:
        search = self._local_search(until_feasible=task.arm.origin == "violating")
        point = self._searched(search, task.start, task.work)
        is_new = task.parent is None or not np.array_equal(point, task.start)
        return self._with_y(point) if is_new else None

    def move_within(self, task: Task) -> Floats:
        share = self.rng.uniform(*TUNING.core)
        lower, upper = self._diver().narrow(task.arm.where, task.start, task.start, share)
        point, free = np.clip(task.start, lower, upper), np.flatnonzero(lower < upper)
        search = LocalSearch(drop_idle_limits(self._model.restrict(free, point)))
        point[free] = self._searched(search, point[free], task.work)
        return point

    def anneal(self, task: Task) -> Floats:
        search = self._annealer(until_feasible=task.arm.origin == "violating")
        point = self._space.enter(self._searched(search, self._space.leave(task.start), task.work))
        return point if self._model.is_feasible(point) else self._with_y(point)

    def project(self, task: Task) -> Floats | None:
        return self._diver().project(task.start, task.work)

    def project_within(self, task: Task) -> Floats | None:
        share = self.rng.uniform(*TUNING.core) / 2
        self._diver().narrow(task.arm.where, task.start, task.start, share)
        return self._diver().project_within(task.start)

    def dive(self, task: Task) -> Floats | None:
        self._diver().narrow(task.arm.where, task.start, task.mate, task.share)
        point, task.gave_up = self._diver().search(task.arm.where, task.start, task.cutoff)
        return point

    def _with_y(self, point: Floats) -> Floats:
        """``point`` with the best ``y`` that a solver finds from there."""
        if not self._space.has_y:
            return point
        lower, upper = np.where(self._model.integral, point, self._model.bounds)
        solution = self._continuous().solve(lower, upper, point)
        self._meter.spent += 1e-9 * solution.work
        return point if solution.violation and self._model.is_feasible(point) else solution.point

    def _searched(
        self, search: LocalSearch | BendersAnnealer, start: Floats, work: float
    ) -> Floats:
        self._meter.spent += work
        return search.search(start, work, self.rng, self._meter.seconds_left)


def _arms(space: SearchSpace, names: Sequence[str]) -> list[Arm]:
    """The arms that suit a model, of the heuristics that are switched on."""
    model, is_pure, is_curved = space.model, not space.has_y, not is_convex(space.model)
    # A move of one variable is at its best where the equalities leave y no choice.
    defining = model.mixed_rows & (model.row_lower == model.row_upper)
    moves = 3 if is_pure or defining.sum() >= np.count_nonzero(~model.integral) else 0.5
    # Without repair, nothing may start from a sample that breaks rows.
    origin: Origin = "either" if "repair" in names else "elite"
    arms = [
        Arm("repair", "violating", Worker.anneal, space.anneals),
        Arm("repair", "violating", Worker.move),
        Arm("repair", "sample" if is_curved else "violating", Worker.project),
        Arm("repair", "nearest", Worker.project_within, 3 * is_curved),
        Arm("local_search", origin, Worker.anneal, 2 * space.anneals),
        Arm("local_search", origin, Worker.move, moves),
        Arm("diving", "sample", Worker.dive, 1.5, Neighborhood("rins")),
        Arm("neighborhoods", "elite", Worker.move_within, 2 * is_pure, Neighborhood("core")),
    ]
    places = [Neighborhood(frees) for frees in ("rins", "crossover", "core", "nearby")]
    places += [Neighborhood(kicks=True)]
    places += [Neighborhood(expands=True, kicks=kicks) for kicks in (False, True)] * is_curved
    arms += [Arm("neighborhoods", "elite", Worker.dive, where=where) for where in places]
    return [arm for arm in arms if arm.source in names and arm.weight]


class Portfolio:
    """Hands out tasks and learns from their outcomes. ``unit`` is the least work of a search."""

    def __init__(
        self, space: SearchSpace, names: Sequence[str], memory: Memory, unit: float
    ) -> None:
        self._space, self._arms, self._memory, self._unit = space, _arms(space, names), memory, unit
        self._samples: list[Floats] = []
        self.finds: list[tuple[Floats, str]] = []  # Each new best point, and who found it.
        for arm in self._arms:
            # A sample is far from any good point, so a first dive from one leaves everything free.
            memory.records.setdefault(arm.name, Record(share=0.3 if arm.origin == "elite" else 1.0))

    def propose(self, samples: Sequence[Floats], best: Floats) -> None:
        """Take the circuit's latest samples as starts, and the run's best point into the pool."""
        self._samples = [self._space.enter(sample) for sample in samples]
        for point in (self._space.enter(best), self._samples[0]):
            found, elites = self._judged(point), self._memory.elites
            if not elites or found.beats(elites[-1]):
                self._admit(found, None)

    def choose(self, rng: np.random.Generator, most: float) -> Task | None:
        """A task of at most about ``most`` work, for the arm that is furthest behind its share."""
        memory, elites = self._memory, self._memory.elites
        closed = ("elite", "either") if elites[0].violation else ("violating", "nearest")
        if not (arms := [arm for arm in self._arms if arm.origin not in closed]):
            return None
        records = [memory.records[arm.name] for arm in arms]
        work, reward = np.array([(record.work, record.reward) for record in records]).T
        rates = reward / (work + 0.02 * work.sum() + 1e-9)
        weights = (TUNING.least_weight + rates / (rates.max() + 1e-9)) * [a.weight for a in arms]
        chosen = int(np.argmin((work + self._unit / 100) / weights))
        arm, record = arms[chosen], records[chosen]
        start = mate = self._samples[min(rng.geometric(0.5), len(self._samples)) - 1]
        parent, cutoff = None, np.inf
        if arm.origin in ("elite", "nearest") or (arm.origin != "sample" and rng.random() < 0.5):
            is_best = arm.origin == "nearest" or rng.random() < TUNING.from_best
            parent = elites[0 if is_best else rng.integers(len(elites))]
            mates = [mate, *(elite.point for elite in elites if elite is not parent)]
            start, mate = parent.point, mates[rng.integers(len(mates))]
            loss = elites[-1].cost - parent.cost + TUNING.kick_loss * abs(parent.cost) + 1e-9
            cutoff = self._space.to_beat(parent.cost)
            cutoff = parent.cost + rng.random() * loss if arm.where.kicks else cutoff
        # Luby's sequence, which stays a small part of the run so far.
        record.calls += 1
        luby = record.calls & -record.calls
        effort = min(self._unit * luby, self._unit + memory.work / 8, most)
        # Until the outcome is known this stands for it, so that both workers do not take one arm.
        record.work += effort
        return Task(arm, start, parent, mate, cutoff, record.share, effort)

    def learn(self, task: Task) -> None:
        """Reward the arm, resize its neighborhood, and keep its point."""
        memory, parent, point = self._memory, task.parent, task.found
        record, best = memory.records[task.arm.name], memory.elites[0]
        memory.work += task.spent
        record.work = max(record.work - task.work, 0.0) + task.spent
        fading = float(np.exp(-task.spent / (TUNING.horizon * memory.work + self._unit)))
        for each in memory.records.values():
            each.work, each.reward = each.work * fading, each.reward * fading
        found = self._judged(point) if point is not None and np.isfinite(point).all() else None
        gains = bool(found and parent and found.beats(parent))
        if not gains:
            step = 1 + max(0.05, 0.5 / record.calls**0.5)
            record.share = min(max(record.share * (1 / step if task.gave_up else step), 1e-4), 1.0)
        if found is None:
            return
        self._admit(found, parent if gains else None)
        if found.beats(best) and not best.violation:
            gain = (best.cost - found.cost) / (TUNING.full_gain * abs(best.cost) + 1e-300)
            record.reward += min(1.0, TUNING.least_reward + gain)
        elif found.beats(best):
            record.reward += 1 - found.violation / best.violation
        elif gains or not (parent or best.beats(found)):
            record.reward += TUNING.least_reward
        if found.standing < best.standing:
            self.finds.append((found.point, task.arm.source))

    def _judged(self, point: Floats) -> Elite:
        model = self._space.model
        return Elite(point, float(model.violations(point).sum()), float(model.cost(point)))

    def _admit(self, found: Elite, parent: Elite | None) -> None:
        """Put a point in place of its parent, or else of the worst, which keeps the pool varied."""
        integral, elites = self._space.model.integral, self._memory.elites
        twins = [e for e in elites if np.array_equal(e.point[integral], found.point[integral])]
        if not twins or found.standing < twins[0].standing:
            others = [e for e in elites if all(e is not gone for gone in (parent, *twins))]
            pool = sorted([*others[: TUNING.pool - 1], found], key=lambda elite: elite.standing)
            self._memory.elites = [e for e in pool if pool[0].violation or not e.violation]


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
