"""The optimizer for problems wider than the sampler."""

import copy
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._types import FilePath, Seed
from qiskit_mbo.algorithms.cycling.optimizer import SlackCyclingOptimizer
from qiskit_mbo.algorithms.cycling.reporting import build_result
from qiskit_mbo.algorithms.cycling.run import Run
from qiskit_mbo.algorithms.decomposition.on_device import DeviceSearch
from qiskit_mbo.algorithms.decomposition.plan import TUNING, WindowSettings
from qiskit_mbo.algorithms.decomposition.search import WindowSearch
from qiskit_mbo.algorithms.decomposition.workers import Cluster
from qiskit_mbo.algorithms.results.records import Details, HistoryEntry, RunPlan
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.algorithms.search.allowance import Allowance
from qiskit_mbo.algorithms.search.checkpoint import folds_in, stored_settings
from qiskit_mbo.algorithms.search.formulation import (
    Solution,
    as_arrays,
    compatibility_message,
    read_solution,
)
from qiskit_mbo.algorithms.search.limits import Limits
from qiskit_mbo.algorithms.search.settings import (
    Callback,
    Settings,
    check_run_controls,
    stage_caps,
    stage_checkpoint,
)
from qiskit_mbo.converters.penalties import check_penalty
from qiskit_mbo.converters.reduction import Reduction, count_bits, reduce_program
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.backends import resolve_backend
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.ledger import Ledger

if TYPE_CHECKING:
    from distributed import Client


class DecompositionOptimizer(OptimizationAlgorithm):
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
            lowers it.
        time_limit: In seconds. With a limit, the search is also more patient.
        executor: A ``concurrent.futures.Executor`` or a Dask client. By default windows run on
            the local cores, or one by one if the optimizer holds objects of yours, such as a
            callback. It is not used with a device, whose jobs this process submits.
        workers: How many windows run at once. The default is the number of local cores, or of a
            Dask client's threads. A seed repeats a result for the same number.
        presolve: Decide forced and dominated variables first, and count interchangeable ones.
        greedy_start: Start from a greedy answer, and not from all zeros.
        local_search: Improve the start, and the default optimizer's samples, by flipping bits.
        checkpoint: A file to save the search in as it goes, and to resume from if it exists.
        seed: Makes a simulated search repeatable, unless the time limit ends it.
        callback: Called with a ``HistoryEntry`` after each window. Raising ``StopIteration`` ends
            the search with the answer so far, as Ctrl-C does.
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
    ) -> None:
        inner: Any = SlackCyclingOptimizer() if optimizer is None else optimizer
        if type(inner) is SlackCyclingOptimizer:
            inner = inner._settings
            presolve = presolve and inner.presolve is not False
            local_search = local_search and inner.local_search is not False
            checkpoint = inner.checkpoint if checkpoint is None else checkpoint
            seed = inner.seed if seed is None else seed
            inner = replace(
                inner,
                presolve=inner.presolve if presolve else False,
                local_search=inner.local_search if local_search else False,
                checkpoint=None,
            )
        pool: Any = executor
        if isinstance(inner, Settings) and inner.is_paid and hasattr(pool, "submit"):
            pool = None
        if hasattr(pool, "get_executor"):
            check_run_controls(time_limit, seed)
            pool = Cluster(pool)
            workers = workers or pool.threads(time_limit) or None
        self._plan = WindowSettings(
            inner,
            max_qubits,
            time_limit,
            pool,
            workers,
            presolve,
            greedy_start,
            local_search,
            checkpoint,
            seed,
            callback,
        )

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        """Name what stands in the way of solving ``problem``, or return an empty text."""
        return compatibility_message(problem)

    def solve(
        self, problem: QuadraticProgram, initial_solution: Solution | None = None
    ) -> MixedBinaryResult:
        """Solve ``problem``, from ``initial_solution`` if that beats the greedy start.

        After windows, the result's ``samples`` holds the answer alone, and it has no ``circuit``.
        """
        settings = self._plan.settings or Settings()
        ledger = settings.ledger()
        limits = Limits(self._plan.time_limit, ledger)
        source = as_arrays(problem)
        plan, max_qubits = _on_device(self._plan)
        if plan.settings and plan.executor is None and count_bits(source) <= max_qubits:
            return (
                Run(problem, _as_one_run(plan, plan.settings))
                .execute(initial_solution)
                .result(problem)
            )

        check_penalty(settings.penalty, set(source.row_names))
        start = None if initial_solution is None else read_solution(initial_solution, source)
        reduction = _reduce(source, plan)
        search = _search(plan, reduction, max_qubits, limits, ledger)
        reason = search.run(start)
        progress = search.progress
        x = reduction.restore(progress.answer.point[:, None])[:, 0]
        details = Details(
            num_qubits=progress.num_qubits,
            shots_used=ledger.shots,
            jobs_used=ledger.jobs,
            qpu_seconds=ledger.qpu_seconds,
            job_ids=ledger.job_ids,
            sampler=progress.sampler,
            stop_reason=reason,
            found_by=progress.found_by,
            contributions=progress.contributions,
            history=progress.history,
            seconds=limits.seconds,
            kept_constraints=[
                name for name in source.row_names if name in progress.kept_constraints
            ],
        )
        return build_result(problem, source, x, details)

    def dry_run(self, problem: QuadraticProgram) -> RunPlan:
        """What :meth:`solve` would ask of the sampler, at most. Nothing is submitted.

        For a wide problem, the circuit is that of a full window, and the rest is the sum
        over all windows.
        """
        plan, max_qubits = _on_device(self._plan)
        if plan.settings is None:
            raise InputError("dry_run needs SlackCyclingOptimizer as the inner optimizer.")
        source = as_arrays(problem)
        if plan.executor is None and count_bits(source) <= max_qubits:
            return Run(source, _as_one_run(plan, plan.settings)).plan()
        ledger = plan.settings.ledger()
        return _search(plan, _reduce(source, plan), max_qubits, Limits(None, ledger), ledger).plan()

    @property
    def allowance(self) -> Allowance:
        """:meta private:"""
        plan = self._plan
        aids = plan.greedy_start, plan.local_search
        return Allowance(plan.time_limit, plan.seed, plan.checkpoint, *aids)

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


def _reduce(source: ProgramArrays, plan: WindowSettings) -> Reduction:
    return reduce_program(
        source,
        decide=plan.presolve,
        substitute=True,
        count_alike=plan.presolve,
        folds=folds_in(stored_settings(plan.checkpoint)),
    )


def _on_device(plan: WindowSettings) -> tuple[WindowSettings, int]:
    """The plan with its backend looked up once, and the width of a window."""
    settings, width = plan.settings, plan.max_qubits or TUNING.qubits
    if settings is None:
        return plan, width
    if settings.backend is not None:
        settings = replace(settings, backend=resolve_backend(settings.backend))
    device = Device(sampler=settings.sampler, backend=settings.backend)
    if settings.family == "qaoa" and plan.max_qubits is None and not device.is_device:
        width = TUNING.qaoa_qubits
    return replace(plan, inner=settings), min(width, device.max_qubits or width)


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


def _search(
    plan: WindowSettings, reduction: Reduction, max_qubits: int, limits: Limits, ledger: Ledger
) -> WindowSearch:
    kind = DeviceSearch if plan.settings and plan.settings.is_paid else WindowSearch
    return kind(plan, reduction, max_qubits, limits, ledger)
