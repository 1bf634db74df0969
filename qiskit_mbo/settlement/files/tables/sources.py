"""Opening a file, whatever its format and encoding."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from qiskit_mbo._types import FilePath
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.faults import Faults, printable, some
from qiskit_mbo.settlement.files.cells.text import folded
from qiskit_mbo.settlement.files.tables.delimited import csv_tables
from qiskit_mbo.settlement.files.tables.splitting import Headers
from qiskit_mbo.settlement.files.tables.table import Table
from qiskit_mbo.settlement.files.tables.workbooks import sheet_names, workbook_tables

MAX_FILE_BYTES = 500 * 10**6

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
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


def is_workbook(content: bytes) -> bool:
    return content.startswith(_ZIP)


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
    path: FilePath, encoding: str | None, sheets: Sequence[str], headers: Headers, faults: Faults
) -> list[Table]:
    """Read a CSV or xlsx file. Its content decides which, not its name."""
    name, content = str(path), read_bytes(path)
    if is_workbook(content):
        return workbook_tables(name, content, headers, sheets, faults)
    text = decode(name, content, encoding, faults)
    del content
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise InputError(f"{printable(name)}: JSON, not a table; save it as CSV or xlsx")
    return csv_tables(name, text, headers, faults)


def decode(name: str, content: bytes, encoding: str | None, faults: Faults) -> str:
    """Decode text. Unicode is recognized; ``encoding``, or else a guess, serves for the rest."""
    name = printable(name)
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{name}: an old or password-protected workbook; save it as xlsx or CSV")
    if content.startswith(b"\x1f\x8b"):
        raise InputError(f"{name}: a compressed file; unpack it first")
    if content.startswith(b"%PDF-"):
        raise InputError(f"{name}: a PDF document; export the table as CSV or xlsx")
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
        text = _decode_code_page(name, content, encoding, faults)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{name}: not a text file; save it as CSV or xlsx")
    for kind, pattern in _MESSAGES.items():
        if re.search(pattern, text[:5000].lstrip("\ufeff"), re.VERBOSE):
            raise InputError(
                f"{name}: {kind}, which is not read. Export it as a CSV or xlsx table, with a row "
                "for each instruction or balance"
            )
    # Files joined end to end carry a mark each, and old programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode("utf-8", "replace")
    foreign = len(text) - len(text.encode("ascii", "ignore"))
    return 4 * text.count("\ufffd") < foreign


def _decode_code_page(name: str, content: bytes, encoding: str | None, faults: Faults) -> str:
    chosen = encoding or _guess_code_page(content)
    try:
        text = content.decode(chosen)
    except UnicodeError:
        raise InputError(
            f"{name}: the text is neither UTF-8 nor {chosen}; set the encoding option "
            "(--encoding), or save it as CSV in UTF-8"
        ) from None
    if not encoding:
        line = next((line for line in text.splitlines() if not line.isascii()), "")
        faults.warn(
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
