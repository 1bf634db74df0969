"""Reading someone's answer: which transactions settle, and how much of each."""

import json
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from functools import partial
from os import PathLike
from typing import Any

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.assembly import Answer, Batch
from qiskit_mbo.settlement.batch.exact import ZERO, FieldError, Number, exactly, rounded, to_decimal
from qiskit_mbo.settlement.batch.faults import Faults, printable
from qiskit_mbo.settlement.batch.parts import minor_digits
from qiskit_mbo.settlement.batch.records import Part, Transaction
from qiskit_mbo.settlement.files.fields import FieldReader, text_of
from qiskit_mbo.settlement.files.headers import ANSWERS, REASON_COLUMN, find_columns
from qiskit_mbo.settlement.files.sources import decode, is_workbook, read_bytes
from qiskit_mbo.settlement.files.tables import FilePath, Table, csv_rows, csv_table
from qiskit_mbo.settlement.files.workbooks import workbook_table

AnswerSource = FilePath | Iterable[str] | Mapping[str, Part | tuple[Number, Number]]

_Claim = tuple[str, str, Any, Any]
"""A place, an id, and the amount and quantity said to settle, where they are given."""

_score = partial(ANSWERS.score, chosen={})


@exactly
def read_answer(
    source: AnswerSource, batch: Batch, *, decimal: str | None, encoding: str | None
) -> tuple[Answer, tuple[str, ...]]:
    """The answer, and any warnings from reading it."""
    faults = Faults()
    claims: Iterable[_Claim]
    if isinstance(source, str | PathLike):
        claims = _claims_in_file(source, batch, decimal, encoding, faults)
    elif isinstance(source, Mapping):
        if not all(isinstance(part, tuple) and len(part) == 2 for part in source.values()):
            raise InputError("an answer's mapping must give a Part(amount, quantity) for each id")
        claims = [("the answer", str(id), part[0], part[1]) for id, part in source.items()]
    else:
        claims = [("the answer", str(id), None, None) for id in source]
    answer: Answer = {}
    seen = set()
    for place, id, amount, quantity in claims:
        if id not in batch.position:
            faults.error(place, f"{id!r} is not a transaction of the batch")
        elif id in seen:
            faults.error(place, f"{id!r} is listed twice")
        else:
            seen.add(id)
            item = batch.transactions[batch.position[id]]
            try:
                part = _part(item, amount, quantity)
            except FieldError as error:
                faults.error(place, f"{error} for {id!r}")
                continue
            if any(part) or not any(item.whole):
                answer[batch.position[id]] = part
    faults.raise_errors()
    return answer, tuple(faults.warnings)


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
        delivered = rounded(
            Fraction(item.quantity) * Fraction(paid) / Fraction(item.amount or 1), 0
        )
    return Part(paid, delivered)


def _claims_in_file(
    path: FilePath, batch: Batch, decimal: str | None, encoding: str | None, faults: Faults
) -> Iterable[_Claim]:
    name, content = str(path), read_bytes(path)
    if is_workbook(content):
        table = workbook_table(name, content, _score, faults)
        if len(table.header) == 1 and table.header[0] in batch.position:
            ids = [table.header[0], *(text_of(cells[0]) for _, cells in table.rows)]
            return [(name, id, None, None) for id in ids]
        return _claims_in_table(table, decimal, faults)
    text = decode(name, content, encoding, faults)
    first = text.lstrip().split("\n", 1)[0].strip()
    if first not in batch.position:
        if first.startswith(("{", "[")):
            return _claims_in_json(name, text)
        if _names_ids(text):
            return _claims_in_table(csv_table(name, text, _score, faults), decimal, faults)
    return _claims_in_list(name, text, batch)


def _names_ids(text: str) -> bool:
    """Whether some line near the top is a header with an id column."""
    lines = text[:10_000].translate(str.maketrans(";\t|", ",,,")).splitlines()[:20]
    meanings = (ANSWERS.meaning(cell.strip(), {}) for line in lines for cell in line.split(","))
    return any(meaning and meaning[0] == "id" for meaning in meanings)


def _claims_in_list(name: str, text: str, batch: Batch) -> Iterator[_Claim]:
    for number, cells in csv_rows(name, text, ","):
        line = text_of(",".join(map(str, cells)))
        for cell in [line] if line in batch.position else map(text_of, cells):
            for id in [cell] if cell in batch.position else cell.replace(";", " ").split():
                yield f"{name}, row {number}", id, None, None


def _claims_in_table(table: Table, decimal: str | None, faults: Faults) -> Iterator[_Claim]:
    if REASON_COLUMN in table.header:
        raise InputError(f"{printable(table.name)} lists what did not settle; give settled.csv")
    columns = find_columns(table, ANSWERS, {}, faults)
    faults.raise_errors()
    reader = FieldReader(table, columns, decimal, faults)
    for number, cells in table.rows:
        values = reader.read(number, cells)
        if values is not None and values.get("settled", "settled" not in columns):
            place = reader.place(number, "id")
            yield place, values.get("id", ""), values.get("amount"), values.get("quantity")


def _claims_in_json(name: str, text: str) -> list[_Claim]:
    try:
        data = json.loads(text, parse_float=Decimal)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{printable(name)}: not valid JSON: {error}") from None
    settled, parts = (
        (data, []) if isinstance(data, list) else (data.get("settled"), data.get("partial"))
    )
    parts = parts or []
    if not isinstance(settled, list) or not all(isinstance(id, str | int) for id in settled):
        raise InputError(f'{printable(name)}: "settled" must be a list of ids')
    if not isinstance(parts, list) or not all(isinstance(p, dict) and "id" in p for p in parts):
        raise InputError(f'{printable(name)}: "partial" must list an id, amount and quantity each')
    claims: list[_Claim] = [(name, str(id), None, None) for id in settled]
    return claims + [(name, str(p["id"]), p.get("amount"), p.get("quantity")) for p in parts]
