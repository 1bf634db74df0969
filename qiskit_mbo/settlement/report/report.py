"""The audited report of an answer."""

from collections.abc import Iterator
from dataclasses import is_dataclass
from decimal import Decimal
from itertools import chain
from typing import TYPE_CHECKING, Any

from qiskit_mbo._text import json_number
from qiskit_mbo.settlement.batch.exact import plain
from qiskit_mbo.settlement.findings.diagnosis import Blocker
from qiskit_mbo.settlement.findings.findings import Findings
from qiskit_mbo.settlement.report.sections import sections, sheets
from qiskit_mbo.settlement.report.tables import Presentable, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SettlementReport(Findings, Presentable):
    """What settles and where that leaves each account, checked in exact decimals.

    Reports come from the methods of :class:`TransactionSettlement`.

    Attributes:
        settled: Ids of the transactions that settle in full, in the batch's order.
        partial: What settles of each transaction that settles in part, by id.
        unsettled: Ids of those of which nothing settles, the ones left out included.
        objective: The count, value, weight or blend settled, over all priority classes.
        objective_name: Which of those it is.
        objective_by_priority: The same for each class, the highest first.
        facilities: The opening and closing value of each facility.
        violations: Each limit or rule that the answer breaks. Empty when it is feasible.
        opened_below_limit: The accounts and facilities that opened below their limit.
        adjustments: What was changed in the optimizer's answer, beyond rounding parts down.
        warnings: What looked doubtful in the input.
        results: The optimizer's results: one, or several if it went class by class.
    """

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types. Objectives and rates are numbers; money is exact text."""
        data = dict(entries(self))
        for key, value in data.items():
            if isinstance(value, Iterator):
                data[key] = dict(value) if isinstance(value, Pairs) else list(value)
        return data

    def _sections(self) -> list[Section]:
        return sections(self)

    def _sheets(self) -> dict[str, Section]:
        return sheets(self)

    def _look(self) -> tuple[str, str, list[list["Figure"]]]:
        from qiskit_mbo.settlement.pictures import Picture

        picture = Picture(self._batch, self)
        tone = "failed" if self.violations else "fails" if self._fails["cause"] else "passed"
        return "Settlement report", tone, [[picture.draw(), picture.draw(narrow=True)]]

    def __repr__(self) -> str:
        return (
            f"<SettlementReport: {self.status}, {len(self.settled)} of "
            f"{len(self._batch.transactions)} settled, {self.objective_name}={self.objective}>"
        )


class Pairs(chain[tuple[str, object]]):
    """An iterator that stands for a dict."""


def entries(report: Findings) -> Iterator[tuple[str, object]]:
    """Each key and its value. What grows with the batch comes as an iterator."""
    accounts, date, closing = report._batch.accounts, report._batch.day.date, report._closing
    # Before the diagnosis, so that the memory which this takes for a moment serves again.
    needs = zip(*report._funding, strict=True)
    yield "status", report.status
    yield "objective", json_number(report.objective)
    yield "objective_name", report.objective_name
    classes = report.objective_by_priority.items()
    yield "objective_by_priority", {str(p): json_number(worth) for p, worth in classes}
    yield "date", date and str(date)
    yield "inputs", exact_json(report._readings)
    yield "totals", exact_json(report._totals)
    yield "settled", iter(report.settled)
    yield "partial", ({"id": id} | exact_json(part) for id, part in report.partial.items())
    yield "unsettled", iter(report.unsettled)
    yield "blockers", Pairs((id, list(map(_blocker, some))) for id, some in report._blocked())
    yield "top_ups", map(exact_json, report._diagnosis.top_ups())
    yield "funding_needed", ({"party": p, "asset": a, "amount": plain(n)} for p, a, n in needs)
    yield "accounts", map(_account, accounts.party, accounts.asset, accounts.balance, closing)
    for name in ("facilities", "rate", "gross_rate", "queue_rate"):
        yield name, exact_json(getattr(report, name))
    yield "fails", exact_json(report._fails)
    for name in ("violations", "opened_below_limit", "adjustments", "warnings"):
        yield name, iter(getattr(report, name))


def _blocker(blocker: Blocker) -> dict[str, object]:
    fields = vars(blocker) | {"shortfall": blocker.shortfall and plain(blocker.shortfall)}
    if blocker.kind != "facility":
        del fields["unit"]
    return fields


def _account(party: str, asset: str, opening: Decimal, closing: Decimal) -> dict[str, str]:
    account = {"party": party, "asset": asset, "opening": plain(opening), "closing": plain(closing)}
    return account | {"credit_used": plain(closing.copy_abs()) if closing < 0 else "0"}


def exact_json(value: object) -> Any:
    """Records in JSON's types, with decimals as text. A record's path or report is left out."""
    if isinstance(value, str | Decimal):
        return value if isinstance(value, str) else plain(value)
    if is_dataclass(value):
        value = {name: each for name, each in vars(value).items() if name not in ("path", "report")}
    elif hasattr(value, "_asdict"):  # Named tuples have no base class of their own.
        value = value._asdict()
    if isinstance(value, dict):
        return {name: exact_json(each) for name, each in value.items()}
    return list(map(exact_json, value)) if isinstance(value, tuple | list) else value
