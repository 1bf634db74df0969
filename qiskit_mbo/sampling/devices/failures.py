"""Telling failures that may pass from those that last."""

import re
from typing import Any

from qiskit.providers import JobError, JobTimeoutError
from qiskit.providers.exceptions import QiskitBackendNotFoundError

from qiskit_mbo.sampling.devices.ledger import BudgetExhausted

# A job that failed validation, or whose session has closed, would fail again in the same way.
_LASTING_CODE = re.compile(
    r"Error code:? (100[2357]|15\d\d|1217)\b|session (is|has been) closed", re.I
)
_REFUSED = re.compile(r"\b(?!408|429)4\d\d Client Error")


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


def has_failed(job: Any) -> bool:
    return _status(job) in ("ERROR", "CANCELLED")


def has_ended(job: Any) -> bool:
    """Whether `job` is known to be over, for better or worse."""
    try:
        return _status(job) in ("ERROR", "CANCELLED", "DONE")
    except Exception:
        return False


def _status(job: Any) -> str:
    # Runtime's states are strings, and Qiskit's are members of an enum.
    status = job.status()
    return getattr(status, "name", status)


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
