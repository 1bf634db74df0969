"""Reading an answer, as ids, parts, a table or a report, and checking all that it states."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from functools import partial
from itertools import count, repeat
from os import PathLike
from pathlib import Path

import numpy as np

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import FilePath, Indices, Mask
from qiskit_mbo.settlement.audit import audit
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.assembly import UNNAMED_CURRENCY
from qiskit_mbo.settlement.batch.batch import Batch, Reading
from qiskit_mbo.settlement.batch.columns import Objects, filled, given, grouped, mapped, total
from qiskit_mbo.settlement.batch.currencies import ALL_CODES, meanings_of, minor_digits
from qiskit_mbo.settlement.batch.exact import (
    ZERO,
    FieldError,
    Number,
    exactly,
    plain,
    rounded,
    to_decimal,
)
from qiskit_mbo.settlement.batch.faults import MAX_LISTED, Faults, printable, some
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import Part, Transaction
from qiskit_mbo.settlement.files import other_rows, records, sources
from qiskit_mbo.settlement.files.cells import (
    Cell,
    NotationError,
    is_blank,
    possible_values,
    text_of,
)
from qiskit_mbo.settlement.files.fields import FieldReader, plain_names
from qiskit_mbo.settlement.files.guessing.answers import AnswerGuess
from qiskit_mbo.settlement.files.mapping import MappedTable, ReadingOptions
from qiskit_mbo.settlement.files.reading import mapped_table
from qiskit_mbo.settlement.files.sources import is_workbook, workbook_tables
from qiskit_mbo.settlement.files.tables import Row, Table, is_something, make_tables
from qiskit_mbo.settlement.files.words import (
    ANSWERS,
    PARTLY_SETTLED,
    HeaderFinder,
    outcome_of,
    word_of,
)
from qiskit_mbo.settlement.findings.findings import Remarks
from qiskit_mbo.settlement.model.outcome import Outcome
from qiskit_mbo.settlement.report.report import SettlementReport

_NAMES = "payer", "payee", "currency", "security"
SIZES = "amount", "quantity"
UNKNOWN = -1

Place = Callable[[int], str]
"""Says where a row of the answer is."""

AnswerSource = FilePath | Iterable[str] | Mapping[str, Part | tuple[Number, Number]]


class Claims:
    """Collects an answer.

    Attributes:
        violations: Where it states something else of a transaction than the batch does.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch, self.faults = batch, Faults()
        self.answer = Answer.nothing(batch.transactions)
        self.violations: list[str] = []
        self._listed = np.zeros(len(batch.transactions), dtype=bool)

    def index(self) -> dict[str, int]:
        """The position of each id. It is large, so it is not kept."""
        return dict(zip(self.batch.transactions.id, count()))

    def find(self, place: Place, ids: Sequence[str], index: Mapping[str, int]) -> Indices:
        """The position of each id, or ``UNKNOWN``, which is an error."""
        positions = np.fromiter(map(index.get, ids, repeat(UNKNOWN)), np.intp)
        self.refuse_unknown(place, positions, ids.__getitem__)
        return positions

    def refuse_unknown(self, place: Place, positions: Indices, id: Callable[[int], str]) -> None:
        for row in np.flatnonzero(positions == UNKNOWN)[: MAX_LISTED + 1].tolist():
            self.faults.error(place(row), f"{id(row)!r} is not a transaction of the batch")

    def add(
        self,
        place: Place,
        positions: Indices,
        parts: Mapping[int, tuple[Number | None, Number | None]] | None = None,
    ) -> None:
        """These settle: in full, but for the amount and quantity that ``parts`` has by row."""
        items, known = self.batch.transactions, positions != UNKNOWN
        again = np.ones(len(positions), dtype=bool)
        again[np.unique(positions, return_index=True)[1]] = False
        again[known] |= self._listed[positions[known]]
        for row in np.flatnonzero(again & known)[: MAX_LISTED + 1].tolist():
            self.faults.error(place(row), f"{items.id[positions[row]]!r} is listed twice")
        self._listed[positions[known]] = self.answer.whole[positions[known]] = True
        for row, sizes in (parts or {}).items():
            if known[row]:
                item = items[position := int(positions[row])]
                try:
                    part = _part(item, *sizes)
                    self.answer[position] = part if any(part) or not any(item.whole) else None
                except FieldError as error:
                    self.faults.error(place(row), f"{error} for {item.id!r}")

    def add_ids(self, place: Place, ids: Sequence[str], index: Mapping[str, int]) -> None:
        self.add(place, self.find(place, ids, index))


def _part(item: Transaction, amount: Number | None, quantity: Number | None) -> Part:
    """What is not stated follows pro rata from what is."""
    paid = None if amount is None else to_decimal(amount, "amount")
    delivered = None if quantity is None else to_decimal(quantity, "quantity")
    if paid in (None, item.amount) and delivered in (None, item.quantity):
        return item.whole
    if paid is None:
        ratio = Fraction(delivered or ZERO) / Fraction(item.quantity or 1)
        paid = rounded(Fraction(item.amount) * ratio, minor_digits(item.currency))
    if delivered is None:
        step = item.lot_size if item.lot_size and item.lot_size % 1 else 1
        ratio = Fraction(paid) / Fraction(item.amount or 1)
        delivered = step * rounded(Fraction(item.quantity) * ratio / Fraction(step), 0)
    return Part(paid, delivered)


def read_statement(table: Table, claims: Claims, options: ReadingOptions) -> Reading:
    batch, faults = claims.batch, claims.faults
    answer = mapped_table(table, ANSWERS, options, faults)
    positions, totals = _find_rows(answer, claims)
    if isinstance(answer, AnswerGuess):
        answer.compare(batch, positions)
    answer.check(set(), ())
    reader = FieldReader(answer)
    place, ids = partial(reader.place, field="answer_id"), answer["answer_id"]
    claims.refuse_unknown(place, positions, lambda row: text_of(ids[row]))
    faults.raise_errors()

    pays = _check_names(reader, claims, positions)
    sizes = {f: records.read_sizes(reader, f, pays) for f in ("amount", "quantity")}
    sizes |= {f"settled_{f}": records.read_sizes(reader, f"settled_{f}", pays) for f in [*sizes]}
    stated = dict(sizes)
    if (free := records.read_free(reader, filled(batch.transactions.security[positions]))).any():
        sizes["amount"] = np.where(free, np.array(None), sizes["amount"])
    _check_marks(reader, claims, positions)
    own = batch.transactions.arrays
    wholes = (_same(sizes[f"settled_{field}"], own[field][positions]) for field in SIZES)
    settles = _settling(reader, sizes, any(whole.any() for whole in wholes))
    if totals:
        ways = {f: [stated[f], np.where(settles, stated[f], np.array(None))] for f in stated}
        other_rows.check_totals(answer, totals, ways)
    faults.raise_errors()
    _claim(reader, claims, positions, settles, sizes)
    currencies, paid = batch.transactions.currency[positions], claims.answer.sizes()[0][positions]
    moved = grouped(currencies[settles]).items()
    sums = {currency: total(paid[settles][rows]) for currency, rows in moved if currency}
    return answer.account(sums)


def _find_rows(
    answer: MappedTable, claims: Claims
) -> tuple[Indices, list[other_rows.ControlTotal]]:
    """The position in the batch of each row that is no total or comment."""
    index, table = claims.index(), answer.table
    if isinstance(answer, AnswerGuess):
        named = answer.spare("answer_id")
        answer.choose("answer_id", [column for column in named if column.names(index)][:1] or named)
    answer.require("answer_id")
    for name, rows in {table.name: table.title, **table.other_sheets}.items():
        for number, cells in rows:
            if (first := text_of(cells[0])) in index and not first.isdigit():
                problem = f"{first!r} stands under no header; give it one, or use --sheet"
                answer.faults.error(f"{name}, row {number}", problem)
    answer.faults.raise_errors()
    ids = answer["answer_id"].map_lines(plain_names)
    ids = answer["answer_id"].map(text_of) if ids is None else ids
    positions = np.fromiter(map(index.get, ids, repeat(UNKNOWN)), np.intp)
    numbers, totals = table.numbers, other_rows.set_aside(answer, positions == UNKNOWN)
    return positions[np.isin(numbers, table.numbers)], totals


def _settling(reader: FieldReader, sizes: dict[str, Objects], states_whole: bool) -> Mask:
    """The rows of which something settles."""

    def outcome(cell: Cell) -> bool | None:
        if not is_blank(cell) and outcome_of(cell) is None:
            raise NotationError(f"it is not known whether {text_of(cell)[:60]!r} means settled")
        return None if is_blank(cell) else outcome_of(cell)

    answer, moved = reader.mapped, (sizes["settled_amount"], sizes["settled_quantity"])
    stated, moves = given(moved[0]) | given(moved[1]), filled(moved[0]) | filled(moved[1])
    if "settled" not in answer:
        # A blank is the whole only in an answer that gives figures for nothing but parts.
        if states_whole or (stated.any() and answer.every(*SIZES)):
            reader.reject(~stated, "answer_id", "nothing says how much settled; write 0 for none")
        return np.ones(len(stated), dtype=bool)
    said = [reader.parsed(answer.decoded(column), outcome) for column in answer.every("settled")]
    yes, no = (np.any([np.equal(words, way) for words in said], axis=0) for way in (True, False))
    reader.reject(yes & no, "answer_id", "the row is marked both as settled and as not")
    reader.reject(yes & stated & ~moves, "answer_id", "the row is settled, but with nothing")
    # A transaction that settled in part is often still called pending.
    return yes | moves


def _check_names(reader: FieldReader, claims: Claims, positions: Indices) -> Mask | None:
    """Returns the rows in which a blotter's own account pays."""
    answer, items, pays = reader.mapped, claims.batch.transactions, None
    delivers = filled(items.security[positions])
    own = {field: items.arrays[field][positions] for field in _NAMES}
    stated = {field: reader.names(field) for field in own}
    either_way = np.zeros(len(positions), dtype=bool)
    if answer.sides != ["payer", "payee"] and answer.sides[0] in answer:
        stated["payer"], stated["payee"], pays = records.read_sides(reader, delivers)
    elif "deliverer" in answer and "payee" not in answer:
        stated["payee"] = reader.names("deliverer")
    elif answer.every("account", "counterparty"):
        stated["payer"], stated["payee"] = reader.names("account"), reader.names("counterparty")
        either_way[:] = True
    elif answer.is_vague("payer") and answer.is_vague("payee"):
        either_way = delivers
    turned = either_way & ((stated["payer"] == own["payee"]) | (stated["payee"] == own["payer"]))
    one, other = own["payer"], own["payee"]
    own["payer"], own["payee"] = np.where(turned, other, one), np.where(turned, one, other)
    for field, names in stated.items():
        differs = given(names) & (names != own[field])
        if field == "currency":
            differs &= filled(items.amount[positions]) & (own[field] != UNNAMED_CURRENCY)
        _contradict(claims, positions, differs, field, names, own[field])
    return pays


def _check_marks(reader: FieldReader, claims: Claims, positions: Indices) -> None:
    own = claims.batch.transactions.currency[positions]
    for marks in reader.marks.values():
        pairs = zip(own, marks, strict=True)
        differs = mapped(
            lambda p: p[1] and p[0] in ALL_CODES and p[0] not in meanings_of(p[1]), pairs
        )
        _contradict(claims, positions, filled(differs), "currency", marks, own)


def _contradict(
    claims: Claims, positions: Indices, rows: Mask, field: str, stated: Objects, own: Objects
) -> None:
    claims.violations += [
        f"{claims.batch.transactions.id[positions[row]]} has {field} {stated[row]} in the answer, "
        f"but {own[row] or 'none'} in the batch"
        for row in np.flatnonzero(rows).tolist()
    ]


def _same(stated: Objects, own: Objects) -> Mask:
    # Comparing a decimal with None is several times as slow as with another decimal.
    return np.equal(stated, own, out=np.zeros(len(own), dtype=bool), where=given(stated))


def _claim(
    reader: FieldReader,
    claims: Claims,
    positions: Indices,
    settles: Mask,
    sizes: dict[str, Objects],
) -> None:
    answer, items = reader.mapped, claims.batch.transactions
    has_own = given(sizes["settled_amount"]) | given(sizes["settled_quantity"])
    in_full, moved = settles.copy(), []
    for field in ("amount", "quantity"):
        whole, instructed = items.arrays[field][positions], sizes[field]
        moved.append(np.where(has_own, sizes[f"settled_{field}"], instructed))
        in_full &= ~given(moved[-1]) | _same(moved[-1], whole)
        if has_own.any():
            agrees = ~given(instructed) | _same(instructed, whole) | _same(moved[-1], instructed)
            _contradict(claims, positions, has_own & ~agrees, field, instructed, whole)
    for column in map(answer.decoded, answer.every("settled")):
        partly = column.where(lambda cell: word_of(cell) in PARTLY_SETTLED)
        failed = column.where(lambda cell: outcome_of(cell) is False)
        problem = "it is marked as settled in part, but no smaller amount or quantity is given"
        reader.reject(partly & in_full, "answer_id", problem)
        reader.reject(failed & in_full, "answer_id", "it is marked as failed, but all of it moved")
    for column in reader.table.columns:
        is_own = column.header not in items.details and column not in answer.rules
        if is_own and column.says("remainders") and column.is_numbers:
            left = in_full & column.where(is_something)
            reader.reject(left, "answer_id", f"all of it settled, yet {column.header!r} is not 0")
    rows, ids = np.flatnonzero(settles), items.id[positions]
    partial_rows = np.flatnonzero(~in_full[rows]).tolist()
    parts = {i: (moved[0][rows[i]], moved[1][rows[i]]) for i in partial_rows}
    claims.add(lambda index: reader.place(rows[index], "answer_id"), positions[rows], parts)
    twice = ~settles & claims.answer.whole[positions]
    reader.reject(twice, "answer_id", lambda row: f"{ids[row]!r} is listed as settled too")


@exactly
@sources.within_memory()
def verified(
    source: AnswerSource, batch: Batch, objective: Objective, options: ReadingOptions
) -> SettlementReport:
    """Read an answer, and audit it."""
    claims, path, readings = Claims(batch), None, []
    if isinstance(source, str | PathLike):
        path, columns = Path(source).absolute(), dict(options.columns)
        if "id" in columns:
            columns.setdefault("answer_id", columns["id"])
        options = replace(options, columns=columns)
        for table in _read_file(source, claims, options):
            readings.append(read_statement(replace(table, path=path), claims, options))
    elif isinstance(source, Mapping):
        if not all(isinstance(part, tuple) and len(part) == 2 for part in source.values()):
            raise InputError("an answer's mapping must give a Part(amount, quantity) for each id")
        positions = claims.find(_nowhere, list(map(str, source)), claims.index())
        claims.add(_nowhere, positions, dict(enumerate(source.values())))
    else:
        claims.add_ids(_nowhere, list(map(str, source)), claims.index())
    claims.faults.raise_errors()
    warnings, violations = tuple(claims.faults.warnings), tuple(claims.violations)
    remarks = Remarks(warnings, violations, tuple(readings), path)
    return SettlementReport(batch, objective, Outcome(claims.answer), remarks)


def _nowhere(_: int) -> str:
    return "the answer"


def _read_file(path: FilePath, claims: Claims, options: ReadingOptions) -> list[Table]:
    """Claim what a list or a report says, or return the tables."""
    name, known, faults = str(path), claims.batch.transactions.id, claims.faults
    sources.check_sheets([path], options.sheet)
    content, headers = sources.read_bytes(path), options.finder(ANSWERS)
    encoding, sheets = options.opening(ANSWERS, path)
    if is_workbook(content):
        tables = workbook_tables(name, content, headers, sheets, faults)
        if len(tables[0].header) > 1 or tables[0].header[0] not in iter(known):
            return tables
        ids = [tables[0].header[0], *tables[0].columns[0].map(text_of)]
        claims.add_ids(lambda _: name, ids, claims.index())
        return []
    text, _ = sources.decode(name, content, encoding, faults)
    del content
    first = text[:100_000].lstrip().split("\n", 1)[0].strip()
    top = (re.split(r"[,;\t|]", line.replace('"', "")) for line in text[:10_000].splitlines()[:20])
    if first.startswith(("{", "[")) and first not in iter(known):
        _read_json(name, text, claims, options)
    elif not any(map(headers.kind, top)) or first in iter(known):
        _read_list(name, text, claims)
    else:
        return sources.csv_tables(name, text, headers, faults)
    return []


def _read_list(name: str, text: str, claims: Claims) -> None:
    known, ids, numbers = claims.index(), [], []
    for number, cells in sources.csv_rows(name, text, ","):
        line = text_of(",".join(map(str, cells)))
        for cell in [line] if line in known else map(text_of, cells):
            for id in [cell] if cell in known else cell.replace(";", " ").split():
                ids.append(id)
                numbers.append(number)
    claims.add_ids(lambda row: f"{name}, row {numbers[row]}", ids, known)


def _read_json(name: str, text: str, claims: Claims, options: ReadingOptions) -> None:
    try:
        data = json.loads(text, parse_float=Decimal, object_hook=_without_diagnosis)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{printable(name)}: not valid JSON: {error}") from None
    report = {"settled": data} if isinstance(data, list) else data
    settled, parts, failed = report.get("settled"), report.get("partial"), report.get("unsettled")
    if not isinstance(settled, list) or not all(isinstance(e, str | int | dict) for e in settled):
        raise InputError(f'{printable(name)}: "settled" must be a list of ids')
    if not isinstance(parts := parts or [], list) or not all(isinstance(p, dict) for p in parts):
        raise InputError(f'{printable(name)}: "partial" must list an id, amount and quantity each')
    ids = [str(id) for id in settled if not isinstance(id, dict)]
    claims.add_ids(lambda _: name, ids, claims.index())
    for entries in ([entry for entry in settled if isinstance(entry, dict)], parts):
        if entries:
            rows, headers = _as_rows(entries), HeaderFinder(ANSWERS, options.columns)
            for table in make_tables(name, rows, headers, claims.faults, separator=None):
                read_statement(table, claims, replace(options, decimal=".", mapping=()))
    moving = set(claims.batch.transactions.id[claims.answer.whole])
    if isinstance(failed, list) and (both := [str(id) for id in failed if str(id) in moving]):
        claims.faults.warn(f"{name} lists {some(both)} as unsettled too; read as settled.")
    if isinstance(accounts := report.get("accounts"), list):
        _check_closing(name, claims, [entry for entry in accounts if isinstance(entry, dict)])


def _without_diagnosis(entry: dict[str, object]) -> dict[str, object] | None:
    """Blockers and top-ups are most of a report, and are not needed."""
    return None if entry.keys() >= {"kind", "party", "name"} and "id" not in entry else entry


def _as_rows(entries: list[dict[str, object]]) -> Iterator[Row]:
    keys = list({key: None for entry in entries for key in entry})
    yield 0, keys
    for number, entry in enumerate(entries, start=1):
        yield number, [sources.to_cell(entry.get(key)) for key in keys]


def _check_closing(name: str, claims: Claims, accounts: Sequence[Mapping[str, object]]) -> None:
    """Warn where a report's own closing balances do not follow from what it settles."""
    booked = audit(claims.batch, claims.answer).closing
    closing = dict(zip(claims.batch.account_keys(), booked, strict=True))
    wrong = [
        f"{key[0]} {key[1]} ({plain(closing[key])})"
        for entry in accounts
        if (key := (str(entry.get("party")), str(entry.get("asset")))) in closing
        and entry.get("closing") not in (None, plain(closing[key]))
        and closing[key] not in possible_values(sources.to_cell(entry["closing"]))
    ]
    if wrong:
        claims.faults.warn(f"{name} states other closing balances than it leads to: {some(wrong)}.")
