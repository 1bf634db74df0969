"""The strategy of a run, and how much work it does where the user has not said.

The choice depends on the kind of problem and sampler, and never on the clock, so that a seed
gives the same result on any machine.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from qiskit_mbo.algorithms.results.records import Strategy
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import has_free_y
from qiskit_mbo.sampling.devices.job_log import Room

Value = TypeVar("Value")

UNLIMITED = 10**9


@dataclass(frozen=True)
class EffortTuning:
    small: int = 30  # Up to this many bits alone, the local search needs no relaxation.
    easy: int = 50  # Up to this many variables, a run ends long before most time limits.
    wide: int = 128  # Past this many bits the heuristics outrun the training.
    few_bits: int = 4  # Their strings are soon all costed, however slow each is.
    longest_row: int = 20_000  # One pivot on a longer row outlasts any time limit.
    work: float = 0.08  # The heuristics' seconds a start, for 100 variables. It grows up to 200.
    flip_work: float = 1 / 8  # On few bits alone they need less, as a move takes nanoseconds.
    pivot_work: float = 1 / 3  # Also on a small mixed model, whose tail is solved exactly.
    alpha: float = 0.1  # A short tail, which still has enough samples for a mean of each bit.
    paper_alpha: float = 0.25  # A general optimizer needs the smoother cost of a longer one.
    concentration: int = 12  # The evaluations in which step 3 settles on its best sample.
    few_jobs: int = 10  # With step 3 and the last sampling, 12 jobs take a device a minute.
    many_jobs: int = 60  # Caps that leave fewer get the built-in sampler a device's long strides.
    longest_start: int = 20  # Long strides have arrived after this many jobs.
    shots: tuple[int, int] = (1024, 8192)  # Of each job where jobs are few: the least and most.
    shots_per_bit: int = 64  # Each such job has to show the way for every bit.
    least_shots: int = 128  # A cap lowers the shots this far before it costs jobs.
    least_timed_shots: int = 1024  # Fewer would save little of a job's QPU seconds.


TUNING = EffortTuning()


@dataclass(frozen=True)
class Pace:
    """The built-in trainer's :class:`Effort` with many jobs. A function takes the bits."""

    rate: float
    patience: Callable[[int], int]
    restart_patience: Callable[[int], int]
    evaluations: int
    timed: int = 1  # A time limit multiplies restart_patience by the bits, up to this.
    lifetime: int = UNLIMITED
    tail: float = np.inf  # The most samples in the tail.


# Samples of bits alone cost next to nothing, so each start runs until it has settled.
_CHEAP = Pace(0.3, lambda n: min(4 + 2 * n, 60), lambda n: min(2 + n**2 // 16, 100), 20_000)
# A local search ends each start near its best, so the starts can be fewer, and short on few bits.
_SEARCHED = replace(
    _CHEAP,
    patience=lambda n: min(6 + n**2 // 16, 60),
    restart_patience=lambda n: min(2 + n**2 // 16, 2 + n * 2 // 3, 16 + n // 5),
)
# Each sample takes a library's solve.
_COSTLY = Pace(0.4, lambda n: min(4 + n // 2, 25), lambda n: min(2 + n // 2, 16), 800)
# The annealer finishes what a short start begins.
_ANNEALED = Pace(0.4, lambda n: min(4 + n // 8, 12), lambda n: min(2 + n // 3, 40), 6000, timed=4)
# Only the tail is solved for its y, so it is short.
_PIVOTED = Pace(0.5, lambda n: 10, lambda n: min(2 + n // 6, 24), 3000, timed=8, tail=32)
_PIVOTED_AND_ANNEALED = replace(_PIVOTED, patience=lambda n: 4, lifetime=12)
# The heuristics work after every evaluation, and need varied samples more than good ones.
_WIDE = Pace(0.5, lambda n: 3, lambda n: min(2 + n // 6, 10), 600, timed=100, lifetime=6)


@dataclass(frozen=True)
class Effort:
    """The numbers that steer a run."""

    shots: int
    alpha: float
    cycles: int
    search_evaluations: int  # The most evaluations in step 1.
    fixed_y_evaluations: int  # The most evaluations in step 3.
    sets_per_job: int = 1
    rate: float = 0.3  # How far the built-in trainer moves toward the tail in one evaluation.
    patience: int = 0  # Evaluations without a better sample before it starts again.
    lifetime: int = UNLIMITED  # The most evaluations in one start.
    restarts: int = 0  # The most further starts.
    restart_patience: int = 0  # Starts in a row without a better answer before step 1 ends.
    has_few_jobs: bool = False  # Whether it has to make the most of every job.
    is_capped: bool = False  # Whether caps have lowered the evaluations.
    heuristic_work: float = 0.0  # The nominal seconds of the heuristics at the end of a start.
    is_wide: bool = False  # Whether they work after every evaluation.
    is_timed: bool = False  # Whether their work is measured by the clock, and not counted.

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
    room: Room = field(default_factory=Room)  # What the caps leave for training.
    searched: ProgramArrays | None = None  # The program, if the heuristics improve on its samples.
    has_time: bool = False  # Whether there is a time limit to fill.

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
        is_slow = (self.is_costly or is_curved) and self.num_bits > TUNING.few_bits
        is_slow |= (self.is_costly or self.has_time) and arrays.num_variables > TUNING.easy
        return self.num_bits > TUNING.wide or (has_y and is_slow)

    @property
    def has_few_jobs(self) -> bool:
        is_tight = self.room.jobs_of(TUNING.shots[0]) < TUNING.many_jobs
        return not self.is_builtin or (is_tight and not self.keeps_rows)


def choose_strategy(
    settings: Settings, arrays: ProgramArrays, circuit: str, by_default: bool
) -> Strategy:
    """What runs on the reduced ``arrays``, and why. ``by_default`` turns the heuristics on."""
    num_bits, has_y = int(arrays.integral.sum()), has_free_y(arrays)
    basics = "presolve", "repair", "local_search"
    on = {name: either(getattr(settings, name), by_default) for name in basics}
    on["warm_start"] = either(settings.warm_start, by_default and has_y)
    products = np.count_nonzero(arrays.costs[arrays.num_variables :])
    longest = np.diff(arrays.rows.indptr).max(initial=0)
    objections = {
        "Python functions have no relaxation": arrays.functions is not None,
        "this is one window of a larger search": settings.is_window,
        "a pivot on so long a row outlasts any time limit": longest > TUNING.longest_row,
        "the model is small": not has_y and num_bits <= TUNING.small,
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
    work = TUNING.work * (min(max(size.weight, size.num_bits), 200) / 100) ** 1.5
    if size.weight == size.num_bits and not (size.anneals or size.is_wide):
        work *= TUNING.flip_work
    elif size.is_pivoted and size.num_bits <= TUNING.small and not (size.has_time or size.is_wide):
        work *= TUNING.pivot_work
    is_timed = size.has_time and size.is_builtin and (size.is_wide or size.weight > TUNING.easy)
    return replace(effort, heuristic_work=work, is_timed=is_timed)


def fitted(shots: int, jobs: int, room: Room, circuits: int = 1) -> int:
    """``shots``, lowered so that so many jobs of so many circuits fit. Not all jobs may."""
    jobs = int(max(1, min(jobs, room.jobs)))
    counted = Room(shots=room.shots).shots_for(jobs) / circuits
    timed = max(Room(seconds=room.seconds).shots_for(jobs) / circuits, TUNING.least_timed_shots)
    fitting = min(counted, timed, room.shots_for(1) / circuits)
    return int(min(shots, max(fitting, TUNING.least_shots)))


def optimizer_effort(settings: Settings, shots: int, size: Size, num_unknowns: int) -> Effort:
    """For a general optimizer on ``num_unknowns`` numbers. The user's own has its own limit."""
    own = max(150, 4 * num_unknowns) if settings.optimizer is None else UNLIMITED
    if not size.is_builtin:
        own = min(own, _most_evaluations(settings.optimizer, num_unknowns))
    evaluations = settings.maxiter or own
    alpha, cycles = either(settings.alpha, TUNING.paper_alpha), either(settings.cycles, 1)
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
    """The built-in trainer's shots. A wide model gets only as many as are quick to cost."""
    if size.is_wide and not size.has_few_jobs:
        solved = 2 if size.weight > TUNING.wide else 4
        has_y = size.searched and has_free_y(size.searched)
        return (16 if size.is_pivoted else solved) if has_y else 256
    if not size.has_few_jobs:
        return 2 * usual if size.is_pivoted and size.num_bits > 20 else usual
    least, most = TUNING.shots
    wanted = 1 << (TUNING.shots_per_bit * size.num_bits - 1).bit_length()
    return least if size.is_costly else min(max(wanted, least), most)


def tail_effort(settings: Settings, shots: int, size: Size) -> Effort:
    """For the built-in trainer."""
    if size.has_few_jobs:
        return _few_jobs(settings, shots, size)
    pace, num_bits = _pace(settings, shots, size), size.num_bits
    starts, patience = either(settings.restarts, 0) + 1, pace.restart_patience(num_bits)
    evaluations = UNLIMITED if size.has_time else pace.evaluations * starts
    patience *= min(pace.timed, num_bits) if size.has_time else 1
    return Effort(
        shots,
        either(settings.alpha, min(TUNING.alpha, pace.tail / shots)),
        either(settings.cycles, 1),
        search_evaluations=settings.maxiter or evaluations * settings.sets_per_job,
        fixed_y_evaluations=min(settings.maxiter or UNLIMITED, TUNING.concentration),
        sets_per_job=settings.sets_per_job,
        rate=pace.rate,
        patience=pace.patience(num_bits),
        lifetime=pace.lifetime,
        restarts=either(settings.restarts, UNLIMITED),
        restart_patience=patience if settings.restarts is None else UNLIMITED,
        is_wide=size.is_wide,
    )


def _pace(settings: Settings, shots: int, size: Size) -> Pace:
    if size.is_wide:
        return _WIDE
    if size.is_pivoted:
        return _PIVOTED_AND_ANNEALED if size.anneals else _PIVOTED
    if size.anneals or size.is_costly:
        return _ANNEALED if size.anneals else _COSTLY
    is_searched = size.searched and not (size.has_time or size.searched.functions)
    pace = _SEARCHED if is_searched else _CHEAP
    if size.keeps_rows and (settings.max_shots or UNLIMITED) < 2 * size.num_bits * shots:
        # Few evaluations: with no shots lost on those rows, training can afford to be greedy.
        pace = replace(pace, rate=0.7, tail=16)
    # A wider circuit takes longer to sample, and gets as much less.
    evaluations = pace.evaluations * TUNING.wide // max(size.num_bits, TUNING.wide)
    return replace(pace, evaluations=evaluations)


def _few_jobs(settings: Settings, shots: int, size: Size) -> Effort:
    """Every evaluation goes the whole way to its tail, which is the best √shots samples."""
    starts = max(settings.sets_per_job, either(settings.restarts, 0) + 1)
    jobs = TUNING.many_jobs if size.is_builtin else TUNING.few_jobs
    evaluations = settings.maxiter or jobs * starts
    lifetime = min(evaluations // starts, TUNING.longest_start)
    is_impatient = settings.restarts is None and not size.is_builtin
    effort = Effort(
        shots,
        TUNING.alpha,
        either(settings.cycles, 1),
        search_evaluations=evaluations,
        fixed_y_evaluations=min(settings.maxiter or 1, TUNING.concentration // 2),
        sets_per_job=settings.sets_per_job,
        rate=1.0,
        patience=3 + size.num_bits // 16,
        lifetime=max(lifetime, 1 if settings.restarts else TUNING.few_jobs),
        restarts=either(settings.restarts, UNLIMITED),
        restart_patience=min(1 + size.num_bits // 4, 4) if is_impatient else UNLIMITED,
        has_few_jobs=True,
    )
    effort = _within(effort, settings, size.room)
    return replace(effort, alpha=either(settings.alpha, min(TUNING.alpha, effort.shots**-0.5)))


def either(given: Value | None, default: Value) -> Value:
    return default if given is None else given
