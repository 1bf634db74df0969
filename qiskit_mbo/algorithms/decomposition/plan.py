"""The settings of a decomposition, checked, and its tuning."""

from concurrent.futures import Executor
from dataclasses import dataclass

from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._types import FilePath, Seed
from qiskit_mbo.algorithms.search.settings import (
    Callback,
    Settings,
    check_count,
    check_run_controls,
)
from qiskit_mbo.algorithms.trainers.choice import TailTrainer, choose_trainer
from qiskit_mbo.exceptions import InputError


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
class WindowSettings:
    """See ``DecompositionOptimizer``. A plain ``SlackCyclingOptimizer`` is held as its settings."""

    inner: Settings | OptimizationAlgorithm
    max_qubits: int | None
    time_limit: float | None
    executor: Executor | None
    workers: int | None
    presolve: bool
    greedy_start: bool
    local_search: bool
    checkpoint: FilePath | None
    seed: Seed
    callback: Callback | None

    def __post_init__(self) -> None:
        if not (isinstance(self.inner, Settings) or hasattr(self.inner, "solve")):
            raise InputError(f"optimizer must be an OptimizationAlgorithm, not {self.inner!r}.")
        if not (self.executor is None or hasattr(self.executor, "submit")):
            raise InputError(
                f"executor must be an Executor or a Dask client, not {self.executor!r}."
            )
        check_count("max_qubits", self.max_qubits, 1)
        check_count("workers", self.workers, 1)
        check_run_controls(self.time_limit, self.seed, self.callback)

    @property
    def settings(self) -> Settings | None:
        """The inner optimizer's settings, if it is this package's own."""
        return self.inner if isinstance(self.inner, Settings) else None

    @property
    def is_serial(self) -> bool:
        """Whether windows run here, one by one.

        Caps need that to hold, and so does a device, whose jobs no worker may submit.
        The user's own objects may not survive a copy to another process,
        so they leave this one only for an executor that the user gave.
        """
        settings = self.settings
        if settings is None:
            held = getattr(self.inner, "_settings", None)  # A subclass of our own optimizer.
            return self.executor is None or (isinstance(held, Settings) and held.is_paid)
        if settings.max_shots or settings.max_jobs or settings.is_paid:
            return True
        own = (settings.sampler, settings.optimizer, settings.callback)
        return self.executor is None and any(part is not None for part in own)


def is_simulated(settings: Settings) -> bool:
    """Whether the built-in trainer runs on the default sampler, where shots are cheap."""
    is_default = settings.sampler is None and settings.backend is None
    return is_default and choose_trainer(settings) is TailTrainer
