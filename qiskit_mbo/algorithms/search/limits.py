"""What a run may spend in time and jobs, and when it has to stop."""

import time
import warnings
from dataclasses import dataclass

from qiskit_mbo._types import FilePath, Seed
from qiskit_mbo.sampling.devices.job_log import (
    BudgetExhausted,
    JobLog,
    SamplingFailed,
    WaitedTooLong,
)

# What step 1 leaves for step 3 and the final sampling.
_RESERVED_SHARE = 0.1
_RESERVED_TIME = 0.04
_MOMENT = 0.1


@dataclass(frozen=True)
class Allowance:
    """The task shares out the time, and may run its own heuristics where they are on."""

    time_limit: float | None = None
    seed: Seed = None
    checkpoint: FilePath | None = None
    greedy_start: bool = False
    local_search: bool = False


class OutOfTime(Exception):
    """The time limit passed in the middle of some work."""


STOP_REASONS: dict[type[BaseException], str] = {
    OutOfTime: "time_limit",
    WaitedTooLong: "time_limit",
    BudgetExhausted: "budget",
    SamplingFailed: "sampler_failed",
    KeyboardInterrupt: "interrupted",
    StopIteration: "callback",
}


def stop_reason(error: BaseException) -> str:
    """Why ``error`` ends a run that has an answer. A failed sampler is also warned of."""
    reason = next(reason for kind, reason in STOP_REASONS.items() if isinstance(error, kind))
    if reason == "sampler_failed":
        message = f"Sampling failed, so the result is the best so far. {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return reason


class Limits:
    """The clock and the job log of one run."""

    def __init__(self, time_limit: float | None, job_log: JobLog) -> None:
        self._job_log = job_log
        self._is_capped = any((job_log.max_jobs, job_log.max_shots, job_log.max_qpu_seconds))
        self._time_limit = time_limit or float("inf")
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def seconds_left(self) -> float:
        return self._time_limit - self.seconds

    def hurry(self) -> None:
        """Leave only a moment for the work that remains."""
        self._time_limit = min(self._time_limit, self.seconds + _MOMENT)

    def search_seconds_left(self) -> float:
        """The seconds until only the time to close the run is left."""
        return (1 - _RESERVED_TIME) * self._time_limit - self.seconds

    def jobs_left(self, shots_per_job: int) -> float:
        """How many more jobs of this size the caps allow."""
        return self._job_log.room().jobs_of(shots_per_job) if self._is_capped else float("inf")

    def spare_jobs(self, shots_per_job: int, closing_jobs: int) -> float:
        """How many of those are not kept for closing the run."""
        left = self.jobs_left(shots_per_job)
        spent = self._job_log.jobs - len(self._job_log.prepaid)
        return left - int(min(closing_jobs, max(1, 2 * _RESERVED_SHARE * (left + spent))))

    def nearly_reached(self, shots_per_job: int, closing_jobs: int) -> str:
        """Which limit leaves only enough to close the run, or an empty text."""
        if self.spare_jobs(shots_per_job, closing_jobs) <= 0:
            return "budget"
        share = _RESERVED_TIME if closing_jobs > 1 else _RESERVED_TIME / 2
        return "time_limit" if self.seconds >= (1 - share) * self._time_limit else ""
