"""Where windows run: in this process, on local cores, or on the user's executor."""

import signal
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from functools import partial
from typing import Any

from ..limits import OutOfTime
from .worker import Outcome, solve_window

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# Workers whose parent was killed leave after this long.
_IDLE_SECONDS = 30
_LONGEST_WAIT = 1e6


class WorkerLost(Exception):
    """The worker died, or the executor can take no more work."""


Ticket = Future[Outcome] | Callable[[], Outcome]


class Pool:
    """With no executor and one worker, a window runs here when its result is asked for.

    So it does in the seconds that local workers take to start.
    """

    def __init__(self, executor: Any, workers: int) -> None:
        self._owned = executor is None and workers > 1
        self._workers = workers
        self._started: list[Future[None]] = []
        self._executor = self._local_cores() if self._owned else executor

    def _local_cores(self) -> Any:
        # Unlike the standard pool, loky needs no `if __name__ == "__main__"` in the user's script.
        from loky import ProcessPoolExecutor

        executor = ProcessPoolExecutor(
            self._workers,
            timeout=_IDLE_SECONDS,
            initializer=_leave_ctrl_c_to_parent,
            env=_ONE_THREAD,
        )
        self._started = [executor.submit(_leave_ctrl_c_to_parent)]
        return executor

    @property
    def is_starting(self) -> bool:
        return not all(future.done() for future in self._started)

    def submit(self, *arguments: Any) -> Ticket:
        if self._executor is None or self.is_starting:
            return partial(solve_window, *arguments)
        try:
            return self._executor.submit(solve_window, *arguments)
        except BrokenExecutor as error:
            if self._owned:
                self._executor = self._local_cores()
                return partial(solve_window, *arguments)
            failed: Future[Outcome] = Future()
            failed.set_exception(error)
            return failed

    def collect(self, ticket: Ticket, seconds: float) -> Outcome:
        """Wait for a window, for at most ``seconds``."""
        if callable(ticket):
            return ticket()
        try:
            return ticket.result(timeout=min(seconds, _LONGEST_WAIT))
        except TimeoutError:
            raise OutOfTime from None
        except Exception as error:
            is_lost = isinstance(error, BrokenExecutor | CancelledError)
            if is_lost or type(error).__name__ == "KilledWorker":
                raise WorkerLost(str(error)) from error
            raise

    def close(self, tickets: list[Ticket]) -> None:
        """Drop the windows that are still out. The user's executor stays open."""
        if self._owned:
            self._executor.shutdown(kill_workers=True)
            return
        for ticket in tickets:
            if not callable(ticket):
                ticket.cancel()


def _leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
