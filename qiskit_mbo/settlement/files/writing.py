"""Writing batches and results as CSV files that read back exactly."""

import codecs
import csv
import io
import secrets
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np

from qiskit_mbo._input_error import Faults
from qiskit_mbo._writing import obstacle, refusal, write_atomically
from qiskit_mbo.settlement.batch import exact
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import Columns, Objects, Record, filled, given, objects
from qiskit_mbo.settlement.batch.records import Part, Transaction, priority_text, share_of
from qiskit_mbo.settlement.files import words
from qiskit_mbo.settlement.files.cells import LIKE_THOUSANDS, escape, join_ids
from qiskit_mbo.settlement.files.guessing_transactions import TransactionGuess
from qiskit_mbo.settlement.files.mapping import ReadingOptions
from qiskit_mbo.settlement.files.records import UNREAD_DATES
from qiskit_mbo.settlement.files.tables import Column, Table
from qiskit_mbo.settlement.findings import Findings

OUTPUT_FILES = ("settled", "unsettled", "closing_accounts")

_ALWAYS_WRITTEN = {"id", "payer", "payee", "amount", "currency", "party", "asset", "balance"}
_ZERO_IS_NOT_BLANK = {"amount", "balance", "weight", "exchange_factor", "pool_limit"}

_Texts = dict[str, Objects]  # The cells of a file, by header.


def batch_files(batch: Batch) -> dict[str, bytes]:
    return {
        "transactions": _csv(_transaction_texts(batch, batch.transactions, is_answer=False)),
        "accounts": _csv(_field_texts(batch.accounts, batch.accounts)),
    }


@exact.exactly
def output_files(batch: Batch, report: Findings) -> dict[str, bytes]:
    answer, closing = report._answer, batch.accounts.having(balance=report._closing)
    settled = _resized(batch.transactions, answer.parts).take(np.flatnonzero(answer.moving()))
    return {
        "settled": _csv(_transaction_texts(batch, settled, is_answer=True)),
        "unsettled": _csv(_carried_over(batch, report)),
        "closing_accounts": _csv(_field_texts(closing, batch.accounts)),
    }


def check_folder(folder: Path, names: Iterable[str], inputs: Sequence[Path]) -> None:
    """Raise ``InputError`` if the files cannot or must not be written. Creates nothing."""
    for name in names:
        if problem := obstacle(folder / f"{name}.csv", inputs):
            raise refusal(folder, problem)


def write_folder(
    folder: Path, files: Mapping[str, bytes], inputs: Sequence[Path], *, overwrite: bool = True
) -> dict[str, Path]:
    """Put the files in place only once all of them are safely on disk."""
    check_folder(folder, files, inputs)
    place, paths = folder.resolve(), {name: folder / f"{name}.csv" for name in files}
    if not overwrite and (taken := [p.name for p in paths.values() if p.resolve().exists()]):
        raise refusal(folder, f"{taken[0]} exists already; choose another folder")
    is_new = not place.exists()
    draft = (place.parent if is_new else place) / f".settlement-{secrets.token_hex(4)}.tmp"
    try:
        draft.mkdir(parents=True)
        for name, content in files.items():
            write_atomically(draft / f"{name}.csv", content)
        if is_new:
            draft.rename(place)
        else:
            for written in sorted(draft.iterdir()):
                if (place / written.name).exists():
                    shutil.copymode(place / written.name, written)
                written.replace(place / written.name)
    except OSError as error:
        raise refusal(folder, error.strerror) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return paths


def _carried_over(batch: Batch, report: Findings) -> _Texts:
    answer, items = report._answer, batch.transactions
    cancelled = batch.left_out == "cancelled"
    gone = answer.whole | cancelled | (batch.left_out == "settled")
    left, orphans = np.flatnonzero(~gone), np.zeros(len(gone), dtype=bool)
    for position in np.flatnonzero(cancelled).tolist():
        # These would be free to settle alone once the cancelled one is dropped.
        orphans[batch.followers(position)] = True
    rests = _resized(items, {position: answer.rest(position) for position in answer.parts})
    after = items.after.copy()
    for position in np.flatnonzero(filled(after) & ~gone).tolist():
        after[position] = tuple(items.id[i] for i in batch.leaders.get(position, ()) if not gone[i])
    hold, dates = (filled(items.hold) | orphans).astype(object), items.date
    if batch.day.oldest_first and batch.day.date:
        # With no date a fail would stay the newest for ever.
        dates = np.where(filled(dates), dates, np.array(batch.day.date, dtype=object))
    carried = rests.having(after=after, hold=hold, date=dates).take(left)
    notes = ("", "; put on hold, as a transaction that it is tied to is cancelled")
    blockers = report._diagnosis.blockers
    reasons = ("; ".join(map(str, blockers(i))) + notes[bool(orphans[i])] for i in left.tolist())
    texts = _transaction_texts(batch, carried, is_answer=False)
    return texts | {words.REASON_COLUMN: objects(map(escape, reasons))}


def _resized(items: Columns[Transaction], parts: Mapping[int, Part]) -> Columns[Transaction]:
    amounts, quantities, weights = items.amount.copy(), items.quantity.copy(), items.weight.copy()
    for at, part in parts.items():
        if weight := weights[at]:
            share = share_of(Part(amounts[at], quantities[at]), part)
            places = min(exact.MAX_DECIMALS, exact.decimals(weight) + 6)
            weights[at] = exact.trimmed(exact.rounded(Fraction(weight) * share, places))
        amounts[at], quantities[at] = part
    return items.having(amount=amounts, quantity=quantities, weight=weights)


def _transaction_texts(batch: Batch, items: Columns[Transaction], *, is_answer: bool) -> _Texts:
    """The fields that the batch uses, then the details, under names that keep them details."""
    every, delivers = batch.transactions, filled(items.security)
    wanted = {
        "quantity": any(every.security),
        "hold": any(items.hold),
        "date": any(items.date),
        "priority": any(map(priority_text, every.priority)),
    }
    texts = _field_texts(items, every, *(name for name in wanted if wanted[name]))
    if is_answer:
        # In an answer this header would say whether each row settled.
        texts.pop("status", None)
    if delivers.any():
        texts["quantity"] = np.where(delivers & ~filled(items.quantity), "0", texts["quantity"])
    details = {
        name: _texts(values, lambda text: "" if text is None else escape(str(text).strip()))
        for name, values in items.details.items()
    }
    if UNREAD_DATES in details:
        dates = details.pop(UNREAD_DATES)
        texts["date"] = np.where(filled(dates), dates, texts.get("date", ""))
    aside = _not_inert(batch, texts, details, is_answer) if details else set()
    for name, values in details.items():
        header = words.SET_ASIDE + name if name in aside else name
        # Yesterday's column may be here already, under the same name, for other rows.
        texts[header] = np.where(filled(values), values, texts.get(header, ""))
    return texts


def _not_inert(batch: Batch, fields: _Texts, details: _Texts, is_answer: bool) -> set[str]:
    """The details that the reader would take for something, or refuse, under their own names."""
    aside = details.keys() & fields
    for name in details:
        field, rank = words.TRANSACTIONS.meaning(name)
        is_field = rank < words.LIKELY or field == "deliverer"
        if is_field or (is_answer and words.ANSWERS.meaning(name).field):
            aside.add(name)
    own, others = ([Column.of(*pair) for pair in texts.items()] for texts in (fields, details))
    options = ReadingOptions(columns={"payer": "payer", "payee": "payee"}, day=batch.day)
    numbers = np.arange(len(fields["id"]))
    while True:
        kept = [column for column in others if column.header not in aside]
        table = Table("", Faults(limit=None), own + kept, numbers, point_is_usual=True)
        guess = TransactionGuess(table, options)
        guess.find_fields(set(batch.accounts.asset))
        guess.check(set(), own[:1])
        for column in () if is_answer else guess.every("status"):
            if not any(words.status_of(cell) in words.STOPS for cell in column.cells):
                del guess.rules[column]
        doubtful = (column for column, doubt in guess.doubts.items() if doubt.refuses)
        taken = {*guess.rules, *guess.same_trade, *doubtful}
        if not (more := {column.header for column in kept if column in taken}):
            return aside
        aside |= more


def _field_texts(records: Columns[Record], every: Columns[Record], *wanted: str) -> _Texts:
    """The ``wanted`` fields of the records, and those that have a value anywhere in ``every``."""
    texts = {}
    for name, values in records.arrays.items():
        has_value = given if name in _ZERO_IS_NOT_BLANK else filled
        if name in (*_ALWAYS_WRITTEN, *wanted) or has_value(every.arrays[name]).any():
            rows = has_value(values) | (name == "priority")
            texts[name] = np.full(len(values), "", dtype=object)
            texts[name][rows] = _texts(values[rows], priority_text if name == "priority" else _text)
    return texts


def _texts(values: Objects, text: Callable[..., str]) -> Objects:
    """Each object is turned into text once. Equal decimals may differ in their zeros."""
    identities = np.fromiter(map(id, values), np.uintp, len(values))
    _, first, same = np.unique(identities, return_index=True, return_inverse=True)
    return objects(map(text, values[first]))[same]


def _text(value: object) -> str:
    if isinstance(value, str):
        return escape(value)
    if isinstance(value, Decimal):
        text = exact.plain(value)
        return f"{text}0" if LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(value, tuple):
        return escape(join_ids(value))
    return "yes" if value is True else str(value)


def _csv(texts: _Texts) -> bytes:
    content = io.BytesIO()
    stream = io.TextIOWrapper(content, "utf-8", newline="", write_through=True)
    writer = csv.writer(stream)
    writer.writerow(map(escape, texts))
    writer.writerows(zip(*texts.values(), strict=True))
    data = content.getvalue()
    # Excel takes a file without the mark for a code page.
    return data if data.isascii() else codecs.BOM_UTF8 + data
