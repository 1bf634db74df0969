"""From a finished run to its result."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import SolutionSample

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.results.records import Details
from qiskit_mbo.algorithms.results.result import MixedBinaryResult, status_of
from qiskit_mbo.algorithms.search.formulation import Formulation, total_violation
from qiskit_mbo.algorithms.search.stages import countdown
from qiskit_mbo.algorithms.search.state import Sampled
from qiskit_mbo.converters.penalties import Penalty, SlackForm, given_penalties
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import distinct_columns
from qiskit_mbo.problems.sharpening import sharpened, warn_of_precision

_MOST_NEIGHBORS = 1000
_POOL_SECONDS = 1.0


def build_result(
    problem: QuadraticProgram, arrays: ProgramArrays, x: Floats, details: Details, **rest: Any
) -> MixedBinaryResult:
    """The result, with its status checked afresh against the user's own problem."""
    warn_of_precision(arrays, x := sharpened(arrays, x))
    return MixedBinaryResult(
        x=x,
        fval=float(arrays.objective(x)),
        variables=problem.variables,
        feasible=arrays.is_feasible(x),
        details=replace(details, slacks=_slacks(arrays, x), violations=_violations(arrays, x)),
        **rest,
    )


def _slacks(arrays: ProgramArrays, x: Floats) -> dict[str, float]:
    arrays = drop_idle_limits(arrays)
    form = SlackForm.of(arrays)
    names, slacks = arrays.row_names[form.rows], form.best_slacks(arrays.activities(x))
    return dict(zip(names[form.has_slack], slacks[form.has_slack].tolist(), strict=True))


def _violations(arrays: ProgramArrays, x: Floats) -> dict[str, float]:
    amounts = arrays.violations(x)
    return dict(zip(arrays.row_names[amounts > 0], amounts[amounts > 0].tolist(), strict=True))


def penalties(
    source: ProgramArrays, penalty: Penalty, used: Iterable[tuple[str, float]]
) -> dict[str, float]:
    """The weight on each constraint that can bind."""
    source = drop_idle_limits(source)
    names = list(source.row_names[SlackForm.of(source).rows])
    weights = dict(zip(names, np.nan_to_num(given_penalties(penalty, names)).tolist(), strict=True))
    # Substituting a continuous variable can turn one constraint into several rows.
    for name, weight in used:
        weights[name] = max(weights.get(name, 0.0), float(weight))
    return weights


def samples(last: Sampled, formulation: Formulation) -> list[SolutionSample]:
    """The distribution in the user's variables, best first."""
    original = formulation.original
    first, place = distinct_columns(last.bits)
    masses = np.bincount(place, last.weights)
    # The most frequent go first, in case time runs out.
    order = np.argsort(-masses, kind="stable")[: np.count_nonzero(masses)]
    done, points = formulation.evaluator.complete_all(last.bits[:, first[order]])
    # Different bits can stand for the same integer.
    distinct, place = np.unique(formulation.restore(points).T, axis=0, return_inverse=True)
    probabilities = np.bincount(place.ravel(), masses[order[done]]) / masses[order[done]].sum()
    violation, cost = total_violation(original, distinct.T), original.cost(distinct.T)
    return [
        SolutionSample(
            distinct[index],
            float(original.sense * cost[index]) + 0.0,
            float(probabilities[index]),
            status_of(violation[index] == 0),
        )
        for index in np.lexsort((-probabilities, cost, violation))
    ]


def pool(
    strings: list[Bits],
    arrays: ProgramArrays,
    restore: Callable[[Floats], Floats],
    original: ProgramArrays,
    count: int,
    looks_around: bool = False,
) -> list[SolutionSample]:
    """The best of ``strings`` as answers in the user's variables, best first.

    A search leaves runners-up uncosted. With ``looks_around``, those a flip or two away are added.
    """
    if not strings:
        return []
    evaluator, bits = Evaluator(arrays, countdown(_POOL_SECONDS)), np.column_stack(strings)
    flips = np.eye(min(len(bits), _MOST_NEIGHBORS), len(bits), dtype=np.uint8).T
    for _ in range(2 * looks_around):
        centers = bits[:, : max(1, _MOST_NEIGHBORS // len(bits))]
        bits = np.hstack([bits, *(center[:, None] ^ flips for center in centers.T)])
        bits = bits[:, distinct_columns(bits)[0]]
        costed = evaluator.evaluate(bits)
        bits = costed.among(bits)[0][:, np.lexsort((costed.cost, costed.violation))]
    bits = np.column_stack([*strings[:count], *bits.T[: count * looks_around]])
    points = restore(
        Evaluator(arrays, countdown(5 * _POOL_SECONDS)).complete_all(
            bits[:, distinct_columns(bits)[0]]
        )[1]
    )
    points = points[:, original.is_feasible(points)]
    return [
        SolutionSample(x, float(original.objective(x)), 0.0, status_of(True))
        for x in points.T[np.argsort(original.cost(points), kind="stable")[:count]]
    ]
