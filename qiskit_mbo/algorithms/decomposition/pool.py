"""Where windows run: in this process, on local cores, or on the user's executor."""

import signal
import time
from collections import deque
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from typing import Any

from qiskit_mbo.algorithms.decomposition.cluster import Cluster
from qiskit_mbo.algorithms.decomposition.worker import Outcome, solve_window
from qiskit_mbo.algorithms.search.limits import OutOfTime

#: How many windows are out for each worker, so that none waits for its next.
WINDOWS_PER_WORKER = 3

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# Workers whose parent was killed leave after this long.
_IDLE_SECONDS = 30
_POLL_SECONDS = 0.5
# A scheduler is asked whether it lives whenever a window has taken this much longer.
_SILENCE_SECONDS = 3

Ticket = Future[Outcome]


class WorkerLost(Exception):
    """The worker died, or the executor can take no more work."""


class SchedulerLost(Exception):
    """The Dask scheduler has closed, or does not answer."""


class Pool:
    """Without the user's executor, this process is one of the workers.

    That saves a copy of Qiskit in memory, and gets work done while the others start. It solves its
    share while it waits for a result.
    """

    def __init__(self, executor: Any, workers: int) -> None:
        self._others = workers - 1 if executor is None else 0
        self._own_share: deque[tuple[Ticket, tuple[Any, ...]]] = deque()
        self._sent: list[Future[Any]] = []
        self._executor = executor
        if self._others:
            self._start_others()

    def _start_others(self) -> None:
        # Unlike the standard pool, loky needs no `if __name__ == "__main__"` in the user's script.
        from loky import ProcessPoolExecutor

        self._executor = ProcessPoolExecutor(
            self._others,
            timeout=_IDLE_SECONDS,
            initializer=_leave_ctrl_c_to_parent,
            env=_ONE_THREAD,
        )
        self._started = self._executor.submit(_leave_ctrl_c_to_parent)

    @property
    def is_starting(self) -> bool:
        return not self._started.done()

    def _has_room(self) -> bool:
        if not self._others:
            return self._executor is not None
        self._sent = [ticket for ticket in self._sent if not ticket.done()]
        return not self.is_starting and len(self._sent) < WINDOWS_PER_WORKER * self._others

    def submit(self, *arguments: Any) -> Ticket:
        ticket: Ticket = Future()
        try:
            if self._has_room():
                ticket = self._executor.submit(solve_window, *arguments)
                if self._others:
                    self._sent.append(ticket)
                return ticket
        except Exception as error:
            if not self._others:
                # An executor that was shut down, or a closed client, refuses in its own way.
                ticket.set_exception(BrokenExecutor(str(error)))
                return ticket
            if not isinstance(error, BrokenExecutor):
                raise
            self._start_others()
        self._own_share.append((ticket, arguments))
        return ticket

    def collect(self, ticket: Ticket, seconds: float) -> Outcome:
        """Wait for a window, for at most ``seconds``."""
        deadline = time.monotonic() + seconds
        while self._own_share and not ticket.done():
            own, arguments = self._own_share.popleft()
            own.set_result(solve_window(*arguments))
            if own is not ticket and own.result().stop_reason == "interrupted":
                raise KeyboardInterrupt
        self._wait(ticket, deadline)
        try:
            return ticket.result()
        except Exception as error:
            self._require_scheduler(deadline)
            is_lost = isinstance(error, BrokenExecutor | CancelledError)
            if is_lost or type(error).__name__ == "KilledWorker":
                raise WorkerLost(str(error)) from error
            raise

    def _wait(self, ticket: Ticket, deadline: float) -> None:
        heard = time.monotonic()
        while not ticket.done():
            if (now := time.monotonic()) >= deadline:
                raise OutOfTime
            is_away = isinstance(self._executor, Cluster) and not self._executor.is_connected
            if is_away or now > heard + _SILENCE_SECONDS:
                self._require_scheduler(deadline)
                heard = time.monotonic()
            wait([ticket], min(_POLL_SECONDS, deadline - now))

    def _require_scheduler(self, deadline: float) -> None:
        seconds = max(deadline - time.monotonic(), 0.01)
        if isinstance(self._executor, Cluster) and self._executor.threads(seconds) is None:
            raise SchedulerLost if time.monotonic() < deadline else OutOfTime

    def close(self, tickets: list[Ticket]) -> None:
        """Drop the windows that are still out. The user's executor stays open."""
        if self._others:
            self._executor.shutdown(kill_workers=True)
            return
        for ticket in tickets:
            ticket.cancel()


def _leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
