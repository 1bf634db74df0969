"""The tables of a settlement report."""

from collections import Counter
from collections.abc import Callable, Iterator
from decimal import Decimal

import numpy as np

from qiskit_mbo._text import counted, figure, short_figure
from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Answer
from qiskit_mbo.settlement.batch.columns import grouped, mapped, total
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.faults import some
from qiskit_mbo.settlement.batch.records import Part, priority_text
from qiskit_mbo.settlement.findings.diagnosis import TopUp, fundable
from qiskit_mbo.settlement.findings.findings import Findings, SettlementRate
from qiskit_mbo.settlement.report.tables import Row, Section, cell_text, sentences, table

_TRADE = "id", "payer", "payee", "amount", "currency", "quantity", "security", "date", "priority"


@exactly
def sections(report: Findings) -> list[Section]:
    """In the order for a terminal."""
    live, moving = report._batch.live, report._answer.moving()
    return [
        readings(report),
        _outcome(report),
        _totals(report),
        _classes(report),
        sentences("Violations", report.violations, "notice"),
        _not_in_full(report, "Unsettled, the largest first", live & ~moving),
        _not_in_full(report, "Settled in part: what is left", live & moving),
        _not_in_full(report, "Left out of this batch", ~live),
        _fails(report, "cause", "Fails by cause"),
        _fails(report, "age", "Fails by age"),
        _fails(report, "party", "Fails by each party that is short"),
        *(make(report) for make in (_top_ups, _funding, _settled, _accounts, _facilities)),
        sentences("Opened below the limit, and may not get worse", report.opened_below_limit),
        sentences("Adjustments to the optimizer's answer", report.adjustments),
        sentences("Warnings", report.warnings, "notice"),
    ]


def sheets(report: Findings) -> dict[str, Section]:
    """As in ``unsettled.csv``, one table has all that does not settle in full."""
    parts = {"Settled": _settled(report), "Unsettled": _not_in_full(report, "", True)}
    parts |= {"Accounts": _accounts(report), "Top-ups": _top_ups(report)}
    parts["Funding"] = _funding(report)
    return parts | ({"Facilities": _facilities(report)} if report.facilities else {})


def readings(report: Findings) -> Section:
    lines = []
    for file in report._readings:
        sums = some([f"{figure(size)} {currency}" for currency, size in file.totals.items()], 10)
        used = (
            name if name == field else f"{name} as {field}" for name, field in file.used.items()
        )
        content = f"{counted(file.rows, 'row')} of {file.holds}" + (sums and f", {sums} in all")
        lines += [f"{file.name}: {content}", f"  used: {', '.join(used)}"]
        lines += [f"  ignored: {some(list(file.ignored), 30)}"] if file.ignored else []
        lines += [f"  skipped: {sentence}" for sentence in file.skipped]
    return sentences("How the files were read", lines, "inputs")


def rate_text(rate: SettlementRate) -> str:
    value = "" if rate.value is None else f", {cell_text(rate.value)} by value"
    return f"{cell_text(rate.count)} by count{value}"


def _counts(answer: Answer, among: Indices | Mask) -> tuple[int, int, int | None, int]:
    """How many are due; then how many of those settle in full, in part if any, and not at all."""
    whole, moving = int(answer.whole[among].sum()), answer.moving()[among]
    return len(moving), whole, int(moving.sum()) - whole or None, int((~moving).sum())


def _outcome(report: Findings) -> Section:
    due, settled, in_part, unsettled = _counts(report._answer, report._batch.live)
    headline = f"{settled:,} of {due:,} settled"
    headline += f", {in_part:,} more in part" if in_part else ""
    headline += f", {unsettled:,} unsettled" if unsettled else ""
    headline = headline if report.feasible else f"{report.status}: {headline}"
    return sentences(headline, list(_in_short(report, due, bool(in_part))), "head")


def _in_short(report: Findings, due: int, has_parts: bool) -> Iterator[str]:
    batch = report._batch
    if batch.day.date:
        yield f"Business date: {batch.day.date}"
    if absent := Counter(batch.left_out[~batch.live]):
        reasons = (f"{absent[key]:,} {words}" for key, words in LEFT_OUT.items() if absent[key])
        yield f"Left out, and not among the {due:,}: {', '.join(reasons)}"
    yield f"Settled: {rate_text(report.rate)}{'; a part counts as its share' if has_parts else ''}"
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
    counts = _counts(report._answer, report._batch.live)
    rates = ours, queue, gross = report.rate, report.queue_rate, report.gross_rate
    by_gross, by_queue = (int(baseline.whole.sum()) for baseline in report._baselines[:2])
    by_count = "by count", *counts, ours.count, by_queue, queue.count, by_gross, gross.count
    rows: list[Row] = [by_count] if counts[0] else []
    for name, sums in report._totals.items():
        share, queue_share, gross_share = (rate.value_by_currency[name] for rate in rates)
        own = sums["due"], sums["settled"], None, sums["unsettled"], share
        rows.append(
            [f"by value, {name}", *own, sums["queue"], queue_share, sums["gross"], gross_share]
        )
    if len(report._totals) > 1 and ours.value is not None:
        rows.append(
            ["by value, all", *[None] * 4, ours.value, None, queue.value, None, gross.value]
        )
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
        (name, fails.unsettled, fails.in_part or None, *map(fails.amounts.get, report._totals))
        for name, fails in report._fails[kind].items()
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
    columns, sizes = report._batch.transactions.arrays, report._objective.values[positions]
    for position, part in parts.items():
        sizes[positions.searchsorted(position)] = report._objective.value(position, part)
    for at in positions[
        np.lexsort((-sizes.astype(float), ~report._batch.live[positions]))
    ].tolist():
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
    columns = (each[order] for each in (accounts.party, accounts.asset, accounts.balance, closing))
    rows = (
        (*row, row[-1].copy_abs() if row[-1] < 0 else None) for row in zip(*columns, strict=True)
    )
    header = "party", "asset", "opening", "closing", "credit used"
    return Section("Accounts", header, rows, len(order))


def _facilities(report: Findings) -> Section:
    units = report._diagnosis.facility_units
    rows = [(*vars(pool).values(), units[pool.party, pool.name]) for pool in report.facilities]
    return table("Facilities", ("party", "name", "opening", "closing", "pool limit", "unit"), rows)
