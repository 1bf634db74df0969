"""Running an optimizer on a batch, in one program or class by class."""

import inspect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult

from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import filled
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.priorities import Rank
from qiskit_mbo.settlement.model.encodings import Encoding, Shares, WholeUnits
from qiskit_mbo.settlement.model.mending import mend
from qiskit_mbo.settlement.model.program import Model, build_model
from qiskit_mbo.settlement.model.rounding import add_what_fits, describe_changes

PROGRAM_NAME = "transaction_settlement"

# Past this range of weights, a solver's tolerances may hide the lowest class.
RESOLVED_RANGE = 1e6

_REFIT_SECONDS = 5.0
_REFIT_SECONDS_WHEN_LATE = 0.5
_FLOAT_NOISE = 1e-13


@dataclass
class Outcome:
    """An answer, the optimizer's results that led to it, and what was changed afterwards.

    Attributes:
        proven: Whether an exact solver showed that the batch itself has no better answer.
    """

    answer: Answer
    results: list[OptimizationResult] = field(default_factory=list)
    adjustments: list[str] = field(default_factory=list)
    result_of_class: dict[Rank, OptimizationResult] = field(default_factory=dict)
    proven: bool = False


@dataclass(frozen=True)
class _Stage:
    """One solve: of the class ``rank``, or of all classes at once."""

    encoding: Encoding
    rank: Rank | None = None
    fixed: Mask | None = None


def search(
    batch: Batch, objective: Objective, optimizer: OptimizationAlgorithm, *, by_class: bool = False
) -> Outcome:
    """Find an answer that passes the audit."""
    outcome = Outcome(Answer.nothing(batch.transactions), proven=True)
    stages = list(_stages(batch, objective, getattr(optimizer, "is_exact", False), by_class))
    proofs = []
    for index, stage in enumerate(stages):
        model = _stage_model(batch, objective, stage, outcome.answer)
        result = _solve(optimizer, model, outcome.answer, index, len(stages))
        outcome.results.append(result)
        answer, adjustments = _answer_from(result, model, objective)
        if objective.rank(answer) >= objective.rank(outcome.answer):
            outcome.answer, outcome.adjustments = answer, adjustments
        elif stage.rank and stage.rank not in outcome.result_of_class:
            why = f"as it fits, and the search in {stage.rank} found nothing better"
            _fill(outcome, batch, objective.classes[stage.rank], why)
        if stage.rank or len(objective.classes) == 1:
            outcome.result_of_class[stage.rank or next(iter(objective.classes))] = result
        if index + 1 == len(stages) or stages[index + 1].rank != stage.rank:
            outcome.proven &= _proves(result, model, outcome.answer)
            proofs.append(result)
        if _ended_early(result) and index + 1 < len(stages):
            outcome.adjustments.append(
                f"the search was stopped in {stage.rank or 'the first solve'}"
            )
            outcome.proven = False
            break
    # The objective gives an optimizer no reason to settle these, but their parties have one.
    if len(worthless := objective.order[~filled(objective.weights[objective.order])]):
        _fill(outcome, batch, worthless, "as it fits, though it adds nothing to the objective")
    _withdraw_claims([r for r in outcome.results if not (outcome.proven and r in proofs)])
    return outcome


def _stages(batch: Batch, objective: Objective, exact: bool, by_class: bool) -> Iterator[_Stage]:
    divisible, lowest = batch.is_divisible, len(objective.classes) - 1
    ranks: Iterable[Rank | None] = objective.classes
    is_simple = lowest > 0 and not (by_class or (objective.standing[divisible] < lowest).any())
    if is_simple and objective.ranked_weights[1] <= RESOLVED_RANGE:
        ranks = [None]
    for place, rank in enumerate(ranks):
        # Shares that move must be rounded again, which can cost a higher class something. So a
        # class is first solved with them held still; the freer answer is taken only if no worse.
        above = divisible & (objective.standing < place)
        yield _Stage(Shares(), rank, above)
        if exact and divisible.any():
            # Whole units are far slower to search than shares, and so start from their answer.
            yield _Stage(
                WholeUnits(),
                rank,
            )
        elif above.any():
            yield _Stage(Shares(), rank)


def _stage_model(batch: Batch, objective: Objective, stage: _Stage, answer: Answer) -> Model:
    """Maximize one class while each class above keeps what it has."""
    if stage.rank is None:
        return build_model(batch, objective, objective.ranked_weights[0], encoding=stage.encoding)
    place, members = list(objective.classes).index(stage.rank), objective.classes[stage.rank]
    weights = np.zeros(len(batch.transactions))
    weights[members] = objective.weights[members]
    kept = objective.by_class(answer if stage.fixed is None else answer.only(~stage.fixed))
    floors = {rank: worth for rank, worth in list(kept.items())[:place] if worth}
    rules: dict[str, Any] = {"floors": floors, "fixed": stage.fixed, "answer": answer}
    return build_model(batch, objective, weights, encoding=stage.encoding, **rules)


def _solve(
    optimizer: Any, model: Model, answer: Answer, index: int, count: int
) -> OptimizationResult:
    if count > 1 and hasattr(optimizer, "for_stage"):
        optimizer = optimizer.for_stage(index, count)
    start = {}
    if index and "initial_solution" in inspect.signature(optimizer.solve).parameters:
        start["initial_solution"] = model.point(answer)
    return optimizer.solve(to_program(model.arrays, PROGRAM_NAME), **start)


def _answer_from(
    result: OptimizationResult, model: Model, objective: Objective
) -> tuple[Answer, list[str]]:
    if result.x is None or not np.isfinite(result.x).all():
        return Answer.nothing(model.batch.transactions), ["the optimizer returned no answer"]
    why = "to pass the exact audit"
    if result.status.name != "SUCCESS":
        why = "as the optimizer found no feasible answer"
    is_late = _ended_early(result) or getattr(result, "stop_reason", None) == "time_limit"
    seconds = _REFIT_SECONDS_WHEN_LATE if is_late else _REFIT_SECONDS
    return mend(model.batch, objective, model.shares(np.asarray(result.x, float)), why, seconds)


def _proves(result: OptimizationResult, model: Model, answer: Answer) -> bool:
    """Whether the program holds every answer of the batch, and ``answer`` reaches its optimum."""
    if result.x is None or not getattr(result, "proven_optimal", False):
        return False
    reached, best = (model.arrays.objective(point) for point in (model.point(answer), result.x))
    is_exact = all(encoded.is_exact for encoded in model.encoded.values())
    return is_exact and bool(reached >= best - _FLOAT_NOISE * abs(best))


def _withdraw_claims(results: list[Any]) -> None:
    """The optimum of one class, or of a program with shares, is not yet that of the batch."""
    for result in results:
        if getattr(result, "stop_reason", None) == "optimal":
            result.stop_reason = "finished"


def _ended_early(result: OptimizationResult) -> bool:
    return getattr(result, "stop_reason", None) in ("interrupted", "callback", "sampler_failed")


def _fill(outcome: Outcome, batch: Batch, candidates: Indices, why: str) -> None:
    fuller = add_what_fits(batch, outcome.answer, candidates)
    outcome.adjustments += describe_changes(outcome.answer, fuller, why)
    outcome.answer = fuller
