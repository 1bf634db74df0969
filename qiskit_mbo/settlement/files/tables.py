"""Tables kept column by column, and finding them among a source's rows by their headers."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, filterfalse, islice, pairwise
from operator import getitem, ne
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._input_error import Faults, InputError, some
from qiskit_mbo._text import printable
from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.columns import Objects, filled, mapped, numbered, objects, repeated
from qiskit_mbo.settlement.batch.currencies import is_currency, is_isin
from qiskit_mbo.settlement.files import words
from qiskit_mbo.settlement.files.cells import Cell, dates_in, is_blank, numbers_in, text_of
from qiskit_mbo.settlement.files.words import FLAGS, OUR_HEADER, HeaderFinder, says, word_of

MAX_ROWS = 2_000_000
MAX_COLUMNS = 500
MAX_TABLES = 1000
ROWS_BEFORE_HEADER = 100
REPEATED_HEADER = "the header again"
_SAMPLE = 500  # A column of codes has far fewer distinct cells than this, so all of them are seen.
_TYPICAL_ROWS = 20  # So many show which columns have a digit in every record.
_DIGIT = re.compile("[0-9]")

Codes = NDArray[np.integer]
Rows = dict[int, list[Cell]]  # The cells of rows, by their numbers as the user sees them.


def refused(place: str, problem: str) -> InputError:
    return InputError(printable(f"{place}: {problem}"))


@dataclass(eq=False)
class Column:
    """A column, and what its first distinct cells that are not blank look like."""

    header: str
    cells: Objects  # The distinct cells, so that each is read once.
    codes: Codes  # Which of them each row has.
    label: str = ""  # The header or, where that is blank or taken, "column 7".

    @classmethod
    def of(cls, header: str, cells: Objects) -> Self:
        """From a cell for each row."""
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        return cls(header, objects(codes), numbered(cells, codes), header)

    def __str__(self) -> str:
        return some(list(map(repr, self.texts[:3]))) + (", ..." if self.texts[3:] else "")

    def __getitem__(self, row: int) -> Cell:
        return self.cells[self.codes[row]]

    def map(self, function: Callable[[Cell], object]) -> Objects:
        values = objects(map(function, self.cells.tolist()))
        return repeated(values[0], len(self.codes)) if len(values) == 1 else values[self.codes]

    def where(self, test: Callable[[Cell], object]) -> Mask:
        return np.fromiter(map(test, self.cells.tolist()), bool)[self.codes]

    def matches(self, pattern: str) -> bool:
        """Whether every cell is text of this form. One search of them all is the quickest."""
        cells = self.cells.tolist()
        lines = "\n".join([*cells, ""]) if set(map(type, cells)) == {str} else ""
        return lines.count("\n") == len(cells) and bool(re.fullmatch(f"(?:{pattern}\n)*+", lines))

    def rows(self) -> Objects:
        return self.cells[self.codes]

    def keep(self, codes: Codes) -> None:
        """Keep only rows with these codes, and their cells in the order of their appearance."""
        rows, first = np.arange(len(codes)), np.empty(len(self.cells), np.intp)
        first[codes] = len(codes)
        np.minimum.at(first, codes, rows)
        used = codes[first[codes] == rows]
        first[used] = np.arange(len(used))
        codes = first[codes].astype(np.min_scalar_type(len(used)))
        # What was worked out from the old cells is forgotten with them.
        self.__dict__ = vars(Column(self.header, self.cells[used], codes, self.label))

    @cached_property
    def filled(self) -> Mask:
        return ~self.where(is_blank)

    @cached_property
    def has_repeats(self) -> bool:
        """Whether two rows have the same cell, other than a blank."""
        return len(set(filterfalse(is_blank, self.cells))) < int(self.filled.sum())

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

    def is_among(self, known: Container[str]) -> bool:
        return bool(self.words) and all(word in known for word in self.words)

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
        return self.is_mostly(numbers_in)

    @cached_property
    def is_dates(self) -> bool:
        return self.is_mostly(dates_in)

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
            one, two = ({size.copy_abs() for size in numbers_in(cell)} for cell in pair)
            return one.isdisjoint(two) if one or two else word_of(pair[0]) != word_of(pair[1])

        own, others = self.rows(), other.rows()
        rows = self.filled & np.fromiter(map(ne, own, others), bool)
        rows[rows] = filled(mapped(is_other, zip(own[rows], others[rows], strict=True)))
        return rows


def is_something(cell: Cell) -> bool:
    """Whether a cell is more than blank, zero or no."""
    return not is_blank(cell) and FLAGS.get(word_of(cell), True) and numbers_in(cell) != {0}


@dataclass(eq=False)
class Table:
    """A header and the rows below it that are not empty."""

    name: str
    faults: Faults  # Where what is wrong with it is noted.
    columns: list[Column]
    numbers: Codes  # Of each row, as the user sees it.
    point_is_usual: bool  # Whether 1.234 is a fraction in this kind of source, short of a sign.
    title: Rows = field(default_factory=dict)  # What stands above the header.
    totals: Rows = field(default_factory=dict)  # The rows of control totals.
    short: list[int] = field(default_factory=list)  # The rows with fewer cells than the header.
    skipped: dict[str, list[int]] = field(default_factory=dict)  # Rows left out, by the reason.
    notes: list[str] = field(default_factory=list)  # What else of the source was left out.
    is_last: bool = False  # Whether no other table of its kind comes after it.
    path: Path | None = None
    code_page: str = ""  # The encoding of a file that is not in Unicode.
    sheet: str = ""
    other_sheets: dict[str, Rows] = field(default_factory=dict)  # The top of each unknown sheet.
    constants: list[Column] = field(default_factory=list)  # Columns that a mapping adds.

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def header(self) -> list[str]:
        return [column.header for column in self.columns]

    @property
    def captions(self) -> list[str]:
        """The name of its sheet, and each row above its header."""
        return [self.sheet, *(" ".join(map(text_of, row)).strip() for row in self.title.values())]

    @cached_property
    def is_ours(self) -> bool:
        """``unsettled.csv`` is known by its columns, and our other files by these and by name."""
        name = self.path.name.lower() if self.path else ""
        if {*OUR_HEADER, words.REASON_COLUMN} <= set(self.header):
            return True
        if self.header[: len(OUR_HEADER)] == OUR_HEADER:
            return name == "settled.csv" and self.point_is_usual
        return "closing_accounts" in name and set(self.header) <= set(words.ACCOUNTS.sure)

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
                column.keep(column.codes[~rows])


def row_ranges(numbers: Sequence[int], limit: int = 8) -> str:
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1)[:limit] + 1)
    shown = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:limit]]
    more = f" and {len(runs[limit]):,} more" if len(runs) > limit else ""
    return f"{'rows' if len(numbers) > 1 else 'row'} {', '.join(shown)}{more}"


def has_content(cells: Sequence[Cell]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in cells)


@dataclass(eq=False)
class Grid:
    """All the rows of a file, a sheet or a DataFrame. They may differ in length."""

    name: str
    cells: Objects  # The distinct cells, stripped, and at the end a blank.
    codes: Codes  # Which of them stand in the rows, one row after another.
    starts: Codes  # Where each row starts among the codes, and where the last one ends.
    numbers: Codes  # Of each row, as the user sees it.
    separator: str | None = None

    @classmethod
    def of(cls, name: str, rows: Iterable[Iterable[Cell]], first_number: int) -> Self:
        # Columns share no cells, since 1.10 in one is equal to 1.1 in another.
        next_code, codes, starts = count().__next__, array("i"), [0]
        known = [defaultdict[Cell, int](next_code) for _ in range(MAX_COLUMNS + 1)]
        for row in islice(rows, ROWS_BEFORE_HEADER + MAX_ROWS + 1):
            codes.extend(map(getitem, known, row))
            starts.append(len(codes))
        cells = np.full(next_code() + 1, "", dtype=object)
        for own in filter(None, known):
            cells[list(own.values())] = objects(c.strip() if isinstance(c, str) else c for c in own)
        numbers = first_number + np.arange(len(starts) - 1)
        return cls(name, cells, np.asarray(codes), np.array(starts), numbers)

    def __getitem__(self, row: int) -> list[Cell]:
        return self.cells[self.codes[self.starts[row] : self.starts[row + 1]]].tolist()

    def __iter__(self) -> Iterator[list[Cell]]:
        cells = self.cells[self.codes].tolist()
        return (cells[start:end] for start, end in pairwise(self.starts.tolist()))

    def top(self) -> Rows:
        """The rows among which the header must be."""
        rows = enumerate(self.numbers[:ROWS_BEFORE_HEADER].tolist())
        return {number: cells for row, number in rows if has_content(cells := self[row])}

    def tables(self, headers: HeaderFinder, faults: Faults) -> list[Table]:
        """The tables of the wanted kind. Each further header starts another table."""
        if not (top := self.top()):
            raise refused(self.name, "the file is empty; it needs at least a header row")
        best, wanted = max(top, key=lambda n: headers.score(top[n])), headers.vocabulary.kind
        first = next(n for n in top if n == best or headers.kind_of(top[n]))
        start = int(self.numbers.searchsorted(first))
        if len(self.numbers) - start - 1 > MAX_ROWS:
            raise refused(self.name, f"more than {MAX_ROWS:,} rows; split the batch")
        kinds, names = {start: headers.kind(top[first]) or wanted}, self._names(start)
        is_record, repeats = np.arange(len(self.numbers)) > start, set[int]()
        for row in self._irregular(start).tolist():
            if not (own := self._names(row)):
                is_record[row] = False
            elif own == names:
                repeats.add(self.numbers[row])
            elif kind := headers.kind_of(own):
                if len(kinds) == MAX_TABLES:
                    raise refused(self.name, f"more than {MAX_TABLES:,} headers")
                kinds[row], names, is_record[row] = kind, own, False
        tables, notes = [], []
        for header, end in pairwise([*kinds, len(is_record)]):
            table = self._table(header, header + np.flatnonzero(is_record[header:end]), faults)
            table.drop_rows(np.isin(table.numbers, list(repeats)), REPEATED_HEADER)
            if kinds[header] == wanted:
                tables.append(table)
            else:
                span = row_ranges([self.numbers[header], *table.numbers])
                notes.append(f"{span} ({kinds[header]})")
        if not tables:
            cure = "settled.csv" if wanted == "answer" else "transactions first, then accounts"
            raise InputError(f"{self.name!r} holds {kinds[start]}; give {cure}")
        tables[0].notes, tables[-1].is_last = notes, True
        if title := {number: cells for number, cells in top.items() if number < first}:
            tables[0].title, tables[0].skipped["above the header"] = title, list(title)
        return tables

    def _names(self, row: int) -> list[str]:
        names = list(map(str, self[row]))
        while names and not names[-1]:
            names.pop()
        return names

    def _codes_at(self, rows: Indices, column: int) -> Codes:
        places = self.starts[rows] + column
        return np.where(places < self.starts[rows + 1], self.codes.take(places, mode="clip"), -1)

    def _irregular(self, header: int) -> Indices:
        """The rows below a header that may be no records: they lack a digit where most have one."""

        def digits(rows: Indices, column: int) -> Mask:
            used, codes = np.unique(self._codes_at(rows, column), return_inverse=True)
            return np.fromiter(map(_DIGIT.search, map(str, self.cells[used])), bool)[codes]

        def cost(column: int) -> tuple[int, int]:
            """The best column to ask has a digit in every row, and few distinct cells."""
            texts = list(map(str, self.cells[self._codes_at(rows[:_TYPICAL_ROWS], column)]))
            return sum(not _DIGIT.search(text) for text in texts), len(set(texts))

        rows, widths = np.arange(header + 1, len(self.numbers)), np.diff(self.starts)
        uneven, names = rows[widths[rows] != widths[rows - 1]], self._names(header)[:MAX_COLUMNS]
        for column in sorted((at for at, n in enumerate(names) if not _DIGIT.search(n)), key=cost):
            if len(rows := rows[~digits(rows, column)]) < MAX_TABLES:
                break
        return np.union1d(rows, uneven)

    def _table(self, header: int, rows: Indices, faults: Faults) -> Table:
        names, mark = self._names(header), self.separator
        if len(names) > MAX_COLUMNS:
            raise refused(self.name, f"more than {MAX_COLUMNS} columns")
        table, seen = Table(self.name, faults, [], self.numbers[rows], mark == ","), {""}
        for at, name in enumerate(names):
            label = f"column {at + 1}" if name.casefold() in seen else name
            seen.add(name.casefold())
            table.columns.append(Column(name, self.cells, self._codes_at(rows, at), label))
            table.columns[-1].keep(table.columns[-1].codes)
        overlong = np.zeros(len(rows), dtype=bool)
        for at in np.flatnonzero(self.starts[rows + 1] - self.starts[rows] != len(names)).tolist():
            cells = self[rows[at]]
            if has_content(cells[len(names) :]):
                cure = f"put quotes around a value with {mark!r} in it" if mark else "name it"
                faults.error(table.place(at), f"a value lies past the header's last column; {cure}")
                overlong[at] = True
            elif len(cells) < len(names) and mark and has_content(cells[1:]):
                table.short.append(table.numbers[at])
        table.drop_rows(overlong)
        return table
