"""Opening a file, whatever its format and encoding, or a DataFrame."""

import codecs
import csv
import io
import numbers
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

from qiskit_mbo._input_error import InputError
from qiskit_mbo._types import FilePath
from qiskit_mbo.settlement.batch.faults import Faults, printable, some
from qiskit_mbo.settlement.files import tables
from qiskit_mbo.settlement.files.cells import Cell, folded, join_ids
from qiskit_mbo.settlement.files.tables import ROWS_BEFORE_HEADER, Row, Table
from qiskit_mbo.settlement.files.words import HeaderFinder
from qiskit_mbo.settlement.files.workbooks import is_workbook, sheet_names, workbook_tables

if TYPE_CHECKING:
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
    return tables.make_tables(name, rows, headers, faults, separator=separator)


def csv_rows(name: str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        # With no quotes, each row is one line.
        yield from enumerate(reader, start=1) if '"' not in text else ()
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
