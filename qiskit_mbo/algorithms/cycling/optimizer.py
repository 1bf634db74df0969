"""The paper's loop, one run of it, and the optimizer around that."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.converters import QuadraticProgramConverter
from qiskit_optimization.minimum_eigensolvers import SamplingVQE, SamplingVQEResult

from qiskit_mbo._types import Bits, FilePath, Floats, Seed
from qiskit_mbo.algorithms.cycling import choices
from qiskit_mbo.algorithms.cycling.choices import choose_ansatz, choose_trainer, rows_to_keep
from qiskit_mbo.algorithms.heuristics.portfolio import improvement_of
from qiskit_mbo.algorithms.heuristics.space import SearchSpace
from qiskit_mbo.algorithms.results.records import Callback, Contribution, RunPlan
from qiskit_mbo.algorithms.results.result import Details, MixedBinaryResult
from qiskit_mbo.algorithms.search import strategy
from qiskit_mbo.algorithms.search.costs import Hamiltonian, PenalizedCost
from qiskit_mbo.algorithms.search.counting import CountingRow, names_of
from qiskit_mbo.algorithms.search.experiment import STOP_REASONS, Experiment, stop_reason
from qiskit_mbo.algorithms.search.formulation import Formulation, Search
from qiskit_mbo.algorithms.search.settings import Minimizing, Settings
from qiskit_mbo.algorithms.search.solving import QuantumOptimizer
from qiskit_mbo.algorithms.search.state import State, Step
from qiskit_mbo.algorithms.search.strategy import UNLIMITED, Effort, Size, choose_strategy, either
from qiskit_mbo.algorithms.trainers.ansatz import Ansatz
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.algorithms.trainers.variational import SolverTrainer
from qiskit_mbo.converters.penalties import SlackForm, check_penalty, given_penalties
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.evaluation import FUNCTION_ROW
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.bounds import drop_idle_limits
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted

if TYPE_CHECKING:
    import qiskit_algorithms

    Solver: TypeAlias = SamplingVQE | qiskit_algorithms.SamplingVQE


def cycle(
    state: State,
    trainer: Trainer,
    best_y: Callable[[Bits], tuple[Floats, Floats]],
    cycles: int,
    experiment: Experiment,
) -> None:
    """Run the cycles that are left. A resumed ``state`` may stand in the middle of one."""
    while state.step < Step.FINAL_SAMPLING:
        if state.step is Step.FREE_Y:
            trainer.with_free_y(state)  # Step 1
            if not cycles:
                experiment.enter(Step.FINAL_SAMPLING)
                break
            state.y, state.slacks = best_y(trainer.best_sample(state))  # Step 2
            experiment.enter(Step.FIXED_Y)
        trainer.at_fixed_y(state)  # Step 3
        is_last = state.cycle >= cycles or experiment.is_cut_short
        state.cycle += not is_last
        experiment.enter(Step.FINAL_SAMPLING if is_last else Step.FREE_Y)
    if state.step is Step.FINAL_SAMPLING:
        trainer.sample_final_circuit(state)
        experiment.enter(Step.DONE)


class Run(Search):
    """Builds the parts of a solve from its settings. No part sees this object.

    A ``device`` that is shared with other solves replaces the settings' own, and their caps.
    """

    def __init__(
        self, arrays: ProgramArrays, settings: Settings, device: Device | None = None
    ) -> None:
        job_log = device.job_log if device else settings.job_log()
        super().__init__(settings, job_log, either(settings.seed, settings.sampler_seed))
        self._settings, self._is_guest = settings, device is not None
        # A run resumes with the trainer, the circuit and the reduction that it began with.
        stored, clock = self._checkpoint.settings, self._limits.seconds_left
        self._kind = kind = choose_trainer(settings, stored.get("trainer"))

        decide = either(settings.presolve, kind.has_heuristics)
        reduce = partial(self._reduce, decide=decide, substitute=kind.eliminates_y)
        fit = partial(choices.reduce_to_fit, settings=settings, reduce=reduce)
        self._form = form = Formulation(arrays, settings.converters, fit, clock)
        source = form.reduction.source
        names = {*arrays.row_names, *source.row_names}
        check_penalty(settings.penalty, names | {FUNCTION_ROW} if source.functions else names)
        self._cost = PenalizedCost.of(form.evaluator, settings.penalty)
        self._hamiltonian = Hamiltonian(form.arrays, settings.penalty, dominant=kind.only_ranks)

        self._kept: list[CountingRow] = []
        self._ansatz, circuit = Ansatz(QuantumCircuit()), "none"
        self._family = "ry" if settings.family == "constrained" else settings.family
        if form.num_bits:
            self._device = device = device or settings.device(job_log, self._rng, clock)
            self._kept = kept = rows_to_keep(form.arrays, settings, device, stored)
            self._ansatz = choose_ansatz(self._hamiltonian, kept, settings, kind, device, stored)
            self._family = circuit = "constrained" if kept else self._family
        self.strategy = choose_strategy(settings, form.arrays, circuit, kind.has_heuristics)
        self._anneals = bool(self._kept or not form.evaluator.is_pure) and form.evaluator.can_anneal

        y = form.arrays.resting_point()[form.num_bits :]
        slacks = np.zeros(len(self._hamiltonian.weights))
        self._state = State(np.zeros(0), y, slacks, np.ones(len(self._cost.row_names)))
        self._solver_result: SamplingVQEResult | None = None

    @cached_property
    def effort(self) -> Effort:
        settings, device, form = self._settings, self._device, self._form
        improves, calibration = "local_search" in self.strategy.heuristics, device.calibration_shots
        size = Size(
            num_bits=form.num_bits,
            num_angles=self._ansatz.num_angles,
            num_continuous=len(self._state.y) + int(self._hamiltonian.form.has_slack.sum()),
            is_costly=form.evaluator.is_costly,
            is_builtin=device.is_builtin,
            is_pivoted=form.evaluator.is_pivoted,
            anneals=improves and self._anneals,
            keeps_rows=bool(self._kept),
            room=self._job_log.caps().after(int(calibration > 0), calibration),
            searched=form.arrays if improves else None,
            has_time=settings.time_limit is not None and not settings.is_window,
        )
        shots = settings.shots or device.default_shots or self._kind.usual_shots(size)
        effort = strategy.with_heuristics(self._kind.effort(settings, shots, size), size)
        device.check_job(effort.shots, effort.sets_per_job)
        return effort

    def plan(self) -> RunPlan:
        if not self._form.num_bits:
            return RunPlan("none", 0, 0, 0, 0, 0, strategy=self.strategy)
        device, effort, ansatz = self._device, self.effort, self._ansatz
        calibration = device.calibration_shots
        # A wrapped solver ends each step 3 with a sampling of its own. It also brings up to two
        # circuits of its own, which may be placed on qubits that are not calibrated yet.
        solver_runs = effort.cycles if issubclass(self._kind, SolverTrainer) else 0
        calibrations = 1 + 2 * solver_runs if calibration else 0
        planned = effort.planned_evaluations
        evaluations = planned + solver_runs + 1 if planned < UNLIMITED else math.inf
        # Every run pays for the first calibration. The rest may go to training in their place.
        room = self._job_log.caps().after(min(calibrations, 1), calibration)
        each = device.billed_shots(effort.shots)
        jobs = min(evaluations, max(1, room.jobs_of(each)))
        # The user's own optimizer decides for itself how many points it asks for at once.
        if not self._settings.optimizer:
            sets = effort.sets_per_job if self._kind.only_ranks else 1
            evaluations = min(evaluations, jobs * sets)
        depth, gates, share = device.estimate(ansatz.circuit)
        plan = RunPlan(device.description, ansatz.num_qubits, depth, gates, None, None)
        plan = replace(plan, error_free_share=share, coupling_share=ansatz.coupling_share)
        shots = evaluations * each + calibrations * calibration
        return self._limits.bill(replace(plan, strategy=self.strategy), jobs + calibrations, shots)

    def solve(self, program: QuadraticProgram, start: Floats | None) -> MixedBinaryResult:
        x, details = self.answer(start)
        form, state, ansatz, last = self._form, self._state, self._ansatz, self._state.last
        details.penalties = self._penalties()
        if details.stop_reason == "interrupted":
            # Each of the last samples would get its own y, which can take seconds.
            self._limits.hurry()
        pool = partial(form.pool, state.pool.strings, "local_search" in self.strategy.heuristics)
        circuit = last and (lambda: ansatz.circuit.assign_parameters(last.values))
        parts = {"make_pool": pool, "make_circuit": circuit, "samples": last and form.samples(last)}
        result = self._result(program, x, details, **parts)
        result.min_eigen_solver_result = self._solver_result
        return result

    def answer(self, start: Floats | None) -> tuple[Floats, Details]:
        """Run, and give the best point in the user's variables and how it was found."""
        form, checkpoint = self._form, self._checkpoint
        stored = self._resume(State, self._identity())
        self._state = state = stored or self._state
        try:
            if form.num_bits:
                self._train(None if start is None else form.bits_of(start), is_new=not stored)
            elif not stored:
                nothing = np.zeros((0, 1), dtype=np.uint8)
                _, violation, cost = form.best_of(nothing, form.evaluate(nothing))
                state.best.offer(nothing[:, 0], violation, cost, "presolve")
                state.step, state.stop_reason = Step.DONE, "no_qubits"
                checkpoint.commit(state)
        except tuple(STOP_REASONS) as error:
            if state.best.bits is None and isinstance(error, BudgetExhausted):
                raise InputError(f"The budget is too small for the first job. {error}") from error
            if state.best.bits is None:
                raise
            # Why this run stopped is no part of the state from which the next goes on.
            checkpoint.save()
            checkpoint.invalidate()
            state.stop_reason = stop_reason(error)
        finally:
            checkpoint.save()
        if (aside := checkpoint.aside).bits is not None:
            state.best.offer(aside.bits, aside.violation, aside.cost, aside.found_by, aside.point)
        assert state.best.bits is not None
        return form.restore(self._whole(state.best.bits)[:, None])[:, 0], self._details()

    def _train(self, start: Bits | None, *, is_new: bool) -> None:
        settings, form, state, effort = self._settings, self._form, self._state, self.effort
        if self._device.is_device and not self._is_guest and state.step is not Step.DONE:
            self._limits.warn_of(self.plan())
        experiment = Experiment(
            state=state,
            device=self._device,
            prepare=self._ansatz.prepare,
            judge=form,
            effort=effort,
            limits=self._limits,
            checkpoint=self._checkpoint,
            senses=(form.arrays.sense, form.original.sense),
            callback=settings.callback,
            solver_callback=settings.solver and settings.solver.callback,
            keeps_pool=not settings.is_window,
        )
        names = self.strategy.heuristics
        space = SearchSpace(form.reduction, self._limits.seconds_left, anneals=self._anneals)
        improve = improvement_of(form, space, names, experiment, self._rng)
        trainer = self._kind(
            experiment=experiment,
            ansatz=self._ansatz,
            hamiltonian=self._hamiltonian,
            cost=self._cost,
            improve=improve,
            rng=self._rng,
            settings=settings,
            best_y=self._best_y,
            suggest=space.suggest if "warm_start" in names else lambda: None,
        )
        if is_new:
            if start is not None:
                experiment.offer(start[:, None], "initial_solution")
                state.y, state.slacks = self._best_y(start)
            if settings.initial_point is not None:
                state.angles = self._ansatz.checked(settings.initial_point)
            is_left = settings.leaves_warm_start and trainer.only_ranks
            trainer.begin(state, None if is_left else start)
            self._checkpoint.commit(state)
        elif "folds" not in self._checkpoint.settings and state.within.chains:
            # Version 1 took small steps on a device. The plan of few jobs starts where they ended.
            state.within.evaluations *= bool(settings.maxiter or not effort.has_few_jobs)
        try:
            cycle(state, trainer, self._best_y, effort.cycles, experiment)
        finally:
            self._solver_result = trainer.result
            improve.finish()
        if effort.is_capped and state.stop_reason == "maxiter":
            state.stop_reason = "budget"
        if not self._is_guest:
            self._device.close()

    def _best_y(self, bits: Bits) -> tuple[Floats, Floats]:
        """Step 2: the best continuous values and slacks for a string."""
        point, activities = self._whole(bits), self._form.arrays.activities
        return point[len(bits) :], self._hamiltonian.form.best_slacks(activities(point))

    def _whole(self, bits: Bits) -> Floats:
        """The bits with their ``y``, which is that of the heuristic that found them, if one did."""
        best = self._state.best
        if best.point is not None and np.array_equal(bits, best.point[: len(bits)]):
            return best.point
        return self._form.evaluator.complete(bits)

    def _identity(self) -> dict[str, object]:
        """What must be the same for a checkpoint to resume."""
        settings = self._settings
        return {
            "slack": settings.slack,
            "ansatz": self._family,
            "kept": [row.rows for row in self._kept] or None,
            "trainer": self._kind.name,
            "qubits": self._form.num_bits,
            "continuous": len(self._state.y),
            "rows": len(self._state.weights),
            "angles": self._ansatz.num_angles,
            "max_gates": self._ansatz.max_gates,
            "converters": [type(converter).__name__ for converter in settings.converters],
        } | {name: vars(settings)[name] for name in ("alpha", "shots", "penalty", "cycles")}

    def _details(self) -> Details:
        state, form, names = self._state, self._form, self.strategy.heuristics
        saved = Contribution(qubits_saved=form.reduction.qubits_saved)
        contributions = {"presolve": saved} if "presolve" in names else {}
        for name in dict.fromkeys(["circuits", *names, *state.best.contributions]):
            earned = state.best.contributions.get(name, Contribution())
            contributions[name] = contributions.get(name, Contribution()) + earned
        details = Details(
            num_qubits=form.num_bits,
            sampler=self._job_log.origin if form.num_bits else "none",
            stop_reason=state.stop_reason,
            found_by=state.best.found_by,
            contributions=contributions,
            history=state.history,
            angles=state.last.angles if state.last else state.angles,
            qubit_names=list(form.arrays.names[: form.num_bits]),
            strategy=self.strategy,
            kept_constraints=names_of([*self._kept, *self._ansatz.kept], form.arrays),
            coupling_share=self._ansatz.coupling_share,
        )
        return self._with_bill(details)

    def _penalties(self) -> dict[str, float]:
        """The weight on each constraint that can bind."""
        source = drop_idle_limits(self._form.reduction.source)
        names = list(source.row_names[SlackForm.of(source).rows])
        given = np.nan_to_num(given_penalties(self._settings.penalty, names))
        weights = dict(zip(names, given.tolist(), strict=True))
        # Substituting a continuous variable can turn one constraint into several rows.
        for name, weight in self._kind.penalties(self._state, self._cost, self._hamiltonian):
            weights[name] = max(weights.get(name, 0.0), float(weight))
        return weights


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
            given = choices.with_solver_settings(min_eigen_solver, given)
        self._settings: Settings = Settings(**given)

    @property
    def min_eigen_solver(self) -> "Solver | None":
        """The solver that was given, or ``None``."""
        return self._settings.solver

    def _search(self, arrays: ProgramArrays) -> Run:
        return Run(arrays, self._settings)
