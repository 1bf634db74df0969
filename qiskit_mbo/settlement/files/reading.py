"""From tables to a checked batch."""

import csv
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.assembly import Batch, assemble
from qiskit_mbo.settlement.batch.currencies import CODES, meanings_of
from qiskit_mbo.settlement.batch.exact import FieldError, exactly, to_decimal
from qiskit_mbo.settlement.batch.faults import Faults, some
from qiskit_mbo.settlement.batch.records import Account, Transaction
from qiskit_mbo.settlement.files import headers
from qiskit_mbo.settlement.files.fields import FieldReader, text_of
from qiskit_mbo.settlement.files.headers import ACCOUNTS, TRANSACTIONS, Vocabulary
from qiskit_mbo.settlement.files.notation import BLANK_TEXTS
from qiskit_mbo.settlement.files.sources import read_table
from qiskit_mbo.settlement.files.tables import Cell, FilePath, HeaderScore, Table, frame_table

_TOTAL = re.compile(r"(grand |sub ?)?(totals?|sum)\s*:?", re.IGNORECASE)

_NO_SIDES: dict[str, Any] = {"payer": "", "payee": ""}

Opener = Callable[[HeaderScore, Faults], Table]
Origin = tuple[FieldReader, int]


@dataclass(frozen=True)
class Options:
    """What the user has said about the input."""

    columns: Mapping[str, str]
    decimal: str | None
    encoding: str | None
    currency: str | None


def read_files(transactions: Sequence[FilePath], accounts: FilePath, options: Options) -> Batch:
    def opener(path: FilePath) -> Opener:
        return lambda score, faults: read_table(path, score, options.encoding, faults)

    if repeated := [str(path) for i, path in enumerate(transactions) if path in transactions[:i]]:
        raise InputError(f"the transaction file {repeated[0]!r} is given twice")
    return _read([opener(path) for path in transactions], opener(accounts), options)


def read_frames(transactions: Sequence[Any], accounts: Any, options: Options) -> Batch:
    openers = [
        partial(
            frame_table, f"transactions[{i}]" if len(transactions) > 1 else "transactions", frame
        )
        for i, frame in enumerate(transactions)
    ]
    return _read(openers, partial(frame_table, "accounts", accounts), options)


@exactly
def _read(transactions: Sequence[Opener], accounts: Opener, options: Options) -> Batch:
    if not transactions:
        raise InputError("no transaction file is given")
    reading = _Reading(options)
    transaction_readers = [reading.open(opener, TRANSACTIONS) for opener in transactions]
    account_reader = reading.open(accounts, ACCOUNTS)
    reading.check_headers(transaction_readers, account_reader)
    reading.faults.raise_errors()
    return reading.batch(transaction_readers, account_reader)


class _Reading:
    def __init__(self, options: Options) -> None:
        self.faults = Faults()
        self._options = options
        self._chosen = headers.checked_choices(options.columns)
        self._marks: dict[tuple[str | None, str], str] = {}
        self._unsound_ids: set[str] = set()
        self._unsound_parties: set[str] = set()

    def open(self, opener: Opener, vocabulary: Vocabulary) -> FieldReader:
        table = opener(partial(vocabulary.score, chosen=self._chosen), self.faults)
        other = ACCOUNTS if vocabulary is TRANSACTIONS else TRANSACTIONS
        if not _fits(table, vocabulary, self._chosen) and _fits(table, other, self._chosen):
            kind = "accounts" if other is ACCOUNTS else "transactions"
            raise InputError(f"{table.name!r} holds {kind}; give transactions first, then accounts")
        found = headers.find_columns(table, vocabulary, self._chosen, self.faults)
        headers.warn_of_unused(table, vocabulary, found, self.faults)
        return FieldReader(table, found, self._options.decimal, self.faults)

    def check_headers(self, transactions: list[FieldReader], accounts: FieldReader) -> None:
        for reader in transactions:
            table, found = reader.table, reader.columns
            has_cash = "amount" in found or "price" in found
            if "security" not in found:
                if "amount" not in found:
                    self.faults.error(table.name, headers.missing_column(table, "amount"))
                continue
            named = (text_of(cells[found["security"]]).lower() for _, cells in table.rows)
            if {"payer", "payee"} <= found.keys() and any(
                n and n not in BLANK_TEXTS for n in named
            ):
                headers.check_direction(table, found, self._chosen, self.faults)
            if not has_cash:
                self.faults.warn(f"{table.name} has no amount or price: all deliveries are free.")
        for field, header in self._chosen.items():
            readers = transactions if field in TRANSACTIONS.aliases else [accounts]
            used = [r.table.header[r.columns[field]] for r in readers if field in r.columns]
            if headers.simplified(header) not in map(headers.simplified, used):
                self.faults.error(
                    f"column mapping {field}={header}",
                    f"{readers[-1].table.name} has no such column, or it is mapped twice",
                )

    def batch(self, transaction_readers: list[FieldReader], account_reader: FieldReader) -> Batch:
        transactions, transaction_origins = self._transactions(transaction_readers)
        accounts, account_origins = self._accounts(account_reader)

        def locator(origins: list[Origin]) -> Callable[[int, str], str]:
            return lambda index, field: origins[index][0].place(origins[index][1], field)

        batch = assemble(
            transactions,
            accounts,
            currency=self._options.currency,
            faults=self.faults,
            locate_transaction=locator(transaction_origins),
            locate_account=locator(account_origins),
            unread_ids=self._unsound_ids,
            unread_parties=self._unsound_parties,
        )
        self._check_marks(batch)
        self.faults.raise_errors()
        return batch

    def _transactions(self, readers: list[FieldReader]) -> tuple[list[Transaction], list[Origin]]:
        given = {
            text_of(cells[reader.columns["id"]])
            for reader in readers
            if "id" in reader.columns
            for _, cells in reader.table.rows
        }
        numbers = count(1)
        transactions, origins, unpaid = [], [], []
        for reader in readers:
            extra = _extra_columns(reader)
            for number, cells, values in self._rows(reader, "payee", "currency"):
                fallback = f"T{next(numbers)}"
                if values is None:
                    id_column = reader.columns.get("id")
                    id = fallback if id_column is None else text_of(cells[id_column])
                    self._unsound_ids.add(id)
                    continue
                if "id" not in values:
                    while fallback in given:
                        fallback = f"T{next(numbers)}"
                    values["id"] = fallback
                if "after" in values:
                    values["after"] = _split_ids(values["after"], given)
                if extra:
                    values["details"] = [(name, text_of(cells[i])) for name, i in extra.items()]
                try:
                    _price_to_amount(values)
                    transactions.append(Transaction(**(_NO_SIDES | values)))
                    origins.append((reader, number))
                    if "currency" in values and "amount" not in values:
                        unpaid.append(values["id"])
                except FieldError as error:
                    self._reject(reader, number, error)
                    self._unsound_ids.add(values["id"])
        if unpaid:
            self.faults.warn(
                f"A currency but no amount is given for {some(unpaid)}: read as free delivery. "
                "An amount of 0 confirms that."
            )
        return transactions, origins

    def _accounts(self, reader: FieldReader) -> tuple[list[Account], list[Origin]]:
        accounts, origins = [], []
        for number, cells, values in self._rows(reader, "asset", "asset"):
            try:
                if values is not None:
                    if "balance" not in values:
                        raise FieldError("balance", "is missing; write 0 for an empty account")
                    accounts.append(Account(values.pop("party", ""), **values))
                    origins.append((reader, number))
                    continue
            except FieldError as error:
                self._reject(reader, number, error)
            self._unsound_parties.add(text_of(cells[reader.columns["party"]]))
        if len(accounts) > 2 and _TOTAL.fullmatch(accounts[-1].party):
            *others, last = accounts
            if last.balance == sum(account.balance for account in others):
                self._warn_of_total(*origins.pop())
                accounts.pop()
        return accounts, origins

    def _rows(
        self, reader: FieldReader, absent_in_total: str, currency: str
    ) -> Iterator[tuple[int, Sequence[Cell], dict[str, Any] | None]]:
        rows = reader.table.rows
        if rows and _is_total(rows[-1][1], reader.columns.get(absent_in_total)):
            self._warn_of_total(reader, rows[-1][0])
            rows = rows[:-1]
        for number, cells in rows:
            values = reader.read(number, cells)
            if values is not None:
                for field, mark in reader.marks.items():
                    if (values.get(currency), mark) not in self._marks:
                        self._marks[values.get(currency), mark] = reader.place(number, field)
            yield number, cells, values

    def _warn_of_total(self, reader: FieldReader, number: int) -> None:
        self.faults.warn(f"{reader.table.place(number)} is a total, and is left out.")

    def _reject(self, reader: FieldReader, number: int, error: FieldError) -> None:
        self.faults.error(reader.place(number, error.field), f"{error.field} {error.problem}")

    def _check_marks(self, batch: Batch) -> None:
        """Signs are dropped from amounts, so they must not be all that tells currencies apart."""
        possible: dict[str, tuple[frozenset[str], str]] = {}
        for (named, mark), place in self._marks.items():
            currency = named or batch.default_currency or ""
            known = frozenset({currency}) if currency in CODES else CODES
            codes, earlier = possible.get(currency, (known, currency))
            if codes & meanings_of(mark):
                possible[currency] = (codes & meanings_of(mark), mark)
            else:
                self.faults.error(
                    place,
                    f"marked {mark}, but it would be booked with {earlier}; "
                    "name each row's own currency in a currency column",
                )


def _fits(table: Table, vocabulary: Vocabulary, chosen: Mapping[str, str]) -> bool:
    meanings = (vocabulary.meaning(header, chosen) for header in table.header)
    found = {meaning[0]: meaning[1] for meaning in meanings if meaning}
    # An id and an amount would pass for an account at a stretch, so those names do not count.
    return found.keys() >= set(vocabulary.required) and found.get("balance", 0) < 2


def _extra_columns(reader: FieldReader) -> dict[str, int]:
    return {
        text_of(name): column
        for column, name in enumerate(reader.table.header)
        if name and name != headers.REASON_COLUMN and column not in reader.columns.values()
    }


def _is_total(cells: Sequence[Cell], must_be_blank: int | None) -> bool:
    if must_be_blank is None or text_of(cells[must_be_blank]):
        return False
    return any(_TOTAL.fullmatch(text_of(cell)) for cell in cells)


def _price_to_amount(values: dict[str, Any]) -> None:
    price = values.pop("price", None)
    if price is not None and "amount" not in values and "quantity" in values:
        values["amount"] = to_decimal(price, "price") * to_decimal(values["quantity"], "quantity")


def _split_ids(text: str, known: Container[str]) -> list[str]:
    if text in known:
        return [text]
    if ";" in text:
        ids = next(csv.reader([text], delimiter=";", skipinitialspace=True))
    else:
        ids = re.split("[,|]" if re.search("[,|]", text) else r"\s", text)
    return [id.strip() for id in ids if id.strip()]
