"""The answer that the optimizer starts from on a batch with rules, and who found it."""

import os
import time
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_mbo._types import Clock, FilePath, Floats
from qiskit_mbo.algorithms.results.records import Contribution
from qiskit_mbo.algorithms.results.storage import from_json, read_document, to_json, write_document
from qiskit_mbo.algorithms.search.allowance import Allowance
from qiskit_mbo.algorithms.search.settings import generator, stage_checkpoint
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.audit.check import audit
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.aids.annealing import Annealer, is_ready
from qiskit_mbo.settlement.model.aids.network import build_network
from qiskit_mbo.settlement.model.rounding import repair

_KIND = "start of a search"
# The circuits do well on their own with so few yes-or-no decisions.
_FEW = 16
_SHARE_OF_TIME = 0.75
# Writing the program and reading the result take about this many times as long as the network.
_CLOSING_FACTOR = 6.0


@dataclass
class Start:
    """An answer that passes the audit, and what each aid added to its objective."""

    answer: Answer
    contributions: dict[str, Contribution] = field(default_factory=dict)
    was_interrupted: bool = False

    @property
    def is_annealed(self) -> bool:
        return "local_search" in self.contributions

    def offer(self, answer: Answer, aid: str, batch: Batch, objective: Objective) -> None:
        if audit(batch, answer).violations:
            # Rows of more than fifteen digits are not exact in floats.
            answer = repair(batch, objective, answer, answer.shares())
        self.contributions[aid] = Contribution()
        if objective.rank(answer) > objective.rank(self.answer):
            new, old = (
                sum(objective.by_class(a).values(), Decimal()) for a in (answer, self.answer)
            )
            self.answer, self.contributions[aid] = answer, Contribution(1, float(new - old))

    def credit(self, result: Any) -> None:
        """Name the aids in the result of the solve that began at their answer."""
        own = {
            name: part for name, part in result.contributions.items() if name != "initial_solution"
        }
        for aid, part in self.contributions.items():
            own[aid] = part + own.get(aid, Contribution())
        result.contributions = {aid: own[aid] for aid in self.contributions} | own
        finders = [aid for aid, part in self.contributions.items() if part.improvements]
        if finders and result.found_by == "initial_solution":
            result.found_by = finders[-1]
        if self.was_interrupted:
            result.stop_reason = "interrupted"


def find_start(
    batch: Batch, objective: Objective, allowance: Allowance, seconds_left: Clock
) -> Start | None:
    """Run the aids that are switched on, if the batch has rules that call for them."""
    if not (allowance.greedy_start or allowance.local_search) or not _has_rules(batch, objective):
        return None
    path = allowance.checkpoint and f"{os.fspath(allowance.checkpoint)}.start"
    if path and _is_resumed(allowance.checkpoint):
        # The stored search is of a program that depends on the start, or on there being none.
        return _load(path, batch) if Path(path).exists() else None
    if not is_ready(seconds_left()):
        return None
    start = _search(batch, objective, allowance, seconds_left)
    if path and not start.was_interrupted:
        _save(path, start, batch)
    return start


def _has_rules(batch: Batch, objective: Objective) -> bool:
    tied = len(objective.classes) > 1 or batch.groups or batch.leaders or batch.facilities
    return bool(batch.divisible or (tied and batch.live.sum() > _FEW))


def _search(batch: Batch, objective: Objective, allowance: Allowance, seconds_left: Clock) -> Start:
    began, start = time.monotonic(), Start(Answer.nothing(batch.transactions))
    network = build_network(batch, objective)
    closing = _CLOSING_FACTOR * (time.monotonic() - began)
    annealer = Annealer(network, generator(allowance.seed))
    if allowance.greedy_start:
        annealer.start_greedily()
        start.offer(network.answer(annealer.best), "greedy_start", batch, objective)
    if allowance.local_search:
        try:
            annealer.anneal(_SHARE_OF_TIME * (seconds_left() - closing))
        except KeyboardInterrupt:
            start.was_interrupted = True
        start.offer(network.answer(annealer.best), "local_search", batch, objective)
    return start


def _is_resumed(checkpoint: Any) -> bool:
    return any(Path(str(stage_checkpoint(checkpoint, 0, count))).exists() for count in (1, 2))


def _save(path: FilePath, start: Start, batch: Batch) -> None:
    if Path(path).exists():
        # Only a file of this kind is replaced.
        read_document(path, _KIND, dict)
    parts = [(at, batch.divisible[at].steps_in(part)) for at, part in start.answer.parts.items()]
    whole = start.answer.whole.astype(np.uint8)
    content = {"whole": whole, "parts": parts, "contributions": start.contributions}
    write_document(path, _KIND, to_json(content))


@exactly
def _load(path: FilePath, batch: Batch) -> Start:
    def parse(content: Any) -> Start:
        answer = Answer(batch.transactions, from_json(Floats, content["whole"]).astype(bool))
        parts = dict(content["parts"])
        if len(answer.whole) == len(batch.transactions) and parts.keys() <= batch.divisible.keys():
            for position, steps in parts.items():
                answer[position] = batch.divisible[position].at_most(steps)
            if not audit(batch, answer).violations:
                return Start(answer, from_json(dict[str, Contribution], content["contributions"]))
        raise InputError(
            f"{path}: this checkpoint belongs to another problem. The file was left as it is; "
            "use another path to start afresh."
        )

    return read_document(path, _KIND, parse)
