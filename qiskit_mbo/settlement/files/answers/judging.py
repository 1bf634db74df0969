"""Judging the columns of an answer: each is checked, known to be harmless, or spoken of."""

from dataclasses import replace

import numpy as np

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import (
    filled,
    objects,
)
from qiskit_mbo.settlement.batch.faults import Faults
from qiskit_mbo.settlement.files.cells.text import Cell, text_of
from qiskit_mbo.settlement.files.cells.words import (
    FLAGS,
    OUTCOMES,
    STOPS,
    status_of,
    word_of,
)
from qiskit_mbo.settlement.files.columns import hints, layouts
from qiskit_mbo.settlement.files.columns.roles import Roles, Spare, is_unknown
from qiskit_mbo.settlement.files.columns.statuses import judge_payment_type
from qiskit_mbo.settlement.files.columns.transactions import adopt_columns
from qiskit_mbo.settlement.files.columns.vocabularies import ANSWERS, TRANSACTIONS
from qiskit_mbo.settlement.files.tables.table import Column

_CHECKED = {"payer", "payee", "deliverer", "account", "counterparty", "side", "currency"}
_CHECKED |= {"security", "amount", "quantity", "payment_type"}
_OUR_HEADER = ["id", "payer", "payee", "amount", "currency"]
SIZES = "amount", "quantity"
_CASH = {"amount", "settled_amount"}
_PRICES_AND_DATES = "price", "percent_price", "date"
_SETTLED_ON = hints.Hint("settled settlement executed completed booked")
_SHARE = hints.Hint("fraction share portion ratio")
_REASON = hints.Hint("reason")
_FAILURE = hints.Hint("fail* error* reject* unsettled shortfall canc cancel* cxl fehler*")


def pass_over_copies(roles: Roles, batch: Batch, positions: Indices) -> None:
    """A ``settled.csv`` carries other columns along, the instructions' old statuses too."""
    table, details = roles.table, batch.transactions.details
    if table.header[: len(_OUR_HEADER)] != _OUR_HEADER:
        return
    for at, column in enumerate(table.columns):
        if (
            column.header not in details
            or (column.map(text_of) != details[column.header][positions]).any()
        ):
            continue
        roles.pass_over(at)
        if ANSWERS.meaning(column.header, {}) and False in map(outcome_of, column.cells):
            roles.faults.warn(
                f"{table.name}: column {column.header!r} only repeats the batch's, so every row "
                "is read as settled, whatever it says there."
            )


def judge_answer(roles: Roles, batch: Batch) -> list[Spare]:
    """Find the columns that describe transactions, and all that say what became of them.

    Returns:
        The others that the batch itself does not have.
    """
    for field in ("settled_amount", "settled_quantity"):
        roles.adopt(field, [spare for spare in roles.spare(field) if spare.content.is_numbers])
    # No column of a transaction is required here, so what their judge objects to does not count.
    unused = tuple(roles.label(at) for at in roles.used())
    options = replace(roles.options, ignored=roles.options.ignored + unused)
    trades = Roles(roles.table, TRANSACTIONS, options, Faults(limit=None))
    layouts.find_sides(trades, set(batch.accounts.party))
    if not trades.fields.keys() >= {"account", "counterparty"}:
        trades.fields.pop("side", None)
    adopt_columns(trades, set(batch.accounts.asset))
    # Here a security is checked without its quantity, and a quantity without its security.
    named = [s for s in trades.spare() if s.header not in batch.transactions.details]
    trades.adopt("security", [s for s in named if s.content.is_isins and s.field == "security"])
    trades.adopt("quantity", [s for s in named if s.content.is_numbers and s.field == "quantity"])
    for spare in trades.spare():
        judge_payment_type(trades, spare)
    roles.fields |= {
        f: at for f, at in trades.fields.items() if f in _CHECKED and at not in roles.used()
    }
    if "settled" in roles:
        roles.statuses.append(roles.fields.pop("settled"))
    for spare in roles.spare():
        is_rule = spare.at in trades.fields.values() and spare.at != trades.fields.get("cancelled")
        if not is_rule:
            _judge_outcome(roles, spare, is_echo=spare.header in batch.transactions.details)
    if not roles.statuses and (said := next(filter(_FAILURE, roles.table.captions), None)):
        problem = f"it is headed {said[:60]!r}, so it may list what did not settle; add a status"
        roles.faults.error(roles.table.name, problem)
    rules = {at for field, at in trades.fields.items() if field not in _PRICES_AND_DATES}
    others = (spare for spare in roles.spare() if spare.at not in rules)
    return [s for s in others if s.header not in batch.transactions.details]


def judge_against_batch(roles: Roles, spare: Spare, batch: Batch, positions: Indices) -> None:
    """A column under an unknown header may still state a party, a size or a day of settlement."""
    header, content, items = spare.header, spare.content, batch.transactions
    if hints.FREE_TEXT(header) or hints.REMAINDERS(header):
        return

    def repeats(field: str) -> bool:
        own = items.arrays[field][positions]
        return not content.differs_from(Column("", objects(own), np.arange(len(own))))

    is_decided = _is_decided(roles)
    if content.is_dates and _SETTLED_ON(header):
        is_copy = np.array_equal(content.column.filled, filled(items.date[positions]))
        if not (is_decided or is_copy or content.column.filled.all()):
            roles.refuse(spare, "the rows that have no date may not have settled")
    elif content.is_numbers:
        if hints.LABEL(header) or not content.says_something or any(map(repeats, SIZES)):
            return
        if TRANSACTIONS.meaning(header, {}) and not roles.fields.keys() & _CASH:
            roles.warn(spare, "may say what was paid")
        elif is_unknown(spare) and any(h(header) for h in (hints.MONEY, hints.SIZES, _SHARE)):
            field = "settled_quantity" if hints.SIZES(header) else "settled_amount"
            roles.refuse(spare, "it may say how much settled", None if _SHARE(header) else field)
        elif is_unknown(spare):
            roles.warn(spare, "holds numbers")
    elif content.names(set(batch.accounts.party)):
        sides = {"payer", "payee"}
        if not (roles.fields.keys() >= sides or any(map(repeats, sides))):
            roles.refuse(spare, "it names other parties than the batch's payers or payees", "payer")
    elif content.varies and is_unknown(spare) and not (is_decided or content.is_dates):
        roles.warn(spare, "may say what became of each row")


def _is_decided(roles: Roles) -> bool:
    """Whether some column says which rows settled."""
    return bool(roles.statuses or roles.fields.keys() & {"settled_amount", "settled_quantity"})


def _judge_outcome(roles: Roles, spare: Spare, is_echo: bool) -> None:
    """``is_echo``: the batch has the same column, which an answer may just carry along."""
    header, content = spare.header, spare.content
    outcomes = [outcome_of(cell) for cell in content.cells if word_of(cell) not in FLAGS]
    is_status = spare.field == "settled" or hints.STATUS(header) or hints.MAYBE_STATUS(header)
    is_decided, has_gaps = _is_decided(roles), not content.column.filled.all()
    if (
        is_status
        and all(status_of(cell) == "sound" for cell in content.cells)
        and True not in outcomes
    ):
        return
    if spare.field == "settled" or (is_status and is_unknown(spare)):
        roles.statuses.append(spare.at)
    elif is_echo:
        return
    elif outcomes and None not in outcomes and not hints.KIND(header):
        if has_gaps and True not in outcomes and not is_decided:
            roles.refuse(spare, "it says that some rows did not settle, and nothing of the others")
        elif not (hints.FREE_TEXT(header) and is_decided):
            roles.statuses.append(spare.at)
    elif is_decided or not (content.says_something or content.is_flags):
        return
    elif _FAILURE(header) or (has_gaps and _REASON(header)):
        if content.says_something:
            roles.refuse(spare, "it may say that some rows did not settle, which takes a 'status'")
    elif False in outcomes or (content.is_flags and is_unknown(spare)):
        roles.refuse(spare, "it may say that some rows did not settle", "settled")
    elif content.is_numbers and (hints.REMAINDERS(header) or hints.DONE(header)):
        roles.refuse(spare, "it may say how much settled", "settled_amount")


def outcome_of(cell: Cell) -> bool | None:
    if word_of(cell) in OUTCOMES:
        return OUTCOMES[word_of(cell)]
    status = status_of(cell)
    if status is None and word_of(cell).startswith(("failed", "unsettled", "notsettled")):
        return False
    return status == "settled" if status in (*STOPS, "waiting") else None
