"""A report in JSON's types. Objectives and rates are numbers; money is exact text."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import chain

from qiskit_mbo._text import json_number
from qiskit_mbo.settlement.batch.exact import plain
from qiskit_mbo.settlement.findings.diagnosis import Blocker, TopUp
from qiskit_mbo.settlement.findings.findings import Findings, SettlementRate


class Pairs(chain[tuple[str, object]]):
    """An iterator that stands for a dict."""


def as_dict(report: Findings) -> dict[str, object]:
    return {
        key: (dict if isinstance(value, Pairs) else list)(value)
        if isinstance(value, Iterator)
        else value
        for key, value in entries(report)
    }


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
