"""The settings of a run as the user gave them, and the limits that they put on it."""

import math
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_optimization.converters import QuadraticProgramConverter
from qiskit_optimization.optimizers import Minimizer, Optimizer

from qiskit_mbo._input_error import InputError, check_count
from qiskit_mbo._types import Clock, FilePath, Seed, no_deadline
from qiskit_mbo.algorithms.results.records import Callback, RunPlan
from qiskit_mbo.converters.penalties import Penalty, check_penalty
from qiskit_mbo.sampling.circuits.ansatzes import Entanglement
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.job_log import JobLog, OutOfTime, usual_seconds
from qiskit_mbo.sampling.simulators.ansatz_sampler import is_plain_builtin

# What step 1 leaves for step 3 and the final sampling, at most.
_RESERVED_JOBS = 0.2
_RESERVED_TIME = 0.04
_MOMENT = 0.1
# A run on a device is warned of if it may take more, or if fewer of its shots are free of errors.
_FREE_SECONDS = 600
_NEGLIGIBLE_SHARE = 0.01

Aggregation = Callable[[list[tuple[float, float]]], complex]
Minimizing = Optimizer | Minimizer

MAX_SHOTS_PER_EVALUATION = 10_000_000


@dataclass(frozen=True)
class Allowance:
    """The task shares out the time, and may run its own heuristics where they are on."""

    time_limit: float | None = None
    seed: Seed = None
    checkpoint: FilePath | None = None
    greedy_start: bool = False
    local_search: bool = False


class WorkersFailed(Exception):
    """Too many workers died in a row, or their executor takes no more work."""


def warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def countdown(time_limit: float | None) -> Clock:
    """A clock that starts now."""
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    return lambda: deadline - time.monotonic()


class Limits:
    """The clock and the caps of one run."""

    def __init__(self, time_limit: float | None, job_log: JobLog) -> None:
        self._job_log, self._time_limit = job_log, time_limit or math.inf
        self._is_capped = any((job_log.max_jobs, job_log.max_shots, job_log.max_qpu_seconds))
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def seconds_left(self) -> float:
        return self._time_limit - self.seconds

    def require_time(self) -> float:
        if (left := self.seconds_left()) <= 0:
            raise OutOfTime
        return left

    def hurry(self) -> None:
        """Leave only a moment for the work that remains."""
        self._time_limit = min(self._time_limit, self.seconds + _MOMENT)

    def search_seconds_left(self) -> float:
        """The seconds until only the time to close the run is left."""
        return (1 - _RESERVED_TIME) * self._time_limit - self.seconds

    def spare_jobs(self, shots_per_job: int, closing_jobs: int) -> float:
        """How many more jobs of this size the caps allow, beside those that close the run."""
        if not self._is_capped:
            return math.inf
        left = self._job_log.room().jobs_of(shots_per_job)
        spent = self._job_log.jobs - len(self._job_log.prepaid)
        return left - int(min(closing_jobs, max(1, _RESERVED_JOBS * (left + spent))))

    def nearly_reached(self, shots_per_job: int, closing_jobs: int) -> str:
        """Which limit leaves only enough to close the run, or an empty text."""
        if self.spare_jobs(shots_per_job, closing_jobs) <= 0:
            return "budget"
        share = _RESERVED_TIME if closing_jobs > 1 else _RESERVED_TIME / 2
        return "time_limit" if self.seconds >= (1 - share) * self._time_limit else ""

    def bill(self, plan: RunPlan, jobs: float, shots: float) -> RunPlan:
        """``plan`` with so many jobs and shots and their QPU seconds, all lowered to the caps."""
        caps, most_seconds = self._job_log.caps(), self._job_log.max_qpu_seconds or math.inf
        jobs, shots = min(jobs, caps.jobs), min(shots, caps.shots)
        seconds = usual_seconds(jobs, shots) if self._job_log.is_timed else 0.0
        if seconds > most_seconds:
            jobs = min(jobs, most_seconds / usual_seconds(1, 0))
            shots = min(shots, most_seconds / usual_seconds(0, 1))
        # Rounded up, so that a sum of the same terms in another order stays below it.
        seconds = min(seconds and float(np.floor(10 * seconds + 1 + 1e-6)) / 10, most_seconds)
        return replace(
            plan,
            jobs=None if jobs == math.inf else int(jobs),
            shots=None if shots == math.inf else int(shots),
            qpu_seconds=None if seconds == math.inf else seconds,
        )

    def warn_of(self, plan: RunPlan) -> None:
        """Before the first job on a device, warn of a run that is costly or would give noise."""
        seconds, share = plan.qpu_seconds, plan.error_free_share
        if not self._is_capped and (seconds is None or seconds > _FREE_SECONDS):
            cost = f"may take {seconds:,.0f} QPU seconds" if seconds else "has no fixed limit"
            warn(
                f"This run {cost}, and IBM's Open Plan gives {_FREE_SECONDS} QPU seconds in 28 "
                "days. Cap it with max_qpu_seconds, max_jobs or max_shots."
            )
        if share is not None and share < _NEGLIGIBLE_SHARE:
            warn(
                f"With {plan.two_qubit_gates:,} two-qubit gates on {plan.num_qubits} qubits, a "
                f"share of only {share:.1g} of the shots is expected to be error-free, so the "
                "samples may be mostly noise. Use fewer reps, or fewer qubits with "
                "DecompositionOptimizer."
            )


@dataclass(frozen=True, kw_only=True)
class Controls:
    """The settings that both quantum optimizers take."""

    time_limit: float | None = None
    checkpoint: FilePath | None = None
    seed: Seed = None
    callback: Callback | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_run_controls(self.time_limit, self.seed, self.callback)

    @property
    def allowance(self) -> Allowance:
        return Allowance(self.time_limit, checkpoint=self.checkpoint)

    def shared(self, count: int, share: Allowance) -> Self:
        """The settings for one of ``count`` solves, which has an equal part of the caps."""
        return self


@dataclass(frozen=True)
class Settings(Controls):
    """See ``SlackCyclingOptimizer``. ``None`` leaves the choice to ``strategy.py``."""

    slack: str = "per_sample"
    cycles: int | None = None
    maxiter: int | None = None
    restarts: int | None = None
    penalty: Penalty = None
    ansatz: str | QuantumCircuit | None = None
    reps: int | None = None
    entanglement: Entanglement | None = None
    alpha: float | None = None
    shots: int | None = None
    optimizer: Minimizing | None = None
    initial_point: ArrayLike | None = None
    sampler: BaseSamplerV2 | None = None
    backend: BackendV2 | str | None = None
    pass_manager: BasePassManager | None = None
    mitigate_readout: bool = False
    sets_per_job: int = 1
    max_shots: int | None = None
    max_jobs: int | None = None
    max_qpu_seconds: float | None = None
    retries: int = 2
    presolve: bool | None = None
    repair: bool | None = None
    local_search: bool | None = None
    warm_start: bool | None = None
    diving: bool | None = None
    neighborhoods: bool | None = None
    converters: tuple[QuadraticProgramConverter, ...] = ()
    # A window's time limit is only what the whole search has left.
    is_window: bool = False
    # A decomposition's warm start is already a local optimum, so training starts further out.
    leaves_warm_start: bool = False
    # These come only from a wrapped solver.
    solver: Any = None
    aggregation: Aggregation | None = None
    mixer: Any = None
    initial_state: QuantumCircuit | None = None

    def __post_init__(self) -> None:
        if self.slack not in ("per_sample", "joint"):
            raise InputError(f"slack must be 'per_sample' or 'joint', not {self.slack!r}.")
        is_circuit = isinstance(self.ansatz, QuantumCircuit)
        if not is_circuit and self.ansatz not in (None, "ry", "constrained", "qaoa"):
            raise InputError(
                f"ansatz must be 'ry', 'constrained', 'qaoa' or a circuit, not {self.ansatz!r}."
            )
        for name in ("cycles", "restarts", "retries", "reps"):
            check_count(name, vars(self)[name], 0, required=name == "retries")
        for name in ("maxiter", "shots", "sets_per_job", "max_shots", "max_jobs"):
            check_count(name, vars(self)[name], 1, required=name == "sets_per_job")
        if (self.shots or 0) > MAX_SHOTS_PER_EVALUATION:
            raise InputError(f"shots must be at most {MAX_SHOTS_PER_EVALUATION:,}.")
        if self.alpha is not None and not (isinstance(self.alpha, Real) and 0 < self.alpha <= 1):
            raise InputError(f"alpha must be in (0, 1], not {self.alpha!r}.")
        _check_seconds("max_qpu_seconds", self.max_qpu_seconds)
        check_penalty(self.penalty)
        super().__post_init__()

        if self.sampler is not None and not isinstance(self.sampler, BaseSamplerV2):
            raise InputError(f"sampler must be a BaseSamplerV2, not {type(self.sampler).__name__}.")
        if self.sampler is not None and self.backend is not None:
            raise InputError("Give a sampler or a backend, not both.")
        optimizer = self.optimizer
        if not (optimizer is None or callable(optimizer) or hasattr(optimizer, "minimize")):
            raise InputError(
                f"optimizer must be a Qiskit optimizer or a minimizer function, not {optimizer!r}."
            )
        for converter in self.converters:
            if not isinstance(converter, QuadraticProgramConverter):
                raise InputError(f"converters holds {converter!r}, which is not a converter.")
        if is_circuit and self.reps is not None:
            raise InputError("reps does not apply to a circuit given as ansatz.")
        if self.entanglement is not None and self.family not in ("ry", "constrained"):
            raise InputError("entanglement applies only to ansatz='ry' and 'constrained'.")

    def shared(self, count: int, share: Allowance) -> Self:
        for name, cap in (("max_shots", self.max_shots), ("max_jobs", self.max_jobs)):
            if cap and cap < count:
                raise InputError(f"{name} is {cap}, but this takes {count} solves, which share it.")
        return replace(
            self,
            max_qpu_seconds=self.max_qpu_seconds and self.max_qpu_seconds / count,
            max_shots=self.max_shots and self.max_shots // count,
            max_jobs=self.max_jobs and self.max_jobs // count,
        )

    def job_log(self) -> JobLog:
        """A new one, with the caps."""
        return JobLog(self.max_shots, self.max_jobs, self.max_qpu_seconds)

    def device(
        self, job_log: JobLog, rng: np.random.Generator, seconds_left: Clock = no_deadline
    ) -> Device:
        given = self.sampler, self.backend, self.pass_manager, self.mitigate_readout, self.retries
        return Device(*given, job_log, rng, seconds_left)

    @property
    def is_paid(self) -> bool:
        """Whether anything but the built-in sampler runs the jobs."""
        is_builtin = self.sampler is None or is_plain_builtin(self.sampler)
        return self.backend is not None or not is_builtin

    @property
    def family(self) -> str:
        """The name of the ansatz, ``"ry"`` if it is left open, or ``"circuit"``."""
        return "circuit" if isinstance(self.ansatz, QuantumCircuit) else self.ansatz or "ry"

    @property
    def sampler_seed(self) -> int | None:
        """Without a seed of its own, a run on a seeded sampler should still be repeatable."""
        seed = getattr(self.sampler, "seed", None)
        return seed if isinstance(seed, int) else None


def generator(seed: Seed) -> np.random.Generator:
    """A stream of a run's own, which a checkpoint can store."""
    if isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed.integers(2**63))
    return np.random.default_rng(seed)


def _check_seconds(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise InputError(f"{name} must be a positive number of seconds, not {value!r}.")


def check_run_controls(time_limit: object, seed: object, callback: object = None) -> None:
    """Check the settings that all optimizers here share."""
    _check_seconds("time_limit", time_limit)
    if not isinstance(seed, np.random.Generator):
        check_count("seed", seed, 0)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}.")


def stage_checkpoint(checkpoint: FilePath | None, index: int, count: int) -> FilePath | None:
    """The checkpoint of one of several solves that make up one task."""
    if checkpoint is None or count == 1:
        return checkpoint
    return f"{os.fspath(checkpoint)}.stage{index + 1}"
