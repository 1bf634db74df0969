"""From mapped columns to transactions and accounts."""

from collections.abc import Container, Iterator, Mapping

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch import exact
from qiskit_mbo.settlement.batch.columns import (
    Columns,
    Objects,
    filled,
    given,
    grouped,
    mapped,
    repeated,
)
from qiskit_mbo.settlement.batch.currencies import minor_unit
from qiskit_mbo.settlement.batch.exact import ZERO, FieldError
from qiskit_mbo.settlement.batch.faults import some
from qiskit_mbo.settlement.batch.records import STATUSES, Account, Transaction
from qiskit_mbo.settlement.files import cells, words
from qiskit_mbo.settlement.files.cells import Cell, NotationError, is_blank, text_of
from qiskit_mbo.settlement.files.fields import FieldReader
from qiskit_mbo.settlement.files.mapping import IGNORE
from qiskit_mbo.settlement.files.other_rows import ControlTotal, check_totals
from qiskit_mbo.settlement.files.words import AGAINST_PAYMENT, REASON_COLUMN, SET_ASIDE, word_of

UNREAD_DATES = "date"
"""The detail that keeps dates which no rule needed and which could not be read."""

_TERMS = "payer", "payee", "amount", "currency", "security", "quantity", "date"


def read_transactions(
    reader: FieldReader,
    totals: list[ControlTotal],
    ids: Objects,
    known: Container[str],
    carried: Container[str],
    currency: str | None,
) -> tuple[Columns[Transaction], Mask]:
    """A transaction for each row, and which of them count.

    Args:
        known: Ids of the batch.
        carried: The ids that a row may cancel without giving their terms.
        currency: That of rows that name none.
    """
    table, details = reader.mapped, _details(reader)
    values = {field: reader.names(field) for field in ("currency", "security", "group")}
    values["status"], values["hold"] = _statuses(reader)
    for row in np.flatnonzero(values["status"] == "cancelled").tolist():
        reader.unsound[row] |= ids[row] in carried
    delivers = filled(values["security"])
    values["payer"], values["payee"], pays = read_sides(reader, delivers)
    amount, quantity = (read_sizes(reader, field, pays) for field in ("amount", "quantity"))
    if totals:
        ways = {"amount": _signings(amount, pays), "quantity": _signings(quantity, pays)}
        check_totals(table, totals, ways)
    amount = _cash(reader, amount, quantity, values["currency"], currency)
    if (free := read_free(reader, delivers)).any():
        if (stated := free & filled(amount)).any():
            details[f"{SET_ASIDE}amount"] = np.where(
                stated, mapped(exact.plain, _or_zero(amount)), ""
            )
        amount = np.where(free, np.array(ZERO), amount)
    if "payment_type" in table:
        unpriced = table["payment_type"].filled & ~given(amount)
        reader.reject(unpriced, "amount", "it is against payment, but there is no amount")
    values |= {"id": ids, "amount": amount, "quantity": quantity}
    values["weight"], values["priority"] = reader.numbers("weight"), reader.priorities()
    for field in ("lot_size", "minimum_part"):
        values[field] = mapped(lambda size: size or None, reader.numbers(field))
    values["after"] = mapped(
        lambda t: cells.split_ids(t, known) if t else (), reader.names("after")
    )
    values["partial"] = (reader.marked("partial") & ~reader.marked("partial", False)).astype(object)
    values["date"] = _dates(reader, details)
    if pays is not None and not (table.same_trade or "side" in table.chosen):
        _refuse_both_sides(reader, values, pays)

    has_amount = given(amount)
    lacks_size = np.where(delivers, ~given(quantity), filled(quantity) | ~has_amount)
    lacks_party = ~filled(values["payer"]) | ~filled(values["payee"])
    _try_records(reader, Transaction, values, lacks_size | lacks_party)
    if unpaid := ids[filled(values["currency"]) & ~has_amount & ~reader.unsound].tolist():
        reader.faults.warn(
            f"A currency but no amount is given for {some(unpaid)}: read as free delivery. "
            "An amount of 0 confirms that."
        )
    values["amount"], values["quantity"] = _or_zero(amount), _or_zero(quantity)
    repeats = _join_instructions(reader, values)
    return Columns(Transaction, len(ids), values, details), ~(reader.unsound | repeats)


def read_accounts(reader: FieldReader, totals: list[ControlTotal]) -> tuple[Columns[Account], Mask]:
    """An account for each row, and which of them count."""
    values = {field: reader.names(field) for field in ("party", "asset", "facility")}
    values["balance"] = balance = reader.numbers("balance", signed=True)
    for field in ("credit_limit", "exchange_factor", "pool_limit", "haircut"):
        values[field] = reader.numbers(field)
    for field in ("credit_limit", "haircut"):
        values[field] = _or_zero(values[field])
    reader.reject(~given(balance), "balance", "balance is missing; write 0 for an empty account")
    if "sign" in reader.mapped:
        signs, balance = reader.values("sign", _sign), _or_zero(balance)
        reader.reject((signs == 1) & (balance < 0), "sign", "the balance has the other sign")
        values["balance"] = np.where((signs == -1) & (balance > 0), -balance, balance)
    check_totals(reader.mapped, totals, {"balance": [values["balance"], balance]})
    ruled = filled(values["facility"]) | filled(values["haircut"]) | filled(values["pool_limit"])
    _try_records(reader, Account, values, ruled | ~filled(values["party"]))
    return Columns(Account, len(balance), values), ~reader.unsound


def read_sides(reader: FieldReader, delivers: Mask) -> tuple[Objects, Objects, Mask | None]:
    """The payers, the payees and, in a blotter, the rows in which its own account pays."""
    table = reader.mapped
    own, other = map(reader.names, table.sides)
    if "deliverer" in table.sides:
        problem = "there is no security, so it is not known which way the cash goes; if the "
        problem += "receiver pays, say so with the column mappings payer and payee (--column)"
        reader.reject(~delivers & table["payer"].filled, "deliverer", problem)
    if "payer" in table.sides:
        return own, other, None
    sides, lexicons = table["side"].map(word_of), (words.PAYS_FOR_SECURITIES, words.PAYS_CASH)
    pays = filled(ways := np.where(delivers, *(mapped(known.get, sides) for known in lexicons)))
    for field, names in (("account", own), ("counterparty", other)):
        reader.reject(~filled(names), field, "the party is missing")
    problem = "side must be buy or sell, or for a payment pay or receive, not {!r}"
    reader.reject(~given(ways), "side", lambda row: problem.format(sides[row]))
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

    free = filled(reader.values("payment_type", is_free)) | reader.marked("free")
    if "side" in reader.mapped:
        free |= reader.mapped["side"].where(lambda c: AGAINST_PAYMENT.get(word_of(c)) is False)
    reader.reject(free & ~delivers, "security", "free of payment, but with no security")
    return free | (delivers & reader.marked("against_payment", False))


def _refuse_both_sides(reader: FieldReader, values: Mapping[str, Objects], pays: Mask) -> None:
    """A blotter of several accounts may have each trade twice, once as each party sees it."""
    live = ~reader.unsound & (values["status"] != "cancelled")

    def trades(rows: Mask) -> Iterator[tuple[tuple[object, ...], int]]:
        keys = zip(*(values[field][rows] for field in _TERMS), strict=True)
        return zip(keys, np.flatnonzero(rows).tolist(), strict=True)

    bought = dict(trades(live & pays))
    for key, row in trades(live & ~pays):
        if key in bought:
            problem = (
                f"this looks like the other side of row {reader.table.numbers[bought[key]]}, and "
                "would settle that trade twice. Give their key as same_trade in a mapping or, if "
                f'these are two trades, say so with --column "side={reader.mapped["side"].label}"'
            )
            reader.fault(row, "side", problem)


def _join_instructions(reader: FieldReader, values: dict[str, Objects]) -> Mask:
    """The later instructions of each trade. What stops any of them stops the first."""
    repeats, numbers = np.zeros(len(reader.table), dtype=bool), reader.table.numbers
    if not (keys := reader.mapped.same_trade):
        return repeats
    values |= {field: values[field].copy() for field in ("status", "hold", "partial")}
    keyed = np.flatnonzero(np.all([key.filled for key in keys], axis=0) & ~reader.unsound)
    for at in grouped([*zip(*(key.map(text_of)[keyed] for key in keys), strict=True)]).values():
        rows = [row for row in keyed[at].tolist() if values["status"][row] != "cancelled"]
        if len(rows) == 1 < len(at):
            values["status"][rows[0]] = values["status"][rows[0]] or "unmatched"
        for row in rows[1:]:
            if other := [field for field in _TERMS if values[field][row] != values[field][rows[0]]]:
                problem = f"it is one trade with row {numbers[rows[0]]}, but has another {other[0]}"
                reader.fault(row, other[0], problem)
            for field in ("status", "hold"):
                values[field][rows[0]] = values[field][rows[0]] or values[field][row]
            values["partial"][rows[0]] &= values["partial"][row]
            repeats[row] = True
    if repeats.any():
        reader.table.skipped["a trade's other instruction"] = numbers[repeats].tolist()
    return repeats


def _signings(sizes: Objects, pays: Mask | None) -> list[Objects]:
    sizes, zero = _or_zero(sizes), np.array(ZERO)
    ways = [] if pays is None else [(pays, -sizes), (pays, zero), (~pays, zero)]
    return [sizes, *(np.where(rows, other, sizes) for rows, other in ways)]


def _cash(
    reader: FieldReader,
    amounts: Objects,
    quantities: Objects,
    currencies: Objects,
    usual: str | None,
) -> Objects:
    """The amount for the quantity: pro rata, or price × quantity and any accrued interest."""
    if not reader.mapped.every("price", "percent_price", "original_quantity"):
        return amounts
    per_unit, per_hundred = reader.numbers("price"), reader.numbers("percent_price")
    prices, amounts = np.where(given(per_unit), per_unit, per_hundred), amounts.copy()
    accrued, wholes = (reader.numbers(f, signed=True) for f in ("accrued", "original_quantity"))
    worked_out = given(quantities) & np.where(given(amounts), filled(wholes), given(prices))
    for row in np.flatnonzero(worked_out).tolist():
        if amounts[row] is None:
            cash = prices[row] * quantities[row] + (accrued[row] or ZERO)
        else:
            cash = exact.quotient(
                amounts[row] * quantities[row], abs(wholes[row]), exact.MAX_DECIMALS
            )
        try:
            amounts[row] = exact.to_decimal(
                exact.half_up(cash, minor_unit(currencies[row] or usual)), "amount"
            )
        except FieldError as error:
            reader.fault(row, "price", str(error))
    return amounts


def _statuses(reader: FieldReader) -> tuple[Objects, Objects]:
    """Each row's status and hold, from all the columns that speak of them."""

    def status(cell: Cell) -> str | None:
        if not (found := words.status_of(cell)) and not is_blank(cell):
            raise NotationError(f"the status {text_of(cell)[:60]!r} is not known")
        return found

    table = reader.mapped
    marked = {
        "hold": reader.marked("hold") | reader.marked("released", False),
        "unmatched": reader.marked("matched", False),
        "settled": np.zeros(len(reader.table), dtype=bool),
        "cancelled": reader.marked("cancelled"),
    }
    for column in table.every("status"):
        said = reader.parsed(table.decoded(column), status)
        marked = {name: rows | (said == name) for name, rows in marked.items()}
    if "matched" in table and table["matched"].sample:
        stopped = np.any(list(marked.values()), axis=0)
        problem = "it is blank, so it is not known whether the row is matched; write yes or no"
        reader.reject(~table["matched"].filled & ~stopped, "matched", problem)
    if marked["settled"].any():
        if marked["settled"].all() and "status" not in table.chosen:
            reader.faults.error(
                reader.table.name,
                "every row is marked as settled already. To settle them afresh, pass over the "
                f'status with --ignore-column "{table["status"].label}"',
            )
        reader.faults.warn(
            f"{reader.table.name}: rows marked as settled already are left out "
            f"({marked['settled'].sum():,}), and the balances are taken to include them."
        )
    statuses = repeated(None, len(reader.table))
    for name in STATUSES:
        if marked[name].any():
            statuses = np.where(marked[name], np.array(name, dtype=object), statuses)
    return statuses, marked["hold"].astype(object)


def _dates(reader: FieldReader, details: dict[str, Objects]) -> Objects:
    """A date that cannot be read is a fault only if a rule needs it."""

    def parse(cell: Cell) -> object:
        return None if is_blank(cell) else reader.date_reader.read(cell)

    if "date" not in reader.mapped or reader.mapped.options.day.uses_dates:
        return reader.values("date", parse)
    try:
        return (column := reader.mapped["date"]).map(parse)
    except NotationError:
        details[UNREAD_DATES] = column.map(text_of)
    if len(column.texts) > 1:
        reader.faults.warn(
            f"{reader.table.name}: the dates differ ({column}), and all count as due. Give the "
            "business date (--date) to leave later ones for their day."
        )
    return repeated(None, len(reader.table))


def _details(reader: FieldReader) -> dict[str, Objects]:
    """The columns that are carried along: the ignored ones, and statuses in the file's words."""
    return {
        text_of(column.header): column.map(text_of)
        for column in reader.table.columns
        if column.header and reader.mapped.field_of(column) in (IGNORE, "status", "replaces")
        if cells.folded(column.header) != cells.folded(REASON_COLUMN)
        if not (column.header == "status" and set(column.cells) <= {"", *STATUSES})
    }


def _sign(cell: Cell) -> int | None:
    if cell != "" and word_of(cell) not in words.SIGNS:
        raise NotationError(f"a sign must be credit or debit, or long or short, not {cell!r}")
    return words.SIGNS.get(word_of(cell))


def _or_zero(sizes: Objects) -> Objects:
    known = given(sizes)
    return np.where(known, sizes, np.array(ZERO)) if known.any() else repeated(ZERO, len(sizes))


def _try_records(
    reader: FieldReader,
    kind: type[Transaction | Account],
    values: Mapping[str, Objects],
    doubtful: Mask,
) -> None:
    """Have the record itself check the rows whose fields may not fit together."""
    for row in np.flatnonzero(doubtful & ~reader.unsound).tolist():
        try:
            kind(**{field: column[row] for field, column in values.items()})
        except FieldError as error:
            reader.fault(row, error.field, f"{error.field} {error.problem}")
