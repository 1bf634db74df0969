"""Opening a file, whatever its format and encoding."""

import codecs
from pathlib import Path

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.faults import Faults, printable
from qiskit_mbo.settlement.files.tables import FilePath, HeaderScore, Table, csv_table
from qiskit_mbo.settlement.files.workbooks import workbook_table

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


def read_bytes(path: FilePath) -> bytes:
    name = printable(str(path))
    try:
        file = Path(path)
        if file.is_dir():
            raise InputError(f"{name} is a folder; name a CSV or xlsx file")
        if file.stat().st_size <= MAX_FILE_BYTES:
            with file.open("rb") as stream:
                content = stream.read(MAX_FILE_BYTES + 1)
            if len(content) <= MAX_FILE_BYTES:
                return content
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    except TypeError:
        raise InputError(f"expected the path of a file, not {type(path).__name__}") from None
    raise InputError(f"{name}: larger than {MAX_FILE_BYTES // 10**6} MB; split the batch")


def is_workbook(content: bytes) -> bool:
    return content.startswith(_ZIP)


def read_table(path: FilePath, score: HeaderScore, encoding: str | None, faults: Faults) -> Table:
    """Read a CSV or xlsx file. Its content decides which, not its name."""
    content = read_bytes(path)
    if is_workbook(content):
        return workbook_table(str(path), content, score, faults)
    return csv_table(str(path), decode(str(path), content, encoding, faults), score, faults)


def decode(name: str, content: bytes, encoding: str | None, faults: Faults) -> str:
    """Decode text. Unicode is recognized; ``encoding``, or else a guess, serves for the rest."""
    name = printable(name)
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{name}: an old or password-protected workbook; save it as xlsx or CSV")
    if content.startswith(b"\x1f\x8b"):
        raise InputError(f"{name}: a compressed file; unpack it first")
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
