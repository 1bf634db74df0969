"""The tables of a settlement report."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

import numpy as np

from qiskit_mbo._text import counted, figure, short_figure
from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.audit import FacilityPosition
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Reading
from qiskit_mbo.settlement.batch.columns import filled, grouped, mapped, total
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.faults import some
from qiskit_mbo.settlement.batch.priorities import Rank, priority_text
from qiskit_mbo.settlement.batch.records import Part
from qiskit_mbo.settlement.findings.diagnosis import TopUp, fundable
from qiskit_mbo.settlement.findings.findings import Fails, Findings, SettlementRate
from qiskit_mbo.settlement.report.tables import Cell, Section, Share, cell_text, sentences, table

_TOP_UPS_IN_TEXT = 5
_MAX_COLUMNS_NAMED = 30
_TRADE = "id", "payer", "payee", "amount", "currency", "quantity", "security", "date", "priority"


class ReportTables:
    """The tables of a report. Those of transactions have the largest first."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self._batch, self._answer = findings, findings._batch, findings._answer
        self._moving = self._answer.moving()
        self._values = findings._objective.values.astype(float)

    def all(self) -> list[Section]:
        """In the order for a terminal."""
        report, live, moving = self._findings, self._batch.live, self._answer.moving()
        return [
            readings(report),
            *(self.outcome(), self.totals(), self.classes()),
            sentences("Violations", report.violations, "notice"),
            self.not_in_full("Unsettled, the largest first", live & ~moving),
            self.not_in_full("Settled in part: what is left", live & moving),
            self.not_in_full("Left out of this batch", ~live),
            self.fails("cause", "Fails by cause"),
            self.fails("age", "Fails by age"),
            self.fails("party", "Fails by each party that is short"),
            *(self.top_ups(), self.funding(), self.settled(), self.accounts(), self.facilities()),
            sentences("Opened below the limit, and may not get worse", report.opened_below_limit),
            sentences("Adjustments to the optimizer's answer", report.adjustments),
            sentences("Warnings", report.warnings, "notice"),
        ]

    def sheets(self) -> dict[str, Section]:
        """As in ``unsettled.csv``, one table has all that does not settle in full."""
        sheets = {"Settled": self.settled(), "Unsettled": self.not_in_full("", np.True_)}
        sheets |= {"Accounts": self.accounts(), "Top-ups": self.top_ups()}
        sheets["Funding"] = self.funding()
        return sheets | ({"Facilities": self.facilities()} if self._findings.facilities else {})

    def outcome(self) -> Section:
        report, batch = self._findings, self._batch
        due, settled, in_part, unsettled = self._counts()
        headline = f"{settled:,} of {due:,} settled" + f", {in_part:,} more in part" * bool(in_part)
        headline += f", {unsettled:,} unsettled" * bool(unsettled)
        absent = Counter(batch.left_out[~batch.live])
        left_out = ", ".join(f"{absent[key]:,} {LEFT_OUT[key]}" for key in LEFT_OUT if absent[key])
        lines = [f"Business date: {batch.day.date}"] if batch.day.date else []
        lines += [f"Left out, and not among the {due:,}: {left_out}"] * bool(left_out)
        lines.append(f"Settled: {rate_text(report.rate)}")
        lines[-1] += "; a part counts as its share" * bool(in_part)
        lines.append(f"A queue that retries would settle: {rate_text(report.queue_rate)}")
        if not report._baselines.queue_has_ended:
            lines[-1] += " (it was stopped before its last pass)"
        lines.append(f"Objective ({report.objective_name}): {short_figure(report.objective)}")
        if report.feasible:
            lines.append(f"Exact audit: passed, status {report.status}")
        else:
            headline = f"{report.status}: {headline}"
            lines.append(f"Exact audit: FAILED, violations: {len(report.violations):,}")
        return sentences(headline, lines + self._funding_in_short(), "head")

    def _counts(self, among: Indices | None = None) -> list[Decimal]:
        """How many are due; then how many of those settle in full, in part, and not at all."""
        due = np.flatnonzero(self._batch.live) if among is None else among
        whole, moving = (int(mask[due].sum()) for mask in (self._answer.whole, self._moving))
        return list(map(Decimal, (len(due), whole, moving - whole, len(due) - moving)))

    def classes(self) -> Section:
        report = self._findings

        def row(rank: Rank) -> list[Cell]:
            due, settled, in_part, unsettled = self._counts(report._objective.classes[rank])
            worth = Decimal(short_figure(report._by_class[rank]).replace(",", ""))
            counts = due, settled, in_part or None, unsettled
            return [Decimal(rank.priority), rank.date, *counts, worth]

        header = "priority", "date", "due", "settled", "in part", "unsettled", "objective"
        ranks = list(report._by_class) if len(report._by_class) > 1 else []
        return table("By class, the highest first", header, ranks, row, "summary")

    def fails(self, kind: str, title: str) -> Section:
        currencies = list(self._findings._totals)

        def row(entry: tuple[str, Fails]) -> list[Cell]:
            name, (unsettled, in_part, amounts) = entry
            counts = Decimal(unsettled), Decimal(in_part) or None
            return [name, *counts, *map(amounts.get, currencies)]

        header = kind, "unsettled", "in part", *(f"{name} left" for name in currencies)
        return table(title, header, self._findings._fails[kind].items(), row, "summary")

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
        report, (due, settled, in_part, unsettled) = self._findings, self._counts()
        rates = report.rate, report.queue_rate, report.gross_rate

        def row(name: str, sums: Sequence[Cell], shares: Iterable[float | None]) -> list[Cell]:
            ours, by_queue, by_gross = (Share(share or 0) for share in shares)
            return [name, *sums[:4], ours, sums[4], by_queue, sums[5], by_gross]

        gross, queue = (Decimal(int(each.whole.sum())) for each in report._baselines[:2])
        counts = due, settled, in_part or None, unsettled, queue, gross
        rows = [row("by count", counts, (rate.count for rate in rates))] if due else []
        for name, sums in report._totals.items():
            values = sums.due, sums.settled, None, sums.unsettled, sums.queue, sums.gross
            shares = (rate.value_by_currency[name] for rate in rates)
            rows.append(row(f"by value, {name}", values, shares))
        if len(report._totals) > 1 and report.rate.value is not None:
            rows.append(row("by value, all", [None] * 6, (rate.value for rate in rates)))
        header = "", "due", "settled", "in part", "unsettled", "rate", "queue", "queue rate"
        title = "Totals, beside a queue that retries and a single gross pass"
        return table(title, (*header, "gross", "gross rate"), rows, list, "totals")

    def not_in_full(self, title: str, among: Mask | np.bool_) -> Section:
        answer, blockers = self._answer, self._findings._diagnosis.blockers

        def row(position: int) -> list[Cell]:
            why = "; ".join(map(str, blockers(position)))
            rest = "rest of a part: " if position in answer.parts else ""
            return [*self._trade(position, answer.rest(position)), rest + why]

        chosen = among & ~answer.whole
        rests = {position: answer.rest(position) for position in answer.parts if chosen[position]}
        order = self._largest_first(np.flatnonzero(chosen), rests)
        return table(title, (*_TRADE, "blocked by"), order, row)

    def settled(self) -> Section:
        answer, items = self._answer, self._batch.transactions

        def row(position: int) -> list[Cell]:
            size = items.quantity[position] or items.amount[position]
            note = f"part of {figure(size)}" if position in answer.parts else None
            return [*self._trade(position, answer[position] or answer.rest(position)), note]

        order = self._largest_first(np.flatnonzero(answer.moving()), answer.parts)
        return table("Settled, the largest first", (*_TRADE, "note"), order, row)

    def top_ups(self) -> Section:
        def row(top_up: TopUp) -> list[Cell]:
            name = top_up.name
            if top_up.kind == "facility":
                unit = diagnosis.facility_units[top_up.party, name] or "its own unit"
                name = f"facility {name}, in {unit}"
            released = Decimal(len(top_up.released)), some(list(top_up.released), 4)
            return [top_up.party, name, top_up.amount, *released]

        header = "party", "account", "add", "releases", "which"
        diagnosis, title = self._findings._diagnosis, "Top-ups that release most"
        size, few = len(diagnosis.blocked_alone), _TOP_UPS_IN_TEXT
        return Section(title, header, size, lambda: map(row, diagnosis.top_ups()), few=few)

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

        header = "party", "asset", "opening", "closing", "credit used"
        return table("Accounts", header, order, row)

    def facilities(self) -> Section:
        def row(pool: FacilityPosition) -> list[Cell]:
            unit = self._findings._diagnosis.facility_units[pool.party, pool.name]
            return [*vars(pool).values(), unit]

        header = "party", "name", "opening", "closing", "pool limit", "unit"
        return table("Facilities", header, self._findings.facilities, row)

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
        sizes = self._values[positions]
        for position, part in parts.items():
            sizes[np.searchsorted(positions, position)] = objective.value(position, part)
        return positions[np.lexsort((-sizes, filled(self._batch.left_out[positions])))]


def readings(report: Findings) -> Section:
    lines = [line for reading in report._readings for line in _account_of(reading)]
    return sentences("How the files were read", lines, "inputs")


def rate_text(rate: SettlementRate) -> str:
    value = "" if rate.value is None else f", {cell_text(Share(rate.value))} by value"
    return f"{cell_text(Share(rate.count))} by count{value}"


def _account_of(reading: Reading) -> Iterator[str]:
    sums = [f"{figure(size)} {currency}" for currency, size in reading.totals.items()]
    rows = f"{counted(reading.rows, 'row')} of {reading.holds}"
    yield f"{reading.name}: {rows}" + (f", {some(sums, 10)} in all" if sums else "")
    used = [name if name == field else f"{name} as {field}" for name, field in reading.used.items()]
    yield f"  used: {', '.join(used)}"
    if reading.ignored:
        yield f"  ignored: {some(list(reading.ignored), _MAX_COLUMNS_NAMED)}"
    yield from (f"  skipped: {sentence}" for sentence in reading.skipped)
