"""Solving one window. This is all that runs on a worker."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.cycling.run import Run
from qiskit_mbo.algorithms.decomposition.plan import TUNING
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.trainers.choice import TailTrainer, choose_trainer
from qiskit_mbo.converters.penalties import common_step
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.sampling.devices.device import Device


@dataclass(frozen=True)
class WindowOutcome:
    """A window's values, who found them, and what that cost."""

    values: Floats
    found_by: str
    num_qubits: int
    sampler: str
    shots: int = 0
    jobs: int = 0
    job_ids: list[str] = field(default_factory=list)
    stop_reason: str = "converged"
    kept_constraints: list[str] = field(default_factory=list)
    qpu_seconds: float = 0.0


def solve_window(
    inner: Settings | OptimizationAlgorithm,
    arrays: ProgramArrays,
    start: Floats,
    is_closed: bool,
    device: Device | None = None,
) -> WindowOutcome:
    """Solve from ``start``. A closed window is seen only once, so it gets the full effort."""
    if not isinstance(inner, Settings):
        return _solve_as_program(inner, arrays, start)
    settings = window_settings(inner, arrays, is_closed)
    if not is_closed:
        arrays = _with_broken_ties(arrays, np.random.default_rng(settings.seed))
    values, run = Run(arrays, settings, device).execute(start).answer()
    # What makes the window's own start better than the answer so far is its presolve.
    found_by = "presolve" if run.found_by == "initial_solution" else run.found_by
    spent = run.shots_used, run.jobs_used, run.job_ids
    return WindowOutcome(
        values, found_by, run.num_qubits, run.sampler, *spent, run.stop_reason, run.kept_constraints
    )


def window_settings(inner: Settings, arrays: ProgramArrays, is_closed: bool) -> Settings:
    penalty = inner.penalty
    if isinstance(penalty, Mapping):
        penalty = {name: penalty[name] for name in arrays.row_names if name in penalty}
    settings = replace(inner, cycles=inner.cycles or 0, penalty=penalty, is_window=True)
    if is_closed:
        return settings
    shots = settings.shots or (TUNING.shots if is_simulated(settings) else None)
    return replace(settings, restarts=settings.restarts or 0, shots=shots, leaves_warm_start=True)


def is_simulated(settings: Settings) -> bool:
    """Whether the built-in trainer runs on the default sampler, where shots are cheap."""
    is_default = settings.sampler is None and settings.backend is None
    return is_default and choose_trainer(settings) is TailTrainer


def _with_broken_ties(arrays: ProgramArrays, rng: np.random.Generator) -> ProgramArrays:
    """Add noise too small to reorder unequal answers, so that windows also move sideways."""
    if not arrays.integral.all() or arrays.functions:
        return arrays
    size, costs = arrays.num_variables, arrays.costs.copy()
    noise = rng.uniform(-0.45, 0.45, size) * (costs[:size] != 0)
    costs[:size] += common_step(np.abs(costs)) / size * noise
    return replace(arrays, costs=costs)


def _solve_as_program(
    inner: OptimizationAlgorithm, arrays: ProgramArrays, start: Floats
) -> WindowOutcome:
    takes_start = "initial_solution" in inspect.signature(inner.solve).parameters
    extra = {"initial_solution": start} if takes_start else {}
    result = inner.solve(to_program(arrays, "window"), **extra)
    values = start if result.x is None else np.asarray(result.x, dtype=float)
    return WindowOutcome(
        np.where(arrays.integral, np.round(values), values),
        "",
        getattr(result, "num_qubits", int(arrays.integral.sum())),
        getattr(result, "sampler", type(inner).__name__),
        getattr(result, "shots_used", 0),
        getattr(result, "jobs_used", 0),
        getattr(result, "job_ids", []),
        qpu_seconds=getattr(result, "qpu_seconds", 0.0),
    )
