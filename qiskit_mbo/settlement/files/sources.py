"""Opening a CSV file, a workbook or a DataFrame, whatever its format and encoding."""

import codecs
import csv
import datetime
import io
import numbers
import re
import warnings
import zipfile
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from itertools import chain, islice, repeat
from pathlib import Path
from typing import TYPE_CHECKING

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import FilePath
from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.batch.faults import Faults, printable, some
from qiskit_mbo.settlement.files import tables
from qiskit_mbo.settlement.files.cells import DEBIT, Cell, Figure, folded, join_ids
from qiskit_mbo.settlement.files.tables import ROWS_BEFORE_HEADER, Row, Table, has_content
from qiskit_mbo.settlement.files.words import HeaderFinder

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from pandas import DataFrame


MAX_FILE_BYTES = 500 * 10**6

_SEPARATORS = ",;\t|"
_SAMPLE_LENGTH = 200_000
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "a compressed file; unpack it first",
    b"%PDF-": "a PDF document; export the table as CSV or xlsx",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Where the zero bytes lie when a file starts with two ASCII characters.
_WIDE = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "mac_roman"]
_MESSAGES = {
    "an ISO 20022 message": r"""(?s)\A\s*[<{\[].*?(urn:(iso:std:iso:20022|swift:xsd)|AppHdr\b
        |\b(Scties(Sttlm|Bal)|FIToFI|FICdtTrf|BkToCstmr|CstmrCdtTrf|GrpHdr))""",
    "a SWIFT MT (ISO 15022) message": r"""(?m)^\W*\{1:[FAL]\d\d|^\{4:
        |^\ *:(16R|20C?):.*\s+(.*\n){0,5}?\ *:\d\d[A-Z]?:""",
    "a FIX message": r"\A\s*8=FIXT?\.",
    "XML or HTML": r"(?i)\A\s*<(\?xml|!doctype|html|table|[\w:]+\ xmlns)",
}

MAX_UNPACKED_BYTES = 10**9
MAX_PACKING_RATIO = 100
_ALWAYS_UNPACKED_BYTES = 20 * 10**6
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_DEBIT = re.compile(r"(?i)(?<![a-z])(dr|db|dbit|debit|od|soll)(?![a-z])")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)["']""")


def read_bytes(path: FilePath) -> bytes:
    name = printable(str(path))
    try:
        file = Path(path)
        if file.is_dir():
            raise InputError(f"{name} is a folder; name a CSV or xlsx file")
        if file.stat().st_size <= MAX_FILE_BYTES:
            # Block by block: a pipe has no size, and one read would reserve the whole limit.
            blocks, size = [], 0
            with file.open("rb") as stream:
                while size <= MAX_FILE_BYTES and (block := stream.read(2**20)):
                    blocks.append(block)
                    size += len(block)
            if size <= MAX_FILE_BYTES:
                return b"".join(blocks)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    except TypeError:
        raise InputError(f"expected the path of a file, not {type(path).__name__}") from None
    raise InputError(f"{name}: larger than {MAX_FILE_BYTES // 10**6} MB; split the batch")


@contextmanager
def within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError("there is not enough memory to read the files; split the batch") from None


def sheets_among(named: Sequence[str], paths: Sequence[FilePath]) -> list[str]:
    """Those of the names that a sheet of one of the files has."""
    found = set(map(folded, _sheets(paths))) if named else set()
    return [name for name in named if folded(name) in found]


def check_sheets(paths: Sequence[FilePath], named: Sequence[str]) -> None:
    if absent := sorted(set(named) - set(sheets_among(named, paths))):
        found = _sheets(paths)
        there = f"the sheets are {some(found, 20)}" if found else "no input is a workbook"
        raise InputError(f"there is no sheet {absent[0]!r}; {there}")


def _sheets(paths: Sequence[FilePath]) -> list[str]:
    # A pipe could not be read again.
    contents = ((str(path), read_bytes(path)) for path in paths if not Path(path).is_fifo())
    return [name for file in contents if is_workbook(file[1]) for name in sheet_names(*file)]


def read_tables(
    path: FilePath,
    encoding: str | None,
    sheets: Sequence[str],
    headers: HeaderFinder,
    faults: Faults,
) -> list[Table]:
    """Read a CSV or xlsx file. Its content decides which, not its name."""
    name, content = str(path), read_bytes(path)
    if is_workbook(content):
        return workbook_tables(name, content, headers, sheets, faults)
    text, code_page = decode(name, content, encoding, faults)
    del content
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise InputError(f"{printable(name)}: JSON, not a table; save it as CSV or xlsx")
    return [replace(t, code_page=code_page) for t in csv_tables(name, text, headers, faults)]


def decode(
    name: str, content: bytes, encoding: str | None, faults: Faults
) -> tuple[str, str | None]:
    """The text and its code page: none for Unicode, else ``encoding`` or a guess."""
    name, code_page = printable(name), None
    for start, problem in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"{name}: {problem}")
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    marked = marked or _WIDE.get("".join("x" if byte else "0" for byte in content[:4]))
    try:
        if encoding:
            b" ".decode(encoding, "ignore")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    try:
        text = content.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"{name}: byte {error.start:,} is not valid {marked}") from None
        if not encoding and _is_mostly_utf8(content):
            row = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name}, row {row}: a character is not UTF-8, though the rest of the file is; "
                "type it again, or set the encoding option (--encoding)"
            ) from None
        code_page = encoding or _guess_code_page(content)
        text = _decode_code_page(name, content, code_page, None if encoding else faults)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{name}: not a text file; save it as CSV or xlsx")
    for kind, pattern in _MESSAGES.items():
        if re.search(pattern, text[:5000].lstrip("\ufeff"), re.VERBOSE):
            raise InputError(
                f"{name}: {kind}, which is not read. Export it as a CSV or xlsx table, with a row "
                "for each instruction or balance"
            )
    # Files joined end to end carry a mark each, and old programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\0\x1a"), code_page


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode("utf-8", "replace")
    foreign = len(text) - len(text.encode("ascii", "ignore"))
    return 4 * text.count("\ufffd") < foreign


def _decode_code_page(name: str, content: bytes, chosen: str, guessed: Faults | None) -> str:
    try:
        text = content.decode(chosen)
    except UnicodeError:
        raise InputError(
            f"{name}: the text is neither UTF-8 nor {chosen}; set the encoding option "
            "(--encoding), or save it as CSV in UTF-8"
        ) from None
    if guessed:
        line = next((line for line in text.splitlines() if not line.isascii()), "")
        guessed.warn(
            f"{name} is not UTF-8 and was read as {chosen}, which gives {line[:80]!r}. "
            "If that is wrong, set the encoding option (--encoding)."
        )
    return text


def _guess_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:500])
    # Western text has its few accents among ASCII letters, too few for statistics to go by.
    if b"\xff\xff\xff" not in sample.translate(bytes(range(128)) + b"\xff" * 128):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def csv_tables(name: str, text: str, headers: HeaderFinder, faults: Faults) -> list[Table]:
    """Split text with the separator that gives the best header."""
    if max(text.count("\n"), text.count("\r")) > tables.MAX_ROWS + ROWS_BEFORE_HEADER:
        raise tables.too_many_rows(name)
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        sample = text[:_SAMPLE_LENGTH]
        separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate, headers))
    rows = csv_rows(name, text, separator)
    if len(text) > _SAMPLE_LENGTH and '"' not in text and separator.isascii():
        top, doubts = islice(csv_rows(name, text, separator), ROWS_BEFORE_HEADER), Faults()
        found = tables.make_tables(name, top, headers, doubts, separator=separator)
        is_whole = len(found) == 1 and not (doubts.errors or found[0].notes)
        if is_whole and tables.add_plain_rows(found[0], text, separator):
            return found
    return tables.make_tables(name, rows, headers, faults, separator=separator)


def csv_rows(name: str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallowed_rows(cells, separator):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{printable(name)}, row {number}: a quote (") is not closed, or a cell is longer than '
            f"{csv.field_size_limit():,} characters"
        ) from None
    if text.count('"') % 2 and deque(_split(text + "\n\nend", separator), 1).pop() != ["end"]:
        raise InputError(f'{printable(name)}: a quote (") in the last rows is not closed')


def _lines(text: str) -> Iterator[str]:
    # A StringIO would take four bytes for each character.
    content = io.BytesIO(text.encode("utf-8", "surrogatepass"))
    return io.TextIOWrapper(content, "utf-8", "surrogatepass", newline="")


def _split(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)


def _fit(sample: str, separator: str, headers: HeaderFinder) -> tuple[int, int]:
    rows: list[Row] = []
    with suppress(csv.Error):
        rows.extend(islice(enumerate(_split(sample, separator)), ROWS_BEFORE_HEADER))
    best, start = tables.best_header(rows, headers)
    return best, len(rows[start][1]) if rows else 0


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like the rest of the table."""
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(separator) >= max(2, len(cells) - 1) for line in lines)


def frame_tables(
    name: str, frame: "DataFrame", headers: HeaderFinder, faults: Faults
) -> list[Table]:
    """Rows are numbered by position, from 0."""
    if not hasattr(frame, "itertuples"):
        raise InputError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}")
    if len(frame) > tables.MAX_ROWS:
        raise tables.too_many_rows(name)
    named = [level for level in frame.index.names if level and level not in frame.columns]
    frame = frame.reset_index(level=named) if named else frame
    if not len(frame.columns):
        raise InputError(f"{name} has no columns")
    columns = []
    for position in range(frame.shape[1]):
        series = frame.iloc[:, position]
        # NumPy's own floats print as the short decimal that was meant, float32 too.
        values = series.to_numpy() if series.dtype.kind == "f" else series.tolist()
        missing = series.isna().tolist()
        columns.append(["" if gap else to_cell(v) for v, gap in zip(values, missing, strict=True)])
    header: Row = (-1, [str(column) for column in frame.columns])
    rows = chain([header], enumerate(zip(*columns, strict=True)))
    found = tables.make_tables(name, rows, headers, faults, separator=None)
    return [replace(table, point_is_usual=True) for table in found]


def to_cell(value: object) -> Cell:
    if isinstance(value, str | Decimal):
        return value
    if isinstance(value, list | tuple):
        return join_ids([str(item) for item in value])
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Decimal(str(float(value) if isinstance(value, Fraction) else value))
    return "" if value is None else str(value)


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
