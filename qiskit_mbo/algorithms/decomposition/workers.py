"""Solving a window: in this process, on local cores, on the user's executor, or on Dask."""

import inspect
import math
import signal
import time
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.cycling.run import Run
from qiskit_mbo.algorithms.decomposition.plan import TUNING, is_simulated
from qiskit_mbo.algorithms.results.records import Details
from qiskit_mbo.algorithms.search.limits import OutOfTime
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.sampling.devices.device import Device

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

#: A window's values, with who found them and what that cost.
Solved = tuple[Floats, Details]


def solve_window(
    inner: Settings | OptimizationAlgorithm,
    arrays: ProgramArrays,
    start: Floats,
    is_closed: bool,
    device: Device | None = None,
) -> Solved:
    """Solve from ``start``. This is all that runs on a worker."""
    if isinstance(inner, Settings):
        run = Run(arrays, window_settings(inner, arrays, is_closed), device)
        values, details = run.execute(start).answer()
        # What makes the window's own start better than the answer so far is its presolve.
        source = "presolve" if details.found_by == "initial_solution" else details.found_by
        return values, replace(details, found_by=source, history=[])
    takes_start = "initial_solution" in inspect.signature(inner.solve).parameters
    extra = {"initial_solution": start} if takes_start else {}
    result = inner.solve(to_program(arrays, "window"), **extra)
    values = start if result.x is None else np.asarray(result.x, dtype=float)
    width = getattr(result, "num_qubits", int(arrays.integral.sum()))
    shots, jobs = getattr(result, "shots_used", 0), getattr(result, "jobs_used", 0)
    ids, sampler = getattr(result, "job_ids", []), getattr(result, "sampler", type(inner).__name__)
    details = Details(width, shots, jobs, ids, sampler, "converged", "", {}, [], 0.0)
    details = replace(details, qpu_seconds=getattr(result, "qpu_seconds", 0.0))
    return np.where(arrays.integral, np.round(values), values), details


def window_settings(inner: Settings, arrays: ProgramArrays, is_closed: bool) -> Settings:
    """A closed window is seen only once, so it alone gets the full effort."""
    penalty = inner.penalty
    if isinstance(penalty, Mapping):
        penalty = {name: penalty[name] for name in arrays.row_names if name in penalty}
    settings = replace(inner, cycles=inner.cycles or 0, penalty=penalty, is_window=True)
    if is_closed:
        return settings
    shots = settings.shots or (TUNING.shots if is_simulated(settings) else None)
    return replace(settings, restarts=settings.restarts or 0, shots=shots, leaves_warm_start=True)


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
        if now > self._empty_since + _EMPTY_SECONDS:
            raise ClusterLost("The Dask cluster has no workers")


class WindowPool:
    """The jobs that are out, oldest first. With one worker and no executor, they run here."""

    def __init__(self, executor: Executor | None, workers: int) -> None:
        self._executor, self._processes = executor, workers if executor is None else 1
        self.jobs: list[tuple[Callable[[], Solved], Future[Solved]]] = []
        self._start_processes()

    def _start_processes(self) -> None:
        # Unlike the standard pool, loky needs no `if __name__ == "__main__"` in the user's script.
        if self._processes > 1:
            from loky import ProcessPoolExecutor

            self._executor = self._own = ProcessPoolExecutor(
                self._processes, timeout=_IDLE_SECONDS, initializer=_ignore_ctrl_c, env=_ONE_THREAD
            )

    def submit(self, job: Callable[[], Solved]) -> None:
        future: Future[Solved] = Future()
        try:
            future = self._executor.submit(job) if self._executor else future
        except Exception as error:  # A closed executor or client refuses in its own way.
            future.set_exception(BrokenExecutor(str(error)))
        self.jobs.append((job, future))

    def collect(self, seconds: float) -> Solved:
        """Wait for the oldest job, for at most ``seconds``. After a loss, all must be sent anew."""
        (job, future), heard = self.jobs.pop(0), time.monotonic()
        deadline, cluster = heard + seconds, self._executor
        if cluster is None:
            return job()
        while not future.done():
            if (now := time.monotonic()) >= deadline:
                raise OutOfTime
            if isinstance(cluster, Cluster) and now > heard + _SILENCE_SECONDS:
                cluster.require(deadline)
                heard = time.monotonic()
            wait([future], min(_POLL_SECONDS, deadline - now))
        try:
            return future.result()
        except Exception as error:
            if isinstance(cluster, Cluster):
                cluster.require(deadline)
            is_lost = isinstance(error, BrokenExecutor | CancelledError)
            if not is_lost and type(error).__name__ != "KilledWorker":
                raise
            self.close()
            self._start_processes()
            raise WorkerLost(str(error)) from error

    def close(self) -> None:
        """Drop the jobs that are still out. The user's executor stays open."""
        if self._processes > 1:
            self._own.shutdown(kill_workers=True)
        else:
            for _, future in self.jobs:
                future.cancel()
        self.jobs = []


def _ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
