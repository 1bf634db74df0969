"""How much work a run does where the user has not said.

The choice depends on the kind of problem and sampler, and never on the clock, so that a seed
gives the same result on any machine.
"""

from dataclasses import dataclass
from typing import TypeVar

from qiskit_mbo.algorithms.search.settings import Settings

Value = TypeVar("Value")

UNLIMITED = 10**9


@dataclass(frozen=True)
class Effort:
    """The numbers that steer a run.

    Attributes:
        search_evaluations: The most evaluations in step 1.
        polish_evaluations: The most evaluations in step 3.
        rate: How far the built-in trainer moves toward the tail in one evaluation.
        patience: Evaluations without a better sample before it starts again.
        lifetime: The most evaluations in one start.
        restarts: The most further starts.
        restart_patience: Starts in a row without a better answer before step 1 ends.
    """

    shots: int
    alpha: float
    cycles: int
    search_evaluations: int
    polish_evaluations: int
    sets_per_job: int = 1
    rate: float = 0.3
    patience: int = 0
    lifetime: int = UNLIMITED
    restarts: int = 0
    restart_patience: int = 0

    @property
    def planned_evaluations(self) -> int:
        per_cycle = self.search_evaluations + self.polish_evaluations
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


def optimizer_effort(settings: Settings, shots: int, num_unknowns: int) -> Effort:
    """For a general optimizer on ``num_unknowns`` numbers. The user's own has its own limit."""
    own = max(150, 4 * num_unknowns) if settings.optimizer is None else UNLIMITED
    evaluations = settings.maxiter or own
    alpha, cycles = either(settings.alpha, 0.25), either(settings.cycles, 1)
    return Effort(shots, alpha, cycles, evaluations, evaluations, settings.sets_per_job)


def tail_effort(settings: Settings, shots: int, size: Size) -> Effort:
    """For the built-in trainer."""
    num_bits, is_builtin = size.num_bits, size.is_builtin
    alpha, lifetime = 0.1, UNLIMITED
    has_time = settings.time_limit is not None and not settings.is_window
    if is_builtin and size.is_pivoted:
        # Only the tail is solved for its y, so it is short.
        alpha, rate, patience, evaluations = (
            min(0.1, 32 / shots),
            0.5,
            4 if size.anneals else 10,
            3000,
        )
        lifetime = 12 if size.anneals else lifetime
        restart_patience = min(2 + num_bits // 6, 24) * (8 if has_time else 1)
    elif is_builtin and size.anneals:
        rate, patience, evaluations = 0.4, min(4 + num_bits // 8, 12), 6000
        restart_patience = min(2 + num_bits // 3, 40) * (4 if has_time else 1)
    elif is_builtin and not size.is_costly:
        rate, patience = 0.3, min(4 + 2 * num_bits, 60)
        restart_patience = min(2 + num_bits**2 // 16, 100)
        evaluations = 20_000 * 128 // max(num_bits, 128)
        if size.keeps_rows and (settings.max_shots or UNLIMITED) < 2 * num_bits * shots:
            # Few evaluations: with no shots lost on those rows, training can afford to be greedy.
            alpha, rate = min(0.1, 16 / shots), 0.7
    elif is_builtin:
        rate, patience = 0.4, min(4 + num_bits // 2, 25)
        restart_patience, evaluations = min(2 + num_bits // 2, 16), 800
    else:
        rate, patience = 0.5, min(4 + num_bits, 40)
        restart_patience, evaluations = min(1 + num_bits // 4, 4), min(20 + 5 * num_bits, 300)
    if is_builtin and (has_time or settings.restarts is not None):
        evaluations = UNLIMITED
    return Effort(
        shots,
        either(settings.alpha, alpha),
        either(settings.cycles, 1),
        search_evaluations=settings.maxiter or evaluations * settings.sets_per_job,
        polish_evaluations=min(settings.maxiter or UNLIMITED, 12 if is_builtin else 6),
        sets_per_job=settings.sets_per_job,
        rate=rate,
        patience=patience,
        lifetime=lifetime,
        restarts=either(settings.restarts, UNLIMITED),
        restart_patience=restart_patience if settings.restarts is None else UNLIMITED,
    )


def either(given: Value | None, default: Value) -> Value:
    return default if given is None else given
