"""A table, kept column by column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.columns import Objects, objects
from qiskit_mbo.settlement.files.cells.text import Cell, is_blank

Row = tuple[int, Sequence[Cell]]
"""The row's number as the user sees it, and its cells."""


@dataclass(frozen=True, eq=False)
class Column:
    """Each distinct cell once, so that it is read once, and for each row which of them it has."""

    header: str
    cells: list[Cell]
    codes: NDArray[np.int32]

    def __getitem__(self, row: int) -> Cell:
        return self.cells[self.codes[row]]

    def map(self, function: Callable[[Cell], object]) -> Objects:
        return objects(map(function, self.cells))[self.codes]

    def where(self, test: Callable[[Cell], object]) -> Mask:
        return np.fromiter(map(bool, map(test, self.cells)), bool, len(self.cells))[self.codes]

    @cached_property
    def filled(self) -> Mask:
        return ~self.where(is_blank)

    def take(self, kept: Mask) -> Self:
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        cells = [self.cells[code] for code in used.tolist()]
        return type(self)(self.header, cells, codes.astype(np.int32))


@dataclass(eq=False)
class Table:
    """A header and the rows below it that are not empty.

    Attributes:
        numbers: Of each row, as the user sees it.
        point_is_usual: Whether the kind of source makes ``1.234`` a fraction, short of a sign to
            the contrary. That is so where commas separate the cells.
        title: The rows above the header.
        other_sheets: The top of each visible sheet that holds no known table, by its name.
        skipped: The rows that were left out, by the reason.
        notes: What else of the source was left out.
    """

    name: str
    columns: list[Column]
    numbers: Indices
    point_is_usual: bool
    title: list[Row] = field(default_factory=list)
    other_sheets: dict[str, list[Row]] = field(default_factory=dict)
    skipped: dict[str, list[int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def header(self) -> list[str]:
        return [column.header for column in self.columns]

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
