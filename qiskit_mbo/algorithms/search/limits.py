"""What a run may spend in time and jobs: its plan beforehand, and when it has to stop."""

import math
import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

from qiskit_mbo._input_error import SamplingFailed
from qiskit_mbo._types import Clock, FilePath, Seed
from qiskit_mbo.algorithms.results.records import RunPlan
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted, JobLog, OutOfTime, usual_seconds

# What step 1 leaves for step 3 and the final sampling, at most.
_RESERVED_JOBS = 0.2
_RESERVED_TIME = 0.04
_MOMENT = 0.1
# A run on a device is warned of if it may take more, or if fewer of its shots are free of errors.
_FREE_SECONDS = 600
_NEGLIGIBLE_SHARE = 0.01


@dataclass(frozen=True)
class Allowance:
    """The task shares out the time, and may run its own heuristics where they are on."""

    time_limit: float | None = None
    seed: Seed = None
    checkpoint: FilePath | None = None
    greedy_start: bool = False
    local_search: bool = False


class WorkersFailed(Exception):
    """Too many workers died in a row, or their executor takes no more work."""


STOP_REASONS: dict[type[BaseException], str] = {
    OutOfTime: "time_limit",
    BudgetExhausted: "budget",
    SamplingFailed: "sampler_failed",
    WorkersFailed: "workers_failed",
    KeyboardInterrupt: "interrupted",
    StopIteration: "callback",
}


def stop_reason(error: BaseException) -> str:
    """Why ``error`` ends a run that has an answer. A failure is also warned of."""
    reason = next(reason for kind, reason in STOP_REASONS.items() if isinstance(error, kind))
    if failed := {"sampler_failed": "Sampling", "workers_failed": "The workers"}.get(reason):
        warn(f"{failed} failed, so the result is the best so far. {error}")
    return reason


def warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def countdown(time_limit: float | None) -> Clock:
    """A clock that starts now."""
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    return lambda: deadline - time.monotonic()


class Limits:
    """The clock and the caps of one run."""

    def __init__(self, time_limit: float | None, job_log: JobLog) -> None:
        self._job_log, self._time_limit = job_log, time_limit or math.inf
        self._is_capped = any((job_log.max_jobs, job_log.max_shots, job_log.max_qpu_seconds))
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def seconds_left(self) -> float:
        return self._time_limit - self.seconds

    def require_time(self) -> float:
        if (left := self.seconds_left()) <= 0:
            raise OutOfTime
        return left

    def hurry(self) -> None:
        """Leave only a moment for the work that remains."""
        self._time_limit = min(self._time_limit, self.seconds + _MOMENT)

    def search_seconds_left(self) -> float:
        """The seconds until only the time to close the run is left."""
        return (1 - _RESERVED_TIME) * self._time_limit - self.seconds

    def spare_jobs(self, shots_per_job: int, closing_jobs: int) -> float:
        """How many more jobs of this size the caps allow, beside those that close the run."""
        if not self._is_capped:
            return math.inf
        left = self._job_log.room().jobs_of(shots_per_job)
        spent = self._job_log.jobs - len(self._job_log.prepaid)
        return left - int(min(closing_jobs, max(1, _RESERVED_JOBS * (left + spent))))

    def nearly_reached(self, shots_per_job: int, closing_jobs: int) -> str:
        """Which limit leaves only enough to close the run, or an empty text."""
        if self.spare_jobs(shots_per_job, closing_jobs) <= 0:
            return "budget"
        share = _RESERVED_TIME if closing_jobs > 1 else _RESERVED_TIME / 2
        return "time_limit" if self.seconds >= (1 - share) * self._time_limit else ""

    def bill(self, plan: RunPlan, jobs: float, shots: float) -> RunPlan:
        """``plan`` with so many jobs and shots and their QPU seconds, all lowered to the caps."""
        caps, most_seconds = self._job_log.caps(), self._job_log.max_qpu_seconds or math.inf
        jobs, shots = min(jobs, caps.jobs), min(shots, caps.shots)
        seconds = usual_seconds(jobs, shots) if self._job_log.is_timed else 0.0
        if seconds > most_seconds:
            jobs = min(jobs, most_seconds / usual_seconds(1, 0))
            shots = min(shots, most_seconds / usual_seconds(0, 1))
        # Rounded up, so that a sum of the same terms in another order stays below it.
        seconds = min(seconds and float(np.floor(10 * seconds + 1 + 1e-6)) / 10, most_seconds)
        return replace(
            plan,
            jobs=None if jobs == math.inf else int(jobs),
            shots=None if shots == math.inf else int(shots),
            qpu_seconds=None if seconds == math.inf else seconds,
        )

    def warn_of(self, plan: RunPlan) -> None:
        """Before the first job on a device, warn of a run that is costly or would give noise."""
        seconds, share = plan.qpu_seconds, plan.error_free_share
        if not self._is_capped and (seconds is None or seconds > _FREE_SECONDS):
            cost = f"may take {seconds:,.0f} QPU seconds" if seconds else "has no fixed limit"
            warn(
                f"This run {cost}, and IBM's Open Plan gives {_FREE_SECONDS} QPU seconds in 28 "
                "days. Cap it with max_qpu_seconds, max_jobs or max_shots."
            )
        if share is not None and share < _NEGLIGIBLE_SHARE:
            warn(
                f"With {plan.two_qubit_gates:,} two-qubit gates on {plan.num_qubits} qubits, a "
                f"share of only {share:.1g} of the shots is expected to be error-free, so the "
                "samples may be mostly noise. Use fewer reps, or fewer qubits with "
                "DecompositionOptimizer."
            )
