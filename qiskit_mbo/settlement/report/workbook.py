"""A report as an xlsx workbook."""

import datetime
import io
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cache
from itertools import chain, islice
from typing import TYPE_CHECKING

from qiskit_mbo.settlement.batch.exact import exactly, plain
from qiskit_mbo.settlement.report.tables import Cell, Section, Share, cell_text

if TYPE_CHECKING:
    from xlsxwriter import Workbook
    from xlsxwriter.format import Format
    from xlsxwriter.worksheet import Worksheet

SHEET_ROWS = 1_000_000
_MAX_REMARKS = 10_000
_MAX_TEXT = 32_000
_ROWS_FOR_WIDTHS = 1000
_MAX_WIDTH = 80
# A spreadsheet keeps this many digits of a number.
_DIGITS = 15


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
