"""The tables in CSV text."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.faults import Faults, printable
from qiskit_mbo.settlement.files.tables import splitting
from qiskit_mbo.settlement.files.tables.splitting import ROWS_BEFORE_HEADER, Headers
from qiskit_mbo.settlement.files.tables.table import Row, Table

_SEPARATORS = ",;\t|"
_SAMPLE_LENGTH = 200_000


def csv_tables(name: str, text: str, headers: Headers, faults: Faults) -> list[Table]:
    """Split text with the separator that gives the best header."""
    if max(text.count("\n"), text.count("\r")) > splitting.MAX_ROWS + ROWS_BEFORE_HEADER:
        raise splitting.too_many_rows(name)
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        sample = text[:_SAMPLE_LENGTH]
        separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate, headers))
    rows = csv_rows(name, text, separator)
    return splitting.make_tables(name, rows, headers, faults, separator=separator)


def csv_rows(name: str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallowed_rows(cells, separator):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{printable(name)}, row {number}: a quote (") is not closed, or a cell is longer than '
            f"{csv.field_size_limit():,} characters"
        ) from None
    if text.count('"') % 2 and deque(_split(text + "\n\nend", separator), 1).pop() != ["end"]:
        raise InputError(f'{printable(name)}: a quote (") in the last rows is not closed')


def _lines(text: str) -> Iterator[str]:
    # A StringIO would take four bytes for each character.
    content = io.BytesIO(text.encode("utf-8", "surrogatepass"))
    return io.TextIOWrapper(content, "utf-8", "surrogatepass", newline="")


def _split(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)


def _fit(sample: str, separator: str, headers: Headers) -> tuple[int, int]:
    rows: list[Row] = []
    with suppress(csv.Error):
        rows.extend(islice(enumerate(_split(sample, separator)), ROWS_BEFORE_HEADER))
    best, start = splitting.best_header(rows, headers)
    return best, len(rows[start][1]) if rows else 0


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like the rest of the table."""
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(separator) >= max(2, len(cells) - 1) for line in lines)
