"""The optimizer that the flags ask for."""

import logging
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult

from qiskit_mbo.algorithms import (
    DecompositionOptimizer,
    HighsOptimizer,
    ScipOptimizer,
    SlackCyclingOptimizer,
)
from qiskit_mbo.algorithms.exact.reference import ExactOptimizer
from qiskit_mbo.algorithms.search.inputs import Solution
from qiskit_mbo.algorithms.search.limits import Allowance
from qiskit_mbo.cli.answers import Callback, progress
from qiskit_mbo.cli.terminal import note
from qiskit_mbo.exceptions import InputError

# Flags that are passed to SlackCyclingOptimizer under their own names.
_CIRCUIT_FLAGS = (
    *("backend", "mitigate_readout", "ansatz", "slack", "reps", "alpha"),
    *("shots", "sets_per_job", "max_shots", "max_jobs", "max_qpu_seconds", "retries"),
)
_QUANTUM_FLAGS = (*_CIRCUIT_FLAGS, "checkpoint", "max_qubits", "workers", "scheduler")
_EXACT: dict[str, type[ExactOptimizer]] = {"highs": HighsOptimizer, "scip": ScipOptimizer}
_CONNECTION_SECONDS = 10
# Auditing and printing take about this many times as long as reading did, and exiting a moment.
_CLOSING_FACTOR = 1.5
_EXIT_SECONDS = 1.0
# What the search gets even if starting up has used all of the limit.
_LEAST_SECONDS = 0.5


def check_flags(arguments: Namespace) -> None:
    """Refuse bad settings before any file is read, and name those that will have no effect."""
    if arguments.solver == "quantum":
        quantum_optimizer(arguments)
        return
    _EXACT[arguments.solver]()
    if arguments.dry_run:
        raise InputError(f"--dry-run counts circuits, and --solver {arguments.solver} runs none.")
    for name in _QUANTUM_FLAGS:
        if getattr(arguments, name):
            flag = name.replace("_", "-")
            note(f"warning: --{flag} has no effect with --solver {arguments.solver}.")


def quantum_optimizer(arguments: Namespace, **controls: Any) -> DecompositionOptimizer:
    """It hands a problem that fits the sampler straight to ``SlackCyclingOptimizer``."""
    given = {name: getattr(arguments, name) for name in _CIRCUIT_FLAGS}
    inner = SlackCyclingOptimizer(
        **{name: value for name, value in given.items() if value is not None},
        warm_start=False if arguments.no_warm_start else None,
        repair=False if arguments.no_repair else None,
        diving=False if arguments.no_diving else None,
        neighborhoods=False if arguments.no_neighborhoods else None,
    )
    settings = {
        "max_qubits": arguments.max_qubits,
        "workers": arguments.workers,
        "presolve": not arguments.no_presolve,
        "greedy_start": not arguments.no_greedy_start,
        "local_search": not arguments.no_local_search,
        "checkpoint": arguments.checkpoint,
        "seed": arguments.seed,
    }
    return DecompositionOptimizer(inner, **settings | controls)


@contextmanager
def solver(arguments: Namespace, task: str) -> Iterator[OptimizationAlgorithm]:
    """The optimizer, with its progress on show and its cluster connected."""
    uses_cluster = arguments.scheduler and arguments.solver == "quantum"
    with (
        _connect(arguments.scheduler) if uses_cluster else nullcontext() as client,
        progress(task, arguments.time_limit, quiet=arguments.quiet) as report,
    ):
        yield _OnTheClock(arguments, client, report)


class _OnTheClock(OptimizationAlgorithm):
    """Makes the optimizer only when the problem is ready, with the time that is left by then."""

    def __init__(self, arguments: Namespace, client: object, report: Callback | None) -> None:
        self._arguments, self._client, self._report = arguments, client, report
        self._closing = _EXIT_SECONDS + _CLOSING_FACTOR * (time.monotonic() - arguments.loaded)

    @property
    def is_exact(self) -> bool:
        return getattr(self._optimizer(), "is_exact", False)

    @property
    def allowance(self) -> Allowance:
        return self._optimizer().allowance

    def for_stage(self, index: int, count: int, share: Allowance) -> OptimizationAlgorithm:
        return self._optimizer().for_stage(index, count, share)

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        return self._optimizer().get_compatibility_msg(problem)

    def solve(
        self, problem: QuadraticProgram, initial_solution: Solution | None = None
    ) -> OptimizationResult:
        return self._optimizer().solve(problem, initial_solution)

    def _optimizer(self) -> DecompositionOptimizer | ExactOptimizer:
        arguments, limit = self._arguments, self._arguments.time_limit
        if limit:
            left = limit - (time.monotonic() - arguments.started)
            limit = max(left - self._closing, left / 2, min(limit / 2, _LEAST_SECONDS))
        if arguments.solver in _EXACT:
            return _EXACT[arguments.solver](limit, arguments.seed)
        controls = {"time_limit": limit, "executor": self._client, "callback": self._report}
        return quantum_optimizer(arguments, **controls)


@contextmanager
def _connect(address: str) -> Iterator[object]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from None
    # The search warns of a lost scheduler in one line, where Dask would log tracebacks.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}. {error}") from None
    try:
        yield client
    finally:
        # Taking leave of a scheduler that is lost must cost neither the time nor the answer.
        with suppress(OSError):
            client.close(timeout=_EXIT_SECONDS)
