"""Counting jobs, shots and QPU seconds against their caps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from qiskit_mbo._input_error import SamplingFailed

# IBM's rule of thumb for what a job costs.
_JOB_SECONDS = 2.0
_SHOT_SECONDS = 0.00035


class BudgetExhausted(RuntimeError):
    """The next job would pass a cap, so it was not submitted."""


class OutOfTime(SamplingFailed):
    """The time limit passed while a job's result was awaited, or in the middle of other work."""


def usual_seconds(jobs: float, shots: float) -> float:
    """The QPU time of so many jobs, with so many shots in all.

    >>> usual_seconds(12, 100_000)
    59.0
    """
    return _JOB_SECONDS * jobs + _SHOT_SECONDS * shots


@dataclass(frozen=True)
class Room:
    """What the caps still allow. ``seconds`` are as `usual_seconds` counts them."""

    jobs: float = math.inf
    shots: float = math.inf
    seconds: float = math.inf

    def jobs_of(self, shots: int) -> float:
        """How many jobs of this size fit."""
        return _whole(min(self.jobs, self.shots / shots, self.seconds / usual_seconds(1, shots)))

    def shots_for(self, jobs: int) -> float:
        """The most shots that each of so many jobs can have."""
        return _whole(min(self.shots, (self.seconds - _JOB_SECONDS * jobs) / _SHOT_SECONDS) / jobs)

    def after(self, jobs: int, shots: int) -> "Room":
        return Room(self.jobs - jobs, self.shots - shots, self.seconds - usual_seconds(jobs, shots))

    def share(self, parts: int) -> "Room":
        return Room(self.jobs / parts, self.shots / parts, self.seconds / parts)


@dataclass
class Receipt:
    """What was charged for a job, and how to find that job again. Checkpoints store these."""

    #: Is on the job at the service, and is known before the job is submitted.
    tag: str
    #: Stands for what the job runs.
    digest: str
    #: The shots and QPU seconds that were charged for one submission.
    shots: int
    seconds: float
    #: The submissions that were charged. More than one means that replies were lost.
    tries: int = 0
    job_id: str | None = None
    #: The QPU seconds after which the service stops the job, or 0 if none are set.
    most_seconds: float = 0.0


@dataclass
class JobLog:
    """What a run may spend, and what it has spent, on failed jobs and calibration too."""

    max_shots: int | None = None
    max_jobs: int | None = None
    max_qpu_seconds: float | None = None
    shots: int = 0
    jobs: int = 0
    #: The built-in sampler's jobs have none.
    job_ids: list[str] = field(default_factory=list)
    #: What the service billed, or else an estimate.
    qpu_seconds: float = 0.0
    #: How many times its estimate the latest billed job took, and at least 1.
    pace: float = 1.0
    #: Whether jobs take QPU time. Those of the built-in sampler do not.
    is_timed: bool = False
    #: Of the jobs whose results no checkpoint holds yet.
    receipts: list[Receipt] = field(default_factory=list)
    #: Those that an earlier process left, until their jobs are asked for.
    prepaid: list[Receipt] = field(default_factory=list)
    #: Of the jobs whose bills are not final.
    unbilled: list[Receipt] = field(default_factory=list)
    #: What runs the jobs now, and whether that is a real device.
    sampler: str = ""
    is_hardware: bool = False
    #: What ran the jobs so far. A resumed run may have more than one.
    origins: list[str] = field(default_factory=list)
    #: By device and qubit, the measured chances of reading 1 after preparing 0 and 1.
    readout: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: Stores the job log at once, if there is a checkpoint.
    keep: Callable[[], None] | None = None

    def estimate(self, jobs: int, shots: int) -> float:
        return self.pace * usual_seconds(jobs, shots) if self.is_timed else 0.0

    def charge(self, shots: int) -> None:
        """Count one job before it is submitted, or raise `BudgetExhausted` and count nothing."""
        self.require_room(1, shots)
        self.add(1, shots, self.estimate(1, shots))
        if self.sampler not in self.origins:
            self.origins.append(self.sampler)

    @property
    def origin(self) -> str:
        """Where the samples of this run came from."""
        return ", then ".join(self.origins) or self.sampler

    def add(self, jobs: int, shots: int, seconds: float) -> None:
        """Correct the counts, up or down."""
        self.jobs += jobs
        self.shots += shots
        self.qpu_seconds += seconds

    def bill(self, receipt: Receipt, seconds: float) -> None:
        """Replace the estimate for all tries of a job by their final bill."""
        self.unbilled.remove(receipt)
        self.qpu_seconds += seconds - receipt.tries * receipt.seconds
        receipt.seconds = seconds / receipt.tries
        if seconds:
            self.pace = max(1.0, receipt.seconds / usual_seconds(1, receipt.shots))

    @property
    def seconds_left(self) -> float:
        """In whole seconds, as the service takes a limit on a job."""
        if self.max_qpu_seconds is None or not self.is_timed:
            return math.inf
        return _whole(self.max_qpu_seconds - self.qpu_seconds)

    @property
    def unreserved_seconds(self) -> float:
        """What is left even if each job whose bill is pending ran until the service stopped it."""
        reserved = sum(r.tries * max(0.0, r.most_seconds - r.seconds) for r in self.unbilled)
        return _whole((self.max_qpu_seconds or math.inf) - self.qpu_seconds - reserved)

    def require_room(self, jobs: int, shots: int) -> None:
        """Raise `BudgetExhausted` if this many more jobs or shots would pass a cap."""
        for unit, wanted, spent, cap in (
            ("jobs", jobs, self.jobs, self.max_jobs),
            ("shots", shots, self.shots, self.max_shots),
        ):
            if cap is not None and spent + wanted > cap:
                raise BudgetExhausted(
                    f"That would take the {unit} to {spent + wanted:,}, but max_{unit} is {cap:,}."
                )
        if (seconds := self.estimate(jobs, shots)) > self.seconds_left:
            raise BudgetExhausted(
                f"That could take the QPU seconds to {self.qpu_seconds + math.ceil(seconds):,.1f}, "
                f"but max_qpu_seconds is {self.max_qpu_seconds:,g}."
            )

    def room(self) -> Room:
        """What is left to plan with. Jobs that only have to be picked up cost nothing more."""
        left, prepaid = self.caps(), self.prepaid
        jobs, shots = self.jobs - len(prepaid), self.shots - sum(each.shots for each in prepaid)
        seconds = left.seconds - self.qpu_seconds + sum(each.seconds for each in prepaid)
        return Room(left.jobs - jobs, left.shots - shots, seconds / self.pace)

    def caps(self) -> Room:
        """The room of a run that has not begun, less the second that rounding down may cost."""
        caps = self.max_jobs, self.max_shots, self.max_qpu_seconds if self.is_timed else None
        jobs, shots, seconds = (math.inf if cap is None else cap for cap in caps)
        return Room(jobs, shots, seconds - 1)


def _whole(count: float) -> float:
    return count if count == math.inf else max(0, math.floor(count))
