"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

from contextlib import AbstractContextManager

from qiskit_mbo.algorithms.search.progress import Callback as Report
from qiskit_mbo.algorithms.search.progress import watched


def progress(task: str, time_limit: float | None, *, quiet: bool) -> AbstractContextManager[Report]:
    """A callback for an optimizer, which shows how far ``task`` has come."""
    return watched(None, not quiet, time_limit, task)
