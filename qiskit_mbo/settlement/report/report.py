"""The audited report of an answer."""

from dataclasses import asdict
from decimal import Decimal
from typing import Any

from qiskit_mbo._text import json_number
from qiskit_mbo.settlement.batch.exact import ZERO, plain
from qiskit_mbo.settlement.report import display
from qiskit_mbo.settlement.report.findings import Findings


class SettlementReport(Findings):
    """What settles and where that leaves each account, checked in exact decimals.

    Reports come from the methods of :class:`TransactionSettlement`.

    Attributes:
        settled: Ids of the transactions that settle in full, in the batch's order.
        partial: What settles of each transaction that settles in part, by id.
        unsettled: Ids of those of which nothing settles, the ones on hold included.
        objective: The count, value, weight or blend settled, over all priority classes.
        objective_name: Which of those it is.
        objective_by_priority: The same for each class, the highest first.
        closing_balances: By ``(party, asset)``.
        facilities: The opening and closing value of each facility.
        violations: Each limit or rule that the answer breaks. Empty when it is feasible.
        opened_below_limit: The accounts and facilities that opened below their limit.
        adjustments: What was changed in the optimizer's answer, beyond rounding parts down.
        warnings: What looked doubtful in the input.
        results: The optimizer's results: one, or several if it went class by class.
    """

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types. Objectives and rates are numbers; money is exact text."""
        return {
            "status": self.status,
            "objective": json_number(self.objective),
            "objective_name": self.objective_name,
            "objective_by_priority": {
                str(priority): json_number(worth)
                for priority, worth in self.objective_by_priority.items()
            },
            "settled": list(self.settled),
            "partial": [_json({"id": id, **part._asdict()}) for id, part in self.partial.items()],
            "unsettled": list(self.unsettled),
            "blockers": {
                id: [_json(vars(blocker)) for blocker in blockers]
                for id, blockers in self.blockers.items()
            },
            "top_ups": [_json(vars(top_up)) for top_up in self.top_ups],
            "accounts": [
                {
                    "party": key[0],
                    "asset": key[1],
                    "opening": plain(self._batch.accounts[key].balance),
                    "closing": plain(closing),
                    "credit_used": plain(self.credit_used.get(key, ZERO)),
                }
                for key, closing in self.closing_balances.items()
            ],
            "facilities": [_json(vars(position)) for position in self.facilities],
            "rate": asdict(self.rate),
            "gross_rate": asdict(self.gross_rate),
            "violations": list(self.violations),
            "opened_below_limit": list(self.opened_below_limit),
            "adjustments": list(self.adjustments),
            "warnings": list(self.warnings),
        }

    def to_text(self, max_rows: int | None = display.MAX_ROWS) -> str:
        """The report as tables, each cut to ``max_rows`` rows unless that is ``None``."""
        return display.as_text(display.sections(self, self._batch, max_rows))

    def __str__(self) -> str:
        return self.to_text()

    def __repr__(self) -> str:
        return (
            f"<SettlementReport: {self.status}, {len(self.settled)} of "
            f"{len(self._batch.transactions)} settled, {self.objective_name}={self.objective}>"
        )

    def _repr_html_(self) -> str:
        return display.as_html(display.sections(self, self._batch, display.MAX_ROWS))


def _json(fields: dict[str, Any]) -> dict[str, Any]:
    converters: dict[type, Any] = {Decimal: plain, tuple: list}
    return {
        name: converters[type(value)](value) if type(value) in converters else value
        for name, value in fields.items()
    }
