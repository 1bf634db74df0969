"""The heuristics as a portfolio: which runs next, from which point, and what is kept of it.

Each heuristic is an arm of a bandit, and gets time by what it has lately gained for its work
(adaptive large neighborhood search: Ropke and Pisinger, 2006; Hendel, 2022).
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Literal, NamedTuple, Protocol

import numpy as np

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.heuristics.annealing import Annealer
from qiskit_mbo.algorithms.heuristics.diving import Diver, Neighborhood
from qiskit_mbo.algorithms.heuristics.local_search import LocalSearch
from qiskit_mbo.algorithms.heuristics.relaxation import Meter, is_convex
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.search.incumbent import Elite, Memory, Record
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver


@dataclass(frozen=True)
class PortfolioTuning:
    pool: int = 8  # Enough good points to cross, and few enough that each is worked on.
    from_best: float = 0.5  # The other searches start from any of them, to leave its basin.
    least_weight: float = 0.1  # Of an arm that gains nothing, beside 1 for the one that gains most.
    horizon: float = 0.3  # Records fade over this share of the work so far.
    full_gain: float = (
        1e-3  # A new best point earns 1 for this share of the cost, or in proportion.
    )
    least_reward: float = 0.05  # Any gain earns this, also on a point that is not the best.
    kick_loss: float = 0.01  # A kick may lose this share of the cost, beyond the pool's spread.
    core: tuple[float, float] = (0.1, 0.4)  # The share of the integers that a core leaves free.


TUNING = PortfolioTuning()

#: A point if one was found, and whether a neighborhood was too large for its dive.
Find = tuple[Floats | None, bool]


class Heuristic(Protocol):
    """A local search on one program, for one thread. It may keep what it learns."""

    def search(
        self, start: Floats, work: float, rng: np.random.Generator, seconds_left: Clock
    ) -> Floats:
        """The cheapest or else least violating point, after ``work`` counted, nominal seconds."""


class Arm(NamedTuple):
    """One way to run a heuristic. ``source`` is its switch, and its name in ``contributions``.

    It starts from a sample, an elite or either, or, while no point is feasible, from any broken
    point or from the nearest to feasible.
    """

    name: str
    source: str
    origin: Literal["sample", "elite", "either", "broken", "nearest"]
    run: "Callable[[Worker, Task], Find]"
    weight: float = 1.0
    where: Neighborhood = Neighborhood()


class Task(NamedTuple):
    """One call of an arm. ``parent`` is the elite that ``start`` is, if it is one."""

    arm: Arm
    start: Floats
    parent: Elite | None
    mate: Floats
    cutoff: float
    share: float
    work: float
    rng: np.random.Generator


class Worker:
    """The heuristics of one thread, each built when it is first needed."""

    def __init__(self, space: SearchSpace, seconds_left: Clock) -> None:
        self._space, self._model, self._clock = space, space.model, seconds_left
        self._walk = cache(partial(LocalSearch, space.model))
        self._anneal = cache(partial(Annealer, space.reduction.arrays))
        self._meter = Meter(seconds_left)

    def run(self, task: Task, seconds: float = np.inf) -> tuple[Find, float]:
        """The outcome of a task that may take so many ``seconds``, and its counted work."""
        end = time.monotonic() + seconds
        self._meter = Meter(lambda: min(self._clock(), end - time.monotonic()))
        return task.arm.run(self, task), self._meter.spent

    @cached_property
    def _continuous(self) -> ContinuousSolver:
        return ContinuousSolver(self._model, self._clock)

    @cached_property
    def _diver(self) -> Diver:
        return Diver(self._space.relaxation(), self._completed)

    def _completed(self, point: Floats) -> Floats:
        """``point`` with the best ``y`` that a solver finds from there."""
        model = self._model
        if not self._space.has_y:
            return point
        bounds = np.where(model.integral, point, [model.lower, model.upper])
        solution = self._continuous.solve(bounds[0], bounds[1], point)
        self._meter.spent += 1e-9 * solution.work
        return point if solution.violation and model.is_feasible(point) else solution.point

    def _searched(self, heuristic: Heuristic, start: Floats, task: Task) -> Floats:
        self._meter.spent += task.work
        return heuristic.search(start, task.work, task.rng, self._meter.seconds_left)

    def walk(self, task: Task) -> Find:
        search = self._walk(until_feasible=task.arm.origin == "broken")
        point = self._searched(search, task.start, task)
        is_new = task.parent is None or not np.array_equal(point, task.start)
        return self._completed(point) if is_new else None, False

    def anneal(self, task: Task) -> Find:
        search = self._anneal(until_feasible=task.arm.origin == "broken")
        point = self._space.enter(self._searched(search, self._space.leave(task.start), task))
        return point if self._model.is_feasible(point) else self._completed(point), False

    def project(self, task: Task) -> Find:
        nodes = 200 + int(1e4 * task.work)
        return self._diver.project(task.start, nodes, task.rng, self._meter), False

    def mend(self, task: Task) -> Find:
        share = task.rng.uniform(*TUNING.core) / 2
        self._diver.narrow(task.arm.where, task.start, task.start, share, task.rng)
        return self._diver.mend(task.start, task.rng, self._meter), False

    def dive(self, task: Task) -> Find:
        self._diver.narrow(task.arm.where, task.start, task.mate, task.share, task.rng)
        return self._diver.search(task.arm.where, task.start, task.cutoff, task.rng, self._meter)

    def walk_within(self, task: Task) -> Find:
        share, start = task.rng.uniform(*TUNING.core), task.start
        lower, upper = self._diver.narrow(task.arm.where, start, start, share, task.rng)
        point, free = np.clip(start, lower, upper), np.flatnonzero(lower < upper)
        search = LocalSearch(drop_idle_limits(self._model.restrict(free, point)))
        point[free] = self._searched(search, point[free], task)
        return point, False


def _arms(space: SearchSpace, names: Sequence[str]) -> list[Arm]:
    """The arms that suit a model, of the heuristics that are switched on."""
    is_pure, core = not space.has_y, Neighborhood("core")
    model, is_curved = space.model, not is_convex(space.model)
    # A move of one variable is at its best where the equalities leave y no choice.
    defining = model.mixed_rows & (model.row_lower == model.row_upper)
    walks = 3 if is_pure or defining.sum() >= np.count_nonzero(~model.integral) else 0.5
    # Without repair, nothing may start from a sample that breaks rows.
    origin: Literal["either", "elite"] = "either" if "repair" in names else "elite"
    # Dives meet a model's products in more ways than one if they are not convex.
    places = [Neighborhood("rins"), Neighborhood("crossover"), core, Neighborhood()]
    places += [Neighborhood(products="held"), Neighborhood(products="expanded")] * is_curved
    places += [Neighborhood(kicks=True), Neighborhood(products="expanded", kicks=True)][
        : 1 + is_curved
    ]
    arms = [
        Arm("anneal to the rows", "repair", "broken", Worker.anneal, space.anneals),
        Arm("walk to the rows", "repair", "broken", Worker.walk),
        Arm("project", "repair", "sample" if is_curved else "broken", Worker.project),
        Arm("mend", "repair", "nearest", Worker.mend, 3 * is_curved),
        Arm("anneal", "local_search", origin, Worker.anneal, 2 * space.anneals),
        Arm("walk", "local_search", origin, Worker.walk, walks),
        Arm("dive", "diving", "sample", Worker.dive, 1.5, Neighborhood("rins")),
        Arm("walk in a core", "neighborhoods", "elite", Worker.walk_within, 2 * is_pure, core),
        *(
            Arm(" ".join(map(str, at)), "neighborhoods", "elite", Worker.dive, 1, at)
            for at in places
        ),
    ]
    return [arm for arm in arms if arm.source in names and arm.weight]


class Portfolio:
    """Hands out tasks and learns from their outcomes. ``unit`` is the least work of a search."""

    def __init__(
        self, space: SearchSpace, names: Sequence[str], memory: Memory, unit: float
    ) -> None:
        self._space, self._arms, self._memory, self._unit = space, _arms(space, names), memory, unit
        self._samples: list[Floats] = []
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
        closed = ("elite", "either") if elites[0].violation else ("broken", "nearest")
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
        effort = min(
            self._unit * (record.calls & -record.calls), self._unit + memory.work / 8, most
        )
        # Until the outcome is known this stands for it, so that both workers do not take one arm.
        record.work += effort
        own = np.random.default_rng(rng.integers(2**63))
        return Task(arm, start, parent, mate, cutoff, record.share, effort, own)

    def learn(self, task: Task, outcome: Find, work: float) -> Floats | None:
        """Reward the arm, resize its neighborhood, and keep its point. Returns a new best point."""
        memory, parent, (point, is_hard) = self._memory, task.parent, outcome
        record, best = memory.records[task.arm.name], memory.elites[0]
        memory.work += work
        record.work = max(record.work - task.work, 0.0) + work
        fading = float(np.exp(-work / (TUNING.horizon * memory.work + self._unit)))
        for each in memory.records.values():
            each.work, each.reward = each.work * fading, each.reward * fading
        found = self._judged(point) if point is not None and np.isfinite(point).all() else None
        gains = bool(found and parent and found.beats(parent))
        if not gains:
            step = 1 + max(0.05, 0.5 / record.calls**0.5)
            record.share = min(max(record.share * (1 / step if is_hard else step), 1e-4), 1.0)
        if found is None:
            return None
        self._admit(found, parent if gains else None)
        if found.beats(best) and not best.violation:
            gain = (best.cost - found.cost) / (TUNING.full_gain * abs(best.cost) + 1e-300)
            record.reward += min(1.0, TUNING.least_reward + gain)
        elif found.beats(best):
            record.reward += 1 - found.violation / best.violation
        elif gains or not (parent or best.beats(found)):
            record.reward += TUNING.least_reward
        return point if found.standing < best.standing else None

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
