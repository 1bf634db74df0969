"""The user's problem as bits to search, and the way back to the user's variables."""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from qiskit_optimization import QiskitOptimizationError, QuadraticProgram
from qiskit_optimization.converters import QuadraticProgramConverter

from qiskit_mbo._types import Bits, Clock, Floats, no_deadline
from qiskit_mbo.algorithms.search.incumbent import best_column
from qiskit_mbo.algorithms.search.inputs import Problem, Ranges, as_program
from qiskit_mbo.converters.presolve import bound_integers
from qiskit_mbo.converters.reduction import Reduction, reduce_program, unsupported_integers
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.evaluation import Evaluation, Evaluator, require_bounded
from qiskit_mbo.problems.extraction import to_arrays
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import distinct_columns
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.translators.builder import Translation

# Converters interpret one point at a time, so only a batch's most promising are taken back.
_INTERPRETED_PER_BATCH = 32


class Formulation:
    """A problem after the user's converters, presolve and the encoding of integers."""

    def __init__(
        self,
        problem: "Problem | ProgramArrays",
        converters: Sequence[QuadraticProgramConverter],
        reduce: Callable[[ProgramArrays], Reduction],
        seconds_left: Clock,
    ) -> None:
        self.original = source = as_arrays(problem)
        self._converters = [copy.deepcopy(converter) for converter in converters]
        if self._converters:
            program: QuadraticProgram = to_program(source)
            for converter in self._converters:
                program = converter.convert(program)
            source = to_arrays(program)
        self.reduction = reduce(source)
        self.arrays = self.reduction.arrays
        self.evaluator = Evaluator(self.arrays, seconds_left)
        self.num_bits = self.evaluator.num_bits
        self.evaluate = self.evaluator.evaluate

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
        violation, cost = evaluation.violation, evaluation.cost
        require_bounded(evaluation)
        if not self._converters:
            column = best_column(violation, cost)
            return column, float(violation[column]), float(cost[column])
        distinct = distinct_columns(bits)[0]
        chosen = distinct[np.lexsort((cost[distinct], violation[distinct]))]
        chosen = chosen[:_INTERPRETED_PER_BATCH]
        done, points = self.evaluator.complete_all(bits[:, chosen])
        chosen, points = chosen[done], self.restore(points)
        violation, cost = total_violation(self.original, points), self.original.cost(points)
        column = best_column(violation, cost)
        return int(chosen[column]), float(violation[column]), float(cost[column])


def total_violation(arrays: ProgramArrays, points: Floats) -> Floats:
    """The sum of each point's violations, which is 0 exactly when it is feasible."""
    total = arrays.violations(points).sum(axis=0)
    return np.where(arrays.is_feasible(points), 0.0, np.maximum(total, np.finfo(float).tiny))


def as_arrays(problem: "Problem | ProgramArrays") -> ProgramArrays:
    return problem if isinstance(problem, ProgramArrays) else to_arrays(as_program(problem))


def compatibility_message(
    problem: Problem, converters: Sequence[QuadraticProgramConverter] = ()
) -> str:
    """What stands in the way of writing ``problem`` with bits, or an empty text."""
    try:
        program = as_program(problem)
        arrays = to_arrays(program)
        ranges = Ranges(arrays, Translation.of(program))
        arrays = ranges.narrowed(arrays)[0]
        for converter in converters:
            arrays = to_arrays(copy.deepcopy(converter).convert(to_program(arrays)))
        return unsupported_integers(bound_integers(arrays))
    except (InputError, QiskitOptimizationError) as error:
        return str(error)


def reduce_to_fit(
    source: ProgramArrays,
    *,
    decide: bool,
    substitute: bool,
    folds: int,
    widths: dict[str, int],
    is_whole: bool,
    preferred: int,
    seconds_left: Clock = no_deadline,
) -> Reduction:
    """Presolve, unless the user's circuits (``widths``) or angles are for the whole problem."""
    reduce = partial(reduce_program, substitute=substitute, folds=folds, seconds_left=seconds_left)
    reduction = reduce(source, decide=decide)
    # A circuit that could be resized stays as it is if it fits the whole problem.
    is_whole |= preferred == reduction.num_bits + reduction.qubits_saved
    if reduction.qubits_saved and (is_whole or set(widths.values()) - {reduction.num_bits}):
        reduction = reduce(source, decide=False)
    for name, width in widths.items():
        if width != reduction.num_bits and reduction.num_bits:
            raise InputError(
                f"The {name} has {width} qubits, but the problem needs {reduction.num_bits}: "
                "one for each binary that is not fixed, and the bits of each integer."
            )
    return reduction
