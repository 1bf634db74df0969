"""Reading an answer, as ids, parts, a table or a report, and checking all that it states."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from itertools import count, repeat
from os import PathLike
from pathlib import Path

import numpy as np

from qiskit_mbo._input_error import MAX_LISTED, Faults, FieldError, InputError, some
from qiskit_mbo._types import FilePath, Indices, Mask
from qiskit_mbo.settlement.audit import audit
from qiskit_mbo.settlement.batch import currencies, exact
from qiskit_mbo.settlement.batch.batch import UNNAMED_CURRENCY, Answer, Batch, Reading
from qiskit_mbo.settlement.batch.columns import Objects, filled, given, grouped, mapped, total
from qiskit_mbo.settlement.batch.exact import ZERO, Number
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import Part, Transaction
from qiskit_mbo.settlement.files import other_rows, reading, records, sources, words
from qiskit_mbo.settlement.files.cells import numbers_in, text_of
from qiskit_mbo.settlement.files.guessing import HARMLESS, Doubt, Guess, is_unknown, remark
from qiskit_mbo.settlement.files.guessing_transactions import TransactionGuess
from qiskit_mbo.settlement.files.mapping import STATED_FIELDS, ColumnRule, ReadingOptions
from qiskit_mbo.settlement.files.tables import Column, Grid, Table, is_something, refused
from qiskit_mbo.settlement.files.words import ANSWERS, outcome_of, word_of
from qiskit_mbo.settlement.findings import Remarks
from qiskit_mbo.settlement.model.outcome import Outcome
from qiskit_mbo.settlement.report.report import SettlementReport

AnswerSource = FilePath | Iterable[str] | Mapping[str, Part | tuple[Number, Number]]

_SIZES = "amount", "quantity"
_SETTLED_SIZES = "settled_amount", "settled_quantity"
_DECIDING = "settled", *_SETTLED_SIZES
_UNKNOWN = -1

_Place = Callable[[int], str]  # Says where a row of the answer is.
_Parts = Mapping[int, tuple[Number | None, Number | None]]  # By row, amount and quantity if stated.


@exact.exactly
@sources.within_memory()
def verified(
    source: AnswerSource, batch: Batch, objective: Objective, options: ReadingOptions
) -> SettlementReport:
    """Read an answer, and audit it."""
    claims, path, readings = _Claims(batch), None, []
    if isinstance(source, str | PathLike):
        path, columns = Path(source).absolute(), dict(options.columns)
        if "id" in columns:
            columns.setdefault("answer_id", columns["id"])
        options = replace(options, columns=columns)
        for table in _read_file(source, claims, options):
            readings.append(_Statement(replace(table, path=path), claims, options).read())
    else:
        parts = dict(enumerate(source.values())) if isinstance(source, Mapping) else {}
        if not all(isinstance(part, tuple) and len(part) == 2 for part in parts.values()):
            raise InputError("an answer's mapping must give a Part(amount, quantity) for each id")
        claims.add_ids(lambda _: "the answer", list(map(str, source)), parts)
    claims.faults.raise_errors()
    warnings, violations = tuple(claims.faults.warnings), tuple(claims.violations)
    remarks = Remarks(warnings, violations, tuple(readings), path)
    return SettlementReport(batch, objective, Outcome(claims.answer), remarks)


class _Claims:
    """Collects an answer, and the ``violations`` in which it states other terms than the batch."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.faults, self.violations = batch, Faults(), list[str]()
        self.answer = Answer.nothing(batch.transactions)
        self._listed = np.zeros(len(batch.transactions), dtype=bool)

    def index(self) -> dict[str, int]:
        """The position of each id. It is large, so it is not kept."""
        return dict(zip(self.batch.transactions.id.tolist(), count()))

    def refuse_unknown(self, place: _Place, ids: Sequence[str], positions: Indices) -> None:
        for row in np.flatnonzero(positions == _UNKNOWN)[: MAX_LISTED + 1].tolist():
            self.faults.error(place(row), f"{ids[row]!r} is not a transaction of the batch")

    def add_ids(self, place: _Place, ids: Sequence[str], parts: _Parts | None = None) -> None:
        self.refuse_unknown(place, ids, positions := _positions(ids, self.index()))
        self.add(place, positions, parts or {})

    def add(self, place: _Place, positions: Indices, parts: _Parts) -> None:
        """These settle: in full, but for the rows that have ``parts``."""
        items, known = self.batch.transactions, positions != _UNKNOWN
        again = np.ones(len(positions), dtype=bool)
        again[np.unique(positions, return_index=True)[1]] = False
        again[known] |= self._listed[positions[known]]
        for row in np.flatnonzero(again & known)[: MAX_LISTED + 1].tolist():
            self.faults.error(place(row), f"{items.id[positions[row]]!r} is listed twice")
        self._listed[positions[known]] = self.answer.whole[positions[known]] = True
        for row in filter(known.__getitem__, parts):
            item = items[position := int(positions[row])]
            try:
                part = _part(item, *parts[row])
                self.answer[position] = part if any(part) or not any(item.whole) else None
            except FieldError as error:
                self.faults.error(place(row), f"{error} for {item.id!r}")


def _positions(ids: Sequence[str], index: Mapping[str, int]) -> Indices:
    return np.fromiter(map(index.get, ids, repeat(_UNKNOWN)), np.intp)


def _part(item: Transaction, amount: Number | None, quantity: Number | None) -> Part:
    """What is not stated follows pro rata from what is."""
    paid = None if amount is None else exact.to_decimal(amount, "amount")
    delivered = None if quantity is None else exact.to_decimal(quantity, "quantity")
    if paid in (None, item.amount) and delivered in (None, item.quantity):
        return item.whole
    if paid is None:
        ratio = Fraction(delivered or ZERO) / Fraction(item.quantity or 1)
        paid = exact.rounded(Fraction(item.amount) * ratio, currencies.minor_digits(item.currency))
    if delivered is None:
        step = item.lot_size if item.lot_size and item.lot_size % 1 else 1
        ratio = Fraction(paid) / Fraction(item.amount or 1)
        delivered = step * exact.rounded(Fraction(item.quantity) * ratio / Fraction(step), 0)
    return Part(paid, delivered)


def _read_file(path: FilePath, claims: _Claims, options: ReadingOptions) -> list[Table]:
    """Claim what a list or a report says, or return the tables."""
    name, known, faults = str(path), claims.batch.transactions.id.tolist(), claims.faults
    sources.check_sheets([path], options.sheet)
    content, headers = sources.read_bytes(path), options.finder(ANSWERS)
    encoding, sheets = options.opening(ANSWERS, path)
    if sources.is_workbook(content):
        tables = sources.workbook_tables(name, content, headers, sheets, faults)
        if len(tables[0].header) > 1 or tables[0].header[0] not in known:
            return tables
        claims.add_ids(lambda _: name, [*tables[0].header, *tables[0].columns[0].map(text_of)])
        return []
    text, _ = sources.decode(name, content, encoding, faults)
    del content
    first = text[:100_000].lstrip().split("\n", 1)[0].strip()
    top = (re.split(r"[,;\t|]", line.replace('"', "")) for line in text[:10_000].splitlines()[:20])
    if first.startswith(("{", "[")) and first not in known:
        _read_json(name, text, claims, options)
    elif not any(map(headers.kind, top)) or first in known:
        _read_list(sources.csv_grid(name, text, ","), claims)
    else:
        return sources.csv_tables(name, text, headers, faults)
    return []


def _read_list(grid: Grid, claims: _Claims) -> None:
    ids, rows, index = [], [], claims.index()
    for row, cells in enumerate(grid):
        line = text_of(",".join(map(str, cells)))
        for cell in [line] if line in index else map(text_of, cells):
            for id in [cell] if cell in index else cell.replace(";", " ").split():
                ids.append(id)
                rows.append(row)
    claims.add_ids(lambda at: f"{grid.name}, row {grid.numbers[rows[at]]}", ids)


def _read_json(name: str, text: str, claims: _Claims, options: ReadingOptions) -> None:
    def without_diagnosis(entry: dict[str, object]) -> dict[str, object] | None:
        """Blockers and top-ups are most of a report, and are not needed."""
        return None if entry.keys() >= {"kind", "party", "name"} and "id" not in entry else entry

    try:
        data = json.loads(text, parse_float=Decimal, object_hook=without_diagnosis)
    except (ValueError, RecursionError) as error:
        raise refused(name, f"not valid JSON: {error}") from None
    report = {"settled": data} if isinstance(data, list) else data or {}
    settled, parts, failed = report.get("settled"), report.get("partial"), report.get("unsettled")
    if not isinstance(settled, list) or not all(isinstance(e, str | int | dict) for e in settled):
        raise refused(name, '"settled" must be a list of ids')
    if not isinstance(parts := parts or [], list) or not all(isinstance(p, dict) for p in parts):
        raise refused(name, '"partial" must list an id, amount and quantity each')
    claims.add_ids(lambda _: name, [str(id) for id in settled if not isinstance(id, dict)])
    options = replace(options, decimal=".", mapping=())
    for entries in filter(None, ([entry for entry in settled if isinstance(entry, dict)], parts)):
        keys = list(dict.fromkeys(key for entry in entries for key in entry))
        rows = ([sources.to_cell(entry.get(key)) for key in keys] for entry in entries)
        for table in Grid.of(name, [keys, *rows], 0).tables(options.finder(ANSWERS), claims.faults):
            _Statement(table, claims, options).read()
    moving = set(claims.batch.transactions.id[claims.answer.whole])
    if isinstance(failed, list) and (both := [str(id) for id in failed if str(id) in moving]):
        claims.faults.warn(f"{name} lists {some(both)} as unsettled too; read as settled.")
    if isinstance(accounts := report.get("accounts"), list):
        _check_closing(name, claims, [entry for entry in accounts if isinstance(entry, dict)])


def _check_closing(name: str, claims: _Claims, accounts: Sequence[Mapping[str, object]]) -> None:
    """Warn where a report's own closing balances do not follow from what it settles."""
    booked = audit(claims.batch, claims.answer).closing
    closing = dict(zip(claims.batch.account_keys(), booked, strict=True))
    wrong = [
        f"{key[0]} {key[1]} ({exact.plain(closing[key])})"
        for entry in accounts
        if (key := (str(entry.get("party")), str(entry.get("asset")))) in closing
        and entry.get("closing") not in (None, exact.plain(closing[key]))
        and closing[key] not in numbers_in(sources.to_cell(entry["closing"]))
    ]
    if wrong:
        claims.faults.warn(f"{name} states other closing balances than it leads to: {some(wrong)}.")


class _Statement(records.FieldReader):
    """An answer in the form of a table. Each row names a transaction, and may restate its terms."""

    def __init__(self, table: Table, claims: _Claims, options: ReadingOptions) -> None:
        faults, index = claims.faults, claims.index()
        answer = reading.mapped_table(table, _AnswerGuess, options)
        if isinstance(answer, _AnswerGuess):
            named = answer.spare("answer_id")
            answer.choose("answer_id", [c for c in named if c.names(index)][:1] or named)
        answer.require("answer_id")
        for name, rows in {table.name: table.title, **table.other_sheets}.items():
            for number, cells in rows.items():
                if (first := text_of(cells[0])) in index and not first.isdigit():
                    problem = f"{first!r} stands under no header; give it one, or use --sheet"
                    faults.error(f"{name}, row {number}", problem)
        faults.raise_errors()
        ids, numbers = answer["answer_id"].map(text_of), table.numbers
        other_rows.set_aside(answer, (positions := _positions(ids.tolist(), index)) == _UNKNOWN)
        kept = np.isin(numbers, table.numbers)
        super().__init__(answer)
        self._claims, self._ids, self._positions = claims, ids[kept].tolist(), positions[kept]

    def read(self) -> Reading:
        """Add what the table says to the claims."""
        claims, positions = self._claims, self._positions
        if isinstance(self.mapped, _AnswerGuess):
            self.mapped.compare(claims.batch, positions)
        self.mapped.check(set(), ())
        claims.refuse_unknown(lambda row: self.place(row, "answer_id"), self._ids, positions)
        self.faults.raise_errors()

        delivers = filled(self._own("security"))
        pays = self._check_names(delivers)
        stated = {field: self.sizes(field, pays) for field in (*_SIZES, *_SETTLED_SIZES)}
        sizes = stated | {"amount": np.where(self.free(delivers), np.array(None), stated["amount"])}
        self._check_marks()
        settles = self._settling(sizes)
        if self.table.totals:
            ways = {f: [stated[f], np.where(settles, stated[f], np.array(None))] for f in stated}
            other_rows.check_totals(self.mapped, ways)
        self.faults.raise_errors()
        self._claim(settles, sizes)
        paid = claims.answer.sizes()[0][positions[settles]]
        moved = grouped(self._own("currency")[settles]).items()
        return self.mapped.summary({name: total(paid[rows]) for name, rows in moved if name})

    def _own(self, field: str) -> Objects:
        """What the batch says of each row."""
        return self._claims.batch.transactions.arrays[field][self._positions]

    def _contradict(self, rows: Mask, field: str, stated: Objects, own: Objects) -> None:
        for row in np.flatnonzero(rows).tolist():
            said = f"{self._ids[row]} has {field} {stated[row]} in the answer"
            self._claims.violations.append(f"{said}, but {own[row] or 'none'} in the batch")

    def _check_names(self, delivers: Mask) -> Mask | None:
        """Returns the rows in which a blotter's own account pays."""
        own = {field: self._own(field) for field in ("payer", "payee", "currency", "security")}
        answer, stated, pays = self.mapped, {field: self.names(field) for field in own}, None
        either_way = np.zeros(len(delivers), dtype=bool)
        if answer.sides != ["payer", "payee"] and answer.sides[0] in answer:
            stated["payer"], stated["payee"], pays = self.sides(delivers)
        elif "deliverer" in answer and "payee" not in answer:
            stated["payee"] = self.names("deliverer")
        elif answer.every("account", "counterparty"):
            stated["payer"], stated["payee"] = self.names("account"), self.names("counterparty")
            either_way[:] = True
        elif answer.is_vague("payer") and answer.is_vague("payee"):
            either_way = delivers
        payer, payee = own["payer"], own["payee"]
        turned = either_way & ((stated["payer"] == payee) | (stated["payee"] == payer))
        own["payer"], own["payee"] = np.where(turned, payee, payer), np.where(turned, payer, payee)
        for field, names in stated.items():
            differs = filled(names) & (names != own[field])
            if field == "currency":
                differs &= filled(self._own("amount")) & (own[field] != UNNAMED_CURRENCY)
            self._contradict(differs, field, names, own[field])
        return pays

    def _check_marks(self) -> None:
        def is_other(pair: tuple[str, str | None]) -> object:
            own, mark = pair
            return mark and own in currencies.ALL_CODES and own not in currencies.meanings_of(mark)

        own = self._own("currency")
        for marks in self.marks.values():
            differs = filled(mapped(is_other, zip(own, marks, strict=True)))
            self._contradict(differs, "currency", marks, own)

    def _settling(self, sizes: Mapping[str, Objects]) -> Mask:
        """The rows of which something settles."""
        paid, delivered = sizes["settled_amount"], sizes["settled_quantity"]
        stated, moves = given(paid) | given(delivered), filled(paid) | filled(delivered)
        if "settled" not in self.mapped:
            # A blank is the whole only in an answer that gives figures for nothing but parts.
            wholes = (_same(sizes[f"settled_{field}"], self._own(field)).any() for field in _SIZES)
            if stated.any() and (self.mapped.every(*_SIZES) or any(wholes)):
                self.reject(~stated, "answer_id", "nothing says how much settled; write 0 for none")
            return np.ones(len(stated), dtype=bool)
        outcome = records.known(outcome_of, "it is not known whether {!r} means settled")
        said = [self.parsed(column, outcome) for column in self.mapped.every("settled")]
        yes, no = (np.logical_or.reduce(np.equal(said, way)) for way in (True, False))
        self.reject(yes & no, "answer_id", "the row is marked both as settled and as not")
        self.reject(yes & stated & ~moves, "answer_id", "the row is settled, but with nothing")
        # A transaction that settled in part is often still called pending.
        return yes | moves

    def _claim(self, settles: Mask, sizes: Mapping[str, Objects]) -> None:
        has_own = given(sizes["settled_amount"]) | given(sizes["settled_quantity"])
        in_full, moved, claims = settles.copy(), [], self._claims
        for field in _SIZES:
            whole, stated = self._own(field), sizes[field]
            moved.append(np.where(has_own, sizes[f"settled_{field}"], stated))
            in_full &= ~given(moved[-1]) | _same(moved[-1], whole)
            if has_own.any():
                agrees = ~given(stated) | _same(stated, whole) | _same(moved[-1], stated)
                self._contradict(has_own & ~agrees, field, stated, whole)
        for column in map(self.mapped.decoded, self.mapped.every("settled")):
            partly = column.where(lambda cell: word_of(cell) in words.PARTLY_SETTLED)
            failed = column.where(lambda cell: outcome_of(cell) is False)
            problem = "it is marked as settled in part, but no smaller amount or quantity is given"
            self.reject(partly & in_full, "answer_id", problem)
            problem = "it is marked as failed, but all of it moved"
            self.reject(failed & in_full, "answer_id", problem)
        for column in (c for c in self.table.columns if c not in self.mapped.rules):
            is_own = column.header not in claims.batch.transactions.details
            if is_own and column.says("remainders") and column.is_numbers:
                left = in_full & column.where(is_something)
                self.reject(left, "answer_id", f"all of it settled, yet {column.header!r} is not 0")
        rows = np.flatnonzero(settles)
        partial_rows = np.flatnonzero(~in_full[rows]).tolist()
        parts = {at: (moved[0][rows[at]], moved[1][rows[at]]) for at in partial_rows}
        claims.add(lambda at: self.place(rows[at], "answer_id"), self._positions[rows], parts)
        twice = ~settles & claims.answer.whole[self._positions]
        self.reject(twice, "answer_id", lambda row: f"{self._ids[row]!r} is listed as settled too")


def _same(stated: Objects, own: Objects) -> Mask:
    # Comparing a decimal with None is several times as slow as with another decimal.
    return np.equal(stated, own, out=np.zeros(len(own), dtype=bool), where=given(stated))


class _AnswerGuess(Guess):
    """The batch helps to tell what an answer's columns state."""

    vocabulary = ANSWERS

    def compare(self, batch: Batch, positions: Indices) -> None:
        """Complete the rules. ``positions`` has the transaction of each row."""
        self._batch, self._positions, details = batch, positions, batch.transactions.details
        # A settled.csv carries other columns along, the instructions' old statuses too.
        for column in self.spare() if self.table.header[:5] == words.OUR_HEADER else ():
            own = details.get(column.header)
            if own is not None and (column.map(text_of) == own[positions]).all():
                self.rules[column] = ColumnRule()
                if self.meaning(column).field and False in map(outcome_of, column.cells):
                    problem = "it only repeats the batch's, so every row is read as settled"
                    self.doubts[column] = remark(problem)
        for field in _SETTLED_SIZES:
            self.choose(field, self.named(field, lambda column: column.is_numbers))
        self._find_terms(batch)
        for column in filter(self._is_outcome, self.spare("settled") + self.spare()):
            self.assign(column, "settled")
        for text in self.table.captions:
            if "settled" not in self and words.says(text, "failure"):
                problem = f"it is headed {text[:60]!r}, so it may list what did not settle"
                self.faults.error(self.table.name, f"{problem}; add a status")
        self.voice_doubts()

    def _find_terms(self, batch: Batch) -> None:
        # No column of a transaction is required, so what their guess objects to does not count.
        options = replace(self.options, ignore_columns=[column.label for column in self.rules])
        trades = TransactionGuess(replace(self.table, faults=Faults(limit=None)), options)
        trades.find_parties(set(batch.accounts.party))
        trades.find_fields(set(batch.accounts.asset))
        if not trades.every("payer", "payee", "deliverer"):
            trades.choose("account", trades.spare("account"))
        if "account" not in trades or "counterparty" not in trades:
            trades.release("side")
        # Here a security is checked without its quantity, and a quantity without its security.
        own = [c for c in trades.spare() if c.header not in batch.transactions.details]
        trades.choose("security", [c for c in trades.spare("security") if c in own and c.is_isins])
        trades.choose("quantity", [c for c in own if c in trades.spare("quantity") if c.is_numbers])
        self.chosen |= trades.chosen
        for column, rule in trades.rules.items():
            if rule.field in STATED_FIELDS:
                self.rules.setdefault(column, rule)
            elif rule.field not in ("status", "cancelled", "price", "percent_price", "date"):
                self.doubts.setdefault(column, HARMLESS)

    def _is_outcome(self, column: Column) -> bool:
        outcomes = _outcomes(column)
        is_status = column.says("status", "maybe_status") and is_unknown(column)
        if is_status or self.meaning(column).field == "settled":
            return True in outcomes or set(map(words.status_of, column.sample)) != {"sound"}
        if self.every(*_DECIDING):
            is_told = not column.says("free_text")
        else:
            is_told = True in outcomes or bool(column.filled.all())
        is_words = bool(outcomes) and None not in outcomes and not column.says("kind")
        return is_words and is_told and column.header not in self._batch.transactions.details

    def suspect(self, column: Column) -> Iterator[Doubt]:
        items, is_decided = self._batch.transactions, bool(self.every(*_DECIDING))
        has_gaps = not column.filled.all()

        def repeats(*fields: str) -> bool:
            own = (Column.of("", items.arrays[field][self._positions]) for field in fields)
            return not all(column.differs(values).any() for values in own)

        if column.header in items.details:
            yield HARMLESS
        if not is_decided:
            is_failure = column.says("failure") or (has_gaps and column.says("reason"))
            is_flag = column.is_flags and is_unknown(column)
            is_marked = column.says_something if is_failure else is_flag
            if is_marked or False in _outcomes(column):
                yield Doubt("it may say that some rows did not settle, which takes a 'status'")
            if column.is_numbers and column.says_something and column.says("remainders", "done"):
                yield Doubt("it may say how much settled")
        if column.says("free_text", "remainders"):
            yield HARMLESS
        if column.is_dates and column.says("settled_on"):
            is_copy = np.array_equal(column.filled, filled(items.date[self._positions]))
            if has_gaps and not (is_decided or is_copy):
                yield Doubt("the rows that have no date may not have settled")
        elif column.is_numbers:
            if column.says("label") or not column.says_something or repeats("amount", "quantity"):
                yield HARMLESS
            has_cash = self.every("amount", "settled_amount")
            if words.TRANSACTIONS.meaning(column.header).field and not has_cash:
                yield remark("may say what was paid")
            if is_unknown(column) and column.says("money", "sizes", "share"):
                field = "settled_quantity" if column.says("sizes") else "settled_amount"
                yield Doubt("it may be how much settled", "" if column.says("share") else field)
            yield remark("holds numbers") if is_unknown(column) else HARMLESS
        elif column.names(set(self._batch.accounts.party)):
            if not (("payer" in self and "payee" in self) or repeats("payer", "payee")):
                yield Doubt("it names other parties than the batch's payers or payees")
        elif column.varies and is_unknown(column) and not (is_decided or column.is_dates):
            yield remark("may say what became of each row")


def _outcomes(column: Column) -> set[bool | None]:
    return {outcome_of(c) for c in column.sample if word_of(c) not in words.FLAGS}
