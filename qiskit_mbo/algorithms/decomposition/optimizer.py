"""The optimizer for problems wider than the sampler."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from qiskit_optimization.algorithms import OptimizationAlgorithm

from qiskit_mbo._types import FilePath, Seed
from qiskit_mbo.algorithms.cycling.optimizer import Run, SlackCyclingOptimizer
from qiskit_mbo.algorithms.decomposition.search import DeviceSearch, WindowSearch, WindowSettings
from qiskit_mbo.algorithms.decomposition.windows import TUNING, Cluster, is_simulated
from qiskit_mbo.algorithms.results.records import Callback, HistoryEntry
from qiskit_mbo.algorithms.search.settings import Settings, check_run_controls
from qiskit_mbo.algorithms.search.solving import QuantumOptimizer
from qiskit_mbo.algorithms.search.state import Checkpoint
from qiskit_mbo.algorithms.search.strategy import either
from qiskit_mbo.converters.reduction import count_bits
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.backends import resolve_backend
from qiskit_mbo.sampling.devices.device import Device

if TYPE_CHECKING:
    from distributed import Client


class DecompositionOptimizer(QuantumOptimizer):
    """Solves a wide, sparse problem as a series of windows that each fit the sampler.

    After presolve and a greedy start, it frees a window of related binaries, solves that from the
    answer so far, and keeps the outcome if it is no worse. Once the answer is feasible it stays
    so, and the search can be stopped at any time. A problem that fits the sampler goes straight to
    ``SlackCyclingOptimizer``.

    After windows, the result's ``samples`` holds the answer alone, and it has no ``circuit``. A
    dry run gives the circuit of a full window, and the jobs and shots of all windows together.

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
        inner = Settings()
        if type(optimizer) is SlackCyclingOptimizer:
            inner, optimizer = optimizer._settings, None
        if inner.is_paid and hasattr(executor, "submit"):
            executor = None
        if hasattr(executor, "get_executor"):
            check_run_controls(time_limit, seed)
            executor = Cluster(cast("Client", executor))
            workers = workers or executor.threads(time_limit) or None
        self._settings: WindowSettings = WindowSettings(
            inner=replace(
                inner,
                presolve=presolve and inner.presolve,
                local_search=local_search and inner.local_search,
                checkpoint=None,
            ),
            foreign=optimizer,
            max_qubits=max_qubits,
            executor=executor,
            workers=workers,
            presolve=presolve and inner.presolve is not False,
            greedy_start=greedy_start,
            local_search=local_search and inner.local_search is not False,
            time_limit=time_limit,
            checkpoint=either(checkpoint, inner.checkpoint),
            seed=either(seed, inner.seed),
            callback=callback,
            progress=either(progress, inner.progress),
        )

    def _search(self, arrays: ProgramArrays) -> Run | WindowSearch:
        """One run if the problem fits the sampler, and else a search by windows."""
        plan, inner = self._settings, self._settings.inner
        if inner.backend is not None:
            inner = replace(inner, backend=resolve_backend(inner.backend))
        device, width = Device(inner.sampler, inner.backend), plan.max_qubits or TUNING.qubits
        widest = width = min(width, device.max_qubits or width)
        if plan.max_qubits is None and inner.family == "qaoa" and not device.is_device:
            widest = width = min(width, TUNING.qaoa_qubits)
        elif plan.max_qubits is None and plan.workers is None and is_simulated(inner):
            began_in_windows = "max_qubits" in Checkpoint(plan.checkpoint).settings
            widest = width if began_in_windows or inner.entanglement else TUNING.whole_bits
        if plan.foreign is None and plan.executor is None and count_bits(arrays) <= widest:
            return Run(arrays, _as_one_run(plan, inner))
        kind = DeviceSearch if inner.is_paid else WindowSearch
        return kind(arrays, replace(plan, inner=inner), width)


def _as_one_run(plan: WindowSettings, inner: Settings) -> Settings:
    def call_both(entry: HistoryEntry) -> None:
        for callback in filter(None, (inner.callback, plan.callback)):
            callback(entry)

    limit = min(filter(None, (plan.time_limit, inner.time_limit)), default=None)
    return replace(
        inner, time_limit=limit, checkpoint=plan.checkpoint, seed=plan.seed, callback=call_both
    )
