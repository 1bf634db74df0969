"""Running an optimizer on a batch, in one program or class by class."""

import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult

from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.settlement.audit.check import audit
from qiskit_mbo.settlement.batch.assembly import Answer, Batch
from qiskit_mbo.settlement.batch.exact import ZERO, exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.parts import share_of
from qiskit_mbo.settlement.model.program import Model, Terms, build_model
from qiskit_mbo.settlement.model.rounding import add_what_fits, describe_changes, repair, round_down
from qiskit_mbo.settlement.model.whole_units import best_shares

PROGRAM_NAME = "transaction_settlement"

# Past this range of weights, a solver's tolerances may hide the lowest class.
RESOLVED_RANGE = 1e6

# Rounding that takes more than this share off a part is worth a second look.
_LOSS = 1e-9
_MAX_FREE_PARTS = 200


@dataclass
class Outcome:
    """An answer, the optimizer's results that led to it, and what was changed afterwards."""

    answer: Answer = field(default_factory=dict)
    results: list[OptimizationResult] = field(default_factory=list)
    adjustments: list[str] = field(default_factory=list)
    result_of_class: dict[int, OptimizationResult] = field(default_factory=dict)


@dataclass(frozen=True)
class _Stage:
    priority: int
    fixed: frozenset[int]


def search(
    batch: Batch, objective: Objective, optimizer: OptimizationAlgorithm, *, by_class: bool = False
) -> Outcome:
    """Find an answer that passes the audit."""
    if not objective.classes:
        return Outcome()
    weights, span = objective.ranked_weights()
    *upper, lowest = objective.classes
    divisible_above = any(batch.transactions[i].priority != lowest for i in batch.divisible)
    if upper and (by_class or divisible_above or span > RESOLVED_RANGE):
        outcome = _search_by_class(batch, objective, optimizer)
    else:
        result = optimizer.solve(to_program(build_model(batch, weights).arrays, PROGRAM_NAME))
        answer, adjustments = _answer_from(result, batch, objective)
        outcome = Outcome(answer, [result], adjustments, {} if upper else {lowest: result})
    # The objective gives an optimizer no reason to settle these, but their parties have one.
    worthless = [i for members in objective.classes.values() for i in members]
    worthless = [i for i in worthless if not objective.weights[i]]
    if worthless:
        _fill(outcome, batch, worthless, "as it fits, though it adds nothing to the objective")
    return outcome


def mend(
    batch: Batch, objective: Objective, shares: Sequence[float], why: str
) -> tuple[Answer, list[str]]:
    """Round a solver's values, and repair them if they then fail the audit."""
    answer = round_down(batch, shares)
    if not audit(batch, answer).violations:
        return answer, []
    repaired = repair(batch, answer, objective.weights, shares)
    return repaired, describe_changes(batch, answer, repaired, why)


def _answer_from(
    result: OptimizationResult, batch: Batch, objective: Objective
) -> tuple[Answer, list[str]]:
    if result.x is None or not np.isfinite(result.x).all():
        return {}, ["the optimizer returned no answer"]
    why = "to pass the exact audit"
    if result.status.name != "SUCCESS":
        why = "as the optimizer found no feasible answer"
    shares = np.asarray(result.x, dtype=float)[: len(batch.transactions)].tolist()
    answer, adjustments = mend(batch, objective, shares, why)
    best = _refit_parts(batch, objective, shares, answer) if batch.divisible else answer
    if best is not answer:
        why = "to fit the parts into whole units"
        adjustments = describe_changes(batch, round_down(batch, shares), best, why)
    return best, adjustments


def _refit_parts(
    batch: Batch, objective: Objective, shares: Sequence[float], answer: Answer
) -> Answer:
    """Win back what rounding ``shares`` to ``answer`` lost, if other whole units do better."""
    lost = [
        position
        for position in sorted(batch.divisible)
        if shares[position] - share_of(batch.transactions[position], answer.get(position)) > _LOSS
    ]
    rounded = round_down(batch, shares)
    if not lost and rounded == answer:
        return answer
    free = sorted(batch.divisible) if len(batch.divisible) <= _MAX_FREE_PARTS else lost
    weights, span = objective.ranked_weights()
    candidates = [answer]
    # The optimizer's own decisions first; what the repair left of them is the fallback.
    for decisions in [rounded] if rounded == answer else [rounded, answer]:
        if math.isfinite(span) and (refit := best_shares(batch, weights, decisions, free)):
            candidates.append(mend(batch, objective, refit, "")[0])
    return max(candidates, key=objective.rank)


def _search_by_class(batch: Batch, objective: Objective, optimizer: Any) -> Outcome:
    outcome = Outcome()
    stages = list(_stages(batch, objective))
    for index, stage in enumerate(stages):
        model = _stage_model(batch, objective, stage, outcome.answer)
        solver = optimizer
        if hasattr(optimizer, "for_stage"):
            solver = optimizer.for_stage(index, len(stages))
        start = {}
        if index and "initial_solution" in inspect.signature(solver.solve).parameters:
            start["initial_solution"] = model.point(outcome.answer)
        result = solver.solve(to_program(model.arrays, PROGRAM_NAME), **start)
        outcome.results.append(result)
        outcome.result_of_class[stage.priority] = result
        answer, adjustments = _answer_from(result, batch, objective)
        if objective.rank(answer) >= objective.rank(outcome.answer):
            outcome.answer, outcome.adjustments = answer, adjustments
        elif not (index and stages[index - 1].priority == stage.priority):
            why = f"as it fits, and the search in priority {stage.priority} found nothing better"
            _fill(outcome, batch, objective.classes[stage.priority], why)
        if _ended_early(result) and index + 1 < len(stages):
            outcome.adjustments.append(f"the search was stopped in priority {stage.priority}")
            break
    return outcome


def _ended_early(result: OptimizationResult) -> bool:
    return getattr(result, "stop_reason", None) in ("interrupted", "callback", "sampler_failed")


def _stages(batch: Batch, objective: Objective) -> Iterator[_Stage]:
    divisible_above: frozenset[int] = frozenset()
    for priority, members in objective.classes.items():
        # Parts that move must be rounded again, which can cost a higher class something. So a class
        # is first solved with them held still, and the freer answer is taken only if it is better.
        if divisible_above:
            yield _Stage(priority, divisible_above)
        yield _Stage(priority, frozenset())
        divisible_above |= batch.divisible.intersection(members)


@exactly
def _stage_model(batch: Batch, objective: Objective, stage: _Stage, answer: Answer) -> Model:
    """Maximize one class while each class above keeps what it has."""
    weights = [0.0] * len(batch.transactions)
    for position in objective.classes[stage.priority]:
        weights[position] = float(objective.weights[position])
    kept = objective.by_class({i: part for i, part in answer.items() if i not in stage.fixed})
    floors: dict[str, tuple[Terms, Decimal]] = {}
    for priority, members in objective.classes.items():
        if priority > stage.priority and kept[priority] > ZERO:
            terms = {i: objective.weights[i] for i in members if i not in stage.fixed}
            floors[f"priority_{priority}"] = (terms, kept[priority])
    return build_model(batch, weights, floors=floors, fixed=stage.fixed, answer=answer)


def _fill(outcome: Outcome, batch: Batch, candidates: list[int], why: str) -> None:
    filled = add_what_fits(batch, outcome.answer, candidates)
    outcome.adjustments += describe_changes(batch, outcome.answer, filled, why)
    outcome.answer = filled
