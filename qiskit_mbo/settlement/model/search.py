"""Running an optimizer on a batch, in one program or class by class."""

import inspect
import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult

from qiskit_mbo._types import Clock, Indices
from qiskit_mbo.algorithms.search.allowance import Allowance
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import filled
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.priorities import Rank
from qiskit_mbo.settlement.model.aids.start import find_start
from qiskit_mbo.settlement.model.mending import mend
from qiskit_mbo.settlement.model.program import Model
from qiskit_mbo.settlement.model.rounding import add_what_fits, describe_changes
from qiskit_mbo.settlement.model.stages import Stage, finishing, whole_search

PROGRAM_NAME = "transaction_settlement"

_GROSS = "the search fell short of gross settlement, whose answer stands in its place"
_LEAST_SECONDS = 1e-3
_REFIT_SECONDS = 5.0
_REFIT_SECONDS_WHEN_STOPPED = 0.5
_REFIT_SHARE = 0.2
_FLOAT_NOISE = 1e-13
_MOST_NAMED = 200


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


def search(
    batch: Batch, objective: Objective, optimizer: OptimizationAlgorithm, *, by_class: bool = False
) -> Outcome:
    """Find an answer that passes the audit, and is no worse than gross settlement."""
    allowance = getattr(optimizer, "allowance", Allowance())
    deadline = time.monotonic() + (allowance.time_limit or math.inf)

    def seconds_left() -> float:
        return deadline - time.monotonic()

    gross = add_what_fits(batch, Answer.nothing(batch.transactions), objective.order)
    outcome = Outcome(gross, adjustments=[_GROSS] * bool(gross.whole.any()), proven=True)
    start = find_start(batch, objective, allowance, seconds_left)
    if start and objective.rank(start.answer) >= objective.rank(gross):
        outcome.answer, outcome.adjustments = start.answer, []
    if start and start.is_annealed:
        stages = [finishing(batch, objective, outcome.answer)]
        allowance = replace(allowance, greedy_start=False)
    else:
        stages = [*whole_search(batch, objective, getattr(optimizer, "is_exact", False), by_class)]
    if start and start.was_interrupted:
        # The optimizer only writes the result, and a later run must not resume from half a start.
        allowance, deadline = replace(allowance, checkpoint=None), -math.inf
    solver = _Solver(batch, objective, optimizer, allowance, seconds_left)
    solver.run(stages, outcome, is_started=start is not None)
    if start:
        start.credit(outcome.results[0])
    # The objective gives an optimizer no reason to settle these, but their parties have one.
    if len(worthless := objective.order[~filled(objective.weights[objective.order])]):
        _fill(outcome, batch, worthless, "as it fits, though it adds nothing to the objective")
    return outcome


@dataclass(frozen=True)
class _Solver:
    batch: Batch
    objective: Objective
    optimizer: Any
    allowance: Allowance
    seconds_left: Clock

    def run(self, stages: list[Stage], outcome: Outcome, *, is_started: bool) -> None:
        """Improve ``outcome`` stage by stage. If ``is_started``, the first begins at its answer."""
        batch, objective = self.batch, self.objective
        lasts: dict[Rank | None, OptimizationResult] = {}
        for index, stage in enumerate(stages):
            members = objective.classes[stage.rank] if stage.rank else objective.order
            if stage.is_second and outcome.answer.whole[members].all():
                lasts[stage.rank] = outcome.results[-1]
                continue
            if index and (_ended_early(outcome.results[-1]) or self.seconds_left() <= 0):
                self._stop(stages[index - 1], outcome)
                break
            model, result = self._solve(stages, index, outcome.answer, is_started or index > 0)
            outcome.results.append(result)
            answer, adjustments = self._answer_from(result, model)
            if objective.rank(answer) >= objective.rank(outcome.answer):
                outcome.answer, outcome.adjustments = answer, adjustments
            elif index and not stage.is_second:
                why = f"as it fits, and the search in {stage.rank} found nothing better"
                _fill(outcome, batch, members, why)
            if index + 1 == len(stages) or not stages[index + 1].is_second:
                outcome.proven &= _proves(result, model, outcome.answer)
                lasts[stage.rank] = result
        outcome.result_of_class = {rank: result for rank, result in lasts.items() if rank}
        proofs = list(lasts.values()) if outcome.proven else []
        _withdraw_claims([result for result in outcome.results if result not in proofs])

    def _solve(
        self, stages: list[Stage], index: int, answer: Answer, is_started: bool
    ) -> tuple[Model, OptimizationResult]:
        began, optimizer = time.monotonic(), self.optimizer
        model = stages[index].model(self.batch, self.objective, answer)
        program, point = to_program(model.arrays, PROGRAM_NAME), model.point(answer)
        if hasattr(optimizer, "allowance"):
            share = stages[index].need / sum(stage.need for stage in stages[index:])
            # Reading the result back takes about as long as writing the program did.
            seconds = max(share * self.seconds_left() - (time.monotonic() - began), _LEAST_SECONDS)
            granted = replace(self.allowance, time_limit=seconds if seconds < math.inf else None)
            optimizer = optimizer.for_stage(index, len(stages), granted)
        elif len(stages) > 1 and hasattr(optimizer, "for_stage"):
            optimizer = optimizer.for_stage(index, len(stages))
        if is_started and "initial_solution" in inspect.signature(optimizer.solve).parameters:
            return model, optimizer.solve(program, initial_solution=point)
        return model, optimizer.solve(program)

    def _answer_from(self, result: OptimizationResult, model: Model) -> tuple[Answer, list[str]]:
        if result.x is None or not np.isfinite(result.x).all():
            return Answer.nothing(self.batch.transactions), ["the optimizer returned no answer"]
        why = "to pass the exact audit"
        if result.status.name != "SUCCESS":
            why = "as the optimizer found no feasible answer"
        seconds = _REFIT_SECONDS_WHEN_STOPPED if _ended_early(result) else _REFIT_SECONDS
        seconds = min(seconds, max(_REFIT_SHARE * self.seconds_left(), 0.0))
        shares = model.shares(np.asarray(result.x, float))
        return mend(self.batch, self.objective, shares, why, seconds)

    def _stop(self, last: Stage, outcome: Outcome) -> None:
        outcome.adjustments.append(f"the search was stopped in {last.rank or 'the first solve'}")
        outcome.proven = False
        _fill(outcome, self.batch, self.objective.order, "as it fits, after the search was stopped")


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
    added = int(fuller.whole.sum() - outcome.answer.whole.sum())
    if added > _MOST_NAMED:
        outcome.adjustments.append(f"each of {added:,} more transactions settled {why}")
    else:
        outcome.adjustments += describe_changes(outcome.answer, fuller, why)
    outcome.answer = fuller
