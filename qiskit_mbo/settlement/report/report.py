"""The audited report of an answer."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qiskit_mbo._text import json_number
from qiskit_mbo._types import FilePath
from qiskit_mbo.settlement.batch.exact import plain
from qiskit_mbo.settlement.findings.diagnosis import Blocker, TopUp
from qiskit_mbo.settlement.findings.findings import Findings, SettlementRate
from qiskit_mbo.settlement.pictures.summary import draw_overview
from qiskit_mbo.settlement.report import tables
from qiskit_mbo.settlement.report.destination import write_file
from qiskit_mbo.settlement.report.sections import ReportTables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOT_IN_NOTEBOOKS = "Settled,", "Accounts", "Facilities"


class Presentable(ABC):
    """One list of tables, shown in a terminal, a browser, a spreadsheet or a notebook."""

    _inputs: list[Path]

    @abstractmethod
    def _sections(self) -> list[tables.Section]: ...

    @abstractmethod
    def _sheets(self) -> dict[str, tables.Section]: ...

    @abstractmethod
    def _look(self) -> tuple[str, str, list[Sequence["Figure"]]]:
        """The page's name, the style of its head, and its pictures."""

    def to_text(self, max_rows: int | None = 20) -> str:
        """The report as tables, each cut to ``max_rows`` rows unless that is ``None``."""
        return tables.as_text(self._sections(), max_rows)

    def to_html(
        self, path: FilePath | None = None, *, pictures: Iterable["Figure"] = ()
    ) -> str | None:
        """The report as a page that needs no other file, with up to 1,000 rows of each table.

        Args:
            path: The file to write. Without one, the page is returned.
            pictures: Figures to show besides the report's own.
        """
        kind, tone, own = self._look()
        content = tables.as_page(kind, tone, self._sections(), own, pictures)
        if path is None:
            return content
        write_file(path, content.encode(), self._inputs)
        return None

    def to_excel(self, path: FilePath | None = None) -> bytes | None:
        """The report as an xlsx workbook with every row: written to ``path``, or else returned."""
        summary = [part for part in self._sections() if part.role != "detail"]
        summary.sort(key=lambda part: part.role == "inputs")
        content = tables.as_workbook(summary, self._sheets())
        if path is None:
            return content
        write_file(path, content, self._inputs)
        return None

    def __str__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        shown = (part for part in self._sections() if not part.title.startswith(_NOT_IN_NOTEBOOKS))
        return tables.as_summary(sorted(shown, key=lambda part: part.role == "inputs"))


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

    def _sections(self) -> list[tables.Section]:
        return ReportTables(self).all()

    def _sheets(self) -> dict[str, tables.Section]:
        return ReportTables(self).sheets()

    def _look(self) -> tuple[str, str, list[Sequence["Figure"]]]:
        tone = "failed" if self.violations else "fails" if len(self._failed) else "passed"
        figures = [draw_overview(self._batch, self, narrow) for narrow in (False, True)]
        return "Settlement report", tone, [figures]

    def __repr__(self) -> str:
        return (
            f"<SettlementReport: {self.status}, {len(self.settled)} of "
            f"{len(self._batch.transactions)} settled, {self.objective_name}={self.objective}>"
        )


class Pairs(chain[tuple[str, object]]):
    """An iterator that stands for a dict."""


def entries(report: Findings) -> Iterator[tuple[str, object]]:
    """Each key and its value. What grows with the batch comes as an iterator."""
    accounts, date = report._batch.accounts, report._batch.day.date
    balances = zip(accounts.party, accounts.asset, accounts.balance, report._closing, strict=True)
    # Before the diagnosis, so that the memory which this takes for a moment serves again.
    needs = zip(*report._funding, strict=True)
    yield "status", report.status
    yield "objective", json_number(report.objective)
    yield "objective_name", report.objective_name
    classes = report.objective_by_priority.items()
    yield "objective_by_priority", {str(p): json_number(worth) for p, worth in classes}
    yield "date", date and str(date)
    yield "inputs", [exact_json(vars(reading), without="path") for reading in report._readings]
    yield "totals", exact_json(report._totals)
    yield "settled", iter(report.settled)
    yield (
        "partial",
        (exact_json({"id": id, **part._asdict()}) for id, part in report.partial.items()),
    )
    yield "unsettled", iter(report.unsettled)
    yield "blockers", Pairs((id, list(map(_blocker, some))) for id, some in report._blocked())
    yield "top_ups", map(_top_up, report._diagnosis.top_ups())
    yield "funding_needed", ({"party": p, "asset": a, "amount": plain(n)} for p, a, n in needs)
    yield "accounts", (_account(*balance) for balance in balances)
    yield "facilities", [exact_json(vars(position)) for position in report.facilities]
    for name in ("rate", "gross_rate", "queue_rate"):
        yield name, _value(getattr(report, name))
    yield "fails", exact_json(report._fails)
    for name in ("violations", "opened_below_limit", "adjustments", "warnings"):
        yield name, iter(getattr(report, name))


def _blocker(blocker: Blocker) -> dict[str, object]:
    fields = vars(blocker) | {"shortfall": blocker.shortfall and plain(blocker.shortfall)}
    if blocker.kind != "facility":
        del fields["unit"]
    return fields


def _top_up(top_up: TopUp) -> dict[str, object]:
    return vars(top_up) | {"amount": plain(top_up.amount), "released": list(top_up.released)}


def _account(party: str, asset: str, opening: Decimal, closing: Decimal) -> dict[str, str]:
    return {
        "party": party,
        "asset": asset,
        "opening": plain(opening),
        "closing": plain(closing),
        "credit_used": plain(closing.copy_abs()) if closing < 0 else "0",
    }


def exact_json(fields: Mapping[str, object], without: str = "") -> dict[str, object]:
    return {name: _value(value) for name, value in fields.items() if name != without}


def _value(value: object) -> object:
    if isinstance(value, Decimal):
        return plain(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict | SettlementRate):
        return exact_json(value if isinstance(value, dict) else vars(value))
    return list(map(_value, value)) if isinstance(value, tuple | list) else value
