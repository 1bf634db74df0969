"""The one place where jobs are submitted: recorded first, waited for, retried, picked up again."""

import hashlib
import inspect
import math
import re
import time
import uuid
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from qiskit.primitives import BasePrimitiveJob as Job
from qiskit.primitives import SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import JobError, JobTimeoutError
from qiskit.providers.exceptions import QiskitBackendNotFoundError

from qiskit_mbo._input_error import InputError, SamplingFailed
from qiskit_mbo._threads import Answer, in_thread
from qiskit_mbo._types import Clock
from qiskit_mbo.sampling.devices.backends import Service
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted, JobLog, OutOfTime, Receipt
from qiskit_mbo.sampling.jobs import Shots, from_result, shots_of
from qiskit_mbo.sampling.simulators.ansatz_sampler import AnsatzSampler

_FAILED = "ERROR", "CANCELLED"
# The service did not accept the access token, as happens when one has just expired.
_DENIED = 401, 403
# A job that failed validation, was refused, or whose session has closed would fail again.
_LASTING = re.compile(
    r"Error code:? (100[2357]|15\d\d|1217)\b|\b(?!408|429)4\d\d Client Error"
    r"|session (is|has been) closed",
    re.IGNORECASE,
)

_FIRST_PAUSE = 0.05
_RETRY_PAUSE = 2.0
_LONGEST_PAUSE = 60.0
# The service takes five submissions a minute.
_RATE_PAUSE = 12.0
# A token that is still refused after pauses this long has not merely expired.
_LONGEST_DENIAL = 10.0
# How long a request may go on past the time limit, so that a job can still be cancelled.
_GRACE = 0.3
# The service bills a job a while after its end, so the latest few are asked about again.
_BILLS_AWAITED = 4
# Under a cap, the service stops a job at this many times its estimate, or at the cap.
_HEADROOM = 16
# How long a job waits for the reserves of others: for their bills, or for a lost one to turn up.
_BILL_PATIENCE = 120
_LISTING_PATIENCE = 30


class Meter:
    """Charges each job to a job log before it is submitted, and retries when that can help."""

    def __init__(self, service: Service, job_log: JobLog, retries: int, seconds_left: Clock):
        self._service, self._job_log = service, job_log
        self._retries, self._seconds_left = retries, seconds_left
        self._pending: Job | None = None
        self._cancellations = 0

    def run(self, pubs: list[SamplerPub]) -> list[list[Shots]]:
        """Run one job, unless an earlier process submitted the same and it came through."""
        try:
            return self._pick_up(pubs) or self._try_until_done(pubs)
        except OutOfTime:
            # The job's place in the queue is worth keeping, if a resumed run can find it.
            if self._job_log.keep and self._service.keeps_jobs:
                self._pending = None
            raise
        finally:  # After Ctrl-C too: a job that nobody waits for would still cost money.
            self._abandon()

    def cancel(self) -> None:
        """Cancel for good the job that another thread waits for, as the stock solvers do."""
        self._cancellations += 1
        self._abandon()

    def close(self) -> None:
        """Cancel the jobs that an earlier process left, and that this one had no use for."""
        while self._job_log.prepaid:
            self._settle(self._job_log.prepaid.pop(), None)
        self._read_bills()
        self._keep()

    def require_room(self, *jobs: list[SamplerPub]) -> None:
        """Raise `BudgetExhausted` unless the caps allow all of these jobs."""
        new = [pubs for pubs in jobs if not self._prepaid(pubs)]
        self._job_log.require_room(len(new), sum(map(self._bill, new)))

    def _bill(self, pubs: list[SamplerPub]) -> int:
        return sum(pub.size * self._service.billed_shots(shots_of(pub)) for pub in pubs)

    def _prepaid(self, pubs: list[SamplerPub]) -> list[Receipt]:
        return [receipt for receipt in self._job_log.prepaid if receipt.digest == _digest(pubs)]

    def _pick_up(self, pubs: list[SamplerPub]) -> list[list[Shots]] | None:
        for receipt in self._prepaid(pubs):
            self._job_log.prepaid.remove(receipt)
            self._job_log.receipts.append(receipt)
            try:
                if self._look_for(receipt):
                    return self._collect(receipt)
            except OutOfTime:
                raise
            except Exception as error:
                status = None
                with suppress(Exception):
                    status = self._pending and _status(self._pending)
                if status not in (*_FAILED, "DONE"):  # It may still run, so none replaces it.
                    raise _failure(error, 1) from error
            self._give_up(receipt)
        return None

    def _try_until_done(self, pubs: list[SamplerPub]) -> list[list[Shots]]:
        cancellations, failures = self._cancellations, 0
        receipt = self._new_receipt(pubs)
        while True:
            try:
                self._submit(pubs, receipt)
                return self._collect(receipt)
            except OutOfTime:
                if self._pending is None:
                    self._settle(receipt, None)
                raise
            except BaseException as error:
                failures += 1
                is_wanted = cancellations == self._cancellations
                if failures > self._retries or not is_wanted or not _may_pass(error):
                    self._settle(receipt, self._abandon())
                    is_ours = isinstance(error, InputError | BudgetExhausted)
                    if is_ours or not isinstance(error, Exception):
                        raise
                    raise _failure(error, failures) from error
            # A try without a reply keeps its tag, under which its job may yet turn up.
            if self._pending is not None:
                self._give_up(receipt)
                receipt = self._new_receipt(pubs)
            if self._service.is_far:
                self._pause(_RETRY_PAUSE * 2 ** (failures - 1))

    def _give_up(self, receipt: Receipt) -> None:
        self._settle(receipt, self._abandon())
        if receipt in self._job_log.receipts:
            self._job_log.receipts.remove(receipt)

    def _new_receipt(self, pubs: list[SamplerPub]) -> Receipt:
        self._read_bills()
        shots, keeps = self._bill(pubs), self._service.keeps_jobs
        tag, digest = (f"qiskit-mbo-{uuid.uuid4().hex}", _digest(pubs)) if keeps else ("", "")
        return Receipt(tag, digest, shots, self._job_log.estimate(1, shots))

    def _submit(self, pubs: list[SamplerPub], receipt: Receipt) -> None:
        job_log, service = self._job_log, self._service
        if receipt.tries and self._look_for(receipt):
            return
        if self._service.is_far:
            self._require_time()
        most_seconds = math.inf
        if service.keeps_jobs and job_log.max_qpu_seconds:
            most_seconds = self._reserve(receipt)
            if self._pending is not None:
                return
        job_log.charge(receipt.shots)
        receipt.tries += 1
        if service.keeps_jobs and receipt.tries == 1:
            job_log.unbilled.append(receipt)
            if receipt not in job_log.receipts:
                job_log.receipts.append(receipt)
        self._keep()
        while self._pending is None:
            try:
                self._pending = self._in_time(service.submit, pubs, receipt.tag, most_seconds)
            except Exception as error:
                if _http_status(error) == 429:  # It came too soon, and made no job.
                    self._pause(_RATE_PAUSE)
                elif not (_may_pass(error) and self._look_for(receipt)):
                    raise
        self._note(receipt)

    def _reserve(self, receipt: Receipt) -> float:
        """The QPU seconds that a job may take, so that the cap holds whatever bills are pending."""
        job_log, waited, pause = self._job_log, 0.0, _FIRST_PAUSE

        def is_short() -> bool:
            wanted = min(job_log.seconds_left, _HEADROOM * receipt.seconds)
            return job_log.unreserved_seconds < wanted

        while is_short() and waited < (_LISTING_PATIENCE if receipt.tries else _BILL_PATIENCE):
            self._pause(pause)
            waited, pause = waited + pause, min(2 * pause, _RETRY_PAUSE)
            if receipt.tries and self._look_for(receipt):
                return receipt.most_seconds
            self._read_bills(len(job_log.unbilled))
        if is_short():
            self._settle(receipt, None)
        receipt.seconds = receipt.seconds if receipt.tries else job_log.estimate(1, receipt.shots)
        job_log.require_room(1, receipt.shots)
        most = min(job_log.unreserved_seconds, math.ceil(_HEADROOM * receipt.seconds))
        if most < receipt.seconds:
            raise BudgetExhausted("Bills that are still pending could use up max_qpu_seconds.")
        receipt.most_seconds = max(receipt.most_seconds, most)
        return most

    def _look_for(self, receipt: Receipt) -> bool:
        """Whether the service has the job. It is then the pending one."""
        found = self._patiently(partial(self._service.find, receipt.tag), _lost_contact)
        if found:
            self._pending = next((j for j in found if j.job_id() == receipt.job_id), found[0])
            self._note(receipt)
        return bool(found)

    def _note(self, receipt: Receipt) -> None:
        job, ids = self._pending, self._job_log.job_ids
        if job and not isinstance(self._service.sampler, AnsatzSampler) and hasattr(job, "job_id"):
            known, receipt.job_id = receipt.job_id, str(job.job_id())
            if known != receipt.job_id:
                ids.append(receipt.job_id)
                self._keep()

    def _collect(self, receipt: Receipt) -> list[list[Shots]]:
        job = self._pending
        assert job is not None
        result = self._patiently(partial(self._wait, job), partial(self._may_still_deliver, job))
        self._pending = None
        self._settle(receipt, job)
        results = [from_result(each) for each in result]
        shots = sum(drawn.num_shots for sets in results for drawn in sets)
        self._job_log.shots += shots - receipt.shots
        receipt.shots = shots
        return results

    def _may_still_deliver(self, job: Job, error: Exception) -> bool:
        """Whether only the contact with `job` failed, so that asking again saves paying again."""
        if not _lost_contact(error):
            return False
        try:
            return self._seconds_left() <= 0 or self._in_time(_status, job) not in _FAILED
        except Exception as status_error:
            return _lost_contact(status_error) or _http_status(status_error) in _DENIED

    def _wait(self, job: Job) -> Iterable[SamplerPubResult]:
        left = self._seconds_left()
        if left == math.inf or "timeout" not in inspect.signature(job.result).parameters:
            return job.result()
        return job.result(timeout=max(left, _FIRST_PAUSE))  # type: ignore[call-arg]

    def _patiently(
        self, ask: Callable[[], Answer], is_worth: Callable[[Exception], bool]
    ) -> Answer:
        """Asking is free, so it goes on for as long as only the contact fails."""
        pause = _FIRST_PAUSE
        while True:
            try:
                return self._in_time(ask)
            except Exception as error:
                may_renew = _http_status(error) in _DENIED and pause < _LONGEST_DENIAL
                if not (is_worth(error) or (may_renew and self._service.is_far)):
                    raise
                if pause < _LONGEST_PAUSE <= 2 * pause:
                    message = f"The service does not answer, and is still being asked. {error}"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._pause(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _in_time(self, ask: Callable[..., Answer], *arguments: object) -> Answer:
        """Runtime's client waits for a reply for ever, so a request under a limit is watched."""
        if not self._service.is_far or self._seconds_left() == math.inf:
            return ask(*arguments)
        return in_thread(partial(ask, *arguments)).result(max(self._seconds_left(), 0) + _GRACE)

    def _pause(self, seconds: float) -> None:
        time.sleep(max(0.0, min(seconds, _LONGEST_PAUSE, self._seconds_left())))
        self._require_time()

    def _require_time(self) -> None:
        if self._seconds_left() <= 0:
            raise OutOfTime("The time limit passed before the job's result came.")

    def _settle(self, receipt: Receipt, job: Job | None) -> None:
        """Charge for the jobs that the service has, and cancel all of them but `job`.

        There may be fewer than were charged, after a submission that never arrived. There may be
        more, because Runtime's client itself repeats a request that meets a gateway error.
        """
        if not (self._service.keeps_jobs and receipt.tries):
            return
        job_log = self._job_log
        with suppress(Exception):  # Without an answer, all that was charged stays charged.
            found = {each.job_id(): each for each in self._in_time(self._service.find, receipt.tag)}
            more = len({*found, receipt.job_id} - {None}) - receipt.tries
            job_log.add(more, more * receipt.shots, more * receipt.seconds)
            receipt.tries += more
            job_log.job_ids += [name for name in found if name not in job_log.job_ids]
            for name, other in found.items():
                if job is None or name != job.job_id():
                    self._cancel(other)
        for receipts in job_log.receipts, job_log.unbilled:
            if not receipt.tries and receipt in receipts:
                receipts.remove(receipt)
        self._read_bills()

    def _read_bills(self, latest: int = _BILLS_AWAITED) -> None:
        """Replace estimates by the bills that have become final."""
        with suppress(Exception):
            for receipt in self._job_log.unbilled[-latest:] if self._seconds_left() > 0 else ():
                bills = self._in_time(self._service.bills, receipt.tag)
                if len(bills) >= receipt.tries:
                    self._job_log.bill(receipt, sum(bills))

    def _keep(self) -> None:
        if self._job_log.keep:
            self._job_log.keep()

    def _abandon(self) -> Job | None:
        job, self._pending = self._pending, None
        if job is not None:
            self._cancel(job)
        return job

    def _cancel(self, job: Job) -> None:
        # A job that has ended refuses, and that must not hide why we are here.
        with suppress(Exception):
            self._in_time(job.cancel)


def _status(job: Job) -> str:
    # Runtime's states are strings, and Qiskit's are members of an enum.
    status = job.status()
    return status if isinstance(status, str) else status.name


def _failure(error: Exception, count: int) -> SamplingFailed:
    tries = f" {count} times" if count > 1 else ""
    return SamplingFailed(f"A sampler job failed{tries}. {type(error).__name__}: {error}")


def _digest(pubs: list[SamplerPub]) -> str:
    """Leaves out where a trained circuit is placed, which may differ from day to day."""
    digest = hashlib.sha256()
    for pub in pubs:
        circuit = pub.circuit
        values = pub.parameter_values.as_array(circuit.parameters)
        gates = [] if values.size else [(item.name, item.qubits) for item in circuit.data]
        digest.update(repr((pub.shots, values.shape, circuit.num_clbits, gates)).encode())
        digest.update(values.round(9).tobytes())
    return digest.hexdigest()


def _may_pass(error: BaseException) -> bool:
    """Whether the same job could succeed at another try."""
    from qiskit_ibm_runtime import exceptions as runtime

    lasting = (
        BudgetExhausted,
        NotImplementedError,
        RecursionError,
        runtime.RuntimeInvalidStateError,  # Someone cancelled the job.
        runtime.RuntimeJobMaxTimeoutError,
        runtime.RuntimeProgramNotFound,
    )
    if isinstance(error, lasting) or _LASTING.search(str(error)):
        return False
    # Runtime looks the backend up for each job, and finds none if that request is dropped.
    if _lost_contact(error) or isinstance(error, QiskitBackendNotFoundError):
        return True
    passing = (JobError, RuntimeError, runtime.IBMRuntimeError, runtime.IBMApiError)
    return isinstance(error, passing) and _http_status(error) is None


def _lost_contact(error: BaseException) -> bool:
    """Whether a request got no answer, or one that says to ask again."""
    code = _http_status(error)
    if code is None:
        return isinstance(error, OSError | JobTimeoutError)
    return not 400 <= code < 500 or code in (408, 429)


def _http_status(error: BaseException) -> int | None:
    from qiskit_ibm_runtime.api.exceptions import RequestsApiError

    # Runtime wraps the error of a request in one of its own, which has only the text.
    chain = error, error.__context__
    return next((each.status_code for each in chain if isinstance(each, RequestsApiError)), None)
