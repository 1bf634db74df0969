"""Opening a CSV file, a workbook or a DataFrame, whatever its format and encoding."""

import codecs
import datetime
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache, partial
from itertools import chain, islice, repeat
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qiskit_mbo._input_error import Faults, InputError, some
from qiskit_mbo._text import printable
from qiskit_mbo._types import FilePath
from qiskit_mbo.settlement.batch.columns import objects
from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.files import splitting, tables
from qiskit_mbo.settlement.files.cells import DEBIT, Cell, Figure, folded, join_ids
from qiskit_mbo.settlement.files.tables import ROWS_BEFORE_HEADER, Grid, Table, has_content, refused
from qiskit_mbo.settlement.files.words import HeaderFinder

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.reader.excel import ExcelReader
    from pandas import DataFrame

MAX_FILE_MB = 500
MAX_CELL_LENGTH = 2**17
MAX_UNPACKED_MB = 1000
MAX_PACKING_RATIO = 100
_ALWAYS_UNPACKED_MB = 20
_MB = 10**6
_SAMPLE_LENGTH = 200_000

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "a compressed file; unpack it first",
    b"%PDF-": "a PDF document; export the table as CSV or xlsx",
}
# Where the zero bytes lie when a file starts with two ASCII characters.
_WIDE = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "mac_roman"]
_SET_ENCODING = "set the encoding option (--encoding)"
_MESSAGES = {
    "an ISO 20022 message": r"""(?s)\A\s*[<{\[].*?(urn:(iso:std:iso:20022|swift:xsd)|AppHdr\b
        |\b(Scties(Sttlm|Bal)|FIToFI|FICdtTrf|BkToCstmr|CstmrCdtTrf|GrpHdr))""",
    "a SWIFT MT (ISO 15022) message": r"""(?m)^\W*\{1:[FAL]\d\d|^\{4:
        |^\ *:(16R|20C?):.*\s+(.*\n){0,5}?\ *:\d\d[A-Z]?:""",
    "a FIX message": r"\A\s*8=FIXT?\.",
    "XML or HTML": r"(?i)\A\s*<(\?xml|!doctype|html|table|[\w:]+\ xmlns)",
}
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)["']""")
_DEBIT = re.compile(r"(?i)(?<![a-z])(dr|db|dbit|debit|od|soll)(?![a-z])")


@contextmanager
def within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError("there is not enough memory to read the files; split the batch") from None


def read_bytes(path: FilePath) -> bytes:
    try:
        if Path(path).is_dir():
            raise InputError(printable(f"{path} is a folder; name a CSV or xlsx file"))
        if Path(path).stat().st_size <= MAX_FILE_MB * _MB:
            # Block by block: a pipe has no size, and one read would reserve the whole limit.
            with Path(path).open("rb") as stream:
                blocks = list(islice(iter(partial(stream.read, _MB), b""), MAX_FILE_MB + 1))
            if len(blocks) <= MAX_FILE_MB:
                return b"".join(blocks)
    except OSError as error:
        raise refused(f"cannot read {path}", str(error.strerror)) from None
    except TypeError:
        raise InputError(f"expected the path of a file, not {type(path).__name__}") from None
    raise refused(str(path), f"larger than {MAX_FILE_MB} MB; split the batch")


def decode(name: str, content: bytes, encoding: str | None, faults: Faults) -> tuple[str, str]:
    """The text and its code page: none for Unicode, else ``encoding`` or a guess."""
    for start, problem in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise refused(name, problem)
    marked = (codec for codec in _WIDE.values() if content.startswith("\ufeff".encode(codec)))
    wide = next(marked, _WIDE.get("".join("x" if byte else "0" for byte in content[:4])))
    try:
        b" ".decode(encoding or "ascii", "ignore")
        text, code_page = content.decode(wide or "utf-8-sig"), ""
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if wide or content.startswith(codecs.BOM_UTF8):
            raise refused(name, f"byte {error.start:,} is not valid {error.encoding}") from None
        code_page = encoding or _guess_code_page(name, content, error.start)
        try:
            text = content.decode(code_page)
        except UnicodeError:
            problem = f"the text is neither UTF-8 nor {code_page}; {_SET_ENCODING}"
            raise refused(name, f"{problem}, or save it as CSV in UTF-8") from None
        if not encoding:
            line = next((line for line in text.splitlines() if not line.isascii()), "")
            said = f"{name} is not UTF-8 and was read as {code_page}, which gives {line[:80]!r}"
            faults.warn(f"{said}. If that is wrong, {_SET_ENCODING}.")
    # Files joined end to end carry a mark each, and old programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise refused(name, "not a text file; save it as CSV or xlsx")
    for kind, pattern in _MESSAGES.items():
        if re.search(pattern, text[:5000], re.VERBOSE):
            cure = "Export it as a CSV or xlsx table, with a row for each instruction or balance"
            raise refused(name, f"{kind}, which is not read. {cure}")
    return text, code_page


def _guess_code_page(name: str, content: bytes, first_fault: int) -> str:
    from charset_normalizer import from_bytes

    text = content.decode("utf-8", "replace")
    if 4 * text.count("\ufffd") < len(text) - len(text.encode("ascii", "ignore")):
        row = content.count(b"\n", 0, first_fault) + 1
        problem = "a character is not UTF-8, though the rest of the file is; type it again"
        raise refused(f"{name}, row {row}", f"{problem}, or {_SET_ENCODING}") from None
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:500])
    # Western text has its few accents among ASCII letters, too few for statistics to go by.
    is_western = not re.search(rb"[\x80-\xff]{3}", sample)
    best = None if is_western else from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def csv_tables(name: str, text: str, headers: HeaderFinder, faults: Faults) -> list[Table]:
    """Split text with the separator that gives the best header, or else the widest."""

    def fit(separator: str) -> tuple[int, int]:
        top = _split(name, sample, separator)[0].top().values()
        best = max(top, key=headers.score, default=[])
        return headers.score(best), len(best)

    sample = text[:_SAMPLE_LENGTH]
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[declared.end() :], declared[1]
    else:
        others = [candidate for candidate in ";\t|" if candidate in sample]
        separator = max([",", *others], key=fit) if others else ","
    return csv_grid(name, text, separator).tables(headers, faults)


def csv_grid(name: str, text: str, separator: str) -> Grid:
    if max(text.count("\n"), text.count("\r")) > tables.MAX_ROWS + ROWS_BEFORE_HEADER:
        raise refused(name, f"more than {tables.MAX_ROWS:,} rows; split the batch")
    grid, unclosed = _split(name, text, separator)
    if unclosed:
        raise refused(f"{name}, row {unclosed[0]}", 'a quote (") is not closed')
    if len(longest := max(grid.cells.tolist(), key=len)) > MAX_CELL_LENGTH:
        problem = f"is longer than {MAX_CELL_LENGTH:,} characters; is a quote not closed?"
        raise refused(name, f"the cell that starts with {longest[:40]!r} {problem}")
    return grid


def _split(name: str, text: str, separator: str) -> tuple[Grid, list[int]]:
    """Also the rows in which an open quote swallows other rows, up to the next quote or the end."""
    data = text.removesuffix("\n").encode("utf-8", "replace") + b"\n"
    raw, codes, starts, lines = splitting.split(data, separator.encode())
    cells = map(str.strip, map(_unquoted, raw) if '"' in text else raw)
    grid = Grid(name, objects(chain(cells, [""])), codes, starts, lines[:-1] + 1, separator)
    unclosed = []
    for row in np.flatnonzero(np.diff(lines) > 1).tolist():
        own = [raw[code] for code in codes[starts[row] : starts[row + 1]]]
        counts = (line.count(separator) for cell in own for line in cell.splitlines()[1:])
        if own[-1].endswith("\n") or max(counts, default=0) >= max(2, len(own) - 1):
            unclosed.append(grid.numbers[row])
    return grid, unclosed


def _unquoted(cell: str) -> str:
    quoted = re.fullmatch(r'(?s)"((?:[^"]++|"")*+)"(.*)', cell) if cell[:1] == '"' else None
    return quoted[1].replace('""', '"') + quoted[2] if quoted else cell


def frame_tables(
    name: str, frame: "DataFrame", headers: HeaderFinder, faults: Faults
) -> list[Table]:
    """Rows are numbered by position, from 0."""
    if not hasattr(frame, "itertuples"):
        raise InputError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}")
    named = [level for level in frame.index.names if level and level not in frame.columns]
    frame = frame.reset_index(level=named) if named else frame
    if not len(frame.columns):
        raise InputError(f"{name} has no columns")
    columns = []
    for header, series in frame.head(tables.MAX_ROWS + 1).items():
        # NumPy's own floats print as the short decimal that was meant, float32 too.
        values = series.to_numpy() if series.dtype.kind == "f" else series.tolist()
        pairs = zip(values, series.isna().tolist(), strict=True)
        columns.append([str(header), *("" if gap else to_cell(value) for value, gap in pairs)])
    found = Grid.of(name, zip(*columns, strict=True), -1).tables(headers, faults)
    return [replace(table, point_is_usual=True) for table in found]


def to_cell(value: object) -> Cell:
    if isinstance(value, (str, Decimal)):
        return value
    if isinstance(value, (list, tuple)):
        return join_ids([str(item) for item in value])
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Decimal(str(float(value) if isinstance(value, Fraction) else value))
    return "" if value is None else str(value)


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def sheet_names(paths: Sequence[FilePath]) -> dict[str, str]:
    """The sheets of the workbooks among the files, by their folded names."""
    names: dict[str, str] = {}
    # A pipe could not be read again.
    for path in (path for path in paths if not Path(path).is_fifo()):
        if is_workbook(content := read_bytes(path)):
            with _opened(str(path), content) as reader:
                names |= {folded(title): title for title in reader.wb.sheetnames}
    return names


def check_sheets(paths: Sequence[FilePath], named: Sequence[str]) -> None:
    found = sheet_names(paths) if named else {}
    if absent := sorted(name for name in named if folded(name) not in found):
        listed = some(list(found.values()), 20)
        there = f"the sheets are {listed}" if found else "no input is a workbook"
        raise InputError(f"there is no sheet {absent[0]!r}; {there}")


def workbook_tables(
    name: str, content: bytes, headers: HeaderFinder, named: Sequence[str], faults: Faults
) -> list[Table]:
    """Read those ``named`` sheets whose header fits, or else the one visible sheet whose does."""
    with _opened(name, content) as reader:
        sheets, wanted = reader.wb.worksheets, headers.vocabulary.kind
        named = [sheet.title for sheet in sheets if folded(sheet.title) in map(folded, named)]
        tops = {}
        for sheet in (s for s in sheets if s.sheet_state == "visible" or s.title in named):
            rows = (map(_value, row) for row in islice(sheet, ROWS_BEFORE_HEADER))
            tops[sheet.title] = Grid.of(name, rows, 1).top()
        kinds = {t: set(map(headers.kind_of, top.values())) - {None} for t, top in tops.items()}
        asked = [title for title in named if wanted in kinds[title] or not kinds[title]]
        chosen = asked or [title for title in tops if wanted in kinds[title]]
        if len(chosen) > 1 and not asked:
            problem = f"sheets {some(list(map(repr, chosen)), 20)} each hold {wanted}"
            cure = "Name every sheet to read with the sheet option (--sheet)"
            raise refused(name, f"{problem}. {cure}")
        scores = {t: max(map(headers.score, top.values()), default=-1) for t, top in tops.items()}
        chosen, found = chosen or [max(tops, key=scores.__getitem__)], list[Table]()
        for title in chosen:
            label = f"{name}, sheet {title!r}" if len(tops) > 1 else name
            grid = Grid.of(label, _rows(reader, content, title, label), 1)
            found += [replace(table, sheet=title) for table in grid.tables(headers, faults)]
        for title in (sheet.title for sheet in sheets if sheet.title not in chosen):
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
        # zipfile never reads past a member's declared size, so the declaration can be trusted.
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        size = sum(member.file_size for member in members) / _MB
        fair = MAX_PACKING_RATIO * sum(member.compress_size for member in members) / _MB
        if size > min(MAX_UNPACKED_MB, max(_ALWAYS_UNPACKED_MB, fair)):
            limit = f"the limit is {MAX_UNPACKED_MB:,} MB and {MAX_PACKING_RATIO} times its size"
            raise refused(name, f"unpacks to {size:,.0f} MB; {limit}. Save it as CSV")
        # openpyxl remarks on styles and extensions that have no bearing on the values.
        with warnings.catch_warnings(action="ignore"):
            yield _load(content, data_only=True)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged archive surfaces as almost any error.
        problem = f"not a readable xlsx workbook ({str(error)[:300]}); save it as xlsx or CSV"
        raise refused(name, problem) from None


def _load(content: bytes, *, data_only: bool) -> "ExcelReader":
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut it short.
    return reader


def _survey(reader: "ExcelReader", title: str) -> tuple[bool, dict[int, dict[int, int]]]:
    """Whether a sheet has formulas, and its merged cells: by first row and column, the last row."""
    from openpyxl.utils import column_index_from_string

    member = next(link.target for sheet, link in reader.parser.find_sheets() if sheet.name == title)
    has_formulas, merged, block = False, dict[int, dict[int, int]](), b""
    with reader.archive.open(member) as stream:
        while more := stream.read(_MB):
            block = block[-100:] + more
            has_formulas = has_formulas or bool(_FORMULA.search(block))
            for letters, first, last in _MERGED.findall(block):
                column = column_index_from_string(letters.decode()) - 1
                merged.setdefault(int(first), {})[column] = int(last)
    return has_formulas, merged


def _rows(reader: "ExcelReader", content: bytes, title: str, label: str) -> Iterator[list[Cell]]:
    """A sheet's rows as the user sees them. One that is struck through is refused."""
    has_formulas, merged = _survey(reader, title)
    sources = _load(content, data_only=False).wb[title] if has_formulas else repeat(())
    above: dict[int, tuple[Cell, int]] = {}
    for number, (cells, source) in enumerate(zip(reader.wb[title], sources, strict=False), 1):
        values = [_value(cell) for cell in cells[: tables.MAX_COLUMNS + 1]]
        for column, (cell, origin) in enumerate(zip(cells[: len(values)], source, strict=False)):
            if origin.data_type == "f" and cell.value is None and cell.data_type != "str":
                values[column] = "#UNCALCULATED!"
        if has_content(values) and all(c.font.strike for c in cells if c.value is not None):
            cure = "Delete the row if it does not count, and else the strike"
            raise InputError(printable(f"{label}, row {number} is struck through. {cure}"))
        # A merged cell's value belongs to each of its rows that has anything of its own.
        above = {at: entry for at, entry in above.items() if number <= entry[1]}
        if above and has_content(values):
            values += [""] * (max(above) + 1 - len(values))
            values = [above[at][0] if at in above else value for at, value in enumerate(values)]
        starting = merged.get(number, {}).items()
        above |= {at: (values[at], last) for at, last in starting if at < len(values)}
        yield values


def _value(cell: "ReadOnlyCell") -> Cell:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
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
