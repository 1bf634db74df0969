"""The optimizer for problems wider than the sampler."""

import copy
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._types import FilePath, Floats, Seed
from qiskit_mbo.algorithms.cycling.optimizer import SlackCyclingOptimizer
from qiskit_mbo.algorithms.cycling.run import Run
from qiskit_mbo.algorithms.decomposition.on_device import DeviceSearch
from qiskit_mbo.algorithms.decomposition.plan import TUNING, WindowSettings, is_simulated
from qiskit_mbo.algorithms.decomposition.search import WindowSearch
from qiskit_mbo.algorithms.decomposition.workers import Cluster
from qiskit_mbo.algorithms.results.records import HistoryEntry, RunPlan
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.algorithms.search.checkpoint import stored_settings
from qiskit_mbo.algorithms.search.formulation import compatibility_message
from qiskit_mbo.algorithms.search.limits import Allowance
from qiskit_mbo.algorithms.search.progress import Callback, watched
from qiskit_mbo.algorithms.search.settings import (
    Settings,
    check_run_controls,
    stage_caps,
    stage_checkpoint,
)
from qiskit_mbo.algorithms.search.solving import Problem, Solution, plan_model, solve_model
from qiskit_mbo.algorithms.search.stages import StagedOptimizer
from qiskit_mbo.converters.reduction import count_bits
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.backends import resolve_backend
from qiskit_mbo.sampling.devices.device import Device

if TYPE_CHECKING:
    from distributed import Client


class DecompositionOptimizer(StagedOptimizer):
    """Solves a wide, sparse problem as a series of windows that each fit the sampler.

    After presolve and a greedy start, it frees a window of related binaries, solves that from the
    answer so far, and keeps the outcome if it is no worse. Once the answer is feasible it stays
    so, and the search can be stopped at any time. A problem that fits the sampler goes straight to
    ``SlackCyclingOptimizer``.

    Args:
        optimizer: Solves each window: any ``OptimizationAlgorithm``. The default is
            :class:`~qiskit_mbo.SlackCyclingOptimizer`, whose caps then hold for the whole
            search. On a device, windows share jobs and one readout calibration.
        max_qubits: The most binaries in a window. The default is 128, and a narrower device
            lowers it. If neither this nor ``workers`` is given, the built-in sampler takes up to
            20,000 binaries without windows.
        time_limit: In seconds. With a limit, the search is also more patient.
        executor: A ``concurrent.futures.Executor`` or a Dask client. By default windows run on
            the local cores, or one by one if the optimizer holds objects of yours, such as a
            callback. It is not used with a device, whose jobs this process submits.
        workers: How many windows run at once. The default is the number of local cores, or of a
            Dask client's threads. A seed repeats a result for the same number.
        presolve: Decide forced and dominated variables first, and count interchangeable ones.
        greedy_start: Start from a greedy answer, and not from all zeros.
        local_search: Search the whole problem between windows, and improve the windows' samples.
        checkpoint: A file to save the search in as it goes, and to resume from if it exists.
        seed: Makes a simulated search repeatable, unless the time limit ends it.
        callback: Called with a ``HistoryEntry`` after each window. Raising ``StopIteration`` ends
            the search with the answer so far, as Ctrl-C does.
        progress: Show a bar. By default it appears on an interactive run of over two seconds.
    """

    def __init__(
        self,
        optimizer: OptimizationAlgorithm | None = None,
        *,
        max_qubits: int | None = None,
        time_limit: float | None = None,
        executor: "Executor | Client | None" = None,
        workers: int | None = None,
        presolve: bool = True,
        greedy_start: bool = True,
        local_search: bool = True,
        checkpoint: FilePath | None = None,
        seed: Seed = None,
        callback: Callback | None = None,
        progress: bool | None = None,
    ) -> None:
        inner: Settings | OptimizationAlgorithm
        inner = SlackCyclingOptimizer() if optimizer is None else optimizer
        if type(inner) is SlackCyclingOptimizer:
            own = inner._settings
            presolve = presolve and own.presolve is not False
            local_search = local_search and own.local_search is not False
            checkpoint = own.checkpoint if checkpoint is None else checkpoint
            seed = own.seed if seed is None else seed
            progress = own.progress if progress is None else progress
            own = replace(own, presolve=presolve and own.presolve, checkpoint=None)
            inner = replace(own, local_search=local_search and own.local_search)
            executor = None if own.is_paid and hasattr(executor, "submit") else executor
        if hasattr(executor, "get_executor"):
            check_run_controls(time_limit, seed)
            executor = Cluster(cast("Client", executor))
            workers = workers or executor.threads(time_limit) or None
        switches = presolve, greedy_start, local_search
        self._progress = progress
        self._plan = WindowSettings(
            inner, max_qubits, time_limit, executor, workers, *switches, checkpoint, seed, callback
        )

    def get_compatibility_msg(self, problem: Problem) -> str:
        """Name what stands in the way of solving ``problem``, or return an empty text."""
        return compatibility_message(problem)

    def solve(
        self, problem: Problem, initial_solution: Solution | None = None
    ) -> MixedBinaryResult:
        """Solve ``problem``, from ``initial_solution`` if that beats the greedy start.

        After windows, the result's ``samples`` holds the answer alone, and it has no ``circuit``.
        """
        plan, watching = self._plan, copy.copy(self)
        with watched(plan.callback, self._progress, plan.time_limit) as callback:
            watching._plan = replace(plan, callback=callback)
            return solve_model(watching, problem, initial_solution)

    def dry_run(self, problem: Problem) -> RunPlan:
        """What :meth:`solve` would ask of the sampler, at most. Nothing is submitted.

        For a wide problem, the circuit is that of a full window, and the rest is the sum
        over all windows.
        """
        return plan_model(self, problem)

    def solve_once(
        self, program: QuadraticProgram, arrays: ProgramArrays, start: Floats | None
    ) -> MixedBinaryResult:
        """:meta private:"""
        return _search(self._plan, arrays).execute(start).result(program)

    def plan_once(self, arrays: ProgramArrays) -> RunPlan:
        """:meta private:"""
        return _search(self._plan, arrays).plan()

    @property
    def allowance(self) -> Allowance:
        """:meta private:"""
        plan = self._plan
        switches = plan.greedy_start, plan.local_search
        return Allowance(plan.time_limit, plan.seed, plan.checkpoint, *switches)

    def for_stage(
        self, index: int, count: int, share: Allowance | None = None
    ) -> "DecompositionOptimizer":
        """A copy for one of ``count`` solves that share the time limit and the caps.

        :meta private:
        """
        plan, stage = self._plan, copy.copy(self)
        stage._plan = replace(
            plan,
            inner=stage_caps(plan.settings, count) if plan.settings else plan.inner,
            time_limit=share.time_limit if share else plan.time_limit and plan.time_limit / count,
            greedy_start=(share or plan).greedy_start,
            checkpoint=stage_checkpoint((share or plan).checkpoint, index, count),
        )
        return stage


def _search(plan: WindowSettings, arrays: ProgramArrays) -> Run | WindowSearch:
    """One run if the problem fits the sampler, and else a search by windows."""
    settings, width = plan.settings, plan.max_qubits or TUNING.qubits
    if settings is None:
        return WindowSearch(plan, arrays, width)
    if settings.backend is not None:
        settings = replace(settings, backend=resolve_backend(settings.backend))
    device = Device(sampler=settings.sampler, backend=settings.backend)
    widest = width = min(width, device.max_qubits or width)
    if plan.max_qubits is None and settings.family == "qaoa" and not device.is_device:
        widest = width = min(width, TUNING.qaoa_qubits)
    elif plan.max_qubits is None and plan.workers is None and is_simulated(settings):
        began_in_windows = "max_qubits" in (stored_settings(plan.checkpoint) or ())
        widest = width if began_in_windows or settings.entanglement else TUNING.whole_bits
    if plan.executor is None and count_bits(arrays) <= widest:
        return Run(arrays, _as_one_run(plan, settings))
    kind = DeviceSearch if settings.is_paid else WindowSearch
    return kind(replace(plan, inner=settings), arrays, width)


def _as_one_run(plan: WindowSettings, settings: Settings) -> Settings:
    limits = [limit for limit in (plan.time_limit, settings.time_limit) if limit]
    callbacks = [callback for callback in (settings.callback, plan.callback) if callback]

    def call_both(entry: HistoryEntry) -> None:
        for callback in callbacks:
            callback(entry)

    return replace(
        settings,
        time_limit=min(limits, default=None),
        checkpoint=plan.checkpoint,
        seed=plan.seed,
        callback=call_both,
    )
