"""The forms of an answer: ids, parts, a table, or a report in JSON."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from os import PathLike
from pathlib import Path

from qiskit_mbo._types import FilePath
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.exact import Number, exactly
from qiskit_mbo.settlement.batch.faults import printable, some
from qiskit_mbo.settlement.batch.records import Part
from qiskit_mbo.settlement.files.answers.claims import Claims
from qiskit_mbo.settlement.files.answers.statements import read_statement
from qiskit_mbo.settlement.files.cells.text import text_of
from qiskit_mbo.settlement.files.columns.options import Options
from qiskit_mbo.settlement.files.columns.vocabularies import ANSWERS, HeaderFinder
from qiskit_mbo.settlement.files.tables import sources
from qiskit_mbo.settlement.files.tables.delimited import csv_rows, csv_tables
from qiskit_mbo.settlement.files.tables.frames import to_cell
from qiskit_mbo.settlement.files.tables.splitting import make_tables
from qiskit_mbo.settlement.files.tables.table import Row
from qiskit_mbo.settlement.files.tables.workbooks import workbook_tables
from qiskit_mbo.settlement.findings.findings import Remarks

AnswerSource = FilePath | Iterable[str] | Mapping[str, Part | tuple[Number, Number]]


@exactly
@sources.within_memory()
def read_answer(source: AnswerSource, batch: Batch, options: Options) -> tuple[Answer, Remarks]:
    claims = Claims(batch)
    if isinstance(source, str | PathLike):
        claims.path = Path(source).absolute()
        if "id" in options.columns:
            options = replace(
                options, columns={"answer_id": options.columns["id"], **options.columns}
            )
        _read_file(source, claims, options)
    elif isinstance(source, Mapping):
        if not all(isinstance(part, tuple) and len(part) == 2 for part in source.values()):
            raise InputError("an answer's mapping must give a Part(amount, quantity) for each id")
        positions = claims.find(_nowhere, list(map(str, source)), claims.index())
        claims.add(_nowhere, positions, dict(enumerate(source.values())))
    else:
        claims.add_ids(_nowhere, list(map(str, source)), claims.index())
    claims.faults.raise_errors()
    warnings, violations = tuple(claims.faults.warnings), tuple(claims.violations)
    return claims.answer, Remarks(warnings, violations, tuple(claims.readings), claims.path)


def _nowhere(_: int) -> str:
    return "the answer"


def _read_file(path: FilePath, claims: Claims, options: Options) -> None:
    name, known, faults = str(path), claims.batch.transactions.id, claims.faults
    sources.check_sheets([path], options.sheets)
    content, headers = sources.read_bytes(path), HeaderFinder(ANSWERS, options.columns)
    if sources.is_workbook(content):
        tables = workbook_tables(name, content, headers, options.sheets, faults)
        if len(tables[0].header) == 1 and tables[0].header[0] in iter(known):
            ids = [tables[0].header[0], *tables[0].columns[0].map(text_of)]
            return claims.add_ids(lambda _: name, ids, claims.index())
    else:
        text = sources.decode(name, content, options.encoding, faults)
        del content
        first = text[:100_000].lstrip().split("\n", 1)[0].strip()
        if first.startswith(("{", "[")) and first not in iter(known):
            return _read_json(name, text, claims, options)
        if not _names_ids(text, options) or first in iter(known):
            return _read_list(name, text, claims)
        tables = csv_tables(name, text, headers, faults)
        del text
    for table in tables:
        claims.readings.append(read_statement(table, claims, options))
    return None


def _names_ids(text: str, options: Options) -> bool:
    """Whether some line near the top is a header with an id column."""
    cells = re.split(r"[,;\t|\r\n]", "\n".join(text[:10_000].splitlines()[:20]))
    meanings = (ANSWERS.meaning(cell.strip(), options.columns) for cell in cells)
    return any(meaning and meaning.field == "answer_id" for meaning in meanings)


def _read_list(name: str, text: str, claims: Claims) -> None:
    known, ids, numbers = claims.index(), [], []
    for number, cells in csv_rows(name, text, ","):
        line = text_of(",".join(map(str, cells)))
        for cell in [line] if line in known else map(text_of, cells):
            for id in [cell] if cell in known else cell.replace(";", " ").split():
                ids.append(id)
                numbers.append(number)
    claims.add_ids(lambda row: f"{name}, row {numbers[row]}", ids, known)


def _read_json(name: str, text: str, claims: Claims, options: Options) -> None:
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
            headers = HeaderFinder(ANSWERS, options.columns)
            for table in make_tables(
                name, _as_rows(entries), headers, claims.faults, separator=None
            ):
                read_statement(table, claims, replace(options, decimal="."))
    moving = set(claims.batch.transactions.id[claims.answer.whole])
    if isinstance(failed, list) and (both := [str(id) for id in failed if str(id) in moving]):
        claims.faults.warn(f"{name} lists {some(both)} as unsettled too; read as settled.")
    if isinstance(accounts := report.get("accounts"), list):
        claims.check_closing(name, [entry for entry in accounts if isinstance(entry, dict)])


def _without_diagnosis(entry: dict[str, object]) -> dict[str, object] | None:
    """Blockers and top-ups are most of a report, and are not needed."""
    return None if entry.keys() >= {"kind", "party", "name"} and "id" not in entry else entry


def _as_rows(entries: list[dict[str, object]]) -> Iterator[Row]:
    keys = list({key: None for entry in entries for key in entry})
    yield 0, keys
    for number, entry in enumerate(entries, start=1):
        yield number, [to_cell(entry.get(key)) for key in keys]
