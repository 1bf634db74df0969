"""An answer beside that of HiGHS, and the bound that HiGHS proves."""

import datetime
import math
from dataclasses import dataclass
from decimal import Decimal

from qiskit_mbo.algorithms.exact.reference import Gap, known
from qiskit_mbo.settlement.batch.priorities import Rank
from qiskit_mbo.settlement.model.outcome import Outcome
from qiskit_mbo.settlement.report.report import SettlementReport


@dataclass(frozen=True)
class Comparison(Gap):
    """How far an answer is from the classical solver's.

    With priorities, the figures are those of the highest class in which the answers differ.

    Attributes:
        objective: The answer's objective.
        highs_objective: That of HiGHS's audited answer.
        gap: The share by which the answer falls short of that; negative when it is better.
        gap_to_bound: The most by which it can fall short of the optimum, as a share.
        bound: No answer can exceed it. ``None`` if HiGHS stopped before it had one.
        proven_optimal: Whether HiGHS proved that the batch has no better answer than its own.
        priority: The class compared, or ``None`` if there is only one.
        highs_report: The report of HiGHS's answer.
        date: With ``oldest_first``, the date of the class compared.
    """

    objective: Decimal
    highs_objective: Decimal
    priority: int | None
    highs_report: SettlementReport
    date: datetime.date | None = None

    def to_dict(self) -> dict[str, object]:
        """The figures in JSON's types."""
        return super().to_dict() | {"priority": self.priority, "date": self.date and str(self.date)}

    def __str__(self) -> str:
        return self._text("" if self.priority is None else f" in {Rank(self.priority, self.date)}")


def compare(report: SettlementReport, highs: SettlementReport, outcome: Outcome) -> Comparison:
    ours, theirs = report._by_class, highs._by_class
    if not ours:
        return Comparison(report.objective, highs.objective, 0.0, True, None, highs)
    rank = next((rank for rank in ours if ours[rank] != theirs[rank]), list(ours)[-1])
    bound = known(getattr(outcome.result_of_class.get(rank), "bound", math.inf))
    return Comparison(
        ours[rank],
        theirs[rank],
        None if bound is None else max(bound, float(theirs[rank])),
        outcome.proven and not (report.feasible and ours[rank] > theirs[rank]),
        rank.priority if len(ours) > 1 else None,
        highs,
        rank.date,
    )
