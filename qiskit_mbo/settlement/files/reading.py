"""From tables to a checked batch."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial, reduce
from itertools import chain, count
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qiskit_mbo._types import FilePath, Mask
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.assembly import unused_name
from qiskit_mbo.settlement.batch.assembly import Locator, assemble
from qiskit_mbo.settlement.batch.batch import Batch, Reading
from qiskit_mbo.settlement.batch.columns import Columns, Objects, filled, grouped, objects, total
from qiskit_mbo.settlement.batch.currencies import ALL_CODES, is_currency, meanings_of
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.faults import Faults, some
from qiskit_mbo.settlement.batch.records import Transaction
from qiskit_mbo.settlement.files import other_rows, records
from qiskit_mbo.settlement.files.cells.numbers import possible_values
from qiskit_mbo.settlement.files.cells.text import folded, text_of
from qiskit_mbo.settlement.files.columns import layouts
from qiskit_mbo.settlement.files.columns.accounts import find_assets, find_holders, judge_accounts
from qiskit_mbo.settlement.files.columns.fields import FieldReader
from qiskit_mbo.settlement.files.columns.headers import Vocabulary
from qiskit_mbo.settlement.files.columns.options import Options
from qiskit_mbo.settlement.files.columns.roles import Roles
from qiskit_mbo.settlement.files.columns.transactions import judge_transactions
from qiskit_mbo.settlement.files.columns.vocabularies import (
    ACCOUNTS,
    ANSWERS,
    REASON_COLUMN,
    TRANSACTIONS,
    HeaderFinder,
)
from qiskit_mbo.settlement.files.tables import sources
from qiskit_mbo.settlement.files.tables.frames import frame_tables
from qiskit_mbo.settlement.files.tables.splitting import Headers
from qiskit_mbo.settlement.files.tables.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_TRAILERS = 100

_Source = tuple[Callable[[Headers, Faults], list[Table]], Path | None]
"""What opens its tables, and its file."""


def read_files(transactions: Sequence[FilePath], accounts: FilePath, options: Options) -> Batch:
    def source(path: FilePath) -> _Source:
        tables = partial(sources.read_tables, path, options.encoding, options.sheets)
        return tables, Path(path).absolute() if isinstance(path, str | PathLike) else None

    if repeated := [str(path) for i, path in enumerate(transactions) if path in transactions[:i]]:
        raise InputError(f"the transaction file {repeated[0]!r} is given twice")
    sources.check_sheets([*transactions, accounts], options.sheets)
    return _read([source(path) for path in transactions], source(accounts), options)


def read_frames(
    transactions: Sequence["DataFrame"], accounts: "DataFrame", options: Options
) -> Batch:
    names = [f"transactions[{i}]" for i in range(len(transactions))]
    frames: list[_Source] = [
        (partial(frame_tables, name if len(names) > 1 else "transactions", frame), None)
        for name, frame in zip(names, transactions, strict=True)
    ]
    return _read(frames, (partial(frame_tables, "accounts", accounts), None), options)


@dataclass
class _Part:
    """One table on its way into the batch."""

    roles: Roles
    path: Path | None
    is_last: bool
    totals: list[other_rows.ControlTotal]

    def set_aside(self, odd: Mask) -> None:
        self.totals = other_rows.set_aside(self.roles, odd, is_last=self.is_last)


@exactly
@sources.within_memory()
def _read(transactions: Sequence[_Source], accounts: _Source, options: Options) -> Batch:
    if not transactions:
        raise InputError("no transaction file is given")
    faults = Faults()
    trades = [p for source in transactions for p in _open(source, TRANSACTIONS, options, faults)]
    holdings = _open(accounts, ACCOUNTS, options, faults)
    _judge(trades, holdings, options, faults)

    trade_readers, account_readers = ([FieldReader(p.roles) for p in x] for x in (trades, holdings))
    listed = [
        records.read_accounts(reader, part.totals)
        for reader, part in zip(account_readers, holdings, strict=True)
    ]
    monies = list(filter(is_currency, _names(holdings, "asset")))
    usual = options.currency or (monies[0] if len(monies) == 1 else None)
    ids = _ids(trade_readers)
    # An id with a separator in it must not be taken for several.
    known = _names(trades, "after")
    known = known and known.intersection(chain(*ids))
    items = [
        records.read_transactions(reader, own, known, part.totals, usual)
        for reader, own, part in zip(trade_readers, ids, trades, strict=True)
    ]
    _keep_carried_groups_apart(items, trades, faults)
    batch = assemble(
        reduce(Columns.followed_by, items),
        reduce(Columns.followed_by, listed),
        options.day,
        currency=options.currency,
        faults=faults,
        locate_transaction=_locator(trade_readers),
        locate_account=_locator(account_readers),
        unread_ids={id for r, own in zip(trade_readers, ids, strict=True) for id in own[r.unsound]},
        unread_parties={
            text_of(reader.roles["party"][row])
            for reader in account_readers
            for row in np.flatnonzero(reader.unsound).tolist()
        },
    )
    amounts = batch.transactions.currency, batch.transactions.amount
    balances = batch.accounts.asset, batch.accounts.balance
    possible: dict[str, tuple[frozenset[str], str]] = {}
    readings = _accounts_of(batch, trades, trade_readers, *amounts, possible)
    readings += _accounts_of(batch, holdings, account_readers, *balances, possible)
    faults.raise_errors()
    return replace(batch, readings=tuple(readings))


def _open(source: _Source, vocabulary: Vocabulary, options: Options, faults: Faults) -> list[_Part]:
    tables = source[0](HeaderFinder(vocabulary, options.columns), faults)
    return [
        _Part(Roles(table, vocabulary, options, faults), source[1], table is tables[-1], [])
        for table in tables
    ]


def _names(parts: Iterable[_Part], *fields: str) -> set[str]:
    columns = (part.roles[field] for part in parts for field in fields if field in part.roles)
    return {text_of(cell) for column in columns for cell in column.cells} - {""}


def _judge(trades: list[_Part], holdings: list[_Part], options: Options, faults: Faults) -> None:
    """Settle what each row and column is. Each kind of table helps to make sense of the other."""
    for part in holdings:
        find_holders(part.roles)
    for part in trades:
        layouts.find_sides(part.roles, _names(holdings, "party"))
    faults.raise_errors()
    trading: set[str] = set()
    for part in trades:
        part.set_aside(_odd_transactions(part.roles, _names(holdings, "party")))
        trading |= _names([part], *layouts.party_fields(part.roles))
    for part in holdings:
        part.set_aside(_odd_accounts(part.roles, trading))
        find_assets(part.roles)
    for part in trades:
        judge_transactions(part.roles, _names(holdings, "asset"))
    for part in holdings:
        judge_accounts(part.roles, _names(trades, "currency", "security"))
    parties = trading | _names(holdings, "party")
    for part in [*trades, *holdings]:
        other_rows.check_unread(part.roles, parties)
    for field, header in options.columns.items():
        parts = [p for p in [*trades, *holdings] if field in p.roles.vocabulary.fields]
        if field not in ANSWERS.fields and not any(p.roles.is_chosen(field) for p in parts):
            faults.error(
                f"column mapping {field}={header}",
                f"{parts[-1].roles.table.name} has no such column, or it is mapped twice",
            )
    faults.raise_errors()


def _odd_transactions(roles: Roles, parties: set[str]) -> Mask:
    """The rows that lack a party, or start like a total and name none that is known."""
    one, other = (roles[field] for field in layouts.party_fields(roles))
    odd = ~(one.filled & other.filled)
    strange = ~odd
    for column in (one, other):
        strange &= column.where(lambda cell: text_of(cell) not in parties)
    for row in np.flatnonzero(strange)[-_MOST_TRAILERS:].tolist():
        odd[row] = other_rows.is_total(roles.table.columns[0][row])
    return odd


def _odd_accounts(roles: Roles, trading: set[str]) -> Mask:
    """The rows that may be no account. A party may be called Total, so that takes more."""
    odd = ~(roles["party"].filled & roles["balance"].filled)
    named = roles["party"].where(lambda c: other_rows.is_total(c) and text_of(c) not in trading)
    for row in np.flatnonzero(named & ~odd).tolist():
        kin = ~named & ~odd
        if "asset" in roles:
            kin &= roles["asset"].map(text_of) == text_of(roles["asset"][row])
        values = list(filter(None, roles["balance"].map(possible_values)[kin]))
        sums = [sum(map(min, values)), sum(map(max, values))]
        is_bare = folded(text_of(roles["party"][row])) in ("total", "totals", "sum", "grandtotal")
        adds_up = kin.sum() > 1 and not possible_values(roles["balance"][row]).isdisjoint(sums)
        if adds_up or ("asset" in roles and not roles["asset"].filled[row]):
            odd[row] = True
        elif is_bare:
            roles.faults.warn(
                f"{roles.table.place(row)} is read as a party: as a total it would give "
                f"{text_of(roles['balance'][row])}, but the rows add up to {sums[0]}."
            )
    return odd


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


def _keep_carried_groups_apart(
    items: list[Columns[Transaction]], parts: list[_Part], faults: Faults
) -> None:
    """A group that was carried over is complete, so its name in another file is a new group's."""
    names = [set(own.group) - {None} for own in items] if len(items) > 1 else []
    taken = set[str]().union(*names)
    for index, own in enumerate(names):
        table = parts[index].roles.table
        others = set[str]().union(*names[:index], *names[index + 1 :])
        if REASON_COLUMN in table.header and (shared := sorted(own & others)):
            new = {}
            for name in shared:
                new[name] = unused_name(f"{name}_carried", taken)
                taken.add(new[name])
            groups = objects(new.get(name, name) for name in items[index].group)
            items[index] = items[index].having(group=groups)
            own -= new.keys()
            faults.warn(
                f"Group {some(shared)} of {table.name} is kept apart from the same name in "
                f"another file, as {some(list(new.values()))}."
            )
    everywhere = [name for own in names for name in own]
    if joined := sorted(name for name, at in grouped(everywhere).items() if len(at) > 1):
        faults.warn(f"Group {some(joined)} is named in several tables, and settles as one.")


def _locator(readers: list[FieldReader]) -> Locator:
    def locate(index: int, field: str) -> str:
        for reader in readers:
            rows = np.flatnonzero(~reader.unsound)
            if index < len(rows):
                return reader.place(rows[index], field)
            index -= len(rows)
        raise IndexError(index)

    return locate


def _accounts_of(
    batch: Batch,
    parts: list[_Part],
    readers: list[FieldReader],
    assets: Objects,
    sizes: Objects,
    possible: dict[str, tuple[frozenset[str], str]],
) -> list[Reading]:
    readings, start = [], 0
    for part, reader in zip(parts, readers, strict=True):
        own = slice(start, start := start + len(part.roles.table))
        _check_marks(reader, assets[own], batch.default_currency, possible)
        totals: dict[str, Decimal] = {
            asset: total(sizes[own][rows])
            for asset, rows in grouped(assets[own]).items()
            if asset
            and (asset in batch.paying or asset == batch.default_currency or is_currency(asset))
        }
        readings.append(part.roles.account(part.path, totals))
    return readings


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
                reader.roles.faults.error(
                    reader.place(rows[0], field),
                    f"marked {mark} here or above, but it would be booked with {earlier}; "
                    "name each row's own currency in a currency column, or set --currency",
                )
