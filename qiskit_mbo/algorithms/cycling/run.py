"""One solve, put together: every choice of mode is made here, before the loop starts."""

from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit_optimization import QuadraticProgram

from qiskit_mbo._types import Bits, Floats, no_deadline
from qiskit_mbo.algorithms.cycling import reporting
from qiskit_mbo.algorithms.cycling.loop import cycle
from qiskit_mbo.algorithms.cycling.planning import plan_run, warn_of
from qiskit_mbo.algorithms.heuristics.schedule import improvement_of
from qiskit_mbo.algorithms.heuristics.space import SearchSpace, no_suggestion
from qiskit_mbo.algorithms.results.records import Contribution, Details, RunPlan, Strategy
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.algorithms.search.checkpoint import (
    Checkpoint,
    CheckpointFile,
    folds_in,
    stored_settings,
)
from qiskit_mbo.algorithms.search.costs import PenalizedCost
from qiskit_mbo.algorithms.search.counting import (
    CountingRow,
    choose_disjoint,
    counting_rows,
    names_of,
)
from qiskit_mbo.algorithms.search.effort import (
    Effort,
    Size,
    choose_strategy,
    either,
    with_heuristics,
)
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.formulation import Formulation, reduce_to_fit
from qiskit_mbo.algorithms.search.hamiltonian import Hamiltonian
from qiskit_mbo.algorithms.search.limits import STOP_REASONS, Limits, stop_reason
from qiskit_mbo.algorithms.search.settings import Settings, generator
from qiskit_mbo.algorithms.search.state import State, Step
from qiskit_mbo.algorithms.trainers.ansatz import Ansatz, QaoaFamily, RyAnsatz, own_copy
from qiskit_mbo.algorithms.trainers.choice import choose_trainer
from qiskit_mbo.algorithms.trainers.dicke import DickeAnsatz
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.algorithms.trainers.minimizers import Minimizer
from qiskit_mbo.algorithms.trainers.qaoa import RampAnsatz, RampTrainer
from qiskit_mbo.algorithms.trainers.wrapped import SolverTrainer
from qiskit_mbo.converters.penalties import check_penalty
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.evaluation import FUNCTION_ROW
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.sampling.circuits.ansatzes import other_qubits
from qiskit_mbo.sampling.circuits.qaoa import QaoaAnsatz
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted

# Windows ask for the same few circuits again and again, and nothing here changes one.
_window_ansatz = lru_cache(maxsize=128)(ry_ansatz)


class Run:
    """Builds the parts of a solve from its settings. No part sees this object.

    A ``device`` that is shared with other solves replaces the settings' own, and their caps.
    """

    def __init__(
        self,
        problem: QuadraticProgram | ProgramArrays,
        settings: Settings,
        device: Device | None = None,
    ) -> None:
        # A run resumes with the trainer, the circuit and the reduction that it began with.
        self._settings, self._stored = settings, stored_settings(settings.checkpoint)
        self._kind = choose_trainer(settings, (self._stored or {}).get("trainer"))
        self._given, self._job_log = device, device.job_log if device else settings.job_log()
        self._limits = Limits(settings.time_limit, self._job_log)
        self._rng = generator(either(settings.seed, settings.sampler_seed))
        self._folds = folds_in(self._stored)
        reduce = partial(
            reduce_to_fit,
            decide=either(settings.presolve, self._kind.has_heuristics),
            substitute=self._kind.eliminates_y,
            folds=self._folds,
            widths=settings.widths,
            is_whole=settings.names_qubits,
            preferred=getattr(settings.ansatz, "num_qubits", 0),
            seconds_left=no_deadline if self._stored else self._limits.seconds_left,
        )
        self._form = form = Formulation(
            problem, settings.converters, reduce, self._limits.seconds_left
        )
        source = form.reduction.source
        names = {*form.original.row_names, *source.row_names}
        check_penalty(settings.penalty, names | {FUNCTION_ROW} if source.functions else names)
        self._cost = PenalizedCost.of(form.evaluator, settings.penalty)
        self._hamiltonian = Hamiltonian(
            form.arrays, settings.penalty, dominant=self._kind.only_ranks
        )
        y = form.arrays.resting_point()[form.num_bits :]
        slacks = np.zeros(len(self._hamiltonian.weights))
        self._state = State(np.zeros(0), y, slacks, np.ones(len(self._cost.row_names)))
        self._trainer: Trainer | None = None

    @cached_property
    def _device(self) -> Device:
        own = self._job_log, self._rng, self._limits.seconds_left
        return self._given or self._settings.device(*own)

    @cached_property
    def _kept(self) -> list[CountingRow]:
        settings = self._settings
        is_open = settings.leaves_circuit_open and (self._stored or {}).get("ansatz") != "ry"
        if settings.family != "constrained" and not is_open:
            return []
        rows = counting_rows(self._form.arrays)
        if stored := (self._stored or {}).get("kept"):
            # What a device affords changes with its daily calibration.
            return sorted((r for r in rows if list(r.rows) in stored), key=lambda row: row.rows)
        if is_open and not any(row.is_plain for row in rows):
            return []
        kept = choose_disjoint(rows, self._device.affords)
        while is_open and kept and (gaps := self._device.gaps([row.count for row in kept])):
            kept = kept[: len(kept) - (gaps + 1) // 2]
        return kept

    @cached_property
    def strategy(self) -> Strategy:
        settings, form = self._settings, self._form
        family = "ry" if settings.family == "constrained" else settings.family
        circuit = "none" if not form.num_bits else "constrained" if self._kept else family
        return choose_strategy(settings, form.arrays, circuit, by_default=self._kind.has_heuristics)

    @cached_property
    def _anneals(self) -> bool:
        evaluator = self._form.evaluator
        return bool(self._kept or not evaluator.is_pure) and evaluator.can_anneal

    @cached_property
    def _ansatz(self) -> Ansatz:
        settings, device, width = self._settings, self._device, self._form.num_bits
        if device.max_qubits is not None and width > device.max_qubits:
            raise InputError(
                f"The problem needs {width} qubits, but {device.description} has "
                f"{device.max_qubits}. DecompositionOptimizer solves it in parts."
            )
        if isinstance(settings.ansatz, QuantumCircuit):
            return self._kind.family_of(own_copy(settings.ansatz, width))
        if self._kind is RampTrainer:
            gates = (self._stored or {}).get("max_gates")
            return RampAnsatz(self._hamiltonian, settings.reps, device, gates)
        reps = either(settings.reps, self._kind.reps)
        if settings.family == "qaoa":
            parts = self._hamiltonian.pairs, reps, settings.mixer, settings.initial_state
            return QaoaFamily(QaoaAnsatz(width, *parts), reps, self._hamiltonian)
        pairs, counts = settings.entanglement, [row.count for row in self._kept]
        if counts:
            beside = device.entanglement_beside(counts, width)
            others = len(other_qubits(width, counts))
            rest = RyAnsatz(ry_ansatz(others, reps, either(pairs, beside))) if others else None
            return DickeAnsatz(width, counts, rest)
        if pairs is None:
            usual = None if device.is_device else self._kind.entanglement
            pairs = usual or device.entanglement(width)
        build = _window_ansatz if settings.is_window and isinstance(pairs, str) else ry_ansatz
        return RyAnsatz(build(width, reps, pairs))

    @cached_property
    def effort(self) -> Effort:
        settings, device = self._settings, self._device
        calibration = int(device.calibration_shots > 0), device.calibration_shots
        continuous = len(self._state.y) + int(self._hamiltonian.form.has_slack.sum())
        improves = "local_search" in self.strategy.heuristics
        size = Size(
            self._form.num_bits,
            self._ansatz.num_angles,
            continuous,
            self._form.evaluator.is_costly,
            device.is_builtin,
            self._form.evaluator.is_pivoted,
            improves and self._anneals,
            bool(self._kept),
            self._job_log.caps().after(*calibration),
            self._form.arrays if improves else None,
            settings.time_limit is not None and not settings.is_window,
        )
        shots = settings.shots or device.default_shots or self._kind.usual_shots(size)
        effort = with_heuristics(self._kind.effort(settings, shots, size), size)
        device.check_job(effort.shots, effort.sets_per_job)
        return effort

    def plan(self) -> RunPlan:
        """The size of the circuit, and the most jobs and shots that the run could use."""
        if not self._form.num_bits:
            return RunPlan("none", 0, 0, 0, 0, 0, strategy=self.strategy)
        settings, effort = self._settings, self.effort
        solver_runs = effort.cycles if issubclass(self._kind, SolverTrainer) else 0
        # The user's own optimizer decides for itself how many points it asks for at once.
        sets = None if settings.optimizer else effort.sets_per_job if self._kind.only_ranks else 1
        plan = plan_run(self._ansatz.circuit, self._device, effort, solver_runs, sets)
        return replace(plan, strategy=self.strategy, coupling_share=self._ansatz.coupling_share)

    def execute(self, initial_solution: Floats | None = None) -> "Run":
        """Run to the end, or as far as time, budget, the sampler and the user allow."""
        checkpoint = self._checkpoint()
        stored = checkpoint.load(State)
        self._state = state = stored or self._state
        try:
            start = None if initial_solution is None else self._form.bits_of(initial_solution)
            if self._form.num_bits:
                self._train(checkpoint, start, is_new=not stored)
            elif not stored:
                nothing = np.zeros((0, 1), dtype=np.uint8)
                standing = self._form.best_of(nothing, self._form.evaluate(nothing))[1:]
                state.best.offer(nothing[:, 0], *standing, "presolve")
                state.step, state.stop_reason = Step.DONE, "no_qubits"
                checkpoint.commit(state)
        except tuple(STOP_REASONS) as error:
            checkpoint.save()
            checkpoint.invalidate()
            if state.best.bits is None:
                if isinstance(error, BudgetExhausted):
                    raise InputError(
                        f"The budget is too small for the first job. {error}"
                    ) from error
                raise
            state.stop_reason = stop_reason(error)
        finally:
            checkpoint.save()
        if (aside := checkpoint.aside) and aside.bits is not None:
            state.best.offer(aside.bits, aside.violation, aside.cost, aside.found_by, aside.point)
        return self

    def _train(self, checkpoint: Checkpoint, start: Bits | None, *, is_new: bool) -> None:
        settings, form, state = self._settings, self._form, self._state
        if self._device.is_device and not self._given and state.step is not Step.DONE:
            warn_of(self.plan(), settings)
        experiment = Experiment(
            *(state, self._device, self._ansatz.prepare, form, self.effort, self._limits),
            checkpoint=checkpoint,
            senses=(form.arrays.sense, form.original.sense),
            callback=settings.callback,
            keeps_pool=not settings.is_window,
            solver_callback=getattr(settings.solver, "callback", None),
        )
        names, clock = self.strategy.heuristics, self._limits.seconds_left
        space = SearchSpace(form.reduction, clock, anneals=self._anneals)
        improve = improvement_of(form, space, names, experiment, self._rng)
        self._trainer = trainer = self._kind(
            *(experiment, self._ansatz, self._hamiltonian, self._cost),
            improve=improve,
            rng=self._rng,
            solver=settings.solver,
            best_y=self._best_y,
            minimizer=Minimizer(settings.optimizer, settings.aggregation),
            suggest=space.suggest if "warm_start" in names else no_suggestion,
        )
        if is_new:
            if start is not None:
                experiment.offer(start[:, None], "initial_solution")
                state.y, state.slacks = self._best_y(start)
            if settings.initial_point is not None:
                state.angles = self._ansatz.checked(settings.initial_point)
            trainer.begin(
                state, None if settings.leaves_warm_start and trainer.only_ranks else start
            )
            checkpoint.commit(state)
        elif "folds" not in (self._stored or ()) and state.within.chains and not settings.maxiter:
            # Version 1 took small steps on a device. The plan of few jobs starts where they ended.
            state.within.evaluations *= not self.effort.has_few_jobs
        try:
            cycle(state, trainer, self._best_y, self.effort.cycles, experiment)
        finally:
            improve.finish()
        if self.effort.is_capped and state.stop_reason == "maxiter":
            state.stop_reason = "budget"
        if not self._given:
            self._device.close()

    def _best_y(self, bits: Bits) -> tuple[Floats, Floats]:
        return self._hamiltonian.best_y(self._whole(bits))

    def _whole(self, bits: Bits) -> Floats:
        """The bits with their ``y``, which is that of the heuristic that found them, if one did."""
        best = self._state.best
        if best.point is not None and np.array_equal(bits, best.point[: len(bits)]):
            return best.point
        return self._form.evaluator.complete(bits)

    def _checkpoint(self) -> Checkpoint:
        settings, width = self._settings, self._form.num_bits
        # A presolve that the clock cut short could not be repeated, so nothing could resume.
        if settings.checkpoint is None or not (self._stored or self._limits.seconds_left() > 0):
            return Checkpoint()
        kept = [row.rows for row in self._kept] if width else []
        family = "ry" if settings.family == "constrained" else settings.family
        identity = {
            "slack": settings.slack,
            "ansatz": "constrained" if kept else family,
            "kept": kept or None,
            "folds": self._folds,
            "trainer": self._kind.name,
            "qubits": width,
            "continuous": len(self._state.y),
            "rows": len(self._state.weights),
            "angles": self._ansatz.num_angles if width else 0,
            "max_gates": self._ansatz.max_gates if width else None,
            "converters": [type(converter).__name__ for converter in settings.converters],
            "seed": None if isinstance(settings.seed, np.random.Generator) else settings.seed,
        } | {name: getattr(settings, name) for name in ("alpha", "shots", "penalty", "cycles")}
        parts = self._form.original, identity, self._rng, self._job_log
        is_paid = bool(width) and not self._device.is_builtin
        return CheckpointFile(settings.checkpoint, *parts, is_paid=is_paid)

    def answer(self) -> tuple[Floats, Details]:
        """The best point in the user's variables, and how it was found."""
        state, form, job_log = self._state, self._form, self._job_log
        assert state.best.bits is not None
        names = self.strategy.heuristics
        saved = Contribution(qubits_saved=form.reduction.qubits_saved)
        contributions = {"presolve": saved} if "presolve" in names else {}
        for name in ("circuits", *names):
            contributions.setdefault(name, Contribution())
        for name, earned in state.best.contributions.items():
            contributions[name] = contributions.get(name, Contribution()) + earned
        kept = [*self._kept, *self._ansatz.kept] if form.num_bits else []
        return form.restore(self._whole(state.best.bits)[:, None])[:, 0], Details(
            num_qubits=form.num_bits,
            shots_used=job_log.shots,
            jobs_used=job_log.jobs,
            qpu_seconds=job_log.qpu_seconds,
            job_ids=list(job_log.job_ids),
            sampler=job_log.origin if form.num_bits else "none",
            stop_reason=state.stop_reason,
            found_by=state.best.found_by,
            contributions=contributions,
            history=state.history,
            seconds=self._limits.seconds,
            angles=state.last.angles if state.last else state.angles,
            qubit_names=list(form.arrays.names[: form.num_bits]),
            strategy=self.strategy,
            kept_constraints=names_of(kept, form.arrays),
            coupling_share=self._ansatz.coupling_share if form.num_bits else 1.0,
        )

    def result(self, problem: QuadraticProgram) -> MixedBinaryResult:
        (x, details), form, last = self.answer(), self._form, self._state.last
        used = self._kind.penalties(self._state, self._cost, self._hamiltonian)
        penalties = reporting.penalties(form.reduction.source, self._settings.penalty, used)
        if details.stop_reason == "interrupted":
            # Each of the last samples would get its own y, which can take seconds.
            self._limits.hurry()
        return reporting.build_result(
            problem,
            form.original,
            x,
            replace(details, penalties=penalties),
            samples=last and reporting.samples(last, form),
            make_circuit=last and partial(_bound_circuit, self._ansatz, last.values),
            make_pool=partial(
                reporting.pool,
                self._state.pool.strings,
                form.arrays,
                form.restore,
                form.original,
                looks_around="local_search" in self.strategy.heuristics,
            ),
            min_eigen_solver_result=self._trainer and self._trainer.result,
        )


def _bound_circuit(ansatz: Ansatz, values: Floats) -> QuantumCircuit:
    return ansatz.circuit.assign_parameters(values)
