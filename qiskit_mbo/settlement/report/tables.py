"""Tables, and how they look in a terminal, a browser, a notebook and a spreadsheet."""

import base64
import datetime
import hashlib
import io
import sys
import tempfile
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from itertools import chain, islice
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

from qiskit_mbo._drawing import rendered
from qiskit_mbo._text import figure
from qiskit_mbo.settlement.batch.exact import exactly, plain
from qiskit_mbo.settlement.batch.faults import printable

_MAX_CELL = 160
_SEE_ALL = "see all with --all-rows or --report FILE.xlsx; in Python, to_text(None)"
if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure
    from xlsxwriter import Workbook
    from xlsxwriter.format import Format
    from xlsxwriter.worksheet import Worksheet

PAGE_ROWS = 1000
_NOTEBOOK_ROWS = 12
_MAX_PAGE_CELL = 700
SHEET_ROWS = 1_000_000
_MAX_REMARKS = 10_000
_MAX_TEXT = 32_000
_ROWS_FOR_WIDTHS = 1000
_MAX_WIDTH = 80
# A spreadsheet keeps this many digits of a number.
_DIGITS = 15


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


class _ShownCell(NamedTuple):
    text: str
    is_number: bool
    value: float | None = None


class _Shown(NamedTuple):
    """A section as the templates take it."""

    title: str
    header: list[_ShownCell]
    rows: list[list[_ShownCell]]
    size: int
    role: str


def as_page(
    kind: str,
    tone: str,
    sections: Sequence[Section],
    pictures: Iterable[Sequence["Figure"]],
    appendix: Iterable["Figure"],
) -> str:
    """Each of ``pictures`` may come with a second figure, for narrow screens."""
    script, page = _templates().get_template("tables.js"), _templates().get_template("page.html")
    return page.render(
        kind=kind,
        tone=tone,
        sections=_shown(sections, PAGE_ROWS),
        pictures=[(each[0].get_suptitle(), *map(_png, each)) for each in pictures],
        appendix=[(figure.get_suptitle(), _png(figure)) for figure in appendix],
        script_hash=base64.b64encode(hashlib.sha256(script.render().encode()).digest()).decode(),
    )


def as_summary(sections: Iterable[Section]) -> str:
    shown = _shown(sections, _NOTEBOOK_ROWS)
    return _templates().get_template("summary.html").render(sections=shown)


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("qiskit_mbo.settlement.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _shown(sections: Iterable[Section], count: int) -> list[_Shown]:
    shown = []
    for section in sections:
        if rows := section.first_rows(count):
            used = used_columns(rows)
            header = (
                [_ShownCell(section.header[i], used[i]) for i in used] if section.header else []
            )
            cells = [[_cell(row[i], used[i]) for i in used] for row in rows]
            shown.append(_Shown(section.title, header, cells, section.size, section.role))
    return shown


def _cell(cell: Cell, is_number: bool) -> _ShownCell:
    value = float(cell) if isinstance(cell, Decimal | Share) else None
    return _ShownCell(cell_text(cell, _MAX_PAGE_CELL), is_number, value and min(value, 1e300))


def _png(figure: "Figure") -> str:
    return base64.b64encode(rendered(figure, "png", 130)).decode()


@exactly
def as_workbook(summary: Sequence[Section], sheets: Mapping[str, Section]) -> bytes:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    def write(**options: object) -> bytes:
        writer = _SheetWriter(book := Workbook(content := io.BytesIO(), options))
        writer.add_summary(summary)
        for name, section in sheets.items():
            writer.add_table(name, section)
        book.close()
        return content.getvalue()

    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return write(constant_memory=True, tmpdir=folder)
    except (OSError, FileCreateError):
        # The disk for temporary files is full, which that of the report need not be.
        return write(in_memory=True)


class _SheetWriter:
    def __init__(self, book: "Workbook") -> None:
        self._book = book
        self._shown_as = cache(lambda pattern: book.add_format({"num_format": pattern}))
        self._title = book.add_format({"bold": True, "font_size": 13})
        self._header = book.add_format({"bold": True, "bg_color": "#EEF1F5", "bottom": 1})

    def add_summary(self, sections: Iterable[Section]) -> None:
        sheet, number = self._book.add_worksheet("Summary"), 0
        for section in sections:
            rows = section.first_rows(_MAX_REMARKS)
            if hidden := section.size - len(rows):
                rows.append([f"... and {hidden:,} more"])
            if not rows:
                continue
            self._write(sheet, number, [section.title], self._title)
            if section.header:
                number += 1
                self._write(sheet, number, section.header, self._header)
                _fit_columns(sheet, section.header, rows)
            for row in rows:
                number += 1
                self._write(sheet, number, row)
            number += 2

    def add_table(self, name: str, section: Section) -> None:
        """On several sheets if one cannot hold it."""
        rows = iter(section.make_rows())
        for page, start in enumerate(range(0, max(1, section.size), SHEET_ROWS), start=1):
            sheet = self._book.add_worksheet(name if page == 1 else f"{name} {page}")
            count = min(SHEET_ROWS, section.size - start)
            first = list(islice(rows, min(count, _ROWS_FOR_WIDTHS)))
            _fit_columns(sheet, section.header, first)
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, count, len(section.header) - 1)
            self._write(sheet, 0, section.header, self._header)
            for number, row in enumerate(chain(first, islice(rows, count - len(first))), start=1):
                self._write(sheet, number, row)

    def _write(
        self, sheet: "Worksheet", row: int, cells: Sequence[Cell], style: "Format | None" = None
    ) -> None:
        for column, cell in enumerate(cells):
            if isinstance(cell, Decimal):
                text = plain(cell)
                whole, _, places = text.partition(".")
                if cell.is_finite() and len((whole + places).strip("-0")) <= _DIGITS:
                    pattern = f"#,##0.{'0' * len(places[:20])}".rstrip(".")
                    sheet.write_number(row, column, float(text), self._shown_as(pattern))
                    continue
                cell = text
            if isinstance(cell, Share):
                sheet.write_number(row, column, float(cell), self._shown_as("0.0%"))
            elif isinstance(cell, datetime.date):
                sheet.write_datetime(row, column, cell, self._shown_as("yyyy-mm-dd"))
            elif cell and cell.startswith("<r>"):
                # The library would take this text for markup of its own, unless it comes in pieces.
                sheet.write_rich_string(row, column, "<", "r", cell[2:_MAX_TEXT])
            elif cell:
                sheet.write_string(row, column, cell[:_MAX_TEXT], style or self._shown_as("@"))


def _fit_columns(sheet: "Worksheet", header: Sequence[str], rows: list[Sequence[Cell]]) -> None:
    for index, name in enumerate(header):
        # The header needs room for its filter's button.
        widest = max([len(name) + 2, *(len(cell_text(row[index])) for row in rows)])
        sheet.set_column(index, index, min(widest + 3, _MAX_WIDTH))
