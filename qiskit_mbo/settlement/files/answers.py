"""The forms of an answer: ids, parts, a table, or a report in JSON."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from os import PathLike
from pathlib import Path

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import FilePath
from qiskit_mbo.settlement.audit.check import audit
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.exact import Number, exactly, plain
from qiskit_mbo.settlement.batch.faults import printable, some
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import Part
from qiskit_mbo.settlement.files import sources
from qiskit_mbo.settlement.files.cells import possible_values, text_of
from qiskit_mbo.settlement.files.mapping import ReadingOptions
from qiskit_mbo.settlement.files.statements import Claims, read_statement
from qiskit_mbo.settlement.files.tables import Row, Table, make_tables
from qiskit_mbo.settlement.files.words import ANSWERS, HeaderFinder
from qiskit_mbo.settlement.files.workbooks import is_workbook, workbook_tables
from qiskit_mbo.settlement.findings.findings import Remarks
from qiskit_mbo.settlement.model.outcome import Outcome
from qiskit_mbo.settlement.report.report import SettlementReport

AnswerSource = FilePath | Iterable[str] | Mapping[str, Part | tuple[Number, Number]]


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
