"""What surrounds a solve, for every optimizer: starts, missing bounds and priorities."""

import math
from dataclasses import replace
from typing import Protocol, TypeVar, cast

import numpy as np
from qiskit_optimization.algorithms import (
    OptimizationResult,
    OptimizationResultStatus,
    SolutionSample,
)
from qiskit_optimization.problems import Variable
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.results.records import RunPlan
from qiskit_mbo.algorithms.results.result import MixedBinaryResult, status_of
from qiskit_mbo.algorithms.search.inputs import (
    Problem,
    Ranges,
    Solution,
    as_program,
    next_priority,
    starts_of,
)
from qiskit_mbo.algorithms.search.limits import Allowance
from qiskit_mbo.algorithms.search.stages import (
    StagedOptimizer,
    Stages,
    countdown,
    total_work,
)
from qiskit_mbo.exceptions import UnboundedError
from qiskit_mbo.problems.extraction import to_arrays
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.polynomial import Products
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.translators.builder import Translation

__all__ = ["Problem", "Solution", "plan_model", "solve_model"]

Result = TypeVar("Result", bound=OptimizationResult)

# By how much an assumed range grows each time. A solve for each has its part of the caps.
_WIDENINGS = (16, 256, 4096)
# A solve within assumed bounds takes this share of its time, since another may have to follow.
_TRIAL_SHARE = 0.35
# Naming what an infeasible model breaks may take as long as the proof did, and this much more.
_DIAGNOSIS_SECONDS = 2.0


class _Planner(Protocol):
    def for_stage(self, index: int, count: int, share: Allowance | None = None) -> "_Planner": ...

    def plan_once(self, arrays: ProgramArrays) -> RunPlan: ...


def solve_model(
    optimizer: StagedOptimizer, problem: Problem, initial_solution: Solution | None
) -> Result:
    """Solve whatever a user may give, in as many solves as it needs."""
    return cast(Result, _Task(optimizer, problem, initial_solution).run())


def plan_model(optimizer: _Planner, problem: Problem) -> RunPlan:
    """The plan of the first solve, with the jobs and shots of all that may follow."""
    program = as_program(problem)
    arrays, translation = to_arrays(program), Translation.of(program)
    ranges = Ranges(arrays, translation)
    count = _most_solves(translation, ranges)
    plan = optimizer.for_stage(0, count).plan_once(ranges.narrowed(arrays)[0])
    return replace(
        plan,
        jobs=plan.jobs and count * plan.jobs,
        shots=plan.shots and count * plan.shots,
        qpu_seconds=plan.qpu_seconds and count * plan.qpu_seconds,
    )


def _most_solves(translation: Translation, ranges: Ranges) -> int:
    return max(len(translation.objectives), 1) + len(_WIDENINGS) * ranges.may_widen


class _Task:
    """One call of ``solve``."""

    def __init__(
        self,
        optimizer: StagedOptimizer,
        problem: Problem,
        initial_solution: Solution | None,
    ) -> None:
        self._optimizer, self._is_exact = optimizer, getattr(optimizer, "is_exact", False)
        seconds_left = countdown(optimizer.allowance.time_limit)
        self._program = program = as_program(problem, seconds_left)
        self._arrays = arrays = to_arrays(program)
        self._translation = translation = Translation.of(program)
        # Auxiliary variables belong to a program, and are not shown to one who never saw it.
        self._shown = slice(None if program is problem else translation.num_own)
        self._ranges = Ranges(arrays, translation, seconds_left, takes_integers=self._is_exact)
        count = _most_solves(translation, self._ranges)
        self._stages = Stages(optimizer, count, seconds_left=seconds_left)
        self._widenings = list(_WIDENINGS) * self._ranges.may_widen
        self._allows = translation.allows
        self._assumed: dict[str, float] = {}
        # Each point so far, with the result that it comes from.
        self._points: list[tuple[Floats, OptimizationResult | None]] = [
            (point, None) for point in starts_of(initial_solution, arrays, self._ranges)
        ]

    def run(self) -> OptimizationResult:
        arrays, objectives = self._arrays, self._translation.objectives
        if self._is_exact and (products := Products.of(arrays)):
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
        if self._is_exact:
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
                assumed = {}
            if not assumed or stages.is_over:
                break
            derived, still_assumed = ranges.narrowed(arrays, best)
            is_inside = (narrowed.lower <= derived.lower) & (narrowed.upper >= derived.upper)
            if not still_assumed and is_inside.all():
                assumed = {}
            old, new = (math.inf if each is None else arrays.cost(each) for each in (before, best))
            pressing = [] if best is None else _pressing(arrays, best, still_assumed)
            if not self._widenings:
                if pressing and has_widened and new < -_WIDENINGS[0] * abs(old):
                    raise UnboundedError(
                        f"The problem seems unbounded: the objective kept improving as "
                        f"{pressing[0]!r} went out to {assumed[pressing[0]]:,.0f}. Give it a bound."
                    )
                break
            has_widened = best is None or (bool(pressing) and (new < old or not has_widened))
            was_cut = is_trial and getattr(result, "stop_reason", "") == "time_limit"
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
        feasible = [point for point, _ in self._points[::-1] if self._allows(arrays, point)]
        return min(feasible, key=arrays.cost) if feasible[1:] else next(iter(feasible), None)

    def _tightened(self, point: Floats) -> Floats:
        if not self._translation.definitions.functions:
            return point
        arrays, tight = self._arrays, self._translation.definitions.tightened(point)
        tight = np.clip(tight, arrays.lower, arrays.upper) + 0.0
        is_lost = self._allows(arrays, point) and not self._allows(arrays, tight)
        return point if is_lost else tight

    def _restate(self, result: OptimizationResult, best: Floats | None) -> None:
        """Make the last result that of the whole task, with ``best`` as its answer."""
        arrays, results, facts = self._arrays, self._stages.results, vars(result)
        x = next((point for point, by in self._points if by), None) if best is None else best
        facts["assumed_bounds"] = self._assumed
        variables = self._program.variables[self._shown]
        for index in self._translation.spins * (self._shown.stop is not None):
            # With its bit out of sight, a spin must itself tell the answers of a pool apart.
            variables[index].vartype = Variable.Type.INTEGER
        if x is None:
            is_proven = result.status.name == "INFEASIBLE" and not self._assumed
            status = result.status if is_proven else OptimizationResultStatus.FAILURE
            OptimizationResult.__init__(result, None, None, variables, status)
            return
        facts["violations"] = self._violations(x)
        facts["objective_values"] = [float(each.at(x)) for each, *_ in self._translation.objectives]
        if x is result.x and len(results) == 1 and self._shown.stop is None:
            return
        samples = None
        if isinstance(result, MixedBinaryResult):
            facts |= total_work(cast(list[MixedBinaryResult], results))
            source = next(by for point, by in self._points if np.array_equal(point, x))
            result.found_by = getattr(source, "found_by", "initial_solution")
            result.slacks = _slacks(self._translation.covering(arrays, x, x), x, result.slacks)
            samples = self._restated(result.samples) if facts["_make_circuit"] else None
            if make_pool := facts["_make_pool"]:
                facts["_make_pool"] = lambda count: self._restated(make_pool(count))
        value, status = float(arrays.objective(x)), status_of(best is not None)
        OptimizationResult.__init__(result, x[self._shown], value, variables, status, None, samples)

    def _restated(self, samples: list[SolutionSample]) -> list[SolutionSample]:
        points = np.reshape([sample.x for sample in samples], (-1, self._arrays.num_variables))
        points = self._translation.definitions.tightened(points.T)
        restated = zip(samples, points.T, self._arrays.objective(points).tolist(), strict=True)
        return [replace(sample, x=x[self._shown], fval=value) for sample, x, value in restated]

    def _violations(self, point: Floats) -> dict[str, float]:
        """By how much ``point`` breaks each rule, under the name that the user knows."""
        arrays = self._translation.covering(self._arrays, point, point)
        broken: dict[str, float] = {}
        amounts = arrays.violations(point)
        for name, amount in zip(arrays.row_names[amounts > 0], amounts[amounts > 0], strict=True):
            label = self._translation.labels.get(name, name)
            broken[label] = max(broken.get(label, 0.0), float(amount))
        return broken

    def _state_proof(
        self, result: OptimizationResult, lasts: list[OptimizationResult], *, is_whole: bool
    ) -> None:
        """Leave an exact solver only the claims that hold for the problem as it was given."""
        facts, reasons = vars(result), [vars(each)["stop_reason"] for each in lasts]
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
        point = solver.solve_once(to_program(elastic), elastic, None).x
        size = self._arrays.num_variables
        return {} if point is None else self._violations(self._tightened(point[:size]))


def _pressing(arrays: ProgramArrays, point: Floats, assumed: dict[str, float]) -> list[str]:
    """The variables that have gone more than half of the way to their assumed bounds."""
    values = zip(arrays.names, abs(point), strict=True)
    return [name for name, value in values if 2 * value > assumed.get(name, math.inf)]


def _slacks(arrays: ProgramArrays, x: Floats, names: dict[str, float]) -> dict[str, float]:
    activities, has_upper = arrays.activities(x), np.isfinite(arrays.row_upper)
    room = np.where(has_upper, arrays.row_upper - activities, activities - arrays.row_lower)
    pairs = zip(arrays.row_names, np.maximum(room, 0.0).tolist(), strict=True)
    return {name: slack for name, slack in pairs if name in names}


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
        rows=sparse.hstack([arrays.rows[:, :size], give, -give, arrays.rows[:, size:]]),
        row_lower=arrays.row_lower,
        row_upper=arrays.row_upper,
        row_names=arrays.row_names,
    )
