"""From files to a checked batch, with what our own files carry over from the day before."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import reduce
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Generic

import numpy as np

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import FilePath, Indices, Mask
from qiskit_mbo.settlement.batch.assembly import assemble
from qiskit_mbo.settlement.batch.batch import Batch, Reading
from qiskit_mbo.settlement.batch.columns import Columns, Objects, Record, filled, grouped, total
from qiskit_mbo.settlement.batch.currencies import ALL_CODES, is_currency, meanings_of
from qiskit_mbo.settlement.batch.exact import ZERO, exactly
from qiskit_mbo.settlement.batch.faults import Faults, some
from qiskit_mbo.settlement.batch.records import Transaction
from qiskit_mbo.settlement.files import other_rows, records, sources, words
from qiskit_mbo.settlement.files.cells import LIKE_THOUSANDS, text_of
from qiskit_mbo.settlement.files.fields import FieldReader
from qiskit_mbo.settlement.files.guessing.answers import AnswerGuess
from qiskit_mbo.settlement.files.guessing.guess import AccountGuess
from qiskit_mbo.settlement.files.guessing.transactions import TransactionGuess
from qiskit_mbo.settlement.files.mapping import (
    NUMBER_FIELDS,
    MappedTable,
    ReadingOptions,
    saved_table,
)
from qiskit_mbo.settlement.files.other_rows import ControlTotal
from qiskit_mbo.settlement.files.tables import Table
from qiskit_mbo.settlement.files.words import ACCOUNTS, OUR_HEADER, TRANSACTIONS, Vocabulary

if TYPE_CHECKING:
    from pandas import DataFrame


GUESSES = {TRANSACTIONS: TransactionGuess, ACCOUNTS: AccountGuess, words.ANSWERS: AnswerGuess}

_OUR_ACCOUNTS = ["party", "asset", "balance"]


@sources.within_memory()
def read_files(
    transactions: Sequence[FilePath], accounts: FilePath, options: ReadingOptions
) -> Batch:
    if repeated := [str(path) for i, path in enumerate(transactions) if path in transactions[:i]]:
        raise InputError(f"the transaction file {repeated[0]!r} is given twice")
    sources.check_sheets([*transactions, accounts], options.sheet)
    faults = Faults()
    trades = [t for path in transactions for t in open_tables(path, TRANSACTIONS, options, faults)]
    holdings = open_tables(accounts, ACCOUNTS, options, faults)
    return _read(trades, holdings, options, faults)


@sources.within_memory()
def read_frames(
    transactions: Sequence["DataFrame"], accounts: "DataFrame", options: ReadingOptions
) -> Batch:
    faults, trades = Faults(), list[Table]()
    for index, frame in enumerate(transactions):
        name = f"transactions[{index}]" if len(transactions) > 1 else "transactions"
        trades += sources.frame_tables(name, frame, options.finder(TRANSACTIONS), faults)
    holdings = sources.frame_tables("accounts", accounts, options.finder(ACCOUNTS), faults)
    return _read(trades, holdings, options, faults)


def open_tables(
    path: FilePath, vocabulary: Vocabulary, options: ReadingOptions, faults: Faults
) -> list[Table]:
    encoding, sheets = options.opening(vocabulary, path)
    found = sources.read_tables(path, encoding, sheets, options.finder(vocabulary), faults)
    return [replace(table, path=Path(path).absolute()) for table in found]


def mapped_table(
    table: Table, vocabulary: Vocabulary, options: ReadingOptions, faults: Faults
) -> MappedTable:
    """Our own files are read one way, and others as a mapping says or else by a guess."""
    guess = GUESSES[vocabulary]
    if is_ours(table):
        own = guess(table, vocabulary, own_options(table, vocabulary, options), faults)
        own.is_ours = True
        return own
    if options.decimal and has_our_numbers(table):
        options = replace(options, decimal=None)
    saved = saved_table(table, vocabulary, options, faults)
    return saved or guess(table, vocabulary, options, faults)


def _names(tables: Iterable[MappedTable], *fields: str, likely: bool = False) -> set[str]:
    decoded = (t.decoded(c) for t in tables for c in (t.candidates if likely else t.every)(*fields))
    return {text_of(cell) for column in decoded for cell in column.cells} - {""}


def complete_rules(
    trades: Sequence[MappedTable], holdings: Sequence[MappedTable]
) -> dict[MappedTable, list[ControlTotal]]:
    """Settle what each row and column is. Each kind of table helps to make sense of the other."""
    totals: dict[MappedTable, list[ControlTotal]] = {}
    for table in holdings:
        table.find_parties(_names(trades, *words.PARTY_FIELDS, likely=True))
    parties = _names(holdings, "party")
    for table in trades:
        table.find_parties(parties)
        if all(side in table for side in table.sides):
            totals[table] = other_rows.set_aside(table, other_rows.odd_transactions(table, parties))
    trading = _names(trades, *words.PARTY_FIELDS)
    for table in holdings:
        table.find_fields(_names(trades, "currency", "security", likely=True))
        if "party" in table and "balance" in table:
            totals[table] = other_rows.set_aside(table, other_rows.odd_accounts(table, trading))
    for table in trades:
        table.find_fields(_names(holdings, "asset"))
    ids = [column for table in trades for column in table.every("id")]
    for table in [*trades, *holdings]:
        table.check(_names(trades, "currency", "security"), ids)
        other_rows.check_unread(table, trading | parties)
    return totals


class _Records(Generic[Record]):
    """The records of several tables, one for each of their rows.

    Attributes:
        order: The rows that make up the batch.
    """

    def __init__(
        self, readers: list[FieldReader], read: list[tuple[Columns[Record], Mask]]
    ) -> None:
        self.readers = readers
        self.rows: Columns[Record] = reduce(Columns.followed_by, (own for own, _ in read))
        self.order = np.flatnonzero(np.concatenate([counts for _, counts in read]))
        self.unsound = np.concatenate([reader.unsound for reader in readers])
        self.starts = np.cumsum([0, *(len(reader.table) for reader in readers)])

    def chosen(self) -> Columns[Record]:
        return self.rows if len(self.order) == len(self.rows) else self.rows.take(self.order)

    def locate(self, index: int, field: str) -> str:
        at = int(self.starts.searchsorted(self.order[index], "right")) - 1
        return self.readers[at].place(self.order[index] - self.starts[at], field)

    def readings(
        self, batch: Batch, asset: str, size: str, possible: dict[str, tuple[frozenset[str], str]]
    ) -> Iterable[Reading]:
        default = batch.default_currency
        for reader, start, end in zip(self.readers, self.starts, self.starts[1:], strict=False):
            _check_marks(reader, self.rows.arrays[asset][start:end], default, possible)
            own = self.order[(start <= self.order) & (self.order < end)]
            totals: dict[str, Decimal] = {}
            for name, at in grouped(self.rows.arrays[asset][own]).items():
                name = name or default
                if name and (name == default or name in batch.paying or is_currency(name)):
                    totals[name] = totals.get(name, ZERO) + total(self.rows.arrays[size][own[at]])
            yield reader.mapped.account(totals)


@exactly
def _read(listed: list[Table], held: list[Table], options: ReadingOptions, faults: Faults) -> Batch:
    if not listed:
        raise InputError("no transaction file is given")
    trades = [mapped_table(table, TRANSACTIONS, options, faults) for table in listed]
    holdings = [mapped_table(table, ACCOUNTS, options, faults) for table in held]
    totals = complete_rules(trades, holdings)
    for field, header in options.columns.items():
        # A flag for the user's own file is often kept on a day that has only ours.
        own = [t for t in trades + holdings if field in t.vocabulary.fields and not t.is_ours]
        if (
            own
            and field not in words.ANSWERS.fields
            and not any(field in table.chosen for table in own)
        ):
            problem = f"{own[-1].table.name} has no such column, or it is mapped twice"
            faults.error(f"column mapping {field}={header}", problem)
    faults.raise_errors()
    faults.advice = ""

    readers = list(map(FieldReader, holdings))
    accounts = _Records(readers, [records.read_accounts(r, totals[r.mapped]) for r in readers])
    monies = list(filter(is_currency, _names(holdings, "asset")))
    usual = options.currency or (monies[0] if len(monies) == 1 else None)
    ids = _ids(readers := list(map(FieldReader, trades)))
    # An id with a separator in it must not be taken for several.
    known = _names(trades, "after")
    known = known and known.intersection(chain(*ids))
    old = _names([table for table in trades if table.is_ours and options.update_carried], "id")
    read = [
        records.read_transactions(
            r, totals[r.mapped], own, known, () if r.mapped.is_ours else old, usual
        )
        for r, own in zip(readers, ids, strict=True)
    ]
    items = _Records(readers, read)
    items.rows, items.order = join_days(items.rows, items.order, readers)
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
    possible: dict[str, tuple[frozenset[str], str]] = {}
    readings = [*items.readings(batch, "currency", "amount", possible)]
    readings += accounts.readings(batch, "asset", "balance", possible)
    faults.raise_errors()
    return replace(batch, readings=tuple(readings))


def _ids(readers: list[FieldReader]) -> list[Objects]:
    """A row that has no id gets ``T`` and its number in the batch, or the next that is free."""
    ids = [reader.names("id") for reader in readers]
    if all(filled(own).all() for own in ids):
        return ids
    taken, numbers = {id for own in ids for id in own}, count(1)
    ids = [own.copy() for own in ids]
    for own in ids:
        for row, id in enumerate(own):
            fallback = f"T{next(numbers)}"
            while id is None and fallback in taken:
                fallback = f"T{next(numbers)}"
            own[row] = id or fallback
    return ids


def _check_marks(
    reader: FieldReader,
    currencies: Objects,
    default: str | None,
    possible: dict[str, tuple[frozenset[str], str]],
) -> None:
    """Signs are dropped from amounts, so they must not be all that tells currencies apart.

    Args:
        possible: For each currency so far, the codes that it may be, and the last mark seen.
    """
    for field, marks in reader.marks.items():
        for (named, mark), rows in grouped(list(zip(currencies, marks, strict=True))).items():
            if mark is None:
                continue
            currency = named or default or ""
            known = frozenset({currency}) if currency in ALL_CODES else ALL_CODES
            codes, earlier = possible.get(currency, (known, currency))
            if codes & meanings_of(mark):
                possible[currency] = (codes & meanings_of(mark), mark)
            else:
                reader.faults.error(
                    reader.place(rows[0], field),
                    f"marked {mark} here or above, but it would be booked with {earlier}; "
                    "name each row's own currency in a currency column, or set --currency",
                )


def is_ours(table: Table) -> bool:
    """``unsettled.csv`` is known by its columns, and the others by these and by their names."""
    name = table.path.name.lower() if table.path else ""
    if {*OUR_HEADER, words.REASON_COLUMN} <= set(table.header):
        return True
    if table.header[: len(OUR_HEADER)] == OUR_HEADER:
        return name == "settled.csv" and table.point_is_usual
    return "closing_accounts" in name and set(table.header) <= set(ACCOUNTS.sure)


def has_our_numbers(table: Table) -> bool:
    """Whether accounts have our headers, and numbers that can only be read as we write them."""
    columns = (column for column in table.columns if column.header in NUMBER_FIELDS)
    is_alike = table.header[:3] == _OUR_ACCOUNTS and set(table.header) <= set(ACCOUNTS.sure)
    return (
        is_alike
        and table.point_is_usual
        and all(
            re.fullmatch(r"-?[0-9]+(\.[0-9]+)?|unlimited", text)
            and not LIKE_THOUSANDS.fullmatch(text)
            for column in columns
            for text in filter(None, map(text_of, column.cells))
        )
    )


def own_options(
    table: Table, vocabulary: words.Vocabulary, options: ReadingOptions
) -> ReadingOptions:
    """Each field is under its own name, whatever the user has said of other files."""
    names = [*vocabulary.sure, "lot_size", "minimum_part"]
    # An earlier release carried a user's column of this name along, unread.
    if any(
        words.status_of(c) in words.STOPS
        for s in table.columns
        if s.header == "status"
        for c in s.sample
    ):
        names.append("status")
    return ReadingOptions(
        columns={name: name for name in names if name in table.header},
        # A spreadsheet may have saved it again, with other separators and decimal marks.
        decimal=None if table.point_is_usual else options.decimal,
        date_order=options.date_order,
        currency=options.currency,
        day=options.day,
    )


def join_days(
    items: Columns[Transaction], order: Indices, readers: Sequence[FieldReader]
) -> tuple[Columns[Transaction], Indices]:
    """Apply the rows that update or replace others, and keep carried groups apart.

    Args:
        items: A transaction for each row of the readers' tables.
        order: The rows that make up the batch. Both are returned as they are afterwards.
    """
    if len(readers) == 1 and "replaces" not in readers[0].mapped:
        return items, order
    faults, ids, sizes = readers[0].faults, items.id, [len(reader.table) for reader in readers]
    tables = np.repeat(np.arange(len(readers)), sizes)
    is_old = np.repeat([reader.mapped.is_ours for reader in readers], sizes)
    status, dates, groups = items.status.copy(), items.date.copy(), items.group.copy()
    old = dict(zip(ids[is_old], np.flatnonzero(is_old), strict=True))
    stands_for = np.arange(len(items))
    again = [row for row in np.flatnonzero(~is_old).tolist() if ids[row] in old]
    if again and not any(reader.mapped.options.update_carried for reader in readers):
        faults.advice = "To let a new row update or cancel a carried one, give --update-carried."
    elif again:
        for row in again:
            if status[row] == "cancelled":
                status[old[ids[row]]] = "cancelled"
            elif (before := old[ids[row]]) == stands_for[before]:
                # It keeps its place in the queue, its group and its age.
                stands_for[before], tables[row] = row, tables[before]
                dates[row] = dates[row] or dates[before]
                groups[row] = groups[row] or groups[before]
            else:
                faults.error(readers[tables[row]].table.name, f"{ids[row]!r} is updated twice")
        order = stands_for[np.setdiff1d(order, again)]
        faults.warn(
            f"New rows update or cancel {some(ids[again].tolist())} of those carried over. "
            "Their sizes are taken as what is left to settle."
        )
    replaced = np.concatenate([reader.names("replaces") for reader in readers])
    if named := set(replaced[filled(replaced) & (replaced != ids)]):
        rows = [row for row in order.tolist() if ids[row] in named and status[row] != "settled"]
        status[rows] = "cancelled"
        if absent := sorted(named.difference(ids)):
            faults.warn(f"{some(absent)}, which other rows replace or cancel, is not in the batch.")
    _keep_groups_apart(groups, tables, order, readers)
    return items.having(status=status, date=dates, group=groups), order


def _keep_groups_apart(
    groups: Objects, tables: Indices, order: Indices, readers: Sequence[FieldReader]
) -> None:
    """A group that was carried over is complete, so its name in another file is a new group's."""
    members, renamed, joined = order[filled(groups[order])], {}, []
    taken = set(groups)
    for name, at in grouped(groups[members]).items():
        sharing = list(dict.fromkeys(tables[members[at]].tolist()))
        for table in [table for table in sharing if readers[table].mapped.is_ours]:
            if len(sharing) > 1:
                fresh = (f"{name}_carried{f'_{n}' * (n > 1)}" for n in count(1))
                taken.add(new := next(new for new in fresh if new not in taken))
                groups[members[at][tables[members[at]] == table]] = renamed[name] = new
                sharing.remove(table)
        joined += [name] * (len(sharing) > 1)
    if renamed:
        readers[0].faults.warn(
            f"The carried group {some([*renamed])} is kept apart from the same name in another "
            f"file, as {some([*renamed.values()])}."
        )
    if joined:
        readers[0].faults.warn(f"Group {some(joined)} is in several tables, and settles as one.")
