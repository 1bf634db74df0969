"""Writing batches and results as CSV files that read back exactly."""

import csv
import io
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

from qiskit_mbo._atomic import write_atomically
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.assembly import Batch
from qiskit_mbo.settlement.batch.exact import MAX_DECIMALS, decimals, plain, rounded, trimmed
from qiskit_mbo.settlement.batch.faults import printable
from qiskit_mbo.settlement.batch.parts import share_of
from qiskit_mbo.settlement.batch.records import Account, Part, Transaction
from qiskit_mbo.settlement.files.headers import REASON_COLUMN, TRANSACTIONS
from qiskit_mbo.settlement.files.notation import escape
from qiskit_mbo.settlement.files.tables import join_ids
from qiskit_mbo.settlement.report.diagnosis import remainder
from qiskit_mbo.settlement.report.report import SettlementReport

OUTPUT_FILES = ("settled", "unsettled", "closing_accounts")

_ALWAYS_WRITTEN = {"id", "payer", "payee", "amount", "currency", "party", "asset", "balance"}
_ZERO_IS_NOT_BLANK = {"amount", "balance", "weight", "exchange_factor", "pool_limit"}
_LIKE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")


def batch_files(batch: Batch) -> dict[str, bytes]:
    return {
        "transactions": _transactions_csv(batch, batch.transactions),
        "accounts": _accounts_csv(batch.accounts.values()),
    }


def output_files(batch: Batch, report: SettlementReport) -> dict[str, bytes]:
    done = set(report.settled)
    settled, unsettled, reasons = [], [], []
    for item in batch.transactions:
        part = report.partial.get(item.id)
        if item.id in done or part:
            settled.append(_resized(item, part) if part else item)
        if item.id not in done:
            rest = _resized(item, remainder(item, part)) if part else item
            if done.intersection(item.after):
                rest = replace(rest, after=tuple(id for id in item.after if id not in done))
            unsettled.append(rest)
            reasons.append("; ".join(map(str, report.blockers[item.id])))
    closing = (
        replace(account, balance=report.closing_balances[key])
        for key, account in batch.accounts.items()
    )
    contents = (
        _transactions_csv(batch, settled),
        _transactions_csv(batch, unsettled, reasons),
        _accounts_csv(closing),
    )
    return dict(zip(OUTPUT_FILES, contents, strict=True))


def check_folder(
    folder: Path, names: Iterable[str], inputs: Sequence[Path], *, overwrite: bool = True
) -> None:
    """Raise ``InputError`` if the files cannot or must not be written. Creates nothing."""

    def refusal(problem: str) -> InputError:
        return InputError(printable(f"cannot write to {folder}: {problem}"))

    try:
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise refusal(f"{nearest} is not a folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise refusal(f"no permission for {nearest}")
        for target in (folder.resolve() / f"{name}.csv" for name in names):
            if not target.exists():
                continue
            if any(path.exists() and target.samefile(path) for path in inputs):
                raise refusal(f"{target.name} is an input; choose another folder")
            if target.is_dir():
                raise refusal(f"{target.name} is a folder")
            if not overwrite:
                raise refusal(f"{target.name} exists already; choose another folder")
    except OSError as error:
        raise refusal(str(error.strerror)) from None


def write_folder(
    folder: Path, files: Mapping[str, bytes], inputs: Sequence[Path], *, overwrite: bool = True
) -> dict[str, Path]:
    """Put the files in place only once all of them are safely on disk."""
    check_folder(folder, files, inputs, overwrite=overwrite)
    place = folder.resolve()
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
        raise InputError(printable(f"cannot write to {folder}: {error.strerror}")) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return {name: folder / f"{name}.csv" for name in files}


def _resized(item: Transaction, part: Part) -> Transaction:
    weight = item.weight
    if weight:
        places = min(MAX_DECIMALS, decimals(weight) + 6)
        weight = trimmed(rounded(Fraction(weight) * share_of(item, part), places))
    return replace(item, amount=part.amount, quantity=part.quantity, weight=weight)


def _transactions_csv(
    batch: Batch, items: Sequence[Transaction], reasons: Sequence[str] | None = None
) -> bytes:
    names = _columns_in_use(Transaction, batch.transactions)
    if any(item.security for item in batch.transactions) and "quantity" not in names:
        names.append("quantity")
    extra = list({name: None for item in batch.transactions for name, _ in item.details})
    # A column that lost to another when it was read must not win when it is read again.
    header = names + [
        f"original {name}" if TRANSACTIONS.meaning(name, {}) else name for name in extra
    ]
    rows = []
    for index, item in enumerate(items):
        row = [_text(name, getattr(item, name)) for name in names]
        if item.security and not item.quantity:
            row[names.index("quantity")] = "0"
        if extra:
            details = dict(item.details)
            row += [escape(str(details.get(name, "")).strip()) for name in extra]
        rows.append(row if reasons is None else [*row, escape(reasons[index])])
    return _csv([*map(escape, header), *([] if reasons is None else [REASON_COLUMN])], rows)


def _accounts_csv(accounts: Iterable[Account]) -> bytes:
    listed = list(accounts)
    names = _columns_in_use(Account, listed)
    return _csv(names, ([_text(name, getattr(item, name)) for name in names] for item in listed))


def _columns_in_use(kind: type, records: Sequence[Any]) -> list[str]:
    names = (field.name for field in fields(kind) if field.name != "details")
    return [
        name
        for name in names
        if name in _ALWAYS_WRITTEN or any(not _is_blank(name, getattr(r, name)) for r in records)
    ]


def _is_blank(name: str, value: Any) -> bool:
    return value is None if name in _ZERO_IS_NOT_BLANK else not value


def _text(name: str, value: Any) -> str:
    if _is_blank(name, value):
        return ""
    if isinstance(value, str):
        return escape(value)
    if isinstance(value, Decimal):
        text = plain(value)
        return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(value, tuple):
        return escape(join_ids(value))
    return "yes" if value is True else str(value)


def _csv(header: list[str], rows: Iterable[list[str]]) -> bytes:
    stream = io.StringIO(newline="")
    writer = csv.writer(stream)
    writer.writerow(header)
    writer.writerows(rows)
    text = stream.getvalue()
    # Excel takes a file without the mark for a code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
