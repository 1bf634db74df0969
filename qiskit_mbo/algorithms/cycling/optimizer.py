"""The main optimizer."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_optimization.converters import QuadraticProgramConverter
from qiskit_optimization.minimum_eigensolvers import SamplingVQE

from qiskit_mbo._types import FilePath, Seed
from qiskit_mbo.algorithms.cycling.run import Run
from qiskit_mbo.algorithms.results.records import Callback
from qiskit_mbo.algorithms.search.settings import Minimizing, Settings
from qiskit_mbo.algorithms.search.solving import QuantumOptimizer
from qiskit_mbo.algorithms.trainers.choice import with_solver_settings
from qiskit_mbo.problems.form.arrays import ProgramArrays

if TYPE_CHECKING:
    import qiskit_algorithms

    Solver: TypeAlias = SamplingVQE | qiskit_algorithms.SamplingVQE


class SlackCyclingOptimizer(QuantumOptimizer):
    """Solves mixed binary problems with one qubit per binary, by CVaR-VQE or QAOA.

    A cycle has three steps. Step 1 trains the circuit while the continuous variables and slacks
    are free. Step 2 fixes them at their best values for the best sample. Step 3 trains the
    circuit on the QUBO that is left. Settings left at ``None`` follow the kind of problem and
    sampler.

    Args:
        min_eigen_solver: A ``SamplingVQE`` or ``QAOA`` from qiskit-optimization or
            qiskit-algorithms. It supplies the sampler, ansatz, optimizer, α, initial point and
            pass manager, and runs step 3. It is not changed. By default step 3 is run by a
            :class:`~qiskit_mbo.TailFollowingVQE`.
        slack: ``"per_sample"`` costs each sample at its own best slack. ``"joint"`` is the
            paper's step 1: the optimizer tunes the slacks along with the angles.
        cycles: How many cycles to run; 1 by default. 0 runs step 1 alone.
        maxiter: The most evaluations in a step, restarts included.
        restarts: How often the built-in trainer starts again in step 1. By default it goes on
            until that stops helping.
        penalty: The paper's λ, for all constraints or by name. Constraints without one get a
            scaled weight, which the built-in trainer adapts.
        ansatz: ``"ry"``, ``"constrained"``, ``"qaoa"``, or a parameterized circuit.
            ``"constrained"`` keeps rows that count binaries. It is the default where there are
            such rows and nothing else is set about the circuit, and otherwise ``"ry"`` is.
        reps: The number of CZ layers, or of QAOA layers. On a chip, QAOA's follow the noise.
        entanglement: ``"linear"``, ``"full"`` or pairs of qubits. On a device the default follows
            the coupling map.
        alpha: The share of the best samples that CVaR averages, in (0, 1].
        shots: Shots per evaluation.
        optimizer: A Qiskit optimizer or a minimizer function, in place of the built-in trainer.
            Where that trainer does not apply, the default is COBYLA.
        initial_point: The first angles.
        sampler: Any ``BaseSamplerV2``. The default is :class:`~qiskit_mbo.AnsatzSampler`.
        backend: A backend, or the name of one: ``"aer"``, a fake backend, or a device of the
            saved Runtime account.
        pass_manager: Transpiles the circuit, once.
        mitigate_readout: Correct readout errors with mthree before CVaR.
        sets_per_job: How many parameter sets share a job. The built-in trainer then runs that many
            starts side by side.
        max_shots: A cap on all shots, calibration and retries included.
        max_jobs: A cap on all jobs, likewise.
        max_qpu_seconds: A cap on a device's time, likewise. Training is planned to fit the caps.
        retries: How often a failed job is tried again, when that can help.
        presolve: Decide forced and dominated variables first.
        repair: Make the best infeasible samples feasible by flipping bits.
        local_search: Improve the best samples by flipping bits. These three are on by default,
            but off with ``slack="joint"``. ``result.contributions`` says what each gained.
        warm_start: Start the angles from the continuous relaxation. By default that goes with
            the other heuristics, where continuous variables are left after presolve.
        diving: Round samples along the continuous relaxation. By default it is on when ``repair``
            and ``local_search`` both are.
        neighborhoods: Search again where good points and the relaxation disagree. By default it
            follows ``local_search``.
        converters: Applied to the problem first, in order.
        time_limit: In seconds. It ends a wait in a queue, but does not cut off one call of a
            simulator, or of your function.
        checkpoint: A file to save the run in as it goes, and to resume from if it exists.
        seed: Makes a simulated run repeatable.
        callback: Called with a ``HistoryEntry`` after each evaluation. Raising ``StopIteration``
            ends the run with the best result so far, as Ctrl-C does.
        progress: Show a bar. By default one appears in a terminal or a notebook once a run has
            lasted two seconds. Elsewhere ``True`` writes a line every ten seconds.

    >>> from qiskit_optimization import QuadraticProgram
    >>> problem = QuadraticProgram()
    >>> _ = problem.binary_var_list(3)
    >>> problem.maximize(linear=[3, 4, 5])
    >>> _ = problem.linear_constraint([1.5, 2.25, 3.1], "<=", 4.7)
    >>> result = SlackCyclingOptimizer(seed=1).solve(problem)
    >>> result.x, result.fval, result.num_qubits
    (array([1., 0., 1.]), 8.0, 3)
    """

    def __init__(
        self,
        min_eigen_solver: "Solver | None" = None,
        *,
        slack: str = "per_sample",
        cycles: int | None = None,
        maxiter: int | None = None,
        restarts: int | None = None,
        penalty: float | Mapping[str, float] | None = None,
        ansatz: str | QuantumCircuit | None = None,
        reps: int | None = None,
        entanglement: str | Sequence[tuple[int, int]] | None = None,
        alpha: float | None = None,
        shots: int | None = None,
        optimizer: Minimizing | None = None,
        initial_point: ArrayLike | None = None,
        sampler: BaseSamplerV2 | None = None,
        backend: BackendV2 | str | None = None,
        pass_manager: BasePassManager | None = None,
        mitigate_readout: bool = False,
        sets_per_job: int = 1,
        max_shots: int | None = None,
        max_jobs: int | None = None,
        max_qpu_seconds: float | None = None,
        retries: int = 2,
        presolve: bool | None = None,
        repair: bool | None = None,
        local_search: bool | None = None,
        warm_start: bool | None = None,
        diving: bool | None = None,
        neighborhoods: bool | None = None,
        converters: QuadraticProgramConverter | Sequence[QuadraticProgramConverter] | None = None,
        time_limit: float | None = None,
        checkpoint: FilePath | None = None,
        seed: Seed = None,
        callback: Callback | None = None,
        progress: bool | None = None,
    ) -> None:
        given = dict(locals())
        del given["self"], given["min_eigen_solver"]
        if not isinstance(converters, Sequence):
            converters = [] if converters is None else [converters]
        given["converters"] = self._converters = tuple(converters)
        if min_eigen_solver is not None:
            given = with_solver_settings(min_eigen_solver, given)
        self._settings: Settings = Settings(**given)

    @property
    def min_eigen_solver(self) -> "Solver | None":
        """The solver that was given, or ``None``."""
        return self._settings.solver

    def _search(self, arrays: ProgramArrays) -> Run:
        return Run(arrays, self._settings)
