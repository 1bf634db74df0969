"""Finding a table in an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice, repeat
from typing import Any

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.faults import Faults, printable, some
from qiskit_mbo.settlement.files.tables import (
    MAX_COLUMNS,
    ROWS_BEFORE_HEADER,
    Cell,
    HeaderScore,
    Row,
    Table,
    best_header,
    make_table,
)

MAX_UNPACKED_BYTES = 10**9
MAX_PACKING_RATIO = 100
_ALWAYS_UNPACKED_BYTES = 20 * 10**6
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


class Percentage(Decimal):
    """A number that the workbook shows with a percent sign."""


def workbook_table(name: str, content: bytes, score: HeaderScore, faults: Faults) -> Table:
    """Read the one visible sheet whose header fits."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(name, archive)
            has_formulas = _has_formulas(archive)
        with warnings.catch_warnings():
            # openpyxl remarks on styles and extensions that have no bearing on the values.
            warnings.simplefilter("ignore")
            return _read(name, content, score, faults, has_formulas)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged archive surfaces as almost any error.
        raise InputError(
            printable(
                f"{name}: not a readable xlsx workbook ({error}); save it as xlsx or CSV", 400
            )
        ) from None


def _check_size(name: str, archive: zipfile.ZipFile) -> None:
    # zipfile never reads past a member's declared size, so the declaration can be trusted.
    unpacked = sum(member.file_size for member in archive.infolist())
    packed = sum(member.compress_size for member in archive.infolist())
    if unpacked > min(MAX_UNPACKED_BYTES, max(_ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed)):
        raise InputError(
            f"{printable(name)}: unpacks to {unpacked / 10**6:,.0f} MB; the limit is "
            f"{MAX_UNPACKED_BYTES // 10**6:,} MB and {MAX_PACKING_RATIO} times its size. "
            "Save it as CSV"
        )


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    for member in archive.namelist():
        if "worksheets/" in member:
            with archive.open(member) as stream:
                tail = b""
                while block := stream.read(2**20):
                    if _FORMULA.search(tail + block):
                        return True
                    tail = block[-16:]
    return False


def _read(
    name: str, content: bytes, score: HeaderScore, faults: Faults, has_formulas: bool
) -> Table:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    scores = {
        sheet.title: best_header(islice(_rows(sheet), ROWS_BEFORE_HEADER), score)[0]
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }
    title = max(scores, key=scores.__getitem__)
    fitting = [other for other, points in scores.items() if points == scores[title] > 1]
    if len(fitting) > 1:
        raise InputError(
            f"{printable(name)}: sheets {some(fitting)} could each be the table; "
            "save the ones you mean as files of their own"
        )
    formulas = None
    if has_formulas:
        formulas = load_workbook(io.BytesIO(content), read_only=True, keep_links=False)[title]
    label = f"{name}, sheet {title!r}" if len(scores) > 1 else name
    return make_table(label, _rows(book[title], formulas), score, faults, separator=None)


def _cells(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the table short.
    return sheet.iter_rows()


def _rows(sheet: Any, formulas: Any = None) -> Iterator[Row]:
    sources = repeat(()) if formulas is None else _cells(formulas)
    for number, (cells, source) in enumerate(zip(_cells(sheet), sources, strict=False), start=1):
        values = [_value(cell) for cell in cells[: MAX_COLUMNS + 1]]
        for column, (cell, origin) in enumerate(zip(cells[: len(values)], source, strict=False)):
            if origin.data_type == "f" and cell.value is None and cell.data_type != "str":
                values[column] = "#UNCALCULATED!"
        yield number, values


def _value(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # A spreadsheet keeps 15 digits; any beyond them are the noise of binary arithmetic.
    number = Decimal(value) if isinstance(value, int) else Decimal(f"{value:.15g}")
    shown_as = cell.number_format or ""
    if re.fullmatch("00+", shown_as) and value >= 0 and value % 1 == 0:
        return str(int(value)).zfill(len(shown_as))
    return Percentage(number) if "%" in shown_as else number
