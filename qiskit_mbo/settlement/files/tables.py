"""Tables kept column by column, and finding them among rows by their headers."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, count, filterfalse, islice
from operator import itemgetter, ne
from pathlib import Path
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.columns import Objects, filled, mapped, numbered, objects, repeated
from qiskit_mbo.settlement.batch.currencies import is_currency, is_isin
from qiskit_mbo.settlement.batch.faults import Faults, printable, some
from qiskit_mbo.settlement.files.cells import (
    Cell,
    is_blank,
    possible_dates,
    possible_values,
    text_of,
)
from qiskit_mbo.settlement.files.splitting import next_column
from qiskit_mbo.settlement.files.words import FLAGS, HeaderFinder, says, word_of

MAX_ROWS = 2_000_000
MAX_COLUMNS = 500
MAX_TABLES = 1000
ROWS_BEFORE_HEADER = 100
REPEATED_HEADER = "the header again"

# Few enough that the rows die young, before the garbage collector takes an interest.
_ROWS_AT_ONCE = 256
# Once this many cells have seldom repeated, as ids and amounts, looking for repeats stops.
_MANY_CELLS = 30_000
# A column of codes has far fewer distinct cells than this, so all of them are seen.
_SAMPLE = 500
_PIECE = 10_000
_has_digit = re.compile("[0-9]").search

Row = tuple[int, Sequence[Cell]]
"""The row's number as the user sees it, and its cells."""


@dataclass(eq=False)
class Column:
    """A column, and what its first distinct cells that are not blank look like.

    Attributes:
        cells: Each cell once, so that it is read once, unless few repeat.
        codes: Which of them each row has.
        label: The header or, where that is blank or taken, ``column 7``.
    """

    header: str
    cells: Objects
    codes: NDArray[np.integer]
    label: str = ""

    @classmethod
    def of(cls, header: str, cells: Objects) -> Self:
        """From a cell for each row."""
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        return cls(header, objects(codes), numbered(cells, codes), header)

    def __str__(self) -> str:
        return some(list(map(repr, self.texts[:3]))) + ", ..." * (len(self.texts) > 3)

    def __getitem__(self, row: int) -> Cell:
        return self.cells[self.codes[row]]

    def map(self, function: Callable[[Cell], object]) -> Objects:
        return self.spread(objects(map(function, self.cells)))

    def where(self, test: Callable[[Cell], object]) -> Mask:
        return np.fromiter(map(bool, map(test, self.cells)), bool, len(self.cells))[self.codes]

    def map_lines(self, function: Callable[[str], Iterable[object] | None]) -> Objects | None:
        """A quicker ``map``: the function gets thousands of cells as lines, and may decline."""
        values = np.empty(len(self.cells), dtype=object)
        for start in range(0, len(self.cells), _PIECE):
            cells = self.cells[start : start + _PIECE].tolist()
            text = "\n".join(cells) if set(map(type, cells)) == {str} else None
            if text is None or text.count("\n") >= len(cells) or (found := function(text)) is None:
                return None
            values[start : start + _PIECE] = objects(found)
        return self.spread(values)

    def rows(self) -> Objects:
        return self.spread(self.cells.astype(object))

    def spread(self, values: Objects) -> Objects:
        """From a value for each cell to one for each row."""
        return repeated(values[0], len(self.codes)) if len(values) == 1 else values[self.codes]

    @cached_property
    def filled(self) -> Mask:
        if self.cells.dtype == object:
            return ~self.where(is_blank)
        blank = np.strings.str_len(cast("NDArray[np.str_]", self.cells)) < 5
        blank[blank] = list(map(is_blank, self.cells[blank]))
        return ~blank[self.codes]

    @cached_property
    def has_repeats(self) -> bool:
        """Whether two rows have the same cell, other than a blank."""
        return len(set(filterfalse(is_blank, self.cells))) < int(self.filled.sum())

    def keep_rows(self, kept: Mask) -> None:
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        self.__dict__ = vars(Column(self.header, self.cells[used], codes, self.label))

    @cached_property
    def sample(self) -> list[Cell]:
        return list(islice(filterfalse(is_blank, self.cells), _SAMPLE))

    @cached_property
    def texts(self) -> list[str]:
        return list(dict.fromkeys(map(text_of, self.sample)))

    @cached_property
    def words(self) -> set[str]:
        return set(map(word_of, self.sample))

    def says(self, *hints: str) -> bool:
        """Whether the header has a word of any of these hints."""
        return says(self.header, *hints)

    def is_among(self, words: Container[str]) -> bool:
        return bool(self.words) and all(word in words for word in self.words)

    def is_mostly(self, test: Callable[[str], object]) -> bool:
        return 2 * sum(map(bool, map(test, self.texts))) >= len(self.texts) > 0

    def names(self, known: Container[str]) -> bool:
        return self.is_mostly(known.__contains__)

    @property
    def varies(self) -> bool:
        return len(self.words) > 1 or (bool(self.words) and not self.filled.all())

    @property
    def is_flags(self) -> bool:
        return self.is_among(FLAGS)

    @cached_property
    def is_numbers(self) -> bool:
        return self.is_mostly(possible_values)

    @cached_property
    def is_dates(self) -> bool:
        return self.is_mostly(possible_dates)

    @property
    def is_currencies(self) -> bool:
        return bool(self.texts) and all(map(is_currency, self.texts))

    @cached_property
    def is_isins(self) -> bool:
        """Whether most of the cells that name no currency are ISINs."""
        codes = [text.upper() for text in self.texts if not is_currency(text)]
        return 2 * sum(map(is_isin, codes)) >= len(codes) > 0

    @cached_property
    def says_something(self) -> bool:
        return any(map(is_something, self.sample))

    def differs(self, other: Self) -> Mask:
        """The rows whose cell is not blank and says something else than the other's, sign aside."""

        def is_other(pair: tuple[Cell, Cell]) -> bool:
            one, two = ({size.copy_abs() for size in possible_values(cell)} for cell in pair)
            return one.isdisjoint(two) if one or two else word_of(pair[0]) != word_of(pair[1])

        own, others = self.rows(), other.rows()
        rows = self.filled & np.fromiter(map(ne, own, others), bool)
        rows[rows] = filled(mapped(is_other, zip(own[rows], others[rows], strict=True)))
        return rows


def is_something(cell: Cell) -> bool:
    """Whether a cell is more than blank, zero or no."""
    return not is_blank(cell) and FLAGS.get(word_of(cell), True) and possible_values(cell) != {0}


@dataclass(eq=False)
class Table:
    """A header and the rows below it that are not empty.

    Attributes:
        numbers: Of each row, as the user sees it.
        point_is_usual: Whether the kind of source makes ``1.234`` a fraction, short of a sign to
            the contrary. That is so where commas separate the cells.
        title: The rows above the header.
        sheet: The name of its sheet, in a workbook.
        other_sheets: The top of each visible sheet that holds no known table, by its name.
        short: The rows that have fewer cells than the header.
        skipped: The rows that were left out, by the reason.
        notes: What else of the source was left out.
        constants: Columns that a mapping adds.
        is_followed: Whether another table of its kind comes after it.
        code_page: The encoding of a file that is not in Unicode.
    """

    name: str
    columns: list[Column]
    numbers: Indices
    point_is_usual: bool
    title: list[Row] = field(default_factory=list)
    sheet: str = ""
    other_sheets: dict[str, list[Row]] = field(default_factory=dict)
    short: list[int] = field(default_factory=list)
    skipped: dict[str, list[int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    constants: list[Column] = field(default_factory=list)
    is_followed: bool = False
    path: Path | None = None
    code_page: str | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def header(self) -> list[str]:
        return [column.header for column in self.columns]

    @property
    def captions(self) -> list[str]:
        """The name of its sheet, and each row above its header."""
        return [self.sheet, *(" ".join(map(text_of, cells)).strip() for _, cells in self.title)]

    def place(self, row: int, column: Column | None = None) -> str:
        """Where the row at an index is."""
        place = f"{self.name}, row {self.numbers[row]}"
        return place if column is None else f"{place}, column {column.label!r}"

    def drop_rows(self, rows: Mask, why: str | None = None) -> None:
        if rows.any():
            if why:
                self.skipped.setdefault(why, []).extend(self.numbers[rows].tolist())
            self.numbers = self.numbers[~rows]
            for column in self.columns + self.constants:
                column.keep_rows(~rows)

    def skips(self) -> tuple[str, ...]:
        """A sentence on each thing that was left out."""
        rows = (f"{row_ranges(numbers)} ({why})" for why, numbers in self.skipped.items())
        return (*rows, *self.notes)


def row_ranges(numbers: Sequence[int], limit: int = 8) -> str:
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1)[:limit] + 1)
    shown = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:limit]]
    more = f" and {len(runs[limit]):,} more" if len(runs) > limit else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(shown)}{more}"


def too_many_rows(name: str) -> InputError:
    return InputError(f"{printable(name)}: more than {MAX_ROWS:,} rows; split the batch")


def has_content(cells: Sequence[Cell]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in cells)


def best_header(rows: Iterable[Row], headers: HeaderFinder) -> tuple[int, int]:
    """The score and position of the likeliest header. The score is -1 if all rows are empty."""
    scores = [headers.score(cells) if has_content(cells) else -1 for _, cells in rows]
    best = max(scores, default=-1)
    return best, scores.index(best) if scores else 0


def make_tables(
    name: str, rows: Iterator[Row], headers: HeaderFinder, faults: Faults, *, separator: str | None
) -> list[Table]:
    """The tables of the wanted kind. Each further header starts another table."""
    top, wanted = list(islice(rows, ROWS_BEFORE_HEADER)), headers.vocabulary.kind
    best, start = best_header(top, headers)
    if best < 0:
        raise InputError(f"{printable(name)}: the file is empty; it needs at least a header row")
    start = next((i for i, (_, cells) in enumerate(top[:start]) if headers.kind_of(cells)), start)
    kind = headers.kind(top[start][1]) or wanted
    builders = [builder := _TableBuilder(name, top[start], kind, separator)]
    builder.table.title = [row for row in top[:start] if has_content(row[1])]
    rest, seen, witness = chain(top[start + 1 :], rows), 0, 0
    while piece := list(islice(rest, _ROWS_AT_ONCE)):
        if (seen := seen + len(piece)) > MAX_ROWS:
            raise too_many_rows(name)
        # A row of data has a digit somewhere, and most likely where the row before had one.
        numbers, lines = zip(*piece, strict=True)
        if set(map(len, lines)) == {builder.width}:
            columns = list(zip(*lines, strict=True))
            if all(map(_has_digit, map(str, columns[witness]))):
                builder.extend(numbers, columns)
                continue
        for number, cells in piece:
            if len(cells) == builder.width and _has_digit(str(cells[witness])):
                builder.waiting.append((number, cells))
            elif not has_content(cells):
                continue
            elif _names(cells) == builder.names:
                builder.table.skipped.setdefault(REPEATED_HEADER, []).append(number)
            elif other := headers.kind_of(cells):
                if len(builders) == MAX_TABLES:
                    raise InputError(f"{printable(name)}: more than {MAX_TABLES:,} headers")
                builder.store()
                builders.append(builder := _TableBuilder(name, (number, cells), other, separator))
                witness = 0
            else:
                builder.add_uneven(number, cells, faults)
                digits = (i for i, c in enumerate(cells[: builder.width]) if _has_digit(str(c)))
                witness = next(digits, 0)
        builder.store()

    tables = [builder.finish() for builder in builders if builder.kind == wanted]
    if not tables:
        cure = "settled.csv" if wanted == "answer" else "transactions first, then accounts"
        raise InputError(f"{name!r} holds {kind}; give {cure}")
    for table in tables[:-1]:
        table.is_followed = True
    title = tables[0].title = builders[0].table.title
    if title:
        tables[0].skipped["above the header"] = [number for number, _ in title]
    for builder in builders:
        if builder.kind != wanted:
            span = row_ranges([builder.start, *builder.numbers])
            tables[0].notes.append(f"{span} ({builder.kind})")
    return tables


def add_plain_rows(table: Table, text: str, separator: str) -> bool:
    """Quickly add the rows below the top of a text with no quotes, if all are plainly records."""
    data = text.rstrip("\r\n").encode("utf-8", "replace") + b"\n"
    starts = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
    cursors, width = starts[ROWS_BEFORE_HEADER - 1 : -1].astype(np.intc), len(table.columns)
    if not len(cursors) or data.count(b"\r") != data.count(b"\r\n"):
        return False
    if data.count(separator.encode(), cursors[0]) != len(cursors) * (width - 1):
        return False
    found = [next_column(data, cursors, ord(end)) for end in separator * (width - 1) + "\n"]
    split = list(filter(None, found))
    # A header or a title has no digit where each record has one.
    if len(split) < width or not any(all(map(_has_digit, cells)) for cells, _ in split):
        return False
    for column, (cells, codes) in zip(table.columns, split, strict=True):
        known = {cell: code for code, cell in enumerate(map(str.strip, cells[:_MANY_CELLS]))}
        own = [cell for cell in column.cells if cell not in known]
        known |= {cell: code for code, cell in enumerate(own, start=len(cells))}
        codes = np.concatenate([numbered(column.rows(), known), codes])
        column.codes = codes.astype(np.min_scalar_type(len(cells) + len(own)))
        column.cells = _packed(cells + own).astype(object if len(cells) < _MANY_CELLS else "T")
    table.numbers = np.append(table.numbers, np.arange(len(cursors)) + ROWS_BEFORE_HEADER + 1)
    return True


def _names(cells: Sequence[Cell]) -> list[str]:
    names = [str(cell).strip() for cell in cells]
    while not names[-1]:
        names.pop()
    return names


class _TableBuilder:
    """A table whose rows are still coming."""

    def __init__(self, name: str, header: Row, kind: str, separator: str | None) -> None:
        self.start, self.names, self.kind = header[0], _names(header[1]), kind
        self.width = len(self.names)
        if self.width > MAX_COLUMNS:
            raise InputError(f"{printable(name)}: more than {MAX_COLUMNS} columns")
        self.table = Table(name, [], np.zeros(0, dtype=np.intp), separator == ",")
        self.numbers = array("i")
        self._separator = separator
        self.waiting: list[Row] = []
        self._columns = [_ColumnBuilder() for _ in self.names]

    def extend(self, numbers: Sequence[int], columns: Iterable[tuple[Cell, ...]]) -> None:
        self.numbers.extend(numbers)
        for column, cells in zip(self._columns, columns, strict=True):
            column.add(cells)

    def store(self) -> None:
        if self.waiting:
            numbers, lines = zip(*self.waiting, strict=True)
            self.extend(numbers, zip(*lines, strict=True))
            self.waiting.clear()

    def add_uneven(self, number: int, cells: Sequence[Cell], faults: Faults) -> None:
        """Add a row that may be of any length, if it fits."""
        if has_content(cells[self.width :]):
            mark, place = self._separator, f"{self.table.name}, row {number}"
            cure = f"put quotes around a value with {mark!r} in it" if mark else "name it"
            faults.error(place, f"a value lies past the header's last column; {cure}")
            return
        if len(cells) < self.width and self._separator and has_content(cells[1:]):
            self.table.short.append(number)
        self.waiting.append((number, [*cells[: self.width], *[""] * (self.width - len(cells))]))

    def finish(self) -> Table:
        self.table.columns = [self._columns.pop(0).finish(header) for header in self.names]
        seen = {""}
        for number, column in enumerate(self.table.columns, start=1):
            column.label = f"column {number}" if column.header.casefold() in seen else column.header
            seen.add(column.header.casefold())
        self.table.numbers = np.array(self.numbers, dtype=np.intp)
        return self.table


class _ColumnBuilder:
    def __init__(self) -> None:
        self._known: dict[Cell, int] = defaultdict(count().__next__)
        self._codes = array("i")
        self._later: list[Objects] = []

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


def _packed(cells: Sequence[Cell]) -> Objects:
    """Stripped, and if all are text in a quarter of the memory that Python's strings take."""
    try:
        return np.array(list(map(str.strip, cast(Sequence[str], cells))), dtype="T")
    except (TypeError, UnicodeError):
        return objects(cell.strip() if isinstance(cell, str) else cell for cell in cells)
