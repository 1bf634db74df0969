"""Running the heuristics and then an optimizer on a batch, in one program or class by class."""

import hashlib
import math
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult

from qiskit_mbo._types import Clock, Floats, Indices, Mask
from qiskit_mbo.algorithms.exact.reference import ExactResult
from qiskit_mbo.algorithms.results.records import Contribution
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.algorithms.results.storage import from_json, read_document, to_json, try_write
from qiskit_mbo.algorithms.search.settings import Allowance, countdown, generator, stage_checkpoint
from qiskit_mbo.algorithms.search.solving import Stages, ended_early, staged, withdraw_claim
from qiskit_mbo.algorithms.search.state import OtherProblemError, restart_checkpoint
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.settlement.audit import audit
from qiskit_mbo.settlement.batch.batch import Answer, Batch
from qiskit_mbo.settlement.batch.columns import filled, grouped
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.objective import Objective, Rank
from qiskit_mbo.settlement.model.annealing import BatchAnnealer
from qiskit_mbo.settlement.model.outcome import Outcome, add_what_fits, baselines
from qiskit_mbo.settlement.model.program import BatchProgram
from qiskit_mbo.settlement.model.rounding import describe_changes, repaired, round_to_units

PROGRAM_NAME = "transaction_settlement"

_KIND = "start of a search"
_QUEUE = "the search fell short of the retrying queue, whose answer stands in its place"


@dataclass(frozen=True)
class StageTuning:
    overhead: float = 5.0  # Writing a program and reading its result take this many queues' time,
    seconds_a_row: float = 5e-5  # unless the queue took longer than this, in a great many passes.
    grace: float = 2.0  # The seconds past a limit that the optimizer's result is worth.
    refit_seconds: float = 5.0  # Winning back what rounding lost may take this long,
    refit_when_stopped: float = 0.5  # or this long once the user has stopped the search,
    refit_share: float = 0.3  # and this share of the time that is left.
    rounding_share: float = 0.03  # What a solve with parts leaves of its time for that.
    resolved_range: float = 1e6  # Wider weights hide the lowest class in a solver's tolerances.
    second_need: float = 0.2  # A second solve only refines, and gets what the first leaves too.
    exact_share: float = 0.25  # An exact solver hands back spare time, so it need not go short.
    few_parts: int = 20  # With so few, a proof in whole units is within reach.
    most_free: int = 30_000  # Windows from a good answer would not get through more transactions.
    few_decisions: int = 16  # The circuits do well on their own with so few.
    least_left: float = 0.1  # The annealing leaves this share of the time to the optimizer,
    most_left: float = 0.4  # and up to this much where that gets the whole batch.
    most_named: int = 200  # More changes than these are only counted.


TUNING = StageTuning()


@dataclass
class BatchStart:
    """An answer that passes the audit, and what each heuristic added to its objective."""

    answer: Answer
    contributions: dict[str, Contribution] = field(default_factory=dict)
    was_interrupted: bool = False

    def offer(self, answer: Answer, name: str, batch: Batch, objective: Objective) -> None:
        # Rows of more than fifteen digits are not exact in floats.
        answer = repaired(batch, objective, answer, answer.shares())
        self.contributions.setdefault(name, Contribution())
        if objective.rank(answer) > objective.rank(self.answer):
            new, old = (sum(objective.by_class(each).values()) for each in (answer, self.answer))
            self.answer, self.contributions[name] = answer, Contribution(1, float(new - old))

    def credit(self, result: MixedBinaryResult) -> None:
        """Name the heuristics in the result of the solve that began at their answer."""
        own = dict(result.contributions)
        own.pop("initial_solution", None)
        for name, part in self.contributions.items():
            own[name] = part + own.get(name, Contribution())
        result.contributions = {name: own[name] for name in self.contributions} | own
        finders = [name for name, part in self.contributions.items() if part.improvements]
        if finders and result.found_by == "initial_solution":
            result.found_by = finders[-1]
        if self.was_interrupted:
            result.stop_reason = "interrupted"


def find_start(
    batch: Batch, objective: Objective, allowance: Allowance, seconds_left: Clock
) -> BatchStart | None:
    """Run the heuristics that are switched on, if the batch has rules that call for them."""
    tied = len(objective.classes) > 1 or batch.groups or batch.leaders or batch.facilities
    has_rules = batch.divisible or (tied and batch.live.sum() > TUNING.few_decisions)
    if not (has_rules and (allowance.greedy_start or allowance.local_search)):
        return None
    checkpoint = allowance.checkpoint
    path = Path(f"{os.fspath(checkpoint)}.start") if checkpoint else None
    if path and any(Path(str(stage_checkpoint(checkpoint, 0, n))).exists() for n in (1, 2)):
        # The stored search is of a program that depends on the start, or on there being none.
        return _load(path, batch, objective) if path.exists() else None
    if path and path.exists():
        read_document(path, _KIND, dict)  # Only a file of this kind is replaced.
    start, name = BatchStart(Answer.nothing(batch.transactions)), "greedy_start"
    annealer = BatchAnnealer(batch, objective, generator(allowance.seed))
    try:
        if allowance.greedy_start:
            annealer.start_near()
            start.offer(annealer.answer, name, batch, objective)
        if allowance.local_search:
            name, left = "local_search", TUNING.most_left * TUNING.most_free / len(batch.live)
            left = min(max(left, TUNING.least_left), TUNING.most_left)
            annealer.anneal((1 - left) * seconds_left())
            start.offer(annealer.answer, name, batch, objective)
        if path:
            _save(path, start, batch, objective)
    except KeyboardInterrupt:
        start.was_interrupted = True
        start.offer(annealer.answer, name, batch, objective)
    return start


def _digest(batch: Batch, objective: Objective) -> str:
    """Of everything that decides which answer is best."""
    items, held = batch.transactions, batch.accounts
    digest = hashlib.sha256(repr((list(batch.groups.values()), batch.leaders)).encode())
    for numbers in (
        *(batch.legs, objective.standing, objective.weights, items.amount, items.quantity),
        *(items.partial, items.lot_size, items.minimum_part, held.balance, held.credit_limit),
        *(held.exchange_factor, held.haircut, held.pool_limit),
    ):
        digest.update(np.nan_to_num(numbers.astype("<f8")).tobytes())
    return digest.hexdigest()


def _save(path: Path, start: BatchStart, batch: Batch, objective: Objective) -> None:
    parts = [(at, batch.divisible[at].steps_in(part)) for at, part in start.answer.parts.items()]
    content = {"whole": start.answer.whole.astype(np.uint8), "parts": parts}
    content |= {"contributions": start.contributions, "digest": _digest(batch, objective)}
    try_write(path, _KIND, to_json(content))


@exactly
def _load(path: Path, batch: Batch, objective: Objective) -> BatchStart:
    def parse(content: Any) -> BatchStart:
        answer = Answer(batch.transactions, from_json(Floats, content["whole"]).astype(bool))
        parts = dict(content["parts"])
        fits = len(answer.whole) == len(batch.live) and parts.keys() <= batch.divisible.keys()
        # Format version 2 has no digest.
        if fits and content.get("digest") in (None, _digest(batch, objective)):
            for position, steps in parts.items():
                answer[position] = batch.divisible[position].at_most(steps)
            if not audit(batch, answer).violations:
                found = from_json(dict[str, Contribution], content["contributions"])
                return BatchStart(answer, found)
        raise OtherProblemError(path)

    return read_document(path, _KIND, parse)


@dataclass(frozen=True)
class Stage:
    """One solve: of the class ``rank``, or of all classes at once.

    Attributes:
        need: Its claim on the time, beside those of the stages that are still to come.
        fixed: The transactions that stay as they are in the answer so far.
        in_units: Whether parts are counted in whole units, and not as shares.
        is_second: Whether it follows another solve of the same class.
        least_share: What it may take in any case, of the time that is left.
    """

    rank: Rank | None
    need: float = 1.0
    fixed: Mask | None = None
    in_units: bool = False
    is_second: bool = False
    least_share: float = 0.0

    def model(self, batch: Batch, objective: Objective, answer: Answer) -> BatchProgram:
        """Maximize one class while each class above keeps what it has."""
        in_units, fixed = self.in_units, self.fixed
        if self.rank is None:
            return BatchProgram(batch, objective, objective.ranked_weights[0], in_units=in_units)
        place = list(objective.classes).index(self.rank)
        weights = objective.weights.astype(float) * (objective.standing == place)
        kept = objective.by_class(answer if fixed is None else answer.only(~fixed))
        floors = {rank: worth for rank, worth in list(kept.items())[:place] if worth}
        return BatchProgram(batch, objective, weights, in_units, floors, fixed, answer)


def whole_search(
    batch: Batch, objective: Objective, is_exact: bool = False, by_class: bool = False
) -> Iterator[Stage]:
    """Stages that leave everything to the optimizer."""
    divisible, lowest = batch.is_divisible, len(objective.classes) - 1
    ranks: Iterable[Rank | None] = objective.classes
    is_simple = lowest > 0 and not (by_class or (objective.standing[divisible] < lowest).any())
    if is_simple and objective.ranked_weights[1] <= TUNING.resolved_range:
        ranks = [None]
    least = TUNING.exact_share * is_exact
    for place, rank in enumerate(ranks):
        # However small a class is, its solve has the whole batch to work with.
        need = math.sqrt(len(objective.classes[rank])) if rank else 1.0
        main = Stage(rank, need, least_share=least)
        minor = Stage(rank, TUNING.second_need * need)
        is_provable = is_exact and 0 < len(batch.divisible) <= TUNING.few_parts
        first, second = (minor, main) if is_provable else (main, minor)
        # Shares that move must be rounded again, which can cost a higher class something. So a
        # class is first solved with them held still; the freer answer is taken only if no worse.
        above = divisible & (objective.standing < place)
        yield replace(first, fixed=above if above.any() else None)
        # Whole units are far slower to search than shares, and so start from their answer.
        if above.any() or (is_exact and divisible.any()):
            yield replace(second, in_units=is_exact, is_second=True)


def finishing(batch: Batch, objective: Objective, answer: Answer) -> Stage:
    """One stage from a good answer, in the class that has most left unsettled.

    The parts and the other classes stay as they are, so every gain in it is one for the batch.
    """
    left = [int((~answer.whole[members]).sum()) for members in objective.classes.values()]
    place = max(range(len(left)), key=lambda place: (left[place], place))
    free = np.flatnonzero(~batch.is_divisible & (objective.standing == place))
    if len(free) > TUNING.most_free:
        # Whole securities, as their trades move together, and a like share of the payments.
        turn = np.linspace(0, 1, len(free))
        securities = grouped(batch.transactions.security[free])
        for number, (name, members) in enumerate(securities.items()):
            if name:
                turn[members] = number / len(securities)
        free = free[np.argsort(turn, kind="stable")[: TUNING.most_free]]
    return Stage(list(objective.classes)[place], fixed=~np.isin(np.arange(len(batch.live)), free))


class BatchSearch:
    """Finds an answer that passes the audit, and is no worse than that of the retrying queue."""

    def __init__(
        self, batch: Batch, objective: Objective, optimizer: OptimizationAlgorithm
    ) -> None:
        self._batch, self._objective, self._optimizer = batch, objective, staged(optimizer)
        self._allowance = self._optimizer._allowance
        self._seconds_left, began = countdown(self._allowance.time_limit), time.monotonic()
        self._baselines = baselines(batch, objective.order)
        usual = min(time.monotonic() - began, TUNING.seconds_a_row * len(batch.transactions))
        self._overhead = TUNING.overhead * usual
        # Stored checkpoints are of programs that were built on gross settlement, not on the queue.
        self._outcome = Outcome(self._baselines.gross, baselines=self._baselines)

    def run(self, *, by_class: bool = False) -> Outcome:
        batch, objective, outcome = self._batch, self._objective, self._outcome
        clock = self._seconds_left
        has_time = clock() + TUNING.grace > 2 * self._overhead
        reserved = self._overhead / (1 if has_time else TUNING.overhead)
        start = find_start(batch, objective, self._allowance, lambda: clock() - reserved)
        try:
            if start is None:
                stages = whole_search(batch, objective, self._optimizer._is_exact, by_class)
                self._run_stages(list(stages), is_started=False)
            else:
                outcome.answer = start.answer  # At once, in case of Ctrl-C.
                outcome.answer = max(start.answer, self._baselines.gross, key=objective.rank)
                if has_time and not (start.was_interrupted and self._overhead > TUNING.grace):
                    self._go_on_from(start)
        except KeyboardInterrupt:
            if start is None and not outcome.results:
                raise
            outcome.proven = False
            outcome.adjustments.append("the search was interrupted")
        if start is not None and not outcome.results:
            parts = (f"{name.replace('_', ' ')} ({p})" for name, p in start.contributions.items())
            why = f"the search ended before the optimizer ran, with {' and '.join(parts)}"
            outcome.adjustments.append(why)
        self._close()
        return outcome

    def _close(self) -> None:
        outcome, objective, (gross, queue, _) = self._outcome, self._objective, self._baselines
        fell_short = outcome.answer is gross and gross.whole.any()
        if fell_short or objective.rank(queue) > objective.rank(outcome.answer):
            outcome.answer, outcome.proven = queue, False
            outcome.adjustments.append(_QUEUE)
        proofs = [*outcome.results[-1:], *outcome.result_of_class.values()]
        for result in outcome.results:
            if not (outcome.proven and result in proofs):
                withdraw_claim(result)
        # The objective gives an optimizer no reason to settle these, but their parties have one.
        if len(worthless := objective.order[~filled(objective.weights[objective.order])]):
            self._fill(worthless, "as it fits, though it adds nothing to the objective")

    def _go_on_from(self, start: BatchStart) -> None:
        """Improve on what the heuristics found, and name them in the result."""
        if "local_search" in start.contributions:
            stages = [finishing(self._batch, self._objective, self._outcome.answer)]
            self._allowance = replace(self._allowance, greedy_start=False)
        else:
            stages = list(whole_search(self._batch, self._objective))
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
        share *= 1 - TUNING.rounding_share * model.has_parts
        # Reading the result back takes up to half as long as writing the program did.
        closing = (time.monotonic() - began) / 2
        try:
            runner.solve(index, program, model.arrays, start if warm else None, share, closing)
        except OtherProblemError:
            if not index:
                raise
            # An earlier stage has resumed and done better, which changed this one's program.
            path = stage_checkpoint(self._allowance.checkpoint, index, len(stages))
            restart_checkpoint(str(path))
            runner.solve(index, program, model.arrays, start, share, closing)
        return model

    def _answer_from(
        self, result: OptimizationResult, model: BatchProgram
    ) -> tuple[Answer, list[str]]:
        if result.x is None or not np.isfinite(result.x).all():
            return Answer.nothing(self._batch.transactions), ["the optimizer returned no answer"]
        why = "to pass the exact audit"
        if result.status.name != "SUCCESS":
            why = "as the optimizer found no feasible answer"
        seconds = TUNING.refit_when_stopped if ended_early(result) else TUNING.refit_seconds
        seconds = min(seconds, max(TUNING.refit_share * self._seconds_left(), 0.0))
        shares = model.shares(np.asarray(result.x, float))
        return round_to_units(self._batch, self._objective, shares, why, seconds)

    def _fill(self, candidates: Indices, why: str) -> None:
        outcome, before = self._outcome, self._outcome.answer
        outcome.answer = add_what_fits(self._batch, before, candidates)
        if (added := int(outcome.answer.whole.sum() - before.whole.sum())) > TUNING.most_named:
            outcome.adjustments.append(f"each of {added:,} more transactions settled {why}")
        else:
            outcome.adjustments += describe_changes(before, outcome.answer, why)


def _proves(result: OptimizationResult, model: BatchProgram, answer: Answer) -> bool:
    """Whether the program holds every answer of the batch, and ``answer`` reaches its optimum."""
    if result.x is None or not (isinstance(result, ExactResult) and result.proven_optimal):
        return False
    reached, best = (model.arrays.objective(point) for point in (model.point(answer), result.x))
    return model.is_exact and bool(reached >= best - 1e-13 * abs(best))
