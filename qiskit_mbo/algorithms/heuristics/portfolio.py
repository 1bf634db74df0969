"""The heuristics as a portfolio: which runs next, from which point, and what is kept of it.

Each heuristic is an arm of a bandit, and gets time by what it has lately gained for its work
(adaptive large neighborhood search: Ropke and Pisinger, 2006; Hendel, 2022).
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.heuristics.annealing import BendersAnnealer
from qiskit_mbo.algorithms.heuristics.diving import Diver, Neighborhood
from qiskit_mbo.algorithms.heuristics.local_search import LocalSearch
from qiskit_mbo.algorithms.heuristics.relaxation import WorkMeter, is_convex
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.search.state import Elite, Memory, Record
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.bounds import drop_idle_limits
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
