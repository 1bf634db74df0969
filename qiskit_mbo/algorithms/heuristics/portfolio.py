"""The heuristics as a portfolio: which runs next, from which point, and what is kept of it.

Each heuristic is an arm of a bandit, and gets time by what it has lately gained for its work
(adaptive large neighborhood search: Ropke and Pisinger, 2006; Hendel, 2022).
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.heuristics.diving import Diver, Neighborhood
from qiskit_mbo.algorithms.heuristics.interface import Heuristic
from qiskit_mbo.algorithms.heuristics.local_search import LocalSearch
from qiskit_mbo.algorithms.heuristics.relaxation import Meter, is_convex
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.search.incumbent import Elite, Memory, Record, is_better
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.subproblem.continuous import ContinuousSolver


@dataclass(frozen=True)
class PortfolioTuning:
    # Enough good points to cross, and few enough that each is worked on.
    pool: int = 8
    # How often a search starts from the best of them, and not from any.
    from_best: float = 0.5
    # An arm that gains nothing keeps this weight, beside 1 for the one that gains most.
    least_weight: float = 0.1
    # Records fade over this share of all the work so far.
    horizon: float = 0.3
    # A new best point earns 1 if it gains this share of the cost, and less in proportion.
    full_gain: float = 1e-3
    # The least that any gain earns, also one on a point that is not the best.
    least_reward: float = 0.05
    # A kick may lose this share of the cost, beyond the spread of the pool.
    kick_loss: float = 0.01
    # The share of the integers in a core is drawn from this range.
    core: tuple[float, float] = (0.1, 0.4)


TUNING = PortfolioTuning()


class Origin(Enum):
    """Where an arm starts."""

    BROKEN = auto()  # At any point, while none is feasible.
    SAMPLE = auto()
    ELITE = auto()
    EITHER = auto()  # At a sample or an elite, once some point is feasible.


class Outcome(NamedTuple):
    """``is_hard`` says whether a neighborhood was too large for its dive, if there was one."""

    point: Floats | None
    work: float
    is_hard: bool | None = None


@dataclass(frozen=True)
class Arm:
    """One way to run a heuristic. ``source`` is its switch, and its name in ``contributions``."""

    name: str
    source: str
    origin: Origin
    run: "Callable[[Worker, Task], Outcome]"
    weight: float = 1.0
    kicks: bool = False


@dataclass(frozen=True)
class Task:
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
        self._searches: dict[tuple[str, bool], Heuristic] = {}
        #: When the present task must end, by ``time.monotonic``.
        self.deadline = np.inf

    def _seconds_left(self) -> float:
        return min(self._clock(), self.deadline - time.monotonic())

    @cached_property
    def _continuous(self) -> ContinuousSolver:
        return ContinuousSolver(self._model, self._clock)

    @cached_property
    def _diver(self) -> Diver:
        return Diver(self._space.relaxation(), self._completed)

    def _completed(self, point: Floats, meter: Meter) -> Floats:
        """``point`` with the best ``y`` that a solver finds from there."""
        model = self._model
        if model.integral.all():
            return point
        bounds = np.where(model.integral, point, [model.lower, model.upper])
        solution = self._continuous.solve(bounds[0], bounds[1], point)
        meter.spent += 1e-9 * solution.work
        return point if solution.violation and model.is_feasible(point) else solution.point

    def walk(self, task: Task) -> Outcome:
        key, meter = (
            ("walk", task.arm.origin is Origin.BROKEN),
            Meter(self._seconds_left, task.work),
        )
        if key not in self._searches:
            self._searches[key] = LocalSearch(self._model, until_feasible=key[1])
        point = self._searches[key].search(task.start, task.work, task.rng, self._seconds_left)
        is_new = task.parent is None or not np.array_equal(point, task.start)
        return Outcome(self._completed(point, meter) if is_new else None, meter.spent)

    def anneal(self, task: Task) -> Outcome:
        key, space = ("anneal", task.arm.origin is Origin.BROKEN), self._space
        if key not in self._searches:
            self._searches[key] = space.annealer(until_feasible=key[1])
        start, meter = space.leave(task.start), Meter(self._seconds_left, task.work)
        point = self._searches[key].search(start, task.work, task.rng, self._seconds_left)
        point = space.enter(point)
        is_sound = self._model.is_feasible(point)
        return Outcome(point if is_sound else self._completed(point, meter), meter.spent)

    def project(self, task: Task) -> Outcome:
        meter, nodes = Meter(self._seconds_left), 200 + int(1e4 * task.work)
        return Outcome(self._diver.project(task.start, nodes, task.rng, meter), meter.spent)

    def dive(self, task: Task, where: Neighborhood) -> Outcome:
        meter = Meter(self._seconds_left)
        self._diver.narrow(where, task.start, task.mate, task.share, task.rng)
        point, is_hard = self._diver.search(where, task.start, task.cutoff, task.rng, meter)
        return Outcome(point, meter.spent, is_hard)

    def walk_core(self, task: Task) -> Outcome:
        """The local search on the integers with small reduced costs."""
        share, start = task.rng.uniform(*TUNING.core), task.start
        lower, upper = self._diver.narrow(Neighborhood("core"), start, start, share, task.rng)
        point, free = np.clip(start, lower, upper), np.flatnonzero(lower < upper)
        search = LocalSearch(drop_idle_limits(self._model.restrict(free, point))).search
        point[free] = search(point[free], task.work, task.rng, self._seconds_left)
        return Outcome(point, task.work)


def arms_for(space: SearchSpace, names: Sequence[str]) -> list[Arm]:
    """The arms that suit a model, of the heuristics that are switched on."""
    model = space.model
    # Without repair, nothing may start from a sample that breaks rows.
    anywhere = Origin.EITHER if "repair" in names else Origin.ELITE
    # A move of one variable is at its best where there is no y to follow it.
    walking = 3.0 if model.integral.all() else 0.5
    arms = [Arm("walk", "local_search", anywhere, Worker.walk, walking)]
    arms.append(Arm("walk to the rows", "repair", Origin.BROKEN, Worker.walk))
    if space.anneals:
        arms.insert(0, Arm("anneal", "local_search", anywhere, Worker.anneal, 2.0))
        arms.insert(0, Arm("anneal to the rows", "repair", Origin.BROKEN, Worker.anneal))
    arms.append(Arm("project", "repair", Origin.BROKEN, Worker.project, 0.9))
    places = {
        "dive": Neighborhood("rins"),
        "rins": Neighborhood("rins"),
        "crossover": Neighborhood("crossover"),
        "core": Neighborhood("core"),
        "nearby": Neighborhood(),
        "kick": Neighborhood(kicks=True),
    }
    if not is_convex(model):
        places["held"] = Neighborhood(products="held")
        places["expanded"] = Neighborhood(products="expanded")
        places["expanded kick"] = Neighborhood(products="expanded", kicks=True)
        arms.append(Arm("project again", "repair", Origin.SAMPLE, Worker.project, 0.5))
    for name, where in places.items():
        kind = ("diving", Origin.SAMPLE) if name == "dive" else ("neighborhoods", Origin.ELITE)
        arms.append(Arm(name, *kind, partial(Worker.dive, where=where), kicks=where.kicks))
    if model.integral.all():
        arms.append(Arm("walk in a core", "neighborhoods", Origin.ELITE, Worker.walk_core, 2.0))
    return [arm for arm in arms if arm.source in names]


class Portfolio:
    """Hands out tasks and learns from their outcomes. ``unit`` is the least work of a search."""

    def __init__(self, model: ProgramArrays, arms: list[Arm], memory: Memory, unit: float) -> None:
        self._model, self.arms, self._memory, self._unit = model, arms, memory, unit
        self._samples: list[Floats] = []
        costs = model.costs
        is_whole = not (costs % 1).any() and not costs[model.terms_touching(~model.integral)].any()
        is_whole &= np.abs(costs).max(initial=0.0) < 2**53
        # Where all costs are whole, a better point gains at least their common divisor.
        self._step = 0.999 * float(np.gcd.reduce(costs.astype(np.int64))) if is_whole else 0.0

    def propose(self, samples: list[Floats], best: Floats) -> None:
        """Take the circuit's latest samples as starts, and the run's best point into the pool."""
        self._samples = samples
        for point in (best, samples[0]):
            found, elites = self._judged(point), self._memory.elites
            if not elites or found.beats(elites[-1]):
                self._admit(found, None)

    def choose(self, rng: np.random.Generator, most: float) -> Task | None:
        """A task of at most about ``most`` work, for the arm that is furthest behind its share."""
        memory, elites = self._memory, self._memory.elites
        is_feasible = not elites[0].violation
        closed = {Origin.BROKEN} if is_feasible else {Origin.ELITE, Origin.EITHER}
        if not (arms := [arm for arm in self.arms if arm.origin not in closed]):
            return None
        records = [memory.records.setdefault(arm.name, Record()) for arm in arms]
        work, reward = np.array([(record.work, record.reward) for record in records]).T
        rates = reward / (work + 0.02 * work.sum() + 1e-9)
        weights = (TUNING.least_weight + rates / (rates.max() + 1e-9)) * [a.weight for a in arms]
        chosen = int(np.argmin((work + self._unit / 100) / weights))
        arm, record = arms[chosen], records[chosen]
        record.calls += 1
        start = mate = self._samples[min(rng.geometric(0.5), len(self._samples)) - 1]
        parent, cutoff = None, np.inf
        if arm.origin is Origin.ELITE or (arm.origin is not Origin.SAMPLE and rng.random() < 0.5):
            parent = elites[0 if rng.random() < TUNING.from_best else rng.integers(len(elites))]
            mates = [mate, *(elite.point for elite in elites if elite is not parent)]
            start, mate, size = parent.point, mates[rng.integers(len(mates))], abs(parent.cost)
            cutoff = parent.cost - max(self._step, 1e-6 * size + 1e-9)
            if arm.kicks:
                loss = elites[-1].cost - parent.cost + TUNING.kick_loss * size
                cutoff = parent.cost + rng.random() * loss + 1e-9
        # Luby's sequence, which stays a small part of the run so far.
        effort = min(
            self._unit * (record.calls & -record.calls), self._unit + memory.work / 8, most
        )
        # Until the outcome is known this stands for it, so that both workers do not take one arm.
        record.work += effort
        seed = rng.integers(2**63)
        return Task(
            arm, start, parent, mate, cutoff, record.share, effort, np.random.default_rng(seed)
        )

    def learn(self, task: Task, outcome: Outcome, work: float) -> Floats | None:
        """Reward the arm, resize its neighborhood, and keep its point. Returns a new best point."""
        memory, record, parent = self._memory, self._memory.records[task.arm.name], task.parent
        memory.work += work
        record.work = max(record.work - task.work, 0.0) + work
        fading = float(np.exp(-work / (TUNING.horizon * memory.work + self._unit)))
        for each in memory.records.values():
            each.work, each.reward = each.work * fading, each.reward * fading
        found, best = (
            None if outcome.point is None else self._judged(outcome.point),
            memory.elites[0],
        )
        gains = found is not None and parent is not None and found.beats(parent)
        if outcome.is_hard is not None and not gains:
            step = 1 + max(0.05, 0.5 / record.calls**0.5)
            record.share = min(max(record.share * step ** (-1 if outcome.is_hard else 1), 1e-4), 1)
        if found is None:
            return None
        self._admit(found, parent if gains else None)
        if found.beats(best) and not best.violation:
            gain = (best.cost - found.cost) / (TUNING.full_gain * abs(best.cost) + 1e-300)
            record.reward += min(1.0, TUNING.least_reward + gain)
        elif gains or not best.beats(found) and parent is None:
            record.reward += TUNING.least_reward
        return (
            found.point
            if is_better(found.violation, found.cost, best.violation, best.cost)
            else None
        )

    def _judged(self, point: Floats) -> Elite:
        model = self._model
        return Elite(point, float(model.violations(point).sum()), float(model.cost(point)))

    def _admit(self, found: Elite, parent: Elite | None) -> None:
        """Put a point in place of its parent, or else of the worst, so that the pool stays varied."""
        integral, elites = self._model.integral, self._memory.elites
        twins = [e for e in elites if np.array_equal(e.point[integral], found.point[integral])]
        if twins and (twins[0].violation, twins[0].cost) <= (found.violation, found.cost):
            return
        others = [e for e in elites if all(e is not gone for gone in (parent, *twins))]
        pool = sorted([*others[: TUNING.pool - 1], found], key=lambda e: (e.violation, e.cost))
        self._memory.elites = pool if pool[0].violation else [e for e in pool if not e.violation]
