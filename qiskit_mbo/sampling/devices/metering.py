"""The one place where jobs are submitted: counted, retried, and cancelled when abandoned."""

import math
import time
from contextlib import suppress
from typing import Any

from qiskit.primitives import BaseSamplerV2, BitArray, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.devices.failures import may_pass, may_still_deliver
from qiskit_mbo.sampling.devices.ledger import Ledger, SamplingFailed
from qiskit_mbo.sampling.jobs import SamplerWrapper, shots_of
from qiskit_mbo.sampling.simulators.ansatz_sampler import AnsatzSampler

_LONGEST_PAUSE = 60.0


class MeteredSampler(SamplerWrapper):
    """Charges each job to a ledger before it is submitted, and retries when that can help.

    Args:
        inner: Runs the jobs.
        ledger: Holds the caps and receives the counts and job ids.
        retries: How often one call may try again.
        default_shots: The shots of a pub when neither it nor the call gives a number.
        pause: The seconds before the first retry. Each further one waits twice as long.
    """

    def __init__(
        self,
        inner: BaseSamplerV2,
        ledger: Ledger,
        *,
        retries: int,
        default_shots: int,
        pause: float = 0.0,
    ) -> None:
        super().__init__(inner, default_shots)
        self._ledger, self._retries, self._pause = ledger, retries, pause
        self._pending: Any = None
        self._cancellations = 0

    def cancel(self) -> None:
        """Cancel the job that is being waited for, if any. It will not be tried again."""
        self._cancellations += 1
        self._abandon()

    def billed_shots(self, shots: int) -> int:
        """The shots that are run when `shots` are asked for: Runtime's twirling rounds up."""
        twirling = getattr(getattr(self.inner, "options", None), "twirling", None)
        if twirling is None or not (twirling.enable_gates or twirling.enable_measure):
            return shots
        rounds, each = twirling.num_randomizations, twirling.shots_per_randomization
        if not isinstance(each, int) and isinstance(rounds, int):
            each = math.ceil(shots / rounds)
        elif not isinstance(each, int):
            each = max(64, math.ceil(shots / 32))
        return each * (rounds if isinstance(rounds, int) else math.ceil(shots / each))

    def require_room(self, *jobs: list[SamplerPub]) -> None:
        """Raise `BudgetExhausted` unless the caps allow all of these jobs."""
        self._ledger.require_room(len(jobs), sum(map(self._bill, jobs)))

    def _bill(self, pubs: list[SamplerPub]) -> int:
        return sum(pub.size * self.billed_shots(shots_of(pub)) for pub in pubs)

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        if not pubs:
            return []
        billed = self._bill(pubs)
        try:
            results = self._try_until_done(pubs, billed)
        except BaseException:  # Ctrl-C too: a job that nobody waits for would still cost money.
            self._abandon()
            raise
        self._ledger.shots += sum(map(_shots_in, results)) - billed
        return results

    def _try_until_done(self, pubs: list[SamplerPub], billed: int) -> list[SamplerPubResult]:
        cancellations, failures = self._cancellations, 0
        while True:
            job = self._pending
            if job is None:
                self._ledger.charge(billed)
            try:
                job = self._submit(pubs) if job is None else job
                results = list(job.result())
            except InputError:
                raise
            except Exception as error:
                failures += 1
                is_wanted = cancellations == self._cancellations
                if failures > self._retries or not is_wanted or not may_pass(error):
                    tries = f" {failures} times" if failures > 1 else ""
                    cause = f"{type(error).__name__}: {error}"
                    raise SamplingFailed(f"A sampler job failed{tries}. {cause}") from error
                if job is None or not may_still_deliver(job, error):
                    self._abandon()
                time.sleep(min(_LONGEST_PAUSE, self._pause * 2 ** (failures - 1)))
            else:
                self._pending = None
                return results

    def _submit(self, pubs: list[SamplerPub]) -> Any:
        job = self._pending = self.inner.run(pubs)
        if not isinstance(self.inner, AnsatzSampler) and hasattr(job, "job_id"):
            self._ledger.job_ids.append(str(job.job_id()))
        return job

    def _abandon(self) -> None:
        job, self._pending = self._pending, None
        if job is not None:
            # A job that has ended refuses, and that must not hide why we are here.
            with suppress(Exception):
                job.cancel()


def _shots_in(result: SamplerPubResult) -> int:
    register = next(iter(result.data.values()), None)
    if not isinstance(register, BitArray):
        raise InputError("The sampler returned no bits. It must measure, and classify, qubits.")
    return register.size * register.num_shots
