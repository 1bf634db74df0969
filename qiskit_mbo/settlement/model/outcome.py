"""What a search ends with, and the two baselines that it is measured against."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.batch import Answer, Batch
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.objective import Rank
from qiskit_mbo.settlement.model.balances import Balances

if TYPE_CHECKING:
    from qiskit_optimization.algorithms import OptimizationResult

# A queue can need a pass for each transaction. This many turns take a few seconds.
_MAX_TURNS = 2e8


class Baselines(NamedTuple):
    """What settles one by one: in a single pass, and in a queue that retries what failed."""

    gross: Answer
    queue: Answer
    queue_has_ended: bool


@dataclass
class Outcome:
    """An answer, the optimizer's results that led to it, and what was changed afterwards.

    Attributes:
        proven: Whether an exact solver showed that the batch itself has no better answer.
    """

    answer: Answer
    results: list["OptimizationResult"] = field(default_factory=list)
    adjustments: list[str] = field(default_factory=list)
    result_of_class: dict[Rank, "OptimizationResult"] = field(default_factory=dict)
    proven: bool = False
    baselines: Baselines | None = None


@exactly
def baselines(batch: Batch, order: Indices) -> Baselines:
    items = batch.transactions
    passes, has_ended = Balances(batch).settle_in_turn(Answer.nothing(items), order, _MAX_TURNS)
    return Baselines(Answer(items, passes == 1), Answer(items, passes > 0), has_ended)


@exactly
def add_what_fits(batch: Batch, answer: Answer, candidates: Indices) -> Answer:
    """Go through the candidates once, settling in full each one that fits at its turn."""
    passes, _ = Balances(batch, answer).settle_in_turn(answer, candidates, 0)
    return Answer(batch.transactions, answer.whole | (passes > 0), dict(answer.parts))
