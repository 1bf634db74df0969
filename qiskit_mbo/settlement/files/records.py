"""Reading mapped columns as the values of fields, and these as transactions and accounts."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Set
from decimal import Decimal
from functools import cached_property, partial

import numpy as np

from qiskit_mbo._input_error import MAX_LISTED, FieldError, some
from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch import columns, exact, records
from qiskit_mbo.settlement.batch.columns import Columns, Objects, filled, given, mapped, repeated
from qiskit_mbo.settlement.batch.currencies import currency_in, minor_unit
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.records import STATUSES, Account, Transaction
from qiskit_mbo.settlement.files import cells, mapping, other_rows, words
from qiskit_mbo.settlement.files.cells import Cell, Figure, is_blank, text_of
from qiskit_mbo.settlement.files.tables import Column
from qiskit_mbo.settlement.files.words import word_of

UNREAD_DATES = "date"  # The detail that keeps dates which could not be read, and no rule needed.

_TERMS = "payer", "payee", "amount", "currency", "security", "quantity", "date"
_UNLIMITED = {"unlimited", "no limit", "inf", "infinity", "∞"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|DIV/0|NUM|NULL|SPILL|UNCALCULATED)!)")
# ASCII with a digit in it is no word for blank. With such a start it is not escaped, nor an error.
_PLAIN_NAME = r"(?!['=#])[ -/:-~]*+[0-9][ -~]*+"
# In ISO 20022 and T2S, 0001 is the highest priority and 0004 the normal one.
_ISO_PRIORITIES = {f"000{n}": records.NamedPriority(4 - n, f"000{n}") for n in (1, 2, 3, 4)}


class FieldReader:
    """Turns columns into values, ``None`` for a blank, and notes each cell that cannot be read."""

    def __init__(self, mapped: mapping.MappedTable) -> None:
        self.mapped, self.table, self.faults = mapped, mapped.table, mapped.faults
        self.unsound: Mask = np.zeros(len(self.table), dtype=bool)  # The rows that have an error.
        self.marks: dict[str, Objects] = {}  # For fields of money, the currency mark of each row.
        self._has_assumed_point = False

    def place(self, row: int, field: str) -> str:
        return self.table.place(row, next(iter(self.mapped.every(field)), None))

    def reject(self, rows: Mask, field: str, problem: str | Callable[[int], str]) -> None:
        """An error for each of these rows that has none yet."""
        for row in np.flatnonzero(rows & ~self.unsound)[: MAX_LISTED + 1].tolist():
            self.fault(row, field, problem if isinstance(problem, str) else problem(row))
        self.unsound |= rows

    def fault(self, row: int, field: str, problem: str) -> None:
        self.faults.error(self.place(row, field), problem)
        self.unsound[row] = True

    def values(self, field: str, parse: Callable[[Cell], object], absent: object = None) -> Objects:
        if field not in self.mapped:
            return repeated(absent, len(self.table))
        return self.parsed(self.mapped[field], parse)

    def parsed(self, column: Column, parse: Callable[[Cell], object]) -> Objects:
        problems = {}

        def attempt(cell: Cell) -> object:
            try:
                if isinstance(cell, str) and "#" in cell and _SPREADSHEET_ERROR.fullmatch(cell):
                    raise ValueError(f"a formula has no value ({cell}); mend it and save")
                return parse(cell)
            except ValueError as error:
                problems[cell] = str(error)
                return None

        values = self.mapped.decoded(column).map(attempt)
        if problems:
            reasons = self.mapped.decoded(column).map(problems.get)
            for row in np.flatnonzero(reasons)[: MAX_LISTED + 1].tolist():
                self.faults.error(self.table.place(row, column), reasons[row])
            self.unsound |= filled(reasons)
        return values

    def names(self, field: str) -> Objects:
        may_be_blank = field not in ("id", *words.PARTY_FIELDS)

        def name(cell: Cell) -> str | None:
            text = "" if may_be_blank and is_blank(cell) else text_of(cell)
            if not (text.isascii() or field in ("id", "after", "replaces")):
                # A name must match between files from systems that compose accents differently.
                text = unicodedata.normalize("NFC", text).strip("\u200b\u200e\u200f")
            return text.strip() or None

        if field in self.mapped and (column := self.mapped[field]).matches(_PLAIN_NAME):
            return column.rows()
        return self.values(field, name)

    def marked(self, field: str, answer: bool = True) -> Mask:
        """The rows in which any column of a field of yes and no gives this answer."""

        def flag(negate: bool, cell: Cell) -> bool | None:
            said, text = words.flag_of(field, cell), text_of(cell)[:60].lower()
            if said is None and not is_blank(cell):
                raise ValueError(f"{field} must be yes or no, not {text!r}")
            # A code such as NPAR means the same under any header.
            return not said if negate and word_of(cell) in words.FLAGS else said

        rows = np.zeros(len(self.table), dtype=bool)
        for column in self.mapped.every(field):
            rows |= self.parsed(column, partial(flag, self.mapped.rules[column].negate)) == answer
        return rows

    def numbers(self, field: str, *, signed: bool = False) -> Objects:
        values = repeated(None, len(self.table))
        for index, column in enumerate(self.mapped.every(field)):
            own = self._numbers(field, column, signed)
            values = np.where(given(values), values, own) if index else own
        return values

    def _numbers(self, field: str, column: Column, signed: bool) -> Objects:
        rule, (mark, evidence), marks = self.mapped.rules[column], self.decimal_mark, {}
        scale = -rule.scale if rule.negate else rule.scale
        header_unit = "%" if field == "percent_price" else words.split_unit(column.header)[1]
        # A column is often given one format whatever its currencies, so a named currency wins.
        trusts_formats = not self.mapped.every("currency", "asset")
        if trusts_formats and field in ("amount", "balance") and not self.mapped.options.currency:
            header_unit = header_unit or currency_in(" ".join(self.table.captions))
        is_unsigned = field == "balance" and scale > 0 and "sign" not in self.mapped
        is_plain, grouping = header_unit != "%" and scale == 1, "," if mark == "." else "."
        usual_form, decoded = cells.USUAL_NUMBERS[mark], self.mapped.decoded(column)
        is_usual = re.compile(usual_form).fullmatch

        def parse_usual(cell: Cell) -> Decimal | None:
            digits = str(cell).replace(grouping, "").replace(",", ".")
            return (Decimal(digits) or ZERO) if digits else None

        def parse(cell: Cell) -> Decimal | None:
            if not isinstance(cell, str):
                value, unit = cell if isinstance(cell, Figure) else (cell, None)
                if unit == cells.DEBIT and is_unsigned:
                    raise ValueError(f"the balance {value} is shown as a debit; give it a sign")
                unit = unit if unit == "%" or (trusts_formats and unit != cells.DEBIT) else None
            elif is_plain and is_usual(cell):
                return parse_usual(cell)
            elif cell.lower() in cells.BLANKS:
                return None
            elif cell.lower() in _UNLIMITED and field.endswith("limit"):
                return exact.UNLIMITED
            else:
                value, unit = cells.read_number(cell, mark, evidence, self.table.point_is_usual)
                if not mark and "." in cell and field in ("amount", "balance", "quantity"):
                    self._warn_of_point(cell)
            if (unit or header_unit) == "%":
                if field not in mapping.SHARE_FIELDS:
                    raise ValueError(f"{field} cannot be a percentage")
                value = value.scaleb(-2)
            elif unit:
                marks[cell] = unit
            value = value if scale == 1 else exact.tidied(value * scale)
            return exact.to_decimal(value, field, signed=signed)

        is_all_usual = is_plain and decoded.matches(usual_form)
        values = decoded.map(parse_usual) if is_all_usual else self.parsed(column, parse)
        usual = None if header_unit == "%" else header_unit
        if field in mapping.MONEY_FIELDS and (marks or usual):
            self.marks[field] = decoded.map(lambda c: None if is_blank(c) else marks.get(c, usual))
        return values

    def _warn_of_point(self, text: str) -> None:
        if not self._has_assumed_point and len(cells.numbers_in(text)) > 1:
            self._has_assumed_point = True
            self.faults.warn(
                f"{self.table.name}: the point in {text!r} is read as a decimal mark. If it "
                "separates thousands, set the decimal option (--decimal) to ','."
            )

    @cached_property
    def decimal_mark(self) -> tuple[str | None, str]:
        """The one mark of the table's numbers, if anything shows it, and what does."""

        def located() -> Iterator[tuple[Cell, int]]:
            for column in self.mapped.every(*mapping.NUMBER_FIELDS):
                rows = self.table.numbers[np.unique(column.codes, return_index=True)[1]]
                yield from zip(column.cells, rows.tolist(), strict=True)

        told = self.mapped.options.decimal
        return (told, "the decimal option says") if told else cells.decimal_mark(located())

    def date_orders(self) -> list[str]:
        told, today = self.mapped.options.date_order, self.mapped.options.day.date
        others = (cell for c in self.table.columns if c.is_dates for cell in c.sample)
        written = (cell for cell in others if not text_of(cell).isdigit())
        return [told] if told else cells.date_orders(self.mapped["date"].cells, written, today)

    def sides(self, delivers: Mask) -> tuple[Objects, Objects, Mask | None]:
        """The payers, the payees and, in a blotter, the rows in which its own account pays."""
        own, other = map(self.names, self.mapped.sides)
        if "deliverer" in self.mapped.sides:
            problem = "there is no security, so it is not known which way the cash goes; if the "
            problem += "receiver pays, say so with the column mappings payer and payee (--column)"
            self.reject(~delivers & self.mapped["payer"].filled, "deliverer", problem)
        if "payer" in self.mapped.sides:
            return own, other, None
        sides = self.mapped["side"].map(word_of)
        in_trades = mapped(words.PAYS_FOR_SECURITIES.get, sides)
        pays = filled(ways := np.where(delivers, in_trades, mapped(words.PAYS_CASH.get, sides)))
        self.reject(~filled(own), "account", "the party is missing")
        self.reject(~filled(other), "counterparty", "the party is missing")
        problem = "side must be buy or sell, or for a payment pay or receive, not {!r}"
        self.reject(~given(ways), "side", lambda row: problem.format(sides[row]))
        return np.where(pays, own, other), np.where(pays, other, own), pays

    def sizes(self, field: str, pays: Mask | None) -> Objects:
        """A blotter may give one side's figures a minus sign, which then says nothing new."""
        sizes = self.numbers(field, signed=pays is not None)
        if pays is None or not (negative := _or_zero(sizes) < 0).any():
            return sizes
        is_outflow = field != "quantity" and (negative & pays).sum() >= (negative & ~pays).sum()
        problem = f"the sign of this {field} does not fit its side, as it does in other rows"
        self.reject(filled(sizes) & (negative != (pays if is_outflow else ~pays)), field, problem)
        return mapped(lambda size: size and abs(size), sizes)

    def free(self, delivers: Mask) -> Mask:
        """The rows that are marked free of payment."""

        def is_free(cell: Cell) -> bool | None:
            return words.FREE_OF_PAYMENT.get(word_of(cell))

        parse = known(is_free, "the payment type must be DVP or FOP, not {!r}")
        free = filled(self.values("payment_type", parse)) | self.marked("free")
        if "side" in self.mapped:
            free |= self.mapped["side"].where(is_free)
        self.reject(free & ~delivers, "security", "free of payment, but with no security")
        return free | (delivers & self.marked("against_payment", False))

    def try_records(self, kind: type, values: Mapping[str, Objects], doubtful: Mask) -> None:
        """Have the record itself check the rows whose fields may not fit together."""
        for row in np.flatnonzero(doubtful & ~self.unsound).tolist():
            try:
                kind(**{field: column[row] for field, column in values.items()})
            except FieldError as error:
                self.fault(row, error.field, f"{error.field} {error.problem}")


def known(meaning: Callable[[Cell], object], problem: str) -> Callable[[Cell], object]:
    """A parser of words. One that has no meaning is an error, which ``problem`` formats."""

    def parse(cell: Cell) -> object:
        if not is_blank(cell) and meaning(cell) is None:
            raise ValueError(problem.format(text_of(cell)[:60]))
        return None if is_blank(cell) else meaning(cell)

    return parse


def _or_zero(sizes: Objects) -> Objects:
    stated = given(sizes)
    return np.where(stated, sizes, np.array(ZERO)) if stated.any() else repeated(ZERO, len(sizes))


def read_accounts(reader: FieldReader) -> tuple[Columns[Account], Mask]:
    """An account for each row, and which of them count."""

    def sign(cell: Cell) -> int | None:
        if cell != "" and word_of(cell) not in words.SIGNS:
            raise ValueError(f"a sign must be credit or debit, or long or short, not {cell!r}")
        return words.SIGNS.get(word_of(cell))

    values = {field: reader.names(field) for field in ("party", "asset", "facility")}
    values["balance"] = balance = reader.numbers("balance", signed=True)
    values |= {field: _or_zero(reader.numbers(field)) for field in ("credit_limit", "haircut")}
    values |= {field: reader.numbers(field) for field in ("exchange_factor", "pool_limit")}
    reader.reject(~given(balance), "balance", "balance is missing; write 0 for an empty account")
    if "sign" in reader.mapped:
        signs, balance = reader.values("sign", sign), _or_zero(balance)
        reader.reject((signs == 1) & (balance < 0), "sign", "the balance has the other sign")
        values["balance"] = np.where((signs == -1) & (balance > 0), -balance, balance)
    if reader.table.totals:
        other_rows.check_totals(reader.mapped, {"balance": [values["balance"], balance]})
    ruled = filled(values["facility"]) | filled(values["haircut"]) | filled(values["pool_limit"])
    reader.try_records(Account, values, ruled | ~filled(values["party"]))
    return Columns(Account, len(balance), values), ~reader.unsound


def read_transactions(
    reader: FieldReader, ids: Objects, whole_ids: Set[str], carried: Set[str], usual: str | None
) -> tuple[Columns[Transaction], Mask]:
    """A transaction for each row, and which of them count.

    Args:
        whole_ids: Ids that must not be taken for several, though they have a separator in them.
        carried: The ids that a new row may cancel without giving their terms.
        usual: The currency of rows that name none.
    """
    table, details = reader.mapped, _details(reader.mapped)
    values = {field: reader.names(field) for field in ("currency", "security", "group")}
    values["status"], values["hold"] = _statuses(reader)
    for row in np.flatnonzero(values["status"] == "cancelled").tolist():
        reader.unsound[row] |= ids[row] in carried and not reader.table.is_ours
    delivers = filled(values["security"])
    values["payer"], values["payee"], pays = reader.sides(delivers)
    amount, quantity = reader.sizes("amount", pays), reader.sizes("quantity", pays)
    if reader.table.totals:
        ways = {"amount": _signings(amount, pays), "quantity": _signings(quantity, pays)}
        other_rows.check_totals(table, ways)
    values |= {"id": ids, "amount": amount, "quantity": quantity}
    if table.every("price", "percent_price", "original_quantity"):
        amount = _cash(reader, values, usual)
    if (free := reader.free(delivers)).any():
        if (stated := free & filled(amount)).any():
            texts = mapped(exact.plain, _or_zero(amount))
            details[f"{words.SET_ASIDE}amount"] = np.where(stated, texts, "")
        amount = np.where(free, np.array(ZERO), amount)
    if "payment_type" in table:
        unpriced = table["payment_type"].filled & ~given(amount)
        reader.reject(unpriced, "amount", "it is against payment, but there is no amount")
    values |= {"amount": amount, "weight": reader.numbers("weight"), "priority": _ranks(reader)}
    for field in ("lot_size", "minimum_part"):
        values[field] = mapped(lambda size: size or None, reader.numbers(field))
    values["after"] = mapped(partial(cells.split_ids, known=whole_ids), reader.names("after"))
    values["partial"] = (reader.marked("partial") & ~reader.marked("partial", False)).astype(object)
    values["date"] = _dates(reader, details)
    if pays is not None and not (table.same_trade or "side" in table.chosen):
        _refuse_both_sides(reader, values, pays)

    has_amount = given(amount)
    lacks_size = np.where(delivers, ~given(quantity), filled(quantity) | ~has_amount)
    lacks_party = ~filled(values["payer"]) | ~filled(values["payee"])
    reader.try_records(Transaction, values, lacks_size | lacks_party)
    if unpaid := ids[filled(values["currency"]) & ~has_amount & ~reader.unsound].tolist():
        said = f"A currency but no amount is given for {some(unpaid)}: read as free delivery."
        reader.faults.warn(f"{said} An amount of 0 confirms that.")
    values["amount"], values["quantity"] = _or_zero(amount), _or_zero(quantity)
    repeats = _join_instructions(reader, values) if table.same_trade else False
    return Columns(Transaction, len(ids), values, details), ~(reader.unsound | repeats)


def _details(table: mapping.MappedTable) -> dict[str, Objects]:
    """The columns that are carried along: the ignored ones, and statuses in the file's words."""
    return {
        text_of(column.header): column.map(text_of)
        for column in table.table.columns
        if column.header and table.field_of(column) in (mapping.IGNORE, "status", "replaces")
        if cells.folded(column.header) != cells.folded(words.REASON_COLUMN)
        if not (column.header == "status" and set(column.cells) <= {"", *STATUSES})
    }


def _statuses(reader: FieldReader) -> tuple[Objects, Objects]:
    """Each row's status and hold, from all the columns that speak of them."""
    table, name = reader.mapped, reader.table.name
    status = known(words.status_of, "the status {!r} is not known")
    marked = {
        "hold": reader.marked("hold") | reader.marked("released", False),
        "unmatched": reader.marked("matched", False),
        "settled": np.zeros(len(reader.table), dtype=bool),
        "cancelled": reader.marked("cancelled"),
    }
    for said in (reader.parsed(column, status) for column in table.every("status")):
        marked = {stop: rows | (said == stop) for stop, rows in marked.items()}
    if "matched" in table and table["matched"].sample:
        stopped = np.any(list(marked.values()), axis=0)
        problem = "it is blank, so it is not known whether the row is matched; write yes or no"
        reader.reject(~table["matched"].filled & ~stopped, "matched", problem)
    if settled := marked["settled"].sum():
        if settled == len(reader.table) and "status" not in table.chosen:
            cure = f'pass over the status with --ignore-column "{table["status"].label}"'
            problem = f"every row is marked as settled already. To settle them afresh, {cure}"
            reader.faults.error(name, problem)
        left_out = f"{name}: rows marked as settled already are left out ({settled:,})"
        reader.faults.warn(f"{left_out}, and the balances are taken to include them.")
    statuses = repeated(None, len(reader.table))
    for stop in (stop for stop in STATUSES if marked[stop].any()):
        statuses = np.where(marked[stop], np.array(stop, dtype=object), statuses)
    return statuses, marked["hold"].astype(object)


def _signings(sizes: Objects, pays: Mask | None) -> list[Objects]:
    sizes, zero = _or_zero(sizes), np.array(ZERO)
    ways = [] if pays is None else [(pays, -sizes), (pays, zero), (~pays, zero)]
    return [sizes, *(np.where(rows, other, sizes) for rows, other in ways)]


def _cash(reader: FieldReader, values: Mapping[str, Objects], usual: str | None) -> Objects:
    """The amount for the quantity: pro rata, or price × quantity and any accrued interest."""
    amounts, quantities = values["amount"].copy(), values["quantity"]
    per_unit, per_hundred = reader.numbers("price"), reader.numbers("percent_price")
    prices = np.where(given(per_unit), per_unit, per_hundred)
    accrued, wholes = (reader.numbers(f, signed=True) for f in ("accrued", "original_quantity"))
    worked_out = given(quantities) & np.where(given(amounts), filled(wholes), given(prices))
    for row in np.flatnonzero(worked_out).tolist():
        if (amount := amounts[row]) is None:
            cash = prices[row] * quantities[row] + (accrued[row] or ZERO)
        else:
            cash = exact.quotient(amount * quantities[row], abs(wholes[row]), exact.MAX_DECIMALS)
        try:
            unit = minor_unit(values["currency"][row] or usual)
            amounts[row] = exact.to_decimal(exact.half_up(cash, unit), "amount")
        except FieldError as error:
            reader.fault(row, "price", str(error))
    return amounts


def _ranks(reader: FieldReader) -> Objects:
    """The priorities. A warning says which way codes such as 0001 run, unless the user has."""
    texts = reader.mapped["priority"].texts if "priority" in reader.mapped else []
    padded, named = [text for text in texts if re.fullmatch("00[0-9]{2}", text)], words.PRIORITIES
    if padded and not reader.mapped.options.day.highest_priority:
        are_codes = all(text in _ISO_PRIORITIES or not text.isdigit() for text in texts)
        named = named | _ISO_PRIORITIES if are_codes else named
        said = "ISO 20022 codes, and 0001 is" if are_codes else "numbers, and the largest is"
        reader.faults.warn(
            f"{reader.table.name}: priorities such as {padded[0]!r} are read as {said} the "
            "highest. Settle that with --highest-priority smallest or largest."
        )

    def priority(cell: Cell) -> int:
        if is_blank(cell) or word_of(cell) in named:
            return named.get(word_of(cell), records.BLANK_PRIORITY)
        if whole := re.fullmatch(r"([-+]?[0-9]{1,18})([.,]0{1,2})?", text := text_of(cell).lower()):
            return int(whole[1])
        kinds = "a whole number, low, normal, high or urgent"
        raise ValueError(f"priority must be {kinds}, not {text[:60]!r}")

    return reader.values("priority", priority, records.BLANK_PRIORITY)


def _dates(reader: FieldReader, details: dict[str, Objects]) -> Objects:
    """A date that cannot be read is a fault only if a rule needs it."""
    parse = partial(cells.read_date, orders=reader.date_orders() if "date" in reader.mapped else [])
    if "date" not in reader.mapped or reader.mapped.options.day.uses_dates:
        return reader.values("date", parse)
    try:
        return (column := reader.mapped["date"]).map(parse)
    except ValueError:
        details[UNREAD_DATES] = column.map(text_of)
    if len(column.texts) > 1:
        reader.faults.warn(
            f"{reader.table.name}: the dates differ ({column}), and all count as due. Give the "
            "business date (--date) to leave later ones for their day."
        )
    return repeated(None, len(reader.table))


def _refuse_both_sides(reader: FieldReader, values: Mapping[str, Objects], pays: Mask) -> None:
    """A blotter of several accounts may have each trade twice, once as each party sees it."""
    live = ~reader.unsound & (values["status"] != "cancelled")

    def terms(rows: Mask) -> Iterator[tuple[object, ...]]:
        return zip(*(values[field][rows] for field in _TERMS), strict=True)

    bought = dict(zip(terms(live & pays), reader.table.numbers[live & pays], strict=True))
    for trade, row in zip(terms(live & ~pays), np.flatnonzero(live & ~pays).tolist(), strict=True):
        if trade in bought:
            problem = (
                f"this looks like the other side of row {bought[trade]}, and would settle that "
                "trade twice. Give their key as same_trade in a mapping or, if these are two "
                f'trades, say so with --column "side={reader.mapped["side"].label}"'
            )
            reader.fault(row, "side", problem)


def _join_instructions(reader: FieldReader, values: dict[str, Objects]) -> Mask:
    """The later instructions of each trade. What stops any of them stops the first."""
    repeats, numbers = np.zeros(len(reader.table), dtype=bool), reader.table.numbers
    values |= {field: values[field].copy() for field in ("status", "hold", "partial")}
    keys, status = reader.mapped.same_trade, values["status"]
    keyed = np.flatnonzero(np.all([key.filled for key in keys], axis=0) & ~reader.unsound)
    trades = list(zip(*(key.map(text_of)[keyed] for key in keys), strict=True))
    for at in columns.grouped(trades).values():
        rows = [row for row in keyed[at].tolist() if status[row] != "cancelled"]
        if len(rows) == 1 < len(at):
            status[rows[0]] = status[rows[0]] or "unmatched"
        for row in rows[1:]:
            if other := [field for field in _TERMS if values[field][row] != values[field][rows[0]]]:
                problem = f"it is one trade with row {numbers[rows[0]]}, but has another {other[0]}"
                reader.fault(row, other[0], problem)
            status[rows[0]] = status[rows[0]] or status[row]
            values["hold"][rows[0]] |= values["hold"][row]
            values["partial"][rows[0]] &= values["partial"][row]
            repeats[row] = True
    if repeats.any():
        reader.table.skipped["a trade's other instruction"] = numbers[repeats].tolist()
    return repeats
