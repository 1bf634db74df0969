"""One search: the user's problem as bits, and the way back to a result in the user's terms."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import SolutionSample
from qiskit_optimization.converters import QuadraticProgramConverter

from qiskit_mbo._types import Bits, Clock, Floats, Seed, no_deadline
from qiskit_mbo.algorithms.results.records import POOL_SIZE, RunPlan
from qiskit_mbo.algorithms.results.result import Details, MixedBinaryResult, status_of
from qiskit_mbo.algorithms.search.settings import Controls, Limits, countdown, generator
from qiskit_mbo.algorithms.search.state import Checkpoint, Sampled, Stored, best_column
from qiskit_mbo.converters.penalties import SlackForm
from qiskit_mbo.converters.reduction import Reduction, reduce_program
from qiskit_mbo.problems.evaluation import Evaluation, Evaluator, require_bounded
from qiskit_mbo.problems.form.arrays import ProgramArrays, require_few_products
from qiskit_mbo.problems.form.bounds import drop_idle_limits
from qiskit_mbo.problems.form.structure import distinct_columns
from qiskit_mbo.problems.mixed_binary_program import to_arrays, to_program
from qiskit_mbo.problems.subproblem.refinement import sharpened, warn_of_precision
from qiskit_mbo.sampling.devices.job_log import JobLog

# Converters interpret one point at a time, so only a batch's most promising are taken back.
_INTERPRETED_PER_BATCH = 32
# A pool costs so many neighbors at each of two steps. Those and its own y take at most so long.
_NEIGHBORS = 1000
_NEIGHBOR_SECONDS, _POOL_SECONDS = 1.0, 5.0


class Formulation:
    """A problem after the user's converters, presolve and the encoding of integers."""

    def __init__(
        self,
        original: ProgramArrays,
        converters: Sequence[QuadraticProgramConverter],
        reduce: Callable[[ProgramArrays], Reduction],
        seconds_left: Clock,
    ) -> None:
        self.original, self._seconds_left = original, seconds_left
        self._converters = copy.deepcopy(converters)
        source = converted(original, self._converters)
        require_few_products(len(source.pairs))
        self.reduction = reduce(source)
        self.arrays, self.num_bits = self.reduction.arrays, self.reduction.num_bits

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.arrays, self._seconds_left)

    def evaluate(self, bits: Bits, share: float = 1.0, weights: Floats | None = None) -> Evaluation:
        return self.evaluator.evaluate(bits, share, weights)

    def restore(self, points: Floats) -> Floats:
        """Whole points in the user's own variables, one per column."""
        points = self.reduction.restore(points)
        for converter in reversed(self._converters):
            points = np.array([converter.interpret(point) for point in points.T], dtype=float).T
        return points

    def bits_of(self, point: Floats) -> Bits:
        """The bits nearest to a point in the user's variables."""
        source = self.reduction.source
        if self._converters:
            values = dict(zip(self.original.names, point, strict=True))
            point = np.array([values.get(name, 0.0) for name in source.names])
        return self.reduction.project(point)[: self.num_bits].astype(np.uint8)

    def best_of(self, bits: Bits, evaluation: Evaluation) -> tuple[int, float, float]:
        """The best sample by the user's own problem: its column, violation and cost."""
        require_bounded(evaluation)
        violation, cost, chosen = evaluation.violation, evaluation.cost, None
        if self._converters:
            distinct = distinct_columns(bits)[0]
            chosen = distinct[np.lexsort((cost[distinct], violation[distinct]))]
            done, points = self.evaluator.complete_all(bits[:, chosen[:_INTERPRETED_PER_BATCH]])
            chosen, points = chosen[done], self.restore(points)
            violation, cost = total_violation(self.original, points), self.original.cost(points)
        best = best_column(violation, cost)
        column = best if chosen is None else int(chosen[best])
        return column, float(violation[best]), float(cost[best])

    def samples(self, last: Sampled) -> list[SolutionSample]:
        """The distribution in the user's variables, best first."""
        first, place = distinct_columns(last.bits)
        masses = np.bincount(place, last.weights)
        # The most frequent go first, in case time runs out.
        order = np.argsort(-masses, kind="stable")[: np.count_nonzero(masses)]
        done, points = self.evaluator.complete_all(last.bits[:, first[order]])
        # Different bits can stand for the same integer.
        distinct, place = np.unique(self.restore(points), axis=1, return_inverse=True)
        masses = masses[order[done]]
        return self._ranked(distinct, np.bincount(place.ravel(), masses) / masses.sum())

    def pool(self, strings: list[Bits], looks_around: bool) -> list[SolutionSample]:
        """The feasible ones of ``strings`` as answers in the user's variables, best first.

        A search leaves runners-up uncosted. ``looks_around`` adds those a flip or two away.
        """
        if not strings:
            return []
        evaluator = Evaluator(self.arrays, countdown(_NEIGHBOR_SECONDS))
        bits = np.column_stack(strings)
        flips = np.eye(len(bits), min(len(bits), _NEIGHBORS), dtype=np.uint8)
        for _ in range(2 * looks_around):
            centers = bits[:, : max(1, _NEIGHBORS // len(bits))]
            bits = _distinct(np.hstack([bits, *(center[:, None] ^ flips for center in centers.T)]))
            costed = evaluator.evaluate(bits)
            bits = costed.among(bits)[0][:, np.lexsort((costed.cost, costed.violation))]
        bits = _distinct(np.column_stack([*strings, *bits.T[:POOL_SIZE]]))
        evaluator = Evaluator(self.arrays, countdown(_POOL_SECONDS))
        points = self.restore(evaluator.complete_all(bits)[1])
        points = points[:, self.original.is_feasible(points)]
        return self._ranked(points, np.zeros(points.shape[1]))

    def _ranked(self, points: Floats, probabilities: Floats) -> list[SolutionSample]:
        violation, cost = total_violation(self.original, points), self.original.cost(points)
        values, shares = (self.original.sense * cost + 0.0).tolist(), probabilities.tolist()
        statuses = map(status_of, violation == 0)
        answers = list(map(SolutionSample, points.T.copy(), values, shares, statuses))
        return [answers[index] for index in np.lexsort((-probabilities, cost, violation))]


class Search(ABC):
    """One solve of one program, with its clock, caps, random stream and checkpoint."""

    _form: Formulation

    def __init__(self, controls: Controls, job_log: JobLog, seed: Seed) -> None:
        self._controls, self._job_log, self._rng = controls, job_log, generator(seed)
        self._checkpoint = checkpoint = Checkpoint(controls.checkpoint)
        self._limits = Limits(controls.time_limit, job_log)
        # A resumed search needs the very bits that it began with, however long that takes.
        clock = no_deadline if checkpoint.settings else self._limits.seconds_left
        self._reduce = partial(reduce_program, folds=checkpoint.folds, seconds_left=clock)

    @abstractmethod
    def plan(self) -> RunPlan:
        """The size of the circuit, and the most jobs and shots that the search could use."""

    @abstractmethod
    def solve(self, program: QuadraticProgram, start: Floats | None) -> MixedBinaryResult:
        """Run to the end, or as far as time, budget, the sampler and the user allow."""

    def _resume(self, kind: type[Stored], identity: dict[str, object]) -> Stored | None:
        """Open the checkpoint, and take its state if it has one that was made with ``identity``."""
        checkpoint, path, seed = self._checkpoint, self._controls.checkpoint, self._controls.seed
        # A presolve that the clock cut short could not be repeated, so nothing could resume.
        if path is None or not (checkpoint.settings or self._limits.seconds_left() > 0):
            return None
        identity["seed"] = None if isinstance(seed, np.random.Generator) else seed
        return checkpoint.open(kind, self._form.original, identity, self._rng, self._job_log)

    def _with_bill(self, details: Details) -> Details:
        job_log = self._job_log
        details.shots_used, details.jobs_used = job_log.shots, job_log.jobs
        details.qpu_seconds, details.job_ids = job_log.qpu_seconds, list(job_log.job_ids)
        details.seconds = self._limits.seconds
        return details

    def _result(
        self, program: QuadraticProgram, x: Floats, details: Details, **parts: Any
    ) -> MixedBinaryResult:
        """The result, with its status checked afresh against the user's own problem."""
        arrays = self._form.original
        warn_of_precision(arrays, x := sharpened(arrays, x))
        details.slacks, details.violations = slacks_at(arrays, x), violations_at(arrays, x, {})
        fval, status = float(arrays.objective(x)), status_of(arrays.is_feasible(x))
        return MixedBinaryResult(x, fval, program.variables, status, details, **parts)


def _distinct(bits: Bits) -> Bits:
    return bits[:, distinct_columns(bits)[0]]


def converted(
    arrays: ProgramArrays, converters: Sequence[QuadraticProgramConverter]
) -> ProgramArrays:
    if not converters:
        return arrays
    program: QuadraticProgram = to_program(arrays)
    for converter in converters:
        program = converter.convert(program)
    return to_arrays(program)


def total_violation(arrays: ProgramArrays, points: Floats) -> Floats:
    """The sum of each point's violations, which is 0 exactly when it is feasible."""
    total = arrays.violations(points).sum(axis=0)
    return np.where(arrays.is_feasible(points), 0.0, np.maximum(total, np.finfo(float).tiny))


def violations_at(arrays: ProgramArrays, x: Floats, labels: Mapping[str, str]) -> dict[str, float]:
    """By how much ``x`` breaks each rule. ``labels`` has the user's name for the rule of a row."""
    amounts, broken = arrays.violations(x), dict[str, float]()
    for name, amount in zip(arrays.row_names[amounts > 0], amounts[amounts > 0], strict=True):
        label = labels.get(name, name)
        broken[label] = max(broken.get(label, 0.0), float(amount))
    return broken


def slacks_at(arrays: ProgramArrays, x: Floats) -> dict[str, float]:
    """The room left at ``x`` in each inequality that can bind."""
    arrays = drop_idle_limits(arrays)
    form = SlackForm.of(arrays)
    names, slacks = arrays.row_names[form.rows], form.best_slacks(arrays.activities(x))
    return dict(zip(names[form.has_slack], slacks[form.has_slack].tolist(), strict=True))
