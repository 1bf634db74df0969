"""The solves that make up a search, and the share of the time that each one needs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.priorities import Rank
from qiskit_mbo.settlement.model.encodings import Encoding, Shares, WholeUnits
from qiskit_mbo.settlement.model.program import Model, build_model

# Past this range of weights, a solver's tolerances may hide the lowest class.
RESOLVED_RANGE = 1e6

# A second solve of a class only refines the first, and also gets the time that the first leaves.
_NEED_OF_SECOND = 0.2


@dataclass(frozen=True)
class Stage:
    """One solve: of the class ``rank``, or of all classes at once.

    Attributes:
        need: Its claim on the time, beside those of the stages that are still to come.
        fixed: The transactions that stay as they are in the answer so far.
        is_second: Whether it follows another solve of the same class.
    """

    encoding: Encoding
    rank: Rank | None
    need: float
    fixed: Mask | None = None
    is_second: bool = False

    def model(self, batch: Batch, objective: Objective, answer: Answer) -> Model:
        """Maximize one class while each class above keeps what it has."""
        if self.rank is None:
            weights = objective.ranked_weights[0]
            return build_model(batch, objective, weights, encoding=self.encoding)
        place, members = list(objective.classes).index(self.rank), objective.classes[self.rank]
        weights = np.zeros(len(batch.transactions))
        weights[members] = objective.weights[members]
        kept = objective.by_class(answer if self.fixed is None else answer.only(~self.fixed))
        floors = {rank: worth for rank, worth in list(kept.items())[:place] if worth}
        rules: dict[str, Any] = {"floors": floors, "fixed": self.fixed, "answer": answer}
        return build_model(batch, objective, weights, encoding=self.encoding, **rules)


def whole_search(
    batch: Batch, objective: Objective, exact: bool, by_class: bool
) -> Iterator[Stage]:
    """Stages that leave everything to the optimizer."""
    divisible, lowest = batch.is_divisible, len(objective.classes) - 1
    ranks: Iterable[Rank | None] = objective.classes
    is_simple = lowest > 0 and not (by_class or (objective.standing[divisible] < lowest).any())
    if is_simple and objective.ranked_weights[1] <= RESOLVED_RANGE:
        ranks = [None]
    for place, rank in enumerate(ranks):
        # However small a class is, its solve has the whole batch to work with.
        need = math.sqrt(len(objective.classes[rank])) if rank else 1.0
        # Shares that move must be rounded again, which can cost a higher class something. So a
        # class is first solved with them held still; the freer answer is taken only if no worse.
        above = divisible & (objective.standing < place)
        yield Stage(Shares(), rank, need, above if above.any() else None)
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
    fixed = batch.is_divisible | (objective.standing != place)
    return Stage(Shares(), list(objective.classes)[place], 1.0, fixed)
