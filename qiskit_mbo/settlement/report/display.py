"""A report as tables, for a terminal or a notebook."""

import html
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice

from qiskit_mbo._text import figure, short_figure
from qiskit_mbo.settlement.batch.assembly import Batch
from qiskit_mbo.settlement.batch.faults import printable
from qiskit_mbo.settlement.batch.records import AccountKey, Part, Transaction
from qiskit_mbo.settlement.report.findings import Findings

MAX_ROWS = 20
_MAX_TOP_UPS = 5
_MAX_CELL = 100

Cell = str | Decimal


@dataclass(frozen=True)
class Section:
    """A titled table. One with no header is a list of sentences."""

    title: str
    header: tuple[str, ...]
    rows: list[Sequence[Cell]]
    hidden: int = 0

    def texts(self) -> list[list[str]]:
        width = _MAX_CELL if self.header else None
        return [
            [printable(cell, width) if isinstance(cell, str) else figure(cell) for cell in row]
            for row in self.rows
        ]

    def is_numeric(self, column: int) -> bool:
        return any(isinstance(row[column], Decimal) for row in self.rows)


def sections(report: Findings, batch: Batch, max_rows: int | None) -> list[Section]:
    """The summary, then each table that has something to say."""

    def table(title: str, header: str, rows: Iterable[Sequence[Cell]], size: int) -> Section:
        shown = list(islice(rows, max_rows))
        return Section(title, tuple(header.split(",")) if header else (), shown, size - len(shown))

    def sentences(title: str, lines: Sequence[str]) -> Section:
        return table(title, "", ([line] for line in lines), len(lines))

    def describe(id: str, part: Part | None = None) -> list[Cell]:
        item = batch.transactions[batch.position[id]]
        return [id, item.payer, item.payee, *_legs(item, part or item.whole)]

    def why(id: str) -> str:
        return "; ".join(map(str, report.blockers[id]))

    columns = "id,payer,payee,pays,receives"
    settled = (describe(id) for id in report.settled)
    partial: Iterable[Sequence[Cell]] = (
        [*describe(id, part), why(id)] for id, part in report.partial.items()
    )
    unsettled: Iterable[Sequence[Cell]] = ([*describe(id), why(id)] for id in report.unsettled)
    accounts = _account_rows(report, batch, max_rows)
    account_columns = "party,asset,opening,closing,credit used"
    pools: Iterable[Sequence[Cell]] = (
        [f.party, f.name, f.opening, f.closing, f.pool_limit] for f in report.facilities
    )
    top_ups: list[Sequence[Cell]] = [
        [
            top_up.party,
            top_up.name if top_up.kind == "account" else f"facility {top_up.name}",
            top_up.amount,
            _first_ids(top_up.released),
        ]
        for top_up in report.top_ups[: max_rows and min(max_rows, _MAX_TOP_UPS)]
    ]
    tables = [
        sentences("Violations", report.violations),
        table("Settled", columns, settled, len(report.settled)),
        table("Settled in part", f"{columns},rest blocked by", partial, len(report.partial)),
        table("Unsettled", f"{columns},blocked by", unsettled, len(report.unsettled)),
        table("Accounts", account_columns, accounts, len(batch.accounts)),
        table("Facilities", "party,name,opening,closing,pool limit", pools, len(report.facilities)),
        Section("Top-ups that release most", ("party", "account", "add", "releases"), top_ups),
        sentences("Opened below the limit, and may not get worse", report.opened_below_limit),
        sentences("Adjustments to the optimizer's answer", report.adjustments),
        sentences("Warnings", report.warnings),
    ]
    return [*(section for section in tables if section.rows), *_summary(report, batch)]


def as_text(sections: Sequence[Section]) -> str:
    return "\n\n".join("\n".join(_lines(section)) for section in sections)


def as_html(sections: Sequence[Section]) -> str:
    # MathJax would otherwise typeset whatever stands between two dollar signs.
    pieces = ['<div class="tex2jax_ignore mathjax_ignore">']
    for section in sections:
        pieces.append(f"<p><strong>{html.escape(section.title)}</strong></p><table>")
        rows = [("th", section.header)] if section.header else []
        for tag, cells in rows + [("td", tuple(texts)) for texts in section.texts()]:
            pieces.append("<tr>")
            for column, cell in enumerate(cells):
                side = "right" if section.is_numeric(column) else "left"
                pieces.append(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>')
            pieces.append("</tr>")
        pieces.append("</table>")
        if section.hidden:
            pieces.append(f"<p>... and {section.hidden:,} more</p>")
    return "".join([*pieces, "</div>"])


def _account_rows(report: Findings, batch: Batch, max_rows: int | None) -> Iterator[Sequence[Cell]]:
    """By party in the batch's order; when some must be cut, the overdrawn come first."""
    cut = max_rows is not None and len(batch.accounts) > max_rows
    parties: dict[str, int] = {}

    def order(key: AccountKey) -> tuple[bool, int]:
        return cut and key not in report.credit_used, parties.setdefault(key[0], len(parties))

    for key in sorted(batch.accounts, key=order):
        opening, closing = batch.accounts[key].balance, report.closing_balances[key]
        yield [*key, opening, closing, report.credit_used.get(key, "")]


def _summary(report: Findings, batch: Batch) -> list[Section]:
    rates = (report.rate, report.gross_rate)
    rows: list[Sequence[Cell]] = [["by count", *(_percent(rate.count) for rate in rates)]]
    if report.rate.value is not None:
        rows.append(["by value", *(_percent(rate.value or 0.0) for rate in rates)])
    else:
        for currency in islice(report.rate.value_by_currency, MAX_ROWS):
            shares = (_percent(rate.value_by_currency[currency]) for rate in rates)
            rows.append([f"by value in {currency}", *shares])
    headline = f"{report.status}: {len(report.settled):,} of {len(batch.transactions):,} settled"
    if report.partial:
        headline += f", {len(report.partial):,} more in part"
    if held := sum(item.hold for item in batch.transactions):
        headline += f", {held:,} on hold"
    lines = [f"Objective ({report.objective_name}): {short_figure(report.objective)}"]
    if len(report.objective_by_priority) > 1:
        classes = islice(report.objective_by_priority.items(), MAX_ROWS)
        worth = ", ".join(f"{short_figure(total)} in priority {p}" for p, total in classes)
        lines.append(f"Highest priority first: {worth}")
    faults = len(report.violations)
    lines.append(
        f"Exact audit: FAILED, violations: {faults:,}" if faults else "Exact audit: passed"
    )
    rate = Section("Settlement rate", ("", "this answer", "gross, one by one"), rows)
    outcome = Section(headline, (), [[line] for line in lines])
    return [rate, outcome] if batch.transactions else [outcome]


def _percent(share: float) -> str:
    # Never round a batch with a failure up to 100%.
    return f"{min(share, 0.999) if share < 1 else share:.1%}"


def _first_ids(ids: Sequence[str]) -> str:
    return ", ".join(ids[:4]) + (f" and {len(ids) - 4:,} more" if len(ids) > 4 else "")


def _legs(item: Transaction, part: Part) -> list[str]:
    legs = zip(part, item.whole, (item.currency, item.security), strict=True)
    return [
        f"{figure(size)}{'' if size == whole else f' of {figure(whole)}'} {asset}" if whole else ""
        for size, whole, asset in legs
    ]


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(bool(unicodedata.combining(char)) for char in text)


def _lines(section: Section) -> Iterator[str]:
    yield section.title
    rows = section.texts()
    if section.header:
        rows.insert(0, list(section.header))
    used = [i for i in range(len(rows[0])) if any(row[i] for row in rows[bool(section.header) :])]
    widths = {column: max(_width(row[column]) for row in rows) for column in used}
    numeric = {column for column in used if section.is_numeric(column)}
    for row in rows:
        cells = []
        for column, width in widths.items():
            padding = " " * (width - _width(row[column]))
            cells.append(padding + row[column] if column in numeric else row[column] + padding)
        yield ("  " + "  ".join(cells)).rstrip()
    if section.hidden:
        yield f"  ... and {section.hidden:,} more"
