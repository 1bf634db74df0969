"""What the cells of a column look like."""

from collections.abc import Container
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import filterfalse, islice

import numpy as np

from qiskit_mbo.settlement.batch.currencies import is_currency, is_isin
from qiskit_mbo.settlement.batch.faults import some
from qiskit_mbo.settlement.files.cells import dates
from qiskit_mbo.settlement.files.cells.numbers import possible_values
from qiskit_mbo.settlement.files.cells.text import Cell, is_blank, text_of
from qiskit_mbo.settlement.files.cells.words import FLAGS, word_of
from qiskit_mbo.settlement.files.tables.table import Column

# A column of codes has far fewer distinct cells than this, so all of them are seen.
_SAMPLE = 500


@dataclass(frozen=True, eq=False)
class Content:
    """A column, judged by its first distinct cells that are not blank."""

    column: Column

    @cached_property
    def cells(self) -> list[Cell]:
        return list(islice(filterfalse(is_blank, self.column.cells), _SAMPLE))

    @cached_property
    def texts(self) -> list[str]:
        return list(dict.fromkeys(map(text_of, self.cells)))

    @cached_property
    def words(self) -> set[str]:
        return set(map(word_of, self.cells))

    def __str__(self) -> str:
        return some(list(map(repr, self.texts[:3]))) + ", ..." * (len(self.texts) > 3)

    def is_among(self, words: Container[str]) -> bool:
        return bool(self.words) and all(word in words for word in self.words)

    def names(self, known: Container[str]) -> bool:
        """Whether at least half of the cells are among these names."""
        return 2 * sum(text in known for text in self.texts) >= len(self.texts) > 0

    @property
    def varies(self) -> bool:
        return len(self.words) + (not self.column.filled.all()) > 1

    @property
    def is_flags(self) -> bool:
        return self.is_among(FLAGS)

    @cached_property
    def is_numbers(self) -> bool:
        return 2 * sum(map(bool, map(possible_values, self.cells))) >= len(self.cells) > 0

    @cached_property
    def is_dates(self) -> bool:
        return 2 * sum(map(bool, map(dates.readings, self.cells))) >= len(self.cells) > 0

    @property
    def is_currencies(self) -> bool:
        return bool(self.texts) and all(map(is_currency, self.texts))

    @property
    def is_isins(self) -> bool:
        """Whether most of the cells that name no currency are ISINs."""
        codes = [text.upper() for text in self.texts if not is_currency(text)]
        isins = list(filter(is_isin, codes))
        return 2 * len(isins) >= len(codes) > 0

    @cached_property
    def says_something(self) -> bool:
        return any(map(is_something, self.cells))

    def differs_from(self, other: Column) -> bool:
        """Whether a cell that is not blank says something else than the other's, sign aside."""
        for row in np.flatnonzero(self.column.filled).tolist():
            one, two = self.column[row], other[row]
            if one != two and not _meanings(one) & _meanings(two):
                return True
        return False


def is_something(cell: Cell) -> bool:
    """Whether a cell is more than blank, zero or no."""
    return not is_blank(cell) and FLAGS.get(word_of(cell), True) and possible_values(cell) != {0}


def _meanings(cell: Cell) -> set[Decimal] | set[str]:
    return {value.copy_abs() for value in possible_values(cell)} or {word_of(cell)}
