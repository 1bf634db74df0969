"""From rows to tables: finding each header, and what stands above and below it."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count, islice
from operator import itemgetter
from typing import Protocol, cast

import numpy as np

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.columns import objects
from qiskit_mbo.settlement.batch.faults import Faults, printable
from qiskit_mbo.settlement.files.cells.numbers import possible_values
from qiskit_mbo.settlement.files.cells.text import Cell
from qiskit_mbo.settlement.files.tables.table import (
    REPEATED_HEADER,
    Cells,
    Column,
    Row,
    Table,
    row_ranges,
)

MAX_ROWS = 2_000_000
MAX_COLUMNS = 500
MAX_TABLES = 1000
ROWS_BEFORE_HEADER = 100

# Few enough that the rows die young, before the garbage collector takes an interest.
_ROWS_AT_ONCE = 256
# Once this many cells have seldom repeated, as ids and amounts, looking for repeats stops.
_MANY_CELLS = 30_000
_has_digit = re.compile("[0-9]").search


class Headers(Protocol):
    """Knows a header when it sees one."""

    @property
    def wanted(self) -> str:
        """The kind of table that is being read."""

    @property
    def advice(self) -> str:
        """What to do about a file that holds another kind."""

    def score(self, cells: Sequence[Cell]) -> int:
        """How well the cells name the wanted columns."""

    def kind(self, cells: Sequence[Cell]) -> str | None:
        """The kind of table that the cells are a full header of."""


def too_many_rows(name: str) -> InputError:
    return InputError(f"{printable(name)}: more than {MAX_ROWS:,} rows; split the batch")


def has_content(cells: Sequence[Cell]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in cells)


def best_header(rows: Iterable[Row], headers: Headers) -> tuple[int, int]:
    """The score and position of the likeliest header. The score is -1 if all rows are empty."""
    scores = [headers.score(cells) if has_content(cells) else -1 for _, cells in rows]
    best = max(scores, default=-1)
    return best, scores.index(best) if scores else 0


def kind_of(cells: Sequence[Cell], headers: Headers) -> str | None:
    kind = headers.kind(cells)
    return kind if kind and not any(map(possible_values, cells)) else None


def make_tables(
    name: str, rows: Iterator[Row], headers: Headers, faults: Faults, *, separator: str | None
) -> list[Table]:
    """The tables of the wanted kind. Each further header starts another table."""
    top = list(islice(rows, ROWS_BEFORE_HEADER))
    best, start = best_header(top, headers)
    if best < 0:
        raise InputError(f"{printable(name)}: the file is empty; it needs at least a header row")
    start = next((i for i, (_, cells) in enumerate(top[:start]) if kind_of(cells, headers)), start)
    kind = headers.kind(top[start][1]) or headers.wanted
    drafts = [draft := _Draft(name, top[start], kind, separator)]
    draft.table.title = [row for row in top[:start] if has_content(row[1])]
    witness = 0
    for seen, (number, cells) in enumerate(chain(top[start + 1 :], rows)):
        if seen >= MAX_ROWS:
            raise too_many_rows(name)
        # A row of data has a digit somewhere, and most likely where the row before had one.
        if len(cells) == draft.width and _has_digit(str(cells[witness])):
            draft.add(number, cells)
        elif not has_content(cells):
            continue
        elif _names(cells) == draft.names:
            draft.table.skipped.setdefault(REPEATED_HEADER, []).append(number)
        elif other := kind_of(cells, headers):
            if len(drafts) == MAX_TABLES:
                raise InputError(f"{printable(name)}: more than {MAX_TABLES:,} headers")
            drafts.append(draft := _Draft(name, (number, cells), other, separator))
            witness = 0
        elif draft.add_uneven(number, cells, faults):
            digits = (i for i, cell in enumerate(cells[: draft.width]) if _has_digit(str(cell)))
            witness = next(digits, 0)

    tables = [draft.finish() for draft in drafts if draft.kind == headers.wanted]
    if not tables:
        raise InputError(f"{name!r} holds {kind}; {headers.advice}")
    title = tables[0].title = drafts[0].table.title
    if title:
        tables[0].skipped["above the header"] = [number for number, _ in title]
    for draft in drafts:
        if draft.kind != headers.wanted:
            tables[0].notes.append(f"{row_ranges([draft.start, *draft.numbers])} ({draft.kind})")
    return tables


def _names(cells: Sequence[Cell]) -> list[str]:
    names = [str(cell).strip() for cell in cells]
    while not names[-1]:
        names.pop()
    return names


class _Draft:
    """A table whose rows are still coming."""

    def __init__(self, name: str, header: Row, kind: str, separator: str | None) -> None:
        self.start, self.names, self.kind = header[0], _names(header[1]), kind
        self.width = len(self.names)
        if self.width > MAX_COLUMNS:
            raise InputError(f"{printable(name)}: more than {MAX_COLUMNS} columns")
        self.table = Table(name, [], np.zeros(0, dtype=np.intp), separator == ",")
        self.numbers = array("i")
        self._separator = separator
        self._waiting: list[Sequence[Cell]] = []
        self._columns = [_ColumnDraft() for _ in self.names]

    def add(self, number: int, cells: Sequence[Cell]) -> None:
        self.numbers.append(number)
        self._waiting.append(cells)
        if len(self._waiting) == _ROWS_AT_ONCE:
            self._store()

    def add_uneven(self, number: int, cells: Sequence[Cell], faults: Faults) -> bool:
        """Add a row that may be of any length, if it fits."""
        if has_content(cells[self.width :]):
            mark = self._separator
            cure = f"put quotes around a value with {mark!r} in it" if mark else "name it"
            place = f"{self.table.name}, row {number}"
            faults.error(place, f"a value lies past the header's last column; {cure}")
            return False
        if len(cells) < self.width and self._separator and has_content(cells[1:]):
            self.table.short.append(number)
        self.add(number, [*cells[: self.width], *[""] * (self.width - len(cells))])
        return True

    def _store(self) -> None:
        for column, cells in zip(self._columns, zip(*self._waiting, strict=True), strict=False):
            column.add(cells)
        self._waiting.clear()

    def finish(self) -> Table:
        self._store()
        self.table.columns = [self._columns.pop(0).finish(header) for header in self.names]
        self.table.numbers = np.array(self.numbers, dtype=np.intp)
        return self.table


class _ColumnDraft:
    def __init__(self) -> None:
        self._known: dict[Cell, int] = defaultdict(count().__next__)
        self._codes = array("i")
        self._later: list[Cells] = []

    def add(self, cells: tuple[Cell, ...]) -> None:
        if len(self._known) > max(_MANY_CELLS, len(self._codes) // 2):
            self._later.append(_packed(cells))
        elif cells.count(cells[0]) == len(cells):
            self._codes += array("i", [self._known[cells[0]]]) * len(cells)
        else:
            self._codes.fromlist([*itemgetter(*cells)(self._known)])

    def finish(self, header: str) -> Column:
        known = _packed(list(self._known))
        cells = np.concatenate([known, *self._later]) if self._later else known.astype(object)
        codes = np.concatenate([self._codes, np.arange(len(known), len(cells))])
        return Column(header, cells, codes.astype(np.min_scalar_type(len(cells))))


def _packed(cells: Sequence[Cell]) -> Cells:
    """Stripped, and if all are text in a quarter of the memory that Python's strings take."""
    try:
        return np.array(list(map(str.strip, cast(Sequence[str], cells))), dtype="T")
    except (TypeError, UnicodeError):
        return objects(cell.strip() if isinstance(cell, str) else cell for cell in cells)
