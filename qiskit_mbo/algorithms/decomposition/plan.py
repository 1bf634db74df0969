"""The settings of a decomposition, checked."""

from dataclasses import dataclass
from typing import Any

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
class Plan:
    """See ``DecompositionOptimizer``. A plain ``SlackCyclingOptimizer`` is held as its settings."""

    inner: Settings | OptimizationAlgorithm
    max_qubits: int | None
    time_limit: float | None
    executor: Any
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
