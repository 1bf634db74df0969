"""Finding the tables in an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache
from itertools import islice, repeat
from typing import TYPE_CHECKING

from qiskit_mbo._input_error import InputError
from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.batch.faults import Faults, printable, some
from qiskit_mbo.settlement.files import tables
from qiskit_mbo.settlement.files.cells import DEBIT, Cell, Figure, folded
from qiskit_mbo.settlement.files.tables import ROWS_BEFORE_HEADER, Row, Table, has_content
from qiskit_mbo.settlement.files.words import HeaderFinder

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_UNPACKED_BYTES = 10**9
MAX_PACKING_RATIO = 100
_ALWAYS_UNPACKED_BYTES = 20 * 10**6
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_DEBIT = re.compile(r"(?i)(?<![a-z])(dr|db|dbit|debit|od|soll)(?![a-z])")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)["']""")


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def sheet_names(name: str, content: bytes) -> list[str]:
    with _opened(name, content) as reader:
        return list(reader.wb.sheetnames)


def workbook_tables(
    name: str, content: bytes, headers: HeaderFinder, named: Sequence[str], faults: Faults
) -> list[Table]:
    """Read those ``named`` sheets whose header fits, or else the one visible sheet whose does."""
    with _opened(name, content) as reader:
        book, wanted = reader.wb, headers.vocabulary.kind
        named = [s.title for s in book.worksheets if folded(s.title) in map(folded, named)]
        tops = {
            sheet.title: [r for r in islice(_rows(sheet), ROWS_BEFORE_HEADER) if has_content(r[1])]
            for sheet in book.worksheets
            if sheet.sheet_state == "visible" or sheet.title in named
        }
        kinds = {t: {headers.kind_of(row[1]) for row in top} - {None} for t, top in tops.items()}
        asked = [t for t in named if wanted in kinds[t] or not kinds[t]]
        chosen = asked or [title for title in tops if wanted in kinds[title]]
        if len(chosen) > 1 and not asked:
            raise InputError(
                f"{printable(name)}: sheets {some(list(map(repr, chosen)), 20)} each hold "
                f"{wanted}. Name every sheet to read with the sheet option (--sheet)"
            )
        chosen = chosen or [max(tops, key=lambda t: tables.best_header(tops[t], headers)[0])]
        found = []
        for title in chosen:
            label = f"{name}, sheet {title!r}" if len(tops) > 1 else name
            has_formulas, merged = _survey(reader, title)
            formulas = _load(content, data_only=False).wb[title] if has_formulas else None
            rows = _filled_down(_rows(book[title], formulas, label), merged)
            own = tables.make_tables(label, rows, headers, faults, separator=None)
            found += [replace(table, sheet=title) for table in own]
        for title in (sheet.title for sheet in book.worksheets if sheet.title not in chosen):
            if title not in tops:
                why = "hidden"
            elif not tops[title]:
                continue
            elif others := kinds[title] - {wanted}:
                why = str(others.pop())
            elif asked:
                why = "not named"
            else:
                why = f"no header of {wanted}"
                found[0].other_sheets[f"{name}, sheet {title!r}"] = tops[title]
            found[0].notes.append(f"sheet {title!r} ({why})")
        return found


@contextmanager
def _opened(name: str, content: bytes) -> Iterator["ExcelReader"]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(name, archive)
        with warnings.catch_warnings():
            # openpyxl remarks on styles and extensions that have no bearing on the values.
            warnings.simplefilter("ignore")
            yield _load(content, data_only=True)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged archive surfaces as almost any error.
        problem = f"not a readable xlsx workbook ({error}); save it as xlsx or CSV"
        raise InputError(printable(f"{name}: {problem}", 400)) from None


def _load(content: bytes, *, data_only: bool) -> "ExcelReader":
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)
    reader.read()
    return reader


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


def _survey(reader: "ExcelReader", title: str) -> tuple[bool, dict[int, dict[int, int]]]:
    """Whether a sheet has formulas, and its merged cells: by first row and column, the last row."""
    from openpyxl.utils import column_index_from_string

    member = next(link.target for sheet, link in reader.parser.find_sheets() if sheet.name == title)
    has_formulas, merged, block = False, dict[int, dict[int, int]](), b""
    with reader.archive.open(member) as stream:
        while more := stream.read(2**20):
            block = block[-100:] + more
            has_formulas = has_formulas or bool(_FORMULA.search(block))
            for letters, first, last in _MERGED.findall(block):
                column = column_index_from_string(letters.decode()) - 1
                merged.setdefault(int(first), {})[column] = int(last)
    return has_formulas, merged


def _filled_down(rows: Iterator[Row], merged: dict[int, dict[int, int]]) -> Iterator[Row]:
    """A merged cell's value belongs to each of its rows that has anything of its own."""
    above: dict[int, tuple[Cell, int]] = {}
    for number, cells in rows:
        above = {at: entry for at, entry in above.items() if number <= entry[1]}
        if above and has_content(cells):
            cells = [*cells, *[""] * (max(above) + 1 - len(cells))]
            cells = [above[at][0] if at in above else cell for at, cell in enumerate(cells)]
        starting = merged.get(number, {}).items()
        above |= {at: (cells[at], last) for at, last in starting if at < len(cells)}
        yield number, cells


def _cells(sheet: "ReadOnlyWorksheet") -> Iterator[Sequence["ReadOnlyCell"]]:
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the table short.
    return sheet.iter_rows()


def _rows(
    sheet: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet | None" = None, label: str = ""
) -> Iterator[Row]:
    """With a ``label``, a row that is struck through is refused."""
    sources = repeat(()) if formulas is None else _cells(formulas)
    for number, (cells, source) in enumerate(zip(_cells(sheet), sources, strict=False), start=1):
        values = [_value(cell) for cell in cells[: tables.MAX_COLUMNS + 1]]
        for column, (cell, origin) in enumerate(zip(cells[: len(values)], source, strict=False)):
            if origin.data_type == "f" and cell.value is None and cell.data_type != "str":
                values[column] = "#UNCALCULATED!"
        written = (cell for cell in cells if cell.value is not None)
        if label and has_content(values) and all(cell.font.strike for cell in written):
            raise InputError(
                f"{printable(label)}, row {number} is struck through. Delete the row if it does "
                "not count, and else the strike"
            )
        yield number, values


def _value(cell: "ReadOnlyCell") -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # A spreadsheet keeps 15 digits; any beyond them are the noise of binary arithmetic.
    number = Decimal(value) if isinstance(value, int) else Decimal(f"{value:.15g}")
    shown_as = cell.number_format or ""
    if re.fullmatch("00+", shown_as) and value >= 0 and value % 1 == 0:
        return str(int(value)).zfill(len(shown_as))
    if value > 0 and _DEBIT.search(shown_as.split(";")[0].replace("\\", "")):
        return Figure(number, DEBIT)
    unit, power = _unit(shown_as)
    return Figure(number.scaleb(power), unit) if unit else number


@lru_cache(maxsize=256)
def _unit(number_format: str) -> tuple[str | None, int]:
    """The sign that a format shows, and the power of ten by which it shows the number larger."""
    pattern = re.sub(r"\[\$([^]-]*)[^]]*\]|\[[^]]*\]|[_*].", r"\1", number_format.split(";")[0])
    if "%" in pattern:
        # In quotes or after a backslash, the sign is only decoration.
        return "%", 2 * ("%" in re.sub(r'"[^"]*"|\\.', "", pattern))
    mark = re.search(CURRENCY_MARK, pattern.replace("\\", ""))
    return mark and mark[0], 0
