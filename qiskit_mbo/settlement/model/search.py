"""Running an optimizer on a batch, in one program or class by class."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult

from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.algorithms.search.checkpoint import OtherProblemError, restart_checkpoint
from qiskit_mbo.algorithms.search.limits import Allowance
from qiskit_mbo.algorithms.search.settings import stage_checkpoint
from qiskit_mbo.algorithms.search.stages import Stages, countdown, ended_early, withdraw_claim
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import filled, grouped
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.priorities import Rank
from qiskit_mbo.settlement.model.builder import PartEncoding, Shares, WholeUnits
from qiskit_mbo.settlement.model.mending import describe_changes, mend
from qiskit_mbo.settlement.model.outcome import Outcome, add_what_fits, baselines
from qiskit_mbo.settlement.model.program import BatchProgram, build_model
from qiskit_mbo.settlement.model.start import MOST_FREE, BatchStart, find_start

PROGRAM_NAME = "transaction_settlement"

_QUEUE = "the search fell short of the retrying queue, whose answer stands in its place"
# Writing a program and reading its result take this many times as long as the queue,
# unless that needed a great many passes.
_OVERHEAD_FACTOR, _MOST_SECONDS_A_ROW = 5.0, 5e-5
_GRACE_SECONDS = 2.0
# Winning back what rounding lost may take this long, and this share of the time that is left.
_REFIT_SECONDS, _REFIT_SECONDS_WHEN_STOPPED, _REFIT_SHARE = 5.0, 0.5, 0.3
_SHARE_FOR_ROUNDING = 0.03
_MOST_NAMED = 200
# Past this range of weights, a solver's tolerances may hide the lowest class.
RESOLVED_RANGE = 1e6
# A second solve of a class only refines the first, and also gets the time that the first leaves.
_NEED_OF_SECOND = 0.2
# An exact solver hands back the time that it does not need, so a high class need not go short.
_LEAST_SHARE_IF_EXACT = 0.25
_FEW_PARTS = 20


@dataclass(frozen=True)
class Stage:
    """One solve: of the class ``rank``, or of all classes at once.

    Attributes:
        need: Its claim on the time, beside those of the stages that are still to come.
        fixed: The transactions that stay as they are in the answer so far.
        is_second: Whether it follows another solve of the same class.
        least_share: What it may take in any case, of the time that is left.
    """

    encoding: PartEncoding
    rank: Rank | None
    need: float
    fixed: Mask | None = None
    is_second: bool = False
    least_share: float = 0.0

    def model(self, batch: Batch, objective: Objective, answer: Answer) -> BatchProgram:
        """Maximize one class while each class above keeps what it has."""
        if self.rank is None:
            weights = objective.ranked_weights[0]
            return build_model(batch, objective, weights, self.encoding)
        place, members = list(objective.classes).index(self.rank), objective.classes[self.rank]
        weights = np.zeros(len(batch.transactions))
        weights[members] = objective.weights[members]
        kept = objective.by_class(answer if self.fixed is None else answer.only(~self.fixed))
        floors = {rank: worth for rank, worth in list(kept.items())[:place] if worth}
        return build_model(batch, objective, weights, self.encoding, floors, self.fixed, answer)


def whole_search(
    batch: Batch, objective: Objective, exact: bool, by_class: bool
) -> Iterator[Stage]:
    """Stages that leave everything to the optimizer."""
    divisible, lowest = batch.is_divisible, len(objective.classes) - 1
    ranks: Iterable[Rank | None] = objective.classes
    is_simple = lowest > 0 and not (by_class or (objective.standing[divisible] < lowest).any())
    if is_simple and objective.ranked_weights[1] <= RESOLVED_RANGE:
        ranks = [None]
    least = _LEAST_SHARE_IF_EXACT * exact
    for place, rank in enumerate(ranks):
        # However small a class is, its solve has the whole batch to work with.
        need = math.sqrt(len(objective.classes[rank])) if rank else 1.0
        # Shares that move must be rounded again, which can cost a higher class something. So a
        # class is first solved with them held still; the freer answer is taken only if no worse.
        above = divisible & (objective.standing < place)
        first = Stage(Shares(), rank, need, above if above.any() else None, least_share=least)
        if exact and 0 < len(batch.divisible) <= _FEW_PARTS:
            # With few parts the proof in whole units is within reach, and gets the time.
            yield replace(first, need=_NEED_OF_SECOND * need, least_share=0.0)
            yield Stage(WholeUnits(), rank, need, is_second=True, least_share=least)
            continue
        yield first
        if exact and divisible.any():
            # Whole units are far slower to search than shares, and so start from their answer.
            yield Stage(WholeUnits(), rank, _NEED_OF_SECOND * need, is_second=True)
        elif above.any():
            yield Stage(Shares(), rank, _NEED_OF_SECOND * need, is_second=True)


def finishing(batch: Batch, objective: Objective, answer: Answer) -> Stage:
    """One stage from a good answer, in the class that has most left unsettled.

    The parts and the other classes stay as they are, so every gain in it is one for the batch.
    """
    left = [int((~answer.whole[members]).sum()) for members in objective.classes.values()]
    place = max(range(len(left)), key=lambda place: (left[place], place))
    free = np.flatnonzero(~batch.is_divisible & (objective.standing == place))
    if len(free) > MOST_FREE:
        # Whole securities, as their trades move together, and a like share of the payments.
        turn = np.linspace(0, 1, len(free))
        securities = grouped(batch.transactions.security[free])
        for number, (name, members) in enumerate(securities.items()):
            if name:
                turn[members] = number / len(securities)
        free = free[np.argsort(turn, kind="stable")[:MOST_FREE]]
    fixed = np.ones(len(batch.transactions), dtype=bool)
    fixed[free] = False
    return Stage(Shares(), list(objective.classes)[place], 1.0, fixed)


def search(
    batch: Batch, objective: Objective, optimizer: OptimizationAlgorithm, *, by_class: bool = False
) -> Outcome:
    """Find an answer that passes the audit, and is no worse than that of the retrying queue."""
    return _BatchSearch(batch, objective, optimizer).run(by_class)


class _BatchSearch:
    def __init__(
        self, batch: Batch, objective: Objective, optimizer: OptimizationAlgorithm
    ) -> None:
        self._batch, self._objective, self._optimizer = batch, objective, optimizer
        self._allowance: Allowance = getattr(optimizer, "allowance", Allowance())
        self._seconds_left, began = countdown(self._allowance.time_limit), time.monotonic()
        self._simple = baselines(batch, objective.order)
        usual = min(time.monotonic() - began, _MOST_SECONDS_A_ROW * len(batch.transactions))
        self._overhead = _OVERHEAD_FACTOR * usual
        # Stored checkpoints are of programs that were built on gross settlement, not on the queue.
        self._outcome = Outcome(self._simple.gross, baselines=self._simple)

    def run(self, by_class: bool) -> Outcome:
        batch, objective, outcome = self._batch, self._objective, self._outcome
        clock = self._seconds_left
        has_time = clock() + _GRACE_SECONDS > 2 * self._overhead
        reserved = self._overhead / (1 if has_time else _OVERHEAD_FACTOR)
        start = find_start(batch, objective, self._allowance, lambda: clock() - reserved)
        try:
            if start is None:
                exact = getattr(self._optimizer, "is_exact", False)
                self._run_stages(list(whole_search(batch, objective, exact, by_class)), False)
            else:
                outcome.answer = start.answer  # At once, in case of Ctrl-C.
                outcome.answer = max(start.answer, self._simple.gross, key=objective.rank)
                if has_time and not (start.was_interrupted and self._overhead > _GRACE_SECONDS):
                    self._go_on_from(start)
        except KeyboardInterrupt:
            if start is None and not outcome.results:
                raise
            outcome.proven = False
            outcome.adjustments.append("the search was interrupted")
        if start is not None and not outcome.results:
            outcome.adjustments.append(f"the search ended before the optimizer ran, with {start}")
        self._close()
        return outcome

    def _close(self) -> None:
        outcome, objective, (gross, queue, _) = self._outcome, self._objective, self._simple
        fell_short = outcome.answer is gross and gross.whole.any()
        if fell_short or objective.rank(queue) > objective.rank(outcome.answer):
            outcome.answer, outcome.proven = queue, False
            outcome.adjustments.append(_QUEUE)
        proofs = [*outcome.results[-1:], *outcome.result_of_class.values()] * outcome.proven
        for result in outcome.results:
            if result not in proofs:
                withdraw_claim(result)
        # The objective gives an optimizer no reason to settle these, but their parties have one.
        if len(worthless := objective.order[~filled(objective.weights[objective.order])]):
            self._fill(worthless, "as it fits, though it adds nothing to the objective")

    def _go_on_from(self, start: BatchStart) -> None:
        """Improve on what the heuristics found, and name them in the result."""
        if start.is_annealed:
            stages = [finishing(self._batch, self._objective, self._outcome.answer)]
            self._allowance = replace(self._allowance, greedy_start=False)
        else:
            stages = list(whole_search(self._batch, self._objective, exact=False, by_class=False))
        if start.was_interrupted:
            # The optimizer only writes the result, and a later run must not resume from it.
            self._allowance = replace(self._allowance, checkpoint=None)
            self._seconds_left = countdown(0.0)
        self._run_stages(stages, is_started=True)
        if isinstance(first := self._outcome.results[0], MixedBinaryResult):
            start.credit(first)

    def _run_stages(self, stages: list[Stage], is_started: bool) -> None:
        """Improve the outcome stage by stage. If ``is_started``, the first begins at its answer."""
        objective, outcome = self._objective, self._outcome
        runner = Stages(self._optimizer, len(stages), self._allowance, self._seconds_left)
        outcome.proven, outcome.results = True, runner.results
        for index, stage in enumerate(stages):
            members = objective.classes[stage.rank] if stage.rank else objective.order
            if not (stage.is_second and outcome.answer.whole[members].all()):
                if runner.is_over:
                    where = stages[index - 1].rank or "the first solve"
                    outcome.adjustments.append(f"the search was stopped in {where}")
                    outcome.proven = False
                    return self._fill(objective.order, "as it fits, after the search was stopped")
                model = self._solve(runner, stages, index, is_started or index > 0)
                answer, adjustments = self._answer_from(runner.results[-1], model)
                if objective.rank(answer) >= objective.rank(outcome.answer):
                    if not (is_started and answer == outcome.answer):
                        outcome.answer, outcome.adjustments = answer, adjustments
                elif index and not stage.is_second:
                    why = f"as it fits, and the search in {stage.rank} found nothing better"
                    self._fill(members, why)
                if index + 1 < len(stages) and stages[index + 1].is_second:
                    continue
                outcome.proven &= _proves(runner.results[-1], model, outcome.answer)
            if stage.rank:
                outcome.result_of_class[stage.rank] = runner.results[-1]

    def _solve(self, runner: Stages, stages: list[Stage], index: int, warm: bool) -> BatchProgram:
        began, stage, answer = time.monotonic(), stages[index], self._outcome.answer
        model = stage.model(self._batch, self._objective, answer)
        program, start = to_program(model.arrays, PROGRAM_NAME), model.point(answer)
        share = max(stage.need / sum(later.need for later in stages[index:]), stage.least_share)
        share *= 1 - _SHARE_FOR_ROUNDING * bool(model.encoded)
        # Reading the result back takes up to half as long as writing the program did.
        closing = (time.monotonic() - began) / 2
        task = index, program, model.arrays, start if warm else None, share, closing
        try:
            runner.solve(*task)
        except OtherProblemError:
            if not index:
                raise
            # An earlier stage has resumed and done better, which changed this one's program.
            path = stage_checkpoint(self._allowance.checkpoint, index, len(stages))
            restart_checkpoint(str(path))
            runner.solve(*task)
        return model

    def _answer_from(
        self, result: OptimizationResult, model: BatchProgram
    ) -> tuple[Answer, list[str]]:
        if result.x is None or not np.isfinite(result.x).all():
            return Answer.nothing(self._batch.transactions), ["the optimizer returned no answer"]
        why = "to pass the exact audit"
        if result.status.name != "SUCCESS":
            why = "as the optimizer found no feasible answer"
        seconds = _REFIT_SECONDS_WHEN_STOPPED if ended_early(result) else _REFIT_SECONDS
        seconds = min(seconds, max(_REFIT_SHARE * self._seconds_left(), 0.0))
        shares = model.shares(np.asarray(result.x, float))
        return mend(self._batch, self._objective, shares, why, seconds)

    def _fill(self, candidates: Indices, why: str) -> None:
        outcome, before = self._outcome, self._outcome.answer
        outcome.answer = add_what_fits(self._batch, before, candidates)
        if (added := int(outcome.answer.whole.sum() - before.whole.sum())) > _MOST_NAMED:
            outcome.adjustments.append(f"each of {added:,} more transactions settled {why}")
        else:
            outcome.adjustments += describe_changes(before, outcome.answer, why)


def _proves(result: OptimizationResult, model: BatchProgram, answer: Answer) -> bool:
    """Whether the program holds every answer of the batch, and ``answer`` reaches its optimum."""
    if result.x is None or not getattr(result, "proven_optimal", False):
        return False
    reached, best = (model.arrays.objective(point) for point in (model.point(answer), result.x))
    is_exact = all(encoded.is_exact for encoded in model.encoded.values())
    return is_exact and bool(reached >= best - 1e-13 * abs(best))
