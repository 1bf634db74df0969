"""Tables, and how they look in a terminal, a browser, a notebook and a spreadsheet."""

import base64
import datetime
import hashlib
import io
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from rich.cells import cell_len

from qiskit_mbo._drawing import rendered
from qiskit_mbo._text import figure, printable
from qiskit_mbo._types import FilePath
from qiskit_mbo._writing import write_file
from qiskit_mbo.settlement.batch.exact import exactly, plain

if TYPE_CHECKING:
    from jinja2 import Template
    from matplotlib.figure import Figure
    from xlsxwriter.worksheet import Worksheet

PAGE_ROWS = 1000
SHEET_ROWS = 1_000_000
_NOTEBOOK_ROWS = 12
_SUMMARY_ROWS = 10_000
_ROWS_FOR_WIDTHS = 1000
_SHEET_DIGITS = 15  # A spreadsheet keeps so many digits of a number.
_SHEET_CHARACTERS = 32_000
_SEE_ALL = "see all with --all-rows or --report FILE.xlsx; in Python, to_text(None)"
_NOT_IN_NOTEBOOKS = "Settled,", "Accounts", "Facilities"

Cell = str | int | Decimal | float | datetime.date | None
"""An ``int`` is a count, a ``Decimal`` an amount, and a ``float`` a share."""
Row = Sequence[Cell]
Role = Literal["head", "totals", "notice", "inputs", "summary", "detail"]


def cell_text(cell: Cell, width: int | None = None) -> str:
    if isinstance(cell, Decimal | int):
        return figure(Decimal(cell))
    if isinstance(cell, float):
        # Never round a batch with a failure up to 100%.
        return f"{min(cell, 0.999) if cell < 1 else cell:.1%}"
    return printable(str(cell or ""), width)


@dataclass(frozen=True)
class Section:
    """A titled table or, with no header, a list of sentences.

    A long table has an iterator for its rows, so that only those which are shown are worked out.
    """

    title: str
    header: Sequence[str]
    rows: Iterable[Row]
    size: int
    role: Role = "detail"
    few: int = sys.maxsize  # The most rows that are worth a terminal's space.

    @exactly
    def first_rows(self, count: int | None) -> tuple[list[Row], dict[int, bool]]:
        """With them come the columns that are not empty, and whether each holds numbers."""
        rows, is_number = list(islice(self.rows, count)), {}
        for index, column in enumerate(zip(*rows, strict=True)):
            if any(cell is not None and cell != "" for cell in column):
                is_number[index] = any(isinstance(cell, Decimal | int | float) for cell in column)
        return rows, is_number

    def lines(self, count: int | None) -> Iterator[str]:
        """For a terminal."""
        yield self.title
        is_whole = count is None or self.role in ("head", "inputs")
        rows, is_number = self.first_rows(None if is_whole else min(count or 0, self.few))
        headed, limit = ([self.header, *rows], 160) if self.header and rows else (rows, None)
        columns = []
        for index, flush_right in is_number.items():
            texts = [cell_text(row[index], limit) for row in headed]
            pad, widest = str.rjust if flush_right else str.ljust, max(map(cell_len, texts))
            columns.append([pad(text, widest + len(text) - cell_len(text)) for text in texts])
        yield from (f"  {'  '.join(line)}".rstrip() for line in zip(*columns, strict=True))
        if hidden := self.size - len(rows):
            yield f"  ... and {hidden:,} more; {_SEE_ALL}"


def table(title: str, header: Sequence[str], rows: Sequence[Row], role: Role = "detail") -> Section:
    return Section(title, header, rows, len(rows), role)


def sentences(title: str, lines: Sequence[str], role: Role = "summary") -> Section:
    return Section(title, (), zip(lines), len(lines), role)


class Presentable(ABC):
    """One list of tables, shown in a terminal, a browser, a spreadsheet or a notebook."""

    _inputs: list[Path]

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    @abstractmethod
    def _sheets(self) -> dict[str, Section]: ...

    @abstractmethod
    def _look(self) -> tuple[str, str, list[list["Figure"]]]:
        """The page's name, the style of its head, and its pictures: each wide and then narrow."""

    def to_text(self, max_rows: int | None = 20) -> str:
        """The report as tables, each cut to ``max_rows`` rows unless that is ``None``."""
        return "\n\n".join("\n".join(part.lines(max_rows)) for part in self._shown())

    def to_html(
        self, path: FilePath | None = None, *, pictures: Iterable["Figure"] = ()
    ) -> str | None:
        """The report as a page that needs no other file, with up to 1,000 rows of each table.

        Args:
            path: The file to write. Without one, the page is returned.
            pictures: Figures to show besides the report's own.
        """
        kind, tone, own = self._look()
        digest = hashlib.sha256(_template("tables.js").render().encode()).digest()
        shown = {"sections": self._shown(), "count": PAGE_ROWS, "own": own, "others": pictures}
        page = _template("page.html").render(shown, kind=kind, tone=tone, script_hash=digest)
        if path is not None:
            write_file(path, page.encode(), self._inputs)
        return page if path is None else None

    @exactly
    def to_excel(self, path: FilePath | None = None) -> bytes | None:
        """The report as an xlsx workbook with every row: written to ``path``, or else returned."""
        from xlsxwriter.exceptions import FileCreateError

        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                content = _workbook(self, constant_memory=True, tmpdir=folder)
        except (OSError, FileCreateError):
            # The disk for temporary files is full, which that of the report need not be.
            content = _workbook(self, in_memory=True)
        if path is not None:
            write_file(path, content, self._inputs)
        return content if path is None else None

    def __str__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        parts = self._shown(inputs_last=True)
        brief = [part for part in parts if not part.title.startswith(_NOT_IN_NOTEBOOKS)]
        return _template("summary.html").render(sections=brief, count=_NOTEBOOK_ROWS)

    def _shown(self, inputs_last: bool = False) -> list[Section]:
        parts = (part for part in self._sections() if part.size)
        return sorted(parts, key=lambda part: inputs_last and part.role == "inputs")


@cache
def _template(name: str) -> "Template":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    loader = PackageLoader("qiskit_mbo.settlement.report")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    templates.trim_blocks = templates.lstrip_blocks = True
    templates.filters["text"] = lambda cell: cell_text(cell, 700)
    templates.filters["png"] = lambda figure: rendered(figure, "png", 130)
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return templates.get_template(name)


def _workbook(report: Presentable, **options: object) -> bytes:
    from xlsxwriter import Workbook

    book = Workbook(content := io.BytesIO(), options)
    shown_as = cache(lambda pattern: book.add_format({"num_format": pattern}))
    title = book.add_format({"bold": True, "font_size": 13})
    heading = book.add_format({"bold": True, "bg_color": "#EEF1F5", "bottom": 1})

    def write(sheet: "Worksheet", row: int, cells: Row, style: object = None) -> None:
        for column, cell in enumerate(cells):
            value, pattern = _for_sheet(cell)
            if isinstance(value, str) and value.startswith("<r>"):
                # The library would take this text for markup of its own, unless it comes in pieces.
                sheet.write_rich_string(row, column, "<", "r", value[2:])
            elif value != "":
                put = sheet.write_string if isinstance(value, str) else sheet.write
                put(row, column, value, style or shown_as(pattern))

    def write_table(sheet: "Worksheet", top: int, header: Row, rows: Iterator[Row]) -> None:
        first = list(islice(rows, _ROWS_FOR_WIDTHS))
        for index, name in enumerate(header):
            # The header needs room for its filter's button.
            widest = max([len(str(name)) + 2, *(len(cell_text(row[index])) for row in first)])
            sheet.set_column(index, index, min(widest + 3, 80))
        write(sheet, top, header, heading)
        for number, row in enumerate(chain(first, rows), start=top + bool(header)):
            write(sheet, number, row)

    sheet, top = book.add_worksheet("Summary"), 0
    for section in (part for part in report._shown(inputs_last=True) if part.role != "detail"):
        rows = list(islice(section.rows, _SUMMARY_ROWS))
        if hidden := section.size - len(rows):
            rows.append([f"... and {hidden:,} more"])
        write(sheet, top, [section.title], title)
        write_table(sheet, top + 1, section.header, iter(rows))
        top += len(rows) + bool(section.header) + 2
    for name, section in report._sheets().items():
        rest = iter(section.rows)
        # A table goes on over several sheets if one cannot hold it.
        for page, start in enumerate(range(0, max(1, section.size), SHEET_ROWS), start=1):
            sheet = book.add_worksheet(name if page == 1 else f"{name} {page}")
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, min(SHEET_ROWS, section.size - start), len(section.header) - 1)
            write_table(sheet, 0, section.header, islice(rest, SHEET_ROWS))
    book.close()
    return content.getvalue()


def _for_sheet(cell: Cell) -> tuple[str | float | datetime.date, str]:
    """What a spreadsheet holds for a cell, and its number format."""
    if cell is None or isinstance(cell, str):
        return (cell or "")[:_SHEET_CHARACTERS], "@"
    if not isinstance(cell, Decimal | int):
        return cell, "0.0%" if isinstance(cell, float) else "yyyy-mm-dd"
    whole, _, places = (text := plain(Decimal(cell))).partition(".")
    if text == "unlimited" or len((whole + places).strip("-0")) > _SHEET_DIGITS:
        return text, "@"
    return float(text), f"#,##0.{'0' * len(places[:20])}".rstrip(".")
