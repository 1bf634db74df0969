"""The strategy of a run, and how much work it does where the user has not said.

The choice depends on the kind of problem and sampler, and never on the clock, so that a seed
gives the same result on any machine.
"""

from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from qiskit_mbo.algorithms.results.records import Strategy
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.polynomial import has_free_y
from qiskit_mbo.sampling.devices.job_log import Room

Value = TypeVar("Value")

UNLIMITED = 10**9

# With step 3 and the final sampling, this makes 12 jobs. At the most shots they take a minute.
_FEW_JOBS = 10
_LONGEST_START = 20
_SHOTS_RANGE = (1024, 8192)
_SHOTS_PER_BIT = 64
# Caps that leave the built-in sampler fewer jobs than this get it a device's long strides.
_MANY_JOBS = 60
# A cap lowers the shots this far before it costs jobs. In seconds, fewer would save little.
_LEAST_SHOTS = 128
_LEAST_TIMED_SHOTS = 1024
# Up to this many bits alone, the local search needs no help from a relaxation.
_SMALL = 30
# Up to this many bits and continuous variables, a run ends long before most time limits.
_EASY = 50
# So few strings are soon all costed, however slow each is.
_FEW_STRINGS = 16
# Past this many bits the heuristics outrun the training, and get most of the time.
_WIDE = 128


@dataclass(frozen=True)
class Effort:
    """The numbers that steer a run.

    Attributes:
        search_evaluations: The most evaluations in step 1.
        fixed_y_evaluations: The most evaluations in step 3.
        rate: How far the built-in trainer moves toward the tail in one evaluation.
        patience: Evaluations without a better sample before it starts again.
        lifetime: The most evaluations in one start.
        restarts: The most further starts.
        restart_patience: Starts in a row without a better answer before step 1 ends.
        has_few_jobs: Whether it has to make the most of every job.
        is_capped: Whether caps have lowered the evaluations.
        heuristic_work: The nominal seconds that the heuristics get at the end of a start.
        is_wide: Whether they work after every evaluation.
        is_timed: Whether their work is measured by the clock, and not counted.
    """

    shots: int
    alpha: float
    cycles: int
    search_evaluations: int
    fixed_y_evaluations: int
    sets_per_job: int = 1
    rate: float = 0.3
    patience: int = 0
    lifetime: int = UNLIMITED
    restarts: int = 0
    restart_patience: int = 0
    has_few_jobs: bool = False
    is_capped: bool = False
    heuristic_work: float = 0.0
    is_wide: bool = False
    is_timed: bool = False

    @property
    def planned_evaluations(self) -> int:
        per_cycle = self.search_evaluations + self.fixed_y_evaluations
        return min(UNLIMITED, self.cycles * per_cycle or self.search_evaluations)


@dataclass(frozen=True)
class Size:
    """What the effort depends on. ``is_costly`` means that a sample needs a solve for its ``y``."""

    num_bits: int
    num_angles: int
    num_continuous: int
    is_costly: bool
    is_builtin: bool
    is_pivoted: bool = False
    anneals: bool = False
    keeps_rows: bool = False
    #: What the caps leave for training.
    room: Room = field(default_factory=Room)
    #: The program, where the heuristics improve on its samples, and whether they have a time limit.
    searched: ProgramArrays | None = None
    has_time: bool = False

    @property
    def weight(self) -> int:
        """The bits, and as many again of the continuous variables."""
        return min(self.searched.num_variables if self.searched else 0, 2 * self.num_bits)

    @property
    def is_wide(self) -> bool:
        """Whether the heuristics so far outrun the training that few samples are worth drawing."""
        if (arrays := self.searched) is None or arrays.functions:
            return False
        has_y, is_curved = not arrays.integral.all(), arrays.rows[:, arrays.num_variables :].nnz > 0
        is_slow = (self.is_costly or is_curved) and 2**self.num_bits > _FEW_STRINGS
        is_slow |= (self.is_costly or self.has_time) and arrays.num_variables > _EASY
        return self.num_bits > _WIDE or (has_y and is_slow)

    @property
    def has_few_jobs(self) -> bool:
        is_tight = self.room.jobs_of(_SHOTS_RANGE[0]) < _MANY_JOBS
        return not self.is_builtin or (is_tight and not self.keeps_rows)


def choose_strategy(
    settings: Settings, arrays: ProgramArrays, circuit: str, *, by_default: bool
) -> Strategy:
    """What runs on the reduced ``arrays``, and why. ``by_default`` turns the heuristics on."""
    num_bits = int(arrays.integral.sum())
    has_y = has_free_y(arrays)
    on = {
        name: either(getattr(settings, name), by_default)
        for name in ("presolve", "repair", "local_search")
    }
    on["warm_start"] = either(settings.warm_start, by_default and has_y)
    products = np.count_nonzero(arrays.costs[arrays.num_variables :])
    longest = np.diff(arrays.rows.indptr).max(initial=0)
    objections = {
        "Python functions have no relaxation": arrays.functions is not None,
        "this is one window of a larger search": settings.is_window,
        "a pivot on so long a row outlasts any time limit": longest > 20_000,
        "the model is small": not has_y and num_bits <= _SMALL,
        "the model has no rows": not has_y and not arrays.num_rows,
        "a relaxation says little about many products of bits": not has_y and products > num_bits,
    }
    objection = next((text for text, holds in objections.items() if holds), "")
    improves = on["local_search"] and not objection
    on["diving"] = either(settings.diving, improves and on["repair"]) and not arrays.functions
    on["neighborhoods"] = either(settings.neighborhoods, improves) and not arrays.functions
    reasons = [f"All {num_bits:,} bits fit one circuit." if num_bits else "No bit is left open."]
    if circuit == "constrained":
        reasons.append("The circuit keeps rows that count bits.")
    if on["warm_start"]:
        reasons.append("The continuous relaxation sets the first angles.")
    if on["diving"] or on["neighborhoods"]:
        reasons.append("The continuous relaxation guides dives.")
    elif objection and on["local_search"]:
        reasons.append(f"There are no dives, since {objection}.")
    return Strategy(circuit, tuple(name for name in on if on[name]), "none", tuple(reasons))


def with_heuristics(effort: Effort, size: Size) -> Effort:
    """``effort`` with the work of the heuristics, which grows with the model up to a point."""
    work = 0.08 * (min(max(size.weight, size.num_bits), 200) / 100) ** 1.5
    if size.weight == size.num_bits and not (size.anneals or size.is_wide):
        work /= 8  # On few bits alone, a move takes nanoseconds.
    is_timed = size.has_time and size.is_builtin and (size.is_wide or size.weight > _EASY)
    return replace(effort, heuristic_work=work, is_timed=is_timed)


def fitted(shots: int, jobs: int, room: Room, circuits: int = 1) -> int:
    """``shots``, lowered so that so many jobs of so many circuits fit. Not all jobs may."""
    jobs = int(max(1, min(jobs, room.jobs)))
    counted = Room(shots=room.shots).shots_for(jobs) / circuits
    timed = max(Room(seconds=room.seconds).shots_for(jobs) / circuits, _LEAST_TIMED_SHOTS)
    return int(min(shots, max(min(counted, timed, room.shots_for(1) / circuits), _LEAST_SHOTS)))


def optimizer_effort(settings: Settings, shots: int, size: Size, num_unknowns: int) -> Effort:
    """For a general optimizer on ``num_unknowns`` numbers. The user's own has its own limit."""
    own = max(150, 4 * num_unknowns) if settings.optimizer is None else UNLIMITED
    if not size.is_builtin:
        own = min(own, _most_evaluations(settings.optimizer, num_unknowns))
    evaluations = settings.maxiter or own
    alpha, cycles = either(settings.alpha, 0.25), either(settings.cycles, 1)
    effort = Effort(shots, alpha, cycles, evaluations, evaluations, settings.sets_per_job)
    return effort if size.is_builtin else _within(effort, settings, size.room)


def _most_evaluations(optimizer: object, num_unknowns: int) -> int:
    """A number that the optimizer's own limit never lets it reach, if one is known."""
    own, kind = getattr(optimizer, "settings", None), type(optimizer).__name__
    if not isinstance(own, dict) or not isinstance(steps := own.get("maxiter"), int):
        return UNLIMITED
    if kind == "COBYLA":
        return max(steps, num_unknowns + 2) + 1
    if kind == "SPSA" and isinstance(draws := own.get("resamplings"), int):
        each = draws * (4 if own.get("second_order") else 2) + 2
        # It may first calibrate its step with 50 evaluations, and gauge the noise with 25.
        return steps * each + 50 + 25 + 3
    return UNLIMITED


def _within(effort: Effort, settings: Settings, room: Room) -> Effort:
    """Fewer shots where the user left them open, and a share of the jobs for every cycle."""
    sets = effort.sets_per_job
    if settings.shots is None:
        steps = effort.search_evaluations // sets + effort.fixed_y_evaluations
        jobs = (effort.cycles * steps or effort.search_evaluations // sets) + 1
        effort = replace(effort, shots=fitted(effort.shots, jobs, room, sets))
    each = (room.jobs_of(effort.shots * sets) - 1) / max(effort.cycles, 1)
    if effort.cycles < 2 or each >= effort.search_evaluations / sets + effort.fixed_y_evaluations:
        return effort  # A single cycle ends its step 1 when the caps come near.
    fixed_y = int(max(1, min(effort.fixed_y_evaluations, each / 5)))
    search = min(effort.search_evaluations, sets * int(max(1, each - fixed_y)))
    return replace(effort, search_evaluations=search, fixed_y_evaluations=fixed_y, is_capped=True)


def usual_tail_shots(size: Size, usual: int) -> int:
    """With few jobs, each has to show the way for every bit, so wider circuits get more shots."""
    if size.is_wide and not size.has_few_jobs:
        solved = 2 if size.weight > _WIDE else 4
        has_y = size.searched and has_free_y(size.searched)
        return (16 if size.is_pivoted else solved) if has_y else 256
    if not size.has_few_jobs:
        return 2 * usual if size.is_pivoted and size.num_bits > 20 else usual
    least, most = _SHOTS_RANGE
    wanted = 1 << (_SHOTS_PER_BIT * size.num_bits - 1).bit_length()
    return least if size.is_costly else min(max(wanted, least), most)


def tail_effort(settings: Settings, shots: int, size: Size) -> Effort:
    """For the built-in trainer."""
    return (_few_jobs if size.has_few_jobs else _many_jobs)(settings, shots, size)


def _few_jobs(settings: Settings, shots: int, size: Size) -> Effort:
    sets, starts = settings.sets_per_job, either(settings.restarts, 0) + 1
    usual = _MANY_JOBS if size.is_builtin else _FEW_JOBS
    evaluations = settings.maxiter or usual * max(sets, starts)
    lifetime = min(evaluations // max(sets, starts), _LONGEST_START)
    patience = min(1 + size.num_bits // 4, 4)
    effort = Effort(
        shots,
        alpha=0.0,
        cycles=either(settings.cycles, 1),
        search_evaluations=evaluations,
        fixed_y_evaluations=min(settings.maxiter or 1, 6),
        sets_per_job=sets,
        rate=1.0,
        patience=3 + size.num_bits // 16,
        lifetime=max(lifetime, 1) if settings.restarts else max(lifetime, _FEW_JOBS),
        restarts=either(settings.restarts, UNLIMITED),
        restart_patience=patience
        if settings.restarts is None and not size.is_builtin
        else UNLIMITED,
        has_few_jobs=True,
    )
    effort = _within(effort, settings, size.room)
    return replace(effort, alpha=either(settings.alpha, min(0.1, effort.shots**-0.5)))


def _many_jobs(settings: Settings, shots: int, size: Size) -> Effort:
    num_bits = size.num_bits
    alpha, lifetime = 0.1, UNLIMITED
    has_time = size.has_time
    if size.is_wide:
        rate, patience, lifetime, evaluations = 0.5, 3, 6, 600
        restart_patience = min(2 + num_bits // 6, 16) * (min(num_bits, 64) if has_time else 1)
    elif size.is_pivoted:
        # Only the tail is solved for its y, so it is short.
        alpha, rate, evaluations = min(0.1, 32 / shots), 0.5, 3000
        patience = 4 if size.anneals else 10
        lifetime = 12 if size.anneals else lifetime
        restart_patience = min(2 + num_bits // 6, 24) * (8 if has_time else 1)
    elif size.anneals:
        rate, patience, evaluations = 0.4, min(4 + num_bits // 8, 12), 6000
        restart_patience = min(2 + num_bits // 3, 40) * (4 if has_time else 1)
    elif not size.is_costly:
        rate, patience = 0.3, min(4 + 2 * num_bits, 60)
        restart_patience = min(2 + num_bits**2 // 16, 100)
        if size.searched and not (has_time or size.searched.functions):
            restart_patience = min(restart_patience, 2 + num_bits * 2 // 3, 16 + num_bits // 5)
        evaluations = 20_000 * 128 // max(num_bits, 128)
        if size.keeps_rows and (settings.max_shots or UNLIMITED) < 2 * num_bits * shots:
            # Few evaluations: with no shots lost on those rows, training can afford to be greedy.
            alpha, rate = min(0.1, 16 / shots), 0.7
    else:
        rate, patience = 0.4, min(4 + num_bits // 2, 25)
        restart_patience, evaluations = min(2 + num_bits // 2, 16), 800
    evaluations = UNLIMITED if has_time else evaluations * (either(settings.restarts, 0) + 1)
    return Effort(
        shots,
        either(settings.alpha, alpha),
        either(settings.cycles, 1),
        search_evaluations=settings.maxiter or evaluations * settings.sets_per_job,
        fixed_y_evaluations=min(settings.maxiter or UNLIMITED, 12),
        sets_per_job=settings.sets_per_job,
        rate=rate,
        patience=patience,
        lifetime=lifetime,
        restarts=either(settings.restarts, UNLIMITED),
        restart_patience=restart_patience if settings.restarts is None else UNLIMITED,
        is_wide=size.is_wide,
    )


def either(given: Value | None, default: Value) -> Value:
    return default if given is None else given
