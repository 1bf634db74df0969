"""What runs the jobs, what it can say about them later, and which of its failures may pass."""

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Protocol

from qiskit.primitives import BaseSamplerV2, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import JobError, JobStatus, JobTimeoutError
from qiskit.providers.exceptions import QiskitBackendNotFoundError

from qiskit_mbo._upstream import instance_of
from qiskit_mbo.sampling.devices.backends import is_remote
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted
from qiskit_mbo.sampling.devices.reseeding import backend_of, with_own_options

if TYPE_CHECKING:
    from qiskit_ibm_runtime import RuntimeJobV2


# A job that failed validation, or whose session has closed, would fail again in the same way.
_LASTING_CODE = re.compile(
    r"Error code:? (100[2357]|15\d\d|1217)\b|session (is|has been) closed", re.I
)
_REFUSED = re.compile(r"\b(?!408|429)4\d\d Client Error")

# Runtime stops any job after three hours.
_LONGEST_JOB = 10_800


class Job(Protocol):
    """What the jobs of Qiskit's samplers and of Runtime's have in common."""

    def job_id(self) -> str: ...

    def status(self) -> JobStatus | str: ...

    def in_final_state(self) -> bool: ...

    def result(self, **timeout: float) -> Iterable[SamplerPubResult]: ...

    def cancel(self) -> object: ...


def may_pass(error: BaseException) -> bool:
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
    text = str(error)
    if isinstance(error, lasting) or _LASTING_CODE.search(text) or _REFUSED.search(text):
        return False
    passing = (JobError, RuntimeError, runtime.IBMRuntimeError, runtime.IBMApiError)
    # Runtime looks the backend up for each job, and finds none if that request is dropped.
    if isinstance(error, QiskitBackendNotFoundError):
        return True
    return lost_contact(error) or (isinstance(error, passing) and _status_code(error) is None)


def has_failed(job: Job) -> bool:
    return _status(job) in ("ERROR", "CANCELLED")


def has_ended(job: Job) -> bool:
    """Whether `job` is known to be over, for better or worse."""
    try:
        return _status(job) in ("ERROR", "CANCELLED", "DONE")
    except Exception:
        return False


def _status(job: Job) -> str:
    # Runtime's states are strings, and Qiskit's are members of an enum.
    status = job.status()
    return status if isinstance(status, str) else status.name


def lost_contact(error: BaseException) -> bool:
    """Whether a request got no answer, or one that says to ask again."""
    code = _status_code(error)
    if code is None:
        return isinstance(error, OSError | JobTimeoutError)
    return not 400 <= code < 500 or code in (408, 429)


def is_rate_limited(error: BaseException) -> bool:
    """Whether the service turned a request away for coming too soon. It made no job then."""
    return _status_code(error) == 429


def is_denied(error: BaseException) -> bool:
    """Whether the service did not accept the access token, as happens when one has just expired."""
    return _status_code(error) in (401, 403)


def _status_code(error: BaseException) -> int | None:
    from qiskit_ibm_runtime.api.exceptions import RequestsApiError

    # Runtime wraps the error of a request in one of its own, which has only the text.
    chain = error, error.__context__
    return next((each.status_code for each in chain if isinstance(each, RequestsApiError)), None)


class Service:
    """Any sampler. Its jobs are out of reach once their handles are lost."""

    keeps_jobs = False

    def __init__(self, sampler: BaseSamplerV2) -> None:
        self.sampler: Any = sampler

    def submit(self, pubs: list[SamplerPub], tag: str, most_seconds: float) -> Job:
        """Start a job that carries `tag`, and that may take so many QPU seconds."""
        return self.sampler.run(pubs)

    def find(self, tag: str) -> list[Job]:
        """The jobs that carry `tag`."""
        return []

    def usage(self, job: Job) -> float | None:
        """The QPU seconds that were billed for `job`, or `None` while the bill is pending."""
        return None

    def billed_shots(self, shots: int) -> int:
        """The shots that are run when `shots` are asked for: Runtime's twirling rounds up."""
        twirling = getattr(getattr(self.sampler, "options", None), "twirling", None)
        if twirling is None or not (twirling.enable_gates or twirling.enable_measure):
            return shots
        rounds, each = twirling.num_randomizations, twirling.shots_per_randomization
        if not isinstance(each, int) and isinstance(rounds, int):
            each = math.ceil(shots / rounds)
        elif not isinstance(each, int):
            each = max(64, math.ceil(shots / 32))
        return each * (rounds if isinstance(rounds, int) else math.ceil(shots / each))


class RuntimeService(Service):
    """Runtime's client-side or server-side sampler, on one of IBM's devices."""

    keeps_jobs = True

    def submit(self, pubs: list[SamplerPub], tag: str, most_seconds: float) -> Job:
        twin = with_own_options(self.sampler)
        options = twin.options
        options.environment.job_tags = [*(options.environment.job_tags or ()), tag]
        if most_seconds < _LONGEST_JOB:
            own = options.max_execution_time, getattr(options.environment, "max_execution_time", 0)
            options.max_execution_time = int(min([most_seconds, *filter(None, own)]))
        return twin.run([self._with_valid_angles(pub) for pub in pubs])

    def find(self, tag: str) -> list[Job]:
        backend = self.sampler.backend()
        return backend.service.jobs(job_tags=[tag], instance=instance_of(backend))

    def usage(self, job: "RuntimeJobV2") -> float | None:
        # `job.usage()` gives 0 both for a pending bill and for a job that never ran.
        usage = job.metrics().get("usage", {})
        is_pending = usage.get("status", "pending") == "pending"
        return None if is_pending else float(usage.get("qpu_charge_time_seconds") or 0)

    def _with_valid_angles(self, pub: SamplerPub) -> SamplerPubLike:
        """A device takes rzz from 0 to π/2 only, which no transpiler can know of a parameter."""
        from qiskit_ibm_runtime.transpiler.passes.basis.fold_rzz_angle import (
            convert_to_rzz_valid_pub,
        )

        if "rzz" not in pub.circuit.count_ops():
            return pub
        # The conversion adds to the values that it is given, so it gets a copy.
        values = pub.parameter_values.as_array(pub.circuit.parameters)
        return convert_to_rzz_valid_pub(self.sampler, (pub.circuit, values, pub.shots))


def service_of(sampler: BaseSamplerV2) -> Service:
    is_runtime = any(k.__module__.startswith("qiskit_ibm_runtime.") for k in type(sampler).__mro__)
    backend = backend_of(sampler) if is_runtime else None
    return (RuntimeService if backend and is_remote(backend) else Service)(sampler)
