"""Counting shots and jobs against their caps."""

from dataclasses import dataclass, field

from qiskit_mbo.sampling.checks import whole_number


class BudgetExhausted(RuntimeError):
    """The next job would pass the cap on shots or jobs, so it was not submitted."""


class SamplingFailed(RuntimeError):
    """A job failed in a way that trying again cannot mend, or it failed at every try."""


@dataclass
class Ledger:
    """What a run may spend, and what it has spent.

    Attributes:
        max_shots: The cap on shots, or `None`.
        max_jobs: The cap on jobs, or `None`.
        shots: The shots submitted so far, those of failed jobs and of calibration included.
        jobs: The jobs submitted so far, counted in the same way.
        job_ids: The ids of those jobs. The built-in sampler's have none.

    Example:
        >>> ledger = Ledger(max_shots=1500)
        >>> ledger.charge(1024)
        >>> ledger.jobs, ledger.shots
        (1, 1024)
    """

    max_shots: int | None = None
    max_jobs: int | None = None
    shots: int = 0
    jobs: int = 0
    job_ids: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, cap in (("max_shots", self.max_shots), ("max_jobs", self.max_jobs)):
            if cap is not None:
                whole_number(name, cap, least=0)

    def charge(self, shots: int) -> None:
        """Count one job of `shots` shots, before it is submitted.

        Raises:
            BudgetExhausted: If the job would pass a cap. Nothing is counted then.
        """
        self.require_room(1, shots)
        self.jobs += 1
        self.shots += shots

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
