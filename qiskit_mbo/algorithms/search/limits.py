"""When a run has to stop: its time and its budget."""

import time
import warnings

from qiskit_mbo.sampling.devices.ledger import BudgetExhausted, Ledger, SamplingFailed

# What step 1 leaves for step 3 and the final sampling.
_RESERVED_SHARE = 0.1
_RESERVED_TIME = 0.04


class OutOfTime(Exception):
    """The time limit passed in the middle of some work."""


STOP_REASONS: dict[type[BaseException], str] = {
    OutOfTime: "time_limit",
    BudgetExhausted: "budget",
    SamplingFailed: "sampler_failed",
    KeyboardInterrupt: "interrupted",
    StopIteration: "callback",
}


def stop_reason(error: BaseException) -> str:
    """Why ``error`` ends a run that has an answer. A failed sampler is also warned of."""
    if isinstance(error, SamplingFailed):
        message = f"Sampling failed, so the result is the best so far. {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return next(reason for kind, reason in STOP_REASONS.items() if isinstance(error, kind))


class Limits:
    """The clock and the ledger of one run."""

    def __init__(self, time_limit: float | None, ledger: Ledger) -> None:
        self._ledger = ledger
        self._time_limit = time_limit or float("inf")
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def seconds_left(self) -> float:
        return self._time_limit - self.seconds

    def search_is_over(self) -> bool:
        """Whether only the time to close the run is left."""
        return self.seconds >= (1 - _RESERVED_TIME) * self._time_limit

    def jobs_left(self, shots_per_job: int) -> float:
        """How many more jobs of this size the caps allow."""
        ledger, left = self._ledger, float("inf")
        if ledger.max_jobs is not None:
            left = ledger.max_jobs - ledger.jobs
        if ledger.max_shots is not None:
            left = min(left, (ledger.max_shots - ledger.shots) // shots_per_job)
        return left

    def nearly_reached(self, shots_per_job: int, closing_jobs: int) -> str:
        """Which limit leaves only enough to close the run, or an empty text."""
        left = self.jobs_left(shots_per_job)
        if left <= min(closing_jobs, max(1, 2 * _RESERVED_SHARE * (left + self._ledger.jobs))):
            return "budget"
        share = _RESERVED_TIME if closing_jobs > 1 else _RESERVED_TIME / 2
        return "time_limit" if self.seconds >= (1 - share) * self._time_limit else ""
