"""Tables, whatever shows them, and how they look in a terminal."""

import datetime
import sys
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import Literal, TypeVar

from qiskit_mbo._text import figure
from qiskit_mbo.settlement.batch.exact import exactly
from qiskit_mbo.settlement.batch.faults import printable

_MAX_CELL = 160
_SEE_ALL = "see all with --all-rows or --report FILE.xlsx; in Python, to_text(None)"


class Share(float):
    """A number to show as a percentage."""


Cell = str | Decimal | datetime.date | Share | None
Role = Literal["head", "totals", "notice", "inputs", "summary", "detail"]
_Entry = TypeVar("_Entry")


@dataclass(frozen=True)
class Section:
    """A titled table, whose rows are made when asked for. With no header it lists sentences."""

    title: str
    header: tuple[str, ...]
    size: int
    make_rows: Callable[[], Iterable[Sequence[Cell]]]
    role: Role = "detail"
    few: int = sys.maxsize  # The most rows that are worth a terminal's space.

    @exactly
    def first_rows(self, count: int | None) -> list[Sequence[Cell]]:
        return list(islice(self.make_rows(), count))


def cell_text(cell: Cell, width: int | None = None) -> str:
    if isinstance(cell, Decimal):
        return figure(cell)
    if isinstance(cell, Share):
        # Never round a batch with a failure up to 100%.
        return f"{min(cell, 0.999) if cell < 1 else cell:.1%}"
    return printable(str(cell or ""), width)


def used_columns(rows: Sequence[Sequence[Cell]]) -> dict[int, bool]:
    """The columns that are not empty, and whether each holds numbers."""
    return {
        index: any(isinstance(cell, Decimal | Share) for cell in column)
        for index, column in enumerate(zip(*rows, strict=True))
        if any(cell is not None and cell != "" for cell in column)
    }


def table(
    title: str,
    header: tuple[str, ...],
    entries: Collection[_Entry],
    row: Callable[[_Entry], Sequence[Cell]],
    role: Role = "detail",
) -> Section:
    return Section(title, header, len(entries), lambda: map(row, entries), role)


def sentences(title: str, lines: Sequence[str], role: Role = "summary") -> Section:
    return table(title, (), lines, lambda line: [line], role)


def as_text(sections: Iterable[Section], max_rows: int | None) -> str:
    return "\n\n".join("\n".join(_lines(part, max_rows)) for part in sections if part.size)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(bool(unicodedata.combining(char)) for char in text)


def _lines(section: Section, count: int | None) -> Iterator[str]:
    yield section.title
    is_whole = count is None or section.role in ("head", "inputs")
    cells = section.first_rows(None if is_whole else min(count or 0, section.few))
    used, limit = used_columns(cells), _MAX_CELL if section.header else None
    rows = [tuple(map(printable, section.header))] if section.header and cells else []
    rows += [tuple(cell_text(cell, limit) for cell in row) for row in cells]
    widths = {column: max(_width(row[column]) for row in rows) for column in used}
    for row in rows:
        padded = []
        for column, width in widths.items():
            padding = " " * (width - _width(row[column]))
            padded.append(padding + row[column] if used[column] else row[column] + padding)
        yield ("  " + "  ".join(padded)).rstrip()
    if hidden := section.size - len(cells):
        yield f"  ... and {hidden:,} more; {_SEE_ALL}"
