"""The answer that the optimizer starts from on a batch with rules, and who found it."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.algorithms.results.records import Contribution
from qiskit_mbo.algorithms.results.result import MixedBinaryResult
from qiskit_mbo.algorithms.results.storage import from_json, read_document, to_json
from qiskit_mbo.algorithms.search.checkpoint import OtherProblemError, write_or_warn
from qiskit_mbo.algorithms.search.limits import Allowance
from qiskit_mbo.algorithms.search.settings import generator, stage_checkpoint
from qiskit_mbo.settlement.audit import audit
from qiskit_mbo.settlement.batch.batch import Answer, Batch
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.annealing import BatchAnnealer
from qiskit_mbo.settlement.model.rounding import repaired

# Windows from a good answer would not get through more transactions, which only cost memory.
MOST_FREE = 30_000

_KIND = "start of a search"
# The circuits do well on their own with so few yes-or-no decisions.
_FEW = 16
# What is left to the optimizer. It is less where the optimizer gets only some of the batch.
_SHARE_LEFT = (0.1, 0.4)


@dataclass
class BatchStart:
    """An answer that passes the audit, and what each heuristic added to its objective."""

    answer: Answer
    contributions: dict[str, Contribution] = field(default_factory=dict)
    was_interrupted: bool = False

    def __str__(self) -> str:
        return " and ".join(
            f"{name.replace('_', ' ')} ({part})" for name, part in self.contributions.items()
        )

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
    has_rules = batch.divisible or (tied and batch.live.sum() > _FEW)
    if not (has_rules and (allowance.greedy_start or allowance.local_search)):
        return None
    checkpoint = allowance.checkpoint
    path = Path(f"{os.fspath(checkpoint)}.start") if checkpoint else None
    if path and any(Path(str(stage_checkpoint(checkpoint, 0, n))).exists() for n in (1, 2)):
        # The stored search is of a program that depends on the start, or on there being none.
        return _load(path, batch, objective) if path.exists() else None
    if path and path.exists():
        # Only a file of this kind is replaced.
        read_document(path, _KIND, dict)
    start, name = BatchStart(Answer.nothing(batch.transactions)), "greedy_start"
    annealer = BatchAnnealer(batch, objective, generator(allowance.seed))
    try:
        if allowance.greedy_start:
            annealer.start_near()
            start.offer(annealer.answer, name, batch, objective)
        if allowance.local_search:
            left = np.clip(_SHARE_LEFT[1] * MOST_FREE / len(batch.transactions), *_SHARE_LEFT)
            name = "local_search"
            annealer.anneal((1 - float(left)) * seconds_left())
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
    write_or_warn(path, _KIND, to_json(content))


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
        raise OtherProblemError(
            f"{path}: this checkpoint belongs to another problem. The file was left as it is; "
            "use another path to start afresh."
        )

    return read_document(path, _KIND, parse)
