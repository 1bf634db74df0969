"""How much work a run does where the user has not said.

The choice depends on the kind of problem and sampler, and never on the clock, so that a seed
gives the same result on any machine.
"""

from dataclasses import dataclass
from typing import TypeVar

from ..sampling.device import Device
from .settings import Settings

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
        restarts: The most further starts.
        restart_patience: Starts in a row without a better answer before step 1 ends.
    """

    shots: int
    alpha: float
    cycles: int
    search_evaluations: int
    polish_evaluations: int
    rate: float = 0.3
    patience: int = 0
    restarts: int = 0
    restart_patience: int = 0


def default_reps(settings: Settings) -> int:
    return _either(settings.reps, 1 if settings.follows_tail else 2)


def choose_effort(
    settings: Settings, device: Device, *, num_bits: int, num_unknowns: int, is_costly: bool
) -> Effort:
    """Fill in the defaults.

    Args:
        settings: What the user gave.
        device: Where circuits run. Anything but the built-in sampler gets few jobs.
        num_bits: The width of the circuit.
        num_unknowns: How many numbers a general optimizer would have to tune.
        is_costly: Whether each new sample needs a numerical solve for its ``y``.
    """
    cycles = _either(settings.cycles, 1)
    usual_shots = 128 if is_costly else 8192 if settings.is_joint else 1024
    shots = settings.shots or device.default_shots or usual_shots
    if not settings.follows_tail:
        # The user's own optimizer has its own limit.
        own = max(150, 4 * num_unknowns) if settings.optimizer is None else UNLIMITED
        evaluations = settings.maxiter or own
        return Effort(shots, _either(settings.alpha, 0.25), cycles, evaluations, evaluations)

    if device.is_builtin and not is_costly:
        rate, patience = 0.3, min(4 + 2 * num_bits, 60)
        restart_patience = min(2 + num_bits**2 // 16, 100)
        evaluations = 20_000 * 128 // max(num_bits, 128)
    elif device.is_builtin:
        rate, patience = 0.4, min(4 + num_bits // 2, 25)
        restart_patience, evaluations = min(2 + num_bits // 2, 16), 800
    else:
        rate, patience = 0.5, min(4 + num_bits, 40)
        restart_patience, evaluations = min(1 + num_bits // 4, 4), min(20 + 5 * num_bits, 300)
    has_time = settings.time_limit is not None and not settings.is_window
    if device.is_builtin and (has_time or settings.restarts is not None):
        evaluations = UNLIMITED
    return Effort(
        shots,
        _either(settings.alpha, 0.1),
        cycles,
        search_evaluations=settings.maxiter or evaluations * settings.sets_per_job,
        polish_evaluations=min(settings.maxiter or UNLIMITED, 12 if device.is_builtin else 6),
        rate=rate,
        patience=patience,
        restarts=_either(settings.restarts, UNLIMITED),
        restart_patience=restart_patience if settings.restarts is None else UNLIMITED,
    )


def _either(given: Value | None, default: Value) -> Value:
    return default if given is None else given
