"""Where every solve begins: it may take several stages, for priorities and missing bounds."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Any, Self, cast

import numpy as np
from qiskit_optimization import QiskitOptimizationError, QuadraticProgram
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult, SolutionSample
from qiskit_optimization.algorithms import OptimizationResultStatus as Status
from qiskit_optimization.converters import QuadraticProgramConverter
from qiskit_optimization.problems import Variable
from scipy import sparse

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.results.records import Contribution, RunPlan
from qiskit_mbo.algorithms.results.result import MixedBinaryResult, status_of
from qiskit_mbo.algorithms.search import inputs
from qiskit_mbo.algorithms.search.formulation import Search, converted, slacks_at, violations_at
from qiskit_mbo.algorithms.search.inputs import WIDENINGS, Problem, Ranges, Solution, next_priority
from qiskit_mbo.algorithms.search.progress import watched
from qiskit_mbo.algorithms.search.settings import Allowance, Controls, countdown, stage_checkpoint
from qiskit_mbo.converters.reduction import bound_integers, unsupported_integers
from qiskit_mbo.exceptions import InputError, UnboundedError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import Products
from qiskit_mbo.problems.mixed_binary_program import to_arrays, to_program
from qiskit_mbo.translators.builder import Translation

_LEAST_SECONDS = 1e-3
# A solve within assumed bounds takes this share of its time, since another may have to follow.
_TRIAL_SHARE = 0.35
# Naming what an infeasible model breaks may take as long as the proof did, and this much more.
_DIAGNOSIS_SECONDS = 2.0


class StagedOptimizer(OptimizationAlgorithm):
    """An optimizer that can make one solve of a task that has several."""

    _is_exact = False

    @property
    def _allowance(self) -> Allowance:
        return Allowance()

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        return ""

    def for_stage(
        self, index: int, count: int, share: Allowance | None = None
    ) -> "StagedOptimizer":
        """A copy for solve number ``index`` of ``count``, which share the time and the caps.

        :meta private:
        """
        return self

    def _solve_once(
        self, program: QuadraticProgram, arrays: ProgramArrays, start: Floats | None
    ) -> OptimizationResult:
        """Solve for one objective, within the bounds of ``arrays``."""
        return solve_from(self, program, start)


@dataclass
class _Foreign(StagedOptimizer):
    """Another package's optimizer, which keeps its own limits."""

    _optimizer: OptimizationAlgorithm

    def solve(
        self, problem: QuadraticProgram, initial_solution: Floats | None = None
    ) -> OptimizationResult:
        return solve_from(self._optimizer, problem, initial_solution)


def staged(optimizer: OptimizationAlgorithm) -> StagedOptimizer:
    """Any optimizer, as one that a task can use."""
    return optimizer if isinstance(optimizer, StagedOptimizer) else _Foreign(optimizer)


def solve_from(
    optimizer: OptimizationAlgorithm, program: QuadraticProgram, start: Floats | None
) -> OptimizationResult:
    """Solve, from ``start`` if the optimizer takes one."""
    takes_start = start is not None and "initial_solution" in signature(optimizer.solve).parameters
    return optimizer.solve(program, **{"initial_solution": start} if takes_start else {})


@dataclass
class Stages:
    """Runs up to ``count`` solves. Each has an equal part of the caps, and its own checkpoint."""

    optimizer: StagedOptimizer
    count: int
    allowance: Allowance
    seconds_left: Clock
    results: list[OptimizationResult] = field(default_factory=list)

    @property
    def is_over(self) -> bool:
        """Whether time is up, or the last solve was stopped."""
        return bool(self.results) and (ended_early(self.results[-1]) or self.seconds_left() <= 0)

    def solve(
        self,
        index: int,
        program: QuadraticProgram,
        arrays: ProgramArrays,
        start: Floats | None,
        share: float,
        closing: float = 0.0,
    ) -> OptimizationResult:
        """Solve ``program``, whose arrays these are, in a ``share`` of the time that is left.

        ``closing`` is the seconds of that share which the caller needs afterwards.
        """
        seconds = max(share * self.seconds_left() - closing, _LEAST_SECONDS)
        granted = replace(self.allowance, time_limit=seconds if seconds < math.inf else None)
        stage = self.optimizer.for_stage(index, self.count, granted)
        self.results.append(stage._solve_once(program, arrays, start))
        return self.results[-1]


def stop_reason_of(result: OptimizationResult) -> str:
    """An empty text for the results of other packages, which give none."""
    return getattr(result, "stop_reason", "")


def ended_early(result: OptimizationResult) -> bool:
    """Whether the user or a failure stopped the solve, so that no other should follow."""
    return stop_reason_of(result) in ("interrupted", "callback", "sampler_failed")


def withdraw_claim(result: OptimizationResult) -> None:
    """Take back a proof that holds for one stage, but not for the problem that the user gave."""
    if stop_reason_of(result) == "optimal":
        vars(result)["stop_reason"] = "finished"


class QuantumOptimizer(StagedOptimizer):
    """An optimizer whose every solve is a :class:`Search`."""

    _settings: Controls
    _converters: Sequence[QuadraticProgramConverter] = ()

    @abstractmethod
    def _search(self, arrays: ProgramArrays) -> Search: ...

    def get_compatibility_msg(self, problem: Problem) -> str:
        """Name what stands in the way of solving ``problem``, or return an empty text."""
        try:
            arrays = converted(_first_stage(problem)[0], copy.deepcopy(self._converters))
            return unsupported_integers(bound_integers(arrays))
        except (InputError, QiskitOptimizationError) as error:
            return str(error)

    def solve(
        self, problem: Problem, initial_solution: Solution | None = None
    ) -> MixedBinaryResult:
        """Solve ``problem``.

        Args:
            problem: A ``QuadraticProgram``, a docplex ``Model``, an ``OptimizationProblem`` of
                opt-mapper, or the path of an LP or MPS file.
            initial_solution: A value for each variable, some values by name or by docplex
                variable, a ``SolveSolution``, or an earlier result. If it can be completed to a
                feasible point, the answer is no worse.

        Raises:
            InputError: A setting does not fit the problem, or the checkpoint is refused.
            UnsupportedModelError: See :meth:`get_compatibility_msg`.
            UnboundedError: The objective has no limit.
        """
        settings = self._settings
        with watched(settings.callback, settings.progress, settings.time_limit) as callback:
            watching = self._with(replace(settings, callback=callback))
            return ModelSolve(watching, problem, initial_solution).run()

    def dry_run(self, problem: Problem) -> RunPlan:
        """What :meth:`solve` would ask of the sampler, at most. Nothing is submitted."""
        arrays, count = _first_stage(problem)
        plan = self.for_stage(0, count)._search(arrays).plan()
        return replace(
            plan,
            jobs=plan.jobs and count * plan.jobs,
            shots=plan.shots and count * plan.shots,
            qpu_seconds=plan.qpu_seconds and count * plan.qpu_seconds,
        )

    def _solve_once(
        self, program: QuadraticProgram, arrays: ProgramArrays, start: Floats | None
    ) -> MixedBinaryResult:
        return self._search(arrays).solve(program, start)

    @property
    def _allowance(self) -> Allowance:
        return self._settings.allowance

    def for_stage(self, index: int, count: int, share: Allowance | None = None) -> Self:
        """:meta private:"""
        limit = self._settings.time_limit
        share = share or replace(self._allowance, time_limit=limit and limit / count)
        checkpoint = stage_checkpoint(share.checkpoint, index, count)
        settings = self._settings.shared(count, share)
        return self._with(replace(settings, time_limit=share.time_limit, checkpoint=checkpoint))

    def _with(self, settings: Controls) -> Self:
        twin = copy.copy(self)
        twin._settings = settings
        return twin


def _first_stage(problem: Problem) -> tuple[ProgramArrays, int]:
    """The program of the first solve, and the most solves that there may be."""
    program = inputs.as_program(problem)
    arrays = to_arrays(program)
    ranges = Ranges(arrays, Translation.of(program))
    return ranges.narrowed(arrays)[0], ranges.most_solves


class ModelSolve:
    """One call of ``solve``, on whatever a user may give, in as many stages as it needs."""

    def __init__(
        self, optimizer: StagedOptimizer, problem: Problem, initial_solution: Solution | None
    ) -> None:
        self._optimizer, seconds_left = optimizer, countdown(optimizer._allowance.time_limit)
        self._program = program = inputs.as_program(problem, seconds_left)
        self._arrays = arrays = to_arrays(program)
        self._translation = translation = Translation.of(program)
        # Auxiliary variables belong to a program, and are not shown to one who never saw it.
        self._shown = slice(None if program is problem else translation.num_own)
        self._ranges = ranges = Ranges(arrays, translation, seconds_left, optimizer._is_exact)
        self._stages = Stages(optimizer, ranges.most_solves, optimizer._allowance, seconds_left)
        self._widenings = list(WIDENINGS) * self._ranges.may_widen
        self._assumed: dict[str, float] = {}
        # Each point so far, with the result that it comes from.
        self._points: list[tuple[Floats, OptimizationResult | None]] = [
            (point, None) for point in inputs.starts_of(initial_solution, arrays, self._ranges)
        ]

    def run(self) -> Any:
        """Solve for each priority in turn, while those before it keep what they have reached."""
        arrays, objectives = self._arrays, self._translation.objectives
        if self._optimizer._is_exact and (products := Products.of(arrays)):
            arrays = products.as_binaries()
        lasts, is_interrupted = [], False
        try:
            lasts.append(self._optimize(arrays, 1 / max(len(objectives), 1)))
            for place in range(1, len(objectives)):
                if (best := self._best(arrays)) is None or self._stages.is_over:
                    break
                arrays = next_priority(arrays, best, *objectives[place - 1 : place + 1])
                lasts.append(self._optimize(arrays, 1 / (len(objectives) - place)))
        except KeyboardInterrupt:
            if not (is_interrupted := bool(self._stages.results)):
                raise
        result = self._stages.results[-1]
        self._restate(result, self._best(arrays))
        if self._optimizer._is_exact:
            self._state_proof(result, lasts or [result], is_whole=len(lasts) >= len(objectives))
        if is_interrupted:
            vars(result)["stop_reason"] = "interrupted"
        return result

    def _optimize(self, arrays: ProgramArrays, share: float) -> OptimizationResult:
        """Solve for one objective, in ranges that widen while the answer presses on them."""
        stages, ranges, earlier = self._stages, self._ranges, self._assumed
        best, is_trial, has_widened = self._best(arrays), True, False
        narrowed, assumed = ranges.narrowed(arrays, best)
        while True:
            is_trial = is_trial and bool(assumed and self._widenings)
            start = next((point for point, _ in self._points[:1]), None) if best is None else best
            given = share * (_TRIAL_SHARE if is_trial else 1)
            result = stages.solve(len(stages.results), self._program, narrowed, start, given)
            self._assumed = earlier | assumed
            if result.x is not None:
                self._points.append((self._tightened(result.x), result))
            before, best = best, self._best(arrays)
            if best is not None and not (arrays.costs.any() or arrays.functions):
                assumed = {}  # With no objective, any feasible point will do.
            if not assumed or stages.is_over:
                break
            derived, still_assumed = ranges.narrowed(arrays, best)
            is_inside = (narrowed.lower <= derived.lower) & (narrowed.upper >= derived.upper)
            if not still_assumed and is_inside.all():
                assumed = {}  # The answer proves that no better one lies outside.
            old, new = (math.inf if each is None else arrays.cost(each) for each in (before, best))
            # A variable presses on its bound once it has gone half of the way there.
            sizes = {} if best is None else dict(zip(arrays.names, abs(best), strict=True))
            pressing = [name for name in sizes if 2 * sizes[name] > still_assumed.get(name, np.inf)]
            if not self._widenings:
                if pressing and has_widened and new < -WIDENINGS[0] * abs(old):
                    raise UnboundedError(
                        f"The problem seems unbounded: the objective kept improving as "
                        f"{pressing[0]!r} went out to {assumed[pressing[0]]:,.0f}. Give it a bound."
                    )
                break
            has_widened = best is None or (bool(pressing) and (new < old or not has_widened))
            was_cut = is_trial and stop_reason_of(result) == "time_limit"
            if not (has_widened or was_cut or (assumed and not still_assumed)):
                break
            is_trial = has_widened
            factor = self._widenings.pop(0)
            # A search that found nothing in its time needs more time, and not a wider range.
            if has_widened and not (best is None and was_cut):
                ranges.widen(factor)
                derived, still_assumed = ranges.narrowed(arrays, best)
            else:
                is_trial = False
            narrowed, assumed = derived, still_assumed
        self._assumed = earlier | assumed
        return result

    def _best(self, arrays: ProgramArrays) -> Floats | None:
        """The best feasible point so far, and the latest of equals."""
        allows = self._translation.allows
        feasible = [point for point, _ in self._points[::-1] if allows(arrays, point)]
        return min(feasible, key=arrays.cost) if feasible[1:] else next(iter(feasible), None)

    def _tightened(self, point: Floats) -> Floats:
        """``point`` with each auxiliary variable at the value of its function."""
        if not self._translation.definitions.functions:
            return point
        arrays, allows = self._arrays, self._translation.allows
        tight = self._translation.definitions.tightened(point)
        tight = np.clip(tight, arrays.lower, arrays.upper) + 0.0
        return point if allows(arrays, point) and not allows(arrays, tight) else tight

    def _restate(self, result: OptimizationResult, best: Floats | None) -> None:
        """Make the last result that of the whole task, with ``best`` as its answer."""
        x = next((point for point, by in self._points if by), None) if best is None else best
        vars(result)["assumed_bounds"] = self._assumed
        variables = self._program.variables[self._shown]
        for index in self._translation.spins * (self._shown.stop is not None):
            # With its bit out of sight, a spin must itself tell the answers of a pool apart.
            variables[index].vartype = Variable.Type.INTEGER
        if x is None:
            is_proven = result.status is Status.INFEASIBLE and not self._assumed
            status = result.status if is_proven else Status.FAILURE
            OptimizationResult.__init__(result, None, None, variables, status)
            return
        values = [float(each.expression.at(x)) for each in self._translation.objectives]
        vars(result).update(violations=self._violations(x), objective_values=values)
        if x is result.x and len(self._stages.results) == 1 and self._shown.stop is None:
            return
        samples = None
        if isinstance(result, MixedBinaryResult):
            _add_up(result, cast(list[MixedBinaryResult], self._stages.results))
            source = next(by for point, by in self._points if np.array_equal(point, x))
            result.found_by = vars(source)["found_by"] if source else "initial_solution"
            result.slacks = slacks_at(self._translation.covering(self._arrays, x, x), x)
            samples = self._restated(result.samples) if result._make_circuit else None
            make_pool = result._make_pool
            result._make_pool = lambda: self._restated(make_pool())
        value, status = float(self._arrays.objective(x)), status_of(best is not None)
        OptimizationResult.__init__(result, x[self._shown], value, variables, status, None, samples)

    def _restated(self, samples: list[SolutionSample]) -> list[SolutionSample]:
        points = np.reshape([sample.x for sample in samples], (-1, self._arrays.num_variables))
        points = self._translation.definitions.tightened(points.T)
        restated = zip(samples, points.T, self._arrays.objective(points).tolist(), strict=True)
        return [replace(sample, x=x[self._shown], fval=value) for sample, x, value in restated]

    def _violations(self, point: Floats) -> dict[str, float]:
        arrays = self._translation.covering(self._arrays, point, point)
        return violations_at(arrays, point, self._translation.labels)

    def _state_proof(
        self, result: OptimizationResult, lasts: list[OptimizationResult], *, is_whole: bool
    ) -> None:
        """Leave an exact solver only the claims that hold for the problem as it was given."""
        facts, reasons = vars(result), [stop_reason_of(each) for each in lasts]
        reason = next((each for each in reasons if each != "optimal"), "optimal")
        if reason == "infeasible" and result.x is None:
            facts["violations"] = self._least_violations(facts["seconds"] + _DIAGNOSIS_SECONDS)
        facts["stop_reason"] = reason if is_whole or reason != "optimal" else "time_limit"
        facts["bound"] = vars(lasts[0])["bound"]
        facts["seconds"] = sum(vars(each)["seconds"] for each in self._stages.results)
        if self._assumed or (reason == "infeasible" and result.x is not None):
            facts["bound"] = -self._arrays.sense * math.inf
            if facts["stop_reason"] in ("optimal", "infeasible"):
                facts["stop_reason"] = "finished"

    def _least_violations(self, seconds: float) -> dict[str, float]:
        """What the point breaks that passes the rows by the least in total."""
        seconds = min(self._stages.seconds_left(), seconds)
        if seconds <= 0 or not self._arrays.num_rows:
            return {}
        elastic = _elastic(self._ranges.roomy(self._arrays, np.zeros(0)))
        solver = self._optimizer.for_stage(0, 1, Allowance(seconds))
        point = solver._solve_once(to_program(elastic), elastic, None).x
        size = self._arrays.num_variables
        return {} if point is None else self._violations(self._tightened(point[:size]))


def _add_up(last: MixedBinaryResult, results: list[MixedBinaryResult]) -> None:
    """Give the last result of a task the work of all its solves."""
    contributions = dict(results[0].contributions)
    for result in results[1:]:
        # A later solve starts from the answer of an earlier one.
        result.contributions.pop("initial_solution", None)
        for name, part in result.contributions.items():
            before = replace(contributions.get(name, Contribution()), qubits_saved=0)
            contributions[name] = before + part
    last.contributions = contributions
    widest = max(results, key=lambda result: result.num_qubits)
    last.num_qubits, last.sampler = widest.num_qubits, widest.sampler
    history = (entry for result in results for entry in result.history)
    last.history = [replace(entry, evaluation=number) for number, entry in enumerate(history, 1)]
    last.job_ids = [job for result in results for job in result.job_ids]
    for name in ("shots_used", "jobs_used", "qpu_seconds", "seconds"):
        setattr(last, name, sum(getattr(result, name) for result in results))


def _elastic(arrays: ProgramArrays) -> ProgramArrays:
    """The program that lets each row be passed, at a cost of 1 for each unit."""
    size, is_soft = arrays.num_variables, np.ones(arrays.num_rows, bool)
    if products := Products.of(arrays):
        is_soft[products.rows], arrays = False, products.as_binaries()
    give = sparse.eye_array(arrays.num_rows, format="csc")[:, is_soft]
    count = 2 * give.shape[1]
    return ProgramArrays.build(
        names=[f"x{index}" for index in range(size + count)],
        lower=np.r_[arrays.lower, np.zeros(count)],
        upper=np.r_[arrays.upper, np.full(count, np.inf)],
        integral=np.r_[arrays.integral, np.zeros(count)],
        pairs=arrays.pairs,
        costs=np.r_[np.zeros(size), np.ones(count), np.zeros(len(arrays.pairs))],
        rows=sparse.hstack([arrays.rows[:, :size], give, -give, arrays.rows[:, size:]], "csr"),
        row_lower=arrays.row_lower,
        row_upper=arrays.row_upper,
        row_names=arrays.row_names,
    )
