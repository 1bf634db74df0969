"""An answer beside that of HiGHS, and the bound that HiGHS proves."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from .display import short_figure
from .report import SettlementReport, json_number
from .search import Outcome


@dataclass(frozen=True)
class Comparison:
    """How far an answer is from the classical solver's.

    With priorities, the figures are those of the highest class in which the answers differ.

    Attributes:
        objective: The answer's objective.
        highs_objective: That of HiGHS's audited answer.
        bound: No answer can exceed it. ``None`` if HiGHS stopped before it had one.
        proven_optimal: Whether HiGHS finished its proof.
        priority: The class compared, or ``None`` if there is only one.
        highs_report: The report of HiGHS's answer.
    """

    objective: Decimal
    highs_objective: Decimal
    bound: float | None
    proven_optimal: bool
    priority: int | None
    highs_report: SettlementReport

    @property
    def gap(self) -> float:
        """The share by which the answer falls short of HiGHS's; negative when it is better."""
        return _gap(float(self.objective), float(self.highs_objective))

    @property
    def gap_to_bound(self) -> float | None:
        """The most by which it can fall short of the optimum, as a share."""
        return None if self.bound is None else max(0.0, _gap(float(self.objective), self.bound))

    def to_dict(self) -> dict[str, Any]:
        """The figures in JSON's types."""
        return {
            "objective": json_number(self.objective),
            "highs_objective": json_number(self.highs_objective),
            "bound": self.bound,
            "gap": self.gap,
            "gap_to_bound": self.gap_to_bound,
            "proven_optimal": self.proven_optimal,
            "priority": self.priority,
        }

    def __str__(self) -> str:
        where = "" if self.priority is None else f" in priority {self.priority}"
        proof = "proven optimal" if self.proven_optimal else "not proven optimal"
        bound = "none"
        if self.bound is not None:
            bound = f"{self.bound:,.4f}".rstrip("0").rstrip(".") + f", gap {self.gap_to_bound:.2%}"
        return (
            f"Compared with HiGHS{where}\n"
            f"  This answer: {short_figure(self.objective)}\n"
            f"  HiGHS:       {short_figure(self.highs_objective)} ({proof}), gap {self.gap:.2%}\n"
            f"  Upper bound: {bound}"
        )


def compare(report: SettlementReport, highs: SettlementReport, outcome: Outcome) -> Comparison:
    ours, theirs = report.objective_by_priority, highs.objective_by_priority
    if not ours:
        return Comparison(report.objective, highs.objective, 0.0, True, None, highs)
    priority = next((p for p in ours if ours[p] != theirs[p]), min(ours))
    bound = getattr(outcome.result_of_class.get(priority), "bound", None)
    known = bound is not None and math.isfinite(bound)
    proven = all(getattr(result, "proven_optimal", False) for result in outcome.results)
    return Comparison(
        ours[priority],
        theirs[priority],
        max(float(bound), float(theirs[priority])) if bound is not None and known else None,
        proven and not outcome.adjustments,
        priority if len(ours) > 1 else None,
        highs,
    )


def _gap(ours: float, theirs: float) -> float:
    return (theirs - ours) / (max(ours, theirs) or 1.0)
