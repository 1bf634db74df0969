"""From judged columns to transactions and accounts."""

from collections.abc import Container, Iterator, Mapping

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.columns import (
    Columns,
    Objects,
    Record,
    filled,
    given,
    mapped,
    objects,
    repeated,
)
from qiskit_mbo.settlement.batch.currencies import minor_unit
from qiskit_mbo.settlement.batch.exact import ZERO, FieldError, half_up, plain, to_decimal
from qiskit_mbo.settlement.batch.faults import some
from qiskit_mbo.settlement.batch.records import STATUSES, Account, Transaction
from qiskit_mbo.settlement.files.cells.text import (
    Cell,
    NotationError,
    folded,
    is_blank,
    split_ids,
    text_of,
)
from qiskit_mbo.settlement.files.cells.words import (
    AGAINST_PAYMENT,
    PAYS_CASH,
    PAYS_FOR_SECURITIES,
    SIGNS,
    status_of,
    word_of,
)
from qiskit_mbo.settlement.files.columns.fields import FieldReader
from qiskit_mbo.settlement.files.columns.roles import Roles
from qiskit_mbo.settlement.files.columns.vocabularies import REASON_COLUMN, SET_ASIDE
from qiskit_mbo.settlement.files.other_rows import ControlTotal, check_totals

UNREAD_DATES = "date"
"""The detail that keeps dates which no rule needed and which could not be read."""


def read_transactions(
    reader: FieldReader,
    ids: Objects,
    known: Container[str],
    totals: list[ControlTotal],
    currency: str | None,
) -> Columns[Transaction]:
    """The sound rows. ``known`` has ids of the batch; ``currency`` serves where none is named."""
    roles, details = reader.roles, _details(reader.roles)
    values = {field: reader.names(field) for field in ("currency", "security", "group")}
    delivers = filled(values["security"])
    values["payer"], values["payee"], pays = read_sides(reader, delivers)
    amount, quantity = (read_sizes(reader, field, pays) for field in ("amount", "quantity"))
    sizes = {"amount": amount, "quantity": quantity}
    check_totals(roles, totals, {field: _signings(sizes[field], pays) for field in sizes})
    amount = _with_prices(reader, amount, quantity, values["currency"], currency)
    if (free := read_free(reader, delivers)).any():
        if (stated := free & filled(amount)).any():
            details[f"{SET_ASIDE}amount"] = objects(
                plain(a) if s else "" for a, s in zip(amount, stated, strict=True)
            )
        amount = np.where(free, np.array(ZERO), amount)
    if "payment_type" in roles:
        unpriced = roles["payment_type"].filled & ~given(amount)
        reader.reject(unpriced, "amount", "it is against payment, but there is no amount")
    values |= {"id": ids, "amount": amount, "quantity": quantity}
    values["weight"], values["priority"] = reader.numbers("weight"), reader.priorities()
    for field in ("lot_size", "minimum_part"):
        values[field] = mapped(lambda size: size or None, reader.numbers(field))
    values["after"] = mapped(lambda t: split_ids(t, known) if t else (), reader.names("after"))
    values["partial"] = mapped(bool, reader.flags("partial"))
    values["status"], values["hold"] = _statuses(reader)
    values["date"] = _dates(reader, details)
    if pays is not None and not roles.is_chosen("side"):
        _refuse_both_sides(reader, values, pays)

    has_amount, has_quantity = given(amount), given(quantity)
    lacks_size = np.where(delivers, ~has_quantity, filled(quantity) | ~has_amount)
    lacks_party = ~filled(values["payer"]) | ~filled(values["payee"])
    _try_records(reader, Transaction, values, lacks_size | lacks_party)
    if unpaid := ids[filled(values["currency"]) & ~has_amount & ~reader.unsound].tolist():
        roles.faults.warn(
            f"A currency but no amount is given for {some(unpaid)}: read as free delivery. "
            "An amount of 0 confirms that."
        )
    values["amount"], values["quantity"] = _or_zero(amount), _or_zero(quantity)
    return _sound(reader, Columns(Transaction, len(ids), values, details))


def read_accounts(reader: FieldReader, totals: list[ControlTotal]) -> Columns[Account]:
    """The sound rows."""
    values = {field: reader.names(field) for field in ("party", "asset", "facility")}
    values["balance"] = balance = reader.numbers("balance", signed=True)
    for field in ("credit_limit", "exchange_factor", "pool_limit", "haircut"):
        values[field] = reader.numbers(field)
    for field in ("credit_limit", "haircut"):
        values[field] = _or_zero(values[field])
    reader.reject(~given(balance), "balance", "balance is missing; write 0 for an empty account")
    if "sign" in reader.roles:
        signs, balance = reader.values("sign", _sign), _or_zero(balance)
        reader.reject((signs == 1) & (balance < 0), "sign", "the balance has the other sign")
        values["balance"] = np.where((signs == -1) & (balance > 0), -balance, balance)
    check_totals(reader.roles, totals, {"balance": [values["balance"], balance]})
    ruled = filled(values["facility"]) | filled(values["haircut"]) | filled(values["pool_limit"])
    _try_records(reader, Account, values, ruled | ~filled(values["party"]))
    return _sound(reader, Columns(Account, len(balance), values))


def read_sides(reader: FieldReader, delivers: Mask) -> tuple[Objects, Objects, Mask | None]:
    """The payers, the payees and, in a blotter, the rows in which its own account pays."""
    roles = reader.roles
    if "side" not in roles:
        if "deliverer" not in roles or "payee" in roles:
            return reader.names("payer"), reader.names("payee"), None
        problem = "there is no security, so it is not known which way the cash goes; if the "
        problem += "receiver pays, say so with the column mappings payer and payee (--column)"
        reader.reject(~delivers & roles["payer"].filled, "deliverer", problem)
        return reader.names("payer"), reader.names("deliverer"), None
    words = roles["side"].map(word_of)
    ways = np.where(delivers, *(mapped(w.get, words) for w in (PAYS_FOR_SECURITIES, PAYS_CASH)))
    own, other, pays = reader.names("account"), reader.names("counterparty"), filled(ways)
    for field, names in (("account", own), ("counterparty", other)):
        reader.reject(~filled(names), field, "the party is missing")
    problem = "side must be buy or sell, or for a payment pay or receive, not {!r}"
    reader.reject(
        ~given(ways), "side", lambda row: problem.format(text_of(roles["side"][row])[:60])
    )
    return np.where(pays, own, other), np.where(pays, other, own), pays


def read_sizes(reader: FieldReader, field: str, pays: Mask | None) -> Objects:
    """A blotter may give one side's figures a minus sign, which then says nothing new."""
    sizes = reader.numbers(field, signed=pays is not None)
    if pays is None or not (negative := _or_zero(sizes) < 0).any():
        return sizes
    signed = ~pays
    if field != "quantity" and (negative & pays).sum() >= (negative & ~pays).sum():
        signed = pays
    problem = f"the sign of this {field} does not fit its side, as it does in other rows"
    reader.reject(filled(sizes) & (negative != signed), field, problem)
    return mapped(lambda size: size and abs(size), sizes)


def read_free(reader: FieldReader, delivers: Mask) -> Mask:
    """The rows that are marked free of payment."""

    def is_free(cell: Cell) -> bool:
        if not is_blank(cell) and word_of(cell) not in AGAINST_PAYMENT:
            raise NotationError(f"the payment type must be DVP or FOP, not {text_of(cell)[:60]!r}")
        return AGAINST_PAYMENT.get(word_of(cell)) is False

    free = filled(reader.values("payment_type", is_free)) | filled(reader.flags("free"))
    if "side" in reader.roles:
        free |= reader.roles["side"].where(lambda cell: AGAINST_PAYMENT.get(word_of(cell)) is False)
    reader.reject(free & ~delivers, "security", "free of payment, but with no security")
    return free | (delivers & np.equal(reader.flags("against_payment"), False))


def _refuse_both_sides(reader: FieldReader, values: Mapping[str, Objects], pays: Mask) -> None:
    """A blotter of several accounts may have each trade twice, once as each party sees it."""
    fields = "payer", "payee", "amount", "currency", "security", "quantity", "date"
    live = ~reader.unsound & (values["status"] != "cancelled")

    def trades(rows: Mask) -> Iterator[tuple[tuple[object, ...], int]]:
        keys = zip(*(values[field][rows] for field in fields), strict=True)
        return zip(keys, np.flatnonzero(rows).tolist(), strict=True)

    bought = dict(trades(live & pays))
    twins = {row: bought[key] for key, row in trades(live & ~pays) if key in bought}
    roles = reader.roles
    reader.reject(
        np.isin(np.arange(len(pays)), list(twins)),
        "side",
        lambda row: (
            f"this looks like the other side of row {roles.table.numbers[twins[row]]}, and would "
            "settle that trade twice. Keep one side of each trade or, if these are two trades, say "
            f'so with --column "side={roles["side"].header}"'
        ),
    )


def _signings(sizes: Objects, pays: Mask | None) -> list[Objects]:
    if pays is None:
        return [sizes]
    sizes, zero = _or_zero(sizes), np.array(ZERO)
    return [
        sizes,
        np.where(pays, -sizes, sizes),
        *(np.where(way, sizes, zero) for way in (pays, ~pays)),
    ]


def _with_prices(
    reader: FieldReader,
    amounts: Objects,
    quantities: Objects,
    currencies: Objects,
    usual: str | None,
) -> Objects:
    """Where no amount is given: price × quantity and any accrued interest, in minor units."""
    if not reader.roles.fields.keys() & {"price", "percent_price"}:
        return amounts
    per_unit, per_hundred = reader.numbers("price"), reader.numbers("percent_price")
    prices, amounts = np.where(given(per_unit), per_unit, per_hundred), amounts.copy()
    accrued = reader.numbers("accrued", signed=True)
    for row in np.flatnonzero(~given(amounts) & given(prices) & given(quantities)).tolist():
        cash = prices[row] * quantities[row] + (accrued[row] or ZERO)
        try:
            cash = half_up(cash, minor_unit(currencies[row] or usual))
            amounts[row] = to_decimal(cash, "amount")
        except FieldError as error:
            reader.fault(row, "price", error)
    return amounts


def _statuses(reader: FieldReader) -> tuple[Objects, Objects]:
    """Each row's status and hold, from all the columns that speak of them."""

    def status(cell: Cell) -> str | None:
        if not (found := status_of(cell)) and not is_blank(cell):
            raise NotationError(f"the status {text_of(cell)[:60]!r} is not known")
        return found

    roles = reader.roles
    said = [reader.values("status", status, at) for at in roles.statuses]
    said += [reader.values("status", status)] if "status" in roles else []
    marked = {
        "hold": filled(reader.flags("hold")) | np.equal(reader.flags("released"), False),
        "unmatched": np.equal(reader.flags("matched"), False),
        "settled": np.zeros(len(roles.table), dtype=bool),
        "cancelled": filled(reader.flags("cancelled")),
    }
    for words in said:
        for name in marked:
            marked[name] |= words == name
    if roles.has_values("matched"):
        stopped = np.any(list(marked.values()), axis=0)
        problem = "it is blank, so it is not known whether the row is matched; write yes or no"
        reader.reject(~roles["matched"].filled & ~stopped, "matched", problem)
    if marked["settled"].any():
        if marked["settled"].all() and "status" not in roles:
            roles.faults.error(
                roles.table.name,
                "every row is marked as settled already. To settle them afresh, pass over the "
                f'status with --ignore-column "{roles.label(roles.statuses[0])}"',
            )
        roles.faults.warn(
            f"{roles.table.name}: rows marked as settled already are left out "
            f"({marked['settled'].sum():,}), and the balances are taken to include them."
        )
    statuses = repeated(None, len(roles.table))
    for name in STATUSES:
        if marked[name].any():
            statuses = np.where(marked[name], np.array(name, dtype=object), statuses)
    return statuses, marked["hold"].astype(object)


def _dates(reader: FieldReader, details: dict[str, Objects]) -> Objects:
    """A date that cannot be read is a fault only if a rule needs it."""
    roles = reader.roles
    if "date" not in roles or roles.options.day.uses_dates:
        return reader.dates()
    try:
        return roles["date"].map(lambda c: None if is_blank(c) else reader.date_reader.read(c))
    except NotationError:
        details[UNREAD_DATES] = roles["date"].map(text_of)
    if len(roles.content("date").texts) > 1:
        roles.faults.warn(
            f"{roles.table.name}: the dates differ ({roles.content('date')}), and all count as "
            "due. Give the business date (--date) to leave later ones for their day."
        )
    return repeated(None, len(roles.table))


def _details(roles: Roles) -> dict[str, Objects]:
    """The columns that are carried along: the ignored ones, and statuses in the file's words."""
    return {
        text_of(column.header): column.map(text_of)
        for at, column in enumerate(roles.table.columns)
        if column.header and at not in roles.fields.values()
        if folded(column.header) != folded(REASON_COLUMN)
        if not (column.header == "status" and set(column.cells) <= {"", *STATUSES})
    }


def _sign(cell: Cell) -> int | None:
    if cell != "" and word_of(cell) not in SIGNS:
        raise NotationError(f"a sign must be credit or debit, or long or short, not {cell!r}")
    return SIGNS.get(word_of(cell))


def _or_zero(sizes: Objects) -> Objects:
    known = given(sizes)
    return np.where(known, sizes, np.array(ZERO)) if known.any() else repeated(ZERO, len(sizes))


def _try_records(
    reader: FieldReader, kind: type[Record], values: Mapping[str, Objects], doubtful: Mask
) -> None:
    """Have the record itself check the rows whose fields may not fit together."""
    for row in np.flatnonzero(doubtful & ~reader.unsound).tolist():
        try:
            kind(**{field: column[row] for field, column in values.items()})
        except FieldError as error:
            reader.fault(row, error.field, error)


def _sound(reader: FieldReader, records: Columns[Record]) -> Columns[Record]:
    return records.take(np.flatnonzero(~reader.unsound)) if reader.unsound.any() else records
