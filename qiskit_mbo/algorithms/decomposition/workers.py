"""Where windows run: in this process, on local cores, on the user's executor, or on Dask."""

import math
import signal
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from typing import TYPE_CHECKING

from qiskit_mbo.algorithms.decomposition.plan import TUNING
from qiskit_mbo.algorithms.decomposition.window import WindowOutcome
from qiskit_mbo.algorithms.search.limits import OutOfTime

if TYPE_CHECKING:
    from distributed import Client

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# Workers whose parent was killed leave after this long.
_IDLE_SECONDS = 30
_POLL_SECONDS = 0.5
# A scheduler is asked whether it lives whenever a window has taken this much longer.
_SILENCE_SECONDS = 3
# How long it may take to answer, and how long it may be left without a worker.
_PING_SECONDS = 10

Ticket = Future[WindowOutcome]


class WorkerLost(Exception):
    """The worker died, or the executor can take no more work."""


class ClusterLost(Exception):
    """The Dask scheduler has closed, does not answer, or has no worker left."""


class Cluster(Executor):
    """A Dask client. Dask waits for ever for a scheduler or workers that are gone, so this asks."""

    def __init__(self, client: "Client") -> None:
        self._client, self._empty_since = client, math.inf
        self.submit = client.get_executor(pure=False).submit  # type: ignore[method-assign]

    def threads(self, seconds: float | None) -> int | None:
        """The threads of all workers, or ``None`` if the scheduler does not answer."""
        if self._client.status != "running":
            return None
        try:
            ask, patience = self._client.scheduler.ncores, min(seconds or math.inf, _PING_SECONDS)
            return sum(self._client.sync(ask, callback_timeout=patience).values())
        except (OSError, RuntimeError, AttributeError):  # The last if it has just disconnected.
            return None

    def require(self, deadline: float) -> None:
        threads, now = self.threads(max(deadline - time.monotonic(), 0.01)), time.monotonic()
        self._empty_since = math.inf if threads else min(self._empty_since, now)
        if threads is None:
            raise ClusterLost("The Dask scheduler is lost") if now < deadline else OutOfTime
        if now > self._empty_since + _PING_SECONDS:
            raise ClusterLost("The Dask cluster has no workers")


class WindowPool:
    """Without the user's executor, this process is one of the workers.

    That saves a copy of Qiskit in memory, and gets work done while the others start. It solves its
    share while it waits for a result.
    """

    def __init__(self, executor: Executor | None, workers: int) -> None:
        self._executor, self._others = executor, workers - 1 if executor is None else 0
        self._own_share: deque[tuple[Ticket, Callable[[], WindowOutcome]]] = deque()
        self._sent: list[Ticket] = []
        if self._others:
            self._start_others()

    def _start_others(self) -> None:
        # Unlike the standard pool, loky needs no `if __name__ == "__main__"` in the user's script.
        from loky import ProcessPoolExecutor

        self._executor = self._processes = ProcessPoolExecutor(
            self._others, timeout=_IDLE_SECONDS, initializer=_ignore_ctrl_c, env=_ONE_THREAD
        )
        self._started = self._processes.submit(_ignore_ctrl_c)

    @property
    def is_starting(self) -> bool:
        return not self._started.done()

    def submit(self, job: Callable[[], WindowOutcome]) -> Ticket:
        ticket: Ticket = Future()
        self._sent = [sent for sent in self._sent if not sent.done()]
        is_full = self._others and (
            self.is_starting or len(self._sent) >= TUNING.windows_per_worker * self._others
        )
        try:
            if self._executor is not None and not is_full:
                self._sent.append(self._executor.submit(job))
                return self._sent[-1]
        except Exception as error:
            if not self._others:
                # An executor that was shut down, or a closed client, refuses in its own way.
                ticket.set_exception(BrokenExecutor(str(error)))
                return ticket
            if not isinstance(error, BrokenExecutor):
                raise
            self._start_others()
        self._own_share.append((ticket, job))
        return ticket

    def collect(self, ticket: Ticket, seconds: float) -> WindowOutcome:
        """Wait for a window, for at most ``seconds``."""
        deadline = time.monotonic() + seconds
        while self._own_share and not ticket.done():
            own, job = self._own_share.popleft()
            own.set_result(job())
            if own is not ticket and own.result().stop_reason == "interrupted":
                raise KeyboardInterrupt
        heard = time.monotonic()
        while not ticket.done():
            if (now := time.monotonic()) >= deadline:
                raise OutOfTime
            if isinstance(self._executor, Cluster) and now > heard + _SILENCE_SECONDS:
                self._executor.require(deadline)
                heard = time.monotonic()
            wait([ticket], min(_POLL_SECONDS, deadline - now))
        try:
            return ticket.result()
        except Exception as error:
            if isinstance(self._executor, Cluster):
                self._executor.require(deadline)
            is_lost = isinstance(error, BrokenExecutor | CancelledError)
            if is_lost or type(error).__name__ == "KilledWorker":
                raise WorkerLost(str(error)) from error
            raise

    def close(self) -> None:
        """Drop the windows that are still out. The user's executor stays open."""
        if self._others:
            self._processes.shutdown(kill_workers=True)
            return
        for ticket in self._sent:
            ticket.cancel()


def _ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def cpu_count() -> int:
    import loky

    return int(loky.cpu_count())
