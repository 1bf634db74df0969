"""A table of cells, and finding it in a CSV file or a DataFrame."""

import csv
import io
import numbers
import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import chain, islice
from typing import Any

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.faults import Faults, printable

FilePath = str | os.PathLike[str]

Cell = str | Decimal
"""Text, which is empty for a blank, or a number that the source stored as one."""

Row = tuple[int, Sequence[Cell]]
"""The row's number as the user sees it, and its cells."""

HeaderScore = Callable[[Sequence[Cell]], int]
"""How many of a row's cells are the names of wanted columns."""

MAX_ROWS = 2_000_000
MAX_COLUMNS = 500
ROWS_BEFORE_HEADER = 100

_SEPARATORS = ",;\t|"
_SAMPLE_LENGTH = 200_000


@dataclass(frozen=True)
class Table:
    """A header and the rows below it that are not empty, each as long as the header.

    Attributes:
        point_is_usual: Whether the kind of source makes ``1.234`` a fraction, short of a sign to
            the contrary. That is so where commas separate the cells.
    """

    name: str
    header: list[str]
    rows: list[Row]
    point_is_usual: bool

    def place(self, number: int, column: int | None = None) -> str:
        row = f"{self.name}, row {number}"
        return row if column is None else f"{row}, column {self.header[column]!r}"


def too_many_rows(name: str) -> InputError:
    return InputError(f"{printable(name)}: more than {MAX_ROWS:,} rows; split the batch")


def best_header(rows: Iterable[Row], score: HeaderScore) -> tuple[int, int]:
    """The score and position of the likeliest header. The score is -1 if all rows are empty."""
    scores = [score(cells) if _has_content(cells) else -1 for _, cells in rows]
    best = max(scores, default=-1)
    return best, scores.index(best) if scores else 0


def make_table(
    name: str, rows: Iterator[Row], score: HeaderScore, faults: Faults, *, separator: str | None
) -> Table:
    """Skip any title, take the header, and check each row against it."""
    top = list(islice(rows, ROWS_BEFORE_HEADER))
    best, start = best_header(top, score)
    if best < 0:
        raise InputError(f"{printable(name)}: the file is empty; it needs at least a header row")
    header_cells = top[start][1]
    header = [str(cell).strip() for cell in header_cells]
    while not header[-1]:
        header.pop()
    width = len(header)
    if width > MAX_COLUMNS:
        raise InputError(f"{printable(name)}: more than {MAX_COLUMNS} columns")
    table = Table(name, header, [], separator == ",")
    short = []
    for count, (number, cells) in enumerate(chain(top[start + 1 :], rows)):
        if count >= MAX_ROWS:
            raise too_many_rows(name)
        if not _has_content(cells) or cells == header_cells or _is_comment(cells):
            continue
        if len(cells) > width and _has_content(cells[width:]):
            cure = f"put quotes around a value with {separator!r} in it" if separator else "name it"
            faults.error(table.place(number), f"a value lies past the header's last column; {cure}")
            continue
        if len(cells) < width:
            short += [number] if separator else []
            cells = [*cells, *[""] * (width - len(cells))]
        table.rows.append((number, cells))
    if short:
        faults.warn(
            f"{table.place(short[0])} has fewer cells than the header (rows like it: "
            f"{len(short):,}). The last columns are read as blank; check that it is not cut off."
        )
    return table


def csv_table(name: str, text: str, score: HeaderScore, faults: Faults) -> Table:
    """Split text with the separator that gives the best header."""
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + ROWS_BEFORE_HEADER:
        raise too_many_rows(name)
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        sample = text[:_SAMPLE_LENGTH]
        separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate, score))
    return make_table(name, csv_rows(name, text, separator), score, faults, separator=separator)


def csv_rows(name: str, text: str, separator: str) -> Iterator[Row]:
    reader = _reader(text, separator)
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
    if text.count('"') % 2 and _ends_in_quotes(text, separator):
        raise InputError(f'{printable(name)}: a quote (") in the last rows is not closed')


def frame_table(name: str, frame: Any, score: HeaderScore, faults: Faults) -> Table:
    """Read a DataFrame. Rows are numbered by position, from 0."""
    if not hasattr(frame, "itertuples"):
        raise InputError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}")
    if len(frame) > MAX_ROWS:
        raise too_many_rows(name)
    named = [level for level in frame.index.names if level and level not in frame.columns]
    frame = frame.reset_index(level=named) if named else frame
    if not len(frame.columns):
        raise InputError(f"{name} has no columns")
    columns = []
    for position in range(frame.shape[1]):
        series = frame.iloc[:, position]
        # NumPy's own floats print as the short decimal that was meant, float32 too.
        values = series.to_numpy() if series.dtype.kind == "f" else series.tolist()
        missing = series.isna().tolist()
        columns.append(["" if gap else _cell(v) for v, gap in zip(values, missing, strict=True)])
    header: Row = (-1, [str(column) for column in frame.columns])
    rows = chain([header], enumerate(zip(*columns, strict=True)))
    table = make_table(name, rows, score, faults, separator=None)
    return Table(name, table.header, table.rows, point_is_usual=True)


def _cell(value: Any) -> Cell:
    if isinstance(value, str | Decimal):
        return value
    if isinstance(value, list | tuple):
        return join_ids([str(item) for item in value])
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Decimal(str(float(value) if isinstance(value, Fraction) else value))
    return str(value)


def join_ids(ids: Sequence[str]) -> str:
    """Several ids in one cell: between semicolons, and quoted as in CSV if they hold one."""
    if len(ids) == 1:
        return ids[0]
    quoted = ('"' + id.replace('"', '""') + '"' if re.search('[;"\r\n]', id) else id for id in ids)
    return ";".join(quoted)


def _reader(text: str, separator: str) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _fit(sample: str, separator: str, score: HeaderScore) -> tuple[int, int]:
    rows: list[Row] = []
    with suppress(csv.Error):
        rows.extend(islice(enumerate(_reader(sample, separator)), ROWS_BEFORE_HEADER))
    best, start = best_header(rows, score)
    return best, len(rows[start][1]) if rows else 0


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like the rest of the table."""
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(separator) >= max(2, len(cells) - 1) for line in lines)


def _ends_in_quotes(text: str, separator: str) -> bool:
    return deque(_reader(text + "\n\nend", separator), maxlen=1).pop() != ["end"]


def _has_content(cells: Sequence[Cell]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in cells)


def _is_comment(cells: Sequence[Cell]) -> bool:
    return str(cells[0]).startswith("# ") and not _has_content(cells[1:])
