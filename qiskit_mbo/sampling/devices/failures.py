"""Telling failures that may pass from those that last."""

import re
from typing import Any

from qiskit.providers import JobError

# A job that failed validation, or whose session has closed, would fail again in the same way.
_LASTING_CODE = re.compile(r"Error code (15\d\d|1217)\b|session (is|has been) closed", re.I)
# Runtime reports a refused submission with the text of the HTTP error alone.
_REFUSED = re.compile(r"\b(?!408|429)4\d\d Client Error")


def may_pass(error: Exception) -> bool:
    """Whether the same job could succeed at another try."""
    from qiskit_ibm_runtime import exceptions as runtime

    lasting = (
        NotImplementedError,
        runtime.RuntimeInvalidStateError,  # Someone cancelled the job.
        runtime.RuntimeJobMaxTimeoutError,
        runtime.RuntimeProgramNotFound,
    )
    text = str(error)
    if isinstance(error, lasting) or _LASTING_CODE.search(text) or _REFUSED.search(text):
        return False
    passing = (JobError, RuntimeError, runtime.IBMRuntimeError, runtime.IBMApiError)
    return isinstance(error, passing) or _lost_contact(error)


def may_still_deliver(job: Any, error: Exception) -> bool:
    """Whether only the contact with `job` failed, so that asking again saves paying again."""
    if not _lost_contact(error):
        return False
    try:
        status = job.status()
    except Exception as status_error:
        return _lost_contact(status_error)
    # Runtime's states are strings, and Qiskit's are members of an enum.
    return getattr(status, "name", status) not in ("ERROR", "CANCELLED")


def _lost_contact(error: Exception) -> bool:
    from qiskit_ibm_runtime.api.exceptions import RequestsApiError
    from qiskit_ibm_runtime.exceptions import RuntimeJobTimeoutError

    if isinstance(error, RequestsApiError):
        return not 400 <= error.status_code < 500 or error.status_code in (408, 429)
    return isinstance(error, OSError | RuntimeJobTimeoutError)
