"""The text of a model file, however it was packed and encoded."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from qiskit_mbo.exceptions import InputError

MAX_BYTES = 256 * 2**20
_CHUNK = 2**16

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, with plain spaces and line ends."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            source, data = gzip.GzipFile(fileobj=file) if packed else file, bytearray()
            # One read up to the limit would reserve that much, however small the file.
            while len(data) <= MAX_BYTES and (chunk := source.read(_CHUNK)):
                data += chunk
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data is damaged or cut short ({error}).") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}).") from None
    if len(data) > MAX_BYTES:
        size = "unpacks to more than" if packed else "is larger than"
        raise InputError(f"the file {size} the limit of {MAX_BYTES >> 20} MiB.")

    text = _decode(data).replace("\ufeff", "").rstrip("\x1a \r\n")
    text = unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"[^\S \n]", " ", text).replace("\N{MINUS SIGN}", "-")
    if not text.strip():
        raise InputError("the file is empty.")
    if control := re.search(r"[\x00-\x08\x0e-\x1f\x7f]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"line {line}: {control[0]!r} is not text. Is this an LP or MPS file?")
    return text


def _decode(data: bytearray) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"the file is not valid {encoding.upper()} text.") from None
        # The encoding CPLEX writes. Only names and comments can depend on it.
        return data.decode("latin-1")
