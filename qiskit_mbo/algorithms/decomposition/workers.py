"""Where windows are solved: in this process, on local cores, on an executor, or on Dask."""

import math
import signal
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING

from loky import ProcessPoolExecutor

from qiskit_mbo._types import Clock
from qiskit_mbo.algorithms.decomposition.windows import TUNING, Solved, Window
from qiskit_mbo.algorithms.search.limits import WorkersFailed, warn
from qiskit_mbo.sampling.devices.job_log import OutOfTime

if TYPE_CHECKING:
    from distributed import Client

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
_IGNORE_CTRL_C = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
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

    def loss(self, seconds_left: Clock) -> ClusterLost | None:
        """What has become of the cluster, if it can do no more work."""
        threads, now = self.threads(max(seconds_left(), 0.01)), monotonic()
        self._empty_since = math.inf if threads else min(self._empty_since, now)
        if threads is None and seconds_left() > 0:
            return ClusterLost("The Dask scheduler is lost")
        is_empty = now > self._empty_since + _EMPTY_SECONDS
        return ClusterLost("The Dask cluster has no workers") if is_empty else None


@dataclass
class WindowPool:
    """Solves windows on the user's executor, or else on local processes if there are several."""

    executor: Executor | None
    processes: int
    seconds_left: Clock
    save: Callable[[], None]  # Called when a cluster is lost.
    _futures: list[Future[Solved]] = field(default_factory=list)
    _own: ProcessPoolExecutor | None = None

    def collect(self, pending: list[Window], job: Callable[[Window], partial[Solved]]) -> Solved:
        """Send out the windows that are new, and wait for the oldest. A loss sends all anew."""
        for _ in range(TUNING.most_lost + 1):
            if self.executor is None and self.processes == 1:
                return job(pending[0])()
            self._futures += [self._submit(job(each)) for each in pending[len(self._futures) :]]
            if (error := self._wait(self._futures[0])) is None:
                return self._futures.pop(0).result()
            # Dask's executor fails to unpack a result that has gone with its worker.
            is_lost = repr(error).startswith(("KilledWorker", "ValueError('not enough values to"))
            if isinstance(error, ClusterLost):
                self.executor = None
                self.save()
                warn(f"{error}, so the search goes on on this computer.")
            elif not (is_lost or isinstance(error, BrokenExecutor | CancelledError)):
                raise error
            self.close()
        raise WorkersFailed(str(error))

    def _submit(self, job: Callable[[], Solved]) -> Future[Solved]:
        # Unlike the standard pool, loky needs no `__main__` guard in the user's script.
        executor = self.executor or self._own
        if executor is None:
            executor = self._own = ProcessPoolExecutor(
                self.processes, timeout=_IDLE_SECONDS, initializer=_IGNORE_CTRL_C, env=_ONE_THREAD
            )
        try:
            return executor.submit(job)
        except Exception as error:  # A closed executor or client refuses in its own way.
            refusal: Future[Solved] = Future()
            refusal.set_exception(BrokenExecutor(str(error)))
            return refusal

    def _wait(self, future: Future[Solved]) -> BaseException | None:
        """Wait until ``future`` is done or its cluster is lost, and give the error, if any."""
        cluster, heard = self.executor if isinstance(self.executor, Cluster) else None, monotonic()
        while not future.done():
            if (left := self.seconds_left()) <= 0:
                raise OutOfTime
            if cluster and monotonic() > heard + _SILENCE_SECONDS:
                if loss := cluster.loss(self.seconds_left):
                    return loss
                heard = monotonic()
            wait([future], min(_POLL_SECONDS, left))
        error = CancelledError() if future.cancelled() else future.exception()
        return (error and cluster and cluster.loss(self.seconds_left)) or error

    def close(self) -> None:
        """Drop the jobs that are still out. The user's executor stays open."""
        if self._own:
            self._own.shutdown(kill_workers=True)
        else:
            for future in self._futures:
                future.cancel()
        self._futures, self._own = [], None
