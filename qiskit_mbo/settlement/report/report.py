"""The audited report of an answer: its tables, and its form as JSON."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from decimal import Decimal
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_mbo._input_error import some
from qiskit_mbo._text import counted, figure, json_number, short_figure
from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Answer
from qiskit_mbo.settlement.batch.columns import grouped, mapped, total
from qiskit_mbo.settlement.batch.exact import exactly, plain
from qiskit_mbo.settlement.batch.records import Part, priority_text
from qiskit_mbo.settlement.findings import Blocker, Findings, SettlementRate, TopUp, fundable
from qiskit_mbo.settlement.report import tables
from qiskit_mbo.settlement.report.tables import Presentable, Row, Section, sentences, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRADE = "id", "payer", "payee", "amount", "currency", "quantity", "security", "date", "priority"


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
        feasible: Whether the answer passed the audit.
        status: ``"SUCCESS"`` if it did, else ``"INFEASIBLE"``.
        opened_below_limit: The accounts and facilities that opened below their limit.
        adjustments: What was changed in the optimizer's answer, beyond rounding parts down.
        warnings: What looked doubtful in the input.
        results: The optimizer's results: one, or several if it went class by class.
        result: The last of them, or ``None`` if no optimizer ran.
    """

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types. Objectives and rates are numbers; money is exact text."""
        data = dict(entries(self))
        for key, value in data.items():
            if isinstance(value, Iterator):
                data[key] = dict(value) if isinstance(value, Pairs) else list(value)
        return data

    @exactly
    def _sections(self) -> list[Section]:
        """In the order for a terminal."""
        live, moving = self._batch.live, self._answer.moving()
        headline, *lines = _outcome(self)
        return [
            readings(self),
            sentences(headline, lines, "head"),
            _totals(self),
            _classes(self),
            sentences("Violations", self.violations, "notice"),
            _not_in_full(self, "Unsettled, the largest first", live & ~moving),
            _not_in_full(self, "Settled in part: what is left", live & moving),
            _not_in_full(self, "Left out of this batch", ~live),
            _fails(self, "cause", "Fails by cause"),
            _fails(self, "age", "Fails by age"),
            _fails(self, "party", "Fails by each party that is short"),
            *(make(self) for make in (_top_ups, _funding, _settled, _accounts, _facilities)),
            sentences("Opened below the limit, and may not get worse", self.opened_below_limit),
            sentences("Adjustments to the optimizer's answer", self.adjustments),
            sentences("Warnings", self.warnings, "notice"),
        ]

    def _sheets(self) -> dict[str, Section]:
        """As in ``unsettled.csv``, one table has all that does not settle in full."""
        parts = {"Settled": _settled(self), "Unsettled": _not_in_full(self, "", True)}
        parts |= {"Accounts": _accounts(self), "Top-ups": _top_ups(self)}
        parts["Funding"] = _funding(self)
        return parts | ({"Facilities": _facilities(self)} if self.facilities else {})

    def _look(self) -> tuple[str, str, list[list["Figure"]]]:
        from qiskit_mbo.settlement.pictures import Picture

        picture = Picture(self._batch, self)
        tone = "failed" if self.violations else "fails" if self._fails["cause"] else "passed"
        return "Settlement report", tone, [[picture.draw(), picture.draw(narrow=True)]]

    def __repr__(self) -> str:
        counts = f"{self.status}, {len(self.settled)} of {len(self._batch.transactions)} settled"
        return f"<SettlementReport: {counts}, {self.objective_name}={self.objective}>"


def readings(report: Findings) -> Section:
    lines = []
    for file in report._readings:
        sums = some([f"{figure(size)} {currency}" for currency, size in file.totals.items()], 10)
        used = (h if h == field else f"{h} as {field}" for h, field in file.used.items())
        content = f"{counted(file.rows, 'row')} of {file.holds}" + (sums and f", {sums} in all")
        lines += [f"{file.name}: {content}", f"  used: {', '.join(used)}"]
        lines += [f"  ignored: {some(list(file.ignored), 30)}"] if file.ignored else []
        lines += [f"  skipped: {sentence}" for sentence in file.skipped]
    return sentences("How the files were read", lines, "inputs")


def rate_text(rate: SettlementRate) -> str:
    value = "" if rate.value is None else f", {tables.cell_text(rate.value)} by value"
    return f"{tables.cell_text(rate.count)} by count{value}"


def _counts(answer: Answer, among: Indices | Mask) -> tuple[int, int, int | None, int]:
    """How many are due; then how many of those settle in full, in part if any, and not at all."""
    whole, moving = int(answer.whole[among].sum()), answer.moving()[among]
    return len(moving), whole, int(moving.sum()) - whole or None, int((~moving).sum())


def _outcome(report: Findings) -> Iterator[str]:
    """The headline, and then the lines under it."""
    batch, verdict = report._batch, "" if report.feasible else f"{report.status}: "
    due, settled, in_part, unsettled = _counts(report._answer, batch.live)
    fails = {"more in part": in_part, "unsettled": unsettled}
    rest = "".join(f", {count:,} {words}" for words, count in fails.items() if count)
    yield f"{verdict}{settled:,} of {due:,} settled{rest}"
    if batch.day.date:
        yield f"Business date: {batch.day.date}"
    if absent := Counter(batch.left_out[~batch.live]):
        reasons = (f"{absent[key]:,} {words}" for key, words in LEFT_OUT.items() if absent[key])
        yield f"Left out, and not among the {due:,}: {', '.join(reasons)}"
    yield f"Settled: {rate_text(report.rate)}{'; a part counts as its share' if in_part else ''}"
    stopped = "" if report._baselines.queue_has_ended else " (it was stopped before its last pass)"
    yield f"A queue that retries would settle: {rate_text(report.queue_rate)}{stopped}"
    yield f"Objective ({report.objective_name}): {short_figure(report.objective)}"
    failure = f"FAILED, violations: {len(report.violations):,}"
    yield f"Exact audit: {f'passed, status {report.status}' if report.feasible else failure}"

    _, assets, amounts = report._funding
    cash = {name: at for name, at in grouped(assets).items() if name in batch.paying}
    needs = [f"{figure(total(amounts[at]))} {name}" for name, at in cash.items()]
    if others := len(assets) - sum(map(len, cash.values())):
        needs.append(f"securities in {counted(others, 'account')}")
    if needs:
        yield f"Funding for everything due to settle: {some(needs, 10)}"
    if tied := int((batch.live & ~fundable(batch)).sum()):
        yield f"Beyond funding: {counted(tied, 'transaction')} tied to one left out"


def _totals(report: Findings) -> Section:
    def row(name: str, ours: Row, baselines: Row, shares: Row) -> Row:
        return name, *ours, shares[0], baselines[0], shares[1], baselines[1], shares[2]

    rows, counts = [], _counts(report._answer, report._batch.live)
    rates = report.rate, report.queue_rate, report.gross_rate
    if counts[0]:
        gross, queue = (int(baseline.whole.sum()) for baseline in report._baselines[:2])
        rows.append(row("by count", counts, (queue, gross), [rate.count for rate in rates]))
    for name, sums in report._totals.items():
        ours = sums["due"], sums["settled"], None, sums["unsettled"]
        shares = [rate.value_by_currency[name] for rate in rates]
        rows.append(row(f"by value, {name}", ours, (sums["queue"], sums["gross"]), shares))
    if len(report._totals) > 1 and report.rate.value is not None:
        rows.append(row("by value, all", [None] * 4, [None] * 2, [rate.value for rate in rates]))
    header = "", "due", "settled", "in part", "unsettled", "rate", "queue", "queue rate"
    title = "Totals, beside a queue that retries and a single gross pass"
    return table(title, (*header, "gross", "gross rate"), rows, "totals")


def _classes(report: Findings) -> Section:
    rows = []
    for rank, members in report._objective.classes.items():
        worth = Decimal(short_figure(report._by_class[rank]).replace(",", ""))
        rows.append((rank.priority, rank.date, *_counts(report._answer, members), worth))
    header = "priority", "date", "due", "settled", "in part", "unsettled", "objective"
    return table("By class, the highest first", header, rows if len(rows) > 1 else [], "summary")


def _fails(report: Findings, kind: str, title: str) -> Section:
    rows = [
        (name, unsettled, in_part or None, *map(amounts.get, report._totals))
        for name, (unsettled, in_part, amounts) in report._fails[kind].items()
    ]
    header = kind, "unsettled", "in part", *(f"{currency} left" for currency in report._totals)
    return table(title, header, rows, "summary")


def _not_in_full(report: Findings, title: str, among: Mask | bool) -> Section:
    answer, blockers = report._answer, report._diagnosis.blockers

    def why(position: int) -> str:
        rest = "rest of a part: " if position in answer.parts else ""
        return rest + "; ".join(map(str, blockers(position)))

    chosen = among & ~answer.whole
    rests = {position: answer.rest(position) for position in answer.parts if chosen[position]}
    rows = _trades(report, np.flatnonzero(chosen), rests, why)
    return Section(title, (*_TRADE, "blocked by"), rows, int(chosen.sum()))


def _settled(report: Findings) -> Section:
    items, parts = report._batch.transactions, report._answer.parts

    def note(at: int) -> str:
        return f"part of {figure(items.quantity[at] or items.amount[at])}" if at in parts else ""

    positions = np.flatnonzero(report._answer.moving())
    rows = _trades(report, positions, parts, note)
    return Section("Settled, the largest first", (*_TRADE, "note"), rows, len(positions))


def _trades(
    report: Findings, positions: Indices, parts: dict[int, Part], remark: Callable[[int], str]
) -> Iterator[Row]:
    """The largest first: by value, or by amount without rates. What is left out comes last."""
    columns, objective = report._batch.transactions.arrays, report._objective
    sizes = objective.values[positions].astype(float)
    sizes[positions.searchsorted(list(parts))] = [objective.value(*part) for part in parts.items()]
    for at in map(int, positions[np.lexsort((-sizes, ~report._batch.live[positions]))]):
        cells = {name: columns[name][at] for name in _TRADE}
        amount, quantity = parts.get(at) or (cells["amount"], cells["quantity"])
        cells["amount"] = amount if cells["currency"] else None
        cells["quantity"] = quantity if cells["security"] else None
        number, text = int(cells["priority"]), priority_text(cells["priority"])
        cells["priority"] = number if text == str(number) else text
        yield *cells.values(), remark(at)


def _top_ups(report: Findings) -> Section:
    def row(top_up: TopUp) -> Row:
        name, released = top_up.name, list(top_up.released)
        if top_up.kind == "facility":
            unit = diagnosis.facility_units[top_up.party, name] or "its own unit"
            name = f"facility {name}, in {unit}"
        return top_up.party, name, top_up.amount, len(released), some(released, 4)

    diagnosis, header = report._diagnosis, ("party", "account", "add", "releases", "which")
    rows, size = map(row, diagnosis.top_ups()), len(diagnosis.blocked_alone)
    return Section("Top-ups that release most", header, rows, size, few=5)


def _funding(report: Findings) -> Section:
    title, header = "Least funding for everything due to settle", ("party", "asset", "add")
    return Section(title, header, zip(*report._funding, strict=True), len(report._funding[0]))


def _accounts(report: Findings) -> Section:
    """The overdrawn first, then by party in the batch's order."""
    accounts, closing = report._batch.accounts, report._closing
    place = {party: number for number, party in enumerate(dict.fromkeys(accounts.party))}
    order = np.lexsort((mapped(place.get, accounts.party).astype(int), closing >= 0))
    credit = (size.copy_abs() if size < 0 else None for size in closing[order])
    columns = (each[order] for each in (accounts.party, accounts.asset, accounts.balance, closing))
    header = "party", "asset", "opening", "closing", "credit used"
    return Section("Accounts", header, zip(*columns, credit, strict=True), len(order))


def _facilities(report: Findings) -> Section:
    units = report._diagnosis.facility_units
    rows = [(*vars(pool).values(), units[pool.party, pool.name]) for pool in report.facilities]
    return table("Facilities", ("party", "name", "opening", "closing", "pool limit", "unit"), rows)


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
    ids, left = report._batch.transactions.id, np.flatnonzero(~report._answer.whole).tolist()
    yield "blockers", Pairs((ids[i], [*map(_blocker, report._diagnosis.blockers(i))]) for i in left)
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
