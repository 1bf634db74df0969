"""A report as tables, whatever shows them."""

import datetime
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import TypeVar

import numpy as np

from qiskit_mbo._text import counted, figure, short_figure
from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Reading
from qiskit_mbo.settlement.batch.columns import filled, grouped, mapped, total
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.faults import printable, some
from qiskit_mbo.settlement.batch.priorities import priority_text
from qiskit_mbo.settlement.batch.records import Part
from qiskit_mbo.settlement.findings.diagnosis import TopUp
from qiskit_mbo.settlement.findings.findings import Findings
from qiskit_mbo.settlement.findings.funding import fundable

_MAX_CLASSES = 20
_MAX_COLUMNS_NAMED = 30
_TRADE = "id", "payer", "payee", "amount", "currency", "quantity", "security", "date", "priority"


class Share(float):
    """A number to show as a percentage."""


Cell = str | Decimal | datetime.date | Share | None
_Entry = TypeVar("_Entry")


@dataclass(frozen=True)
class Section:
    """A titled table, whose rows are made when asked for. With no header it lists sentences."""

    title: str
    header: tuple[str, ...]
    size: int
    make_rows: Callable[[], Iterable[Sequence[Cell]]]

    @exactly
    def first_rows(self, count: int | None) -> list[Sequence[Cell]]:
        return list(islice(self.make_rows(), count))


def cell_text(cell: Cell, width: int | None = None) -> str:
    if isinstance(cell, Decimal):
        return figure(cell)
    if isinstance(cell, Share):
        # Never round a batch with a failure up to 100%.
        return f"{min(cell, 0.999) if cell < 1 else cell:.1%}"
    return printable(str(cell or ""), width)


def used_columns(rows: Sequence[Sequence[Cell]]) -> dict[int, bool]:
    """The columns that are not empty, and whether each holds numbers."""
    return {
        index: any(isinstance(cell, Decimal | Share) for cell in column)
        for index, column in enumerate(zip(*rows, strict=True))
        if any(cell is not None and cell != "" for cell in column)
    }


def _table(
    title: str,
    header: tuple[str, ...],
    entries: Collection[_Entry],
    row: Callable[[_Entry], Sequence[Cell]],
) -> Section:
    return Section(title, header, len(entries), lambda: map(row, entries))


def _sentences(title: str, lines: Sequence[str]) -> Section:
    return _table(title, (), lines, lambda line: [line])


class Sections:
    """The tables of a report. Those of transactions have the largest first."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self._batch, self._answer = findings, findings._batch, findings._answer

    def inputs(self) -> Section:
        lines = [line for reading in self._findings._readings for line in _account_of(reading)]
        return _sentences("How the files were read", lines)

    def outcome(self) -> Section:
        report, batch = self._findings, self._batch
        headline = f"{report.status}: {len(report.settled):,} of {len(batch.live):,} settled"
        if report.partial:
            headline += f", {len(report.partial):,} more in part"
        absent = Counter(batch.left_out[~batch.live])
        headline += "".join(f", {absent[key]:,} {LEFT_OUT[key]}" for key in LEFT_OUT if absent[key])
        lines = [f"Business date: {batch.day.date}"] if batch.day.date else []
        lines.append(f"Objective ({report.objective_name}): {short_figure(report.objective)}")
        if len(report._by_class) > 1:
            classes = islice(report._by_class.items(), _MAX_CLASSES)
            worth = "; ".join(f"{short_figure(gain)} in {rank}" for rank, gain in classes)
            more = "; ..." if len(report._by_class) > _MAX_CLASSES else ""
            lines.append(f"Highest priority first: {worth}{more}")
        faults = len(report.violations)
        lines.append(
            f"Exact audit: FAILED, violations: {faults:,}" if faults else "Exact audit: passed"
        )
        return _sentences(headline, lines + self._funding_in_short())

    @exactly
    def _funding_in_short(self) -> list[str]:
        _, assets, amounts = self._findings._funding
        cash = {name: at for name, at in grouped(assets).items() if name in self._batch.paying}
        needs = [f"{figure(total(amounts[at]))} {name}" for name, at in cash.items()]
        if others := len(assets) - sum(map(len, cash.values())):
            needs.append(f"securities in {counted(others, 'account')}")
        lines = [f"Funding for everything due to settle: {some(needs, 10)}"] if needs else []
        if tied := int((self._batch.live & ~fundable(self._batch)).sum()):
            lines.append(f"Beyond funding: {counted(tied, 'transaction')} tied to one left out")
        return lines

    def totals(self) -> Section:
        report, live = self._findings, self._batch.live
        ours, gross = report.rate, report.gross_rate
        due, settled = int(live.sum()), int((self._answer.whole & live).sum())
        counts = map(Decimal, (due, settled, due - settled, int(report._gross.whole.sum())))
        rows = [("transactions", tuple(counts), ours.count, gross.count)] if due else []
        rows += [
            (name, sums, ours.value_by_currency[name], gross.value_by_currency[name])
            for name, sums in report._totals.items()
        ]
        cells: list[Sequence[Cell]] = [
            [name, *sums[:3], Share(rate), sums[3], Share(other)]
            for name, sums, rate, other in rows
        ]
        if len(report._totals) > 1 and ours.value is not None:
            rates = Share(ours.value), None, Share(gross.value or 0)
            cells.append(["all, by value", None, None, None, *rates])
        header = "", "due", "settled", "unsettled", "rate", "gross, one by one", "gross rate"
        return _table("Totals", header, cells, lambda row: row)

    def violations(self) -> Section:
        return _sentences("Violations", self._findings.violations)

    def unsettled(self) -> Section:
        answer, blockers = self._answer, self._findings._diagnosis.blockers

        def row(position: int) -> list[Cell]:
            why = "; ".join(map(str, blockers(position)))
            rest = "rest of a part: " if position in answer.parts else ""
            return [*self._trade(position, answer.rest(position)), rest + why]

        rests = {position: answer.rest(position) for position in answer.parts}
        order = self._largest_first(np.flatnonzero(~answer.whole), rests)
        return _table("Unsettled, the largest first", (*_TRADE, "blocked by"), order, row)

    def settled(self) -> Section:
        answer, items = self._answer, self._batch.transactions

        def row(position: int) -> list[Cell]:
            size = items.quantity[position] or items.amount[position]
            note = f"part of {figure(size)}" if position in answer.parts else None
            return [*self._trade(position, answer[position] or answer.rest(position)), note]

        order = self._largest_first(np.flatnonzero(answer.moving()), answer.parts)
        return _table("Settled, the largest first", (*_TRADE, "note"), order, row)

    def top_ups(self) -> Section:
        def row(top_up: TopUp) -> list[Cell]:
            name = top_up.name if top_up.kind == "account" else f"facility {top_up.name}"
            released = Decimal(len(top_up.released)), some(list(top_up.released), 4)
            return [top_up.party, name, top_up.amount, *released]

        header = "party", "account", "add", "releases", "which"
        diagnosis, title = self._findings._diagnosis, "Top-ups that release most"
        return Section(title, header, diagnosis.num_top_ups, lambda: map(row, diagnosis.top_ups()))

    def funding(self) -> Section:
        needs = self._findings._funding
        title, header = "Least funding for everything due to settle", ("party", "asset", "add")
        return Section(title, header, len(needs[0]), lambda: zip(*needs, strict=True))

    def accounts(self) -> Section:
        """The overdrawn first, then by party in the batch's order."""
        accounts, closing = self._batch.accounts, self._findings._closing
        parties, assets, opening = accounts.party, accounts.asset, accounts.balance
        place = {party: number for number, party in enumerate(dict.fromkeys(parties))}
        order = np.lexsort((mapped(place.get, parties).astype(int), closing >= 0))

        def row(i: int) -> list[Cell]:
            credit = closing[i].copy_abs() if closing[i] < 0 else None
            return [parties[i], assets[i], opening[i], closing[i], credit]

        return _table(
            "Accounts", ("party", "asset", "opening", "closing", "credit used"), order, row
        )

    def facilities(self) -> Section:
        header = "party", "name", "opening", "closing", "pool limit"
        pools = self._findings.facilities
        return _table("Facilities", header, pools, lambda pool: list(vars(pool).values()))

    def remarks(self) -> list[Section]:
        report = self._findings
        return [
            _sentences("Opened below the limit, and may not get worse", report.opened_below_limit),
            _sentences("Adjustments to the optimizer's answer", report.adjustments),
            _sentences("Warnings", report.warnings),
        ]

    def _trade(self, position: int, part: Part) -> list[Cell]:
        cells = {name: self._batch.transactions.arrays[name][position] for name in _TRADE}
        cells["amount"] = part.amount if cells["currency"] else None
        cells["quantity"] = part.quantity if cells["security"] else None
        priority = priority_text(cells["priority"])
        is_plain = priority == str(int(cells["priority"]))
        cells["priority"] = Decimal(priority) if is_plain else priority
        return list(cells.values())

    @exactly
    def _largest_first(self, positions: Indices, parts: dict[int, Part]) -> Indices:
        """By value, or where currencies have no rates by amount. What is left out comes last."""
        objective = self._findings._objective
        sizes = objective.values[positions].astype(float)
        for position, part in parts.items():
            sizes[np.searchsorted(positions, position)] = objective.value(position, part)
        return positions[np.lexsort((-sizes, filled(self._batch.left_out[positions])))]


def _account_of(reading: Reading) -> Iterator[str]:
    sums = [f"{figure(size)} {currency}" for currency, size in reading.totals.items()]
    rows = f"{counted(reading.rows, 'row')} of {reading.holds}"
    yield f"{reading.name}: {rows}" + (f", {some(sums, 10)} in all" if sums else "")
    used = [name if name == field else f"{name} as {field}" for name, field in reading.used.items()]
    yield f"  used: {', '.join(used)}"
    if reading.ignored:
        yield f"  ignored: {some(list(reading.ignored), _MAX_COLUMNS_NAMED)}"
    yield from (f"  skipped: {sentence}" for sentence in reading.skipped)
