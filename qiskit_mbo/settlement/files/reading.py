"""From files to a checked batch, with what our own files carry over from the day before."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial, reduce
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Generic

import numpy as np

from qiskit_mbo._input_error import Faults, InputError, some
from qiskit_mbo._types import FilePath, Indices, Mask
from qiskit_mbo.settlement.batch.batch import Batch, Reading, assemble
from qiskit_mbo.settlement.batch.columns import Columns, Objects, Record, filled, grouped, total
from qiskit_mbo.settlement.batch.currencies import ALL_CODES, is_currency, meanings_of
from qiskit_mbo.settlement.batch.exact import ZERO, exactly
from qiskit_mbo.settlement.batch.records import Transaction
from qiskit_mbo.settlement.files import mapping, other_rows, sources, words
from qiskit_mbo.settlement.files.cells import LIKE_THOUSANDS, text_of
from qiskit_mbo.settlement.files.guessing import AccountGuess, Guess
from qiskit_mbo.settlement.files.guessing_transactions import TransactionGuess
from qiskit_mbo.settlement.files.mapping import MappedTable, ReadingOptions
from qiskit_mbo.settlement.files.records import FieldReader, read_accounts, read_transactions
from qiskit_mbo.settlement.files.tables import Table, refused
from qiskit_mbo.settlement.files.words import ACCOUNTS, TRANSACTIONS

if TYPE_CHECKING:
    from pandas import DataFrame


@sources.within_memory()
def read_files(paths: Sequence[FilePath], accounts: FilePath, options: ReadingOptions) -> Batch:
    if repeated := [str(path) for index, path in enumerate(paths) if path in paths[:index]]:
        raise InputError(f"the transaction file {repeated[0]!r} is given twice")
    sources.check_sheets([*paths, accounts], options.sheet)
    faults = Faults()
    trades = [t for path in paths for t in open_tables(path, TRANSACTIONS, options, faults)]
    return _read(trades, open_tables(accounts, ACCOUNTS, options, faults), options, faults)


@sources.within_memory()
def read_frames(
    frames: Sequence["DataFrame"], accounts: "DataFrame", options: ReadingOptions
) -> Batch:
    faults, trades = Faults(), list[Table]()
    for index, frame in enumerate(frames):
        name = f"transactions[{index}]" if len(frames) > 1 else "transactions"
        trades += sources.frame_tables(name, frame, options.finder(TRANSACTIONS), faults)
    holdings = sources.frame_tables("accounts", accounts, options.finder(ACCOUNTS), faults)
    return _read(trades, holdings, options, faults)


def open_tables(
    path: FilePath, vocabulary: words.Vocabulary, options: ReadingOptions, faults: Faults
) -> list[Table]:
    """Read a CSV or xlsx file. Its content decides which, not its name."""
    name, content, code_page = str(path), sources.read_bytes(path), ""
    (encoding, sheets), headers = options.opening(vocabulary, path), options.finder(vocabulary)
    if sources.is_workbook(content):
        found = sources.workbook_tables(name, content, headers, sheets, faults)
    else:
        text, code_page = sources.decode(name, content, encoding, faults)
        del content
        if re.match(r'\s*(\[\s*)?\{\s*"', text):
            raise refused(name, "JSON, not a table; save it as CSV or xlsx")
        found = sources.csv_tables(name, text, headers, faults)
    return [replace(table, path=Path(path).absolute(), code_page=code_page) for table in found]


@exactly
def _read(listed: list[Table], held: list[Table], options: ReadingOptions, faults: Faults) -> Batch:
    if not listed:
        raise InputError("no transaction file is given")
    trades = [mapped_table(table, TransactionGuess, options) for table in listed]
    holdings = [mapped_table(table, AccountGuess, options) for table in held]
    complete_rules(trades, holdings)
    # A flag for the user's own file is often kept on a day that has only ours.
    theirs = [mapped for mapped in trades + holdings if not mapped.table.is_ours]
    for field, header in options.columns.items():
        own = [t for t in theirs if field in t.vocabulary.fields]
        if own and field not in words.ANSWERS.fields and not any(field in t.chosen for t in own):
            problem = f"{own[-1].table.name} has no such column, or it is mapped twice"
            faults.error(f"column mapping {field}={header}", problem)
    faults.raise_errors()
    faults.advice = ""

    readers = list(map(FieldReader, holdings))
    accounts = _Records(readers, list(map(read_accounts, readers)))
    monies = list(filter(is_currency, _names(holdings, "asset")))
    usual = options.currency or (monies[0] if len(monies) == 1 else None)
    items = _transactions(trades, usual, options.update_carried)
    batch = assemble(
        items.chosen(),
        accounts.chosen(),
        options.day,
        currency=options.currency,
        faults=faults,
        locate_transaction=items.locate,
        locate_account=accounts.locate,
        unread_ids=set(items.rows.id[items.unsound]),
        unread_parties=set(filter(None, accounts.rows.party[accounts.unsound])),
    )
    _check_marks(items.readers + accounts.readers, batch.default_currency)
    faults.raise_errors()
    readings = list(items.readings(batch, "currency", "amount"))
    readings += accounts.readings(batch, "asset", "balance")
    return replace(batch, readings=tuple(readings))


def mapped_table(table: Table, guess: type[Guess], options: ReadingOptions) -> MappedTable:
    """Our own files are read one way, and others as a mapping says or else by a guess."""
    if not table.is_ours:
        if options.decimal and _has_our_numbers(table):
            options = replace(options, decimal=None)
        return mapping.saved_table(table, guess.vocabulary, options) or guess(table, options)
    # Each field is under its own name, whatever the user has said of other files.
    names = [*guess.vocabulary.sure, "lot_size", "minimum_part"]
    # An earlier release carried a user's column of this name along, unread.
    statuses = (cell for c in table.columns if c.header == "status" for cell in c.sample)
    if any(words.status_of(cell) in words.STOPS for cell in statuses):
        names.append("status")
    columns = {name: name for name in names if name in table.header}
    # A spreadsheet may have saved it again, with other separators and decimal marks.
    decimal = None if table.point_is_usual else options.decimal
    return guess(table, replace(options, columns=columns, ignore_columns=(), decimal=decimal))


def _has_our_numbers(table: Table) -> bool:
    """Whether accounts have our headers, and numbers that can only be read as we write them."""
    header = table.header
    is_alike = header[:3] == ["party", "asset", "balance"] and set(header) <= set(ACCOUNTS.sure)
    cells = (cell for c in table.columns if c.header in mapping.NUMBER_FIELDS for cell in c.cells)
    ours = re.compile(rf"(?!{LIKE_THOUSANDS.pattern}$)-?[0-9]+(\.[0-9]+)?|unlimited|")
    return is_alike and table.point_is_usual and all(map(ours.fullmatch, map(text_of, cells)))


def complete_rules(trades: Sequence[MappedTable], holdings: Sequence[MappedTable]) -> None:
    """Settle what each row and column is. Each kind of table helps to make sense of the other."""
    for table in holdings:
        table.find_parties(_names(trades, *words.PARTY_FIELDS, likely=True))
    parties = _names(holdings, "party")
    for table in trades:
        table.find_parties(parties)
        if all(side in table for side in table.sides):
            other_rows.set_aside(table, other_rows.odd_transactions(table, parties))
    trading = _names(trades, *words.PARTY_FIELDS)
    for table in holdings:
        table.find_fields(_names(trades, "currency", "security", likely=True))
        if "party" in table and "balance" in table:
            other_rows.set_aside(table, other_rows.odd_accounts(table, trading))
    for table in trades:
        table.find_fields(_names(holdings, "asset"))
    ids = [column for table in trades for column in table.every("id")]
    for table in [*trades, *holdings]:
        table.check(_names(trades, "currency", "security"), ids)
        other_rows.check_unread(table, trading | parties)


def _names(tables: Iterable[MappedTable], *fields: str, likely: bool = False) -> set[str]:
    decoded = (t.decoded(c) for t in tables for c in (t.candidates if likely else t.every)(*fields))
    return {text_of(cell) for column in decoded for cell in column.cells} - {""}


class _Records(Generic[Record]):
    """The records of several tables, one for each row. Those in ``order`` make up the batch."""

    def __init__(
        self, readers: list[FieldReader], read: list[tuple[Columns[Record], Mask]]
    ) -> None:
        self.readers = readers
        self.rows: Columns[Record] = reduce(Columns.followed_by, (own for own, _ in read))
        self.order = np.flatnonzero(np.concatenate([counts for _, counts in read]))
        self.unsound = np.concatenate([reader.unsound for reader in readers])
        self.tables = np.repeat(range(len(readers)), [len(reader.table) for reader in readers])

    def chosen(self) -> Columns[Record]:
        return self.rows if len(self.order) == len(self.rows) else self.rows.take(self.order)

    def locate(self, index: int, field: str) -> str:
        table = self.tables[row := self.order[index]]
        return self.readers[table].place(row - self.tables.searchsorted(table), field)

    def readings(self, batch: Batch, asset: str, size: str) -> Iterator[Reading]:
        for table, reader in enumerate(self.readers):
            own, totals = self.order[self.tables[self.order] == table], dict[str, Decimal]()
            for name, at in grouped(self.rows.arrays[asset][own]).items():
                name = name or batch.default_currency
                if name and (name == batch.default_currency or batch.is_cash(name)):
                    totals[name] = totals.get(name, ZERO) + total(self.rows.arrays[size][own[at]])
            yield reader.mapped.summary(totals)


def _check_marks(readers: list[FieldReader], default: str | None) -> None:
    """Signs are dropped from amounts, so they must not be all that tells currencies apart."""
    # For each currency so far, the codes that it may be, and the last mark seen.
    possible = {code: (frozenset({code}), code) for code in ALL_CODES}
    for reader in readers:
        for field, marks in reader.marks.items():
            currencies = reader.names("asset" if "asset" in reader.mapped else "currency")
            for (named, mark), rows in grouped(list(zip(currencies, marks, strict=True))).items():
                currency = named or default or ""
                codes, earlier = possible.get(currency, (ALL_CODES, currency))
                if mark and codes & meanings_of(mark):
                    possible[currency] = (codes & meanings_of(mark), mark)
                elif mark:
                    problem = f"marked {mark} here or above, but it would be booked with {earlier}"
                    cure = "name each row's own currency in a currency column, or set --currency"
                    reader.fault(rows[0], field, f"{problem}; {cure}")


def _transactions(
    trades: list[MappedTable], currency: str | None, update_carried: bool
) -> _Records[Transaction]:
    readers = list(map(FieldReader, trades))
    ids = _ids(readers)
    whole = _names(trades, "after").intersection(np.concatenate(ids).tolist())
    carried = _names([own for own in trades if own.table.is_ours and update_carried], "id")
    read = partial(read_transactions, whole_ids=whole, carried=carried, usual=currency)
    items = _Records(readers, list(map(read, readers, ids)))
    if len(trades) > 1 or "replaces" in trades[0]:
        _join_days(items, update_carried)
    return items


def _ids(readers: list[FieldReader]) -> list[Objects]:
    """A row that has no id gets ``T`` and its number in the batch, or the next that is free."""
    ids = [reader.names("id").copy() for reader in readers]
    if not all(filled(own).all() for own in ids):
        taken, fallbacks = set(np.concatenate(ids)), (f"T{number}" for number in count(1))
        for own in ids:
            for row, id in enumerate(own):
                fallback = next(name for name in fallbacks if id or name not in taken)
                own[row] = id or fallback
    return ids


def _join_days(items: _Records[Transaction], update_carried: bool) -> None:
    """Apply the rows that update or replace others, and keep carried groups apart."""
    readers, faults, ids = items.readers, items.readers[0].faults, items.rows.id
    status, dates, groups = (items.rows.arrays[f].copy() for f in ("status", "date", "group"))
    is_ours, tables = np.array([r.table.is_ours for r in readers]), items.tables.copy()
    old = {ids[row]: row for row in np.flatnonzero(is_ours[tables]).tolist()}
    again = [row for row in np.flatnonzero(~is_ours[tables]).tolist() if ids[row] in old]
    if again and not update_carried:
        faults.advice = "To let a new row update or cancel a carried one, give --update-carried."
    elif again:
        stands_for = np.arange(len(ids))
        for row in again:
            if status[row] == "cancelled":
                status[old[ids[row]]] = "cancelled"
            elif (before := old[ids[row]]) == stands_for[before]:
                # It keeps its place in the queue, its group and its age.
                stands_for[before], tables[row] = row, tables[before]
                dates[row], groups[row] = dates[row] or dates[before], groups[row] or groups[before]
            else:
                faults.error(readers[tables[row]].table.name, f"{ids[row]!r} is updated twice")
        items.order = stands_for[np.setdiff1d(items.order, again)]
        said = f"New rows update or cancel {some(ids[again].tolist())} of those carried over."
        faults.warn(f"{said} Their sizes are taken as what is left to settle.")
    replaced = np.concatenate([reader.names("replaces") for reader in readers])
    if named := set(replaced[filled(replaced) & (replaced != ids)]):
        status[[r for r in items.order if ids[r] in named and status[r] != "settled"]] = "cancelled"
        if absent := sorted(named.difference(ids)):
            faults.warn(f"{some(absent)}, which other rows replace or cancel, is not in the batch.")
    rows = items.order[filled(groups[items.order])]
    groups[rows] = _groups_apart(groups[rows], tables[rows], is_ours, faults)
    items.rows = items.rows.having(status=status, date=dates, group=groups)


def _groups_apart(groups: Objects, tables: Indices, is_ours: Mask, faults: Faults) -> Objects:
    """A group that was carried over is complete, so its name in another file is a new group's."""
    taken, renamed, joined = set(groups), {}, []
    for name, rows in grouped(groups).items():
        sharing = list(dict.fromkeys(tables[rows].tolist()))
        for table in [table for table in sharing if is_ours[table]][: len(sharing) - 1]:
            fresh = (f"{name}_carried_{n}" if n > 1 else f"{name}_carried" for n in count(1))
            taken.add(new := next(new for new in fresh if new not in taken))
            groups[rows[tables[rows] == table]] = renamed[name] = new
        if np.count_nonzero(~is_ours[sharing]) > 1:
            joined.append(name)
    if renamed:
        said = f"The carried group {some([*renamed])} is kept apart from the same name"
        faults.warn(f"{said} in another file, as {some([*renamed.values()])}.")
    if joined:
        faults.warn(f"Group {some(joined)} is in several tables, and settles as one.")
    return groups
