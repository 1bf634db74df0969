"""One window: choosing it, cutting it out, and solving it here, on other cores or on Dask."""

import math
import signal
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from dataclasses import dataclass, field, replace
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np
from loky import ProcessPoolExecutor
from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._types import Clock, Floats, Indices
from qiskit_mbo.algorithms.cycling.choices import choose_trainer
from qiskit_mbo.algorithms.cycling.optimizer import Run
from qiskit_mbo.algorithms.results.result import Details, MixedBinaryResult, details_of
from qiskit_mbo.algorithms.search.settings import Settings, WorkersFailed, warn
from qiskit_mbo.algorithms.search.solving import solve_from, stop_reason_of
from qiskit_mbo.algorithms.trainers.tail import TailTrainer
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.bounds import drop_idle_limits
from qiskit_mbo.problems.form.structure import independent_groups, ties
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.job_log import OutOfTime

if TYPE_CHECKING:
    from distributed import Client


#: A window's values, with who found them and what that cost.
Solved = tuple[Floats, Details]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
_IGNORE_CTRL_C = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
# Workers whose parent was killed leave after this long.
_IDLE_SECONDS = 30
_POLL_SECONDS = 0.5
# A scheduler is asked whether it lives whenever a window has taken this much longer.
_SILENCE_SECONDS = 3
# How long it may take to answer, and how long it may be left without a worker.
_PING_SECONDS = _EMPTY_SECONDS = 10


@dataclass(frozen=True)
class WindowTuning:
    """A *sweep* is as many windows as cover the problem once."""

    qubits: int = 128  # Wider windows gain less for their time.
    qaoa_qubits: int = 14  # QAOA is simulated as a whole statevector.
    whole_bits: int = 20_000  # Up to here the built-in sampler is quick enough to need no windows.
    shots: int = 256  # Many brief windows gain more than a few thorough ones.
    packed_bits: int = 24  # Small independent parts share a circuit, which still solves them.
    costly_bits: int = 16  # With Python functions, each sample costs a numerical search.
    continuous: tuple[int, int] = (16, 2000)  # Enough to move, and few enough to pivot.
    centers: int = 3  # One alone is often a flip that nothing can unblock.
    focus: tuple[float, float] = (2.5, 10)  # The power of nearness in the odds of joining a window.
    helping: float = 5.0  # Without bits that make room, presolve finds that nothing can move.
    diffusion_steps: int = 4  # Reaches across a few rows, as a chain of trades does.
    greedy_work: float = 0.01  # The first answer's seconds, and as many for each 1,000 variables.
    grace: float = 0.5  # A first answer is worth so many seconds past the time limit.
    windows_per_worker: int = 3  # So that none waits for its next.
    bits_for_workers: int = 400  # Below this, starting processes takes longer than it saves.
    most_lost: int = 8  # So many workers lost in a row are no accident.
    sweeps: tuple[int, int] = (10, 50)  # In vain and in all. A time limit gives 8 times the first.
    frugal_sweeps: tuple[int, int] = (2, 5)  # The same, where a window is costly.
    most_windows: tuple[int, int] = (48, 600)  # The same, where the heuristics search the whole.
    windows_per_turn: int = 8  # The heuristics run this seldom, since a short run cannot cool.
    turn_work: tuple[float, float] = (0.03, 0.5)  # Their seconds for 500 bits: counted, and timed.
    round_windows: tuple[int, int] = (8, 32)  # Usual and most: more get in each other's way.
    least_jobs: int = 6  # With fewer, a wide window's samples are little better than guesses.
    device_shots: int = 1024  # A window gets a quarter of a whole problem's shots, or this many.


TUNING = WindowTuning()


@dataclass(frozen=True)
class Window:
    """The variables to free, and the point at which the others are held."""

    variables: list[int]
    base: Floats
    seed: int
    is_closed: bool


class Neighborhoods:
    """First the *closed* windows, which hold whole independent parts; then those near a bit."""

    def __init__(self, arrays: ProgramArrays, max_bits: int, copies: int) -> None:
        self._arrays, self._ties = arrays, ties(arrays).astype(bool)
        is_open = np.ones(arrays.num_variables, dtype=bool)
        closed: list[list[Indices]] = []
        packed = 0
        for group in independent_groups(arrays, np.arange(arrays.num_variables)):
            width = int(arrays.integral[group].sum())
            if width <= max_bits:
                is_open[group] = False
                if not closed or packed + width > min(max_bits, TUNING.packed_bits):
                    closed.append([])
                    packed = 0
                closed[-1].append(group)
                packed += width
        self._bits = np.flatnonzero(is_open & arrays.integral)
        self._continuous = np.flatnonzero(is_open & ~arrays.integral)
        self._closed = [np.sort(np.concatenate(groups)) for groups in closed]
        if not len(self._bits) and closed:
            # Workers that would stand idle run further starts on the same parts.
            self._closed *= max(1, copies // len(closed))
        self.num_open_bits, self.num_closed = len(self._bits), len(self._closed)
        widths = [int(arrays.integral[variables].sum()) for variables in self._closed]
        #: The most bits in any window.
        self.width = max_bits if self.num_open_bits else max([1, *widths])

    def make(self, index: int, point: Floats, rng: np.random.Generator) -> Window:
        """Window number ``index``, at ``point``."""
        is_closed, continuous = index < self.num_closed, self._continuous
        variables = self._closed[index] if is_closed else self.near(self._bits, point, rng)
        if self._arrays.functions and not is_closed:
            variables = np.r_[variables[: TUNING.costly_bits], continuous]
        elif len(continuous) and not is_closed:
            room = np.clip(4 * self.width * len(continuous) // len(self._bits), *TUNING.continuous)
            nearest = np.argsort(-self._nearness(variables)[continuous], kind="stable")
            variables = np.r_[variables, np.sort(continuous[nearest[:room]])]
        return Window(variables.tolist(), point, int(rng.integers(2**63)), is_closed)

    def near(self, bits: Indices, point: Floats, rng: np.random.Generator) -> Indices:
        """A window's worth of ``bits`` around broken rows, or around flips that would gain."""
        arrays, noise = self._arrays, rng.gumbel(size=(2, len(bits)))
        is_blamed = (arrays.violations(point) @ self._ties[: arrays.num_rows])[bits] > 0
        gains = (2 * point - 1)[bits] * arrays.costs[bits]
        worth = 0.5 * np.log(np.abs(gains) + 0.1 * np.abs(gains).mean() + 1e-300) + noise
        count = min(TUNING.centers, 1 + self.width // 16)
        centers = bits[np.lexsort((worth[0], gains > 0, is_blamed))[-count:]]
        appeal = worth[1] + rng.uniform(*TUNING.focus) * np.log(self._nearness(centers)[bits])
        # Favour the flips that push back on the rows that the centers' flips would break.
        moved = point.copy()
        moved[centers] = 1 - point[centers]
        activities = arrays.activities(moved)
        pushes = 1.0 * (activities < arrays.row_lower) - (activities > arrays.row_upper)
        # Bits with the rarer value must be free for the others to replace them.
        appeal -= np.log(np.where(point[bits], point[bits].mean(), 1 - point[bits].mean()))
        helpers = np.flatnonzero((pushes @ arrays.rows)[bits] * (1 - 2 * point[bits]) > 0)
        appeal[helpers[np.argsort(-appeal[helpers])[: self.width // 2]]] += TUNING.helping
        return np.sort(bits[np.argsort(-appeal)[: self.width]])

    def _nearness(self, sources: Indices) -> Floats:
        """How often a short random walk over shared rows and products is at each variable."""
        lines, degrees = self._ties.sum(axis=1).clip(1), self._ties.sum(axis=0).clip(1)
        here, total = np.zeros(len(degrees)), np.full(len(degrees), 1e-30)
        here[sources] = 1.0
        for _ in range(TUNING.diffusion_steps):
            here = self._ties @ (here / degrees) / lines @ self._ties
            total += here / degrees
        return total

    def cut(self, window: Window) -> ProgramArrays:
        """The window as a program of its own, which holds nothing else of the whole."""
        arrays, free = self._arrays, np.array(window.variables)
        marked = np.bincount(free, minlength=arrays.num_variables)
        touched = np.flatnonzero((self._ties @ marked)[: arrays.num_rows])
        return drop_idle_limits(arrays.take_rows(touched).restrict(free, window.base))


def is_simulated(settings: Settings) -> bool:
    """Whether the built-in trainer runs on the default sampler, where shots are cheap."""
    is_default = settings.sampler is None and settings.backend is None
    return is_default and choose_trainer(settings) is TailTrainer


def window_run(
    inner: Settings, arrays: ProgramArrays, is_closed: bool, device: Device | None = None
) -> Run:
    """A closed window is seen only once, so it alone gets the full effort."""
    penalty = inner.penalty
    if isinstance(penalty, Mapping):
        penalty = {name: penalty[name] for name in arrays.row_names if name in penalty}
    inner = replace(inner, cycles=inner.cycles or 0, penalty=penalty, is_window=True)
    if not is_closed:
        shots = inner.shots or (TUNING.shots if is_simulated(inner) else None)
        inner = replace(inner, restarts=inner.restarts or 0, shots=shots, leaves_warm_start=True)
    return Run(arrays, inner, device)


def solve_window(
    inner: Settings | OptimizationAlgorithm,
    arrays: ProgramArrays,
    start: Floats,
    is_closed: bool,
    device: Device | None = None,
) -> Solved:
    """Solve from ``start``. This is all that runs on a worker."""
    if isinstance(inner, Settings):
        values, details = window_run(inner, arrays, is_closed, device).answer(start)
        # What makes the window's own start better than the answer so far is its presolve.
        source = "presolve" if details.found_by == "initial_solution" else details.found_by
        return values, replace(details, found_by=source, history=[])
    result = solve_from(inner, to_program(arrays, "window"), start)
    values = start if result.x is None else np.asarray(result.x, dtype=float)
    details = Details(int(arrays.integral.sum()), type(inner).__name__)
    if isinstance(result, MixedBinaryResult):
        details = replace(details_of(result), found_by="", history=[])
    # That optimizer's own limits end only the window. Ctrl-C is meant for the whole search.
    details.stop_reason = "interrupted" if stop_reason_of(result) == "interrupted" else "converged"
    return np.where(arrays.integral, np.round(values), values), details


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
