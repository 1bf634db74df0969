"""A table, kept column by column."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import filterfalse
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.columns import Objects, objects, repeated
from qiskit_mbo.settlement.files.cells.text import Cell, is_blank, text_of

REPEATED_HEADER = "the header again"
_PIECE = 10_000

Cells = Objects
"""Or, where they are many and all text, an array of NumPy's own strings."""

Row = tuple[int, Sequence[Cell]]
"""The row's number as the user sees it, and its cells."""


@dataclass(frozen=True, eq=False)
class Column:
    """The cells, each once so that it is read once unless few repeat, and which each row has."""

    header: str
    cells: Cells
    codes: NDArray[np.integer]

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

    def spread(self, values: Objects) -> Objects:
        """From a value for each cell to one for each row."""
        return repeated(values[0], len(self.codes)) if len(values) == 1 else values[self.codes]

    @cached_property
    def filled(self) -> Mask:
        return ~self.where(is_blank)

    @cached_property
    def has_repeats(self) -> bool:
        """Whether two rows have the same cell, other than a blank."""
        return len(set(filterfalse(is_blank, self.cells))) < self.filled.sum()

    def take(self, kept: Mask) -> Self:
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return type(self)(self.header, self.cells[used], codes.astype(self.codes.dtype))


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

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def header(self) -> list[str]:
        return [column.header for column in self.columns]

    @property
    def captions(self) -> list[str]:
        """The name of its sheet, and each row above its header."""
        return [self.sheet, *(" ".join(map(text_of, cells)).strip() for _, cells in self.title)]

    def place(self, row: int, column: int | None = None) -> str:
        """Where the row at an index is."""
        place = f"{self.name}, row {self.numbers[row]}"
        return place if column is None else f"{place}, column {self.columns[column].header!r}"

    def take(self, kept: Mask) -> Self:
        columns = [column.take(kept) for column in self.columns]
        return replace(self, columns=columns, numbers=self.numbers[kept])

    def skips(self) -> tuple[str, ...]:
        """A sentence on each thing that was left out."""
        rows = (f"{row_ranges(numbers)} ({why})" for why, numbers in self.skipped.items())
        return (*rows, *self.notes)


def row_ranges(numbers: Sequence[int], limit: int = 8) -> str:
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1)[:limit] + 1)
    shown = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:limit]]
    more = f" and {len(runs[limit]):,} more" if len(runs) > limit else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(shown)}{more}"
