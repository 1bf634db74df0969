"""Where windows are solved: in this process, on local cores, on an executor, or on Dask."""

import math
import signal
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from functools import partial
from typing import TYPE_CHECKING

from qiskit_mbo._types import Clock
from qiskit_mbo.algorithms.decomposition.windows import TUNING, Solved, Window
from qiskit_mbo.algorithms.search.limits import OutOfTime, WorkersFailed

if TYPE_CHECKING:
    from distributed import Client

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# Workers whose parent was killed leave after this long.
_IDLE_SECONDS = 30
_POLL_SECONDS = 0.5
# A scheduler is asked whether it lives whenever a window has taken this much longer.
_SILENCE_SECONDS = 3
# How long it may take to answer, and how long it may be left without a worker.
_PING_SECONDS = _EMPTY_SECONDS = 10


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

    def require(self, seconds_left: Clock) -> None:
        threads, now = self.threads(max(seconds_left(), 0.01)), time.monotonic()
        self._empty_since = math.inf if threads else min(self._empty_since, now)
        if threads is None:
            raise ClusterLost("The Dask scheduler is lost") if seconds_left() > 0 else OutOfTime
        if now > self._empty_since + _EMPTY_SECONDS:
            raise ClusterLost("The Dask cluster has no workers")


class WindowPool:
    """Solves windows on the user's executor, or else on local processes if there are several."""

    def __init__(self, executor: Executor | None, processes: int, seconds_left: Clock) -> None:
        self._executor, self._seconds_left = executor, seconds_left
        self._processes = processes if executor is None else 1
        self._futures: list[Future[Solved]] = []

    def collect(self, pending: list[Window], job: Callable[[Window], partial[Solved]]) -> Solved:
        """Send out the windows that are new, and wait for the oldest. A loss sends all anew."""
        if self._executor is None and self._processes == 1:
            return job(pending[0])()
        for _ in range(TUNING.most_lost + 1):
            self._futures += [self._submit(job(each)) for each in pending[len(self._futures) :]]
            if (error := self._wait(self._futures[0])) is None:
                return self._futures.pop(0).result()
            if isinstance(self._executor, Cluster):
                self._executor.require(self._seconds_left)
            # Dask's executor fails to unpack a result that has gone with its worker.
            is_lost = repr(error).startswith(("KilledWorker", "ValueError('not enough values to"))
            if not (is_lost or isinstance(error, BrokenExecutor | CancelledError)):
                raise error
            self.close()
        raise WorkersFailed(str(error))

    def _submit(self, job: Callable[[], Solved]) -> Future[Solved]:
        if self._executor is None:
            # Unlike the standard pool, loky needs no `__main__` guard in the user's script.
            from loky import ProcessPoolExecutor

            self._executor = self._own = ProcessPoolExecutor(
                self._processes, timeout=_IDLE_SECONDS, initializer=_ignore_ctrl_c, env=_ONE_THREAD
            )
        try:
            return self._executor.submit(job)
        except Exception as error:  # A closed executor or client refuses in its own way.
            refusal: Future[Solved] = Future()
            refusal.set_exception(BrokenExecutor(str(error)))
            return refusal

    def _wait(self, future: Future[Solved]) -> BaseException | None:
        """Wait until ``future`` is done, and give its error if it has one."""
        heard = time.monotonic()
        while not future.done():
            if (left := self._seconds_left()) <= 0:
                raise OutOfTime
            if isinstance(self._executor, Cluster) and time.monotonic() > heard + _SILENCE_SECONDS:
                self._executor.require(self._seconds_left)
                heard = time.monotonic()
            wait([future], min(_POLL_SECONDS, left))
        return CancelledError() if future.cancelled() else future.exception()

    def close(self) -> None:
        """Drop the jobs that are still out. The user's executor stays open."""
        if self._processes > 1 and self._executor:
            self._own.shutdown(kill_workers=True)
            self._executor = None
        else:
            for future in self._futures:
                future.cancel()
        self._futures = []


def cpu_count() -> int:
    import loky

    return int(loky.cpu_count())


def _ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
