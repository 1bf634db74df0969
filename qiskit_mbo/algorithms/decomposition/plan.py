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
from qiskit_mbo.exceptions import InputError


@dataclass(frozen=True)
class WindowTuning:
    """A *sweep* is as many windows as cover the problem once."""

    qubits: int = 128  # Wider windows gain less for their time.
    qaoa_qubits: int = 14  # QAOA is simulated as a whole statevector.
    whole_bits: int = 20_000  # Up to here the built-in sampler is quick enough to need no windows.
    shots: int = 256  # Many brief windows gain more than a few thorough ones.
    packed_bits: int = 24  # Small independent parts share a circuit, which still solves them.
    helpers: tuple[int, int] = (6, 24)  # Bits for a blocking row: few make chains, many re-pack it.
    followers: int = 4  # Bits for a row in which a flip makes room.
    coupled_share: float = (
        0.3  # With more continuous variables for each bit, all windows free some.
    )
    mixed_bits: int = 64  # Each sample of such a window costs a linear program.
    costly_bits: int = 16  # With Python functions it costs a numerical search.
    continuous_range: tuple[int, int] = (16, 2000)  # Enough to move, and few enough to pivot.
    in_use: float = 3.0  # Favours a bit that is on, which must be free for another to replace it.
    diffusion_steps: int = 8  # Reaches across a few switches of a network.
    windows_per_worker: int = 3  # So that none waits for its next.
    bits_for_workers: int = 400  # Below this, starting processes takes longer than it saves.
    most_lost: int = 8  # So many workers lost in a row are no accident.
    patience: tuple[int, int] = (20, 80)  # Sweeps in vain, without a time limit and with one.
    frugal_sweeps: tuple[int, int] = (2, 5)  # In vain and in all, where a window is costly.
    most_sweeps: int = 100  # Without a time limit; large problems get `most_windows` instead.
    most_windows: tuple[int, int, int] = (15, 3_000, 15_000)  # Sweeps, within these windows.
    windows_per_turn: int = 8  # The heuristics run this seldom, since a short run cannot cool.
    turn_work: tuple[float, float] = (0.03, 0.5)  # Their seconds for 500 bits, as for `patience`.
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
